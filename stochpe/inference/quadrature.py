"""Quadrature: deterministic integration over an amplitude and at most one more parameter.

ε is integrated out at each value of the other parameter, which is then tabulated. The posterior's
samples are a lattice, not random draws.
"""

from collections.abc import Sequence

import numpy as np

from stochpe.arrays import Floats
from stochpe.errors import StochpeError, not_finite
from stochpe.inference.amplitude import (
    COARSE_ORDER,
    FINE_ORDER,
    LATTICE,
    AmplitudePrior,
    Conditionals,
    Peak,
    at_levels,
    check_tails,
    even_levels,
    integrate,
    is_smooth,
    peaks_of,
    stacked,
)
from stochpe.inference.integrals import LogDensity, integrate_scale, tabulate
from stochpe.inference.posterior import Posterior
from stochpe.likelihood.model_likelihood import ModelLikelihood
from stochpe.likelihood.random_skies import RandomSkies
from stochpe.models.components import Signal, Values
from stochpe.models.dependence import has_spike
from stochpe.models.model import (
    Model,
    fixed_values,
    free_names,
    lone_field,
    parameters_of,
    random_signals,
    signals_of,
)
from stochpe.models.priors import Priors, is_bilbys, is_conditional, is_exactly, is_joint
from stochpe.models.skies import Contrast
from stochpe.models.spectra import BROAD
from stochpe.physics.gaussian import ROUNDING

#: The summary comes from the whole lattice, but only one point in this many goes to Bilby's result.
_THINNING = 8
#: An unbounded prior is scanned between these quantiles, and further if the posterior leads there.
_TAIL = 1e-14
#: The first scan's size. A peak, or a user's function, may be as narrow as a line.
_COARSE_SCAN = 65
_FINE_SCAN = 4097


def check_model(model: Model) -> None:
    if reason := obstacle(model):
        raise StochpeError(f"quadrature cannot do this model: {reason}. Use --engine dynesty.")


def obstacle(model: Model) -> str | None:
    """Say why quadrature cannot do a model, or return None if it can."""
    amplitude = _amplitude(model)
    if amplitude is None:
        return "its only random sky is shot noise"
    if reason := _obstacle_in_skies(model, amplitude):
        return reason
    rest = [name for name in free_names(model) if name != amplitude]
    if len(rest) > 1:
        return (
            f"it has {len(rest)} free parameters beside {amplitude} ({', '.join(rest)}), and one "
            "is the most"
        )
    for name, prior in parameters_of(model).items():
        if is_conditional(prior) or is_joint(prior):
            return f"the prior of {name} is {'joint' if is_joint(prior) else 'conditional'}"
        if has_spike(prior):
            return f"the prior of {name} is discrete, or has a spike"
        if is_bilbys(prior, "SymmetricLogUniform"):  # whose minimum is not its lowest value
            return f"the prior of {name} is a SymmetricLogUniform, which has a gap"
    prior = model.priors().get(amplitude)
    if random_signals(model) and not is_exactly(prior, "Uniform", "LogUniform"):
        return f"{amplitude} needs a uniform or log-uniform prior"
    if prior is None or not is_smooth(prior):
        return f"{amplitude} needs a smooth prior, such as a uniform or log-uniform one"
    return None


def _obstacle_in_skies(model: Model, amplitude: str) -> str | None:
    signals = signals_of(model)
    free = free_names(model)
    if random_signals(model):
        if any(signal.amplitude_name == amplitude for signal in signals if not signal.random_sky):
            return f"a sky that is not random shares {amplitude}"
        directions = [name for name in free if name.endswith(("ra_deg", "dec_deg"))]
        return f"a sky depends on {directions[0]}" if directions else None
    if len(signals) > 1:
        return "it has several components"
    sampled = set(free) & set(signals[0].pattern_parameter_names)
    if sampled and not isinstance(signals[0].sky.function, Contrast):
        return f"its sky depends on {', '.join(sorted(sampled))}"
    return None


def _amplitude(model: Model) -> str | None:
    """Return the one that is integrated over first."""
    return lone_field(model) if random_signals(model) else signals_of(model)[0].amplitude_name


def integrate_posterior(
    model_likelihood: ModelLikelihood, priors: Priors, lattice: int = LATTICE
) -> Posterior:
    """Integrate a model that `check_model` accepts, and give it `lattice` samples."""
    kind = _RandomSky if random_signals(model_likelihood.model) else _KnownSky
    integrand = kind(model_likelihood, priors)
    rank = np.arange(lattice)
    even = (rank + 0.5) / lattice
    if integrand.other is None:
        points = np.zeros(1)
        final = integrand.conditionals(points, FINE_ORDER)
        log_evidence = float(final.log_integral[0])
        error = 0.0
        calls = 1
        epsilon, log_likelihood = at_levels(final, np.zeros(lattice), even)
        log_likelihood += log_evidence
        samples = {integrand.amplitude: epsilon}
    else:
        table = integrand.tabulate_other(integrand.other)
        points = table.points
        final = integrand.conditionals(points, FINE_ORDER)
        log_evidence = table.log_integral
        error = table.error
        calls = table.calls
        other = np.interp(even, table.cumulative, table.fine_points)
        place = np.interp(other, points, np.arange(points.size))
        scattered = even_levels(lattice, start=0.5)
        epsilon, log_likelihood = at_levels(final, place, scattered)
        top = np.max(final.log_integral + integrand.log_prior(points))
        log_likelihood += np.interp(other, table.fine_points, table.fine_values) + top
        log_likelihood -= integrand.log_prior(other)
        samples = {integrand.amplitude: epsilon, integrand.other: other}

    check_tails(integrand.amplitude, priors[integrand.amplitude], epsilon)
    log_density = final.log_integral + integrand.log_prior(points)
    density = np.exp(log_density - log_density.max())
    error += float(np.average(integrand.errors(points, final), weights=density))
    thinned = rank[_THINNING // 2 :: _THINNING]
    return Posterior(
        samples=samples,
        weights=np.full(lattice, 1 / lattice),
        log_likelihood=log_likelihood,
        log_evidence=log_evidence,
        log_evidence_error=error + integrand.rounding,
        offset=model_likelihood.offset if model_likelihood.needs_residual else 0.0,
        equal=thinned[np.argsort(thinned * np.sqrt(2) % 1)],
        draws=None,
        likelihood_calls=calls,
        integrated_out=[integrand.amplitude],
    )


class _Integrand:
    """prior × L, with ε integrated out at any `points` of the other parameter."""

    def __init__(self, model_likelihood: ModelLikelihood, priors: Priors) -> None:
        self.model_likelihood = model_likelihood
        self.amplitude = str(_amplitude(model_likelihood.model))
        self.other = next((name for name in priors if name != self.amplitude), None)
        self.prior = AmplitudePrior.of(priors[self.amplitude], model_likelihood.has_calibration)
        #: Each whitened datum, of size up to √offset, is rounded before the signal is taken off.
        self.rounding = float(1e-12 + 8 * np.finfo(float).eps * np.sqrt(model_likelihood.offset))
        self._priors = priors
        self._fixed = fixed_values(model_likelihood.model)

    def conditionals(self, points: Floats, order: int) -> Conditionals:
        raise NotImplementedError

    def errors(self, points: Floats, final: Conditionals) -> Floats:
        """Return those of the integrals over ε."""
        raise NotImplementedError

    def values(self, point: float) -> Values:
        return self._fixed | {str(self.other): point, self.amplitude: 1.0}

    def tabulate_other(self, name: str) -> LogDensity:
        prior = self._priors[name]
        bounds = (float(prior.minimum), float(prior.maximum))
        span = np.where(np.isfinite(bounds), bounds, prior.rescale(np.array([_TAIL, 1 - _TAIL])))
        is_broad = all(_is_broad(signal) for signal in signals_of(self.model_likelihood.model))
        count = _COARSE_SCAN if is_broad else _FINE_SCAN
        return tabulate(self._log_density, tuple(span), bounds, count)

    def log_prior(self, points: Floats) -> Floats:
        if self.other is None:
            return np.zeros_like(points)
        prior = self._priors[self.other]
        if type(prior).__name__ == "TruncatedGaussian":  # whose own logarithm underflows
            nearest = np.clip(prior.mu, prior.minimum, prior.maximum)
            fall = ((points - prior.mu) ** 2 - (nearest - prior.mu) ** 2) / (2 * prior.sigma**2)
            return prior.ln_prob(nearest) - fall
        with np.errstate(divide="ignore"):
            density = np.maximum(prior.ln_prob(points), -1e100)
        if not np.isfinite(density).all():
            raise StochpeError(f"The prior of {self.other} is not finite. Use --engine dynesty.")
        return density

    def _log_density(self, points: Floats) -> tuple[Floats, Floats]:
        """Return ln(prior × ∫ prior L dε), and the mean and spread of ε."""
        epsilon, probability, _, log_integral = self.conditionals(points, COARSE_ORDER)
        mean = np.vecdot(probability, epsilon)
        variance = np.vecdot(probability, (epsilon - mean[:, np.newaxis]) ** 2)
        return log_integral + self.log_prior(points), np.stack([mean, np.sqrt(variance)], -1)


def _is_broad(signal: Signal) -> bool:
    return signal.spectrum.origin["kind"] in BROAD and not signal.polarisation.varies


class _KnownSky(_Integrand):
    """ln L is a parabola in ε."""

    def __init__(self, model_likelihood: ModelLikelihood, priors: Priors) -> None:
        super().__init__(model_likelihood, priors)
        self._peaks: dict[float, Sequence[Peak]] = {}

    def conditionals(self, points: Floats, order: int) -> Conditionals:
        with np.errstate(over="ignore", invalid="ignore"):
            for point in points.tolist():
                if point not in self._peaks:
                    parabolas = self.model_likelihood.parabolas(self.values(point))
                    self._peaks[point] = peaks_of(self.model_likelihood, parabolas)
        by_point = [self._peaks[point] for point in points.tolist()]
        if not np.isfinite(by_point).all():
            raise not_finite()
        return integrate(stacked(by_point), self.prior, order)

    def errors(self, points: Floats, final: Conditionals) -> Floats:
        return abs(final.log_integral - self.conditionals(points, COARSE_ORDER).log_integral)


class _RandomSky(_Integrand):
    """ln L is no parabola in ε, so ln ε is tabulated as the other parameter is."""

    def __init__(self, model_likelihood: ModelLikelihood, priors: Priors) -> None:
        super().__init__(model_likelihood, priors)
        assert isinstance(model_likelihood.summation, RandomSkies)
        self._skies = model_likelihood.summation
        self.rounding += ROUNDING * max(model_likelihood.filters.excess, 0)
        self._integrals: dict[float, tuple[Conditionals, float]] = {}

    def conditionals(self, points: Floats, order: int) -> Conditionals:
        for point in points.tolist():
            if point not in self._integrals:
                log_likelihood = self._skies.along_amplitude(self.values(point))
                self._integrals[point] = integrate_scale(log_likelihood, self.prior)
        rows = [self._integrals[point][0] for point in points.tolist()]
        return Conditionals._make(np.concatenate(column) for column in zip(*rows, strict=True))

    def errors(self, points: Floats, final: Conditionals) -> Floats:
        return np.array([self._integrals[point][1] for point in points.tolist()])

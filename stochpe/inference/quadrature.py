"""The second engine: deterministic integration over an amplitude and one more parameter."""

import numpy as np

from stochpe.arrays import Floats
from stochpe.errors import StochpeError, not_finite
from stochpe.inference.integrals import (
    AmplitudePrior,
    Conditionals,
    Parabolas,
    integrate,
    integrate_scale,
    tabulate,
)
from stochpe.inference.posterior import Posterior
from stochpe.likelihood.projection import Projection
from stochpe.likelihood.random_skies import Marginal
from stochpe.likelihood.templates import OnTemplates
from stochpe.models.components import Signal, Values
from stochpe.models.dependence import has_spike
from stochpe.models.factors import SPECTRA
from stochpe.models.model import (
    Model,
    fixed_values,
    free_names,
    lone_field,
    parameters_of,
    random_signals,
    signals_of,
)
from stochpe.models.priors import Priors, is_bilbys, is_conditional, is_joint
from stochpe.models.skies import Contrast
from stochpe.physics.gaussian import ROUNDING

#: Nodes a panel in ε: while searching, and for the result. Their difference is an error estimate.
_SEARCH_ORDER, _FINAL_ORDER = 6, 32
#: The summary comes from a lattice of this many points. Every eighth goes into the Bilby result.
_LATTICE, _THINNING = 2**16, 8
_GOLDEN = (np.sqrt(5) - 1) / 2
#: An unbounded prior is scanned between these quantiles, and further if the posterior leads there.
_TAIL = 1e-14
#: The first scan's size. A peak, or a user's function, may be as narrow as a line.
_FIRST_POINTS, _FIRST_POINTS_OF_A_USERS = 65, 4097
_CELLS_AT_ONCE = 2**17


def obstacle(model: Model) -> str | None:
    """Say why quadrature cannot do a model, or return None if it can."""
    from bilby.core.prior import LogUniform, Uniform

    [signal, *others] = signals_of(model)
    free, amplitude = free_names(model), _amplitude(model)
    if amplitude is None:
        return "its only random sky is shot noise"
    if random_signals(model):
        if any(one.amplitude_name == amplitude for one in signals_of(model) if not one.random_sky):
            return f"a sky that is not random shares {amplitude}"
        if directions := [name for name in free if name.endswith(("ra_deg", "dec_deg"))]:
            return f"a sky depends on {directions[0]}"
    elif others:
        return "it has several components"
    elif not isinstance(signal.sky.function, Contrast) and (
        sampled := set(free) & set(signal.pattern_parameter_names)
    ):
        return f"its sky depends on {', '.join(sorted(sampled))}"
    if len(rest := [name for name in free if name != amplitude]) > 1:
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
    if not isinstance(model.priors().get(amplitude), Uniform | LogUniform):
        return f"{amplitude} needs a uniform or log-uniform prior"
    return None


def _amplitude(model: Model) -> str | None:
    """Return the one that is integrated over first."""
    return lone_field(model) if random_signals(model) else signals_of(model)[0].amplitude_name


def _is_broad(signal: Signal) -> bool:
    kind = signal.spectrum.origin["kind"]
    return kind in SPECTRA and kind != "log-normal" and not signal.polarisation.varies


def check_model(model: Model) -> None:
    if reason := obstacle(model):
        raise StochpeError(f"quadrature cannot do this model: {reason}. Use --engine dynesty.")


def integrate_posterior(
    projection: Projection, priors: Priors, lattice: int = _LATTICE
) -> Posterior:
    """Integrate a model that `check_model` accepts."""
    problem = (_RandomSky if random_signals(projection.model) else _KnownSky)(projection, priors)
    rank = np.arange(lattice)
    even, scattered = (rank + 0.5) / lattice, (0.5 + rank * _GOLDEN) % 1
    samples: dict[str, Floats] = {}
    if problem.other is None:
        points, calls = np.zeros(1), 1
        final = problem.conditionals(points, _FINAL_ORDER)
        log_evidence, error = float(final.log_integral[0]), 0.0
        epsilon, log_likelihood = _draw(final, np.zeros(lattice), even, problem.prior)
        log_likelihood += log_evidence
    else:
        prior = priors[problem.other]
        bounds = (float(prior.minimum), float(prior.maximum))
        span = np.where(np.isfinite(bounds), bounds, prior.rescale(np.array([_TAIL, 1 - _TAIL])))
        built_in = all(map(_is_broad, signals_of(projection.model)))
        first = _FIRST_POINTS if built_in else _FIRST_POINTS_OF_A_USERS
        table = tabulate(problem.log_density, tuple(span), bounds, first)
        points, calls = table.points, table.calls
        log_evidence, error = table.log_integral, table.error
        final = problem.conditionals(points, _FINAL_ORDER)
        samples[problem.other] = other = np.interp(even, table.cumulative, table.fine_points)
        place = np.interp(other, points, np.arange(points.size))
        epsilon, log_likelihood = _draw(final, place, scattered, problem.prior)
        top = np.max(final.log_integral + problem.log_prior(points))
        log_likelihood += np.interp(other, table.fine_points, table.fine_values) + top
        log_likelihood -= problem.log_prior(other)

    share = final.log_integral + problem.log_prior(points)
    error += float(np.average(problem.errors(points, final), weights=np.exp(share - share.max())))
    thinned = rank[_THINNING // 2 :: _THINNING]
    return Posterior(
        samples={problem.amplitude: epsilon} | samples,
        weights=np.full(lattice, 1 / lattice),
        log_likelihood=log_likelihood,
        log_evidence=log_evidence,
        log_evidence_error=error + problem.rounding,
        offset=projection.offset if projection.needs_residual else 0.0,
        equal=thinned[np.argsort(thinned * np.sqrt(2) % 1)],
        effective_size=None,
        likelihood_calls=calls,
    )


class _Problem:
    def __init__(self, projection: Projection, priors: Priors) -> None:
        from bilby.core.prior import LogUniform

        self.projection, self.priors = projection, priors
        self.amplitude = str(_amplitude(projection.model))
        self._fixed = fixed_values(projection.model)
        self.other = next((name for name in priors if name != self.amplitude), None)
        prior = priors[self.amplitude]
        self.prior = AmplitudePrior(prior.minimum, prior.maximum, isinstance(prior, LogUniform))
        #: Each whitened datum, of size up to √offset, is rounded before the signal is taken off.
        self.rounding = float(1e-12 + 8 * np.finfo(float).eps * np.sqrt(projection.offset))

    def conditionals(self, points: Floats, order: int) -> Conditionals:
        raise NotImplementedError

    def errors(self, points: Floats, final: Conditionals) -> Floats:
        """Return those of the integrals over ε."""
        raise NotImplementedError

    def values(self, point: float) -> Values:
        return self._fixed | {str(self.other): point, self.amplitude: 1.0}

    def log_prior(self, points: Floats) -> Floats:
        if self.other is None:
            return np.zeros_like(points)
        prior = self.priors[self.other]
        if type(prior).__name__ == "TruncatedGaussian":  # whose own logarithm underflows
            nearest = np.clip(prior.mu, prior.minimum, prior.maximum)
            fall = ((points - prior.mu) ** 2 - (nearest - prior.mu) ** 2) / (2 * prior.sigma**2)
            return prior.ln_prob(nearest) - fall
        with np.errstate(divide="ignore"):
            density = np.maximum(prior.ln_prob(points), -1e100)
        if not np.isfinite(density).all():
            raise StochpeError(f"The prior of {self.other} is not finite. Use --engine dynesty.")
        return density

    def log_density(self, points: Floats) -> tuple[Floats, Floats]:
        """Return ln(prior × ∫ prior L dε), and the mean and spread of ε."""
        found = self.conditionals(points, _SEARCH_ORDER)
        mean = np.einsum("sn,sn->s", found.probability, found.epsilon)
        variance = np.einsum("sn,sn->s", found.probability, (found.epsilon - mean[:, None]) ** 2)
        return found.log_integral + self.log_prior(points), np.stack([mean, np.sqrt(variance)], -1)


class _RandomSky(_Problem):
    def __init__(self, projection: Projection, priors: Priors) -> None:
        super().__init__(projection, priors)
        assert isinstance(projection.form, Marginal)
        self.form = projection.form
        self.rounding += ROUNDING * max(projection.filters.excess, 0)
        self._known: dict[float, tuple[Conditionals, float]] = {}

    def conditionals(self, points: Floats, order: int) -> Conditionals:
        for point in set(points.tolist()).difference(self._known):
            along = self.form.along_amplitude(self.values(point))
            self._known[point] = integrate_scale(along, self.prior)
        rows = (self._known[point][0] for point in points.tolist())
        return Conditionals._make(map(np.concatenate, zip(*rows, strict=True)))

    def errors(self, points: Floats, final: Conditionals) -> Floats:
        return np.array([self._known[point][1] for point in points.tolist()])


class _KnownSky(_Problem):
    def __init__(self, projection: Projection, priors: Priors) -> None:
        super().__init__(projection, priors)
        assert isinstance(projection.form, OnTemplates), "its sky is a sum of fixed ones"
        self.form = projection.form
        self._known: dict[float, Floats] = {}

    def errors(self, points: Floats, final: Conditionals) -> Floats:
        return abs(final.log_integral - self.conditionals(points, _SEARCH_ORDER).log_integral)

    def conditionals(self, points: Floats, order: int) -> Conditionals:
        new = [point for point in points.tolist() if point not in self._known]
        step = max(_CELLS_AT_ONCE // self.form.knots.hertz.size, 1)
        for first in range(0, len(new), step):
            some = new[first : first + step]
            self._known |= zip(
                some, np.array(self._parabolas(some)).transpose(2, 0, 1), strict=True
            )
        parabolas = np.array([self._known[point] for point in points.tolist()]).transpose(1, 2, 0)
        widths = [term.calibration for term in self.projection.terms]
        return integrate(Parabolas._make(parabolas), widths, self.prior, order)

    def _parabolas(self, points: list[float]) -> Parabolas:
        with np.errstate(over="ignore", invalid="ignore"):
            shapes = [self.form.signals(self.values(point)) for point in points]
            parabolas = Parabolas.of(shapes, self.form.terms, self.projection.needs_residual)
        if not np.isfinite(parabolas).all():
            raise not_finite()
        return parabolas


def _draw(
    found: Conditionals, place: Floats, level: Floats, prior: AmplitudePrior
) -> tuple[Floats, Floats]:
    """Return ε at these levels of its conditional CDF, and ln L there less `log_integral`.

    `place` says where each sample lies among the rows of `found`, and may fall between two.
    """
    rows = np.arange(len(found.epsilon))[:, np.newaxis]
    # Adding 2 a row makes one rising table of all the rows' CDFs.
    cumulative = np.cumsum(found.probability, axis=1) - found.probability / 2 + 2 * rows
    scaled = np.log(found.epsilon) if prior.logarithmic else found.epsilon
    lower = np.minimum(place.astype(int), max(rows.size - 2, 0))
    # As complex numbers, both take one search of the table.
    table, both = (scaled + 1j * found.log_likelihood).ravel(), np.zeros(level.size, complex)
    for row, share in [
        (lower, lower + 1 - place),
        (np.minimum(lower + 1, rows.size - 1), place - lower),
    ]:
        at = np.clip(level + 2 * row, cumulative[row, 0], cumulative[row, -1])
        both += share * np.interp(at, cumulative.ravel(), table)
    epsilon = np.exp(both.real) if prior.logarithmic else both.real
    return np.clip(epsilon, prior.minimum, prior.maximum), both.imag.copy()

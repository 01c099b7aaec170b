"""What all samplers share: the likelihood on the unit cube, and the way back to a posterior.

A sampler sees only numbers from 0 to 1, with a uniform prior. So the priors, and the changes of
variable that make a fit easier, mean the same to every sampler, and are undone in one place.
"""

import logging
import math
import signal
import threading
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from types import FrameType
from typing import Any, NamedTuple, NoReturn

import bilby
import numpy as np

from stochpe.arrays import Floats
from stochpe.diagnostics.fits import IDLE_SAMPLES, about_idle, idle_parameters
from stochpe.errors import StochpeError, not_finite
from stochpe.inference.posterior import Posterior
from stochpe.inference.proposals import direction_proposals, propose_amplitude
from stochpe.likelihood.filters import require_magnetic_cover
from stochpe.likelihood.model_likelihood import ModelLikelihood
from stochpe.likelihood.terms import Parabola
from stochpe.models.dependence import Dependence, interdependent
from stochpe.models.model import (
    amplitude_names,
    fixed_values,
    parameters_of,
    prior_samples,
    signals_of,
)
from stochpe.models.priors import Priors

#: The signals that stop a fit.
STOP_SIGNALS = (signal.SIGINT, signal.SIGTERM, signal.SIGALRM)
SECONDS_BETWEEN_LINES = 10.0

#: At how many points of the prior the likelihood is tried before sampling.
_PROBES = 64
#: A posterior is a thin ridge if some template fits the data with a log ratio above this.
_RIDGE = 50.0
#: A prior's CDF cannot be resolved in float64 much nearer to 1 than this.
_TAIL = 1e-12
_MOST_REMEMBERED = 2**17
#: Stands for a ln L that is not a number, which Bilby would hand to some samplers as 0.
_IMPOSSIBLE = -1e300
#: A sample with less than this part of the highest weight is dropped.
_NEGLIGIBLE_WEIGHT = 1e-12
#: Above this ln Z, rounding spoils a sampler's own estimate of its error.
_LARGEST_FOR_ERROR = 1e6
#: Samplers keep the likelihood and their random numbers in globals, which threads would share.
_ONE_AT_A_TIME = threading.Lock()


class _AtUnitAmplitude(NamedTuple):
    """ln L = 2εA − ε²B in a lone amplitude ε, calibration aside, with its terms at ε = 1."""

    a: float
    b: float
    terms: Sequence[Parabola]


class _Point(NamedTuple):
    """What a point of the cube stands for."""

    values: dict[str, float]
    #: What the sampler sees on top of ln L: ln(prior / q) of any proposal, and any tie-break.
    log_weight: float
    parabola: _AtUnitAmplitude | None = None


class CubeLikelihood:
    """ln L on the unit cube, which has an axis for each free parameter.

    An axis is its prior's CDF, but for three changes of variable that keep the evidence:

    - The direction of a point source is drawn through its `DirectionProposal`.
    - With `flattened`, so is the amplitude of a lone source, which leaves an almost flat ln L.
    - A loud signal confines its amplitude to a thin, curved ridge, ε ≈ ε̂(other parameters), which
      ellipsoids bound badly. With `sheared`, the axis is u, where

          (prior's CDF at ε) = (u − ½ + prior's CDF at ε̂) mod 1.

      That straightens the ridge, to u = ½, and is exact: a cyclic shift keeps the prior's volume.
    """

    def __init__(self, model_likelihood: ModelLikelihood, priors: Priors) -> None:
        model = model_likelihood.model
        self.model_likelihood = model_likelihood
        self.names = list(priors)
        self._fixed = fixed_values(model)
        # The prior's ends too: a refusal from inside a sampler would come with its traceback.
        probes = prior_samples(model, _PROBES, ends=True)
        #: Values of the likelihood, which tell this data and model from any other.
        self.identity = [
            model_likelihood.ratio(model_likelihood.parabolas(values)) for values in probes
        ]
        self._check_informative(probes)

        self.proposals = direction_proposals(model_likelihood, priors)
        guided = [name for proposal in self.proposals for name in proposal.names]
        self._dependence = Dependence(parameters_of(model), spared=guided)
        self._amplitude = signals_of(model)[0].amplitude_name
        self._amplitude_prior: Any = priors.get(self._amplitude)
        lone = self._has_lone_amplitude()
        self.flattened = lone and bool(self.proposals)
        self.sheared = lone and not self.proposals and any(map(self._is_on_ridge, probes))
        others = set(self.names) - set(amplitude_names(model))
        #: True of one amplitude, alone or with its spectral index. It only tunes the sampler.
        self.has_one_peak = (lone and others == {"alpha"}) or (len(self.names) == 1 and not others)

        #: The parameters whose axis is not simply rescaled by their prior.
        self.replaced = list(guided)
        if self.sheared or self.flattened:
            self.replaced.append(self._amplitude)
        self.replaced += self._dependence.names
        self._plain_priors = {
            name: prior for name, prior in priors.items() if name not in self.replaced
        }
        self._tails = self._find_tails(priors)

        self._calibration = max(model_likelihood.filters.calibration.values())
        self._measure = (
            model_likelihood.residual if model_likelihood.needs_residual else model_likelihood.ratio
        )
        self._remembered: dict[tuple[float, ...], _Point] = {}

    def __call__(self, cube: Sequence[float]) -> float:
        """Return what the sampler sees: ln L less the model's offset, plus the log weight."""
        values, log_weight, parabola = self._transform(cube)
        if self.flattened and len(self._remembered) < _MOST_REMEMBERED:
            self._remembered[tuple(cube)] = _Point(values, log_weight)
        if parabola is None:
            log_likelihood = self._measure(self.model_likelihood.parabolas(values))
        else:
            epsilon = values[self._amplitude]
            log_likelihood = self._measure([term.scaled(epsilon) for term in parabola.terms])
        total = log_likelihood + log_weight
        return total if math.isfinite(total) else _IMPOSSIBLE

    def point_at(self, cube: Sequence[float]) -> _Point:
        return self._remembered.get(tuple(cube)) or self._transform(cube)

    def check_tails(self, cube: Sequence[float] | Floats, sampler: str) -> None:
        """Refuse if a point that the sampler has accepted is at the very end of a prior's tail."""
        for axis, end in self._tails:
            if abs(cube[axis] - end) < _TAIL:
                raise StochpeError(
                    f"The data drives {self.names[axis]} further into its prior's tail than "
                    f"{sampler} can follow. Widen the prior."
                )

    def _transform(self, cube: Sequence[float]) -> _Point:
        drawn = dict(zip(self.names, cube, strict=True))
        log_weight = self._dependence.tie_break([drawn[name] for name in self.replaced])
        for name, prior in self._plain_priors.items():
            drawn[name] = float(prior.rescale(drawn[name]))
        values = self._dependence.values({**self._fixed, **drawn})
        for proposal in self.proposals:
            direction, log_ratio = proposal.direction(values)
            values |= direction
            log_weight += log_ratio
        if not (self.sheared or self.flattened):
            return _Point(values, log_weight)

        parabola, prior = self._parabola(values), self._amplitude_prior
        u = values[self._amplitude]
        best = parabola.a / parabola.b if parabola.b > 0 else 0.0
        if self.sheared:
            centre = prior.cdf(min(max(best, prior.minimum), prior.maximum))
            quantile = (u - 0.5 + centre) % 1
        else:
            statistical = (2 * max(parabola.b, 1e-200)) ** -0.5
            sigma = np.hypot(statistical, self._calibration * best)
            quantile, log_ratio = propose_amplitude(u, best, sigma, prior)
            log_weight += log_ratio
        values[self._amplitude] = float(prior.rescale(quantile))
        return _Point(values, log_weight, parabola)

    def _parabola(self, values: Mapping[str, float]) -> _AtUnitAmplitude:
        terms = self.model_likelihood.parabolas({**values, self._amplitude: 1.0})
        a, b = self.model_likelihood.products(terms)
        return _AtUnitAmplitude(a, b, terms)

    def _is_on_ridge(self, values: Mapping[str, float]) -> bool:
        a, b, _ = self._parabola(values)
        return min(a, b) > 0 and a * a / b > _RIDGE

    def _has_lone_amplitude(self) -> bool:
        """Say whether one free ε, with a prior of its own, scales a signal that has more to fit."""
        model = self.model_likelihood.model
        first, *others = signals_of(model)
        if others or first.random_sky:
            return False
        linked = {*self._dependence.names, *interdependent(parameters_of(model))}
        is_free = self._amplitude in self.names
        return is_free and len(self.names) > 1 and self._amplitude not in linked

    def _check_informative(self, probes: Sequence[Mapping[str, float]]) -> None:
        """Refuse a likelihood that is flat or not finite, on which a sampler fails obscurely."""
        if not np.isfinite(self.identity).all():
            raise not_finite()
        idle = idle_parameters(self.model_likelihood.filters, probes[:IDLE_SAMPLES])
        if set(self.names) == set(idle):
            raise StochpeError(f"There is nothing to fit. {about_idle(idle)[0].text}")
        if not np.ptp(self.identity):
            require_magnetic_cover(self.model_likelihood.filters)
            raise StochpeError(
                "The model has no signal where there is data. Check the spectrum and band."
            )

    def _find_tails(self, priors: Priors) -> list[tuple[int, int]]:
        """Return each axis, with its end (0 or 1), at which the prior has a tail."""
        tails = []
        for axis, (name, prior) in enumerate(priors.items()):
            edges = [prior.minimum, prior.maximum]
            if name in self._plain_priors:
                faint = _TAIL * prior.prob(prior.rescale(0.5))
                densities = [prior.prob(np.clip(edge, -1e100, 1e100)) for edge in edges]
                tails += [(axis, end) for end in (0, 1) if densities[end] < faint]
            elif name in self._dependence.names and np.isinf(edges).all():
                tails += [(axis, 0), (axis, 1)]
        return tails


class Samples(NamedTuple):
    """What a sampler found, in its own terms."""

    #: As (sample, axis).
    cube: Floats
    #: None if they are equal.
    weights: Floats | None
    #: What `CubeLikelihood` gave for each.
    log_likelihood: Floats
    log_evidence: float
    log_evidence_error: float
    likelihood_calls: int


def to_posterior(
    samples: Samples, likelihood: CubeLikelihood, settings: dict[str, Any], seed: int
) -> Posterior:
    """Return a sampler's result in physical parameters, and with the true ln L."""
    weights = np.ones(len(samples.cube)) if samples.weights is None else samples.weights
    kept = weights > _NEGLIGIBLE_WEIGHT * weights.max()
    weights = weights[kept] / weights[kept].sum()
    points = [likelihood.point_at(cube) for cube in samples.cube[kept].tolist()]
    log_weights = np.array([point.log_weight for point in points])

    # A sample that is repeated is still one draw.
    _, draw_of_sample = np.unique(samples.cube[kept], axis=0, return_inverse=True)
    draw_weights = np.bincount(draw_of_sample.ravel(), weights)

    random = np.random.default_rng(seed)
    equal = np.flatnonzero(weights > random.uniform(0, weights.max(), weights.size))
    model_likelihood = likelihood.model_likelihood
    return Posterior(
        samples={
            name: np.array([point.values[name] for point in points]) for name in likelihood.names
        },
        weights=weights,
        log_likelihood=samples.log_likelihood[kept] - log_weights,
        log_evidence=samples.log_evidence,
        log_evidence_error=_log_evidence_error(samples),
        offset=model_likelihood.offset if model_likelihood.needs_residual else 0.0,
        equal=random.permutation(equal),
        effective_size=float(1 / np.sum(draw_weights**2)),
        likelihood_calls=samples.likelihood_calls,
        settings=settings,
    )


def _log_evidence_error(samples: Samples) -> float:
    """Return the sampler's own error, or √(H / live points) where rounding spoils that.

    H is the information. A run reaches the posterior after about H × (live points) samples.
    """
    if samples.weights is None or abs(samples.log_evidence) <= _LARGEST_FOR_ERROR:
        return samples.log_evidence_error
    counted = samples.weights > 0
    above_evidence = samples.log_likelihood - samples.log_evidence
    information = np.average(above_evidence[counted], weights=samples.weights[counted])
    on_the_way = int(np.count_nonzero(above_evidence < information))
    return float(max(information, 1.0) / np.sqrt(max(on_the_way, 1)))


def unit_priors(names: Sequence[str]) -> Any:
    """Return Bilby's priors on the cube.

    None is periodic: dynesty's ellipsoids may cross such an edge, and it does not wrap their draws.
    """
    return bilby.core.prior.PriorDict(
        {name: bilby.core.prior.Uniform(0, 1, name) for name in names}
    )


@contextmanager
def sampling(seed: int) -> Iterator[None]:
    """Let one sampler run at a time, with Bilby seeded and quiet."""
    with _ONE_AT_A_TIME, bilby_quiet():
        bilby.core.utils.random.seed(seed)
        yield


@contextmanager
def bilby_quiet() -> Iterator[None]:
    bilby_logger = logging.getLogger("bilby")
    level = bilby_logger.level
    bilby_logger.setLevel(logging.WARNING)
    try:
        yield
    finally:
        bilby_logger.setLevel(level)


def stop_as_asked(number: int, handler: Any, frame: FrameType | None = None) -> NoReturn:
    """Hand a signal to the caller's own handler, and exit if that raises nothing."""
    if callable(handler):
        handler(number, frame)
    raise SystemExit(128 + number)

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
from dataclasses import replace
from types import FrameType
from typing import Any, NamedTuple, NoReturn

import bilby
import numpy as np

from stochpe.arrays import Floats, Ints
from stochpe.diagnostics.fits import IDLE_SAMPLES, about_idle, idle_parameters
from stochpe.errors import StochpeError, not_finite
from stochpe.inference.amplitude import (
    TAIL,
    AmplitudePrior,
    check_tails,
    draw,
    integrable_amplitudes,
    lattice_over,
    level_for_each,
    log_integral,
    peak_beside_others,
    peaks_of,
    spread_over,
    stacked,
    tails_of,
    too_far_in_tail,
)
from stochpe.inference.posterior import Distribution, Posterior
from stochpe.inference.proposals import direction_proposals
from stochpe.inference.quadrature import integrate_posterior
from stochpe.likelihood.filters import require_magnetic_cover
from stochpe.likelihood.model_likelihood import ModelLikelihood
from stochpe.likelihood.terms import Parabola
from stochpe.models.dependence import Dependence
from stochpe.models.model import (
    Model,
    amplitude_names,
    fixed_values,
    parameters_of,
    prior_samples,
)
from stochpe.models.priors import Priors

#: The signals that stop a fit.
STOP_SIGNALS = (signal.SIGINT, signal.SIGTERM, signal.SIGALRM)
SECONDS_BETWEEN_LINES = 10.0

#: At how many points of the prior the likelihood is tried before sampling.
_PROBES = 64
#: A signal is loud if some template fits the data with a log ratio above this.
_LOUD = 50.0
#: Gives ln L a slope where it would have none. Nested sampling miscounts points that tie.
_TIE_BREAK = 1e-6
_MOST_REMEMBERED = 2**17
#: Stands for a ln L that is not a number, which Bilby would hand to some samplers as 0.
_IMPOSSIBLE = -1e300
#: A sample with less than this part of the highest weight is dropped.
_NEGLIGIBLE_WEIGHT = 1e-12
#: Above this ln Z, rounding spoils a sampler's own estimate of its error.
_LARGEST_FOR_ERROR = 1e6
#: Beside other amplitudes, so many samples stand for the rest when a limit is read for one.
_CONDITIONED = 4096
#: That is not worth its cost if the samples give the limit to this part of itself.
_PRECISE = 0.003
#: Above this ln L, the differences that it takes are lost in rounding.
_LOUDEST_CONDITIONED = 1e10
#: Samplers keep the likelihood and their random numbers in globals, which threads would share.
_ONE_AT_A_TIME = threading.Lock()


class _Point(NamedTuple):
    """What a point of the cube stands for."""

    #: An amplitude that is integrated out is 1 here.
    values: dict[str, float]
    #: What the sampler sees on top of ln L: ln(prior / q) of any proposal, and the tie-break.
    log_weight: float
    parabolas: Sequence[Parabola]


class CubeLikelihood:
    """ln L on the unit cube, whose axes are the CDFs of the priors.

    Two things make a fit easier, and keep its evidence:

    - The amplitude of a lone known sky has no axis. It is integrated out, so the sampler sees
      ln ∫ prior L dε, and never meets the thin ridge to which a loud signal confines ε.
    - The direction of a point source is drawn through its `DirectionProposal`.
    """

    def __init__(self, model_likelihood: ModelLikelihood, priors: Priors) -> None:
        model = model_likelihood.model
        self.model_likelihood = model_likelihood
        self.priors = priors
        self._fixed = fixed_values(model)
        # The prior's ends too: a refusal from inside a sampler would come with its traceback.
        probes = prior_samples(model, _PROBES, ends=True)
        at_probes = [model_likelihood.parabolas(values) for values in probes]
        #: Values of the likelihood, which tell this data and model from any other.
        self.identity = [model_likelihood.ratio(parabolas) for parabolas in at_probes]
        self._check_informative(probes)

        #: The ε that is integrated out, if any is, and its prior.
        self.amplitude = _lone_amplitude(model)
        self.amplitude_prior = None
        if self.amplitude:
            prior = priors[self.amplitude]
            self.amplitude_prior = AmplitudePrior.of(prior, model_likelihood.has_calibration)
            self._fixed[self.amplitude] = 1.0
        #: The axes. There may be none.
        self.names = [name for name in priors if name != self.amplitude]

        self.proposals = direction_proposals(model_likelihood, priors)
        guided = [name for proposal in self.proposals for name in proposal.names]
        self._dependence = Dependence(parameters_of(model), spared=guided)
        #: The parameters whose axis is not simply rescaled by their prior.
        self.replaced = guided + self._dependence.names
        self._plain_priors = {
            name: priors[name] for name in self.names if name not in self.replaced
        }
        self._tails = self._find_tails()

        # These three only tune the sampler.
        self.is_flat = bool(self.amplitude and self.proposals)
        self.is_loud = bool(self.amplitude) and any(map(self._fits_loudly, at_probes))
        is_one_axis = self.names in (["alpha"], amplitude_names(model)[:1])
        self.has_one_peak = is_one_axis and not self.replaced

        self._remembered: dict[tuple[float, ...], _Point] = {}

    def __call__(self, cube: Sequence[float]) -> float:
        """Return what the sampler sees: ln L less the model's offset, plus the log weight."""
        point = self._evaluate(cube)
        if len(self._remembered) < _MOST_REMEMBERED:
            self._remembered[tuple(cube)] = point
        if self.amplitude_prior is None:
            log_likelihood = self.model_likelihood.less_offset(point.parabolas)
        else:
            peaks = peaks_of(self.model_likelihood, point.parabolas)
            log_likelihood = log_integral(peaks, self.amplitude_prior)
        total = log_likelihood + point.log_weight
        return total if math.isfinite(total) else _IMPOSSIBLE

    def point_at(self, cube: Sequence[float]) -> _Point:
        return self._remembered.get(tuple(cube)) or self._evaluate(cube)

    def check_tails(self, cube: Sequence[float] | Floats, sampler: str) -> None:
        """Refuse if a point that the sampler has accepted is at the very end of a prior's tail."""
        for axis, end in self._tails:
            if abs(cube[axis] - end) < TAIL:
                raise too_far_in_tail(self.names[axis], sampler)

    def _evaluate(self, cube: Sequence[float]) -> _Point:
        drawn = dict(zip(self.names, cube, strict=True))
        for name, prior in self._plain_priors.items():
            drawn[name] = float(prior.rescale(drawn[name]))
        values = self._dependence.values({**self._fixed, **drawn})
        log_weight = _TIE_BREAK * sum(cube)
        for proposal in self.proposals:
            direction, log_ratio = proposal.direction(values)
            values |= direction
            log_weight += log_ratio
        return _Point(values, log_weight, self.model_likelihood.parabolas(values))

    def _fits_loudly(self, parabolas: Sequence[Parabola]) -> bool:
        a, b = self.model_likelihood.products(parabolas)
        return min(a, b) > 0 and a / b * a > _LOUD

    def _check_informative(self, probes: Sequence[Mapping[str, float]]) -> None:
        """Refuse a likelihood that is flat or not finite, on which a sampler fails obscurely."""
        if not np.isfinite(self.identity).all():
            raise not_finite()
        idle = idle_parameters(self.model_likelihood.filters, probes[:IDLE_SAMPLES])
        if set(self.priors) == set(idle):
            raise StochpeError(f"There is nothing to fit. {about_idle(idle)[0].text}")
        if not np.ptp(self.identity):
            require_magnetic_cover(self.model_likelihood.filters)
            raise StochpeError(
                "The model has no signal where there is data. Check the spectrum and band."
            )

    def _find_tails(self) -> list[tuple[int, int]]:
        """Return each axis, with its end (0 or 1), at which the prior has a tail."""
        tails = []
        for axis, name in enumerate(self.names):
            prior = self.priors[name]
            if name in self._plain_priors:
                tails += [(axis, end) for end in tails_of(prior)]
            elif name in self._dependence.names and np.isinf([prior.minimum, prior.maximum]).all():
                tails += [(axis, 0), (axis, 1)]
        return tails


def _lone_amplitude(model: Model) -> str | None:
    """Return the ε that scales the whole signal, if it can be integrated out."""
    integrable = integrable_amplitudes(model)
    return integrable[0] if integrable and len(amplitude_names(model)) == 1 else None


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
    #: Whether these are all of a nested run's points, down to the least likely.
    is_whole: bool = False


def without_sampling(likelihood: CubeLikelihood, settings: dict[str, Any]) -> Posterior:
    """Return the exact posterior of a model whose one free parameter is integrated out."""
    posterior = integrate_posterior(likelihood.model_likelihood, likelihood.priors)
    return replace(posterior, settings=settings)


def to_posterior(
    samples: Samples, likelihood: CubeLikelihood, settings: dict[str, Any], seed: int
) -> Posterior:
    """Return a sampler's result in physical parameters, and with the true ln L."""
    own_weights = np.ones(len(samples.cube)) if samples.weights is None else samples.weights
    if samples.is_whole and len(likelihood.names) == 1:
        weights, draws = _along_line(samples)
    else:
        weights = own_weights
        # A sample that is repeated is still one draw.
        draws = np.unique(samples.cube, axis=0, return_inverse=True)[1].ravel()
    kept = weights > _NEGLIGIBLE_WEIGHT * weights.max()
    points = [likelihood.point_at(cube) for cube in samples.cube[kept].tolist()]

    random = np.random.default_rng(seed)
    chances = own_weights[kept] / own_weights[kept].max()
    equal = np.flatnonzero(chances > random.random(chances.size))
    model_likelihood = likelihood.model_likelihood
    posterior = Posterior(
        samples={
            name: np.array([point.values[name] for point in points]) for name in likelihood.priors
        },
        weights=weights[kept] / weights[kept].sum(),
        log_likelihood=np.array(
            [model_likelihood.less_offset(point.parabolas) for point in points]
        ),
        log_evidence=samples.log_evidence,
        log_evidence_error=_log_evidence_error(samples),
        offset=model_likelihood.offset if model_likelihood.needs_residual else 0.0,
        equal=random.permutation(equal),
        draws=draws[kept],
        likelihood_calls=samples.likelihood_calls,
        settings=settings,
    )
    if likelihood.amplitude:
        return _with_amplitude(posterior, likelihood, points, random)
    return _with_conditional_means(posterior, likelihood, random)


def _along_line(samples: Samples) -> tuple[Floats, Ints]:
    """Weigh the points of a run that has one axis.

    Nested sampling can only estimate each point's share of the prior. On a line that share is
    known: it reaches halfway to the neighbours. Every other point then makes a coarser rule, so
    the two halves count as two draws, whose difference is the error.
    """
    order = np.argsort(samples.cube[:, 0])
    places = samples.cube[order, 0]
    ends = np.concatenate([[0], (places[:-1] + places[1:]) / 2, [1]])
    rank = np.argsort(order)
    likelihood = np.exp(samples.log_likelihood - samples.log_likelihood.max())
    return np.diff(ends)[rank] * likelihood, rank % 2


def _with_amplitude(
    posterior: Posterior,
    likelihood: CubeLikelihood,
    points: Sequence[_Point],
    random: np.random.Generator,
) -> Posterior:
    """Give each sample an ε, drawn from its conditional distribution, and keep their mean."""
    name, prior = str(likelihood.amplitude), likelihood.amplitude_prior
    assert prior is not None
    assert posterior.draws is not None
    model_likelihood = likelihood.model_likelihood
    peaks = stacked([peaks_of(model_likelihood, point.parabolas) for point in points])
    each = np.arange(len(points))
    own_levels = level_for_each(peaks, np.isin(each, posterior.equal), random)
    rows, levels = lattice_over(peaks, posterior.weights, posterior.draws)
    drawn = draw(peaks, prior, np.append(each, rows), np.append(own_levels, levels))
    epsilon, on_lattice = np.split(drawn, [each.size])
    check_tails(name, likelihood.priors[name], on_lattice)

    log_likelihood = [
        model_likelihood.less_offset([parabola.scaled(factor) for parabola in point.parabolas])
        for point, factor in zip(points, epsilon.tolist(), strict=True)
    ]
    mean = Distribution(on_lattice, np.ones(rows.size), posterior.draws[rows])
    return replace(
        posterior,
        samples=posterior.samples | {name: epsilon},
        log_likelihood=np.array(log_likelihood),
        integrated_out=[name],
        lattice_rows=rows,
        conditional_means={name: mean},
    )


def _with_conditional_means(
    posterior: Posterior, likelihood: CubeLikelihood, random: np.random.Generator
) -> Posterior:
    """Add the mean of each sampled amplitude's conditional distributions, given the others."""
    model_likelihood = likelihood.model_likelihood
    if model_likelihood.filters.excess > _LOUDEST_CONDITIONED:
        return posterior
    assert posterior.draws is not None
    fixed = fixed_values(model_likelihood.model)
    chosen, counts = np.unique(spread_over(posterior.weights, _CONDITIONED), return_counts=True)
    samples = [fixed | posterior.sample(index) for index in chosen.tolist()]
    draws = posterior.draws[chosen]
    means = {}
    for name in integrable_amplitudes(model_likelihood.model):
        limit, error = posterior.marginal(name).upper_limit()
        if error <= _PRECISE * abs(limit):
            continue
        scale = float(np.mean(abs(posterior.samples[name][chosen])))
        peaks = stacked(
            [
                [peak_beside_others(model_likelihood, values, name, scale, random)]
                for values in samples
            ]
        )
        rows, levels = lattice_over(peaks, counts / _CONDITIONED, draws)
        epsilon = draw(peaks, AmplitudePrior.of(likelihood.priors[name]), rows, levels)
        means[name] = Distribution(epsilon, np.ones(rows.size), draws[rows])
    return replace(posterior, conditional_means=means)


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

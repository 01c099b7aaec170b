"""Integrating out the amplitude ε of a known sky.

Given every other parameter, ln L is a parabola in ε, so its posterior is one integral. Quadrature
and the samplers both take that integral in place of ε. The posterior of ε is then the mean of those
conditional distributions over the other parameters, and a limit is read from the mean.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cache, partial
from typing import Any, NamedTuple

import numpy as np
from scipy.special import log_ndtr, ndtri_exp, roots_legendre

from stochpe.arrays import Bools, Floats, Ints
from stochpe.errors import StochpeError
from stochpe.likelihood.model_likelihood import ModelLikelihood
from stochpe.likelihood.terms import Parabola, calibrated
from stochpe.models.dependence import has_spike, interdependent
from stochpe.models.model import Model, free_names, parameters_of, signals_of
from stochpe.models.priors import is_bilbys, is_exactly

#: Nodes a panel: for the integral alone, and for the distribution within it.
COARSE_ORDER = 6
FINE_ORDER = 32
#: A posterior is given on a lattice of this many points.
LATTICE = 2**16
_GOLDEN = (math.sqrt(5) - 1) / 2
#: A prior's CDF cannot be resolved in float64 much nearer to 1 than this.
TAIL = 1e-12

#: The panels end this many sigma from the peak. Calibration errors give it wider tails.
_SIGMAS = np.array([1.5, 3, 4.5, 6, 8])
_SIGMAS_WITH_CALIBRATION = np.array([1, 2, 3, 4.5, 6, 8, 12, 20, 40])
#: Within a panel, ε changes by at most this factor, unless nothing there depends on its scale.
_RATIO = 5.0
_RATIO_WITH_CALIBRATION = 2.0
#: With a calibration error, such panels start from this ε at the latest.
_FAINTEST = 1e-15
#: A posterior may have this much of its mass in the last panels of an endless prior.
_AT_CUT = 1e-4
#: The quantiles at which panels end, for a prior that is neither uniform nor log-uniform.
_IN_TAIL = np.geomspace(TAIL / 10, 0.02, 17)
_QUANTILES = np.concatenate([_IN_TAIL, np.linspace(0.1, 0.9, 9), 1 - _IN_TAIL])
#: Such a prior is integrated only if the two orders agree this well in every panel.
_SMOOTH = 1e-3
#: A peak is narrow if its panels span less than this part of ε.
_NARROW = 1e-3
#: The prior is constant across a peak that is this many sigma from the ends of its panel.
_CLEAR_SIGMAS = 100.0
_ROWS_AT_ONCE = 256

#: A float for one sample, or a column with a row for each of many.
Column = Any


@dataclass(frozen=True, eq=False)
class AmplitudePrior:
    """A prior on ε, with the edges of panels within which it is smooth."""

    log_density: Callable[[Floats], Floats]
    #: They rise. An endless prior is cut far out in its tail.
    edges: Floats

    @classmethod
    def of(cls, prior: Any, has_calibration: bool = False) -> "AmplitudePrior":
        """Take one of Bilby's priors, for which `is_smooth` holds."""
        low, high = float(prior.minimum), float(prior.maximum)
        if is_exactly(prior, "Uniform"):
            log_density = partial(np.full_like, fill_value=-math.log(high - low))
            edges = np.array([low, high])
        elif is_exactly(prior, "LogUniform"):
            log_density = partial(_log_uniform, math.log(high / low))
            edges = _ladder(low, high, _RATIO)
        else:
            log_density = partial(_of_any_prior, prior)
            edges = _edges_at_quantiles(prior)
        if has_calibration:  # the likelihood then falls as a power of ε
            largest = abs(edges).max()
            rungs = _ladder(min(1e-10 * largest, _FAINTEST), largest, _RATIO_WITH_CALIBRATION)
            edges = np.unique(np.concatenate([edges, rungs, -rungs]).clip(*edges[[0, -1]]))
        return cls(log_density, edges)

    @property
    def minimum(self) -> float:
        return self.edges[0]

    @property
    def maximum(self) -> float:
        return self.edges[-1]


def _log_uniform(log_range: float, epsilon: Floats) -> Floats:
    return -np.log(log_range * epsilon)


def _of_any_prior(prior: Any, epsilon: Floats) -> Floats:
    with np.errstate(all="ignore"):  # the density may be 0 or infinite at an end
        values = np.reshape(prior.ln_prob(epsilon.ravel()), epsilon.shape)
    return np.where(np.isfinite(values), values, -1e100)


def _ladder(low: float, high: float, ratio: float) -> Floats:
    return np.geomspace(low, high, math.ceil(math.log(high / low, ratio)) + 1)


def _edges_at_quantiles(prior: Any) -> Floats:
    with np.errstate(all="ignore"):
        edges = np.append(prior.rescale(_QUANTILES), [prior.minimum, prior.maximum])
    edges = np.unique(edges[np.isfinite(edges)].clip(prior.minimum, prior.maximum))
    if edges[0] < 0:
        return edges
    return np.union1d(edges, _ladder(max(edges[edges > 0][0], 1e-100), edges[-1], _RATIO))


def is_smooth(prior: Any) -> bool:
    """Say whether panels can follow one of Bilby's priors: it has no spike, gap or fine detail."""
    if is_exactly(prior, "Uniform", "LogUniform"):
        return True
    if has_spike(prior) or is_bilbys(prior, "SymmetricLogUniform"):
        return False
    edges = _edges_at_quantiles(prior)
    lengths = np.diff(edges)
    masses = []
    for nodes, weights in map(unit_rule, (COARSE_ORDER, FINE_ORDER)):
        density = np.exp(_of_any_prior(prior, edges[:-1, np.newaxis] + np.outer(lengths, nodes)))
        masses.append(lengths * (density @ weights))
    coarse, fine = masses
    return bool(np.allclose(coarse, fine, _SMOOTH, TAIL) and abs(fine.sum() - 1) < _SMOOTH)


def integrable_amplitudes(model: Model) -> list[str]:
    """Return each free ε in which ln L is a parabola, and whose prior is smooth and its own."""
    signals = signals_of(model)
    of_random_skies = {signal.amplitude_name for signal in signals if signal.random_sky}
    linked = interdependent(parameters_of(model))
    of_known_skies = {signal.amplitude_name for signal in signals} - of_random_skies - linked
    names = [name for name in free_names(model) if name in of_known_skies]
    priors = model.priors()
    return [name for name in names if name in priors and is_smooth(priors[name])]


def tails_of(prior: Any) -> list[int]:
    """Return the ends of a prior's CDF, 0 or 1, at which it fades away and has no sharp edge."""
    faint = TAIL * prior.prob(prior.rescale(0.5))
    edges = np.clip([prior.minimum, prior.maximum], -1e100, 1e100)
    with np.errstate(all="ignore"):
        return [end for end in (0, 1) if prior.prob(edges[end]) < faint]


def too_far_in_tail(name: str, engine: str) -> StochpeError:
    return StochpeError(
        f"The data drives {name} further into its prior's tail than {engine} can follow. Widen "
        "or move the prior."
    )


def check_tails(name: str, prior: Any, epsilon: Floats) -> None:
    """Refuse a posterior, given on a lattice, that goes beyond what its prior's panels follow."""
    if is_exactly(prior, "Uniform", "LogUniform"):
        return
    for end in tails_of(prior):
        is_cut = np.isinf(prior.maximum if end else prior.minimum)
        level = abs(end - _AT_CUT) if is_cut else 0.5
        if abs(prior.cdf(np.quantile(epsilon, level)) - end) < TAIL:
            raise too_far_in_tail(name, "its integral")


# One integral


class Peak(NamedTuple):
    """One term of ln L as a function of ε: misfit − B (ε − ε̂)², before any calibration error."""

    #: ε̂.
    best: Column
    #: B.
    curvature: Column
    misfit: Column
    calibration: float = 0.0

    def at(self, rows: slice | Ints) -> "Peak":
        return Peak(self.best[rows], self.curvature[rows], self.misfit[rows], self.calibration)


def peaks_of(model_likelihood: ModelLikelihood, parabolas: Sequence[Parabola]) -> list[Peak]:
    """Take one sample's terms at ε = 1. For loud data, the misfits leave out the offset."""
    peaks = []
    for term, parabola in zip(model_likelihood.terms, parabolas, strict=True):
        best = parabola.a / parabola.b if parabola.b > 0 else 0.0
        misfit = parabola.a * best
        if model_likelihood.needs_residual:
            misfit = misfit - term.offset if parabola.misfit is None else parabola.misfit
        peaks.append(Peak(best, parabola.b, misfit, term.calibration))
    return peaks


def stacked(samples: Sequence[Sequence[Peak]]) -> list[Peak]:
    """Join the peaks of many samples, term by term, into columns."""
    peaks = []
    for of_term in zip(*samples, strict=True):
        best, curvature, misfit, _ = np.transpose(of_term)[..., np.newaxis]
        peaks.append(Peak(best, curvature, misfit, of_term[0].calibration))
    return peaks


class Conditionals(NamedTuple):
    """The posterior of ε for each sample, on nodes that rise along the last axis."""

    epsilon: Floats
    probability: Floats
    #: ln L at each node, less `log_integral`.
    log_likelihood: Floats
    #: ln ∫ prior L dε.
    log_integral: Floats


def integrate(peaks: Sequence[Peak], prior: AmplitudePrior, order: int) -> Conditionals:
    """Return ∫ prior L dε, and the distribution of ε, where ln L is the sum of the peaks.

    Gauss–Legendre panels end at the prior's edges and at fixed drops of ln L, so they follow a
    peak of any width anywhere.

    Parameters
    ----------
    peaks
        Of floats for one sample, or of columns for many.
    order
        The nodes in a panel.

    Returns
    -------
    Conditionals
        Of (n_node,) arrays for one sample, and of (n_sample, n_node) arrays for many.
    """
    centre, steps = _about_peak(peaks, prior)
    # A narrow peak keeps its digits only in steps from its centre, and a faint ε only in ε itself.
    origin = centre * (steps[..., -1:] < _NARROW * abs(centre))
    edges = prior.edges - origin
    middle = centre - origin
    of_peak = middle + np.concatenate([-steps, steps], axis=-1)
    of_peak = np.minimum(np.maximum(of_peak, edges[..., :1]), edges[..., -1:])
    edges = np.sort(np.concatenate([edges, of_peak, middle], axis=-1))

    nodes, weights = unit_rule(order)
    lengths = (edges[..., 1:] - edges[..., :-1])[..., np.newaxis]
    flat = (*edges.shape[:-1], -1)
    from_origin = (edges[..., :-1, np.newaxis] + lengths * nodes).reshape(flat)
    volume = (lengths * weights).reshape(flat)
    epsilon = np.minimum(np.maximum(origin + from_origin, prior.minimum), prior.maximum)

    constant, change = _log_likelihood(peaks, centre, from_origin - middle, epsilon)
    log_density = np.where(volume > 0, change + prior.log_density(epsilon), -np.inf)
    top = log_density.max(axis=-1, keepdims=True)
    mass = volume * np.exp(log_density - top)
    total = mass.sum(axis=-1, keepdims=True)
    log_total = top + np.log(total)
    return Conditionals(epsilon, mass / total, change - log_total, (constant + log_total)[..., 0])


def log_integral(peaks: Sequence[Peak], prior: AmplitudePrior) -> float:
    """Return ln ∫ prior L dε for one sample.

    A loud signal's peak lies far within one panel, where the prior is as good as constant. Its
    integral is then a Gaussian's, to a part in 10,000, at a tenth of the cost.
    """
    [(best, curvature, misfit, calibration), *others] = peaks
    if not others and not calibration and 0 < curvature < math.inf:
        clearance = abs(prior.edges - best).min() * math.sqrt(2 * curvature)
        if clearance > _CLEAR_SIGMAS and prior.minimum < best < prior.maximum:
            [log_prior] = prior.log_density(np.array([best])).tolist()
            return misfit + log_prior + math.log(math.pi / curvature) / 2
    with np.errstate(all="ignore"):
        return float(integrate(peaks, prior, COARSE_ORDER).log_integral)


def _about_peak(peaks: Sequence[Peak], prior: AmplitudePrior) -> tuple[Column, Floats]:
    """Return the likeliest ε within the prior, and the rising steps from it to the panels' ends."""
    has_calibration = any(peak.calibration for peak in peaks)
    least = 1e-6 / (prior.maximum - prior.minimum) ** 2
    centre: Column = 0.0
    for _ in range(8 if has_calibration else 1):
        curvature: Column = 0.0
        moment: Column = 0.0
        for peak in peaks:  # a calibration error widens a term in proportion to ε
            share = peak.curvature / (1 + 2 * (peak.calibration * centre) ** 2 * peak.curvature)
            curvature = curvature + share
            moment = moment + share * peak.best
        curvature = np.maximum(curvature, least)
        best = moment / curvature
        centre = np.minimum(np.maximum(best, prior.minimum), prior.maximum)

    # Solve B d (d + 2 gap) = k²/2 for the step d, in a form that does not cancel.
    gap = abs(centre - best)
    sigmas = _SIGMAS_WITH_CALIBRATION if has_calibration else _SIGMAS
    drop = sigmas * sigmas / (2 * curvature)
    return centre, drop / (gap + np.sqrt(gap * gap + drop))


def _log_likelihood(
    peaks: Sequence[Peak], centre: Column, step: Floats, epsilon: Floats
) -> tuple[Column, Floats]:
    """Return ln L at ε = centre + step, as a constant and the rest, which it would swamp."""
    constant: Column = 0.0
    change: Column = 0.0
    for best, curvature, misfit, calibration in peaks:
        gap = centre - best
        if calibration:
            power = epsilon * epsilon * curvature
            _, cost = calibrated(epsilon * curvature * best, power, calibration)
            distance = (step + gap) / (1 + 2 * calibration**2 * power)
            change = change + cost - curvature * distance * distance
            constant = constant + misfit
        else:
            change = change - curvature * step * (step + 2 * gap)
            constant = constant + misfit - curvature * gap * gap
    return constant, change


@cache
def unit_rule(order: int) -> tuple[Floats, Floats]:
    """Return Gauss–Legendre nodes and weights on the interval from 0 to 1."""
    nodes, weights = roots_legendre(order)
    return (nodes + 1) / 2, weights / 2


# The mean of many


def at_levels(conditionals: Conditionals, place: Floats, level: Floats) -> tuple[Floats, Floats]:
    """Return ε at these levels of its conditional CDF, and ln L there less `log_integral`.

    `place` says where each sample lies among the rows of `conditionals`, and may fall between two.
    """
    nodes, probability, log_likelihood, _ = conditionals
    count = len(nodes)
    # Adding 2 a row makes one rising table of all the rows' CDFs.
    cumulative = np.cumsum(probability, axis=1) - probability / 2
    cumulative += 2 * np.arange(count)[:, np.newaxis]
    # As complex numbers, ε and ln L take one search of that table.
    in_logarithms = nodes.min() > 0
    scaled = np.log(nodes) if in_logarithms else nodes
    table = (scaled + 1j * log_likelihood).ravel()

    lower = np.minimum(place.astype(int), max(count - 2, 0))
    upper = np.minimum(lower + 1, count - 1)
    both = np.zeros(level.size, complex)
    for row, share in [(lower, lower + 1 - place), (upper, place - lower)]:
        at = np.clip(level + 2 * row, cumulative[row, 0], cumulative[row, -1])
        both += share * np.interp(at, cumulative.ravel(), table)
    epsilon = np.exp(both.real) if in_logarithms else both.real
    return np.clip(epsilon, nodes.min(), nodes.max()), both.imag.copy()


def draw(peaks: Sequence[Peak], prior: AmplitudePrior, rows: Ints, levels: Floats) -> Floats:
    """Return ε at each of some levels of the conditional CDF of some row of the peaks."""
    epsilon = np.empty(rows.size)
    used, place = np.unique(rows, return_inverse=True)
    for first in range(0, used.size, _ROWS_AT_ONCE):
        block = [peak.at(used[first : first + _ROWS_AT_ONCE]) for peak in peaks]
        conditionals = integrate(block, prior, FINE_ORDER)
        inside = (place >= first) & (place < first + _ROWS_AT_ONCE)
        in_block = (place[inside] - first).astype(float)
        epsilon[inside], _ = at_levels(conditionals, in_block, levels[inside])
    return epsilon


def lattice_over(peaks: Sequence[Peak], weights: Floats, draws: Ints) -> tuple[Ints, Floats]:
    """Return the rows and levels of a lattice that stands for the mean of the conditionals.

    The even and the odd `draws` are each covered evenly, as they may be compared.
    """
    order = _by_width(peaks, draws % 2 == 1)
    return order[spread_over(weights[order], LATTICE)], even_levels(LATTICE, start=0.5)


def level_for_each(peaks: Sequence[Peak], chosen: Bools, random: np.random.Generator) -> Floats:
    """Return a random level for each row. Those of the `chosen` rows do not clump."""
    levels = np.empty(chosen.size)
    levels[_by_width(peaks, chosen)] = even_levels(chosen.size, start=random.random())
    return levels


def _by_width(peaks: Sequence[Peak], group: Bools) -> Ints:
    """Order two groups of rows so that those of like width share one even run of levels."""
    curvature = np.sum([peak.curvature[:, 0] for peak in peaks], axis=0)
    return np.lexsort((curvature, group))


def even_levels(count: int, start: float) -> Floats:
    """Return levels from 0 to 1, of which any run is spread evenly."""
    return (start + np.arange(count) * _GOLDEN) % 1


def spread_over(weights: Floats, count: int) -> Ints:
    """Return `count` rows in their order, each as often as its weight asks."""
    cumulative = np.cumsum(weights) / weights.sum()
    return np.searchsorted(cumulative, (np.arange(count) + 0.5) / count)


# One of several amplitudes


def peak_beside_others(
    model_likelihood: ModelLikelihood,
    values: dict[str, float],
    name: str,
    scale: float,
    random: np.random.Generator,
) -> Peak:
    """Return ln L as a function of one ε, given all the other `values`.

    Each calibration factor λ is drawn from its own conditional distribution, and is then given too.
    So ln L = Σ (2λA − λ²B) is a parabola, which three of its values fix.

    Parameters
    ----------
    scale
        A typical ε, which is the first guess at how far apart those should be.
    """
    factors = np.ones(len(model_likelihood.terms))
    if model_likelihood.has_calibration:
        factors = _draw_factors(model_likelihood, values, random)

    def log_likelihood(epsilon: float) -> float:
        parabolas = model_likelihood.parabolas(values | {name: epsilon})
        scaled = map(Parabola.scaled, parabolas, factors.tolist())
        return sum(2 * parabola.a - parabola.b for parabola in scaled)

    at_zero = log_likelihood(0.0)
    size = 1 + abs(at_zero)
    step = scale
    for _ in range(8):  # until the drop is neither lost in rounding nor swamps the slope
        above, below = log_likelihood(step), log_likelihood(-step)
        drop = at_zero - (above + below) / 2
        if 1e-4 < drop / size < 1e8:
            curvature = drop / step**2
            return Peak((above - below) / (4 * step * curvature), curvature, 0.0)
        step /= math.sqrt(max(drop / size, 1e-10))
    return Peak(0.0, 0.0, 0.0)


def _draw_factors(
    model_likelihood: ModelLikelihood, values: dict[str, float], random: np.random.Generator
) -> Floats:
    """Given the signal, each λ is a Gaussian that is cut at 0."""
    factors = []
    parabolas = model_likelihood.parabolas(values)
    for term, parabola in zip(model_likelihood.terms, parabolas, strict=True):
        if not term.calibration:
            factors.append(1.0)
            continue
        mean, _ = calibrated(parabola.a, parabola.b, term.calibration)
        width = term.calibration / math.sqrt(1 + 2 * term.calibration**2 * parabola.b)
        log_chance_above = log_ndtr(mean / width) + math.log1p(-random.random())
        factors.append(mean - width * ndtri_exp(log_chance_above))
    return np.array(factors)

"""Dividing the sky into cells, which are finer wherever a posterior may have a narrow peak.

A response that changes with direction at the rate k loses at most (kd)²/2 of its match over a
distance d. That bounds how far ln L can rise within a cell above its value at the middle.

Guiding dynesty to a point source, which may be any of a hundred thousand narrow peaks.

A scan of the sky gives a rough posterior q of the direction. dynesty draws directions from q in
place of the prior, and sees the likelihood times prior / q. The evidence and the posterior are
then unchanged, however rough q is, and no peak is left to be found by luck.
"""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy.optimize import minimize
from scipy.special import logsumexp

from stochpe.arrays import Bools, Floats, Ints
from stochpe.inference.posterior import probes
from stochpe.likelihood.projection import LOUDEST_ON_KNOTS, Projection
from stochpe.likelihood.scan import Rings, Scan
from stochpe.models import skies
from stochpe.models.components import Signal, Values
from stochpe.models.model import Model, fixed_values, signals_of
from stochpe.models.priors import Priors

#: An unbounded prior is divided between these quantiles.
_TAIL = 1e-12
_TURNS = 8
#: The first cells are 1/k wide, but no fewer than this to a side.
_LEAST_CELLS = 24
#: A cell is not divided if it cannot hold this much of the posterior.
_NEGLIGIBLE = 1e-4
_MOST_DIVIDED, _MOST_LEVELS = 2**15, 30

#: Takes a declination and some right ascensions. Returns ln L, as (sample, right ascension).
OnRing = Callable[[float, Floats], Floats]


@dataclass(frozen=True)
class Axis:
    """A parameter's Bilby prior or its fixed value, and the size that it cannot exceed."""

    prior: Any
    largest: float = np.inf

    @property
    def is_free(self) -> bool:
        return not isinstance(self.prior, float)

    @cached_property
    def ends(self) -> Floats:
        if not self.is_free:
            return np.full(2, self.prior)
        bounds = np.array([self.prior.minimum, self.prior.maximum], dtype=np.float64)
        for end in np.flatnonzero(np.isinf(bounds)):
            bounds[end] = self.prior.rescale([_TAIL, 1 - _TAIL][end])
        return bounds.clip(-self.largest, self.largest)

    def cdf(self, values: Floats) -> Floats:
        """Return the prior's mass below values of any shape, leaving in any at its very minimum."""
        values = values.clip(*self.ends)
        below = np.reshape(self.prior.cdf(values.ravel()), values.shape).clip(0, 1)
        return np.where(values > self.prior.minimum, below, 0.0)

    def quantiles(self, middle: Floats, width: Floats) -> Floats:
        """Return the prior's CDF at cells' two edges."""
        if not self.is_free:
            return np.array([np.zeros(middle.size), np.ones(middle.size)])
        low, high = middle - width / 2, middle + width / 2
        first, last = low < self.ends[0] + width / 2, high > self.ends[1] - width / 2
        return self.cdf(np.array([np.where(first, -np.inf, low), np.where(last, np.inf, high)]))

    def within_one_turn(self) -> "Axis":
        return Axis(_Wrapped(self.prior)) if np.ptp(self.ends) > 360 else self


class _Wrapped:
    """A prior on right ascension, with the turns of it added up. The farthest are spread evenly."""

    def __init__(self, prior: Any) -> None:
        median = float(prior.rescale(0.5))
        self.minimum, self.maximum = median % 360 - 180, median % 360 + 180
        self._prior, self._starts = Axis(prior), median - 180 + 360 * np.arange(-_TURNS, _TURNS + 1)

    def cdf(self, values: Floats) -> Floats:
        steps, places = np.unique(np.append(values - self.minimum, [0, 360]), return_inverse=True)
        total = self._prior.cdf(self._starts[:, np.newaxis] + steps).sum(axis=0)
        total += (1 - total[-1] + total[0]) * steps / 360 - total[0]
        return total[places[:-2]]


class Cells(NamedTuple):
    """Rectangles in right ascension and declination, each array of shape (2, cell), in degrees."""

    middle: Floats
    width: Floats

    def quantiles(self, axes: tuple[Axis, Axis]) -> Floats:
        """Return the priors' CDFs, as (axis, edge, cell)."""
        return np.array([axis.quantiles(*rest) for axis, *rest in zip(axes, *self, strict=True)])

    def prior_mass(self, axes: tuple[Axis, Axis]) -> Floats:
        return np.diff(self.quantiles(axes), axis=1).prod(axis=(0, 1))

    def steradians(self) -> Floats:
        (_, dec), (across, height) = np.radians(self)
        return 2 * across * np.cos(dec) * np.sin(height / 2)

    def at(self, chosen: Bools | Ints) -> "Cells":
        return Cells(self.middle[:, chosen], self.width[:, chosen])


class Division(NamedTuple):
    cells: Cells
    prior_mass: Floats
    #: ln L at the middles, as (sample, cell), in blocks that follow each other.
    blocks: list[Floats]
    #: ln ∫ prior L over the sky, for each sample.
    log_evidence: Floats
    #: False if a limit stopped the cells from following some peak.
    resolved: bool

    def mixture(self, log_weight: Floats, power: float = 1.0) -> Floats:
        """Return each cell's share of Σ (weight × L)^power over the samples, times the prior."""
        log_mass = np.concatenate([_log_sum(one, log_weight, power) for one in self.blocks])
        mass = self.prior_mass * np.exp(log_mass - log_mass[self.prior_mass > 0].max(), dtype=float)
        return mass / mass.sum()


def divide(
    on_ring: OnRing, axes: tuple[Axis, Axis], wavenumber: Floats, loudest: float, precision: float
) -> Division:
    """Divide the sky until, where it matters, no sample's ln L can rise by `precision` in a cell.

    A peak above `loudest` is followed only as if ln L were scaled down to that.
    """
    cells = _first_cells(axes, float(wavenumber.max()))
    values = _evaluate(on_ring, cells, np.float32)
    done: list[tuple[Cells, Floats, Floats]] = []
    retired = peak = np.zeros(len(values))
    retired, resolved = retired - np.inf, False
    for _ in range(_MOST_LEVELS):
        mass = cells.prior_mass(axes)
        log_mass = np.log(np.maximum(mass, 1e-300))
        peak = np.maximum(peak, values.max(axis=1))
        power = min(loudest / max(peak.max(), 1e-300), 1.0)
        loss = (wavenumber * np.radians(np.hypot(*cells.width[:, 0])) / 2) ** 2 / 2
        rise = (2 * peak + 2 * np.sqrt(peak)) * loss / (1 - loss)
        split = np.zeros(mass.size, bool)
        if power * rise.max() > precision:
            split = _may_matter(values, log_mass, retired, rise, power, np.isinf(loudest))
        resolved = not split.any()
        if split.sum() > _MOST_DIVIDED or len(done) == _MOST_LEVELS - 1:
            split[:] = False
        kept = values if not split.any() else values[:, ~split]
        done.append((cells.at(~split), mass[~split], kept))
        retired = np.logaddexp(retired, [_total(power * row + log_mass[~split]) for row in kept])
        if not split.any():
            break
        cells = _quarters(cells.at(split), axes)
        values = _evaluate(on_ring, cells, np.float64)
    parts, masses, blocks = zip(*done, strict=True)
    whole = Cells._make(np.concatenate(arrays, axis=1) for arrays in zip(*parts, strict=True))
    return Division(whole, np.concatenate(masses), list(blocks), retired, resolved)


def _may_matter(
    values: Floats, log_mass: Floats, retired: Floats, rise: Floats, power: float, each: bool
) -> Bools:
    """Say which cells may hold a part of the posterior: of `each` sample's, or of their sum."""
    totals = np.logaddexp(retired, [_total(power * row + log_mass) for row in values])
    totals = totals + np.log(totals.size) if each else logsumexp(totals)
    return _log_sum(values, rise - totals / power, power) + log_mass > np.log(_NEGLIGIBLE)


def _total(log_terms: Floats) -> float:
    top = log_terms.max(initial=-np.inf)
    return top + np.log(np.exp(log_terms - top).sum()) if log_terms.size else top


def _log_sum(values: Floats, shift: Floats, power: float) -> Floats:
    """Return ln Σ exp(power × (values + shift)) over the samples, with no copy of them all."""

    def rows() -> Iterator[Floats]:
        return (power * (row + np.float64(more)) for row, more in zip(values, shift, strict=True))

    top = np.full(values.shape[1], -np.inf)
    for row in rows():
        np.maximum(top, row, out=top)
    return top + np.log(sum(np.exp(row - top) for row in rows()))


def _first_cells(axes: tuple[Axis, Axis], wavenumber: float) -> Cells:
    lengths = np.array([np.ptp(axis.ends) for axis in axes])
    counts = np.maximum(np.ceil(np.radians(lengths) * wavenumber), _LEAST_CELLS)
    counts = np.where(lengths > 0, counts, 1)
    ra, dec = (
        axis.ends[0] + (np.arange(count) + 0.5) * length / count
        for axis, count, length in zip(axes, counts, lengths, strict=True)
    )
    middle = np.reshape(np.meshgrid(ra, dec), (2, -1))
    return Cells(middle, np.broadcast_to((lengths / counts)[:, np.newaxis], middle.shape))


def _quarters(cells: Cells, axes: tuple[Axis, Axis]) -> Cells:
    steps = np.reshape(
        np.meshgrid(*([-1, 1] if axis.is_free else [0] for axis in axes)), (2, -1, 1)
    )
    middle = (cells.middle[:, np.newaxis] + steps * cells.width[:, np.newaxis] / 4).reshape(2, -1)
    middle = middle[:, np.lexsort(middle)]
    return Cells(middle, np.broadcast_to(cells.width[:, :1] / 2, middle.shape))


def _evaluate(on_ring: OnRing, cells: Cells, dtype: type) -> Floats:
    """Take cells in order of declination. The first are many, and need little precision."""
    ra, dec = cells.middle
    starts = [0, *(np.flatnonzero(np.diff(dec)) + 1).tolist()]
    values = np.empty((0, 0))
    for ring in map(slice, starts, [*starts[1:], dec.size]):
        found = on_ring(float(dec[ring.start]), ra[ring])
        if not values.size:
            values = np.empty((len(found), dec.size), dtype)
        values[:, ring] = found.clip(-1e30, 1e30)
    return values


#: How many values of the source's spectrum are scanned.
_SPECTRA = 24
#: A louder peak is widened to this ln L, as the scan's spectra are not the true one.
_LOUDEST = 32.0
#: The shares of q that go to the scan, to the same with ln L quartered, and to the prior.
_SHARES = (0.8, 0.15, 0.05)
#: A prior on right ascension that spans more degrees than this is too long to scan.
_WIDEST = 1080
_SIGMAS = np.linspace(-5, 5, 51)


class Guide:
    """The map from the unit square, or line, to one component's direction."""

    def __init__(self, axes: Mapping[str, Axis], division: Division, sharp: bool) -> None:
        self._axes, both = axes, _pair(axes)
        self.names = [name for name, axis in axes.items() if axis.is_free]
        values = np.concatenate([block.max(axis=0) for block in division.blocks])
        best = np.argmax(np.where(division.prior_mass > 0, values, -np.inf))
        #: The scan's highest ln L, and its direction.
        self.peak = float(values[best])
        self.best = dict(zip(axes, division.cells.middle[:, best].tolist(), strict=True))

        self.resolved = division.resolved
        power = 0.7 if sharp else min(_LOUDEST / max(self.peak, 1.0), 1.0)
        weights = np.zeros(len(division.blocks[0]))
        parts = [division.mixture(weights, one * power) for one in (1, 0.25)]
        mass = np.dot(_SHARES, [*parts, division.prior_mass])
        # With the densest cells first, the likelihood that dynesty sees changes slowly along u.
        order = np.flatnonzero(division.prior_mass > 0)
        order = order[np.argsort(division.prior_mass[order] / mass[order], kind="stable")]
        self._ends = np.append(0, np.cumsum(mass[order])) / mass[order].sum()
        self._prior_mass = division.prior_mass[order]
        free = [axis.is_free for axis in both]
        self._quantiles = division.cells.at(order).quantiles(both)[free]

    def direction(self, values: Values) -> tuple[dict[str, float], float]:
        """Return the direction that the values of `names` stand for, and ln(prior / q) there."""
        u, *rest = (values[name] for name in self.names)
        cell, first, mass = _locate(u, self._ends)
        found = {
            name: float(self._axes[name].prior.rescale(low + place * (high - low)))
            for name, place, (low, high) in zip(
                self.names, [first, *rest], self._quantiles[..., cell].tolist(), strict=True
            )
        }
        return found, float(np.log(self._prior_mass[cell] / mass))


def guide_amplitude(u: float, best: float, sigma: float, prior: Any) -> tuple[float, float]:
    """Guide an amplitude by a Gaussian likelihood. Return its prior's CDF, and ln(prior / q)."""
    centre = min(max(best, prior.minimum), prior.maximum)
    gap = (centre - best) / sigma
    edges = (centre + sigma / (1 + abs(gap) / 2) * _SIGMAS).clip(prior.minimum, prior.maximum)
    quantiles = np.concatenate([[0.0], prior.cdf(edges).clip(0, 1), [1.0]])
    steps, prior_mass = ((edges[1:] + edges[:-1]) / 2 - centre) / sigma, np.diff(quantiles).clip(0)
    mass = prior_mass[1:-1] * np.exp(-steps * (steps / 2 + gap))
    ends = np.concatenate([[0.0], _SHARES[-1] * prior_mass])
    ends[2:-1] += mass / max(mass.sum(), 1e-300)
    ends = ends.cumsum()
    piece, place, share = _locate(u, ends / ends[-1])
    length = max(prior_mass[piece], 1e-300)
    return quantiles[piece] + place * length, np.log(length / share)


def _locate(u: float, ends: Floats) -> tuple[int, float, float]:
    """Return the piece of the unit line that holds u, how far along it u is, and its length."""
    piece = min(int(ends.searchsorted(u, "right")), ends.size - 1) - 1
    length = max(ends[piece + 1] - ends[piece], 1e-300)
    return piece, min((u - ends[piece]) / length, 1.0), length


def direction_axes(signal: Signal, priors: Priors, fixed: Values) -> dict[str, Axis]:
    largest = zip(signal.direction_names, (np.inf, 90.0), strict=True)
    return {name: Axis(priors.get(name, fixed.get(name)), most) for name, most in largest}


def _pair(axes: Mapping[str, Axis]) -> tuple[Axis, Axis]:
    ra, dec = axes.values()
    return ra, dec


def free_sources(model: Model, priors: Priors) -> dict[int, bool]:
    """Return the number of each point source whose direction is free, and whether it is guided.

    Of those with one direction, only the first counts.
    """
    found: dict[int, bool] = {}
    taken: list[set[str]] = []
    for number, signal in enumerate(signals_of(model)):
        free = set(names := signal.direction_names).intersection(priors)
        if signal.sky.function is skies.point and free and free not in taken:
            found[number] = len(set(names)) == 2 and all(map(free.isdisjoint, taken))
            if found[number]:
                ra, _ = direction_axes(signal, priors, fixed_values(model)).values()
                found[number] = bool(np.ptp(ra.ends) <= _WIDEST)
            taken.append(free)
    return found


def find_guides(projection: Projection, priors: Priors) -> list[Guide]:
    signals, fixed = signals_of(projection.model), fixed_values(projection.model)
    sources = [
        number for number, guided in free_sources(projection.model, priors).items() if guided
    ]
    if not sources or len(signals) == 1:
        return [_guide_alone(projection, priors) for _ in sources]

    # Other components must be taken off the map. So the sources are found one by one, each
    # followed by a fit of all that is known, and then each is scanned again beside the rest.
    [middle] = probes(priors, fixed, 1)
    values = middle | {signals[number].amplitude_name: 0.0 for number in sources}
    unknown = {name for number in sources for name in signals[number].parameters}
    values = _climb(projection, priors, values, [name for name in priors if name not in unknown])
    for number in sources:
        guide, start = _guide(projection, number, priors, values)
        unknown -= signals[number].parameters.keys()
        known = [name for name in priors if name not in unknown]
        values = _climb(projection, priors, values | start | guide.best, known)
    return [_guide(projection, number, priors, values)[0] for number in sources]


def _guide_alone(projection: Projection, priors: Priors) -> Guide:
    """A loud source is scanned again at its best spectrum, and its peak is then hardly widened."""
    guide, start = _guide(projection, 0, priors, fixed_values(projection.model))
    if guide.peak < _LOUDEST or projection.filters.excess > LOUDEST_ON_KNOTS:
        return guide
    best = _climb(projection, priors, start | guide.best, list(priors))
    sharper, _ = _guide(projection, 0, priors, best, sharp=True)
    return sharper if sharper.resolved else guide


def _guide(
    projection: Projection, number: int, priors: Priors, values: Values, sharp: bool = False
) -> tuple[Guide, dict[str, float]]:
    """Scan the sky beside these values of the other components. Also return the best spectrum."""
    signal, fixed = signals_of(projection.model)[number], fixed_values(projection.model)
    axes, amplitude = direction_axes(signal, priors, fixed), signal.amplitude_name
    spectral = {name: priors[name] for name in signal.wave_parameter_names if name in priors}
    base = {**values, **{name: float(axis.ends.mean()) for name, axis in axes.items()}}
    for other in signals_of(projection.model):  # a scan cannot move these along, so leaves them out
        if other.amplitude_name != amplitude and axes.keys() & priors.keys() & {
            *other.sky_parameter_names
        }:
            base[other.amplitude_name] = 0.0
    samples = probes(spectral, base, _SPECTRA) if spectral and not sharp else [base]
    rings = Rings(scan := Scan(projection.on_knots, number, samples), apart=False)

    def best_fit(dec: float, ra: Floats) -> tuple[Floats, Floats]:
        [x], [cross], [fisher] = rings(dec, ra)
        return _over_amplitude(x - cross, fisher, priors.get(amplitude, fixed.get(amplitude)))

    division = divide(
        lambda *ring: best_fit(*ring)[0],
        _pair(axes),
        scan.wavenumber(),
        np.inf if sharp else _LOUDEST,
        0.5,
    )
    guide = Guide(axes, division, sharp)
    ra, dec = guide.best.values()
    log_likelihood, epsilon = best_fit(dec, np.array([ra]))
    best = int(np.argmax(log_likelihood))
    return guide, samples[best] | {amplitude: float(epsilon[best, 0])}


def _over_amplitude(x: Floats, fisher: Floats, prior: Any) -> tuple[Floats, Floats]:
    """Return roughly ln ∫ prior exp(2εx − ε²F) dε, and the likeliest ε."""
    if isinstance(prior, float):
        return prior * (2 * x - prior * fisher), np.full(x.shape, prior)
    axis = Axis(prior)
    sigma = (2 * np.maximum(fisher, 1e-200)) ** -0.5
    best = np.clip(2 * x * sigma**2, *axis.ends)
    reach = 1.25 * sigma
    edges = np.array(
        [np.maximum(best - reach, np.minimum(best, reach) / 2), best + reach, reach / 2]
    )
    low, high, faint = axis.cdf(edges)
    found = best * (2 * x - best * fisher) + np.log(np.maximum(high - low, 1e-30))
    return np.logaddexp(found, np.log(np.maximum(faint, 1e-30))), best


def _climb(
    projection: Projection, priors: Priors, values: dict[str, float], names: Sequence[str]
) -> dict[str, float]:
    """Return the values with these parameters moved towards the likelihood's peak."""

    def at(cube: Floats) -> dict[str, float]:
        return values | {n: float(priors[n].rescale(u)) for n, u in zip(names, cube, strict=True)}

    def cost(cube: Floats) -> float:
        signals = projection.signals(at(cube))
        if amplitude is None:
            return -projection.ratio(signals)
        a, b = projection.products(signals)
        scale = np.clip(a / b if b > 0 else 0.0, *Axis(priors[amplitude]).ends)
        return -projection.ratio([scale * one for one in signals])

    # A lone amplitude lies on a thin ridge, and is solved for instead.
    [first, *others] = signals_of(projection.model)
    amplitude = first.amplitude_name if not others and first.amplitude_name in names else None
    if amplitude:
        values, names = values | {amplitude: 1.0}, [name for name in names if name != amplitude]
    if not names:
        return values
    cube = np.array([priors[name].cdf(values[name]) for name in names]).clip(1e-6, 1 - 1e-6)
    for _ in range(2):  # a simplex may collapse on a ridge
        # A direction is known to within a fringe already.
        steps = [1e-3 if name.endswith(("ra_deg", "dec_deg")) else 0.2 for name in names]
        simplex = [cube, *(cube + np.diag(np.where(cube < 0.5, 1, -1) * steps))]
        options = {"initial_simplex": simplex, "maxfev": 200 * cube.size, "xatol": 1, "fatol": 0.1}
        bounds = [(1e-6, 1 - 1e-6)] * cube.size
        cube = minimize(cost, cube, method="Nelder-Mead", bounds=bounds, options=options).x
    return at(cube)

"""Dividing the sky into cells, which are finer wherever a posterior may have a narrow peak.

A response that changes with direction at the rate k loses at most (kd)²/2 of its match over a
distance d. That bounds how far ln L can rise within a cell above its value at the middle.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy.special import logsumexp

from stochpe.arrays import Bools, Floats, Ints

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

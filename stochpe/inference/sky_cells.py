"""Dividing the sky into cells, which are finer wherever a posterior may have a narrow peak.

A response that changes with direction at the rate k loses at most (kd)²/2 of its match over a
distance d. That bounds how far ln L can rise within a cell above its value at the middle.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
from scipy.special import logsumexp

from stochpe.arrays import Bools, Floats, Ints
from stochpe.models.components import Signal, Values
from stochpe.models.priors import Priors

#: An unbounded prior is divided between these quantiles.
_TAIL = 1e-12
#: How many turns on each side of a prior on right ascension are added up.
_TURNS = 8
#: The first cells are 1/k wide, but no fewer than this to a side.
_LEAST_CELLS = 24
#: A cell is not divided if it cannot hold this much of the posterior.
_NEGLIGIBLE = 1e-4
#: Dividing stops at a level that would divide more cells than this, or after this many levels.
_MOST_DIVIDED = 2**15
_MOST_LEVELS = 30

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
        """The lowest and highest values, both finite."""
        if not self.is_free:
            return np.full(2, self.prior)
        bounds = np.array([self.prior.minimum, self.prior.maximum], dtype=np.float64)
        for end, quantile in enumerate([_TAIL, 1 - _TAIL]):
            if np.isinf(bounds[end]):
                bounds[end] = self.prior.rescale(quantile)
        return bounds.clip(-self.largest, self.largest)

    def cdf(self, values: Floats) -> Floats:
        """Return the prior's mass below values of any shape, leaving in any at its very minimum."""
        values = values.clip(*self.ends)
        below = np.reshape(self.prior.cdf(values.ravel()), values.shape).clip(0, 1)
        return np.where(values > self.prior.minimum, below, 0.0)

    def quantiles(self, middle: Floats, width: Floats) -> Floats:
        """Return the prior's CDF at cells' two edges, as (edge, cell)."""
        if not self.is_free:
            return np.array([np.zeros(middle.size), np.ones(middle.size)])
        low = middle - width / 2
        high = middle + width / 2
        # The outermost cells reach the very ends, however their edges were rounded.
        low = np.where(low < self.ends[0] + width / 2, -np.inf, low)
        high = np.where(high > self.ends[1] - width / 2, np.inf, high)
        return self.cdf(np.array([low, high]))

    def within_one_turn(self) -> "Axis":
        return Axis(_WrappedPrior(self.prior)) if np.ptp(self.ends) > 360 else self


class SkyAxes(NamedTuple):
    """The priors of a direction, in degrees."""

    ra: Axis
    dec: Axis

    @classmethod
    def of(cls, signal: Signal, priors: Priors, fixed: Values) -> "SkyAxes":
        ra, dec = (priors.get(name, fixed.get(name)) for name in signal.direction_names)
        return cls(Axis(ra), Axis(dec, largest=90.0))


class _WrappedPrior:
    """A prior on right ascension, with the turns of it added up. The farthest are spread evenly."""

    def __init__(self, prior: Any) -> None:
        median = float(prior.rescale(0.5))
        self.minimum = median % 360 - 180
        self.maximum = median % 360 + 180
        self._unwrapped = Axis(prior)
        self._starts = median - 180 + 360 * np.arange(-_TURNS, _TURNS + 1)

    def cdf(self, values: Floats) -> Floats:
        angles, places = np.unique(np.append(values - self.minimum, [0, 360]), return_inverse=True)
        total = self._unwrapped.cdf(self._starts[:, np.newaxis] + angles).sum(axis=0)
        in_far_turns = 1 - total[-1] + total[0]
        total += in_far_turns * angles / 360 - total[0]
        return total[places[:-2]]


class Cells(NamedTuple):
    """Rectangles in right ascension and declination, each array of shape (2, cell), in degrees."""

    middle: Floats
    width: Floats

    def quantiles(self, axes: SkyAxes) -> Floats:
        """Return the priors' CDFs, as (axis, edge, cell)."""
        along_ra = axes.ra.quantiles(self.middle[0], self.width[0])
        along_dec = axes.dec.quantiles(self.middle[1], self.width[1])
        return np.array([along_ra, along_dec])

    def prior_mass(self, axes: SkyAxes) -> Floats:
        return np.diff(self.quantiles(axes), axis=1).prod(axis=(0, 1))

    def steradians(self) -> Floats:
        dec = np.radians(self.middle[1])
        across, height = np.radians(self.width)
        return 2 * across * np.cos(dec) * np.sin(height / 2)

    def at(self, chosen: Bools | Ints) -> "Cells":
        return Cells(self.middle[:, chosen], self.width[:, chosen])


class DividedSky(NamedTuple):
    """Cells that cover a direction's prior, with ln L in each for some samples of the rest."""

    cells: Cells
    prior_mass: Floats
    #: ln L at the middles, as (sample, cell), in one block for each size of cell.
    blocks: list[Floats]
    #: ln ∫ prior L over the sky, for each sample.
    log_evidence: Floats
    #: False if a limit stopped the cells from following some peak.
    resolved: bool

    def mixture(self, log_weight: Floats, power: float = 1.0) -> Floats:
        """Return each cell's share of Σ (weight × L)^power over the samples, times the prior."""
        log_sums = np.concatenate(
            [_log_sum_over_samples(block, log_weight, power) for block in self.blocks]
        )
        highest = log_sums[self.prior_mass > 0].max()
        mass = self.prior_mass * np.exp(log_sums - highest, dtype=float)
        return mass / mass.sum()


def divide(
    on_ring: OnRing, axes: SkyAxes, wavenumber: Floats, loudest: float, precision: float
) -> DividedSky:
    """Divide the sky until, where it matters, no sample's ln L can rise by `precision` in a cell.

    With a loss of match δ = (kd)²/2 at a cell's corner, and a peak P of ln L, the rise is at most
    (2P + 2√P) δ / (1 − δ).

    Parameters
    ----------
    on_ring
        Gives ln L along a ring of declination.
    wavenumber : (n_sample,) array, in 1/rad
        k, the rate at which each sample's response changes with direction.
    loudest
        A peak above this is followed only as if ln L were scaled down to it. If it is infinite,
        each sample's own posterior is followed, and otherwise only their sum.
    """
    cells = _first_cells(axes, float(wavenumber.max()))
    # The first cells are many, and need little precision.
    log_likelihood = _evaluate(on_ring, cells, np.float32)
    peak = np.zeros(len(log_likelihood))
    final_cells, final_masses, blocks = [], [], []
    log_evidence = np.full(len(log_likelihood), -np.inf)  # of the cells that are final
    resolved = False
    for level in range(_MOST_LEVELS):
        mass = cells.prior_mass(axes)
        log_mass = np.log(np.maximum(mass, 1e-300))
        peak = np.maximum(peak, log_likelihood.max(axis=1))
        power = min(loudest / max(peak.max(), 1e-300), 1.0)
        diagonal = np.radians(np.hypot(*cells.width[:, 0]))
        loss = (wavenumber * diagonal / 2) ** 2 / 2
        rise = (2 * peak + 2 * np.sqrt(peak)) * loss / (1 - loss)

        split = np.zeros(mass.size, bool)
        if power * rise.max() > precision:
            totals = np.logaddexp(log_evidence, _log_integrals(log_likelihood, log_mass, power))
            totals = totals + np.log(totals.size) if np.isinf(loudest) else logsumexp(totals)
            log_most = _log_sum_over_samples(log_likelihood, rise - totals / power, power)
            split = log_most + log_mass > np.log(_NEGLIGIBLE)
        resolved = not split.any()
        if split.sum() > _MOST_DIVIDED or level == _MOST_LEVELS - 1:
            split[:] = False

        block = log_likelihood[:, ~split] if split.any() else log_likelihood  # spares a large copy
        final_cells.append(cells.at(~split))
        final_masses.append(mass[~split])
        blocks.append(block)
        log_evidence = np.logaddexp(log_evidence, _log_integrals(block, log_mass[~split], power))
        if not split.any():
            break
        cells = _quarters(cells.at(split), axes)
        log_likelihood = _evaluate(on_ring, cells, np.float64)

    all_cells = Cells(
        np.concatenate([part.middle for part in final_cells], axis=1),
        np.concatenate([part.width for part in final_cells], axis=1),
    )
    return DividedSky(all_cells, np.concatenate(final_masses), blocks, log_evidence, resolved)


def _log_integrals(log_likelihood: Floats, log_mass: Floats, power: float) -> Floats:
    """Return each sample's ln Σ mass × L^power over the cells, with no copy of them all."""
    integrals = np.full(len(log_likelihood), -np.inf)
    if log_mass.size:
        for sample, row in enumerate(log_likelihood):
            log_terms = power * row + log_mass
            top = log_terms.max()
            integrals[sample] = top + np.log(np.exp(log_terms - top).sum())
    return integrals


def _log_sum_over_samples(log_likelihood: Floats, shifts: Floats, power: float) -> Floats:
    """Return each cell's ln Σ exp(power × (ln L + shift)), with no copy of them all."""

    def rows() -> Iterator[Floats]:
        for row, shift in zip(log_likelihood, shifts, strict=True):
            yield power * (row + np.float64(shift))

    top = np.full(log_likelihood.shape[1], -np.inf)
    for row in rows():
        np.maximum(top, row, out=top)
    return top + np.log(sum(np.exp(row - top) for row in rows()))


def _first_cells(axes: SkyAxes, wavenumber: float) -> Cells:
    middles, widths = [], []
    for axis in axes:
        length = np.ptp(axis.ends)
        count = max(np.ceil(np.radians(length) * wavenumber), _LEAST_CELLS) if length > 0 else 1
        middles.append(axis.ends[0] + (np.arange(count) + 0.5) * length / count)
        widths.append([length / count])
    middle = np.reshape(np.meshgrid(*middles), (2, -1))
    return Cells(middle, np.broadcast_to(widths, middle.shape))


def _quarters(cells: Cells, axes: SkyAxes) -> Cells:
    """Halve cells of one size along each free axis. Return them in order of declination."""
    signs = [[-1, 1] if axis.is_free else [0] for axis in axes]
    steps = np.reshape(np.meshgrid(*signs), (2, -1, 1))
    middle = cells.middle[:, np.newaxis] + steps * cells.width[:, np.newaxis] / 4
    middle = middle.reshape(2, -1)
    middle = middle[:, np.lexsort(middle)]
    return Cells(middle, np.broadcast_to(cells.width[:, :1] / 2, middle.shape))


def _evaluate(on_ring: OnRing, cells: Cells, dtype: type) -> Floats:
    """Return ln L as (sample, cell), for cells that are in order of declination."""
    ra, dec = cells.middle
    new_rings = (np.flatnonzero(np.diff(dec)) + 1).tolist()
    log_likelihood = np.empty((0, 0))
    for start, stop in pairwise([0, *new_rings, dec.size]):
        ring = on_ring(float(dec[start]), ra[start:stop])
        if start == 0:
            log_likelihood = np.empty((len(ring), dec.size), dtype)
        log_likelihood[:, start:stop] = ring.clip(-1e30, 1e30)
    return log_likelihood

"""Sums over many bins, as sums over a few knots.

The moments are rough in f, but they multiply only smooth things. With L_j the Lagrange polynomials
of a band's Chebyshev knots, Σ_f φ(f) D(f) = Σ_j φ(f_j) D̃_j, where D̃_j = Σ_f L_j(f) D(f).
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise

import numpy as np
from numpy.polynomial import chebyshev

from stochpe.arrays import Complexes, Floats
from stochpe.physics.moments import Sums, central_orders
from stochpe.store.selection import NO_OVERLAP, BaselineData, ReachOf

#: A band spans at most this ratio of frequencies, and this many hertz.
_RATIO, _HERTZ = 2.0, 550.0
#: A band with no more bins than this costs little more than its knots would, and keeps them.
_FEW_BINS = 256
#: The knots that a smooth spectrum takes in an octave.
_FOR_SPECTRUM = 24


def light_time(data: Sequence[BaselineData]) -> float:
    """Return the longest baseline's."""
    return max(one.record.pair.light_time for one in data)


@dataclass(frozen=True, eq=False)
class Band:
    """Some bins, and knots that follow exp(2πi f delay) across them to `tolerance`."""

    bins: Floats
    delay: float
    tolerance: float

    @classmethod
    def across(cls, bins: Floats, delay: float, tolerance: float) -> list["Band"]:
        edges = [bins[-1]]
        while edges[-1] > bins[0] * _RATIO**0.25:
            edges.append(max(edges[-1] / _RATIO, edges[-1] - _HERTZ))
        cuts = [bins.size]
        for cut in np.searchsorted(bins, edges[1:-1]).tolist():
            if cuts[-1] - cut > _FEW_BINS / 2 and cut > _FEW_BINS / 2:
                cuts.append(cut)
        return [cls(bins[a:b], delay, tolerance) for a, b in pairwise([0, *cuts[::-1]])]

    @cached_property
    def knots(self) -> Floats:
        """The bins themselves, if they are few.

        A wave that turns by ±y across the band has Chebyshev coefficients J_n(y), which fall as
        Airy's function does from n = y on.
        """
        low, high = self.bins[[0, -1]]
        y = np.pi * (high - low) * self.delay
        fall = (-1.5 * np.log(self.tolerance)) ** (2 / 3) * np.cbrt(y / 2)
        count = int(y + np.hypot(fall + 3, _FOR_SPECTRUM * np.log2(high / low)))
        count = max(count, _FOR_SPECTRUM)
        if self.bins.size <= max(count, _FEW_BINS):
            return self.bins
        return low + (high - low) * (chebyshev.chebpts1(count) + 1) / 2

    @property
    def is_exact(self) -> bool:
        return self.knots is self.bins

    def halves(self) -> list["Band"]:
        return [Band(bins, self.delay, self.tolerance) for bins in np.array_split(self.bins, 2)]

    def lagrange(self, frequency: Floats) -> Floats:
        """Return L_j(f), of shape (knot, frequency), by the barycentric formula."""
        weight = _barycentric_weights(self.knots)
        gap = frequency - self.knots[:, np.newaxis]
        terms = weight[:, np.newaxis] / np.where(gap == 0, 1e-200, gap)
        return terms / terms.sum(axis=0)

    def add(self, total: Sums, frequency: Floats, scale: Floats, sums: Sums) -> None:
        """Add `scale` D and `scale`² W to the knots' `total`, from the bins that it has."""
        rows = slice(
            *np.searchsorted(frequency, [self.bins[0], np.nextafter(self.bins[-1], np.inf)])
        )
        if not (frequency := frequency[rows]).size:
            return
        reach, scale = total.reach, scale[rows]
        orders = min(reach.orders, sums.reach.orders)
        lags = min(reach.lags, sums.reach.lags)
        pairs = [
            (central_orders(one.data_moment, orders), one.weight_moment[:, : lags + 1])
            for one in (total, sums)
        ]
        lagrange = None if self.is_exact else self.lagrange(frequency)
        for into, moment, factor in zip(*pairs, (scale, scale**2), strict=True):
            if lagrange is None:
                into[np.searchsorted(self.bins, frequency)] += factor[:, np.newaxis] * moment[rows]
            else:
                into += _real_times(lagrange * factor, moment[rows])


def _barycentric_weights(knots: Floats) -> Floats:
    """Work them out from the knots as they were rounded, which keeps the last digits."""
    gaps = np.subtract.outer(knots, knots) * (4 / np.ptp(knots)) + np.eye(knots.size)
    return 1 / gaps.prod(axis=1)


def _real_times(matrix: Floats, values: Complexes) -> Complexes:
    return (matrix @ np.ascontiguousarray(values).view(np.float64)).view(np.complex128)


def gather(
    data: Sequence[BaselineData],
    bands: Sequence[Band],
    reach_of: ReachOf,
    scale: Callable[[Floats], Floats],
) -> list[Sums]:
    """Return each band's moments on its knots, in one pass over the stores of one baseline.

    `scale` is a factor of the signal that need not be smooth, as it is applied bin by bin.
    """
    totals = []
    for band in bands:
        reach = reach_of(data[0].record.pair, band.bins[-1])
        totals.append(Sums.zeros(band.knots.size, 0).up_to(reach))
    for one in data:
        for frequency, _, sums in one.chunks(
            NO_OVERLAP, reach_of, (bands[0].bins[0], bands[-1].bins[-1])
        ):
            factor = scale(frequency)
            for band, total in zip(bands, totals, strict=True):
                band.add(total, frequency, factor, sums)
    return totals

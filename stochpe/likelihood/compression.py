"""Sums over many bins, as sums over a few knots.

The moments are rough in f, but they multiply only smooth things. With L_j the Lagrange polynomials
of a band's Chebyshev knots, Σ_f φ(f) D(f) = Σ_j φ(f_j) D̃_j, where D̃_j = Σ_f L_j(f) D(f).

Measuring, for each sample, whether a band's knots follow its spectrum.

The error of interpolation at some of the bins is added up with phases that have no pattern, which
takes one product. It is set against the size of the whole signal, so it bounds the error in ln L
as a part of the signal's SNR².

Costly sums that depend on a few parameters, and so need not be redone for every sample.

Power laws on a fine grid, at the cost of a coarse one.

Across a narrow band of ln f a power law is a polynomial, to rounding. Its values at a few knots
then fix it at every bin, and the band's sum of squares over bins becomes one over the knots.
A broken power law is the same, but for the one band that holds its break.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise
from typing import Generic, TypeVar

import numpy as np
from numpy.polynomial import chebyshev

from stochpe.arrays import Complexes, Floats
from stochpe.likelihood.terms import FixedSkies, SumOfSquares
from stochpe.models.components import Values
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


#: A formula with at most a kink is tested at this many bins, with the band's ends among them.
_TESTED = 7
_AT_ONCE = 4096


class Gauge:
    """The test of one band."""

    def __init__(
        self,
        band: Band,
        weight: Floats,
        delays: tuple[float, float],
        every_bin: bool,
        reference: float,
    ) -> None:
        """`weight` is W₀ per Ω² in each bin, and `delays` how fast g and |g|² turn."""
        if every_bin or band.is_exact:
            tested = np.arange(band.bins.size)
        else:
            tested = np.linspace(0, band.bins.size - 1, _TESTED).astype(int)
            # A spectrum is known to be 1 at its reference frequency, however narrow it is.
            nearest = np.argmin(abs(band.bins - reference))
            tested = np.union1d(tested, [nearest])
        self._weight = np.add.reduceat(weight, np.append(0, (tested[1:] + tested[:-1] + 1) // 2))
        #: Where it needs the spectrum: the knots, and then the bins that are tested.
        self.frequency, self._checksums = band.bins, None
        if not band.is_exact:
            self.frequency = np.concatenate([band.knots, band.bins[tested]])
            signs = np.exp(1j * np.arange(tested.size) ** 2.0)
            shares = np.array([np.sqrt(self._weight), self._weight]) * signs
            on_knots = sum(
                shares[:, first : first + _AT_ONCE]
                @ band.lagrange(band.bins[tested[first : first + _AT_ONCE]]).T
                for first in range(0, tested.size, _AT_ONCE)
            )
            waves = np.exp(2j * np.pi * np.outer(delays, self.frequency - band.bins[0]))
            self._checksums = np.concatenate([-on_knots, shares], axis=1) * waves

    def size(self, power: Floats) -> Floats:
        """Return Σ W₀ |Ω|² over the band, for each component."""
        return power[:, -self._weight.size :] @ self._weight

    def error(self, omega: Floats | Complexes, power: Floats, size: Floats) -> float:
        """Return the largest relative error in a component's x or F, given its whole `size`."""
        if self._checksums is None:
            return 0.0
        of_x, of_fisher = abs(omega @ self._checksums[0]), abs(power @ self._checksums[1])
        with np.errstate(over="ignore"):
            return float(np.max(np.maximum(of_x * np.sqrt(size), of_fisher) / size))


_T = TypeVar("_T")
#: These nodes follow exp(yx), for x from −1 to 1 and y up to `_GROWTH`, to 1e-13 of its value.
_NODES, _GROWTH = chebyshev.chebpts1(20), 3.0
_WEIGHTS = (-1.0) ** np.arange(_NODES.size) * np.sqrt(1 - _NODES**2)
#: The numbers that one table may hold, and the fewest cells with which it is of use.
_MOST_NUMBERS, _FEWEST_CELLS = 2**25, 36


class Latest(Generic[_T]):
    """The last result of a function of the named values, which is kept until they change."""

    def __init__(self, names: Sequence[str]) -> None:
        self._names = names
        self._last: tuple[list[float], _T] | None = None

    def of(self, function: Callable[[Values], _T], values: Values) -> _T:
        key, last = [values[name] for name in self._names], self._last
        if not (last and last[0] == key):
            self._last = last = key, function(values)
        return last[1]


class IndexTable:
    """Sums over frequency of (f/f_ref)^α or its square, as polynomials in α.

    Each cell of α is filled when it is first needed. Every bin's term is followed to rounding.
    """

    def __init__(
        self, function: Callable[[Values], list[Floats]], name: str, ratios: Floats
    ) -> None:
        """`ratios` holds f/f_ref at the ends of the band."""
        self._function, self._name = function, name
        self._width = _GROWTH / max(float(abs(np.log(ratios)).max()), 1.0)
        self._cells: dict[float, list[Floats]] = {}

    @staticmethod
    def can_hold(numbers: int) -> bool:
        return numbers * _NODES.size * _FEWEST_CELLS <= _MOST_NUMBERS

    def prepare(self, values: Values, ends: Floats) -> None:
        """Fill the cells between these values of α, unless they are too many to keep."""
        first, last = np.floor(ends / self._width)
        if last - first < _FEWEST_CELLS:
            for cell in np.arange(first, last + 1):
                self({**values, self._name: (cell + 0.5) * self._width})

    def __call__(self, values: Values) -> list[Floats]:
        cell, place = divmod(values[self._name] / self._width, 1.0)
        # The cell that was used last is the last to be dropped.
        self._cells[cell] = arrays = self._cells.pop(cell, None) or self._fill(cell, values)
        if len(self._cells) * sum(one.size for one in arrays) > _MOST_NUMBERS:
            del self._cells[next(iter(self._cells))]
        gaps = 2 * place - 1 - _NODES
        shares = _WEIGHTS / np.where(gaps == 0, 1e-200, gaps)
        shares /= shares.sum()
        return [(shares @ one.reshape(len(one), -1)).reshape(one.shape[1:]) for one in arrays]

    def _fill(self, cell: float, values: Values) -> list[Floats]:
        indices = self._width * (cell + (_NODES + 1) / 2)
        found = [self._function({**values, self._name: index}) for index in indices]
        return [np.array(one) for one in zip(*found, strict=True)]


#: With these, the polynomial is off by under 1e-16 up to |α| = 50, and by 1e-12 at 100.
_WIDTH, _KNOTS = 0.1, 20
#: The knots pay only if the bins outnumber them by this factor.
_WORTH = 4


@dataclass(eq=False)
class BandedSkies(SumOfSquares):
    """`FixedSkies`, turned within each band so that few rows are not zero."""

    #: R(band, row, component and knot).
    root: Floats
    #: If a band may hold a break: each one's R on its bins, and the Q that turned it.
    unturned: Sequence[tuple[Floats, Floats]]

    def signal(self, omega: Floats) -> Floats:
        by_band = omega.reshape(len(omega), len(self.root), _KNOTS).swapaxes(0, 1)
        return (self.root @ by_band.reshape(len(self.root), -1, 1))[..., 0]

    def in_band(self, band: int, omega: Floats) -> Floats:
        """Return one band's rows for any Ω on its bins.

        What Q does not span is at right angles to the data, so the last row holds just its length.
        """
        root, turn = self.unturned[band]
        signal, rows = np.einsum("iaf,af->if", root, omega).ravel(), np.zeros(self.root.shape[1])
        rows[: turn.shape[1]] = within = signal @ turn
        rows[-1] = np.linalg.norm(signal - turn @ within)
        return rows


class Bands:
    def __init__(self, frequency: Floats) -> None:
        self._log = np.log(frequency)
        count = max(int(np.ceil(np.ptp(self._log) / _WIDTH)), 1)
        self._edges = np.linspace(self._log[0], self._log[-1], count + 1)
        unit = (chebyshev.chebpts1(_KNOTS) + 1) / 2
        self.knots = np.exp(self._edges[:-1, None] + np.diff(self._edges)[:, None] * unit).ravel()
        self.pay = frequency.size > _WORTH * self.knots.size
        starts = [0, *np.searchsorted(self._log, self._edges[1:-1]), self._log.size]
        self.bins = list(map(slice, starts, starts[1:]))

    def holding(self, frequency: float) -> list[int]:
        """Return the band that holds this frequency, if any does."""
        above = int(self._edges.searchsorted(math.log(frequency))) if frequency > 0 else 0
        return [above - 1] if 0 < above < self._edges.size else []

    def compress(self, term: FixedSkies, breaks: bool) -> BandedSkies:
        """Factor each band's [R L | y] as Q T, where L interpolates. Q keeps every length."""
        components = len(term.root)
        size = components * _KNOTS + 1
        to_series = np.linalg.inv(chebyshev.chebvander(chebyshev.chebpts1(_KNOTS), _KNOTS - 1))
        triangles, unturned = np.zeros((len(self.bins), size + breaks, size)), []
        for triangle, bins, (low, high) in zip(
            triangles, self.bins, pairwise(self._edges), strict=True
        ):
            place = 2 * (self._log[bins] - low) / (high - low) - 1
            lagrange = chebyshev.chebvander(place, _KNOTS - 1) @ to_series
            design = np.einsum("iaf,fk->ifak", term.root[..., bins], lagrange).reshape(-1, size - 1)
            columns = np.column_stack([design, term.whitened[:, bins].ravel()])
            if breaks:
                turn, rows = np.linalg.qr(columns)
                unturned.append((term.root[..., bins], turn))
            else:
                rows = np.asarray(np.linalg.qr(columns, "r"))
            triangle[: len(rows)] = rows
        root, whitened = triangles[..., :-1].copy(), triangles[..., -1].copy()
        return BandedSkies(whitened, term.offset, term.calibration, root, unturned)

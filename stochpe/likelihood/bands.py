"""Power laws on a fine grid, at the cost of a coarse one.

Across a narrow band of ln f a power law is a polynomial, to rounding. Its values at a few knots
then fix it at every bin, and the band's sum of squares over bins becomes one over the knots.
A broken power law is the same, but for the one band that holds its break.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise

import numpy as np
from numpy.polynomial import chebyshev

from stochpe.arrays import Floats
from stochpe.likelihood.terms import FixedSkies, SumOfSquares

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

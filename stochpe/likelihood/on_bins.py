"""Sampled skies against a signal so loud that only a residual, bin by bin, keeps its precision."""

from collections.abc import Sequence

import numpy as np

from stochpe.arrays import Complexes
from stochpe.errors import StochpeError
from stochpe.likelihood.filters import Filters
from stochpe.models.responses import joint_reach, seen_signal
from stochpe.models.signal import Values
from stochpe.physics.day import EquivalentDay, in_time
from stochpe.physics.moments import Reach, Sums, weight_matrix
from stochpe.physics.overlap import Overlap
from stochpe.physics.templates import inner
from stochpe.store.selection import NO_OVERLAP, BaselineData, joined

#: Keeps the point of expansion finite where the data leaves part of the sidereal day empty.
_RIDGE = 1e-7
#: Finding that point costs bins × orders³, and this much takes about a minute.
_MOST_WORK = 3e11
_AT_ONCE = 2**20


class Expanded:
    """2⟨h, D⟩ − ⟨h, Wh⟩. Its residual is expanded about h₀ ≈ W⁻¹D, which is exact for any h₀."""

    def __init__(self, sums: Sums, calibration: float) -> None:
        self.calibration, self._day = calibration, EquivalentDay(sums)
        rows = max(_AT_ONCE // sums.data_moment.shape[1] ** 2, 1)
        blocks = (sums.at(slice(at, at + rows)) for at in range(0, len(sums.data_moment), rows))
        self._centre = np.concatenate(list(map(_solve, blocks)))
        self._slope = sums.data_moment - self._day.weigh(self._centre)
        self.offset = float(inner(self._centre, sums.data_moment + self._slope).sum())

    def products(self, signal: Complexes) -> tuple[float, float]:
        return float(inner(signal, self._day.sums.data_moment).sum()), self._power(signal)

    def residual(self, signal: Complexes) -> float:
        step = signal - self._centre
        return 2 * float(inner(step, self._slope).sum()) - self._power(step)

    def _power(self, signal: Complexes) -> float:
        csd = in_time(signal, self._day.steps)
        return float(inner(csd, self._day.weight * csd).sum())


def _solve(sums: Sums) -> Complexes:
    matrix = weight_matrix(sums.weight_moment)
    ridge = _RIDGE * abs(matrix[:, :1, :1]) * np.eye(matrix.shape[1])
    return np.asarray(np.linalg.solve(matrix + ridge, sums.data_moment[..., np.newaxis])[..., 0])


class OnBins:
    """One term for each baseline, so that all its stores share one calibration factor."""

    def __init__(self, filters: Filters) -> None:
        self._filters, self._overlaps, self.terms = filters, [], []
        for name, data in filters.by_baseline().items():
            overlap, sums = self._read(data)
            self._overlaps.append(overlap)
            self.terms.append(Expanded(sums, filters.calibration[name]))

    def signals(self, values: Values) -> list[Complexes]:
        model, responses = self._filters.model, self._filters.responses
        return [seen_signal(model, responses, overlap, values) for overlap in self._overlaps]

    def _read(self, data: Sequence[BaselineData]) -> tuple[Overlap, Sums]:
        filters, pair = self._filters, data[0].record.pair
        bins = np.concatenate([one.frequencies() for one in data])
        reach = Reach.of(joint_reach(filters.responses, pair, bins.max()).orders)
        if bins.size * (2 * reach.orders + 1) ** 3 > _MOST_WORK:
            raise StochpeError(
                f"The data holds something with an SNR near {(2 * filters.excess) ** 0.5:.1g}, "
                "too loud for a sampled sky to keep its precision over so many bins and orders. "
                "Narrow the band, lower lmax, or use stochpe check to look for a line."
            )
        frequency, _, sums = joined(
            [c for one in data for c in one.chunks(NO_OVERLAP, lambda *_: reach)]
        )
        rising = np.argsort(frequency, kind="stable")
        return Overlap(pair, frequency[rising], width=data[0].record.grid.step), sums.at(rising)

"""Strain powers from stores whose bins have different widths, on the widest of those bins.

A line is in just one narrow bin, and which is not known. So a wide bin's strain power is the plain
sum of those that it holds, and a store with no data in one of them says nothing of that wide bin.
The estimates of each width are then weighted by their inverse variances.

Bins nest in one of two ways. Their edges may meet, or, as where both grids count from 0 Hz by a
ratio that is even, their centres do. A narrow bin then lies across each edge, and gives half of its
power to either side.

    wide      |           |           |
    edges     |  1  |  1  |  1  |  1  |
    centres |  ½  |  1  | ½ ½ |  1  |  ½  |
"""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import NDArray

from stochpe.arrays import Bools, Floats, Ints
from stochpe.errors import StochpeError
from stochpe.limits import MAX_BIN_RATIO
from stochpe.physics.grid import Grid
from stochpe.store.selection import BaselineData

#: Frequencies that differ by less than this part of a bin are the same.
_SAME = 1e-6


class StrainPower(NamedTuple):
    """Estimates of the strain power, as (bin, direction). All are 0 where there is no data."""

    power: Floats
    sigma: Floats
    #: That of each bin with the next.
    covariance: Floats
    #: Both parts of Σ w A B / Σ w A², on a first axis, if they were asked for.
    asymmetry: Floats | None
    #: For each calibration factor that has an error, the part of the estimate that it acts on.
    shares: Mapping[str, Floats]


@dataclass(frozen=True, eq=False)
class Nest:
    """The data that has one grid of bins, and how those lie in the bins of a search."""

    data: Sequence[BaselineData]
    #: The search's bins, and how many times wider they are.
    wide: Grid
    ratio: int
    #: Whether one of its bins lies across each edge of those.
    straddles: bool
    #: That of its own neighbouring bins.
    correlation: float = 0.0

    @property
    def step(self) -> float:
        return self.wide.step / self.ratio

    @cached_property
    def portions(self) -> Floats:
        """The part of each of its bins that is in one wide bin."""
        portions = np.ones(self.ratio + self.straddles)
        if self.straddles:
            portions[[0, -1]] = 0.5
        return portions

    def count_in(self, wide_bins: slice) -> int:
        """Return how many of its bins reach into some wide ones."""
        return (wide_bins.stop - wide_bins.start) * self.ratio + self.straddles

    def band_of(self, wide_bins: slice) -> tuple[float, float]:
        """Return the outer edges of those bins, in Hz."""
        centres = self.wide.part(wide_bins)
        reach = self.portions.size * self.step / 2
        return centres.start - reach, centres.end + reach

    def rows_of(self, frequency: Floats, wide_bins: slice) -> Ints:
        """Return the place of each frequency among those bins."""
        low, _ = self.band_of(wide_bins)
        return np.floor((frequency - low) / self.step).astype(np.int64)

    def within(self, values: NDArray) -> NDArray:
        """Turn (bin, ...) into (wide bin, ..., place in it), with no copy."""
        return sliding_window_view(values, self.portions.size, axis=0)[:: self.ratio]

    def on_wide_bins(self, frequency: Floats, values: Floats | Bools) -> Floats:
        """Lay values out as (wide bin, place in it), over the whole search. The rest are 0."""
        every_bin = slice(0, self.wide.count)
        laid_out = np.zeros(self.count_in(every_bin))
        rows = self.rows_of(frequency, every_bin)
        is_inside = (rows >= 0) & (rows < laid_out.size)
        laid_out[rows[is_inside]] = values[is_inside]
        return self.within(laid_out)

    @cached_property
    def has_data(self) -> Bools:
        """Which of its bins have data, as (wide bin, place in it)."""
        frequency = np.concatenate([baseline.frequencies() for baseline in self.data])
        return self.on_wide_bins(frequency, np.ones(frequency.size)) > 0

    def summed(self, narrow: StrainPower) -> StrainPower:
        """Return the estimates of the wide bins that these fill, from the first one's edge on."""
        if self.ratio == 1:
            return narrow
        portions = self.portions
        is_whole = self.within(narrow.sigma).min(axis=-1) > 0

        def mean(values: Floats) -> Floats:
            return is_whole * (self.within(values) @ portions) / self.ratio

        # Each narrow bin's covariance with the next, which the last one does not have.
        with_next = self.within(np.pad(narrow.covariance, ((0, 1), (0, 0))))
        own = self.within(narrow.sigma**2)
        variance = own @ portions**2 + 2 * with_next[..., :-1] @ (portions[:-1] * portions[1:])
        if self.straddles:
            beside_edge = with_next[:-1, :, -2] + with_next[1:, :, 0]
            covariance = own[:-1, :, -1] / 4 + beside_edge / 2
        else:
            covariance = with_next[:-1, :, -1]
        return StrainPower(
            power=self.ratio * mean(narrow.power),
            sigma=is_whole * np.sqrt(variance),
            covariance=is_whole[:-1] * is_whole[1:] * covariance,
            asymmetry=None
            if narrow.asymmetry is None
            else np.array([*map(mean, narrow.asymmetry)]),
            shares={factor: mean(share) for factor, share in narrow.shares.items()},
        )


def weighted_mean(estimates: Sequence[StrainPower]) -> StrainPower:
    """Combine independent estimates of the same bins, by their inverse variances."""
    if len(estimates) == 1:
        return estimates[0]
    sigmas = np.array([estimate.sigma for estimate in estimates])
    precisions = np.where(sigmas > 0, sigmas, np.inf) ** -2
    total = precisions.sum(axis=0)
    variance = 1 / np.where(total > 0, total, np.inf)

    power = np.zeros(variance.shape)
    covariance = np.zeros(estimates[0].covariance.shape)
    asymmetry = None if estimates[0].asymmetry is None else np.zeros((2, *variance.shape))
    shares: dict[str, Floats] = {}
    for estimate, weight in zip(estimates, precisions * variance, strict=True):
        power += weight * estimate.power
        covariance += weight[:-1] * weight[1:] * estimate.covariance
        if asymmetry is not None:
            asymmetry += weight * estimate.asymmetry
        for factor, share in estimate.shares.items():
            shares[factor] = shares.get(factor, 0.0) + weight * share
    return StrainPower(power, np.sqrt(variance), covariance, asymmetry, shares)


def nests_of(data: Sequence[BaselineData]) -> list[Nest]:
    """Group data by its bins, from the widest down. Their `wide` grid spans all the bands."""
    bands = [baseline.describe()["band"] for baseline in data]
    widest = max(data, key=lambda baseline: baseline.record.grid.step)
    step = widest.record.grid.step
    start = bands[data.index(widest)][0]

    grouped: dict[tuple[int, bool], list[BaselineData]] = {}
    filled = []
    for baseline, band in zip(data, bands, strict=True):
        ratio, straddles, (first_row, last_row) = _place(baseline, band, widest, start)
        grouped.setdefault((ratio, straddles), []).append(baseline)
        first = math.ceil(first_row / ratio)
        last = (last_row + 1 - straddles) // ratio - 1
        if first <= last:
            filled += [first, last]
    wide = Grid(start + min(filled) * step, step, max(filled) - min(filled) + 1)
    return [Nest(grouped[key], wide, *key) for key in sorted(grouped)]


def _place(
    baseline: BaselineData, band: Sequence[float], widest: BaselineData, start: float
) -> tuple[int, bool, list[int]]:
    """Say how a baseline's bins nest, and refuse them if they do not.

    Return the ratio of the widths, whether its bins straddle, and the rows of its `band`. Those
    count from the first of its bins that is in the wide bin at `start`.
    """
    grid = baseline.record.grid
    wide = widest.record.grid
    ratio = round(wide.step / grid.step)
    beside = f"{baseline.label} ({grid}) and {widest.label} ({wide})"
    if ratio > MAX_BIN_RATIO:
        raise StochpeError(
            f"The bins of {beside} differ in width by {ratio} times, and the limit is "
            f"{MAX_BIN_RATIO}. Search them apart."
        )
    problem = "the wider is no whole number of the narrower"
    if abs(ratio * grid.step / wide.step - 1) <= 1e-9:
        problem = "neither their edges nor their centres meet"
        for straddles in (False, True) if ratio % 2 == 0 else (False,):
            rows = (np.array(band) - start) / grid.step + (ratio + straddles - 1) / 2
            if abs(rows - rows.round()).max() <= _SAME:
                return ratio, straddles, rows.round().astype(int).tolist()
    raise StochpeError(
        f"The frequency bins of {beside} do not nest: {problem}. So they cannot be combined bin by "
        "bin. Search them apart."
    )

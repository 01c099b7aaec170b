"""The evenly spaced frequency bins on which data lie."""

from collections.abc import Sequence
from dataclasses import dataclass
from fractions import Fraction

import numpy as np

from stochpe.arrays import Floats, Ints
from stochpe.errors import StochpeError
from stochpe.limits import MAX_FREQUENCIES

#: The lowest and the highest frequency, in Hz.
Band = tuple[float, float]
#: Frequencies that differ by less than this part of a bin are the same.
_SAME = 1e-6
#: A printed frequency may have been rounded by up to this part of a bin.
_ROUNDING = 0.2


@dataclass(frozen=True)
class Grid:
    """The bins' centres in Hz are start + step × (0 … count − 1)."""

    start: float
    step: float
    count: int

    def __post_init__(self) -> None:
        if not (0 <= self.start < np.inf and 0 < self.step < np.inf and self.count > 0):
            raise StochpeError("Its frequencies must be positive and rise in even steps.")
        if self.count > MAX_FREQUENCIES:
            raise StochpeError(
                f"It has more frequencies than the limit of {MAX_FREQUENCIES:,}. "
                "Use a narrower band or a coarser resolution."
            )

    @classmethod
    def spanning(cls, low: float, high: float, step: float) -> "Grid":
        """Return the grid that starts at `low` and goes no further than `high`."""
        steps = (high - low) / step if step > 0 else -1
        # A count of 0, or one past the limit, is refused as the grid is made.
        count = int(min(steps + _SAME, MAX_FREQUENCIES)) + 1 if steps >= 0 else 0
        return cls(float(low), float(step), count)

    @classmethod
    def through(cls, frequency: Floats) -> tuple["Grid", Ints]:
        """Return the grid on which frequencies lie, and the bin of each.

        Parameters
        ----------
        frequency : (n_frequency,) array, in Hz
            In rising order. They may have been rounded, and may skip bins.
        """
        index = _bin_numbers(frequency)
        start, step = _start_and_step(frequency, index)
        return cls(float(start), float(step), int(index[-1]) + 1), index

    @classmethod
    def covering(cls, grids: Sequence["Grid"]) -> "Grid":
        """Return the grid that runs through the longest of some others, and spans them all."""
        longest = max(grids, key=lambda grid: grid.count)
        first = min(longest.offset_of(grid) for grid in grids)
        last = max(round((grid.end - longest.start) / longest.step) for grid in grids)
        return cls(max(longest.start + first * longest.step, 0.0), longest.step, last - first + 1)

    @property
    def frequencies(self) -> Floats:
        return self.start + self.step * np.arange(self.count)

    @property
    def end(self) -> float:
        return self.start + self.step * (self.count - 1)

    def bins_in(self, band: Band | None) -> slice:
        """Return the bins above 0 Hz whose centres are in the band, edges included."""
        low, high = band or (0.0, np.inf)
        first_above_zero = 0 if self.start else 1
        first = max(np.ceil((low - self.start) / self.step - _SAME), first_above_zero)
        last = min(np.floor((high - self.start) / self.step + _SAME), self.count - 1)
        return slice(int(first), int(last) + 1) if first <= last else slice(0, 0)

    def part(self, bins: slice) -> "Grid":
        """Return the grid of some of the bins."""
        return Grid(self.start + self.step * bins.start, self.step, bins.stop - bins.start)

    def offset_of(self, part: "Grid") -> int:
        """Return the bin at which a part of this grid starts."""
        return round((part.start - self.start) / self.step)

    def bins_of(self, part: "Grid") -> slice:
        """Return the bins that a part of this grid takes up."""
        return slice(self.offset_of(part), self.offset_of(part) + part.count)

    def holds(self, other: "Grid") -> bool:
        """Say whether another grid's bins are, or would be if this went on, some of its own."""
        start = self.start + self.step * self.offset_of(other)
        drift = abs(start - other.start) + abs(self.step - other.step) * other.count
        return drift <= 2 * _SAME * self.step

    def matches(self, other: "Grid") -> bool:
        """Say whether two grids have the same bins, but for rounding."""
        drift = max(abs(self.start - other.start), abs(self.end - other.end))
        return self.count == other.count and drift <= _SAME * self.step

    def __str__(self) -> str:
        return f"{self.start:g} to {self.end:g} Hz at {self.step:g} Hz"


def check_band(band: Band | None) -> None:
    if band is not None and not (len(band) == 2 and 0 <= band[0] <= band[1]):
        raise StochpeError(f"The band is {band}. Give its low and then its high edge, in Hz.")


def _bin_numbers(frequency: Floats) -> Ints:
    """Return how many steps each frequency is from the first."""
    gaps = np.diff(frequency)
    if not gaps.size or not np.isfinite(frequency).all() or (gaps <= 0).any():
        raise StochpeError("It needs two or more frequencies, in rising order.")
    with np.errstate(all="ignore"):
        single_steps = gaps[gaps < 1.7 * gaps.min()]
        steps_in_gap = np.rint(gaps / single_steps.mean())
    if not steps_in_gap.sum() < MAX_FREQUENCIES:
        raise StochpeError(f"Its frequencies are uneven, or more than {MAX_FREQUENCIES:,}.")
    return np.append(0, np.cumsum(steps_in_gap)).astype(np.int64)


def _start_and_step(frequency: Floats, index: Ints) -> tuple[float, float]:
    """Return those for which start + step × index is nearest to the frequencies."""

    def misfit(start: float, step: float) -> float:
        return abs(start + step * index - frequency).max() / step

    start = float(frequency[0])
    step = float(frequency[-1] - frequency[0]) / index[-1]
    # Rounding blurs the ends too, so prefer a simple step whose multiples fit as well.
    good_enough = max(2 * misfit(start, step), 1e-9)
    for largest_denominator in (64, 4096):
        simple_step = float(Fraction(step).limit_denominator(largest_denominator))
        if simple_step <= 0:
            continue
        simple_start = round(start / simple_step) * simple_step
        if misfit(simple_start, simple_step) <= good_enough:
            start, step = simple_start, simple_step
            break
    if misfit(start, step) > _ROUNDING:
        raise StochpeError("Its frequencies are not evenly spaced. Print more digits of them.")
    return start, step

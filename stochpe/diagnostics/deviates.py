"""Statistical tests of residuals over their sigma: for loud bins, for combs, and of the scatter.

The tests know nothing of stores or models. `residuals.py` says what sound data may look like, and
turns their outcomes into warnings. Noise is taken to follow Student's t, whose degrees of freedom
are called `tails` throughout: the fewer they are, the heavier the tails.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.special import chdtr, chdtrc, chdtri, fdtrc, stdtrit

from stochpe.arrays import Bools, Complexes, Floats, Ints

#: The chance that textbook noise fails one kind of test, anywhere in the data.
FALSE_ALARM = 1e-4
#: A broad excess shows in sums over bands this wide in ln f, long before it does in single bins.
_BAND_WIDTH = 0.2

#: A line has this many times the power of the excess around it. A signal is smooth, and has not.
_STANDS_OUT = 16.0
#: The bins around a line reach over this ratio of frequencies, and are at least this many.
_AROUND_RATIO = 1.2
_AROUND_BINS = 9
#: A bin that adjoins a line is a part of it, if noise is so loud this seldom.
_SHOULDER_CHANCE = 1e-3

#: The spacings of combs, in Hz. They are those of clocks, and the teeth may have any offset.
_COMB_SPACINGS = (0.5, 1, 2, 4, 8, 10, 16)
_FEWEST_BINS_APART = 4
#: No bin counts for more than 3 sigma, so that one line is never taken for a comb.
_MOST_SQUARED_SIGMAS = 9.0
#: A comb that is found in one octave goes on in any other where noise is so loud this seldom.
_COMB_GOES_ON = 0.01
_MOST_COMBS = 8


@dataclass(frozen=True, eq=False)
class Deviates:
    """Residuals z in each bin, scaled so that ⟨|z|²⟩ = 1 in noise that fits its weights."""

    frequency: Floats
    #: The mean |z|² of each bin.
    power: Floats
    #: The largest |z|² of each bin.
    peak: Floats
    #: The degrees of freedom of each bin, which are 0 where it has no data.
    dof: Floats
    #: 1 if z is real, and 2 if it is complex.
    parts: int = 1
    #: How many z each bin has.
    per_bin: int = 1

    @classmethod
    def of(cls, frequency: Floats, score: Floats | Complexes, variance: Floats) -> "Deviates":
        """Take one z = score / √variance in each bin that has a variance."""
        parts = 2 if np.iscomplexobj(score) else 1
        valid = variance > 0
        power = np.divide(abs(score) ** 2, variance, out=np.zeros(score.shape), where=valid)
        return cls(frequency, power, power, np.where(valid, parts, 0.0), parts)

    @classmethod
    def in_bands(cls, frequency: Floats, score: Floats | Complexes, variance: Floats) -> "Deviates":
        """Take one z in each wide band, from the sums of its bins' scores and variances."""
        log_edges = np.arange(0, np.log(frequency[-1] / frequency[0]) + 1e-9, _BAND_WIDTH)
        starts = np.unique(np.searchsorted(frequency[:-1], frequency[0] * np.exp(log_edges)))
        return cls.of(
            frequency[starts], np.add.reduceat(score, starts), np.add.reduceat(variance, starts)
        )

    @property
    def trials(self) -> int:
        return int(np.count_nonzero(self.dof)) * self.per_bin

    def sigmas(self, bins: Bools | Ints | int) -> Floats:
        """Return the largest |z| of these bins, in units of the sigma of a real part."""
        return np.asarray(np.sqrt(self.parts * self.peak[bins]))

    def chance(self, bins: Bools | Ints | int, tails: float) -> Floats:
        """Return the chance that one z of noise is as loud as these bins' loudest."""
        return np.asarray(fdtrc(self.parts, tails, self.peak[bins] * tails / (tails - 2)))

    def power_at(self, chance: float, tails: float) -> float:
        """Return the |z|² that noise passes with this chance."""
        # Not `fdtri`, which in SciPy 1.15 is wrong by many powers of ten for light tails.
        if self.parts == 1:
            return float((tails - 2) / tails * stdtrit(tails, chance / 2) ** 2)
        return float((tails - 2) / 2 * np.expm1(-2 / tails * np.log(chance)))

    def mean_power(self, kept: Bools) -> float | None:
        """Return the mean |z|² of the kept bins, or None if they have no data."""
        dof = self.dof[kept].sum()
        if not dof:
            return None
        return float(self.dof[kept] @ self.power[kept] / dof)


def loud_bins(z: Deviates, trials: int, tails: float) -> Bools:
    """Say which bins are too loud for noise in so many trials, and stand out from their region."""
    threshold = z.power_at(FALSE_ALARM / max(trials, 1), tails)
    loud = z.peak > threshold
    if not loud.any():
        return loud

    # Weights that are too large throughout make many bins loud, and are another fault. So scale
    # the threshold by the median power, over that of χ²/dof in Wilson and Hilferty's form.
    valid = z.dof > 0
    median_in_noise = (1 - 2 / (9 * z.dof[valid])) ** 3
    scale = max(float(np.median(z.power[valid] / median_in_noise)), 1.0)

    median_peak_in_noise = chdtri(z.parts, 1 - 0.5 ** (1 / z.per_bin)) / z.parts
    excess_around = _median_around(z.frequency, z.peak) - scale * median_peak_in_noise
    loud = z.peak > np.maximum(scale * threshold, _STANDS_OUT * excess_around)

    # A line takes in the whole run of raised bins that it lies in.
    shoulder = scale * z.power_at(_SHOULDER_CHANCE / z.per_bin, tails)
    raised = loud | (z.peak > np.maximum(shoulder, _STANDS_OUT * excess_around))
    run = np.cumsum(~raised)
    return raised & np.isin(run, run[loud])


def _median_around(frequency: Floats, values: Floats) -> Floats:
    """Return the largest median among each bin's own block of bins and the two beside it."""
    edges = [0]
    while edges[-1] < frequency.size:
        end = int(np.searchsorted(frequency, _AROUND_RATIO * frequency[edges[-1]]))
        end = max(end, edges[-1] + _AROUND_BINS)
        if end + _AROUND_BINS > frequency.size:  # too few bins are left for another block
            end = frequency.size
        edges.append(end)
    medians = np.pad([np.median(block) for block in np.split(values, edges[1:-1])], 1)
    largest = np.max([medians[:-2], medians[1:-1], medians[2:]], axis=0)
    return np.repeat(largest, np.diff(edges))


def comb_teeth(z: Deviates, resolution: float, highest: float) -> Bools:
    """Say which bins are teeth of a comb: evenly spaced lines, each too weak to stand out.

    Together such lines make a false signal. For each spacing, χ² is summed over the bins of each
    octave that have the same offset. The least likely sum is a comb, which is taken out before the
    next is sought.

    Parameters
    ----------
    z : Deviates
    resolution : float, in Hz
    highest : float
        The highest variance of z that sound data may have.

    Returns
    -------
    (n_frequency,) bool array
    """
    teeth = np.zeros(z.frequency.size, bool)
    bin_number = np.rint((z.frequency - z.frequency[0]) / resolution).astype(np.int64)
    periods = _comb_periods(resolution, bin_number[-1])
    if not periods:
        return teeth

    # The bins are summed once, by their offset in a cycle that every period divides.
    cycle = math.lcm(*periods)
    octave = np.log2(z.frequency / z.frequency[0]).astype(np.int64)
    n_octave = octave[-1] + 1
    slot = octave * cycle + bin_number % cycle
    chi_square = z.dof * np.minimum(z.power, _MOST_SQUARED_SIGMAS / z.parts)

    for _ in range(_MOST_COMBS):
        slot_chi_square = np.bincount(slot, chi_square * ~teeth, n_octave * cycle)
        slot_dof = np.bincount(slot, z.dof * ~teeth, n_octave * cycle)
        by_period = [
            _offset_chances(
                slot_chi_square.reshape(n_octave, -1, period).sum(axis=1),
                slot_dof.reshape(n_octave, -1, period).sum(axis=1),
                highest,
            )
            for period in periods
        ]
        chances = min(by_period, key=np.min)
        trials = sum(table.size for table in by_period)
        if chances.min() * trials >= FALSE_ALARM:
            break
        period = chances.shape[1]
        offset = np.argmin(chances.min(axis=0))
        teeth |= (bin_number % period == offset) & (chances[octave, offset] < _COMB_GOES_ON)
    return teeth


def _comb_periods(resolution: float, last_bin: int) -> list[int]:
    """Return the spacings, in bins, that are whole and that fit twice in the band."""
    periods = []
    for spacing in _COMB_SPACINGS:
        period = round(spacing / resolution)
        is_whole = abs(spacing / resolution - period) < 1e-6
        if is_whole and _FEWEST_BINS_APART <= period <= last_bin / 2:
            periods.append(period)
    return periods


def _offset_chances(chi_square: Floats, dof: Floats, highest: float) -> Floats:
    """Return the chance of a χ² so far above the rest of its octave, as (octave, offset)."""
    level = chi_square.sum(axis=1, keepdims=True) / dof.sum(axis=1, keepdims=True).clip(1)
    scaled = chi_square / np.maximum(level, highest)
    loud = scaled > dof + 2 * np.sqrt(2 * dof)
    chances = np.ones(chi_square.shape)
    chances[loud] = chdtrc(dof[loud], scaled[loud])
    return chances


class Misfit(NamedTuple):
    """A variance that is not what the weights say."""

    #: In units of what the weights say.
    variance: float
    #: Where it is, in Hz, unless that is the whole band.
    band: tuple[float, float] | None


class ScatterTest:
    """A χ² test of the whole band and of each octave, as wrong weights may be confined to one."""

    def __init__(self, z: Deviates, kept: Bools, tails: float) -> None:
        self._frequency = z.frequency
        n_octave = max(int(np.log2(z.frequency[-1] / z.frequency[0]) + 0.5), 1)
        lower_edges = z.frequency[0] * 2 ** np.arange(n_octave)
        self._starts = np.unique(np.searchsorted(z.frequency, lower_edges))

        dof = z.dof if kept.all() else z.dof * kept
        # Heavy tails widen the scatter of |z|² as fewer degrees of freedom would.
        effective = (tails - 4) / (tails - 1)
        self._dof = effective * np.add.reduceat(dof, self._starts)
        self._chi_square = effective * np.add.reduceat(dof * z.power, self._starts)

    @property
    def variances(self) -> Floats:
        """The mean |z|² of each octave."""
        return self._chi_square / np.maximum(self._dof, 1e-300)

    def above(self, highest: Floats | float) -> Misfit | None:
        """Find a variance that is surely above `highest`, which may be one for each octave."""
        dof = _with_total(self._dof)
        chi_square = _with_total(self._chi_square / highest).clip(0)
        return self._misfit(chdtrc(dof, chi_square), dof)

    def below(self, lowest: float, n_fitted: int) -> Misfit | None:
        """Find one surely below `lowest`. Each fitted parameter may take a degree of freedom."""
        if not lowest:
            return None
        dof = _with_total(self._dof) - n_fitted
        chi_square = _with_total(self._chi_square).clip(0) / lowest
        return self._misfit(chdtr(dof, chi_square), dof)

    def _misfit(self, chances: Floats, dof: Floats) -> Misfit | None:
        """Say where the test failed, from the chances of each octave and then of the whole band."""
        trials = chances.size
        failed = np.where(dof >= 1, chances, 1.0) * trials < FALSE_ALARM
        if not failed.any():
            return None
        octave_failed = failed[:-1]
        whole_failed = failed[-1]

        # The whole band is to blame unless some octave is plainly not like it.
        whole = self._chi_square.sum() / self._dof.sum()
        margin = whole * (0.2 + 4 * np.sqrt(2 / self._dof.clip(1e-9)))
        is_uneven = (abs(self.variances - whole) > margin).any() and octave_failed.any()
        if octave_failed.all() or (whole_failed and not is_uneven):
            return Misfit(float(whole), None)

        blamed = np.flatnonzero(octave_failed)
        last_bins = np.append(self._starts[1:], self._frequency.size) - 1
        low = float(self._frequency[self._starts[blamed[0]]])
        high = float(self._frequency[last_bins[blamed[-1]]])
        variance = self._chi_square[blamed].sum() / self._dof[blamed].sum()
        return Misfit(float(variance), (low, high))


def _with_total(values: Floats) -> Floats:
    return np.append(values, values.sum())

"""Residuals over their sigma, and the two tests of them: for loud bins, and of their scatter.

What sound data looks like. Real data is not textbook noise, and must raise no alarm.

Combs: evenly spaced lines, each too weak to stand out, which together make a false signal.

From a baseline's residuals to what is wrong with it: lines, its weights, or the fit.

The correlation of neighbouring bins, which a window causes and the weights do not state.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.special import chdtr, chdtrc, chdtri, fdtrc, stdtrit

from stochpe.arrays import Bools, Complexes, Floats, Ints
from stochpe.diagnostics.register import Caveat, WarningKind
from stochpe.log import count
from stochpe.store.schema import Record
from stochpe.store.selection import BaselineData

#: The chance that textbook noise fails one kind of test, anywhere in the data.
FALSE_ALARM = 1e-4
#: A line has this many times the power of the excess around it. A signal is smooth, and has not.
_STANDS_OUT = 16.0
#: The bins around a line reach over this ratio of frequencies, and are at least this many.
_AROUND_RATIO, _AROUND_BINS = 1.2, 9
#: A bin that adjoins a line is a part of it, if noise is so loud this seldom.
_SHOULDER = 1e-3
#: A broad excess shows in sums over bands this wide in ln f, long before it does in single bins.
_BAND_WIDTH = 0.2


@dataclass(frozen=True, eq=False)
class Deviates:
    """Numbers z in each bin, for which ⟨|z|²⟩ = 1 in noise that fits its weights."""

    frequency: Floats
    #: The mean and the largest |z|² in each bin.
    power: Floats
    peak: Floats
    #: How many independent real numbers each bin is worth, which is 0 where it has none.
    freedoms: Floats
    #: 1 if z is real and 2 if complex, and how many z a bin has.
    parts: int = 1
    columns: int = 1

    @classmethod
    def of(cls, frequency: Floats, score: Floats | Complexes, variance: Floats) -> "Deviates":
        """Take one z = score / √variance in each bin that has a variance."""
        parts, valid = 2 if np.iscomplexobj(score) else 1, variance > 0
        power = np.divide(abs(score) ** 2, variance, out=np.zeros(score.shape), where=valid)
        return cls(frequency, power, power, np.where(valid, parts, 0.0), parts)

    @classmethod
    def in_bands(cls, frequency: Floats, score: Floats | Complexes, variance: Floats) -> "Deviates":
        """Take one z in each wide band."""
        steps = np.arange(0, np.log(frequency[-1] / frequency[0]) + 1e-9, _BAND_WIDTH)
        starts = np.unique(np.searchsorted(frequency[:-1], frequency[0] * np.exp(steps)))
        return cls.of(
            frequency[starts], np.add.reduceat(score, starts), np.add.reduceat(variance, starts)
        )

    @property
    def trials(self) -> int:
        return int(np.count_nonzero(self.freedoms)) * self.columns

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
        total = self.freedoms[kept].sum()
        return float(self.freedoms[kept] @ self.power[kept] / total) if total else None


def loud_bins(z: Deviates, trials: int, tails: float) -> Bools:
    """Say which bins are too loud for noise in so many trials, and stand out from their region."""
    threshold = z.power_at(FALSE_ALARM / max(trials, 1), tails)
    if not (loud := z.peak > threshold).any():
        return loud
    # Weights that are too large throughout make many bins loud, and are another fault.
    valid = z.freedoms > 0
    typical = np.median(z.power[valid] / (1 - 2 / (9 * z.freedoms[valid])) ** 3)
    scale = max(float(typical), 1.0)
    usual_peak = chdtri(z.parts, 1 - 0.5 ** (1 / z.columns)) / z.parts
    excess = _median_around(z.frequency, z.peak) - scale * usual_peak
    loud = z.peak > np.maximum(scale * threshold, _STANDS_OUT * excess)

    shoulder = scale * z.power_at(_SHOULDER / z.columns, tails)
    raised = loud | (z.peak > np.maximum(shoulder, _STANDS_OUT * excess))
    run = np.cumsum(~raised)
    return raised & np.isin(run, run[loud])


def _median_around(frequency: Floats, values: Floats) -> Floats:
    """Return the largest median among each bin's own block of bins and the two beside it."""
    edges = [0]
    while edges[-1] < frequency.size:
        end = int(np.searchsorted(frequency, _AROUND_RATIO * frequency[edges[-1]]))
        end = max(end, edges[-1] + _AROUND_BINS)
        edges.append(end if end + _AROUND_BINS <= frequency.size else frequency.size)
    medians = np.pad([np.median(block) for block in np.split(values, edges[1:-1])], 1)
    return np.repeat(np.max([medians[:-2], medians[1:-1], medians[2:]], axis=0), np.diff(edges))


class Misfit(NamedTuple):
    """A variance that is not what the weights say."""

    variance: float
    #: Where it is, unless that is the whole band.
    band: tuple[float, float] | None


class Octaves:
    """Σ|z|² over the whole band and over each octave, as wrong weights may be confined to one."""

    def __init__(self, z: Deviates, kept: Bools, tails: float) -> None:
        self._frequency = z.frequency
        count = int(np.log2(z.frequency[-1] / z.frequency[0]) + 0.5) or 1
        self.starts = np.unique(
            np.searchsorted(z.frequency, z.frequency[0] * 2 ** np.arange(count))
        )
        freedoms = z.freedoms if kept.all() else z.freedoms * kept
        # Heavy tails widen the scatter of |z|² as fewer freedoms would.
        worth = (tails - 4) / (tails - 1)
        self._freedoms = worth * np.add.reduceat(freedoms, self.starts)
        self._chi_square = worth * np.add.reduceat(freedoms * z.power, self.starts)

    @property
    def variances(self) -> Floats:
        return self._chi_square / np.maximum(self._freedoms, 1e-300)

    def above(self, highest: Floats | float) -> Misfit | None:
        """Find a variance that is surely above `highest`, which may be one for each octave."""
        freedoms = _with_total(self._freedoms)
        return self._worst(
            chdtrc(freedoms, _with_total(self._chi_square / highest).clip(0)), freedoms
        )

    def below(self, lowest: float, fitted: int) -> Misfit | None:
        """Find one surely below `lowest`. Each fitted parameter may have taken a freedom."""
        if not lowest:
            return None
        freedoms = _with_total(self._freedoms) - fitted
        return self._worst(
            chdtr(freedoms, _with_total(self._chi_square).clip(0) / lowest), freedoms
        )

    def _worst(self, chances: Floats, freedoms: Floats) -> Misfit | None:
        chances = np.where(freedoms >= 1, chances, 1.0) * chances.size
        if not (failed := chances < FALSE_ALARM).any():
            return None
        # The whole band is to blame unless some octave is plainly not like it.
        whole, octaves = self._chi_square.sum() / self._freedoms.sum(), self.variances
        apart = abs(octaves - whole) > whole * (0.2 + 4 * np.sqrt(2 / self._freedoms.clip(1e-9)))
        if failed[:-1].all() or (failed[-1] and not (apart.any() and failed[:-1].any())):
            return Misfit(float(whole), None)
        blamed = np.flatnonzero(failed[:-1])
        ends = np.append(self.starts[1:], self._frequency.size) - 1
        band = (
            float(self._frequency[self.starts[blamed[0]]]),
            float(self._frequency[ends[blamed[-1]]]),
        )
        return Misfit(float(self._chi_square[blamed].sum() / self._freedoms[blamed].sum()), band)


def _with_total(values: Floats) -> Floats:
    return np.append(values, values.sum())


#: A variance within this factor of the expected one passes, which is 10% in sigma.
TOLERANCE = 1.2
#: A sum over many real bins has about this much more variance than the LVK's sigma says.
BROADBAND = 1.12
#: A window spreads noise across a bin's edges, which takes this / (τ Δf) from the bin's variance.
_LEAKAGE = 0.6
#: The r of folded data from other tools, which does not state it: Hann's.
_USUAL_CORRELATION = 3 / 70


class Allowed(NamedTuple):
    """A variance, in units of what the weights say."""

    lowest: float
    expected: float
    highest: float


@dataclass(frozen=True)
class Norms:
    #: For one bin's mean over time, and for one cell.
    of_bins: Allowed
    of_cells: Allowed
    #: The degrees of freedom of the Student's t that a bin's mean follows.
    tails: float
    #: Whether it is an isotropic spectrum, which is real and has no cells.
    spectrum: bool
    #: False for a simulation of the signal alone.
    has_noise: bool
    #: The most by which a window can correlate neighbouring bins.
    leakage: float

    @classmethod
    def of(cls, record: Record) -> "Norms":
        own = record.origins
        foreign_folded = [
            one for one in own if one["kind"] == "folded" and "bias" in one["details"]
        ]
        windowed = [one for one in own if one["overlap_correlation"] is not None]
        durations = [one["segment_duration"] for one in windowed]
        durations += [2 * one["segment_duration"] for one in foreign_folded]
        redrawn = any(note["noise_seed"] is not None for note in record.injections)
        has_noise = redrawn or all(one["details"].get("add_noise", True) for one in own)

        products = max(min(durations, default=np.inf) * record.grid.step, 1.0)
        lowest = has_noise * (1 - _LEAKAGE / products) / TOLERANCE
        # Folding sums the overlap rule's weights, which are 1 − 2r of a cell's own.
        r = _USUAL_CORRELATION if foreign_folded else 0.0
        if any(one["kind"] == "folded" for one in record.inputs):
            r = max([r, *(min(one["overlap_correlation"] or 0, 0.1) for one in windowed)])
        expected = 1.0 if redrawn else 1 / (1 - 2 * r)
        # A mean of T Δf products of Gaussians, over estimated PSDs, has a kurtosis near 10 / T Δf.
        time = record.live_time if windowed and not redrawn else None
        return cls(
            of_bins=Allowed(lowest, 1.0, TOLERANCE),
            of_cells=Allowed(lowest, expected, expected * TOLERANCE),
            tails=4 + time * record.grid.step / 2 if time else 1e9,
            spectrum=any(one["kind"] == "isotropic" for one in own),
            has_noise=has_noise,
            leakage=0.0 if redrawn else min(_LEAKAGE / products, 0.4),
        )


#: In Hz. These are the periods of clocks, and the teeth may have any offset.
_SPACINGS = (0.5, 1, 2, 4, 8, 10, 16)
_FEWEST_BINS_APART = 4
#: No bin counts for more than 3 sigma, so that one line is never taken for a comb.
_MOST_SQUARED_SIGMAS = 9.0
#: A comb that is found in one octave goes on in any other where noise is so loud this seldom.
_GOES_ON = 0.01
_MOST_COMBS = 8


def comb_teeth(z: Deviates, step: float, highest: float) -> Bools:
    """Say which bins are teeth, given the `highest` variance that sound data may have."""
    teeth = np.zeros(z.frequency.size, bool)
    number = np.rint((z.frequency - z.frequency[0]) / step).astype(np.int64)
    periods = [
        round(bins)
        for bins in (spacing / step for spacing in _SPACINGS)
        if abs(bins - round(bins)) < 1e-6 and _FEWEST_BINS_APART <= round(bins) <= number[-1] / 2
    ]
    if not periods:
        return teeth
    octave, cycle = np.log2(z.frequency / z.frequency[0]).astype(np.int64), math.lcm(*periods)
    cell, octaves = octave * cycle + number % cycle, octave[-1] + 1
    squares = z.freedoms * np.minimum(z.power, _MOST_SQUARED_SIGMAS / z.parts)
    for _ in range(_MOST_COMBS):
        sums = np.array(
            [np.bincount(cell, one * ~teeth, octaves * cycle) for one in (squares, z.freedoms)]
        )
        tables = [_chances(sums.reshape(2, octaves, -1, n).sum(axis=2), highest) for n in periods]
        chances = min(tables, key=np.min)
        if chances.min() * sum(table.size for table in tables) >= FALSE_ALARM:
            break
        phase = np.argmin(chances.min(axis=0))
        teeth |= (number % chances.shape[1] == phase) & (chances[octave, phase] < _GOES_ON)
    return teeth


def _chances(sums: Floats, highest: float) -> Floats:
    """From χ² and its freedoms by octave and phase, find the chance of so much above the rest."""
    total, count = sums
    level = total.sum(axis=1, keepdims=True) / count.sum(axis=1, keepdims=True).clip(1)
    ratio = total / np.maximum(level, highest)
    chances, loud = np.ones(total.shape), ratio > count + 2 * np.sqrt(2 * count)
    chances[loud] = chdtrc(count[loud], ratio[loud])
    return chances


#: Σ w|C|² is good to this part, so a very loud signal leaves its residual's χ² unknown.
_ROUNDING = 1e-11
_LINES_NAMED = 3


@dataclass(frozen=True, eq=False)
class Residual:
    """What is left of a baseline's data when the best fit, if any, is taken from it."""

    data: BaselineData
    #: Sums over time, which a signal that is left would raise. The first is also given as z.
    sums: Sequence[Deviates]
    z: Floats
    #: Σ w|C − ⟨C⟩|² in each bin, the same with no signal taken off, and the number of cells.
    chi_square: Floats
    data_power: Floats
    cell_count: Ints

    @cached_property
    def norms(self) -> Norms:
        return Norms.of(self.data.record)

    @property
    def frequency(self) -> Floats:
        return self.sums[0].frequency

    @cached_property
    def teeth(self) -> Bools:
        return comb_teeth(self.sums[0], self.data.record.grid.step, self.norms.of_bins.highest)

    @cached_property
    def cells(self) -> Deviates:
        """The noise's own level, which a signal changes least.

        That is the χ² of the cells or, in a spectrum, which has none, the step from bin to bin.
        """
        if self.norms.spectrum:
            steps = np.diff(self.z, append=self.z[-2:][:1])
            return Deviates.of(self.frequency, steps, np.full(steps.size, 2.0))
        power = self.chi_square / self.cell_count
        known = _ROUNDING * abs(self.data_power) < self.cell_count
        return Deviates(self.frequency, power, power, 2.0 * self.cell_count * known, parts=2)


OUTLYING_BINS = WarningKind(
    "outlying-bins",
    "Some bins stand out from the noise, as lines of the instruments do, and a fit gives its SNR "
    "with and without them. Run [`stochpe check`](checks.md), and notch them. Where `narrowband` "
    "says that a source fits them, search each part of the run, and each baseline, on its own.",
)


def find_lines(residuals: Sequence[Residual]) -> list[Bools]:
    """Say which bins of each baseline are outliers, allowing for all the trials among them."""
    trials = count_trials(residuals)
    return [
        np.any([loud_bins(z, trials, one.norms.tails) for z in one.sums], axis=0) | one.teeth
        for one in residuals
    ]


def count_trials(residuals: Sequence[Residual]) -> int:
    return sum(z.trials for one in residuals for z in one.sums)


def name_lines(residuals: Sequence[Residual], lines: Sequence[Bools]) -> str:
    """Return a phrase such as "2 bins stand out from the noise: H1L1 at 60 Hz (10 sigma), ..."."""
    found = [
        (-sigmas, one.data.record.baseline, frequency)
        for one, bins in zip(residuals, lines, strict=True)
        for sigmas, frequency in zip(
            np.max([z.sigmas(bins) for z in one.sums], axis=0), one.frequency[bins], strict=True
        )
    ]
    named = [
        f"{name} at {frequency:.9g} Hz ({-sigmas:.3g} sigma)"
        for sigmas, name, frequency in sorted(found)[:_LINES_NAMED]
    ]
    combs = " Some are teeth of a comb." * any(one.teeth.any() for one in residuals)
    return (
        f"{count(len(found), 'outlying bin')} stand{'s' * (len(found) == 1)} out from the noise: "
        f"{', '.join(named)}{', and others' * (len(found) > _LINES_NAMED)}.{combs}"
    )


WRONG_WEIGHTS = WarningKind(
    "wrong-weights",
    "The data scatters more or less than its weights say, by the factor that is given. Check the "
    "input's sigma, bias, window and segment length.",
)
EXCESS = WarningKind(
    "excess",
    "With no model taken off, the sums over time hold more than noise. That may be a loud signal, "
    "so give `stochpe check` a `--model`.",
)
POOR_FIT = WarningKind(
    "poor-fit",
    "What the best fit leaves is more than noise. Try another sky or spectrum, and do not quote "
    "these errors.",
)


def judge(
    residual: Residual, kept: Bools, fitted: int | None, bands: Sequence[Deviates] = ()
) -> list[Caveat]:
    """Test the scatter in the kept bins. `fitted` counts the parameters, if a model was fitted.

    Wrong weights change the scatter of the cells and of their sums alike. A signal that is left
    adds up over time, and over the wide `bands`, and so raises the sums' more.
    """
    norms, name = residual.norms, residual.data.record.baseline
    sums = [Octaves(z, kept, norms.tails) for z in residual.sums]
    wide = [Octaves(z, z.freedoms > 0, norms.tails) for z in bands]

    def excess(level: Floats | float, wide: Sequence[Octaves] = wide) -> Misfit | None:
        highest = norms.of_bins.highest * level
        misfits = [one.above(highest) for one in sums]
        misfits += [one.above(BROADBAND * float(np.max(highest))) for one in wide]
        return max(filter(None, misfits), key=lambda misfit: misfit.variance, default=None)

    high, cells_high, low = excess(1.0), None, None
    if not norms.spectrum:
        cells = Octaves(residual.cells, kept, norms.tails)
        cells_high = _per_expected(cells.above(norms.of_cells.highest), norms)
        low = _per_expected(cells.below(norms.of_cells.lowest, fitted or 0), norms)
    low = low or next(
        filter(None, (one.below(norms.of_bins.lowest, fitted or 0) for one in sums)), None
    )

    found = [_wrong_weights(name, low)] if low else []
    if high and (cells_high or norms.spectrum):
        level = Octaves(residual.cells, kept, norms.tails).variances / norms.of_cells.expected
        if level.max() > norms.of_bins.highest and not excess(np.maximum(level, 1.0)):
            return [*found, _wrong_weights(name, cells_high or excess(1.0, ()) or high)]
    if high:
        return [*found, _excess(name, high, cells_high, fitted is not None)]
    return [*found, _wrong_weights(name, cells_high)] if cells_high else found


def _per_expected(misfit: Misfit | None, norms: Norms) -> Misfit | None:
    return misfit and misfit._replace(variance=misfit.variance / norms.of_cells.expected)


def _size(misfit: Misfit) -> str:
    where = " between {:g} and {:g} Hz".format(*misfit.band) if misfit.band else ""
    return f"{max(misfit.variance, 0) ** 0.5:.3g} times as much as the weights say{where}"


def _wrong_weights(baseline: str, misfit: Misfit) -> Caveat:
    effect = (
        "too small by that factor, and a detection may be false"
        if misfit.variance > 1
        else "too large, and a signal may be missed"
    )
    return WRONG_WEIGHTS(
        f"{baseline}: The weights are wrong: the data scatters {_size(misfit)}. Sigma and limits "
        f"are {effect}. Check the input's sigma, or its bias, window and segment length.",
    )


def _excess(baseline: str, misfit: Misfit, of_cells: Misfit | None, fitted: bool) -> Caveat:
    also = (
        f" Single cells scatter {_size(of_cells)}, so the weights may instead be wrong for a part "
        "of the time."
        if of_cells
        else ""
    )
    if not fitted:
        return EXCESS(
            f"{baseline}: The data holds more than noise: its sums over time scatter "
            f"{_size(misfit)}. That is a loud signal, or noise that is correlated between the "
            f"detectors or over time.{also} Give stochpe check a --model, to see what is left.",
        )
    return POOR_FIT(
        f"{baseline}: The best fit is poor: its residual scatters {_size(misfit)}. The data holds "
        "a signal or correlated noise that the model lacks, so these parameters and errors do not "
        f"describe it.{also} Try another sky or spectrum, and look at it with stochpe check.",
    )


#: Bins above this many sigma are left out, and a correlation counts if it is above the second.
_LOUD, _SURE = 5.0, 3.0


def neighbour_correlation(residuals: Sequence[Residual]) -> float:
    """Return it if the data is windowed and surely shows it, and otherwise 0.

    A smooth signal raises the product with the next bin but one as much as that with the next, and
    so cancels in their difference.
    """
    found = [np.empty(0)]
    for one in residuals:
        if one.norms.leakage:
            z = np.where(abs(one.z) < _LOUD, one.z, np.nan)
            adjoining = one.frequency[2:] - one.frequency[:-2] < 2.5 * one.data.record.grid.step
            found.append((z[:-2] * (z[1:-1] - z[2:]))[adjoining])
    products = np.concatenate(found)
    products = products[np.isfinite(products)]
    if not products.sum() > _SURE * np.sqrt(np.sum(products**2)):
        return 0.0
    return float(min(products.mean(), max(one.norms.leakage for one in residuals)))

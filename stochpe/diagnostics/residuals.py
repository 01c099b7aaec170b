"""Warnings that a baseline's data is not noise with the weights that it came with.

A `Residual` is what is left of the data when the best fit, if any, is taken off. It is searched for
lines first, and the scatter of the other bins is then tested. Real data is not textbook noise and
must raise no alarm, so `Norms` says what sound data may look like. The statistics are in
`deviates.py`.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from stochpe.arrays import Bools, Floats, Ints
from stochpe.diagnostics.deviates import Deviates, Misfit, ScatterTest, comb_teeth, loud_bins
from stochpe.diagnostics.register import Caveat, WarningKind
from stochpe.log import count
from stochpe.store.schema import Record
from stochpe.store.selection import BaselineData

#: A variance within this factor of the expected one passes, which is 10% in sigma.
_TOLERANCE = 1.2
#: A sum over many real bins has about this much more variance than the LVK's sigma says.
_BROADBAND_VARIANCE = 1.12
#: A window spreads noise across a bin's edges, which takes this / (τ Δf) from the bin's variance.
_LEAKAGE = 0.6
#: The correlation r of overlapping segments in folded data from other tools, which does not state
#: it. This is Hann's.
_USUAL_OVERLAP_CORRELATION = 3 / 70
#: Student's t with so many degrees of freedom is Gaussian.
_GAUSSIAN_TAILS = 1e9
#: Σ w|C|² is good to this part, so a very loud signal leaves its residual's χ² unknown.
_ROUNDING = 1e-11
#: A warning names this many of the loudest lines.
_LINES_NAMED = 3
#: The correlation of neighbouring bins is measured without those above this many sigma.
_LOUD_SIGMAS = 5.0
#: That correlation counts only if it is this many sigma above zero.
_SURE_SIGMAS = 3.0


class VarianceRange(NamedTuple):
    """The variances that pass, in units of what the weights say."""

    lowest: float
    expected: float
    highest: float


@dataclass(frozen=True)
class Norms:
    """What a baseline's data looks like if it is sound, given how it was made."""

    #: For one bin's mean over time.
    of_bins: VarianceRange
    #: For one bin of one segment.
    of_cells: VarianceRange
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
        origins = record.origins
        resolution = record.grid.step
        windowed = [origin for origin in origins if origin["overlap_correlation"] is not None]
        folded_elsewhere = [
            origin
            for origin in origins
            if origin["kind"] == "folded" and "bias" in origin["details"]
        ]
        # Noise that `inject` drew is Gaussian, with the weights exactly.
        redrawn = any(injection["noise_seed"] is not None for injection in record.injections)
        has_noise = redrawn or all(origin["details"].get("add_noise", True) for origin in origins)

        durations = [origin["segment_duration"] for origin in windowed]
        durations += [2 * origin["segment_duration"] for origin in folded_elsewhere]
        time_bandwidth = max(min(durations, default=np.inf) * resolution, 1.0)
        leakage = _LEAKAGE / time_bandwidth
        lowest = (1 - leakage) / _TOLERANCE if has_noise else 0.0

        # Folding sums the overlap rule's weights, which are 1 − 2r of a cell's own.
        r = _USUAL_OVERLAP_CORRELATION if folded_elsewhere else 0.0
        if any(source["kind"] == "folded" for source in record.inputs):
            for origin in windowed:
                r = max(r, min(origin["overlap_correlation"] or 0, 0.1))
        expected = 1.0 if redrawn else 1 / (1 - 2 * r)

        # A mean of T Δf products of Gaussians, over estimated PSDs, has a kurtosis near 10 / T Δf.
        tails = _GAUSSIAN_TAILS
        if windowed and not redrawn and record.live_time:
            tails = 4 + record.live_time * resolution / 2

        return cls(
            of_bins=VarianceRange(lowest, 1.0, _TOLERANCE),
            of_cells=VarianceRange(lowest, expected, expected * _TOLERANCE),
            tails=tails,
            spectrum=any(origin["kind"] == "isotropic" for origin in origins),
            has_noise=has_noise,
            leakage=0.0 if redrawn else min(leakage, 0.4),
        )


@dataclass(frozen=True, eq=False)
class Residual:
    """What is left of a baseline's data when the best fit, if any, is taken from it."""

    data: BaselineData
    #: Sums over time, which a signal that is left would raise.
    sums: Sequence[Deviates]
    #: The real part of the first of those sums over its sigma, with its sign.
    z: Floats
    #: Σ w|C − ⟨C⟩|² in each bin.
    chi_square: Floats
    #: Σ w|C|², which is the same with no signal taken off.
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
        """Which bins are teeth of a comb."""
        return comb_teeth(self.sums[0], self.data.record.grid.step, self.norms.of_bins.highest)

    @cached_property
    def cells(self) -> Deviates:
        """The noise's own level, which a signal changes least.

        That is the χ² of the cells or, in a spectrum, which has none, the step from bin to bin.
        """
        if self.norms.spectrum:
            # The last bin steps back to the one before it, if there is one.
            steps = np.diff(self.z, append=self.z[-2:][:1])
            return Deviates.of(self.frequency, steps, np.full(steps.size, 2.0))
        power = self.chi_square / self.cell_count
        is_known = _ROUNDING * abs(self.data_power) < self.cell_count
        dof = np.where(is_known, 2.0 * self.cell_count, 0.0)
        return Deviates(self.frequency, power, power, dof, parts=2)

    def sigmas(self, bins: Bools) -> Floats:
        """Return how loud each of these bins is, in the loudest of the sums."""
        return np.asarray(np.max([z.sigmas(bins) for z in self.sums], axis=0))


OUTLYING_BINS = WarningKind(
    "outlying-bins",
    "Some bins stand out from the noise, as lines of the instruments do, and a fit gives its SNR "
    "with and without them. Run [`stochpe check`](checks.md), and notch them. Where `narrowband` "
    "says that a source fits them, search each part of the run, and each baseline, on its own.",
)


def find_lines(residuals: Sequence[Residual]) -> list[Bools]:
    """Say which bins of each baseline are outliers, allowing for all the trials among them."""
    trials = count_trials(residuals)
    lines = []
    for residual in residuals:
        loud = [loud_bins(z, trials, residual.norms.tails) for z in residual.sums]
        lines.append(np.any(loud, axis=0) | residual.teeth)
    return lines


def count_trials(residuals: Sequence[Residual]) -> int:
    return sum(z.trials for residual in residuals for z in residual.sums)


def name_lines(residuals: Sequence[Residual], lines: Sequence[Bools]) -> str:
    """Return the start of an `OUTLYING_BINS` warning, which counts them and names the loudest."""
    outliers = []
    for residual, bins in zip(residuals, lines, strict=True):
        baseline = residual.data.record.baseline
        for sigmas, frequency in zip(residual.sigmas(bins), residual.frequency[bins], strict=True):
            outliers.append((-sigmas, baseline, frequency))
    outliers.sort()  # the loudest first

    names = [
        f"{baseline} at {frequency:.9g} Hz ({-negated:.3g} sigma)"
        for negated, baseline, frequency in outliers[:_LINES_NAMED]
    ]
    if len(outliers) > _LINES_NAMED:
        names.append("and others")
    verb = "stands" if len(outliers) == 1 else "stand"
    text = f"{count(len(outliers), 'outlying bin')} {verb} out from the noise: {', '.join(names)}."
    if any(residual.teeth.any() for residual in residuals):
        text += " Some are teeth of a comb."
    return text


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


def about_scatter(
    residual: Residual, kept: Bools, fitted: int | None, bands: Sequence[Deviates] = ()
) -> list[Caveat]:
    """Warn if a residual scatters more or less than its weights say.

    Wrong weights change the scatter of the cells and of their sums alike. A signal that is left
    adds up over time and over wide bands, and so raises the scatter of the sums more.

    Parameters
    ----------
    residual : Residual
    kept : (n_frequency,) bool array
        The bins to test, which are those that are not lines.
    fitted : int or None
        The number of parameters, if a model was fitted.
    bands : sequence of Deviates
        The residual, summed over wide bands.
    """
    norms = residual.norms
    baseline = residual.data.record.baseline
    sum_tests = [ScatterTest(z, kept, norms.tails) for z in residual.sums]
    band_tests = [ScatterTest(z, z.dof > 0, norms.tails) for z in bands]

    sums_high = _largest_excess(sum_tests, band_tests, norms.of_bins.highest)
    cells_high = None
    low = None
    if not norms.spectrum:
        cell_test = ScatterTest(residual.cells, kept, norms.tails)
        cells_high = _over_expected(cell_test.above(norms.of_cells.highest), norms)
        low = _over_expected(cell_test.below(norms.of_cells.lowest, fitted or 0), norms)
    for test in sum_tests:
        low = low or test.below(norms.of_bins.lowest, fitted or 0)

    caveats = [_wrong_weights(baseline, low)] if low else []
    if not sums_high:
        if cells_high:
            caveats.append(_wrong_weights(baseline, cells_high))
    elif (cells_high or norms.spectrum) and _is_louder_noise(residual, kept, sum_tests, band_tests):
        bins_high = _largest_excess(sum_tests, (), norms.of_bins.highest)
        caveats.append(_wrong_weights(baseline, cells_high or bins_high or sums_high))
    else:
        caveats.append(_more_than_noise(baseline, sums_high, cells_high, fitted is not None))
    return caveats


def _largest_excess(
    sum_tests: Sequence[ScatterTest], band_tests: Sequence[ScatterTest], highest: Floats | float
) -> Misfit | None:
    """Return the largest variance that is surely above `highest`, which may vary by octave."""
    highest_of_bands = _BROADBAND_VARIANCE * float(np.max(highest))
    outcomes = [test.above(highest) for test in sum_tests]
    outcomes += [test.above(highest_of_bands) for test in band_tests]
    misfits = [misfit for misfit in outcomes if misfit]
    return max(misfits, key=lambda misfit: misfit.variance, default=None)


def _is_louder_noise(
    residual: Residual,
    kept: Bools,
    sum_tests: Sequence[ScatterTest],
    band_tests: Sequence[ScatterTest],
) -> bool:
    """Say whether the noise's own level is high, and accounts for all the excess of the sums."""
    norms = residual.norms
    level = ScatterTest(residual.cells, kept, norms.tails).variances / norms.of_cells.expected
    if not level.max() > norms.of_bins.highest:
        return False
    highest = norms.of_bins.highest * np.maximum(level, 1.0)
    return _largest_excess(sum_tests, band_tests, highest) is None


def _over_expected(misfit: Misfit | None, norms: Norms) -> Misfit | None:
    """Give the cells' variance in units of the one that sound data has."""
    if misfit is None:
        return None
    return misfit._replace(variance=misfit.variance / norms.of_cells.expected)


def _wrong_weights(baseline: str, misfit: Misfit) -> Caveat:
    if misfit.variance > 1:
        effect = "too small by that factor, and a detection may be false"
    else:
        effect = "too large, and a signal may be missed"
    return WRONG_WEIGHTS(
        f"{baseline}: The weights are wrong: the data scatters {_how_much(misfit)}. Sigma and "
        f"limits are {effect}. Check the input's sigma, or its bias, window and segment length."
    )


def _more_than_noise(
    baseline: str, of_sums: Misfit, of_cells: Misfit | None, was_fitted: bool
) -> Caveat:
    also = ""
    if of_cells:
        also = (
            f" Single cells scatter {_how_much(of_cells)}, so the weights may instead be wrong for "
            "a part of the time."
        )
    if was_fitted:
        return POOR_FIT(
            f"{baseline}: The best fit is poor: its residual scatters {_how_much(of_sums)}. The "
            "data holds a signal or correlated noise that the model lacks, so these parameters and "
            f"errors do not describe it.{also} Try another sky or spectrum, and look at it with "
            "stochpe check."
        )
    return EXCESS(
        f"{baseline}: The data holds more than noise: its sums over time scatter "
        f"{_how_much(of_sums)}. That is a loud signal, or noise that is correlated between the "
        f"detectors or over time.{also} Give stochpe check a --model, to see what is left."
    )


def _how_much(misfit: Misfit) -> str:
    text = f"{max(misfit.variance, 0) ** 0.5:.3g} times as much as the weights say"
    if misfit.band:
        low, high = misfit.band
        text += f" between {low:g} and {high:g} Hz"
    return text


def neighbour_correlation(residuals: Sequence[Residual]) -> float:
    """Measure the correlation of neighbouring bins, which a window causes and the weights omit.

    It is the mean of z_i (z_i+1 − z_i+2). A smooth signal raises the product with the next bin but
    one as much as that with the next, and so cancels.

    Returns
    -------
    float
        At most what the window can cause. It is 0 unless the data is windowed and surely shows it.
    """
    by_baseline = [np.empty(0)]
    for residual in residuals:
        if not residual.norms.leakage:
            continue
        z = np.where(abs(residual.z) < _LOUD_SIGMAS, residual.z, np.nan)
        span = residual.frequency[2:] - residual.frequency[:-2]
        are_adjoining = span < 2.5 * residual.data.record.grid.step
        by_baseline.append((z[:-2] * (z[1:-1] - z[2:]))[are_adjoining])
    products = np.concatenate(by_baseline)
    products = products[np.isfinite(products)]
    if not products.sum() > _SURE_SIGMAS * np.sqrt(np.sum(products**2)):
        return 0.0
    most = max(residual.norms.leakage for residual in residuals)
    return float(min(products.mean(), most))

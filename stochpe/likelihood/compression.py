"""The compression in frequency: sums over many bins, as sums over a few knots.

The data is rough in f, but it multiplies only smooth things: a spectrum, and a response. The band
is cut into sub-bands. With L_j the Lagrange polynomials of a sub-band's Chebyshev knots f_j,

    Σ_f φ(f) D(f) = Σ_j φ(f_j) D̃_j,      D̃_j = Σ_f L_j(f) D(f)

for any smooth φ. The sum over bins is then done once, and a sample needs φ only at the knots.

Whether a spectrum is smooth enough is measured, for every sample, against a few of each sub-band's
bins. A sub-band that fails is cut into smaller ones, and so on down to the bins themselves.

Only a sharp feature, such as a narrow line, could hide between the bins that are tested. So some
samples are audited for one, in every bin. If any has one, no later sample relies on a few bins.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from numpy.polynomial import chebyshev
from scipy import sparse

from stochpe.arrays import Complexes, Floats
from stochpe.errors import StochpeError
from stochpe.models.components import Frequencies
from stochpe.physics.moments import Sums, central_orders
from stochpe.response.overlap import longest_delay
from stochpe.store.selection import NO_OVERLAP, BaselineData, ReachOf

#: A relative error below this is rounding.
ROUNDING = 1e-13
#: A sub-band spans at most this ratio of frequencies, and this many hertz.
_WIDEST_RATIO = 2.0
_WIDEST_HERTZ = 550.0
#: A sub-band with no more bins than this costs little more than its knots would, and keeps them.
_FEW_BINS = 256
#: Where bins are cheap, this many cost no more than one test of their knots.
_CHEAP_BINS = 2048
#: The knots that a smooth spectrum takes in an octave.
_KNOTS_FOR_SPECTRUM = 24
#: A sub-band is tested at this many bins, with its ends among them. If it fails, it is cut into
#: this many parts.
_TESTED_BINS = 8
_PARTS = 4
#: Audited are this many samples at first, any that goes beyond those so far, and one in this many.
_FIRST_AUDITS = 32
_AUDIT_INTERVAL = 512
#: A function is sharp if knots that are this many times as dense leave more than this error. One
#: that could hide is several times narrower still.
_AUDIT_PARTS = 8
_AUDIT_TOLERANCE = 1e-10
_BINS_AT_ONCE = 4096
#: A size that overflowed would let any error pass.
_LARGEST_SIZE = 1e300

#: Returns one sample's functions of frequency, of shape (row, frequency).
Spectra = Callable[[Frequencies], Floats | Complexes]


class LateFeatureError(StochpeError):
    """An audit found a sharp feature among samples like those that had passed without one."""

    def __str__(self) -> str:
        return (
            "The model has a sharp feature in frequency, which its first samples did not show, and "
            "which others may have missed. Use a prior that keeps to where the feature is."
        )


@dataclass(frozen=True, eq=False)
class Subband:
    """Some bins, and knots that follow exp(2πi f delay) across them to `tolerance`."""

    bins: Floats
    delay: float
    tolerance: float
    #: Whether it has knots even if its bins are few.
    is_for_audit: bool = False

    @classmethod
    def across(cls, bins: Floats, delay: float, tolerance: float) -> list["Subband"]:
        """Cut a whole band into sub-bands of about an octave."""
        edges = [bins[-1]]
        while edges[-1] > bins[0] * _WIDEST_RATIO**0.25:
            edges.append(max(edges[-1] / _WIDEST_RATIO, edges[-1] - _WIDEST_HERTZ))
        cuts = [bins.size]
        for cut in np.searchsorted(bins, edges[1:-1]).tolist():
            if min(cut, cuts[-1] - cut) > _FEW_BINS / 2:
                cuts.append(cut)
        rising = [0, *reversed(cuts)]
        return [cls(bins[start:stop], delay, tolerance) for start, stop in pairwise(rising)]

    @cached_property
    def knots(self) -> Floats:
        """The frequencies that stand for the bins: the bins themselves, if they are few.

        A wave that turns by ±y across the sub-band has the Chebyshev coefficients J_n(y), which
        fall as Airy's function does from n = y on.
        """
        if self.tolerance == 0 or (self.bins.size <= _FEW_BINS and not self.is_for_audit):
            return self.bins
        low, high = self.bins[[0, -1]]
        y = np.pi * (high - low) * self.delay
        for_fall = (-1.5 * np.log(self.tolerance)) ** (2 / 3) * np.cbrt(y / 2) + 3
        for_spectrum = _KNOTS_FOR_SPECTRUM * np.log2(high / low)
        count = max(int(y + np.hypot(for_fall, for_spectrum)), _KNOTS_FOR_SPECTRUM)
        if self.bins.size <= count:
            return self.bins
        return low + (high - low) * (chebyshev.chebpts1(count) + 1) / 2

    @property
    def is_exact(self) -> bool:
        return self.knots is self.bins

    @cached_property
    def parts(self) -> list["Subband"]:
        return [replace(self, bins=bins) for bins in np.array_split(self.bins, _PARTS)]

    def lagrange(self, frequency: Floats) -> Floats:
        """Return L_j(f), of shape (knot, frequency), by the barycentric formula."""
        gap = frequency - self.knots[:, np.newaxis]
        gap[gap == 0] = 1e-200
        terms = self._barycentric_weights[:, np.newaxis] / gap
        terms /= terms.sum(axis=0)
        return terms

    @cached_property
    def _barycentric_weights(self) -> Floats:
        """Worked out from the knots as they were rounded, which keeps the last digits."""
        gaps = np.subtract.outer(self.knots, self.knots) * (4 / np.ptp(self.knots))
        return 1 / (gaps + np.eye(self.knots.size)).prod(axis=1)

    def add(self, total: Sums, frequency: Floats, scale: Floats, sums: Sums) -> None:
        """Add `scale` D and `scale`² W to the knots' `total`, from those rows that are its bins."""
        start = np.searchsorted(frequency, self.bins[0], side="left")
        stop = np.searchsorted(frequency, self.bins[-1], side="right")
        if start == stop:
            return
        frequency = frequency[start:stop]
        scale = scale[start:stop]
        orders = min(total.reach.orders, sums.reach.orders)
        lags = min(total.reach.lags, sums.reach.lags)
        data = central_orders(sums.data_moment[start:stop], orders)
        weight = sums.weight_moment[start:stop, : lags + 1]
        total_data = central_orders(total.data_moment, orders)
        total_weight = total.weight_moment[:, : lags + 1]
        if self.is_exact:
            rows = np.searchsorted(self.bins, frequency)
            total_data[rows] += scale[:, np.newaxis] * data
            total_weight[rows] += scale[:, np.newaxis] ** 2 * weight
        else:
            lagrange = self.lagrange(frequency)
            total_data += real_times(lagrange * scale, data)
            total_weight += real_times(lagrange * scale**2, weight)


def real_times(matrix: Floats, values: Complexes) -> Complexes:
    """Return `matrix @ values`, at half the cost of making the matrix complex."""
    return (matrix @ np.ascontiguousarray(values).view(np.float64)).view(np.complex128)


def fringe_delay(data: Sequence[BaselineData]) -> float:
    """Return the `delay` that knots must follow to serve g on all these baselines."""
    return max(longest_delay(baseline.record.pair) for baseline in data)


def gather(
    data: Sequence[BaselineData],
    subbands: Sequence[Subband],
    reach_of: ReachOf,
    scale: Callable[[Floats], Floats],
) -> list[Sums]:
    """Return each sub-band's moments on its knots, in one pass over the stores of one baseline.

    `scale` is a factor of the signal that need not be smooth, as it is applied bin by bin.
    """
    pair = data[0].record.pair
    totals = [
        Sums.zeros(subband.knots.size, 0).up_to(reach_of(pair, subband.bins[-1]))
        for subband in subbands
    ]
    band = (subbands[0].bins[0], subbands[-1].bins[-1])
    for store in data:
        for frequency, _, sums in store.chunks(NO_OVERLAP, reach_of, band):
            factor = scale(frequency)
            for subband, total in zip(subbands, totals, strict=True):
                subband.add(total, frequency, factor, sums)
    return totals


@dataclass(frozen=True, eq=False)
class Accuracy:
    """What the knots must get right.

    The error of a row Ω is √(Σ w |δΩ|² / Σ w |Ω|²), so it bounds the error in ln L as a part of the
    signal's SNR².
    """

    bins: Floats
    #: w, of shape (row, bin): the weight that the data gives to each row, up to a factor.
    weight: Floats
    tolerance: float
    #: Where each spectrum is known to be 1, however narrow it is.
    reference_frequency: float
    #: Ω is tested times exp(2πi f delay), as the knots must follow g too. With a second delay,
    #: |Ω|² is tested in the same way, for |g|².
    delays: tuple[float, ...] = (0.0,)

    def weight_in(self, subband: Subband) -> Floats:
        first = np.searchsorted(self.bins, subband.bins[0])
        return self._normalised_weight[:, first : first + subband.bins.size]

    @cached_property
    def _normalised_weight(self) -> Floats:
        total = self.weight.sum(axis=1, keepdims=True)
        return self.weight / np.where(total > 0, total, 1.0)


class Partition:
    """Neighbouring sub-bands, whose knots are evaluated and tested in one go."""

    def __init__(self, subbands: Sequence[Subband], accuracy: Accuracy) -> None:
        self.subbands = subbands
        self.knots = np.concatenate([subband.knots for subband in subbands])
        self.bin_count = sum(subband.bins.size for subband in subbands)
        ends = np.cumsum([subband.knots.size for subband in subbands]).tolist()
        #: Each sub-band's place among the knots.
        self.spans = [slice(start, stop) for start, stop in pairwise([0, *ends])]
        self._accuracy = accuracy
        self._finer: dict[int, Partition] = {}

    def finer(self, number: int) -> "Partition":
        """Return the parts of one sub-band."""
        if number not in self._finer:
            self._finer[number] = Partition(self.subbands[number].parts, self._accuracy)
        return self._finer[number]

    @cached_property
    def as_bins(self) -> "Partition":
        """The same frequencies, with no compression."""
        bins = np.concatenate([subband.bins for subband in self.subbands])
        return Partition([Subband(bins, delay=0.0, tolerance=0.0)], self._accuracy)

    @cached_property
    def at_few_bins(self) -> "_Test":
        return _Test(self, self._accuracy, every_bin=False)

    @cached_property
    def at_every_bin(self) -> "_Test":
        return _Test(self, self._accuracy, every_bin=True)


@dataclass(slots=True)
class Choice:
    """A partition that serves a sample, but for the sub-bands that `failed`, which others serve."""

    partition: Partition
    #: The sample's spectra at its knots, of shape (row, knot).
    spectra: Floats | Complexes
    failed: set[int]

    def kept(self) -> Iterator[tuple[Subband, slice]]:
        """Yield each sub-band that it does serve, with its place among the knots."""
        for number, subband in enumerate(self.partition.subbands):
            if number not in self.failed:
                yield subband, self.partition.spans[number]


class Compression:
    """Chooses, for each sample, knots that follow its spectra across a whole band.

    Parameters
    ----------
    subbands
        The widest, which cover the band.
    bins_are_cheap
        Whether a sample spends so little on a bin that a short stretch, or a rough one, is better
        summed bin by bin than searched further.
    """

    def __init__(
        self, subbands: Sequence[Subband], accuracy: Accuracy, bins_are_cheap: bool = False
    ) -> None:
        self._whole = Partition(subbands, accuracy)
        self._tolerance = accuracy.tolerance
        self._row_count = len(accuracy.weight)
        self._bins_are_cheap = bins_are_cheap
        self._audits = _Audits(subbands, accuracy)
        #: Once an audit has found a sharp feature, every sample is worked out in every bin.
        self.needs_every_bin = bins_are_cheap and self._whole.bin_count <= _CHEAP_BINS

    def choose(
        self, spectra: Spectra, parameters: Sequence[float], audited: Spectra
    ) -> list[Choice]:
        """Return choices that cover the band.

        They depend only on the sample, and on `needs_every_bin`.

        Parameters
        ----------
        spectra
            The sample's.
        parameters
            The values on which those depend.
        audited
            Those of their factors that might have a sharp feature, with as many rows.

        Raises
        ------
        LateFeatureError
            Once at most, if earlier samples are in doubt. A second call then succeeds.
        """
        if not self.needs_every_bin and self._audits.is_due(parameters):
            is_like_others = self._audits.has_skipped_the_like_of(parameters)
            self.needs_every_bin = self._audits.finds_sharp_feature(audited, parameters)
            if self.needs_every_bin and is_like_others:
                raise LateFeatureError
        return self._refine(self._whole, spectra, [0.0] * self._row_count)

    def audit_next(self) -> None:
        """Audit the next sample, whether or not it is due."""
        self._audits.countdown = 0

    def _refine(self, partition: Partition, spectra: Spectra, sizes: list[float]) -> list[Choice]:
        """`sizes` are each row's Σ w |Ω|² over the whole band, as far as that is known."""
        if self._bins_are_cheap and (self.needs_every_bin or partition.bin_count <= _CHEAP_BINS):
            partition = partition.as_bins
        test = partition.at_every_bin if self.needs_every_bin else partition.at_few_bins
        values = spectra(test.at)
        failed = test.failures(values, sizes, self._tolerance)
        on_knots = values[:, : partition.knots.size]
        if not failed:
            return [Choice(partition, on_knots, failed)]
        if not np.isfinite(values[:, partition.knots.size :]).all():
            # That is at a true bin, so ln L is no number. The engines refuse it.
            return [Choice(partition, np.full_like(on_knots, np.nan, dtype=float), set())]
        if self._bins_are_cheap and partition is not self._whole and len(failed) > _PARTS / 2:
            return self._refine(partition.as_bins, spectra, sizes)
        choices = [Choice(partition, on_knots, failed)]
        for number in sorted(failed):
            choices += self._refine(partition.finer(number), spectra, sizes)
        return choices


class _Audits:
    """Looks at some samples in every bin, for a feature that others could hide.

    A feature is at its sharpest, or first appears, towards some end of a parameter's range. So any
    sample that goes beyond the range of those that were audited is audited too.
    """

    def __init__(self, subbands: Sequence[Subband], accuracy: Accuracy) -> None:
        self.countdown = _AUDIT_INTERVAL
        self._has_skipped = False
        self._first: set[tuple[float, ...]] = set()
        self._ranges: list[tuple[float, float]] = []
        dense = []
        for subband in subbands:
            if subband.is_exact:  # in which nothing can hide
                dense.append(subband)
            else:
                parts = np.array_split(subband.bins, _AUDIT_PARTS)
                dense += [Subband(bins, 0.0, ROUNDING, is_for_audit=True) for bins in parts]
        self._dense = Partition(dense, replace(accuracy, delays=(0.0,)))

    def is_due(self, parameters: Sequence[float]) -> bool:
        if len(self._first) < _FIRST_AUDITS:
            return tuple(parameters) not in self._first
        if self.countdown and self._is_within_ranges(parameters):
            self.countdown -= 1
            self._has_skipped = True
            return False
        return True

    def has_skipped_the_like_of(self, parameters: Sequence[float]) -> bool:
        return self._has_skipped and self._is_within_ranges(parameters)

    def finds_sharp_feature(self, spectra: Spectra, parameters: Sequence[float]) -> bool:
        test = self._dense.at_every_bin
        values = spectra(test.at)
        self._note(parameters)
        if np.isinf(values).any():  # an overflow says nothing of the other samples
            return False
        if not _is_pointwise(spectra, test.at, values):
            return True
        largest = abs(values).max(axis=1, keepdims=True)
        scaled = values / np.where(largest > 0, largest, 1.0)
        return bool(test.failures(scaled, [0.0] * len(values), _AUDIT_TOLERANCE))

    def _note(self, parameters: Sequence[float]) -> None:
        self.countdown = _AUDIT_INTERVAL
        if len(self._first) < _FIRST_AUDITS:
            self._first.add(tuple(parameters))
        ranges = self._ranges or [(value, value) for value in parameters]
        self._ranges = [
            (min(low, value), max(high, value))
            for value, (low, high) in zip(parameters, ranges, strict=True)
        ]

    def _is_within_ranges(self, parameters: Sequence[float]) -> bool:
        for value, (low, high) in zip(parameters, self._ranges, strict=True):
            if not low <= value <= high:
                return False
        return True


def _is_pointwise(spectra: Spectra, at: Frequencies, values: Floats | Complexes) -> bool:
    """Say whether each value depends on its own frequency alone, and not on the array's mean."""
    for end in (slice(None, _KNOTS_FOR_SPECTRUM), slice(-_KNOTS_FOR_SPECTRUM, None)):
        alone = spectra(Frequencies(at.hertz[end], at.reference))
        if not np.allclose(alone, values[:, end], rtol=_AUDIT_TOLERANCE, atol=1e-300):
            return False
    return True


class _RowTest(NamedTuple):
    #: At each frequency of the test, for the row's size Σ w |Ω|².
    weight: Floats
    #: The matrices that take Ω, and if need be |Ω|², to their checksums.
    of_spectrum: sparse.csr_array
    of_power: sparse.csr_array | None = None


class _Test:
    """Compares a partition's spectra at some of its bins with what the knots make of them.

    Each sub-band has a few checksums: its errors, added up over a run of tested bins with factors
    that have no pattern. They are linear in the spectra, so one sparse product gives them all.
    """

    def __init__(self, partition: Partition, accuracy: Accuracy, every_bin: bool) -> None:
        subbands = partition.subbands
        self._numbers = np.flatnonzero([not subband.is_exact for subband in subbands])
        compressed = [subbands[number] for number in self._numbers.tolist()]
        tested = [_tested_bins(subband, accuracy, every_bin) for subband in compressed]
        frequency = np.concatenate([partition.knots, *(bins for bins, _ in tested)])
        #: Where it needs the spectra: the knots, and then the bins that are tested.
        self.at = Frequencies(frequency, accuracy.reference_frequency)
        self._rows: list[_RowTest] = []
        if not compressed:
            return

        weight = np.zeros((len(accuracy.weight), frequency.size))
        for subband, span in zip(subbands, partition.spans, strict=True):
            if subband.is_exact:
                weight[:, span] = accuracy.weight_in(subband)
        weight[:, partition.knots.size :] = np.hstack([nearest for _, nearest in tested])
        waves = [
            np.exp(2j * np.pi * delay * frequency) if delay else 1 for delay in accuracy.delays
        ]
        for row, row_weight in enumerate(weight):
            checksums = [
                sparse.csr_array(_checksums(partition, tested, row, power) * wave)
                for power, wave in enumerate(waves, start=1)
            ]
            self._rows.append(_RowTest(row_weight, *checksums))

    def failures(
        self, spectra: Floats | Complexes, sizes: list[float], tolerance: float
    ) -> set[int]:
        """Return the sub-bands that fail, and raise each row's size to what is seen here.

        One with a value that is not finite fails.
        """
        failed: set[int] = set()
        for row, (weight, of_spectrum, of_power) in enumerate(self._rows):
            spectrum = spectra[row]
            seen = float(np.vdot(spectrum, weight * spectrum).real)
            sizes[row] = size = min(max(sizes[row], seen), _LARGEST_SIZE)
            failed |= self._above(of_spectrum @ spectrum, tolerance**2 * size)
            if of_power is not None and size > 0:
                failed |= self._above(of_power @ (abs(spectrum) ** 2 / size), tolerance**2)
        return failed

    def _above(self, checksums: Floats | Complexes, limit: float) -> set[int]:
        """Return the sub-bands whose checksums have a sum of squares above the limit."""
        if np.vdot(checksums, checksums).real <= limit:
            return set()
        by_subband = checksums.reshape(-1, _TESTED_BINS)
        with np.errstate(over="ignore", invalid="ignore"):
            squares = np.vecdot(by_subband, by_subband).real
        return set(self._numbers[~(squares <= limit)].tolist())


def _tested_bins(subband: Subband, accuracy: Accuracy, every_bin: bool) -> tuple[Floats, Floats]:
    """Return their frequencies, and as (row, bin) the weight of the bins nearest to each."""
    weight = accuracy.weight_in(subband)
    if every_bin:
        return subband.bins, weight
    spread = np.linspace(0, subband.bins.size - 1, _TESTED_BINS).astype(int)
    at_reference = np.argmin(abs(subband.bins - accuracy.reference_frequency))
    tested = np.union1d(spread, [at_reference])
    starts = np.append(0, (tested[1:] + tested[:-1] + 1) // 2)
    return subband.bins[tested], np.add.reduceat(weight, starts, axis=1)


def _checksums(
    partition: Partition, tested: Sequence[tuple[Floats, Floats]], row: int, power: int
) -> sparse.csr_array:
    """Return the matrix that takes |Ω|^power, at the knots and tested bins, to its checksums."""
    on_knots = []
    on_bins = []
    remaining = iter(tested)
    for subband in partition.subbands:
        if subband.is_exact:
            on_knots.append(np.zeros((0, subband.knots.size)))
            continue
        bins, weight = next(remaining)
        index = np.arange(bins.size)
        irregular = np.copysign(1 + np.sin(index**2 * np.sqrt(2)) / 2, np.cos(index**2))
        factors = irregular * weight[row] ** (power / 2)
        runs = index * _TESTED_BINS // bins.size
        sums = sparse.csc_array((factors, (runs, index)), shape=(_TESTED_BINS, bins.size))
        interpolated = np.zeros((_TESTED_BINS, subband.knots.size))
        for first in range(0, bins.size, _BINS_AT_ONCE):
            block = slice(first, first + _BINS_AT_ONCE)
            interpolated += sums[:, block] @ subband.lagrange(bins[block]).T
        on_knots.append(-interpolated)
        on_bins.append(sums)
    return sparse.csr_array(
        sparse.hstack([sparse.block_diag(on_knots), sparse.block_diag(on_bins)])
    )

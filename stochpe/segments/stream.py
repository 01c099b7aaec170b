"""Reading segments from their sources, and giving each cell its final weight.

On the way, a cell that is notched or not finite loses its weight, a segment that is not stationary
is cut, and the weights of overlapping segments are corrected. Data that carries no dates gets
fingerprints, by which it is recognised if it is given twice.
"""

import hashlib
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from stochpe.arrays import Bools, Complexes, Floats, Ints, unrepeated
from stochpe.errors import StochpeError, UnreadableError, UnusableError
from stochpe.physics.detectors import Baseline
from stochpe.physics.grid import Grid
from stochpe.physics.windows import decorrelate
from stochpe.response.overlap import isotropic_overlap
from stochpe.segments.source import Segments, Source, rows_per_block

#: Folding tools mark an empty cell with a PSD product near the largest float.
_SMALLEST_WEIGHT = 1e-200
#: The α at which the isotropic search tests a segment's stationarity.
_SPECTRAL_INDICES = (-5.0, 0.0, 3.0)
#: A fingerprint is a digest of the first few values with data, among so many bins.
_FINGERPRINT_VALUES = 16
_FINGERPRINT_BINS = 2048


class WeightedSegments(NamedTuple):
    """A block of segments, ready to be summed. An empty cell has no weight."""

    #: Each segment's number in its series, and the GPS time of its middle.
    numbers: Ints
    times: Floats
    #: The rest have the shape (time, frequency).
    csd: Complexes
    #: v, the weight of a segment on its own.
    own_weight: Floats
    #: w and wC, which allow for overlapping neighbours.
    weight: Floats
    weighted_csd: Complexes

    def at(self, rows: Bools) -> "WeightedSegments":
        return WeightedSegments._make(array[rows] for array in self)


class _MaskedSegments(NamedTuple):
    """Segments that have passed the cuts, but whose weights do not yet allow for overlaps."""

    #: Each segment's place among those of its reader.
    places: Ints
    csd: Complexes
    weight: Floats

    def first(self) -> "_MaskedSegments":
        return _MaskedSegments._make(array[:1] for array in self)

    def last(self) -> "_MaskedSegments":
        """Return a copy, which does not keep the rest in memory."""
        return _MaskedSegments._make(array[-1:].copy() for array in self)


@dataclass
class Tally:
    """What was noticed while reading. Segments are given by their numbers in the series."""

    #: Segments of which no cell had weight, for whatever reason.
    unused: list[int] = field(default_factory=list)
    nonstationary: list[int] = field(default_factory=list)
    #: The files that were left out, and why.
    unreadable: dict[str, str] = field(default_factory=dict)
    negative_cells: int = 0
    #: Those of the segments that are not dated, each with its file.
    fingerprints: list[tuple[str, str]] = field(default_factory=list)


@dataclass(frozen=True, eq=False)
class SegmentReader:
    """Reads some segments of a series. `select` makes it, and it travels to a worker."""

    baseline: Baseline
    grid: Grid
    notched: Bools
    #: The sources in the order of reading, each with its rows.
    reads: list[tuple[Source, Ints]]
    #: For each segment that is read, its number in the series and its time.
    numbers: Ints
    times: Floats
    #: False for a segment that is read only as a neighbour.
    wanted: Bools
    #: r between each segment and the next of the series.
    correlation: Floats
    stationarity_cut: float | None
    skip_unreadable: bool

    def blocks(self, bins: slice, tally: Tally) -> Iterator[WeightedSegments]:
        """Yield the wanted segments in these bins of the grid, and tally what is left out."""
        used = np.zeros(self.numbers.size, dtype=bool)
        batches = _batched(self._read_and_cut(bins, tally), rows_per_block(bins))
        for before, batch, after in _with_neighbours(batches):
            block = self._weigh(before, batch, after)
            used[batch.places] = unrepeated(batch.weight).max(axis=1) > 0
            wanted = self.wanted[batch.places]
            if not wanted.all():
                block = block.at(wanted)
            if block.weight is not block.own_weight:
                tally.negative_cells += int(np.count_nonzero(block.weight < 0))
            if block.numbers.size:
                yield block
        tally.unused += self.numbers[self.wanted & ~used].tolist()

    def _read_and_cut(self, bins: slice, tally: Tally) -> Iterator[_MaskedSegments]:
        kernel = None
        end_of_read = 0
        for source, rows in self.reads:
            # Counted from the rows, since a source that is skipped yields none of them.
            next_place = end_of_read
            end_of_read += rows.size
            for segments in self._read_source(source, rows, bins, tally):
                places = next_place + np.arange(len(segments.csd))
                next_place += places.size
                csd, weight = _masked(segments, self.notched[bins])
                if source.header.baseline != self.baseline:  # its detectors are the other way round
                    csd = csd.conj()
                if segments.local_weight is not None and self.stationarity_cut is not None:
                    if kernel is None:
                        kernel = sensitivity_kernel(self.baseline, self.grid.frequencies[bins])
                    change = delta_sigma(weight, segments.local_weight, kernel)
                    steady = (change < self.stationarity_cut).all(axis=1)
                    cut = places[~steady & weight.any(axis=1) & self.wanted[places]]
                    tally.nonstationary += self.numbers[cut].tolist()
                    places, csd, weight = places[steady], csd[steady], weight[steady]
                if places.size:
                    yield _MaskedSegments(places, csd, weight)

    def _read_source(
        self, source: Source, rows: Ints, bins: slice, tally: Tally
    ) -> Iterator[Segments]:
        header = source.header
        offset = header.grid.offset_of(self.grid)
        source_bins = slice(bins.start + offset, bins.stop + offset)
        try:
            if header.dated or bins.start > 0:
                yield from source.read(rows, source_bins)
                return
            # The task that has the lowest bins takes the fingerprints, and reads more for that.
            stop = min(max(source_bins.stop, offset + _FINGERPRINT_BINS), header.grid.count)
            name = source.path or header.label
            for csd, weight, _ in source.read(rows, slice(0, stop)):
                tally.fingerprints += [(digest, name) for digest in _fingerprints(csd, offset)]
                yield Segments(csd[:, source_bins], weight[:, source_bins])
        except UnreadableError as error:
            # Other tasks may have read other parts of a file that is not read whole.
            if not header.whole_rows:
                raise StochpeError(
                    f"{error.path} cannot be read: {error.cause}. "
                    "Replace it, or leave it out of the inputs."
                ) from None
            if not self.skip_unreadable:
                raise
            tally.unreadable[error.path] = error.cause

    def _weigh(
        self, before: _MaskedSegments | None, batch: _MaskedSegments, after: _MaskedSegments | None
    ) -> WeightedSegments:
        """Apply the overlap rule to a batch, given the segments just before and after it."""
        with_previous = slice(max(batch.places[0] - 1, 0), batch.places[-1] + 1)
        if self.correlation[with_previous].any():
            padded = _joined([rows for rows in (before, batch, after) if rows is not None])
            adjacent = np.diff(self.numbers[padded.places]) == 1
            correlation = np.where(adjacent, self.correlation[padded.places[:-1]], 0.0)
            weight, weighted_csd = decorrelate(padded.weight, padded.csd, correlation)
            start = 0 if before is None else 1
            inner = slice(start, start + batch.places.size)
            weight, weighted_csd = weight[inner], weighted_csd[inner]
        else:
            weight = batch.weight
            weighted_csd = batch.weight * batch.csd
        return WeightedSegments(
            numbers=self.numbers[batch.places],
            times=self.times[batch.places],
            csd=batch.csd,
            own_weight=batch.weight,
            weight=weight,
            weighted_csd=weighted_csd,
        )


def _masked(segments: Segments, notched: Bools) -> tuple[Complexes, Floats]:
    """Return the CSD and the weight, with none in cells that are notched, empty or not finite."""
    csd = np.ascontiguousarray(segments.csd)
    weight = unrepeated(segments.weight)
    valid = (weight > _SMALLEST_WEIGHT) & (weight < np.inf) & ~notched
    as_reals = csd.reshape(-1).view(np.float64)
    with np.errstate(all="ignore"):  # one product rules out the rare cell that is not finite
        if not np.isfinite(as_reals @ as_reals):
            valid = valid & np.isfinite(csd)
            csd = np.where(valid, csd, 0)
    if valid.all():
        return csd, segments.weight
    return csd, np.broadcast_to(np.where(valid, weight, 0), csd.shape)


def _batched(blocks: Iterable[_MaskedSegments], height: int) -> Iterator[_MaskedSegments]:
    """Join short blocks, such as single frames, until they are worth a matrix product."""
    waiting: list[_MaskedSegments] = []
    rows = 0
    for block in blocks:
        waiting.append(block)
        rows += block.places.size
        if 2 * rows > height:
            batch = _joined(waiting)
            waiting = []
            rows = 0
            yield batch
    if waiting:
        yield _joined(waiting)


def _joined(blocks: list[_MaskedSegments]) -> _MaskedSegments:
    if len(blocks) == 1:
        return blocks[0]
    return _MaskedSegments(
        np.concatenate([block.places for block in blocks]),
        np.concatenate([block.csd for block in blocks]),
        np.concatenate([block.weight for block in blocks]),
    )


def _with_neighbours(
    batches: Iterator[_MaskedSegments],
) -> Iterator[tuple[_MaskedSegments | None, _MaskedSegments, _MaskedSegments | None]]:
    """Yield each batch between the segment before it and the segment after it."""
    before = None
    current = next(batches, None)
    while current is not None:
        following = next(batches, None)
        after = None if following is None else following.first()
        yield before, current, after
        before = current.last()
        current = following


# The stationarity ("delta sigma") cut of the isotropic search


def sensitivity_kernel(baseline: Baseline, frequency: Floats) -> Floats:
    """Return γ² f^(2α−6), whose sum over frequency with a segment's weights is ∝ 1/σ².

    Parameters
    ----------
    baseline : Baseline
    frequency : (n_frequency,) array, in Hz

    Returns
    -------
    (n_frequency, 3) array, for α = −5, 0 and 3.
    """
    exponents = 2 * np.array(_SPECTRAL_INDICES) - 6
    gamma = isotropic_overlap(baseline, frequency)
    return gamma[:, np.newaxis] ** 2 * frequency[:, np.newaxis] ** exponents


def delta_sigma(weight: Floats, local_weight: Floats, kernel: Floats) -> Floats:
    """Return |σ − σ_local| / σ, for each segment's isotropic estimate.

    Parameters
    ----------
    weight, local_weight : (n_time, n_frequency) arrays
        From the PSDs of a segment's neighbours, and from its own, each with its bias.
    kernel : (n_frequency, n_alpha) array
        From `sensitivity_kernel`.

    Returns
    -------
    (n_time, n_alpha) array, which is NaN for a segment with no data.
    """
    usable = (weight > 0) & (local_weight > 0) & np.isfinite(local_weight)
    with np.errstate(invalid="ignore"):
        precision = np.where(usable, weight, 0) @ kernel
        local_precision = np.where(usable, local_weight, 0) @ kernel
        ratio = precision / local_precision
    return abs(1 - np.sqrt(ratio))


# Fingerprints


def _fingerprints(csd: Complexes, offset: int) -> list[str]:
    """Return digests of segments that were read from the start of their input's own band.

    They are taken from the real part of the CSD, so they are the same in every container, for
    either order of the detectors, and whatever is notched later. One is from that start, which
    other stores can match, and one from `offset`, the start of the band in use, which a cropped
    copy can.
    """
    fingerprints = []
    for row in csd.real:
        digests = {_digest(row[start : start + _FINGERPRINT_BINS]) for start in {0, offset}}
        fingerprints += sorted(digests - {""})
    return fingerprints


def _digest(row: Floats) -> str:
    """An empty or constant row says nothing about where it came from, and gets none."""
    values = row[(row != 0) & np.isfinite(row)][:_FINGERPRINT_VALUES]
    if np.unique(values).size < 2:
        return ""
    return hashlib.blake2b(values.tobytes(), digest_size=8).hexdigest()


def distinct_fingerprints(fingerprints: Sequence[tuple[str, str]]) -> list[str]:
    """Return the digests, sorted and without their files. Refuse one that stands twice."""
    file_of: dict[str, str] = {}
    for digest, path in fingerprints:
        if digest in file_of:
            earlier = file_of[digest]
            holders = f"{path} holds" if earlier == path else f"{earlier} and {path} hold"
            raise UnusableError(
                f"{holders} the same data twice, so it would count twice. Give one form of it, "
                "with a pattern such as 'FOLDER/*.hdf5' if need be."
            )
        file_of[digest] = path
    return sorted(file_of)

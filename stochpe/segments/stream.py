"""From sources to weighted blocks: masking, cuts, and the correction for overlapping segments.

The stationarity ("delta sigma") cut of the isotropic search.

Recognising repeated data that carries no dates, such as folded data from other tools.
"""

import hashlib
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from itertools import chain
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


class Block(NamedTuple):
    """Weighted segments, with shape (time, frequency). An empty cell has no weight."""

    #: Each segment's place in its series.
    number: Ints
    times: Floats
    csd: Complexes
    #: v, the weight of a segment on its own.
    own_weight: Floats
    #: w and wC, which allow for overlapping neighbours.
    weight: Floats
    weighted_csd: Complexes


class _Rows(NamedTuple):
    #: Each segment's place in the selection.
    place: Ints
    csd: Complexes
    weight: Floats


@dataclass
class Tally:
    """What was noticed while reading. Segments are given by their place in the series."""

    #: Segments of which no cell had weight, for whatever reason.
    unused: list[int] = field(default_factory=list)
    nonstationary: list[int] = field(default_factory=list)
    unreadable: dict[str, str] = field(default_factory=dict)
    negative_cells: int = 0
    #: Digests of the segments that are not dated, each with its file.
    fingerprints: list[tuple[str, str]] = field(default_factory=list)


@dataclass(frozen=True, eq=False)
class Selection:
    """Some segments of a series, and their overlapping neighbours. It travels to a worker."""

    baseline: Baseline
    grid: Grid
    notched: Bools
    #: The sources in the order of reading, each with its rows.
    runs: list[tuple[Source, Ints]]
    index: Ints
    times: Floats
    #: False for a segment that is read only as a neighbour.
    wanted: Bools
    #: r between each segment and the next of the series.
    correlation: Floats
    stationarity_cut: float | None
    skip_unreadable: bool

    def blocks(self, bins: slice, tally: Tally) -> Iterator[Block]:
        """Yield the wanted segments in these bins of the grid, and note what is left out."""
        used = np.zeros(self.index.size, dtype=bool)
        batches = _batched(self._read(bins, tally), rows_per_block(bins))
        for before, rows, after in _with_neighbours(batches):
            block = self._weigh(before, rows, after)
            used[rows.place] = unrepeated(rows.weight).max(axis=1) > 0
            if not (keep := self.wanted[rows.place]).all():
                block = Block._make(array[keep] for array in block)
            if block.weight is not block.own_weight:
                tally.negative_cells += int(np.count_nonzero(block.weight < 0))
            if block.number.size:
                yield block
        tally.unused += self.index[self.wanted & ~used].tolist()

    def _read(self, bins: slice, tally: Tally) -> Iterator[_Rows]:
        kernel = None
        first = 0
        for source, rows in self.runs:
            place, first = first, first + rows.size
            for segments in self._read_source(source, rows, bins, tally):
                places = place + np.arange(len(segments.csd))
                place += places.size
                csd, weight = _masked(segments, self.notched[bins])
                if source.header.baseline != self.baseline:
                    csd = csd.conj()
                if segments.local_weight is not None and self.stationarity_cut is not None:
                    if kernel is None:
                        kernel = sensitivity_kernel(self.baseline, self.grid.frequencies[bins])
                    change = delta_sigma(weight, segments.local_weight, kernel)
                    steady = (change < self.stationarity_cut).all(axis=1)
                    cut = places[~steady & weight.any(axis=1) & self.wanted[places]]
                    tally.nonstationary += self.index[cut].tolist()
                    places, csd, weight = places[steady], csd[steady], weight[steady]
                if places.size:
                    yield _Rows(places, csd, weight)

    def _read_source(
        self, source: Source, rows: Ints, bins: slice, tally: Tally
    ) -> Iterator[Segments]:
        offset = source.header.grid.offset_of(self.grid)
        wanted = slice(bins.start + offset, bins.stop + offset)
        try:
            if source.header.dated or bins.start:
                yield from source.read(rows, wanted)
                return
            reach = min(max(wanted.stop, offset + BINS_SEARCHED), source.header.grid.count)
            for csd, weight, _ in source.read(rows, slice(0, reach)):
                name = source.path or source.header.label
                tally.fingerprints += [(digest, name) for digest in fingerprints(csd, offset)]
                yield Segments(csd[:, wanted], weight[:, wanted])
        except UnreadableError as error:
            # Other tasks may have read other parts of a file that is read piece by piece.
            if not source.header.whole_rows:
                remedy = "Replace it, or leave it out of the inputs."
                raise StochpeError(
                    f"{error.path} cannot be read: {error.cause}. {remedy}"
                ) from None
            if not self.skip_unreadable:
                raise
            tally.unreadable[error.path] = error.cause

    def _weigh(self, before: _Rows | None, rows: _Rows, after: _Rows | None) -> Block:
        common = (self.index[rows.place], self.times[rows.place], rows.csd, rows.weight)
        if not self.correlation[max(rows.place[0] - 1, 0) : rows.place[-1] + 1].any():
            return Block(*common, rows.weight, rows.weight * rows.csd)
        padded = _joined([piece for piece in (before, rows, after) if piece is not None])
        adjacent = np.diff(self.index[padded.place]) == 1
        correlation = self.correlation[padded.place[:-1]] * adjacent
        weight, weighted_csd = decorrelate(padded.weight, padded.csd, correlation)
        own = slice(int(before is not None), len(padded.place) - int(after is not None))
        return Block(*common, weight[own], weighted_csd[own])


def _masked(segments: Segments, notched: Bools) -> tuple[Complexes, Floats]:
    """Take the weight from cells that are notched, empty or not finite."""
    csd, weight = np.ascontiguousarray(segments.csd), unrepeated(segments.weight)
    valid = (weight > _SMALLEST_WEIGHT) & (weight < np.inf) & ~notched
    parts = csd.reshape(-1).view(np.float64)
    with np.errstate(all="ignore"):  # one product rules out the rare cell that is not finite
        if not np.isfinite(parts @ parts):
            valid = valid & np.isfinite(csd)
            csd = np.where(valid, csd, 0)
    if valid.all():
        return csd, segments.weight
    return csd, np.broadcast_to(np.where(valid, weight, 0), csd.shape)


def _joined(pieces: list[_Rows]) -> _Rows:
    return pieces[0] if len(pieces) == 1 else _Rows(*map(np.concatenate, zip(*pieces, strict=True)))


def _batched(pieces: Iterable[_Rows], height: int) -> Iterator[_Rows]:
    """Join short pieces, such as single frames, until they are worth a matrix product."""
    waiting: list[_Rows] = []
    count = 0
    for piece in pieces:
        waiting.append(piece)
        count += piece.place.size
        if 2 * count > height:
            batch, waiting, count = _joined(waiting), [], 0
            yield batch
    if waiting:
        yield _joined(waiting)


def _with_neighbours(
    batches: Iterator[_Rows],
) -> Iterator[tuple[_Rows | None, _Rows, _Rows | None]]:
    """Yield each batch between the row before it and the row after it."""
    before, current = None, next(batches, None)
    for following in chain(batches, [None]):
        if current is None:
            return
        yield before, current, following and _Rows._make(array[:1] for array in following)
        before, current = _Rows._make(array[-1:].copy() for array in current), following


SPECTRAL_INDICES = (-5.0, 0.0, 3.0)


def sensitivity_kernel(baseline: Baseline, frequency: Floats) -> Floats:
    """Return γ² f^(2α−6), of shape (frequency, α), whose sum with the weights is ∝ 1/σ²."""
    exponents = 2 * np.array(SPECTRAL_INDICES) - 6
    return isotropic_overlap(baseline, frequency)[:, None] ** 2 * frequency[:, None] ** exponents


def delta_sigma(weight: Floats, local_weight: Floats, kernel: Floats) -> Floats:
    """Return |σ − σ_local| / σ, of shape (time, α).

    σ comes from the PSDs of a segment's neighbours and σ_local from its own, each with its bias.
    """
    usable = (weight > 0) & (local_weight > 0) & np.isfinite(local_weight)
    with np.errstate(invalid="ignore"):
        ratio = (np.where(usable, weight, 0) @ kernel) / (
            np.where(usable, local_weight, 0) @ kernel
        )
    return abs(1 - np.sqrt(ratio))


#: A digest is of the first few values with data, among this many bins.
_VALUES, BINS_SEARCHED = 16, 2048


def fingerprints(csd: Complexes, offset: int) -> list[str]:
    """Return digests of segments that were read from the start of their input's own band.

    They are taken from the real part of the CSD, so they are the same in every container, for
    either order of the detectors, and whatever is notched later. One is from that start, which
    other stores can match, and one from `offset`, the start of the band in use, which a cropped
    copy can.
    """
    found = []
    for row in csd.real:
        digests = {_digest(row[start : start + BINS_SEARCHED]) for start in {0, offset}}
        found += sorted(digests - {""})
    return found


def _digest(row: Floats) -> str:
    """An empty or constant row says nothing about where it came from, and gets none."""
    values = row[(row != 0) & np.isfinite(row)][:_VALUES]
    return (
        hashlib.blake2b(values.tobytes(), digest_size=8).hexdigest()
        if np.unique(values).size > 1
        else ""
    )


def distinct(found: Sequence[tuple[str, str]]) -> list[str]:
    """Return the digests in order, or refuse if two files share one."""
    owners: dict[str, str] = {}
    for digest, path in found:
        if digest in owners:
            where = (
                f"{path} holds" if owners[digest] == path else f"{owners[digest]} and {path} hold"
            )
            raise UnusableError(
                f"{where} the same data twice, so it would count twice. Give one form of it, "
                "with a pattern such as 'FOLDER/*.hdf5' if need be."
            )
        owners[digest] = path
    return sorted(owners)

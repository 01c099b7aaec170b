"""The narrowband search, a block of bins at a time, and what an all-sky one keeps on disk.

A block depends on no other, and draws its noise from a seed of its own. So the blocks may be
searched anywhere and in any order, and a search that was stopped need only do those that it lacks.
"""

import json
import zipfile
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

import numpy as np
import zarr

from stochpe.arrays import Bools, Floats, Ints
from stochpe.io import sealed
from stochpe.io.ownership import ALL_SKY_FORMAT
from stochpe.io.writing import check_space, read_json, whole_file, write_json
from stochpe.searches.narrowband import BinBlock, Directions, Estimates, Search
from stochpe.searches.peaks import Draws
from stochpe.searches.trials import no_samples, sample_clusters
from stochpe.store.schema import Variable

FORMAT_VERSION = 1
_BOTH = ("frequency", "pixel")
#: The fields of `Estimates`. Strain powers are too small for single precision.
VARIABLES = {
    "strain_power": Variable(_BOTH, "float64", "the estimate of the strain power"),
    "sigma": Variable(_BOTH, "float64", "its standard deviation"),
    "snr": Variable(_BOTH, "float32", "their ratio"),
    "h0_upper_limit_95": Variable(_BOTH, "float32", "the 95% limit on the strain amplitude"),
}
_PIXELS_PER_CHUNK = 256
#: Each is a ring of its own, whose response takes as much memory as that of many pixels.
_TARGETS_AT_ONCE = 8


class Loudest(NamedTuple):
    """The loudest direction in each bin, for each of `Search.skies`."""

    #: Its number among that sky's directions, as (sky, bin).
    pixel: Ints
    #: The fields of `Estimates`, as (field, sky, bin).
    values: Floats
    #: The highest SNR of any one stored bin, or 0 if that is more, as (nest, sky, bin).
    alone: Floats
    #: Each sky's `sample_clusters`, and after those of several targets, that of them all together.
    samples: Sequence[Floats]
    #: Of the chunks that were written.
    seal: sealed.Seal

    @classmethod
    def joined(cls, blocks: Sequence["Loudest"]) -> "Loudest":
        by_sky = zip(*(block.samples for block in blocks), strict=True)
        return cls(
            np.concatenate([block.pixel for block in blocks], axis=-1),
            np.concatenate([block.values for block in blocks], axis=-1),
            np.concatenate([block.alone for block in blocks], axis=-1),
            [np.concatenate(samples) for samples in by_sky],
            {key: stamp for block in blocks for key, stamp in block.seal.items()},
        )

    @property
    def estimates(self) -> Estimates:
        return Estimates._make(self.values)


def search_block(search: Search, bins: slice, draws: Draws, files: "AllSkyFiles | None") -> Loudest:
    """Search one of `search.blocks`, and keep the results in `files` if those are given."""
    is_combined = bool(search.half_widths.any())
    block = BinBlock(search, bins, draws.draws > 0 and (is_combined or search.pixel_count > 1))
    share_of_draws = draws.draws * (bins.stop - bins.start) / search.grid.count
    samples = []
    for rings in search.skies + [search.rings] * (len(search.targets) > 1):
        if draws.draws and (is_combined or len(rings) > 1):
            random = np.random.default_rng([draws.seed, bins.start])
            samples.append(sample_clusters(block, rings, share_of_draws, random))
        else:
            samples.append(no_samples())

    loudest = _over_the_sky(block, samples, files) if search.nside else _at_targets(block, samples)
    if files:
        files.save(bins, loudest)
    return loudest


def _at_targets(block: BinBlock, samples: Sequence[Floats]) -> Loudest:
    rings = block.search.rings
    values = []
    alone = []
    for first in range(0, len(rings), _TARGETS_AT_ONCE):
        estimates, alone_here = block.estimate(Directions(rings[first : first + _TARGETS_AT_ONCE]))
        values.append(np.swapaxes(estimates, 1, 2))
        alone.append(np.swapaxes(alone_here, 1, 2).clip(0))
    pixel = np.zeros((len(rings), block.bins.stop - block.bins.start), np.int64)
    return Loudest(pixel, np.hstack(values), np.hstack(alone), samples, {})


def _over_the_sky(
    block: BinBlock, samples: Sequence[Floats], files: "AllSkyFiles | None"
) -> Loudest:
    search = block.search
    rows = np.arange(block.bins.stop - block.bins.start)
    pixel = np.zeros(rows.size, np.int64)
    values = np.full((len(VARIABLES), rows.size), np.nan)
    highest = np.full(rows.size, -np.inf)
    alone = np.zeros((len(search.nests), rows.size))
    seal: sealed.Seal = {}
    for first in range(0, search.pixel_count, _PIXELS_PER_CHUNK):
        pixels = slice(first, first + _PIXELS_PER_CHUNK)
        estimates, alone_here = block.estimate(Directions(search.rings, pixels))
        alone = np.maximum(alone, alone_here.max(axis=-1))
        best = np.fmax(estimates.snr, -np.inf).argmax(axis=1)
        at_best = Estimates._make(array[rows, best] for array in estimates)
        is_louder = at_best.snr > highest
        highest[is_louder] = at_best.snr[is_louder]
        pixel[is_louder] = first + best[is_louder]
        values[:, is_louder] = np.array(at_best)[:, is_louder]
        if files:
            for name, array in zip(VARIABLES, estimates, strict=True):
                seal |= sealed.write_block(files.root, name, (block.bins, pixels), array)
    return Loudest(pixel[np.newaxis], values[:, np.newaxis], alone[:, np.newaxis], samples, seal)


@dataclass(frozen=True)
class AllSkyFiles:
    """The Zarr of every pixel, as it is filled, and a note of each block that is finished."""

    #: One that `workspace` gave for this very search.
    folder: Path

    @property
    def root(self) -> Path:
        return self.folder / "output"

    @property
    def _notes(self) -> Path:
        return self.folder / "parts"

    def begin(self, search: Search) -> None:
        """Make the Zarr, unless an earlier run has."""
        axes_seal = read_json(self._notes / "axes.json")
        if axes_seal and not sealed.broken_files(self.root, axes_seal):
            return
        axes_seal = _declare(self.root, search)
        self._notes.mkdir(exist_ok=True)
        write_json(self._notes / "axes.json", axes_seal)

    def save(self, bins: slice, loudest: Loudest) -> None:
        arrays = loudest._asdict()
        arrays["seal"] = json.dumps(loudest.seal)
        with whole_file(self._note_of(bins)) as path:
            np.savez(path, **arrays)

    def load(self, bins: slice) -> Loudest | None:
        """Return a block that was finished, if its note and its chunks are still whole."""
        try:
            with self._note_of(bins).open("rb") as file, np.load(file) as note:
                loudest = Loudest._make(note[field] for field in Loudest._fields)
        except (OSError, ValueError, KeyError, EOFError, zipfile.BadZipFile):
            return None
        seal = json.loads(str(loudest.seal))
        return None if sealed.broken_files(self.root, seal) else loudest._replace(seal=seal)

    def finish(self, seal: sealed.Seal, flagged: Bools, summary: Mapping[str, object]) -> None:
        """Add the flags of lines, and mark the Zarr as whole. `seal` is that of all the blocks."""
        group = zarr.open_group(self.root, mode="r+", zarr_format=3)
        sealed.create_array(group, "instrumental", {"frequency": flagged.size}, {}, "bool", {})
        seal = seal | read_json(self._notes / "axes.json")
        seal |= sealed.write_rows(self.root, "instrumental", slice(None), flagged)
        attributes = {"format": ALL_SKY_FORMAT, "format_version": FORMAT_VERSION, **summary}
        sealed.close_seal(self.root, seal, attributes)

    def _note_of(self, bins: slice) -> Path:
        return self._notes / f"bins-{bins.start}.npz"


def _declare(root: Path, search: Search) -> sealed.Seal:
    """Create an all-sky search's arrays, and write their axes."""
    sky = Directions(search.rings)
    sizes = {"frequency": search.grid.count, "pixel": sky.size}
    bytes_each = sum(np.dtype(variable.dtype).itemsize for variable in VARIABLES.values())
    check_space(root.parent, bytes_each * search.grid.count * sky.size, "nside")
    group = zarr.open_group(root, mode="w", zarr_format=3)
    chunks = {"frequency": search.block_size, "pixel": _PIXELS_PER_CHUNK}
    for name, variable in VARIABLES.items():
        described = {"long_name": variable.meaning, "coordinates": "ra_deg dec_deg"}
        sealed.create_array(group, name, sizes, chunks, variable.dtype, described, fill=np.nan)
    axes = {
        "frequency": search.grid.frequencies,
        "pixel": np.arange(sky.size),
        "ra_deg": np.degrees(sky.ra),
        "dec_deg": np.degrees(sky.dec),
    }
    seal: sealed.Seal = {}
    for name, values in axes.items():
        size = {name if name in sizes else "pixel": values.size}
        sealed.create_array(group, name, size, {}, values.dtype.name, {})
        seal |= sealed.write_rows(root, name, slice(None), values)
    return seal

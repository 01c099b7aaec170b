"""pygwb's `psds_csds_*.npz`, with rejected segments and settings from the files beside it."""

import zipfile
import zlib
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from stochpe.arrays import Bools, Floats, Ints
from stochpe.errors import StochpeError, UnreadableError
from stochpe.physics.grid import Grid
from stochpe.physics.intervals import around, touching
from stochpe.segments.formats.pygwb_settings import settle, tag_of
from stochpe.segments.options import Scan
from stochpe.segments.source import Header, Segments, rows_per_block, spans, weight_from_psds

NAME = "pygwb npz"
_SPECTRA = ("avg_csd", "avg_psd_1", "avg_psd_2")


@dataclass(frozen=True, eq=False)
class PygwbFile:
    header: Header
    path: str
    times: Floats
    #: The file's rows that pygwb did not reject, and the bins that it notched.
    accepted: Ints
    notched: Bools
    factor: float

    def read(self, rows: Ints, bins: slice) -> Iterator[Segments]:
        spectra = _load(self.path, _SPECTRA)
        csd, psd_1, psd_2 = (spectra[name] for name in _SPECTRA)
        shape = (self.header.details["segments"], self.header.grid.count)
        if not csd.shape == psd_1.shape == psd_2.shape == shape:
            raise UnreadableError(self.path, "its spectra do not fit its times and frequencies")
        if (csd.dtype, psd_1.dtype, psd_2.dtype) != (np.complex128, np.float64, np.float64):
            raise UnreadableError(self.path, "its CSD must be complex128 and its PSDs float64")
        for span, keep in spans(self.accepted[rows], rows_per_block(bins)):
            weight = weight_from_psds(self.factor, psd_1[span, bins][keep], psd_2[span, bins][keep])
            weight[:, self.notched[bins]] = 0
            yield Segments(csd[span, bins][keep], weight)


def recognises(path: str, head: bytes) -> bool:
    try:
        with zipfile.ZipFile(path) as archive:
            return head.startswith(b"PK") and "avg_csd.npy" in archive.namelist()
    except (OSError, zipfile.BadZipFile):
        return False


def open_sources(path: str, scan: Scan) -> list[PygwbFile]:
    axes = _load(path, ("avg_freqs", "avg_csd_times"), optional=("csd_times",))
    starts = np.ravel(axes["avg_csd_times"]).astype(np.float64)
    if not starts.size or not np.isfinite(starts).all():
        raise UnreadableError(path, "its avg_csd_times are empty or not finite")
    grid, index = Grid.through(np.ravel(axes["avg_freqs"]))
    if index.size != grid.count:
        raise StochpeError("Its avg_freqs skip some bins. Save the whole band.")

    file = Path(path)
    settings = settle(file, starts, axes.get("csd_times"), grid, scan)
    prefix = file.name.partition("psds_csds")[0] if "psds_csds" in file.name else ""
    verdicts = file.with_name(f"{prefix}point_estimate_sigma_{tag_of(file)}.npz")
    rejected, notched, notes = _read_verdicts(verdicts, grid)
    accepted = np.flatnonzero(~touching(around(starts, 0.1), around(rejected, 0.0)))
    header = Header(
        NAME,
        path,
        "unfolded",
        settings.baseline,
        grid,
        settings.duration,
        correlation=settings.correlation,
        whole_rows=True,
        assumptions=(*settings.assumptions, *notes),
        details={
            "segments": starts.size,
            "rejected_by_pygwb": starts.size - accepted.size,
            "notched_by_pygwb": zlib.crc32(notched.tobytes()) if notched.any() else None,
            **settings.details,
        },
    )
    times = starts[accepted] + settings.duration / 2
    return [PygwbFile(header, path, times, accepted, notched, settings.factor)]


def _read_verdicts(file: Path, grid: Grid) -> tuple[Floats, Bools, list[str]]:
    """Return the start times that pygwb rejected, the bins that it notched, and what to note."""
    notched = np.zeros(grid.count, dtype=bool)
    if not file.exists():
        return np.empty(0), notched, ["no segment was rejected: point_estimate_sigma_* is absent"]
    verdicts = _load(str(file), ("badGPStimes",), optional=("frequency_mask",))
    notched = ~np.asarray(verdicts.get("frequency_mask", ~notched), dtype=bool)
    if notched.shape != (grid.count,):
        raise UnreadableError(str(file), "its frequency_mask does not fit the data's frequencies")
    notes = ["the bins that pygwb notched stay notched"] if notched.any() else []
    return np.ravel(verdicts["badGPStimes"]).astype(np.float64), notched, notes


def _load(path: str, names: tuple[str, ...], optional: tuple[str, ...] = ()) -> dict[str, Any]:
    """Read only these arrays. Others in pygwb's files are pickles, which are never opened."""
    try:
        with open(path, "rb") as stream, np.lib.npyio.NpzFile(stream, allow_pickle=False) as file:
            return {name: file[name] for name in (*names, *set(optional) & set(file))}
    except (OSError, ValueError, KeyError, EOFError, zipfile.BadZipFile, zlib.error) as error:
        raise UnreadableError(path, str(error).strip("\"'")) from None

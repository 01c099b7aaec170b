"""PyStoch's folded HDF5 files, whose grid and factors are in a `framesets.ini`."""

import os
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from difflib import get_close_matches
from pathlib import Path
from typing import Any

import numpy as np
import pydantic

from stochpe.arrays import Floats, Ints
from stochpe.diagnostics.inputs import about_stated_bias, read_as_sidereal_seconds, unknown_window
from stochpe.diagnostics.register import Remarks
from stochpe.errors import StochpeError, UnreadableError
from stochpe.io.settings import Settings, context, read_ini
from stochpe.physics import windows
from stochpe.physics.detectors import DETECTORS, baseline_in_name, find_baseline, match_baseline
from stochpe.physics.grid import Grid
from stochpe.physics.intervals import EARLIEST_GPS
from stochpe.physics.sidereal import times_at_sidereal_seconds
from stochpe.segments.source import (
    Header,
    InputScan,
    Segments,
    rows_per_block,
    sample_window,
    spans,
    without_overlap_correction,
)

NAME = "PyStoch HDF5"
_DATASETS = ("csd", "sigma_sq_inv", "gps_times_mid")
#: The mean square of a Hann window.
_HANN_W1W2BAR = 3 / 8
#: How far above a file its `framesets.ini` is sought.
_FOLDERS_SEARCHED = 5
#: The score of a section whose path is the file's own folder, which no other reaches.
_SAME_FOLDER = 1000


@dataclass(frozen=True, eq=False)
class PyStochSource:
    header: Header
    path: str
    times: Floats
    #: The weight divided by `sigma_sq_inv`.
    factor: float

    def read(self, rows: Ints, bins: slice) -> Iterator[Segments]:
        with _opened(self.path) as file:
            csd = file["csd"]
            sigma_sq_inv = file["sigma_sq_inv"]
            for span, keep in spans(rows, rows_per_block(bins)):
                with np.errstate(over="ignore"):
                    weight = self.factor * sigma_sq_inv[span, bins][keep]
                yield Segments(csd[span, bins][keep], weight)


def recognises(path: str, head: bytes) -> bool:
    if not head.startswith(b"\x89HDF"):
        return False
    with _opened(path) as file:
        return "sigma_sq_inv" in file


def open_sources(path: str, scan: InputScan) -> list[PyStochSource]:
    times, bin_count = _read_axes(path)
    where, frameset = _find_frameset(Path(path))
    if baseline_in_name(Path(path).stem) is None:
        first_unnamed = scan.memo.setdefault(where, path)
        if first_unnamed != path:
            raise StochpeError(
                f"Neither it nor {first_unnamed} has a baseline in its name, and {where} cannot "
                "vouch for both. Name them like H1L1_compressed.hdf5."
            )
    with context(where):
        baseline = find_baseline(frameset.ifo1 + frameset.ifo2)
        grid = frameset.grid()
        if grid.count != bin_count:
            raise StochpeError(
                f"It gives {grid.count} frequencies ({grid}), but the data has {bin_count}. "
                "Correct flow, fhigh or deltaF."
            )

    # segDuration is the step between sidereal bins: half of a segment's length.
    duration = 2 * frameset.segDuration
    remarks = Remarks()
    remarks.assume(f"segments of {duration:g} s, twice the segDuration in {where}")
    remarks.note(about_stated_bias(duration, grid.step, frameset.bias))
    if times.size and times.max() < EARLIEST_GPS:
        remarks.note([read_as_sidereal_seconds("gps_times_mid", times[0])])
        times = times_at_sidereal_seconds(times)
    window_factor = frameset.winFactor
    if window_factor == 1:
        window_factor = _uncorrected_factor(frameset, scan, remarks)
        if window_factor < 1:
            # gwfolding then also stamps a bin with its segments' start, not their second quarter's.
            times = times + frameset.segDuration / 2

    header = Header(
        format=NAME,
        label=path,
        kind="folded",
        baseline=baseline,
        grid=grid,
        duration=frameset.segDuration,
        assumptions=tuple(remarks.assumptions),
        caveats=tuple(remarks.caveats),
        details=frameset.model_dump() | {"window_factor": window_factor},
    )
    factor = windows.segment_weight(duration, grid.step, window_factor, frameset.bias)
    return [PyStochSource(header, path, times, factor)]


def _read_axes(path: str) -> tuple[Floats, int]:
    """Return a file's times and its number of bins, if its arrays fit them."""
    with _opened(path) as file:
        csd, sigma_sq_inv, gps_times_mid = (file[name] for name in _DATASETS)
        times = np.ravel(gps_times_mid[()]).astype(np.float64)
        shapes_fit = csd.shape == sigma_sq_inv.shape and csd.shape[:-1] == times.shape
        if not shapes_fit or not np.isfinite(times).all():
            raise UnreadableError(path, f"its {', '.join(_DATASETS)} do not fit together")
        if csd.dtype != np.complex128 or sigma_sq_inv.dtype != np.float64:
            raise UnreadableError(path, "its csd must be complex128 and sigma_sq_inv float64")
        return times, csd.shape[1]


@contextmanager
def _opened(path: str) -> Iterator[Any]:
    import h5py

    try:
        access = h5py.h5p.create(h5py.h5p.FILE_ACCESS)
        access.set_file_locking(False, True)
        access.set_sieve_buf_size(0)  # or HDF5 reads 64 kB for each piece of a row
        with h5py.File(h5py.h5f.open(os.fsencode(path), h5py.h5f.ACC_RDONLY, access)) as file:
            yield file
    except (OSError, KeyError, RuntimeError) as error:
        raise UnreadableError(path, str(error).strip("\"'")) from None


# framesets.ini


class _Frameset(Settings):
    """A section of `framesets.ini`, under PyStoch's own names."""

    ifo1: str
    ifo2: str
    flow: pydantic.NonNegativeFloat
    fhigh: pydantic.PositiveFloat
    deltaF: pydantic.PositiveFloat
    segDuration: pydantic.PositiveFloat
    winFactor: float = pydantic.Field(gt=0, le=1)
    bias: pydantic.PositiveFloat
    #: The window's mean square, which tells a winFactor that is really 1 from one set to 1.
    w1w2bar: float | None = pydantic.Field(None, exclude=True)

    @pydantic.field_validator("w1w2bar", mode="wrap")
    @classmethod
    def _only_if_sound(cls, value: Any, validate: Callable[[Any], float | None]) -> float | None:
        with suppress(pydantic.ValidationError):
            return validate(value)
        return None

    def grid(self) -> Grid:
        """PyStoch takes the bin nearest to fhigh as the last."""
        high = self.fhigh + self.deltaF / 2
        return Grid.spanning(self.flow, high * (1 - 1e-9), self.deltaF)


def _uncorrected_factor(frameset: _Frameset, scan: InputScan, remarks: Remarks) -> float:
    """Return W for a winFactor of 1, which gwfolding writes if its overlap correction is off."""
    mean_square = frameset.w1w2bar or np.nan
    name = scan.take("window")
    if name is None and abs(mean_square - _HANN_W1W2BAR) < 1e-3:
        name = "hann"
    if name is None:
        has_no_window = abs(mean_square - 1) < 1e-3
        if not has_no_window:
            remarks.note([unknown_window()])
        return 1.0
    window = sample_window(name)
    window_factor = windows.window_factor(window)
    if window_factor > 0.999:
        return 1.0
    return without_overlap_correction(window_factor, windows.overlap_correlation(window), remarks)


def _find_frameset(file: Path) -> tuple[str, _Frameset]:
    """Return the place and the content of a file's section, in the nearest file that has one."""
    named = baseline_in_name(file.stem)
    candidates = [folder / "framesets.ini" for folder in file.parents[:_FOLDERS_SEARCHED]]
    inis = [ini for ini in candidates if ini.is_file()]
    for ini in inis:
        sections = read_ini(ini, "frameset list")
        scores = {
            name: _score(name, section, ini.parent, file.parent)
            for name, section in sections.items()
            if named is None or _may_be_of(section, named.name)
        }
        # A folder that was moved along with its only section is still described by it.
        least_score = 0 if ini.parent == file.parent else 1
        best_score = max([least_score, *scores.values()])
        best = [name for name, score in scores.items() if score == best_score]
        framesets = [_parse(sections[name], f"{ini} [{name}]") for name in best]
        if len(set(framesets)) > 1:
            raise StochpeError(
                f"The sections {' and '.join(best)} of {ini} both fit it, and differ. "
                "Set the right one's path to this file's folder."
            )
        if best:
            return f"{ini} [{best[0]}]", framesets[0]
    problem = f"No section of {inis[0]} has its folder and detectors" if inis else "It has no grid"
    raise StochpeError(
        f"{problem}. Put the framesets.ini that PyStoch's read_frames wrote beside it or above "
        "it, with the section's path set to this file's folder."
    )


def _may_be_of(section: dict[str, str], baseline: str) -> bool:
    stated = match_baseline(section.get("ifo1", "") + section.get("ifo2", ""), DETECTORS.values())
    return stated is None or stated.name == baseline


def _score(name: str, section: dict[str, str], ini_folder: Path, folder: Path) -> int:
    """Score a section: its path is the folder, or else ends like it, as after a move."""
    stated = Path(section.get("path", name).replace("\\", "/"))
    if os.path.realpath(ini_folder / stated) == os.path.realpath(folder):
        return _SAME_FOLDER
    common_parts = 0
    for stated_part, part in zip(reversed(stated.parts), reversed(folder.parts), strict=False):
        if stated_part != part:
            break
        common_parts += 1
    return max(common_parts, 1) if name == folder.name else common_parts


def _parse(section: dict[str, str], where: str) -> _Frameset:
    with context(where):
        for key, field in _Frameset.model_fields.items():
            if field.is_required() and key.lower() not in section:
                near = get_close_matches(key.lower(), section, n=1, cutoff=0.75)
                remedy = f"Is '{near[0]}' a misspelling of it?" if near else "Add it."
                raise StochpeError(f"The setting '{key}' is missing. {remedy}")
        return _Frameset.of({key: section.get(key.lower()) for key in _Frameset.model_fields})

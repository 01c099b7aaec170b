"""PyStoch's folded HDF5 files, whose grid and factors are in a `framesets.ini`."""

import os
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from difflib import get_close_matches
from itertools import takewhile
from pathlib import Path
from typing import Any

import numpy as np
import pydantic

from stochpe.arrays import Floats, Ints
from stochpe.diagnostics.inputs import (
    about_stated_bias,
    read_as_sidereal_seconds,
    unknown_window,
)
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
    Scan,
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


class _Frameset(Settings):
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


@dataclass(frozen=True, eq=False)
class PyStochFile:
    header: Header
    path: str
    times: Floats
    #: The weight divided by `sigma_sq_inv`.
    factor: float

    def read(self, rows: Ints, bins: slice) -> Iterator[Segments]:
        with _opened(self.path) as file:
            csd, inverse = file["csd"], file["sigma_sq_inv"]
            for span, keep in spans(rows, rows_per_block(bins)):
                with np.errstate(over="ignore"):
                    weight = self.factor * inverse[span, bins][keep]
                yield Segments(csd[span, bins][keep], weight)


def recognises(path: str, head: bytes) -> bool:
    if not head.startswith(b"\x89HDF"):
        return False
    with _opened(path) as file:
        return "sigma_sq_inv" in file


def open_sources(path: str, scan: Scan) -> list[PyStochFile]:
    with _opened(path) as file:
        csd, inverse, times = (file[name] for name in _DATASETS)
        times, shape = np.ravel(times[()]).astype(np.float64), csd.shape
        if shape != inverse.shape or shape[:-1] != times.shape or not np.isfinite(times).all():
            raise UnreadableError(path, f"its {', '.join(_DATASETS)} do not fit together")
        if (csd.dtype, inverse.dtype) != (np.complex128, np.float64):
            raise UnreadableError(path, "its csd must be complex128 and sigma_sq_inv float64")

    where, frameset = _find_frameset(Path(path))
    if baseline_in_name(Path(path).stem) is None and scan.memo.setdefault(where, path) != path:
        raise StochpeError(
            f"Neither it nor {scan.memo[where]} has a baseline in its name, and {where} cannot "
            "vouch for both. Name them like H1L1_compressed.hdf5."
        )
    with context(where):
        baseline = find_baseline(frameset.ifo1 + frameset.ifo2)
        # PyStoch takes the bin nearest to fhigh as the last.
        high = frameset.fhigh + frameset.deltaF / 2
        grid = Grid.spanning(frameset.flow, high * (1 - 1e-9), frameset.deltaF)
        if grid.count != shape[1]:
            raise StochpeError(
                f"It gives {grid.count} frequencies ({grid}), but the data has {shape[1]}. "
                "Correct flow, fhigh or deltaF."
            )
    # segDuration is the step between sidereal bins: half of a segment's length.
    duration = 2 * frameset.segDuration
    remarks = Remarks([f"segments of {duration:g} s, twice the segDuration in {where}"])
    remarks.caveats += about_stated_bias(duration, grid.step, frameset.bias)
    if times.size and times.max() < EARLIEST_GPS:
        remarks.caveats.append(read_as_sidereal_seconds("gps_times_mid", times[0]))
        times = times_at_sidereal_seconds(times)
    window_factor = frameset.winFactor
    if window_factor == 1 and (window_factor := _uncorrected_factor(frameset, scan, remarks)) < 1:
        # gwfolding then also stamps a bin with its segments' start, not their second quarter's.
        times = times + frameset.segDuration / 2
    factor = windows.segment_weight(duration, grid.step, window_factor, frameset.bias)
    header = Header(
        NAME,
        path,
        "folded",
        baseline,
        grid,
        frameset.segDuration,
        assumptions=tuple(remarks.assumptions),
        caveats=tuple(remarks.caveats),
        details=frameset.model_dump() | {"window_factor": window_factor},
    )
    return [PyStochFile(header, path, times, factor)]


def _uncorrected_factor(frameset: _Frameset, scan: Scan, remarks: Remarks) -> float:
    """Return W for a winFactor of 1, which gwfolding writes if its overlap correction is off."""
    mean_square = frameset.w1w2bar or np.nan
    name = scan.take("window") or ("hann" if abs(mean_square - _HANN_W1W2BAR) < 1e-3 else None)
    if name is None and not abs(mean_square - 1) < 1e-3:
        remarks.caveats.append(unknown_window())
    if name is None or (window_factor := windows.window_factor(sample_window(name))) > 0.999:
        return 1.0
    correlation = windows.overlap_correlation(sample_window(name))
    return without_overlap_correction(window_factor, correlation, remarks)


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


def _find_frameset(file: Path) -> tuple[str, _Frameset]:
    """Return the section for a file, from the nearest `framesets.ini` that has one."""
    named = baseline_in_name(file.stem)
    inis = [ini for folder in file.parents[:5] if (ini := folder / "framesets.ini").is_file()]
    for ini in inis:
        sections = read_ini(ini, "frameset list")
        fits = {
            name: _fit(name, section, ini.parent, file.parent)
            for name, section in sections.items()
            if named is None or _may_be(section, named.name)
        }
        # A folder that was moved along with its only section is still described by it.
        least = 0 if ini.parent == file.parent else 1
        best = [name for name, fit in fits.items() if fit == max(fits.values()) >= least]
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


def _may_be(section: dict[str, str], baseline: str) -> bool:
    stated = match_baseline(section.get("ifo1", "") + section.get("ifo2", ""), DETECTORS.values())
    return stated is None or stated.name == baseline


def _fit(name: str, section: dict[str, str], ini_folder: Path, folder: Path) -> int:
    """Score a section: its path is the folder, or else ends like it, as after a move."""
    stated = Path(section.get("path", name).replace("\\", "/"))
    if os.path.realpath(ini_folder / stated) == os.path.realpath(folder):
        return 1000
    alike = map(str.__eq__, reversed(stated.parts), reversed(folder.parts))
    return max(len(list(takewhile(bool, alike))), name == folder.name)


def _parse(section: dict[str, str], where: str) -> _Frameset:
    with context(where):
        for key, field in _Frameset.model_fields.items():
            if field.is_required() and key.lower() not in section:
                near = get_close_matches(key.lower(), section, n=1, cutoff=0.75)
                remedy = f"Is '{near[0]}' a misspelling of it?" if near else "Add it."
                raise StochpeError(f"The setting '{key}' is missing. {remedy}")
        return _Frameset.of({key: section.get(key.lower()) for key in _Frameset.model_fields})

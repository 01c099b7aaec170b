"""Stochastic intermediate data in frames: unfolded (SID) or folded (FSID), one segment a frame.

A run has hundreds of thousands of files, too many to open while planning. Files with standard
names, PREFIX-GPS-DURATION.gwf, are taken to be like the first with their prefix, and the worker
that reads each one checks that it is.
"""

import os
import re
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from stochpe.arrays import Floats, Ints
from stochpe.errors import StochpeError, UnreadableError, suggest
from stochpe.files.settings import context, known_keys
from stochpe.physics import windows
from stochpe.physics.detectors import DETECTORS, Baseline
from stochpe.physics.grid import Grid
from stochpe.physics.intervals import SAME_TIME
from stochpe.physics.naming import match_baseline
from stochpe.segments.formats.gwf import FrameFile
from stochpe.segments.options import Scan, sample_window
from stochpe.segments.source import Header, Segments, weight_from_psds

NAME = "SID or FSID frames"
#: Each role's usual channel, after the colon. A combined `weight` holds 1 / (P₁P₂).
CHANNELS = {
    "csd_real": "ReCSD",
    "csd_imag": "ImCSD",
    "csd": "CSD",
    "psd": "AdjacentPSD",
    "local_psd": "LocalPSD",
    "weight": "AdjacentPSD",
}
_GRID_SCALARS = ("flow", "fhigh", "deltaF", "segmentDuration")
_OTHER_SCALARS = (
    "foldedSegmentDuration",
    "winFactor",
    "w1w2bar",
    "w1w2squaredbar",
    "w1w2ovlsquaredbar",
    "bias",
)
_STANDARD_NAME = re.compile(r"(.*)-(\d{9,10})-(\d+)\.gwf")


@dataclass(frozen=True, eq=False)
class _Layout:
    """Where a set of like frames keeps its numbers."""

    header: Header
    #: The type of every channel that is read.
    types: dict[str, str]
    time: str
    scalars: dict[str, float]
    #: One complex channel or two real ones; two PSDs or one combined weight; two PSDs or none.
    csd: list[str]
    noise: list[str]
    local_noise: list[str]
    #: The weight times P₁P₂, for the neighbours' PSDs and for the segment's own.
    factor: float
    local_factor: float


@dataclass(frozen=True, eq=False, slots=True)
class Frame:
    layout: _Layout
    path: str
    start: float
    position: int = 0
    frames_in_file: int = 1

    @property
    def header(self) -> Header:
        return self.layout.header

    @property
    def times(self) -> Floats:
        return np.array([self.start + self.header.duration / 2])

    def read(self, rows: Ints, bins: slice) -> Iterator[Segments]:
        layout, file = self.layout, FrameFile(self.path)

        def channel(name: str) -> Any:
            return file.read(name, layout.types[name], self.position)

        def spectrum(name: str) -> Any:
            if (values := channel(name)).size != self.header.grid.count:
                raise UnreadableError(self.path, f"{name} does not fit {self.header.grid}")
            return values[np.newaxis, bins]

        stated = {name: channel(name)[0] for name in (layout.time, *layout.scalars)}
        self._check(stated | {"number of frames": len(file)})
        csd = spectrum(layout.csd[0]).astype(np.complex128)
        if len(layout.csd) == 2:
            csd.imag = spectrum(layout.csd[1])
        if len(layout.noise) == 2:
            weight = weight_from_psds(layout.factor, *map(spectrum, layout.noise))
        else:
            with np.errstate(over="ignore"):
                weight = layout.factor * spectrum(layout.noise[0])
        local = None
        if layout.local_noise:
            local = weight_from_psds(layout.local_factor, *map(spectrum, layout.local_noise))
        yield Segments(csd, weight, local)

    def _check(self, stated: dict[str, float]) -> None:
        expected = self.layout.scalars | {
            self.layout.time: self.start,
            "number of frames": self.frames_in_file,
        }
        for name, value in expected.items():
            tolerance = SAME_TIME if name == self.layout.time else 1e-9 * abs(value)
            if not abs(stated[name] - value) <= tolerance:
                raise StochpeError(
                    f"{self.path}: its {name} is {stated[name]:.12g}, but its name and the first "
                    f"file like it imply {value:.12g}. Give it its true name, and keep frames "
                    "with other settings in a folder of their own."
                )


def has_standard_name(path: str) -> bool:
    return bool(_STANDARD_NAME.fullmatch(path))


def recognises(path: str, head: bytes) -> bool:
    return head.startswith(b"IGWD")


def open_sources(path: str, scan: Scan) -> list[Frame]:
    name = _STANDARD_NAME.fullmatch(path)
    family = name and ("frames", name[1], name[3])
    if name and family in scan.memo:
        return [Frame(scan.memo[family], path, float(name[2]))]

    file = FrameFile(path)
    label = f"{name[1]}-*.gwf" if name else os.path.join(os.path.dirname(path), "*.gwf")
    layout = _find_layout(file, label, scan)
    # Like frames share one layout, and so one entry in the store's record.
    alike = ("layout", label, *layout.types.items(), *layout.scalars.items())
    layout = scan.memo.setdefault(alike, layout)
    starts = [float(file.read(layout.time, "REAL8", n)[0]) for n in range(len(file))]
    if name and starts == [float(name[2])] and float(name[3]) == layout.header.duration:
        scan.memo[family] = layout
    return [Frame(layout, path, start, n, len(starts)) for n, start in enumerate(starts)]


def _find_layout(file: FrameFile, label: str, scan: Scan) -> _Layout:
    present = file.channels()
    prefix, baseline = _find_baseline(present)
    scalars = {}
    for key in (*_GRID_SCALARS, *_OTHER_SCALARS):
        if (name := f"{prefix}:{key}") in present or key in _GRID_SCALARS:
            scalars[key] = float(file.read(name, file.type_of(_need(name, present)), 0)[0])
    if bad := [k for k, v in scalars.items() if not np.isfinite(v) or v < 0]:
        raise UnreadableError(file.path, f"its {bad[0]} is {scalars[bad[0]]}")
    step, folded = scalars["deltaF"], "foldedSegmentDuration" in scalars
    grid = Grid.spanning(scalars["flow"], scalars["fhigh"] + step * 0.49, step)
    csd, noise, local = _find_spectra(present, prefix, scan)

    window_factor, correlation, bias, assumptions = _find_factors(scalars, folded, scan)
    cut = None if folded else scan.options.stationarity_cut
    if cut is None or len(noise) == 1 or not set(local) <= set(present):
        local = []
        if cut is not None:
            assumptions.append("no stationarity cut is made, as the frames lack the local PSDs")
    if len(noise) == 1:
        assumptions.append(f"{noise[0]} holds 1 / (P1 P2)")

    scalar_channels = {f"{prefix}:{key}": value for key, value in scalars.items()}
    time = f"{prefix}:GPStime"
    types = {name: file.type_of(name) for name in (time, *scalar_channels, *csd, *noise, *local)}
    _check_types(file, types, time, csd, noise)
    header = Header(
        "FSID frames" if folded else "SID frames",
        label,
        "folded" if folded else "unfolded",
        baseline,
        grid,
        scalars["foldedSegmentDuration" if folded else "segmentDuration"],
        correlation=correlation,
        whole_rows=True,
        assumptions=tuple(assumptions),
        details={"channels": csd + noise + local, "window_factor": window_factor, "bias": bias},
    )
    # A segment's own PSD has half the averages of its two neighbours', so twice the bias² − 1.
    factor, local_factor = (
        windows.segment_weight(scalars["segmentDuration"], step, window_factor, one)
        for one in (bias, np.sqrt(max(2 * bias**2 - 1, 1)))
    )
    return _Layout(header, types, time, scalar_channels, csd, noise, local, factor, local_factor)


def _find_baseline(present: list[str]) -> tuple[str, Baseline]:
    prefixes = [name.removesuffix(":GPStime") for name in present if name.endswith(":GPStime")]
    if len(prefixes) == 1 and (baseline := match_baseline(prefixes[0], DETECTORS.values())):
        return prefixes[0], baseline
    raise StochpeError(
        "It is not a SID or FSID frame, which has one channel like H1L1:GPStime. Its channels "
        f"begin {', '.join(present[:4])}. Keep other frames out of the inputs."
    )


def _find_spectra(
    present: list[str], prefix: str, scan: Scan
) -> tuple[list[str], list[str], list[str]]:
    """Return the channels of the CSD, of the noise, and of the local noise."""
    with context("--channel"):
        renamed = known_keys(scan.take("channel"), CHANNELS)
    names = {role: name.rpartition(":")[2] for role, name in (CHANNELS | renamed).items()}
    halves = [prefix[: len(prefix) // 2], prefix[len(prefix) // 2 :]]

    def pair(role: str) -> list[str]:
        return [f"{half}:{names[role]}" for half in halves]

    csd = [f"{prefix}:{names['csd_real']}", f"{prefix}:{names['csd_imag']}"]
    if (whole := f"{prefix}:{names['csd']}") in present and (
        "csd" in renamed or csd[0] not in present
    ):
        csd = [whole]
    noise = pair("psd")
    # PyStoch keeps a combined weight under the PSD's name, with the baseline as its prefix.
    combined = f"{prefix}:{names['weight' if 'weight' in renamed else 'psd']}"
    if combined in present and ("weight" in renamed or noise[0] not in present):
        noise = [combined]
    asked = {"csd": [whole], "weight": [combined], "local_psd": pair("local_psd")}
    for name in [*(n for role in asked if role in renamed for n in asked[role]), *csd, *noise]:
        _need(name, present)
    return csd, noise, pair("local_psd")


def _need(name: str, present: list[str]) -> str:
    if name not in present:
        raise StochpeError(
            f"It has no channel {name}. {suggest(name, present)} Name a renamed spectrum with "
            f"--channel ROLE=NAME, where ROLE is one of: {', '.join(CHANNELS)}."
        )
    return name


def _find_factors(
    scalars: dict[str, float], folded: bool, scan: Scan
) -> tuple[float, float | None, float, list[str]]:
    """Return W, r, the bias, and what had to be assumed to get them."""
    assumptions = []
    window_factor, correlation = scalars.get("winFactor"), None
    if fourth_moment := scalars.get("w1w2squaredbar"):
        window_factor = window_factor or scalars.get("w1w2bar", 0) ** 2 / fourth_moment
        if "w1w2ovlsquaredbar" in scalars:
            correlation = scalars["w1w2ovlsquaredbar"] / 2 / fourth_moment
    if (not window_factor or (correlation is None and not folded)) and (
        name := scan.take("window")
    ):
        window_factor = window_factor or windows.window_factor(sample_window(name))
        correlation = windows.overlap_correlation(sample_window(name))
        assumptions.append(f"the window is {name}, from --window")
    if not window_factor:
        raise StochpeError("It holds no window factors. Give --window, as in --window hann.")
    if not (bias := scalars.get("bias")):
        if (bias := scan.take("bias")) is None:
            raise StochpeError("It holds no bias factor. Give --bias, which is 1 for exact PSDs.")
        assumptions.append(f"the bias is {bias:g}, from --bias")
    return window_factor, None if folded else correlation, bias, assumptions


def _check_types(
    file: FrameFile, types: dict[str, str], time: str, csd: list[str], noise: list[str]
) -> None:
    for name in (time, *csd, *noise):
        needed = "COMPLEX16" if [name] == csd else "REAL8"
        if types[name] != needed:
            raise StochpeError(f"Its {name} is {types[name]}, but only {needed} can hold it.")
    if len(noise) == 1:
        values = file.read(noise[0], "REAL8", 0)
        if ((values > 1e-200) & (values < 1)).any() and not (values > 1).any():
            raise StochpeError(
                f"{noise[0]} is too small to be 1 / (P1 P2). Name the right channel."
            )

"""Stochastic intermediate data in frames: unfolded (SID) or folded (FSID), one segment a frame.

A run has hundreds of thousands of files, too many to open while planning. Files with standard
names, PREFIX-GPS-DURATION.gwf, are taken to be like the first with their prefix, and the worker
that reads each one checks that it is.
"""

import os
import re
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from stochpe.arrays import Floats, Ints
from stochpe.caveats import Remarks
from stochpe.errors import StochpeError, UnreadableError, suggest
from stochpe.files.settings import context, known_keys
from stochpe.physics import windows
from stochpe.physics.detectors import DETECTORS, Baseline
from stochpe.physics.grid import Grid
from stochpe.physics.intervals import SAME_TIME
from stochpe.physics.naming import match_baseline
from stochpe.physics.sidereal import degrees_apart, times_at_sidereal_seconds
from stochpe.segments.formats.frame_factors import find_factors, gps_is_a_stand_in, sidereal_misfit
from stochpe.segments.formats.gwf import FrameFile
from stochpe.segments.options import Scan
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
#: A sidereal day of 86164 s, which gwfolding allows, lets its two clocks drift 0.17° apart.
_DRIFT_DEGREES = 0.25


@dataclass(frozen=True, eq=False)
class _Layout:
    """Where a set of like frames keeps its numbers."""

    header: Header
    #: The type of every channel that is read.
    types: dict[str, str]
    time: str
    #: A folded frame's SiderealTime, if it has one, and whether that is used in place of `time`.
    sidereal: str | None
    by_sidereal_time: bool
    to_middle: float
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
    #: A GPS time with the sidereal angle of its start, where `start` itself has another.
    stand_in: float | None = None

    @property
    def header(self) -> Header:
        return self.layout.header

    @property
    def times(self) -> Floats:
        return np.array([(self.stand_in or self.start) + self.layout.to_middle])

    def read(self, rows: Ints, bins: slice) -> Iterator[Segments]:
        layout, file = self.layout, FrameFile(self.path)

        def channel(name: str) -> NDArray:
            return file.read(name, layout.types[name], self.position)

        def spectrum(name: str) -> NDArray:
            if (values := channel(name)).size != self.header.grid.count:
                raise UnreadableError(self.path, f"{name} does not fit {self.header.grid}")
            return values[np.newaxis, bins]

        stated = {name: channel(name)[0] for name in (layout.time, *layout.scalars)}
        self._check(stated | {"number of frames": len(file)})
        if layout.sidereal and not layout.by_sidereal_time:
            self._check_sidereal(channel(layout.sidereal)[0])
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

    def _check_sidereal(self, seconds: float) -> None:
        if not (misfit := sidereal_misfit(self.start, seconds)) <= _DRIFT_DEGREES:
            raise StochpeError(
                f"{self.path}: its GPStime is {misfit:.3g} degrees of the Earth's turn from its "
                "SiderealTime, but in the first file like it they agree. Keep frames from another "
                "folding in a folder of their own."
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
    alike = (
        "layout",
        label,
        layout.by_sidereal_time,
        *layout.types.items(),
        *layout.scalars.items(),
    )
    layout = scan.memo.setdefault(alike, layout)
    starts = [float(file.read(layout.time, "REAL8", n)[0]) for n in range(len(file))]
    if name:
        _check_name(name, starts[0], layout, scan)
    if layout.by_sidereal_time:
        clock = layout.sidereal or layout.time
        seconds = np.array([file.read(clock, layout.types[clock], n)[0] for n in range(len(file))])
        if not np.isfinite(seconds).all():
            raise UnreadableError(path, f"its {clock} is not finite")
        times = zip(starts, times_at_sidereal_seconds(seconds).tolist(), strict=True)
        return [Frame(layout, path, at, n, len(starts), own) for n, (at, own) in enumerate(times)]
    # The LVK's MATLAB code names a frame by the step between segments, which is half their length.
    lengths = (layout.header.duration, layout.header.duration / 2)
    if name and starts == [float(name[2])] and float(name[3]) in lengths:
        scan.memo[family] = layout
    return [Frame(layout, path, start, n, len(starts)) for n, start in enumerate(starts)]


def _check_name(name: re.Match[str], start: float, layout: _Layout, scan: Scan) -> None:
    """Warn, once for like files, of a name whose time is not the GPStime inside."""
    if not abs(float(name[2]) - start) > 1 or layout.by_sidereal_time:
        return
    if scan.memo.setdefault(("misnamed", layout.header.label), name[0]) == name[0]:
        scan.remarks.doubt(
            "frame-name",
            f"The name of {name[0]} is not its GPStime, {start:.12g}, which is used. If the name "
            f"is right, its sky is turned by {degrees_apart(start, float(name[2])):.3g} degrees. "
            "Check these frames, and give them their true names.",
        )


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

    remarks = Remarks()
    window_factor, correlation, bias, to_middle = find_factors(scalars, folded, scan, remarks)
    if folded or scan.options.stationarity_cut is None:
        local = []
    elif len(noise) == 1 or not set(local) <= set(present):
        local = []
        remarks.assume("no stationarity cut is made, as the frames lack the local PSDs")
    if not folded:
        scan.take("stationarity_cut")
    if len(noise) == 1:
        remarks.assume(f"{noise[0]} holds 1 / (P1 P2)")

    scalar_channels = {f"{prefix}:{key}": value for key, value in scalars.items()}
    time, sidereal = f"{prefix}:GPStime", f"{prefix}:SiderealTime"
    clocks = [time, sidereal] if folded and sidereal in present else [time]
    types = {name: file.type_of(name) for name in (*clocks, *scalar_channels, *csd, *noise, *local)}
    _check_types(file, types, time, csd, noise)
    readings = [float(file.read(name, types[name], 0)[0]) for name in clocks]
    if not np.isfinite(readings).all():
        raise UnreadableError(file.path, "its time is not finite")
    seconds = readings[1] if sidereal in clocks else None
    by_sidereal_time = folded and not gps_is_a_stand_in(readings[0], seconds, remarks)
    header = Header(
        "FSID frames" if folded else "SID frames",
        label,
        "folded" if folded else "unfolded",
        baseline,
        grid,
        scalars["foldedSegmentDuration" if folded else "segmentDuration"],
        correlation=correlation,
        whole_rows=True,
        assumptions=tuple(remarks.assumptions),
        caveats=tuple(remarks.caveats),
        details={"channels": csd + noise + local, "window_factor": window_factor, "bias": bias},
    )
    # A segment's own PSD has half the averages of its two neighbours', so twice the bias² − 1.
    factor, local_factor = (
        windows.segment_weight(scalars["segmentDuration"], step, window_factor, one)
        for one in (bias, np.sqrt(max(2 * bias**2 - 1, 1)))
    )
    return _Layout(
        header=header,
        types=types,
        time=time,
        sidereal=None if seconds is None else sidereal,
        by_sidereal_time=by_sidereal_time,
        to_middle=to_middle,
        scalars=scalar_channels,
        csd=csd,
        noise=noise,
        local_noise=local,
        factor=factor,
        local_factor=local_factor,
    )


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

"""Reading arrays from frame files, safely.

LALFrame returns whatever is in memory for a channel that fails to decompress, and reports nothing.
So no file reaches it until the file's own checksum has been verified.

What a frame's scalars say of its weights and its time. Some of it is stated twice.

Stochastic intermediate data in frames: unfolded (SID) or folded (FSID), one segment a frame.

A run has hundreds of thousands of files, too many to open while planning. Files with standard
names, PREFIX-GPS-DURATION.gwf, are taken to be like the first with their prefix, and the worker
that reads each one checks that it is.
"""

import os
import re
import zlib
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from functools import lru_cache
from typing import Any, NamedTuple

import lal
import lalframe
import numpy as np
from numpy.typing import NDArray

from stochpe.arrays import Floats, Ints
from stochpe.diagnostics import inputs as warnings
from stochpe.diagnostics.register import Remarks
from stochpe.errors import StochpeError, UnreadableError, suggest
from stochpe.io.settings import context, known_keys
from stochpe.physics import windows
from stochpe.physics.detectors import DETECTORS, Baseline, match_baseline
from stochpe.physics.grid import Grid
from stochpe.physics.intervals import EARLIEST_GPS, SAME_TIME
from stochpe.physics.sidereal import degrees_apart, times_at_sidereal_seconds
from stochpe.segments.source import (
    Header,
    Scan,
    Segments,
    sample_window,
    weight_from_psds,
    without_overlap_correction,
)

_HEADER_BYTES = 40
_REVERSED_BITS = bytes(int(f"{byte:08b}"[::-1], 2) for byte in range(256))
_TYPES = {
    lal.S_TYPE_CODE: "REAL4",
    lal.D_TYPE_CODE: "REAL8",
    lal.C_TYPE_CODE: "COMPLEX8",
    lal.Z_TYPE_CODE: "COMPLEX16",
}


class FrameFile:
    def __init__(self, path: str) -> None:
        self.path = path
        try:
            status = os.stat(path)
            problem = _damage(path, status.st_size, status.st_mtime_ns)
        except OSError as error:
            problem = str(error.strerror).lower()
        if problem:
            raise UnreadableError(path, problem)
        self._file = self._call(lalframe.FrFileOpenURL, path)

    def __len__(self) -> int:
        return int(lalframe.FrFileQueryNFrame(self._file))

    def channels(self) -> list[str]:
        file = lalframe.FrameUFrFileOpen(self.path, "r")
        contents = lalframe.FrameUFrTOCRead(file)
        return [
            getattr(lalframe, f"FrameUFrTOCQuery{kind}Name")(contents, number)
            for kind in ("Proc", "Adc", "Sim")
            for number in range(getattr(lalframe, f"FrameUFrTOCQuery{kind}N")(contents))
        ]

    def type_of(self, channel: str) -> str:
        """Return the type that `read` needs. Finding it costs as much as reading the channel."""
        code = self._call(lalframe.FrFileQueryChanType, self._file, channel, 0)
        if code not in _TYPES:
            raise UnreadableError(self.path, f"{channel} does not hold floating-point numbers")
        return _TYPES[code]

    def read(self, channel: str, type_name: str, frame: int) -> NDArray:
        reader = getattr(lalframe, f"FrFileRead{type_name}TimeSeries")
        values = self._call(reader, self._file, channel, frame, what=channel).data.data
        return values.astype(np.result_type(values, np.float64))

    def _call(self, function: Any, *arguments: Any, what: str = "it") -> Any:
        try:
            with lal.no_swig_redirect_standard_output_error():
                return function(*arguments)
        except RuntimeError as error:
            raise UnreadableError(self.path, f"LALFrame cannot read {what} ({error})") from None


@lru_cache(maxsize=4)
def _damage(path: str, size: int, modified: int) -> str | None:
    """Say what is wrong with a file. Its size and time serve to key the cache."""
    with open(path, "rb") as file:
        data = file.read()
    if len(data) <= _HEADER_BYTES or not data.startswith(b"IGWD"):
        return "it is empty or is not a frame file"
    version, little_endian, has_checksum = data[5], data[12] == 0x34, data[39] == 1
    if version >= 8 and has_checksum:
        sound = _cksum(data[:-4]) == int.from_bytes(data[-4:], "little" if little_endian else "big")
    else:
        try:
            sound = bool(lalframe.FrFileCksumValid(lalframe.FrFileOpenURL(path)))
        except RuntimeError:
            sound = False
    return None if sound else "its checksum fails, so it was cut short or altered"


def _cksum(data: bytes) -> int:
    """Return POSIX's cksum. It is zlib's CRC with the bits mirrored, and far faster that way."""
    length = len(data).to_bytes((len(data).bit_length() + 7) // 8, "little")
    crc = zlib.crc32(data.translate(_REVERSED_BITS), 0xFFFFFFFF)
    crc = zlib.crc32(length.translate(_REVERSED_BITS), crc)
    return int(f"{crc:032b}"[::-1], 2)


#: In sound frames GPStime and SiderealTime agree to 0.013°, and the window factors to rounding.
_SAME_DEGREES, _SAME_FACTOR = 0.05, 0.005


class Factors(NamedTuple):
    #: W, with any allowance for an overlap that the folding left uncorrected.
    window_factor: float
    #: r, for unfolded frames that allow overlaps.
    correlation: float | None
    bias: float
    #: The seconds from the time that a frame states to the middle of its segments.
    to_middle: float


def find_factors(
    scalars: Mapping[str, float], folded: bool, scan: Scan, remarks: Remarks
) -> Factors:
    stated = scalars.get("winFactor")
    window_factor, correlation = _window(scalars, folded, scan, remarks)
    to_middle = scalars["foldedSegmentDuration" if folded else "segmentDuration"] / 2
    if stated and window_factor and abs(stated / window_factor - 1) > _SAME_FACTOR:
        if folded and stated == 1:
            # gwfolding then also stamps a bin with its segments' start, not their second quarter's.
            to_middle = scalars["segmentDuration"] / 2
            window_factor = without_overlap_correction(window_factor, correlation, remarks)
        else:
            remarks.note([warnings.other_window_factor(stated, window_factor)])
    elif stated:
        if folded and stated == 1 and not window_factor:
            remarks.caveats.append(warnings.unknown_window())
        window_factor = stated
    if not window_factor:
        raise StochpeError("It holds no window factors. Give --window, as in --window hann.")

    if bias := scalars.get("bias"):
        duration, resolution = scalars["segmentDuration"], scalars["deltaF"]
        remarks.caveats += warnings.about_stated_bias(duration, resolution, bias)
    elif (bias := scan.take("bias")) is None:
        raise StochpeError("It holds no bias factor. Give --bias, which is 1 for exact PSDs.")
    else:
        remarks.assume(f"the bias is {bias:g}, from --bias")
    return Factors(window_factor, None if folded else correlation, bias, to_middle)


def _window(
    scalars: Mapping[str, float], folded: bool, scan: Scan, remarks: Remarks
) -> tuple[float | None, float | None]:
    """Return W and r from the window's own moments or, where those are needed, from --window."""
    window_factor = correlation = None
    if fourth_moment := scalars.get("w1w2squaredbar"):
        window_factor = scalars.get("w1w2bar", 0) ** 2 / fourth_moment or None
        if "w1w2ovlsquaredbar" in scalars:
            correlation = scalars["w1w2ovlsquaredbar"] / 2 / fourth_moment
    # A winFactor of 1 may only mean that the overlap correction was off.
    trusted = scalars.get("winFactor", 0) not in ((0, 1) if folded else (0,))
    lacking = not (window_factor or trusted) or (correlation is None and not (folded and trusted))
    if lacking and (name := scan.take("window")):
        if not trusted:
            window_factor = window_factor or windows.window_factor(sample_window(name))
        correlation = windows.overlap_correlation(sample_window(name))
        remarks.assume(f"the window is {name}, from --window")
    return window_factor, correlation


def sidereal_misfit(gps: float, sidereal_seconds: float) -> float:
    """Return the degrees by which a folded frame's GPStime misses its SiderealTime."""
    return degrees_apart(gps, times_at_sidereal_seconds(np.array([sidereal_seconds]))[0])


def gps_is_a_stand_in(gps: float, sidereal_seconds: float | None, remarks: Remarks) -> bool:
    """Say whether a folded frame's GPStime has the sidereal angle of its data.

    It does if gwfolding was given FSIDGPSOffset. Otherwise it counts seconds from 0 h sidereal.
    """
    if sidereal_seconds is None:
        if gps < EARLIEST_GPS:
            remarks.caveats.append(warnings.read_as_sidereal_seconds("GPStime", gps))
        return gps >= EARLIEST_GPS
    if (misfit := sidereal_misfit(gps, sidereal_seconds)) <= _SAME_DEGREES:
        return True
    if gps < EARLIEST_GPS:
        remarks.assume("the times are from SiderealTime, as the folding had no FSIDGPSOffset")
    else:
        remarks.note([warnings.clocks_disagree(misfit)])
    return False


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
        scan.remarks.note([warnings.misnamed_frame(name[0], float(name[2]), start)])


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

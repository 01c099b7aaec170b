"""Stochastic intermediate data in frames: unfolded (SID) or folded (FSID), one segment a frame.

A run has hundreds of thousands of files, too many to open while planning. Files with standard
names, PREFIX-GPS-DURATION.gwf, are taken to be like the first with their prefix, and the worker
that reads each one checks that it is.
"""

import os
import re
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from stochpe.arrays import Floats, Ints
from stochpe.diagnostics.inputs import (
    about_stated_bias,
    clocks_disagree,
    misnamed_frame,
    other_window_factor,
    read_as_sidereal_seconds,
    unknown_window,
)
from stochpe.diagnostics.register import Remarks
from stochpe.errors import StochpeError, UnreadableError, suggest
from stochpe.io.settings import context, known_keys
from stochpe.physics import windows
from stochpe.physics.detectors import DETECTORS, Baseline, match_baseline
from stochpe.physics.grid import Grid
from stochpe.physics.intervals import EARLIEST_GPS, SAME_TIME
from stochpe.physics.sidereal import degrees_apart, times_at_sidereal_seconds
from stochpe.segments.formats.frame_file import FRAME_MARK, FrameFile
from stochpe.segments.source import (
    Header,
    InputScan,
    Segments,
    sample_window,
    weight_from_psds,
    without_overlap_correction,
)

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
_REQUIRED_SCALARS = ("flow", "fhigh", "deltaF", "segmentDuration")
_OPTIONAL_SCALARS = (
    "foldedSegmentDuration",
    "winFactor",
    "w1w2bar",
    "w1w2squaredbar",
    "w1w2ovlsquaredbar",
    "bias",
)
_STANDARD_NAME = re.compile(r"(?P<prefix>.*)-(?P<gps>\d{9,10})-(?P<duration>\d+)\.gwf")
#: In sound frames GPStime and SiderealTime agree to 0.013°, and the window factors to rounding.
_SAME_DEGREES = 0.05
_SAME_FACTOR = 0.005
#: A sidereal day of 86164 s, which gwfolding allows, lets its two clocks drift 0.17° apart.
_DRIFT_DEGREES = 0.25


class _SpectrumChannels(NamedTuple):
    #: One complex channel, or two real ones.
    csd: list[str]
    #: Two PSDs from the neighbouring segments, or one combined weight.
    noise: list[str]
    #: The segment's own two PSDs, or none.
    local_noise: list[str]


@dataclass(frozen=True, eq=False)
class _FrameContents:
    """What a set of like frames holds, and in which channels."""

    header: Header
    #: The type of every channel that is read.
    types: dict[str, str]
    #: The value of every channel that is the same in all the frames.
    scalars: dict[str, float]
    spectra: _SpectrumChannels
    gps_channel: str
    #: A folded frame's SiderealTime, if it has one.
    sidereal_channel: str | None
    #: Whether the time is taken from that, or else from a GPStime that counts sidereal seconds.
    by_sidereal_time: bool
    #: The seconds from the time that a frame states to the middle of its segments.
    to_middle: float
    #: The weight times P₁P₂, for the neighbours' PSDs and for the segment's own.
    factor: float
    local_factor: float


@dataclass(frozen=True, eq=False, slots=True)
class FrameSource:
    """One frame, which is one segment or one sidereal bin."""

    contents: _FrameContents
    path: str
    #: Its GPStime.
    start: float
    #: Its place among the frames of its file.
    position: int = 0
    frames_in_file: int = 1
    #: A GPS time with the sidereal angle of its start, where `start` itself has another.
    stand_in: float | None = None

    @property
    def header(self) -> Header:
        return self.contents.header

    @property
    def times(self) -> Floats:
        return np.array([(self.stand_in or self.start) + self.contents.to_middle])

    def read(self, rows: Ints, bins: slice) -> Iterator[Segments]:
        file = FrameFile(self.path)
        self._check_scalars(file)
        self._check_sidereal_time(file)
        contents = self.contents

        def spectra(channels: list[str]) -> list[NDArray]:
            return [self._spectrum(file, name)[np.newaxis, bins] for name in channels]

        csd_parts = spectra(contents.spectra.csd)
        csd = csd_parts[0].astype(np.complex128)
        if len(csd_parts) == 2:
            csd.imag = csd_parts[1]

        noise = spectra(contents.spectra.noise)
        if len(noise) == 2:
            weight = weight_from_psds(contents.factor, *noise)
        else:
            with np.errstate(over="ignore"):
                weight = contents.factor * noise[0]

        local_psds = spectra(contents.spectra.local_noise)
        local_weight = weight_from_psds(contents.local_factor, *local_psds) if local_psds else None
        yield Segments(csd, weight, local_weight)

    def _channel(self, file: FrameFile, name: str) -> NDArray:
        return file.read(name, self.contents.types[name], self.position)

    def _spectrum(self, file: FrameFile, name: str) -> NDArray:
        values = self._channel(file, name)
        if values.size != self.header.grid.count:
            raise UnreadableError(self.path, f"{name} does not fit {self.header.grid}")
        return values

    def _check_scalars(self, file: FrameFile) -> None:
        """Refuse a file that is not what it was taken to be, unopened, while planning."""
        gps_channel = self.contents.gps_channel
        channels = [gps_channel, *self.contents.scalars]
        stated = {name: self._channel(file, name)[0] for name in channels}
        stated["number of frames"] = len(file)
        expected = self.contents.scalars | {
            gps_channel: self.start,
            "number of frames": self.frames_in_file,
        }
        for name, value in expected.items():
            tolerance = SAME_TIME if name == gps_channel else 1e-9 * abs(value)
            if not abs(stated[name] - value) <= tolerance:
                raise StochpeError(
                    f"{self.path}: its {name} is {stated[name]:.12g}, but its name and the first "
                    f"file like it imply {value:.12g}. Give it its true name, and keep frames "
                    "with other settings in a folder of their own."
                )

    def _check_sidereal_time(self, file: FrameFile) -> None:
        channel = self.contents.sidereal_channel
        if channel is None or self.contents.by_sidereal_time:
            return
        misfit = _sidereal_misfit(self.start, self._channel(file, channel)[0])
        if not misfit <= _DRIFT_DEGREES:
            raise StochpeError(
                f"{self.path}: its GPStime is {misfit:.3g} degrees of the Earth's turn from its "
                "SiderealTime, but in the first file like it they agree. Keep frames from another "
                "folding in a folder of their own."
            )


def has_standard_name(path: str) -> bool:
    return bool(_STANDARD_NAME.fullmatch(path))


def recognises(path: str, head: bytes) -> bool:
    return head.startswith(FRAME_MARK)


def open_sources(path: str, scan: InputScan) -> list[FrameSource]:
    name = _STANDARD_NAME.fullmatch(path)
    family = ("frames", name["prefix"], name["duration"]) if name else None
    if name and family in scan.memo:
        return [FrameSource(scan.memo[family], path, float(name["gps"]))]

    file = FrameFile(path)
    label = f"{name['prefix']}-*.gwf" if name else os.path.join(os.path.dirname(path), "*.gwf")
    contents = _find_contents(file, label, scan)
    # Like frames share one header, and so one entry in the store's record.
    likeness = (
        label,
        contents.by_sidereal_time,
        *contents.types.items(),
        *contents.scalars.items(),
    )
    contents = scan.memo.setdefault(("like frames", likeness), contents)

    starts = _in_every_frame(file, contents, contents.gps_channel)
    stand_ins: list[float | None] = [None] * len(starts)
    if contents.by_sidereal_time:
        clock = contents.sidereal_channel or contents.gps_channel
        seconds = np.array(_in_every_frame(file, contents, clock))
        if not np.isfinite(seconds).all():
            raise UnreadableError(path, f"its {clock} is not finite")
        stand_ins = times_at_sidereal_seconds(seconds).tolist()
    elif name:
        _check_name(name, starts[0], label, scan)
        # The LVK's MATLAB code names a frame by the step between segments: half their length.
        durations = (contents.header.duration, contents.header.duration / 2)
        if starts == [float(name["gps"])] and float(name["duration"]) in durations:
            scan.memo[family] = contents
    return [
        FrameSource(contents, path, start, position, len(starts), stand_ins[position])
        for position, start in enumerate(starts)
    ]


def _in_every_frame(file: FrameFile, contents: _FrameContents, channel: str) -> list[float]:
    type_name = contents.types[channel]
    return [float(file.read(channel, type_name, frame)[0]) for frame in range(len(file))]


def _check_name(name: re.Match[str], start: float, label: str, scan: InputScan) -> None:
    """Warn, once for like files, of a name whose time is not the GPStime inside."""
    time_in_name = float(name["gps"])
    if abs(time_in_name - start) > 1 and ("misnamed", label) not in scan.memo:
        scan.memo["misnamed", label] = True
        scan.remarks.note([misnamed_frame(name.string, time_in_name, start)])


# What the first frame of a set holds


def _find_contents(file: FrameFile, label: str, scan: InputScan) -> _FrameContents:
    present = file.channels()
    prefix, baseline = _find_baseline(present)
    scalars = _read_scalars(file, present, prefix)
    folded = "foldedSegmentDuration" in scalars
    step = scalars["deltaF"]
    grid = Grid.spanning(scalars["flow"], scalars["fhigh"] + step * 0.49, step)
    csd, noise, local_noise = _find_spectra(present, prefix, scan)

    remarks = Remarks()
    window_factor, correlation, to_middle = _find_window(scalars, folded, scan, remarks)
    bias = _find_bias(scalars, scan, remarks)
    if folded or scan.take("stationarity_cut") is None:
        local_noise = []
    elif len(noise) == 1 or not set(local_noise) <= set(present):
        local_noise = []
        remarks.assume("no stationarity cut is made, as the frames lack the local PSDs")
    if len(noise) == 1:
        remarks.assume(f"{noise[0]} holds 1 / (P1 P2)")
    spectra = _SpectrumChannels(csd, noise, local_noise)

    gps_channel = f"{prefix}:GPStime"
    clocks = [gps_channel]
    sidereal_channel = None
    if folded and f"{prefix}:SiderealTime" in present:
        sidereal_channel = f"{prefix}:SiderealTime"
        clocks.append(sidereal_channel)
    scalar_channels = {f"{prefix}:{key}": value for key, value in scalars.items()}
    spectrum_channels = csd + noise + local_noise
    types = {name: file.type_of(name) for name in (*clocks, *scalar_channels, *spectrum_channels)}
    _check_types(file, types, gps_channel, spectra)

    readings = [float(file.read(name, types[name], 0)[0]) for name in clocks]
    if not np.isfinite(readings).all():
        raise UnreadableError(file.path, "its time is not finite")
    sidereal_seconds = readings[1] if sidereal_channel else None
    by_sidereal_time = folded and not _gps_has_true_angle(readings[0], sidereal_seconds, remarks)

    header = Header(
        format="FSID frames" if folded else "SID frames",
        label=label,
        kind="folded" if folded else "unfolded",
        baseline=baseline,
        grid=grid,
        duration=scalars["foldedSegmentDuration" if folded else "segmentDuration"],
        correlation=None if folded else correlation,
        whole_rows=True,
        assumptions=tuple(remarks.assumptions),
        caveats=tuple(remarks.caveats),
        details={"channels": spectrum_channels, "window_factor": window_factor, "bias": bias},
    )
    # A segment's own PSD has half the averages of its two neighbours', so twice the bias² − 1.
    local_bias = np.sqrt(max(2 * bias**2 - 1, 1))
    duration = scalars["segmentDuration"]
    return _FrameContents(
        header=header,
        types=types,
        scalars=scalar_channels,
        spectra=spectra,
        gps_channel=gps_channel,
        sidereal_channel=sidereal_channel,
        by_sidereal_time=by_sidereal_time,
        to_middle=to_middle,
        factor=windows.segment_weight(duration, step, window_factor, bias),
        local_factor=windows.segment_weight(duration, step, window_factor, local_bias),
    )


def _find_baseline(present: list[str]) -> tuple[str, Baseline]:
    """Return the prefix of the baseline's channels, such as H1L1, and the baseline."""
    prefixes = [name.removesuffix(":GPStime") for name in present if name.endswith(":GPStime")]
    baseline = match_baseline(prefixes[0], DETECTORS.values()) if len(prefixes) == 1 else None
    if baseline is None:
        raise StochpeError(
            "It is not a SID or FSID frame, which has one channel like H1L1:GPStime. Its channels "
            f"begin {', '.join(present[:4])}. Keep other frames out of the inputs."
        )
    return prefixes[0], baseline


def _read_scalars(file: FrameFile, present: list[str], prefix: str) -> dict[str, float]:
    scalars = {}
    for key in (*_REQUIRED_SCALARS, *_OPTIONAL_SCALARS):
        channel = f"{prefix}:{key}"
        if key in _REQUIRED_SCALARS:
            _require(channel, present)
        if channel in present:
            scalars[key] = float(file.read(channel, file.type_of(channel), 0)[0])
    for key, value in scalars.items():
        if not 0 <= value < np.inf:
            raise UnreadableError(file.path, f"its {key} is {value}")
    return scalars


def _find_spectra(present: list[str], prefix: str, scan: InputScan) -> _SpectrumChannels:
    """Choose among the usual channels and those of --channel. The local PSDs may be absent."""
    with context("--channel"):
        renamed = known_keys(scan.take("channel"), CHANNELS)
    names = {role: name.rpartition(":")[2] for role, name in (CHANNELS | renamed).items()}
    detectors = [prefix[: len(prefix) // 2], prefix[len(prefix) // 2 :]]

    csd = [f"{prefix}:{names['csd_real']}", f"{prefix}:{names['csd_imag']}"]
    complex_csd = f"{prefix}:{names['csd']}"
    if "csd" in renamed or (complex_csd in present and csd[0] not in present):
        csd = [complex_csd]

    noise = [f"{detector}:{names['psd']}" for detector in detectors]
    # PyStoch keeps a combined weight under the PSD's name, with the baseline as its prefix.
    combined = f"{prefix}:{names['weight' if 'weight' in renamed else 'psd']}"
    if "weight" in renamed or (combined in present and noise[0] not in present):
        noise = [combined]
    local_noise = [f"{detector}:{names['local_psd']}" for detector in detectors]

    # A channel that the user named is the first to be missed.
    required = []
    for role, channels in [("csd", csd), ("weight", noise), ("local_psd", local_noise)]:
        if role in renamed:
            required += channels
    for channel in [*required, *csd, *noise]:
        _require(channel, present)
    return _SpectrumChannels(csd, noise, local_noise)


def _require(channel: str, present: list[str]) -> None:
    if channel not in present:
        raise StochpeError(
            f"It has no channel {channel}. {suggest(channel, present)} Name a renamed spectrum "
            f"with --channel ROLE=NAME, where ROLE is one of: {', '.join(CHANNELS)}."
        )


def _check_types(
    file: FrameFile, types: dict[str, str], gps_channel: str, spectra: _SpectrumChannels
) -> None:
    for name in (gps_channel, *spectra.csd, *spectra.noise):
        needed = "COMPLEX16" if spectra.csd == [name] else "REAL8"
        if types[name] != needed:
            raise StochpeError(f"Its {name} is {types[name]}, but only {needed} can hold it.")
    if len(spectra.noise) == 1:
        [name] = spectra.noise
        values = file.read(name, "REAL8", 0)
        if ((values > 1e-200) & (values < 1)).any() and not (values > 1).any():
            raise StochpeError(f"{name} is too small to be 1 / (P1 P2). Name the right channel.")


# What a frame's scalars say of its weights and its time. Some of it is stated twice.


def _find_window(
    scalars: Mapping[str, float], folded: bool, scan: InputScan, remarks: Remarks
) -> tuple[float, float | None, float]:
    """Return W, r if it is known, and the seconds from a frame's time to its segments' middle.

    W includes any allowance for an overlap that the folding left uncorrected.
    """
    stated = scalars.get("winFactor")
    may_be_uncorrected = folded and stated == 1
    window_factor, correlation = _window_moments(scalars, folded, scan, remarks)
    to_middle = scalars["foldedSegmentDuration" if folded else "segmentDuration"] / 2

    if stated and window_factor and abs(stated / window_factor - 1) > _SAME_FACTOR:
        if may_be_uncorrected:
            # gwfolding then also stamps a bin with its segments' start, not their second quarter's.
            to_middle = scalars["segmentDuration"] / 2
            window_factor = without_overlap_correction(window_factor, correlation, remarks)
        else:
            remarks.note([other_window_factor(stated, window_factor)])
    elif stated:
        if may_be_uncorrected and not window_factor:
            remarks.note([unknown_window()])
        window_factor = stated
    if not window_factor:
        raise StochpeError("It holds no window factors. Give --window, as in --window hann.")
    return window_factor, correlation, to_middle


def _window_moments(
    scalars: Mapping[str, float], folded: bool, scan: InputScan, remarks: Remarks
) -> tuple[float | None, float | None]:
    """Return W and r from the window's own moments or, where those are needed, from --window."""
    window_factor = correlation = None
    fourth_moment = scalars.get("w1w2squaredbar")
    if fourth_moment:
        window_factor = scalars.get("w1w2bar", 0) ** 2 / fourth_moment or None
        if "w1w2ovlsquaredbar" in scalars:
            correlation = scalars["w1w2ovlsquaredbar"] / 2 / fourth_moment

    # In folded frames, a winFactor of 1 may only mean that the overlap correction was off.
    stated = scalars.get("winFactor", 0)
    trusted = stated != 0 and not (folded and stated == 1)
    lacks_factor = not window_factor and not trusted
    lacks_correlation = correlation is None and not (folded and trusted)
    name = scan.take("window") if lacks_factor or lacks_correlation else None
    if name:
        window = sample_window(name)
        if lacks_factor:
            window_factor = windows.window_factor(window)
        correlation = windows.overlap_correlation(window)
        remarks.assume(f"the window is {name}, from --window")
    return window_factor, correlation


def _find_bias(scalars: Mapping[str, float], scan: InputScan, remarks: Remarks) -> float:
    stated = scalars.get("bias")
    if stated:
        remarks.note(about_stated_bias(scalars["segmentDuration"], scalars["deltaF"], stated))
        return stated
    bias = scan.take("bias")
    if bias is None:
        raise StochpeError("It holds no bias factor. Give --bias, which is 1 for exact PSDs.")
    remarks.assume(f"the bias is {bias:g}, from --bias")
    return bias


def _gps_has_true_angle(gps: float, sidereal_seconds: float | None, remarks: Remarks) -> bool:
    """Say whether a folded frame's GPStime has the sidereal angle of its data.

    It does if gwfolding was given FSIDGPSOffset. Otherwise it counts seconds from 0 h sidereal.
    """
    if sidereal_seconds is None:
        if gps < EARLIEST_GPS:
            remarks.note([read_as_sidereal_seconds("GPStime", gps)])
        return gps >= EARLIEST_GPS
    misfit = _sidereal_misfit(gps, sidereal_seconds)
    if misfit <= _SAME_DEGREES:
        return True
    if gps < EARLIEST_GPS:
        remarks.assume("the times are from SiderealTime, as the folding had no FSIDGPSOffset")
    else:
        remarks.note([clocks_disagree(misfit)])
    return False


def _sidereal_misfit(gps: float, sidereal_seconds: float) -> float:
    """Return the degrees by which a folded frame's GPStime misses its SiderealTime."""
    return degrees_apart(gps, times_at_sidereal_seconds(np.array([sidereal_seconds]))[0])

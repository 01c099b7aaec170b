"""pygwb's `psds_csds_*.npz` files, one for each of its jobs.

Two files beside each say more of it. `point_estimate_sigma_*.npz` has the segments that pygwb
rejected and the bins that it notched, and `*_final.ini` has its settings. What none of them states
is taken from a flag, or from pygwb's defaults.
"""

import os
import re
import zipfile
import zlib
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass
from itertools import combinations
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from stochpe.arrays import Bools, Floats, Ints
from stochpe.diagnostics.inputs import (
    TIME_SHIFTED,
    about_bias,
    about_pygwb_resolution,
    shifted_by_pygwb,
    unclear_time_shift,
)
from stochpe.diagnostics.register import Remarks
from stochpe.errors import StochpeError, UnreadableError
from stochpe.io.settings import context, read_ini
from stochpe.io.text import decode
from stochpe.physics import windows
from stochpe.physics.detectors import Baseline, find_baseline, names_baseline
from stochpe.physics.grid import Grid
from stochpe.physics.intervals import SAME_TIME, around, touching
from stochpe.segments.source import (
    Header,
    InputScan,
    Segments,
    rows_per_block,
    sample_window,
    spans,
    weight_from_psds,
)

NAME = "pygwb npz"
_SPECTRA = ("avg_csd", "avg_psd_1", "avg_psd_2")
_FILE_OF_A_JOB = re.compile(
    r"(?P<prefix>.*)(?:point_estimate_sigma|psds_csds)(?P<job>_[\d-]+)\.\w+"
)
#: pygwb saves its settings as STEM_TAG_final.SUFFIX, after the user's own parameter file.
_SETTINGS_NAME = re.compile(r"(?P<stem>.*)_final(\.[^.]*)?")
_SETTINGS_SECTION = re.compile(
    r"^\s*\[(data_specs|preprocessing|density_estimation)\]", re.M | re.I
)
_SETTINGS_FILE = "its *_final settings file"
_SETTINGS_USED = (
    "interferometer_list",
    "segment_duration",
    "frequency_resolution",
    "n_average_segments_psd",
    "overlap_factor_welch",
    "coarse_grain_psd",
    "coarse_grain_csd",
    "time_shift",
    "random_time_shift",
)
#: The sections that each describe a window, and the key under which it is kept here.
_WINDOW_SECTIONS = {"window_fft_specs": "window", "window_fft_welch_specs": "welch_window"}


@dataclass(frozen=True, eq=False)
class PygwbSource:
    header: Header
    path: str
    times: Floats
    #: The file's rows that pygwb did not reject, and the bins that it notched.
    accepted: Ints
    notched: Bools
    #: The weight times P₁P₂.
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
    if not head.startswith(b"PK"):
        return False
    try:
        with zipfile.ZipFile(path) as archive:
            return "avg_csd.npy" in archive.namelist()
    except (OSError, zipfile.BadZipFile):
        return False


def open_sources(path: str, scan: InputScan) -> list[PygwbSource]:
    axes = _load(path, ("avg_freqs", "avg_csd_times"), optional=("csd_times",))
    starts = np.ravel(axes["avg_csd_times"]).astype(np.float64)
    if not starts.size or not np.isfinite(starts).all():
        raise UnreadableError(path, "its avg_csd_times are empty or not finite")
    grid, bin_numbers = Grid.through(np.ravel(axes["avg_freqs"]))
    if bin_numbers.size != grid.count:
        raise StochpeError("Its avg_freqs skip some bins. Save the whole band.")

    file = Path(path)
    remarks = Remarks()
    settings = _find_settings(file, starts, axes.get("csd_times"), grid, scan, remarks)
    rejected, notched = _read_cuts(file, grid, scan, remarks)
    accepted = np.flatnonzero(~touching(around(starts, 0.1), around(rejected, 0.0)))
    header = Header(
        format=NAME,
        label=path,
        kind="unfolded",
        baseline=settings.baseline,
        grid=grid,
        duration=settings.duration,
        correlation=settings.correlation,
        whole_rows=True,
        assumptions=tuple(remarks.assumptions),
        caveats=tuple(remarks.caveats),
        details={
            "segments": starts.size,
            "rejected_by_pygwb": starts.size - accepted.size,
            "notched_by_pygwb": zlib.crc32(notched.tobytes()) if notched.any() else None,
            "window_factor": settings.window_factor,
            "bias": settings.bias,
        },
    )
    times = starts[accepted] + settings.duration / 2
    factor = windows.segment_weight(
        settings.duration, grid.step, settings.window_factor, settings.bias
    )
    return [PygwbSource(header, path, times, accepted, notched, factor)]


def lacks_its_data(path: str) -> bool:
    """Say whether a file is from a job whose segments are not beside it, in the format we read."""
    name = _FILE_OF_A_JOB.fullmatch(path)
    return name is not None and not os.path.exists(f"{name['prefix']}psds_csds{name['job']}.npz")


def why_not_data(paths: Sequence[str]) -> str | None:
    """Say what to give instead, if these files are other outputs of pygwb."""
    for path in paths:
        name = os.path.basename(path)
        if re.search(r"psds_csds.*\.(h5|hdf5|json|p|pkl|pickle)$", name):
            return f"{path} is pygwb's, but not in npz format. Run it with save_data_type = npz."
    for path in paths:
        name = os.path.basename(path)
        if "point_estimate_sigma" in name:
            origin = "pygwb_combine" if "_spectra_" in name else "one pygwb job"
            return (
                f"{path} is the isotropic result of {origin}, and holds no segments. Give the "
                "jobs' psds_csds_*.npz files. Or, for an isotropic analysis, save three text "
                "columns: its frequencies, the real part of point_estimate_spectrum and "
                "sigma_spectrum, at alpha = 0 and with sigma = inf outside frequency_mask. Reduce "
                "those with --lmax 0 and pygwb's --hubble-constant, by default 67.66."
            )
    return None


def _tag_of(file: Path) -> str:
    """Return the part of a data file's name that its job's other files share."""
    return re.sub(r"^.*psds_csds_?", "", file.stem)


def _load(path: str, names: Sequence[str], optional: Sequence[str] = ()) -> dict[str, NDArray]:
    """Read only these arrays. Others in pygwb's files are pickles, which are never opened."""
    try:
        with open(path, "rb") as stream, np.lib.npyio.NpzFile(stream, allow_pickle=False) as file:
            arrays = {name: file[name] for name in names}
            for name in set(optional) & set(file):
                if not _is_pickle(file, name):
                    arrays[name] = file[name]
            return arrays
    except (OSError, ValueError, KeyError, EOFError, zipfile.BadZipFile, zlib.error) as error:
        raise UnreadableError(path, str(error).strip("\"'")) from None


def _is_pickle(file: np.lib.npyio.NpzFile, name: str) -> bool:
    """pygwb saves what it has not computed as None, which NumPy pickles."""
    with file.zip.open(f"{name}.npy") as member:  # type: ignore[union-attr]
        return b"'descr': '|O'" in member.read(128)


# What pygwb cut


def _read_cuts(file: Path, grid: Grid, scan: InputScan, remarks: Remarks) -> tuple[Floats, Bools]:
    """Return the start times of the segments to leave out, and the bins that pygwb notched."""
    prefix = file.name.partition("psds_csds")[0] if "psds_csds" in file.name else ""
    result_file = file.with_name(f"{prefix}point_estimate_sigma_{_tag_of(file)}.npz")
    if not result_file.exists():
        remarks.assume("no segment was rejected: point_estimate_sigma_* is absent")
        return np.empty(0), np.zeros(grid.count, dtype=bool)

    path = str(result_file)
    optional = ("frequency_mask", "delta_sigma_times", "delta_sigma_values")
    result = _load(path, ("badGPStimes",), optional)
    notched = ~np.asarray(result.get("frequency_mask", np.ones(grid.count)), dtype=bool)
    if notched.shape != (grid.count,):
        raise UnreadableError(path, "its frequency_mask does not fit the data's frequencies")
    if notched.any():
        remarks.assume("the bins that pygwb notched stay notched")
    return _rejected_times(path, result, scan, remarks), notched


def _rejected_times(
    path: str, result: dict[str, NDArray], scan: InputScan, remarks: Remarks
) -> Floats:
    """pygwb lists badGPStimes whether or not it applied its cut, so the user has the last word."""
    flagged = np.ravel(result["badGPStimes"]).astype(np.float64)
    if scan.options.stationarity_cut is None:
        scan.take("stationarity_cut")
        remarks.assume("the segments in badGPStimes are kept (--stationarity-cut off)")
        return np.empty(0)
    cut_is_given = "stationarity_cut" in scan.options.model_fields_set
    if cut_is_given and "delta_sigma_times" in result and "delta_sigma_values" in result:
        times = np.ravel(result["delta_sigma_times"])
        delta_sigma = result["delta_sigma_values"]
        if delta_sigma.shape[-1:] != times.shape:
            raise UnreadableError(path, "its delta_sigma_values do not fit their times")
        cut = scan.take("stationarity_cut")
        remarks.assume(f"pygwb's delta sigma is cut at {cut:g} (--stationarity-cut)")
        return times[(np.atleast_2d(delta_sigma) >= cut).any(axis=0)].astype(np.float64)
    if flagged.size:
        remarks.assume(
            "the segments in badGPStimes are left out, even if pygwb ran with --apply_dsc False "
            "(--stationarity-cut off)"
        )
    return flagged


# The settings that a job ran with


@dataclass(frozen=True)
class _JobSettings:
    baseline: Baseline
    #: Of a segment, in seconds.
    duration: float
    window_factor: float
    correlation: float
    bias: float


def _find_settings(
    file: Path,
    starts: Floats,
    all_starts: Floats | None,
    grid: Grid,
    scan: InputScan,
    remarks: Remarks,
) -> _JobSettings:
    """`starts` are those of the averaged segments, and `all_starts` include the job's ends."""
    ini = _saved_settings(file, scan)
    with context(_SETTINGS_FILE):
        detectors = re.findall(r"\w+", ini.get("interferometer_list", ""))[:2]
        stated_baseline = find_baseline("".join(detectors)) if len(detectors) == 2 else None
        stated_duration = _number(ini, "segment_duration")
        stated_resolution = _number(ini, "frequency_resolution")
    baseline, assumption = scan.baseline(stated_baseline, _SETTINGS_FILE)
    remarks.assume(assumption)
    if not _is_on(ini, "coarse_grain_csd", default=True):
        raise StochpeError(
            "Its CSD is a Welch average, whose weights differ. Run pygwb with coarse_grain_csd on."
        )
    remarks.note(about_pygwb_resolution(stated_resolution, grid.step))
    _note_time_shift(ini, baseline, remarks)

    # The first segments of a job serve only to estimate the PSDs: half of those averaged.
    if all_starts is None:
        all_starts = starts
    lead = starts[0] - all_starts[0] if len(all_starts) else 0.0
    duration = stated_duration or scan.take("segment_duration")
    if duration is None:
        duration = _infer_duration(_tag_of(file), starts, all_starts, lead)
        remarks.assume(f"segments are {duration:g} s long (--segment-duration)")

    window_name = ini.get("window") or scan.take("window")
    if window_name is None:
        remarks.assume("the window is Hann, pygwb's default (--window)")
    window = sample_window(window_name or "hann")
    window_factor = windows.window_factor(window)

    with context(_SETTINGS_FILE):
        implied_neighbours = max(round(2 * lead / duration), 0)
        neighbours = _number(ini, "n_average_segments_psd") or implied_neighbours or 2
        averages, pygwb_bias = _psd_averages(ini, duration, grid.step, window_factor, neighbours)
    bias = scan.take("bias")
    if bias is None:
        bias = pygwb_bias
        if bias > 1:
            remarks.assume(
                f"the bias is {bias:.5f}, for PSDs from {neighbours:g} segments (--bias)"
            )
        else:
            remarks.assume(
                "the bias is 1, as in pygwb for PSDs whose stretches do not overlap (--bias)"
            )
    remarks.note(about_bias(averages, bias))
    correlation = windows.overlap_correlation(window)
    return _JobSettings(baseline, float(duration), window_factor, correlation, bias)


def _infer_duration(tag: str, starts: Floats, all_starts: Floats, lead: float) -> float:
    """Take pygwb's defaults, two averaged segments that overlap by half, where they fit."""
    steps = np.diff(np.unique(all_starts))
    step = float(steps.min()) if steps.size else 0.0
    duration = lead or 2 * step
    fits = step > 0 and min(abs(duration - step), abs(duration - 2 * step)) < SAME_TIME
    job_times = re.fullmatch(r"\d{9,10}-(?P<end>\d{9,10})", tag)
    if fits and lead and job_times:
        fits = starts.max() + lead + duration <= int(job_times["end"]) + 1
    if not fits:
        raise StochpeError("The length of its segments is not clear. Give --segment-duration.")
    return float(duration)


def _psd_averages(
    ini: dict[str, str], duration: float, resolution: float, window_factor: float, segments: float
) -> tuple[float, float]:
    """Return how many periodograms each PSD is worth, and the bias that pygwb applies."""
    if _is_on(ini, "coarse_grain_psd", default=False):
        return segments * max(duration * resolution * window_factor, 1), 1.0
    overlap = _number(ini, "overlap_factor_welch")
    if overlap is None:
        overlap = 0.5
    if overlap >= 1:
        raise StochpeError(f"overlap_factor_welch is {overlap}, but must be below 1. Correct it.")
    window = sample_window(ini.get("welch_window", "hann"))
    averages = segments * windows.welch_averages(duration, resolution, window, overlap)
    bias = windows.psd_bias(duration, resolution, window, segments, overlap) if overlap else 1.0
    return averages, bias


def _note_time_shift(ini: dict[str, str], baseline: Baseline, remarks: Remarks) -> None:
    """Equal shifts cancel, unless each gets a random part."""
    setting = ini.get("time_shift") or "0"
    shift_of = _parse_time_shift(setting)
    if shift_of is None:
        remarks.note([unclear_time_shift(setting)])
        return
    # The list may name other detectors. Where the pair is not known, any two count.
    pairs = [pair for pair in combinations(shift_of, 2) if names_baseline("".join(pair), baseline)]
    if pairs:
        shifts = [shift_of[detector] for detector in pairs[0]]
    elif "" in shift_of:
        shifts = [shift_of[""]]
    else:
        shifts = [*shift_of.values(), 0.0]
    is_random = max(shifts) > 0 and _is_on(ini, "random_time_shift", default=False)
    if max(shifts) > min(shifts) or is_random:
        remarks.assume(TIME_SHIFTED)
        remarks.note([shifted_by_pygwb(setting)])


def _parse_time_shift(setting: str) -> dict[str, float] | None:
    """Return each detector's shift in "H1:0,L1:1". A lone number, for all, has the name ""."""
    entries = setting.split(",")
    shift_of = {}
    for entry in entries:
        detector, _, seconds = entry.rpartition(":")
        try:
            shift_of[detector.strip()] = max(float(seconds), 0.0)  # pygwb applies no negative one
        except ValueError:
            return None
    if not np.isfinite(list(shift_of.values())).all() or ("" in shift_of and len(entries) > 1):
        return None
    return shift_of


def _saved_settings(file: Path, scan: InputScan) -> dict[str, str]:
    """Return the settings in this job's file, or else in those that belong to no one job."""
    key = ("pygwb", file.parent)
    if key not in scan.memo:
        scan.memo[key] = _settings_in(file.parent)
    saved, shared = scan.memo[key]
    tag = _tag_of(file)
    candidates = [ini for stem, ini in saved if stem.endswith(f"_{tag}")] or shared
    if any(ini != candidates[0] for ini in candidates):
        raise StochpeError(
            "The *_final settings files beside it disagree, and it is not clear which is its own. "
            f"Keep one, or name its own parameters_{tag}_final.ini."
        )
    return candidates[0] if candidates else {}


def _settings_in(folder: Path) -> tuple[list[tuple[str, dict[str, str]]], list[dict[str, str]]]:
    """Return all of a folder's settings, each with its file's stem, and those of no one job."""
    saved = []
    for path in sorted(folder.glob("*_final*")):
        name = _SETTINGS_NAME.fullmatch(path.name)
        if name and _holds_settings(path):
            saved.append((name["stem"], _read_settings(path)))
    job_endings = tuple(f"_{_tag_of(file)}" for file in folder.glob("*psds_csds*"))
    shared = [ini for stem, ini in saved if not stem.endswith(job_endings)]
    return saved, shared


def _holds_settings(path: Path) -> bool:
    """Tell pygwb's settings, under any suffix, from a file such as plot_final.png."""
    if path.suffix == ".ini":
        return True
    if not path.is_file():
        return False
    with path.open("rb") as file:
        return bool(_SETTINGS_SECTION.search(decode(file.read(65536))))


def _read_settings(path: Path) -> dict[str, str]:
    """Return those of a file's settings that matter here, from whichever section has them."""
    sections = {name.lower(): values for name, values in read_ini(path, "pygwb settings").items()}
    ini: dict[str, str] = {}
    for values in sections.values():
        ini |= {key: values[key] for key in _SETTINGS_USED if key in values}
    for section, key in _WINDOW_SECTIONS.items():
        shape = dict(sections.get(section, {}))
        shape.pop("sym", None)
        kind = shape.pop("window_fftgram", None)
        if kind:
            ini[key] = ",".join([kind, *shape.values()])
    return ini


def _is_on(ini: dict[str, str], key: str, *, default: bool) -> bool:
    if not ini.get(key):
        return default
    return ini[key].lower() not in ("false", "no", "off", "0", "0.0")


def _number(ini: dict[str, str], key: str) -> float | None:
    if key not in ini:
        return None
    with suppress(ValueError):
        value = float(ini[key])
        if 0 <= value < np.inf:
            return value
    raise StochpeError(f"{key} is {ini[key]!r}, which is not a positive number. Correct it.")

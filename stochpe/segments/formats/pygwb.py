"""What pygwb's data files leave unsaid: from its saved settings, a flag, or pygwb's defaults.

pygwb's `psds_csds_*.npz`, with rejected segments and settings from the files beside it.
"""

import os
import re
import zipfile
import zlib
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import combinations
from pathlib import Path
from typing import Any

import numpy as np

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
    Scan,
    Segments,
    rows_per_block,
    sample_window,
    spans,
    weight_from_psds,
)

_NEEDED = (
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
_WINDOW_SECTIONS = {"window_fft_specs": "window", "window_fft_welch_specs": "welch_window"}
#: pygwb saves its settings as STEM_TAG_final.SUFFIX, after the user's own parameter file.
_SAVED_NAME = re.compile(r"(.*)_final(\.[^.]*)?")
_WHERE = "its *_final settings file"


@dataclass(frozen=True)
class PygwbSettings:
    baseline: Baseline
    duration: float
    #: The weight times P₁P₂.
    factor: float
    correlation: float
    details: dict[str, float]


def tag_of(file: Path) -> str:
    """Return the part of a data file's name that its job's other files share."""
    return re.sub(r"^.*psds_csds_?", "", file.stem)


def settle(
    file: Path, starts: Floats, all_starts: Floats | None, grid: Grid, scan: Scan, remarks: Remarks
) -> PygwbSettings:
    """`starts` are those of the averaged segments, and `all_starts` include the job's ends."""
    tag = tag_of(file)
    ini = _read_sibling(file, tag, scan)
    with context(_WHERE):
        detectors = re.findall(r"\w+", ini.get("interferometer_list", ""))[:2]
        stated = find_baseline("".join(detectors)) if len(detectors) == 2 else None
        stated_duration = _number(ini, "segment_duration")
        resolution = _number(ini, "frequency_resolution")
    baseline, note = scan.baseline(stated, _WHERE)
    remarks.assume(note)
    if not _is_on(ini, "coarse_grain_csd", True):
        raise StochpeError(
            "Its CSD is a Welch average, whose weights differ. Run pygwb with coarse_grain_csd on."
        )
    remarks.note(about_pygwb_resolution(resolution, grid.step))
    _note_time_shift(ini, baseline, remarks)

    # The first segments of a job serve only to estimate the PSDs: half of those averaged.
    lead = starts[0] - all_starts[0] if all_starts is not None and len(all_starts) else 0.0
    steps = np.diff(np.unique(all_starts if all_starts is not None else starts))
    duration = stated_duration or scan.take("segment_duration")
    if duration is None:
        duration = _infer_duration(tag, starts, lead, steps)
        remarks.assume(f"segments are {duration:g} s long (--segment-duration)")

    name = ini.get("window") or scan.take("window")
    if name is None:
        remarks.assume("the window is Hann, pygwb's default (--window)")
    window = sample_window(name or "hann")
    window_factor = windows.window_factor(window)
    with context(_WHERE):
        neighbours = _number(ini, "n_average_segments_psd") or max(round(2 * lead / duration), 0)
        averages, usual = _psd_averages(ini, duration, grid.step, window_factor, neighbours or 2)
    if (bias := scan.take("bias")) is None:
        bias = usual
        remarks.assume(
            f"the bias is {bias:.5f}, for PSDs from {neighbours or 2:g} segments (--bias)"
            if bias > 1
            else "the bias is 1, as in pygwb for PSDs whose stretches do not overlap (--bias)"
        )
    remarks.caveats += about_bias(averages, bias)
    return PygwbSettings(
        baseline,
        float(duration),
        windows.segment_weight(duration, grid.step, window_factor, bias),
        windows.overlap_correlation(window),
        {"window_factor": window_factor, "bias": bias},
    )


def _psd_averages(
    ini: dict[str, str], duration: float, resolution: float, window_factor: float, segments: float
) -> tuple[float, float]:
    """Return how many periodograms each PSD is worth, and the bias that pygwb applies."""
    if _is_on(ini, "coarse_grain_psd", False):
        return segments * max(duration * resolution * window_factor, 1), 1.0
    overlap = _number(ini, "overlap_factor_welch") if "overlap_factor_welch" in ini else 0.5
    if overlap is None or overlap >= 1:
        raise StochpeError(f"overlap_factor_welch is {overlap}, but must be below 1. Correct it.")
    window = sample_window(ini.get("welch_window", "hann"))
    averages = segments * windows.welch_averages(duration, resolution, window, overlap)
    bias = windows.psd_bias(duration, resolution, window, segments, overlap) if overlap else 1.0
    return averages, bias


def _note_time_shift(ini: dict[str, str], baseline: Baseline, remarks: Remarks) -> None:
    """pygwb applies only positive shifts. Equal ones cancel, unless each gets a random part."""
    stated = ini.get("time_shift") or "0"
    parts = [part.rpartition(":") for part in stated.split(",")]
    try:
        by_name = {name.strip(): max(float(value), 0.0) for name, _, value in parts}
        if not np.isfinite(list(by_name.values())).all() or ("" in by_name and len(parts) > 1):
            raise ValueError(stated)
    except ValueError:
        remarks.note([unclear_time_shift(stated)])
        return
    # The list may name other detectors. Where the pair is not known, any two count.
    pairs = list(combinations(by_name, 2))
    own = [pair for pair in pairs if names_baseline("".join(pair), baseline)]
    shifts = [by_name[name] for name in (own[0] if own else by_name)]
    shifts += [0.0] * (not own and "" not in by_name)
    if max(shifts) > min(shifts) or (max(shifts) > 0 and _is_on(ini, "random_time_shift", False)):
        remarks.assume(TIME_SHIFTED)
        remarks.caveats.append(shifted_by_pygwb(stated))


def _infer_duration(tag: str, starts: Floats, lead: float, steps: Floats) -> float:
    """Take pygwb's defaults, two averaged segments that overlap by half, where they fit."""
    step = float(steps.min()) if steps.size else 0.0
    duration = lead or 2 * step
    fits = step > 0 and min(abs(duration - step), abs(duration - 2 * step)) < SAME_TIME
    if fits and lead and (job := re.fullmatch(r"(\d{9,10})-(\d{9,10})", tag)):
        fits = starts.max() + lead + duration <= int(job[2]) + 1
    if not fits:
        raise StochpeError("The length of its segments is not clear. Give --segment-duration.")
    return float(duration)


def _read_sibling(file: Path, tag: str, scan: Scan) -> dict[str, str]:
    """Return the settings of this job's file, or else of those that belong to no one job."""
    if (key := ("pygwb", file.parent)) not in scan.memo:
        saved = [
            (name[1], _read(path))
            for path in sorted(file.parent.glob("*_final*"))
            if (name := _SAVED_NAME.fullmatch(path.name)) and _holds_settings(path)
        ]
        endings = tuple(f"_{tag_of(data)}" for data in file.parent.glob("*psds_csds*"))
        scan.memo[key] = saved, [ini for stem, ini in saved if not stem.endswith(endings)]
    saved, shared = scan.memo[key]
    candidates = [ini for stem, ini in saved if stem.endswith(f"_{tag}")] or shared
    if any(values != candidates[0] for values in candidates):
        raise StochpeError(
            "The *_final settings files beside it disagree, and it is not clear which is its own. "
            f"Keep one, or name its own parameters_{tag}_final.ini."
        )
    return candidates[0] if candidates else {}


def _holds_settings(path: Path) -> bool:
    """Tell pygwb's settings, under any suffix, from a file such as plot_final.png."""
    if path.suffix == ".ini" or not path.is_file():
        return path.suffix == ".ini"
    with path.open("rb") as file:
        head = decode(file.read(65536))
    return bool(
        re.search(r"^\s*\[(data_specs|preprocessing|density_estimation)\]", head, re.M | re.I)
    )


def _read(ini: Path) -> dict[str, str]:
    sections = {name.lower(): values for name, values in read_ini(ini, "pygwb settings").items()}
    found = {key: values[key] for values in sections.values() for key in _NEEDED if key in values}
    for section, key in _WINDOW_SECTIONS.items():
        shape = dict(sections.get(section, {}))
        shape.pop("sym", None)
        if kind := shape.pop("window_fftgram", None):
            found[key] = ",".join([kind, *shape.values()])
    return found


def _is_on(ini: dict[str, str], key: str, default: bool) -> bool:
    return ini[key].lower() not in ("false", "no", "off", "0", "0.0") if ini.get(key) else default


def _number(ini: dict[str, str], key: str) -> float | None:
    try:
        if key not in ini or 0 <= float(ini[key]) < np.inf:
            return float(ini[key]) if key in ini else None
    except ValueError:
        pass
    raise StochpeError(f"{key} is {ini[key]!r}, which is not a positive number. Correct it.")


NAME = "pygwb npz"
_SPECTRA = ("avg_csd", "avg_psd_1", "avg_psd_2")
_JOBS_FILE = re.compile(r"(.*)(?:point_estimate_sigma|psds_csds)(_[\d-]+)\.\w+")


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
    remarks = Remarks()
    settings = settle(file, starts, axes.get("csd_times"), grid, scan, remarks)
    prefix = file.name.partition("psds_csds")[0] if "psds_csds" in file.name else ""
    verdicts = file.with_name(f"{prefix}point_estimate_sigma_{tag_of(file)}.npz")
    rejected, notched = _read_verdicts(verdicts, grid, scan, remarks)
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
        assumptions=tuple(remarks.assumptions),
        caveats=tuple(remarks.caveats),
        details={
            "segments": starts.size,
            "rejected_by_pygwb": starts.size - accepted.size,
            "notched_by_pygwb": zlib.crc32(notched.tobytes()) if notched.any() else None,
            **settings.details,
        },
    )
    times = starts[accepted] + settings.duration / 2
    return [PygwbFile(header, path, times, accepted, notched, settings.factor)]


def lacks_its_data(path: str) -> bool:
    """Say whether a file is from a job whose segments are not beside it, in the format we read."""
    job = _JOBS_FILE.fullmatch(path)
    return job is not None and not os.path.exists(f"{job[1]}psds_csds{job[2]}.npz")


def why_not_data(paths: Sequence[str]) -> str | None:
    """Say what to give instead, if these files are other outputs of pygwb."""
    for path in paths:
        name = os.path.basename(path)
        if re.search(r"psds_csds.*\.(h5|hdf5|json|p|pkl|pickle)$", name):
            return f"{path} is pygwb's, but not in npz format. Run it with save_data_type = npz."
    for path in paths:
        if "point_estimate_sigma" in (name := os.path.basename(path)):
            origin = "pygwb_combine" if "_spectra_" in name else "one pygwb job"
            return (
                f"{path} is the isotropic result of {origin}, and holds no segments. Give the "
                "jobs' psds_csds_*.npz files. Or, for an isotropic analysis, save three text "
                "columns: its frequencies, the real part of point_estimate_spectrum and "
                "sigma_spectrum, at alpha = 0 and with sigma = inf outside frequency_mask. Reduce "
                "those with --lmax 0 and pygwb's --hubble-constant, by default 67.66."
            )
    return None


def _read_verdicts(file: Path, grid: Grid, scan: Scan, remarks: Remarks) -> tuple[Floats, Bools]:
    """Return the start times of the segments to leave out, and the bins that pygwb notched."""
    notched = np.zeros(grid.count, dtype=bool)
    if not file.exists():
        remarks.assume("no segment was rejected: point_estimate_sigma_* is absent")
        return np.empty(0), notched
    optional = ("frequency_mask", "delta_sigma_times", "delta_sigma_values")
    verdicts = _load(str(file), ("badGPStimes",), optional)
    notched = ~np.asarray(verdicts.get("frequency_mask", ~notched), dtype=bool)
    if notched.shape != (grid.count,):
        raise UnreadableError(str(file), "its frequency_mask does not fit the data's frequencies")
    if notched.any():
        remarks.assume("the bins that pygwb notched stay notched")
    return _rejected(str(file), verdicts, scan, remarks), notched


def _rejected(path: str, verdicts: dict[str, Any], scan: Scan, remarks: Remarks) -> Floats:
    """pygwb lists badGPStimes whether or not it applied its cut, so the user has the last word."""
    flagged = np.ravel(verdicts["badGPStimes"]).astype(np.float64)
    if scan.options.stationarity_cut is None:
        scan.take("stationarity_cut")
        remarks.assume("the segments in badGPStimes are kept (--stationarity-cut off)")
        return np.empty(0)
    chosen = "stationarity_cut" in scan.options.model_fields_set
    if chosen and {"delta_sigma_times", "delta_sigma_values"} <= set(verdicts):
        times, changes = np.ravel(verdicts["delta_sigma_times"]), verdicts["delta_sigma_values"]
        if changes.shape[-1:] != times.shape:
            raise UnreadableError(path, "its delta_sigma_values do not fit their times")
        cut = scan.take("stationarity_cut")
        remarks.assume(f"pygwb's delta sigma is cut at {cut:g} (--stationarity-cut)")
        return times[(np.atleast_2d(changes) >= cut).any(axis=0)].astype(np.float64)
    if flagged.size:
        remarks.assume(
            "the segments in badGPStimes are left out, even if pygwb ran with --apply_dsc False "
            "(--stationarity-cut off)"
        )
    return flagged


def _load(path: str, names: tuple[str, ...], optional: tuple[str, ...] = ()) -> dict[str, Any]:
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

"""What pygwb's data files leave unsaid: from its `*_final.ini`, a flag, or pygwb's defaults."""

import re
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from stochpe.arrays import Floats
from stochpe.errors import StochpeError
from stochpe.files.settings import context, read_ini
from stochpe.physics import windows
from stochpe.physics.detectors import Baseline
from stochpe.physics.grid import Grid
from stochpe.physics.intervals import SAME_TIME
from stochpe.physics.naming import find_baseline
from stochpe.segments.options import Scan, sample_window
from stochpe.segments.source import TIME_SHIFTED

_NEEDED = (
    "interferometer_list",
    "segment_duration",
    "n_average_segments_psd",
    "overlap_factor_welch",
    "coarse_grain_psd",
    "coarse_grain_csd",
    "time_shift",
    "random_time_shift",
)
_WINDOW_SECTIONS = {"window_fft_specs": "window", "window_fft_welch_specs": "welch_window"}


@dataclass(frozen=True)
class PygwbSettings:
    baseline: Baseline
    duration: float
    #: The weight times P₁P₂.
    factor: float
    correlation: float
    details: dict[str, float]
    assumptions: list[str]


def tag_of(file: Path) -> str:
    """Return the part of a data file's name that its job's other files share."""
    return re.sub(r"^.*psds_csds_?", "", file.stem)


def settle(
    file: Path, starts: Floats, all_starts: Floats | None, grid: Grid, scan: Scan
) -> PygwbSettings:
    """`starts` are those of the averaged segments, and `all_starts` include the job's ends."""
    tag = tag_of(file)
    ini = _read_sibling(file, tag, scan)
    with context("its *_final.ini"):
        detectors = re.findall(r"\w+", ini.get("interferometer_list", ""))
        stated = find_baseline("".join(detectors)) if len(detectors) == 2 else None
        stated_duration = _number(ini, "segment_duration")
        averaged = _number(ini, "n_average_segments_psd")
        half_overlap = _number(ini, "overlap_factor_welch") in (None, 0.5)
        welch = half_overlap and not _is_on(ini, "coarse_grain_psd", False)
    baseline, note = scan.baseline(stated, "its *_final.ini")
    assumptions = [note]
    if not _is_on(ini, "coarse_grain_csd", True):
        raise StochpeError(
            "Its CSD is a Welch average, whose weights differ. Run pygwb with coarse_grain_csd on."
        )
    if _is_on(ini, "time_shift", False) or _is_on(ini, "random_time_shift", False):
        assumptions.append(TIME_SHIFTED)

    # The first segments of a job serve only to estimate the PSDs: half of those averaged.
    lead = starts[0] - all_starts[0] if all_starts is not None and len(all_starts) else 0.0
    steps = np.diff(np.unique(all_starts if all_starts is not None else starts))
    duration = stated_duration or scan.take("segment_duration")
    if duration is None:
        duration = _infer_duration(tag, starts, lead, steps)
        assumptions.append(f"segments are {duration:g} s long (--segment-duration)")

    name = ini.get("window") or scan.take("window")
    if name is None:
        assumptions.append("the window is Hann, pygwb's default (--window)")
    window = sample_window(name or "hann")

    bias = scan.take("bias")
    if bias is None:
        if not welch:
            raise StochpeError("Its PSDs are not half-overlapping Welch estimates. Give --bias.")
        averaged = averaged or max(round(2 * lead / duration), 0) or 2
        welch_window = sample_window(ini.get("welch_window", "hann"))
        bias = windows.psd_bias(duration, grid.step, welch_window, int(averaged))
        assumptions.append(f"the bias is {bias:.5f}, for PSDs from {averaged:g} segments (--bias)")

    window_factor = windows.window_factor(window)
    return PygwbSettings(
        baseline,
        float(duration),
        windows.segment_weight(duration, grid.step, window_factor, bias),
        windows.overlap_correlation(window),
        {"window_factor": window_factor, "bias": bias},
        assumptions,
    )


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
        inis = {ini.name: _read(ini) for ini in sorted(file.parent.glob("*_final.ini"))}
        endings = tuple(f"_{tag_of(data)}_final.ini" for data in file.parent.glob("*psds_csds*"))
        scan.memo[key] = inis, [inis[name] for name in inis if not name.endswith(endings)]
    inis, shared = scan.memo[key]
    candidates = [inis[name] for name in inis if name.endswith(f"_{tag}_final.ini")] or shared
    if any(values != candidates[0] for values in candidates):
        raise StochpeError(
            "The *_final.ini files beside it disagree, and it is not clear which is its own. "
            f"Keep one, or name its own parameters_{tag}_final.ini."
        )
    return candidates[0] if candidates else {}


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

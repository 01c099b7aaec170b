"""The caveats that several input formats share, and those of data stored without any."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from stochpe.diagnostics.register import Caveat, Remarks
from stochpe.log import count
from stochpe.physics import windows
from stochpe.physics.sidereal import degrees_apart, times_at_sidereal_seconds
from stochpe.physics.windows import LARGEST_CORRELATION

#: How an input's assumptions mark it. Stores without caveats have no other record of a shift.
TIME_SHIFTED = "the data is TIME-SHIFTED, so it holds no signal and sets no limit"
#: Sigma is 5.6% too small at O3's settings, which is the convention. Beyond this it is far off.
_FAR_OFF = 1.12
_HANN = np.sin(np.pi * np.arange(256) / 256) ** 2
_REDUCE_AGAIN = "Reduce the inputs again to settle this."


def time_shift(detail: str) -> Caveat:
    return Caveat("time-shift", f"T{TIME_SHIFTED[1:]}. {detail}")


def about_bias(averages: float, bias: float) -> list[Caveat]:
    """Warn if PSDs that are each worth `averages` periodograms need much more than this bias."""
    needed = windows.full_bias(averages)
    if needed <= _FAR_OFF * bias:
        return []
    size = (
        f"Estimates scatter about {needed / bias:.2f} times as widely as sigma says, since the "
        f"bias factor is {bias:.3f} where about {needed:.3f} is needed"
        if np.isfinite(needed)
        else "Estimates scatter several times as widely as sigma says, whatever the bias factor"
    )
    return [
        Caveat(
            "few-psd-averages",
            f"Sigma is too small: each PSD is worth only {averages:.1f} periodograms, too few for "
            f"the LVK's convention. {size}. Use longer segments, wider bins or more segments for "
            "each PSD.",
        )
    ]


def about_stated_bias(duration: float, resolution: float, bias: float) -> list[Caveat]:
    """The same for a file that states only its bias. PSDs come from at least two neighbours."""
    least = 2 * windows.welch_averages(duration, resolution, _HANN, 0.5)
    return about_bias(max(least, 2 / (bias**2 - 1) if bias > 1 else 0), bias)


def without_overlap_correction(
    window_factor: float, correlation: float | None, remarks: Remarks
) -> float:
    """Return W (1 − 2r), which stands for the overlap rule where the folding left it out."""
    r = min(correlation or 0.0, LARGEST_CORRELATION)
    overlap = (
        f"and sigma is raised by {(1 - 2 * r) ** -0.5 - 1:.1%} for segments that overlap by half. "
        "If they did not, it is too large by that much"
        if correlation is not None and correlation <= LARGEST_CORRELATION
        else "but if the segments overlapped, sigma is still too small by 4% or more"
    )
    remarks.doubt(
        "no-overlap-correction",
        "The data was folded with no overlap correction (ovlWinCorrection 0), which also sets "
        f"winFactor to 1. The window's own factor, {window_factor:.3f}, is used in its place, "
        f"{overlap}. Fold again with the correction on.",
    )
    return window_factor * (1 - 2 * r)


def about_sidereal_seconds(name: str, first: float) -> Caveat:
    turn = degrees_apart(first, times_at_sidereal_seconds(np.array([first]))[0])
    return Caveat(
        "sidereal-time",
        f"The folded data's {name} is too small to be a GPS time. It is read as seconds of "
        "sidereal time, which gwfolding writes when it has no FSIDGPSOffset. Read as GPS, it "
        f"would turn the sky by {turn:.0f} degrees. To be sure, fold again with FSIDGPSOffset.",
    )


def unknown_window(remedy: str) -> Caveat:
    return Caveat(
        "unknown-window",
        "The folded data's winFactor is 1, which gwfolding writes for any window when its overlap "
        f"correction is off. If the window was Hann, sigma is 31% too small. {remedy}",
    )


def about_weights(counts: Mapping[str, int]) -> list[Caveat]:
    if not (negative := counts.get("negative_weight_cells")):
        return []
    return [
        Caveat(
            "negative-weight",
            f"The overlap correction gives negative weight to {count(negative, 'cell')} of "
            f"{counts['cells']:,}, where a segment is far noisier than its neighbours. Sigma is "
            "then too small; veto such segments.",
        )
    ]


def about_skipped(unreadable: Mapping[str, str]) -> list[Caveat]:
    if not unreadable:
        return []
    shown = "; ".join(f"{path} ({cause})" for path, cause in list(unreadable.items())[:3])
    return [
        Caveat(
            "skipped-files",
            f"Skipped {count(len(unreadable), 'unreadable file')}: {shown}"
            f"{'; and more, which stochpe info lists' * (len(unreadable) > 3)}. The result is from "
            "the rest of the data. Replace what is damaged and reduce again, or say what is "
            "missing.",
        )
    ]


def recovered(attributes: Mapping[str, Any], resolution: float) -> list[Caveat]:
    """Return a group's caveats or, if it was written without any, what its other records imply."""
    if "caveats" in attributes:
        return [Caveat(one["kind"], one["text"]) for one in attributes["caveats"]]
    found = _implied(attributes.get("inputs", []), resolution)
    return list(dict.fromkeys([*found, *about_weights(attributes.get("counts", {}))]))


def _implied(inputs: Sequence[Mapping[str, Any]], resolution: float) -> Iterator[Caveat]:
    for one in inputs:
        details = one["details"]
        yield from _implied(details.get("made_from", []), resolution)
        if TIME_SHIFTED in one["assumptions"]:
            yield time_shift(
                "The release that reduced it also gave this mark to equal shifts, such as "
                f"H1:0,L1:0, which shift nothing. {_REDUCE_AGAIN}"
            )
        folded = one["kind"] == "folded"
        if folded and details.get("window_factor", details.get("winFactor")) == 1:
            yield unknown_window(_REDUCE_AGAIN)
        if "bias" in details:  # a folded bin is half a segment long
            duration = one["segment_duration"] * (2 if folded else 1)
            yield from about_stated_bias(duration, resolution, details["bias"])

"""Warnings about the data: its files, their factors and their times, and the stores made of it.

The formats call most of these as they open their files, and test there what only they can know,
such as a setting. A store keeps what they return, and every analysis of it repeats them. The
warnings about using stores together, or with another polarisation, arise in the analysis.
"""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from stochpe.arrays import Floats
from stochpe.diagnostics.register import Caveat, WarningKind
from stochpe.log import count
from stochpe.physics import windows
from stochpe.physics.detectors import Detector
from stochpe.physics.sidereal import degrees_apart, times_at_sidereal_seconds
from stochpe.physics.windows import LARGEST_CORRELATION

#: How an input's assumptions mark it. Stores without caveats have no other record of a shift.
TIME_SHIFTED = "the data is TIME-SHIFTED, so it holds no signal and sets no limit"
#: Sigma is 5.6% too small at O3's settings, which is the convention. Beyond this it is far off.
_FAR_OFF = 1.12
_HANN = np.sin(np.pi * np.arange(256) / 256) ** 2
#: A column that scatters by less than this part of its sigma, over enough bins, holds no noise.
_LEAST_ROUGHNESS = 0.05
_ENOUGH_BINS = 8
#: No detector's arms are so near one line, in degrees, or so steep, in radians.
_LEAST_OPENING = 10.0
_MOST_TILT = 0.05
_MOST_FILES_NAMED = 3
#: False weight above this part of the weight around some zero of γ is worth a warning.
_MOST_FALSE_WEIGHT = 0.02
_REDUCE_AGAIN = "Reduce the inputs again to settle this."


# Any input

MISSING_INPUT = WarningKind(
    "missing-input",
    "A folder of inputs holds an unfinished file, or a pygwb job whose segments are not there. "
    "The result is from the rest. Replace what is missing, or say that it is.",
)


def unfinished_input(path: str) -> Caveat:
    return MISSING_INPUT(f"{path} is unfinished, and is not read. Finish it or remove it.")


def about_missing_jobs(files: Sequence[str]) -> list[Caveat]:
    """Warn of these files of pygwb, whose jobs have no file of segments."""
    if not files:
        return []
    others = f", as are {len(files) - 1:,} more" if len(files) > 1 else ""
    return [
        MISSING_INPUT(
            f"{files[0]} has no psds_csds file in npz format beside it, so that job is missing"
            f"{others}. The result is from the rest."
        )
    ]


FEW_PSD_AVERAGES = WarningKind(
    "few-psd-averages",
    "The PSDs have so few averages that [sigma](conventions.md#sigma) needs over 12% more than "
    "the bias factor gives it. Use longer segments, wider bins or more segments for each PSD.",
)


def about_bias(averages: float, bias: float) -> list[Caveat]:
    """Warn if PSDs that are each worth `averages` periodograms need much more than this bias."""
    needed = windows.full_bias(averages)
    if needed <= _FAR_OFF * bias:
        return []
    if np.isfinite(needed):
        size = (
            f"Estimates scatter about {needed / bias:.2f} times as widely as sigma says, since the "
            f"bias factor is {bias:.3f} where about {needed:.3f} is needed"
        )
    else:
        size = "Estimates scatter several times as widely as sigma says, whatever the bias factor"
    return [
        FEW_PSD_AVERAGES(
            f"Sigma is too small: each PSD is worth only {averages:.1f} periodograms, too few for "
            f"the LVK's convention. {size}. Use longer segments, wider bins or more segments for "
            "each PSD."
        )
    ]


def about_stated_bias(duration: float, resolution: float, bias: float) -> list[Caveat]:
    """The same for a file that states only its bias. PSDs come from at least two neighbours."""
    least_averages = 2 * windows.welch_averages(duration, resolution, _HANN, 0.5)
    implied_averages = 2 / (bias**2 - 1) if bias > 1 else 0
    return about_bias(max(least_averages, implied_averages), bias)


# Frames, and PyStoch's files

WINDOW_FACTOR = WarningKind(
    "window-factor",
    "The frames' `winFactor` is not that of the window's own moments, which are used in its "
    "place. Check how the [frames](inputs.md#frames) were made.",
)


def other_window_factor(stated: float, from_moments: float) -> Caveat:
    return WINDOW_FACTOR(
        f"The frames' winFactor is {stated:.4g}, but their w1w2bar and w1w2squaredbar give "
        f"{from_moments:.4g}, which is used. With winFactor, sigma would be "
        f"{(from_moments / stated) ** 0.5:.3g} times as large. Check how they were made."
    )


NO_OVERLAP_CORRECTION = WarningKind(
    "no-overlap-correction",
    "The data was [folded](inputs.md#folded-frames) with no correction for overlapping segments. "
    "The warning says how sigma allows for that. Fold again with the correction on.",
)


def no_overlap_correction(window_factor: float, correlation: float | None) -> Caveat:
    """`correlation` is r between half-overlapping segments, or None if that is not known."""
    if correlation is not None and correlation <= LARGEST_CORRELATION:
        rise = (1 - 2 * correlation) ** -0.5 - 1
        effect = (
            f"and sigma is raised by {rise:.1%} for segments that overlap by half. "
            "If they did not, it is too large by that much"
        )
    else:
        effect = "but if the segments overlapped, sigma is still too small by 4% or more"
    return NO_OVERLAP_CORRECTION(
        "The data was folded with no overlap correction (ovlWinCorrection 0), which also sets "
        f"winFactor to 1. The window's own factor, {window_factor:.3f}, is used in its place, "
        f"{effect}. Fold again with the correction on."
    )


UNKNOWN_WINDOW = WarningKind(
    "unknown-window",
    "Folded data has a `winFactor` of 1, which gwfolding may write for any window. If the window "
    "was Hann, sigma is 31% too small. Give `--window`.",
)


def unknown_window(remedy: str = "Give --window, if there was one.") -> Caveat:
    return UNKNOWN_WINDOW(
        "The folded data's winFactor is 1, which gwfolding writes for any window when its overlap "
        f"correction is off. If the window was Hann, sigma is 31% too small. {remedy}"
    )


SIDEREAL_TIME = WarningKind(
    "sidereal-time",
    "The GPS times of [folded data](inputs.md#folded-frames) are too small to be such, or disagree "
    "with its sidereal times. The warning says which is used, and how far the other would turn "
    "the sky. Check the folding's `FSIDGPSOffset`.",
)


def read_as_sidereal_seconds(name: str, first_time: float) -> Caveat:
    stand_in = times_at_sidereal_seconds(np.array([first_time]))[0]
    turn = degrees_apart(first_time, stand_in)
    return SIDEREAL_TIME(
        f"The folded data's {name} is too small to be a GPS time. It is read as seconds of "
        "sidereal time, which gwfolding writes when it has no FSIDGPSOffset. Read as GPS, it "
        f"would turn the sky by {turn:.0f} degrees. To be sure, fold again with FSIDGPSOffset."
    )


def clocks_disagree(degrees: float) -> Caveat:
    return SIDEREAL_TIME(
        f"The folded frames' GPStime is {degrees:.3g} degrees of the Earth's turn from their "
        "SiderealTime, which is used. A tool that reads GPStime, as PyStoch does, turns the "
        "sky by that angle. Check the FSIDGPSOffset of the folding."
    )


FRAME_NAME = WarningKind(
    "frame-name",
    "The time in a frame file's name is not the `GPStime` inside it, which is used. Check the "
    "frames, and give them their true names.",
)


def misnamed_frame(path: str, time_in_name: float, time_inside: float) -> Caveat:
    turn = degrees_apart(time_inside, time_in_name)
    return FRAME_NAME(
        f"The name of {path} is not its GPStime, {time_inside:.12g}, which is used. If the name "
        f"is right, its sky is turned by {turn:.3g} degrees. "
        "Check these frames, and give them their true names."
    )


# pygwb's files

TIME_SHIFT = WarningKind(
    "time-shift",
    "The data is time-shifted, or may be, and then holds no signal. Use it only to test the noise.",
)


def time_shifted(detail: str) -> Caveat:
    return TIME_SHIFT(
        f"The data is TIME-SHIFTED, so it holds no signal and sets no limit. {detail}"
    )


def shifted_by_pygwb(setting: str) -> Caveat:
    return time_shifted(f"pygwb's time_shift is {setting}. Use it only as a test of the noise.")


def unclear_time_shift(setting: str) -> Caveat:
    return TIME_SHIFT(
        f"The data may be TIME-SHIFTED: pygwb's time_shift is {setting[:40]!r}, which is "
        "neither a number nor of the form H1:0,L1:1. If so, it holds no signal. Correct the "
        "setting."
    )


OTHER_SETTINGS = WarningKind(
    "other-settings",
    "The settings file beside [pygwb's data](inputs.md#pygwb) has other bins than the data, so it "
    "is from another run. Sigma and the time shift rest on it. Replace it.",
)


def about_pygwb_resolution(stated: float | None, of_data: float) -> list[Caveat]:
    if not stated or abs(stated / of_data - 1) <= 1e-3:
        return []
    return [
        OTHER_SETTINGS(
            f"pygwb's settings file has bins of {stated:g} Hz, but its data has {of_data:g} "
            "Hz, so the file is from another run. Sigma and the time shift rest on it. Replace it."
        )
    ]


# Isotropic spectra

SPECTRUM_MASK = WarningKind(
    "spectrum-mask",
    "An [isotropic spectrum's](inputs.md#isotropic-spectra) column of 1 and 0 leaves under half "
    "of its bins, so it may mean the opposite. Title it `use` or `notched`.",
)


def about_spectrum_mask(path: str, column: int, mark: int, fraction_used: float) -> list[Caveat]:
    """`column` counts from 0, and `mark` is the value that was taken to mean a bin to use."""
    if fraction_used >= 0.5:
        return []
    return [
        SPECTRUM_MASK(
            f"Column {column + 1} of {path} is read as {mark} in a bin to use, which leaves "
            f"only {fraction_used:.0%} of them. If it marks the notches, the result is from those "
            f"alone: title it {'notched' if mark else 'use'}."
        )
    ]


SPECTRUM_UNITS = WarningKind(
    "spectrum-units",
    "An isotropic spectrum's heading mentions a scale, which is not applied, or another H₀ than "
    "the one used. Convert it to plain Ω, or give `--hubble-constant`.",
)


def scaled_spectrum(path: str, scale: str) -> Caveat:
    return SPECTRUM_UNITS(
        f"The titles of {path} mention {scale}, but C and sigma are read as plain "
        "Omega. If they are scaled, every limit is wrong by as much: convert them."
    )


def about_hubble_constant(path: str, stated: Sequence[float], used: float) -> list[Caveat]:
    """Warn if a spectrum's heading states values of H₀, and none of them is the one used."""
    if not stated or any(abs(value / used - 1) <= 1e-3 for value in stated):
        return []
    return [
        SPECTRUM_UNITS(
            f"The heading of {path} has H0 = {stated[-1]:g}, but it is read with "
            f"{used:g}. Omega is then {(used / stated[-1]) ** 2:.4g} times what it should be. Give "
            f"--hubble-constant {stated[-1]:g}."
        )
    ]


SIGMA_COLUMN = WarningKind(
    "sigma-column",
    "By its [title](inputs.md#tables), an isotropic spectrum's third column is a variance, a "
    "weight or a multiple of sigma. Check the conversion that the warning states.",
)


def converted_sigma(path: str, title: str, conversion: str) -> Caveat:
    return SIGMA_COLUMN(
        f"The third column of {path} is titled '{title}', so sigma is taken to be {conversion}. If "
        "the column is sigma itself, every error is wrong by as much: title it sigma."
    )


NOT_A_MEASUREMENT = WarningKind(
    "not-a-measurement",
    "An isotropic spectrum scatters from bin to bin by under 5% of its sigma, so it holds no "
    "noise. Unless it is a forecast, keep it out of the inputs.",
)


def about_smoothness(path: str, estimate: Floats, sigma: Floats) -> list[Caveat]:
    """A signal may be loud, but it is smooth, so the noise still shows in differences."""
    if estimate.size < _ENOUGH_BINS:
        return []
    with np.errstate(all="ignore"):  # in noise, the median size of a third difference is 3 sigma
        roughness = np.median(abs(np.diff(estimate, 3)) / sigma[1:-2]) / 3
    if not roughness < _LEAST_ROUGHNESS:
        return []
    return [
        NOT_A_MEASUREMENT(
            f"{path} is not a measurement: from bin to bin its second column scatters "
            f"{roughness:.1g} times as much as its third, where noise would scatter as much. "
            "Unless it is a forecast that you made, any detection or limit from it is false. "
            "Keep it out of the inputs."
        )
    ]


NOT_ISOTROPIC = WarningKind(
    "not-isotropic",
    "The data was [read back](spectrum.md#reading-it-back) from a `spectrum` of a sky that is not "
    "isotropic, or not tensor. Fit only its shape, and quote the result for that sky.",
)


def not_isotropic(path: str, sky: str, polarisation: str, lmax: str) -> Caveat:
    return NOT_ISOTROPIC(
        f"This is NOT an isotropic measurement of tensor waves. {path} is the spectrum of the sky "
        f"{sky}, with the polarisation {polarisation} (lmax: {lmax}). A model that is isotropic "
        "and tensor fits its shape, and every amplitude, limit and ln B is then for that sky and "
        "polarisation. Quote them so."
    )


STAND_IN_BASELINE = WarningKind(
    "stand-in-baseline",
    "The data was [read back](spectrum.md#reading-it-back) from a `spectrum` that adds up several "
    "baselines, or is of a site of your own, and is held under another baseline's name. Quote the "
    "result for the true ones.",
)


def stand_in_baseline(path: str, true_names: Sequence[str], held_as: str) -> Caveat:
    return STAND_IN_BASELINE(
        f"{path} is the spectrum of {' + '.join(true_names)}, and is only held under the name "
        f"{held_as}. That changes no fit of its shape, but quote the result for the true baselines."
    )


def from_spectrum(path: str, caveat: Caveat) -> Caveat:
    """Pass on a warning that `spectrum` wrote into its file."""
    return replace(caveat, text=f"{path} was made with this warning: {caveat.text}")


# Simulations

NOISE_COLUMN = WarningKind(
    "noise-column",
    "By its [title](inputs.md#tables), a simulation's noise curve is a characteristic strain, "
    "and is converted to a PSD. If it is not one, title it `asd` or `psd`.",
)


def characteristic_strain(file: object, title: str, kind: str) -> Caveat:
    return NOISE_COLUMN(
        f"The noise curve {file} is titled '{title}', so its PSD is taken to be h^2 / f. If "
        f"the column is the {kind.upper()} itself, every sigma is wrong: title it {kind}."
    )


NOISE_UNITS = WarningKind(
    "noise-units",
    "A simulation's noise curve is too large to be a detector's strain. Convert it.",
)


def too_noisy_for_strain(file: object, least: float) -> str:
    """Return the start of a sentence, which the warning shares with the refusal of a PSD."""
    return (
        f"The noise curve {file} is {least:.2g} at its best, where a detector's ASD of strain is "
        "near 1e-23 and its PSD near 1e-46. It may be a curve of Omega, or in other units"
    )


def noise_in_other_units(file: object, least: float) -> Caveat:
    return NOISE_UNITS(
        f"{too_noisy_for_strain(file, least)}, and every sigma is then wrong. Check it."
    )


SITE_ANGLES = WarningKind(
    "site-angles",
    "A simulation's [own site](simulation.md#your-own-detector) seems to have its position or "
    "azimuths in radians, or its tilts in degrees. Convert them.",
)


def about_site(site: Detector, position_looks_like_radians: bool) -> list[Caveat]:
    opening = abs((site.yarm_azimuth_deg - site.xarm_azimuth_deg + 90) % 180 - 90)
    tilt = max(abs(site.xarm_tilt_rad), abs(site.yarm_tilt_rad))
    in_degrees = "Its position and azimuths are in degrees, not radians"
    if opening < _LEAST_OPENING:
        fault = f"has arms only {opening:.2g} degrees from one line. {in_degrees}"
    elif position_looks_like_radians:
        position = f"latitude {site.latitude_deg:g} and longitude {site.longitude_deg:g}"
        fault = f"lies at {position}, in the sea. {in_degrees}"
    elif tilt > _MOST_TILT:
        fault = f"has an arm that climbs by {np.degrees(tilt):.2g} degrees. Tilts are in radians"
    else:
        return []
    return [
        SITE_ANGLES(
            f"The site {site.name} {fault}. Convert them, or every result is for another detector."
        )
    ]


# Stores

NEGATIVE_WEIGHT = WarningKind(
    "negative-weight",
    "The correction for overlapping segments gives some cells negative weight, so sigma is too "
    "small. Veto the segments that are far noisier than their neighbours.",
)


def about_weights(counts: Mapping[str, int]) -> list[Caveat]:
    """`counts` are those of a baseline's record."""
    negative = counts.get("negative_weight_cells")
    if not negative:
        return []
    return [
        NEGATIVE_WEIGHT(
            f"The overlap correction gives negative weight to {count(negative, 'cell')} of "
            f"{counts['cells']:,}, where a segment is far noisier than its neighbours. Sigma is "
            "then too small; veto such segments."
        )
    ]


SKIPPED_FILES = WarningKind(
    "skipped-files",
    "`--skip-unreadable` left out some files, which `stochpe info` lists. Replace them and reduce "
    "again, or say what is missing.",
)


def about_skipped(unreadable: Mapping[str, str]) -> list[Caveat]:
    """`unreadable` has the cause for each file that was left out."""
    if not unreadable:
        return []
    files = [f"{path} ({cause})" for path, cause in unreadable.items()]
    if len(files) > _MOST_FILES_NAMED:
        files = [*files[:_MOST_FILES_NAMED], "and more, which stochpe info lists"]
    return [
        SKIPPED_FILES(
            f"Skipped {count(len(unreadable), 'unreadable file')}: {'; '.join(files)}. The result "
            "is from the rest of the data. Replace what is damaged and reduce again, or say what "
            "is missing."
        )
    ]


INDEPENDENCE_UNCHECKED = WarningKind(
    "independence-unchecked",
    "Stores of one baseline are not all dated, so they may [share data]"
    "(store.md#merging-and-data-given-twice). Be sure that they are from different times.",
)


def undated_stores(paths: Sequence[str]) -> Caveat:
    return INDEPENDENCE_UNCHECKED(
        f"The data of {' and '.join(paths)} is not all dated, so a shared part could go unseen. It "
        "would count twice, and make sigma too small by up to 29%. Be sure that they are from "
        "different times."
    )


FALSE_WEIGHT = WarningKind(
    "false-weight",
    "An isotropic spectrum's makers divided by a rough overlap, and the model is not plain "
    "tensor. The spectrum has been [mended](models.md#polarisations). Prefer folded data.",
)


def about_false_weight(baseline: str, excess: float) -> list[Caveat]:
    """`excess` is the most false weight around a zero of γ, as a part of the true weight there."""
    if not excess > _MOST_FALSE_WEIGHT:
        return []
    return [
        FALSE_WEIGHT(
            f"{baseline}: The spectrum was divided by an overlap whose zeros are not quite the "
            f"true ones. For a signal that is not plain tensor, that gives up to {excess:.0%} of "
            "false weight around a zero. It has been taken out, by finding those zeros in sigma, "
            "which may leave an error of a tenth of a sigma. Folded or unfolded data has none."
        )
    ]


def stored_caveats(attributes: Mapping[str, Any], resolution: float) -> list[Caveat]:
    """Return a group's caveats or, if it was written without any, what its other records imply."""
    if "caveats" in attributes:
        return [Caveat(stored["kind"], stored["text"]) for stored in attributes["caveats"]]
    caveats = list(_implied_by(attributes.get("inputs", []), resolution))
    caveats += about_weights(attributes.get("counts", {}))
    return list(dict.fromkeys(caveats))


def _implied_by(inputs: Sequence[Mapping[str, Any]], resolution: float) -> Iterator[Caveat]:
    for entry in inputs:
        details = entry["details"]
        yield from _implied_by(details.get("made_from", []), resolution)
        if TIME_SHIFTED in entry["assumptions"]:
            yield time_shifted(
                "The release that reduced it also gave this mark to equal shifts, such as "
                f"H1:0,L1:0, which shift nothing. {_REDUCE_AGAIN}"
            )
        folded = entry["kind"] == "folded"
        if folded and details.get("window_factor", details.get("winFactor")) == 1:
            yield unknown_window(_REDUCE_AGAIN)
        if "bias" in details:
            # A folded bin is half a segment long.
            duration = entry["segment_duration"] * (2 if folded else 1)
            yield from about_stated_bias(duration, resolution, details["bias"])

"""Results as rows of text, the same for a terminal, a page and a notebook."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

from stochpe.display import duration_text, short_path

Table = tuple[list[str], list[list[str]]]
VERDICTS = {True: "agrees", False: "DIFFERS", None: "not comparable"}
PER_STERADIAN = r"$\Omega_\mathrm{GW}$ [sr$^{-1}$]"
_POWER_COLUMNS = {
    "c_ell": ("C_l [1/sr^2]", "{:.4g}"),
    "c_ell_sigma": ("Sigma", "{:.4g}"),
    "c_ell_kept": ("Power kept", "{:.0%}"),
    "c_ell_clean_upper_limit_95": ("95% limit, with the cut", "{:.3g}"),
    "c_ell_upper_limit_95": ("95% limit, with no cut", "{:.3g}"),
    "c_ell_cross": ("Across epochs", "{:.4g}"),
    "c_ell_cross_sigma": ("Its sigma", "{:.4g}"),
}


def to_precision(value: float, error: float) -> str:
    """Write a value with the digits that its error warrants, and no fewer than four."""
    digits = 2 + math.ceil(math.log10(abs(value) / error)) if value and error > 0 else 4
    return f"{value:.{min(max(digits, 4), 16)}g}"


def log_bayes_text(value: float, error: float) -> str:
    if abs(value) >= 1e9:
        return f"{value:.7g} ± {error:.2g}"
    decimals = min(max(1 - math.floor(math.log10(error)), 0), 4) if error > 0 else 4
    return f"{value:.{decimals}f} ± {max(error, 10.0**-decimals):.{decimals}f}"


def with_reference(name: str, reference_frequency: float) -> str:
    """An amplitude means nothing without its reference frequency, so that stands beside it."""
    is_amplitude = name == "epsilon" or name.endswith("_epsilon")
    return f"{name} at {reference_frequency:g} Hz" if is_amplitude else name


def polarisation_text(described: Mapping[str, object]) -> str:
    """Return what a title must add for anything but plain tensor."""
    if isinstance(degree := described.get("circular"), float):
        return f", circular {degree:g}"
    kind = "partly circular" if degree else described["polarisation"]
    return "" if kind == "tensor" else f", {kind}"


def estimate_table(summary: Mapping[str, Any]) -> Table:
    return ["Parameter", "Estimate", "Sigma", "Estimate / sigma"], [
        [
            with_reference(name, summary["reference_frequency"]),
            to_precision(found["estimate"], found["sigma"] / 100),
            f"{found['sigma']:.5g}",
            f"{found['estimate'] / found['sigma']:.2f}",
        ]
        for name, found in summary["parameters"].items()
    ]


def fit_table(summary: Mapping[str, Any]) -> Table:
    injected = summary.get("injected") or {}
    header = ["Parameter", *["Injected"] * bool(injected), "Median", "Std", "95% upper limit"]
    return header, [
        [
            with_reference(name, summary["reference_frequency"]),
            *[f"{injected[name]:.10g}" if name in injected else "-"] * bool(injected),
            to_precision(found["median"], found["std"]),
            f"{found['std']:.3g}",
            to_precision(found["upper_limit_95"], found["std"])
            + (f" ± {found['upper_limit_95_error']:.2g}" if found["upper_limit_95_error"] else ""),
        ]
        for name, found in summary["parameters"].items()
    ]


def evidence_line(summary: Mapping[str, Any]) -> str:
    text = log_bayes_text(summary["log_bayes_factor"], summary["log_bayes_factor_error"])
    if "log_bayes_factor_over_magnetic" not in summary:
        return f"ln B (signal against noise) = {text}"
    over = log_bayes_text(
        *(summary[f"log_bayes_factor_over_magnetic{end}"] for end in ("", "_error"))
    )
    return (
        f"ln B (gravitational waves, over magnetic noise alone) = {over}; "
        f"ln B (all against noise) = {text}"
    )


def localisation_line(found: Mapping[str, Any]) -> str:
    half, most = (float(f"{found[key]:.3g}") for key in ("area_50_deg2", "area_90_deg2"))
    whose = f" of {found['component']}" * bool(found["component"])
    return f"The direction{whose}: 50% in {half:g} and 90% in {most:g} square degrees"


def ranking_table(rows: Sequence[Mapping[str, Any]], key: str, title: str) -> Table:
    return [title, "ln B against noise", "Relative to the best"], [
        [
            str(row[key]),
            log_bayes_text(row["log_bayes_factor"], row["log_bayes_factor_error"]),
            log_bayes_text(row["relative_to_best"], row["relative_to_best_error"])
            if row["relative_to_best_error"]
            else "best",
        ]
        for row in rows
    ]


def map_parts(summary: Mapping[str, Any]) -> list[Table | str]:
    kept = (
        f"At {summary['reference_frequency']:g} Hz and lmax {summary['lmax']}. The eigenvalue cut "
        f"of {summary['eigenvalue_cut']:g} keeps {summary['modes_kept']} of "
        f"{summary['modes']} modes."
    )
    peaks = [
        [name, f"{peak['value']:.4g}", f"{peak['ra_deg']:.1f}", f"{peak['dec_deg']:.1f}"]
        for name, peak in summary["peaks"].items()
    ]
    columns = {key: column for key, column in _POWER_COLUMNS.items() if key in summary}
    power = [
        [str(ell), *(form.format(summary[key][ell]) for key, (_, form) in columns.items())]
        for ell in range(summary["lmax"] + 1)
    ]
    refined = peaks_table({"Dirty SNR": summary["peak"], "Clean SNR": summary["clean_peak"]})
    return [
        *(kept, "", (["Map", "Peak", "RA [deg]", "Dec [deg]"], peaks), "", refined, ""),
        (["l", *(title for title, _ in columns.values())], power),
        f"The limits with no cut have a prior that is {summary['c_ell_prior']}.",
        "",
    ]


def power_table(summary: Mapping[str, Any]) -> Table:
    band = summary["c_ell"]
    rows = zip(
        band["ell"], band["lower_limit_95"], band["median"], band["upper_limit_95"], strict=True
    )
    title = f"C_l at {summary['reference_frequency']:g} Hz [1/sr^2]: 5%"
    return ["l", title, "Median", "95% upper limit"], [
        [str(ell), *(f"{value:.3g}" for value in values)] for ell, *values in rows
    ]


def p_value_text(found: Mapping[str, Any]) -> str:
    if found["p_value"] is None:
        return "not drawn"
    value, error = found["p_value"], found["p_value_error"]
    if error is None:
        return f"{value:.2g} at most"
    return f"{value:.2g}" + f" ± {error:.1g}" * (error > 0.005 * value)


def peaks_table(peaks: Mapping[str, Mapping[str, Any]]) -> Table:
    return ["Anywhere on the sky", "Peak SNR", "RA [deg]", "Dec [deg]", "p-value"], [
        [name, *(f"{peak[key]:.2f}" for key in ("snr", "ra_deg", "dec_deg")), p_value_text(peak)]
        for name, peak in peaks.items()
    ]


def radiometer_parts(summary: Mapping[str, Any]) -> list[Table | str]:
    header = [f"95% limits, at nside {summary['nside']}", "At", "Epsilon", "Flux [erg/cm^2/s/Hz]"]
    limits = [
        [
            one["name"],
            f"{one['reference_frequency']:g} Hz",
            *("{:.3g} to {:.3g}".format(*one[key]) for key in ("upper_limit", "flux_upper_limit")),
        ]
        for one in summary["spectra"]
    ]
    peaks = peaks_table({one["name"]: one["peak"] for one in summary["spectra"]})
    return [peaks, "", (header, limits), f"The prior is {summary['prior']}.", ""]


def narrowband_parts(summary: Mapping[str, Any], most: int = 10) -> list[Table | str]:
    """List the loudest few candidates that are not lines, and any few louder ones that are."""
    header = [
        "Frequency [Hz]",
        "RA [deg]",
        "Dec [deg]",
        "SNR",
        "p-value",
        "95% limit on h0",
        "Flag",
    ]
    rows, counts = [], {False: 0, True: 0}
    for one in summary["candidates"]:
        if counts[False] < most and counts[line := one["instrumental"]] < most:
            counts[line] += 1
            rows.append(
                [
                    f"{one['frequency']:.9g}",
                    *(f"{one[key]:.2f}" for key in ("ra_deg", "dec_deg", "snr")),
                    p_value_text(one),
                    f"{one['h0_upper_limit_95']:.3g}",
                    "instrumental" * line,
                ]
            )
    trials = (
        f"The p-values allow for {summary['trials']:,} trials, among which SNR "
        f"{summary['significant_snr']:.2f} has p = 0.05."
    )
    return [(header, rows), "", trials, f"The prior is {summary['prior']}."]


def check_table(summary: Mapping[str, Any]) -> Table:
    """Return one column for each baseline of what `check` found."""
    columns = [_check_column(one) for one in summary["baselines"]]
    labels = dict.fromkeys(label for column in columns for label in column)
    return ["", *(one["baseline"] for one in summary["baselines"])], [
        [label, *(column.get(label, "-") for column in columns)] for label in labels
    ]


def _check_column(one: Mapping[str, Any]) -> dict[str, str]:
    def about(found: Mapping[str, Any], which: str) -> dict[str, str]:
        loudest = found["loudest"]
        return {
            f"Scatter of {which}": "-" if found["scatter"] is None else f"{found['scatter']:.3f}",
            f"Loudest {which}": "{sigmas:.3g} at {frequency:.9g} Hz, p = {p_value:.2g}".format(
                **loudest
            ),
        }

    column = {"Bins": f"{one['bins']:,}", **about(one, "C/sigma")}
    if one["neighbour_correlation"] is not None:
        column["Correlation of neighbours"] = f"{one['neighbour_correlation']:.3f}"
    if one["degrees_of_freedom"]:
        ratio = one["chi_square"] / one["degrees_of_freedom"]
        column["Total chi^2 / freedoms"] = f"{ratio:.4g} (expected {one['expected_ratio']:.3g})"
    if one["orders"]:
        column |= about(one["orders"], "m != 0")
    return column | {"Outlying bins": f"{len(one['outliers']):,}"}


def findings_table(findings: Sequence[Mapping[str, Any]]) -> Table:
    return ["The paper", "This run", "Verdict"], [
        [one["paper"], one["here"], VERDICTS[one["agrees"]]] for one in findings
    ]


def jobs_table(jobs: Sequence[Mapping[str, Any]]) -> Table:
    return ["Job", "State", "Progress", "Output"], [
        [
            job["id"],
            job["state"],
            f"{job['stage']} {job['done']} of {job['total']}".strip()
            if job["total"]
            else job["stage"],
            short_path(job["out"]),
        ]
        for job in jobs
    ]


def data_table(data: Sequence[Mapping[str, Any]]) -> Table:
    return ["Baseline", "Band", "Live time", "Store"], [
        [one["baseline"], _band(one["band"]), duration_text(one["live_time"]), one["store"]]
        for one in data
    ]


def info_table(description: Mapping[str, Any]) -> Table:
    """Return one column for each baseline of what `info` found."""
    columns = [_info_column(one) for one in description["baselines"].values()]
    labels = dict.fromkeys(label for column in columns for label in column)
    return ["", *description["baselines"]], [
        [label, *(column.get(label, "") for column in columns)] for label in labels
    ]


def _info_column(one: Mapping[str, Any]) -> dict[str, str]:
    counts, coverage = one["counts"], one["sidereal_coverage"]
    counted = "cells" in counts
    column = {
        "Format": ", ".join(dict.fromkeys(source["format"] for source in one["inputs"])),
        "Files": f"{sum(source['files'] for source in one['inputs']):,}",
        "Segments": f"{counts['segments']:,}, "
        + ", ".join(dict.fromkeys(s["kind"] for s in one["inputs"])),
        "Band": _band(one["band"]),
        "Bins": f"{one['frequencies']:,} of {one['frequency_resolution']:g} Hz",
        "lmax": str(one.get("lmax", "")),
        "Full resolution": "yes" if one.get("full_resolution") else "",
        "GPS span": "{:.0f} to {:.0f}".format(*one["gps_span"])
        if one["gps_span"]
        else "not stated",
        "Live time": duration_text(one["live_time"]),
        "Sidereal coverage": "none" if coverage is None else f"{coverage:.1%}",
        "Masked": "; ".join(one["masked"] + ["cells not counted"] * (not counted)) or "nothing",
        "Bins without data": f"{counts['bins_without_data']:,}" if counted else "",
        "Injections": str(len(one["injections"]) or ""),
    }
    return {label: text for label, text in column.items() if text}


def _band(band: list[float]) -> str:
    return f"{band[0]:g} to {band[1]:g} Hz"

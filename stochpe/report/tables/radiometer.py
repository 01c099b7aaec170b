"""Tables of the searches for point sources."""

from collections.abc import Sequence

from stochpe.display import Text
from stochpe.report import numbers
from stochpe.report import symbols as s
from stochpe.report.tables import Summary, Table, polarisation_text
from stochpe.report.tables.maps import p_value_text, peaks_table

#: At most so many candidates are shown, and as many louder lines. The CSV file has them all.
_SHOWN = 10
_WINDOWS = (
    "Where some of the bins that are combined have no data, the limit is raised to allow for "
    "them, and where most have none there is no limit. "
)
_LIMITS = ("upper_limit", "flux_upper_limit")


def spectra_peaks_table(summary: Summary) -> Table:
    return peaks_table({one["name"]: one["peak"] for one in summary["spectra"]})


def sky_limits_table(summary: Summary) -> Table:
    spectra = summary["spectra"]
    rows: list[list[Text]] = [
        [
            one["name"] + polarisation_text(one["polarisation"]),
            f"{one['reference_frequency']:g} Hz",
            *((numbers.limit(one[k][0]), " to ", numbers.limit(one[k][1])) for k in _LIMITS),
        ]
        for one in spectra
    ]
    records = [
        {key: one[key] for key in ("name", "reference_frequency", "hubble_constant")}
        | {f"{k}_{end}": one[k][n] for k in _LIMITS for n, end in enumerate(("least", "greatest"))}
        for one in spectra
    ]
    caption = (
        "The least and the greatest 95% upper limit on a point source, over the sky at nside "
        f"{summary['nside']}. The prior is ",
        s.in_words(summary["prior"]),
        _calibration_text([one["calibration"] for one in spectra]),
    )
    return Table(["Spectrum", "At", s.EPSILON, ("Flux ", s.FLUX_UNIT)], rows, caption, records)


def candidates_table(summary: Summary) -> Table:
    rows: list[list[Text]] = []
    counts = {False: 0, True: 0}
    for one in summary["candidates"]:
        if counts[False] < _SHOWN and counts[line := one["instrumental"]] < _SHOWN:
            counts[line] += 1
            rows.append(
                [
                    f"{one['frequency']:.9g}",
                    *(numbers.fixed(one[key], 2) for key in ("ra_deg", "dec_deg", "snr")),
                    "instrumental" if line else p_value_text(one),
                    "" if line else _strain_limit(one["h0_upper_limit_95"]),
                ]
            )
    header: list[Text] = ["Frequency [Hz]", "RA [deg]", "Dec [deg]", "SNR", "p-value"]
    caption = (
        f"The loudest bins {whither_text(summary)}. The p-values allow for {summary['trials']:,} "
        f"trials, among which SNR {summary['significant_snr']:.2f} has p = 0.05. ",
        _strain_prior(summary),
    )
    return Table([*header, (s.STRAIN, " (95%)")], rows, caption, summary["candidates"])


def _strain_limit(limit: float | None) -> Text:
    return "mostly notched" if limit is None else numbers.below(limit)


def strain_limits_table(bands: Sequence[Summary], summary: Summary) -> Table:
    rows: list[list[Text]] = [
        [
            f"{one['low']:.9g} to {one['high']:.9g}",
            *(numbers.limit(one[key]) for key in ("least", "median", "greatest")),
        ]
        for one in bands
    ]
    caption = (
        ("The 95% upper limits on ", s.STRAIN, f" {whither_text(summary)}, over the bins of each "),
        "band that hold no line of the instruments. ",
        _WINDOWS if summary["neighbours"] or summary["spread"] else "",
        _strain_prior(summary),
    )
    return Table(["Band [Hz]", "Least", "Median", "Greatest"], rows, caption, bands)


def whither_text(summary: Summary) -> str:
    if not summary["direction"]:
        return f"on the sky, at nside {summary['nside']}"
    where = "RA {ra_deg:.3f}°, Dec {dec_deg:.3f}°".format(**summary["direction"])
    return f"towards {summary['target'] or where}"


def _strain_prior(summary: Summary) -> Text:
    calibration = _calibration_text([summary["calibration"]])
    return "The prior is ", s.in_words(summary["prior"]), calibration


def _calibration_text(widths: Sequence[Summary]) -> str:
    counted = [any(one.values()) for one in widths]
    if all(counted):
        return ", and calibration errors are integrated out."
    return "." if any(counted) else ", and calibration is taken as exact."

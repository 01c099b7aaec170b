"""Tables of the searches for a point source: `radiometer`, then `narrowband`."""

from collections.abc import Sequence

from stochpe.display import Text
from stochpe.report import numbers
from stochpe.report.symbols import EPSILON, FLUX_UNIT, STRAIN, in_words
from stochpe.report.tables import Summary, Table, polarisation_text
from stochpe.report.tables.maps import (
    p_value_text,
    peaks_table,
)

#: At most so many candidates are shown, and as many louder lines. The CSV file has them all.
_CANDIDATES_SHOWN = 10
_ABOUT_COMBINED_BINS = (
    "Where some of the bins that are combined have no data, the limit is raised to allow for "
    "them, and where most have none there is no limit. "
)


def spectra_peaks_table(summary: Summary) -> Table:
    return peaks_table({spectrum["name"]: spectrum["peak"] for spectrum in summary["spectra"]})


def sky_limits_table(summary: Summary) -> Table:
    """Return the range of the radiometer's upper limits, for each spectrum."""
    rows = []
    records = []
    for spectrum in summary["spectra"]:
        row: list[Text] = [
            spectrum["name"] + polarisation_text(spectrum["polarisation"]),
            f"{spectrum['reference_frequency']:g} Hz",
        ]
        record = {key: spectrum[key] for key in ("name", "reference_frequency", "hubble_constant")}
        for key in ("upper_limit", "flux_upper_limit"):
            least, greatest = spectrum[key]
            row.append((numbers.limit(least), " to ", numbers.limit(greatest)))
            record |= {f"{key}_least": least, f"{key}_greatest": greatest}
        rows.append(row)
        records.append(record)
    caption = (
        "The least and the greatest 95% upper limit on a point source, over the sky at nside "
        f"{summary['nside']}. The prior is ",
        in_words(summary["prior"]),
        _calibration_text([spectrum["calibration"] for spectrum in summary["spectra"]]),
    )
    return Table(["Spectrum", "At", EPSILON, ("Flux ", FLUX_UNIT)], rows, caption, records)


def candidates_table(summary: Summary) -> Table:
    """Return the narrowband search's loudest bins."""
    header: list[Text] = ["Frequency [Hz]", "RA [deg]", "Dec [deg]", "SNR", "p-value"]
    header.append((STRAIN, " (95%)"))
    rows = [_candidate_row(candidate) for candidate in _shown(summary["candidates"])]
    caption = (
        f"The loudest bins {where_text(summary)}. The p-values allow for {summary['trials']:,} "
        f"trials, among which SNR {summary['significant_snr']:.2f} has p = 0.05. ",
        _strain_prior(summary),
    )
    return Table(header, rows, caption, summary["candidates"])


def _shown(candidates: Sequence[Summary]) -> list[Summary]:
    """Return the first candidates, with the first of the instruments' lines that are among them."""
    shown = []
    line_count = 0
    for candidate in candidates:
        if not candidate["instrumental"]:
            shown.append(candidate)
        elif line_count < _CANDIDATES_SHOWN:
            shown.append(candidate)
            line_count += 1
        if len(shown) - line_count == _CANDIDATES_SHOWN:
            break
    return shown


def _candidate_row(candidate: Summary) -> list[Text]:
    row: list[Text] = [f"{candidate['frequency']:.9g}"]
    row += [numbers.fixed(candidate[key], 2) for key in ("ra_deg", "dec_deg", "snr")]
    if candidate["instrumental"]:
        return [*row, "instrumental", ""]
    limit = candidate["h0_upper_limit_95"]
    limit_text = "mostly notched" if limit is None else numbers.below(limit)
    return [*row, p_value_text(candidate), limit_text]


def strain_limits_table(bands: Sequence[Summary], summary: Summary) -> Table:
    """Return the range of the limits on h₀ in each band."""
    rows: list[list[Text]] = [
        [
            f"{band['low']:.9g} to {band['high']:.9g}",
            *(numbers.limit(band[key]) for key in ("least", "median", "greatest")),
        ]
        for band in bands
    ]
    caption = (
        "The 95% upper limits on ",
        STRAIN,
        f" {where_text(summary)}, over the bins of each band that hold no line of the "
        "instruments. ",
        _ABOUT_COMBINED_BINS if summary["neighbours"] or summary["spread"] else "",
        _strain_prior(summary),
    )
    return Table(["Band [Hz]", "Least", "Median", "Greatest"], rows, caption, bands)


def where_text(summary: Summary) -> str:
    """Say where a narrowband search looked."""
    if not summary["direction"]:
        return f"on the sky, at nside {summary['nside']}"
    position = "RA {ra_deg:.3f}°, Dec {dec_deg:.3f}°".format(**summary["direction"])
    return f"towards {summary['target'] or position}"


def _strain_prior(summary: Summary) -> Text:
    calibration = _calibration_text([summary["calibration"]])
    return "The prior is ", in_words(summary["prior"]), calibration


def _calibration_text(calibrations: Sequence[Summary]) -> str:
    """End a sentence with what is true of every result's calibration errors."""
    has_errors = [any(widths.values()) for widths in calibrations]
    if all(has_errors):
        return ", and calibration errors are integrated out."
    return "." if any(has_errors) else ", and calibration is taken as exact."

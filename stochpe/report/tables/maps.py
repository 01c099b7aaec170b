"""Tables of the searches over the sky: `map`, then `radiometer`, then `narrowband`."""

from collections.abc import Mapping, Sequence

from stochpe.display import Text
from stochpe.report import numbers
from stochpe.report.symbols import (
    C_ELL,
    ELL,
    EPSILON,
    FLUX_UNIT,
    LMAX,
    PER_SR,
    PER_SR2,
    ROOT_C_ELL,
    STRAIN,
    in_words,
    parameter,
)
from stochpe.report.tables import Summary, Table, polarisation_text

#: No p-value is given as less than this.
_LEAST_P_VALUE = 1e-300
#: At most so many candidates are shown, and as many louder lines. The CSV file has them all.
_CANDIDATES_SHOWN = 10
_ABOUT_COMBINED_BINS = (
    "Where some of the bins that are combined have no data, the limit is raised to allow for "
    "them, and where most have none there is no limit. "
)


def map_peaks_table(summary: Summary) -> Table:
    return peaks_table({"Dirty": summary["peak"], "Clean": summary["clean_peak"]})


def peaks_table(peaks: Mapping[str, Summary]) -> Table:
    rows = [
        [name, numbers.fixed(peak["snr"], 2), *_direction(peak), p_value_text(peak)]
        for name, peak in peaks.items()
    ]
    return Table(
        ["Map", "Peak SNR", "RA [deg]", "Dec [deg]", "p-value"],
        rows,
        "The highest SNR on the sky, and the chance that noise gives one as high anywhere.",
        [{"map": name, **peak} for name, peak in peaks.items()],
    )


def _direction(peak: Summary) -> list[Text]:
    angles = (peak["ra_deg"], peak["dec_deg"])
    return ["any" if angle is None else numbers.fixed(angle, 2) for angle in angles]


def p_value_text(peak: Summary) -> Text:
    """Write a p-value with no more precision than its draws give it."""
    value = peak["p_value"]
    error = peak["p_value_error"]
    if value is None:
        return "not drawn"
    if error is None or value <= _LEAST_P_VALUE:
        return numbers.number(value, 2), " at most"
    if error > 0.9 * value:  # no draw was as loud
        return "about ", numbers.number(value, 1), " or less"
    if error > 0.02 * value:
        return numbers.with_error(value, error, 1)
    return numbers.number(value, 2)


def spectrum_text(about: Summary, in_full: bool = True, name: str = "Fixed spectrum") -> Text:
    """Say what a map was made for. A title has room for no more than a power law, or a name."""
    spectrum = about["spectrum"]
    values = tuple(
        (", ", parameter(key), " = ", numbers.exact(value, 4))
        for key, value in spectrum.items()
        if isinstance(value, float)
    )
    kind: Text = name
    if in_full:
        kind = spectrum["kind"], values
    elif spectrum["kind"] == "power-law":
        kind = "Power law", values
    polarisation = polarisation_text(about["polarisation"])
    return kind, polarisation, f", at {about['reference_frequency']:g} Hz"


def setting_text(summary: Summary, in_full: bool = True) -> Text:
    """Say what a map was made for, with its ℓmax."""
    return spectrum_text(summary, in_full), ", ", LMAX, f" = {summary['lmax']}"


def power_table(summary: Summary) -> Table:
    """Return the estimates of C_ℓ."""
    titles: dict[str, Text] = {"c_ell": C_ELL, "c_ell_cross": (C_ELL, " across epochs")}
    names = [name for name in titles if name in summary]
    keys = [name + ending for name in names for ending in ("", "_sigma", "_kept")]
    records = _by_degree(summary, keys)
    header: list[Text] = [ELL]
    rows: list[list[Text]] = [[str(record["ell"])] for record in records]
    for name in names:
        header += [(titles[name], " ", PER_SR2), "Power kept"]
        for row, record in zip(rows, records, strict=True):
            row.append(numbers.with_error(record[name], record[f"{name}_sigma"]))
            row.append(f"{record[f'{name}_kept']:.0%}")
    caption = (
        "The clean map's angular power, with its standard deviation in noise (",
        setting_text(summary),
        f"). The eigenvalue cut of {summary['eigenvalue_cut']:.3g} keeps {summary['modes_kept']} "
        f"of {summary['modes']} modes, and so only a part of the power.",
    )
    return Table(header, rows, caption, records)


def power_limits_table(summary: Summary) -> Table:
    """Return the upper limits on C_ℓ."""
    titles = {"c_ell_upper_limit_95": "", "c_ell_clean_upper_limit_95": ", with the cut"}
    names = [name for name in titles if name in summary]
    records = _by_degree(summary, names)
    header: list[Text] = [ELL]
    rows: list[list[Text]] = [[str(record["ell"])] for record in records]
    for name in names:
        header += [(C_ELL, titles[name], " ", PER_SR2), (ROOT_C_ELL, " ", PER_SR)]
        for row, record in zip(rows, records, strict=True):
            row += [numbers.below(record[name]), numbers.below(record[name] ** 0.5)]
    caption = (
        "95% upper limits on the angular power (",
        setting_text(summary),
        "). With no eigenvalue cut, the prior is ",
        in_words(summary["c_ell_prior"]),
        ".",
        " The limits with the cut are on only the power that it keeps." if len(names) > 1 else "",
    )
    return Table(header, rows, caption, records)


def _by_degree(summary: Summary, keys: list[str]) -> list[Summary]:
    """Turn some of a summary's lists over ℓ into a record for each ℓ."""
    return [
        {"ell": ell} | {key: summary[key][ell] for key in keys}
        for ell in range(summary["lmax"] + 1)
    ]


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

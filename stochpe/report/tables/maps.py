"""Tables of sky maps: their peaks, and the angular power spectrum.

Tables of the searches for point sources.
"""

from collections.abc import Mapping, Sequence

from stochpe.display import Text
from stochpe.report import numbers
from stochpe.report import symbols as s
from stochpe.report.tables import Summary, Table, polarisation_text

#: No p-value is given as less than this.
_LEAST = 1e-300


def p_value_text(found: Summary) -> Text:
    value, error = found["p_value"], found["p_value_error"]
    if value is None:
        return "not drawn"
    if error is None or value <= _LEAST:
        return numbers.number(value, 2), " at most"
    if error > 0.9 * value:  # no draw was as loud
        return "about ", numbers.number(value, 1), " or less"
    return numbers.with_error(value, error, 1) if error > 0.02 * value else numbers.number(value, 2)


def peaks_table(peaks: Mapping[str, Summary]) -> Table:
    rows = [
        [name, numbers.fixed(one["snr"], 2), *_direction(one), p_value_text(one)]
        for name, one in peaks.items()
    ]
    return Table(
        ["Map", "Peak SNR", "RA [deg]", "Dec [deg]", "p-value"],
        rows,
        "The highest SNR on the sky, and the chance that noise gives one as high anywhere.",
        [{"map": name, **peak} for name, peak in peaks.items()],
    )


def _direction(peak: Summary) -> list[Text]:
    return [
        "any" if peak[key] is None else numbers.fixed(peak[key], 2) for key in ("ra_deg", "dec_deg")
    ]


def map_peaks_table(summary: Summary) -> Table:
    return peaks_table({"Dirty": summary["peak"], "Clean": summary["clean_peak"]})


def spectrum_text(about: Summary, in_full: bool = True, name: str = "Fixed spectrum") -> Text:
    """Say what a map was made for. A title has room for no more than a power law, or a name."""
    spectrum = about["spectrum"]
    values = tuple(
        (", ", s.parameter(key), " = ", numbers.exact(value, 4))
        for key, value in spectrum.items()
        if isinstance(value, float)
    )
    short = ("Power law", values) if spectrum["kind"] == "power-law" else name
    kind = (spectrum["kind"], values) if in_full else short
    return (
        kind,
        polarisation_text(about["polarisation"]),
        f", at {about['reference_frequency']:g} Hz",
    )


def setting_text(summary: Summary, in_full: bool = True) -> Text:
    return spectrum_text(summary, in_full), ", ", s.LMAX, f" = {summary['lmax']}"


def power_table(summary: Summary) -> Table:
    titles: dict[str, Text] = {"c_ell": s.C_ELL, "c_ell_cross": (s.C_ELL, " across epochs")}
    names = [name for name in titles if name in summary]
    records = _by_degree(summary, [n + end for n in names for end in ("", "_sigma", "_kept")])
    header: list[Text] = [s.ELL]
    rows: list[list[Text]] = [[str(one["ell"])] for one in records]
    for name in names:
        header += [(titles[name], " ", s.PER_SR2), "Power kept"]
        for row, one in zip(rows, records, strict=True):
            kept = f"{one[f'{name}_kept']:.0%}"
            row += [numbers.with_error(one[name], one[f"{name}_sigma"]), kept]
    cut = (
        f"). The eigenvalue cut of {summary['eigenvalue_cut']:.3g} keeps {summary['modes_kept']} "
        f"of {summary['modes']} modes, and so only a part of the power."
    )
    lead = "The clean map's angular power, with its standard deviation in noise ("
    return Table(header, rows, (lead, setting_text(summary), cut), records)


def power_limits_table(summary: Summary) -> Table:
    titles = {"c_ell_upper_limit_95": "", "c_ell_clean_upper_limit_95": ", with the cut"}
    names = [name for name in titles if name in summary]
    records = _by_degree(summary, names)
    header: list[Text] = [s.ELL]
    rows: list[list[Text]] = [[str(one["ell"])] for one in records]
    for name in names:
        header += [(s.C_ELL, titles[name], " ", s.PER_SR2), (s.ROOT_C_ELL, " ", s.PER_SR)]
        for row, one in zip(rows, records, strict=True):
            row += [numbers.below(one[name]), numbers.below(one[name] ** 0.5)]
    prior = "). With no eigenvalue cut, the prior is ", s.in_words(summary["c_ell_prior"]), "."
    with_cut = " The limits with the cut are on only the power that it keeps." * (len(names) > 1)
    lead = "95% upper limits on the angular power ("
    return Table(header, rows, (lead, setting_text(summary), prior, with_cut), records)


def _by_degree(summary: Summary, names: list[str]) -> list[Summary]:
    return [
        {"ell": ell} | {name: summary[name][ell] for name in names}
        for ell in range(summary["lmax"] + 1)
    ]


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

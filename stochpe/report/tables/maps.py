"""Tables of sky maps: their peaks, and the angular power spectrum."""

from collections.abc import Mapping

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

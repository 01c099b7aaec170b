"""Tables of `map`, and the words for peaks and spectra that all searches of the sky share."""

from collections.abc import Mapping
from dataclasses import replace

from stochpe.display import Text
from stochpe.report import numbers
from stochpe.report.prose import frame_text, hubble_text, waves_text
from stochpe.report.symbols import (
    C_ELL,
    ELL,
    LMAX,
    OMEGA,
    PER_SR,
    PER_SR2,
    ROOT_C_ELL,
    in_words,
    parameter,
)
from stochpe.report.tables import Summary, Table, calibration_text, polarisation_text

#: No p-value is given as less than this.
_LEAST_P_VALUE = 1e-300


def map_peaks_table(summary: Summary) -> Table:
    table = peaks_table({"Dirty": summary["peak"], "Clean": summary["clean_peak"]})
    return replace(table, caption=(table.caption, " ", frame_text(summary)))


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


def setting_text(summary: Summary) -> Text:
    """Say in a figure's title what a map was made for, with its ℓmax."""
    return spectrum_text(summary, in_full=False), ", ", LMAX, f" = {summary['lmax']}"


def map_setting(summary: Summary) -> Text:
    """Return the sentences that each caption of a map needs."""
    return (
        ("The spectrum is ", waves_text(summary), ", and the sky is cut at ", LMAX),
        (f" = {summary['lmax']}. ", OMEGA, f" is at {summary['reference_frequency']:g} Hz, for "),
        (hubble_text(summary), ". ", calibration_text({})),
        f" The clean map keeps {summary['modes_kept']} of {summary['modes']} modes, by an "
        f"eigenvalue cut of {summary['eigenvalue_cut']:.3g}.",
    )


def map_method(summary: Summary) -> list[Text]:
    """Return the paragraphs that say how a map's numbers were found."""
    method: list[Text] = [
        "The dirty map and the Fisher matrix are in spherical harmonics. The clean map is their "
        "solution, without the modes whose eigenvalues are below the cut, which is a part of the "
        f"largest. The maps are sampled at nside {summary['nside']}. {frame_text(summary)}",
        (
            ("The Bayesian limits on ", C_ELL, " use all the modes, and their prior is "),
            (in_words(summary["c_ell_prior"]), "."),
        ),
    ]
    if "epochs" in summary:
        across = f" across epochs is from products of different ones, among {summary['epochs']}."
        method.append((C_ELL, across))
    if summary["draws"]:
        method.append(
            f"The p-values are from {summary['draws']:,} draws of noise, with seed "
            f"{summary['seed']}."
        )
    return method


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
        "The clean map's angular power, with its standard deviation in noise. The eigenvalue cut "
        "may keep only a part of the power."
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
        "95% upper limits on the angular power. With no eigenvalue cut, the prior is ",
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

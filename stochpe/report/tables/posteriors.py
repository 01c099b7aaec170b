"""Tables of estimates, fits and comparisons."""

from collections.abc import Sequence

from stochpe.display import Text, plain
from stochpe.report import numbers
from stochpe.report.symbols import (
    C_ELL,
    ELL,
    HUBBLE,
    LMAX,
    LOG_BAYES,
    PER_SR2,
    SQUARE_DEGREES,
    parameter,
    with_reference,
)
from stochpe.report.tables import Summary, Table

_HOW_TO_READ = (
    "A measured parameter has its median and the two sides of its 90% interval, and an amplitude "
    "that is not detected has its 95% upper limit."
)
#: The keys under which a fit has posteriors of C_ℓ, and their titles.
_POWER_TITLES = {"c_ell": "Field", "c_ell_shot_noise": "Shot noise"}


def estimate_table(summary: Summary) -> Table:
    rows = [
        [
            with_reference(name, summary["reference_frequency"]),
            numbers.with_error(amplitude["estimate"], amplitude["sigma"], digits=4),
            numbers.fixed(amplitude["estimate"] / amplitude["sigma"], 2),
        ]
        for name, amplitude in summary["parameters"].items()
    ]
    return Table(["Parameter", "Estimate ± sigma", "Estimate / sigma"], rows)


def fit_tables(summary: Summary) -> list[Table]:
    """Return what a terminal or a notebook shows of a fit."""
    tables = [fit_table(summary)]
    if power_bands(summary):
        tables.append(power_table(summary))
    if summary["localisation"]:
        tables.append(localisation_table(summary))
    return tables


def fit_table(summary: Summary) -> Table:
    """Return each parameter's result and prior, and what was injected if anything was."""
    injected = summary.get("injected") or {}
    header = ["Parameter", "Result", "Prior"]
    if injected:
        header.insert(1, "Injected")

    rows = []
    records = []
    for name, marginal in summary["parameters"].items():
        prior = _prior(summary["priors"][name])
        row = [
            with_reference(name, summary["reference_frequency"]),
            _result(marginal, summary["detected"].get(name, True)),
            prior,
        ]
        if injected:
            row.insert(1, numbers.exact(injected[name]) if name in injected else "")
        rows.append(row)
        records.append(
            {
                "parameter": name,
                "detected": summary["detected"].get(name),
                **marginal,
                "injected": injected.get(name),
                "prior": plain(prior),
                "reference_frequency": summary["reference_frequency"],
            }
        )
    hubble = HUBBLE, f" is {summary['model']['hubble_constant']:g} km/s/Mpc."
    return Table(header, rows, (evidence_line(summary), f". {_HOW_TO_READ} ", hubble), records)


def _result(marginal: Summary, detected: bool) -> Text:
    high = marginal["upper_limit_95"]
    if not detected:
        return numbers.below(high), " (95%)"
    return numbers.interval(marginal["lower_limit_95"], marginal["median"], high)


def _prior(prior: Summary) -> Text:
    """Write a prior's kind, then its parameters, then its range."""
    values = {key: numbers.exact(value) for key, value in prior.items() if key != "prior"}
    low = values.pop("minimum", None)
    high = values.pop("maximum", None)
    parts: list[Text] = [prior["prior"]]
    for key, value in values.items():
        parts += [", ", parameter(key), " = ", value]
    if low and high:
        parts += [", ", low, " to ", high]
    elif low:
        parts += [", from ", low]
    elif high:
        parts += [", up to ", high]
    return tuple(parts)


def evidence_line(summary: Summary) -> Text:
    against_noise = _log_bayes(summary)
    if "log_bayes_factor_over_magnetic" not in summary:
        return LOG_BAYES, " (signal against noise) = ", against_noise
    over_magnetic = _log_bayes(summary, "log_bayes_factor_over_magnetic")
    return (
        (LOG_BAYES, " (gravitational waves, over magnetic noise alone) = ", over_magnetic),
        "; ",
        (LOG_BAYES, " (all against noise) = ", against_noise),
    )


def _log_bayes(summary: Summary, key: str = "log_bayes_factor") -> Text:
    return numbers.log_bayes(summary[key], summary[f"{key}_error"])


def localisation_table(summary: Summary) -> Table:
    header: list[Text] = ["Direction of", "RA [deg]", "Dec [deg]"]
    header += [("50% area ", SQUARE_DEGREES), ("90% area ", SQUARE_DEGREES)]
    rows: list[list[Text]] = []
    for source in summary["localisation"]:
        width_deg = source["area_50_deg2"] ** 0.5
        rows.append(
            [
                source["component"] or "The source",
                numbers.within(source["ra_deg"], width_deg),
                numbers.within(source["dec_deg"], width_deg),
                numbers.number(source["area_50_deg2"]),
                numbers.number(source["area_90_deg2"]),
            ]
        )
    caption = "The likeliest direction, and the areas of the posterior's credible regions."
    return Table(header, rows, caption, summary["localisation"])


def power_bands(summary: Summary) -> dict[str, Summary]:
    """Return the posteriors of C_ℓ that a fit has, by their titles."""
    return {title: summary[key] for key, title in _POWER_TITLES.items() if key in summary}


def power_table(summary: Summary) -> Table:
    """Return the posteriors of C_ℓ."""
    quantiles = ("lower_limit_95", "median", "upper_limit_95")
    rows = []
    records = []
    for title, band in power_bands(summary).items():
        for index, ell in enumerate(band["ell"]):
            marginal = {key: band[key][index] for key in quantiles}
            rows.append([title, str(ell), _result(marginal, band["detected"])])
            records.append({"part": title, "ell": ell, "detected": band["detected"], **marginal})
    quantity = C_ELL, f" at {summary['reference_frequency']:g} Hz ", PER_SR2
    caption = "The model's angular power, which follows from its parameters and priors."
    return Table(["Part", ELL, quantity], rows, f"{caption} {_HOW_TO_READ}", records)


def comparison_table(summary: Summary) -> Table:
    return _ranking_table(
        summary["models"], "name", "Model", summary["preferred"], best_model_line(summary)
    )


def scan_table(summary: Summary) -> Table:
    return _ranking_table(
        summary["scan"], "lmax", LMAX, summary["preferred"], best_lmax_line(summary)
    )


def _ranking_table(
    fits: Sequence[Summary], key: str, title: Text, preferred: object, verdict: Text
) -> Table:
    """`key` is what tells the fits apart. `preferred` is None if the data prefers no fit."""
    highest = "0" if preferred is None else "best"
    rows = [
        [
            str(fit[key]),
            _log_bayes(fit),
            _log_bayes(fit, "relative_to_best") if fit["relative_to_best"] else highest,
        ]
        for fit in fits
    ]
    columns = [key, "log_bayes_factor", "log_bayes_factor_error"]
    columns += ["relative_to_best", "relative_to_best_error"]
    return Table(
        [title, (LOG_BAYES, " against noise"), "Less the highest"],
        rows,
        ("Bayes factors, with their numerical errors. ", verdict),
        [{column: fit[column] for column in columns} for fit in fits],
    )


def every_fit_table(fits: Sequence[Summary], key: str, title: Text) -> Table:
    """Join the tables of several fits' parameters. `key` is what tells the fits apart."""
    tables = [fit_table(fit) for fit in fits]
    rows = []
    records = []
    for fit, table in zip(fits, tables, strict=True):
        for number, row in enumerate(table.rows):
            rows.append([str(fit[key]) if number == 0 else "", *row])
        records += [{key: fit[key], **record} for record in table.records]
    return Table([title, *tables[0].header], rows, _HOW_TO_READ, records)


def best_model_line(summary: Summary) -> Text:
    if not summary["favoured_over_noise"]:
        return "No model is clearly favoured over noise, so the data prefers none."
    if summary["about_as_good"]:
        others = ", ".join(map(str, summary["about_as_good"]))
        return f"It is a tie: the data cannot tell {summary['best']} from {others}."
    return f"The best model is {summary['best']}."


def best_lmax_line(summary: Summary) -> Text:
    if not summary["favoured_over_noise"]:
        return "No ", LMAX, " is clearly favoured over noise, so the data prefers none."
    best = summary["best_lmax"]
    edge = ""
    if summary["at_edge"]:
        edge = " The highest is at the edge of the scan, and a higher one may be better."
    if summary["about_as_good"]:
        tied = ", ".join(map(str, sorted([best, *summary["about_as_good"]])))
        return "It is a tie: the data cannot tell apart ", LMAX, f" = {tied}.{edge}"
    return "Best ", LMAX, f": {best}.{edge}"

"""Tables of estimates, fits and comparisons."""

from collections.abc import Sequence
from dataclasses import replace

from stochpe.display import Text, joined, plain
from stochpe.report import numbers
from stochpe.report.prose import as_fitted, model_setting, prior_text, unstated
from stochpe.report.symbols import (
    C_ELL,
    ELL,
    LMAX,
    LOG_BAYES,
    PER_SR2,
    SQUARE_DEGREES,
    with_reference,
)
from stochpe.report.tables import Summary, Table

_HOW_TO_READ = (
    "An amplitude that is not detected has its 95% upper limit. Any other parameter has its "
    "posterior's median and the two sides of its 90% interval."
)
_WRAPS = "The interval of right ascension wraps round, and is to be read modulo 360°."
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
    records = [{"parameter": name, **values} for name, values in summary["parameters"].items()]
    caption = "The amplitudes of highest likelihood, and their standard deviations in noise."
    return Table(["Parameter", "Estimate ± sigma", "Estimate / sigma"], rows, caption, records)


def fit_tables(summary: Summary) -> list[Table]:
    """Return what a terminal or a notebook shows of a fit."""
    table = fit_table(summary)
    setting = model_setting(as_fitted(summary), unstated(summary["priors"]))
    tables = [replace(table, caption=joined([table.caption, setting]))]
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
        prior = prior_text(summary["priors"][name])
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
    caption = evidence_line(summary), ". ", _how_to_read([summary])
    return Table(header, rows, caption, records)


def _result(marginal: Summary, detected: bool) -> Text:
    high = marginal["upper_limit_95"]
    if detected:
        return numbers.interval(marginal["lower_limit_95"], marginal["median"], high)
    error = marginal.get("upper_limit_95_error")
    if not error:
        return numbers.below(high), " (95%)"
    sampling_error = "sampling error ", numbers.sampling_error(high, error)
    return numbers.below(high, error), " (95%; ", sampling_error, ")"


def _how_to_read(fits: Sequence[Summary]) -> str:
    """Explain the results of some fits' parameters."""
    wraps = any(
        name.endswith("ra_deg") and _leaves_its_prior(marginal, fit["priors"][name])
        for fit in fits
        for name, marginal in fit["parameters"].items()
    )
    return f"{_HOW_TO_READ} {_WRAPS}" if wraps else _HOW_TO_READ


def _leaves_its_prior(marginal: Summary, prior: Summary) -> bool:
    low = prior.get("minimum", 0)
    high = prior.get("maximum", 360)
    return marginal["lower_limit_95"] < low or marginal["upper_limit_95"] > high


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
    quantiles = ("lower_limit_95", "median", "upper_limit_95", "upper_limit_95_error")
    rows = []
    records = []
    for title, band in power_bands(summary).items():
        for index, ell in enumerate(band["ell"]):
            marginal = {key: band[key][index] for key in quantiles if key in band}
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
    return Table([title, *tables[0].header], rows, _how_to_read(fits), records)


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

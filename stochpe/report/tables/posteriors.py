"""Tables of estimates, fits and comparisons."""

from collections.abc import Sequence

from stochpe.display import Text, plain
from stochpe.report import numbers
from stochpe.report import symbols as s
from stochpe.report.tables import Summary, Table

_READING = (
    "A measured parameter has its median and the two sides of its 90% interval, and an amplitude "
    "that is not detected has its 95% upper limit."
)
_BANDS = {"c_ell": "Field", "c_ell_shot_noise": "Shot noise"}


def estimate_table(summary: Summary) -> Table:
    rows = [
        [
            s.with_reference(name, summary["reference_frequency"]),
            numbers.with_error(found["estimate"], found["sigma"], digits=4),
            numbers.fixed(found["estimate"] / found["sigma"], 2),
        ]
        for name, found in summary["parameters"].items()
    ]
    return Table(["Parameter", "Estimate ± sigma", "Estimate / sigma"], rows)


def fit_table(summary: Summary) -> Table:
    injected = summary.get("injected") or {}
    rows: list[list[Text]] = [
        [
            s.with_reference(name, summary["reference_frequency"]),
            *[numbers.exact(injected[name]) if name in injected else ""] * bool(injected),
            _result(found, summary["detected"].get(name, True)),
            _prior(summary["priors"][name]),
        ]
        for name, found in summary["parameters"].items()
    ]
    records = [
        {
            "parameter": name,
            "detected": summary["detected"].get(name),
            **found,
            "injected": injected.get(name),
            "prior": plain(_prior(summary["priors"][name])),
            "reference_frequency": summary["reference_frequency"],
        }
        for name, found in summary["parameters"].items()
    ]
    header = ["Parameter", *["Injected"] * bool(injected), "Result", "Prior"]
    hubble = " ", s.HUBBLE, f" is {summary['model']['hubble_constant']:g} km/s/Mpc."
    return Table(header, rows, (evidence_line(summary), f". {_READING}", hubble), records)


def _result(found: Summary, detected: bool) -> Text:
    if not detected:
        return numbers.below(found["upper_limit_95"]), " (95%)"
    return numbers.interval(found["lower_limit_95"], found["median"], found["upper_limit_95"])


def _prior(prior: Summary) -> Text:
    own = {key: numbers.exact(value) for key, value in prior.items() if key != "prior"}
    low, high = own.pop("minimum", None), own.pop("maximum", None)
    return (
        prior["prior"],
        tuple((", ", s.parameter(key), " = ", value) for key, value in own.items()),
        (", " if high else ", from ", low) if low else "",
        (" to " if low else ", up to ", high) if high else "",
    )


def _log_bayes(summary: Summary, key: str = "log_bayes_factor") -> Text:
    return numbers.log_bayes(summary[key], summary[f"{key}_error"])


def evidence_line(summary: Summary) -> Text:
    if (key := "log_bayes_factor_over_magnetic") not in summary:
        return s.LOG_BAYES, " (signal against noise) = ", _log_bayes(summary)
    over = " (gravitational waves, over magnetic noise alone) = ", _log_bayes(summary, key)
    return s.LOG_BAYES, over, "; ", s.LOG_BAYES, " (all against noise) = ", _log_bayes(summary)


def localisation_table(summary: Summary) -> Table:
    found = summary["localisation"]
    rows: list[list[Text]] = [
        [
            one["component"] or "The source",
            *(numbers.within(one[k], one["area_50_deg2"] ** 0.5) for k in ("ra_deg", "dec_deg")),
            *(numbers.number(one[f"area_{level}_deg2"]) for level in (50, 90)),
        ]
        for one in found
    ]
    header: list[Text] = ["Direction of", "RA [deg]", "Dec [deg]"]
    header += [(f"{level}% area ", s.SQUARE_DEGREES) for level in (50, 90)]
    caption = "The likeliest direction, and the areas of the posterior's credible regions."
    return Table(header, rows, caption, found)


def power_bands(summary: Summary) -> dict[str, Summary]:
    """Return the posteriors of C_ℓ that a fit has, by their titles."""
    return {title: summary[key] for key, title in _BANDS.items() if key in summary}


def power_table(summary: Summary) -> Table:
    quantiles = ("lower_limit_95", "median", "upper_limit_95")
    records = [
        {"part": title, "ell": ell, "detected": band["detected"]}
        | {key: band[key][number] for key in quantiles}
        for title, band in power_bands(summary).items()
        for number, ell in enumerate(band["ell"])
    ]
    at = f" at {summary['reference_frequency']:g} Hz "
    return Table(
        ["Part", s.ELL, (s.C_ELL, at, s.PER_SR2)],
        [[one["part"], str(one["ell"]), _result(one, one["detected"])] for one in records],
        f"The model's angular power, which follows from its parameters and priors. {_READING}",
        records,
    )


def comparison_table(summary: Summary) -> Table:
    return _ranking_table(
        summary["models"], "name", "Model", summary["preferred"], best_model_line(summary)
    )


def scan_table(summary: Summary) -> Table:
    return _ranking_table(
        summary["scan"], "lmax", s.LMAX, summary["preferred"], best_lmax_line(summary)
    )


def _ranking_table(
    fits: Sequence[Summary], key: str, title: Text, preferred: object, verdict: Text
) -> Table:
    """`key` is what tells the fits apart. None may be `preferred`."""
    highest = "0" if preferred is None else "best"
    rows = [
        [
            str(one[key]),
            _log_bayes(one),
            _log_bayes(one, "relative_to_best") if one["relative_to_best"] else highest,
        ]
        for one in fits
    ]
    values = ("log_bayes_factor", "relative_to_best")
    names = [key, *(name + ending for name in values for ending in ("", "_error"))]
    return Table(
        [title, (s.LOG_BAYES, " against noise"), "Less the highest"],
        rows,
        ("Bayes factors, with their numerical errors. ", verdict),
        [{name: one[name] for name in names} for one in fits],
    )


def every_fit_table(fits: Sequence[Summary], key: str, title: Text) -> Table:
    """Join the tables of several fits' parameters."""
    tables = [(one[key], fit_table(one)) for one in fits]
    return Table(
        [title, *tables[0][1].header],
        [
            ["" if number else str(name), *row]
            for name, table in tables
            for number, row in enumerate(table.rows)
        ],
        _READING,
        [{key: name, **record} for name, table in tables for record in table.records],
    )


def fit_tables(summary: Summary) -> list[Table]:
    """Return what a terminal or a notebook shows of a fit."""
    power = [power_table(summary)] if power_bands(summary) else []
    directions = [localisation_table(summary)] if summary["localisation"] else []
    return [fit_table(summary), *power, *directions]


def best_model_line(summary: Summary) -> Text:
    if not summary["favoured_over_noise"]:
        return "No model is clearly favoured over noise, so the data prefers none."
    if level := summary["about_as_good"]:
        others = ", ".join(map(str, level))
        return f"It is a tie: the data cannot tell {summary['best']} from {others}."
    return f"The best model is {summary['best']}."


def best_lmax_line(summary: Summary) -> Text:
    best, level = summary["best_lmax"], summary["about_as_good"]
    if not summary["favoured_over_noise"]:
        return "No ", s.LMAX, " is clearly favoured over noise, so the data prefers none."
    edge = " The highest is at the edge of the scan, and a higher one may be better."
    edge = edge if summary["at_edge"] else ""
    if level:
        tied = ", ".join(map(str, sorted([best, *level])))
        return "It is a tie: the data cannot tell apart ", s.LMAX, f" = {tied}.{edge}"
    return "Best ", s.LMAX, f": {best}.{edge}"

"""`recovery`: one injection that is detected and one that is not, with Bilby."""

from typing import Any

from stochpe.display import plain
from stochpe.report.figures.posteriors import corner_figure, corner_title
from stochpe.report.numbers import log_bayes
from stochpe.studies.campaign import Campaign, Finding, Outcome
from stochpe.studies.cases import Case

TITLE = "Recovery of two injections"


def run(campaign: Campaign) -> Outcome:
    setup, settings = campaign.setup, campaign.setup.settings
    stores, examples = campaign.noise_store(settings.lmax), dict(settings.recovery)
    table = campaign.run(
        [
            Case(
                {"case": name, **dict(example.injection)},
                stores,
                campaign.seed_of(number),
                new_noise=False,
                injection=setup.power_law(example.injection, settings.lmax),
                models={"power law": setup.power_law(example.priors, settings.lmax)},
                bilby=True,
                keep_samples=True,
            )
            for number, (name, example) in enumerate(examples.items())
        ]
    )
    rows: dict[str, Any] = {row["case"]: row for row in table.to_dict("records")}
    figures = {}
    for name, row in rows.items():
        title = corner_title(
            row["log_bayes_factor"], row["log_bayes_factor_error"], settings.reference_frequency
        )
        figure = corner_figure(
            *campaign.samples(row), ["epsilon"], dict(examples[name].injection), title
        )
        figures[name] = figure, f"The posterior of the {name} injection."

    loud, quiet = rows["detected"], rows["undetected"]
    evidence = {
        n: plain(log_bayes(r["log_bayes_factor"], r["log_bayes_factor_error"]))
        for n, r in rows.items()
    }
    findings = [
        Finding(
            "The loud injection is detected, and lies in the bulk of its posterior.",
            f"It lies on the {loud['joint_percentile']:.0%} contour, and ε is measured to "
            f"{loud['epsilon_std'] / loud['epsilon_median']:.2g} of itself.",
            loud["log_bayes_factor"] > 5 and loud["joint_percentile"] < 0.99,
        ),
        Finding(
            "Its ln B is about 24,000, which does not follow from the stated year of data.",
            f"ln B = {evidence['detected']}.",
            None,
        ),
        Finding(
            "The quiet injection is not detected (ln B ≈ −0.35), and gives only a limit.",
            f"ln B = {evidence['undetected']}, and ε < {quiet['epsilon_upper_limit_95']:.2g} (95%) "
            f"at {settings.reference_frequency:g} Hz.",
            quiet["log_bayes_factor"] < 2,
        ),
    ]
    keys = (
        "log_bayes_factor",
        "log_bayes_factor_error",
        "joint_percentile",
        "epsilon_upper_limit_95",
    )
    return Outcome(
        table, {n: {key: r[key] for key in keys} for n, r in rows.items()}, findings, figures
    )

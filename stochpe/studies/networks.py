"""`networks`: what future detector networks would measure, and what they would exclude."""

from itertools import pairwise
from typing import Any

import numpy as np

from stochpe.report.campaigns import limits_figure, posteriors_figure
from stochpe.studies.campaign import Campaign, Finding, Outcome
from stochpe.studies.cases import Case

TITLE = "Future networks"


def run(campaign: Campaign) -> Outcome:
    setup, settings = campaign.setup, campaign.setup.settings
    truth, lmax = settings.networks.injection, settings.lmax
    kinds = [
        (setup.power_law(truth, lmax), setup.power_law(settings.recovery.detected.priors, lmax)),
        (None, setup.power_law(settings.recovery.undetected.priors, lmax)),
    ]
    table = campaign.run(
        [
            Case(
                {"network": name, "injected": injection is not None},
                campaign.noise_store(lmax, changes),
                campaign.seed_of(number),
                new_noise=True,
                injection=injection,
                models={"power law": model},
                keep_samples=True,
            )
            for number, (name, changes) in enumerate(settings.networks.network.items())
            for injection, model in kinds
        ]
    )
    rows: list[Any] = table.to_dict("records")
    loud, quiet = rows[0::2], rows[1::2]
    numbers = {
        one["network"]: {
            "log_bayes_factor": one["log_bayes_factor"],
            "alpha_std": one["alpha_std"],
            "epsilon_std": one["epsilon_std"],
            "epsilon_upper_limit_95": other["epsilon_upper_limit_95"],
        }
        for one, other in zip(loud, quiet, strict=True)
    }

    def finding(paper: str, key: str, lead: str, sign: int) -> Finding:
        here = "; ".join(f"{found[key]:.2g} for {name}" for name, found in numbers.items())
        steps = [sign * (b[key] - a[key]) > 0 for a, b in pairwise(numbers.values())]
        values = [found[key] for found in numbers.values()]
        orders = abs(np.log10(abs(values[-1] / values[0])))
        here += f": {orders:.1f} orders of magnitude in all. The verdict is on the trend alone"
        return Finding(paper, f"{lead} {here}.", all(steps) if steps else None)

    findings = [
        finding(
            "ln B grows from network to network: about 1e5, 1e7 and 1e12.",
            "log_bayes_factor",
            "ln B is",
            1,
        ),
        finding(
            "Errors shrink: by one order of magnitude with A+, and three with CE.",
            "alpha_std",
            "σ(α) is",
            -1,
        ),
        finding(
            "Limits tighten: by half an order of magnitude with A+, and three with CE.",
            "epsilon_upper_limit_95",
            f"The 95% limit on ε at {settings.reference_frequency:g} Hz is",
            -1,
        ),
    ]
    posteriors, limits = (
        {row["network"]: campaign.samples(row) for row in some} for some in (loud, quiet)
    )
    figures = {
        "posteriors": (
            posteriors_figure(posteriors, dict(truth)),
            "The 68% and 95% regions with an injection. Each panel has its own scale.",
        ),
        "limits": (
            limits_figure(limits, settings.reference_frequency),
            "The 95% regions with no injection.",
        ),
    }
    return Outcome(table, numbers, findings, figures)

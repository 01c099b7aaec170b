"""`spectrum-selection` and `sky-selection`: where the true model is preferred to a simpler one."""

from collections.abc import Callable, Mapping
from itertools import product

import numpy as np
import pandas as pd

from stochpe.models.model import Model
from stochpe.report.figures.campaigns import heat_map
from stochpe.report.figures.style import parameter_label
from stochpe.studies.campaign import Campaign, Finding, Outcome, difference
from stochpe.studies.cases import Case
from stochpe.studies.settings import Truth

SPECTRUM_TITLE = "Broken against plain power law"
SKY_TITLE = "Anisotropic against isotropic sky"
#: Kass and Raftery's "strong" and "decisive" Bayes factors, 10 and 100, which the paper adopts.
STRONG, DECISIVE = np.log(10), np.log(100)


def run_spectrum(campaign: Campaign) -> Outcome:
    setup, lmax = campaign.setup, campaign.setup.settings.lmax
    settings = setup.settings.spectrum_selection

    def broken(epsilon: object, alpha_1: object, alpha_2: object, break_frequency: object) -> Model:
        shape = {"alpha_1": alpha_1, "alpha_2": alpha_2, "break_frequency": break_frequency}
        return setup.model({"kind": "broken-power-law", **shape}, epsilon, lmax)

    priors = settings.priors
    table, grid = _over_grid(
        campaign,
        {"epsilon": settings.epsilon, "alpha_2": settings.alpha_2},
        lambda epsilon, alpha_2: broken(
            epsilon, settings.alpha_1, alpha_2, settings.break_frequency
        ),
        {
            "broken": broken(priors.epsilon, priors.alpha, priors.alpha, settings.break_prior),
            "plain": setup.power_law(priors, lmax),
        },
    )
    unbroken = np.isclose(grid.index, settings.alpha_1, atol=0.005)
    findings = [
        _growth(
            grid[~unbroken],
            "α₂",
            "The break is preferred more as ε grows, from 1e-7 to 1e-6 on, and sooner for high α₂.",
        )
    ]
    if unbroken.any():
        values = grid[unbroken].to_numpy()
        findings.append(
            Finding(
                "At α₂ = α₁ = 2/3 there is no preference for a break.",
                f"At α₂ = α₁, ln B runs from {values.min():.2f} to {values.max():.2f}.",
                bool(values.max() < STRONG),
            )
        )
    return _outcome(campaign, table, grid, findings, "broken against plain power law")


def run_sky(campaign: Campaign) -> Outcome:
    setup, lmax = campaign.setup, campaign.setup.settings.lmax
    settings = setup.settings.sky_selection
    table, grid = _over_grid(
        campaign,
        {"epsilon": settings.epsilon, "alpha": settings.alpha},
        lambda epsilon, alpha: setup.power_law(Truth(epsilon=epsilon, alpha=alpha), lmax),
        {
            "anisotropic": setup.power_law(settings.priors, lmax),
            "isotropic": setup.power_law(settings.priors, 0, "isotropic"),
        },
    )
    paper = "The Galactic plane is preferred from ε ≈ 1e-6 at the latest, and sooner for high α."
    return _outcome(
        campaign, table, grid, [_growth(grid, "α", paper)], "true against isotropic sky"
    )


def _over_grid(
    campaign: Campaign,
    axes: Mapping[str, list[float]],
    injection: Callable[[float, float], Model],
    models: Mapping[str, Model],
) -> tuple[pd.DataFrame, pd.DataFrame]:
    """Inject each point into one noise. Return the fits, and ln B between the two models."""
    stores = campaign.noise_store(campaign.setup.settings.lmax)
    points = product(*(sorted(set(values)) for values in axes.values()))
    table = campaign.run(
        [
            Case(
                dict(zip(axes, point, strict=True)),
                stores,
                campaign.seed_of(n),
                new_noise=False,
                injection=injection(*point),
                models=models,
            )
            for n, point in enumerate(points)
        ]
    )
    across, down = axes
    between = difference(table, *models)
    columns = [across, down, "model", "log_bayes_factor_between", "log_bayes_factor_between_error"]
    grid = between.pivot(index=down, columns=across, values="log_bayes_factor_between")
    return table.merge(between[columns], how="left"), grid


def _thresholds(grid: pd.DataFrame) -> dict[float, float]:
    """Return, for each row, the least ε from which the preference is decisive, or infinity."""
    holds_from_here = (grid > DECISIVE).iloc[:, ::-1].cummin(axis=1).iloc[:, ::-1]
    return {key: row.idxmax() if row.any() else np.inf for key, row in holds_from_here.iterrows()}


def _growth(grid: pd.DataFrame, index: str, paper: str) -> Finding:
    thresholds = _thresholds(grid)
    if not thresholds:
        return Finding(paper, "The grid has no such injection.", None)
    values = list(thresholds.values())
    parts = [
        f"{f'{least:g}' if least < np.inf else 'beyond the grid'} at {index} = {key:.3g}"
        for key, least in thresholds.items()
    ]
    here = f"The preference is decisive (B > 100) from ε = {'; '.join(parts)}."
    return Finding(paper, here, bool(values[-1] <= min(values) and values[-1] < np.inf))


def _outcome(
    campaign: Campaign, table: pd.DataFrame, grid: pd.DataFrame, findings: list[Finding], what: str
) -> Outcome:
    reference = campaign.setup.settings.reference_frequency
    labels = (
        f"Injected {parameter_label('epsilon')} at {reference:g} Hz",
        f"Injected {parameter_label(grid.index.name)}",
    )
    figure = heat_map(grid, *labels, f"$\\ln B$,\n{what}")
    numbers = {
        "epsilon": grid.columns.tolist(),
        grid.index.name: grid.index.tolist(),
        "log_bayes_factor_between": grid.to_numpy().tolist(),
    }
    caption = f"ln B, {what}. Every injection is made into the same noise."
    return Outcome(table, numbers, findings, {campaign.name: (figure, caption)})

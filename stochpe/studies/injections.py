"""`recovery`: one injection that is detected and one that is not, with Bilby.

`pp` and `isotropic-bias`: whether credible regions hold the truth as often as they claim.

`spectrum-selection` and `sky-selection`: where the true model is preferred to a simpler one.

`lmax`: whether the Bayes factor finds the angular scale of a signal.
"""

from collections.abc import Callable, Mapping
from itertools import product
from typing import Any

import numpy as np
import pandas as pd
from scipy.stats import kstest

from stochpe.arrays import Floats
from stochpe.display import plain
from stochpe.models.model import Model
from stochpe.report.figures.campaigns import Percentiles, heat_map, lmax_study_figure, pp_figure
from stochpe.report.figures.posteriors import corner_figure, corner_title
from stochpe.report.figures.style import label, parameter_label
from stochpe.report.numbers import log_bayes
from stochpe.report.symbols import LMAX
from stochpe.studies.campaign import Campaign, Finding, Outcome, difference
from stochpe.studies.cases import Case
from stochpe.studies.settings import Truth

RECOVERY_TITLE = "Recovery of two injections"


def run_recovery(campaign: Campaign) -> Outcome:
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


PP_TITLE = "P–P test"
BIAS_TITLE = "Bias of an isotropic analysis"
#: The chance that a correct analysis fails, over all of a study's curves together.
FALSE_ALARM = 0.01
_CURVES = ("joint", "epsilon", "alpha")


def run_pp(campaign: Campaign) -> Outcome:
    settings = campaign.setup.settings.pp
    lmaxes = list(dict.fromkeys(settings.lmax))
    table = campaign.run(
        [c for lmax in lmaxes for c in _cases(campaign, settings.injections, lmax, lmax)]
    )
    curves = {lmax: _curves(table[table["lmax"] == lmax]) for lmax in lmaxes}
    p_values = {lmax: uniformity(curves[lmax]) for lmax in lmaxes}
    every = [p for some in p_values.values() for p in some.values()]
    finding = Finding(
        "At ℓmax = 3, 5 and 7 the curves stay in the 95% band.",
        f"With {settings.injections} injections at each of ℓmax = {', '.join(map(str, lmaxes))}, "
        f"the {len(every)} KS p-values run from {min(every):.2g} to {max(every):.2g}. A curve "
        f"fails below {FALSE_ALARM / len(every):.2g}.",
        passes(every),
    )
    panels = [Percentiles(n, label(LMAX, f" = {n}"), curves[n], p_values[n]) for n in lmaxes]
    caption = "The share of injections found within each credible level. The band is pointwise."
    numbers = {
        "ks_p_values": {str(lmax): p_values[lmax] for lmax in lmaxes},
        "passes": passes(every),
    }
    return Outcome(table, numbers, [finding], {"pp": (pp_figure(panels), caption)})


def run_isotropic_bias(campaign: Campaign) -> Outcome:
    settings = campaign.setup.settings.isotropic_bias
    table = campaign.run(_cases(campaign, settings.injections, settings.lmax, 0))
    curves = _curves(table)
    p_values = uniformity(curves)
    inside = float(np.mean(curves["joint"] < 0.95))
    finding = Finding(
        "Injections at ℓmax = 3 recovered at ℓmax = 0 give three curves that leave the band.",
        f"For ℓmax = {settings.lmax}, the largest of the three KS p-values is "
        f"{max(p_values.values()):.2g}, and the 95% region holds {inside:.1%} of the injections.",
        not any(passes([p]) for p in p_values.values()),
    )
    title = label("Injected at ", LMAX, f" = {settings.lmax}, recovered at 0")
    plot = pp_figure([Percentiles(settings.lmax, title, curves, p_values)])
    figure = plot, "The share of injections that an isotropic model finds within each level."
    numbers = {"ks_p_values": p_values, "passes": passes(list(p_values.values()))}
    return Outcome(table, numbers, [finding], {"isotropic-bias": figure})


def uniformity(curves: Mapping[str, Floats]) -> dict[str, float]:
    """Return the Kolmogorov–Smirnov p-value of each set of percentiles."""
    return {name: float(kstest(values, "uniform").pvalue) for name, values in curves.items()}


def passes(p_values: list[float]) -> bool:
    """Bonferroni's rule, which holds however the curves are correlated."""
    return min(p_values) > FALSE_ALARM / len(p_values)


def _curves(table: pd.DataFrame) -> dict[str, Floats]:
    return {name: table[f"{name}_percentile"].to_numpy() for name in _CURVES}


def _cases(campaign: Campaign, count: int, lmax: int, recovered_lmax: int) -> list[Case]:
    setup = campaign.setup
    stores, model = (
        campaign.noise_store(lmax),
        setup.power_law(setup.settings.pp.priors, recovered_lmax),
    )
    priors = model.priors()
    draws = np.random.default_rng(campaign.seed_of(lmax)).random((count, 2))
    truths = [
        Truth(epsilon=priors["epsilon"].rescale(u), alpha=priors["alpha"].rescale(v))
        for u, v in draws
    ]
    return [
        Case(
            {"lmax": lmax, "injection": number, **dict(truth)},
            stores,
            campaign.seed_of(lmax, number, 1),
            new_noise=True,
            injection=setup.power_law(truth, lmax),
            models={"power law": model},
        )
        for number, truth in enumerate(truths)
    ]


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


LMAX_TITLE = "The choice of ℓmax"
#: With no signal, the mean ln B counts as flat if it changes by less than this.
_FLAT = 1.0


def run_lmax(campaign: Campaign) -> Outcome:
    setup, injected = campaign.setup, campaign.setup.settings.lmax
    settings = setup.settings.lmax_scan
    stores = campaign.noise_store(max(settings.highest_lmax, injected))
    models = {str(n): setup.power_law(settings.priors, n) for n in range(settings.highest_lmax + 1)}
    amplitudes = [0.0, *sorted(set(settings.epsilon))]
    table = campaign.run(
        [
            Case(
                {"epsilon": epsilon, "realisation": number},
                stores,
                campaign.seed_of(index, number),
                new_noise=True,
                injection=setup.power_law(Truth(epsilon=epsilon, alpha=settings.alpha), injected)
                if epsilon
                else None,
                models=models,
            )
            for index, epsilon in enumerate(amplitudes)
            for number in range(settings.realisations)
        ]
    )
    table.insert(2, "lmax", table.pop("model").astype(int))
    values = (
        table["log_bayes_factor"].to_numpy().reshape(len(amplitudes), settings.realisations, -1)
    )
    mean, std = values.mean(axis=1), values.std(axis=1, ddof=1)
    peaks, right = mean.argmax(axis=1), np.sum(values[1:].argmax(axis=2) == injected)

    listed = ", ".join(
        f"{peak} for ε = {e:g}" for e, peak in zip(amplitudes[1:], peaks[1:], strict=True)
    )
    findings = [
        Finding(
            "ln B peaks at the injected ℓmax = 7 for each amplitude.",
            f"The mean ln B peaks at ℓmax = {listed}. {right} of {values[1:, :, 0].size} "
            f"realisations peak at the injected {injected}.",
            bool((peaks[1:] == injected).all()),
        ),
        Finding(
            "With no injection, ln B is flat and shows no detection.",
            f"Its mean stays between {mean[0].min():.2f} and {mean[0].max():.2f}.",
            bool(np.ptp(mean[0]) < _FLAT and mean[0].max() < _FLAT),
        ),
    ]
    if len(amplitudes) > 2 and (tops := mean[1:].max(axis=1)).min() > 0:
        slope = float(np.polyfit(np.log(amplitudes[1:]), np.log(tops), 1)[0])
        findings.append(
            Finding("ln B grows about as ε².", f"It grows as ε^{slope:.3f}.", abs(slope - 2) < 0.2)
        )
    numbers = {
        "epsilon": amplitudes,
        "mean": mean.tolist(),
        "std": std.tolist(),
        "best_lmax": peaks.tolist(),
    }
    figure = lmax_study_figure(amplitudes, mean, std, injected, setup.settings.reference_frequency)
    caption = f"The mean and standard deviation of ln B over {settings.realisations} realisations."
    return Outcome(table, numbers, findings, {"lmax": (figure, caption)})

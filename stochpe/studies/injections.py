"""The studies that inject signals and recover them.

- `recovery`: one injection that is detected and one that is not, with Bilby.
- `pp` and `isotropic-bias`: whether credible regions hold the truth as often as they claim.
- `spectrum-selection` and `sky-selection`: where the true model is preferred to a simpler one.
- `lmax`: whether the Bayes factor finds the angular scale of a signal.
"""

from collections.abc import Callable, Mapping
from itertools import product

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
from stochpe.studies.campaign import DECISIVE, STRONG, Campaign, Finding, Outcome, table_of
from stochpe.studies.cases import Case, Row
from stochpe.studies.settings import Truth

RECOVERY_TITLE = "Recovery of two injections"
PP_TITLE = "P–P test"
BIAS_TITLE = "Bias of an isotropic analysis"
SPECTRUM_TITLE = "Broken against plain power law"
SKY_TITLE = "Anisotropic against isotropic sky"
LMAX_TITLE = "The choice of ℓmax"

#: The chance that a correct analysis fails a P–P test, over all of a study's curves together.
FALSE_ALARM = 0.01
_PP_CURVES = ("joint", "epsilon", "alpha")
#: With no signal, the mean ln B counts as flat if it changes by less than this.
_FLAT = 1.0


def run_recovery(campaign: Campaign) -> Outcome:
    setup = campaign.setup
    settings = setup.settings
    reference = settings.reference_frequency
    stores = campaign.noise_store(settings.lmax)
    examples = dict(settings.recovery)
    cases = [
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
    rows = campaign.fit(cases)
    by_case = {row["case"]: row for row in rows}

    figures = {}
    numbers = {}
    keys = ["log_bayes_factor", "log_bayes_factor_error"]
    keys += ["joint_percentile", "epsilon_upper_limit_95"]
    for name, row in by_case.items():
        title = corner_title(row["log_bayes_factor"], row["log_bayes_factor_error"], reference)
        truths = dict(examples[name].injection)
        figure = corner_figure(*campaign.samples(row), ["epsilon"], truths, title)
        figures[name] = figure, f"The posterior of the {name} injection."
        numbers[name] = {key: row[key] for key in keys}
    findings = _recovery_findings(by_case["detected"], by_case["undetected"], reference)
    return Outcome(table_of(rows), numbers, findings, figures)


def _recovery_findings(loud: Row, quiet: Row, reference_frequency: float) -> list[Finding]:
    def evidence(row: Row) -> str:
        return plain(log_bayes(row["log_bayes_factor"], row["log_bayes_factor_error"]))

    return [
        Finding(
            "The loud injection is detected, and lies in the bulk of its posterior.",
            f"It lies on the {loud['joint_percentile']:.0%} contour, and ε is measured to "
            f"{loud['epsilon_std'] / loud['epsilon_median']:.2g} of itself.",
            loud["log_bayes_factor"] > 5 and loud["joint_percentile"] < 0.99,
        ),
        Finding(
            "Its ln B is about 24,000, which does not follow from the stated year of data.",
            f"ln B = {evidence(loud)}.",
            None,
        ),
        Finding(
            "The quiet injection is not detected (ln B ≈ −0.35), and gives only a limit.",
            f"ln B = {evidence(quiet)}, and ε < {quiet['epsilon_upper_limit_95']:.2g} (95%) "
            f"at {reference_frequency:g} Hz.",
            quiet["log_bayes_factor"] < 2,
        ),
    ]


def run_pp(campaign: Campaign) -> Outcome:
    settings = campaign.setup.settings.pp
    lmaxes = list(dict.fromkeys(settings.lmax))
    cases = []
    for lmax in lmaxes:
        cases += _pp_cases(campaign, settings.injections, lmax, recovered_lmax=lmax)
    table = table_of(campaign.fit(cases))

    panels = []
    for lmax in lmaxes:
        curves = _pp_curves(table[table["lmax"] == lmax])
        panels.append(Percentiles(lmax, label(LMAX, f" = {lmax}"), curves, uniformity(curves)))
    p_values = [p_value for panel in panels for p_value in panel.p_values.values()]
    finding = Finding(
        "At ℓmax = 3, 5 and 7 the curves stay in the 95% band.",
        f"With {settings.injections} injections at each of ℓmax = {', '.join(map(str, lmaxes))}, "
        f"the {len(p_values)} KS p-values run from {min(p_values):.2g} to {max(p_values):.2g}. "
        f"A curve fails below {FALSE_ALARM / len(p_values):.2g}.",
        passes(p_values),
    )
    numbers = {
        "ks_p_values": {str(panel.lmax): panel.p_values for panel in panels},
        "passes": passes(p_values),
    }
    caption = "The share of injections found within each credible level. The band is pointwise."
    return Outcome(table, numbers, [finding], {"pp": (pp_figure(panels), caption)})


def run_isotropic_bias(campaign: Campaign) -> Outcome:
    settings = campaign.setup.settings.isotropic_bias
    cases = _pp_cases(campaign, settings.injections, settings.lmax, recovered_lmax=0)
    table = table_of(campaign.fit(cases))
    curves = _pp_curves(table)
    p_values = uniformity(curves)
    inside = float(np.mean(curves["joint"] < 0.95))
    finding = Finding(
        "Injections at ℓmax = 3 recovered at ℓmax = 0 give three curves that leave the band.",
        f"For ℓmax = {settings.lmax}, the largest of the three KS p-values is "
        f"{max(p_values.values()):.2g}, and the 95% region holds {inside:.1%} of the injections.",
        not any(passes([p_value]) for p_value in p_values.values()),
    )
    numbers = {"ks_p_values": p_values, "passes": passes(list(p_values.values()))}
    title = label("Injected at ", LMAX, f" = {settings.lmax}, recovered at 0")
    figure = pp_figure([Percentiles(settings.lmax, title, curves, p_values)])
    caption = "The share of injections that an isotropic model finds within each level."
    return Outcome(table, numbers, [finding], {"isotropic-bias": (figure, caption)})


def _pp_cases(campaign: Campaign, count: int, lmax: int, recovered_lmax: int) -> list[Case]:
    """Return injections that are drawn from the priors, each in new noise."""
    setup = campaign.setup
    stores = campaign.noise_store(lmax)
    model = setup.power_law(setup.settings.pp.priors, recovered_lmax)
    priors = model.priors()
    uniform = np.random.default_rng(campaign.seed_of(lmax)).random((count, 2))
    truths = [
        Truth(epsilon=priors["epsilon"].rescale(u), alpha=priors["alpha"].rescale(v))
        for u, v in uniform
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


def _pp_curves(table: pd.DataFrame) -> dict[str, Floats]:
    return {name: table[f"{name}_percentile"].to_numpy() for name in _PP_CURVES}


def uniformity(curves: Mapping[str, Floats]) -> dict[str, float]:
    """Return the Kolmogorov–Smirnov p-value of each set of percentiles."""
    return {name: float(kstest(values, "uniform").pvalue) for name, values in curves.items()}


def passes(p_values: list[float]) -> bool:
    """Bonferroni's rule, which holds however the curves are correlated."""
    return min(p_values) > FALSE_ALARM / len(p_values)


def run_spectrum(campaign: Campaign) -> Outcome:
    setup = campaign.setup
    lmax = setup.settings.lmax
    settings = setup.settings.spectrum_selection
    priors = settings.priors

    def broken(epsilon: object, alpha_1: object, alpha_2: object, break_frequency: object) -> Model:
        shape = {"alpha_1": alpha_1, "alpha_2": alpha_2, "break_frequency": break_frequency}
        return setup.model({"kind": "broken-power-law", **shape}, epsilon, lmax)

    def injection(epsilon: float, alpha_2: float) -> Model:
        return broken(epsilon, settings.alpha_1, alpha_2, settings.break_frequency)

    models = {
        "broken": broken(priors.epsilon, priors.alpha, priors.alpha, settings.break_prior),
        "plain": setup.power_law(priors, lmax),
    }
    axes = {"epsilon": settings.epsilon, "alpha_2": settings.alpha_2}
    table, grid = _compare_on_grid(campaign, axes, injection, models)

    unbroken = np.isclose(grid.index, settings.alpha_1, atol=0.005)
    paper = "The break is preferred more as ε grows, from 1e-7 to 1e-6 on, and sooner for high α₂."
    findings = [_threshold_finding(grid[~unbroken], "α₂", paper)]
    if unbroken.any():
        values = grid[unbroken].to_numpy()
        findings.append(
            Finding(
                "At α₂ = α₁ = 2/3 there is no preference for a break.",
                f"At α₂ = α₁, ln B runs from {values.min():.2f} to {values.max():.2f}.",
                bool(values.max() < STRONG),
            )
        )
    return _grid_outcome(campaign, table, grid, findings, "broken against plain power law")


def run_sky(campaign: Campaign) -> Outcome:
    setup = campaign.setup
    lmax = setup.settings.lmax
    settings = setup.settings.sky_selection

    def injection(epsilon: float, alpha: float) -> Model:
        return setup.power_law(Truth(epsilon=epsilon, alpha=alpha), lmax)

    models = {
        "anisotropic": setup.power_law(settings.priors, lmax),
        "isotropic": setup.power_law(settings.priors, 0, "isotropic"),
    }
    axes = {"epsilon": settings.epsilon, "alpha": settings.alpha}
    table, grid = _compare_on_grid(campaign, axes, injection, models)
    paper = "The Galactic plane is preferred from ε ≈ 1e-6 at the latest, and sooner for high α."
    findings = [_threshold_finding(grid, "α", paper)]
    return _grid_outcome(campaign, table, grid, findings, "true against isotropic sky")


def _compare_on_grid(
    campaign: Campaign,
    axes: Mapping[str, list[float]],
    injection: Callable[[float, float], Model],
    models: Mapping[str, Model],
) -> tuple[pd.DataFrame, pd.DataFrame]:
    """Inject each point of a grid into one noise, and fit two models.

    Return the table of fits, and ln B of the first model against the second. That has a column
    for each value of the first axis, and a row for each of the second.
    """
    stores = campaign.noise_store(campaign.setup.settings.lmax)
    points = product(*(sorted(set(values)) for values in axes.values()))
    cases = [
        Case(
            dict(zip(axes, point, strict=True)),
            stores,
            campaign.seed_of(number),
            new_noise=False,
            injection=injection(*point),
            models=models,
        )
        for number, point in enumerate(points)
    ]
    table = table_of(campaign.fit(cases))
    across, down = axes
    between = _between(table, *models)
    columns = [across, down, "model", "log_bayes_factor_between", "log_bayes_factor_between_error"]
    grid = between.pivot(index=down, columns=across, values="log_bayes_factor_between")
    return table.merge(between[columns], how="left"), grid


def _between(table: pd.DataFrame, model: str, against: str) -> pd.DataFrame:
    """Return the rows of one model, with ln B against another in `log_bayes_factor_between`."""
    first = table[table["model"] == model].reset_index(drop=True)
    second = table[table["model"] == against].reset_index(drop=True)
    # A loud signal's offsets are vast, so they are taken from each other first.
    offsets = first["offset"] - second["offset"]
    between = offsets + (first["log_evidence"] - second["log_evidence"])
    error = np.hypot(first["log_bayes_factor_error"], second["log_bayes_factor_error"])
    return first.assign(log_bayes_factor_between=between, log_bayes_factor_between_error=error)


def _threshold_finding(grid: pd.DataFrame, symbol: str, paper: str) -> Finding:
    """Agree with the paper if the highest index, `symbol`, is decided at the least ε."""
    thresholds = {index: _threshold(row) for index, row in grid.iterrows()}
    if not thresholds:
        return Finding(paper, "The grid has no such injection.", None)
    listed = []
    for index, epsilon in thresholds.items():
        least = f"{epsilon:g}" if epsilon < np.inf else "beyond the grid"
        listed.append(f"{least} at {symbol} = {index:.3g}")
    here = f"The preference is decisive (B > 100) from ε = {'; '.join(listed)}."
    values = list(thresholds.values())
    return Finding(paper, here, bool(values[-1] <= min(values) and values[-1] < np.inf))


def _threshold(log_bayes_by_epsilon: pd.Series) -> float:
    """Return the least ε from which the preference stays decisive, or infinity."""
    least = np.inf
    for epsilon in reversed(log_bayes_by_epsilon.index):
        if not log_bayes_by_epsilon.loc[epsilon] > DECISIVE:
            break
        least = epsilon
    return least


def _grid_outcome(
    campaign: Campaign, table: pd.DataFrame, grid: pd.DataFrame, findings: list[Finding], what: str
) -> Outcome:
    reference = campaign.setup.settings.reference_frequency
    xlabel = f"Injected {parameter_label('epsilon')} at {reference:g} Hz"
    ylabel = f"Injected {parameter_label(grid.index.name)}"
    figure = heat_map(grid, xlabel, ylabel, f"$\\ln B$,\n{what}")
    numbers = {
        "epsilon": grid.columns.tolist(),
        grid.index.name: grid.index.tolist(),
        "log_bayes_factor_between": grid.to_numpy().tolist(),
    }
    caption = f"ln B, {what}. Every injection is made into the same noise."
    return Outcome(table, numbers, findings, {campaign.name: (figure, caption)})


def run_lmax(campaign: Campaign) -> Outcome:
    setup = campaign.setup
    injected_lmax = setup.settings.lmax
    settings = setup.settings.lmax_scan
    stores = campaign.noise_store(max(settings.highest_lmax, injected_lmax))
    lmaxes = range(settings.highest_lmax + 1)
    models = {str(lmax): setup.power_law(settings.priors, lmax) for lmax in lmaxes}
    amplitudes = [0.0, *sorted(set(settings.epsilon))]
    cases = []
    for index, epsilon in enumerate(amplitudes):
        truth = Truth(epsilon=epsilon, alpha=settings.alpha)
        injection = setup.power_law(truth, injected_lmax) if epsilon else None
        cases += [
            Case(
                {"epsilon": epsilon, "realisation": number},
                stores,
                campaign.seed_of(index, number),
                new_noise=True,
                injection=injection,
                models=models,
            )
            for number in range(settings.realisations)
        ]
    table = table_of(campaign.fit(cases))
    table.insert(2, "lmax", table.pop("model").astype(int))

    shape = (len(amplitudes), settings.realisations, len(lmaxes))
    values = table["log_bayes_factor"].to_numpy().reshape(shape)
    mean = values.mean(axis=1)
    std = values.std(axis=1, ddof=1)
    numbers = {
        "epsilon": amplitudes,
        "mean": mean.tolist(),
        "std": std.tolist(),
        "best_lmax": mean.argmax(axis=1).tolist(),
    }
    findings = _lmax_findings(amplitudes[1:], values[1:], mean[0], injected_lmax)
    reference = setup.settings.reference_frequency
    figure = lmax_study_figure(amplitudes, mean, std, injected_lmax, reference)
    caption = f"The mean and standard deviation of ln B over {settings.realisations} realisations."
    return Outcome(table, numbers, findings, {"lmax": (figure, caption)})


def _lmax_findings(
    amplitudes: list[float], with_signal: Floats, in_noise: Floats, injected_lmax: int
) -> list[Finding]:
    """Take ln B by (amplitude, realisation, ℓmax), and its mean by ℓmax with no injection."""
    mean = with_signal.mean(axis=1)
    peaks = mean.argmax(axis=1)
    is_right = with_signal.argmax(axis=2) == injected_lmax
    listed = ", ".join(
        f"{peak} for ε = {epsilon:g}" for epsilon, peak in zip(amplitudes, peaks, strict=True)
    )
    findings = [
        Finding(
            "ln B peaks at the injected ℓmax = 7 for each amplitude.",
            f"The mean ln B peaks at ℓmax = {listed}. {is_right.sum()} of {is_right.size} "
            f"realisations peak at the injected {injected_lmax}.",
            bool((peaks == injected_lmax).all()),
        ),
        Finding(
            "With no injection, ln B is flat and shows no detection.",
            f"Its mean stays between {in_noise.min():.2f} and {in_noise.max():.2f}.",
            bool(np.ptp(in_noise) < _FLAT and in_noise.max() < _FLAT),
        ),
    ]
    highest = mean.max(axis=1)
    if len(amplitudes) > 1 and highest.min() > 0:
        slope = float(np.polyfit(np.log(amplitudes), np.log(highest), 1)[0])
        findings.append(
            Finding("ln B grows about as ε².", f"It grows as ε^{slope:.3f}.", abs(slope - 2) < 0.2)
        )
    return findings

"""`pp` and `isotropic-bias`: whether credible regions hold the truth as often as they claim."""

from collections.abc import Mapping

import numpy as np
import pandas as pd
from scipy.stats import kstest

from stochpe.arrays import Floats
from stochpe.report.figures.campaigns import Percentiles, pp_figure
from stochpe.report.figures.style import label
from stochpe.report.symbols import LMAX
from stochpe.studies.campaign import Campaign, Finding, Outcome
from stochpe.studies.cases import Case
from stochpe.studies.settings import Truth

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

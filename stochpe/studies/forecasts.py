"""`networks`: what future detector networks would measure, and what they would exclude.

`pulsars`: the search for the Galaxy's millisecond pulsars, on a user's stores or on noise.
"""

from collections.abc import Mapping
from dataclasses import replace
from itertools import pairwise
from pathlib import Path
from typing import Any

import numpy as np

from stochpe.diagnostics.register import Caveat
from stochpe.report.figures.campaigns import limits_figure, posteriors_figure, search_figure
from stochpe.report.figures.posteriors import corner_figure, corner_title
from stochpe.store.selection import select_data, standing_caveats
from stochpe.studies.campaign import Campaign, Finding, Outcome
from stochpe.studies.cases import Case
from stochpe.studies.injections import STRONG

NETWORKS_TITLE = "Future networks"
_FORECAST = ("log_bayes_factor", "alpha_std", "epsilon_std")


def run_networks(campaign: Campaign) -> Outcome:
    setup, settings = campaign.setup, campaign.setup.settings
    truth, lmax = settings.networks.injection, settings.lmax
    signal, networks = setup.power_law(truth, lmax), settings.networks.network
    detected, undetected = (
        {"power law": setup.power_law(example.priors, lmax)}
        for example in (settings.recovery.detected, settings.recovery.undetected)
    )
    weak, real = [], []
    for number, (name, changes) in enumerate(networks.items()):
        label = {"network": name, "injected": True, "self_noise": False}
        stores, seed = campaign.noise_store(lmax, changes), campaign.seed_of(number)
        case = Case(label, stores, seed, True, signal, detected, keep_samples=True)
        weak += [
            case,
            replace(case, label=label | {"injected": False}, injection=None, models=undetected),
        ]
        stores = campaign.noise_store(lmax, changes, loud=signal)
        label = label | {"self_noise": True}
        real.append(replace(case, label=label, stores=stores, new_noise=False, injection=None))
    table = campaign.run(weak + real)
    rows: list[Any] = table.to_dict("records")
    loud, quiet, held = rows[0 : len(weak) : 2], rows[1 : len(weak) : 2], rows[len(weak) :]
    numbers = {
        one["network"]: {key: one[key] for key in _FORECAST}
        | {f"{key}_with_self_noise": own[key] for key in _FORECAST}
        | {"epsilon_upper_limit_95": other["epsilon_upper_limit_95"]}
        for one, other, own in zip(loud, quiet, held, strict=True)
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
        _about_self_noise(numbers),
    ]
    posteriors, limits, real_posteriors = (
        {row["network"]: campaign.samples(row) for row in some} for some in (loud, quiet, held)
    )
    forecasts = {"": posteriors, ", with self-noise": real_posteriors}
    figures = {
        "posteriors": (
            posteriors_figure(forecasts, dict(truth)),
            "The 68% and 95% regions with an injection: as in the paper, and below with the "
            "signal in the detectors' noise. Each panel has its own scale.",
        ),
        "limits": (
            limits_figure(limits, settings.reference_frequency),
            "The 95% regions with no injection.",
        ),
    }
    return Outcome(table, numbers, findings, figures)


def _about_self_noise(numbers: Mapping[str, Mapping[str, float]]) -> Finding:
    pairs = {
        name: (one["alpha_std"], one["alpha_std_with_self_noise"]) for name, one in numbers.items()
    }
    here = "; ".join(
        f"{real:.2g}, not {weak:.2g}, for {name}" for name, (weak, real) in pairs.items()
    )
    return Finding(
        "Those errors are highly optimistic, as the signal would add to the noise.",
        f"With the signal in the PSDs, σ(α) is {here}.",
        all(real > weak for weak, real in pairs.values()),
    )


PULSARS_TITLE = "Millisecond pulsars"


def run_pulsars(campaign: Campaign) -> Outcome:
    setup, settings = campaign.setup, campaign.setup.settings.pulsars
    reference, simulated = settings.reference_frequency, not settings.stores
    stores = [str(setup.folder / Path(path).expanduser()) for path in settings.stores]
    stores = stores or campaign.noise_store(settings.highest_lmax, settings.simulation)
    data = select_data(stores)
    highest = min(settings.highest_lmax, *(one.record.lmax for one in data))
    simulated = simulated or any(i["format"] == "simulation" for d in data for i in d.record.inputs)
    cases = [
        Case(
            {"lmax": lmax, "simulated": simulated},
            stores,
            campaign.seed_of(lmax),
            new_noise=False,
            injection=None,
            models={
                "pulsars": setup.model(
                    settings.spectrum,
                    settings.epsilon,
                    lmax,
                    settings.sky,
                    reference_frequency=reference,
                )
            },
            keep_samples=lmax == highest,
        )
        for lmax in range(highest + 1)
    ]
    table = campaign.run(cases)
    last: Any = table.iloc[-1].to_dict()
    evidence, limits = table["log_bayes_factor"], table["epsilon_upper_limit_95"]
    source = "SIMULATED data" if simulated else "the given data"
    stopped = f", where the data ends (not {settings.highest_lmax})" * (
        highest < settings.highest_lmax
    )
    findings = [
        Finding(
            "On O3 data ln B is near −0.2 at every ℓmax from 0 to 5: there is no detection.",
            f"On {source} ln B is between {evidence.min():.2f} and {evidence.max():.2f} for ℓmax "
            f"from 0 to {highest}{stopped}.",
            None if simulated else bool(evidence.max() < STRONG),
        ),
        Finding(
            "ε < 2.7e-8 (95%), in a normalisation that cannot be the stated one at 25 Hz.",
            f"On {source} ε < {limits.iloc[-1]:.2g} (95%) at {reference:g} Hz, at ℓmax {highest}.",
            None,
        ),
    ]
    title = corner_title(last["log_bayes_factor"], last["log_bayes_factor_error"], reference)
    caveats = standing_caveats(data, None)
    if last["warnings"]:
        caveats.append(Caveat("study-fit", f"At lmax {highest}: {last['warnings']}"))
    figures = {
        "posterior": (
            corner_figure(*campaign.samples(last), ["epsilon"], {}, f"On {source}\n{title}"),
            f"The posterior at ℓmax = {highest}, on {source}.",
        ),
        "lmax": (
            search_figure(table, reference, f"On {source}"),
            f"ln B and the limit at each ℓmax, on {source}.",
        ),
    }
    numbers = {
        "simulated": simulated,
        "stores": stores,
        "reference_frequency": reference,
        "log_bayes_factor": evidence.tolist(),
        "epsilon_upper_limit_95": limits.tolist(),
    }
    return Outcome(table, numbers, findings, figures, caveats)

"""The studies of what detectors can measure.

- `networks`: what future detector networks would measure, and what they would exclude.
- `pulsars`: the search for the Galaxy's millisecond pulsars, on a user's stores or on noise.
"""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from itertools import pairwise
from pathlib import Path

import numpy as np
import pandas as pd

from stochpe.diagnostics.register import Caveat
from stochpe.report.figures.campaigns import (
    Samples,
    limits_figure,
    posteriors_figure,
    search_figure,
)
from stochpe.report.figures.posteriors import corner_figure, corner_title
from stochpe.store.selection import select_data, standing_caveats
from stochpe.studies.campaign import STRONG, Campaign, Finding, Outcome, table_of
from stochpe.studies.cases import Case, Row

NETWORKS_TITLE = "Future networks"
PULSARS_TITLE = "Millisecond pulsars"
#: What is forecast of an injection, both as the paper does it and with self-noise.
_FORECAST = ("log_bayes_factor", "alpha_std", "epsilon_std")

#: The numbers of each network, by its name.
Forecasts = Mapping[str, Mapping[str, float]]


def run_networks(campaign: Campaign) -> Outcome:
    settings = campaign.setup.settings
    rows = campaign.fit(_network_cases(campaign))
    weak = {row["network"]: row for row in rows if row["injected"] and not row["self_noise"]}
    with_self_noise = {row["network"]: row for row in rows if row["self_noise"]}
    noise_alone = {row["network"]: row for row in rows if not row["injected"]}

    forecasts = {}
    for name in settings.networks.network:
        forecast = {key: weak[name][key] for key in _FORECAST}
        forecast |= {f"{key}_with_self_noise": with_self_noise[name][key] for key in _FORECAST}
        forecast["epsilon_upper_limit_95"] = noise_alone[name]["epsilon_upper_limit_95"]
        forecasts[name] = forecast

    findings = [
        _trend(
            "ln B grows from network to network: about 1e5, 1e7 and 1e12.",
            "ln B",
            {name: forecast["log_bayes_factor"] for name, forecast in forecasts.items()},
            rising=True,
        ),
        _trend(
            "Errors shrink: by one order of magnitude with A+, and three with CE.",
            "σ(α)",
            {name: forecast["alpha_std"] for name, forecast in forecasts.items()},
            rising=False,
        ),
        _trend(
            "Limits tighten: by half an order of magnitude with A+, and three with CE.",
            f"The 95% limit on ε at {settings.reference_frequency:g} Hz",
            {name: forecast["epsilon_upper_limit_95"] for name, forecast in forecasts.items()},
            rising=False,
        ),
        _self_noise_finding(forecasts),
    ]

    def samples(by_network: Mapping[str, Row]) -> dict[str, Samples]:
        return {name: campaign.samples(row) for name, row in by_network.items()}

    posteriors = {"": samples(weak), ", with self-noise": samples(with_self_noise)}
    figures = {
        "posteriors": (
            posteriors_figure(posteriors, dict(settings.networks.injection)),
            "The 68% and 95% regions with an injection: as in the paper, and below with the "
            "signal in the detectors' noise. Each panel has its own scale.",
        ),
        "limits": (
            limits_figure(samples(noise_alone), settings.reference_frequency),
            "The 95% regions with no injection.",
        ),
    }
    return Outcome(table_of(rows), forecasts, findings, figures)


def _network_cases(campaign: Campaign) -> list[Case]:
    """Return three for each network: an injection taken as weak, none, and one with self-noise."""
    setup = campaign.setup
    settings = setup.settings
    lmax = settings.lmax
    signal = setup.power_law(settings.networks.injection, lmax)
    for_signal = {"power law": setup.power_law(settings.recovery.detected.priors, lmax)}
    for_noise = {"power law": setup.power_law(settings.recovery.undetected.priors, lmax)}

    as_in_the_paper = []
    with_self_noise = []
    for number, (name, changes) in enumerate(settings.networks.network.items()):
        weak = Case(
            {"network": name, "injected": True, "self_noise": False},
            campaign.noise_store(lmax, changes),
            campaign.seed_of(number),
            new_noise=True,
            injection=signal,
            models=for_signal,
            keep_samples=True,
        )
        noise_alone = replace(
            weak, label=weak.label | {"injected": False}, injection=None, models=for_noise
        )
        as_in_the_paper += [weak, noise_alone]
        # Here the signal is simulated with the noise, and so is in the store already.
        loud = replace(
            weak,
            label=weak.label | {"self_noise": True},
            stores=campaign.noise_store(lmax, changes, loud=signal),
            new_noise=False,
            injection=None,
        )
        with_self_noise.append(loud)
    return as_in_the_paper + with_self_noise


def _trend(paper: str, quantity: str, by_network: Mapping[str, float], rising: bool) -> Finding:
    """Agree with the paper if the quantity moves the same way from each network to the next."""
    values = list(by_network.values())
    steps_agree = [b > a if rising else b < a for a, b in pairwise(values)]
    orders = abs(np.log10(abs(values[-1] / values[0])))
    listed = "; ".join(f"{value:.2g} for {name}" for name, value in by_network.items())
    here = (
        f"{quantity} is {listed}: {orders:.1f} orders of magnitude in all. "
        "The verdict is on the trend alone."
    )
    return Finding(paper, here, all(steps_agree) if steps_agree else None)


def _self_noise_finding(forecasts: Forecasts) -> Finding:
    listed = []
    is_larger = []
    for name, forecast in forecasts.items():
        weak = forecast["alpha_std"]
        with_self_noise = forecast["alpha_std_with_self_noise"]
        listed.append(f"{with_self_noise:.2g}, not {weak:.2g}, for {name}")
        is_larger.append(with_self_noise > weak)
    return Finding(
        "Those errors are highly optimistic, as the signal would add to the noise.",
        f"With the signal in the PSDs, σ(α) is {'; '.join(listed)}.",
        all(is_larger),
    )


def run_pulsars(campaign: Campaign) -> Outcome:
    settings = campaign.setup.settings.pulsars
    reference = settings.reference_frequency
    if settings.stores:
        stores = [str(campaign.setup.folder / Path(path).expanduser()) for path in settings.stores]
    else:
        stores = campaign.noise_store(settings.highest_lmax, settings.simulation)
    data = select_data(stores)
    highest = min(settings.highest_lmax, *(baseline.record.lmax for baseline in data))
    formats = {source["format"] for baseline in data for source in baseline.record.inputs}
    simulated = not settings.stores or "simulation" in formats

    rows = campaign.fit(_pulsar_cases(campaign, stores, highest, simulated))
    table = table_of(rows)
    last = rows[-1]
    source = "SIMULATED data" if simulated else "the given data"
    findings = [
        _detection_finding(table, source, settings.highest_lmax, simulated),
        Finding(
            "ε < 2.7e-8 (95%), in a normalisation that cannot be the stated one at 25 Hz.",
            f"On {source} ε < {last['epsilon_upper_limit_95']:.2g} (95%) at {reference:g} Hz, "
            f"at ℓmax {highest}.",
            None,
        ),
    ]

    title = corner_title(last["log_bayes_factor"], last["log_bayes_factor_error"], reference)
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
        "log_bayes_factor": table["log_bayes_factor"].tolist(),
        "epsilon_upper_limit_95": table["epsilon_upper_limit_95"].tolist(),
    }
    # The limit that is quoted is the last fit's, and so that fit's warnings are the study's.
    caveats = standing_caveats(data, None)
    for code, text in zip(last["warning_codes"], last["warnings"], strict=True):
        caveats.append(Caveat(code, text).concerning(f"At lmax {highest}"))
    return Outcome(table, numbers, findings, figures, caveats)


def _pulsar_cases(
    campaign: Campaign, stores: Sequence[str], highest: int, simulated: bool
) -> list[Case]:
    settings = campaign.setup.settings.pulsars
    cases = []
    for lmax in range(highest + 1):
        model = campaign.setup.model(
            settings.spectrum,
            settings.epsilon,
            lmax,
            settings.sky,
            reference_frequency=settings.reference_frequency,
        )
        cases.append(
            Case(
                {"lmax": lmax, "simulated": simulated},
                stores,
                campaign.seed_of(lmax),
                new_noise=False,
                injection=None,
                models={"pulsars": model},
                keep_samples=lmax == highest,
            )
        )
    return cases


def _detection_finding(table: pd.DataFrame, source: str, wanted: int, simulated: bool) -> Finding:
    """`wanted` is the highest ℓmax that the settings ask for."""
    log_bayes = table["log_bayes_factor"]
    highest = table["lmax"].max()
    stopped = f", where the data ends (not {wanted})" if highest < wanted else ""
    return Finding(
        "On O3 data ln B is near −0.2 at every ℓmax from 0 to 5: there is no detection.",
        f"On {source} ln B is between {log_bayes.min():.2f} and {log_bayes.max():.2f} for ℓmax "
        f"from 0 to {highest}{stopped}.",
        None if simulated else bool(log_bayes.max() < STRONG),
    )

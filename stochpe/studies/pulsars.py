"""`pulsars`: the search for the Galaxy's millisecond pulsars, on a user's stores or on noise."""

from pathlib import Path
from typing import Any

from stochpe.caveats import Caveat
from stochpe.report.figures.campaigns import search_figure
from stochpe.report.figures.posteriors import corner_figure, corner_title
from stochpe.store.selection import select_data, standing_caveats
from stochpe.studies.campaign import Campaign, Finding, Outcome
from stochpe.studies.cases import Case
from stochpe.studies.selection import STRONG

TITLE = "Millisecond pulsars"


def run(campaign: Campaign) -> Outcome:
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

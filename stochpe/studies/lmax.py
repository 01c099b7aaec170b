"""`lmax`: whether the Bayes factor finds the angular scale of a signal."""

import numpy as np

from stochpe.report.figures.campaigns import lmax_study_figure
from stochpe.studies.campaign import Campaign, Finding, Outcome
from stochpe.studies.cases import Case
from stochpe.studies.settings import Truth

TITLE = "The choice of ℓmax"
#: With no signal, the mean ln B counts as flat if it changes by less than this.
_FLAT = 1.0


def run(campaign: Campaign) -> Outcome:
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

"""Warnings that an analysis assumes what the model or the data belies."""

from collections.abc import Sequence

from stochpe.caveats import Caveat
from stochpe.likelihood.filters import Filters
from stochpe.likelihood.projection import Projection
from stochpe.models.model import Model, fixed_values, random_signals, signals_of
from stochpe.models.signal import Values
from stochpe.searches.checks.norms import Norms
from stochpe.store.selection import BaselineData

#: A component that raises ln L by this much, which is 4σ, is in the data.
_NEEDED = 8.0


def about_ignored_calibration(model: Model, command: str) -> list[Caveat]:
    if not any(model.calibration.values()):
        return []
    return [
        Caveat(
            "ignored-calibration",
            f"{command} leaves out the model's calibration errors, of up to "
            f"{max(model.calibration.values()):.0%}, by which an amplitude is then more uncertain "
            "than its sigma says. Only a fit uses them.",
        )
    ]


def about_shot_noise(projection: Projection, best: Values) -> list[Caveat]:
    """Warn if shot noise is found that was not injected, and so comes from brief mergers."""
    names = [one.amplitude_name for one in signals_of(projection.model) if one.is_shot_noise]
    notes = [note for one in projection.filters.outputs for note in one.data.record.injections]
    parts = [one for note in notes if note["model"] for one in note["model"]["component"]]
    if not names or any(one.get("sky", {}).get("kind") == "shot-noise" for one in parts):
        return []
    best = {**fixed_values(projection.model), **best}
    found, without = (
        projection.ratio(projection.signals(values))
        for values in (best, best | dict.fromkeys(names, 0.0))
    )
    if found - without < _NEEDED:
        return []
    text = (
        "The fit finds shot noise, which it takes to come from sources that shine through their "
        "epoch. Brief ones, such as mergers, are each seen at one hour of the day. In simulations "
        "that doubled the level that was found, and raised a field's epsilon by a sixth. "
        "Compare with stochpe map --epochs, whose C_l is unbiased either way."
    )
    return [Caveat("brief-shot-noise", text)]


def about_absent_noise(filters: Filters, has_direction: bool) -> list[Caveat]:
    """Warn of a fit whose limit needs the data's noise: one of a random sky, or of a direction."""
    data = [output.data for output in filters.outputs]
    if random_signals(filters.model):
        return about_noiseless_power(data)
    if not has_direction or _has_noise(data):
        return []
    text = (
        "The data was simulated with no noise in it. A search in direction finds the peaks of "
        "noise, so a limit from this is lower than a real one. Draw noise with inject --noise-seed."
    )
    return [Caveat("no-noise", text)]


def about_noiseless_power(data: Sequence[BaselineData]) -> list[Caveat]:
    if _has_noise(data):
        return []
    text = (
        "The data was simulated with no noise in it, but the power that noise would have is "
        "still allowed for. So C_l comes out too low, and its limits are 2 to 3 times lower than "
        "real data would give. For a forecast, draw noise with inject --noise-seed."
    )
    return [Caveat("no-noise", text)]


def _has_noise(data: Sequence[BaselineData]) -> bool:
    return all(Norms.of(one.record).has_noise for one in data)

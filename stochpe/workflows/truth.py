"""The true values of a fit's parameters, where the stores record what was injected."""

from collections.abc import Sequence
from typing import Any

from stochpe.models.model import Model, free_names
from stochpe.store.selection import BaselineData


def true_values(data: Sequence[BaselineData], model: Model) -> dict[str, float]:
    """Return the free parameters' values in the one signal that all the data holds, if any."""
    found = [signals for one in data for signals in _injected_models(one)]
    if any(signals != found[0] for signals in found) or len(found[0]) != 1:
        return {}
    [injected] = found[0]
    if any(
        injected[key] != getattr(model, key) for key in ("reference_frequency", "hubble_constant")
    ):
        return {}
    values: dict[str, Any] = {}
    for component in injected["component"]:
        prefix = f"{component['name']}_" if len(injected["component"]) > 1 else ""
        tables = [one for one in component.values() if isinstance(one, dict)]
        own = {name: value for table in (component, *tables) for name, value in table.items()}
        values |= {prefix + name: value for name, value in own.items()}
    for name in values:
        for _ in values:  # a parameter may have taken another's value, and that one a third's
            if isinstance(values[name], str):
                values[name] = values.get(values[name], values[name])
    return {name: values[name] for name in free_names(model) if isinstance(values.get(name), float)}


def _injected_models(data: BaselineData) -> list[list[Any]]:
    """Return, for each input, the models that were injected into it, at first or afterwards."""
    later = data.record.injections
    if any(note.get("partial") for note in later):
        return [[]]
    redrawn = any(note["noise_seed"] is not None for note in later)
    sources = data.record.origins
    simulated = [None if redrawn else source["details"].get("injection") for source in sources]
    return [
        [_without_draws(model) for model in (first, *(note["model"] for note in later)) if model]
        for first in simulated
    ]


def _without_draws(model: dict[str, Any]) -> dict[str, Any]:
    """Leave out what differs from epoch to epoch, and with a baseline's ℓmax."""

    def plain(sky: dict[str, Any]) -> dict[str, Any]:
        own = ("drawn", "epoch_days", "seed") if sky.get("kind") == "shot-noise" else ("drawn",)
        return {key: value for key, value in sky.items() if key not in own}

    return model | {
        "component": [one | {"sky": plain(one.get("sky", {}))} for one in model["component"]]
    }

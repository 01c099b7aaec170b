"""Ω(f) of one fixed sky in every bin, with no model of the spectrum.

A sky's matched filter adds 2Ωx − Ω²F to ln L in each bin. So Ω̂ = x/F and σ = (2F)^−½ hold all that
the data says of that sky, and any spectrum has

    ln L − ln L_noise = Σ (Ω Ω̂ − Ω²/2) / σ²
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path

import numpy as np

from stochpe.arrays import Floats
from stochpe.errors import StochpeError
from stochpe.io.settings import context, read_toml
from stochpe.io.text import PathLike
from stochpe.likelihood.filters import FilterOutput
from stochpe.models.components import Signal
from stochpe.models.factors import Factor
from stochpe.models.model import (
    Model,
    ModelLike,
    as_model,
    fixed_values,
    free_names,
    parse_model,
    signals_of,
    with_signals,
    with_values,
)
from stochpe.physics.grid import Grid
from stochpe.store.selection import BaselineData

#: Bins whose centres differ by less than this part of their width are the same.
_SAME_BIN = 1e-6


@dataclass(frozen=True, eq=False)
class Spectrum:
    """x and F, per unit of Ω, at the frequencies in Hz where the data measures a sky."""

    frequency: Floats
    x: Floats
    fisher: Floats

    @classmethod
    def of(cls, outputs: Sequence[FilterOutput]) -> "Spectrum":
        """Add up baselines whose bins are the same. A bin that is blind to the sky is left out."""
        grid = outputs[0].data.record.grid
        frequency = np.concatenate([output.frequency for output in outputs])
        bin_numbers = np.rint((frequency - grid.start) / grid.step)
        _, first, row = np.unique(bin_numbers, return_index=True, return_inverse=True)
        x = np.zeros(first.size)
        fisher = np.zeros(first.size)
        np.add.at(x, row, np.concatenate([output.x[:, 0] for output in outputs]))
        np.add.at(fisher, row, np.concatenate([output.fisher[:, 0, 0] for output in outputs]))
        measured = fisher > 0
        return cls(frequency[first][measured], x[measured], fisher[measured])

    @property
    def omega(self) -> Floats:
        return self.x / self.fisher

    @property
    def sigma(self) -> Floats:
        return (2 * self.fisher) ** -0.5


def common_width(data: Sequence[BaselineData]) -> float:
    """Return the bins' width in Hz, and refuse data whose bins cannot be added one to one."""
    first = data[0]
    for other in data[1:]:
        if not _in_step(first.record.grid, other.record.grid):
            raise StochpeError(
                f"{first.label} has bins from {first.record.grid}, and {other.label} from "
                f"{other.record.grid}. Only bins that coincide can be added with no model of the "
                "spectrum. Make a spectrum of each: their log likelihoods add."
            )
    return first.record.grid.step


def _in_step(grid: Grid, other: Grid) -> bool:
    """Say whether two grids are parts of one."""
    offset = (other.start - grid.start) / grid.step
    drift = (other.step / grid.step - 1) * other.count
    return abs(offset - round(offset)) + abs(drift) <= _SAME_BIN


# The model, of which only the sky is used


def read_sky(model: ModelLike) -> Model:
    """Return a model of one fixed sky, or refuse. A model file need state no spectrum."""
    model = _read_file(model) if isinstance(model, str | Path) else as_model(model)
    signals = signals_of(model)
    if any(signal.magnetic for signal in signals):
        raise StochpeError(
            "Within one bin, magnetic noise cannot be told from a signal. Give spectrum the sky "
            "alone, or fit both with fit."
        )
    if len(signals) > 1:
        raise StochpeError(
            f"A spectrum is that of one sky, and the model has {len(signals)} components. Give "
            "one at a time. To tell them apart, use estimate or fit, with --band for each band."
        )
    [signal] = signals
    if signal.random_sky:
        raise StochpeError(
            "spectrum needs a known sky, and the model's is random. Use fit, or map."
        )
    free = [name for name in free_names(model) if name in signal.sky_parameter_names]
    if free and "spectrum" in signal.sky.inputs:
        raise StochpeError(
            "This sky's pattern depends on the spectrum's shape, so both must be fixed. Give the "
            f"model a spectrum, and a number for {', '.join(free)}."
        )
    if free:
        raise StochpeError(
            f"spectrum needs a fixed sky and polarisation. Give a number for {', '.join(free)}, "
            "or use fit."
        )
    return model


def _read_file(path: PathLike) -> Model:
    """Read a model file, where a component with no spectrum has a power law of any index."""

    def completed(component: object) -> object:
        if isinstance(component, list):
            return [completed(entry) for entry in component]
        if not isinstance(component, Mapping):
            return component
        keys = {key.lower() for key in component}
        return (
            component if keys & {"spectrum", "magnetic"} else {**component, "spectrum": "power-law"}
        )

    table = read_toml(path, "model file")
    table = {
        key: completed(value) if key.lower() == "component" else value
        for key, value in table.items()
    }
    with context(path):
        return parse_model(table, Path(path).expanduser().parent)


def with_omega(model: Model, omega: Callable[[Floats], Floats] = np.ones_like) -> Model:
    """Return a model's one fixed sky, with ε = 1 and this function in place of its spectrum."""
    [signal] = signals_of(model)
    values = fixed_values(model)
    spectrum = Factor(omega, ("frequency",), {}, {"kind": "measured"})
    changed = replace(signal, epsilon=1.0, spectrum=spectrum, sky=_own_sky(signal, values))
    # The sky may take a value from a parameter of the spectrum that is dropped.
    kept = {name: values[name] for name in changed.sky_parameter_names}
    return with_values(with_signals(model, [changed]), {changed.amplitude_name: 1.0, **kept})


def _own_sky(signal: Signal, values: Mapping[str, float]) -> Factor:
    """Return a component's sky, bound to its spectrum if the pattern depends on that."""
    sky = signal.sky
    if "spectrum" not in sky.inputs:
        return sky
    spectrum = partial(signal.spectrum.function, **signal.values_of(signal.spectrum, values))
    inputs = tuple(name for name in sky.inputs if name != "spectrum")
    return replace(sky, function=partial(sky.function, spectrum=spectrum), inputs=inputs)

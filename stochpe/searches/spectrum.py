"""Ω(f) of one fixed sky in every bin, with no model of the spectrum.

A sky's matched filter adds 2Ωx − Ω²F to ln L in each bin. So Ω̂ = x/F and σ = (2F)^−½ hold all that
the data says of that sky, and any spectrum has

    ln L − ln L_noise = Σ (Ω Ω̂ − Ω²/2) / σ²
"""

import os
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from itertools import pairwise
from pathlib import Path
from typing import Any, TypedDict

import numpy as np

from stochpe.arrays import Floats
from stochpe.errors import StochpeError
from stochpe.io.settings import context, read_toml
from stochpe.io.text import PathLike
from stochpe.likelihood.filters import FilterOutput
from stochpe.limits import MAX_BANDS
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
from stochpe.searches.limits import upper_limit
from stochpe.store.selection import BaselineData

#: Bins whose centres differ by less than this part of their width are the same.
_SAME_BIN = 1e-6
#: A bin that is this part of its frequency from a band's edge is on it.
_ON_EDGE = 1e-12
#: Where no bands are asked for, the data's band is split into this many.
_EVEN_BANDS = 40


class WideBand(TypedDict):
    """The estimate of an Ω that is the same in a run of bins."""

    #: Its first and its last bin with data, in Hz.
    low: float
    high: float
    bins: int
    omega: float
    sigma: float
    #: With a prior that is flat from zero up.
    upper_limit_95: float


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

    @property
    def snr(self) -> Floats:
        return self.omega / self.sigma

    def even_edges(self) -> Floats:
        """Return the edges of bands that are even in ln f, and hold every bin."""
        return np.geomspace(self.frequency[0], self.frequency[-1], _EVEN_BANDS + 1)

    def in_bands(self, edges: Floats) -> list[WideBand]:
        """Return Ω̂ = Σx / ΣF, σ = (2 ΣF)^−½ and a limit, for each band that has data.

        As in a fit, the bins are taken as independent.

        Parameters
        ----------
        edges : (n_band + 1,) array, in Hz
            A bin on an edge is in the band above, but one on the last edge is in the last band.
        """
        runs = _bins_between(self.frequency, edges)
        if not runs:
            return []
        x = np.array([self.x[run].sum() for run in runs])
        fisher = np.array([self.fisher[run].sum() for run in runs])
        limits = upper_limit(x[np.newaxis], fisher[np.newaxis], widths=[0.0])
        return [
            WideBand(
                low=float(self.frequency[run][0]),
                high=float(self.frequency[run][-1]),
                bins=run.stop - run.start,
                omega=float(x[number] / fisher[number]),
                sigma=float((2 * fisher[number]) ** -0.5),
                upper_limit_95=float(limits[number]),
            )
            for number, run in enumerate(runs)
        ]


def _bins_between(frequency: Floats, edges: Floats) -> list[slice]:
    """Return the run of bins in each band that has any."""
    nudged = np.append(edges[:-1] * (1 - _ON_EDGE), edges[-1] * (1 + _ON_EDGE))
    places = np.searchsorted(frequency, nudged).tolist()
    return [slice(start, stop) for start, stop in pairwise(places) if stop > start]


def checked_edges(given: str | Sequence[float], data: Sequence[BaselineData]) -> Floats:
    """Return the edges of bands in Hz, from numbers or from text such as "20,50,100"."""
    try:
        edges = np.array(
            given.replace(",", " ").split() if isinstance(given, str) else given, float
        )
    except ValueError:
        edges = np.empty(0)
    if edges.size > MAX_BANDS + 1:
        raise StochpeError(f"That is {edges.size - 1:,} bands, and the limit is {MAX_BANDS:,}.")
    if not (edges.size > 1 and edges[0] >= 0 and (edges[1:] > edges[:-1]).all()):
        raise StochpeError(
            f"The edges are {given!r:.60}. Give two or more rising frequencies in Hz, as in "
            "--edges 20,50,100."
        )
    if not any(_bins_between(baseline.frequencies(), edges) for baseline in data):
        raise StochpeError(
            f"No bin with data lies between the edges, from {edges[0]:g} to {edges[-1]:g} Hz. "
            "Move them, or widen the band."
        )
    return edges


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
    model = _read_file(model) if isinstance(model, str | os.PathLike) else as_model(model)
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
    table = dict(read_toml(path, "model file"))
    for key in table:
        if key.lower() == "component":
            table[key] = _with_any_spectrum(table[key])
    with context(path):
        return parse_model(table, Path(path).expanduser().parent)


def _with_any_spectrum(component: object) -> object:
    """Give a file's component, or each of several, a power law if it states no spectrum."""
    if isinstance(component, list):
        return [_with_any_spectrum(entry) for entry in component]
    if not isinstance(component, Mapping):  # `parse_model` says what is wrong
        return component
    if any(key.lower() in ("spectrum", "magnetic") for key in component):
        return component
    return {**component, "spectrum": "power-law"}


def describe_sky(model: Model) -> dict[str, Any]:
    """Return the `sky` and the `polarisation` of a model, with all that they depend on."""
    [signal] = signals_of(model)
    values = fixed_values(model)
    # A parameter that is tied to another is given as its number.
    sky = signal.sky.describe() | signal.values_of(signal.sky, values)
    if "spectrum" in signal.sky.inputs:
        sky["spectrum"] = signal.spectrum.describe() | signal.values_of(signal.spectrum, values)
    polarisation = signal.polarisation.describe()
    circular = signal.polarisation.circular
    if circular:
        numbers = signal.values_of(circular, values)
        varies = signal.polarisation.varies
        polarisation["circular"] = circular.describe() | numbers if varies else numbers["circular"]
    return {"sky": sky, "polarisation": polarisation}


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

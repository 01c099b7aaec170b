"""A model as a signal to inject: every parameter a number, and every random sky drawn."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from stochpe.arrays import Complexes, Floats
from stochpe.errors import StochpeError
from stochpe.models.components import Signal
from stochpe.models.model import (
    Model,
    describe_model,
    fixed_values,
    free_names,
    signals_of,
    with_signals,
)
from stochpe.models.random_skies import YEAR, RandomSky, ShotNoise
from stochpe.physics.harmonics import complex_coefficients, modes, per_degree
from stochpe.response.overlap import Overlap
from stochpe.response.skies import Drawn, Response, responses_of, seen_signal


def injectable(model: Model, seed: int | None) -> Model:
    """Check a model, and give each random sky that has no seed one from this, or from chance."""
    if model.calibration:
        raise StochpeError("An injection has no calibration error. Remove that table.")
    if free := free_names(model):
        raise StochpeError(f"An injection needs a number for {', '.join(free)}.")

    seeds = np.random.SeedSequence(seed).generate_state(len(signals_of(model))).tolist()
    return with_signals(
        model,
        [
            _with_sky(signal, replace(sky, seed=own), seed=own)
            if (sky := signal.random_sky) and sky.seed is None
            else signal
            for signal, own in zip(signals_of(model), seeds, strict=True)
        ],
    )


def in_epoch(model: Model, epoch: int, years: Callable[[Signal], float]) -> Model:
    """Give a model's shot noise its length in one epoch, and a stream of that epoch's own."""

    def placed(signal: Signal) -> Signal:
        if not isinstance(sky := signal.random_sky, ShotNoise):
            return signal
        [seed] = np.random.SeedSequence(sky.seed, spawn_key=(epoch,)).generate_state(1).tolist()
        days = years(signal) * YEAR / 86400
        return _with_sky(signal, replace(sky, seed=seed, epoch_days=[days]), epoch_days=days)

    return with_signals(model, list(map(placed, signals_of(model))))


def _with_sky(signal: Signal, sky: RandomSky, **recorded: float) -> Signal:
    return replace(
        signal, sky=replace(signal.sky, function=sky, origin=signal.sky.origin | recorded)
    )


@dataclass(frozen=True, eq=False)
class Injected:
    """A model from `injectable`, in data that has this ℓmax."""

    model: Model
    lmax: int
    full_resolution: bool

    @cached_property
    def skies(self) -> dict[int, Floats]:
        """Each random component's real coefficients over ε. A lower ℓmax has a part of them."""
        found = {}
        for number, signal in enumerate(signals_of(self.model)):
            if sky := signal.random_sky:
                signal.require_reach(lmax := signal.highest_ell(self.lmax))
                power = signal.angular_power(lmax, fixed_values(self.model))[modes(lmax)[0]]
                if isinstance(sky, ShotNoise):
                    power *= YEAR / (86400 * sky.epoch_days[0])
                random = np.random.default_rng(sky.seed)
                found[number] = np.sqrt(power) * random.standard_normal(power.size)
        return found

    def seen(self, overlap: Overlap) -> Complexes:
        """Return the signal h_m(f)."""
        responses: list[Response] = responses_of(self.model, self.lmax, self.full_resolution)
        for number, sky in self.skies.items():
            responses[number] = Drawn(sky, responses[number].polarisation)
        return seen_signal(self.model, responses, overlap, fixed_values(self.model))

    def describe(self) -> dict[str, Any]:
        """Return the model, with each drawn sky's own C_ℓ and its rows of ℓ, m, Re and Im Ω_ℓm."""
        described = describe_model(self.model)
        for number, sky in self.skies.items():
            signal = signals_of(self.model)[number]
            real = fixed_values(self.model)[signal.amplitude_name] * sky
            rows = zip(
                *modes(signal.highest_ell(self.lmax)), complex_coefficients(real), strict=True
            )
            described["component"][number]["sky"]["drawn"] = {
                "c_ell": per_degree(real**2).tolist(),
                "omega_lm": [
                    [int(ell), int(m), float(one.real), float(one.imag)]
                    for ell, m, one in rows
                    if m >= 0 and one
                ],
            }
        return described

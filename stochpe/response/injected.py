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
    precessed_to,
    signals_of,
    with_signals,
)
from stochpe.models.random_skies import RandomSky, ShotNoise
from stochpe.physics.dates import YEAR
from stochpe.physics.harmonics import complex_coefficients, modes, per_degree
from stochpe.response.overlap import Overlap
from stochpe.response.skies import Drawn, Response, model_signal, responses_of


def injectable(model: Model, seed: int | None) -> Model:
    """Check a model, and give each random sky that has no seed one from this, or from chance."""
    if model.calibration:
        raise StochpeError("An injection has no calibration error. Remove that table.")
    if free := free_names(model):
        raise StochpeError(f"An injection needs a number for {', '.join(free)}.")

    signals = signals_of(model)
    seeds = np.random.SeedSequence(seed).generate_state(len(signals)).tolist()
    return with_signals(model, list(map(_with_seed, signals, seeds)))


def _with_seed(signal: Signal, seed: int) -> Signal:
    sky = signal.random_sky
    if sky is None or sky.seed is not None:
        return signal
    return _with_sky(signal, replace(sky, seed=seed), seed=seed)


def in_epoch(model: Model, epoch: int, years: Callable[[Signal], float]) -> Model:
    """Give a model's shot noise its length in one epoch, and a stream of that epoch's own."""

    def placed(signal: Signal) -> Signal:
        sky = signal.random_sky
        if not isinstance(sky, ShotNoise):
            return signal
        [seed] = np.random.SeedSequence(sky.seed, spawn_key=(epoch,)).generate_state(1).tolist()
        days = years(signal) * YEAR / 86400
        return _with_sky(signal, replace(sky, seed=seed, epoch_days=[days]), epoch_days=days)

    return with_signals(model, list(map(placed, signals_of(model))))


def _with_sky(signal: Signal, sky: RandomSky, **recorded: float) -> Signal:
    factor = replace(signal.sky, function=sky, origin=signal.sky.origin | recorded)
    return replace(signal, sky=factor)


@dataclass(frozen=True, eq=False)
class Injected:
    """A model from `injectable`, in data that has this ℓmax."""

    model: Model
    lmax: int
    full_resolution: bool

    @cached_property
    def skies(self) -> dict[int, Floats]:
        """Each random component's real coefficients over ε. A lower ℓmax has a part of them."""
        drawn = {}
        for number, signal in enumerate(signals_of(self.model)):
            sky = signal.random_sky
            if sky is None:
                continue
            lmax = signal.highest_ell(self.lmax)
            signal.require_reach(lmax)
            ell, _ = modes(lmax)
            variance = signal.angular_power(lmax, fixed_values(self.model))[ell]
            if isinstance(sky, ShotNoise):
                variance *= YEAR / (86400 * sky.epoch_days[0])
            random = np.random.default_rng(sky.seed)
            drawn[number] = np.sqrt(variance) * random.standard_normal(variance.size)
        return drawn

    def seen(self, overlap: Overlap) -> Complexes:
        """Return the signal h_m(f)."""
        responses: list[Response] = responses_of(self.model, self.lmax, self.full_resolution)
        for number, sky in self.skies.items():
            responses[number] = Drawn(sky, responses[number].polarisation, precessed_to(self.model))
        return model_signal(self.model, responses, overlap, fixed_values(self.model))

    def describe(self) -> dict[str, Any]:
        """Return the model, with each drawn sky's own C_ℓ and its rows of ℓ, m, Re and Im Ω_ℓm."""
        described = describe_model(self.model)
        for number, sky in self.skies.items():
            signal = signals_of(self.model)[number]
            real = fixed_values(self.model)[signal.amplitude_name] * sky
            degrees, orders = modes(signal.highest_ell(self.lmax))
            coefficients = zip(degrees, orders, complex_coefficients(real), strict=True)
            described["component"][number]["sky"]["drawn"] = {
                "c_ell": per_degree(real**2).tolist(),
                "omega_lm": [
                    [int(ell), int(m), float(omega.real), float(omega.imag)]
                    for ell, m, omega in coefficients
                    if m >= 0 and omega
                ],
            }
        return described

"""Choosing and running an engine: quadrature, dynesty, or any other sampler that Bilby has.

To add an engine, subclass `Backend` and give it a row in `_BACKENDS`. A sampler that has a Bilby
plugin needs neither. Samplers are imported only when they are used, as that takes seconds.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from stochpe.errors import StochpeError
from stochpe.inference import quadrature
from stochpe.inference.posterior import Posterior
from stochpe.io.settings import choose, known_keys
from stochpe.likelihood.compression import LateFeatureError
from stochpe.likelihood.model_likelihood import ModelLikelihood
from stochpe.log import logger
from stochpe.models.dependence import interdependent
from stochpe.models.model import Model, free_names, parameters_of, signals_of
from stochpe.models.priors import Priors

#: So many of the posterior's samples are audited for a feature that the compression has missed.
_AUDITED_SAMPLES = 16
#: What a user may set, as Bilby and dynesty name it.
_DYNESTY_OPTIONS = (
    *("nlive", "dlogz", "sample", "bound", "bootstrap", "enlarge", "update_interval"),
    *("first_update", "walks", "slices", "facc", "naccept", "nact", "maxmcmc", "proposals"),
    "check_point_delta_t",
)


@dataclass(frozen=True)
class Engine:
    """A user's choice of engine, with its settings."""

    name: str
    #: None for an engine that draws nothing.
    seed: int | None
    options: Mapping[str, Any]
    processes: int = 1

    @classmethod
    def of(
        cls, name: str, seed: int | None, options: Mapping[str, Any] | None, processes: int
    ) -> "Engine":
        """Check a user's choices. Without a seed one is drawn, and the summary records it."""
        name = _spelt(name)
        if (seed is not None and seed < 0) or processes < 1:
            raise StochpeError("The seed cannot be negative, and processes must be 1 or more.")
        backend = _backend(name)
        options = backend.check_options(options or {})
        if not backend.is_sampler:
            return cls(name, None, options)
        if seed is None:
            seed = np.random.SeedSequence().generate_state(1)[0]
        return cls(name, int(seed), options, processes)

    def check(self, model: Model) -> None:
        """Refuse a model that this engine cannot fit."""
        _check_fittable(model)
        _backend(self.name).check_model(model)

    def run(
        self, model_likelihood: ModelLikelihood, priors: Priors, checkpoints: Path | None = None
    ) -> Posterior:
        """Fit. An engine that can resume keeps its state in the folder `checkpoints`."""
        backend = _backend(self.name)
        posterior = None
        try:
            posterior = backend.run(self, model_likelihood, priors, checkpoints)
            model_likelihood.audit(map(posterior.sample, posterior.equal[:_AUDITED_SAMPLES]))
        except LateFeatureError:
            logger.info("The model has a sharp feature in frequency. Starting again, in every bin")
            if posterior and posterior.checkpoint:
                posterior.checkpoint.remove()
            model_likelihood.use_every_bin()
            return backend.run(self, model_likelihood, priors, checkpoints)
        return posterior

    def as_sampler(self) -> "Engine":
        """Return an engine that handles every model: this one, or else dynesty."""
        return self if _backend(self.name).is_sampler else Engine("dynesty", 0, {})


class Backend:
    """What an engine has to do."""

    #: A sampler takes a seed, and handles every model.
    is_sampler = True

    def check_options(self, options: Mapping[str, Any]) -> dict[str, Any]:
        """Return the options as the engine spells them. Refuse if it cannot run with them."""
        raise NotImplementedError

    def check_model(self, model: Model) -> None:
        """Refuse a model that is beyond this engine in particular."""

    def run(
        self,
        engine: Engine,
        model_likelihood: ModelLikelihood,
        priors: Priors,
        checkpoints: Path | None,
    ) -> Posterior:
        raise NotImplementedError


class _Dynesty(Backend):
    def check_options(self, options: Mapping[str, Any]) -> dict[str, Any]:
        return known_keys(options, _DYNESTY_OPTIONS)

    def run(
        self,
        engine: Engine,
        model_likelihood: ModelLikelihood,
        priors: Priors,
        checkpoints: Path | None,
    ) -> Posterior:
        from stochpe.inference import dynesty

        assert engine.seed is not None
        return dynesty.sample(
            model_likelihood, priors, engine.seed, engine.options, engine.processes, checkpoints
        )


class _Quadrature(Backend):
    is_sampler = False

    def check_options(self, options: Mapping[str, Any]) -> dict[str, Any]:
        if options:
            raise StochpeError("quadrature takes no sampler options. Leave them out.")
        return {}

    def check_model(self, model: Model) -> None:
        quadrature.check_model(model)

    def run(
        self,
        engine: Engine,
        model_likelihood: ModelLikelihood,
        priors: Priors,
        checkpoints: Path | None,
    ) -> Posterior:
        return quadrature.integrate_posterior(model_likelihood, priors)


@dataclass
class _BilbySampler(Backend):
    name: str

    def check_options(self, options: Mapping[str, Any]) -> dict[str, Any]:
        from stochpe.inference import bilby_samplers

        return bilby_samplers.check_options(self.name, options)

    def run(
        self,
        engine: Engine,
        model_likelihood: ModelLikelihood,
        priors: Priors,
        checkpoints: Path | None,
    ) -> Posterior:
        from stochpe.inference import bilby_samplers

        assert engine.seed is not None
        return bilby_samplers.sample(
            self.name, model_likelihood, priors, engine.seed, engine.options, engine.processes
        )


_BACKENDS: dict[str, Backend] = {"dynesty": _Dynesty(), "quadrature": _Quadrature()}
#: The engines that every installation has.
ENGINES = tuple(_BACKENDS)


def _backend(name: str) -> Backend:
    return _BACKENDS.get(name) or _BilbySampler(name)


def _spelt(name: str) -> str:
    """Return the engine that a user means, or refuse with a suggestion."""
    if name in ENGINES:
        return name
    from stochpe.inference import bilby_samplers

    return choose(name, dict.fromkeys([*ENGINES, *bilby_samplers.names()]), "engine")


def _check_fittable(model: Model) -> None:
    parameters = parameters_of(model)
    unset = [name for name, value in parameters.items() if value is None]
    if unset:
        raise StochpeError(f"The model gives {', '.join(unset)} no number or prior. Add one.")
    if not free_names(model):
        raise StochpeError("Every parameter of the model is fixed. Give one of them a prior.")
    linked = interdependent(parameters).intersection(free_names(model))
    for signal in signals_of(model):
        for name in signal.direction_names:
            if name in linked:
                raise StochpeError(
                    f"{name} is in a conditional or joint prior, and no scan of the sky can follow "
                    "that. Give the direction priors of its own, or run Bilby yourself with a "
                    "stochpe.Likelihood."
                )

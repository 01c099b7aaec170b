"""Choosing and running an engine."""

from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from stochpe.errors import StochpeError
from stochpe.inference import quadrature
from stochpe.inference.posterior import Posterior
from stochpe.io.settings import choose, known_keys
from stochpe.likelihood.projection import Projection
from stochpe.models.dependence import interdependent
from stochpe.models.model import Model, free_names, parameters_of, signals_of
from stochpe.models.priors import Priors

ENGINES = ("dynesty", "quadrature")
#: What a user may set, as Bilby and dynesty name it.
_SAMPLER_OPTIONS = (
    *("nlive", "dlogz", "sample", "bound", "bootstrap", "enlarge", "update_interval"),
    *("first_update", "walks", "slices", "facc", "naccept", "nact", "maxmcmc", "proposals"),
    "check_point_delta_t",
)


@dataclass(frozen=True)
class Engine:
    name: str
    #: None for quadrature, which draws nothing.
    seed: int | None
    options: Mapping[str, Any]
    processes: int = 1

    @classmethod
    def of(
        cls, name: str, seed: int | None, options: Mapping[str, Any] | None, processes: int
    ) -> "Engine":
        """Check a user's choices. Without a seed one is drawn, and the summary records it."""
        name = choose(name, ENGINES, "engine")
        if (seed is not None and seed < 0) or processes < 1:
            raise StochpeError("The seed cannot be negative, and processes must be 1 or more.")
        if name == "quadrature":
            if options:
                raise StochpeError("quadrature takes no sampler options. Leave them out.")
            return cls(name, None, {})
        seed = int(np.random.SeedSequence().generate_state(1)[0]) if seed is None else int(seed)
        return cls(name, seed, known_keys(options or {}, _SAMPLER_OPTIONS), processes)

    def check(self, model: Model) -> None:
        if unset := [name for name, value in parameters_of(model).items() if value is None]:
            raise StochpeError(f"The model gives {', '.join(unset)} no number or prior. Add one.")
        if not free_names(model):
            raise StochpeError("Every parameter of the model is fixed. Give one of them a prior.")
        linked = interdependent(parameters_of(model)).intersection(free_names(model))
        for name in (name for signal in signals_of(model) for name in signal.direction_names):
            if name in linked:
                raise StochpeError(
                    f"{name} is in a conditional or joint prior, and no scan of the sky can follow "
                    "that. Give the direction priors of its own, or run Bilby yourself with a "
                    "stochpe.Likelihood."
                )
        if self.name == "quadrature":
            quadrature.check_model(model)

    def run(
        self, projection: Projection, priors: Priors, checkpoints: Path | None = None
    ) -> Posterior:
        if self.seed is None:
            return quadrature.integrate_posterior(projection, priors)
        from stochpe.inference import nested

        return nested.sample(
            projection, priors, self.seed, self.options, self.processes, checkpoints
        )

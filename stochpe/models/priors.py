"""A parameter's value: a number, a prior, another's name, or left to the user's own sampler."""

import math
import re
from collections.abc import Mapping
from numbers import Real
from typing import Any, Self

import numpy as np
import pydantic

from stochpe.errors import StochpeError
from stochpe.files.settings import Settings, choose

NAME = re.compile(r"[A-Za-z]\w*")
#: A float, a `Prior`, one of Bilby's priors, the name of another parameter, or None.
Parameter = Any
#: Bilby's priors of the free parameters, by name.
Priors = Mapping[str, Any]


class Prior(Settings):
    """A prior as a model file gives it. Bilby is slow to import, so it is built only on demand."""

    prior: str

    def for_bilby(self, name: str) -> Any:
        raise NotImplementedError


class _Bounded(Prior):
    minimum: float
    maximum: float

    @pydantic.model_validator(mode="after")
    def _check_order(self) -> Self:
        if self.minimum >= self.maximum:
            raise ValueError("the prior's minimum must be below its maximum")
        return self


class Uniform(_Bounded):
    def for_bilby(self, name: str) -> Any:
        from bilby.core import prior

        wraps = name.endswith("ra_deg") and self.maximum - self.minimum == 360
        boundary = "periodic" if wraps else None
        return prior.Uniform(self.minimum, self.maximum, name, boundary=boundary)


class LogUniform(_Bounded):
    minimum: pydantic.PositiveFloat

    def for_bilby(self, name: str) -> Any:
        from bilby.core import prior

        return prior.LogUniform(self.minimum, self.maximum, name)


class Gaussian(_Bounded):
    mu: float
    sigma: pydantic.PositiveFloat
    minimum: float = -math.inf
    maximum: float = math.inf

    @pydantic.model_validator(mode="after")
    def _check_window(self) -> Self:
        if max(self.minimum - self.mu, self.mu - self.maximum) > 5 * self.sigma:
            raise ValueError("the prior's range lies over 5 sigma from mu, which cannot be meant")
        return self

    def for_bilby(self, name: str) -> Any:
        from bilby.core import prior

        if math.isinf(self.minimum) and math.isinf(self.maximum):
            return prior.Gaussian(self.mu, self.sigma, name)
        return prior.TruncatedGaussian(self.mu, self.sigma, self.minimum, self.maximum, name)


class Cosine(_Bounded):
    """The declination, in degrees, of a direction that is equally likely anywhere."""

    minimum: float = pydantic.Field(-90.0, ge=-90)
    maximum: float = pydantic.Field(90.0, le=90)

    def for_bilby(self, name: str) -> Any:
        from bilby.core import prior

        # Bilby's own Cosine is in radians.
        degrees = np.linspace(self.minimum, self.maximum, 1801)
        return prior.Interped(degrees, np.cos(np.radians(degrees)), name=name)


PRIORS: dict[str, type[Prior]] = {
    "uniform": Uniform,
    "log-uniform": LogUniform,
    "gaussian": Gaussian,
    "cosine": Cosine,
}


def parse_parameter(value: Any) -> Parameter:
    if value is None or isinstance(value, Prior):
        return value
    if isinstance(value, str) and NAME.fullmatch(value):
        return value
    if type(value).__name__ == "Constraint":
        raise StochpeError("A model takes no Constraint. Give it to bilby.run_sampler yourself.")
    if hasattr(value, "rescale"):
        return float(value.peak) if value.is_fixed else value
    if isinstance(value, Mapping):
        rest = {key: item for key, item in value.items() if key.lower() != "prior"}
        names = [item for key, item in value.items() if key.lower() == "prior"]
        if len(names) != 1:
            raise StochpeError(f'The table needs prior = "..." with one of: {", ".join(PRIORS)}.')
        kind = choose(names[0], PRIORS, "prior")
        return PRIORS[kind].of({"prior": kind, **rest})
    if isinstance(value, Real) and not isinstance(value, bool) and abs(float(value)) < math.inf:
        return float(value)
    raise StochpeError(
        f"{value!r:.60} is neither a finite number nor a prior, nor another parameter's name. "
        "Give one of them."
    )


def describe_parameter(parameter: Parameter) -> Any:
    """Return the parameter as JSON can hold it."""
    if isinstance(parameter, Prior):
        return parameter.model_dump(exclude_defaults=True)
    return parameter if isinstance(parameter, float | str | None) else repr(parameter)


def state_prior(parameter: Parameter) -> dict[str, str | float]:
    """Return a prior's kind and its finite numbers, whether it is a model file's or Bilby's."""
    if isinstance(parameter, Prior):
        kind, given = parameter.prior, parameter.model_dump()
    else:
        name, given = type(parameter).__name__, parameter.get_instantiation_dict()
        kind = {one.__name__: key for key, one in PRIORS.items() if one != Cosine}.get(name, name)
    numbers = {k: float(v) for k, v in given.items() if isinstance(v, Real) and math.isfinite(v)}
    return {"prior": kind, **numbers}

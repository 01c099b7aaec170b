"""A parameter's value: a number, a prior, another's name, or left to the user's own sampler.

A prior is one of the few that a model file can state, or any of Bilby's.
"""

import math
import re
from collections.abc import Collection, Mapping
from numbers import Real
from typing import Any, Self

import numpy as np
import pydantic

from stochpe.arrays import Floats
from stochpe.errors import StochpeError
from stochpe.io.settings import Settings, choose, context
from stochpe.models.fingerprint import fingerprint

#: The name of a component or a parameter.
NAME = re.compile(r"[A-Za-z]\w*")
#: A float, a `Prior`, one of Bilby's priors, the name of another parameter, or None.
Parameter = Any
#: Bilby's priors of the free parameters, by name.
Priors = Mapping[str, Any]
#: This part of a prior may lie where a parameter means nothing.
FAR_TAIL = 1e-3
#: A joint prior has no distribution function, so its tails are counted among this many points.
_JOINT_POINTS = 4096


class Prior(Settings):
    """A prior as a model file gives it. Bilby is slow to import, so it is built only on demand."""

    prior: str

    def for_bilby(self, name: str) -> Any:
        """Return it as one of Bilby's priors, for the parameter of this name."""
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
    """Check what a model file or a program gives for a parameter."""
    if value is None or isinstance(value, Prior):
        return value
    if isinstance(value, str) and NAME.fullmatch(value):
        return value
    if hasattr(value, "rescale"):
        return _from_bilby(value)
    if isinstance(value, Mapping):
        return _from_table(value)
    if isinstance(value, Real) and not isinstance(value, bool) and math.isfinite(value):
        return float(value)
    raise StochpeError(
        f"{value!r:.60} is neither a finite number nor a prior, nor another parameter's name. "
        "Give one of them."
    )


def _from_table(table: Mapping[str, Any]) -> Prior:
    kinds = [value for key, value in table.items() if key.lower() == "prior"]
    if len(kinds) != 1:
        raise StochpeError(f'The table needs prior = "..." with one of: {", ".join(PRIORS)}.')
    kind = choose(kinds[0], PRIORS, "prior")
    settings = {key: value for key, value in table.items() if key.lower() != "prior"}
    return PRIORS[kind].of({"prior": kind, **settings})


def _from_bilby(prior: Any) -> Parameter:
    """Return one of Bilby's priors as it is, or as a number if it is a delta function."""
    kind = type(prior).__name__
    if is_bilbys(prior, "Constraint"):
        raise StochpeError(
            "A model takes no Constraint. Write it as a conditional prior, or give it to "
            "bilby.run_sampler with a stochpe.Likelihood."
        )
    if is_conditional(prior) and prior.is_fixed:
        raise StochpeError(
            f"A model takes no {kind}. Work the value out in a spectrum or sky of your own."
        )
    if not is_joint(prior) and prior.rescale(0.5) is None:
        raise StochpeError(f"Bilby's {kind} has no distribution. Use one of its kinds of prior.")
    return float(prior.peak) if prior.is_fixed else prior


def is_free(parameter: Parameter) -> bool:
    """Say whether it has a prior: a model file's, or Bilby's."""
    return not isinstance(parameter, float | str | None)


def is_bilbys(parameter: Parameter, *kinds: str) -> bool:
    """Say whether it is of one of these classes of Bilby's, which need not be imported for that."""
    classes = type(parameter).__mro__
    return any(cls.__name__ in kinds and cls.__module__.startswith("bilby") for cls in classes)


def is_exactly(parameter: Parameter, *kinds: str) -> bool:
    """The same, but false for a subclass, which may have a density of its own."""
    cls = type(parameter)
    return cls.__name__ in kinds and cls.__module__.startswith("bilby")


def is_conditional(parameter: Parameter) -> bool:
    return hasattr(parameter, "condition_func")


def is_joint(parameter: Parameter) -> bool:
    return is_bilbys(parameter, "JointPrior")


def share_outside(parameter: Parameter, low: float, high: float) -> float:
    """Return the part of a prior, or of a number, that lies outside a range. None has none."""
    if isinstance(parameter, float):
        return float(not low <= parameter <= high)
    if parameter is None or low <= parameter.minimum <= parameter.maximum <= high:
        return 0.0
    if is_joint(parameter):
        joint = parameter.dist
        values = joint_points(joint, _JOINT_POINTS)[:, joint.names.index(parameter.name)]
        return float(np.mean((values < low) | (values > high)))
    prior = parameter.for_bilby("") if isinstance(parameter, Prior) else parameter
    up_to_low, up_to_high = prior.cdf(np.clip([low, high], prior.minimum, prior.maximum))
    below = up_to_low if low > prior.minimum else 0.0
    above = 1 - up_to_high if high < prior.maximum else 0.0
    return float(below + above)


def unit_points(dimensions: int, count: int) -> Floats:
    """Return points that are spread evenly through the unit cube, as (point, dimension)."""
    from scipy.stats import qmc

    sequence = qmc.Halton(dimensions or 1, scramble=False)
    return np.asarray(sequence.random(count + 1)[1:])  # the first is a corner


def joint_points(joint: Any, count: int) -> Floats:
    """Return points that are spread evenly through a joint distribution, as (point, parameter)."""
    return np.reshape(joint.rescale(unit_points(len(joint), count)), (count, -1))


def describe_parameter(parameter: Parameter) -> Any:
    """Return the parameter as JSON can hold it."""
    if isinstance(parameter, Prior):
        return parameter.model_dump(exclude_defaults=True)
    if is_conditional(parameter):
        return f"{parameter!r}, with the condition {fingerprint(parameter.condition_func)}"
    return repr(parameter) if is_free(parameter) else parameter


def state_prior(parameter: Parameter) -> dict[str, str | float]:
    """Return a prior's kind and its finite numbers, whether it is a model file's or Bilby's."""
    if isinstance(parameter, Prior):
        kind = parameter.prior
        settings = parameter.model_dump()
    else:
        # Bilby's classes have the names of ours. Its Cosine is in radians, so is another prior.
        our_kinds = {cls.__name__: key for key, cls in PRIORS.items() if cls is not Cosine}
        class_name = type(parameter).__name__
        kind = our_kinds.get(class_name, class_name)
        settings = parameter.get_instantiation_dict()
    if is_conditional(parameter):
        kind += f" given {', '.join(parameter.required_variables)}"
    elif is_joint(parameter):
        kind += f" over {', '.join(parameter.dist.names)}"
    numbers = {
        key: float(value)
        for key, value in settings.items()
        if isinstance(value, Real) and math.isfinite(value)
    }
    return {"prior": kind, **numbers}


def follow_ties(parameters: Mapping[str, Parameter], amplitudes: Collection[str]) -> dict[str, str]:
    """Return, for each parameter, the one whose value it takes. That may be itself.

    A parameter is tied to another by giving that one's name in place of a number or a prior.
    """
    ends = {}
    for start in parameters:
        end = _end_of_ties(start, parameters)
        if (start in amplitudes) != (end in amplitudes):
            raise StochpeError(
                f"{start} takes the value of {end}, but only one of them is an epsilon. An "
                "amplitude shares its value only with another amplitude."
            )
        ends[start] = end
    return ends


def _end_of_ties(name: str, parameters: Mapping[str, Parameter]) -> str:
    chain = [name]
    while isinstance(parameters[name], str):
        with context(name):
            name = choose(parameters[name], parameters, "parameter")
        if name in chain:
            circle = [*chain[chain.index(name) :], name]
            raise StochpeError(
                f"Parameters take their values from each other in a circle: {' = '.join(circle)}. "
                "Give one a number or a prior."
            )
        chain.append(name)
    return name

"""Bilby's priors that cannot be sampled one by one: conditional and joint ones, and spikes.

A sampler draws a number from 0 to 1 in place of each such parameter, and `Dependence` turns those
into values. All that needs only one parameter's range or quantiles gets its `Marginal`.
"""

import copy
from collections.abc import Collection, Mapping
from graphlib import CycleError, TopologicalSorter
from typing import Any

import numpy as np

from stochpe.arrays import Floats
from stochpe.errors import StochpeError, suggest
from stochpe.models.priors import (
    Parameter,
    Priors,
    is_bilbys,
    is_conditional,
    is_joint,
    unit_points,
)

_DRAWS = 2048
#: Bounds that cut off more than this part of a joint prior change it.
_NEGLIGIBLE = 1e-3
#: Gives ln L a slope across a spike. Nested sampling miscounts points that tie.
_TIE_BREAK = 1e-6


class Marginal:
    """One parameter's prior with the others integrated out, from draws of them all."""

    boundary = None

    def __init__(self, draws: Floats, prior: Any) -> None:
        self._values, self._levels = np.sort(draws), np.linspace(0, 1, draws.size)
        self.minimum = min(prior.minimum, self._values[0])
        self.maximum = max(prior.maximum, self._values[-1])

    def rescale(self, level: Floats | float) -> Floats:
        return np.asarray(np.interp(level, self._levels, self._values))

    def cdf(self, value: Floats | float) -> Floats:
        return np.asarray(np.interp(value, self._values, self._levels))

    def __repr__(self) -> str:
        return f"Marginal({self._values[::64].tolist()})"


def dependent_groups(parameters: Mapping[str, Parameter]) -> list[tuple[str, ...]]:
    """Return the parameters that are drawn together, each after those on which it depends."""
    groups: dict[str, tuple[str, ...]] = {}
    for name, prior in parameters.items():
        if is_conditional(prior):
            groups[name] = (name,)
        elif is_joint(prior):
            groups[name] = _joint_group(name, parameters)
    needs: dict[tuple[str, ...], list[tuple[str, ...]]] = {}
    for name, group in groups.items():
        conditions = conditions_of(parameters[name])
        for unknown in sorted(set(conditions).difference(parameters)):
            raise StochpeError(
                f"The conditional prior of {name} depends on {unknown}, which is no parameter of "
                f"the model. {suggest(unknown, parameters)}"
            )
        needs[group] = [groups[other] for other in conditions if other in groups]
    try:
        return list(TopologicalSorter(needs).static_order())
    except CycleError as error:
        circle = ", ".join(group[0] for group in error.args[1][1:])
        raise StochpeError(
            f"The conditional priors of {circle} depend on each other in a circle. Give one of "
            "them a plain prior."
        ) from None


def conditions_of(prior: Parameter) -> list[str]:
    return list(prior.required_variables) if is_conditional(prior) else []


def interdependent(parameters: Mapping[str, Parameter]) -> set[str]:
    """Return the parameters whose priors depend on others, and those others."""
    names = [name for group in dependent_groups(parameters) for name in group]
    return set(names).union(*(conditions_of(parameters[name]) for name in names))


def _joint_group(name: str, parameters: Mapping[str, Parameter]) -> tuple[str, ...]:
    """Return the parameters of one joint prior, in its own order."""
    joint, kind = parameters[name].dist, type(parameters[name]).__name__
    members = [key for key, one in parameters.items() if is_joint(one) and one.dist is joint]
    if sorted(parameters[key].name for key in members) != sorted(joint.names):
        raise StochpeError(
            f"The joint prior of {name}, a {kind}, is over {', '.join(joint.names)}. Give each of "
            "those to exactly one parameter."
        )
    if getattr(joint, "nmodes", 1) > 1:
        raise StochpeError(
            f"The joint prior of {name}, a {kind}, has several modes, among which Bilby chooses "
            "by chance at every call. Fit with each mode, and add their Bayes factors by weight."
        )
    draws = np.reshape(joint.rescale(unit_points(len(members), _DRAWS)), (_DRAWS, -1))
    low, high = np.transpose([joint.bounds[key] for key in joint.names])
    if ((draws < low) | (draws > high)).any(axis=1).mean() > _NEGLIGIBLE:
        raise StochpeError(
            f"The joint prior of {name}, a {kind}, has bounds, which Bilby's nested sampling "
            "ignores. Remove them, or write it as conditional priors."
        )
    return tuple(sorted(members, key=lambda key: joint.names.index(parameters[key].name)))


def has_spike(prior: Parameter) -> bool:
    """Say whether one of Bilby's priors gives single values a chance of their own."""
    if not is_bilbys(prior, "Prior") or is_joint(prior):
        return False
    values = prior.rescale(np.linspace(0.001, 0.999, 500))
    return bool(getattr(prior, "spike_height", 0)) or np.unique(values).size < 500


class Dependence:
    """The map from numbers between 0 and 1 to the parameters in `names`."""

    def __init__(self, parameters: Mapping[str, Parameter], spared: Collection[str] = ()) -> None:
        """`spared` are parameters that the sampler draws in some way of its own."""
        groups = dependent_groups(parameters)
        grouped = {name for group in groups for name in group}
        spiked = [name for name, prior in parameters.items() if has_spike(prior)]
        self._groups = [(name,) for name in spiked if name not in {*grouped, *spared}] + groups
        self._has_ties = bool(spiked)
        self.names = [name for group in self._groups for name in group]
        # A conditional prior changes itself each time that it is used.
        self._priors = copy.deepcopy({name: parameters[name] for name in self.names})

    def values(self, drawn: Mapping[str, float]) -> dict[str, float]:
        """Return all the parameters, given all of them with those in `names` from 0 to 1."""
        values = dict(drawn)
        for group in self._groups:
            prior, levels = self._priors[group[0]], [drawn[name] for name in group]
            if is_joint(prior):
                found = prior.dist.rescale(levels)
            else:
                found = prior.rescale(
                    levels[0], **{key: values[key] for key in conditions_of(prior)}
                )
            values.update(zip(group, np.ravel(found).astype(float).tolist(), strict=True))
        return values

    def tie_break(self, drawn: Collection[float]) -> float:
        """Return what is added to ln L, given numbers from 0 to 1 that the sampler drew."""
        return _TIE_BREAK * sum(drawn) if self._has_ties else 0.0

    def log_prior(self, values: Mapping[str, float]) -> float:
        """Return ln of the density of the parameters in `names`, given the others."""
        total = 0.0
        for group in self._groups:
            prior, own = self._priors[group[0]], [values[name] for name in group]
            if is_joint(prior):
                total += np.sum(prior.dist.ln_prob(own))
            else:
                total += np.sum(
                    prior.ln_prob(own[0], **{key: values[key] for key in conditions_of(prior)})
                )
        return float(total)


def draws_from(
    priors: Priors, parameters: Mapping[str, Parameter], cube: Floats
) -> list[dict[str, float]]:
    """Return the values at points of the unit cube, whose axes are the `priors`."""
    dependence = Dependence(parameters)
    fixed = {name: value for name, value in parameters.items() if isinstance(value, float)}
    found = []
    for point in cube.tolist():
        drawn = {
            name: level if name in dependence.names else float(priors[name].rescale(level))
            for name, level in zip(priors, point, strict=False)
        }
        found.append(dependence.values(fixed | drawn))
    return found


def marginals(priors: Priors, parameters: Mapping[str, Parameter]) -> dict[str, Any]:
    """Return the priors, with a `Marginal` in place of each that depends on others."""
    dependent = [name for group in dependent_groups(parameters) for name in group]
    found = dict(priors)
    draws = draws_from(priors, parameters, unit_points(len(priors), _DRAWS)) if dependent else []
    for name in dependent:
        values = np.array([one[name] for one in draws])
        if not np.isfinite(values).all():
            raise StochpeError(f"The prior of {name} gives values that are not finite. Check it.")
        found[name] = Marginal(values, priors[name])
    return found

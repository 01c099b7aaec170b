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
    joint_points,
    unit_points,
)

#: A marginal prior, and the part of a joint one beyond its bounds, come from this many points.
_DRAWS = 2048
#: Bounds that cut off more than this part of a joint prior change it.
_NEGLIGIBLE = 1e-3
#: A prior has a spike if it gives the same value at two of this many quantiles.
_QUANTILES = 500


class Dependence:
    """The map from numbers between 0 and 1 to the parameters in `names`."""

    def __init__(self, parameters: Mapping[str, Parameter], spared: Collection[str] = ()) -> None:
        """`spared` are parameters that the sampler draws in some way of its own."""
        groups = dependent_groups(parameters)
        grouped = {name for group in groups for name in group}
        spiked = [name for name, prior in parameters.items() if has_spike(prior)]
        lone_spikes = [(name,) for name in spiked if name not in grouped and name not in spared]
        self._groups = lone_spikes + groups
        self.names = [name for group in self._groups for name in group]
        # A conditional prior changes itself each time that it is used.
        self._priors = copy.deepcopy({name: parameters[name] for name in self.names})

    def values(self, drawn: Mapping[str, float]) -> dict[str, float]:
        """Return all the parameters, given all of them with those in `names` from 0 to 1."""
        values = dict(drawn)
        for group in self._groups:
            prior = self._priors[group[0]]
            levels = [drawn[name] for name in group]
            if is_joint(prior):
                rescaled = prior.dist.rescale(levels)
            else:
                conditions = {name: values[name] for name in _conditions_of(prior)}
                rescaled = prior.rescale(levels[0], **conditions)
            values.update(zip(group, np.ravel(rescaled).astype(float).tolist(), strict=True))
        return values

    def log_prior(self, values: Mapping[str, float]) -> float:
        """Return ln of the density of the parameters in `names`, given the others."""
        total = 0.0
        for group in self._groups:
            prior = self._priors[group[0]]
            point = [values[name] for name in group]
            if is_joint(prior):
                total += np.sum(prior.dist.ln_prob(point))
            else:
                conditions = {name: values[name] for name in _conditions_of(prior)}
                total += np.sum(prior.ln_prob(point[0], **conditions))
        return float(total)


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
        conditions = _conditions_of(parameters[name])
        if unknown := sorted(set(conditions).difference(parameters)):
            raise StochpeError(
                f"The conditional prior of {name} depends on {unknown[0]}, which is no parameter "
                f"of the model. {suggest(unknown[0], parameters)}"
            )
        needs[group] = [groups[other] for other in conditions if other in groups]
    try:
        return list(TopologicalSorter(needs).static_order())
    except CycleError as error:
        cycle = error.args[1]  # whose first group is also its last
        names = ", ".join(group[0] for group in cycle[1:])
        raise StochpeError(
            f"The conditional priors of {names} depend on each other in a circle. Give one of "
            "them a plain prior."
        ) from None


def interdependent(parameters: Mapping[str, Parameter]) -> set[str]:
    """Return the parameters whose priors depend on others, and those others."""
    dependent = _dependent_names(parameters)
    conditions = [other for name in dependent for other in _conditions_of(parameters[name])]
    return {*dependent, *conditions}


def has_spike(prior: Parameter) -> bool:
    """Say whether one of Bilby's priors gives single values a chance of their own."""
    if not is_bilbys(prior, "Prior") or is_joint(prior):
        return False
    values = prior.rescale(np.linspace(0.001, 0.999, _QUANTILES))
    return bool(getattr(prior, "spike_height", 0)) or np.unique(values).size < _QUANTILES


def draws_from(
    priors: Priors, parameters: Mapping[str, Parameter], cube: Floats
) -> list[dict[str, float]]:
    """Return the values at points of the unit cube, whose axes are the `priors`."""
    dependence = Dependence(parameters)
    fixed = {name: value for name, value in parameters.items() if isinstance(value, float)}
    draws = []
    for point in cube.tolist():
        drawn = {
            name: level if name in dependence.names else float(priors[name].rescale(level))
            for name, level in zip(priors, point, strict=False)
        }
        draws.append(dependence.values(fixed | drawn))
    return draws


class Marginal:
    """One parameter's prior with the others integrated out, from draws of them all.

    It has those attributes of Bilby's priors that give a range or quantiles.
    """

    boundary = None

    def __init__(self, draws: Floats, prior: Any) -> None:
        self._values = np.sort(draws)
        self._levels = np.linspace(0, 1, draws.size)
        self.minimum = min(prior.minimum, self._values[0])
        self.maximum = max(prior.maximum, self._values[-1])

    def rescale(self, level: Floats | float) -> Floats:
        return np.asarray(np.interp(level, self._levels, self._values))

    def cdf(self, value: Floats | float) -> Floats:
        return np.asarray(np.interp(value, self._values, self._levels))

    def __repr__(self) -> str:
        return f"Marginal({self._values[::64].tolist()})"


def marginals(priors: Priors, parameters: Mapping[str, Parameter]) -> dict[str, Any]:
    """Return the priors, with a `Marginal` in place of each that depends on others."""
    separate = dict(priors)
    dependent = _dependent_names(parameters)
    if not dependent:
        return separate
    draws = draws_from(priors, parameters, unit_points(len(priors), _DRAWS))
    for name in dependent:
        values = np.array([draw[name] for draw in draws])
        if not np.isfinite(values).all():
            raise StochpeError(f"The prior of {name} gives values that are not finite. Check it.")
        separate[name] = Marginal(values, priors[name])
    return separate


def _dependent_names(parameters: Mapping[str, Parameter]) -> list[str]:
    return [name for group in dependent_groups(parameters) for name in group]


def _conditions_of(prior: Parameter) -> list[str]:
    return list(prior.required_variables) if is_conditional(prior) else []


def _joint_group(name: str, parameters: Mapping[str, Parameter]) -> tuple[str, ...]:
    """Return the parameters that share a joint prior with this one, in that prior's own order."""
    joint = parameters[name].dist
    subject = f"The joint prior of {name}, a {type(parameters[name]).__name__},"
    members = [key for key, prior in parameters.items() if is_joint(prior) and prior.dist is joint]
    if sorted(parameters[key].name for key in members) != sorted(joint.names):
        raise StochpeError(
            f"{subject} is over {', '.join(joint.names)}. Give each of those to exactly one "
            "parameter."
        )
    if getattr(joint, "nmodes", 1) > 1:
        raise StochpeError(
            f"{subject} has several modes, among which Bilby chooses by chance at every call. Fit "
            "with each mode, and add their Bayes factors by weight."
        )
    points = joint_points(joint, _DRAWS)
    low, high = np.transpose([joint.bounds[key] for key in joint.names])
    out_of_bounds = ((points < low) | (points > high)).any(axis=1)
    if out_of_bounds.mean() > _NEGLIGIBLE:
        raise StochpeError(
            f"{subject} has bounds, which Bilby's nested sampling ignores. Remove them, or write "
            "it as conditional priors."
        )
    return tuple(sorted(members, key=lambda key: joint.names.index(parameters[key].name)))

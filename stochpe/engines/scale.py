"""The integral over the amplitude of a random sky, in which ln L is no parabola."""

from collections.abc import Callable

import numpy as np

from stochpe.arrays import Floats
from stochpe.engines.amplitude import AmplitudePrior, Conditionals, unit_rule
from stochpe.engines.peaks import tabulate
from stochpe.errors import not_finite

#: In ln ε, how far below its maximum a prior from zero is scanned at first, and at most.
_SCANNED, _DEEPEST = 30.0, 200.0
_FIRST_POINTS, _PANELS, _ORDER = 129, 64, 16


def integrate_scale(
    log_likelihood: Callable[[Floats], Floats], prior: AmplitudePrior
) -> tuple[Conditionals, float]:
    """Return the posterior as one row, on nodes at fixed quantiles, and the integral's error."""

    def log_density(log_epsilon: Floats) -> tuple[Floats, Floats]:
        epsilon = np.exp(log_epsilon)
        found = log_likelihood(epsilon) + prior.log_density(epsilon) + log_epsilon
        if not np.isfinite(found).all():
            raise not_finite()
        return found, np.ones((epsilon.size, 2))

    top = np.log(prior.maximum)
    first, last = (
        (np.log(prior.minimum),) * 2 if prior.minimum else (top - _SCANNED, top - _DEEPEST)
    )
    table = tabulate(log_density, (first, top), (last, top), _FIRST_POINTS)
    nodes, weights = unit_rule(_ORDER)
    # The panels crowd towards both tails.
    edges = np.sin(np.linspace(0, np.pi / 2, _PANELS + 1)) ** 2
    levels = (edges[:-1, np.newaxis] + np.outer(np.diff(edges), nodes)).ravel()
    epsilon = np.exp(np.interp(levels, table.cumulative, table.fine_points))
    probability = np.outer(np.diff(edges), weights).ravel()
    rows = [epsilon, probability, log_likelihood(epsilon) - table.log_integral, table.log_integral]
    return Conditionals._make(np.array([row]) for row in rows), table.error

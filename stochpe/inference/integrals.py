"""Integrals of densities whose shape is not known beforehand.

`tabulate` follows any log density, whose peaks may be a billionth of its range. `integrate_scale`
uses it for the amplitude ε of a random sky, in which ln L is no parabola.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.interpolate import CubicSpline

from stochpe.arrays import Bools, Floats
from stochpe.errors import StochpeError, not_finite
from stochpe.inference.amplitude import AmplitudePrior, Conditionals, unit_rule

#: What lies this far below the top holds none of the integral that matters.
_NEGLIGIBLE = 25.0
#: Between neighbouring points that matter, the log density changes by no more than this.
_LARGEST_DROP = 10.0
_TOLERANCE = 1e-5
_MOST_MORE_POINTS = 4000
_MOST_ROUNDS = 100
_SUBDIVISIONS = 16
#: In a random sky's ln ε, how far below its maximum a prior from zero is scanned at first, and at
#: most.
_SCANNED = 30.0
_DEEPEST = 200.0
#: That scan's first size, and the panels and their nodes on which its posterior is given.
_FIRST_POINTS = 129
_PANELS = 64
_ORDER = 16

#: Takes points, and returns the log density there and the (position, width) of a ridge to follow.
Function = Callable[[Floats], tuple[Floats, Floats]]


class LogDensity(NamedTuple):
    """The points that matter, and a finer grid on which the log density is interpolated."""

    points: Floats
    fine_points: Floats
    fine_values: Floats
    cumulative: Floats
    log_integral: float
    error: float
    calls: int


def tabulate(
    function: Function, span: tuple[float, float], bounds: tuple[float, float], first: int
) -> LogDensity:
    """Scan `span` at `first` points, go on towards `bounds` if need be, and close in on each peak.

    A peak is found however narrow it is, provided that its flanks show in the scan.
    """
    points = _Points(function, bounds, most=first + _MOST_MORE_POINTS)
    points.add(np.linspace(*span, first))
    for _ in range(_MOST_ROUNDS):
        wanted = [find(points.x, points.y) for find in (_beyond, _towards_peaks, _down_slopes)]
        if not points.add(np.concatenate(wanted)):
            break
    is_too_steep = _live(points.y) & (abs(np.diff(points.y)) > 2 * _LARGEST_DROP)
    if is_too_steep.any() and points.is_full:
        raise StochpeError("quadrature cannot resolve this posterior. Use --engine dynesty.")
    errors = _halve_until_smooth(points)
    return _integrate(points.x, points.y, np.minimum(errors, 1.0))


class _Points:
    """The log density y at rising x, and the ridge's position and width there."""

    def __init__(self, function: Function, bounds: tuple[float, float], most: int) -> None:
        self.x = np.empty(0)
        self.y = np.empty(0)
        self.ridge = np.empty((0, 2))
        self._function = function
        self._bounds = bounds
        self._most = most

    @property
    def is_full(self) -> bool:
        return self.x.size > self._most

    def add(self, new: Floats) -> bool:
        """Evaluate those of some points that are new, and say whether there were any."""
        new = np.setdiff1d(np.clip(new[np.isfinite(new)], *self._bounds), self.x)
        if self.x.size:  # points that nearly coincide would make the spline amplify rounding errors
            after = np.searchsorted(self.x, new).clip(1, self.x.size - 1)
            nearest = np.minimum(abs(new - self.x[after - 1]), abs(new - self.x[after]))
            new = new[nearest > 8 * np.spacing(abs(new))]
        if not new.size or self.is_full:
            return False
        values, ridge = self._function(new)
        x = np.concatenate([self.x, new])
        order = np.argsort(x)
        self.x = x[order]
        self.y = np.append(self.y, values)[order]
        self.ridge = np.vstack([self.ridge, ridge])[order]
        return True


def _halve_until_smooth(points: _Points) -> Floats:
    """Halve the intervals that matter until a spline foretells new points. Return its errors."""
    errors = np.where(_live(points.y), np.inf, 0.0)
    for _ in range(_MOST_ROUNDS):
        x, y = points.x, points.y
        share = np.diff(x) * np.exp(np.maximum(y[:-1], y[1:]) - y.max())
        share /= share.sum()
        with np.errstate(invalid="ignore"):
            rough = (errors * share > _TOLERANCE / 16) | np.isinf(errors)
        position, width = points.ridge.T
        ridge_jumps = abs(np.diff(position)) > width[:-1] + width[1:]
        rough |= (share > 0.04) | (ridge_jumps & (share > 1e-3))
        middles = (x[:-1] + x[1:])[rough] / 2
        foretold = _interpolate(x, y, middles)
        if not points.add(middles):
            break
        top = points.y.max()
        found = points.y[np.searchsorted(points.x, middles).clip(0, points.x.size - 1)]
        # A cubic's error falls 16-fold on halving. Half of that is counted on.
        errors[rough] = abs((found - top) - (foretold - top)) / 8
        errors = errors[np.searchsorted(x, points.x[:-1], side="right") - 1]
    return errors


def _live(y: Floats) -> Bools:
    """Say which intervals matter."""
    return np.maximum(y[:-1], y[1:]) >= y.max() - _NEGLIGIBLE


def _beyond(x: Floats, y: Floats) -> Floats:
    """Return points past an end that matters, or towards which the density still rises."""
    reach = (x[-1] - x[0]) * np.array([0.05, 0.1, 0.2, 0.4])
    open_ends = [
        y[end] >= y.max() - _NEGLIGIBLE or y[end] > y[next_] for end, next_ in [(0, 1), (-1, -2)]
    ]
    return np.concatenate([x[0] - reach, x[-1] + reach])[np.repeat(open_ends, reach.size)]


def _towards_peaks(x: Floats, y: Floats) -> Floats:
    """Return points about each unresolved peak, placed by the parabola through its top three."""
    new = [np.empty(0)]
    for i in np.flatnonzero((y[1:-1] > y[:-2]) & (y[1:-1] >= y[2:])) + 1:
        left = x[i] - x[i - 1]
        right = x[i + 1] - x[i]
        rise = (y[i] - y[i - 1]) / left
        fall = (y[i] - y[i + 1]) / right
        # No concave function through the three points goes higher than this above the middle one.
        headroom = max(rise * right, fall * left)
        if headroom < 2 or y[i] + 4 * headroom < y.max() - _NEGLIGIBLE:
            continue
        curvature = 2 * (rise + fall) / (left + right)
        top = x[i] - left / 2 + rise / curvature
        # Far from the peak the parabola is rough, so the points also span its likely error.
        spread = max(curvature**-0.5, abs(top - x[i]) * 1e-2)
        points = np.append(
            top + spread * np.array([-6, -2.5, 0.1, 2.5, 6]), x[i] + [-left / 3, right / 3]
        )
        new.append(points[(points > x[i - 1]) & (points < x[i + 1])])
    return np.concatenate(new)


def _down_slopes(x: Floats, y: Floats) -> Floats:
    """Return points inside each interval that matters and falls too steeply to interpolate."""
    drop = abs(np.diff(y))
    steep = np.flatnonzero(_live(y) & (drop > _LARGEST_DROP))
    high = np.where(y[steep] > y[steep + 1], steep, steep + 1)
    low = 2 * steep + 1 - high
    # Where the allowed drop is reached if the fall is a parabola, which a straight one soon nears.
    fraction = np.minimum(np.sqrt(0.5 * _LARGEST_DROP / drop[steep]), 0.5)
    return x[high] + fraction * (x[low] - x[high])


def _interpolate(x: Floats, y: Floats, at: Floats) -> Floats:
    """Use a spline on each run of intervals that matter, as the rest may be 1e16 below them."""
    values = np.interp(at, x, y)
    ends = np.flatnonzero(np.diff(_live(y), prepend=False, append=False))
    for first, last in ends.reshape(-1, 2):
        run = slice(first, last + 1)
        inside = (at >= x[first]) & (at <= x[last])
        values[inside] = y.max() + CubicSpline(x[run], y[run] - y.max())(at[inside])
    return values


def _integrate(x: Floats, y: Floats, errors: Floats) -> LogDensity:
    top = y.max()
    live = np.flatnonzero(_live(y))
    fractions = np.linspace(0, 1, _SUBDIVISIONS + 1)
    fine = x[live, np.newaxis] + np.diff(x)[live, np.newaxis] * fractions
    values = _interpolate(x, y - top, fine.ravel()).reshape(fine.shape)
    # No resolved interval rises far above its ends: if the spline does, it is fitting rounding.
    ends = np.maximum(y[live], y[live + 1])[:, np.newaxis] - top
    density = np.exp(np.minimum(values, ends + 1))

    pieces = (density[:, :-1] + density[:, 1:]) / 2 * np.diff(fine)
    coarse = (density[:, :-2:2] + density[:, 2::2]) / 2 * np.diff(fine[:, ::2])
    masses = (4 * pieces.sum(axis=1) - coarse.sum(axis=1)) / 3  # Simpson's rule
    cumulative = np.cumsum(np.pad(pieces, ((0, 0), (1, 0))))
    return LogDensity(
        points=x[np.union1d(live, live + 1)],
        fine_points=fine.ravel(),
        fine_values=values.ravel(),
        cumulative=cumulative / cumulative[-1],
        log_integral=float(top + np.log(masses.sum())),
        error=float(np.sum(errors[live] * masses) / masses.sum() + 4 * np.spacing(abs(top))),
        calls=x.size,
    )


def integrate_scale(
    log_likelihood: Callable[[Floats], Floats], prior: AmplitudePrior
) -> tuple[Conditionals, float]:
    """Return the posterior as one row, on nodes at fixed quantiles, and the integral's error."""

    def log_density(log_epsilon: Floats) -> tuple[Floats, Floats]:
        epsilon = np.exp(log_epsilon)
        values = log_likelihood(epsilon) + prior.log_density(epsilon) + log_epsilon
        if not np.isfinite(values).all():
            raise not_finite()
        return values, np.ones((epsilon.size, 2))

    top = np.log(prior.maximum)
    scanned_from = np.log(prior.minimum) if prior.minimum else top - _SCANNED
    lowest = np.log(prior.minimum) if prior.minimum else top - _DEEPEST
    table = tabulate(log_density, (scanned_from, top), (lowest, top), _FIRST_POINTS)
    nodes, weights = unit_rule(_ORDER)
    # The panels crowd towards both tails.
    edges = np.sin(np.linspace(0, np.pi / 2, _PANELS + 1)) ** 2
    levels = (edges[:-1, np.newaxis] + np.outer(np.diff(edges), nodes)).ravel()
    epsilon = np.exp(np.interp(levels, table.cumulative, table.fine_points))
    probability = np.outer(np.diff(edges), weights).ravel()
    rows = [epsilon, probability, log_likelihood(epsilon) - table.log_integral, table.log_integral]
    return Conditionals._make(np.array([row]) for row in rows), table.error

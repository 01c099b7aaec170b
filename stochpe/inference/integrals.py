"""Tabulating a log density in one variable, whose peaks may be a billionth of its range.

The integral over one amplitude ε, for many shapes of spectrum at once.

For each shape and term, ln L − offset = misfit − B (ε − ε̂)². Gauss–Legendre panels end at fixed
drops of that parabola and at fixed ratios of ε, so they follow a peak of any width anywhere.

The integral over the amplitude of a random sky, in which ln L is no parabola.
"""

from collections.abc import Callable, Sequence
from functools import cache
from typing import NamedTuple

import numpy as np
from scipy.interpolate import CubicSpline
from scipy.special import roots_legendre

from stochpe.arrays import Bools, Floats
from stochpe.errors import StochpeError, not_finite
from stochpe.likelihood.terms import SumOfSquares, calibrated

#: What lies this far below the top holds none of the integral that matters.
_NEGLIGIBLE = 25.0
#: Between neighbouring points that matter, the log density changes by no more than this.
_LARGEST_DROP = 10.0
_TOLERANCE = 1e-5
_MOST_MORE_POINTS, _MOST_ROUNDS = 4000, 100
_SUBDIVISIONS = 16

#: Takes points, and returns the log density there and the (position, width) of a ridge to follow.
Function = Callable[[Floats], tuple[Floats, Floats]]


class Table(NamedTuple):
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
) -> Table:
    """Scan `span` at `first` points, go on towards `bounds` if need be, and close in on each peak.

    A peak is found however narrow it is, provided that its flanks show in the scan.
    """
    x, y, track = np.empty(0), np.empty(0), np.empty((0, 2))

    def add(new: Floats) -> bool:
        nonlocal x, y, track
        new = np.setdiff1d(np.clip(new[np.isfinite(new)], *bounds), x)
        if x.size:  # points that nearly coincide would make the spline amplify rounding errors
            after = np.searchsorted(x, new).clip(1, x.size - 1)
            nearest = np.minimum(abs(new - x[after - 1]), abs(new - x[after]))
            new = new[nearest > 8 * np.spacing(abs(new))]
        if not new.size or x.size > first + _MOST_MORE_POINTS:
            return False
        order = np.argsort(x := np.concatenate([x, new]))
        values, tracked = function(new)
        x, y, track = x[order], np.append(y, values)[order], np.vstack([track, tracked])[order]
        return True

    add(np.linspace(*span, first))
    for _ in range(_MOST_ROUNDS):
        if not add(np.concatenate([_beyond(x, y), _towards_peaks(x, y), _down_slopes(x, y)])):
            break
    if (
        _live(y) & (abs(np.diff(y)) > 2 * _LARGEST_DROP)
    ).any() and x.size > first + _MOST_MORE_POINTS:
        raise StochpeError("quadrature cannot resolve this posterior. Use --engine dynesty.")

    # Halve every interval that matters until the spline foretells the new points.
    errors = np.where(_live(y), np.inf, 0.0)
    for _ in range(_MOST_ROUNDS):
        share = np.diff(x) * np.exp(np.maximum(y[:-1], y[1:]) - y.max())
        share /= share.sum()
        with np.errstate(invalid="ignore"):
            rough = (errors * share > _TOLERANCE / 16) | np.isinf(errors)
        jumps = abs(np.diff(track[:, 0])) > track[:-1, 1] + track[1:, 1]
        rough |= (share > 0.04) | (jumps & (share > 1e-3))
        middles = (x[:-1] + x[1:])[rough] / 2
        foretold, before = _interpolate(x, y, middles), x
        if not add(middles):
            break
        # A cubic's error falls 16-fold on halving. Half of that is counted on.
        found = y[np.searchsorted(x, middles).clip(0, x.size - 1)] - y.max()
        errors[rough] = abs(found - (foretold - y.max())) / 8
        errors = errors[np.searchsorted(before, x[:-1], side="right") - 1]
    return _integrate(x, y, np.minimum(errors, 1.0))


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
        left, right = x[i] - x[i - 1], x[i + 1] - x[i]
        rise, fall = (y[i] - y[i - 1]) / left, (y[i] - y[i + 1]) / right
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


def _integrate(x: Floats, y: Floats, errors: Floats) -> Table:
    top, live = y.max(), np.flatnonzero(_live(y))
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
    return Table(
        points=x[np.union1d(live, live + 1)],
        fine_points=fine.ravel(),
        fine_values=values.ravel(),
        cumulative=cumulative / cumulative[-1],
        log_integral=float(top + np.log(masses.sum())),
        error=float(np.sum(errors[live] * masses) / masses.sum() + 4 * np.spacing(abs(top))),
        calls=x.size,
    )


#: The panels end this many sigma from the peak. Calibration errors give it wider tails.
_SIGMAS = np.array([1.5, 3, 4.5, 6, 8])
_SIGMAS_WITH_CALIBRATION = np.array([1, 2, 3, 4.5, 6, 8, 12, 20, 40])
#: A log-uniform prior changes by at most this factor within a panel.
_RATIO = 5.0


class AmplitudePrior(NamedTuple):
    minimum: float
    maximum: float
    logarithmic: bool

    def log_density(self, epsilon: Floats) -> Floats:
        if self.logarithmic:
            return -np.log(epsilon * np.log(self.maximum / self.minimum))
        return np.full_like(epsilon, -np.log(self.maximum - self.minimum))


class Parabolas(NamedTuple):
    """ε̂, B and the misfit at ε̂, each of shape (term, shape)."""

    best: Floats
    curvature: Floats
    misfit: Floats

    @classmethod
    def of(
        cls, shapes: Sequence[Sequence[Floats]], terms: Sequence[SumOfSquares], residual: bool
    ) -> "Parabolas":
        """Take each shape's signals at ε = 1.

        Without `residual` the misfit is the whole log ratio at ε̂, with no offset taken out.
        """
        rows = []
        for number, term in enumerate(terms):
            signal = np.array([shape[number].ravel() for shape in shapes])
            data = term.whitened.ravel()
            a, b = np.einsum("sf,f->s", signal, data), np.einsum("sf,sf->s", signal, signal)
            best = np.divide(a, b, out=np.zeros_like(a), where=b > 0)
            if not residual:
                rows.append((best, b, a * best))
            else:
                signal *= best[:, np.newaxis]
                signal -= data
                rows.append((best, b, -np.einsum("sf,sf->s", signal, signal)))
        return cls._make(np.array(rows).swapaxes(0, 1))


class Conditionals(NamedTuple):
    """The posterior of ε for each shape, on nodes of shape (shape, node) that rise."""

    epsilon: Floats
    probability: Floats
    #: ln L at each node, less `log_integral`.
    log_likelihood: Floats
    #: ln ∫ prior L dε.
    log_integral: Floats


def integrate(
    parabolas: Parabolas, widths: Sequence[float], prior: AmplitudePrior, order: int
) -> Conditionals:
    """Integrate with `order` nodes a panel. `widths` holds each term's calibration error."""
    centre, edges = _panels(parabolas, np.array(widths)[:, np.newaxis], prior)
    nodes, weights = unit_rule(order)
    lengths = np.diff(edges)[..., np.newaxis]
    step = (edges[:, :-1, np.newaxis] + lengths * nodes).reshape(len(centre), -1)
    epsilon = np.clip(centre[:, np.newaxis] + step, prior.minimum, prior.maximum)

    # What does not change with ε stays out of the exponent, where it would swamp the rest.
    constant, change = np.zeros_like(centre), np.zeros_like(step)
    for best, curvature, misfit, width in zip(*parabolas, widths, strict=True):
        gap, b = (centre - best)[:, np.newaxis], curvature[:, np.newaxis]
        if width:
            _, cost = calibrated(epsilon * b * best[:, np.newaxis], epsilon**2 * b, width)
            change += cost - b * ((step + gap) / (1 + 2 * width**2 * epsilon**2 * b)) ** 2
            constant += misfit
        else:
            change -= b * step * (step + 2 * gap)
            constant += misfit - curvature * gap[:, 0] ** 2
    volume = (lengths * weights).reshape(step.shape)
    top = np.max(change, axis=1, where=volume > 0, initial=-np.inf, keepdims=True)
    mass = volume * np.exp(np.minimum(change - top, 0) + prior.log_density(epsilon))
    total = mass.sum(axis=1, keepdims=True)
    log_total = top + np.log(total)
    return Conditionals(epsilon, mass / total, change - log_total, constant + log_total[:, 0])


def _panels(parabolas: Parabolas, widths: Floats, prior: AmplitudePrior) -> tuple[Floats, Floats]:
    """Return the likeliest ε within the prior, and the panels' edges as steps away from it."""
    centre = np.zeros(parabolas.best.shape[1])
    for _ in range(8 if widths.any() else 1):
        # A calibration error widens a term's peak in proportion to ε.
        shares = parabolas.curvature / (1 + 2 * (widths * centre) ** 2 * parabolas.curvature)
        curvature = np.maximum(shares.sum(axis=0), 1e-6 / (prior.maximum - prior.minimum) ** 2)
        peak = np.sum(shares * parabolas.best, axis=0) / curvature
        centre = np.clip(peak, prior.minimum, prior.maximum)

    # Solve B d (d + 2 gap) = k²/2 for the step d, in a form that does not cancel.
    gap = abs(centre - peak)[:, np.newaxis]
    sigmas = _SIGMAS_WITH_CALIBRATION if widths.any() else _SIGMAS
    drop = sigmas**2 / (2 * curvature[:, np.newaxis])
    steps = drop / (gap + np.sqrt(gap**2 + drop))

    fixed = np.array([prior.minimum, prior.maximum])
    if prior.logarithmic or widths.any():
        highest = abs(fixed).max()
        lowest = max(prior.minimum, 0 if prior.logarithmic else 1e-10 * highest)
        count = np.log(highest / lowest) / np.log(2.0 if widths.any() else _RATIO)
        ladder = np.geomspace(lowest, highest, int(np.ceil(count)) + 1)[:-1]
        fixed = np.concatenate([fixed, ladder, -ladder if prior.minimum < 0 else []])
    fixed = fixed - centre[:, np.newaxis]
    edges = np.concatenate([fixed, steps, -steps, np.zeros_like(gap)], axis=1)
    return centre, np.sort(np.clip(edges, fixed[:, :1], fixed[:, 1:2]), axis=1)


@cache
def unit_rule(order: int) -> tuple[Floats, Floats]:
    nodes, weights = roots_legendre(order)
    return (nodes + 1) / 2, weights / 2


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

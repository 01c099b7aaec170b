"""The integral over one amplitude ε, for many shapes of spectrum at once.

For each shape and term, ln L − offset = misfit − B (ε − ε̂)². Gauss–Legendre panels end at fixed
drops of that parabola and at fixed ratios of ε, so they follow a peak of any width anywhere.
"""

from collections.abc import Sequence
from functools import cache
from typing import NamedTuple

import numpy as np
from scipy.special import roots_legendre

from stochpe.arrays import Floats
from stochpe.likelihood.terms import SumOfSquares, calibrated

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

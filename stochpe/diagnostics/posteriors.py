"""Warnings that a posterior is shaped by its prior."""

import math
from collections.abc import Sequence
from itertools import combinations
from typing import Any

import numpy as np

from stochpe.diagnostics.register import Caveat
from stochpe.inference.guide import free_sources
from stochpe.inference.localise import SkyPosterior, free_directions
from stochpe.inference.posterior import Posterior
from stochpe.models.model import Model
from stochpe.models.priors import Priors

_LEAST_INFORMATION = 0.01
#: A posterior presses on an edge if the gap is under this part of its own half-width.
_PRESSING = 0.1
#: A limit that is less than this many times the prior's minimum is set by that minimum.
_ROOM = 30
#: The part of a prior beyond a median that conflicts with it, and of a posterior in a long tail.
_FAR, _TAIL = 1e-6, 1e-3
#: A sound fit has this part of its samples far from the best direction with a chance below 1e-6.
_MISSED = 0.1
#: Within this many square degrees, a direction is that of one source.
_LOCALISED = 4000


def about_posterior(
    posterior: Posterior, priors: Priors, amplitudes: list[str], calibrated: bool
) -> list[Caveat]:
    warnings = []
    # A sampler's estimate of the information is noisy, but a flat likelihood is plain to see.
    if min(posterior.information, np.ptp(posterior.log_likelihood)) < _LEAST_INFORMATION:
        text = "The data does not constrain the model: any limit is the prior's own."
        warnings.append(Caveat("unconstrained", text))
    for name, prior in priors.items():
        if prior.boundary != "periodic":
            warnings += _about_edges(posterior, name, prior, name in amplitudes)
        if calibrated and name in amplitudes:
            warnings += _about_tail(posterior, name, prior)
    return warnings


def _about_edges(posterior: Posterior, name: str, prior: Any, is_amplitude: bool) -> list[Caveat]:
    limits = posterior.quantiles(posterior.samples[name], [0.01, 0.5, 0.99])
    low, middle, high = prior.cdf(limits)
    if not _FAR < middle < 1 - _FAR and np.isinf(prior.maximum if middle > 0.5 else prior.minimum):
        text = f"The posterior of {name} lies far in its prior's tail, against it. Widen the prior."
        return [Caveat(f"{name}-in-prior-tail", text)]
    # A parameter that the data says little about fills its prior, and that is no fault.
    measured = high - low < 0.5
    upper = 1 - high <= _PRESSING * (high - middle) and (measured or is_amplitude)
    lower = low <= _PRESSING * (middle - low) and measured
    if is_amplitude:  # with no detection it always reaches the lower edge, but should go far above
        lower = lower and limits[2] < _ROOM * prior.minimum
    return [
        Caveat(
            f"{name}-at-{side}-edge",
            f"The posterior of {name} presses against the prior's {side} edge, {edge:g}, which "
            "therefore shapes the result. Widen the prior.",
        )
        for side, edge, pressed in [
            ("upper", prior.maximum, upper),
            ("lower", prior.minimum, lower),
        ]
        if pressed and np.isfinite(edge) and not (name.endswith("dec_deg") and abs(edge) == 90)
    ]


def _about_tail(posterior: Posterior, name: str, prior: Any) -> list[Caveat]:
    """A calibration factor that may be near 0 hides any signal, and gives ε a tail like 1/ε."""
    values = posterior.samples[name]
    in_top_decade = np.average(values > prior.maximum / 10, weights=posterior.weights)
    if in_top_decade < _TAIL or posterior.quantiles(values, [0.5])[0] > prior.maximum / 100:
        return []
    text = (
        f"The limit on {name} depends on the prior's maximum: the calibration errors leave "
        f"{in_top_decade:.1%} of the posterior in its top decade. Use a log-uniform prior, or "
        "state the maximum with the limit."
    )
    return [Caveat(f"{name}-set-by-maximum", text)]


def about_directions(
    directions: Sequence[SkyPosterior], model: Model, priors: Priors
) -> list[Caveat]:
    found = []
    if not all(free_sources(model, priors).values()):
        text = (
            "The prior of a point's right ascension spans too many turns, or the point shares just "
            "one of its angles. No scan of the sky can then guide the sampler, which may miss a "
            "source. Keep the prior within one turn, and share both angles or none."
        )
        found.append(Caveat("unguided-direction", text))
    if obstacle := next(filter(None, free_directions(model, priors).values()), None):
        text = (
            f"A free direction gets no map, as {obstacle}. So nothing checks that the sampler has "
            "found its best peak, and ln B may be too low. Use the samples, and compare two seeds."
        )
        found.append(Caveat("unmapped-direction", text))
    for one in directions:
        name = f"the direction of {one.prefix[:-1]}" if one.prefix else "the direction"
        if not one.resolved:
            text = (
                f"The posterior of {name} is too long and thin for its map, whose areas are "
                "therefore rough. Narrow the direction's prior, or use the samples."
            )
            found.append(Caveat("map-unresolved", text))
        if one.missed > _MISSED:
            text = (
                f"The sampler has missed a peak in {name}: for {one.missed:.0%} of its samples the "
                "sky holds a far better one. ln B and the posterior cannot be trusted. Narrow the "
                "priors about the map's peak, and fit again."
            )
            found.append(Caveat("missed-peak", text))
    if any(_may_trade_places(*pair, priors) for pair in combinations(directions, 2)):
        text = (
            "Several components have free directions whose priors overlap. If they can trade "
            "places, the fit may hold only one of their orders, and ln B be too low by up to "
            f"{math.lgamma(len(directions) + 1):.1f}. Give each its own part of the sky."
        )
        found.append(Caveat("exchangeable-directions", text))
    return found


def _may_trade_places(one: SkyPosterior, other: SkyPosterior, priors: Priors) -> bool:
    overlap = all(
        max(prior.minimum for prior in pair) < min(prior.maximum for prior in pair)
        for names in zip(one.signal.direction_names, other.signal.direction_names, strict=True)
        for pair in [[priors[name] for name in names]]
    )
    alike = one.signal.sky.function is other.signal.sky.function
    return overlap and alike and min(one.area(0.9), other.area(0.9)) < _LOCALISED

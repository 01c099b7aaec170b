"""Warnings about a fit's posterior: that its prior shapes it, or that a direction is in doubt."""

import math
from collections.abc import Sequence
from itertools import combinations
from typing import Any

import numpy as np

from stochpe.diagnostics.register import Caveat, WarningKind
from stochpe.inference.localise import SkyPosterior, free_directions
from stochpe.inference.posterior import Posterior
from stochpe.inference.proposals import free_sources
from stochpe.models.model import Model
from stochpe.models.priors import Priors

#: In nats. With less, the posterior is the prior.
_LEAST_INFORMATION = 0.01
#: A median conflicts with its prior if less than this part of the prior lies beyond it.
_FAR_TAIL = 1e-6
#: A posterior presses on an edge if the gap is under this part of its own half-width.
_PRESSING = 0.1
#: A limit that is less than this many times the prior's minimum is set by that minimum.
_ROOM_ABOVE_MINIMUM = 30
#: A posterior has a long tail if this part of it lies in its prior's top decade.
_LONG_TAIL = 1e-3
#: A sound fit has this part of its samples far from the best direction with a chance below 1e-6.
_MISSED = 0.1
#: Within this many square degrees, a direction is that of one source.
_LOCALISED = 4000


def about_posterior(
    posterior: Posterior, priors: Priors, amplitudes: list[str], calibrated: bool
) -> list[Caveat]:
    """Return the ways in which the priors, and not the data, decide the result."""
    caveats = _about_information(posterior)
    for name, prior in priors.items():
        is_amplitude = name in amplitudes
        if prior.boundary != "periodic":
            quantiles = posterior.marginal(name).quantiles([0.01, 0.5, 0.99]).tolist()
            in_tail = _about_prior_tail(name, prior, median=quantiles[1])
            caveats += in_tail or _about_edges(name, prior, quantiles, is_amplitude)
        if calibrated and is_amplitude:
            caveats += _about_long_tail(posterior, name, prior)
    return caveats


def about_directions(
    directions: Sequence[SkyPosterior], model: Model, priors: Priors
) -> list[Caveat]:
    """Return the doubts about a model's free directions, given the maps of those that have one."""
    caveats = _about_unguided(model, priors) + _about_unmapped(model, priors)
    for direction in directions:
        caveats += _about_map(direction)
    return caveats + _about_trading_places(directions, priors)


UNCONSTRAINED = WarningKind(
    "unconstrained",
    "The data does not constrain the model, so the posterior is the prior. Do not quote the limit.",
)


def _about_information(posterior: Posterior) -> list[Caveat]:
    # A sampler's estimate of the information is noisy, but a flat likelihood is plain to see.
    if min(posterior.information, np.ptp(posterior.log_likelihood)) < _LEAST_INFORMATION:
        text = "The data does not constrain the model: any limit is the prior's own."
        return [UNCONSTRAINED(text)]
    return []


IN_PRIOR_TAIL = WarningKind(
    "in-prior-tail",
    "A parameter's posterior lies far in the tail of an unbounded prior, such as a Gaussian, so "
    "the data and the prior conflict. Widen the prior. Past 7σ, a sampler refuses.",
)


def _about_prior_tail(name: str, prior: Any, median: float) -> list[Caveat]:
    below = prior.cdf(median)
    nearer_edge = prior.maximum if below > 0.5 else prior.minimum
    if _FAR_TAIL < below < 1 - _FAR_TAIL or np.isfinite(nearer_edge):
        return []
    text = f"The posterior of {name} lies far in its prior's tail, against it. Widen the prior."
    return [IN_PRIOR_TAIL(text, subject=name)]


AT_UPPER_EDGE = WarningKind(
    "at-upper-edge",
    "The prior's upper edge, not the data, ends a parameter's posterior. Widen the prior.",
)
AT_LOWER_EDGE = WarningKind(
    "at-lower-edge",
    "The prior's lower edge, not the data, ends a parameter's posterior, or sets an amplitude's "
    "limit. Widen the prior.",
)


def _about_edges(
    name: str, prior: Any, quantiles: Sequence[float], is_amplitude: bool
) -> list[Caveat]:
    """Judge a posterior by its 1%, 50% and 99% quantiles. Gaps are measured in the prior's CDF."""
    low, middle, high = prior.cdf(np.array(quantiles))
    # A parameter that the data says little about fills its prior, and that is no fault.
    measured = high - low < 0.5
    at_upper = 1 - high <= _PRESSING * (high - middle) and (measured or is_amplitude)
    at_lower = low <= _PRESSING * (middle - low) and measured
    if is_amplitude:  # with no detection it always reaches the lower edge, but should go far above
        at_lower = at_lower and quantiles[2] < _ROOM_ABOVE_MINIMUM * prior.minimum

    caveats = []
    for kind, side, edge, pressed in [
        (AT_UPPER_EDGE, "upper", prior.maximum, at_upper),
        (AT_LOWER_EDGE, "lower", prior.minimum, at_lower),
    ]:
        is_pole = name.endswith("dec_deg") and abs(edge) == 90
        if pressed and np.isfinite(edge) and not is_pole:
            text = (
                f"The posterior of {name} presses against the prior's {side} edge, {edge:g}, "
                "which therefore shapes the result. Widen the prior."
            )
            caveats.append(kind(text, subject=name))
    return caveats


SET_BY_MAXIMUM = WarningKind(
    "set-by-maximum",
    "Large calibration errors give an amplitude a long tail, so a fit's limit depends on the "
    "prior's maximum. Use a log-uniform prior, or state the maximum with the limit.",
)


def _about_long_tail(posterior: Posterior, name: str, prior: Any) -> list[Caveat]:
    """A calibration factor that may be near 0 hides any signal, and gives ε a tail like 1/ε."""
    marginal = posterior.marginal(name)
    in_top_decade = 1 - marginal.mass_below(prior.maximum / 10)
    [median] = marginal.quantiles([0.5])
    if in_top_decade < _LONG_TAIL or median > prior.maximum / 100:
        return []
    text = (
        f"The limit on {name} depends on the prior's maximum: the calibration errors leave "
        f"{in_top_decade:.1%} of the posterior in its top decade. Use a log-uniform prior, or "
        "state the maximum with the limit."
    )
    return [SET_BY_MAXIMUM(text, subject=name)]


UNGUIDED_DIRECTION = WarningKind(
    "unguided-direction",
    "No scan of the sky guides the sampler to a point source, as the prior on right ascension "
    "spans over three turns, or one angle alone is shared. Keep it within one, and share both.",
)


def _about_unguided(model: Model, priors: Priors) -> list[Caveat]:
    if all(free_sources(model, priors).values()):
        return []
    text = (
        "The prior of a point's right ascension spans too many turns, or the point shares just "
        "one of its angles. No scan of the sky can then guide the sampler, which may miss a "
        "source. Keep the prior within one turn, and share both angles or none."
    )
    return [UNGUIDED_DIRECTION(text)]


UNMAPPED_DIRECTION = WarningKind(
    "unmapped-direction",
    "A free direction gets no map, as components share it, or there is a random sky. Use the "
    "samples, from two seeds.",
)


def _about_unmapped(model: Model, priors: Priors) -> list[Caveat]:
    obstacles = [obstacle for obstacle in free_directions(model, priors).values() if obstacle]
    if not obstacles:
        return []
    text = (
        f"A free direction gets no map, as {obstacles[0]}. So nothing checks that the sampler has "
        "found its best peak, and ln B may be too low. Use the samples, and compare two seeds."
    )
    return [UNMAPPED_DIRECTION(text)]


MAP_UNRESOLVED = WarningKind(
    "map-unresolved",
    "A direction's map is rough, as its posterior is a ring too thin to follow. Use the samples.",
)
MISSED_PEAK = WarningKind(
    "missed-peak",
    "The sampler missed a peak in a direction: the map has a far better one for over 10% of the "
    "samples. Narrow the direction's prior about it.",
)


def _about_map(direction: SkyPosterior) -> list[Caveat]:
    component = direction.prefix[:-1]
    name = f"the direction of {component}" if component else "the direction"
    caveats = []
    if not direction.resolved:
        text = (
            f"The posterior of {name} is too long and thin for its map, whose areas are "
            "therefore rough. Narrow the direction's prior, or use the samples."
        )
        caveats.append(MAP_UNRESOLVED(text))
    if direction.missed > _MISSED:
        text = (
            f"The sampler has missed a peak in {name}: for {direction.missed:.0%} of its samples "
            "the sky holds a far better one. ln B and the posterior cannot be trusted. Narrow the "
            "priors about the map's peak, and fit again."
        )
        caveats.append(MISSED_PEAK(text))
    return caveats


EXCHANGEABLE_DIRECTIONS = WarningKind(
    "exchangeable-directions",
    "Free directions may trade places: two like components' priors overlap, and a source is "
    "found. Give each its own part of the sky.",
)


def _about_trading_places(directions: Sequence[SkyPosterior], priors: Priors) -> list[Caveat]:
    pairs = combinations(directions, 2)
    if not any(_may_trade_places(first, second, priors) for first, second in pairs):
        return []
    log_orders = math.lgamma(len(directions) + 1)
    text = (
        "Several components have free directions whose priors overlap. If they can trade "
        "places, the fit may hold only one of their orders, and ln B be too low by up to "
        f"{log_orders:.1f}. Give each its own part of the sky."
    )
    return [EXCHANGEABLE_DIRECTIONS(text)]


def _may_trade_places(first: SkyPosterior, second: SkyPosterior, priors: Priors) -> bool:
    angles = zip(first.signal.direction_names, second.signal.direction_names, strict=True)
    overlapping = all(_overlap(priors[name], priors[other]) for name, other in angles)
    alike = first.signal.sky.function is second.signal.sky.function
    return overlapping and alike and min(first.area(0.9), second.area(0.9)) < _LOCALISED


def _overlap(first: Any, second: Any) -> bool:
    return max(first.minimum, second.minimum) < min(first.maximum, second.maximum)

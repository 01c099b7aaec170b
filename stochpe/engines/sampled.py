"""The likelihood in the form that nested sampling finds easiest."""

from collections.abc import Mapping, Sequence
from typing import Any

import bilby
import numpy as np

from stochpe.engines.guide import find_guides, guide_amplitude
from stochpe.errors import StochpeError, not_finite
from stochpe.likelihood.idle import SAMPLES, about_idle, idle_parameters
from stochpe.likelihood.losses import require_magnetic_cover
from stochpe.likelihood.projection import Projection
from stochpe.likelihood.terms import Seen
from stochpe.models.dependence import Dependence, interdependent
from stochpe.models.model import fixed_values, parameters_of, prior_samples, signals_of
from stochpe.models.priors import Priors

#: A posterior is a thin ridge if some template fits the data with a log ratio above this.
_RIDGE = 50.0
_PROBES = 64
_MOST_KEPT = 2**17
_Unit = tuple[float, float, Sequence[Seen]]


class Sampled(bilby.Likelihood):
    """What dynesty samples. The direction of a point source goes through its `Guide`.

    A loud signal confines its amplitude to a thin, curved ridge, ε ≈ ε̂(other parameters), which
    ellipsoids bound badly. With `sheared`, dynesty samples u in place of ε, where

        (prior's CDF at ε) = (u − ½ + prior's CDF at ε̂) mod 1.

    That straightens the ridge, to u = ½, and is exact: a cyclic shift keeps the prior's volume.
    """

    def __init__(self, projection: Projection, priors: Priors) -> None:
        super().__init__()
        self.projection, self.fixed = projection, fixed_values(projection.model)
        # The prior's ends too: a refusal from inside dynesty would come with its traceback.
        model = projection.model
        points = prior_samples(model, _PROBES, ends=True)
        #: Values of the likelihood, which tell this data and model from any other.
        self.identity = [projection.ratio(projection.signals(values)) for values in points]
        if not np.isfinite(self.identity).all():
            raise not_finite()
        if set(priors) == set(idle := idle_parameters(projection.filters, points[:SAMPLES])):
            raise StochpeError(f"There is nothing to fit. {about_idle(idle)[0].text}")
        if not np.ptp(self.identity):
            require_magnetic_cover(projection.filters)
            raise StochpeError(
                "The model has no signal where there is data. Check the spectrum and band."
            )
        self.guides = find_guides(projection, priors)
        #: The parameters in whose place dynesty samples a number from 0 to 1.
        self.replaced = [name for guide in self.guides for name in guide.names]
        self.dependence = Dependence(parameters_of(model), spared=self.replaced)
        [first, *others] = signals_of(model)
        self.amplitude = first.amplitude_name
        self.prior: Any = priors.get(self.amplitude)
        is_plain = self.amplitude not in {
            *self.dependence.names,
            *interdependent(parameters_of(model)),
        }
        is_free = self.prior is not None and len(priors) > 1
        alone = not (others or first.random_sky) and is_free and is_plain
        #: A lone source's amplitude is guided too, which leaves dynesty an almost flat likelihood.
        self.flattened = alone and bool(self.guides)
        self.sheared = (
            alone and not self.guides and any(self._ratio_at_best(one) > _RIDGE for one in points)
        )
        self.replaced += [self.amplitude] * (self.sheared or self.flattened)
        self.replaced += self.dependence.names
        self._calibration = max(projection.filters.calibration.values())
        self._names = list(priors)
        self._seen: dict[tuple[float, ...], tuple[dict[str, float], float]] = {}
        self._measure = projection.residual if projection.needs_residual else projection.ratio
        self._is_parabola = not (projection.needs_residual or self._calibration)

    def log_likelihood(self, parameters: Mapping[str, float]) -> float:
        values, log_weight, unit = self._physical(parameters)
        if self.flattened and len(self._seen) < _MOST_KEPT:
            self._seen[tuple(parameters[name] for name in self._names)] = values, log_weight
        if unit is None:
            return self._measure(self.projection.signals(values)) + log_weight
        epsilon, (a, b, signals) = values[self.amplitude], unit
        if self._is_parabola:
            return epsilon * (2 * a - epsilon * b) + log_weight
        return self._measure([epsilon * one for one in signals]) + log_weight

    def recall(self, parameters: Mapping[str, float]) -> tuple[dict[str, float], float]:
        """Return the values that a sample stands for, and ln(prior / q)."""
        seen = self._seen.get(tuple(parameters[name] for name in self._names))
        return seen or self._physical(parameters)[:2]

    def _physical(
        self, parameters: Mapping[str, float]
    ) -> tuple[dict[str, float], float, _Unit | None]:
        """Return the same, and what `_unit_products` gave if it was needed."""
        values, unit = self.dependence.values({**self.fixed, **parameters}), None
        log_weight = self.dependence.tie_break([parameters[name] for name in self.replaced])
        for guide in self.guides:
            direction, more = guide.direction(values)
            values, log_weight = values | direction, log_weight + more
        if self.sheared or self.flattened:
            a, b, _ = unit = self._unit_products(values)
            u, best = values[self.amplitude], a / b if b > 0 else 0.0
            if self.sheared:
                centre = self.prior.cdf(min(max(best, self.prior.minimum), self.prior.maximum))
                quantile = (u - 0.5 + centre) % 1
            else:
                sigma = np.hypot((2 * max(b, 1e-200)) ** -0.5, self._calibration * best)
                quantile, more = guide_amplitude(u, best, sigma, self.prior)
                log_weight += more
            values[self.amplitude] = float(self.prior.rescale(quantile))
        return values, log_weight, unit

    def _ratio_at_best(self, values: Mapping[str, float]) -> float:
        a, b, _ = self._unit_products(values)
        return a * a / b if min(a, b) > 0 else 0.0

    def _unit_products(self, values: Mapping[str, float]) -> _Unit:
        """Return A, B and the signals, at ε = 1."""
        signals = self.projection.signals({**values, self.amplitude: 1.0})
        return *self.projection.products(signals), signals

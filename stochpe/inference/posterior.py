"""What an engine returns, and the numbers that summarise it."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from stochpe.arrays import Floats, Ints
from stochpe.inference.checkpoint import Checkpoint
from stochpe.models.model import Model, amplitude_names, signals_of
from stochpe.models.priors import Priors

#: A posterior starts at this quantile, and is clear of zero if the gap is this part of the way
#: from there to its median. For a Gaussian and a uniform prior, that is from an SNR of 3.2.
_START, _CLEAR = 0.005, 0.25
#: A ln B that shows a signal by itself.
_DECISIVE = math.log(100)


@dataclass(frozen=True, eq=False)
class Posterior:
    """Weighted samples and the evidence.

    Log likelihood ratios are kept as `offset` plus a remainder. Models with the same offset can
    then be compared to full precision, even where ln B is 1e16.
    """

    samples: dict[str, Floats]
    weights: Floats
    log_likelihood: Floats
    log_evidence: float
    log_evidence_error: float
    offset: float
    #: The samples that make an equally weighted set.
    equal: Ints
    #: How many independent draws the samples are worth, or None if they are not random.
    effective_size: float | None
    likelihood_calls: int
    settings: dict[str, Any] = field(default_factory=dict)
    #: Those of the engine's own libraries, where they are not the usual ones.
    versions: dict[str, str] = field(default_factory=dict)
    #: The sampler's last state, to be removed once the results are safe.
    checkpoint: Checkpoint | None = None

    @property
    def log_bayes_factor(self) -> float:
        return self.offset + self.log_evidence

    @property
    def log_bayes_factor_error(self) -> float:
        return float(np.hypot(self.log_evidence_error, np.spacing(self.offset)))

    @property
    def information(self) -> float:
        """The Kullback–Leibler divergence of the posterior from the prior, in nats."""
        counted = self.weights > 0
        mean = np.average(self.log_likelihood[counted], weights=self.weights[counted])
        return max(float(mean - self.log_evidence), 0.0)

    def sample(self, index: int) -> dict[str, float]:
        """Return one sample's values of the free parameters."""
        return {name: float(values[index]) for name, values in self.samples.items()}

    def spread(self, count: int, name: str) -> list[int]:
        """Return equally weighted samples, evenly spread along this parameter if it is free."""
        order = np.argsort(self.samples.get(name, self.log_likelihood))
        cumulative = np.cumsum(self.weights[order]) / self.weights.sum()
        levels = (np.arange(count) + 0.5) / count
        return order[np.searchsorted(cumulative, levels)].tolist()

    def quantiles(self, values: Floats, levels: Sequence[float]) -> Floats:
        """Return the weighted quantiles of something that has a value at each sample."""
        if not np.ptp(self.weights):  # as on a lattice, where a plain sort is far quicker
            places = np.multiply(levels, values.size) - 0.5
            return np.interp(places, np.arange(values.size, dtype=float), np.sort(values))
        order = np.argsort(values)
        weights = self.weights[order]
        mass_below = (np.cumsum(weights) - weights / 2) / weights.sum()
        return np.interp(levels, mass_below, values[order])

    def summarise(self, name: str, period: tuple[float, float] | None = None) -> dict[str, Any]:
        """Summarise a parameter. One that wraps around is unwrapped about its mean direction."""
        values = self.samples[name]
        if period is not None:
            values = self._unwrapped(values, *period)
        mean = np.average(values, weights=self.weights)
        variance = np.average((values - mean) ** 2, weights=self.weights)
        # The binomial error of the mass below the limit.
        error = np.sqrt(0.95 * 0.05 / self.effective_size) if self.effective_size else 0.0
        levels = [0.05, 0.5, 0.95, 0.95 - error, 0.95 + error]
        low, median, high, below, above = self.quantiles(values, levels).tolist()
        return {
            "median": median,
            "mean": float(mean),
            "std": float(np.sqrt(variance)),
            "lower_limit_95": low,
            "upper_limit_95": high,
            "upper_limit_95_error": (above - below) / 2,
        }

    def _unwrapped(self, values: Floats, start: float, end: float) -> Floats:
        length = end - start
        phasor = np.average(np.exp(2j * np.pi * (values - start) / length), weights=self.weights)
        centre = start + length * (np.angle(phasor) / (2 * np.pi) % 1)
        return centre + (values - centre + length / 2) % length - length / 2


def detected(posterior: Posterior, model: Model, priors: Priors) -> dict[str, bool]:
    """Say whether each free amplitude is quoted with an interval, or only with an upper limit.

    Gaps are measured in the prior's CDF, so that its scale is no matter.
    """
    log_bayes = posterior.log_bayes_factor
    # A prior may start just below the signal. Then only ln B shows that there is one.
    decisive = len(signals_of(model)) == 1 and log_bayes > _DECISIVE
    is_detected = {}
    for name in amplitude_names(model):
        if name not in priors:
            continue
        prior = priors[name]
        start, median = prior.cdf(posterior.quantiles(posterior.samples[name], [_START, 0.5]))
        zero = prior.cdf(0.0) if prior.minimum < 0 else 0.0
        clear_of_zero = start - zero > _CLEAR * (median - start)
        is_detected[name] = bool(log_bayes > 0 and (clear_of_zero or decisive))
    return is_detected

"""What an engine returns, and the numbers that summarise it."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from stochpe.arrays import Floats, Ints
from stochpe.inference.amplitude import spread_over
from stochpe.inference.checkpoint import Checkpoint
from stochpe.models.model import Model, amplitude_names, signals_of
from stochpe.models.priors import Priors

_LEVEL = 0.95
#: The error that interpolation leaves in the mass below a sampled limit.
_LEAST_ERROR = 2e-4
#: A posterior starts at this quantile, and is clear of zero if the gap is this part of the way
#: from there to its median. For a Gaussian and a uniform prior, that is from an SNR of 3.2.
_START, _CLEAR = 0.005, 0.25
#: A ln B that shows a signal by itself.
_DECISIVE = math.log(100)


@dataclass(frozen=True, eq=False)
class Distribution:
    """The posterior of one quantity, as weighted values."""

    values: Floats
    weights: Floats
    #: The independent draw that each value came from, or None if they are not random.
    draws: Ints | None

    def quantiles(self, levels: Sequence[float]) -> Floats:
        values = self.values
        if not np.ptp(self.weights):  # as on a lattice, where a plain sort is far quicker
            places = np.multiply(levels, values.size) - 0.5
            return np.interp(places, np.arange(values.size, dtype=float), np.sort(values))
        order = np.argsort(values)
        weights = self.weights[order]
        mass_below = (np.cumsum(weights) - weights / 2) / weights.sum()
        return np.interp(levels, mass_below, values[order])

    def mass_below(self, value: float) -> float:
        return float(np.average(self.values < value, weights=self.weights))

    def upper_limit(self) -> tuple[float, float]:
        """Return the 95% upper limit, and its sampling error.

        Each draw i has a weight w_i, and a part F_i of its values below the limit. So the mass
        below the limit has the variance Σ w_i² (F_i − 0.95)².
        """
        [limit] = self.quantiles([_LEVEL]).tolist()
        if self.draws is None:
            return limit, 0.0
        surplus = ((self.values < limit) - _LEVEL) * self.weights / self.weights.sum()
        error = math.hypot(np.linalg.norm(np.bincount(self.draws, surplus)), _LEAST_ERROR)
        below, above = self.quantiles([_LEVEL - error, _LEVEL + error]).tolist()
        return limit, (above - below) / 2

    def unwrapped(self, start: float, end: float) -> "Distribution":
        """Return a quantity that wraps around as one that runs about its mean direction."""
        length = end - start
        phases = np.exp(2j * np.pi * (self.values - start) / length)
        turns = np.angle(np.average(phases, weights=self.weights)) / (2 * np.pi)
        centre = start + length * (turns % 1)
        values = centre + (self.values - centre + length / 2) % length - length / 2
        return replace(self, values=values)

    def summarise(self) -> dict[str, float]:
        mean = np.average(self.values, weights=self.weights)
        variance = np.average((self.values - mean) ** 2, weights=self.weights)
        low, median = self.quantiles([1 - _LEVEL, 0.5]).tolist()
        limit, error = self.upper_limit()
        return {
            "median": median,
            "mean": float(mean),
            "std": float(np.sqrt(variance)),
            "lower_limit_95": low,
            "upper_limit_95": limit,
            "upper_limit_95_error": error,
        }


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
    #: The independent draw that each sample is, or None if they are not random.
    draws: Ints | None
    likelihood_calls: int
    #: The amplitudes that were no part of the search, as their integrals stood in for them.
    integrated_out: list[str] = field(default_factory=list)
    #: If one is, the sample from which each value of its conditional mean came.
    lattice_rows: Ints | None = None
    #: For some amplitudes, the mean of their conditional distributions over the samples.
    conditional_means: dict[str, Distribution] = field(default_factory=dict)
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
        return order[spread_over(self.weights[order], count)].tolist()

    def densely(self) -> "Posterior":
        """Return it for a figure, with many values of an integrated amplitude for each sample.

        Only its samples and weights are of use, as the ln L of those values is not known.
        """
        rows = self.lattice_rows
        if rows is None:
            return self
        samples = {name: values[rows] for name, values in self.samples.items()}
        samples |= {name: mean.values for name, mean in self.conditional_means.items()}
        weights = np.full(rows.size, 1 / rows.size)
        return replace(self, samples=samples, weights=weights, log_likelihood=np.zeros(rows.size))

    def marginal(self, name: str) -> Distribution:
        """Return one parameter's posterior, as precisely as it is known."""
        of_samples = Distribution(self.samples[name], self.weights, self.draws)
        return self.conditional_means.get(name, of_samples)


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
        start, median = prior.cdf(posterior.marginal(name).quantiles([_START, 0.5]))
        zero = prior.cdf(0.0) if prior.minimum < 0 else 0.0
        clear_of_zero = start - zero > _CLEAR * (median - start)
        is_detected[name] = bool(log_bayes > 0 and (clear_of_zero or decisive))
    return is_detected

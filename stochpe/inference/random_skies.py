"""What a posterior says of a model's random skies: their C_ℓ, and the sky itself.

Given the parameters the sky is Gaussian, so its moments are means of that over samples.
"""

from collections.abc import Mapping, Sequence
from functools import partial
from typing import NamedTuple, TypedDict

import numpy as np

from stochpe.arrays import Floats
from stochpe.inference.posterior import Distribution, Posterior
from stochpe.likelihood.random_skies import RandomSkies
from stochpe.models.components import Latest, Values
from stochpe.models.model import Model, fixed_values, frequencies_of, signals_of
from stochpe.physics.harmonics import Coefficients, mode_count, real_coefficients

#: How many samples stand for the posterior of C_ℓ.
_FOR_POWER = 8192
#: The same for the sky, at least and at most.
_LEAST_FOR_SKY, _MOST_FOR_SKY = 64, 1024
#: The operations that the sky may take. Each sample costs modes³ for each epoch.
_WORK = 1e10


class PowerBand(TypedDict):
    """Quantiles of C_ℓ, in 1/sr² at the reference frequency, at each ℓ that has any."""

    ell: list[int]
    lower_limit_95: list[float]
    median: list[float]
    upper_limit_95: list[float]
    upper_limit_95_error: list[float]
    #: Whether any of the skies that add up to it is.
    detected: bool


class SkyMoments(NamedTuple):
    """The posterior mean and covariance of the sky."""

    #: The random fields alone.
    fields: Coefficients
    #: The same with the model's other lasting components.
    whole: Coefficients


def angular_power(summation: RandomSkies, samples: Sequence[Values], of_shot_noise: bool) -> Floats:
    """Return each sample's C_ℓ: of the fields, or that shot noise adds to a map of all epochs.

    Returns
    -------
    (n_sample, lmax + 1) array, in 1/sr² at the reference frequency
    """
    lmax = summation.columns.lmax
    total = np.zeros((len(samples), lmax + 1))
    for signal, rates in zip(summation.columns.signals, summation.rates.T, strict=True):
        if signal.is_shot_noise != of_shot_noise:
            continue
        latest: Latest[Floats] = Latest(signal.pattern_parameter_names)
        shape_of = partial(signal.angular_power, lmax)
        shapes = np.array([latest.of(shape_of, values) for values in samples])
        scale = np.array([values[signal.amplitude_name] ** 2 for values in samples])
        if of_shot_noise:
            scale /= np.sum(1 / rates)
        total += scale[:, np.newaxis] * shapes
    return total


def power_band(
    posterior: Posterior,
    summation: RandomSkies,
    model: Model,
    of_shot_noise: bool,
    detected: Mapping[str, bool],
) -> PowerBand | None:
    """Return the quantiles of `angular_power`, or None if the model has no such sky."""
    signals = [
        signal for signal in summation.columns.signals if signal.is_shot_noise == of_shot_noise
    ]
    if not signals:
        return None
    fixed = fixed_values(model)
    chosen = posterior.spread(_FOR_POWER, signals[0].amplitude_name)
    samples = [fixed | posterior.sample(index) for index in chosen]
    power = angular_power(summation, samples, of_shot_noise)
    ell = np.flatnonzero(power.any(axis=0))
    low, median, high = np.quantile(power[:, ell], [0.05, 0.5, 0.95], axis=0).tolist()
    draws = None if posterior.draws is None else posterior.draws[chosen]
    by_degree = [Distribution(values, np.ones(len(chosen)), draws) for values in power[:, ell].T]
    return {
        "ell": ell.tolist(),
        "lower_limit_95": low,
        "median": median,
        "upper_limit_95": high,
        "upper_limit_95_error": [marginal.upper_limit()[1] for marginal in by_degree],
        "detected": any(detected.get(signal.amplitude_name, True) for signal in signals),
    }


def sky_moments(
    posterior: Posterior, summation: RandomSkies, model: Model, lmax: int
) -> SkyMoments:
    """Return the sky's moments, in real harmonics to `lmax`.

    Its covariance is the mean of that within each sample, plus that between the samples' means.
    """
    columns = summation.columns
    fixed = fixed_values(model)
    size = columns.harmonics.size
    count = int(np.clip(_WORK / (size**3 * len(summation.epochs)), _LEAST_FOR_SKY, _MOST_FOR_SKY))
    covariance = np.zeros((size, size))
    fields, known = [], []
    for index in posterior.spread(count, summation.amplitude or ""):
        values = fixed | posterior.sample(index)
        gaussians = summation.posterior(values)
        for parity, (_, root) in zip(columns.parities, gaussians, strict=True):
            covariance[parity.place, parity.place] += root @ root.T / count
        mean = np.concatenate([gaussian.mean for gaussian in gaussians])
        fields.append(columns.as_sky(mean, lmax))
        known.append(_known_skies(model, values, lmax))
    variances, axes = np.linalg.eigh(covariance)
    root_within = columns.as_sky(axes * np.sqrt(variances.clip(0)), lmax)

    def moments(means: Floats) -> Coefficients:
        mean = means.mean(axis=0)
        root_between = np.asarray(np.linalg.qr(means - mean, "r")) / np.sqrt(count)
        return Coefficients(mean, np.hstack([root_within, root_between.T]))

    return SkyMoments(moments(np.array(fields)), moments(np.add(fields, known)))


def _known_skies(model: Model, values: Values, lmax: int) -> Floats:
    """Return the sum of the skies that are not random, at the reference frequency."""
    reference = frequencies_of(model, np.array([model.reference_frequency]))
    total = np.zeros(mode_count(lmax))
    for signal in signals_of(model):
        if signal.random_sky or signal.magnetic:
            continue
        harmonics = signal.harmonics(signal.highest_ell(lmax), reference, values)
        sky = real_coefficients(harmonics.ravel())
        total[: sky.size] += values[signal.amplitude_name] * sky / np.sqrt(4 * np.pi)
    return total

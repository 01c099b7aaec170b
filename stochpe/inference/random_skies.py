"""What a posterior says of a model's random skies: their C_ℓ, and the sky itself.

Given the parameters the sky is Gaussian, so its moments are means of that over samples.
"""

from collections.abc import Mapping, Sequence
from functools import partial
from typing import NamedTuple, TypedDict

import numpy as np

from stochpe.arrays import Floats
from stochpe.inference.posterior import Posterior
from stochpe.likelihood.compression import Latest
from stochpe.likelihood.random_skies import Marginal
from stochpe.models.components import Values
from stochpe.models.model import Model, fixed_values, frequencies_of, signals_of
from stochpe.physics.harmonics import Coefficients, mode_count, real_coefficients

#: How many samples stand for the posterior: for C_ℓ, and at most and at least for the sky.
_FOR_POWER, _MOST_FOR_SKY, _LEAST_FOR_SKY = 8192, 1024, 64
#: Each of the latter costs modes³.
_WORK = 1e10


class PowerBand(TypedDict):
    """Quantiles of C_ℓ, in 1/sr² at the reference frequency, at each ℓ that has any."""

    ell: list[int]
    lower_limit_95: list[float]
    median: list[float]
    upper_limit_95: list[float]
    #: Whether any of the skies that add up to it is.
    detected: bool


class SkyMoments(NamedTuple):
    #: The fields alone, and the same with the model's other lasting components.
    fields: Coefficients
    whole: Coefficients


def angular_power(form: Marginal, samples: Sequence[Values], of_shot_noise: bool) -> Floats:
    """Return each sample's C_ℓ: of the fields, or that shot noise adds to a map of all epochs."""
    total = np.zeros((len(samples), form.columns.lmax + 1))
    for signal, rates in zip(form.columns.signals, form.rates.T, strict=True):
        if signal.is_shot_noise == of_shot_noise:
            latest: Latest[Floats] = Latest(signal.pattern_parameter_names)
            shape = partial(signal.angular_power, form.columns.lmax)
            scale = np.array([values[signal.amplitude_name] ** 2 for values in samples])
            scale /= np.sum(1 / rates) if of_shot_noise else 1
            total += scale[:, np.newaxis] * np.array([latest.of(shape, one) for one in samples])
    return total


def power_band(
    posterior: Posterior,
    form: Marginal,
    model: Model,
    of_shot_noise: bool,
    detected: Mapping[str, bool],
) -> PowerBand | None:
    """Return None if the model has no such sky."""
    own = [one for one in form.columns.signals if one.is_shot_noise == of_shot_noise]
    if not own:
        return None
    fixed, chosen = fixed_values(model), posterior.spread(_FOR_POWER, own[0].amplitude_name)
    power = angular_power(form, [fixed | posterior.sample(n) for n in chosen], of_shot_noise)
    ell = np.flatnonzero(power.any(axis=0))
    low, median, high = np.quantile(power[:, ell], [0.05, 0.5, 0.95], axis=0).tolist()
    return {
        "ell": ell.tolist(),
        "lower_limit_95": low,
        "median": median,
        "upper_limit_95": high,
        "detected": any(detected.get(one.amplitude_name, True) for one in own),
    }


def sky_moments(posterior: Posterior, form: Marginal, model: Model, lmax: int) -> SkyMoments:
    columns, fixed = form.columns, fixed_values(model)
    size = columns.harmonics.size
    count = int(np.clip(_WORK / (size**3 * len(form.epochs)), _LEAST_FOR_SKY, _MOST_FOR_SKY))
    covariance, fields, others = np.zeros((size, size)), [], []
    for index in posterior.spread(count, form.amplitude or ""):
        parities = form.posterior(values := fixed | posterior.sample(index))
        for parity, (_, spread) in zip(columns.parities, parities, strict=True):
            covariance[parity.place, parity.place] += spread @ spread.T / count
        fields.append(columns.as_sky(np.concatenate([one.mean for one in parities]), lmax))
        others.append(_known_skies(model, values, lmax))
    variances, axes = np.linalg.eigh(covariance)
    within = columns.as_sky(axes * np.sqrt(variances.clip(0)), lmax)

    def moments(means: Floats) -> Coefficients:
        between = np.asarray(np.linalg.qr(means - means.mean(axis=0), "r")) / np.sqrt(count)
        return Coefficients(means.mean(axis=0), np.hstack([within, between.T]))

    return SkyMoments(moments(np.array(fields)), moments(np.add(fields, others)))


def _known_skies(model: Model, values: Values, lmax: int) -> Floats:
    at, total = (
        frequencies_of(model, np.array([model.reference_frequency])),
        np.zeros(mode_count(lmax)),
    )
    for signal in signals_of(model):
        if not (signal.random_sky or signal.magnetic):
            sky = real_coefficients(signal.harmonics(signal.highest_ell(lmax), at, values).ravel())
            total[: sky.size] += values[signal.amplitude_name] * sky / np.sqrt(4 * np.pi)
    return total

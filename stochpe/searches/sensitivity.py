"""The power-law-integrated sensitivity curve (Thrane and Romano, arXiv:1310.5300)."""

from collections.abc import Sequence

import numpy as np
from scipy.interpolate import CubicHermiteSpline

from stochpe.arrays import Floats
from stochpe.likelihood.filters import match
from stochpe.models.components import Component
from stochpe.models.model import Model
from stochpe.store.selection import BaselineData

#: The steepest power laws are Thrane and Romano's.
_INDICES = np.linspace(-8, 8, 65)
_BETWEEN = np.linspace(-8, 8, 3201)


def power_law_sensitivity(fishers: Sequence[tuple[Floats, Floats]], frequency: Floats) -> Floats:
    """Return the envelope of the power laws Ω(f) that would be measured at 1σ.

    `fishers` holds each baseline's frequencies and F(f) per unit of Ω, so 1/σ² = 2 Σ Ω² F.
    """
    at, fisher = map(np.concatenate, zip(*fishers, strict=True))
    pivot = np.sqrt(at.min() * at.max())
    log_ratio = np.log(at / pivot)
    # ln σ is smooth in the index, so it is interpolated from a few, with its slope at each.
    powers = (np.exp(2 * index * log_ratio) * fisher for index in _INDICES)
    total, moment = np.array([(one.sum(), one @ log_ratio) for one in powers]).T
    log_sigma = CubicHermiteSpline(_INDICES, -np.log(2 * total) / 2, -moment / total)(_BETWEEN)
    return np.exp(np.max(log_sigma + np.outer(np.log(frequency / pivot), _BETWEEN), axis=1))


def isotropic_sensitivity(data: BaselineData) -> tuple[Floats, Floats]:
    """Return frequencies across a baseline's band, and its isotropic sensitivity there."""
    [output] = match([data], Model(Component(sky="isotropic", spectrum="power-law"))).outputs
    frequency = np.geomspace(output.frequency[0], output.frequency[-1], 200)
    return frequency, power_law_sensitivity([(output.frequency, output.fisher[:, 0, 0])], frequency)

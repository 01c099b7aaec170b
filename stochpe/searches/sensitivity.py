"""The power-law-integrated sensitivity curve (Thrane and Romano, arXiv:1310.5300)."""

from collections.abc import Sequence

import numpy as np

from stochpe.arrays import Floats
from stochpe.likelihood.filters import match
from stochpe.models.components import Component
from stochpe.models.model import Model
from stochpe.store.selection import BaselineData

_INDICES = np.linspace(-8, 8, 65)


def power_law_sensitivity(fishers: Sequence[tuple[Floats, Floats]], frequency: Floats) -> Floats:
    """Return the envelope of the power laws Ω(f) that would be measured at 1σ.

    `fishers` holds each baseline's frequencies and F(f) per unit of Ω, so 1/σ² = 2 Σ Ω² F.
    """
    at, fisher = map(np.concatenate, zip(*fishers, strict=True))
    pivot = np.sqrt(at.min() * at.max())
    log_ratio = np.log(at / pivot)
    sigma = np.array(
        [(2 * np.sum(np.exp(2 * index * log_ratio) * fisher)) ** -0.5 for index in _INDICES]
    )
    return np.max(sigma * (frequency[:, np.newaxis] / pivot) ** _INDICES, axis=1)


def isotropic_sensitivity(data: BaselineData) -> tuple[Floats, Floats]:
    """Return frequencies across a baseline's band, and its isotropic sensitivity there."""
    [output] = match([data], Model(Component(sky="isotropic", spectrum="power-law"))).outputs
    frequency = np.geomspace(output.frequency[0], output.frequency[-1], 200)
    return frequency, power_law_sensitivity([(output.frequency, output.fisher[:, 0, 0])], frequency)

"""C_ℓ from products of the clean maps of different epochs (Kouvatsos et al., arXiv:2312.09110).

Neither the detectors' noise nor shot noise is common to two epochs, so neither adds to

    C_ℓ = Σ_{e ≠ e'} w_e w_e' Σ_m a_eℓm a_e'ℓm / ((2ℓ+1) Σ_{e ≠ e'} w_e w_e')

The weights w are the epochs' shares of the trace of Γ.
"""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from stochpe.arrays import Floats
from stochpe.errors import StochpeError
from stochpe.physics.harmonics import lmax_of, mode_count, per_degree
from stochpe.searches.maps import Cut, best_fit, clean_sky, eigenmodes

#: An ℓ that keeps less than this part of the modes that another does says nothing of shot noise.
_SOME_POWER = 1e-3


class CrossPower(NamedTuple):
    c_ell: Floats
    #: With the detectors' noise and the shot noise that was found, and no lasting sky.
    sigma: Floats
    #: The part of a white sky's C_ℓ that the epochs' cuts let through.
    kept: Floats
    #: The white C_ℓ that shot noise adds to a map of all the data.
    shot_noise: float
    #: The sky that fits each epoch best.
    best_fits: list[Floats]


class _Degree(NamedTuple):
    """One ℓ of each epoch's clean map, with its noise covariance and its projector's rows."""

    clean: Floats
    noise: Floats
    projector: Floats


def cross_power(epochs: Iterable[tuple[Floats, Floats]], cut: Cut) -> CrossPower:
    """Take each epoch's X and Γ, one by one, as all of them may not fit in memory."""
    weights, blocks, best_fits = [], [], []
    projectors = own_products = np.zeros(())
    for x, fisher in epochs:
        values, vectors = eigenmodes(fisher, cut)
        best_fits.append(best_fit(x, values, vectors).mean)
        if not (weight := fisher.trace()) > 0:  # all its bins are notched
            continue
        (clean, spread), modes = clean_sky(x, values, vectors, cut)
        projector = modes @ modes.T
        projectors = projectors + weight * projector
        own_products = own_products + weight**2 * projector.diagonal()
        degrees = [slice(ell**2, mode_count(ell)) for ell in range(lmax_of(x.size) + 1)]
        blocks.append(
            [(clean[s], spread[s] @ spread[s].T, projector[s, s].copy()) for s in degrees]
        )
        weights.append(weight)
    if len(weights) < 2:
        raise StochpeError(
            "Products of epochs need two or more stores with data, one for each. Make them with "
            "stochpe precompute-epochs."
        )
    w = np.array(weights) / (total := sum(weights))
    pairs = np.outer(w, w) - np.diag(w**2)
    by_degree = [
        _Degree._make(map(np.array, zip(*own, strict=True))) for own in zip(*blocks, strict=True)
    ]
    count = 2 * np.arange(len(by_degree)) + 1
    c_ell = np.array([np.vdot(pairs, one.clean @ one.clean.T) for one in by_degree])
    c_ell /= pairs.sum() * count
    through = (np.sum(projectors**2, axis=1) - own_products) / (total**2 * pairs.sum())
    kept = per_degree(through)

    level = _shot_noise(by_degree, w, c_ell)
    variance = []
    for one in by_degree:
        covariance = (one.noise + level * one.projector / w[:, np.newaxis, np.newaxis]).reshape(
            w.size, -1
        )
        variance.append(2 * np.vdot(pairs**2, covariance @ covariance.T))
    sigma = np.sqrt(variance) / (pairs.sum() * count)
    return CrossPower(c_ell, sigma, kept.clip(0, 1), level, best_fits)


def _shot_noise(by_degree: list[_Degree], w: Floats, c_ell: Floats) -> float:
    """Fit a white level n, which is n / w in each epoch, to the differences between epochs."""
    paired = w * (1 - w)
    own = np.array([np.sum(one.clean**2, axis=1) for one in by_degree]) @ paired
    noise = np.array([one.noise.trace(axis1=1, axis2=2) for one in by_degree]) @ paired
    response = np.array([one.projector.trace(axis1=1, axis2=2) for one in by_degree]) @ (1 - w)
    excess = own - noise - paired.sum() * (2 * np.arange(c_ell.size) + 1) * c_ell
    level, seen = 0.0, response > _SOME_POWER * response.max()
    for _ in range(3):  # each ℓ is weighted by its variance, to which the level adds
        scatter = noise[seen] / response[seen] + level
        weight = (scatter.min() / scatter) ** 2
        level = max(float(weight @ excess[seen] / (weight @ response[seen])), 0.0)
    return level

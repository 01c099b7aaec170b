"""C_ℓ from products of the clean maps of different epochs (Kouvatsos et al., arXiv:2312.09110).

Neither the detectors' noise nor shot noise is common to two epochs, so neither adds to

    C_ℓ = Σ_{e ≠ e'} w_e w_e' Σ_m a_eℓm a_e'ℓm / ((2ℓ+1) Σ_{e ≠ e'} w_e w_e')

Here a_e is the clean map of the epoch e. The weights w are the epochs' shares of the trace of Γ.
"""

from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np

from stochpe.arrays import Floats
from stochpe.errors import StochpeError
from stochpe.physics.harmonics import Coefficients, lmax_of, per_degree
from stochpe.searches.maps import EigenvalueCut, best_fit, clean_sky, eigenmodes, modes_of_degree

#: An ℓ that keeps less than this part of the modes that another does says nothing of shot noise.
_LEAST_KEPT = 1e-3


class CrossPower(NamedTuple):
    """The arrays run over ℓ. Powers are in 1/sr²."""

    c_ell: Floats
    #: With the detectors' noise and the shot noise that was found, and no lasting sky.
    sigma: Floats
    #: The part of a white sky's C_ℓ that the epochs' cuts let through.
    kept: Floats
    #: The white C_ℓ that shot noise adds to a map of all the data.
    shot_noise: float
    #: The sky that fits each epoch best.
    best_fits: list[Floats]


class _Multipole(NamedTuple):
    """One ℓ of an epoch's clean map. `_stack` gives each array a first axis, of epochs."""

    #: The coefficients, over m.
    clean: Floats
    #: Their noise covariance, over (m, m).
    noise: Floats
    #: The same block of the projector onto the modes that the cut keeps.
    projector: Floats


def cross_power(epochs: Iterable[tuple[Floats, Floats]], cut: EigenvalueCut) -> CrossPower:
    """Estimate C_ℓ by the equation at the top of this module.

    Parameters
    ----------
    epochs : iterable of (X, Γ)
        In real harmonics, of shapes (n_mode,) and (n_mode, n_mode). They are taken one by one, as
        all of them may not fit in memory.
    cut : Cut
        It is made in each epoch.
    """
    traces = []
    by_epoch = []
    best_fits = []
    # For P, each epoch's projector: Σ tr(Γ) P, and the diagonal of Σ tr(Γ)² P².
    summed_projector = np.zeros(())
    same_epoch_products = np.zeros(())
    for x, fisher in epochs:
        eigenvalues, vectors = eigenmodes(fisher, cut)
        best_fits.append(best_fit(x, eigenvalues, vectors).mean)
        trace = fisher.trace()
        if not trace > 0:  # all its bins are notched
            continue
        clean, kept_vectors = clean_sky(x, eigenvalues, vectors, cut)
        projector = kept_vectors @ kept_vectors.T
        summed_projector = summed_projector + trace * projector
        same_epoch_products = same_epoch_products + trace**2 * projector.diagonal()
        by_epoch.append(_split_by_degree(clean, projector))
        traces.append(trace)
    if len(traces) < 2:
        raise StochpeError(
            "Products of epochs need two or more stores with data, one for each. Make them with "
            "stochpe precompute-epochs."
        )

    total_trace = sum(traces)
    w = np.array(traces) / total_trace
    pair_weights = np.outer(w, w) - np.diag(w**2)
    multipoles = [_stack(of_epochs) for of_epochs in zip(*by_epoch, strict=True)]
    norm = pair_weights.sum() * (2 * np.arange(len(multipoles)) + 1)
    products = [multipole.clean @ multipole.clean.T for multipole in multipoles]
    c_ell = np.array([np.vdot(pair_weights, product) for product in products]) / norm

    cross_products = np.sum(summed_projector**2, axis=1) - same_epoch_products
    kept = per_degree(cross_products / (total_trace**2 * pair_weights.sum()))

    shot_noise = _fit_shot_noise(multipoles, w, c_ell)
    variances = []
    for multipole in multipoles:
        from_shot_noise = shot_noise * multipole.projector / w[:, np.newaxis, np.newaxis]
        covariance = (multipole.noise + from_shot_noise).reshape(w.size, -1)
        variances.append(2 * np.vdot(pair_weights**2, covariance @ covariance.T))
    return CrossPower(c_ell, np.sqrt(variances) / norm, kept.clip(0, 1), shot_noise, best_fits)


def _split_by_degree(clean: Coefficients, projector: Floats) -> list[_Multipole]:
    multipoles = []
    for ell in range(lmax_of(clean.mean.size) + 1):
        rows = modes_of_degree(ell)
        noise = clean.spread[rows] @ clean.spread[rows].T
        # The copy lets the whole projector be freed.
        multipoles.append(_Multipole(clean.mean[rows], noise, projector[rows, rows].copy()))
    return multipoles


def _stack(epochs: Sequence[_Multipole]) -> _Multipole:
    return _Multipole(
        clean=np.array([epoch.clean for epoch in epochs]),
        noise=np.array([epoch.noise for epoch in epochs]),
        projector=np.array([epoch.projector for epoch in epochs]),
    )


def _fit_shot_noise(multipoles: Sequence[_Multipole], w: Floats, c_ell: Floats) -> float:
    """Fit a white level n, which is n / w in each epoch, to the differences between epochs.

    An epoch's own power exceeds the cross power by that of its noise N and its shot noise:

        ⟨Σ_m a_eℓm²⟩ − (2ℓ+1) C_ℓ = tr N_e + (n / w_e) tr P_e

    That is summed over the epochs with the weights w (1 − w), and fitted over ℓ.
    """
    own_power = np.array([np.sum(multipole.clean**2, axis=1) for multipole in multipoles])
    noise_power = np.array([multipole.noise.trace(axis1=1, axis2=2) for multipole in multipoles])
    modes_kept = np.array([multipole.projector.trace(axis1=1, axis2=2) for multipole in multipoles])

    epoch_weights = w * (1 - w)
    noise = noise_power @ epoch_weights
    lasting = epoch_weights.sum() * (2 * np.arange(c_ell.size) + 1) * c_ell
    excess = own_power @ epoch_weights - noise - lasting
    response = modes_kept @ (1 - w)

    used = response > _LEAST_KEPT * response.max()
    level = 0.0
    for _ in range(3):  # each ℓ is weighted by its variance, to which the level adds
        scatter = noise[used] / response[used] + level
        weight = (scatter.min() / scatter) ** 2
        level = max(float(weight @ excess[used] / (weight @ response[used])), 0.0)
    return level

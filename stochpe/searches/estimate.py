"""The maximum-likelihood amplitudes of a model whose spectra and skies are fixed.

The power-law-integrated sensitivity curve (Thrane and Romano, arXiv:1310.5300).
"""

from collections.abc import Collection, Sequence

import numpy as np
from scipy.interpolate import CubicHermiteSpline

from stochpe.arrays import Floats
from stochpe.errors import StochpeError, no_spectrum
from stochpe.likelihood.filters import Filters, match, require_magnetic_cover
from stochpe.models.components import Component, Signal
from stochpe.models.model import (
    Model,
    amplitude_names,
    fixed_values,
    free_names,
    signals_of,
)
from stochpe.store.selection import BaselineData


def _require_fixed(names: Collection[str], model: Model, command: str) -> None:
    if free := [name for name in free_names(model) if name in names]:
        raise StochpeError(
            f"{command} needs a number for {', '.join(free)}. Fix it in the model, or use fit."
        )


def check_spectrum_flags(who: str, alpha: object, model: object, polarisation: str | None) -> None:
    if (alpha is None) == (model is None):
        raise StochpeError(f"{who} needs one spectrum. Give either --alpha or --model.")
    if model is not None and polarisation is not None:
        raise StochpeError("--polarisation goes with --alpha. Set it in the model instead.")


def power_law_model(alpha: float | None, polarisation: str | None) -> Model:
    spectrum = {"kind": "power-law", "alpha": alpha}
    return Model(Component(sky="isotropic", spectrum=spectrum, polarisation=polarisation))


def lone_spectrum(model: Model, command: str) -> Signal:
    """Return the only component of a model that is to give just a spectrum."""
    [signal, *others] = signals_of(model)
    if others:
        raise StochpeError("A map is made for one spectrum. Give a model with one component.")
    if signal.magnetic:
        raise StochpeError("Magnetic noise has no sky. Give a model of gravitational waves.")
    _require_fixed(signal.wave_parameter_names, model, command)
    return signal


def best_amplitudes(filters: Filters) -> tuple[Floats, Floats]:
    """Return M⁻¹v and its covariance (2M)⁻¹, where v_a = Σ u_a x_a and M_ab = Σ u_a u_b F_ab."""
    model = filters.model
    shapes = np.array(
        [s.shape(filters.frequencies, fixed_values(model)) for s in signals_of(model)]
    ).T
    vector, matrix = np.zeros(shapes.shape[1]), np.zeros((shapes.shape[1],) * 2)
    for output in filters.outputs:
        u = filters.at_bins_of(shapes, output)
        vector += np.einsum("fa,fa->a", u, output.x)
        matrix += np.einsum("fa,fab,fb->ab", u, output.fisher, u)

    # Components may share an amplitude.
    own = np.equal.outer(amplitude_names(model), [one.amplitude_name for one in signals_of(model)])
    vector, matrix = own @ vector, own @ matrix @ own.T
    if not (np.isfinite(matrix).all() and (np.diag(matrix) > 0).all()):
        require_magnetic_cover(filters)
        raise no_spectrum()
    scale = np.outer(*[np.diag(matrix) ** -0.5] * 2)
    if np.linalg.eigvalsh(matrix * scale)[0] < 1e-12:
        raise StochpeError("The data cannot tell the components apart. Drop one, or raise lmax.")
    inverse = np.linalg.inv(matrix * scale) * scale
    return inverse @ vector, inverse / 2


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

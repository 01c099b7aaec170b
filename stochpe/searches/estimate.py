"""Searches with a fixed spectrum: the best amplitudes, and the sensitivity to power laws.

With its spectra and skies fixed, a model is linear in its amplitudes, so no sampler is needed.
"""

from collections.abc import Collection, Sequence

import numpy as np
from scipy.interpolate import CubicHermiteSpline

from stochpe.arrays import Floats
from stochpe.errors import StochpeError, no_spectrum
from stochpe.likelihood.filters import Filters, match, require_magnetic_cover
from stochpe.models.components import Component, Signal
from stochpe.models.model import Model, amplitude_names, fixed_values, free_names, signals_of
from stochpe.store.selection import BaselineData

#: Components cannot be told apart if their correlation matrix has an eigenvalue below this.
_DEGENERATE = 1e-12
#: The indices of power laws at which sigma is worked out. The steepest are Thrane and Romano's.
_INDICES = np.linspace(-8, 8, 65)
#: Those at which it is interpolated, for the envelope.
_FINE_INDICES = np.linspace(-8, 8, 3201)


def best_amplitudes(filters: Filters) -> tuple[Floats, Floats]:
    """Return the maximum-likelihood amplitudes of a model whose other parameters are fixed.

    With u_a(f) the shape of each component's spectrum, and sums over frequencies and baselines,

        ε = M⁻¹v,      v_a = Σ u_a x_a,      M_ab = Σ u_a u_b F_ab

    Returns
    -------
    amplitudes : (n_amplitude,) array
        In the order of `amplitude_names`.
    covariance : (n_amplitude, n_amplitude) array
        It is (2M)⁻¹.
    """
    signals = signals_of(filters.model)
    values = fixed_values(filters.model)
    shapes = np.array([signal.shape(filters.frequencies, values) for signal in signals]).T
    vector = np.zeros(len(signals))
    matrix = np.zeros((len(signals), len(signals)))
    for output in filters.outputs:
        u = filters.at_bins_of(shapes, output)
        vector += np.einsum("fa,fa->a", u, output.x)
        matrix += np.einsum("fa,fab,fb->ab", u, output.fisher, u)

    # Components may share an amplitude.
    of_components = [signal.amplitude_name for signal in signals]
    sharing = np.equal.outer(amplitude_names(filters.model), of_components)
    vector = sharing @ vector
    matrix = sharing @ matrix @ sharing.T
    if not (np.isfinite(matrix).all() and (np.diag(matrix) > 0).all()):
        require_magnetic_cover(filters)
        raise no_spectrum()

    # Amplitudes may differ by many powers of ten, so M is inverted with ones on its diagonal.
    inverse_root = np.diag(matrix) ** -0.5
    scale = np.outer(inverse_root, inverse_root)
    correlation = matrix * scale
    if np.linalg.eigvalsh(correlation)[0] < _DEGENERATE:
        raise StochpeError("The data cannot tell the components apart. Drop one, or raise lmax.")
    inverse = np.linalg.inv(correlation) * scale
    return inverse @ vector, inverse / 2


def power_law_sensitivity(fishers: Sequence[tuple[Floats, Floats]], frequency: Floats) -> Floats:
    """Return the power-law-integrated sensitivity curve (Thrane and Romano, arXiv:1310.5300).

    It is the envelope of the power laws Ω(f) that would be measured at 1σ, for which 2 Σ Ω² F = 1.

    Parameters
    ----------
    fishers : sequence of pairs of (n_bin,) arrays
        Each baseline's frequencies in Hz, and its F(f) per unit of Ω.
    frequency : (n_frequency,) array, in Hz
        Where the curve is wanted.

    Returns
    -------
    (n_frequency,) array of Ω_GW
    """
    bins = np.concatenate([bins for bins, _ in fishers])
    fisher = np.concatenate([fisher for _, fisher in fishers])
    pivot = np.sqrt(bins.min() * bins.max())
    log_ratio = np.log(bins / pivot)

    # ln σ is smooth in the index, so it is interpolated from a few, with its slope at each.
    log_sigmas = []
    slopes = []
    for index in _INDICES:
        information = np.exp(2 * index * log_ratio) * fisher
        total = information.sum()
        log_sigmas.append(-np.log(2 * total) / 2)
        slopes.append(-(information @ log_ratio) / total)
    log_sigma = CubicHermiteSpline(_INDICES, log_sigmas, slopes)(_FINE_INDICES)

    log_omega = log_sigma + np.outer(np.log(frequency / pivot), _FINE_INDICES)
    return np.exp(np.max(log_omega, axis=1))


def isotropic_sensitivity(data: BaselineData) -> tuple[Floats, Floats]:
    """Return frequencies across a baseline's band, and its isotropic sensitivity there."""
    model = Model(Component(sky="isotropic", spectrum="power-law"))
    [output] = match([data], model).outputs
    frequency = np.geomspace(output.frequency[0], output.frequency[-1], 200)
    return frequency, power_law_sensitivity([(output.frequency, output.fisher[:, 0, 0])], frequency)


def check_spectrum_flags(who: str, alpha: object, model: object, polarisation: str | None) -> None:
    """Refuse options that do not give a map's spectrum in exactly one way."""
    if (alpha is None) == (model is None):
        raise StochpeError(f"{who} needs one spectrum. Give either --alpha or --model.")
    if model is not None and polarisation is not None:
        raise StochpeError("--polarisation goes with --alpha. Set it in the model instead.")


def power_law_model(alpha: float | None, polarisation: str | None) -> Model:
    """Return the model that `--alpha` stands for. A map makes no use of its sky."""
    spectrum = {"kind": "power-law", "alpha": alpha}
    return Model(Component(sky="isotropic", spectrum=spectrum, polarisation=polarisation))


def lone_spectrum(model: Model, command: str) -> Signal:
    """Return the only component of a model that is to give just a spectrum."""
    [signal, *others] = signals_of(model)
    if others:
        raise StochpeError("A map is made for one spectrum. Give a model with one component.")
    if signal.magnetic:
        raise StochpeError("Magnetic noise has no sky. Give a model of gravitational waves.")
    require_fixed(signal.wave_parameter_names, model, command)
    return signal


def require_fixed(names: Collection[str], model: Model, command: str) -> None:
    """Refuse a model in which any of these parameters is free."""
    free = [name for name in free_names(model) if name in names]
    if free:
        raise StochpeError(
            f"{command} needs a number for {', '.join(free)}. Fix it in the model, or use fit."
        )

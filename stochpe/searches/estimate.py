"""The maximum-likelihood amplitudes of a model whose spectra and skies are fixed."""

from collections.abc import Collection
from typing import Any

import numpy as np

from stochpe.arrays import Floats
from stochpe.caveats import warn
from stochpe.errors import StochpeError, no_spectrum
from stochpe.files.settings import spelling_forgiven
from stochpe.likelihood.filters import Filters, match
from stochpe.likelihood.losses import about_losses, require_magnetic_cover
from stochpe.models.components import Component
from stochpe.models.model import (
    Model,
    ModelLike,
    amplitude_names,
    as_model,
    fixed_values,
    free_names,
    random_signals,
    signals_of,
)
from stochpe.models.responses import ExactPoint
from stochpe.models.signal import Signal
from stochpe.physics.grid import Band
from stochpe.quality.exclusions import FileLists
from stochpe.searches.checks.assumptions import about_ignored_calibration
from stochpe.searches.checks.fits import about_model
from stochpe.searches.checks.strength import about_strength
from stochpe.store.read import Stores
from stochpe.store.selection import select_data, settle_lmax, standing_caveats


@spelling_forgiven
def estimate(
    stores: Stores,
    model: ModelLike,
    *,
    baselines: str | list[str] | None = None,
    band: Band | None = None,
    notch: FileLists = None,
) -> dict[str, Any]:
    """Return each best amplitude and its sigma, as `stochpe estimate --json` prints them.

    All parameters but the amplitudes must be fixed. The amplitudes are estimated together, and
    their priors and the calibration errors are ignored. The arguments are those of `Likelihood`.
    """
    model = as_model(model)
    if random := random_signals(model):
        raise StochpeError(
            f"estimate needs a known sky, and {random[0].sky_name} is random. Use fit, or map."
        )
    names = amplitude_names(model)
    _require_fixed(set(free_names(model)).difference(names), model, "estimate")
    data = select_data(stores, baselines=baselines, band=band, notch=notch)
    filters = match(data, model)
    best, covariance = best_amplitudes(filters)
    sigma = np.sqrt(np.diag(covariance))

    # Noise alone gives estimates of a sigma or two, which say nothing of a signal's power.
    detected = dict(zip(names, np.where(best > 3 * sigma, best, 0.0), strict=True))
    caveats = [
        *standing_caveats(data, model),
        *about_ignored_calibration(model, "estimate"),
        *about_model(filters, dict(zip(names, best, strict=True)), with_calibration=False),
        *about_losses(filters, detected),
        *about_strength(filters, detected),
    ]
    return {
        "parameters": {
            name: {"estimate": float(value), "sigma": float(error)}
            for name, value, error in zip(names, best, sigma, strict=True)
        },
        "correlation": (covariance / np.outer(sigma, sigma)).tolist(),
        "reference_frequency": model.reference_frequency,
        "hubble_constant": model.hubble_constant,
        "lmax": settle_lmax(data, model.lmax),
        "exact_points": any(isinstance(one, ExactPoint) for one in filters.responses),
        "data": [one.describe() for one in data],
        "warnings": warn(caveats),
    }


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

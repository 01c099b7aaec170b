"""."""

from typing import Any

import numpy as np

from stochpe.diagnostics.fits import about_ignored_calibration, about_model
from stochpe.diagnostics.losses import about_losses
from stochpe.diagnostics.register import warn
from stochpe.diagnostics.strength import about_strength
from stochpe.errors import StochpeError
from stochpe.io.exclusions import FileLists
from stochpe.io.settings import spelling_forgiven
from stochpe.likelihood.filters import match
from stochpe.models.model import ModelLike, amplitude_names, as_model, free_names, random_signals
from stochpe.physics.grid import Band
from stochpe.response.skies import ExactPoint
from stochpe.searches.estimate import _require_fixed, best_amplitudes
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

"""Warnings that a result does not mean what it seems to."""

from typing import Any

import numpy as np

from stochpe.inference.posterior import Posterior
from stochpe.inference.projection import Projection
from stochpe.models.model import fixed_values, signals_of
from stochpe.models.signal import Values

#: A signal with this part of the noise's power raises the CSD's variance by a tenth.
_WEAK = 0.05
_LEAST_INFORMATION = 0.01
#: A posterior presses on an edge if the gap is under this part of its own half-width.
_PRESSING = 0.1


def about_sky(projection: Projection) -> list[str]:
    anisotropic = any(signal.highest_ell(1) for signal in signals_of(projection.model))
    if anisotropic and projection.lmax == 0 and projection.model.lmax is None:
        return [
            "The data has lmax 0, at which every sky is isotropic. The model's sky has no effect."
        ]
    return []


def about_strength(projection: Projection, values: Values) -> list[str]:
    """Compare the signal's power with the noise's, at the frequencies that measure the signal."""
    values = {**fixed_values(projection.model), **values}
    spectra = np.array(
        [one.omega(projection.nodes, values) for one in signals_of(projection.model)]
    ).T
    total = weighted = 0.0
    for view in projection.views:
        omega = spectra[np.searchsorted(projection.nodes[:-1], view.frequency)]
        information = np.einsum("fa,fab,fb->f", omega, view.fisher, omega)
        weighted += np.sum(information * abs(omega.sum(axis=1)) / view.noise_omega)
        total += information.sum()
    if not weighted > _WEAK * total:
        return []
    return [
        f"The signal is not weak: its power is up to about {weighted / total:.2g} times the "
        "detector noise's. The likelihood leaves it out of the variance, so unless the PSDs were "
        "measured with the signal in them, errors and ln B are optimistic."
    ]


def about_posterior(posterior: Posterior, priors: Any, amplitudes: list[str]) -> list[str]:
    warnings = []
    # A sampler's estimate of the information is noisy, but a flat likelihood is plain to see.
    if min(posterior.information, np.ptp(posterior.log_likelihood)) < _LEAST_INFORMATION:
        warnings.append("The data does not constrain the model: any limit is the prior's own.")
    for name, prior in priors.items():
        limits = posterior.quantiles(posterior.samples[name], [0.01, 0.5, 0.99])
        low, middle, high = prior.cdf(limits)
        # An amplitude always reaches down to its prior's lower edge if nothing is detected, and
        # any other parameter fills its prior if the data says little about it.
        measured = high - low < 0.5 and prior.boundary != "periodic"
        edges = []
        if (name in amplitudes or measured) and 1 - high <= _PRESSING * (high - middle):
            edges.append(("upper", prior.maximum))
        if measured and name not in amplitudes and low <= _PRESSING * (middle - low):
            edges.append(("lower", prior.minimum))
        warnings += [
            f"The posterior of {name} presses against the prior's {side} edge, {edge:g}, which "
            "therefore shapes the result. Widen the prior."
            for side, edge in edges
            if np.isfinite(edge)
        ]
    return warnings

"""With a fixed spectrum, the sum over frequency is done once for every sky: ln L = r·X − ½ r·Γr.

r holds the sky's Ω_GW(f_ref, n̂) per steradian, in real harmonics.
"""

from collections.abc import Callable, Iterator, Sequence
from functools import partial

import numpy as np

from stochpe.arrays import Complexes, Floats
from stochpe.likelihood.filters import Filters
from stochpe.likelihood.knots import Band, gather, light_time
from stochpe.likelihood.terms import Totals
from stochpe.models.model import Model, fixed_values, frequencies_of, signals_of
from stochpe.models.signal import Values
from stochpe.physics import moments
from stochpe.physics.harmonics import modes
from stochpe.physics.overlap import overlap
from stochpe.physics.polarisation import mixed
from stochpe.physics.real_harmonics import real_basis, real_coefficients
from stochpe.physics.templates import power_per_omega
from stochpe.store.selection import NO_OVERLAP, BaselineData

#: A map inverts Γ, so the knots must be good to rounding.
_TOLERANCE = 1e-16
_BINS_AT_ONCE = 512


def broadband(data: BaselineData, model: Model, lmax: int) -> tuple[Complexes, Complexes]:
    """Return Σ_f u X_ℓm(f) and Σ_f u² Γ(f) over f > 0, where P_ℓm(f) = u(f) Ω_ℓm."""
    [signal], (_, m) = signals_of(model), modes(lmax)

    def scale(frequency: Floats) -> Floats:
        shape = signal.shape(frequencies_of(model, frequency), fixed_values(model))
        return shape * power_per_omega(frequency, model.hubble_constant) * np.sqrt(4 * np.pi)

    dirty, fisher = np.zeros(m.size, np.complex128), np.zeros((m.size, m.size), np.complex128)
    if not (bins := data.frequencies()).size:
        return dirty, fisher
    for frequency, sums in _on_knots(data, bins, lmax, scale, signal.polarisation.varies):
        shares = signal.polarisation.shares(frequency, fixed_values(model))
        orf = mixed(shares, partial(overlap, data.record.pair, frequency, lmax))
        weights = moments.weight_matrix(sums.weight_moment)
        for order in range(-lmax, lmax + 1):  # all rows of one m share their weights
            rows = m == order
            fisher[rows] += orf[:, rows].conj().T @ (weights[:, order + lmax, m + lmax] * orf)
        dirty += moments.dirty_map(orf, m, sums.data_moment).sum(axis=0)
    return dirty, fisher


def _on_knots(
    data: BaselineData, bins: Floats, lmax: int, scale: Callable[[Floats], Floats], rough: bool
) -> Iterator[tuple[Floats, moments.Sums]]:
    """Yield the scaled moments. For a response that may be `rough`, the knots are the bins."""
    if rough:
        for frequency, _, sums in data.chunks(NO_OVERLAP, lambda *_: moments.Reach.of(lmax)):
            u = scale(frequency)[:, np.newaxis]
            sums = sums._replace(
                data_moment=u * sums.data_moment, weight_moment=u**2 * sums.weight_moment
            )
            for first in range(0, frequency.size, _BINS_AT_ONCE):
                yield frequency[own := slice(first, first + _BINS_AT_ONCE)], sums.at(own)
    else:
        bands = Band.across(bins, 2 * light_time([data]), _TOLERANCE)
        each = gather([data], bands, lambda *_: moments.Reach.of(lmax), scale)
        sums = moments.Sums._make(map(np.concatenate, zip(*each, strict=True)))
        yield np.concatenate([band.knots for band in bands]), sums


def in_real_harmonics(
    data: Sequence[BaselineData], model: Model, lmax: int
) -> tuple[Floats, Floats]:
    """Return X and Γ, summed over the data."""
    dirty, fisher = broadband(data[0], model, lmax)
    for one in data[1:]:
        more = broadband(one, model, lmax)
        dirty += more[0]
        fisher += more[1]
    basis = real_basis(lmax)
    return 2 * (basis.conj().T @ dirty).real, 2 * (basis.conj().T @ fisher @ basis).real


class FixedSpectrum:
    """One component whose sky is sampled and whose spectrum is not. A sample costs O(modes²)."""

    def __init__(self, filters: Filters) -> None:
        self._lmax, [self._signal] = filters.lmax, signals_of(filters.model)
        self._at = frequencies_of(filters.model, np.empty(0))
        groups = filters.by_calibration()
        self.terms = [Totals(width) for width, _ in groups]
        self._sums = [
            in_real_harmonics([one.data for one in outputs], filters.model, self._lmax)
            for _, outputs in groups
        ]

    def signals(self, values: Values) -> list[Floats]:
        r = real_coefficients(self._signal.harmonics(self._lmax, self._at, values))
        r *= values[self._signal.amplitude_name] / np.sqrt(4 * np.pi)
        return [
            Totals.signal(r @ x[: r.size] / 2, r @ fisher[: r.size, : r.size] @ r / 2)
            for x, fisher in self._sums
        ]

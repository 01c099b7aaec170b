"""Real harmonics of even or of odd ℓ, as a baseline sees them.

As γ(−n̂) = conj(γ(n̂)), even ℓ gives the real part of the CSD and odd ℓ the imaginary part. Those
have independent noise, so the Fisher matrix has a block for each. In either, harmonic a gives

    Σ_L j_L(2πf|b|/c) k_La(φ)

for a real k, which has only the order |m| of a. Sums over frequency then need only the few j_L.
"""

from collections.abc import Sequence

import numpy as np

from stochpe.arrays import Complexes, Floats, Ints
from stochpe.physics.day import day_waves
from stochpe.physics.detectors import Baseline
from stochpe.physics.harmonics import modes
from stochpe.physics.overlap import plane_wave_terms
from stochpe.physics.polarisation import Mode
from stochpe.physics.real_harmonics import real_basis


def part(values: Complexes, odd: bool) -> Floats:
    """Return the part of a CSD that harmonics of this parity give."""
    return values.imag if odd else values.real


class SeenHarmonics:
    """Some real harmonics, all of one parity, on even steps of the sidereal day."""

    def __init__(
        self, pair: Baseline, kinds: Sequence[Mode], lmax: int, chosen: Ints, odd: bool, steps: int
    ) -> None:
        self._pair, self._lmax = pair, lmax
        # Only the circular antenna product is odd in n̂.
        self._degrees = {kind: slice(odd ^ (kind == "circular"), None, 2) for kind in kinds}
        kernel = np.concatenate(
            [
                plane_wave_terms(pair, np.empty(0), lmax, kind)[1][own]
                for kind, own in self._degrees.items()
            ]
        )
        m, waves = modes(lmax)[1], day_waves(lmax, steps)
        basis = real_basis(lmax)[:, chosen]
        #: k, of shape (step, L, harmonic).
        self.on_day = np.array([part((kernel * wave) @ basis, odd) for wave in waves[m + lmax].T])

        # The same by order: each harmonic is a row among those of its |m|, over cos and sin and L.
        self._waves = np.stack([waves[lmax:].real, waves[lmax:].imag], axis=1).reshape(-1, steps)
        order = abs(m[chosen])
        series = self._by_order(self.on_day)[order, :, np.arange(order.size)]
        rank = np.tril(order[:, np.newaxis] == order, -1).sum(axis=1)
        self._rows = np.zeros((lmax + 1, rank.max(initial=0) + 1, series.shape[1]))
        self._rows[order, rank] = series * np.where(order, 2, 1)[:, np.newaxis] / steps
        self._places = order, rank

    def radial(self, frequency: Floats) -> dict[Mode, Floats]:
        """Return the j_L, of shape (frequency, L), that go with each polarisation's rows of k."""
        bessel = plane_wave_terms(self._pair, frequency, self._lmax)[0]
        return {kind: bessel[:, own] for kind, own in self._degrees.items()}

    def project(self, series: Floats) -> Floats:
        """Return Σ_φ Σ_L k_La series, of shape (harmonic, column), from (step, L, column)."""
        return np.asarray((self._rows @ self._by_order(series))[self._places])

    def _by_order(self, series: Floats) -> Floats:
        steps, count, columns = series.shape
        by_order = self._waves @ series.reshape(steps, -1)
        return by_order.reshape(self._lmax + 1, 2 * count, columns)

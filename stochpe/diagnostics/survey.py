"""The full check of a baseline: its mean over time, and each other sidereal order, in every bin.

The mean is z₀ = D₀ / √W₀. An order m ≠ 0 is taken less the part that the mean explains, so a steady
line shows in z₀ alone however uneven the weights are:

    z_m = (D_m − D₀ W_−m / W₀) / √(W₀ − |W_m|² / W₀)
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from stochpe.arrays import Bools, Complexes, Floats
from stochpe.diagnostics.residuals import Deviates, Norms, Residual
from stochpe.physics.detectors import Baseline
from stochpe.physics.moments import EquivalentDay, Reach, Sums, central_orders, inner
from stochpe.store.schema import Products
from stochpe.store.selection import NO_OVERLAP, BaselineData, ReachOf

#: An order is not measured apart from the mean if less than this part of its variance is its own.
_LEAST_OWN = 1e-6
#: Given a chunk, it returns the signal h_m(f) that is to be taken off.
SignalOf = Callable[[Products], Complexes]


@dataclass(frozen=True, eq=False)
class Survey:
    residual: Residual
    #: C/σ in each bin, with the sigma of a real part. It is real for an isotropic spectrum.
    ratio: Floats | Complexes
    mean: Deviates
    #: None if the store has no other orders, or too few segments to measure any.
    orders: Deviates | None

    def with_sums(self, more: list[Deviates]) -> "Survey":
        return replace(self, residual=replace(self.residual, sums=[*self.residual.sums, *more]))

    def in_bands(self, kept: Bools) -> list[Deviates]:
        """Return the mean of C/σ over its own sigma, in wide bands."""
        return [
            Deviates.in_bands(self.mean.frequency, self.ratio * kept, self.mean.freedoms * kept)
        ]

    def describe(self, lines: Bools, trials: int) -> dict[str, Any]:
        """Return its part of the summary. The scatters leave the `lines` out."""
        residual, norms = self.residual, self.residual.norms

        def bin_of(z: Deviates, place: int) -> dict[str, float]:
            # Šidák's allowance for trials, which errs on the safe side if they are correlated.
            chance = min(float(z.chance(place, norms.tails)), 1 - 1e-16)
            p_value = -np.expm1(trials * np.log1p(-chance))
            frequency, sigmas = float(z.frequency[place]), float(z.sigmas(place))
            return {"frequency": frequency, "sigmas": sigmas, "p_value": float(p_value)}

        def totals(z: Deviates) -> dict[str, float]:
            return {
                "chi_square": float(z.freedoms @ z.power),
                "degrees_of_freedom": float(z.freedoms.sum()),
            }

        def scatter(z: Deviates) -> dict[str, Any]:
            power = z.mean_power(~lines)
            return {"scatter": power and power**0.5, "loudest": bin_of(z, int(np.argmax(z.peak)))}

        return {
            "baseline": residual.data.record.baseline,
            "bins": residual.frequency.size,
            **scatter(self.mean),
            "neighbour_correlation": self._neighbour_correlation(~lines),
            **totals(self.mean if norms.spectrum else residual.cells),
            "expected_ratio": norms.of_cells.expected,
            "orders": self.orders and scatter(self.orders) | totals(self.orders),
            "outliers": [
                bin_of(max(residual.sums, key=lambda z: float(z.sigmas(place))), place)
                for place in np.flatnonzero(lines).tolist()
            ],
        }

    def _neighbour_correlation(self, kept: Bools) -> float | None:
        step = self.residual.data.record.grid.step
        pairs = kept[:-1] & kept[1:] & (np.diff(self.mean.frequency) < 1.5 * step)
        earlier, later = self.ratio[:-1][pairs], self.ratio[1:][pairs]
        norm = np.linalg.norm(earlier) * np.linalg.norm(later)
        return float(np.vdot(earlier, later).real / norm) if norm else None


def survey(
    data: BaselineData, signal_of: SignalOf | None, reach_of: ReachOf | None = None
) -> Survey | None:
    """Read a baseline through. Return None if none of its bins has data.

    The orders up to its ℓmax are tested. `reach_of` says how far the signal's own go.
    """
    pieces, lmax = [], data.record.lmax

    def both(pair: Baseline, frequency: float) -> Reach:
        return Reach.of(max(lmax, reach_of(pair, frequency).orders if reach_of else 0))

    for chunk in data.chunks(lmax if signal_of else NO_OVERLAP, both):
        sums = chunk.sums
        moment, chi_square = sums.data_moment, sums.data_power
        if signal_of is not None:
            signal = central_orders(signal_of(chunk), sums.reach.orders)
            moment = moment - EquivalentDay(sums).weigh(signal)
            chi_square = chi_square - inner(signal, sums.data_moment + moment)
        moment, sums = central_orders(moment, lmax), sums.up_to(Reach.of(lmax))
        weight = sums.weight_moment[:, 0].real.copy()
        own = (moment[:, lmax].copy(), weight, chi_square, sums.data_power, sums.cell_count)
        pieces.append((chunk.frequency, *own, *_other_orders(moment, sums)))
    if not pieces:
        return None
    frequency, score, weight, chi_square, power, cells, *others = map(
        np.concatenate, zip(*pieces, strict=True)
    )
    ratio = np.divide(score, np.sqrt(abs(weight) / 2), out=np.zeros_like(score), where=weight > 0)
    if Norms.of(data.record).spectrum:
        ratio, mean = ratio.real, Deviates.of(frequency, score.real, weight / 2)
    else:
        mean = Deviates.of(frequency, score, weight)
    mean_power, peak, freedoms = others
    orders = (
        Deviates(frequency, mean_power, peak, freedoms, 2, 2 * lmax) if freedoms.any() else None
    )
    residual = Residual(data, [mean, *filter(None, [orders])], ratio.real, chi_square, power, cells)
    return Survey(residual, ratio, mean, orders)


def _other_orders(moment: Complexes, sums: Sums) -> tuple[Floats, Floats, Floats]:
    """Return the mean and the largest |z_m|² of each bin, and the freedoms that they are worth."""
    lmax, total = moment.shape[1] // 2, sums.weight_moment[:, :1].real
    with np.errstate(all="ignore"):
        shape = sums.weight_moment / total
        with_mean = np.concatenate([shape[:, lmax:0:-1], shape[:, : lmax + 1].conj()], axis=1)
        own = 1 - abs(with_mean) ** 2
        valid = (own > _LEAST_OWN) & (total > 0)
        power = abs(moment - with_mean * moment[:, [lmax]]) ** 2 / (own * total)
        power, count = np.where(valid, power, 0.0), valid.sum(axis=1)
        # Gaps in the day correlate the orders. No eigenvalue of W / W₀ is above this sum.
        independent = np.fmax(count / (2 * abs(shape).sum(axis=1) - 1), 1) * (count > 0)
    return power.sum(axis=1) / np.maximum(count, 1), power.max(axis=1), 2 * independent

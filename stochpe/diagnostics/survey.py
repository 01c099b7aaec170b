"""The full check of a baseline: its mean over time, and each other sidereal order, in every bin.

The mean is z₀ = D₀ / √W₀. An order m ≠ 0 is taken less the part that the mean explains, so a steady
line shows in z₀ alone however uneven the weights are:

    z_m = (D_m − D₀ W_−m / W₀) / √(W₀ − |W_m|² / W₀)
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from stochpe.arrays import Bools, Complexes, Floats, Ints
from stochpe.diagnostics.deviates import Deviates
from stochpe.diagnostics.residuals import Norms, Residual
from stochpe.physics.detectors import Baseline
from stochpe.physics.moments import FoldedDay, HighestOrders, central_orders, inner
from stochpe.store.schema import Products
from stochpe.store.selection import NO_OVERLAP, BaselineData, ReachOf

#: An order is not measured apart from the mean if the mean leaves less than this of its variance.
_LEAST_UNEXPLAINED = 1e-6
#: Given a chunk, it returns the signal h_m(f) that is to be taken off.
SignalOf = Callable[[Products], Complexes]


@dataclass(frozen=True, eq=False)
class Survey:
    """One baseline's residual in every bin and sidereal order."""

    residual: Residual
    #: C/σ in each bin, with the sigma of a real part. It is real for an isotropic spectrum.
    ratio: Floats | Complexes
    #: z₀.
    mean: Deviates
    #: z_m for m ≠ 0. None if the store has no other orders, or too few segments to measure any.
    orders: Deviates | None

    def with_sums(self, more: list[Deviates]) -> "Survey":
        """Return it with further sums over time among those that are tested."""
        residual = replace(self.residual, sums=[*self.residual.sums, *more])
        return replace(self, residual=residual)

    def in_bands(self, kept: Bools) -> list[Deviates]:
        """Return the mean of C/σ over its own sigma, in wide bands."""
        return [Deviates.in_bands(self.mean.frequency, self.ratio * kept, self.mean.dof * kept)]

    def describe(self, lines: Bools, trials: int) -> dict[str, Any]:
        """Return its part of `check`'s summary. The scatters leave the `lines` out."""
        residual = self.residual
        orders = None
        if self.orders:
            orders = self._scatter(self.orders, ~lines, trials) | _total_chi_square(self.orders)

        outliers = []
        for index in np.flatnonzero(lines).tolist():
            sigmas = [z.sigmas(index) for z in residual.sums]
            loudest = residual.sums[int(np.argmax(sigmas))]
            outliers.append(self._describe_bin(loudest, index, trials))

        return {
            "baseline": residual.data.record.baseline,
            "bins": residual.frequency.size,
            **self._scatter(self.mean, ~lines, trials),
            "neighbour_correlation": self._neighbour_correlation(~lines),
            **_total_chi_square(self.mean if residual.norms.spectrum else residual.cells),
            "expected_ratio": residual.norms.of_cells.expected,
            "orders": orders,
            "outliers": outliers,
        }

    def _scatter(self, z: Deviates, kept: Bools, trials: int) -> dict[str, Any]:
        power = z.mean_power(kept)
        return {
            "scatter": None if power is None else power**0.5,
            "loudest": self._describe_bin(z, int(np.argmax(z.peak)), trials),
        }

    def _describe_bin(self, z: Deviates, index: int, trials: int) -> dict[str, float]:
        chance = min(float(z.chance(index, self.residual.norms.tails)), 1 - 1e-16)
        # Šidák's allowance for trials, which errs on the safe side if they are correlated.
        p_value = -np.expm1(trials * np.log1p(-chance))
        return {
            "frequency": float(z.frequency[index]),
            "sigmas": float(z.sigmas(index)),
            "p_value": float(p_value),
        }

    def _neighbour_correlation(self, kept: Bools) -> float | None:
        are_adjoining = np.diff(self.mean.frequency) < 1.5 * self.residual.data.record.grid.step
        pairs = kept[:-1] & kept[1:] & are_adjoining
        lower = self.ratio[:-1][pairs]
        upper = self.ratio[1:][pairs]
        norm = np.linalg.norm(lower) * np.linalg.norm(upper)
        return float(np.vdot(lower, upper).real / norm) if norm else None


def _total_chi_square(z: Deviates) -> dict[str, float]:
    return {"chi_square": float(z.dof @ z.power), "degrees_of_freedom": float(z.dof.sum())}


class _BinSums(NamedTuple):
    """What a survey keeps of each bin, once the signal is taken off."""

    frequency: Floats
    #: D₀ and W₀.
    score: Complexes
    weight: Floats
    #: As in `Residual`.
    chi_square: Floats
    data_power: Floats
    cell_count: Ints
    #: The mean and the largest |z_m|² for m ≠ 0, and their degrees of freedom.
    order_power: Floats
    order_peak: Floats
    order_dof: Floats


def survey(
    data: BaselineData, signal_of: SignalOf | None, reach_of: ReachOf | None = None
) -> Survey | None:
    """Read a baseline through, and form z_m for the orders up to its ℓmax.

    Parameters
    ----------
    data : BaselineData
    signal_of : callable or None
        It gives the signal that is to be taken off each chunk.
    reach_of : callable, optional
        It says how far the signal's own orders go.

    Returns
    -------
    Survey, or None if no bin has data.
    """
    lmax = data.record.lmax

    def reach_needed(pair: Baseline, frequency: float) -> HighestOrders:
        signal_orders = reach_of(pair, frequency).orders if reach_of else 0
        return HighestOrders.of(max(lmax, signal_orders))

    chunks = data.chunks(lmax if signal_of else NO_OVERLAP, reach_needed)
    by_chunk = [_sum_chunk(chunk, signal_of, lmax) for chunk in chunks]
    if not by_chunk:
        return None
    bins = _BinSums._make(np.concatenate(arrays) for arrays in zip(*by_chunk, strict=True))

    sigma = np.sqrt(abs(bins.weight) / 2)
    ratio = np.divide(bins.score, sigma, out=np.zeros_like(bins.score), where=bins.weight > 0)
    if Norms.of(data.record).spectrum:
        ratio = ratio.real
        mean = Deviates.of(bins.frequency, bins.score.real, bins.weight / 2)
    else:
        mean = Deviates.of(bins.frequency, bins.score, bins.weight)

    sums = [mean]
    orders = None
    if bins.order_dof.any():
        orders = Deviates(
            bins.frequency,
            bins.order_power,
            bins.order_peak,
            bins.order_dof,
            parts=2,
            per_bin=2 * lmax,
        )
        sums.append(orders)
    residual = Residual(data, sums, ratio.real, bins.chi_square, bins.data_power, bins.cell_count)
    return Survey(residual, ratio, mean, orders)


def _sum_chunk(chunk: Products, signal_of: SignalOf | None, lmax: int) -> _BinSums:
    sums = chunk.sums
    data_moment = sums.data_moment
    chi_square = sums.data_power
    if signal_of is not None:
        signal = central_orders(signal_of(chunk), sums.reach.orders)
        data_moment = data_moment - FoldedDay(sums).weigh(signal)
        chi_square = chi_square - inner(signal, sums.data_moment + data_moment)

    data_moment = central_orders(data_moment, lmax)
    weight_moment = sums.up_to(HighestOrders.of(lmax)).weight_moment
    # The copies let the chunk's whole moments be freed.
    return _BinSums(
        chunk.frequency,
        data_moment[:, lmax].copy(),
        weight_moment[:, 0].real.copy(),
        chi_square,
        sums.data_power,
        sums.cell_count,
        *_other_orders(data_moment, weight_moment),
    )


def _other_orders(
    data_moment: Complexes, weight_moment: Complexes
) -> tuple[Floats, Floats, Floats]:
    """Form z_m for m ≠ 0, by the equation at the top of this module.

    Parameters
    ----------
    data_moment : (n_frequency, 2 lmax + 1) complex array
        D_m, from m = −ℓmax.
    weight_moment : (n_frequency, 2 lmax + 1) complex array
        W_k, from k = 0.

    Returns
    -------
    power, peak, dof : (n_frequency,) arrays
        The mean and the largest |z_m|², and the degrees of freedom that they are worth.
    """
    lmax = data_moment.shape[1] // 2
    weight = weight_moment[:, :1].real
    with np.errstate(all="ignore"):
        by_lag = weight_moment / weight
        # W_−m / W₀, which is each order's correlation with the mean.
        correlation = np.concatenate([by_lag[:, lmax:0:-1], by_lag[:, : lmax + 1].conj()], axis=1)
        unexplained = 1 - abs(correlation) ** 2
        is_measured = (unexplained > _LEAST_UNEXPLAINED) & (weight > 0)
        n_measured = is_measured.sum(axis=1)

        power = abs(data_moment - correlation * data_moment[:, [lmax]]) ** 2 / (
            unexplained * weight
        )
        power = np.where(is_measured, power, 0.0)

        # Gaps in the day correlate the orders. No eigenvalue of W / W₀ is above this bound.
        bound = 2 * abs(by_lag).sum(axis=1) - 1
        n_independent = np.where(n_measured > 0, np.fmax(n_measured / bound, 1), 0.0)
    return power.sum(axis=1) / np.maximum(n_measured, 1), power.max(axis=1), 2 * n_independent

"""The broadband radiometer: a point source with a fixed spectrum, anywhere on the sky.

One pass over the data puts the spectrum into the moments on knots, bin by bin, so it may be as
rough as it likes. For a p-value, the noise of a narrow band is drawn as that of one bin, with the
covariance Σ u² W_{m'−m}, so the cost does not depend on the number of bins.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from itertools import product
from typing import NamedTuple, TypedDict

import numpy as np
from scipy.special import ndtr

from stochpe.arrays import Complexes, Floats, Singles
from stochpe.errors import StochpeError, no_spectrum
from stochpe.likelihood.calibration import Calibration, calibration_of
from stochpe.likelihood.compression import Subband, fringe_delay
from stochpe.log import progress
from stochpe.models.model import Model, fixed_values, frequencies_of, signals_of
from stochpe.physics.detectors import Baseline
from stochpe.physics.moments import HighestOrders, Sums, day_steps, day_weights, in_time
from stochpe.physics.polarisation import Mode, mixed
from stochpe.physics.rings import Ring, around, as_series, at_angles
from stochpe.physics.units import power_per_omega
from stochpe.response.beams import BEAM_LAGS, Weights, WeightsInBands, wavenumber
from stochpe.response.overlap import Overlap, highest_order, point_reach, sidereal_orders
from stochpe.searches.injection import weight_root
from stochpe.searches.limits import upper_limit
from stochpe.searches.peaks import (
    DRAWS_AT_ONCE,
    LEAST_P_VALUE,
    Draws,
    Located,
    Peak,
    SkySearch,
    chance_in_any,
)
from stochpe.searches.targets import Target, angles_of
from stochpe.store.selection import NO_OVERLAP, BaselineData

#: Those of the maps that have any, as FITS writes them.
UNITS = {"flux_upper_limit": "erg cm-2 s-1 Hz-1"}
_TOLERANCE = 1e-11
#: A pixel whose F is below this part of the largest is not seen at all.
_BLIND = 1e-13
#: Draws of noise leave out the highest frequencies, up to this part of all the weight.
_NEGLIGIBLE = 1e-6
_BANDS_AT_ONCE = 24
#: The numbers in a block of responses, and in a batch of draws.
_RESPONSES_AT_ONCE = 2**18
_NOISE_AT_ONCE = 2**25


class Maps(NamedTuple):
    """Of ε and of the flux, in the directions of some rings. One that is not seen has NaN."""

    estimate: Floats
    sigma: Floats
    snr: Floats
    upper_limit: Floats
    flux_upper_limit: Floats


class Amplitude(TypedDict):
    """A source's ε in one direction and its flux, each with its sigma, as a summary holds them."""

    estimate: float
    sigma: float
    flux: float
    flux_sigma: float


class TargetResult(Amplitude):
    """What the radiometer finds in the exact direction of a target."""

    name: str
    #: Where it is sought, and where it was given if it has been precessed.
    ra_deg: float
    dec_deg: float
    ra_j2000_deg: float | None
    dec_j2000_deg: float | None
    snr: float
    p_value: float
    #: The chance of so high an SNR at any target. With no error, it is an upper bound.
    p_value_all_targets: float
    p_value_all_targets_error: float | None
    upper_limit: float
    flux_upper_limit: float


@dataclass(frozen=True, eq=False)
class Broadband:
    """One baseline's sums for one spectrum u(f)."""

    pair: Baseline
    #: For each sub-band and mode of polarisation, the overlap and Σ u D and Σ u² W on the knots.
    #: The stores of each calibration factor have sums of their own.
    on_knots: Sequence[tuple[Overlap, Sequence[Sums]]]
    #: The fractional error of each of those factors.
    errors: Sequence[float]
    weights: Weights

    def series(self, dec: Floats) -> tuple[Complexes, Complexes]:
        """Return x and F per unit of ε, as (factor, ring, m). The modes have no product in F."""
        orders, lags = np.max([by_factor[0].reach for _, by_factor in self.on_knots], axis=0)
        x = np.zeros((len(self.errors), dec.size, orders + 1), np.complex128)
        fisher = np.zeros((len(self.errors), dec.size, lags + 1), np.complex128)
        for overlap, by_factor in self.on_knots:
            orders, lags = by_factor[0].reach
            step = max(_RESPONSES_AT_ONCE // by_factor[0].data_moment.size, 1)
            for first in range(0, dec.size, step):
                rings = slice(first, first + step)
                response = overlap.towards(0.0, dec[rings])
                g = response.by_order(orders)
                for factor, sums in enumerate(by_factor):
                    product = np.einsum("rfm,fm->rm", g, sums.data_moment.conj())
                    x[factor, rings, : orders + 1] += as_series(product.conj())
                    fisher[factor, rings, : lags + 1] += response.power_series(sums.weight_moment)
        return x, fisher

    def on_rings(self, rings: Sequence[Ring]) -> Floats:
        """Return x and F, as (2, factor, direction)."""
        x, fisher = self.series(np.array([ring.dec for ring in rings]))
        by_ring = [
            [around(series[:, number], ring.size, ring.first) for series in (x, fisher)]
            for number, ring in enumerate(rings)
        ]
        return np.concatenate(by_ring, axis=-1)


class PointSearch:
    """One spectrum's maps, peak and targets, from all the baselines."""

    def __init__(self, baselines: Sequence[Broadband], flux_per_omega: float) -> None:
        self._baselines = [baseline for baseline in baselines if baseline.weights.total.size]
        self._flux_per_omega = flux_per_omega
        self.weights = [baseline.weights for baseline in self._baselines]
        if not 0 < sum(weights.total.sum() for weights in self.weights) < np.inf:
            raise no_spectrum()
        self._sky = SkySearch(self._score_and_variance, wavenumber(self.weights))

    def maps(self, rings: Sequence[Ring]) -> Maps:
        """Return the estimate x/F, its sigma 1/√(2F), and what follows from them."""
        x, fisher = np.hstack([baseline.on_rings(rings) for baseline in self._baselines])
        total = fisher.sum(axis=0)
        is_seen = total > _BLIND * 2 * self._sky.unit**2
        errors = [error for baseline in self._baselines for error in baseline.errors]
        limit = np.full(total.size, np.nan)
        if is_seen.any():
            limit[is_seen] = upper_limit(x[:, is_seen], fisher[:, is_seen], errors)
        total[~is_seen] = np.nan
        estimate = x.sum(axis=0) / total
        sigma = (2 * total) ** -0.5
        return Maps(estimate, sigma, estimate / sigma, limit, self._flux_per_omega * limit)

    def amplitude_at(self, peak: Located) -> Amplitude:
        ra, dec = np.radians([[peak.ra_deg], [peak.dec_deg]])
        x, half_fisher = (values.item() for values in self._score_and_variance(dec, ra))
        return self._amplitude(x / (2 * half_fisher), (4 * half_fisher) ** -0.5)

    def at_targets(
        self, targets: Sequence[Target], draws: Draws, correlation: float
    ) -> list[TargetResult]:
        """Return each target's results. `correlation` is as for `judge`."""
        if not targets:
            return []
        ra, dec = angles_of(targets)
        found = self.maps([Ring(*angles, 1) for angles in zip(dec, ra, strict=True)])
        for target, sigma in zip(targets, found.sigma, strict=True):
            if np.isnan(sigma):
                raise StochpeError(f"The data does not see {target.label} at all. Leave it out.")

        level = found.snr / np.sqrt(1 + 2 * correlation)
        own = np.maximum(ndtr(-level), LEAST_P_VALUE)
        overall = len(targets) * own
        errors = np.zeros(1) if len(targets) == 1 else None
        if len(targets) > 1 and draws.draws:
            overall, errors = chance_in_any(level, _correlations(self.weights, ra, dec), draws)
        overall = overall.clip(own, 1)

        results: list[TargetResult] = []
        for number, target in enumerate(targets):
            given = target.at_j2000
            results.append(
                {
                    "name": target.label,
                    "ra_deg": target.ra_deg,
                    "dec_deg": target.dec_deg,
                    "ra_j2000_deg": given.ra_deg if given else None,
                    "dec_j2000_deg": given.dec_deg if given else None,
                    **self._amplitude(float(found.estimate[number]), float(found.sigma[number])),
                    "snr": float(found.snr[number]),
                    "p_value": float(own[number]),
                    "p_value_all_targets": float(overall[number]),
                    "p_value_all_targets_error": None if errors is None else float(errors[number]),
                    "upper_limit": float(found.upper_limit[number]),
                    "flux_upper_limit": float(found.flux_upper_limit[number]),
                }
            )
        return results

    def locate(self, snr: Floats) -> Located:
        """Find the peak, which is at least as high as this map's best pixel."""
        import healpy

        nside = healpy.npix2nside(snr.size)
        return self._sky.locate(*healpy.pix2ang(nside, np.nanargmax(snr), lonlat=True))

    def judge(self, found: Located, draws: Draws, correlation: float) -> Peak:
        """`correlation` is that of neighbouring bins, which widens the scatter of their sum."""
        random = np.random.default_rng(draws.seed)
        noise = noise_series(self.weights, self._sky.dec, self._sky.unit, draws.draws, random)
        return self._sky.judge(found, noise if draws.draws else (), np.sqrt(1 + 2 * correlation))

    def _amplitude(self, estimate: float, sigma: float) -> Amplitude:
        return {
            "estimate": estimate,
            "sigma": sigma,
            "flux": self._flux_per_omega * estimate,
            "flux_sigma": self._flux_per_omega * sigma,
        }

    def _score_and_variance(self, dec: Floats, ra: Floats) -> tuple[Floats, Floats]:
        total = np.zeros((2, dec.size, ra.size))
        for baseline in self._baselines:
            total += [at_angles(series.sum(axis=0), ra) for series in baseline.series(dec)]
        x, fisher = total
        return x, fisher / 2


def read_broadband(
    data: Sequence[BaselineData],
    models: Sequence[Model],
    for_noise: bool,
    calibrations: Sequence[Calibration] = (),
) -> list[Broadband]:
    """Return each spectrum's sums, for the stores of one baseline. Noise needs all the W_k.

    Each spectrum has one of `calibrations`, or else exact calibration.
    """

    def reach_of(pair: Baseline, frequency: float) -> HighestOrders:
        orders = sidereal_orders(pair, frequency)
        return HighestOrders(orders, 2 * orders if for_noise else min(2 * orders, BEAM_LAGS))

    pair = data[0].record.pair
    bins = np.unique(np.concatenate([store.frequencies() for store in data]))
    subbands = Subband.across(bins, fringe_delay(data), _TOLERANCE)
    lags = reach_of(pair, bins[-1]).lags
    spectra = zip(models, calibrations or [calibration_of(data, {})] * len(models), strict=True)
    totals = [_SpectrumSums(*spectrum, data, subbands, lags) for spectrum in spectra]
    for store in data:
        for frequency, _, sums in store.chunks(NO_OVERLAP, reach_of):
            for total in totals:
                total.add(store, frequency, sums)
    return [total.finish() for total in totals]


class _SpectrumSums:
    """Gathers a `Broadband` from runs of bins, so that one pass serves every spectrum and mode."""

    def __init__(
        self,
        model: Model,
        calibration: Calibration,
        data: Sequence[BaselineData],
        subbands: Sequence[Subband],
        lags: int,
    ) -> None:
        self._model = model
        self._calibration = calibration
        self._factors = list(calibration.by_factor(data))
        self._pair = data[0].record.pair
        [self._signal] = signals_of(model)
        self._shares = partial(self._signal.polarisation.shares, values=fixed_values(model))
        bins = np.concatenate([subband.bins for subband in subbands])
        self._weights = WeightsInBands(self._pair, bins, lags)
        self._totals: dict[tuple[Mode, Subband], list[Sums]] = {}
        for mode, subband in product(self._signal.polarisation.modes, subbands):
            reach = point_reach(self._pair, subband.bins[-1])
            zeros = [Sums.zeros(subband.knots.size, 0).up_to(reach) for _ in self._factors]
            self._totals[mode, subband] = zeros

    def add(self, store: BaselineData, frequency: Floats, sums: Sums) -> None:
        scale = self._scale(frequency)
        self._weights.add(frequency, scale**2, sums.weight_moment)
        shares = self._shares(frequency)
        factor = self._factors.index(self._calibration.factor_of(store))
        for (mode, subband), by_factor in self._totals.items():
            subband.add(by_factor[factor], frequency, shares[mode] * scale, sums)

    def finish(self) -> Broadband:
        on_knots = [
            (Overlap(self._pair, subband.knots, mode=mode), by_factor)
            for (mode, subband), by_factor in self._totals.items()
        ]
        errors = [self._calibration[factor] for factor in self._factors]
        weights = replace(self._weights.finish(), shares=self._shares)
        return Broadband(self._pair, on_knots, errors, weights)

    def _scale(self, frequency: Floats) -> Floats:
        """Return u(f), the signal's s for an ε of 1."""
        at = frequencies_of(self._model, frequency)
        with np.errstate(all="ignore"):
            shape = self._signal.shape(at, fixed_values(self._model))
        if not (abs(shape) < 1e100).all():
            raise StochpeError("The spectrum is not finite, or is far too steep. Check it.")
        return shape * power_per_omega(frequency, self._model.hubble_constant)


def noise_series(
    baselines: Sequence[Weights], dec: Floats, unit: float, count: int, random: np.random.Generator
) -> Iterator[Singles]:
    """Yield `count` draws of x / `unit` along these rings, in batches of (draw, ring, m)."""
    whole = sum(abs(weights.total).sum() for weights in baselines)
    groups = []
    for weights in baselines:
        from_here_up = np.cumsum(abs(weights.total[::-1]))[::-1]
        used = np.flatnonzero(from_here_up > _NEGLIGIBLE * whole)
        for first in range(0, used.size, _BANDS_AT_ONCE):
            bands = used[first : first + _BANDS_AT_ONCE]
            moment = weights.moment[bands] / unit**2
            groups.append(replace(weights, frequency=weights.frequency[bands], moment=moment))

    orders = max(_orders(group)[-1] for group in groups)
    largest_batch = np.clip(_NOISE_AT_ONCE // (dec.size * (orders + 1)), 1, DRAWS_AT_ONCE)
    batches = math.ceil(count / largest_batch)
    with progress("Drawing noise", batches * len(groups)) as advance:
        for size in np.diff(np.linspace(0, count, batches + 1).round().astype(int)):
            total = np.zeros((orders + 1, dec.size, size), np.complex64)
            for group in groups:
                _project(group, _draw(group, size, random), dec, total)
                advance()
            yield total.T
            del total  # before the next is made


def _correlations(baselines: Sequence[Weights], ra: Floats, dec: Floats) -> Floats:
    """Return the correlation of x in noise between any two of these directions, from ⟨g, Wg'⟩."""
    covariance = np.zeros((ra.size, ra.size))
    for weights in baselines:
        for number, orders in enumerate(_orders(weights)):
            band = slice(number, number + 1)
            g = _response(replace(weights, frequency=weights.frequency[band]), dec, orders)[:, 0]
            turn = np.exp(-1j * np.outer(ra, np.arange(-orders, orders + 1)))
            steps = day_steps(2 * orders)
            on_day = in_time(g * turn, steps)
            weighed = on_day * day_weights(weights.moment[band, : 2 * orders + 1], steps)
            covariance += weighed.view(float) @ on_day.view(float).T
    sigma = np.sqrt(covariance.diagonal())
    return covariance / np.outer(sigma, sigma)


def _orders(bands: Weights) -> list[int]:
    return [highest_order(bands.pair, frequency)[0] for frequency in bands.frequency]


def _draw(bands: Weights, count: int, random: np.random.Generator) -> Singles:
    """Return D_m, of shape (m, band, draw)."""
    by_band = _orders(bands)
    highest = by_band[-1]
    noise = np.zeros((2 * highest + 1, len(by_band), count), np.complex64)
    for number, (orders, moment) in enumerate(zip(by_band, bands.moment, strict=True)):
        root = weight_root(moment[: 2 * orders + 1] / 2).astype(np.complex64)
        white = random.standard_normal((len(root), 2 * count), np.float32).view(np.complex64)
        noise[highest - orders : highest + orders + 1, number] = root @ white
    return noise


def _project(bands: Weights, noise: Singles, dec: Floats, total: Singles) -> None:
    """Add Σ_f conj(g_m) D_m + g_−m conj(D_−m) to the series, which are (m, ring, draw)."""
    orders = len(noise) // 2
    count = bands.frequency.size
    both_signs = np.concatenate([noise[orders:], noise[orders::-1].conj()], axis=1)
    both_signs[0, count:] = 0  # m = 0 has no opposite

    responses = np.empty((orders + 1, dec.size, 2 * count), np.complex64)
    step = max(_RESPONSES_AT_ONCE // (count * len(noise)), 1)
    for first in range(0, dec.size, step):
        rings = slice(first, first + step)
        g = _response(bands, dec[rings], orders)
        responses[:, rings, :count] = g[..., orders:].conj().transpose(2, 0, 1)
        responses[:, rings, count:] = g[..., orders::-1].transpose(2, 0, 1)
    for m in range(orders + 1):
        total[m] += responses[m] @ both_signs[m]


def _response(bands: Weights, dec: Floats, orders: int) -> Complexes:
    overlap = Overlap(bands.pair, bands.frequency)
    shares = bands.shares(bands.frequency)
    return mixed(shares, lambda mode: overlap.of(mode).towards(0.0, dec).by_order(orders))

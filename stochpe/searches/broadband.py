"""A point source with a fixed spectrum, anywhere on the sky, from one pass over the data.

The spectrum goes into the moments on knots, bin by bin, so it may be as rough as it likes.

Broadband maps of noise that has the data's own weights.

The noise of a narrow band is drawn as that of one bin, with the covariance Σ u² W_{m'−m}. So the
cost does not depend on the number of bins.

The broadband radiometer's maps and peak, for one spectrum.
"""

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np

from stochpe.arrays import Complexes, Floats, Singles
from stochpe.errors import StochpeError, no_spectrum
from stochpe.likelihood.compression import Band, light_time
from stochpe.log import progress
from stochpe.models.model import Model, fixed_values, frequencies_of, signals_of
from stochpe.physics.detectors import Baseline
from stochpe.physics.moments import Reach, Sums
from stochpe.physics.polarisation import Mode, mixed
from stochpe.physics.rings import Ring, around, as_series, at_angles, healpix_rings
from stochpe.physics.units import power_per_omega
from stochpe.response.beams import BEAM_LAGS, Weights, WeightsInBands, wavenumber
from stochpe.response.overlap import highest_order, sidereal_orders
from stochpe.response.point import POWER_ORDERS, RingResponse
from stochpe.searches.injection import weight_root
from stochpe.searches.limits import upper_limit
from stochpe.searches.peaks import DRAWS_AT_ONCE, Draws, Located, Peak, SkySearch
from stochpe.store.selection import NO_OVERLAP, BaselineData

_TOLERANCE = 1e-11
_NUMBERS_AT_ONCE = 2**18


class Part(NamedTuple):
    """The sums for one mode of polarisation, with its share in u."""

    mode: Mode
    #: Each band's knots, and Σ u D_m on them.
    bands: Sequence[tuple[Floats, Complexes]]
    #: Σ u² W_k, as far as |g|² needs.
    weight: Complexes


@dataclass(frozen=True, eq=False)
class Broadband:
    """One baseline's sums for one spectrum."""

    pair: Baseline
    parts: Sequence[Part]
    weights: Weights

    def series(self, dec: Floats) -> tuple[Complexes, Complexes]:
        """Return x and F along these rings, per unit of ε. The modes have no product in F."""
        moments = [moment for _, moment in self.parts[0].bands]
        x = np.zeros((dec.size, moments[-1].shape[1] // 2 + 1), np.complex128)
        fisher = np.zeros((dec.size, POWER_ORDERS + 1), np.complex128)
        step = max(_NUMBERS_AT_ONCE // max(moment.size for moment in moments), 1)
        for mode, bands, weight in self.parts:
            for first in range(0, dec.size, step):
                response = RingResponse(self.pair, dec[first : first + step], mode)
                for knots, moment in bands:
                    g = response.by_order(knots, orders := moment.shape[1] // 2)
                    product = np.einsum("rfm,fm->rm", g, moment.conj()).conj()
                    x[first : first + step, : orders + 1] += as_series(product)
            fisher += RingResponse(self.pair, dec, mode).power * weight.conj()
        return x, fisher

    def on_rings(self, rings: Sequence[Ring]) -> Floats:
        """Return x and F, as (2, direction)."""
        both = self.series(np.array([ring.dec for ring in rings]))
        return np.concatenate(
            [[around(one[n], r.size, r.first) for one in both] for n, r in enumerate(rings)], axis=1
        )


def score_and_variance(sums: Sequence[Broadband], dec: Floats, ra: Floats) -> tuple[Floats, Floats]:
    x, fisher = np.sum([[at_angles(s, ra) for s in one.series(dec)] for one in sums], axis=0)
    return x, fisher / 2


def read_broadband(
    data: Sequence[BaselineData], models: Sequence[Model], for_noise: bool
) -> list[Broadband]:
    """Return each spectrum's sums, for the stores of one baseline. Noise needs all the W_k."""

    def reach_of(pair: Baseline, frequency: float) -> Reach:
        orders = sidereal_orders(pair, frequency)
        return Reach(orders, 2 * orders if for_noise else min(2 * orders, BEAM_LAGS))

    pair, bins = data[0].record.pair, np.unique(np.concatenate([one.frequencies() for one in data]))
    bands = Band.across(bins, light_time(data), _TOLERANCE)
    reaches = [Reach(sidereal_orders(pair, band.bins[-1]), 0) for band in bands]
    polarisations = [
        partial(signals_of(m)[0].polarisation.shares, values=fixed_values(m)) for m in models
    ]
    totals = [
        {
            mode: [
                Sums.zeros(b.knots.size, 0).up_to(r) for b, r in zip(bands, reaches, strict=True)
            ]
            for mode in shares(bins)
        }
        for shares in polarisations
    ]
    powers = [{mode: np.zeros(POWER_ORDERS + 1, np.complex128) for mode in own} for own in totals]
    weights = [WeightsInBands(pair, bins, reach_of(pair, bins[-1]).lags) for _ in models]
    for one in data:
        for frequency, _, sums in one.chunks(NO_OVERLAP, reach_of):
            for number, model in enumerate(models):
                scale = _scale(model, frequency)
                weights[number].add(frequency, scale**2, sums.weight_moment)
                for mode, share in polarisations[number](frequency).items():
                    powers[number][mode] += (share * scale) ** 2 @ sums.weight_moment[
                        :, : POWER_ORDERS + 1
                    ]
                    for band, total in zip(bands, totals[number][mode], strict=True):
                        band.add(total, frequency, share * scale, sums)

    def parts(number: int) -> Iterator[Part]:
        for mode, own in totals[number].items():
            on_knots = [(b.knots, total.data_moment) for b, total in zip(bands, own, strict=True)]
            yield Part(mode, on_knots, powers[number][mode])

    return [
        Broadband(pair, list(parts(number)), replace(weights[number].finish(), shares=shares))
        for number, shares in enumerate(polarisations)
    ]


def shape_of(model: Model, frequency: Floats) -> Floats:
    return signals_of(model)[0].shape(frequencies_of(model, frequency), fixed_values(model))


def _scale(model: Model, frequency: Floats) -> Floats:
    with np.errstate(all="ignore"):
        shape = shape_of(model, frequency)
    if not (abs(shape) < 1e100).all():
        raise StochpeError("The spectrum is not finite, or is far too steep. Check it.")
    return shape * power_per_omega(frequency, model.hubble_constant)


#: The highest frequencies are left out, up to this part of all the weight.
_NEGLIGIBLE = 1e-6
_BANDS_AT_ONCE = 24
#: The numbers in a batch of draws, and in a block of responses.
_BATCH, _BLOCK = 2**25, 2**19


def noise_series(
    weights: Sequence[Weights], dec: Floats, unit: float, count: int, random: np.random.Generator
) -> Iterator[Singles]:
    """Yield `count` draws of x / `unit` along these rings, in batches of (draw, ring, m)."""
    whole, groups = sum(abs(one.total).sum() for one in weights), []
    for one in weights:
        used = np.flatnonzero(np.cumsum(abs(one.total[::-1]))[::-1] > _NEGLIGIBLE * whole)
        for first in range(0, used.size, _BANDS_AT_ONCE):
            some = used[first : first + _BANDS_AT_ONCE]
            groups.append(
                replace(one, frequency=one.frequency[some], moment=one.moment[some] / unit**2)
            )
    orders = max(_orders(one)[-1] for one in groups)
    most = np.clip(_BATCH // (dec.size * (orders + 1)), 1, DRAWS_AT_ONCE)
    batches = math.ceil(count / most)
    with progress("Drawing noise", batches * len(groups)) as advance:
        for size in np.diff(np.linspace(0, count, batches + 1).round().astype(int)):
            total = np.zeros((orders + 1, dec.size, size), np.complex64)
            for group in groups:
                _project(group, _draw(group, size, random), dec, total)
                advance()
            yield total.T
            del total  # before the next is made


def _orders(bands: Weights) -> list[int]:
    return [highest_order(bands.pair, frequency)[0] for frequency in bands.frequency]


def _draw(bands: Weights, count: int, random: np.random.Generator) -> Singles:
    """Return D_m, of shape (m, band, draw)."""
    *_, highest = each = _orders(bands)
    noise = np.zeros((2 * highest + 1, len(each), count), np.complex64)
    for number, (orders, moment) in enumerate(zip(each, bands.moment, strict=True)):
        root = weight_root(moment[: 2 * orders + 1] / 2).astype(np.complex64)
        white = random.standard_normal((len(root), 2 * count), np.float32).view(np.complex64)
        noise[highest - orders : highest + orders + 1, number] = root @ white
    return noise


def _response(bands: Weights, dec: Floats, orders: int, mode: Mode) -> Complexes:
    return RingResponse(bands.pair, dec, mode).by_order(bands.frequency, orders)


def _project(bands: Weights, noise: Singles, dec: Floats, total: Singles) -> None:
    """Add Σ_f conj(g_m) D_m + g_−m conj(D_−m) to the series, which are (m, ring, draw)."""
    orders, count = len(noise) // 2, bands.frequency.size
    both = np.concatenate([noise[orders:], noise[orders::-1].conj()], axis=1)
    both[0, count:] = 0
    step = max(_BLOCK // (count * len(noise)), 1)
    responses = np.empty((orders + 1, dec.size, 2 * count), np.complex64)
    for first in range(0, dec.size, step):
        rings = slice(first, first + step)
        g = mixed(bands.shares(bands.frequency), partial(_response, bands, dec[rings], orders))
        responses[:, rings, :count] = g[..., orders:].conj().transpose(2, 0, 1)
        responses[:, rings, count:] = g[..., orders::-1].transpose(2, 0, 1)
    for m in range(orders + 1):
        total[m] += responses[m] @ both[m]


#: A pixel whose F is below this part of the largest is not seen at all.
_BLIND = 1e-13

#: Those of the maps that have any, as FITS writes them.
UNITS = {"flux_upper_limit": "erg cm-2 s-1 Hz-1"}


class Maps(NamedTuple):
    """Of ε and of the flux, at the centres of HEALPix pixels. One that is not seen has NaN."""

    estimate: Floats
    sigma: Floats
    snr: Floats
    upper_limit: Floats
    flux_upper_limit: Floats


class PointSearch:
    def __init__(self, baselines: Sequence[Broadband]) -> None:
        self._baselines = [one for one in baselines if one.weights.total.size]
        self.weights = [one.weights for one in self._baselines]
        if not 0 < sum(one.total.sum() for one in self.weights) < np.inf:
            raise no_spectrum()
        field = partial(score_and_variance, self._baselines)
        self._sky = SkySearch(field, wavenumber(self.weights))

    def maps(self, nside: int, calibration: Mapping[str, float], flux_per_omega: float) -> Maps:
        rings = healpix_rings(nside)
        x, fisher = np.stack([one.on_rings(rings) for one in self._baselines], axis=1)
        total = fisher.sum(axis=0)
        seen, limit = total > _BLIND * total.max(), np.full(total.size, np.nan)
        widths = [calibration[one.pair.name] for one in self._baselines]
        limit[seen] = upper_limit(x[:, seen], fisher[:, seen], widths)
        total[~seen] = np.nan
        estimate, sigma = x.sum(axis=0) / total, (2 * total) ** -0.5
        return Maps(estimate, sigma, estimate / sigma, limit, flux_per_omega * limit)

    def locate(self, snr: Floats) -> Located:
        import healpy

        nside = healpy.npix2nside(snr.size)
        return self._sky.locate(*healpy.pix2ang(nside, np.nanargmax(snr), lonlat=True))

    def judge(self, found: Located, draws: Draws, correlation: float) -> Peak:
        """`correlation` is that of neighbouring bins, which widens the scatter of their sum."""
        random, sky = np.random.default_rng(draws.seed), self._sky
        noise = noise_series(self.weights, sky.dec, sky.unit, draws.draws, random)
        return sky.judge(found, noise if draws.draws else (), np.sqrt(1 + 2 * correlation))

"""Broadband maps of noise that has the data's own weights.

The noise of a narrow band is drawn as that of one bin, with the covariance Σ u² W_{m'−m}. So the
cost does not depend on the number of bins.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from stochpe.arrays import Complexes, Floats, Singles
from stochpe.log import progress
from stochpe.physics.overlap import highest_order
from stochpe.physics.polarisation import Mode, mixed
from stochpe.physics.rings import RingResponse
from stochpe.searches.noise import weight_root
from stochpe.searches.peaks import DRAWS_AT_ONCE
from stochpe.searches.radiometer.beams import Weights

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

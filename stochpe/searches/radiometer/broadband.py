"""A point source with a fixed spectrum, anywhere on the sky, from one pass over the data.

The spectrum goes into the moments on knots, bin by bin, so it may be as rough as it likes.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np

from stochpe.arrays import Complexes, Floats
from stochpe.errors import StochpeError
from stochpe.likelihood.knots import Band, light_time
from stochpe.models.model import Model, fixed_values, frequencies_of, signals_of
from stochpe.physics.detectors import Baseline
from stochpe.physics.moments import Reach, Sums
from stochpe.physics.overlap import sidereal_orders
from stochpe.physics.point import POWER_ORDERS
from stochpe.physics.polarisation import Mode
from stochpe.physics.rings import Ring, RingResponse, around, as_series, at_angles
from stochpe.physics.templates import power_per_omega
from stochpe.searches.radiometer.beams import BEAM_LAGS, Weights, WeightsInBands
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

"""What a sky loses by being cut at the store's ℓmax.

A search with the cut response g, of a signal with the whole response G, finds

    amplitude = ⟨g, G⟩ / ⟨g, g⟩        SNR kept = ⟨g, G⟩ / √(⟨g, g⟩ ⟨G, G⟩)

of the true ones, where ⟨a, b⟩ = Σ w s² Re conj(a) b. The sums here run over a sample of the bins.
"""

import math
from collections.abc import Callable
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np

from stochpe.arrays import Complexes, Floats
from stochpe.likelihood.filters import FilterOutput, Filters
from stochpe.limits import MAX_LMAX
from stochpe.models import skies
from stochpe.models.model import Model, frequencies_of
from stochpe.models.signal import Signal, Values
from stochpe.models.sky_files import TabulatedSky
from stochpe.physics.day import day_steps, day_sums, day_weights, in_time
from stochpe.physics.harmonics import mode_count
from stochpe.physics.moments import central_orders, extended_weight_moments
from stochpe.physics.overlap import Overlap, highest_order
from stochpe.physics.point import Transit
from stochpe.physics.polarisation import Shares, mixed
from stochpe.physics.templates import inner
from stochpe.store.selection import has_full_resolution

#: The highest frequencies are left out, up to this part of what a point source would give.
_NEGLIGIBLE = 1e-4
#: So are the highest ℓ, if no P̄_ℓm there is above this.
_NO_POWER = 1e-5


class Loss(NamedTuple):
    snr_kept: float
    amplitude: float

    @property
    def size(self) -> float:
        return max(1 - self.snr_kept, abs(1 - self.amplitude))


class SkyCut:
    """A component's sky as each baseline sees it, whole and cut at any ℓmax."""

    def __init__(
        self, signal: Signal, model: Model, values: Values, filters: Filters, lmax: int
    ) -> None:
        self.signal, self.values, self.lmax = signal, values, lmax
        self.is_point = signal.sky.function is skies.point
        self.full_resolution = has_full_resolution([one.data for one in filters.outputs])
        self.beside_point = any(one.degree > MAX_LMAX for one in filters.responses)
        shape = signal.shape(filters.frequencies, values)
        information = [
            output.by_sample(filters.at_bins_of(shape, output)) for output in filters.outputs
        ]
        floor = _NEGLIGIBLE * sum(one.sum() for one in information)
        self.baselines = [
            _Baseline(
                output, weights, floor, lmax, partial(signal.polarisation.shares, values=values)
            )
            for output, weights in zip(filters.outputs, information, strict=True)
            if weights.sum() > floor
        ]
        self._model, function = model, signal.sky.function
        resolved = function.resolved if isinstance(function, TabulatedSky) else MAX_LMAX
        #: The ℓ above which no baseline sees anything, or the sky's file holds nothing.
        self.top = min(max((one.top for one in self.baselines), default=lmax), resolved)

    @cached_property
    def goes_higher(self) -> bool:
        """Whether the sky has power that counts above the store's ℓmax, as far as it can say."""
        return bool(self._skies) and (
            self.is_point or any(sky.shape[-1] > mode_count(self.lmax) for sky in self._skies)
        )

    @cached_property
    def _skies(self) -> list[Complexes]:
        """Its P̄_ℓm for each baseline, up to `top`, or nothing."""
        found: list[Complexes] = []
        for one in self.baselines if self.top > self.lmax or self.is_point else ():
            if found and found[0].ndim == 1:
                return found * len(self.baselines)
            try:
                sky = self.signal.harmonics(
                    self.top, frequencies_of(self._model, one.frequency), self.values
                )
            except Exception:  # a user's function need not work at an ℓmax that it was not given
                return []
            last = np.flatnonzero(abs(np.atleast_2d(sky)).max(axis=0) > _NO_POWER)[-1]
            found.append(sky[..., : mode_count(math.isqrt(last))])
        return found

    @cached_property
    def _whole(self) -> list[tuple[Complexes, float]]:
        """For each baseline, the data moments that the whole sky gives, and its ⟨G, G⟩."""
        if self.is_point:
            names = self.signal.direction_names
            ra, dec = np.radians([self.values[name] for name in names])
            return [one.weigh_point(ra, dec) for one in self.baselines]
        pairs = zip(self.baselines, self._skies, strict=True)
        return [one.weigh(one.response(sky, MAX_LMAX)) for one, sky in pairs]

    def loss(self, lmax: int) -> Loss:
        cross = cut = whole = 0.0
        for one, sky, (moments, power) in zip(
            self.baselines, self._skies, self._whole, strict=True
        ):
            g = one.response(sky, lmax)
            cross += float(inner(g, central_orders(moments, g.shape[1] // 2)).sum())
            cut, whole = cut + one.power(g), whole + power
        if not (cut > 0 and whole > 0):
            return Loss(0.0, 0.0)
        return Loss(float(np.clip(cross / np.sqrt(cut * whole), -1, 1)), cross / cut)


class _Baseline:
    """A sample of a baseline's bins, each with the s²W_k of all the bins that it stands for."""

    def __init__(
        self,
        output: FilterOutput,
        information: Floats,
        floor: float,
        lmax: int,
        shares: Callable[[Floats], Shares],
    ) -> None:
        record, (frequency, orf, sums) = output.data.record, output.sample
        used = (np.cumsum(information[::-1])[::-1] > floor) & (information > 0)
        self.pair, self.frequency = record.pair, frequency[used]
        self._overlap, self._shares = (
            Overlap(self.pair, self.frequency, orf[used]),
            shares(self.frequency),
        )
        self.covered = np.reshape(record.sidereal_hours, (-1, 2)) * np.pi / 12
        self._orders, degrees = highest_order(self.pair, self.frequency[-1])
        #: The ℓ above which this baseline sees nothing of any sky.
        self.top = min(max(degrees, lmax), MAX_LMAX)
        known = sums.weight_moment[used]
        known = known * (information[used] / known[:, 0].real)[:, np.newaxis]
        lags = max(self._orders, self.top) + self.top
        self._moments = extended_weight_moments(known, self.covered, lags)

    def response(self, sky: Complexes, lmax: int) -> Complexes:
        """Return g_m for a sky that is cut at `lmax`."""
        sky = sky[..., : mode_count(min(lmax, self.top))]
        return mixed(self._shares, lambda mode: self._overlap.of(mode).with_sky(sky, self.top))

    def power(self, g: Complexes) -> float:
        weight = self._day(g.shape[1] - 1)
        csd = in_time(g, weight.shape[1])
        return float(np.sum(weight * (csd.real**2 + csd.imag**2)))

    def weigh(self, g: Complexes) -> tuple[Complexes, float]:
        """Return Σ_m' W_{m'−m} g_m' for |m| up to `top`, and ⟨g, g⟩."""
        weight = self._day(g.shape[1] // 2 + self.top)
        return self._weigh(weight, in_time(g, weight.shape[1]))

    def weigh_point(self, ra: float, dec: float) -> tuple[Complexes, float]:
        weight = self._day(self._orders + self.top)
        steps = weight.shape[1]
        csd = mixed(
            self._shares, lambda m: Transit(self.pair, ra, dec, m).on_day(self.frequency, steps)
        )
        return self._weigh(weight, csd)

    def _weigh(self, weight: Floats, csd: Complexes) -> tuple[Complexes, float]:
        return day_sums(weighted := weight * csd, self.top), float(inner(csd, weighted).sum())

    def _day(self, lags: int) -> Floats:
        """Return weights on even steps of the sidereal day, which have the W_k up to k = `lags`."""
        return day_weights(self._moments[:, : lags + 1], day_steps(lags))

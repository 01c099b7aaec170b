"""What a sky loses by being cut at the store's ℓmax.

A search with the cut response g, of a signal with the whole response G, finds

    amplitude = ⟨g, G⟩ / ⟨g, g⟩        SNR kept = ⟨g, G⟩ / √(⟨g, g⟩ ⟨G, G⟩)

of the true ones, where ⟨a, b⟩ = Σ w s² Re conj(a) b. The sums here run over a sample of the bins.

Warnings that the store's ℓmax cuts a sky, with an ℓmax that would do.

What a search loses of a real signal: to a cut in ℓ, and to the Earth's turn within a segment.

The response is that at a segment's middle. Data that is spread about that time with a variance σ²
has its order m damped by about exp(−(m Ω σ)² / 2), where Ω is the Earth's rate of turn.
"""

import math
from bisect import bisect_left
from collections.abc import Callable, Sequence
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np

from stochpe.arrays import Complexes, Floats
from stochpe.diagnostics.register import Caveat
from stochpe.io.sky_files import TabulatedSky
from stochpe.likelihood.filters import (
    FilterOutput,
    Filters,
    magnetic_noise_is_known,
)
from stochpe.limits import MAX_LMAX
from stochpe.models import skies
from stochpe.models.components import Signal, Values
from stochpe.models.model import Model, fixed_values, frequencies_of, signals_of
from stochpe.physics.harmonics import mode_count, modes
from stochpe.physics.moments import (
    central_orders,
    day_steps,
    day_sums,
    day_weights,
    extended_weight_moments,
    in_time,
    inner,
)
from stochpe.physics.polarisation import Shares, mixed
from stochpe.physics.sidereal import GWFOLDING_FORMATS, SIDEREAL_DAY, drift_in_a_day
from stochpe.response.overlap import Overlap, highest_order, plane_wave_terms
from stochpe.response.point import Transit
from stochpe.response.skies import ExactPoint, Response
from stochpe.store import false_weight
from stochpe.store.schema import Input
from stochpe.store.selection import has_full_resolution, settle_lmax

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


#: A loss of SNR, or an error in the amplitude, above the first is worth a warning. An ℓmax that is
#: suggested keeps both below the second.
WORTH_SAYING, _WOULD_DO = 0.03, 0.025
_SUGGESTED = (2, 4, 6, 8, 12, 16, 24, 32, 48, MAX_LMAX)
#: A point's own power needs W_k up to k = 8, which a store has from this ℓmax.
_LEAST_FOR_PRECISION = 4


def about_cut(filters: Filters, values: Values) -> list[Caveat]:
    """Warn of each sky that the store, and not the model's own choice, cuts at a cost."""
    model = filters.model
    if model.lmax is not None:
        return []
    lmax = settle_lmax([output.data for output in filters.outputs], None)
    values = {**fixed_values(model), **values}
    found = []
    for signal, seen in zip(signals_of(model), filters.responses, strict=True):
        if lmax < signal.highest_ell(lmax + 1):
            if signal.random_sky:
                found += about_random_cut(signal, filters, values, lmax)
            elif seen.degree == lmax:
                found += _about_sky(SkyCut(signal, model, values, filters, lmax))
    return found


def about_random_cut(signal: Signal, filters: Filters, values: Values, lmax: int) -> list[Caveat]:
    """A random sky's mean SNR² at each ℓ is C_ℓ Σ w s² |γ_ℓm|², whatever the hours of the data."""
    if not (signal.random_sky and signal.random_sky.goes_on):
        return []
    shape, seen = signal.shape(filters.frequencies, values), np.zeros(mode_count(MAX_LMAX))
    for output in filters.outputs:
        bessel, kernel = plane_wave_terms(
            output.data.record.pair, output.sample.frequency, MAX_LMAX, signal.polarisation.kind
        )
        weighed = bessel.T * output.by_sample(filters.at_bins_of(shape, output)) @ bessel
        seen += inner(kernel.T, (weighed @ kernel).T)
    up_to = np.cumsum(
        np.bincount(modes(MAX_LMAX)[0], seen) * signal.angular_power(MAX_LMAX, values)
    )
    if not up_to[-1] - up_to[lmax] > 2 * WORTH_SAYING * up_to[-1]:
        return []
    enough = int(np.argmax(up_to > (1 - 2 * _WOULD_DO) * up_to[-1]))
    text = (
        f"The store's lmax of {lmax} cuts {signal.sky_name}: {1 - up_to[lmax] / up_to[-1]:.0%} of "
        "its mean SNR^2 lies above. A loud sky leaks from there, and raises the C_l that are "
        f"found. An lmax of {enough} would do. To mean the cut sky, set lmax in the model."
    )
    return [Caveat("sky-cut", text)]


def _about_sky(cut: SkyCut) -> list[Caveat]:
    loss = cut.loss(cut.lmax) if cut.goes_higher else Loss(1.0, 1.0)
    if not (loss.size > WORTH_SAYING or cut.lmax == 0):
        return []
    sky = cut.signal.sky_name
    cause = (
        f"The data has lmax 0, at which every sky is isotropic, so {sky} has no effect."
        if cut.lmax == 0
        else f"The store's lmax of {cut.lmax} cuts {sky}."
    )
    own = cut.signal.spectrum.parameters
    spectrum = ", ".join(f"{key} = {cut.values[cut.signal.full_name(key)]:.3g}" for key in own)
    size = (
        f" A signal from the whole of it keeps {loss.snr_kept:.0%} of its SNR, a loss of "
        f"{1 - loss.snr_kept:.0%}, and its amplitude comes out about {loss.amplitude:.2f} times "
        f"the true one{f' (at {spectrum})' * bool(own)}."
        + " At so low an lmax these sizes are rough."
        * (cut.lmax < _LEAST_FOR_PRECISION)
    ) * cut.goes_higher
    return [Caveat("sky-cut", f"{cause}{size} {_remedy(cut)}")]


def _remedy(cut: SkyCut) -> str:
    data = "folded or unfolded data " * (not any(one.covered.size for one in cut.baselines))
    accept = "To mean the cut sky, set lmax in the model"
    accept += ", though that cuts its point too." if cut.beside_point else "."
    exact = f"Precompute {data}with --full-resolution, and a point has no cut. " * cut.is_point
    if not cut.goes_higher:
        return f"{exact or f'Precompute {data}with a higher --lmax. '}{accept}"

    def would_do(lmax: int) -> bool:
        return cut.loss(lmax).size < (_WOULD_DO if lmax < MAX_LMAX else WORTH_SAYING)

    higher = [lmax for lmax in _SUGGESTED if lmax > cut.lmax]
    if enough := higher[bisect_left(higher, True, key=would_do) :]:
        lmax = min(enough[0], cut.top)
        if cut.full_resolution and not cut.beside_point:
            return f"Set lmax = {lmax} in the model, which would do: the store has full resolution."
        start = f"{exact}Or precompute " if exact else f"Precompute {data}"
        return f"{start}with --lmax {lmax}, which would do. {accept}"
    return (
        f"{exact}No lmax would do: --lmax {MAX_LMAX}, the highest, keeps "
        f"{cut.loss(MAX_LMAX).snr_kept:.0%}. {'Use that with a narrower --band. ' * (not exact)}"
        f"{accept}"
    )


#: r, and σ² over the length squared, for a Hann window and for none. Others lie between.
_CORRELATIONS, _VARIANCES = (3 / 70, 0.5), (0.02, 1 / 12)
_MOST_UNCOVERED = 0.1


def about_losses(filters: Filters, values: Values) -> list[Caveat]:
    values = {**fixed_values(filters.model), **values}
    mended = (caveat for output in filters.outputs for caveat in output.data.caveats)
    found = [caveat for caveat in mended if caveat.code == false_weight.FALSE_WEIGHT]
    found += about_cut(filters, values) + _about_uncovered(filters, values)
    for signal, response in zip(signals_of(filters.model), filters.responses, strict=True):
        shape = signal.shape(filters.frequencies, values)
        shapes = [filters.at_bins_of(shape, output) for output in filters.outputs]
        found += about_turn(filters.outputs, shapes, response, values, signal.sky_name)
    return found


def _about_uncovered(filters: Filters, values: Values) -> list[Caveat]:
    """Warn if a signal is measured where a model's magnetic noise is not known, and so is zero."""
    signals = signals_of(filters.model)
    noises, found = [one.magnetic for one in signals if one.magnetic], []
    for number, signal in enumerate(signals if noises else ()):
        shape, uncovered, whole = signal.shape(filters.frequencies, values), 0.0, 0.0
        for output in () if signal.magnetic else filters.outputs:
            known = np.any([magnetic_noise_is_known(noise, output) for noise in noises], axis=0)
            information = filters.at_bins_of(shape, output) ** 2 * output.fisher[:, number, number]
            uncovered, whole = uncovered + information[~known].sum(), whole + information.sum()
        if uncovered > _MOST_UNCOVERED * whole:
            text = (
                f"{uncovered / whole:.0%} of the weight for {signal.amplitude_name} lies in bins "
                "or baselines that the magnetometers' spectra do not cover. Magnetic noise is "
                "taken as zero there, so any that there is would pass for a signal. Leave them "
                "out with --band, --notch or --baselines."
            )
            found.append(Caveat("magnetic-uncovered", text))
    return found


def about_turn(
    outputs: Sequence[FilterOutput],
    shapes: Sequence[Floats],
    response: Response,
    values: Values,
    sky: str,
) -> list[Caveat]:
    """Warn if the Earth's turn takes more than a few percent from a signal with these spectra."""
    # A simulation has no such loss. With an exact point it is a forecast, which should know of it.
    forecast = isinstance(response, ExactPoint)
    rates = [
        (2 * np.pi / SIDEREAL_DAY) ** 2
        * max((_time_variance(one, forecast) for one in output.data.record.inputs), default=0.0)
        / 2
        for output in outputs
    ]
    highest = (response.reach(one.data.record.pair, one.frequency[-1]).orders for one in outputs)
    if all(rate * m**2 < WORTH_SAYING for rate, m in zip(rates, highest, strict=True)):
        return []
    kept = whole = 0.0
    for output, shape, rate in zip(outputs, shapes, rates, strict=True):
        g = response.by_order(Overlap(output.data.record.pair, output.sample.frequency), values)
        power = output.by_sample(shape) @ abs(g) ** 2
        kept += power @ np.exp(-rate * (np.arange(power.size) - power.size // 2) ** 2)
        whole += power.sum()
    if not whole - kept > WORTH_SAYING * whole:
        return []
    sources = [source for one in outputs for source in one.data.record.inputs]
    simulated = not any(_time_variance(source, forecast=False) for source in sources)
    effect = (
        "on real data, unlike this simulation, an estimate or a limit would be"
        if simulated
        else "an estimate or a limit is"
    )
    text = (
        f"The Earth turns within a segment or a folded bin, which is not corrected. A real signal "
        f"from {sky} keeps about {kept / whole:.0%} of its amplitude and its SNR, so {effect} "
        f"{1 - kept / whole:.0%} too low. Lower the top of --band, or use shorter segments and "
        "bins."
    )
    if any(map(_drift, sources)):
        text += " Part of it is the drift of gwfolding's stamps: precompute with --true-bin-times."
    return [Caveat("earth-turn", text)]


def _time_variance(source: Input, forecast: bool) -> float:
    """Return σ², in s², of the times that one row of an input stands for, about its stamp."""
    length, folded = source["segment_duration"], source["kind"] == "folded"
    if parents := source["details"].get("made_from"):
        binned = folded and any(one["kind"] == "unfolded" for one in parents)
        return binned * length**2 / 12 + max(_time_variance(one, forecast) for one in parents)
    if source["format"] == "simulation":
        return forecast * length**2 * (_VARIANCES[0] + folded / 12)
    if folded:  # other tools fold into bins of half a segment, and do not all state the window
        return length**2 / 12 + _VARIANCES[0] * (2 * length) ** 2 + _drift(source) ** 2 / 3
    if source["kind"] == "isotropic":
        return 0.0
    correlation = source["overlap_correlation"] or 0.0
    return length**2 * float(np.interp(correlation, _CORRELATIONS, _VARIANCES))


def _drift(source: Input) -> float:
    """Return the seconds by which an input's stamps drift over the day."""
    if source["format"] not in GWFOLDING_FORMATS:
        return 0.0
    unrecorded = drift_in_a_day(source["segment_duration"])  # as in an older store
    return float(source["details"].get("stamp_drift", unrecorded))

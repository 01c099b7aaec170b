"""What a search loses of a real signal: to a cut in ℓ, to the Earth's turn, or to what it omits.

A search with the cut response g, of a signal with the whole response G, finds

    amplitude = ⟨g, G⟩ / ⟨g, g⟩        SNR kept = ⟨g, G⟩ / √(⟨g, g⟩ ⟨G, G⟩)

of the true ones, where ⟨a, b⟩ = Σ w s² Re conj(a) b. The sums here run over the thinned bins.
"""

import math
from bisect import bisect_left
from collections.abc import Callable, Sequence
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np

from stochpe.arrays import Complexes, Floats
from stochpe.diagnostics.inputs import FALSE_WEIGHT
from stochpe.diagnostics.models import about_one_date
from stochpe.diagnostics.register import Caveat, WarningKind
from stochpe.io.sky_files import TabulatedSky
from stochpe.likelihood.filters import (
    FilterOutput,
    Filters,
    magnetic_noise_is_known,
)
from stochpe.limits import MAX_LMAX
from stochpe.models import skies
from stochpe.models.components import Signal, Values
from stochpe.models.model import Model, fixed_values, frequencies_of, precessed_to, signals_of
from stochpe.physics.harmonics import mode_count
from stochpe.physics.moments import (
    central_orders,
    day_steps,
    day_sums,
    day_weights,
    extended_weight_moments,
    in_time,
    inner,
)
from stochpe.physics.polarisation import Mode, Shares, mixed
from stochpe.physics.sidereal import GWFOLDING_FORMATS, SIDEREAL_DAY, drift_in_a_day
from stochpe.response.overlap import Overlap, highest_order, longest_delay
from stochpe.response.skies import ExactPoint, Response
from stochpe.store.dates import dates_of, is_dated
from stochpe.store.schema import InputRecord
from stochpe.store.selection import has_full_resolution, settle_lmax

#: A loss of SNR, or an error in the amplitude, above the first is worth a warning. An ℓmax that is
#: suggested keeps both below the second.
WORTH_SAYING = 0.03
_WOULD_DO = 0.025
_SUGGESTED = (2, 4, 6, 8, 12, 16, 24, 32, 48, MAX_LMAX)
#: A point's own power needs W_k up to k = 8, which a store has from this ℓmax.
_LEAST_FOR_PRECISION = 4
#: The highest frequencies are left out, up to this part of what a point source would give.
_NEGLIGIBLE = 1e-4
#: So are the highest ℓ, if no P̄_ℓm there is above this.
_NO_POWER = 1e-5
_MOST_UNCOVERED = 0.1
#: r, and σ² over the length squared, for a Hann window and for none. Others lie between.
_CORRELATIONS = (3 / 70, 0.5)
_VARIANCES = (0.02, 1 / 12)


def about_losses(filters: Filters, values: Values) -> list[Caveat]:
    """Return the warnings about all that a model loses, at these values of its parameters."""
    values = {**fixed_values(filters.model), **values}
    caveats = []
    for output in filters.outputs:
        caveats += [caveat for caveat in output.data.caveats if caveat.code == FALSE_WEIGHT.code]
    caveats += about_cut(filters, values)
    caveats += _about_uncovered(filters, values)
    caveats += _about_dates(filters, values)
    for signal, response in zip(signals_of(filters.model), filters.responses, strict=True):
        shape = signal.shape(filters.frequencies, values)
        shapes = [filters.at_bins_of(shape, output) for output in filters.outputs]
        caveats += about_turn(filters.outputs, shapes, response, values, signal.sky_name)
    return caveats


def _about_dates(filters: Filters, values: Values) -> list[Caveat]:
    """Warn if the one date of a precessed model is too far from the data's, for its finest sky."""
    equinox = precessed_to(filters.model)
    dated = [output.data for output in filters.outputs if is_dated(output.data.record)]
    if equinox is None or not dated or not (dates := dates_of(dated)):
        return []
    wavenumbers = []
    for signal, response in zip(signals_of(filters.model), filters.responses, strict=True):
        shape = signal.shape(filters.frequencies, values)
        total = squared = 0.0
        for output in filters.outputs:
            information = output.by_thinned_bin(filters.at_bins_of(shape, output))
            delay = longest_delay(output.data.record.pair)
            total += information.sum()
            squared += float(information @ (2 * np.pi * output.thinned.frequency * delay) ** 2)
        wavenumbers.append(min(np.sqrt(squared / total), response.degree) if total else 0.0)
    return about_one_date(equinox, dates.distance_from(equinox), max(wavenumbers))


HIDDEN_FEATURE = WarningKind(
    "hidden-feature",
    "Under a sampler of your own, a spectrum showed a sharp feature only late, as that lies in a "
    "small part of the prior. Earlier samples [may have missed it](method.md#the-compression-in-"
    "frequency). Use `fit`, which starts again, or a prior that keeps to where the feature is.",
)


def hidden_feature() -> Caveat:
    return HIDDEN_FEATURE(
        "The model has a sharp feature in frequency, which its first samples did not show. Those "
        "before it was found may have missed it, so a sampler may stall, or give a wrong ln B and "
        "posterior. Use stochpe.fit, or a prior that keeps to where the feature is."
    )


MAGNETIC_UNCOVERED = WarningKind(
    "magnetic-uncovered",
    "A model's magnetic noise is not known in bins that hold over 10% of a signal's weight, and is "
    "taken as zero there. Leave those bins out.",
)


def _about_uncovered(filters: Filters, values: Values) -> list[Caveat]:
    signals = signals_of(filters.model)
    noises = [signal.magnetic for signal in signals if signal.magnetic]
    caveats = []
    for number, signal in enumerate(signals):
        if signal.magnetic or not noises:
            continue
        shape = signal.shape(filters.frequencies, values)
        uncovered = whole = 0.0
        for output in filters.outputs:
            is_known = np.any([magnetic_noise_is_known(noise, output) for noise in noises], axis=0)
            information = filters.at_bins_of(shape, output) ** 2 * output.fisher[:, number, number]
            uncovered += information[~is_known].sum()
            whole += information.sum()
        if uncovered > _MOST_UNCOVERED * whole:
            text = (
                f"{uncovered / whole:.0%} of the weight for {signal.amplitude_name} lies in bins "
                "or baselines that the magnetometers' spectra do not cover. Magnetic noise is "
                "taken as zero there, so any that there is would pass for a signal. Leave them "
                "out with --band, --notch or --baselines."
            )
            caveats.append(MAGNETIC_UNCOVERED(text))
    return caveats


EARTH_TURN = WarningKind(
    "earth-turn",
    "The [Earth's turn within a segment](method.md#the-earths-turn-within-a-segment) costs over 3% "
    "of a real signal's amplitude. Lower the top of the band, give `--true-bin-times`, or correct "
    "the limit by the stated part.",
)


def about_turn(
    outputs: Sequence[FilterOutput],
    shapes: Sequence[Floats],
    response: Response,
    values: Values,
    sky: str,
) -> list[Caveat]:
    """Warn if the Earth's turn takes more than a few percent from a signal with these spectra.

    The response is that at a segment's middle. Data that is spread about that time with a variance
    σ² has its order m damped by about exp(−(m Ω σ)² / 2), where Ω is the Earth's rate of turn.
    """
    # A simulation has no such loss. With an exact point it is a forecast, which should know of it.
    is_forecast = isinstance(response, ExactPoint)
    rates = []
    worst_loss = 0.0
    for output in outputs:
        record = output.data.record
        variance = max((_time_variance(source, is_forecast) for source in record.inputs), default=0)
        rates.append((2 * np.pi / SIDEREAL_DAY) ** 2 * variance / 2)
        highest = response.reach(record.pair, output.frequency[-1]).orders
        worst_loss = max(worst_loss, rates[-1] * highest**2)
    if worst_loss < WORTH_SAYING:
        return []

    kept = whole = 0.0
    for output, shape, rate in zip(outputs, shapes, rates, strict=True):
        g = response.by_order(Overlap(output.data.record.pair, output.thinned.frequency), values)
        power = output.by_thinned_bin(shape) @ abs(g) ** 2
        m = np.arange(power.size) - power.size // 2
        kept += power @ np.exp(-rate * m**2)
        whole += power.sum()
    if not whole - kept > WORTH_SAYING * whole:
        return []

    sources = [source for output in outputs for source in output.data.record.inputs]
    effect = "on real data, unlike this simulation, an estimate or a limit would be"
    if any(_time_variance(source, forecast=False) for source in sources):
        effect = "an estimate or a limit is"
    text = (
        f"The Earth turns within a segment or a folded bin, which is not corrected. A real signal "
        f"from {sky} keeps about {kept / whole:.0%} of its amplitude and its SNR, so {effect} "
        f"{1 - kept / whole:.0%} too low. Lower the top of --band, or use shorter segments and "
        "bins."
    )
    if any(_drift(source) for source in sources):
        text += " Part of it is the drift of gwfolding's stamps: precompute with --true-bin-times."
    return [EARTH_TURN(text)]


def _time_variance(source: InputRecord, forecast: bool) -> float:
    """Return σ², in s², of the times that one row of an input stands for, about its stamp."""
    length = source["segment_duration"]
    is_folded = source["kind"] == "folded"
    of_bin = length**2 / 12
    if parents := source["details"].get("made_from"):
        inherited = max(_time_variance(parent, forecast) for parent in parents)
        was_binned = is_folded and any(parent["kind"] == "unfolded" for parent in parents)
        return inherited + of_bin if was_binned else inherited
    if source["format"] == "simulation":
        if not forecast:
            return 0.0
        return _VARIANCES[0] * length**2 + (of_bin if is_folded else 0.0)
    if is_folded:  # other tools fold into bins of half a segment, and do not all state the window
        return of_bin + _VARIANCES[0] * (2 * length) ** 2 + _drift(source) ** 2 / 3
    if source["kind"] == "isotropic":
        return 0.0
    correlation = source["overlap_correlation"] or 0.0
    return length**2 * float(np.interp(correlation, _CORRELATIONS, _VARIANCES))


def _drift(source: InputRecord) -> float:
    """Return the seconds by which an input's stamps drift over the day."""
    if source["format"] not in GWFOLDING_FORMATS:
        return 0.0
    unrecorded = drift_in_a_day(source["segment_duration"])  # as in an older store
    return float(source["details"].get("stamp_drift", unrecorded))


SKY_CUT = WarningKind(
    "sky-cut",
    "The store's ℓmax [cuts the sky](checks.md#a-sky-that-the-store-cuts), at a cost of over 3% in "
    "SNR or amplitude, or for a random sky over 6% of its mean SNR². Precompute with the ℓmax that "
    "the warning names or, for a point, with `--full-resolution`.",
)


def about_cut(filters: Filters, values: Values) -> list[Caveat]:
    """Warn of each sky that the store, and not the model's own choice, cuts at a cost."""
    model = filters.model
    if model.lmax is not None:
        return []
    lmax = settle_lmax([output.data for output in filters.outputs], None)
    values = {**fixed_values(model), **values}
    caveats = []
    for signal, response in zip(signals_of(model), filters.responses, strict=True):
        if signal.highest_ell(lmax + 1) <= lmax:
            continue
        if signal.random_sky:
            caveats += _about_random_cut(signal, filters, values, lmax)
        elif response.degree == lmax:
            caveats += _about_known_cut(SkyCut(signal, model, values, filters, lmax))
    return caveats


def _about_random_cut(signal: Signal, filters: Filters, values: Values, lmax: int) -> list[Caveat]:
    """A random sky's mean SNR² at each ℓ is C_ℓ Σ w s² |γ_ℓm|², whatever the hours of the data."""
    if not (signal.random_sky and signal.random_sky.goes_on):
        return []
    shape = signal.shape(filters.frequencies, values)
    sensitivity = np.zeros(MAX_LMAX + 1)
    for output in filters.outputs:
        pair = output.data.record.pair
        overlap = Overlap(pair, output.thinned.frequency, mode=signal.polarisation.kind)
        weight = output.by_thinned_bin(filters.at_bins_of(shape, output))
        sensitivity += overlap.power_by_degree(weight, MAX_LMAX)
    up_to = np.cumsum(sensitivity * signal.angular_power(MAX_LMAX, values))
    whole = up_to[-1]
    if not whole - up_to[lmax] > 2 * WORTH_SAYING * whole:
        return []
    enough = int(np.argmax(up_to > (1 - 2 * _WOULD_DO) * whole))
    text = (
        f"The store's lmax of {lmax} cuts {signal.sky_name}: {1 - up_to[lmax] / whole:.0%} of "
        "its mean SNR^2 lies above. A loud sky leaks from there, and raises the C_l that are "
        f"found. An lmax of {enough} would do. To mean the cut sky, set lmax in the model."
    )
    return [SKY_CUT(text)]


def _about_known_cut(cut: "SkyCut") -> list[Caveat]:
    loss = cut.loss(cut.lmax) if cut.goes_higher else Loss(1.0, 1.0)
    if not (loss.size > WORTH_SAYING or cut.lmax == 0):
        return []
    signal = cut.signal
    text = f"The store's lmax of {cut.lmax} cuts {signal.sky_name}."
    if cut.lmax == 0:
        text = (
            f"The data has lmax 0, at which every sky is isotropic, so {signal.sky_name} has no "
            "effect."
        )
    if cut.goes_higher:
        arguments = signal.values_of(signal.spectrum, cut.values)
        spectrum = ", ".join(f"{name} = {value:.3g}" for name, value in arguments.items())
        where = f" (at {spectrum})" if spectrum else ""
        text += (
            f" A signal from the whole of it keeps {loss.snr_kept:.0%} of its SNR, a loss of "
            f"{1 - loss.snr_kept:.0%}, and its amplitude comes out about {loss.amplitude:.2f} "
            f"times the true one{where}."
        )
        if cut.lmax < _LEAST_FOR_PRECISION:
            text += " At so low an lmax these sizes are rough."
    return [SKY_CUT(f"{text} {_remedy(cut)}")]


def _remedy(cut: "SkyCut") -> str:
    has_times = any(baseline.covered.size for baseline in cut.baselines)
    data = "" if has_times else "folded or unfolded data "
    accept = "To mean the cut sky, set lmax in the model"
    accept += ", though that cuts its point too." if cut.beside_point else "."
    exact = ""
    if cut.is_point:
        exact = f"Precompute {data}with --full-resolution, and a point has no cut. "
    if not cut.goes_higher:
        return (exact or f"Precompute {data}with a higher --lmax. ") + accept

    def would_do(lmax: int) -> bool:
        return cut.loss(lmax).size < (_WOULD_DO if lmax < MAX_LMAX else WORTH_SAYING)

    higher = [lmax for lmax in _SUGGESTED if lmax > cut.lmax]
    enough = higher[bisect_left(higher, True, key=would_do) :]
    if not enough:
        narrower = "" if exact else "Use that with a narrower --band. "
        return (
            f"{exact}No lmax would do: --lmax {MAX_LMAX}, the highest, keeps "
            f"{cut.loss(MAX_LMAX).snr_kept:.0%}. {narrower}{accept}"
        )
    lmax = min(enough[0], cut.top)
    if cut.full_resolution and not cut.beside_point:
        return f"Set lmax = {lmax} in the model, which would do: the store has full resolution."
    start = f"{exact}Or precompute " if exact else f"Precompute {data}"
    return f"{start}with --lmax {lmax}, which would do. {accept}"


class Loss(NamedTuple):
    """What a search with a cut sky finds of the whole sky's signal, as parts of the truth."""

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
        self.signal = signal
        self.values = values
        self.lmax = lmax
        self.is_point = signal.sky.function is skies.point
        self.full_resolution = has_full_resolution([output.data for output in filters.outputs])
        self.beside_point = any(response.degree > MAX_LMAX for response in filters.responses)
        self._model = model

        shape = signal.shape(filters.frequencies, values)
        information = [
            output.by_thinned_bin(filters.at_bins_of(shape, output)) for output in filters.outputs
        ]
        floor = _NEGLIGIBLE * sum(by_bin.sum() for by_bin in information)
        shares = partial(signal.polarisation.shares, values=values)
        self.baselines = [
            _ThinnedBaseline(output, by_bin, floor, lmax, shares)
            for output, by_bin in zip(filters.outputs, information, strict=True)
            if by_bin.sum() > floor
        ]
        function = signal.sky.function
        resolved = function.resolved if isinstance(function, TabulatedSky) else MAX_LMAX
        #: The ℓ above which no baseline sees anything, or the sky's file holds nothing.
        self.top = min(max((baseline.top for baseline in self.baselines), default=lmax), resolved)

    @cached_property
    def goes_higher(self) -> bool:
        """Whether the sky has power that counts above the store's ℓmax, as far as it can say."""
        if self.is_point:
            return bool(self._skies)
        return any(sky.shape[-1] > mode_count(self.lmax) for sky in self._skies)

    def loss(self, lmax: int) -> Loss:
        cross = cut_power = whole_power = 0.0
        for baseline, sky, whole in zip(self.baselines, self._skies, self._whole, strict=True):
            moments, power = whole
            g = baseline.response(sky, lmax)
            cross += float(inner(g, central_orders(moments, g.shape[1] // 2)).sum())
            cut_power += baseline.power(g)
            whole_power += power
        if not (cut_power > 0 and whole_power > 0):
            return Loss(0.0, 0.0)
        correlation = np.clip(cross / np.sqrt(cut_power * whole_power), -1, 1)
        return Loss(float(correlation), cross / cut_power)

    @cached_property
    def _skies(self) -> list[Complexes]:
        """Its P̄_ℓm for each baseline, up to `top`, or nothing."""
        if self.top <= self.lmax and not self.is_point:
            return []
        by_baseline = []
        for baseline in self.baselines:
            at = frequencies_of(self._model, baseline.frequency)
            try:
                sky = self.signal.harmonics(self.top, at, self.values)
            except Exception:  # a user's function need not work at an ℓmax that it was not given
                return []
            last = np.flatnonzero(abs(np.atleast_2d(sky)).max(axis=0) > _NO_POWER)[-1]
            sky = sky[..., : mode_count(math.isqrt(last))]
            if sky.ndim == 1:  # it is the same at every frequency
                return [sky] * len(self.baselines)
            by_baseline.append(sky)
        return by_baseline

    @cached_property
    def _whole(self) -> list[tuple[Complexes, float]]:
        """For each baseline, the data moments that the whole sky gives, and its ⟨G, G⟩."""
        if self.is_point:
            ra, dec = np.radians([self.values[name] for name in self.signal.direction_names])
            return [baseline.weigh_point(ra, dec) for baseline in self.baselines]
        return [
            baseline.weigh(baseline.response(sky, MAX_LMAX))
            for baseline, sky in zip(self.baselines, self._skies, strict=True)
        ]


class _ThinnedBaseline:
    """A baseline's thinned bins, each with the s²W_k of all the bins that it stands for."""

    def __init__(
        self,
        output: FilterOutput,
        information: Floats,
        floor: float,
        lmax: int,
        shares: Callable[[Floats], Shares],
    ) -> None:
        record = output.data.record
        frequency, orf, sums = output.thinned
        from_here_up = np.cumsum(information[::-1])[::-1]
        used = (from_here_up > floor) & (information > 0)
        self.frequency = frequency[used]
        #: The sidereal angles that have data.
        self.covered = np.reshape(record.sidereal_hours, (-1, 2)) * np.pi / 12
        self._overlap = Overlap(record.pair, self.frequency, orf[used])
        self._shares = shares(self.frequency)
        self._orders, degree = highest_order(record.pair, self.frequency[-1])
        #: The ℓ above which this baseline sees nothing of any sky.
        self.top = min(max(degree, lmax), MAX_LMAX)
        known = sums.weight_moment[used]
        known = known * (information[used] / known[:, 0].real)[:, np.newaxis]
        lags = max(self._orders, self.top) + self.top
        self._moments = extended_weight_moments(known, self.covered, lags)

    def response(self, sky: Complexes, lmax: int) -> Complexes:
        """Return g_m for a sky that is cut at `lmax`."""
        sky = sky[..., : mode_count(min(lmax, self.top))]
        return mixed(self._shares, lambda mode: self._overlap.of(mode).with_sky(sky, self.top))

    def power(self, g: Complexes) -> float:
        """Return ⟨g, g⟩."""
        weight = self._day(g.shape[1] - 1)
        csd = in_time(g, weight.shape[1])
        return float(np.sum(weight * (csd.real**2 + csd.imag**2)))

    def weigh(self, g: Complexes) -> tuple[Complexes, float]:
        """Return Σ_m' W_{m'−m} g_m' for |m| up to `top`, and ⟨g, g⟩."""
        weight = self._day(g.shape[1] // 2 + self.top)
        return self._weigh(weight, in_time(g, weight.shape[1]))

    def weigh_point(self, ra: float, dec: float) -> tuple[Complexes, float]:
        """Return the same for a point with no cut."""
        weight = self._day(self._orders + self.top)

        def on_day(mode: Mode) -> Complexes:
            return self._overlap.of(mode).towards(ra, dec).on_day(weight.shape[1])

        return self._weigh(weight, mixed(self._shares, on_day))

    def _weigh(self, weight: Floats, csd: Complexes) -> tuple[Complexes, float]:
        weighed = weight * csd
        return day_sums(weighed, self.top), float(inner(csd, weighed).sum())

    def _day(self, lags: int) -> Floats:
        """Return weights on even steps of the sidereal day, which have the W_k up to k = `lags`."""
        return day_weights(self._moments[:, : lags + 1], day_steps(lags))

"""A model with sampled skies, at a cost that does not depend on the number of bins.

A band whose knots do not follow a sample's spectrum is halved, and so on down to the bins. The
halves' moments are read when they are first needed, and kept.

Sampled skies against a signal so loud that only a residual, bin by bin, keeps its precision.

With a fixed spectrum, the sum over frequency is done once for every sky: ln L = r·X − ½ r·Γr.

r holds the sky's Ω_GW(f_ref, n̂) per steradian, in real harmonics.
"""

from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np

from stochpe.arrays import Complexes, Floats
from stochpe.errors import StochpeError
from stochpe.likelihood.compression import Band, Gauge, Latest, gather, light_time
from stochpe.likelihood.filters import Filters, match_day
from stochpe.likelihood.terms import Totals
from stochpe.models.components import Frequencies, Values
from stochpe.models.model import Model, fixed_values, frequencies_of, signals_of
from stochpe.physics import moments
from stochpe.physics.harmonics import modes, real_basis, real_coefficients
from stochpe.physics.moments import EquivalentDay, Reach, Sums, in_time, inner, weight_matrix
from stochpe.physics.polarisation import mixed
from stochpe.physics.units import power_per_omega
from stochpe.response.overlap import Overlap, overlap
from stochpe.response.skies import joint_reach, seen_signal
from stochpe.store.selection import NO_OVERLAP, BaselineData, joined

#: The error allowed in ln L. No signal that fits can have an SNR² above 2 Σ w|C|².
_ERROR = 3e-3
#: Relative errors below the first are rounding, and those above the second save no work.
_TOLERANCES = (1e-13, 1e-9)
#: The knots follow the fringes this much better, which leaves room for the spectrum.
_ROOM = 10


class Piece:
    """A band, with what is known of it so far."""

    def __init__(self, band: Band, gauge: Gauge) -> None:
        self.band, self.gauge = band, gauge
        self.halves: list[Piece] = []
        #: Each baseline's overlap and data, on the knots.
        self.baselines: list[tuple[Overlap, EquivalentDay]] = []


class Choice(NamedTuple):
    piece: Piece
    #: Each component's spectrum on its knots, of shape (component, knot), for an epsilon of 1.
    shapes: Floats


class OnKnots:
    def __init__(
        self,
        filters: Filters,
        shares: Sequence[Sequence[BaselineData]] | None = None,
        to_rounding: bool = False,
    ) -> None:
        """`shares` are the data of one baseline each that is kept apart. By default, all of it."""
        self.model, self.responses = filters.model, filters.responses
        self._signals = signals_of(self.model)
        self._shares = shares or list(filters.by_baseline().values())
        self.terms = [Totals(filters.calibration[own[0].record.baseline]) for own in self._shares]
        fixed = fixed_values(self.model)
        # A lone spectrum that is fixed goes into the moments, however rough it is.
        self._absorbed = len({one.spectrum_key(fixed) for one in self._signals}) == 1 and all(
            name in fixed for name in self._signals[0].spectrum_parameter_names
        )

        self._bins = filters.frequencies.hertz
        self._weight = np.zeros(self._bins.size)
        for output in filters.outputs:
            self._weight[np.searchsorted(self._bins, output.frequency)] += abs(output.weight)
        self._weight *= self._scale(self._bins) ** 2
        allowed = 0.0 if to_rounding else _ERROR / max(filters.data_power, 1)
        self._tolerance = float(np.clip(allowed, *_TOLERANCES))
        delay = light_time([output.data for output in filters.outputs])
        fringed = len(self.responses) > 1 or self.responses[0].power_has_fringes
        self._delays = (delay, 2 * delay * fringed)
        bands = Band.across(self._bins, max(self._delays), self._tolerance / _ROOM)
        self._pieces = list(map(self._piece, bands))
        self._first = self._frequencies(self._pieces)
        self._read(self._pieces)
        self._choices: dict[tuple[int, ...], Latest[list[Choice]]] = {}

    def signals(self, values: Values, without: int | None = None) -> list[Floats]:
        amplitudes = np.array([[values[one.amplitude_name]] for one in self._signals])
        if without is not None:
            amplitudes[without] = 0
        chosen = self.choose(values)
        omega = amplitudes * np.concatenate([shapes for _, shapes in chosen], axis=1)
        by_band = [
            [match_day(self.responses, overlap, values, day) for overlap, day in piece.baselines]
            for piece, _ in chosen
        ]
        signals = []
        for own in zip(*by_band, strict=True):
            x, fisher = (np.concatenate(one, axis=-1) for one in zip(*own, strict=True))
            b = np.einsum("af,abf,bf->", omega, fisher, omega)
            signals.append(Totals.signal(np.vdot(omega, x), b))
        return signals

    def choose(self, values: Values, among: tuple[int, ...] | None = None) -> list[Choice]:
        """Return bands that cover the bins, and whose knots follow these components' spectra."""
        among = among or tuple(range(len(self._signals)))
        if among not in self._choices:
            signals = [self._signals[number] for number in among]
            names = [name for one in signals for name in one.spectrum_parameter_names]
            names += [name for one in signals if one.sky_varies for name in one.sky_parameter_names]
            self._choices[among] = Latest(names)
        return self._choices[among].of(partial(self._choose_and_read, among), values)

    def _choose_and_read(self, among: Sequence[int], values: Values) -> list[Choice]:
        chosen = self._choose(self._pieces, self._first, among, values, None)
        for piece, _ in chosen:
            if not piece.baselines:
                self._read([piece])
        return chosen

    def _choose(
        self,
        pieces: Sequence[Piece],
        at: Frequencies,
        among: Sequence[int],
        values: Values,
        size: Floats | None,
    ) -> list[Choice]:
        shapes, seen = self._shapes(at, among, values)
        power = (seen * seen.conj()).real
        ends = np.cumsum([piece.gauge.frequency.size for piece in pieces]).tolist()
        spans = list(map(slice, [0, *ends], ends))
        own = sum(one.gauge.size(power[:, span]) for one, span in zip(pieces, spans, strict=True))
        size = np.maximum(own, np.finfo(float).tiny if size is None else size)
        chosen = []
        for piece, span in zip(pieces, spans, strict=True):
            # What is not finite is left for the engines to refuse.
            if piece.gauge.error(seen[:, span], power[:, span], size) > self._tolerance:
                piece.halves = piece.halves or list(map(self._piece, piece.band.halves()))
                chosen += self._choose(
                    piece.halves, self._frequencies(piece.halves), among, values, size
                )
            else:
                chosen.append(Choice(piece, shapes[:, span][:, : piece.band.knots.size]))
        return chosen

    def _shapes(
        self, at: Frequencies, among: Sequence[int], values: Values
    ) -> tuple[Floats, Floats | Complexes]:
        """Return the spectra, and the same with the skies' own roughness."""
        if self._absorbed:
            shapes = np.ones((len(among), at.hertz.size))
        else:
            shapes = np.array([self._signals[number].shape(at, values) for number in among])
        factors = (self.responses[number].sky_factor(at, values) for number in among)
        return shapes, np.array([shape * one for shape, one in zip(shapes, factors, strict=True)])

    def _frequencies(self, pieces: Sequence[Piece]) -> Frequencies:
        return frequencies_of(self.model, np.concatenate([one.gauge.frequency for one in pieces]))

    def _piece(self, band: Band) -> Piece:
        first = np.searchsorted(self._bins, band.bins[0])
        every_bin = not all(
            one.is_plain or (self._absorbed and not one.sky_varies) for one in self._signals
        )
        weight = self._weight[first : first + band.bins.size]
        return Piece(
            band, Gauge(band, weight, self._delays, every_bin, self.model.reference_frequency)
        )

    def _scale(self, frequency: Floats) -> Floats:
        scale = power_per_omega(frequency, self.model.hubble_constant)
        if self._absorbed:
            at = frequencies_of(self.model, frequency)
            scale = scale * self._signals[0].shape(at, fixed_values(self.model))
        return scale

    def _read(self, pieces: Sequence[Piece]) -> None:
        bands, reach_of = [one.band for one in pieces], partial(joint_reach, self.responses)
        found = [
            [
                (
                    Overlap(data[0].record.pair, band.knots, width=data[0].record.grid.step),
                    EquivalentDay(sums),
                )
                for band, sums in zip(
                    bands, gather(data, bands, reach_of, self._scale), strict=True
                )
            ]
            for data in self._shares
        ]
        for piece, baselines in zip(pieces, zip(*found, strict=True), strict=True):
            piece.baselines = list(baselines)


#: Keeps the point of expansion finite where the data leaves part of the sidereal day empty.
_RIDGE = 1e-7
#: Finding that point costs bins × orders³, and this much takes about a minute.
_MOST_WORK = 3e11
_AT_ONCE = 2**20


class Expanded:
    """2⟨h, D⟩ − ⟨h, Wh⟩. Its residual is expanded about h₀ ≈ W⁻¹D, which is exact for any h₀."""

    def __init__(self, sums: Sums, calibration: float) -> None:
        self.calibration, self._day = calibration, EquivalentDay(sums)
        rows = max(_AT_ONCE // sums.data_moment.shape[1] ** 2, 1)
        blocks = (sums.at(slice(at, at + rows)) for at in range(0, len(sums.data_moment), rows))
        self._centre = np.concatenate(list(map(_solve, blocks)))
        self._slope = sums.data_moment - self._day.weigh(self._centre)
        self.offset = float(inner(self._centre, sums.data_moment + self._slope).sum())

    def products(self, signal: Complexes) -> tuple[float, float]:
        return float(inner(signal, self._day.sums.data_moment).sum()), self._power(signal)

    def residual(self, signal: Complexes) -> float:
        step = signal - self._centre
        return 2 * float(inner(step, self._slope).sum()) - self._power(step)

    def _power(self, signal: Complexes) -> float:
        csd = in_time(signal, self._day.steps)
        return float(inner(csd, self._day.weight * csd).sum())


def _solve(sums: Sums) -> Complexes:
    matrix = weight_matrix(sums.weight_moment)
    ridge = _RIDGE * abs(matrix[:, :1, :1]) * np.eye(matrix.shape[1])
    return np.asarray(np.linalg.solve(matrix + ridge, sums.data_moment[..., np.newaxis])[..., 0])


class OnBins:
    """One term for each baseline, so that all its stores share one calibration factor."""

    def __init__(self, filters: Filters) -> None:
        self._filters, self._overlaps, self.terms = filters, [], []
        for name, data in filters.by_baseline().items():
            overlap, sums = self._read(data)
            self._overlaps.append(overlap)
            self.terms.append(Expanded(sums, filters.calibration[name]))

    def signals(self, values: Values) -> list[Complexes]:
        model, responses = self._filters.model, self._filters.responses
        return [seen_signal(model, responses, overlap, values) for overlap in self._overlaps]

    def _read(self, data: Sequence[BaselineData]) -> tuple[Overlap, Sums]:
        filters, pair = self._filters, data[0].record.pair
        bins = np.concatenate([one.frequencies() for one in data])
        reach = Reach.of(joint_reach(filters.responses, pair, bins.max()).orders)
        if bins.size * (2 * reach.orders + 1) ** 3 > _MOST_WORK:
            raise StochpeError(
                f"The data holds something with an SNR near {(2 * filters.excess) ** 0.5:.1g}, "
                "too loud for a sampled sky to keep its precision over so many bins and orders. "
                "Narrow the band, lower lmax, or use stochpe check to look for a line."
            )
        frequency, _, sums = joined(
            [c for one in data for c in one.chunks(NO_OVERLAP, lambda *_: reach)]
        )
        rising = np.argsort(frequency, kind="stable")
        return Overlap(pair, frequency[rising], width=data[0].record.grid.step), sums.at(rising)


#: A map inverts Γ, so the knots must be good to rounding.
_TOLERANCE = 1e-16
_BINS_AT_ONCE = 512


def broadband(data: BaselineData, model: Model, lmax: int) -> tuple[Complexes, Complexes]:
    """Return Σ_f u X_ℓm(f) and Σ_f u² Γ(f) over f > 0, where P_ℓm(f) = u(f) Ω_ℓm."""
    [signal], (_, m) = signals_of(model), modes(lmax)

    def scale(frequency: Floats) -> Floats:
        shape = signal.shape(frequencies_of(model, frequency), fixed_values(model))
        return shape * power_per_omega(frequency, model.hubble_constant) * np.sqrt(4 * np.pi)

    dirty, fisher = np.zeros(m.size, np.complex128), np.zeros((m.size, m.size), np.complex128)
    if not (bins := data.frequencies()).size:
        return dirty, fisher
    for frequency, sums in _on_knots(data, bins, lmax, scale, signal.polarisation.varies):
        shares = signal.polarisation.shares(frequency, fixed_values(model))
        orf = mixed(shares, partial(overlap, data.record.pair, frequency, lmax))
        weights = moments.weight_matrix(sums.weight_moment)
        for order in range(-lmax, lmax + 1):  # all rows of one m share their weights
            rows = m == order
            fisher[rows] += orf[:, rows].conj().T @ (weights[:, order + lmax, m + lmax] * orf)
        dirty += moments.dirty_map(orf, m, sums.data_moment).sum(axis=0)
    return dirty, fisher


def _on_knots(
    data: BaselineData, bins: Floats, lmax: int, scale: Callable[[Floats], Floats], rough: bool
) -> Iterator[tuple[Floats, moments.Sums]]:
    """Yield the scaled moments. For a response that may be `rough`, the knots are the bins."""
    if rough:
        for frequency, _, sums in data.chunks(NO_OVERLAP, lambda *_: moments.Reach.of(lmax)):
            u = scale(frequency)[:, np.newaxis]
            sums = sums._replace(
                data_moment=u * sums.data_moment, weight_moment=u**2 * sums.weight_moment
            )
            for first in range(0, frequency.size, _BINS_AT_ONCE):
                yield frequency[own := slice(first, first + _BINS_AT_ONCE)], sums.at(own)
    else:
        bands = Band.across(bins, 2 * light_time([data]), _TOLERANCE)
        each = gather([data], bands, lambda *_: moments.Reach.of(lmax), scale)
        sums = moments.Sums._make(map(np.concatenate, zip(*each, strict=True)))
        yield np.concatenate([band.knots for band in bands]), sums


def in_real_harmonics(
    data: Sequence[BaselineData], model: Model, lmax: int
) -> tuple[Floats, Floats]:
    """Return X and Γ, summed over the data."""
    dirty, fisher = broadband(data[0], model, lmax)
    for one in data[1:]:
        more = broadband(one, model, lmax)
        dirty += more[0]
        fisher += more[1]
    basis = real_basis(lmax)
    return 2 * (basis.conj().T @ dirty).real, 2 * (basis.conj().T @ fisher @ basis).real


class FixedSpectrum:
    """One component whose sky is sampled and whose spectrum is not. A sample costs O(modes²)."""

    def __init__(self, filters: Filters) -> None:
        self._lmax, [self._signal] = filters.lmax, signals_of(filters.model)
        self._at = frequencies_of(filters.model, np.empty(0))
        groups = filters.by_calibration()
        self.terms = [Totals(width) for width, _ in groups]
        self._sums = [
            in_real_harmonics([one.data for one in outputs], filters.model, self._lmax)
            for _, outputs in groups
        ]

    def signals(self, values: Values) -> list[Floats]:
        r = real_coefficients(self._signal.harmonics(self._lmax, self._at, values))
        r *= values[self._signal.amplitude_name] / np.sqrt(4 * np.pi)
        return [
            Totals.signal(r @ x[: r.size] / 2, r @ fisher[: r.size, : r.size] @ r / 2)
            for x, fisher in self._sums
        ]

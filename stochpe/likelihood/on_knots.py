"""A model with sampled skies, at a cost that does not depend on the number of bins.

A band whose knots do not follow a sample's spectrum is halved, and so on down to the bins. The
halves' moments are read when they are first needed, and kept.
"""

from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

import numpy as np

from stochpe.arrays import Complexes, Floats
from stochpe.likelihood.filters import Filters, match_day
from stochpe.likelihood.knots import Band, gather, light_time
from stochpe.likelihood.remembered import Latest
from stochpe.likelihood.smoothness import Gauge
from stochpe.likelihood.terms import Totals
from stochpe.models.model import fixed_values, frequencies_of, signals_of
from stochpe.models.responses import joint_reach
from stochpe.models.signal import Frequencies, Values
from stochpe.physics.day import EquivalentDay
from stochpe.physics.overlap import Overlap
from stochpe.physics.templates import power_per_omega
from stochpe.store.selection import BaselineData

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

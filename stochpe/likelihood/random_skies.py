"""The coefficients of a model's random skies. Those of one spectrum and polarisation are shared.

X and Γ of a model's random coefficients, and their products with its other components.

A model whose random skies are integrated out. docs/method.md has the equations.

The other components enter through c = (1, their amplitudes), in which ln L stays quadratic.
"""

from collections.abc import Callable, Mapping, Sequence
from functools import partial, reduce
from itertools import product
from typing import NamedTuple

import numpy as np

from stochpe.arrays import Complexes, Floats, Ints
from stochpe.errors import StochpeError
from stochpe.likelihood.compression import IndexTable, Latest
from stochpe.likelihood.filters import Filters, calibration_names, match_day
from stochpe.likelihood.sampled_skies import Choice, OnKnots, Piece
from stochpe.likelihood.terms import Totals
from stochpe.limits import MAX_FISHER_NUMBERS
from stochpe.models.components import Signal, Values
from stochpe.models.model import (
    Model,
    fixed_values,
    free_names,
    lone_field,
    parameters_of,
    signals_of,
)
from stochpe.models.spectra import power_law
from stochpe.physics import gaussian
from stochpe.physics.gaussian import Diagonal, Integral, Sums
from stochpe.physics.harmonics import Coefficients, mode_count, modes
from stochpe.physics.moments import central_orders, day_steps, day_weights, in_time
from stochpe.physics.polarisation import Mode
from stochpe.response.overlap import SeenHarmonics, part
from stochpe.store.selection import BaselineData, Epoch, in_epochs, settle_lmax, years_of


class Block(NamedTuple):
    """The real harmonics of one parity that have one spectrum and polarisation."""

    #: The first component that has those, counted among the random ones.
    spectrum: int
    harmonics: Ints
    #: Its place among the columns of its parity.
    place: slice


class Parity(NamedTuple):
    odd: bool
    blocks: list[Block]
    #: Its place among all the columns.
    place: slice


class Columns:
    def __init__(self, model: Model, lmax: int) -> None:
        every, fixed = signals_of(model), fixed_values(model)
        #: The components that are random, and their places in the model.
        self.numbers = tuple(n for n, signal in enumerate(every) if signal.random_sky)
        self.signals = [every[n] for n in self.numbers]
        self.lmax = max(signal.highest_ell(lmax) for signal in self.signals)
        ell, _ = modes(self.lmax)
        keys = [
            (signal.spectrum_key(fixed), signal.polarisation.key(fixed)) for signal in self.signals
        ]
        first = np.array([keys.index(key) for key in keys])
        plain = dict.fromkeys((n for one in self.signals for n in one.sky_parameter_names), 0.0)
        has_power = np.array([one.angular_power(self.lmax, plain)[ell] > 0 for one in self.signals])
        has_power[0, 0] |= not has_power.any()  # a column of no variance stands in for none

        self.parities: list[Parity] = []
        end = 0
        for odd in (False, True):
            blocks, size = [], 0
            for spectrum in np.unique(first).tolist():
                own = np.flatnonzero(has_power[first == spectrum].any(axis=0) & (ell % 2 == odd))
                if own.size:
                    blocks.append(Block(spectrum, own, slice(size, size := size + own.size)))
            if blocks:
                self.parities.append(Parity(odd, blocks, slice(end, end := end + size)))
        blocks = [block for parity in self.parities for block in parity.blocks]
        #: Each column's harmonic, and whether each component has a part in it.
        self.harmonics = np.concatenate([one.harmonics for one in blocks])
        self._ell = ell[self.harmonics]
        self._own = first[:, np.newaxis] == [one.spectrum for one in blocks for _ in one.harmonics]
        self.is_shot_noise = np.array([signal.is_shot_noise for signal in self.signals])

    def variances(self, values: Values) -> Floats:
        """Return each component's, as (component, column)."""
        amplitudes = np.array([[values[one.amplitude_name]] for one in self.signals])
        power = np.array([one.angular_power(self.lmax, values) for one in self.signals])
        return np.asarray(amplitudes**2 * (power[:, self._ell] * self._own))

    def as_sky(self, by_column: Floats, lmax: int) -> Floats:
        """Add the columns, which run along the first axis, into a sky up to any higher ℓmax."""
        sky = np.zeros((mode_count(lmax), *by_column.shape[1:]))
        np.add.at(sky, self.harmonics, by_column)
        return sky


#: Ω per steradian gives √(4π) times the signal of a sky whose P̄₀₀ is 1. ln L counts it twice.
_ONCE, _SQUARED = 2 * np.sqrt(4 * np.pi), 8 * np.pi


class Share(NamedTuple):
    """Data of one baseline, and the epoch and the calibration factor to which its sums go."""

    data: Sequence[BaselineData]
    place: tuple[int, int]


class _Knots(NamedTuple):
    """A share's data on some bands' knots, as (knot, step), and each block's j_L there."""

    frequency: Floats
    weight: Floats
    data: Complexes
    radial: list[list[dict[Mode, Floats]]]


class _Matched(NamedTuple):
    """The other components' x and F on the knots, and the wC that each would give with no noise."""

    x: Floats
    fisher: Floats
    weighed: Complexes


class ColumnSums:
    """Each sum has the epoch and the calibration factor as its first two axes."""

    def __init__(self, filters: Filters, columns: Columns, shares: Sequence[Share]) -> None:
        self._columns, self._shares = columns, shares
        self._knots = OnKnots(filters, [share.data for share in shares], to_rounding=True)
        self._steps = day_steps(2 * columns.lmax)
        self._shape = tuple(np.max([share.place for share in shares], axis=0) + 1)
        others = {n: one for n, one in enumerate(signals_of(filters.model)) if not one.random_sky}
        self._others = list(others)
        self._sky_names = [name for one in others.values() for name in one.sky_parameter_names]
        self._responses = [filters.responses[number] for number in self._others]
        pairs = [share.data[0].record.pair for share in shares]
        seen = {
            pair: [
                [
                    SeenHarmonics(
                        pair,
                        columns.signals[b.spectrum].polarisation.modes,
                        columns.lmax,
                        b.harmonics,
                        odd,
                        self._steps,
                    )
                    for b in blocks
                ]
                for odd, blocks, _ in columns.parities
            ]
            for pair in set(pairs)
        }
        self._seen = [seen[pair] for pair in pairs]
        self._pieces: list[Piece] = []

    def among_columns(self, values: Values) -> list[Floats]:
        """Return X, and then each parity's Γ."""
        parities = self._columns.parities
        shapes = self._move_to(self._knots.choose(values, self._columns.numbers))
        x = np.zeros((*self._shape, self._columns.harmonics.size))
        fishers = [np.zeros(self._shape + (p.place.stop - p.place.start,) * 2) for p in parities]
        for share, seen, knots in zip(self._shares, self._seen, self._data, strict=True):
            radial = self._with_spectra(knots, shapes, values)
            x[share.place] += self._project(seen, radial, knots.data[np.newaxis])[0]
            for parity, fisher, harmonics, own in zip(parities, fishers, seen, radial, strict=True):
                blocks = list(zip(parity.blocks, harmonics, own, strict=True))
                for (rows, left, u), (across, right, v) in product(blocks, repeat=2):
                    pairs = (u[:, :, np.newaxis] * v[:, np.newaxis]).reshape(len(u), -1)
                    weighed = (knots.weight.T @ pairs).reshape(-1, u.shape[1], v.shape[1])
                    found = left.project((_SQUARED * weighed) @ right.on_day)
                    fisher[share.place][rows.place, across.place] += found
        return [x, *fishers]

    def with_others(self, values: Values) -> list[Floats]:
        """Return the other components' X and Γ, and then their Γ with the columns, for ε = 1."""
        count, shapes = len(self._others), self._move_to(self._knots.choose(values))
        own, of_columns = shapes[self._others], shapes[list(self._columns.numbers)]
        x, fisher, cross = (
            np.zeros((*self._shape, count, *more))
            for more in [(), (count,), (self._columns.harmonics.size,)]
        )
        matched = self._matched.of(self._match_others, values)
        rows = zip(self._shares, self._seen, self._data, matched, strict=True)
        for share, seen, knots, (own_x, own_fisher, weighed) in rows:
            x[share.place] += 2 * np.einsum("af,af->a", own, own_x)
            fisher[share.place] += 2 * np.einsum("af,abf,bf->ab", own, own_fisher, own)
            radial = self._with_spectra(knots, of_columns, values)
            cross[share.place] += self._project(seen, radial, own[..., np.newaxis] * weighed)
        return [x, fisher, cross]

    def _match_others(self, values: Values) -> list[_Matched]:
        found = []
        for own in zip(*(piece.baselines for piece in self._pieces), strict=True):
            matched = [match_day(self._responses, overlap, values, day) for overlap, day in own]
            x, fisher = (np.concatenate(one, axis=-1) for one in zip(*matched, strict=True))
            weighed = [
                [self._on_day(day.weigh(one.by_order(overlap, values))) for one in self._responses]
                for overlap, day in own
            ]
            found.append(_Matched(x, fisher, np.concatenate(weighed, axis=1)))
        return found

    def _with_spectra(self, knots: _Knots, shapes: Floats, values: Values) -> list[list[Floats]]:
        def scaled(block: Block, radial: dict[Mode, Floats]) -> Floats:
            polarisation = self._columns.signals[block.spectrum].polarisation
            shares = polarisation.shares(knots.frequency, values).items()
            shape = shapes[block.spectrum]
            return np.hstack(
                [(share * shape)[:, np.newaxis] * radial[mode] for mode, share in shares]
            )

        parities = zip(self._columns.parities, knots.radial, strict=True)
        return [list(map(scaled, parity.blocks, radial)) for parity, radial in parities]

    def _project(
        self, seen: list[list[SeenHarmonics]], radial: list[list[Floats]], data: Complexes
    ) -> Floats:
        """Return X, of shape (row, column), of some wC of shape (row, knot, step)."""
        found = [
            harmonics.project((u.T @ np.ascontiguousarray(part(data, parity.odd))).T)
            for parity, *own in zip(self._columns.parities, seen, radial, strict=True)
            for harmonics, u in zip(*own, strict=True)
        ]
        return np.asarray(_ONCE * np.concatenate(found).T)

    def _on_day(self, moment: Complexes) -> Complexes:
        return in_time(central_orders(moment, self._columns.lmax) / self._steps, self._steps)

    def _move_to(self, chosen: Sequence[Choice]) -> Floats:
        """Take up these bands, and return the spectra on their knots."""
        if (pieces := [piece for piece, _ in chosen]) != self._pieces:
            self._pieces = pieces
            self._data = [self._join(pieces, number) for number in range(len(self._shares))]
            self._matched: Latest[list[_Matched]] = Latest(self._sky_names)
        return np.concatenate([shapes for _, shapes in chosen], axis=1)

    def _join(self, pieces: Sequence[Piece], number: int) -> _Knots:
        frequency = np.concatenate([piece.band.knots for piece in pieces])
        sums = [piece.baselines[number][1].sums for piece in pieces]
        weights = np.concatenate(
            [one.weight_moment[:, : 2 * self._columns.lmax + 1] for one in sums]
        )
        return _Knots(
            frequency,
            day_weights(weights, self._steps),
            np.concatenate([self._on_day(one.data_moment) for one in sums]),
            [[one.radial(frequency) for one in own] for own in self._seen[number]],
        )


#: In each epoch, each parity's sums.
_ByEpoch = list[list[Sums]]
_Summing = Callable[[Values], list[Floats]]


class Marginal:
    def __init__(self, filters: Filters) -> None:
        self._filters, model = filters, filters.model
        data = [output.data for output in filters.outputs]
        self.columns = Columns(model, settle_lmax(data, model.lmax))
        self.terms = [Totals(0.0)]
        self._others = [one for one in signals_of(model) if not one.random_sky]
        shots = [one for one in self.columns.signals if one.is_shot_noise]
        self.epochs = in_epochs(data) if shots else [Epoch(data)]
        #: What multiplies each component's variances, as (epoch, component): for shot noise, a
        #: year over the epoch's length.
        self.rates = np.zeros((len(self.epochs), len(self.columns.signals)))
        for number in np.flatnonzero(self.columns.is_shot_noise):
            self.rates[:, number] = 1 / years_of(self.epochs, self.columns.signals[number])
        #: The parameter of each calibration factor, or None for a factor of 1.
        self._factors = list(dict.fromkeys((factors := calibration_names(data, model)).values()))

        size = self._check_size()
        sums = ColumnSums(filters, self.columns, self._shares(factors))
        self._among_columns = self._remember(sums.among_columns, self.columns.signals, size)
        if self._others:
            self._with_others = self._remember(sums.with_others, signals_of(model), size)

        #: The ε of a field, if the sums can be made diagonal for it.
        self.amplitude = lone_field(model)
        linear = {one.amplitude_name for one in self._others}
        linear -= {one.amplitude_name for one in self.columns.signals}
        names = [name for name in parameters_of(model) if name not in {self.amplitude, *linear}]
        self._diagonal: Latest[tuple[Integral, Diagonal]] = Latest(names)
        self._is_quick = bool(self.amplitude) and set(free_names(model)).isdisjoint(names)

    def signals(self, values: Values) -> list[Floats]:
        """Return ln L − ln L_noise as one term, which is all that there is to say of it."""
        if self._is_quick:
            ratio = float(self.along_amplitude(values)(values[str(self.amplitude)]))
        else:
            variances = self.columns.variances(values)
            found, left = self._beyond_shot_noise(values, variances)
            parts = zip(left, self._split(self._lasting(variances)), strict=True)
            every = (gaussian.integrate(*one) for one in parts)
            ratio = reduce(Integral.plus, every, found).at(self._amplitudes(values))
        return [np.array([ratio / 2, 0.0])]

    def along_amplitude(self, values: Values) -> Callable[[Floats | float], Floats]:
        """Return ln L − ln L_noise as a function of `amplitude`, with the rest at these values."""
        rest, diagonal = self._diagonal.of(self._diagonalise, values)
        return partial(_along, rest, diagonal, self._amplitudes(values))

    def posterior(self, values: Values) -> list[Coefficients]:
        """Return each parity's columns, of the fields alone."""
        variances, c = self.columns.variances(values), self._amplitudes(values)
        _, left = self._beyond_shot_noise(values, variances)
        parts = zip(left, self._split(self._lasting(variances)), strict=True)
        return [gaussian.posterior(c @ sums.rows, sums.fisher, own) for sums, own in parts]

    def draw(self, values: Values, random: np.random.Generator) -> Floats:
        """Return skies from the posterior, as (epoch, random component, column)."""

        def drawn(sky: Coefficients) -> Floats:
            return sky.mean + sky.spread @ random.standard_normal(sky.mean.size)

        variances, c = self.columns.variances(values), self._amplitudes(values)
        fields = list(map(drawn, self.posterior(values)))
        lasting = _shared(
            np.concatenate(fields), variances * ~self.columns.is_shot_noise[:, np.newaxis]
        )
        found = []
        for rates, parities in zip(self.rates, self._sums(values)[1], strict=True):
            own = rates[:, np.newaxis] * variances
            rows = zip(parities, fields, self._split(own.sum(axis=0)), strict=True)
            shots = [gaussian.posterior(c @ y - f @ r, f, n) for (y, f), r, n in rows]
            found.append(lasting + _shared(np.concatenate(list(map(drawn, shots))), own))
        return np.array(found)

    def _lasting(self, variances: Floats) -> Floats:
        return variances[~self.columns.is_shot_noise].sum(axis=0)

    def _split(self, by_column: Floats) -> list[Floats]:
        return [by_column[..., parity.place] for parity in self.columns.parities]

    def _amplitudes(self, values: Values) -> Floats:
        return np.array([1.0, *(values[one.amplitude_name] for one in self._others)])

    def _sums(self, values: Values) -> tuple[Integral, _ByEpoch]:
        """Return the other components' ln L with no random sky, and the random skies' sums."""
        factor = np.array([values[name] if name else 1.0 for name in self._factors])

        def total(sums: Floats, power: int) -> Floats:
            if self._factors == [None]:
                return sums[:, 0]
            return np.einsum("et...,t->e...", sums, factor**power)

        x, *fishers = self._among_columns(values)
        rows, quadratic = total(x, 1)[:, np.newaxis], np.zeros((len(self._others) + 1,) * 2)
        if self._others:
            own_x, own_fisher, cross = self._with_others(values)
            quadratic[0, 1:] = quadratic[1:, 0] = total(own_x, 1).sum(axis=0)
            quadratic[1:, 1:] = -total(own_fisher, 2).sum(axis=0)
            rows = np.concatenate([rows, -total(cross, 2)], axis=1)
        parities = zip(self._split(rows), fishers, strict=True)
        by_parity = [map(Sums, own, total(fisher, 2)) for own, fisher in parities]
        return Integral(quadratic, 0.0), list(map(list, zip(*by_parity, strict=True)))

    def _beyond_shot_noise(self, values: Values, variances: Floats) -> tuple[Integral, list[Sums]]:
        """Integrate out each epoch's own sky, and add up what the epochs then say of the rest."""
        found, epochs = self._sums(values)
        if not self.rates.any():
            return found, epochs[0]
        left = []
        for own, noises in zip(
            zip(*epochs, strict=True), self._split(self.rates @ variances), strict=True
        ):
            integrals, sums = zip(*map(gaussian.screen, own, noises), strict=True)
            found = reduce(Integral.plus, integrals, found)
            left.append(Sums._make(map(sum, zip(*sums, strict=True))))
        return found, left

    def _diagonalise(self, values: Values) -> tuple[Integral, Diagonal]:
        values = {**values, str(self.amplitude): 1.0}
        variances = self.columns.variances(values)
        scaled = np.array([[one.amplitude_name == self.amplitude] for one in self.columns.signals])
        found, left = self._beyond_shot_noise(values, variances)
        if (rest := self._lasting(variances * ~scaled)).any():
            integrals, screened = zip(*map(gaussian.screen, left, self._split(rest)), strict=True)
            found, left = reduce(Integral.plus, integrals, found), list(screened)
        own = self._split(self._lasting(variances * scaled))
        return found, Diagonal.of(list(zip(left, own, strict=True)))

    def _shares(self, names: Mapping[str, str | None]) -> list[Share]:
        return [
            Share(data, (number, self._factors.index(names[baseline])))
            for number, epoch in enumerate(self.epochs)
            for baseline, data in epoch.by_baseline().items()
        ]

    def _check_size(self) -> int:
        each = sum((one.place.stop - one.place.start) ** 2 for one in self.columns.parities)
        if (size := each * len(self.epochs) * len(self._factors)) > MAX_FISHER_NUMBERS:
            raise StochpeError(
                f"The random skies need Fisher matrices of {size:,} numbers, and the limit is "
                f"{MAX_FISHER_NUMBERS:,}. Lower lmax, use fewer epochs, or give the skies one "
                "spectrum."
            )
        return size

    def _remember(self, function: _Summing, signals: Sequence[Signal], size: int) -> _Summing:
        """Keep sums that depend on these components' spectra, and on their skies unless random."""
        model = self._filters.model
        names = [name for one in signals for name in one.spectrum_parameter_names]
        skies = [name for one in signals if not one.random_sky for name in one.sky_parameter_names]
        skies += [name for one in signals for name in one.polarisation.names.values()]
        free = list(set(names + skies).intersection(free_names(model)))
        if len(free) == 1 and free[0] not in skies and IndexTable.can_hold(size):
            shaped = [one for one in signals if free[0] in one.spectrum_parameter_names]
            if all(one.spectrum.function is power_law for one in shaped):
                ratios = self._filters.frequencies.hertz[[0, -1]] / model.reference_frequency
                function = table = IndexTable(function, free[0], ratios)
                if prior := model.priors().get(free[0]):  # a sampler goes there at once
                    table.prepare(fixed_values(model), prior.rescale(np.array([1e-3, 1 - 1e-3])))
        return partial(Latest[list[Floats]](names + skies).of, function)


def _along(rest: Integral, diagonal: Diagonal, c: Floats, epsilon: Floats | float) -> Floats:
    return rest.at(c) + diagonal.at(c, epsilon)


def _shared(total: Floats, variances: Floats) -> Floats:
    """Share a sum of skies among them, as their variances go."""
    return total * variances / np.maximum(variances.sum(axis=0), np.finfo(float).tiny)

"""ln L for a model with random skies, which are integrated out. docs/method.md has the equations.

The random skies' real harmonics are the *columns* of a linear model, with the dirty map X and the
Fisher matrix Γ. The other components enter through c = (1, their amplitudes), in which ln L stays
quadratic. Even and odd ℓ have independent noise, so each *parity* is integrated apart.
"""

from collections.abc import Callable, Sequence
from functools import partial
from itertools import product
from typing import NamedTuple

import numpy as np

from stochpe.arrays import Complexes, Floats, Ints
from stochpe.errors import StochpeError
from stochpe.likelihood.compression import Compression, Subband
from stochpe.likelihood.filters import DrawnSkies, Filters, match_day
from stochpe.likelihood.sampled_skies import OnKnots, SampledSkies
from stochpe.likelihood.terms import Parabola, Term
from stochpe.limits import MAX_FISHER_NUMBERS
from stochpe.models.components import Latest, Signal, Values
from stochpe.models.model import (
    Model,
    fixed_values,
    free_names,
    lone_field,
    parameters_of,
    precessed_to,
    sampled_calibration,
    signals_of,
)
from stochpe.physics import gaussian
from stochpe.physics.detectors import Baseline
from stochpe.physics.gaussian import Diagonal, DirtyMap, Integral
from stochpe.physics.harmonics import Coefficients, mode_count, modes
from stochpe.physics.moments import central_orders, day_steps, day_weights, in_time
from stochpe.physics.polarisation import Mode
from stochpe.response.overlap import RealHarmonicResponse
from stochpe.response.precession import real_to_j2000
from stochpe.response.skies import Drawn, Response
from stochpe.store.selection import BaselineData, Epoch, in_epochs, settle_lmax, years_of

#: Ω per steradian gives √(4π) times the signal of a sky whose P̄₀₀ is 1. ln L counts it twice.
_IN_DIRTY_MAP = 2 * np.sqrt(4 * np.pi)
_IN_FISHER = 8 * np.pi


class RandomSkies:
    """The integrals themselves are in `physics/gaussian.py`.

    With only amplitudes free, a sample costs O(modes). Otherwise it costs a Cholesky factorisation,
    and new sums too if a spectrum is free.
    """

    def __init__(self, filters: Filters) -> None:
        model = filters.model
        data = [output.data for output in filters.outputs]
        self.columns = SkyColumns(model, settle_lmax(data, model.lmax))
        self.terms = [Term(calibration=0.0)]
        self._responses = filters.responses
        self._others = [signal for signal in signals_of(model) if not signal.random_sky]
        self.epochs = in_epochs(data) if self.columns.is_shot_noise.any() else [Epoch(data)]
        #: What multiplies each component's variances, as (epoch, component): for shot noise, a
        #: year over the epoch's length.
        self.rates = np.zeros((len(self.epochs), len(self.columns.signals)))
        for number in np.flatnonzero(self.columns.is_shot_noise):
            self.rates[:, number] = 1 / years_of(self.epochs, self.columns.signals[number])
        names = sampled_calibration(model)
        parameter_of = {
            baseline: names.get(filters.calibration.key_of(baseline)) for baseline in data
        }
        #: The parameter of each calibration factor, or None for a factor of 1.
        self._factors = list(dict.fromkeys(parameter_of.values()))

        self._check_size()
        groups = [
            _Group(stores, (number, self._factors.index(parameter_of[stores[0]])))
            for number, epoch in enumerate(self.epochs)
            for stores in filters.calibration.by_factor(epoch.data).values()
        ]
        self._sums = _ColumnSums(filters, self.columns, groups)
        self._among_columns: Latest[list[Floats]] = Latest(_summed_names(self.columns.signals))
        self._with_others: Latest[list[Floats]] = Latest(_summed_names(signals_of(model)))

        #: The ε of a field, if the sums can be made diagonal for it.
        self.amplitude = lone_field(model)
        linear = {signal.amplitude_name for signal in self._others}
        linear -= {signal.amplitude_name for signal in self.columns.signals}
        rest = [name for name in parameters_of(model) if name not in {self.amplitude, *linear}]
        self._diagonal: Latest[tuple[Integral, Diagonal]] = Latest(rest)
        self._stays_diagonal = bool(self.amplitude) and set(free_names(model)).isdisjoint(rest)

    @property
    def compressions(self) -> list[Compression]:
        return self._sums.moments.compressions

    def parabolas(self, values: Values) -> list[Parabola]:
        """Return the whole of ln L − ln L_noise as 2A, with B = 0, as it is no parabola in ε."""
        if self._stays_diagonal:
            ratio = float(self.along_amplitude(values)(values[str(self.amplitude)]))
        else:
            variances = self.columns.variances(values)
            integral, remaining = self._without_shot_noise(values, variances)
            for sums, variance in zip(remaining, self._of_fields(variances), strict=True):
                integral = integral.plus(gaussian.integrate(sums, variance))
            ratio = integral.at(self._amplitudes(values))
        return [Parabola(ratio / 2, 0.0)]

    def along_amplitude(self, values: Values) -> Callable[[Floats | float], Floats]:
        """Return ln L − ln L_noise as a function of `amplitude`, with the rest at these values."""
        rest, diagonal = self._diagonal.of(self._diagonalise, values)
        return partial(_along_amplitude, rest, diagonal, self._amplitudes(values))

    def posterior(self, values: Values) -> list[Coefficients]:
        """Return each parity's columns, of the fields alone."""
        variances = self.columns.variances(values)
        c = self._amplitudes(values)
        _, remaining = self._without_shot_noise(values, variances)
        return [
            gaussian.posterior(c @ sums.rows, sums.fisher, variance)
            for sums, variance in zip(remaining, self._of_fields(variances), strict=True)
        ]

    def draw(self, values: Values, random: np.random.Generator) -> Floats:
        """Return skies from the posterior, as (epoch, random component, column)."""

        def drawn(sky: Coefficients) -> Floats:
            return sky.mean + sky.spread @ random.standard_normal(sky.mean.size)

        variances = self.columns.variances(values)
        c = self._amplitudes(values)
        fields = [drawn(parity) for parity in self.posterior(values)]
        is_field = ~self.columns.is_shot_noise[:, np.newaxis]
        lasting = _shared_out(np.concatenate(fields), variances * is_field)
        _, epochs = self._by_epoch(values)
        skies = []
        for rates, parities in zip(self.rates, epochs, strict=True):
            shot_variances = rates[:, np.newaxis] * variances
            totals = self.columns.by_parity(shot_variances.sum(axis=0))
            shot_noise = [
                drawn(gaussian.posterior(c @ sums.rows - sums.fisher @ field, sums.fisher, total))
                for sums, field, total in zip(parities, fields, totals, strict=True)
            ]
            skies.append(lasting + _shared_out(np.concatenate(shot_noise), shot_variances))
        return np.array(skies)

    def draw_responses(self, values: Values, random: np.random.Generator) -> DrawnSkies:
        """Return such a draw as the random components' responses, for each store."""
        columns = self.columns
        drawn = {}
        for epoch, skies in zip(self.epochs, self.draw(values, random), strict=True):
            responses: dict[int, Response] = {}
            for number, signal, sky in zip(columns.numbers, columns.signals, skies, strict=True):
                per_amplitude = sky / (values[signal.amplitude_name] or 1.0)
                real = columns.as_sky(per_amplitude, columns.lmax)
                polarisation = self._responses[number].polarisation
                responses[number] = Drawn(real, polarisation, columns.equinox)
            drawn.update(dict.fromkeys(epoch.data, responses))
        return drawn

    def _of_fields(self, variances: Floats) -> list[Floats]:
        """Return each parity's variances, added up over the skies that last."""
        return self.columns.by_parity(variances[~self.columns.is_shot_noise].sum(axis=0))

    def _amplitudes(self, values: Values) -> Floats:
        """Return c."""
        return np.array([1.0, *(values[signal.amplitude_name] for signal in self._others)])

    def _by_epoch(self, values: Values) -> tuple[Integral, list[list[DirtyMap]]]:
        """Return the other components' ln L with no random sky, and each epoch's parities' sums."""
        factor = np.array([values[name] if name else 1.0 for name in self._factors])

        def calibrated(sums: Floats, power: int) -> Floats:
            if self._factors == [None]:
                return sums[:, 0]
            return np.einsum("et...,t->e...", sums, factor**power)

        dirty, *fishers = self._among_columns.of(self._sums.among_columns, values)
        rows = calibrated(dirty, 1)[:, np.newaxis]
        quadratic = np.zeros((len(self._others) + 1, len(self._others) + 1))
        if self._others:
            other_dirty, other_fisher, cross = self._with_others.of(self._sums.with_others, values)
            quadratic[0, 1:] = quadratic[1:, 0] = calibrated(other_dirty, 1).sum(axis=0)
            quadratic[1:, 1:] = -calibrated(other_fisher, 2).sum(axis=0)
            rows = np.concatenate([rows, -calibrated(cross, 2)], axis=1)
        fishers = [calibrated(fisher, 2) for fisher in fishers]
        parities = list(zip(self.columns.by_parity(rows), fishers, strict=True))
        epochs = [
            [DirtyMap(parity_rows[epoch], fisher[epoch]) for parity_rows, fisher in parities]
            for epoch in range(len(self.epochs))
        ]
        return Integral(quadratic, 0.0), epochs

    def _without_shot_noise(
        self, values: Values, variances: Floats
    ) -> tuple[Integral, list[DirtyMap]]:
        """Integrate out each epoch's own sky, and add up what the epochs then say of the rest."""
        integral, epochs = self._by_epoch(values)
        if not self.rates.any():
            return integral, epochs[0]
        screened = []
        for parities, shot_noise in zip(epochs, self.rates @ variances, strict=True):
            integral, remaining = _screen(integral, parities, self.columns.by_parity(shot_noise))
            screened.append(remaining)
        totals = []
        for by_epoch in zip(*screened, strict=True):
            rows = np.sum([sums.rows for sums in by_epoch], axis=0)
            fisher = np.sum([sums.fisher for sums in by_epoch], axis=0)
            totals.append(DirtyMap(rows, fisher))
        return integral, totals

    def _diagonalise(self, values: Values) -> tuple[Integral, Diagonal]:
        """Integrate out all skies but those that `amplitude` scales, and make those diagonal."""
        values = {**values, str(self.amplitude): 1.0}
        variances = self.columns.variances(values)
        names = [signal.amplitude_name for signal in self.columns.signals]
        is_scaled = np.array([[name == self.amplitude] for name in names])
        integral, remaining = self._without_shot_noise(values, variances)
        unscaled = self._of_fields(variances * ~is_scaled)
        if any(variance.any() for variance in unscaled):
            integral, remaining = _screen(integral, remaining, unscaled)
        scaled = self._of_fields(variances * is_scaled)
        return integral, Diagonal.of(list(zip(remaining, scaled, strict=True)))

    def _check_size(self) -> None:
        in_one_matrix = sum(parity.size**2 for parity in self.columns.parities)
        size = in_one_matrix * len(self.epochs) * len(self._factors)
        if size > MAX_FISHER_NUMBERS:
            raise StochpeError(
                f"The random skies need Fisher matrices of {size:,} numbers, and the limit is "
                f"{MAX_FISHER_NUMBERS:,}. Lower lmax, use fewer epochs, or give the skies one "
                "spectrum."
            )


def _summed_names(signals: Sequence[Signal]) -> list[str]:
    """Return the parameters that the sums hold: all but amplitudes and those of a C_ℓ."""
    names = []
    for signal in signals:
        names += signal.wave_parameter_names if signal.random_sky else signal.shape_parameter_names
    return names


def _screen(
    integral: Integral, parities: Sequence[DirtyMap], variances: Sequence[Floats]
) -> tuple[Integral, list[DirtyMap]]:
    """Integrate out one sky, and return also what each parity has left for another."""
    remaining = []
    for sums, variance in zip(parities, variances, strict=True):
        more, left = gaussian.screen(sums, variance)
        integral = integral.plus(more)
        remaining.append(left)
    return integral, remaining


def _along_amplitude(
    rest: Integral, diagonal: Diagonal, c: Floats, epsilon: Floats | float
) -> Floats:
    return rest.at(c) + diagonal.at(c, epsilon)


def _shared_out(total: Floats, variances: Floats) -> Floats:
    """Share a sum of skies among them, as their variances go."""
    return total * variances / np.maximum(variances.sum(axis=0), np.finfo(float).tiny)


class _Parity(NamedTuple):
    """The columns of even or of odd ℓ."""

    place: slice
    size: int


class _Block(NamedTuple):
    """The real harmonics of one parity that have one spectrum and polarisation."""

    #: Its parity's place among `SkyColumns.parities`, and whether that is the odd one.
    parity: int
    odd: bool
    #: The first component that has that spectrum, counted among the random ones.
    spectrum: int
    harmonics: Ints
    #: Its place among the columns of its parity.
    place: slice


class SkyColumns:
    """The coefficients of a model's random skies.

    Skies of one spectrum and polarisation share theirs. The even ℓ come first, and then the odd.
    They are in the frame of the data's date, as no rotation changes a random sky's prior.
    """

    def __init__(self, model: Model, lmax: int) -> None:
        signals = signals_of(model)
        #: The components that are random, and their places in the model.
        self.numbers = tuple(number for number, signal in enumerate(signals) if signal.random_sky)
        self.signals = [signals[number] for number in self.numbers]
        self.is_shot_noise = np.array([signal.is_shot_noise for signal in self.signals])
        self.lmax = max(signal.highest_ell(lmax) for signal in self.signals)
        self.equinox = precessed_to(model)
        ell, _ = modes(self.lmax)

        fixed = fixed_values(model)
        keys = [
            (signal.spectrum_key(fixed), signal.polarisation.key(fixed)) for signal in self.signals
        ]
        spectrum_of = np.array([keys.index(key) for key in keys])
        flat = {name: 0.0 for signal in self.signals for name in signal.sky_parameter_names}
        power = np.array([signal.angular_power(self.lmax, flat) for signal in self.signals])
        has_power = power[:, ell] > 0
        if not has_power.any():  # a column of no variance stands in for none
            has_power[0, 0] = True

        self.blocks: list[_Block] = []
        self.parities: list[_Parity] = []
        for odd in (False, True):
            size = 0
            for spectrum in np.unique(spectrum_of).tolist():
                is_used = has_power[spectrum_of == spectrum].any(axis=0)
                harmonics = np.flatnonzero(is_used & (ell % 2 == odd))
                if harmonics.size:
                    place = slice(size, size + harmonics.size)
                    self.blocks.append(_Block(len(self.parities), odd, spectrum, harmonics, place))
                    size += harmonics.size
            if size:
                start = sum(parity.size for parity in self.parities)
                self.parities.append(_Parity(slice(start, start + size), size))

        #: Each column's harmonic.
        self.harmonics = np.concatenate([block.harmonics for block in self.blocks])
        self._ell = ell[self.harmonics]
        spectrum_of_column = [block.spectrum for block in self.blocks for _ in block.harmonics]
        self._has_part = spectrum_of[:, np.newaxis] == spectrum_of_column

    def by_parity(self, by_column: Floats) -> list[Floats]:
        """Cut an array along its last axis."""
        return [by_column[..., parity.place] for parity in self.parities]

    def variances(self, values: Values) -> Floats:
        """Return each component's, as (component, column)."""
        amplitudes = np.array([[values[signal.amplitude_name]] for signal in self.signals])
        power = np.array([signal.angular_power(self.lmax, values) for signal in self.signals])
        return np.asarray(amplitudes**2 * (power[:, self._ell] * self._has_part))

    def as_sky(self, by_column: Floats, lmax: int) -> Floats:
        """Add the columns, which run along the first axis, into a sky up to any higher ℓmax.

        It is in J2000 if the model is precessed.
        """
        sky = np.zeros((mode_count(lmax), *by_column.shape[1:]))
        np.add.at(sky, self.harmonics, by_column)
        return sky if self.equinox is None else real_to_j2000(lmax, self.equinox) @ sky


class _Group(NamedTuple):
    """Data of one baseline, and the epoch and the calibration factor to which its sums go."""

    data: Sequence[BaselineData]
    place: tuple[int, int]


class _Folded(NamedTuple):
    """A group's data on the knots in use, as (knot, step), and each block's j_L there."""

    frequency: Floats
    weight: Floats
    data: Complexes
    radial: list[dict[Mode, Floats]]


class _Matched(NamedTuple):
    """The other components' x and F on the knots, and the wC that each would give with no noise."""

    x: Floats
    fisher: Floats
    weighed: Complexes


class _ColumnSums:
    """X and Γ. Each sum has the epoch and the calibration factor as its first two axes."""

    def __init__(self, filters: Filters, columns: SkyColumns, groups: Sequence[_Group]) -> None:
        self.moments = SampledSkies(filters, [group.data for group in groups], to_rounding=True)
        self._columns = columns
        self._groups = groups
        self._steps = day_steps(2 * columns.lmax)
        self._shape = tuple(np.max([group.place for group in groups], axis=0) + 1)
        signals = signals_of(filters.model)
        self._others = [number for number in range(len(signals)) if number not in columns.numbers]
        self._other_responses = [filters.responses[number] for number in self._others]
        self._other_sky_names = [
            name for number in self._others for name in signals[number].sky_parameter_names
        ]
        pairs = [group.data[0].record.pair for group in groups]
        of_pair = {pair: self._responses_of(pair) for pair in set(pairs)}
        #: For each group, each block's response.
        self._responses = [of_pair[pair] for pair in pairs]
        self._subbands: list[Subband] = []

    def among_columns(self, values: Values) -> list[Floats]:
        """Return X, and then each parity's Γ."""
        shapes = self._move_to(self.moments.choose(values, self._columns.numbers))
        dirty = np.zeros((*self._shape, self._columns.harmonics.size))
        fishers = [np.zeros((*self._shape, size, size)) for _, size in self._columns.parities]
        for group, responses, folded in zip(
            self._groups, self._responses, self._folded, strict=True
        ):
            radial = self._with_spectra(folded, shapes, values)
            dirty[group.place] += self._dirty_maps(responses, radial, folded.data[np.newaxis])[0]
            blocks = list(zip(self._columns.blocks, responses, radial, strict=True))
            for (rows, left, u), (across, right, v) in product(blocks, repeat=2):
                if rows.parity != across.parity:
                    continue
                pairs = (u[:, :, np.newaxis] * v[:, np.newaxis]).reshape(len(u), -1)
                weighed = (folded.weight.T @ pairs).reshape(-1, u.shape[1], v.shape[1])
                part = left.project((_IN_FISHER * weighed) @ right.on_day)
                fishers[rows.parity][group.place][rows.place, across.place] += part
        return [dirty, *fishers]

    def with_others(self, values: Values) -> list[Floats]:
        """Return the other components' X and Γ, and then their Γ with the columns, for ε = 1."""
        shapes = self._move_to(self.moments.choose(values))
        of_others = shapes[self._others]
        of_columns = shapes[list(self._columns.numbers)]
        count = len(self._others)
        dirty = np.zeros((*self._shape, count))
        fisher = np.zeros((*self._shape, count, count))
        cross = np.zeros((*self._shape, count, self._columns.harmonics.size))
        every_match = self._matched.of(self._match_others, values)
        for number, group in enumerate(self._groups):
            matched = every_match[number]
            dirty[group.place] += 2 * np.einsum("af,af->a", of_others, matched.x)
            fisher[group.place] += 2 * np.einsum(
                "af,abf,bf->ab", of_others, matched.fisher, of_others
            )
            radial = self._with_spectra(self._folded[number], of_columns, values)
            weighed = of_others[..., np.newaxis] * matched.weighed
            cross[group.place] += self._dirty_maps(self._responses[number], radial, weighed)
        return [dirty, fisher, cross]

    def _responses_of(self, pair: Baseline) -> list[RealHarmonicResponse]:
        responses = []
        for block in self._columns.blocks:
            kinds = self._columns.signals[block.spectrum].polarisation.modes
            lmax = self._columns.lmax
            responses.append(
                RealHarmonicResponse(pair, kinds, lmax, block.harmonics, block.odd, self._steps)
            )
        return responses

    def _with_spectra(self, folded: _Folded, shapes: Floats, values: Values) -> list[Floats]:
        """Return each block's j_L times its spectrum, as (knot, L)."""
        scaled = []
        for block, radial in zip(self._columns.blocks, folded.radial, strict=True):
            polarisation = self._columns.signals[block.spectrum].polarisation
            by_mode = [
                (share * shapes[block.spectrum])[:, np.newaxis] * radial[mode]
                for mode, share in polarisation.shares(folded.frequency, values).items()
            ]
            scaled.append(np.hstack(by_mode))
        return scaled

    def _dirty_maps(
        self, responses: Sequence[RealHarmonicResponse], radial: Sequence[Floats], data: Complexes
    ) -> Floats:
        """Return X, of shape (row, column), of some wC of shape (row, knot, step)."""
        by_block = []
        for block, response, u in zip(self._columns.blocks, responses, radial, strict=True):
            part = np.ascontiguousarray(data.imag if block.odd else data.real)
            by_block.append(response.project((u.T @ part).T))
        return np.asarray(_IN_DIRTY_MAP * np.concatenate(by_block).T)

    def _match_others(self, values: Values) -> list[_Matched]:
        return [self._match_group(number, values) for number in range(len(self._groups))]

    def _match_group(self, number: int, values: Values) -> _Matched:
        x = []
        fisher = []
        weighed = []
        for on_knots in self._chosen:
            overlap, day = on_knots.baselines[number]
            more_x, more_fisher = match_day(self._other_responses, overlap, values, day)
            x.append(more_x)
            fisher.append(more_fisher)
            signals = [response.by_order(overlap, values) for response in self._other_responses]
            weighed.append([self._on_day(day.weigh(g)) for g in signals])
        return _Matched(
            np.concatenate(x, axis=-1),
            np.concatenate(fisher, axis=-1),
            np.concatenate(weighed, axis=1),
        )

    def _move_to(self, chosen: Sequence[OnKnots]) -> Floats:
        """Take up these sub-bands, and return the spectra on their knots."""
        subbands = [subband for on_knots in chosen for subband in on_knots.subbands]
        if subbands != self._subbands:
            self._subbands = subbands
            self._chosen = chosen
            self._folded = [self._fold(number) for number in range(len(self._groups))]
            self._matched: Latest[list[_Matched]] = Latest(self._other_sky_names)
        return np.concatenate([on_knots.shapes for on_knots in chosen], axis=1)

    def _fold(self, number: int) -> _Folded:
        frequency = np.concatenate([subband.knots for subband in self._subbands])
        days = [on_knots.baselines[number][1] for on_knots in self._chosen]
        lags = 2 * self._columns.lmax
        weight_moment = np.concatenate([day.sums.weight_moment[:, : lags + 1] for day in days])
        return _Folded(
            frequency,
            day_weights(weight_moment, self._steps),
            np.concatenate([self._on_day(day.sums.data_moment) for day in days]),
            [response.radial(frequency) for response in self._responses[number]],
        )

    def _on_day(self, moment: Complexes) -> Complexes:
        return in_time(central_orders(moment, self._columns.lmax) / self._steps, self._steps)

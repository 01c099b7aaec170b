"""A model whose random skies are integrated out. docs/method.md has the equations.

The other components enter through c = (1, their amplitudes), in which ln L stays quadratic.
"""

from collections.abc import Callable, Mapping, Sequence
from functools import partial, reduce

import numpy as np

from stochpe.arrays import Floats
from stochpe.errors import StochpeError
from stochpe.likelihood import gaussian
from stochpe.likelihood.baselines import calibration_names
from stochpe.likelihood.column_sums import ColumnSums, Share
from stochpe.likelihood.columns import Columns
from stochpe.likelihood.filters import Filters
from stochpe.likelihood.gaussian import Diagonal, Integral, Sums
from stochpe.likelihood.remembered import IndexTable, Latest
from stochpe.likelihood.terms import Totals
from stochpe.limits import MAX_FISHER_NUMBERS
from stochpe.models.model import fixed_values, free_names, lone_field, parameters_of, signals_of
from stochpe.models.signal import Signal, Values
from stochpe.models.spectra import power_law
from stochpe.physics.real_harmonics import Coefficients
from stochpe.store.epochs import Epoch, in_epochs, years_of
from stochpe.store.selection import settle_lmax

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

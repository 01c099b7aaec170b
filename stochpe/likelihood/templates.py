"""A model that is linear in a few responses. Each is matched against the data once."""

from collections.abc import Sequence

import numpy as np

from stochpe.arrays import Floats
from stochpe.likelihood.compression import Bands
from stochpe.likelihood.filters import FilterOutput, Filters, matched_filter
from stochpe.likelihood.terms import FixedSkies, SumOfSquares
from stochpe.models.components import Frequencies, Values
from stochpe.models.model import fixed_values, free_names, frequencies_of, signals_of
from stochpe.response.skies import Split, break_of, is_smooth, split

#: With a break, the bands keep 20 numbers a bin for each pair of templates, which limits them.
_MOST_WITH_BREAKS = 2


def splits_of(filters: Filters) -> list[Split] | None:
    """Return each component as a sum of fixed responses, if the model is best taken so."""
    signals, free = signals_of(filters.model), set(free_names(filters.model))
    smooth = all(is_smooth(signal, free) for signal in signals)
    pairs = zip(signals, filters.responses, strict=True)
    found = [one for pair in pairs if (one := split(*pair, free, with_dipoles=smooth))]
    return found if len(found) == len(signals) else None


class OnTemplates:
    def __init__(self, filters: Filters, splits: Sequence[Split]) -> None:
        self._filters, frequency = filters, filters.frequencies.hertz
        self._parts = list(zip(signals_of(filters.model), splits, strict=True))
        #: Where the terms need the spectra: the bins, or fewer frequencies if that loses nothing.
        self.knots = filters.frequencies
        fixed = [
            _term([self._match(one) for one in outputs], frequency, width)
            for width, outputs in filters.by_calibration()
        ]
        self.terms: Sequence[SumOfSquares] = fixed
        free = set(free_names(filters.model))
        few = sum(len(one.templates) for one in splits) <= _MOST_WITH_BREAKS
        smooth = all(is_smooth(one, free, but_for_break=few) for one, _ in self._parts)
        self._breaks: list[str] = []
        if smooth and (bands := Bands(frequency)).pay:
            self._breaks = [name for one, _ in self._parts if (name := break_of(one))]
            self.terms = self._banded = [bands.compress(one, bool(self._breaks)) for one in fixed]
            self.knots, self._bands = frequencies_of(filters.model, bands.knots), bands
            self._bins = [frequencies_of(filters.model, frequency[bins]) for bins in bands.bins]

    def signals(self, values: Values) -> list[Floats]:
        omega = self._omega(self.knots, values)
        signals = [term.signal(omega) for term in self.terms]
        for name in self._breaks:
            for band in self._bands.holding(values[name]):
                omega = self._omega(self._bins[band], values)
                for term, signal in zip(self._banded, signals, strict=True):
                    signal[band] = term.in_band(band, omega)
        return signals

    def _omega(self, at: Frequencies, values: Values) -> Floats:
        """Return each template's Ω."""
        rows = []
        for signal, (_, shares) in self._parts:
            omega = signal.omega(at, values)[np.newaxis]
            rows.append(shares(at, values) * omega if shares else omega)
        return rows[0] if len(rows) == 1 else np.concatenate(rows)

    def _match(self, output: FilterOutput) -> FilterOutput:
        if not any(self._filters.sampled):
            return output
        templates = [template for _, one in self._parts for template in one.templates]
        model = self._filters.model
        found = matched_filter(output.data, templates, fixed_values(model), model.hubble_constant)
        assert found, "it has data"
        return found


def _term(outputs: Sequence[FilterOutput], frequency: Floats, calibration: float) -> FixedSkies:
    count = outputs[0].x.shape[1]
    x, fisher = np.zeros((frequency.size, count)), np.zeros((frequency.size, count, count))
    for output in outputs:
        index = np.searchsorted(frequency, output.frequency)
        x[index] += output.x
        fisher[index] += output.fisher
    return FixedSkies.of(x, fisher, calibration)

"""A model that is linear in a few skies. Each is matched against the data once."""

from collections.abc import Sequence

import numpy as np

from stochpe.arrays import Complexes, Floats
from stochpe.likelihood.bands import Bands
from stochpe.likelihood.filters import FilterOutput, Filters, matched_filter
from stochpe.likelihood.terms import FixedSkies, SumOfSquares
from stochpe.models.contrast import Contrast
from stochpe.models.model import fixed_values, frequencies_of, signals_of
from stochpe.models.responses import InHarmonics, Response, Template
from stochpe.models.signal import Frequencies, Signal, Values
from stochpe.models.spectra import power_law
from stochpe.physics.harmonics import mode_count
from stochpe.physics.real_harmonics import real_basis, real_coefficients

#: A sampled sky up to this ℓ, such as a dipole, is taken as a sum of real harmonics.
_HIGHEST_ELL = 1


def has_few_templates(filters: Filters) -> bool:
    """Say whether a model with sampled skies is best taken so."""
    rows = zip(signals_of(filters.model), filters.responses, filters.sampled, strict=True)
    return all(
        not sampled
        or isinstance(signal.sky.function, Contrast)
        or (
            _power_laws(filters)
            and isinstance(response, InHarmonics)
            and response.lmax <= _HIGHEST_ELL
            and signal.has_real_sky
        )
        for signal, response, sampled in rows
    )


def _templates(signal: Signal, lmax: int) -> Complexes:
    """Return the skies, as rows, of which a sampled one is a sum."""
    if isinstance(sky := signal.sky.function, Contrast):
        return sky.parts(lmax)
    return np.asarray(real_basis(lmax).toarray().T)


def _shares(signal: Signal, lmax: int, at: Frequencies, values: Values) -> Floats:
    if isinstance(sky := signal.sky.function, Contrast):
        return sky.shares(values[signal.full_name("strength")])
    r = real_coefficients(signal.harmonics(lmax, at, values))
    return np.append(r, np.zeros(mode_count(lmax) - r.size))


def _power_laws(filters: Filters) -> bool:
    return all(signal.spectrum.function is power_law for signal in signals_of(filters.model))


class OnTemplates:
    def __init__(self, filters: Filters) -> None:
        self._filters, frequency = filters, filters.frequencies.hertz
        #: Where the terms need the spectra: the bins, or fewer frequencies if that loses nothing.
        self.knots = filters.frequencies
        fixed = [
            _term([self._match(one) for one in outputs], frequency, width)
            for width, outputs in filters.by_calibration()
        ]
        self.terms: Sequence[SumOfSquares] = fixed
        if _power_laws(filters) and (bands := Bands(frequency)).pay:
            self.terms = list(map(bands.compress, fixed))
            self.knots = frequencies_of(filters.model, bands.knots)

    def signals(self, values: Values) -> list[Floats]:
        omega = self.omega(values)
        return [term.signal(omega) for term in self.terms]

    def omega(self, values: Values) -> Floats:
        """Return each template's Ω on the knots."""
        filters, rows = self._filters, []
        for number, signal in enumerate(signals_of(filters.model)):
            omega = signal.omega(self.knots, values)[np.newaxis]
            if filters.sampled[number]:
                shares = _shares(signal, filters.responses[number].lmax, self.knots, values)
                omega = shares[:, np.newaxis] * omega
            rows.append(omega)
        return rows[0] if len(rows) == 1 else np.concatenate(rows)

    def _match(self, output: FilterOutput) -> FilterOutput:
        filters = self._filters
        if not any(filters.sampled):
            return output
        templates: list[Response] = []
        rows = zip(signals_of(filters.model), filters.responses, filters.sampled, strict=True)
        for signal, response, sampled in rows:
            skies = _templates(signal, response.lmax) if sampled else ()
            templates += [Template(sky, response.lmax) for sky in skies] or [response]
        model = filters.model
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

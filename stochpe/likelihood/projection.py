"""A model set against data: the sums over modes are done once, here, and samples are then cheap."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Protocol

import numpy as np

from stochpe.errors import StochpeError
from stochpe.likelihood.filters import Filters, match
from stochpe.likelihood.random_skies import Marginal
from stochpe.likelihood.sampled_skies import FixedSpectrum, OnBins, OnKnots
from stochpe.likelihood.templates import OnTemplates, splits_of
from stochpe.likelihood.terms import Seen, Term, calibrated
from stochpe.models.components import Values
from stochpe.models.model import Model, fixed_values, free_names, random_signals, signals_of
from stochpe.response.skies import Drawn, InHarmonics
from stochpe.store.selection import BaselineData

#: Above this ln L, rounding in sums over knots nears 0.01.
LOUDEST_ON_KNOTS = 1e12
#: Above this ℓmax, a product with Γ costs more than the sums over knots do.
_HIGHEST_FOR_FISHER = 24


class Form(Protocol):
    """One way to sum a model's likelihood over modes and frequencies."""

    @property
    def terms(self) -> Sequence[Term]: ...

    def signals(self, values: Values) -> Sequence[Seen]:
        """Return the signal as each term sees it."""


@dataclass(frozen=True, eq=False)
class Projection:
    """The likelihood of a model, in plain NumPy."""

    filters: Filters
    form: Form

    @property
    def model(self) -> Model:
        return self.filters.model

    @property
    def terms(self) -> Sequence[Term]:
        return self.form.terms

    @cached_property
    def on_knots(self) -> OnKnots:
        """The form in which a whole sky can be scanned."""
        return self.form if isinstance(self.form, OnKnots) else OnKnots(self.filters)

    @property
    def offset(self) -> float:
        """The log likelihood ratio less `residual`."""
        return sum(term.offset for term in self.terms)

    @property
    def needs_residual(self) -> bool:
        """Whether the ratio is too large to be precise. If not, it shows fainter signals."""
        return self.offset >= 1e6

    def signals(self, values: Values) -> Sequence[Seen]:
        return self.form.signals(values)

    def filters_at(self, values: Values) -> Filters:
        """Return the filters of the skies at these values, to check what they leave of the data.

        A random sky is a draw from its posterior, which leaves noise that does not depend on it.
        Its mean would not. The draw decides only warnings, so it is always the same one.
        """
        if not isinstance(form := self.form, Marginal):
            return self.filters.at(values)
        values = {**fixed_values(self.model), **values}
        columns, skies = form.columns, form.draw(values, np.random.default_rng(0))
        amplitudes = [values[one.amplitude_name] or 1.0 for one in columns.signals]
        drawn = {
            data: {
                number: Drawn(
                    columns.as_sky(sky / amplitude, columns.lmax),
                    self.filters.responses[number].polarisation,
                )
                for number, sky, amplitude in zip(columns.numbers, own, amplitudes, strict=True)
            }
            for epoch, own in zip(form.epochs, skies, strict=True)
            for data in epoch.data
        }
        return self.filters.at(values, drawn)

    def products(self, signals: Iterable[Seen]) -> tuple[float, float]:
        """Return A and B, for which ln L − ln L_noise = 2A − B if there is no calibration error."""
        a = b = 0.0
        for term, signal in zip(self.terms, signals, strict=True):
            own = term.products(signal)
            a, b = a + own[0], b + own[1]
        return a, b

    def ratio(self, signals: Iterable[Seen]) -> float:
        """Return ln L − ln L_noise."""
        total = 0.0
        for term, signal in zip(self.terms, signals, strict=True):
            a, b = term.products(signal)
            scale, cost = calibrated(a, b, term.calibration) if term.calibration else (1.0, 0.0)
            total += scale * (2 * a - scale * b) + cost
        return float(total)

    def residual(self, signals: Iterable[Seen]) -> float:
        """Return the ratio less `offset`, precise however loud the signal."""
        total = 0.0
        for term, signal in zip(self.terms, signals, strict=True):
            if term.calibration:
                scale, cost = calibrated(*term.products(signal), term.calibration)
                total += term.residual(scale * signal) + cost
            else:
                total += term.residual(signal)
        return float(total)


def project(data: Sequence[BaselineData], model: Model) -> Projection:
    """Choose the quickest form that is exact enough."""
    filters = match(data, model)
    if random_signals(model):
        if filters.excess > LOUDEST_ON_KNOTS:
            raise StochpeError(
                f"The data holds something with an SNR near {(2 * filters.excess) ** 0.5:.1g}, too "
                "loud for a random sky to keep its precision. Use stochpe check to look for a line."
            )
        return Projection(filters, Marginal(filters))
    if splits := splits_of(filters):
        return Projection(filters, OnTemplates(filters, splits))
    if filters.excess > LOUDEST_ON_KNOTS:
        return Projection(filters, OnBins(filters))
    [signal, *others] = signals_of(model)
    fixed_spectrum = not others and set(free_names(model)).isdisjoint(signal.wave_parameter_names)
    few_modes = (
        isinstance(filters.responses[0], InHarmonics) and filters.lmax <= _HIGHEST_FOR_FISHER
    )
    if fixed_spectrum and few_modes and signal.has_real_sky:
        return Projection(filters, FixedSpectrum(filters))
    return Projection(filters, OnKnots(filters))

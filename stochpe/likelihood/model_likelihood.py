"""A model's log likelihood on some data. This is where to start reading.

`likelihood_of` does the sums that no sample changes, in the quickest way that the model allows. For
each sample, that way then gives every term's A and B, and ln L − ln L_noise = Σ (2A − B).
A model with random skies has no such terms, and hands over its whole ratio as 2A.
"""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Protocol

import numpy as np

from stochpe.errors import StochpeError
from stochpe.likelihood.compression import Compression
from stochpe.likelihood.filters import Filters, match
from stochpe.likelihood.fixed_skies import FixedSkies, template_sums
from stochpe.likelihood.random_skies import RandomSkies
from stochpe.likelihood.sampled_skies import FixedSpectrum, LoudSkies, SampledSkies
from stochpe.likelihood.terms import LOUD, Parabola, Term
from stochpe.models.components import Values
from stochpe.models.model import Model, fixed_values, free_names, random_signals, signals_of
from stochpe.response.skies import InHarmonics
from stochpe.store.selection import BaselineData

#: Above this ln L, rounding in sums over knots nears 0.01.
LOUDEST_ON_KNOTS = 1e12
#: Above this ℓmax, a product with Γ costs more than the sums over knots do.
_HIGHEST_FOR_FISHER = 24


class Summation(Protocol):
    """One way to sum a model's likelihood over modes and frequencies."""

    @property
    def terms(self) -> Sequence[Term]: ...

    @property
    def compressions(self) -> Sequence[Compression]:
        """Those that choose knots for its samples."""

    def parabolas(self, values: Values) -> Sequence[Parabola]:
        """Return each term's A and B, at these values of all the parameters."""


@dataclass(frozen=True, eq=False)
class ModelLikelihood:
    """A likelihood in plain NumPy: ln L − ln L_noise is `ratio(parabolas(values))`."""

    filters: Filters
    summation: Summation

    @property
    def model(self) -> Model:
        return self.filters.model

    @property
    def terms(self) -> Sequence[Term]:
        return self.summation.terms

    @cached_property
    def offset(self) -> float:
        """The log likelihood ratio less `residual`."""
        return sum(term.offset for term in self.terms)

    @property
    def needs_residual(self) -> bool:
        """Whether the ratio is too large to be precise. If not, it shows fainter signals."""
        return self.offset >= LOUD

    @property
    def has_calibration(self) -> bool:
        """Whether any term has a calibration error integrated out of it."""
        return any(term.calibration for term in self.terms)

    def parabolas(self, values: Values) -> Sequence[Parabola]:
        """Return each term's A and B. This is all the work of a sample."""
        return self.summation.parabolas(values)

    def ratio(self, parabolas: Iterable[Parabola]) -> float:
        """Return ln L − ln L_noise."""
        return sum(map(Term.ratio, self.terms, parabolas))

    def residual(self, parabolas: Iterable[Parabola]) -> float:
        """Return the ratio less `offset`, precise however loud the signal."""
        return sum(map(Term.residual, self.terms, parabolas))

    def less_offset(self, parabolas: Iterable[Parabola]) -> float:
        """Return what an engine works with: the residual if that is needed, and else the ratio."""
        return self.residual(parabolas) if self.needs_residual else self.ratio(parabolas)

    def products(self, parabolas: Sequence[Parabola]) -> tuple[float, float]:
        """Return the whole A and B, which give the ratio if there is no calibration error."""
        return sum(term.a for term in parabolas), sum(term.b for term in parabolas)

    @cached_property
    def on_knots(self) -> SampledSkies:
        """The summation with which a whole sky can be scanned."""
        return (
            self.summation
            if isinstance(self.summation, SampledSkies)
            else SampledSkies(self.filters)
        )

    def audit(self, samples: Iterable[Values]) -> None:
        """Audit some samples now, which may raise `LateFeatureError`."""
        for values in samples:
            for compression in self.summation.compressions:
                compression.audit_next()
            self.parabolas({**fixed_values(self.model), **values})

    def use_every_bin(self) -> None:
        """Let no later sample rely on a few bins."""
        for summation in (self.summation, vars(self).get("on_knots", self.summation)):
            for compression in summation.compressions:
                compression.needs_every_bin = True

    def filters_at(self, values: Values) -> Filters:
        """Return the filters of the skies at these values, to check what they leave of the data.

        A random sky is a draw from its posterior, which leaves noise that does not depend on it.
        Its mean would not. The draw decides only warnings, so it is always the same one.
        """
        if not isinstance(self.summation, RandomSkies):
            return self.filters.at(values)
        values = {**fixed_values(self.model), **values}
        return self.filters.at(
            values, self.summation.draw_responses(values, np.random.default_rng(0))
        )


def likelihood_of(data: Sequence[BaselineData], model: Model) -> ModelLikelihood:
    """Set a model against data."""
    filters = match(data, model)
    return ModelLikelihood(filters, _quickest_summation(filters))


def _quickest_summation(filters: Filters) -> Summation:
    is_very_loud = filters.excess > LOUDEST_ON_KNOTS
    if random_signals(filters.model):
        if is_very_loud:
            raise StochpeError(
                f"The data holds something with an SNR near {(2 * filters.excess) ** 0.5:.1g}, too "
                "loud for a random sky to keep its precision. Use stochpe check to look for a line."
            )
        return RandomSkies(filters)
    if sums := template_sums(filters):
        return FixedSkies(filters, sums)
    if is_very_loud:
        return LoudSkies(filters)
    if _is_one_small_sky_with_fixed_spectrum(filters):
        return FixedSpectrum(filters)
    return SampledSkies(filters)


def _is_one_small_sky_with_fixed_spectrum(filters: Filters) -> bool:
    [signal, *others] = signals_of(filters.model)
    if others or not isinstance(filters.responses[0], InHarmonics):
        return False
    is_fixed = set(free_names(filters.model)).isdisjoint(signal.wave_parameter_names)
    return is_fixed and signal.has_real_sky and filters.lmax <= _HIGHEST_FOR_FISHER

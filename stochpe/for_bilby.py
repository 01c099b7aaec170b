"""The likelihood, as Bilby takes it."""

from collections.abc import Mapping, Sequence
from typing import Any

import bilby
import numpy as np

from stochpe.diagnostics.fits import IDLE_SAMPLES, about_idle, idle_parameters
from stochpe.diagnostics.losses import about_losses, hidden_feature
from stochpe.diagnostics.register import Caveat, warn, warning_fields
from stochpe.errors import StochpeError
from stochpe.io.exclusions import FileLists
from stochpe.io.settings import spelling_forgiven
from stochpe.likelihood.compression import LateFeatureError
from stochpe.likelihood.filters import Filters
from stochpe.likelihood.model_likelihood import likelihood_of
from stochpe.likelihood.terms import Parabola
from stochpe.log import logger
from stochpe.models.components import Values
from stochpe.models.dependence import interdependent
from stochpe.models.model import (
    Model,
    ModelLike,
    amplitude_names,
    as_model,
    fixed_values,
    parameters_of,
    prior_samples,
    signals_of,
    with_values,
)
from stochpe.models.priors import is_free
from stochpe.physics.grid import Band
from stochpe.store.provenance import data_fields
from stochpe.store.read import Stores
from stochpe.store.selection import select_data, standing_caveats

#: Stand for a parameter that the model leaves to a sampler's priors, in the order of trial.
_USUAL = {
    "epsilon": (1.0, 1.0),
    **dict.fromkeys(["alpha", "alpha_1", "alpha_2"], (0.0, 3.0)),
    "ra_deg": (180.0, 180.0),
    "dec_deg": (30.0, 0.0),
}
_FOR_QUANTILES = 63
#: Above this, rounding in the log likelihood ratio exceeds 1e-3.
_LOUDEST_RATIO = 1e12


class Likelihood(bilby.Likelihood):
    """The Gaussian likelihood of a model's cross-spectral densities, summed over baselines.

    Hand it to `bilby.run_sampler` with `model.priors()` or with priors of your own. For a signal
    with ln B above 1e12, pass `use_ratio=False`: `log_likelihood` is computed from the residual
    and keeps its precision, which no float near the size of the ratio can.

    Parameters
    ----------
    stores
        A store or several, opened or as paths.
    model
        A `Model` or a model file.
    baselines
        The names of those to use. By default, all.
    band
        The lowest and the highest frequency, in Hz.
    notch
        A notch list, several, or a dictionary of them by baseline.

    Attributes
    ----------
    meta_data
        Holds the "warnings" so far and their "warning_codes", and the "data_digest", "data_notices"
        and "calibration_by_store" of any result. Bilby saves them with its own.
    """

    @spelling_forgiven
    def __init__(
        self,
        stores: Stores,
        model: ModelLike,
        *,
        baselines: str | list[str] | None = None,
        band: Band | None = None,
        notch: FileLists = None,
    ) -> None:
        super().__init__()
        model = as_model(model)
        self._data = select_data(stores, baselines=baselines, band=band, notch=notch)
        self._model_likelihood = likelihood_of(self._data, model)
        filters = self._model_likelihood.filters
        parameters = parameters_of(model)
        signals = signals_of(model)
        self._names = set(parameters)
        self._fixed = fixed_values(model)
        self._perfect_fit = filters.noise_log_likelihood + self._model_likelihood.offset

        #: The breaks that no prior of the model's keeps positive.
        self._breaks = [
            signal.break_name
            for signal in signals
            if signal.break_name and not is_free(parameters[signal.break_name])
        ]
        #: The parameters of fixed skies, which a sampler may not change.
        self._of_fixed_skies = []
        #: Those that are fixed beside a sampled sky. They may be in the sums, which are made again
        #: if a sampler changes one.
        self._summed = []
        for signal, is_sampled in zip(signals, filters.sampled, strict=True):
            if not is_sampled:
                self._of_fixed_skies += signal.sky_parameter_names
            if any(filters.sampled):
                self._summed += [
                    name for name in signal.shape_parameter_names if name in self._fixed
                ]

        left_open = {name for name, given in parameters.items() if given is None}
        #: A sampler's first samples, while some are awaited to stand for its own priors.
        self._first: list[Values] | None = [] if left_open - set(amplitude_names(model)) else None
        described = data_fields(self._data)
        # Bilby reuses an old result with the same label unless this differs.
        self.meta_data: dict[str, Any] = {
            "model": repr(filters.model),
            "data": [self._perfect_fit, self._model_likelihood.offset],
            "data_digest": described["data_digest"],
            "data_notices": described["data_notices"],
            "calibration_by_store": filters.calibration.describe(),
            "warnings": [],
            "warning_codes": [],
        }
        standing = [*standing_caveats(self._data, model), *filters.calibration.caveats]
        self._warn(standing + _before_sampling(filters))
        if self._model_likelihood.offset > _LOUDEST_RATIO:
            logger.warning("The signal is very loud. Give bilby.run_sampler use_ratio=False.")

    def log_likelihood(self, parameters: Mapping[str, float]) -> float:
        """Return ``ln L = Σ (ln(w/π) − w |C − ⟨C⟩|²)``, over every segment and bin.

        Parameters
        ----------
        parameters
            The value of each of the model's free parameters, by name.
        """
        parabolas = self._parabolas(parameters)
        return self._perfect_fit + self._model_likelihood.residual(parabolas)

    def log_likelihood_ratio(self, parameters: Mapping[str, float]) -> float:
        """Return ln L, less that of noise alone.

        Parameters
        ----------
        parameters
            The value of each of the model's free parameters, by name.
        """
        parabolas = self._parabolas(parameters)
        return self._model_likelihood.ratio(parabolas)

    def noise_log_likelihood(self) -> float:
        """Return ln L with no signal."""
        return self._model_likelihood.filters.noise_log_likelihood

    def _parabolas(self, parameters: Mapping[str, float]) -> Sequence[Parabola]:
        values = {**self._fixed, **parameters}
        self._check(values)
        if self._first is not None:
            self._note(values, self._first)
        if changed := [name for name in self._summed if values[name] != self._fixed[name]]:
            self._summed = [name for name in self._summed if name not in changed]
            freed = with_values(self._model_likelihood.model, dict.fromkeys(changed))
            self._model_likelihood = likelihood_of(self._data, freed)
            self._perfect_fit = self.noise_log_likelihood() + self._model_likelihood.offset
        try:
            return self._model_likelihood.parabolas(values)
        except LateFeatureError:
            self._warn([hidden_feature()])
            self._model_likelihood.use_every_bin()
            return self._model_likelihood.parabolas(values)

    def _check(self, values: Values) -> None:
        if missing := self._names.difference(values):
            raise StochpeError(f"There is no value for {', '.join(sorted(missing))}. Add a prior.")
        for name in self._breaks:
            if values[name] < 0:
                raise StochpeError(
                    f"{name} is {values[name]:g}, but a frequency cannot be negative. Give its "
                    "prior a minimum."
                )
        for name in self._of_fixed_skies:
            if values[name] != self._fixed[name]:
                raise StochpeError(
                    f"The model fixes {name}, on which its sky depends, at {self._fixed[name]:g}. "
                    "To sample it, give it a prior or None in the model."
                )

    def _note(self, values: Values, first: list[Values]) -> None:
        """Keep a sample. Once there are enough, make the checks that needed the sampler's prior."""
        first.append(values)
        if len(first) < IDLE_SAMPLES:
            return
        self._first = None
        filters = self._model_likelihood.filters
        caveats = about_idle(idle_parameters(filters, first, least=IDLE_SAMPLES // 2))
        if _typical_values(filters.model) is None:
            caveats += _about_losses(filters, _across(first))
        self._warn(caveats)

    def _warn(self, caveats: Sequence[Caveat]) -> None:
        """Tell the user, and keep with the result, those that are new."""
        new = [caveat for caveat in caveats if caveat.text not in self.meta_data["warnings"]]
        warn(new)
        listed = warning_fields(new)
        self.meta_data["warnings"] += listed["warnings"]
        self.meta_data["warning_codes"] += listed["warning_codes"]


def _before_sampling(filters: Filters) -> list[Caveat]:
    """Return the doubts about what a model loses, as far as its own priors tell."""
    typical = _typical_values(filters.model)
    if typical is None:
        return []
    draws = prior_samples(filters.model, IDLE_SAMPLES, ends=True)
    samples = [{**typical[0], **draw} for draw in draws]
    return _about_losses(filters, typical) + about_idle(idle_parameters(filters, samples))


def _typical_values(model: Model) -> list[Values] | None:
    """Return a few values of all the parameters, unless some have no prior and no usual value."""
    parameters = parameters_of(model)
    usual: dict[str, tuple[float, float]] = {}
    for signal in signals_of(model):
        usual |= {signal.full_name(name): values for name, values in _USUAL.items()}
    left_open = [name for name, given in parameters.items() if given is None]
    if not usual.keys() >= set(left_open) or interdependent(parameters).intersection(left_open):
        return None
    from_priors = _across(prior_samples(model, _FOR_QUANTILES))
    return [
        {**values, **{name: usual[name][min(number, 1)] for name in left_open}}
        for number, values in enumerate(from_priors)
    ]


def _across(samples: Sequence[Values]) -> list[Values]:
    """Return the parameters at their medians, and then one sigma above and below."""
    columns = {name: [sample[name] for sample in samples] for name in samples[0]}
    return [
        {name: float(np.quantile(column, level)) for name, column in columns.items()}
        for level in (0.5, 0.84, 0.16)
    ]


def _about_losses(filters: Filters, typical: Sequence[Values]) -> list[Caveat]:
    """Return each kind of loss at the first of these values that has it."""
    signals = signals_of(filters.model)
    shaping = [name for signal in signals for name in signal.shape_parameter_names]
    distinct = {tuple(values[name] for name in shaping): values for values in typical}
    caveats: list[Caveat] = []
    for values in distinct.values():
        said = {caveat.code for caveat in caveats}
        caveats += [caveat for caveat in about_losses(filters, values) if caveat.code not in said]
    return caveats

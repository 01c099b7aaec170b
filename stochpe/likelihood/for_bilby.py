"""The likelihood, as Bilby takes it."""

from collections.abc import Mapping, Sequence

import bilby

from stochpe.caveats import warn
from stochpe.errors import StochpeError
from stochpe.files.settings import spelling_forgiven
from stochpe.likelihood.losses import about_losses
from stochpe.likelihood.projection import project
from stochpe.likelihood.terms import Seen
from stochpe.log import logger
from stochpe.models.model import (
    ModelLike,
    as_model,
    fixed_values,
    free_names,
    parameters_of,
    signals_of,
    with_values,
)
from stochpe.physics.grid import Band
from stochpe.quality.exclusions import FileLists
from stochpe.store.read import Stores
from stochpe.store.selection import select_data, standing_caveats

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
        data = select_data(stores, baselines=baselines, band=band, notch=notch)
        self._data, self._projection = data, project(data, model)
        caveats = standing_caveats(data, model)
        if set(free_names(model)) <= {signal.amplitude_name for signal in signals_of(model)}:
            caveats += about_losses(self._projection.filters, {})
        self._names = set(parameters_of(model))
        self._fixed = fixed_values(model)
        self._built_in = [
            name
            for signal, sampled in zip(
                signals_of(model), self._projection.filters.sampled, strict=True
            )
            for name in signal.sky_parameter_names
            if not sampled
        ]
        # What is fixed beside a sampled sky may be in the sums, which are made again if
        # a sampler changes it.
        self._summed = [
            name
            for signal in signals_of(model)
            for name in signal.shape_parameter_names
            if name in self._fixed and any(self._projection.filters.sampled)
        ]
        self._perfect_fit = self._projection.filters.noise_log_likelihood + self._projection.offset
        # Bilby reuses an old result with the same label unless this differs.
        self.meta_data = {
            "model": repr(model),
            "data": [self._perfect_fit, self._projection.offset],
            "warnings": warn(caveats),
        }
        if self._projection.offset > _LOUDEST_RATIO:
            logger.warning("The signal is very loud. Give bilby.run_sampler use_ratio=False.")

    def log_likelihood(self, parameters: Mapping[str, float]) -> float:
        """Return ln L at these values of the model's free parameters."""
        signals = self._signals(parameters)
        return self._perfect_fit + self._projection.residual(signals)

    def log_likelihood_ratio(self, parameters: Mapping[str, float]) -> float:
        """Return ln L at these values, less that of noise alone."""
        signals = self._signals(parameters)
        return self._projection.ratio(signals)

    def noise_log_likelihood(self) -> float:
        """Return ln L with no signal."""
        return self._projection.filters.noise_log_likelihood

    def _signals(self, parameters: Mapping[str, float]) -> Sequence[Seen]:
        values = {**self._fixed, **parameters}
        if missing := self._names.difference(values):
            raise StochpeError(f"There is no value for {', '.join(sorted(missing))}. Add a prior.")
        for name in self._built_in:
            if values[name] != self._fixed[name]:
                raise StochpeError(
                    f"The model fixes {name}, on which its sky depends, at {self._fixed[name]:g}. "
                    "To sample it, give it a prior or None in the model."
                )
        if changed := [name for name in self._summed if values[name] != self._fixed[name]]:
            self._summed = [name for name in self._summed if name not in changed]
            self._projection = project(
                self._data, with_values(self._projection.model, dict.fromkeys(changed))
            )
            self._perfect_fit = self.noise_log_likelihood() + self._projection.offset
        return self._projection.signals(values)

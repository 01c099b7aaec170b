"""What is said about a fit: its numbers, and the doubts about them."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from stochpe.diagnostics.fits import (
    IDLE_SAMPLES,
    about_absent_noise,
    about_idle,
    about_model,
    about_shot_noise,
    idle_parameters,
)
from stochpe.diagnostics.losses import about_losses
from stochpe.diagnostics.posteriors import about_directions, about_posterior
from stochpe.diagnostics.register import Caveat, warning_fields
from stochpe.diagnostics.strength import about_strength
from stochpe.inference.engines import Engine
from stochpe.inference.localise import SkyPosterior, localise
from stochpe.inference.posterior import Posterior, detected
from stochpe.inference.random_skies import PowerBand, power_band
from stochpe.likelihood.filters import Filters
from stochpe.likelihood.model_likelihood import ModelLikelihood
from stochpe.likelihood.random_skies import RandomSkies
from stochpe.models.dependence import has_spike
from stochpe.models.model import (
    amplitude_names,
    describe_model,
    fixed_values,
    parameters_of,
    prior_samples,
    signals_of,
)
from stochpe.models.priors import Priors, state_prior
from stochpe.report.repeat import versions
from stochpe.response.skies import describe_cut
from stochpe.store.provenance import data_fields
from stochpe.store.selection import BaselineData, has_full_resolution, settle_lmax


@dataclass(frozen=True, eq=False)
class FittedModel:
    """A finished fit, and what follows from it for its summary, its warnings and its report."""

    posterior: Posterior
    model_likelihood: ModelLikelihood
    priors: Priors

    @cached_property
    def best(self) -> dict[str, float]:
        """The likeliest sample."""
        return self.posterior.sample(int(np.argmax(self.posterior.log_likelihood)))

    @cached_property
    def filters(self) -> Filters:
        """The matched filters, with any sampled sky as it is at the likeliest sample."""
        return self.model_likelihood.filters_at(self.best)

    @cached_property
    def directions(self) -> list[SkyPosterior]:
        """The maps of the free directions that the data can tell anything of."""
        maps = localise(self.posterior, self.model_likelihood, self.priors)
        return [sky for sky in maps if not set(sky.signal.direction_names) <= set(self.idle)]

    @cached_property
    def idle(self) -> list[str]:
        """The free parameters that have no effect on the likelihood."""
        model = self.model_likelihood.model
        if set(self.priors) <= set(amplitude_names(model)):
            return []
        # A parameter may act only in a small part of its prior, where the posterior then is.
        best = fixed_values(model) | self.best
        trials = [best, *prior_samples(model, IDLE_SAMPLES, ends=True)]
        return idle_parameters(self.model_likelihood.filters, trials)

    @cached_property
    def detected(self) -> dict[str, bool]:
        return detected(self.posterior, self.model_likelihood.model, self.priors)

    def caveats(self) -> list[Caveat]:
        """Return every doubt about the fit that its sums or its posterior raise."""
        posterior, model = self.posterior, self.model_likelihood.model
        # The parameters' medians need not go together, so a typical sample stands for the signal.
        ranked = posterior.equal[np.argsort(posterior.log_likelihood[posterior.equal])]
        typical = posterior.sample(ranked[len(ranked) // 2])
        # In noise the best spectrum is anywhere in the prior, so a cut is judged at the median one.
        median = {
            name: float(np.median(posterior.samples[name][posterior.equal]))
            for signal in signals_of(model)
            for name in signal.spectrum_parameter_names
            if name in self.priors
        }
        return [
            *about_model(self.filters, self.best, with_calibration=True),
            *about_losses(self.filters, self.best | median),
            *about_idle(self.idle),
            *about_absent_noise(self.filters, bool(self.directions)),
            *about_shot_noise(self.model_likelihood, self.best),
            *about_strength(self.filters, typical),
            *about_posterior(
                posterior, self.priors, amplitude_names(model), bool(model.calibration)
            ),
            *about_directions(self.directions, model, self.priors),
        ]

    def summarise(
        self, data: Sequence[BaselineData], engine: Engine, caveats: Sequence[Caveat]
    ) -> dict[str, Any]:
        """Return what `stochpe fit --json` prints."""
        posterior, model = self.posterior, self.model_likelihood.model
        parameters = {}
        for name, prior in self.priors.items():
            marginal = posterior.marginal(name)
            if _wraps_around(name, prior):
                marginal = marginal.unwrapped(prior.minimum, prior.maximum)
            parameters[name] = marginal.summarise()
        cut = describe_cut(model, settle_lmax(data, model.lmax), has_full_resolution(data))
        return {
            "log_bayes_factor": posterior.log_bayes_factor,
            "log_bayes_factor_error": posterior.log_bayes_factor_error,
            "log_noise_evidence": self.model_likelihood.filters.noise_log_likelihood,
            "parameters": parameters,
            "priors": {name: state_prior(parameters_of(model)[name]) for name in self.priors},
            "detected": self.detected,
            "localisation": [direction.describe() for direction in self.directions],
            **self._power_bands(),
            "reference_frequency": model.reference_frequency,
            **warning_fields(caveats),
            "model": describe_model(model) | cut,
            **data_fields(data),
            "calibration_by_store": self.model_likelihood.filters.calibration.describe(),
            "engine": engine.name,
            "integrated_out": posterior.integrated_out,
            "sampler_options": posterior.settings,
            "seed": engine.seed,
            "likelihood_calls": posterior.likelihood_calls,
            "versions": versions() | posterior.versions,
        }

    def _power_bands(self) -> dict[str, PowerBand]:
        summation, model = self.model_likelihood.summation, self.model_likelihood.model
        if not isinstance(summation, RandomSkies):
            return {}
        bands = {}
        for key, of_shot_noise in [("c_ell", False), ("c_ell_shot_noise", True)]:
            band = power_band(self.posterior, summation, model, of_shot_noise, self.detected)
            if band and band["ell"]:
                bands[key] = band
        return bands


def _wraps_around(name: str, prior: Any) -> bool:
    if name.endswith("ra_deg") and prior.maximum - prior.minimum == 360:
        return True
    # Bilby calls a discrete prior periodic, though its two ends are different values.
    return prior.boundary == "periodic" and not has_spike(prior)

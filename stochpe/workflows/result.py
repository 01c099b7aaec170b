"""A fit as a Bilby result."""

from typing import Any

import numpy as np
import pandas as pd
from bilby.core.result import Result

from stochpe.arrays import Floats
from stochpe.display import html, warnings_html
from stochpe.engines.posterior import Posterior
from stochpe.models.dependence import Dependence
from stochpe.models.model import Model, fixed_values, parameters_of
from stochpe.models.priors import Priors
from stochpe.report.tables.posteriors import fit_tables


class FitResult(Result):
    """Bilby's result, which a notebook shows as a table. Its file is that of any Bilby result."""

    def _repr_html_(self) -> str:
        summary = self.meta_data["stochpe"]
        tables = [f"{one.html()}<p>{html(one.caption)}</p>" for one in fit_tables(summary)]
        return warnings_html(summary["warnings"]) + "".join(tables)


def bilby_result(posterior: Posterior, model: Model, summary: dict[str, Any], outdir: str) -> Any:
    """Return the posterior as a Bilby result, whose log likelihoods are ratios to that of noise."""
    names = list(posterior.samples)
    weighted = pd.DataFrame(posterior.samples)
    weighted["log_likelihood"] = posterior.offset + posterior.log_likelihood
    equal = weighted.iloc[posterior.equal].reset_index(drop=True)
    priors = model.priors()
    equal["log_prior"] = _log_prior(equal[names], model, priors)
    return FitResult(
        label="stochpe",
        outdir=outdir,
        sampler=summary["engine"],
        sampler_kwargs=posterior.settings,
        search_parameter_keys=names,
        fixed_parameter_keys=[],
        constraint_parameter_keys=[],
        parameter_labels=names,
        parameter_labels_with_unit=names,
        priors=priors,
        posterior=equal,
        samples=equal[names].to_numpy(),
        log_likelihood_evaluations=equal["log_likelihood"].to_numpy(),
        nested_samples=weighted.assign(weights=posterior.weights)
        if posterior.effective_size
        else None,
        log_bayes_factor=posterior.log_bayes_factor,
        log_evidence=summary["log_noise_evidence"] + posterior.log_bayes_factor,
        log_evidence_err=posterior.log_bayes_factor_error,
        log_noise_evidence=summary["log_noise_evidence"],
        information_gain=posterior.information,
        num_likelihood_evaluations=posterior.likelihood_calls,
        use_ratio=True,
        injection_parameters=summary["injected"] or None,
        meta_data={"stochpe": summary},
    )


def _log_prior(samples: pd.DataFrame, model: Model, priors: Priors) -> Floats:
    dependence, total = Dependence(parameters_of(model)), np.zeros(len(samples))
    for name in samples.columns.difference(dependence.names, sort=False):
        total += priors[name].ln_prob(samples[name].to_numpy())
    if dependence.names:
        fixed = fixed_values(model)
        total += [dependence.log_prior(fixed | row) for row in samples.to_dict("records")]
    return total

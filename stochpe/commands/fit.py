"""`fit`: the posterior and the Bayes factor of one model, as a Bilby result."""

import math
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from bilby.core.result import Result

from stochpe.arrays import Floats
from stochpe.commands import end_of_checks, flags, output
from stochpe.commands.printing import Printout, printer_of
from stochpe.commands.summary import FittedModel
from stochpe.diagnostics.register import warn
from stochpe.display import html, warnings_html
from stochpe.inference.engines import Engine
from stochpe.inference.posterior import Posterior
from stochpe.io.settings import spelling_forgiven
from stochpe.io.writing import read_json, write_json
from stochpe.likelihood.filters import for_data, require_magnetic_cover
from stochpe.likelihood.model_likelihood import ModelLikelihood, likelihood_of
from stochpe.log import logger
from stochpe.models.dependence import Dependence
from stochpe.models.model import (
    Model,
    as_model,
    fixed_values,
    free_names,
    magnetic_alone,
    marginal_priors,
    parameters_of,
)
from stochpe.models.priors import Priors
from stochpe.report.repeat import Call
from stochpe.report.tables.posteriors import fit_tables
from stochpe.store.selection import BaselineData, select_data, standing_caveats

#: The folder in `out` that holds what a stopped fit resumes from, and the file of its seed there.
_CHECKPOINTS = "checkpoint"
_SEED = ".stochpe-seed.json"


@spelling_forgiven
def fit(
    stores: flags.Stores,
    model: flags.Model,
    out: flags.OutFolder = None,
    *,
    engine: flags.Engine = "dynesty",
    seed: flags.Seed = None,
    sampler_options: flags.SamplerOptions = None,
    processes: flags.Processes = 1,
    baselines: flags.Baselines = None,
    band: flags.Band = None,
    notch: flags.Notch = None,
) -> Any:
    """Find a model's posterior, and its Bayes factor against noise.

    Parameters
    ----------
    stores, model, baselines, band, notch
        As for `Likelihood`.
    out
        A folder for the result, the summary, the figures and the report. It also holds dynesty's
        checkpoints, so a fit that was stopped resumes when it is called again.
    engine
        "dynesty", for any model, or "quadrature", for at most one free parameter beside an
        amplitude: that of a lone fixed sky or contrast, or that of a Gaussian field. Or any other
        nested sampler that Bilby has installed, such as "ultranest".
    seed
        Makes the sampler repeat. If none is given, one is drawn and recorded.
    sampler_options
        Settings of the sampler, as Bilby names them, such as `nlive`.
    processes
        How many processes the sampler uses.

    Returns
    -------
    bilby.result.Result
        Its `meta_data["stochpe"]` is the summary that `stochpe fit --json` prints.
    """
    call = Call.of(fit, locals())
    model = as_model(model)
    chosen = Engine.of(engine, seed, sampler_options, processes)
    data = select_data(stores, baselines=baselines, band=band, notch=notch)
    model = for_data(model, data)
    chosen.check(model)
    end_of_checks()

    model_likelihood = likelihood_of(data, model)
    priors = marginal_priors(model)
    magnetic = magnetic_alone(model)
    if magnetic and free_names(magnetic):
        require_magnetic_cover(model_likelihood.filters)
    standing = standing_caveats(data, model)
    warn(standing)
    logger.info("Fitting %s with %s", ", ".join(priors), chosen.name)

    def run(engine: Engine, folder: Path | None) -> tuple[FittedModel, FitResult]:
        checkpoints = folder / _CHECKPOINTS if folder else None
        posterior = engine.run(model_likelihood, priors, checkpoints)
        fitted = FittedModel(posterior, model_likelihood, priors)
        caveats = fitted.caveats()
        warn(caveats)
        summary = fitted.summarise(data, engine, standing + caveats)
        if magnetic:
            logger.info("Fitting the magnetic noise alone")
            summary |= _over_magnetic(posterior, likelihood_of(data, magnetic), engine)
        summary["injected"] = _true_values(data, model)
        return fitted, _bilby_result(posterior, model, summary, str(folder or "."))

    if out is None:
        _, result = run(chosen, None)
        return result
    folder = output.prepare(out)
    with output.exclusive(folder):
        if seed is None and chosen.seed is not None:
            chosen = replace(chosen, seed=_lasting_seed(folder / _CHECKPOINTS, chosen.seed))
        fitted, result = run(chosen, folder)
        _write(folder, call, result, fitted)
    return result


@printer_of(fit)
def _print(result: Any, out: Path) -> Printout:
    summary = result.meta_data["stochpe"]
    return Printout(summary, fit_tables(summary), out)


def _over_magnetic(whole: Posterior, magnetic: ModelLikelihood, engine: Engine) -> dict[str, float]:
    """Return ln B of the whole model over its magnetic noise, which says if an excess is more."""
    priors = marginal_priors(magnetic.model)
    if priors:
        alone = engine.as_sampler().run(magnetic, priors)
        log_bayes_factor = alone.log_bayes_factor
        error = alone.log_bayes_factor_error
    else:
        log_bayes_factor = magnetic.ratio(magnetic.parabolas(fixed_values(magnetic.model)))
        error = 0.0
    return {
        "log_bayes_factor_over_magnetic": whole.log_bayes_factor - log_bayes_factor,
        "log_bayes_factor_over_magnetic_error": math.hypot(whole.log_bayes_factor_error, error),
    }


def _lasting_seed(checkpoints: Path, drawn: int) -> int:
    """Keep a drawn seed until the fit ends, so that the same command can resume it."""
    kept = read_json(checkpoints / _SEED)
    if isinstance(kept, int):
        return kept
    checkpoints.mkdir(exist_ok=True)
    write_json(checkpoints / _SEED, drawn)
    return drawn


def _write(folder: Path, call: Call, result: Any, fitted: FittedModel) -> None:
    """Write the result and the report, and only then remove the checkpoint."""
    from stochpe.commands.fit_report import write_fit_report

    with output.reporting(folder, call, result.meta_data["stochpe"]) as report:
        path = report.path("stochpe_result.json")
        result.save_to_file(str(path), outdir=str(report.folder), extension="json")
        write_fit_report(report, fitted)
    if fitted.posterior.checkpoint:
        fitted.posterior.checkpoint.remove()
    (folder / _CHECKPOINTS / _SEED).unlink(missing_ok=True)
    with suppress(OSError):  # it may hold the checkpoint of another fit
        (folder / _CHECKPOINTS).rmdir()


class FitResult(Result):
    """Bilby's result, which a notebook shows as a table. Its file is that of any Bilby result."""

    def _repr_html_(self) -> str:
        summary = self.meta_data["stochpe"]
        tables = [f"{table.html()}<p>{html(table.caption)}</p>" for table in fit_tables(summary)]
        notices = [f"<p><b>{html(text)}</b></p>" for text in summary["data_notices"]]
        return "".join([*notices, warnings_html(summary["warnings"]), *tables])


def _bilby_result(
    posterior: Posterior, model: Model, summary: dict[str, Any], outdir: str
) -> FitResult:
    """Return the posterior as a Bilby result, whose log likelihoods are ratios to that of noise."""
    names = list(posterior.samples)
    priors = model.priors()
    weighted = pd.DataFrame(posterior.samples)
    weighted["log_likelihood"] = posterior.offset + posterior.log_likelihood
    equal = weighted.iloc[posterior.equal].reset_index(drop=True)
    equal["log_prior"] = _log_prior(equal[names], model, priors)
    if posterior.draws is not None:
        nested = weighted.assign(weights=posterior.weights)
    elif summary["seed"] is not None:  # a sampler was asked for, and had nothing left to sample
        nested = equal[weighted.columns].assign(weights=1 / len(equal))
    else:
        nested = None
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
        nested_samples=nested,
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
    dependence = Dependence(parameters_of(model))
    total = np.zeros(len(samples))
    for name in samples.columns.difference(dependence.names, sort=False):
        total += priors[name].ln_prob(samples[name].to_numpy())
    if dependence.names:
        fixed = fixed_values(model)
        total += [dependence.log_prior(fixed | row) for row in samples.to_dict("records")]
    return total


def _true_values(data: Sequence[BaselineData], model: Model) -> dict[str, float]:
    """Return the free parameters' values in the one signal that all the data holds, if any."""
    first, *others = [models for baseline in data for models in _injected_models(baseline)]
    if len(first) != 1 or any(models != first for models in others):
        return {}
    [injected] = first
    for key in ("reference_frequency", "hubble_constant"):
        if injected[key] != getattr(model, key):
            return {}
    values = _parameter_values(injected["component"])
    return {name: values[name] for name in free_names(model) if isinstance(values.get(name), float)}


def _parameter_values(components: list[dict[str, Any]]) -> dict[str, Any]:
    """Return all that some described components state, under the names that a fit would give."""
    values: dict[str, Any] = {}
    for component in components:
        prefix = f"{component['name']}_" if len(components) > 1 else ""
        inner_tables = [value for value in component.values() if isinstance(value, dict)]
        for table in (component, *inner_tables):
            values |= {prefix + name: value for name, value in table.items()}
    for name in values:
        for _ in values:  # a parameter may have taken another's value, and that one a third's
            if isinstance(values[name], str):
                values[name] = values.get(values[name], values[name])
    return values


def _injected_models(data: BaselineData) -> list[list[dict[str, Any]]]:
    """Return, for each input, the models that were injected into it, at first or afterwards."""
    notes = data.record.injections
    if any(note.get("partial") for note in notes):
        return [[]]
    is_redrawn = any(note["noise_seed"] is not None for note in notes)
    later = [note["model"] for note in notes]
    by_input = []
    for source in data.record.origins:
        simulated = None if is_redrawn else source["details"].get("injection")
        by_input.append([_without_draws(model) for model in (simulated, *later) if model])
    return by_input


def _without_draws(model: dict[str, Any]) -> dict[str, Any]:
    """Leave out what differs from epoch to epoch, and with a baseline's ℓmax and date."""
    components = []
    for component in model["component"]:
        sky = component.get("sky", {})
        varying = ("drawn", "epoch_days", "seed") if sky.get("kind") == "shot-noise" else ("drawn",)
        lasting = {key: value for key, value in sky.items() if key not in varying}
        components.append(component | {"sky": lasting})
    return model | {"component": components, "equinox": None}

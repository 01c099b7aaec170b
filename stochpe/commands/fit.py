"""Fitting one model.

A fit as a Bilby result.

The true values of a fit's parameters, where the stores record what was injected.
"""

import math
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from bilby.core.result import Result

from stochpe.arrays import Floats
from stochpe.commands import output
from stochpe.commands.summary import Review
from stochpe.diagnostics.register import warn
from stochpe.display import html, warnings_html
from stochpe.inference.engines import Engine
from stochpe.inference.posterior import Posterior
from stochpe.io.exclusions import FileLists
from stochpe.io.settings import spelling_forgiven
from stochpe.io.text import PathLike
from stochpe.io.writing import read_json, write_json
from stochpe.likelihood.filters import for_data, require_magnetic_cover
from stochpe.likelihood.projection import Projection, project
from stochpe.log import logger
from stochpe.models.dependence import Dependence
from stochpe.models.model import (
    Model,
    ModelLike,
    as_model,
    fixed_values,
    free_names,
    magnetic_alone,
    marginal_priors,
    parameters_of,
)
from stochpe.models.priors import Priors
from stochpe.physics.grid import Band
from stochpe.report.repeat import Call
from stochpe.report.tables.posteriors import fit_tables
from stochpe.store.read import Stores
from stochpe.store.selection import BaselineData, select_data, standing_caveats

_SEED = ".stochpe-seed.json"
_CHECKPOINTS = "checkpoint"


@spelling_forgiven
def fit(
    stores: Stores,
    model: ModelLike,
    out: PathLike | None = None,
    *,
    engine: str = "dynesty",
    seed: int | None = None,
    sampler_options: Mapping[str, Any] | None = None,
    processes: int = 1,
    baselines: str | list[str] | None = None,
    band: Band | None = None,
    notch: FileLists = None,
) -> Any:
    """Find a model's posterior and its Bayes factor against noise, and return a Bilby result.

    The summary that `stochpe fit --json` prints is the result's `meta_data["stochpe"]`.

    Parameters
    ----------
    stores, model, baselines, band, notch
        As for `Likelihood`.
    out
        A folder for the result, the summary, the figures and the report. It also holds dynesty's
        checkpoints, so a fit that was stopped resumes when it is called again.
    engine
        "dynesty", for any model, or "quadrature", for at most one free parameter beside an
        amplitude: that of a lone fixed sky or contrast, or that of a Gaussian field.
    seed
        Makes dynesty repeat. If none is given, one is drawn and recorded.
    sampler_options
        Settings of Bilby's dynesty, such as `nlive`.
    processes
        How many processes dynesty uses.
    """
    call, model = Call.of(fit, locals()), as_model(model)
    chosen = Engine.of(engine, seed, sampler_options, processes)
    data = select_data(stores, baselines=baselines, band=band, notch=notch)
    chosen.check(model := for_data(model, data))
    projection, priors = project(data, model), marginal_priors(model)
    if (alone := magnetic_alone(model)) and free_names(alone):
        require_magnetic_cover(projection.filters)
    warn(standing := standing_caveats(data, model))
    logger.info("Fitting %s with %s", ", ".join(priors), chosen.name)

    def run(chosen: Engine, folder: Path | None) -> tuple[Review, Any]:
        posterior = chosen.run(projection, priors, folder and folder / _CHECKPOINTS)
        review = Review(posterior, projection, priors)
        warn(caveats := review.caveats())
        summary = review.summarise(data, chosen, standing + caveats)
        if alone:
            logger.info("Fitting the magnetic noise alone")
            summary |= _over_magnetic(posterior, project(data, alone), chosen)
        summary["injected"] = true_values(data, model)
        return review, bilby_result(posterior, model, summary, str(folder or "."))

    if out is None:
        return run(chosen, None)[1]
    with output.exclusive(folder := output.prepare(out)):
        if chosen.seed is not None and seed is None:
            chosen = replace(chosen, seed=_lasting_seed(folder / _CHECKPOINTS, chosen.seed))
        review, result = run(chosen, folder)
        _write(folder, call, result, review)
    return result


def _over_magnetic(whole: Posterior, alone: Projection, engine: Engine) -> dict[str, float]:
    """Return ln B of the whole model over its magnetic noise, which says if an excess is more."""
    if priors := marginal_priors(alone.model):
        found = Engine.of("dynesty", engine.seed or 0, engine.options, engine.processes).run(
            alone, priors
        )
        log_bayes, error = found.log_bayes_factor, found.log_bayes_factor_error
    else:
        log_bayes, error = alone.ratio(alone.signals(fixed_values(alone.model))), 0.0
    return {
        "log_bayes_factor_over_magnetic": whole.log_bayes_factor - log_bayes,
        "log_bayes_factor_over_magnetic_error": math.hypot(whole.log_bayes_factor_error, error),
    }


def _write(folder: Path, call: Call, result: Any, review: Review) -> None:
    from stochpe.commands.fit_report import write_fit_report

    summary = result.meta_data["stochpe"]
    with output.reporting(folder, call, summary) as report:
        path = report.path("stochpe_result.json")
        result.save_to_file(str(path), outdir=str(report.folder), extension="json")
        write_fit_report(report, review)
    if checkpoint := review.posterior.checkpoint:
        checkpoint.remove()
    (folder / _CHECKPOINTS / _SEED).unlink(missing_ok=True)
    with suppress(OSError):  # it may hold the checkpoint of another fit
        (folder / _CHECKPOINTS).rmdir()


def _lasting_seed(checkpoints: Path, drawn: int) -> int:
    """Keep a drawn seed until the fit ends, so that the same command can resume it."""
    if not isinstance(seed := read_json(checkpoints / _SEED), int):
        checkpoints.mkdir(exist_ok=True)
        write_json(checkpoints / _SEED, seed := drawn)
    return seed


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


def true_values(data: Sequence[BaselineData], model: Model) -> dict[str, float]:
    """Return the free parameters' values in the one signal that all the data holds, if any."""
    found = [signals for one in data for signals in _injected_models(one)]
    if any(signals != found[0] for signals in found) or len(found[0]) != 1:
        return {}
    [injected] = found[0]
    if any(
        injected[key] != getattr(model, key) for key in ("reference_frequency", "hubble_constant")
    ):
        return {}
    values: dict[str, Any] = {}
    for component in injected["component"]:
        prefix = f"{component['name']}_" if len(injected["component"]) > 1 else ""
        tables = [one for one in component.values() if isinstance(one, dict)]
        own = {name: value for table in (component, *tables) for name, value in table.items()}
        values |= {prefix + name: value for name, value in own.items()}
    for name in values:
        for _ in values:  # a parameter may have taken another's value, and that one a third's
            if isinstance(values[name], str):
                values[name] = values.get(values[name], values[name])
    return {name: values[name] for name in free_names(model) if isinstance(values.get(name), float)}


def _injected_models(data: BaselineData) -> list[list[Any]]:
    """Return, for each input, the models that were injected into it, at first or afterwards."""
    later = data.record.injections
    if any(note.get("partial") for note in later):
        return [[]]
    redrawn = any(note["noise_seed"] is not None for note in later)
    sources = data.record.origins
    simulated = [None if redrawn else source["details"].get("injection") for source in sources]
    return [
        [_without_draws(model) for model in (first, *(note["model"] for note in later)) if model]
        for first in simulated
    ]


def _without_draws(model: dict[str, Any]) -> dict[str, Any]:
    """Leave out what differs from epoch to epoch, and with a baseline's ℓmax."""

    def plain(sky: dict[str, Any]) -> dict[str, Any]:
        own = ("drawn", "epoch_days", "seed") if sky.get("kind") == "shot-noise" else ("drawn",)
        return {key: value for key, value in sky.items() if key not in own}

    return model | {
        "component": [one | {"sky": plain(one.get("sky", {}))} for one in model["component"]]
    }

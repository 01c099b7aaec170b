"""Fitting one model."""

import math
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

from stochpe.caveats import warn
from stochpe.engines.choice import Engine
from stochpe.engines.posterior import Posterior
from stochpe.files.settings import spelling_forgiven
from stochpe.files.text import PathLike
from stochpe.files.writing import read_json, write_json
from stochpe.likelihood.baselines import for_data
from stochpe.likelihood.losses import require_magnetic_cover
from stochpe.likelihood.projection import Projection, project
from stochpe.log import logger
from stochpe.models.model import (
    ModelLike,
    as_model,
    fixed_values,
    free_names,
    magnetic_alone,
    marginal_priors,
)
from stochpe.physics.grid import Band
from stochpe.quality.exclusions import FileLists
from stochpe.report.repeat import Call
from stochpe.store.read import Stores
from stochpe.store.selection import select_data, standing_caveats
from stochpe.workflows import output
from stochpe.workflows.result import bilby_result
from stochpe.workflows.summary import Review
from stochpe.workflows.truth import true_values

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
    from stochpe.workflows.reports.fit import write

    summary = result.meta_data["stochpe"]
    with output.reporting(folder, call, summary) as report:
        path = report.path("stochpe_result.json")
        result.save_to_file(str(path), outdir=str(report.folder), extension="json")
        write(report, review)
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

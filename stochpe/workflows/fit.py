"""Fitting one model."""

from collections.abc import Mapping, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any

from stochpe.files.text import PathLike
from stochpe.files.workspace import read_json, whole_file, write_json
from stochpe.inference.data import BaselineData, select_data
from stochpe.inference.engines import Engine, summarise
from stochpe.inference.projection import project
from stochpe.log import logger
from stochpe.models.model import Model, ModelLike, as_model, free_names
from stochpe.store.read import Stores
from stochpe.workflows import output
from stochpe.workflows.result import bilby_result


def fit(
    stores: Stores,
    model: ModelLike,
    out: PathLike | None = None,
    *,
    engine: str = "dynesty",
    seed: int | None = None,
    sampler_options: Mapping[str, Any] | None = None,
    processes: int = 1,
    **selection: Any,
) -> Any:
    """Find a model's posterior and its Bayes factor against noise, and return a Bilby result.

    The summary that `stochpe fit --json` prints is the result's `meta_data["stochpe"]`.

    Parameters
    ----------
    stores, model, **selection
        As for `Likelihood`.
    out
        A folder for the result, the summary, the figures and the report. It also holds dynesty's
        checkpoints, so a fit that was stopped resumes when it is called again.
    engine
        "dynesty", for any model, or "quadrature", for one component with a fixed sky and at most
        one free parameter beside its amplitude.
    seed
        Makes dynesty repeat. If none is given, one is drawn and recorded.
    sampler_options
        Settings of Bilby's dynesty, such as `nlive`.
    processes
        How many processes dynesty uses.
    """
    model = as_model(model)
    chosen = Engine.of(engine, seed, sampler_options, processes)
    chosen.check(model)
    data = select_data(stores, **selection)
    projection, priors = project(data, model), model.priors()
    folder = None if out is None else output.prepare(out)
    checkpoints = folder and folder / "checkpoint"
    if checkpoints and chosen.seed is not None and seed is None:
        chosen = Engine.of(
            engine, _lasting_seed(checkpoints, chosen.seed), sampler_options, processes
        )

    logger.info("Fitting %s with %s", ", ".join(priors), chosen.name)
    with output.exclusive(folder):
        posterior = chosen.run(projection, priors, checkpoints)
    summary = summarise(posterior, projection, priors, data, chosen)
    summary["injected"] = _injected(data, model)
    for warning in summary["warnings"]:
        logger.warning(warning)
    result = bilby_result(posterior, priors, summary, str(folder or "."))
    result.injection_parameters = summary["injected"] or None
    if folder and checkpoints:
        from stochpe.workflows.fit_report import write_fit_report

        with output.results(folder, summary):
            with whole_file(folder / "stochpe_result.json") as temporary:
                result.save_to_file(str(temporary), outdir=str(folder), extension="json")
            write_fit_report(folder, posterior, projection, priors, summary)
        (checkpoints / "seed.json").unlink(missing_ok=True)
        with suppress(OSError):  # it may hold the checkpoint of another fit
            checkpoints.rmdir()
        logger.info("Wrote the result, summary.json, corner.png and report.html in %s", folder)
    return result


def _lasting_seed(checkpoints: Path, drawn: int) -> int:
    """Keep a drawn seed until the fit ends, so that the same command can resume it."""
    if not isinstance(seed := read_json(checkpoints / "seed.json"), int):
        checkpoints.mkdir(exist_ok=True)
        write_json(checkpoints / "seed.json", seed := drawn)
    return seed


def _injected(data: Sequence[BaselineData], model: Model) -> dict[str, float]:
    """Return the free parameters' values in the one signal that all the data holds, if any."""
    found = [signals for one in data for signals in _injected_models(one)]
    if any(signals != found[0] for signals in found) or len(found[0]) != 1:
        return {}
    [injected] = found[0]
    if any(
        injected[key] != getattr(model, key) for key in ("reference_frequency", "hubble_constant")
    ):
        return {}
    values: dict[str, float] = {}
    for component in injected["component"]:
        prefix = f"{component['name']}_" if len(injected["component"]) > 1 else ""
        own = {"epsilon": component["epsilon"]} | component["spectrum"] | component["sky"]
        values |= {prefix + name: value for name, value in own.items()}
    return {name: values[name] for name in free_names(model) if name in values}


def _injected_models(data: BaselineData) -> list[list[Any]]:
    """Return, for each input, the models that were injected into it, at first or afterwards."""
    later = data.record.injections
    if any(note.get("partial") for note in later):
        return [[]]
    redrawn = any(note["noise_seed"] is not None for note in later)
    sources = [s for one in data.record.inputs for s in one["details"].get("made_from", [one])]
    simulated = [None if redrawn else source["details"].get("injection") for source in sources]
    return [list(filter(None, [first, *(note["model"] for note in later)])) for first in simulated]

"""Model selection: several models, or several ℓmax, on one set of data.

The tables and figures of a comparison of models, and of a scan in ℓmax.
"""

import os
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from stochpe.commands import output
from stochpe.commands.summary import Review
from stochpe.diagnostics.models import caveats_of
from stochpe.diagnostics.register import Caveat, warn
from stochpe.display import Text
from stochpe.errors import StochpeError
from stochpe.inference.engines import Engine
from stochpe.io.exclusions import FileLists
from stochpe.io.settings import context, spelling_forgiven
from stochpe.io.text import PathLike
from stochpe.likelihood.filters import for_data
from stochpe.likelihood.projection import project
from stochpe.limits import check_lmax
from stochpe.log import progress
from stochpe.models.model import Model, ModelLike, as_model, at_lmax, marginal_priors, signals_of
from stochpe.physics.grid import Band
from stochpe.report.figures.posteriors import lmax_figure, ranking_figure
from stochpe.report.page import of_engine
from stochpe.report.repeat import Call
from stochpe.report.symbols import LMAX
from stochpe.report.tables import Summary
from stochpe.report.tables.posteriors import (
    best_lmax_line,
    best_model_line,
    comparison_table,
    every_fit_table,
    scan_table,
)
from stochpe.report.writer import Report
from stochpe.store.read import Stores
from stochpe.store.selection import BaselineData, select_data, settle_lmax, standing_caveats

#: What is the same for every model, and so stands once in the summary.
_COMMON = ("data", "engine", "seed", "versions", "log_noise_evidence")
#: A difference in ln B below this is no evidence, however precisely it is known.
_NO_EVIDENCE = 1.0
#: The highest of several ln B is often above that in noise, and seldom above this.
_CLEAR = 3.0


@spelling_forgiven
def compare(
    stores: Stores,
    models: Mapping[str, ModelLike] | Sequence[PathLike],
    out: PathLike | None = None,
    *,
    engine: str = "dynesty",
    seed: int | None = None,
    sampler_options: Mapping[str, Any] | None = None,
    processes: int = 1,
    baselines: str | list[str] | None = None,
    band: Band | None = None,
    notch: FileLists = None,
) -> dict[str, Any]:
    """Rank models by their Bayes factors, and return what `stochpe compare --json` prints.

    `models` maps names to models, or lists model files. `out` is a folder for the report. The
    other arguments are those of `fit`.
    """
    call = Call.of(compare, locals())
    named = {name: as_model(model) for name, model in _by_name(models).items()}
    chosen = Engine.of(engine, seed, sampler_options, processes)
    data = select_data(stores, baselines=baselines, band=band, notch=notch)
    folder = _check(named, chosen, data, out)
    rows, common = _fit_all(named, chosen, data)
    rows.sort(key=lambda row: -row["relative_to_best"])
    summary = {"best": rows[0]["name"], **_judge(rows, "name"), "models": rows, **common}
    if folder:
        from stochpe.commands.compare import write_comparison

        with output.reporting(folder, call, summary) as report:
            write_comparison(report)
    return summary


@spelling_forgiven
def scan_lmax(
    stores: Stores,
    model: ModelLike,
    out: PathLike | None = None,
    *,
    lmax: int | None = None,
    engine: str = "dynesty",
    seed: int | None = None,
    sampler_options: Mapping[str, Any] | None = None,
    processes: int = 1,
    baselines: str | list[str] | None = None,
    band: Band | None = None,
    notch: FileLists = None,
) -> dict[str, Any]:
    """Fit a model at each ℓmax from 0 up, and return what `stochpe scan-lmax --json` prints.

    The scan ends at `lmax`, by default the store's, whatever ℓmax the model states. For a
    lone field it starts at the field's lowest ℓ. The other arguments are those of `compare`.
    """
    call, model = Call.of(scan_lmax, locals()), as_model(model)
    chosen = Engine.of(engine, seed, sampler_options, processes)
    data = select_data(stores, baselines=baselines, band=band, notch=notch)
    check_lmax(highest := settle_lmax(data, lmax))
    degrees = [n for n in range(highest + 1) if any(one.reaches(n) for one in signals_of(model))]
    if not degrees:
        raise StochpeError(f"The model has no power up to lmax {highest}. Scan further.")
    named = {f"lmax {one}": at_lmax(model, one) for one in degrees}
    folder = _check(named, chosen, data, out)
    fits, common = _fit_all(named, chosen, data)
    rows = [{"lmax": one, **row} for one, row in zip(degrees, fits, strict=True)]
    best = max(rows, key=lambda row: row["relative_to_best"])["lmax"]
    summary = {"best_lmax": best, **_judge(rows, "lmax"), "scan": rows, **common}
    goes_on = any(signal.highest_ell(highest + 1) > highest for signal in signals_of(model))
    summary["at_edge"] = best == highest and goes_on
    if summary["at_edge"] and summary["favoured_over_noise"] and not summary["about_as_good"]:
        summary["warnings"] += warn([_about_edge(highest)])
    if folder:
        from stochpe.commands.compare import write_scan

        with output.reporting(folder, call, summary) as report:
            write_scan(report)
    return summary


def _judge(rows: Sequence[Mapping[str, Any]], key: str) -> dict[str, Any]:
    """Say whether the fit with the highest ln B is really preferred. `key` names the fits."""
    top = max(rows, key=lambda row: row["relative_to_best"])
    level = [
        row[key]
        for row in rows
        if row is not top
        and -row["relative_to_best"] < _NO_EVIDENCE + 2 * row["relative_to_best_error"]
    ]
    favoured = top["log_bayes_factor"] > _CLEAR + 2 * top["log_bayes_factor_error"]
    return {
        "preferred": top[key] if favoured and not level else None,
        "about_as_good": level,
        "favoured_over_noise": favoured,
    }


def _about_edge(lmax: int) -> Caveat:
    return Caveat(
        "best-lmax-at-edge",
        f"ln B is still rising at the edge of the scan, lmax {lmax}, so that is only a lower bound "
        "on the best lmax. Scan further, on a store with a higher lmax if need be.",
    )


def _by_name(models: Mapping[str, ModelLike] | Sequence[PathLike]) -> Mapping[str, ModelLike]:
    if isinstance(models, Mapping) and len(models) > 1:
        return models
    if not isinstance(models, list | tuple) or not all(
        isinstance(m, str | os.PathLike) for m in models
    ):
        raise StochpeError(
            "Give a list of model files, or a dictionary of two or more named models."
        )
    if len({str(path) for path in models}) < max(len(models), 2):
        raise StochpeError(
            "A comparison needs two or more models, each once. Give --model for each."
        )
    by_stem = {Path(path).stem: path for path in models}
    return by_stem if len(by_stem) == len(models) else {str(path): path for path in models}


def _check(
    models: Mapping[str, Model], engine: Engine, data: Sequence[BaselineData], out: PathLike | None
) -> Path | None:
    """Refuse before the first fit starts, and return the output's folder."""
    for name, model in models.items():
        with context(name):
            engine.check(for_data(model, data))
    return None if out is None else output.prepare(out)


def _fit_all(
    models: Mapping[str, Model], engine: Engine, data: Sequence[BaselineData]
) -> tuple[list[dict[str, Any]], dict[str, Any]]:
    rows, parts, caveats = [], [], {}
    standing = warn(standing_caveats(data, None))
    with progress("Fitting", len(models)) as advance:
        for name, given in models.items():
            with context(name):
                model = for_data(given, data)
                projection, priors = project(data, model), marginal_priors(model)
                posterior = engine.run(projection, priors)
            review = Review(posterior, projection, priors)
            caveats[name] = caveats_of(model) + review.caveats()
            every = standing_caveats(data, None) + caveats[name]
            summary = review.summarise(data, engine, every)
            common = {key: summary.pop(key) for key in _COMMON}
            rows.append({"name": name, **summary})
            parts.append((posterior.offset, posterior.log_evidence, posterior.log_evidence_error))
            advance()

    # Offsets are taken from each other first. Where they are equal, no precision is lost.
    offset, remainder, error = np.array(parts).T
    best = int(np.argmax(offset - offset.max() + remainder))
    rounding = np.where(offset == offset[best], 0.0, 2 * np.spacing(offset.max()))
    errors = np.sqrt(error**2 + error[best] ** 2 + rounding**2) * (np.arange(len(rows)) != best)
    behind = offset - offset[best] + (remainder - remainder[best])
    for row, difference, its_error in zip(rows, behind.tolist(), errors.tolist(), strict=True):
        row |= {"relative_to_best": difference, "relative_to_best_error": its_error}
    return rows, common | {"warnings": standing + warn(_chief(caveats, rows[best]["name"]))}


def _chief(caveats: Mapping[str, list[Caveat]], best: str) -> list[Caveat]:
    """Return the best model's caveats, and one of each other kind. The rows have them all.

    A model that loses may well fit poorly, and what it leaves can look like lines or wrong weights.
    """
    chief = [one.concerning(best) for one in caveats[best]]
    kinds = {"poor-fit", "wrong-weights", "outlying-bins", *(one.code for one in chief)}
    for name, own in caveats.items():
        for one in own:
            if one.code not in kinds:
                kinds.add(one.code)
                chief.append(one.concerning(name))
    return chief


def write_comparison(report: Report) -> None:
    fits = report.summary["models"]
    report.page.paragraph(best_model_line(report.summary))
    report.table("ranking", comparison_table(report.summary))
    report.figure("compare", ranking_figure(fits), "How far each model is behind the highest.")
    _write_fits(report, fits, "name", "Model")


def write_scan(report: Report) -> None:
    fits = report.summary["scan"]
    report.page.paragraph(best_lmax_line(report.summary))
    report.table("ranking", scan_table(report.summary))
    plot = lmax_figure(fits, report.summary["preferred"])
    report.figure("scan-lmax", plot, ("The Bayes factor at each ", LMAX, "."))
    _write_fits(report, fits, "lmax", LMAX)


def _write_fits(report: Report, fits: Sequence[Summary], key: str, title: Text) -> None:
    report.cite(*of_engine(report.summary["engine"]))
    report.page.heading("Each fit")
    report.table("parameters", every_fit_table(fits, key, title))
    report.page.details("The models", {one["name"]: one["model"] for one in fits})
    report.page.details("All their warnings", {one["name"]: one["warnings"] for one in fits})

"""`compare` and `scan-lmax`: selecting among several models, or several ℓmax, on the same data."""

import os
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Annotated, Any, NamedTuple

import numpy as np

from stochpe.commands import end_of_checks, flags, output
from stochpe.commands.printing import Printout, printer_of
from stochpe.commands.summary import FittedModel
from stochpe.diagnostics.models import caveats_of
from stochpe.diagnostics.register import Caveat, warn, warning_fields
from stochpe.diagnostics.selection import about_scan_edge, chief_caveats
from stochpe.display import Text
from stochpe.errors import StochpeError
from stochpe.inference.engines import Engine
from stochpe.io.settings import context, spelling_forgiven
from stochpe.io.text import PathLike
from stochpe.likelihood.filters import for_data
from stochpe.likelihood.model_likelihood import likelihood_of
from stochpe.limits import check_lmax
from stochpe.log import progress
from stochpe.models.model import Model, ModelLike, as_model, at_lmax, marginal_priors, signals_of
from stochpe.options import Flag, Syntax
from stochpe.report import prose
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
from stochpe.store.selection import BaselineData, select_data, settle_lmax, standing_caveats

#: What is the same for every model, and so stands once in the summary.
_COMMON = (
    "data",
    "data_digest",
    "data_notices",
    "engine",
    "seed",
    "versions",
    "log_noise_evidence",
)
#: A difference in ln B below this is no evidence, however precisely it is known.
_NO_EVIDENCE = 1.0
#: The highest of several ln B is often above that in noise, and seldom above this.
_CLEAR = 3.0
_MODELS = Flag("FILE", "Give two or more.", Syntax.FILE, typed=list[Path], spellings=("--model",))


@spelling_forgiven
def compare(
    stores: flags.Stores,
    models: Annotated[Mapping[str, ModelLike] | Sequence[PathLike], _MODELS],
    out: Annotated[PathLike | None, flags.out_folder(Path("stochpe-compare"))] = None,
    *,
    engine: flags.Engine = "dynesty",
    seed: flags.Seed = None,
    sampler_options: flags.SamplerOptions = None,
    processes: flags.Processes = 1,
    baselines: flags.Baselines = None,
    band: flags.Band = None,
    notch: flags.Notch = None,
) -> dict[str, Any]:
    """Rank models by their Bayes factors.

    Parameters
    ----------
    models
        Two or more: a dictionary from names to models, or a list of model files.
    out
        A folder for the report.
    stores, engine, seed, sampler_options, processes, baselines, band, notch
        As for `fit`.

    Returns
    -------
    dict
        What `stochpe compare --json` prints. `models` has each fit's summary, from the highest
        ln B down, and `preferred` is the name of the first if it is clearly ahead, or else None.
    """
    call = Call.of(compare, locals())
    named = {name: as_model(model) for name, model in _by_name(models).items()}
    chosen = Engine.of(engine, seed, sampler_options, processes)
    data = select_data(stores, baselines=baselines, band=band, notch=notch)
    _check_models(named, chosen, data)
    end_of_checks()

    folder = None if out is None else output.prepare(out)
    fits = _fit_all(named, chosen, data)
    rows = sorted(fits.rows, key=lambda row: -row["relative_to_best"])
    summary = {
        "best": rows[0]["name"],
        **_verdict(rows, "name"),
        "models": rows,
        **fits.common,
        **warning_fields(fits.caveats),
    }
    if folder:
        with output.reporting(folder, call, summary) as report:
            _write_comparison(report)
    return summary


@printer_of(compare)
def _print_comparison(summary: Summary, out: Path) -> Printout:
    return Printout(summary, [comparison_table(summary)], out)


@spelling_forgiven
def scan_lmax(
    stores: flags.Stores,
    model: flags.Model,
    out: Annotated[PathLike | None, flags.out_folder(Path("stochpe-scan-lmax"))] = None,
    *,
    lmax: Annotated[int | None, Flag("N", "Scan up to here. [default: the store's]")] = None,
    engine: flags.Engine = "dynesty",
    seed: flags.Seed = None,
    sampler_options: flags.SamplerOptions = None,
    processes: flags.Processes = 1,
    baselines: flags.Baselines = None,
    band: flags.Band = None,
    notch: flags.Notch = None,
) -> dict[str, Any]:
    """Fit a model at each ℓmax from 0 up. For a lone field the scan starts at its lowest ℓ.

    Parameters
    ----------
    out
        A folder for the report.
    lmax
        Where the scan ends, whatever ℓmax the model states. By default it is the store's.
    stores, model, engine, seed, sampler_options, processes, baselines, band, notch
        As for `fit`.

    Returns
    -------
    dict
        What `stochpe scan-lmax --json` prints. `scan` has each fit's summary, `best_lmax` is the
        one of highest ln B, and `preferred` is that if it is clearly ahead, or else None.
    """
    call = Call.of(scan_lmax, locals())
    model = as_model(model)
    chosen = Engine.of(engine, seed, sampler_options, processes)
    data = select_data(stores, baselines=baselines, band=band, notch=notch)
    highest = settle_lmax(data, lmax)
    check_lmax(highest)
    signals = signals_of(model)
    degrees = [ell for ell in range(highest + 1) if any(signal.reaches(ell) for signal in signals)]
    if not degrees:
        raise StochpeError(f"The model has no power up to lmax {highest}. Scan further.")
    named = {f"lmax {ell}": at_lmax(model, ell) for ell in degrees}
    _check_models(named, chosen, data)
    end_of_checks()

    folder = None if out is None else output.prepare(out)
    fits = _fit_all(named, chosen, data)
    rows = [{"lmax": ell, **row} for ell, row in zip(degrees, fits.rows, strict=True)]
    best = max(rows, key=lambda row: row["relative_to_best"])["lmax"]
    verdict = _verdict(rows, "lmax")
    goes_on = any(signal.highest_ell(highest + 1) > highest for signal in signals)
    at_edge = best == highest and goes_on
    edge_caveats = about_scan_edge(highest, at_edge, verdict["preferred"] is not None)
    warn(edge_caveats)
    summary = {
        "best_lmax": best,
        **verdict,
        "scan": rows,
        **fits.common,
        **warning_fields(fits.caveats + edge_caveats),
        "at_edge": at_edge,
    }
    if folder:
        with output.reporting(folder, call, summary) as report:
            _write_scan(report)
    return summary


@printer_of(scan_lmax)
def _print_scan(summary: Summary, out: Path) -> Printout:
    return Printout(summary, [scan_table(summary)], out)


def _by_name(models: Mapping[str, ModelLike] | Sequence[PathLike]) -> Mapping[str, ModelLike]:
    if isinstance(models, Mapping) and len(models) > 1:
        return models
    paths = list(models) if isinstance(models, list | tuple) else None
    if paths is None or not all(isinstance(path, str | os.PathLike) for path in paths):
        raise StochpeError(
            "Give a list of model files, or a dictionary of two or more named models."
        )
    by_path = {str(path): path for path in paths}
    if len(paths) < 2 or len(by_path) < len(paths):
        raise StochpeError(
            "A comparison needs two or more models, each once. Give --model for each."
        )
    by_stem = {Path(path).stem: path for path in paths}
    return by_stem if len(by_stem) == len(paths) else by_path


def _check_models(
    models: Mapping[str, Model], engine: Engine, data: Sequence[BaselineData]
) -> None:
    """Refuse before the first fit starts."""
    for name, model in models.items():
        with context(name):
            engine.check(for_data(model, data))


class _Fits(NamedTuple):
    #: Each model's summary, less what is common, and with its ln B relative to the best.
    rows: list[dict[str, Any]]
    common: dict[str, Any]
    #: Those of the data, and the chief ones of the fits. The rows have them all.
    caveats: list[Caveat]


class _Evidence(NamedTuple):
    """ln B, as the sum of an offset, which may be huge, and a remainder."""

    offset: float
    remainder: float
    error: float


def _fit_all(models: Mapping[str, Model], engine: Engine, data: Sequence[BaselineData]) -> _Fits:
    standing = standing_caveats(data, None)
    warn(standing)
    rows = []
    evidences = []
    caveats = {}
    with progress("Fitting", len(models)) as advance:
        for name, given in models.items():
            with context(name):
                model = for_data(given, data)
                model_likelihood = likelihood_of(data, model)
                priors = marginal_priors(model)
                posterior = engine.run(model_likelihood, priors)
            fitted = FittedModel(posterior, model_likelihood, priors)
            caveats[name] = caveats_of(model) + fitted.caveats()
            summary = fitted.summarise(data, engine, standing + caveats[name])
            common = {key: summary.pop(key) for key in _COMMON}
            rows.append({"name": name, **summary})
            evidences.append(
                _Evidence(posterior.offset, posterior.log_evidence, posterior.log_evidence_error)
            )
            advance()

    best, differences, errors = _relative_to_best(evidences)
    for row, difference, error in zip(rows, differences, errors, strict=True):
        row |= {"relative_to_best": difference, "relative_to_best_error": error}
    chief = chief_caveats(caveats, rows[best]["name"])
    warn(chief)
    return _Fits(rows, common, standing + chief)


def _relative_to_best(evidences: Sequence[_Evidence]) -> tuple[int, list[float], list[float]]:
    """Return which ln B is the highest, each one less that, and the errors of those differences."""
    offset, remainder, error = np.array(evidences).T
    # Offsets are taken from each other first. Where they are equal, no precision is lost.
    best = int(np.argmax(offset - offset.max() + remainder))
    differences = offset - offset[best] + (remainder - remainder[best])
    rounding = np.where(offset == offset[best], 0.0, 2 * np.spacing(offset.max()))
    errors = np.sqrt(error**2 + error[best] ** 2 + rounding**2)
    errors[best] = 0.0
    return best, differences.tolist(), errors.tolist()


def _verdict(rows: Sequence[Summary], key: str) -> dict[str, Any]:
    """Say whether the fit with the highest ln B is really preferred. `key` names the fits."""
    top = max(rows, key=lambda row: row["relative_to_best"])
    about_as_good = [
        row[key]
        for row in rows
        if row is not top
        and -row["relative_to_best"] < _NO_EVIDENCE + 2 * row["relative_to_best_error"]
    ]
    favoured = top["log_bayes_factor"] > _CLEAR + 2 * top["log_bayes_factor_error"]
    return {
        "preferred": top[key] if favoured and not about_as_good else None,
        "about_as_good": about_as_good,
        "favoured_over_noise": favoured,
    }


def _write_comparison(report: Report) -> None:
    fits = report.summary["models"]
    title = f"Comparison of {len(fits)} models on {report.data_name}"
    report.introduce(title, prose.models_setting(fits))
    for fit in fits:
        report.model(
            f"The model “{fit['name']}”:", *prose.model_section(prose.as_fitted(fit), fit["priors"])
        )
    report.page.paragraph(best_model_line(report.summary))
    report.table("ranking", comparison_table(report.summary))
    report.figure("compare", ranking_figure(fits), "How far each model is behind the highest.")
    _write_fits(report, fits, "name", "Model", prose.models_setting(fits, with_priors=False))


def _write_scan(report: Report) -> None:
    fits = report.summary["scan"]
    model, priors = prose.as_fitted(fits[-1]), fits[-1]["priors"]
    title = "Scan in ", LMAX, f" of {prose.model_name(model)}, fitted to {report.data_name}"
    cuts = "The sky is cut at each ", LMAX, f" from {fits[0]['lmax']} to {fits[-1]['lmax']}."

    def setting(stated: prose.Priors) -> Text:
        return prose.model_setting(model, stated, with_cut=False), " ", cuts

    report.introduce(title, setting(priors))
    report.model(*prose.model_section(model, priors, with_cut=False), cuts)
    report.page.paragraph(best_lmax_line(report.summary))
    report.table("ranking", scan_table(report.summary))
    plot = lmax_figure(fits, report.summary["preferred"])
    report.figure("scan-lmax", plot, ("The Bayes factor at each ", LMAX, "."))
    _write_fits(report, fits, "lmax", LMAX, setting(prose.unstated(priors)))


def _write_fits(
    report: Report, fits: Sequence[Summary], key: str, title: Text, setting: Text
) -> None:
    engine = report.summary["engine"]
    any_sampled = any(prose.was_sampled(fit, engine) for fit in fits)
    report.cite(*of_engine(engine if any_sampled else "quadrature"))
    report.model(prose.engine_text(report.summary, fits))
    report.page.heading("Each fit")
    report.table("parameters", every_fit_table(fits, key, title), setting)
    report.page.details("The models", {fit["name"]: fit["model"] for fit in fits})
    report.page.details("All their warnings", {fit["name"]: fit["warnings"] for fit in fits})

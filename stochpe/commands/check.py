"""Asking whether the data fits its weights, from the store alone.

The table, the figure and the notch list of a check.
"""

from collections.abc import Sequence
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from stochpe.arrays import Bools, Complexes
from stochpe.commands import output
from stochpe.commands.summary import versions
from stochpe.diagnostics.fits import Fitted, best_fit, count_parameters
from stochpe.diagnostics.losses import about_losses
from stochpe.diagnostics.register import Caveat, warn
from stochpe.diagnostics.residuals import count_trials, find_lines, judge, name_lines
from stochpe.diagnostics.survey import Survey, survey
from stochpe.inference import quadrature
from stochpe.inference.engines import Engine
from stochpe.io.exclusions import FileLists, as_file_list, split_item
from stochpe.io.ownership import path_in
from stochpe.io.settings import spelling_forgiven
from stochpe.io.text import PathLike, decode
from stochpe.likelihood.filters import Filters
from stochpe.likelihood.projection import Projection, project
from stochpe.log import count
from stochpe.models.components import Values
from stochpe.models.model import (
    ModelLike,
    amplitude_names,
    as_model,
    describe_model,
    fixed_values,
    free_names,
    marginal_priors,
    random_signals,
)
from stochpe.physics.grid import Band
from stochpe.report.figures.data import Checked, check_figure
from stochpe.report.repeat import Call
from stochpe.report.tables.data import check_table
from stochpe.report.writer import Report
from stochpe.response.overlap import Overlap
from stochpe.response.skies import joint_reach, seen_signal
from stochpe.searches.estimate import best_amplitudes
from stochpe.store.read import Stores
from stochpe.store.schema import Products
from stochpe.store.selection import nothing_left, select_data, standing_caveats

#: What each kind of finding adds to the verdict.
_FAULTS = {
    "outlying-bins": "has outlying bins",
    "wrong-weights": "does not fit its weights",
    "excess": "holds more than noise",
    "poor-fit": "holds more than the model",
}


@spelling_forgiven
def check(
    stores: Stores,
    model: ModelLike | None = None,
    out: PathLike | None = None,
    *,
    seed: int | None = None,
    baselines: str | list[str] | None = None,
    band: Band | None = None,
    notch: FileLists = None,
) -> dict[str, Any]:
    """Test the data against its weights, and return what `stochpe check --json` prints.

    Parameters
    ----------
    stores, baselines, band, notch
        As for `Likelihood`.
    model
        If given, its best fit is taken off first, so that a loud signal raises no alarm.
    out
        A folder for the report, and the outlying bins as a notch list.
    seed
        For a model whose best fit needs dynesty. If none is given, one is drawn and recorded.
    """
    call = Call.of(check, locals())
    model = None if model is None else as_model(model)
    data = select_data(stores, baselines=baselines, band=band, notch=notch)
    folder = None if out is None else output.prepare(out)
    caveats, fit_summary = standing_caveats(data, model), None
    fits: Sequence[Fitted | None]
    if model is None:
        surveys = [found for one in data if (found := survey(one, None))]
        fits, fitted = [None] * len(surveys), None
    else:
        projection = project(data, model)
        values, fit_summary = _best_values(projection, seed)
        filters = projection.filters_at(values)
        fits, fitted = (
            best_fit(filters, values, with_calibration=True),
            count_parameters(model),
        )
        surveys = [_survey_residual(one, filters, values) for one in fits if one]
        caveats += about_losses(filters, values)
    if not surveys:
        raise nothing_left()

    residuals = [one.residual for one in surveys]
    lines, trials = find_lines(residuals), count_trials(residuals)
    faults = []
    if any(map(np.any, lines)):
        listed = path_in(folder, "notches.txt").name if folder else "notches.txt"
        remedy = f"Give --notch the list of them, {listed} in check's --out, and check again."
        faults.append(Caveat("outlying-bins", f"{name_lines(residuals, lines)} {remedy}"))
    for one, fit, bins in zip(surveys, fits, lines, strict=True):
        faults += judge(one.residual, ~bins, fitted, (fit or one).in_bands(~bins))
    summary = {
        "sound": not faults,
        "verdict": _verdict(faults, caveats, surveys, fitted is not None),
        "warnings": warn(caveats + faults),
        "baselines": [one.describe(bins, trials) for one, bins in zip(surveys, lines, strict=True)],
        "fit": fit_summary,
        "data": [one.describe() for one in data],
        "versions": versions(),
    }
    if folder:
        from stochpe.commands.check import _write_report

        seeded = call.seeded(fit_summary["seed"] if fit_summary else None)
        with output.reporting(folder, seeded, summary) as report:
            _write_report(report, surveys, lines, _kept_notches(notch, folder))
    return summary


def _kept_notches(notch: FileLists, folder: Path) -> str:
    """Return the last check's list if this one is given it, and so cannot find its bins again."""
    from stochpe.commands.check import NOTCH_TITLES

    given = [Path(split_item(item)[1]).expanduser() for item in as_file_list(notch)]
    for written in (path_in(folder, "notches.txt"), folder / "notches.txt"):
        is_given = written.is_file() and any(map(written.samefile, given))
        if is_given and (text := decode(written.read_bytes())).startswith(NOTCH_TITLES):
            return text
    return ""


def _best_values(projection: Projection, seed: int | None) -> tuple[Values, dict[str, Any]]:
    """Solve for the amplitudes if only they are free. Otherwise take an engine's best sample."""
    model, used_seed = projection.model, None
    amplitudes, free = amplitude_names(model), free_names(model)
    # With calibration errors the amplitudes are no longer linear, and an engine does better.
    calibrated = any(model.calibration.values()) and 0 < len(free) == len(marginal_priors(model))
    if set(free) <= set(amplitudes) and not calibrated and not random_signals(model):
        best = dict(zip(amplitudes, best_amplitudes(projection.filters)[0].tolist(), strict=True))
    elif not free:
        best = {}
    else:
        engine = Engine.of("dynesty" if quadrature.obstacle(model) else "quadrature", seed, None, 1)
        engine.check(model)
        posterior, used_seed = engine.run(projection, marginal_priors(model)), engine.seed
        best = posterior.sample(int(np.argmax(posterior.log_likelihood)))
    summary = {"parameters": best, "model": describe_model(model), "seed": used_seed}
    return fixed_values(model) | best, summary


def _survey_residual(fit: Fitted, filters: Filters, values: Values) -> Survey:
    def signal_of(chunk: Products) -> Complexes:
        record = fit.output.data.record
        overlap = Overlap(record.pair, chunk.frequency, chunk.orf, record.grid.step)
        return fit.calibration * seen_signal(filters.model, fit.output.responses, overlap, values)

    found = survey(fit.output.data, signal_of, partial(joint_reach, filters.responses))
    assert found, "a baseline has an output only where it has data"
    # A line that turns with the model's sky is spread over the orders, but shows along that sky.
    return found if found.residual.norms.spectrum else found.with_sums(list(fit.residual().sums))


def _verdict(
    faults: Sequence[Caveat], others: Sequence[Caveat], surveys: Sequence[Survey], fitted: bool
) -> str:
    subject = "What the best fit leaves" if fitted else "The data"
    if faults:
        found = dict.fromkeys(_FAULTS[one.code] for one in faults)
        word = "UNDECIDED" if {one.code for one in faults} == {"excess"} else "NOT SOUND"
        return f"{word}. The data {', and '.join(found)}. See the warnings."
    if not all(one.residual.norms.has_noise for one in surveys):
        return f"{subject} shows no excess. It has no noise, so its weights are untested."
    but = f" But see {count(len(others), 'warning')} of another kind." * bool(others)
    return f"Sound. {subject} fits its weights, and has no outlying bin.{but}"


NOTCH_TITLES = "# low, high, description"


def _write_report(
    report: Report, surveys: Sequence[Survey], lines: Sequence[Bools], kept: str
) -> None:
    """`kept` is a notch list that the new one is to extend."""
    rows, panels, fit = [], [], report.summary["fit"]
    for found, bins in zip(surveys, lines, strict=True):
        record, frequency = found.residual.data.record, found.residual.frequency
        panels.append(Checked(record.baseline, frequency, found.ratio, bins))
        # A notch takes every bin that it touches, so it stays well inside its own.
        reach = record.grid.step / 4
        rows += [(f - reach, f + reach, record.baseline) for f in frequency[bins].tolist()]
    text = "".join(
        f"{low:.12g}, {high:.12g}, outlier in {name}\n" for low, high, name in sorted(rows)
    )
    start = kept.rstrip() or NOTCH_TITLES
    report.path("notches.txt").write_text(f"{start}\n{text}", "utf-8")

    report.page.paragraph(report.summary["verdict"])
    report.table("baselines", check_table(report.summary))
    quantity = r"(C $-$ best fit) / $\sigma$" if fit else r"C / $\sigma$"
    caption = "The steady part of each bin's cross-spectrum, over its sigma."
    report.figure("check", check_figure(panels, quantity), caption)
    if fit:
        report.page.details("The best fit, and its model", fit)

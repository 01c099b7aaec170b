"""`check`: asking whether the data fits its weights, from the store alone."""

from collections.abc import Sequence
from functools import partial
from pathlib import Path
from typing import Annotated, Any

import numpy as np

from stochpe.arrays import Bools, Complexes
from stochpe.commands import end_of_checks, flags, output
from stochpe.commands.printing import Printout, printer_of
from stochpe.diagnostics.fits import Fitted, best_fit, count_parameters
from stochpe.diagnostics.losses import about_losses
from stochpe.diagnostics.register import Caveat, warn, warning_fields
from stochpe.diagnostics.residuals import (
    EXCESS,
    OUTLYING_BINS,
    POOR_FIT,
    WRONG_WEIGHTS,
    about_scatter,
    count_trials,
    find_lines,
    name_lines,
)
from stochpe.diagnostics.survey import Survey, survey
from stochpe.display import joined
from stochpe.inference import quadrature
from stochpe.inference.engines import Engine
from stochpe.io.exclusions import FileLists, as_file_list, split_item
from stochpe.io.ownership import path_in
from stochpe.io.settings import spelling_forgiven
from stochpe.io.text import PathLike, decode
from stochpe.likelihood.filters import Filters
from stochpe.likelihood.model_likelihood import ModelLikelihood, likelihood_of
from stochpe.log import count
from stochpe.models.components import Values
from stochpe.models.model import (
    Model,
    ModelLike,
    amplitude_names,
    as_model,
    describe_model,
    fixed_values,
    free_names,
    marginal_priors,
    random_signals,
)
from stochpe.options import Flag, Syntax
from stochpe.report import numbers, prose
from stochpe.report.figures.data import Checked, check_figure
from stochpe.report.repeat import Call, versions
from stochpe.report.symbols import parameter
from stochpe.report.tables.data import check_table
from stochpe.report.writer import Report
from stochpe.response.overlap import Overlap
from stochpe.response.skies import describe_cut, joint_reach, model_signal
from stochpe.searches.estimate import best_amplitudes
from stochpe.store.provenance import data_fields
from stochpe.store.schema import Products
from stochpe.store.selection import (
    BaselineData,
    has_full_resolution,
    nothing_left,
    select_data,
    settle_lmax,
    standing_caveats,
)

#: What each kind of finding adds to the verdict.
_FAULTS = {
    OUTLYING_BINS.code: "has outlying bins",
    WRONG_WEIGHTS.code: "does not fit its weights",
    EXCESS.code: "holds more than noise",
    POOR_FIT.code: "holds more than the model",
}
#: The list of the outlying bins, and its first line.
_NOTCHES = "notches.txt"
_NOTCH_TITLES = "# low, high, description"


@spelling_forgiven
def check(
    stores: flags.Stores,
    model: Annotated[
        ModelLike | None, Flag("FILE", "Check the residual of this model's best fit.", Syntax.FILE)
    ] = None,
    out: Annotated[PathLike | None, flags.out_folder(Path("stochpe-check"))] = None,
    *,
    seed: Annotated[
        int | None, Flag("N", "For a model that needs dynesty. [default: drawn]")
    ] = None,
    baselines: flags.Baselines = None,
    band: flags.Band = None,
    notch: flags.Notch = None,
) -> dict[str, Any]:
    """Test the data against its weights, and find its outlying bins.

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

    Returns
    -------
    dict
        What `stochpe check --json` prints. `sound` is True if no fault was found, `verdict` says
        so in words, and `baselines` has the numbers.
    """
    call = Call.of(check, locals())
    model = None if model is None else as_model(model)
    data = select_data(stores, baselines=baselines, band=band, notch=notch)
    end_of_checks()

    folder = None if out is None else output.prepare(out)
    caveats = standing_caveats(data, model)
    fits: Sequence[Fitted | None]
    if model is None:
        surveys = list(filter(None, [survey(baseline, None) for baseline in data]))
        fits = [None] * len(surveys)
        fit_summary = None
        parameter_count = None
    else:
        model_likelihood = likelihood_of(data, model)
        values, fit_summary = _best_values(model_likelihood, seed)
        filters = model_likelihood.filters_at(values)
        fits = best_fit(filters, values, with_calibration=True)
        parameter_count = count_parameters(model)
        surveys = [_survey_residual(fit, filters, values) for fit in fits if fit]
        caveats += about_losses(filters, values)
    if not surveys:
        raise nothing_left()

    residuals = [surveyed.residual for surveyed in surveys]
    lines = find_lines(residuals)
    trials = count_trials(residuals)
    faults = []
    if any(bins.any() for bins in lines):
        listed = path_in(folder, _NOTCHES).name if folder else _NOTCHES
        remedy = f"Give --notch the list of them, {listed} in check's --out, and check again."
        faults.append(OUTLYING_BINS(f"{name_lines(residuals, lines)} {remedy}"))
    described = []
    for surveyed, fit, bins in zip(surveys, fits, lines, strict=True):
        bands = (fit or surveyed).in_bands(~bins)
        faults += about_scatter(surveyed.residual, ~bins, parameter_count, bands)
        described.append(surveyed.describe(bins, trials))
    warn(caveats + faults)
    summary = {
        "sound": not faults,
        "verdict": _verdict(faults, caveats, surveys, has_model=model is not None),
        **warning_fields(caveats + faults),
        "baselines": described,
        "fit": fit_summary,
        **data_fields(data),
        "versions": versions(),
    }
    if folder:
        seeded = call.seeded(fit_summary["seed"] if fit_summary else None)
        with output.reporting(folder, seeded, summary) as report:
            _write_notches(report, surveys, lines, _earlier_notches(notch, folder))
            _introduce(report, data, model)
            _write_report(report, surveys, lines)
    return summary


@printer_of(check)
def _print(summary: dict[str, Any], out: Path) -> Printout:
    where = f"The outlying bins are listed in {path_in(out, _NOTCHES)}."
    return Printout(summary, [check_table(summary), where], out)


def _best_values(
    model_likelihood: ModelLikelihood, seed: int | None
) -> tuple[Values, dict[str, Any]]:
    """Solve for the amplitudes if only they are free. Otherwise take an engine's best sample."""
    model = model_likelihood.model
    amplitudes = amplitude_names(model)
    free = free_names(model)
    # With calibration errors the amplitudes are no longer linear, and an engine does better.
    calibrated = any(model.calibration.values()) and 0 < len(free) == len(marginal_priors(model))
    used_seed = None
    if set(free) <= set(amplitudes) and not calibrated and not random_signals(model):
        estimates, _ = best_amplitudes(model_likelihood.filters)
        best = dict(zip(amplitudes, estimates.tolist(), strict=True))
    elif not free:
        best = {}
    else:
        engine = Engine.of("dynesty" if quadrature.obstacle(model) else "quadrature", seed, None, 1)
        engine.check(model)
        posterior = engine.run(model_likelihood, marginal_priors(model))
        best = posterior.sample(int(np.argmax(posterior.log_likelihood)))
        used_seed = engine.seed
    summary = {"parameters": best, "model": describe_model(model), "seed": used_seed}
    return fixed_values(model) | best, summary


def _survey_residual(fit: Fitted, filters: Filters, values: Values) -> Survey:
    """Survey what the best fit leaves of one baseline."""

    def signal_of(chunk: Products) -> Complexes:
        record = fit.output.data.record
        overlap = Overlap(record.pair, chunk.frequency, chunk.orf, record.grid.step)
        return fit.calibration * model_signal(filters.model, fit.output.responses, overlap, values)

    surveyed = survey(fit.output.data, signal_of, partial(joint_reach, filters.responses))
    assert surveyed, "a baseline has an output only where it has data"
    if surveyed.residual.norms.spectrum:
        return surveyed
    # A line that turns with the model's sky is spread over the orders, but shows along that sky.
    return surveyed.with_sums(list(fit.residual().sums))


def _verdict(
    faults: Sequence[Caveat], others: Sequence[Caveat], surveys: Sequence[Survey], has_model: bool
) -> str:
    if faults:
        codes = list(dict.fromkeys(fault.code for fault in faults))
        word = "UNDECIDED" if codes == [EXCESS.code] else "NOT SOUND"
        findings = ", and ".join(_FAULTS[code] for code in codes)
        return f"{word}. The data {findings}. See the warnings."
    subject = "What the best fit leaves" if has_model else "The data"
    if not all(surveyed.residual.norms.has_noise for surveyed in surveys):
        return f"{subject} shows no excess. It has no noise, so its weights are untested."
    verdict = f"Sound. {subject} fits its weights, and has no outlying bin."
    if others:
        verdict += f" But see {count(len(others), 'warning')} of another kind."
    return verdict


def _earlier_notches(notch: FileLists, folder: Path) -> str:
    """Return the last check's list if this one is given it, and so cannot find its bins again."""
    given = [Path(split_item(item)[1]).expanduser() for item in as_file_list(notch)]
    for written in (path_in(folder, _NOTCHES), folder / _NOTCHES):
        if written.is_file() and any(written.samefile(path) for path in given):
            text = decode(written.read_bytes())
            if text.startswith(_NOTCH_TITLES):
                return text
    return ""


def _write_notches(
    report: Report, surveys: Sequence[Survey], lines: Sequence[Bools], earlier: str
) -> None:
    """Write the outlying bins as a notch list, which extends any `earlier` one."""
    notches = []
    for surveyed, bins in zip(surveys, lines, strict=True):
        record = surveyed.residual.data.record
        # A notch takes every bin that it touches, so it stays well inside its own.
        half_width = record.grid.step / 4
        for frequency in surveyed.residual.frequency[bins].tolist():
            notches.append((frequency - half_width, frequency + half_width, record.baseline))
    rows = [f"{low:.12g}, {high:.12g}, outlier in {name}" for low, high, name in sorted(notches)]
    start = earlier.rstrip() or _NOTCH_TITLES
    report.path(_NOTCHES).write_text("\n".join([start, *rows]) + "\n", "utf-8")


def _introduce(report: Report, data: Sequence[BaselineData], checked: Model | None) -> None:
    fit = report.summary["fit"]
    if checked is None:
        report.introduce(f"Check of {report.data_name}")
        report.model("No signal is taken off, so the data is tested as noise alone.")
        return
    lmax = settle_lmax(data, checked.lmax)
    model = fit["model"] | describe_cut(checked, lmax, has_full_resolution(data))
    values = fit["parameters"].items()
    best = joined(
        [(parameter(key), " = ", numbers.number(value, 4)) for key, value in values], ", "
    )
    taken_off = "The model's best fit is taken off first", (": ", best) if best else "", "."
    title = f"Check of {report.data_name}, less the best fit of {prose.model_name(model)}"
    report.introduce(title, joined([taken_off, prose.model_setting(model, None)]))
    report.model(*prose.model_section(model, None), taken_off)


def _write_report(report: Report, surveys: Sequence[Survey], lines: Sequence[Bools]) -> None:
    fit = report.summary["fit"]
    report.page.paragraph(report.summary["verdict"])
    report.table("baselines", check_table(report.summary))
    panels = []
    for surveyed, bins in zip(surveys, lines, strict=True):
        residual = surveyed.residual
        baseline = residual.data.record.baseline
        panels.append(Checked(baseline, residual.frequency, surveyed.ratio, bins))
    quantity = r"(C $-$ best fit) / $\sigma$" if fit else r"C / $\sigma$"
    caption = "The steady part of each bin's cross-spectrum, over its sigma."
    report.figure("check", check_figure(panels, quantity), caption)
    if fit:
        report.page.details("The best fit, and its model", fit)

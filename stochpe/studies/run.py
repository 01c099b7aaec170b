"""`study`: running the paper's studies, with a report for each and one that gathers them."""

import os
import secrets
from collections.abc import Callable, Mapping
from dataclasses import replace
from pathlib import Path
from typing import Annotated, Any

from stochpe.commands import end_of_checks, flags, output
from stochpe.commands.printing import Printout, printer_of, wrapped
from stochpe.diagnostics.register import warn, warning_fields
from stochpe.diagnostics.strength import STRONG_SIGNAL
from stochpe.errors import StochpeError
from stochpe.io import kept
from stochpe.io.ownership import SUMMARY, Ledger, path_in
from stochpe.io.settings import choose, spelling_forgiven
from stochpe.io.text import PathLike
from stochpe.io.writing import read_json, write_json, writing
from stochpe.log import logger
from stochpe.options import Flag, Syntax
from stochpe.reduction.cluster import check_choice, connect
from stochpe.report.page import of_engine
from stochpe.report.repeat import Call, versions
from stochpe.report.tables import Summary
from stochpe.report.tables.data import VERDICTS, findings_table
from stochpe.report.writer import Report
from stochpe.store.provenance import data_fields
from stochpe.store.selection import select_data
from stochpe.studies.campaign import Campaign, Outcome
from stochpe.studies.forecasts import NETWORKS_TITLE, PULSARS_TITLE, run_networks, run_pulsars
from stochpe.studies.injections import (
    BIAS_TITLE,
    LMAX_TITLE,
    PP_TITLE,
    RECOVERY_TITLE,
    SKY_TITLE,
    SPECTRUM_TITLE,
    run_isotropic_bias,
    run_lmax,
    run_pp,
    run_recovery,
    run_sky,
    run_spectrum,
)
from stochpe.studies.settings import Setup

STUDIES: dict[str, tuple[str, Callable[[Campaign], Outcome]]] = {
    "recovery": (RECOVERY_TITLE, run_recovery),
    "pp": (PP_TITLE, run_pp),
    "isotropic-bias": (BIAS_TITLE, run_isotropic_bias),
    "spectrum-selection": (SPECTRUM_TITLE, run_spectrum),
    "sky-selection": (SKY_TITLE, run_sky),
    "lmax": (LMAX_TITLE, run_lmax),
    "networks": (NETWORKS_TITLE, run_networks),
    "pulsars": (PULSARS_TITLE, run_pulsars),
}
#: A study has more tasks than a local cluster has workers.
_ENOUGH_TASKS = 1000
#: The code of a warning in a study that was finished by a release which recorded none.
_NO_CODE = "unknown"


@spelling_forgiven
def study(
    name: Annotated[str, Flag("NAME", f"{', '.join(STUDIES)}, or all.", positional=True)],
    out: Annotated[PathLike, flags.out_folder()],
    *,
    settings: Annotated[
        PathLike | Mapping[str, Any] | None,
        Flag("FILE", "Changes to the set-up. See: stochpe init study", Syntax.FILE),
    ] = None,
    quick: Annotated[bool, Flag("", "Shrink the set-up, to try it out.")] = False,
    seed: flags.Seed = None,
    engine: Annotated[
        str | None, Flag("dynesty", "Use Bilby even where quadrature applies.")
    ] = None,
    workers: flags.Workers = None,
    scheduler: flags.Scheduler = None,
) -> dict[str, Any]:
    """Rerun a study of the method paper.

    Fits that an earlier run in `out` finished, with the same settings and seed, are not done again.

    Parameters
    ----------
    name
        One of those that `stochpe study --help` lists, or "all".
    out
        A folder for the stores, the fits and the reports.
    settings
        A settings file, or a dictionary like one, with what is to differ from the paper's set-up.
    quick
        Shrink the set-up, to try it out.
    seed
        If none is given, one is drawn, and kept in `out` for later runs.
    engine
        "dynesty" forces Bilby. By default quadrature is used wherever it applies.
    workers, scheduler
        As for `precompute`.

    Returns
    -------
    dict
        What `stochpe study --json` prints. `studies` has every study that is finished in `out`.
    """
    call = Call.of(study, locals())
    name = choose(name, [*STUDIES, "all"], "study")
    if engine is not None:
        engine = choose(engine, ("dynesty", "quadrature"), "engine")
    check_choice(workers, scheduler)
    if seed is not None and seed < 0:
        raise StochpeError(f"The seed is {seed}, but cannot be negative.")
    setup = Setup(settings, quick)
    end_of_checks()

    names = list(STUDIES) if name == "all" else [name]
    stores = _find_stores(setup) if "pulsars" in names else []
    of_pulsars = call.with_stores(stores)
    folder = output.prepare(out).absolute()
    with writing(folder), connect(workers, scheduler, _ENOUGH_TASKS) as client:
        seed = _lasting_seed(folder, seed)
        for name in names:
            output.prepare(folder / name)
            logger.info("Study: %s", name)
            campaign = Campaign(name, setup, folder, client, seed, engine == "dynesty")
            title, run = STUDIES[name]
            own_call = (of_pulsars if name == "pulsars" else call).with_arguments(name=name)
            _write_study(campaign, own_call, title, run(campaign), quick)
            # Each time, so that a run that is stopped leaves a report of what it finished.
            summary = _gather(folder, call.seeded(seed))
    return summary


@printer_of(study)
def _print(summary: Summary, out: Path) -> Printout:
    lines = []
    for name, result in summary["studies"].items():
        lines.append(f"{result['title']} ({name})")
        for finding in result["findings"]:
            verdict = VERDICTS[finding["agrees"]]
            lines.append(wrapped(f"Paper: {finding['paper']}", "  "))
            lines.append(wrapped(f"Here ({verdict}): {finding['here']}", "  "))
    return Printout(summary, [*lines, ""], out)


def _find_stores(setup: Setup) -> list[Path]:
    """Return the user's stores as the settings name them. In a rerun, follow any that has moved."""
    pulsars = setup.settings.pulsars
    named = [setup.folder / Path(path).expanduser() for path in pulsars.stores]
    if kept.current_replay():
        found = [str(kept.find_store(path)[1]) for path in named]
        pulsars = pulsars.model_copy(update={"stores": found})
        setup.settings = setup.settings.model_copy(update={"pulsars": pulsars})
    return named


def _lasting_seed(folder: Path, given: int | None) -> int:
    """Return the seed that is given, or else kept in the folder, or else drawn. Keep it there."""
    path = folder / "seed.json"
    stores = folder / "stores"
    earlier = read_json(path) if path.is_file() else None
    if isinstance(earlier, int) and given in (None, earlier):
        return earlier
    if os.path.lexists(path) and not (isinstance(earlier, int) and stores.is_dir()):
        raise StochpeError(f"{path} is not a study's. Move it, or choose another output.")
    seed = secrets.randbits(32) if given is None else given
    stores.mkdir(exist_ok=True)
    write_json(path, seed)
    return seed


def _write_study(campaign: Campaign, call: Call, title: str, outcome: Outcome, quick: bool) -> None:
    """Write one study's report, in a folder of its own."""
    name = campaign.name
    folder = campaign.out / name
    table = outcome.table
    is_strong = [STRONG_SIGNAL.code in codes.split() for codes in table["warning_codes"]]
    warn(outcome.caveats)
    summary = {
        "title": title,
        "findings": [finding._asdict() for finding in outcome.findings],
        **warning_fields(outcome.caveats),
        "data_notices": _notices(campaign),
        "numbers": outcome.numbers,
        "fits": table["engine"].value_counts().to_dict(),
        "fits_with_a_strong_signal": sum(is_strong),
        "figures": {figure: caption for figure, (_, caption) in outcome.figures.items()},
        "quick": quick,
        "seed": campaign.seed,
        "settings": campaign.setup.settings.model_dump(mode="json"),
        "versions": versions(),
    }
    with output.reporting(folder, call, summary) as report:
        report.introduce(f"Study: {title}")
        _introduce(report, name, summary, path_in(folder, "table.csv").name)
        report.table("findings", findings_table({name: summary}))
        report.csv("table", table)
        for figure, (plot, caption) in outcome.figures.items():
            report.figure(figure, plot, caption)


def _notices(campaign: Campaign) -> list[str]:
    """Say that the data is not real, as it is in all but the search of a user's own stores."""
    stores = campaign.setup.settings.pulsars.stores
    if campaign.name != "pulsars" or not stores:
        return ["The data is simulated."]
    data = select_data([campaign.setup.folder / Path(path).expanduser() for path in stores])
    return data_fields(data)["data_notices"]


def _gather(folder: Path, call: Call) -> dict[str, Any]:
    """Write the report of every study that is finished in the folder, and return its summary."""
    finished = {}
    warnings = []
    codes = []
    notices = []
    for name in STUDIES:
        if Ledger.of(folder / name).owns(SUMMARY):
            result = read_json(folder / name / SUMMARY)
            texts = result.setdefault("warnings", [])
            warnings += [f"{name}: {text}" for text in texts]
            codes += result.setdefault("warning_codes", [_NO_CODE] * len(texts))
            notices += result.get("data_notices", [])
            finished[name] = result
    summary = {
        "studies": finished,
        "warnings": warnings,
        "warning_codes": codes,
        "data_notices": list(dict.fromkeys(notices)),
        "versions": versions(),
    }
    with output.reporting(folder, replace(call, steps=list(finished)), summary) as report:
        report.introduce("The studies of Tsukada, Jaraba, Agarwal and Floden")
        report.table("findings", findings_table(finished))
        for name, result in finished.items():
            _introduce(report, name, result, f"{name}/{path_in(folder / name, 'table.csv').name}")
            for figure, caption in result["figures"].items():
                copy = name if figure == name else f"{name}-{figure}"
                report.copy_figure(copy, folder / name / f"{figure}.png", caption)
            settings = {key: result[key] for key in ("settings", "versions")}
            report.page.details("Its settings", settings)
    return summary


def _introduce(report: Report, name: str, summary: Summary, table: str) -> None:
    """Start a study's part of a page. `table` is the path of the file that has its fits."""
    for engine in summary["fits"]:
        report.cite(*of_engine(engine))
    which = f"{name}, quick" if summary["quick"] else name
    report.page.heading(f"{summary['title']} ({which})")
    fits = " and ".join(f"{number:,} by {engine}" for engine, number in summary["fits"].items())
    report.page.paragraph(f"Fits: {fits}. Seed: {summary['seed']}. Their numbers are in {table}.")
    if strong := summary["fits_with_a_strong_signal"]:
        report.page.paragraph(
            f"In {strong:,} of them the signal is not weak beside the noise. "
            f"Real errors would then be larger, as the warnings in {table} say."
        )

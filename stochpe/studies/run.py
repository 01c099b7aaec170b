"""Running studies.

Each study's report, in a folder of its own, and the one that gathers them.
"""

import os
import secrets
from collections.abc import Callable, Iterable, Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

from stochpe.commands import output
from stochpe.commands.summary import versions
from stochpe.diagnostics.register import warn
from stochpe.errors import StochpeError
from stochpe.inference.engines import ENGINES
from stochpe.io.ownership import SUMMARY, Ledger, path_in
from stochpe.io.settings import choose
from stochpe.io.text import PathLike
from stochpe.io.writing import read_json, write_json, writing
from stochpe.log import logger
from stochpe.reduction.cluster import check_choice, connect
from stochpe.report.page import of_engine
from stochpe.report.repeat import Call
from stochpe.report.tables import Summary
from stochpe.report.tables.data import findings_table
from stochpe.report.writer import Report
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
_ENOUGH_TASKS = 1000


def study(
    name: str,
    out: PathLike,
    *,
    settings: PathLike | Mapping[str, Any] | None = None,
    quick: bool = False,
    seed: int | None = None,
    engine: str | None = None,
    workers: int | None = None,
    scheduler: Any = None,
) -> dict[str, Any]:
    """Run one of the paper's studies, or "all", and return what `stochpe study --json` prints.

    Fits that an earlier run in `out` finished, with the same settings and seed, are not done again.

    Parameters
    ----------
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
    """
    call = Call.of(study, locals())
    name = choose(name, [*STUDIES, "all"], "study")
    bilby = engine is not None and choose(engine, ENGINES, "engine") == "dynesty"
    check_choice(workers, scheduler)
    if seed is not None and seed < 0:
        raise StochpeError(f"The seed is {seed}, but cannot be negative.")
    setup = Setup(settings, quick)
    folder = output.prepare(out).absolute()
    with writing(folder), connect(workers, scheduler, _ENOUGH_TASKS) as client:
        seed = _lasting_seed(folder, seed)
        for one in STUDIES if name == "all" else [name]:
            output.prepare(folder / one)
            logger.info("Study: %s", one)
            campaign = Campaign(one, setup, folder, client, seed, bilby)
            title, run = STUDIES[one]
            write_study(campaign, call, title, run(campaign), quick)
            # Each time, so that a run that is stopped leaves a report of what it finished.
            summary = gather(folder, call.seeded(seed), STUDIES)
    return summary


def _lasting_seed(folder: Path, given: int | None) -> int:
    """Return the seed that is given, or else kept in the folder, or else drawn. Keep it there."""
    path, stores = folder / "seed.json", folder / "stores"
    kept = read_json(path) if path.is_file() else None
    if isinstance(kept, int) and given in (None, kept):
        return kept
    if os.path.lexists(path) and not (isinstance(kept, int) and stores.is_dir()):
        raise StochpeError(f"{path} is not a study's. Move it, or choose another output.")
    stores.mkdir(exist_ok=True)
    write_json(path, seed := secrets.randbits(32) if given is None else given)
    return seed


def write_study(campaign: Campaign, call: Call, title: str, outcome: Outcome, quick: bool) -> None:
    name, table = campaign.name, outcome.table
    summary = {
        "title": title,
        "findings": [finding._asdict() for finding in outcome.findings],
        "warnings": warn(outcome.caveats),
        "numbers": outcome.numbers,
        "fits": table["engine"].value_counts().to_dict(),
        "fits_with_a_strong_signal": int(table["warnings"].str.contains("not weak").sum()),
        "figures": {figure: caption for figure, (_, caption) in outcome.figures.items()},
        "quick": quick,
        "seed": campaign.seed,
        "settings": campaign.setup.settings.model_dump(mode="json"),
        "versions": versions(),
    }
    alone = replace(call, arguments={**call.arguments, "name": name})
    with output.reporting(folder := campaign.out / name, alone, summary) as report:
        _introduce(report, name, summary, path_in(folder, "table.csv").name)
        report.table("findings", findings_table({name: summary}))
        report.csv("table", table)
        for figure, (plot, caption) in outcome.figures.items():
            report.figure(figure, plot, caption)


def gather(folder: Path, call: Call, names: Iterable[str]) -> dict[str, Any]:
    """Write the report of every study that is finished in the folder, and return its summary."""
    finished = [name for name in names if Ledger.of(folder / name).owns(SUMMARY)]
    found = {name: read_json(folder / name / SUMMARY) for name in finished}
    summary = {
        "studies": found,
        "warnings": [
            f"{name}: {text}" for name in found for text in found[name].get("warnings", [])
        ],
        "versions": versions(),
    }
    with output.reporting(folder, call, summary) as report:
        report.table("findings", findings_table(found))
        for name, one in found.items():
            _introduce(report, name, one, f"{name}/{path_in(folder / name, 'table.csv').name}")
            for figure, caption in one["figures"].items():
                here = name if figure == name else f"{name}-{figure}"
                report.copy_figure(here, folder / name / f"{figure}.png", caption)
            report.page.details("Its settings", {key: one[key] for key in ("settings", "versions")})
    return summary


def _introduce(report: Report, name: str, summary: Summary, table: str) -> None:
    for engine in summary["fits"]:
        report.cite(*of_engine(engine))
    report.page.heading(f"{summary['title']} ({name}{', quick' * summary['quick']})")
    fits = " and ".join(f"{number:,} by {engine}" for engine, number in summary["fits"].items())
    report.page.paragraph(f"Fits: {fits}. Seed: {summary['seed']}. Their numbers are in {table}.")
    if strong := summary["fits_with_a_strong_signal"]:
        report.page.paragraph(
            f"In {strong:,} of them the signal is not weak beside the noise. "
            f"Real errors would then be larger, as the warnings in {table} say."
        )

"""Each study's report, in a folder of its own, and the one that gathers them."""

from collections.abc import Iterable
from dataclasses import replace
from pathlib import Path
from typing import Any

from stochpe.caveats import warn
from stochpe.files.ownership import SUMMARY, Ledger, path_in
from stochpe.files.writing import read_json
from stochpe.report import citations
from stochpe.report.repeat import Call
from stochpe.report.tables import Summary
from stochpe.report.tables.data import findings_table
from stochpe.report.writer import Report
from stochpe.studies.campaign import Campaign, Outcome
from stochpe.workflows import output
from stochpe.workflows.summary import versions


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
        report.cite(*citations.of_engine(engine))
    report.page.heading(f"{summary['title']} ({name}{', quick' * summary['quick']})")
    fits = " and ".join(f"{number:,} by {engine}" for engine, number in summary["fits"].items())
    report.page.paragraph(f"Fits: {fits}. Seed: {summary['seed']}. Their numbers are in {table}.")
    if strong := summary["fits_with_a_strong_signal"]:
        report.page.paragraph(
            f"In {strong:,} of them the signal is not weak beside the noise. "
            f"Real errors would then be larger, as the warnings in {table} say."
        )

"""Running studies, and gathering what they found."""

import secrets
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

from stochpe.caveats import warn
from stochpe.engines.choice import ENGINES
from stochpe.errors import StochpeError
from stochpe.files.settings import choose
from stochpe.files.text import PathLike
from stochpe.files.writing import read_json, write_json, writing
from stochpe.log import logger
from stochpe.reduction.cluster import check_choice, connect
from stochpe.report import style, tables
from stochpe.report.page import Page
from stochpe.studies import calibration, lmax, networks, pulsars, recovery, selection
from stochpe.studies.campaign import Campaign, Outcome
from stochpe.studies.settings import Setup
from stochpe.workflows import output
from stochpe.workflows.summary import versions

STUDIES: dict[str, tuple[str, Callable[[Campaign], Outcome]]] = {
    "recovery": (recovery.TITLE, recovery.run),
    "pp": (calibration.PP_TITLE, calibration.run_pp),
    "isotropic-bias": (calibration.BIAS_TITLE, calibration.run_isotropic_bias),
    "spectrum-selection": (selection.SPECTRUM_TITLE, selection.run_spectrum),
    "sky-selection": (selection.SKY_TITLE, selection.run_sky),
    "lmax": (lmax.TITLE, lmax.run),
    "networks": (networks.TITLE, networks.run),
    "pulsars": (pulsars.TITLE, pulsars.run),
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
    name = choose(name, [*STUDIES, "all"], "study")
    bilby = engine is not None and choose(engine, ENGINES, "engine") == "dynesty"
    check_choice(workers, scheduler)
    if seed is not None and seed < 0:
        raise StochpeError(f"The seed is {seed}, but cannot be negative.")
    setup = Setup(settings, quick)
    folder = output.prepare(out).absolute()
    with writing(folder), connect(workers, scheduler, _ENOUGH_TASKS) as client:
        seed = read_json(folder / "seed.json") if seed is None else seed
        write_json(folder / "seed.json", seed := secrets.randbits(32) if seed is None else seed)
        for one in STUDIES if name == "all" else [name]:
            logger.info("Study: %s", one)
            campaign = Campaign(one, setup, folder, client, seed, bilby)
            _save(campaign, STUDIES[one][1](campaign), quick)
            summary = _gather(folder)
    return summary


def _save(campaign: Campaign, outcome: Outcome, quick: bool) -> None:
    folder, table = campaign.out / campaign.name, outcome.table
    summary = {
        "title": STUDIES[campaign.name][0],
        "findings": [finding._asdict() for finding in outcome.findings],
        "warnings": warn(outcome.caveats),
        "numbers": outcome.numbers,
        "fits": table["engine"].value_counts().to_dict(),
        "fits_with_a_strong_signal": int(table["warnings"].str.contains("not weak").sum()),
        "figures": {name: caption for name, (_, caption) in outcome.figures.items()},
        "quick": quick,
        "seed": campaign.seed,
        "settings": campaign.setup.settings.model_dump(mode="json"),
        "versions": versions(),
    }
    with output.results(folder, summary) as draft:
        table.to_csv(draft / "table.csv", index=False)
        for name, (figure, _) in outcome.figures.items():
            for suffix in ("png", "pdf"):
                style.save(figure, draft / f"{name}.{suffix}")


def _gather(folder: Path) -> dict[str, Any]:
    """Write the summary and the report of every study that is finished in the folder."""
    found = {name: one for name in STUDIES if (one := read_json(folder / name / "summary.json"))}
    page = Page("stochpe studies")
    page.paragraph(
        "Each finding is computed from this run's numbers, and stands beside that of Tsukada, "
        "Jaraba, Agarwal and Floden (arXiv:2208.14421). Their Galactic map is not published, so "
        "findings are compared, and not digits."
    )
    for name, one in found.items():
        page.heading(f"{one['title']} ({name}{', quick' * one['quick']})")
        page.warnings(one.get("warnings", []))
        page.table(*tables.findings_table(one["findings"]))
        for figure, caption in one["figures"].items():
            page.figure(folder / name / f"{figure}.png", caption)
        fits = " and ".join(f"{number:,} by {engine}" for engine, number in one["fits"].items())
        page.paragraph(f"Fits: {fits}. Seed: {one['seed']}. Their numbers are in {name}/table.csv.")
        if strong := one["fits_with_a_strong_signal"]:
            page.paragraph(
                f"In {strong:,} of them the signal is not weak beside the noise. "
                "Real errors would then be larger, as the warnings in the table say."
            )
        page.details("Settings and versions", {key: one[key] for key in ("settings", "versions")})
    with output.results(folder, summary := {"studies": found}) as draft:
        page.write(draft / "report.html")
    return summary

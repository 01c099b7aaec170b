"""Running studies."""

import os
import secrets
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

from stochpe.engines.choice import ENGINES
from stochpe.errors import StochpeError
from stochpe.files.settings import choose
from stochpe.files.text import PathLike
from stochpe.files.writing import read_json, write_json, writing
from stochpe.log import logger
from stochpe.reduction.cluster import check_choice, connect
from stochpe.report.repeat import Call
from stochpe.studies import calibration, lmax, networks, pulsars, recovery, selection
from stochpe.studies.campaign import Campaign, Outcome
from stochpe.studies.reports import gather, write_study
from stochpe.studies.settings import Setup
from stochpe.workflows import output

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

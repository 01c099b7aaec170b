"""What a study is given to work with: its data, a cluster for its cases, and a folder."""

import zlib
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from stochpe.arrays import Floats
from stochpe.commands.precompute import precompute
from stochpe.diagnostics.register import Caveat
from stochpe.errors import StochpeError
from stochpe.io.settings import context
from stochpe.io.writing import digest, read_json
from stochpe.log import logger
from stochpe.models.model import Model
from stochpe.reduction.tasks import run_tasks
from stochpe.report.figures.style import Plot
from stochpe.segments.formats.simulation_settings import SimulationSettings, parse_simulation
from stochpe.store.read import Store, identity_of
from stochpe.studies.cases import Case, Row, run_batch
from stochpe.studies.settings import Setup
from stochpe.version import __version__

#: Fits by quadrature are so quick that they go to the workers this many at a time.
_FITS_PER_TASK = 25


class Finding(NamedTuple):
    paper: str
    here: str
    #: None where the two cannot be compared.
    agrees: bool | None


class Outcome(NamedTuple):
    table: pd.DataFrame
    numbers: dict[str, Any]
    findings: list[Finding]
    #: Each figure and its caption, by the name of its file.
    figures: dict[str, tuple[Plot, str]]
    #: The doubts about data that the user gave.
    caveats: Sequence[Caveat] = ()


@dataclass(frozen=True)
class Campaign:
    name: str
    setup: Setup
    out: Path
    client: Any
    seed: int
    bilby: bool

    @property
    def _fits(self) -> Path:
        return self.out / self.name / "fits"

    def seed_of(self, *numbers: int) -> list[int]:
        return [self.seed, zlib.crc32(self.name.encode()), *numbers]

    def noise_store(
        self, lmax: int, changes: Mapping[str, Any] | None = None, loud: Model | None = None
    ) -> list[str]:
        """Simulate and reduce the study's noise, unless an earlier run has.

        A `loud` signal goes into it, and into its PSDs.
        """
        with context(f"{self.setup.where}: simulation"):
            table = SimulationSettings.spell(self.setup.settings.simulation)
            table |= SimulationSettings.spell(changes or {})
            if {"seed", "injection"} & set(table):
                raise StochpeError("A study sets the seed and the injection itself. Remove them.")
            table |= {"injection": loud, "self_noise": True} if loud else {}
            simulation = parse_simulation(table | {"seed": self.seed}, self.setup.folder)
        # Most studies can then share one store.
        lmax = max(lmax, self.setup.settings.lmax_scan.highest_lmax if changes is None else 0)
        path = self.out / "stores" / f"{digest([simulation.describe(), lmax, __version__])}.zarr"
        if not path.exists():
            precompute(simulation, path, lmax=lmax, scheduler=self.client)
        return [str(path)]

    def run(self, cases: Sequence[Case]) -> pd.DataFrame:
        """Return a row for each model of each case. Batches finished earlier are kept."""
        options = self.setup.settings.sampler_options
        cases = [replace(c, bilby=c.bilby or self.bilby, sampler_options=options) for c in cases]
        data = {
            path: digest(identity_of(Store(path))) for path in {s for c in cases for s in c.stores}
        }
        batches = {}
        for batch in _batches(cases):
            name = digest(
                [__version__, [data[s] for s in batch[0].stores], [c.describe() for c in batch]]
            )
            batches[self._fits / f"{name}.json"] = batch

        self._fits.mkdir(parents=True, exist_ok=True)
        rows = {path: found for path in batches if (found := read_json(path)) is not None}
        if rows:
            logger.info(
                "%s: %d of %d batches of fits are already done", self.name, len(rows), len(batches)
            )
        to_do = [path for path in batches if path not in rows]
        tasks = (partial(run_batch, batches[path], path) for path in to_do)
        found = run_tasks(self.client, f"Fitting for {self.name}", tasks, len(to_do), len(rows))
        rows |= dict(zip(to_do, found, strict=True))
        return pd.DataFrame([row for path in batches for row in rows[path]])

    def samples(self, row: Row) -> tuple[dict[str, Floats], Floats]:
        """Return the samples and weights of a row whose case kept them."""
        with np.load(self._fits / row["samples"]) as file:
            return {name: file[name] for name in file if name != "weights"}, file["weights"]


def _batches(cases: Sequence[Case]) -> list[list[Case]]:
    """Group neighbours that share their data. The grouping depends on the cases alone."""
    batches: list[list[Case]] = []
    room = 0
    for case in cases:
        slow = any(map(case.uses_bilby, case.models.values()))
        cost = _FITS_PER_TASK if slow else len(case.models)
        if cost > room or _data_of(case) != _data_of(batches[-1][0]):
            batches.append([])
            room = _FITS_PER_TASK
        batches[-1].append(case)
        room -= cost
    return batches


def _data_of(case: Case) -> tuple[list[str], int, bool]:
    return list(case.stores), case.lmax, case.new_noise


def difference(table: pd.DataFrame, model: str, against: str) -> pd.DataFrame:
    """Return the rows of one model, with ln B against another in `log_bayes_factor_between`."""
    one, other = (table[table["model"] == name].reset_index(drop=True) for name in (model, against))
    between = (one["offset"] - other["offset"]) + (one["log_evidence"] - other["log_evidence"])
    error = np.hypot(one["log_bayes_factor_error"], other["log_bayes_factor_error"])
    return one.assign(log_bayes_factor_between=between, log_bayes_factor_between_error=error)

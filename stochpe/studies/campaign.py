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
from stochpe.studies.cases import ROW_VERSION, Case, Row, run_batch
from stochpe.studies.settings import Setup
from stochpe.version import __version__

#: ln B of Kass and Raftery's "strong" and "decisive" Bayes factors, which the paper adopts.
STRONG = np.log(10)
DECISIVE = np.log(100)
#: Fits by quadrature are so quick that they go to the workers this many at a time.
_FITS_PER_TASK = 25


class Finding(NamedTuple):
    """What the paper says, beside what this run found."""

    paper: str
    here: str
    #: None where the two cannot be compared.
    agrees: bool | None


class Outcome(NamedTuple):
    """What a study gives to its report."""

    table: pd.DataFrame
    numbers: dict[str, Any]
    findings: list[Finding]
    #: Each figure and its caption, by the name of its file.
    figures: dict[str, tuple[Plot, str]]
    #: The warnings about data that the user gave.
    caveats: Sequence[Caveat] = ()


@dataclass(frozen=True)
class Campaign:
    """One run of one study."""

    name: str
    setup: Setup
    out: Path
    client: Any
    seed: int
    #: Whether dynesty is to be used even where quadrature applies.
    bilby: bool

    @property
    def _fits(self) -> Path:
        return self.out / self.name / "fits"

    def seed_of(self, *numbers: int) -> list[int]:
        """Return a seed that differs between studies, and between these numbers within one."""
        return [self.seed, zlib.crc32(self.name.encode()), *numbers]

    def noise_store(
        self, lmax: int, changes: Mapping[str, Any] | None = None, loud: Model | None = None
    ) -> list[str]:
        """Simulate and reduce the study's noise, unless an earlier run has.

        `changes` are to the set-up's simulation. A `loud` signal goes into the noise, and into its
        PSDs.
        """
        with context(f"{self.setup.where}: simulation"):
            table = SimulationSettings.spell(self.setup.settings.simulation)
            table |= SimulationSettings.spell(changes or {})
            if {"seed", "injection"} & set(table):
                raise StochpeError("A study sets the seed and the injection itself. Remove them.")
            if loud:
                table |= {"injection": loud, "self_noise": True}
            simulation = parse_simulation(table | {"seed": self.seed}, self.setup.folder)
        if changes is None:  # most studies can then share one store
            lmax = max(lmax, self.setup.settings.lmax_scan.highest_lmax)
        path = self.out / "stores" / f"{digest([simulation.describe(), lmax, __version__])}.zarr"
        if not path.exists():
            precompute(simulation, path, lmax=lmax, scheduler=self.client)
        return [str(path)]

    def fit(self, cases: Sequence[Case]) -> list[Row]:
        """Return a row for each model of each case. Batches finished earlier are kept."""
        options = self.setup.settings.sampler_options
        cases = [
            replace(case, bilby=case.bilby or self.bilby, sampler_options=options) for case in cases
        ]
        batches = self._batches_by_file(cases)
        self._fits.mkdir(parents=True, exist_ok=True)

        rows = {path: read_json(path) for path in batches}
        to_do = [path for path in batches if rows[path] is None]
        done = len(batches) - len(to_do)
        if done:
            logger.info(
                "%s: %d of %d batches of fits are already done", self.name, done, len(batches)
            )
        tasks = (partial(run_batch, batches[path], path) for path in to_do)
        new_rows = run_tasks(self.client, f"Fitting for {self.name}", tasks, len(to_do), done)
        rows |= dict(zip(to_do, new_rows, strict=True))
        return [row for path in batches for row in rows[path]]

    def samples(self, row: Row) -> tuple[dict[str, Floats], Floats]:
        """Return the samples and weights of a row whose case kept them."""
        with np.load(self._fits / row["samples"]) as file:
            return {name: file[name] for name in file if name != "weights"}, file["weights"]

    def _batches_by_file(self, cases: Sequence[Case]) -> dict[Path, list[Case]]:
        """Name each batch's file after all that its rows depend on."""
        stores = {path for case in cases for path in case.stores}
        identities = {path: digest(identity_of(Store(path))) for path in stores}
        batches = {}
        for batch in _batches(cases):
            data = [identities[path] for path in batch[0].stores]
            name = digest([__version__, ROW_VERSION, data, [case.describe() for case in batch]])
            batches[self._fits / f"{name}.json"] = batch
        return batches


def table_of(rows: Sequence[Row]) -> pd.DataFrame:
    """Return a study's table, in which each fit's warnings share a cell, as do their codes."""
    table = pd.DataFrame(rows)
    for column in ("warnings", "warning_codes"):
        table[column] = table[column].map(" ".join)
    return table


def _batches(cases: Sequence[Case]) -> list[list[Case]]:
    """Group neighbours that share their data. The grouping depends on the cases alone."""
    batches: list[list[Case]] = []
    room = 0
    for case in cases:
        is_slow = any(case.uses_bilby(model) for model in case.models.values())
        cost = _FITS_PER_TASK if is_slow else len(case.models)
        if cost > room or _data_of(case) != _data_of(batches[-1][0]):
            batches.append([])
            room = _FITS_PER_TASK
        batches[-1].append(case)
        room -= cost
    return batches


def _data_of(case: Case) -> tuple[list[str], int, bool]:
    return list(case.stores), case.lmax, case.new_noise

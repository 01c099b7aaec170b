"""One analysis in a job: its settings, its check, and running it no more than once."""

import time
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import stochpe
from stochpe.engines.choice import Engine
from stochpe.errors import StochpeError
from stochpe.files.locks import BusyError
from stochpe.files.settings import Settings
from stochpe.files.writing import digest, read_json, write_json
from stochpe.likelihood.baselines import for_data
from stochpe.models.model import Model, describe_model
from stochpe.physics.grid import Band
from stochpe.quality.exclusions import as_file_list, split_item
from stochpe.store.read import Store, identity_of
from stochpe.store.selection import select_data
from stochpe.workflows import narrowband, radiometer

#: A lost worker's process, and so its lock, may outlast the scheduler's word that it is gone.
SECONDS_FOR_A_LOCK = 120


class _FitOptions(Settings):
    stores: Any
    model: Path
    out: Path
    engine: str = "dynesty"
    seed: int | None = None
    sampler_options: dict[str, Any] = {}
    baselines: str | list[str] | None = None
    band: Band | None = None
    notch: Any = None


#: Each table's name, which is that of the function that it calls, and its keys.
KINDS: dict[str, type[Settings]] = {
    "fit": _FitOptions,
    "radiometer": radiometer.Options,
    "narrowband": narrowband.Options,
}


@dataclass(frozen=True)
class Analysis:
    kind: str
    label: str
    options: Settings

    @property
    def out(self) -> Path:
        return Path(dict(self.options)["out"])

    @property
    def has_parts(self) -> bool:
        """Whether it hands out tasks of its own. Otherwise it is one task."""
        return isinstance(self.options, narrowband.Options) and self.options.all_sky

    def check(self) -> None:
        match self.options:
            case radiometer.Options() as given:
                radiometer.Plan(given)
            case narrowband.Options() as own:
                narrowband.Plan(own)
            case _FitOptions() as fit:
                model = Model.read(fit.model)
                engine = Engine.of(fit.engine, fit.seed, fit.sampler_options, 1)
                data = select_data(
                    fit.stores, baselines=fit.baselines, band=fit.band, notch=fit.notch
                )
                engine.check(for_data(model, data))

    def run(self, **cluster: Any) -> str | None:
        """Run it, unless it is finished. Return any refusal, so that the others go on."""
        deadline = time.monotonic() + SECONDS_FOR_A_LOCK
        while True:
            try:
                self._run_once(cluster)
                return None
            except (StochpeError, OSError) as error:
                if not isinstance(error, BusyError) or time.monotonic() > deadline:
                    return f"{self.out}: {error}"
            time.sleep(1)

    def _run_once(self, cluster: Mapping[str, Any]) -> None:
        note, summary = self.out / ".submitted.json", self.out / "summary.json"
        own = dict(self.options)
        notches = [Path(split_item(item)[1]).read_bytes().hex() for item in own["notch"]]
        stores = [identity_of(Store(path)) for path in own["stores"]]
        models = [describe_model(Model.read(path)) for path in as_file_list(own.get("model"))]
        identity = digest([self.options.model_dump(mode="json"), *models, stores, notches])
        if read_json(note) != [identity, digest(read_json(summary))]:
            getattr(stochpe, self.kind)(**own, **cluster)
            write_json(note, [identity, digest(read_json(summary))])

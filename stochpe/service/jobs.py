"""One analysis in a job: its settings, its check, and running it no more than once.

A job: an ingestion, or a batch of analyses. Checked by the submitter, run on the cluster.

The task that runs a submitted job: it plans the parts, hands them out, and reports.

It is an ordinary Dask task, so Dask runs it again if its worker is lost, and it then resumes from
what is on disk. Its state lives in the scheduler's metadata, and an Event asks it to stop.
"""

import os
import time
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Protocol

import stochpe
from stochpe.commands import narrowband, radiometer
from stochpe.commands.precompute import precompute
from stochpe.errors import StochpeError
from stochpe.inference.engines import Engine
from stochpe.io.exclusions import FileLists, as_file_list, split_item
from stochpe.io.ownership import check_startable, unfinished_job
from stochpe.io.settings import Settings, context, known_keys, read_toml
from stochpe.io.text import PathLike
from stochpe.io.writing import BusyError, digest, read_json, write_json
from stochpe.likelihood.filters import for_data
from stochpe.log import watcher
from stochpe.models.model import Model, describe_model
from stochpe.physics.grid import Band
from stochpe.reduction.precompute import open_for_precompute
from stochpe.reduction.tasks import run_tasks
from stochpe.segments.source import InputOptions
from stochpe.store.read import Store, identity_of
from stochpe.store.selection import select_data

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


class Job(Protocol):
    @property
    def out(self) -> Path:
        """What it writes: a store, or the folder that holds its analyses."""

    @property
    def id(self) -> str: ...

    def check(self) -> None: ...

    def run(self, client: Any) -> None:
        """Do the job, or what is left of it. It runs again if its worker is lost."""


def job_id(out: Path, *more: object) -> str:
    return f"{out.stem}-{digest([str(out), *more])[:6]}"


class _IngestionSettings(Settings):
    inputs: Any
    out: Path
    lmax: int
    full_resolution: bool = False
    force: bool = False


@dataclass(frozen=True)
class Ingestion:
    inputs: list[str]
    out: Path
    lmax: int
    full_resolution: bool
    force: bool
    options: InputOptions
    #: When the store that was there on submission, if any, was finished.
    replaces: int | None

    @property
    def id(self) -> str:
        return job_id(self.out)

    def check(self) -> None:
        _, identity = open_for_precompute(
            self.inputs, self.out, self.lmax, self.full_resolution, self.options
        )
        check_startable(self.out, identity, self.force)

    def run(self, client: Any) -> None:
        # The driver may have been lost between finishing the store and saying so.
        if _finished_at(self.out) not in (None, self.replaces) and not unfinished_job(self.out):
            return
        options = {name: getattr(self.options, name) for name in self.options.model_fields_set}
        precompute(
            self.inputs,
            self.out,
            lmax=self.lmax,
            full_resolution=self.full_resolution,
            scheduler=client,
            force=self.force,
            **options,
        )


@dataclass(frozen=True)
class Batch:
    analyses: list[Analysis]

    @property
    def out(self) -> Path:
        return Path(os.path.commonpath([one.out for one in self.analyses]))

    @property
    def id(self) -> str:
        return job_id(self.out, sorted(str(one.out) for one in self.analyses))

    def check(self) -> None:
        if len({one.out for one in self.analyses}) < len(self.analyses):
            raise StochpeError("Two tables have the same out. Give each a folder of its own.")
        for one in self.analyses:
            with context(one.label):
                one.check()

    def run(self, client: Any) -> None:
        only_fits = all(one.kind == "fit" for one in self.analyses)
        stage, noun = ("Fitting", "fits") if only_fits else ("Analysing", "analyses")
        tasks = [one.run for one in self.analyses if not one.has_parts]
        errors = run_tasks(client, stage, tasks, len(tasks))
        errors += [one.run(scheduler=client) for one in self.analyses if one.has_parts]
        if errors := list(filter(None, errors)):
            raise StochpeError(
                f"{len(errors)} of {len(self.analyses)} {noun} failed. " + " ".join(errors[:3])
            )


def read_job(job: PathLike | Mapping[str, Any]) -> Job:
    """Read and check a job. Its paths are made absolute, since a worker has another folder."""
    if isinstance(job, Mapping):
        table, folder, where = job, Path.cwd(), "The job"
    else:
        table, where = read_toml(job, "job file"), str(job)
        folder = Path(job).expanduser().absolute().parent
    with context(where):
        table = known_keys(
            table, [*_IngestionSettings.model_fields, *InputOptions.model_fields, *KINDS]
        )
        parsed = (_parse_batch if table.keys() & KINDS else _parse_ingestion)(table, folder)
        parsed.check()
    return parsed


def _parse_ingestion(table: dict[str, Any], folder: Path) -> Ingestion:
    own = _IngestionSettings.of(
        {k: v for k, v in table.items() if k in _IngestionSettings.model_fields}
    )
    options = {k: v for k, v in table.items() if k in InputOptions.model_fields}
    options |= {key: _items(options.get(key), folder) for key in ("notch", "veto")}
    inputs = [str(_path(path, folder)) for path in as_file_list(own.inputs)]
    out = _path(own.out, folder).resolve()
    return Ingestion(
        inputs,
        out,
        own.lmax,
        own.full_resolution,
        own.force,
        InputOptions.of(options),
        _finished_at(out),
    )


def _finished_at(store: Path) -> int | None:
    return (store / "zarr.json").stat().st_mtime_ns if (store / "zarr.json").exists() else None


def _parse_batch(table: dict[str, Any], folder: Path) -> Batch:
    if not all(kind in KINDS and isinstance(one, list) and one for kind, one in table.items()):
        raise StochpeError(
            "A job is either one ingestion or a list of [[fit]], [[radiometer]] and [[narrowband]] "
            "tables. Split it."
        )
    analyses = []
    for kind, tables in table.items():
        for number, one in enumerate(tables, start=1):
            with context(label := f"{kind} {number}"):
                own = dict(settings := KINDS[kind].of(one))
                if own["out"] is None:
                    raise StochpeError("The setting 'out' is missing. Add it.")
                paths: dict[str, Any] = {
                    "stores": [str(_path(path, folder)) for path in as_file_list(own["stores"])],
                    "out": _path(own["out"], folder).resolve(),
                    "notch": _items(own["notch"], folder),
                }
                if models := [_path(path, folder) for path in as_file_list(own.get("model"))]:
                    paths["model"] = models if isinstance(own["model"], list) else models[0]
                analyses.append(Analysis(kind, label, settings.model_copy(update=paths)))
    return Batch(analyses)


def _path(path: PathLike, folder: Path) -> Path:
    return Path(os.path.normpath(folder / Path(path).expanduser()))


def _items(files: FileLists, folder: Path) -> list[str]:
    pairs = map(split_item, as_file_list(files))
    return [f"{name + '=' if name else ''}{_path(path, folder)}" for name, path in pairs]


JOBS = "stochpe-jobs"
ACTIVE = ("waiting", "running")
_SECONDS_BETWEEN_REPORTS = 0.5


class _Cancelled(Exception):
    """Unwinds a job."""


def stop_event(client: Any, record: dict[str, Any]) -> Any:
    from distributed import Event

    return Event(f"stop-{record['task']}", client)


def report(client: Any, record: dict[str, Any], **changes: Any) -> None:
    record.update(changes)
    client.set_metadata([JOBS, record["id"]], record)


@dataclass(eq=False)
class Driver:
    job: Job
    record: dict[str, Any]

    def __call__(self) -> None:
        from distributed import worker_client

        # `worker_client` gives up this task's thread, so even one worker can run the job's parts.
        with worker_client() as client:
            token = watcher.set(_Reporter(client, self.record))
            try:
                self._run(client)
                ending = {"state": "finished", "stage": "", "done": 0, "total": 0}
            except _Cancelled:
                ending = {"state": "cancelled"}
            except Exception as error:
                if _worker_is_closing():
                    from distributed import Reschedule

                    raise Reschedule from None
                text = str(error) if isinstance(error, StochpeError) else repr(error)
                ending = {"state": "failed", "error": text}
            finally:
                watcher.reset(token)
            if client.get_metadata([JOBS, self.record["id"]])["task"] == self.record["task"]:
                report(client, self.record, **ending)  # unless it has been submitted anew

    def _run(self, client: Any) -> None:
        deadline = time.monotonic() + SECONDS_FOR_A_LOCK
        while True:
            _Reporter(client, self.record)("Planning", 0, 0)
            try:
                return self.job.run(client)
            except BusyError:
                if time.monotonic() > deadline:
                    raise


def _worker_is_closing() -> bool:
    from distributed import get_worker

    return get_worker().status.name not in ("running", "paused")


class _Reporter:
    def __init__(self, client: Any, record: dict[str, Any]) -> None:
        self.client, self.record = client, record
        self.last_report = -_SECONDS_BETWEEN_REPORTS

    def __call__(self, stage: str, done: int, total: int) -> None:
        if time.monotonic() - self.last_report < _SECONDS_BETWEEN_REPORTS:
            return
        if stop_event(self.client, self.record).is_set():
            raise _Cancelled
        report(self.client, self.record, state="running", stage=stage, done=done, total=total)
        self.last_report = time.monotonic()

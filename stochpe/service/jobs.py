"""Jobs: reading and checking one where it is submitted, and running it on the cluster.

A job either writes one store or other Zarr directory, or is a batch of analyses. The keys of a
command's table are the options that its function declares.

A `Driver` runs the job. It is an ordinary Dask task, so Dask runs it again if its worker is lost,
and it then resumes from what is on disk. Its state lives in the scheduler's metadata, and an Event
asks it to stop.
"""

import os
import time
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from stochpe.commands import COMMANDS, Command
from stochpe.errors import StochpeError
from stochpe.io.exclusions import as_file_list, split_item
from stochpe.io.kept import checksum_of
from stochpe.io.ownership import SUMMARY, check_startable, unfinished_job
from stochpe.io.settings import context, known_keys, read_toml
from stochpe.io.text import PathLike
from stochpe.io.writing import BusyError, digest, read_json, write_json
from stochpe.log import watcher
from stochpe.models.model import Model, describe_model
from stochpe.options import as_json, from_json
from stochpe.reduction.tasks import run_tasks
from stochpe.searches.spectrum import read_sky
from stochpe.store.read import identity_of, open_stores

#: The key of the scheduler's metadata under which the jobs' records are.
JOBS = "stochpe-jobs"
#: The states of a job that has not ended.
ACTIVE = ("waiting", "running")
#: The commands that can be submitted, by the names of their tables.
KINDS = {name: command for name, command in COMMANDS.items() if command.job}
#: A lost worker's process, and so its lock, may outlast the scheduler's word that it is gone.
_SECONDS_FOR_A_LOCK = 120
_SECONDS_BETWEEN_REPORTS = 0.5
#: In a folder of results: what the job that wrote them was given, and the summary that it wrote.
_NOTE = ".submitted.json"

#: A job's state, as `status` gives it, and the key of its Dask task.
Record = dict[str, Any]


def read_job(job: PathLike | Mapping[str, Any]) -> "Job":
    """Read and check a job. Its paths are made absolute, since a worker has another folder."""
    if isinstance(job, Mapping):
        table = job
        folder = Path.cwd()
        where = "The job"
    else:
        table = read_toml(job, "job file")
        folder = Path(job).expanduser().absolute().parent
        where = str(job)
    with context(where):
        parsed = _parse(table, folder)
        parsed.check()
    return parsed


def job_id(out: Path, *more: object) -> str:
    return f"{out.stem}-{digest([str(out), *more])[:6]}"


@dataclass(frozen=True)
class ZarrJob:
    """A job that writes one store, or other Zarr directory."""

    command: Command
    arguments: dict[str, Any]
    #: When the output that was there on submission, if any, was finished.
    replaces: int | None

    @property
    def out(self) -> Path:
        return self.arguments["out"]

    @property
    def id(self) -> str:
        return job_id(self.out)

    def check(self) -> None:
        identity = self.command.check(self.arguments)
        check_startable(self.out, identity or unfinished_job(self.out), self.arguments["force"])

    def run(self, client: Any) -> None:
        """Do the job, or what is left of it."""
        # The driver may have been lost between finishing the output and saying so.
        if _finished_at(self.out) not in (None, self.replaces) and not unfinished_job(self.out):
            return
        if self.command.cluster == "always":
            self._call(scheduler=client)
        else:
            run_tasks(client, "Writing", [self._call], 1, resumes=False)

    def _call(self, **cluster: Any) -> None:
        self.command.function(**self.arguments, **cluster)


@dataclass(frozen=True)
class Analysis:
    """One table of a batch, which writes a folder of results."""

    command: Command
    arguments: dict[str, Any]
    #: Such as "fit 2".
    label: str

    @property
    def out(self) -> Path:
        return self.arguments["out"]

    @property
    def has_parts(self) -> bool:
        """Whether it hands out tasks of its own. Otherwise it is one task."""
        return self.command.cluster == "always" or self.arguments.get("all_sky", False)

    def run(self, **cluster: Any) -> str | None:
        """Run it, unless it is finished. Return any refusal, so that the others go on."""
        deadline = time.monotonic() + _SECONDS_FOR_A_LOCK
        while True:
            try:
                self._run_unless_finished(cluster)
                return None
            except (StochpeError, OSError) as error:
                if not isinstance(error, BusyError) or time.monotonic() > deadline:
                    return f"{self.out}: {error}"
            time.sleep(1)

    def identity(self) -> str | None:
        """Return a digest of its arguments and of what their files hold.

        A study has none: its settings name its files, and it keeps its finished fits by itself.
        """
        if "stores" not in self.arguments:
            return None
        # Folders of results hold these digests, so what goes into one keeps its form.
        arguments = as_json(self.arguments)
        arguments["stores"] = as_file_list(arguments["stores"])
        if "sampler_options" in arguments:
            arguments["sampler_options"] = arguments["sampler_options"] or {}
        model_files = as_file_list([arguments.get("model"), arguments.get("models")])
        read = read_sky if self.command.name == "spectrum" else Model.read  # it needs no spectrum
        models = [describe_model(read(path)) for path in model_files]
        stores = [identity_of(store) for store in open_stores(arguments["stores"])]
        notches = [Path(split_item(item)[1]).read_bytes().hex() for item in arguments["notch"]]
        targets = [checksum_of(path) for path in as_file_list(arguments.get("targets"))]
        return digest([arguments, *models, stores, notches, *targets])

    def _run_unless_finished(self, cluster: Mapping[str, Any]) -> None:
        identity = self.identity()
        if identity and read_json(self.out / _NOTE) == [identity, self._summary_digest()]:
            return
        self.command.function(**self.arguments, **cluster)
        if identity:
            write_json(self.out / _NOTE, [identity, self._summary_digest()])

    def _summary_digest(self) -> str:
        return digest(read_json(self.out / SUMMARY))


@dataclass(frozen=True)
class Batch:
    """A job of analyses, which do not depend on each other."""

    analyses: list[Analysis]

    @property
    def out(self) -> Path:
        """The folder that holds all their folders."""
        return Path(os.path.commonpath([analysis.out for analysis in self.analyses]))

    @property
    def id(self) -> str:
        return job_id(self.out, sorted(str(analysis.out) for analysis in self.analyses))

    def check(self) -> None:
        if len({analysis.out for analysis in self.analyses}) < len(self.analyses):
            raise StochpeError("Two tables have the same out. Give each a folder of its own.")
        for analysis in self.analyses:
            with context(analysis.label):
                analysis.command.check(analysis.arguments)

    def run(self, client: Any) -> None:
        """Do the analyses that are not finished."""
        only_fits = all(analysis.command.name == "fit" for analysis in self.analyses)
        stage, noun = ("Fitting", "fits") if only_fits else ("Analysing", "analyses")
        tasks = [analysis.run for analysis in self.analyses if not analysis.has_parts]
        outcomes = run_tasks(client, stage, tasks, len(tasks))
        for analysis in self.analyses:
            if analysis.has_parts:
                outcomes.append(analysis.run(scheduler=client))
        errors = [error for error in outcomes if error]
        if errors:
            raise StochpeError(
                f"{len(errors)} of {len(self.analyses)} {noun} failed. " + " ".join(errors[:3])
            )


Job = ZarrJob | Batch


def _parse(job: Mapping[str, Any], folder: Path) -> Job:
    precompute = KINDS["precompute"]
    bare_keys = [name for name, option in precompute.options.items() if option.flag.in_jobs]
    job = known_keys(job, [*bare_keys, *KINDS])
    if not job.keys() & KINDS:  # keys that are in no table are those of precompute
        return _zarr_job(precompute, job, folder)

    mixed = StochpeError(
        "A job either writes one store, or is a list of analyses such as [[fit]] and [[map]] "
        "tables. Split it."
    )
    if not job.keys() <= KINDS.keys():
        raise mixed
    tables = [
        (KINDS[kind], f"{kind} {number}", table)
        for kind, value in job.items()
        for number, table in enumerate(_tables_of(kind, value), start=1)
    ]
    analyses = []
    for command, label, table in tables:
        if command.job == "zarr":
            if len(tables) > 1:
                raise mixed
            with context(command.name):
                return _zarr_job(command, table, folder)
        with context(label):
            analyses.append(Analysis(command, _arguments(command, table, folder), label))
    return Batch(analyses)


def _tables_of(kind: str, value: object) -> list[object]:
    if isinstance(value, Mapping):
        return [value]
    if isinstance(value, list) and value:
        return value
    raise StochpeError(
        f"'{kind}' is {value!r:.60}, but must be a table. Start one with [[{kind}]]."
    )


def _zarr_job(command: Command, table: object, folder: Path) -> ZarrJob:
    arguments = _arguments(command, table, folder)
    return ZarrJob(command, arguments, _finished_at(arguments["out"]))


def _arguments(command: Command, table: object, folder: Path) -> dict[str, Any]:
    arguments = from_json(command.function, table, folder)
    for name, option in command.options.items():
        is_needed = name == "out" or option.flag.positional
        if is_needed and arguments[name] is None:
            raise StochpeError(f"The setting '{name}' is missing. Add it.")
    return arguments | {"out": Path(arguments["out"]).resolve()}


def _finished_at(out: Path) -> int | None:
    metadata = out / "zarr.json"
    return metadata.stat().st_mtime_ns if metadata.exists() else None


@dataclass(eq=False)
class Driver:
    """The task that runs a job, and keeps its record up to date."""

    job: Job
    record: Record

    def __call__(self) -> None:
        from distributed import Reschedule, worker_client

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
                    raise Reschedule from None
                text = str(error) if isinstance(error, StochpeError) else repr(error)
                ending = {"state": "failed", "error": text}
            finally:
                watcher.reset(token)
            latest = client.get_metadata([JOBS, self.record["id"]])
            if latest["task"] == self.record["task"]:  # unless it has been submitted anew
                report(client, self.record, **ending)

    def _run(self, client: Any) -> None:
        deadline = time.monotonic() + _SECONDS_FOR_A_LOCK
        while True:
            _Reporter(client, self.record)("Planning", 0, 0)
            try:
                return self.job.run(client)
            except BusyError:
                if time.monotonic() > deadline:
                    raise


def report(client: Any, record: Record, **changes: Any) -> None:
    """Change a job's record, and give it to the scheduler."""
    record.update(changes)
    client.set_metadata([JOBS, record["id"]], record)


def stop_event(client: Any, record: Record) -> Any:
    """Return the Event that asks a job to stop."""
    from distributed import Event

    return Event(f"stop-{record['task']}", client)


class _Cancelled(Exception):
    """Unwinds a job."""


class _Reporter:
    """Passes a job's progress on to the scheduler, and stops the job if it is asked to."""

    def __init__(self, client: Any, record: Record) -> None:
        self.client = client
        self.record = record
        self.last_report = -_SECONDS_BETWEEN_REPORTS

    def __call__(self, stage: str, done: int, total: int) -> None:
        if time.monotonic() - self.last_report < _SECONDS_BETWEEN_REPORTS:
            return
        if stop_event(self.client, self.record).is_set():
            raise _Cancelled
        report(self.client, self.record, state="running", stage=stage, done=done, total=total)
        self.last_report = time.monotonic()


def _worker_is_closing() -> bool:
    from distributed import get_worker

    return get_worker().status.name not in ("running", "paused")

"""A job: an ingestion, or a batch of analyses. Checked by the submitter, run on the cluster."""

import os
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Protocol

from stochpe.errors import StochpeError
from stochpe.files.settings import Settings, context, known_keys, read_toml
from stochpe.files.text import PathLike
from stochpe.files.workspace import check_startable, unfinished_job
from stochpe.files.writing import digest
from stochpe.quality.exclusions import FileLists, as_file_list, split_item
from stochpe.reduction.precompute import open_for_precompute, precompute
from stochpe.reduction.tasks import run_tasks
from stochpe.segments.options import InputOptions
from stochpe.service.analyses import KINDS, Analysis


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

"""Submitting jobs, following them and cancelling them."""

import os
import time
import uuid
from collections.abc import Callable, Iterator, Mapping
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any

from stochpe.errors import StochpeError
from stochpe.io import sealed
from stochpe.io.ownership import (
    is_our_store,
    is_running,
    last_error,
    partial_folder,
    unfinished_job,
)
from stochpe.io.text import PathLike
from stochpe.io.writing import root_attributes
from stochpe.reduction.cluster import check_versions, join
from stochpe.reduction.job import progress_on_disk
from stochpe.service.jobs import ACTIVE, JOBS, Driver, Record, job_id, read_job, report, stop_event
from stochpe.store.read import open_stores
from stochpe.store.schema import EPOCHS_FORMAT

SCHEDULER_VARIABLE = "STOCHPE_SCHEDULER"
#: How long the scheduler may take to learn of a job, or a job to see that it is cancelled.
_SECONDS_TO_TAKE_UP = 30
_LOST = "The cluster lost the job, perhaps as its workers kept dying. Submit it again to resume."


def submit(job: PathLike | Mapping[str, Any], *, scheduler: Any = None) -> Record:
    """Check a job, and hand it to a cluster. It goes on when this process ends.

    Parameters
    ----------
    job
        A job file, or a dictionary like one. A job that was stopped resumes.
    scheduler
        As for `precompute`. By default it is the environment variable STOCHPE_SCHEDULER.

    Returns
    -------
    dict
        The job's record, as in `status`.
    """
    from distributed import Lock, fire_and_forget

    checked = read_job(job)
    with _client(scheduler) as client:
        check_versions(client)
        with client.as_current(), Lock(f"submit-{checked.id}"):
            earlier = _records(client).get(checked.id)
            is_active = earlier is not None and earlier["state"] in ACTIVE
            if is_active or (checked.out.name and is_running(checked.out)):
                raise StochpeError(f"{checked.out} is being made already. See: stochpe status")
            record = _record(checked.id, checked.out, "waiting")
            record["submitted"] = time.time()
            record["task"] = f"job-{checked.id}-{uuid.uuid4().hex}"
            report(client, record)
            future = client.submit(Driver(checked, dict(record)), key=record["task"], priority=10)
            fire_and_forget(future)
            _wait(lambda: _known_tasks(client, [record]), _SECONDS_TO_TAKE_UP, step=0.02)
    return _public(record)


def status(
    job: PathLike | None = None,
    *,
    scheduler: Any = None,
    wait: bool = False,
    timeout: float | None = None,
) -> dict[str, list[Record]]:
    """Return the state of a cluster's jobs, or of one.

    Parameters
    ----------
    job
        A job's id or its output. A store's state is on disk, so it needs no scheduler.
    scheduler
        As for `submit`.
    wait
        Return only when no job is waiting or running.
    timeout
        Wait, but for no more than this many seconds.

    Returns
    -------
    dict
        What `stochpe status --json` prints. `jobs` lists their records, oldest first, each with
        `id`, `state`, `stage`, `done`, `total`, `error`, `out` and `submitted`.
    """
    with ExitStack() as stack:
        try:
            client = stack.enter_context(_client(scheduler))
        except StochpeError:
            # A store's state is on disk, which will do unless the user asked for a cluster.
            if job is None or scheduler is not None:
                raise
            if _default_scheduler() and not _is_on_disk(job):
                raise
            client = None

        def look() -> list[Record]:
            if job is None:
                return list(_records(client).values())
            return [_from_disk(job) if client is None else _find(client, job)]

        def all_have_ended() -> bool:
            return all(record["state"] not in ACTIVE for record in look())

        if wait or timeout is not None:
            _wait(all_have_ended, timeout, step=0.5)
        return {"jobs": [_public(record) for record in look()]}


def cancel(job: PathLike, *, scheduler: Any = None) -> Record:
    """Stop a job. Submitting it again resumes it.

    Parameters
    ----------
    job
        Its id or its output.
    scheduler
        As for `submit`.

    Returns
    -------
    dict
        The job's record, as in `status`. A busy job may not have stopped yet.
    """
    with _client(scheduler) as client:
        record = _find(client, job)
        if record["state"] not in ACTIVE or "task" not in record:
            raise StochpeError(f"{job} is {record['state']}, and not in this cluster's hands.")
        stop_event(client, record).set()
        if record["state"] == "waiting":  # it will see the request if it ever starts
            report(client, record, state="cancelled")
        _wait(lambda: _find(client, job)["state"] not in ACTIVE, _SECONDS_TO_TAKE_UP, step=0.2)
        return _public(_find(client, job))


def _default_scheduler() -> str | None:
    return os.environ.get(SCHEDULER_VARIABLE) or None


@contextmanager
def _client(scheduler: Any) -> Iterator[Any]:
    from distributed import Client
    from distributed.comm import CommClosedError

    if scheduler is None:
        scheduler = _default_scheduler()
    if scheduler is None:
        raise StochpeError(f"No cluster is named. Give --scheduler, or set {SCHEDULER_VARIABLE}.")
    client = scheduler if isinstance(scheduler, Client) else join(scheduler)
    try:
        yield client
    except CommClosedError:
        raise StochpeError(
            "The scheduler was lost. Restart it, and submit again to resume."
        ) from None
    finally:
        if client is not scheduler:
            client.close()


def _records(client: Any) -> dict[str, Record]:
    """Return the jobs by age. One whose task has vanished without a last word has failed."""
    before = client.get_metadata([JOBS], default={})
    active = [record for record in before.values() if record["state"] in ACTIVE]
    known = _known_tasks(client, active)
    records = client.get_metadata([JOBS], default={})
    for name, record in records.items():
        age = time.time() - record["submitted"]
        should_be_known = age > _SECONDS_TO_TAKE_UP or record["state"] == "running"
        is_silent = record == before.get(name) and record["state"] in ACTIVE
        if is_silent and should_be_known and record["task"] not in known:
            record.update(state="failed", error=_LOST)
    return dict(sorted(records.items(), key=lambda item: item[1]["submitted"]))


def _known_tasks(client: Any, records: list[Record]) -> set[str]:
    """Return those of some jobs' tasks that the scheduler still has in hand."""
    tasks = [record["task"] for record in records]
    states = client.sync(client.scheduler.get_task_status, keys=tasks)
    return {task for task, state in states.items() if state not in (None, "erred", "released")}


def _find(client: Any, job: PathLike) -> Record:
    """Return the latest record of a job, given its id or its output."""
    records = _records(client)
    path = str(Path(job).expanduser().resolve())
    matches = [
        record
        for record in records.values()
        if record["id"] == os.fspath(job) or record["out"] == path
    ]
    running = _is_on_disk(job) and is_running(Path(path))  # perhaps not on this cluster
    if matches and (matches[-1]["state"] in ACTIVE or not running):
        return matches[-1]
    if _is_on_disk(job):
        return _from_disk(job)
    raise StochpeError(f"The cluster has no job {job}. It has: {', '.join(records) or 'none'}.")


def _is_on_disk(job: PathLike) -> bool:
    out = Path(job).expanduser().resolve()
    return out.exists() or (bool(out.name) and partial_folder(out).is_dir())


def _from_disk(job: PathLike) -> Record:
    out = Path(job).expanduser().resolve()
    if is_running(out):
        done, total = progress_on_disk(out)
        return _record(job_id(out), out, "running") | {"done": done, "total": total}
    if unfinished_job(out):
        done, total = progress_on_disk(out)
        error = last_error(out)
        state = "failed" if error else "stopped"
        return _record(job_id(out), out, state) | {"done": done, "total": total, "error": error}
    if not is_our_store(out):
        raise StochpeError(f"{job} is no store, finished or not. For a job, give --scheduler.")
    attributes = root_attributes(out)
    if attributes.get("format") == EPOCHS_FORMAT:
        open_stores(out)  # the folder has no seal, but this checks each store's
    else:
        sealed.check_seal(out, attributes)
    return _record(job_id(out), out, "finished")


def _record(name: str, out: Path, state: str) -> Record:
    return {
        "id": name,
        "state": state,
        "stage": "",
        "done": 0,
        "total": 0,
        "error": None,
        "out": str(out),
        "submitted": None,
    }


def _public(record: Record) -> Record:
    return {key: value for key, value in record.items() if key != "task"}


def _wait(condition: Callable[[], object], seconds: float | None, step: float) -> None:
    start = time.monotonic()
    while not condition() and (seconds is None or time.monotonic() - start < seconds):
        time.sleep(step)

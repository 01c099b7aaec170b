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
from stochpe.reduction.cluster import check_versions, join
from stochpe.reduction.job import progress_on_disk
from stochpe.service.jobs import ACTIVE, JOBS, Driver, job_id, read_job, report, stop_event

Record = dict[str, Any]
SCHEDULER_VARIABLE = "STOCHPE_SCHEDULER"
_SECONDS_TO_TAKE_UP = 30
_LOST = "The cluster lost the job, perhaps as its workers kept dying. Submit it again to resume."


def submit(job: PathLike | Mapping[str, Any], *, scheduler: Any = None) -> Record:
    """Check a job, hand it to a cluster, and return its status. It goes on when this process ends.

    `job` is a job file or a dictionary like one. `scheduler` is as for `precompute`, and defaults
    to the environment variable STOCHPE_SCHEDULER. A job that was stopped resumes.
    """
    from distributed import Lock, fire_and_forget

    checked = read_job(job)
    with _client(scheduler) as client:
        check_versions(client)
        with client.as_current(), Lock(f"submit-{checked.id}"):
            earlier = _records(client).get(checked.id)
            active = earlier is not None and earlier["state"] in ACTIVE
            if active or (checked.out.name and is_running(checked.out)):
                raise StochpeError(f"{checked.out} is being made already. See: stochpe status")
            record = _record(checked.id, checked.out, "waiting") | {
                "submitted": time.time(),
                "task": f"job-{checked.id}-{uuid.uuid4().hex}",
            }
            report(client, record)
            future = client.submit(Driver(checked, dict(record)), key=record["task"], priority=10)
            fire_and_forget(future)
            _wait(lambda: _known_tasks(client, [record]), _SECONDS_TO_TAKE_UP, 0.02)
    return _public(record)


def status(
    job: PathLike | None = None,
    *,
    scheduler: Any = None,
    wait: bool = False,
    timeout: float | None = None,
) -> dict[str, list[Record]]:
    """Return the state of a cluster's jobs, or of one, as `stochpe status --json` prints it.

    `job` is a job's id or its output. A store's state is on disk, so it needs no scheduler. With
    `wait`, this returns when no job is waiting or running, or after `timeout` seconds.
    """

    def follow(look: Callable[[], list[Record]]) -> dict[str, list[Record]]:
        if wait or timeout is not None:
            _wait(lambda: all(one["state"] not in ACTIVE for one in look()), timeout, 0.5)
        return {"jobs": [_public(one) for one in look()]}

    with ExitStack() as stack:
        try:
            client = stack.enter_context(_client(scheduler))
        except StochpeError:
            # A store's state is on disk, which will do unless the user asked for a cluster.
            if job is None or scheduler is not None:
                raise
            if _default_scheduler() and not _is_on_disk(job):
                raise
            return follow(lambda: [_from_disk(job)])
        return follow(
            lambda: list(_records(client).values()) if job is None else [_find(client, job)]
        )


def cancel(job: PathLike, *, scheduler: Any = None) -> Record:
    """Stop a job, and return its status. Submitting it again resumes it."""
    with _client(scheduler) as client:
        record = _find(client, job)
        if record["state"] not in ACTIVE or "task" not in record:
            raise StochpeError(f"{job} is {record['state']}, and not in this cluster's hands.")
        stop_event(client, record).set()
        if record["state"] == "waiting":  # it will see the request if it ever starts
            report(client, record, state="cancelled")
        _wait(lambda: _find(client, job)["state"] not in ACTIVE, _SECONDS_TO_TAKE_UP, 0.2)
        return _public(_find(client, job))


def _default_scheduler() -> str | None:
    return os.environ.get(SCHEDULER_VARIABLE) or None


@contextmanager
def _client(scheduler: Any) -> Iterator[Any]:
    from distributed import Client
    from distributed.comm import CommClosedError

    if (scheduler := _default_scheduler() if scheduler is None else scheduler) is None:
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
    known = _known_tasks(client, [one for one in before.values() if one["state"] in ACTIVE])
    records = client.get_metadata([JOBS], default={})
    for name, one in records.items():
        settled = time.time() - one["submitted"] > _SECONDS_TO_TAKE_UP or one["state"] == "running"
        silent = one == before.get(name) and one["state"] in ACTIVE
        if silent and settled and one["task"] not in known:
            one.update(state="failed", error=_LOST)
    return dict(sorted(records.items(), key=lambda item: item[1]["submitted"]))


def _known_tasks(client: Any, records: list[Record]) -> set[str]:
    states = client.sync(client.scheduler.get_task_status, keys=[one["task"] for one in records])
    return {task for task, state in states.items() if state not in (None, "erred", "released")}


def _find(client: Any, job: PathLike) -> Record:
    records, path = _records(client), str(Path(job).expanduser().resolve())
    matches = [one for one in records.values() if os.fspath(job) == one["id"] or path == one["out"]]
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
    sealed.check_seal(out, sealed.root_attributes(out))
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

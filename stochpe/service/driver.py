"""The task that runs a submitted job: it plans the parts, hands them out, and reports.

It is an ordinary Dask task, so Dask runs it again if its worker is lost, and it then resumes from
what is on disk. Its state lives in the scheduler's metadata, and an Event asks it to stop.
"""

import time
from dataclasses import dataclass
from typing import Any

from stochpe.errors import StochpeError
from stochpe.files.locks import BusyError
from stochpe.log import watcher
from stochpe.service.analyses import SECONDS_FOR_A_LOCK
from stochpe.service.jobs import Job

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

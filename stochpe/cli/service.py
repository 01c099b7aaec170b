"""Commands for a long-lived cluster and the jobs that it runs."""

import signal
import sys
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path
from types import FrameType
from typing import Annotated

from typer import Argument, Exit, Option

import stochpe
from stochpe.cli import options as o
from stochpe.cli.printing import show
from stochpe.log import logger
from stochpe.report.tables import Summary
from stochpe.report.tables.data import jobs_table

Scheduler = Annotated[
    str | None,
    Option(metavar="ADDRESS_OR_FILE", help="The cluster. [default: $STOCHPE_SCHEDULER]"),
]
Wait = Annotated[bool, Option("--wait", help="Return when the work ends, failing if the job does.")]
Timeout = Annotated[float | None, Option(metavar="SECONDS", help="Wait, but no longer than this.")]


def cluster(
    settings: Annotated[Path, Argument(metavar="FILE", help="See: stochpe init cluster")],
    print_script: Annotated[
        bool, Option("--print-script", help="Print a worker's batch script, and start nothing.")
    ] = False,
) -> None:
    """Run a long-lived cluster, until it is interrupted."""
    if print_script:
        print(stochpe.batch_script(settings))
        return
    for stop in (signal.SIGINT, signal.SIGTERM, signal.SIGHUP):
        if stop != signal.SIGHUP or signal.getsignal(stop) != signal.SIG_IGN:  # respect nohup
            signal.signal(stop, _stop)
    try:
        stochpe.cluster(settings)
    except SystemExit:
        with suppress(OSError):  # the terminal may be gone
            logger.info("The cluster has stopped. Start it again and resubmit, and jobs resume.")
        raise


def _stop(number: int, frame: FrameType | None) -> None:
    """Unwind, so that the batch jobs are cancelled. A second signal must not interrupt that."""
    for stop in (signal.SIGINT, signal.SIGTERM, signal.SIGHUP):
        signal.signal(stop, signal.SIG_IGN)
    sys.exit(0)


def submit(
    job: Annotated[Path, Argument(metavar="FILE", help="See: stochpe init job fits")],
    scheduler: Scheduler = None,
    wait: Wait = False,
    timeout: Timeout = None,
    as_json: o.Json = False,
) -> None:
    """Check a job, hand it to a cluster, and return."""
    found = stochpe.submit(job, scheduler=scheduler)
    if wait := wait or timeout is not None:
        ended = stochpe.status(found["id"], scheduler=scheduler, wait=True, timeout=timeout)
        [found] = ended["jobs"]
    _show(found, [found], as_json, wait)


def status(
    job: Annotated[
        str | None, Argument(metavar="JOB_OR_STORE", help="A store needs no scheduler.")
    ] = None,
    scheduler: Scheduler = None,
    wait: Wait = False,
    timeout: Timeout = None,
    as_json: o.Json = False,
) -> None:
    """Show the state, progress and errors of jobs."""
    found = stochpe.status(**o.given(locals()))
    _show(found, found["jobs"], as_json, job is not None and (wait or timeout is not None))


def cancel(
    job: Annotated[str, Argument(metavar="JOB_OR_STORE", help="As status shows it.")],
    scheduler: Scheduler = None,
    as_json: o.Json = False,
) -> None:
    """Stop a job. Submitting it again resumes it."""
    found = stochpe.cancel(job, scheduler=scheduler)
    _show(found, [found], as_json, must_finish=False)


def _show(summary: Summary, jobs: Sequence[Summary], as_json: bool, must_finish: bool) -> None:
    errors = [f"{job['id']}: {job['error']}" for job in jobs if job["error"]]
    show(summary, as_json, jobs_table(jobs) if jobs else "No jobs.", *errors)
    if must_finish and any(job["state"] != "finished" for job in jobs):
        raise Exit(1)

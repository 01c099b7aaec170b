"""The commands that do no work on data: starter files, a long-lived cluster, and its jobs."""

import signal
import sys
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path
from types import FrameType
from typing import Annotated

from typer import Argument, Exit, Option

import stochpe
from stochpe.cli.declared import Json
from stochpe.commands.printing import Printout
from stochpe.examples import STARTERS
from stochpe.log import logger
from stochpe.report.tables import Summary
from stochpe.report.tables.data import jobs_table

_STOP_SIGNALS = (signal.SIGINT, signal.SIGTERM, signal.SIGHUP)

Scheduler = Annotated[
    str | None,
    Option(metavar="ADDRESS_OR_FILE", help="The cluster. [default: $STOCHPE_SCHEDULER]"),
]
Wait = Annotated[bool, Option("--wait", help="Return when the work ends, failing if the job does.")]
Timeout = Annotated[float | None, Option(metavar="SECONDS", help="Wait, but no longer than this.")]


def init(
    names: Annotated[
        list[str] | None,
        Argument(metavar="NAME", help=f"Any of: {', '.join(STARTERS)}. [default: all]"),
    ] = None,
    out: Annotated[Path, Option(metavar="DIR", help="Where to write them.")] = Path(),
    force: Annotated[
        bool, Option("--force", help="Replace files, keeping yours as NAME.old.")
    ] = False,
) -> None:
    """Write commented starter files."""
    for path in stochpe.init(*(names or []), out=out, force=force):
        print(f"{path}: {STARTERS[path.stem]}")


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
    for number in _STOP_SIGNALS:
        under_nohup = number == signal.SIGHUP and signal.getsignal(number) == signal.SIG_IGN
        if not under_nohup:
            signal.signal(number, _stop_cluster)
    try:
        stochpe.cluster(settings)
    except SystemExit:
        with suppress(OSError):  # the terminal may be gone
            logger.info("The cluster has stopped. Start it again and resubmit, and jobs resume.")
        raise


def submit(
    job: Annotated[Path, Argument(metavar="FILE", help="See: stochpe init job fits")],
    scheduler: Scheduler = None,
    wait: Wait = False,
    timeout: Timeout = None,
    as_json: Json = False,
) -> None:
    """Check a job, hand it to a cluster, and return."""
    record = stochpe.submit(job, scheduler=scheduler)
    waits = wait or timeout is not None
    if waits:
        ended = stochpe.status(record["id"], scheduler=scheduler, wait=True, timeout=timeout)
        [record] = ended["jobs"]
    _show_jobs(record, [record], as_json, must_finish=waits)


def status(
    job: Annotated[
        str | None, Argument(metavar="JOB_OR_STORE", help="A store needs no scheduler.")
    ] = None,
    scheduler: Scheduler = None,
    wait: Wait = False,
    timeout: Timeout = None,
    as_json: Json = False,
) -> None:
    """Show the state, progress and errors of jobs."""
    summary = stochpe.status(job, scheduler=scheduler, wait=wait, timeout=timeout)
    waits = wait or timeout is not None
    _show_jobs(summary, summary["jobs"], as_json, must_finish=waits and job is not None)


def cancel(
    job: Annotated[str, Argument(metavar="JOB_OR_STORE", help="As status shows it.")],
    scheduler: Scheduler = None,
    as_json: Json = False,
) -> None:
    """Stop a job. Submitting it again resumes it."""
    record = stochpe.cancel(job, scheduler=scheduler)
    _show_jobs(record, [record], as_json, must_finish=False)


def _stop_cluster(number: int, frame: FrameType | None) -> None:
    """Unwind, so that the batch jobs are cancelled. A second signal must not interrupt that."""
    for other in _STOP_SIGNALS:
        signal.signal(other, signal.SIG_IGN)
    sys.exit(0)


def _show_jobs(summary: Summary, jobs: Sequence[Summary], as_json: bool, must_finish: bool) -> None:
    table = jobs_table(jobs) if jobs else "No jobs."
    errors = [f"{job['id']}: {job['error']}" for job in jobs if job["error"]]
    Printout(summary, [table, *errors]).show(as_json)
    if must_finish and any(job["state"] != "finished" for job in jobs):
        raise Exit(1)

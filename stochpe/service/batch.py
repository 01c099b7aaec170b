"""Workers as batch jobs, through dask-jobqueue, and the watch for jobs that never connect."""

import re
import shutil
import signal
import time
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from distributed.deploy import ProcessInterface

from stochpe.errors import StochpeError
from stochpe.io.text import PathLike
from stochpe.log import logger
from stochpe.reduction.cluster import LOOPBACK, tls_security
from stochpe.service.cluster_settings import ClusterSettings, read_cluster

_CLUSTERS = {"slurm": "SLURMCluster", "htcondor": "HTCondorCluster", "pbs": "PBSCluster"}
#: The cluster gives up when this many jobs in a row fail, and it has no worker.
_MOST_FAILURES = 3
_SECONDS_AFTER_A_REFUSAL = 30
_LINES_OF_LOG = 15
_NO_WEB_PAGES = "export DASK_DISTRIBUTED__WORKER__HTTP__ROUTES=[]"
#: An event in HTCondor's log is "NNN (cluster.process.sub) time text", indented lines, and a line
#: of three dots. NNN is its code.
_EVENT = re.compile(
    r"^(\d{3}) \((\d+)\.(\d+)\.\d+\) [^\n]*\n(.*?)^\.\.\.$", re.MULTILINE | re.DOTALL
)
_HELD = "012"
_RELEASED = "013"
_ENDED = ("005", "009")


def batch_script(settings: PathLike) -> str:
    """Return the script of a cluster's batch jobs, without submitting any.

    Parameters
    ----------
    settings : path
        A cluster file, whose kind is a batch system.

    Returns
    -------
    str
        The script, with a stand-in for the scheduler's address.
    """
    chosen = read_cluster(settings)
    if chosen.kind == "local":
        raise StochpeError("A local cluster has no batch script. Set kind to a batch system.")
    options = _job_options(chosen)
    had_logs = chosen.log_directory.exists()
    job_class = _cluster_class(chosen.kind).job_cls
    job = job_class(f"{options['protocol']}SCHEDULER:PORT", "NAME", **options)
    if not had_logs:  # which dask-jobqueue has just made
        chosen.log_directory.rmdir()
    return str(job.job_script())


def batch_cluster(settings: ClusterSettings) -> Any:
    """Start a scheduler whose workers will be batch jobs."""
    cluster_class = _cluster_class(settings.kind)
    command = cluster_class.job_cls.submit_command
    if not shutil.which(command):
        raise StochpeError(f"There is no {command} here. Start the cluster on a submit node.")
    scheduler = {
        "port": settings.port,
        "dashboard_address": f"{LOOPBACK}:{settings.dashboard_port}",
    }
    return cluster_class(
        job_cls=_mended(cluster_class.job_cls),
        scheduler_options=scheduler,
        silence_logs="critical",
        **_job_options(settings),
    )


def _cluster_class(kind: str) -> Any:
    handler = signal.getsignal(signal.SIGINT)
    import dask_jobqueue  # which takes Ctrl-C for itself

    if signal.getsignal(signal.SIGINT) is not handler:
        signal.signal(signal.SIGINT, handler)
    return getattr(dask_jobqueue, _CLUSTERS[kind])


def _mended(job_class: Any) -> Any:
    """Return a kind of job that keeps the batch system's refusal, and knows when it is closed."""

    class Job(job_class):
        refusal = ""
        refused_at: float | None = None
        given_up = False

        async def start(self) -> None:
            try:
                await super().start()
            except RuntimeError as error:  # Dask would try again every second, with a traceback
                _, _, stderr = str(error).rpartition("stderr:")
                self.refusal = " ".join(stderr.split()).rstrip(".")
                await ProcessInterface.start(self)

        async def close(self) -> None:
            await super().close()
            await ProcessInterface.close(self)

    return Job


def _job_options(settings: ClusterSettings) -> dict[str, Any]:
    worker = settings.worker
    common = {
        # One process a job: Dask does not replace a lost job that held several.
        "processes": 1,
        "cores": worker.cores,
        "memory": worker.memory,
        "job_name": "stochpe-worker",
        "interface": settings.interface,
        "protocol": "tls://" if settings.tls else "tcp://",
        "security": tls_security(settings.key_file) if settings.tls else None,
        "log_directory": str(settings.log_directory),
        "job_script_prologue": [*worker.prologue, _NO_WEB_PAGES],
        "worker_extra_args": ["--no-dashboard", "--dashboard-address", f"{LOOPBACK}:0"],
    }
    if settings.kind != "htcondor":
        limits = {"walltime": worker.walltime, "queue": worker.queue, "account": worker.account}
        return common | limits | {"job_extra_directives": worker.directives}

    directives = {"accounting_group": worker.account} if worker.account else {}
    # Workers read and write the shared file system in place.
    directives["should_transfer_files"] = "NO"
    for line in worker.directives:
        key, _, value = line.partition("=")
        directives[key.strip()] = value.strip()
    streaming = ["Stream_Output", "Stream_Error"]  # which need file transfer
    return common | {
        "disk": worker.disk,
        "job_extra_directives": directives,
        "job_directives_skip": streaming,
    }


class Watch:
    """Replaces jobs that are lost, and reports those that never connect. Dask notices neither."""

    def __init__(self, cluster: Any, settings: ClusterSettings) -> None:
        self.cluster = cluster
        self.settings = settings
        #: By job: when it was submitted, and when its log appeared.
        self._submitted: dict[str, float] = {}
        self._started: dict[str, float] = {}
        self._connected: set[str] = set()
        #: The jobs that have been reported as waiting in the queue.
        self._noticed: set[str] = set()
        #: How many jobs have failed since one last connected.
        self._failures = 0
        #: By HTCondor job that has not ended: how many of its holds have been reported.
        self._holds: dict[str, int] = {}

    async def check(self) -> None:
        """Look at every job once. Refuse if too many have failed, and no worker is left."""
        now = time.monotonic()
        cluster = self.cluster
        present = {worker.name for worker in cluster.scheduler.workers.values()}
        held = self._report_holds()
        dead = []
        for name, job in list(cluster.workers.items()):
            if name in present and job.job_id not in self._connected:
                self._connected.add(job.job_id)
                self._failures = 0
                logger.info("Batch job %s has connected", job.job_id)
            never_connected = job.job_id not in self._connected

            if job.given_up:  # it stays if Dask reuses its name at once, but has failed only once
                dead.append(name)
            elif job.refusal:  # perhaps for a moment, or at a limit on the number of jobs
                if job.refused_at is None:  # kept on the job, as its name passes to the next
                    job.refused_at = now
                waited = now - job.refused_at
                if waited > min(self.settings.start_timeout, _SECONDS_AFTER_A_REFUSAL):
                    logger.warning("The batch system refuses the job: %s.", job.refusal)
                    dead.append(name)
                    if all(other.refusal for other in cluster.workers.values()):
                        self._failures += 1
            elif job.job_id in held:  # it would wait for ever
                dead.append(name)
                if never_connected:
                    self._failures += 1
            elif never_connected and self._has_failed(job.job_id, now):
                dead.append(name)
                self._failures += 1

        if self._failures >= _MOST_FAILURES and not present:
            raise StochpeError(
                f"{self._failures} batch jobs in a row never connected, so the cluster stops. See "
                f"the warnings and the logs in {self.settings.log_directory}, and check the script "
                "with --print-script."
            )
        for name in dead:
            cluster.workers[name].given_up = True
        # This also submits a job in place of each one that Dask has written off as lost.
        await cluster.scale_down(dead)

    def _report_holds(self) -> set[str]:
        """Return the jobs that are held. A job is followed to its end, though Dask may drop it."""
        if self.settings.kind != "htcondor":
            return set()
        current = {job.job_id for job in self.cluster.workers.values() if job.job_id}
        held = set()
        for job in current | set(self._holds):
            cluster_id, _, _ = job.partition(".")
            log = self.settings.log_directory / f"worker-{cluster_id}.log"
            history = read_history(log, job)
            reported = self._holds.get(job, 0)
            for reason in history.holds[reported:]:
                logger.warning("HTCondor has held batch job %s: %s.", job, reason)
            self._holds[job] = len(history.holds)
            if history.held:
                held.add(job)
            if job not in current and (history.ended or not log.exists()):
                del self._holds[job]
        return held

    def _has_failed(self, job: str, now: float) -> bool:
        """Say whether a job that has not connected has had long enough. Its log shows a start."""
        folder = self.settings.log_directory
        patterns = (f"*-{job}.err", f"{job}.*ER", f"*.e{job}")
        logs = sorted(log for pattern in patterns for log in folder.glob(pattern))
        since_submitted = now - self._submitted.setdefault(job, now)
        if logs:
            since_started = now - self._started.setdefault(job, now)
            if since_started > self.settings.start_timeout:
                logger.warning("Batch job %s started but never connected. %s", job, _tail(logs[0]))
                return True
        elif since_submitted > self.settings.queue_timeout:
            logger.warning("Batch job %s never started, and is replaced.", job)
            return True
        elif since_submitted > self.settings.start_timeout and job not in self._noticed:
            self._noticed.add(job)
            logger.info("Batch job %s has no log yet, so it is taken to be in the queue", job)
        return False


def _tail(log: Path) -> str:
    lines = log.read_text(errors="replace").splitlines()[-_LINES_OF_LOG:]
    if not lines:
        return f"Its log, {log}, is empty."
    return "\n    ".join([f"Its log, {log}, ends:", *lines])


@dataclass(frozen=True)
class History:
    """What has befallen an HTCondor job."""

    #: The reason of each hold so far, with HTCondor's codes.
    holds: tuple[str, ...]
    held: bool
    ended: bool


def read_history(log: Path, job: str) -> History:
    """Read that of a job such as "12.0" from its event log, which needs no bindings and no query.

    An event that is half written is left out.
    """
    try:
        text = log.read_text(errors="replace")
    except OSError:
        text = ""
    holds = []
    held = False
    ended = False
    for code, cluster, process, body in _EVENT.findall(text):
        if f"{int(cluster)}.{int(process)}" != job:
            continue
        if code == _HELD:
            holds.append(_hold_reason(body))
            held = True
        elif code == _RELEASED:
            held = False
        elif code in _ENDED:
            ended = True
    return History(tuple(holds), held, ended)


def _hold_reason(body: str) -> str:
    """The event's first line has the reason, and its second the codes."""
    lines = [line.strip() for line in body.splitlines()]
    if not lines:
        return "no reason is given"
    reason = lines[0].rstrip(".")
    return f"{reason} ({lines[1]})" if len(lines) > 1 else reason

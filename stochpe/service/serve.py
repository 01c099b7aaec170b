"""Running a long-lived cluster."""

import json
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any

import dask

from stochpe.errors import StochpeError
from stochpe.io.text import PathLike
from stochpe.io.writing import locked, write_private, writing
from stochpe.log import logger
from stochpe.reduction.cluster import CLOSED_PORTS, LOOPBACK, local_cluster, tls_security
from stochpe.service.cluster_settings import ClusterSettings, group_id, read_cluster
from stochpe.version import __version__

_DASK_SETTINGS = CLOSED_PORTS | {
    # Pre-emption is no fault of the task that was running, least of all a job's long-lived driver.
    "distributed.scheduler.allowed-failures": 20,
    "distributed.deploy.lost-worker-timeout": "5s",
    # A cancelled batch job costs its place in the queue, so idle workers are kept for a minute.
    "distributed.adaptive.wait-count": 60,
}


def cluster(settings: PathLike) -> None:
    """Run the cluster that a cluster file describes, until this process is interrupted.

    It writes a connection file for `scheduler` arguments to name. On stopping, it cancels its batch
    jobs and removes that file and its keys.

    Parameters
    ----------
    settings : path
        The cluster file.
    """
    chosen = read_cluster(settings)
    with dask.config.set(_DASK_SETTINGS), _keys(chosen), _started(chosen) as running:
        running.adapt(minimum=chosen.minimum_workers, maximum=chosen.maximum_workers)
        _announce(running, chosen)
        watch = None
        if chosen.kind != "local":
            from stochpe.service.batch import Watch

            watch = Watch(running, chosen)
        while running.scheduler.status.name == "running":
            if watch:
                running.sync(watch.check)
            time.sleep(1)
        raise StochpeError("The scheduler was shut down, perhaps by a client. Start it again.")


def _announce(running: Any, settings: ClusterSettings) -> None:
    """Write the connection file, and say how to use it."""
    connection = {
        "address": running.scheduler_address,
        "keys": settings.key_file.name if settings.tls else None,
        "stochpe_version": __version__,
    }
    _write_private(settings.connection_file, json.dumps(connection, indent=2), settings.group)
    dashboard = f"http://{LOOPBACK}:{running.scheduler.services['dashboard'].port}/status"
    logger.info(
        "The scheduler is at %s, and its dashboard at %s", running.scheduler_address, dashboard
    )
    logger.info("Use it with --scheduler %s", settings.connection_file)


@contextmanager
def _keys(settings: ClusterSettings) -> Iterator[None]:
    """Claim the connection file's name, and make keys that last as long as the cluster."""
    from distributed import Security

    with writing(settings.connection_file):
        settings.connection_file.parent.mkdir(parents=True, exist_ok=True)
    refusal = (
        f"A cluster is already running with {settings.connection_file}. "
        "Use it, stop it, or name another connection_file."
    )
    with locked(settings.connection_file.with_suffix(".lock"), refusal):
        _check_ours(settings)
        try:
            settings.connection_file.unlink(missing_ok=True)
            if settings.tls:
                security = Security.temporary()
                keys = security.tls_ca_file + security.tls_client_key
                _write_private(settings.key_file, keys, settings.group)
            yield
        finally:
            settings.connection_file.unlink(missing_ok=True)
            settings.key_file.unlink(missing_ok=True)


def _check_ours(settings: ClusterSettings) -> None:
    """Refuse to replace any file but those that a dead cluster has left."""
    marks = {settings.connection_file: b'"address"', settings.key_file: b"BEGIN CERTIFICATE"}
    for path, mark in marks.items():
        if path.exists() and not (path.is_file() and mark in path.read_bytes()):
            raise StochpeError(
                f"{path} is not a cluster's file. Move it, or name another connection_file."
            )


def _write_private(path: Path, text: str, group: str | None) -> None:
    write_private(path, text.encode(), None if group is None else group_id(group))


@contextmanager
def _started(settings: ClusterSettings) -> Iterator[Any]:
    """Yield the cluster, with no workers yet. A failure to start it becomes a refusal."""
    with ExitStack() as stack:
        try:
            if settings.kind == "local":
                running = local_cluster(0, **_local_options(settings))
            else:
                from stochpe.service.batch import batch_cluster

                running = batch_cluster(settings)
            running = stack.enter_context(running)
        except (RuntimeError, ValueError) as error:
            cause: BaseException = error
            while cause.__cause__:
                cause = cause.__cause__
            raise StochpeError(
                f"The scheduler cannot start: {cause}. Check interface and port."
            ) from None
        yield running


def _local_options(settings: ClusterSettings) -> dict[str, Any]:
    return {
        "protocol": "tls://" if settings.tls else "tcp://",
        "security": tls_security(settings.key_file) if settings.tls else None,
        "scheduler_port": settings.port,
        "dashboard_address": f"{LOOPBACK}:{settings.dashboard_port}",
        "memory_limit": settings.worker.memory,
    }

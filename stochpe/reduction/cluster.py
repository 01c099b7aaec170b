"""Getting a Dask client: the user's, one joined to a running scheduler, or a local one."""

import json
import logging
import os
import signal
import sys
import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from types import FrameType
from typing import Any

from stochpe import version
from stochpe.errors import StochpeError
from stochpe.io.kept import aside
from stochpe.io.text import read_text
from stochpe.limits import MAX_SETTINGS_BYTES
from stochpe.log import count, logger

LOOPBACK = "127.0.0.1"
#: More local workers than this must be asked for, as the machine may be a shared login node.
_MOST_WORKERS_UNASKED = 8
_SECONDS_TO_CONNECT = 15
_STOP_SIGNALS: tuple[int, ...] = (signal.SIGINT, signal.SIGTERM)
#: Dask's web ports have no login, and by default serve logs, workers' details and a relay.
CLOSED_PORTS = {
    "distributed.scheduler.http.routes": ["stochpe.reduction.routes"],
    "distributed.worker.http.routes": [],
}


def check_choice(workers: int | None, scheduler: Any) -> None:
    """Refuse a choice of cluster that `connect` could not follow, before any other work."""
    if workers is not None and scheduler is not None:
        raise StochpeError(
            "Give --workers for a local cluster or --scheduler to join one, not both."
        )
    if workers is not None and workers < 1:
        raise StochpeError(f"--workers is {workers}, but must be 1 or more.")


@contextmanager
def connect(workers: int | None, scheduler: Any, tasks: int) -> Iterator[Any]:
    """Yield a client, and close afterwards only what was started here.

    With neither `workers` nor `scheduler`, this is the program's own client if it has one, and
    otherwise a local cluster with no more workers than there are `tasks`.
    """
    import distributed
    from dask.system import CPU_COUNT

    client: Any
    with ExitStack() as stack:
        if isinstance(scheduler, distributed.Client):
            client = scheduler
        elif scheduler is not None:
            client = stack.enter_context(join(scheduler))
        else:
            client = _current_client() if workers is None else None
            if client is None:
                size = workers or max(min(CPU_COUNT, _MOST_WORKERS_UNASKED, tasks), 1)
                cluster = stack.enter_context(local_cluster(size))
                client = stack.enter_context(join(cluster))
        check_versions(client)
        present = len(client.nthreads())
        waiting = "" if present else " (waiting for some)"
        logger.info(
            "Dask: %s%s, dashboard at %s", count(present, "worker"), waiting, client.dashboard_link
        )
        yield client


def check_versions(client: Any) -> None:
    """Refuse a cluster whose stochpe is not this one, as its tasks could mean something else."""

    def installed() -> str:  # sent as code, so that it also runs where stochpe is absent
        try:
            return str(__import__("stochpe").__version__)
        except ImportError:
            return "not installed"

    versions = {"The scheduler": client.run_on_scheduler(installed)}
    workers = client.run(installed, on_error="ignore")
    versions |= {f"The worker {address}": theirs for address, theirs in workers.items()}
    for who, theirs in versions.items():
        if theirs != version.__version__:
            raise wrong_version(who, theirs, version.__version__)


def wrong_version(who: str, theirs: str, ours: str) -> StochpeError:
    return StochpeError(
        f"{who} has stochpe {theirs}, but this is {ours}. Use the cluster's environment, or "
        "restart the cluster from yours."
    )


def _current_client() -> Any:
    import distributed

    try:
        return distributed.default_client()
    except ValueError:
        return None


@contextmanager
def local_cluster(workers: int, **options: Any) -> Iterator[Any]:
    """Start workers that only this process can use, as whoever reaches them can run code."""
    import dask
    import distributed

    if "security" not in options:
        options |= {"protocol": "tls://", "security": distributed.Security.temporary()}
    options.setdefault("dashboard_address", f"{LOOPBACK}:0")
    config = CLOSED_PORTS | {"distributed.worker.profile.enabled": False}
    with ExitStack() as stack:
        stack.enter_context(_main_script_hidden())
        stack.enter_context(dask.config.set(config))
        with _stops_put_off():  # Dask cannot close a cluster that is half started
            cluster = distributed.LocalCluster(
                n_workers=workers,
                threads_per_worker=1,
                host=LOOPBACK,
                worker_dashboard_address=f"{LOOPBACK}:0",
                silence_logs=logging.CRITICAL,
                **options,
            )
            stack.enter_context(cluster)
        yield cluster


@contextmanager
def _stops_put_off() -> Iterator[None]:
    """Let a first SIGINT or SIGTERM reach its handler only when the block ends."""
    handlers: dict[int, Any] = {}
    if threading.current_thread() is threading.main_thread():  # no other may set a handler
        for number in _STOP_SIGNALS:
            handler = signal.getsignal(number)
            if callable(handler):
                handlers[number] = handler
    received: list[int] = []

    def restore() -> None:
        for number, handler in handlers.items():
            signal.signal(number, handler)

    def note(number: int, frame: FrameType | None) -> None:
        received.append(number)
        restore()

    for number in handlers:
        signal.signal(number, note)
    try:
        yield
    finally:
        restore()
        for number in received:
            handlers[number](number, None)


@contextmanager
def _main_script_hidden() -> Iterator[None]:
    """Keep new workers from running the user's script again, so that it needs no main guard."""
    main = vars(sys.modules["__main__"])
    hidden: dict[str, Any] = {key: main.pop(key) for key in ("__file__", "__spec__") if key in main}
    main["__spec__"] = None
    try:
        yield
    finally:
        main.update(hidden)


def join(scheduler: Any) -> Any:
    """Return a client of a cluster object, or of a scheduler given by its address or its file."""
    import distributed

    address = scheduler
    security = getattr(scheduler, "security", None)
    if isinstance(scheduler, str | os.PathLike):
        address = os.path.expanduser(scheduler)
        if ":" not in address or Path(address).is_file():
            address, security = _read_connection(address)
    # Made in two steps, so that a client that fails to start can be closed. Left open, it would
    # hang the program's exit.
    client: Any = distributed.Client.__new__(distributed.Client)
    try:
        client.__init__(
            address, security=security, timeout=_SECONDS_TO_CONNECT, set_as_default=False
        )
        return client
    except (OSError, ValueError, TypeError, RuntimeError) as error:
        with suppress(AttributeError):  # it failed before there was anything to close
            client.close()
        if str(address).startswith("tls://") and security is None:
            raise StochpeError(
                f"The scheduler {scheduler} admits only clients with its keys. "
                "Give its connection file, not its address."
            ) from None
        cause = str(error.__cause__ or "") or error
        raise StochpeError(
            f"The scheduler {scheduler} cannot be reached: {cause}. Check that it is running."
        ) from None


def tls_security(key_file: Path) -> Any:
    """Return Dask's settings for one file that holds a self-signed certificate and its key."""
    from distributed import Security

    roles = ("client", "scheduler", "worker")
    files = {f"tls_{role}_{part}": str(key_file) for role in roles for part in ("cert", "key")}
    return Security(require_encryption=True, tls_ca_file=str(key_file), **files)


def _read_connection(path: str) -> tuple[str, Any]:
    """Read the connection file of `stochpe cluster`, or Dask's own scheduler file."""
    try:
        with aside():
            stated = json.loads(read_text(path, "scheduler file", MAX_SETTINGS_BYTES))
        address = str(stated["address"])
        key_file = Path(path).resolve().parent / stated["keys"] if stated.get("keys") else None
    except (ValueError, KeyError, TypeError):
        raise StochpeError(
            f"{path} is not a scheduler file. Give one, or an address like tcp://HOST:8786."
        ) from None
    if stated.get("stochpe_version", version.__version__) != version.__version__:
        raise wrong_version("The cluster", stated["stochpe_version"], version.__version__)
    if key_file and not os.access(key_file, os.R_OK):
        raise StochpeError(
            f"The cluster's keys, {key_file}, cannot be read. Ask to join its group."
        )
    security = tls_security(key_file) if key_file else None
    return address, security

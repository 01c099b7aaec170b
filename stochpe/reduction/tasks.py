"""Running tasks on a Dask client. Each leaves its result on disk, and returns only a small note."""

import ctypes
import queue
import threading
import uuid
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import CancelledError
from contextlib import ExitStack, contextmanager, suppress
from functools import cache
from itertools import islice
from typing import Any, TypeVar

from threadpoolctl import ThreadpoolController

from stochpe import version
from stochpe.errors import StochpeError
from stochpe.log import progress, watcher
from stochpe.reduction.cluster import wrong_version

_T = TypeVar("_T")
#: The scheduler holds no more of one job's tasks than this, however long the run.
_MOST_IN_FLIGHT = 4096
_RESUME = "Finished parts are kept: give the same command again to do the rest."
#: The numbers of two settings of glibc's mallopt.
_M_TRIM_THRESHOLD = -1
_M_MMAP_THRESHOLD = -3

# Shared by the threads of a worker: how many tasks are running, and their limit on BLAS.
_running = 0
_blas_limit = ExitStack()
_lock = threading.Lock()


def run_tasks(
    client: Any,
    description: str,
    functions: Iterable[Callable[[], _T]],
    count: int,
    done: int = 0,
    resumes: bool = True,
) -> list[_T]:
    """Call `count` functions on the cluster, and return their results in order.

    Dask itself redoes the task of a worker that is lost. The first refusal stops the rest.

    Parameters
    ----------
    client : distributed.Client
    description : str
        For the progress bar. Its first word names the tasks on Dask's dashboard.
    functions : iterable of callables
        They take no arguments. It may be lazy, and is drawn on only as tasks finish.
    count : int
        How many functions there are.
    done : int
        How many tasks an earlier attempt finished, for the progress bar.
    resumes : bool
        Whether the same command would go on from where this stops, for the advice of a refusal.
    """
    from distributed import KilledWorker
    from distributed.comm import CommClosedError

    if not count:
        return []
    advice = _RESUME if resumes else "Give the same command again to start anew."
    name = f"{description.split()[0].lower()}-{uuid.uuid4().hex}"
    waiting = enumerate(functions)
    results: list[Any] = [None] * count
    in_flight: dict[Any, int] = {}
    finished: queue.SimpleQueue[Any] = queue.SimpleQueue()

    def submit(most: int) -> None:
        for number, function in islice(waiting, most):
            future = client.submit(_Task(function), key=f"{name}-{number}", priority=-number)
            in_flight[future] = number
            future.add_done_callback(finished.put)

    def next_finished(so_far: int) -> Any:
        while client.status == "running":
            watch = watcher.get()
            if watch is not None:
                watch(description, done + so_far, done + count)
            with suppress(queue.Empty):
                return finished.get(timeout=1)
        raise CommClosedError

    try:
        with progress(description, done + count, done) as advance:
            submit(_MOST_IN_FLIGHT)
            for so_far in range(count):
                future = next_finished(so_far)
                result = future.result()
                results[in_flight.pop(future)] = result
                if isinstance(result, Exception):
                    raise result
                future.release()
                advance()
                submit(1)
    except KilledWorker:
        raise StochpeError(
            f"One task was running on several workers as they died. If they ran out of memory or "
            f"time, give them more. {advice}"
        ) from None
    except (CancelledError, CommClosedError):
        raise StochpeError(f"The job was cancelled, or its scheduler was lost. {advice}") from None
    finally:
        for future in in_flight:
            future.release()
    return results


# On a worker


class _Task:
    """Wraps a function, so that Dask does not search its arguments and a refusal is no crash."""

    def __init__(self, function: Callable[[], object]) -> None:
        self.function = function
        self.version = version.__version__

    def __call__(self) -> object:
        if self.version != version.__version__:  # a worker that joined after the job began
            return wrong_version("A worker", version.__version__, self.version)
        try:
            with tuned_process():
                return self.function()
        except (StochpeError, OSError) as error:
            return error


@contextmanager
def tuned_process() -> Iterator[None]:
    """While any task runs, use one BLAS thread, and keep freed memory for the next block.

    The last bits of a matrix product depend on how many threads share it. And Dask has glibc hand
    back every freed array at once, after which each new block pays for fresh pages.
    """
    global _running
    with _lock:
        if not _running:
            _blas_limit.enter_context(_blas().limit(limits=1))
            glibc = _glibc()
            if glibc is not None:
                glibc.mallopt(_M_MMAP_THRESHOLD, 32 << 20)
                glibc.mallopt(_M_TRIM_THRESHOLD, 128 << 20)
        _running += 1
    try:
        yield
    finally:
        with _lock:
            _running -= 1
            if not _running:
                _blas_limit.close()


@cache
def _blas() -> ThreadpoolController:
    return ThreadpoolController()


@cache
def _glibc() -> Any:
    library = ctypes.CDLL(None)
    return library if hasattr(library, "gnu_get_libc_version") else None

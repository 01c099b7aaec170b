"""Running tasks on a Dask client. Each leaves its result on disk, and returns only a small note."""

import threading
import uuid
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import CancelledError
from contextlib import ExitStack, contextmanager
from itertools import islice
from typing import Any, ClassVar

from threadpoolctl import threadpool_limits

from stochpe import version
from stochpe.errors import StochpeError
from stochpe.log import progress

#: The scheduler holds no more of one job's tasks than this, however long the run.
_MOST_IN_FLIGHT = 4096
_RESUME = "Finished parts are kept: give the same command again to do the rest."


class _Task:
    """Wraps a function, so that Dask does not search its arguments and a refusal is no crash."""

    _lock: ClassVar = threading.Lock()
    _running: ClassVar = 0
    _limit: ClassVar = ExitStack()

    def __init__(self, function: Callable[[], Any]) -> None:
        self.function = function
        self.version = version.__version__

    def __call__(self) -> Any:
        if self.version != version.__version__:
            return StochpeError(
                f"A worker has stochpe {version.__version__}, but this is {self.version}. "
                "Install one version everywhere."
            )
        try:
            with self._one_blas_thread():
                return self.function()
        except (StochpeError, OSError) as error:
            return error

    @classmethod
    @contextmanager
    def _one_blas_thread(cls) -> Iterator[None]:
        """The last bits of a matrix product depend on the number of threads that share it."""
        with cls._lock:
            if not cls._running:
                cls._limit.enter_context(threadpool_limits(1))
            cls._running += 1
        try:
            yield
        finally:
            with cls._lock:
                cls._running -= 1
                if not cls._running:
                    cls._limit.close()


def run_tasks(
    client: Any, description: str, functions: Iterable[Callable[[], Any]], count: int, done: int = 0
) -> list[Any]:
    """Call `count` functions on the cluster, and return their results in order.

    Dask itself redoes the task of a worker that is lost.
    """
    from distributed import KilledWorker, as_completed
    from distributed.comm import CommClosedError

    if not count:
        return []
    name = f"{description.split()[0].lower()}-{uuid.uuid4().hex}"
    waiting = enumerate(functions)
    results: list[Any] = [None] * count
    in_flight: dict[Any, int] = {}
    finished = as_completed(loop=client.loop)

    def submit(most: int) -> None:
        for number, function in islice(waiting, most):
            future = client.submit(_Task(function), key=f"{name}-{number}", priority=-number)
            in_flight[future] = number
            finished.add(future)

    try:
        with progress(description, done + count, done) as advance:
            submit(_MOST_IN_FLIGHT)
            for future in finished:
                result = results[in_flight.pop(future)] = future.result()
                if isinstance(result, Exception):
                    raise result
                future.release()
                advance()
                submit(1)
    except KilledWorker:
        raise StochpeError(
            f"One task was running on several workers as they died. If they ran out of memory or "
            f"time, give them more. {_RESUME}"
        ) from None
    except (CancelledError, CommClosedError):
        raise StochpeError(f"The job was cancelled, or its scheduler was lost. {_RESUME}") from None
    finally:
        for future in in_flight:
            future.release()
    return results

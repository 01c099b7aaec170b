"""What a worker's process needs for its tasks to be both repeatable and fast."""

import ctypes
import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from functools import cache
from typing import Any

import scipy.linalg  # noqa: F401  (loads SciPy's own BLAS, so that the controller finds it)
from threadpoolctl import ThreadpoolController

_M_TRIM_THRESHOLD, _M_MMAP_THRESHOLD = -1, -3
_lock, _limit, _running = threading.Lock(), ExitStack(), 0


@contextmanager
def tuned_process() -> Iterator[None]:
    """While any task runs, use one BLAS thread, and keep freed memory for the next block.

    The last bits of a matrix product depend on how many threads share it. And Dask has glibc hand
    back every freed array at once, after which each new block pays for fresh pages.
    """
    global _running
    with _lock:
        if not _running:
            _limit.enter_context(_blas().limit(limits=1))
            if glibc := _glibc():
                glibc.mallopt(_M_MMAP_THRESHOLD, 32 << 20)
                glibc.mallopt(_M_TRIM_THRESHOLD, 128 << 20)
        _running += 1
    try:
        yield
    finally:
        with _lock:
            _running -= 1
            if not _running:
                _limit.close()


@cache
def _blas() -> ThreadpoolController:
    return ThreadpoolController()


@cache
def _glibc() -> Any:
    library = ctypes.CDLL(None)
    return library if hasattr(library, "gnu_get_libc_version") else None

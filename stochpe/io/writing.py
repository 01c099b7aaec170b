"""Writing single files so that they are whole or absent, and saying clearly when that fails.

Locks that span a cluster's nodes where the file system allows, and end with their process.

They only turn a second run away politely. An output is kept whole by renames, which need no lock.
"""

import errno
import fcntl
import hashlib
import json
import os
import shutil
import struct
import time
import uuid
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import IO, Any
from weakref import WeakSet

from stochpe.errors import StochpeError
from stochpe.log import logger


def digest(value: object) -> str:
    return hashlib.sha256(json.dumps(value, sort_keys=True).encode()).hexdigest()[:16]


@contextmanager
def whole_file(path: Path) -> Iterator[Path]:
    """Yield a temporary name to write to, which becomes `path` if the writing succeeds."""
    temporary = path.with_name(f".{uuid.uuid4().hex}{path.suffix}")
    try:
        yield temporary
        temporary.replace(path)
    finally:
        temporary.unlink(missing_ok=True)


def write_private(path: Path, content: bytes, group: int | None = None) -> None:
    """Write a whole file that at no moment can be read but by its owner and the group."""
    with whole_file(path) as temporary:
        with open(os.open(temporary, os.O_WRONLY | os.O_CREAT | os.O_EXCL, 0o600), "wb") as file:
            file.write(content)
        if group is not None:
            os.chown(temporary, -1, group)
            temporary.chmod(0o640)


def discard(folder: Path, bin_: Path) -> None:
    """Delete a folder if it is there. It first moves into `bin_`, so none sees it half gone."""
    with suppress(FileNotFoundError):
        shutil.rmtree(folder.rename(bin_ / f".{uuid.uuid4().hex}"), ignore_errors=True)


def write_json(path: Path, value: object) -> None:
    with whole_file(path) as temporary:
        temporary.write_text(json.dumps(value, indent=2, allow_nan=False) + "\n")


def read_json(path: Path) -> Any:
    """Return what `write_json` wrote, or None if the file is absent or was cut short."""
    try:
        return json.loads(path.read_bytes())
    except (FileNotFoundError, NotADirectoryError, ValueError):
        return None


def check_space(folder: Path, needed: int, resolution: str = "lmax") -> None:
    free = shutil.disk_usage(folder).free
    if needed > free:
        raise StochpeError(
            f"The output needs {needed / 1e9:.3g} GB, but the disk of {folder} has "
            f"{free / 1e9:.3g} GB free. Free some space, write elsewhere, or ask for less "
            f"(a lower {resolution} or a narrower band)."
        )


@contextmanager
def writing(out: Path) -> Iterator[None]:
    """Turn the system's errors on writing `out` into refusals."""
    try:
        yield
    except OSError as error:
        if error.errno in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG):
            raise StochpeError(
                f"The disk or quota that holds {out} is full. Free some space and run the same "
                "command again: finished parts are kept."
            ) from None
        if error.errno in (errno.EACCES, errno.EROFS, errno.ENOTDIR, errno.EEXIST, errno.ENOENT):
            raise StochpeError(
                f"{out} cannot be written: {error.strerror} ({error.filename}). Choose a place "
                "that you, and any workers, can write to."
            ) from None
        raise


#: Linux's `struct flock`: type, whence, start, length (0 is the whole file) and process.
_RECORD = struct.Struct("hhqqi4x")
#: Unlike `flock`, these reach other nodes on GPFS. Unlike `lockf`, they also keep threads apart.
_HAS_RECORD_LOCKS = hasattr(fcntl, "F_OFD_SETLK")
_HELD = (errno.EAGAIN, errno.EACCES)
#: A run that was killed may take an instant to go.
_TRIES = 10
_OPEN: WeakSet[IO[str]] = WeakSet()


class BusyError(StochpeError):
    """Another run holds the output."""


@contextmanager
def locked(path: Path, refusal: str) -> Iterator[None]:
    """Hold the lock of a file, which is made if need be, and which the holder may remove."""
    with writing(path.parent):
        file = path.open("a")
    with file:
        _OPEN.add(file)
        if not _acquire(file, path):
            raise BusyError(refusal)
        yield


def _acquire(file: IO[str], path: Path) -> bool:
    for _ in range(_TRIES):
        try:
            _take(file)
            return os.path.samestat(os.fstat(file.fileno()), path.stat())
        except FileNotFoundError:  # the run that held it has just ended, and removed it
            break
        except OSError as error:
            if error.errno not in _HELD:
                logger.warning(
                    "%s cannot be locked (%s), so a second run there would displace this one.",
                    path.parent,
                    error.strerror,
                )
                return True
        time.sleep(0.05)
    return False


def _let_go() -> None:
    """Keep a forked process, which may outlive this one, from sharing its locks."""
    for file in _OPEN:
        file.close()


os.register_at_fork(after_in_child=_let_go)


def _take(file: IO[str]) -> None:
    if _HAS_RECORD_LOCKS:
        fcntl.fcntl(file, fcntl.F_OFD_SETLK, _RECORD.pack(fcntl.F_WRLCK, os.SEEK_SET, 0, 0, 0))
    else:
        fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)


def is_locked(path: Path) -> bool:
    try:
        with path.open() as file:
            if not _HAS_RECORD_LOCKS:
                fcntl.flock(file, fcntl.LOCK_SH | fcntl.LOCK_NB)
                return False
            question = _RECORD.pack(fcntl.F_RDLCK, os.SEEK_SET, 0, 0, 0)
            answer = _RECORD.unpack(fcntl.fcntl(file, fcntl.F_OFD_GETLK, question))
            return bool(answer[0] != fcntl.F_UNLCK)
    except OSError as error:
        return isinstance(error, BlockingIOError)

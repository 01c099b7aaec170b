"""Writing files so that they are whole or absent, and saying clearly when that fails.

An output is kept whole by renames, which need no lock. The locks here only turn a second run away
politely. They span a cluster's nodes where the file system allows, and end with their process.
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

#: Linux's `struct flock`: type, whence, start, length (0 is the whole file) and process.
_LOCK_RECORD = struct.Struct("hhqqi4x")
#: Unlike `flock`, these reach other nodes on GPFS. Unlike `lockf`, they also keep threads apart.
_HAS_RECORD_LOCKS = hasattr(fcntl, "F_OFD_SETLK")
#: The errors by which a lock is held by another.
_HELD = (errno.EAGAIN, errno.EACCES)
#: A run that was killed may take an instant to go.
_TRIES = 10
_open_locks: WeakSet[IO[str]] = WeakSet()


class BusyError(StochpeError):
    """Another run holds the output."""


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
        descriptor = os.open(temporary, os.O_WRONLY | os.O_CREAT | os.O_EXCL, 0o600)
        with open(descriptor, "wb") as file:
            file.write(content)
        if group is not None:
            os.chown(temporary, -1, group)
            temporary.chmod(0o640)


def discard(folder: Path, bin_: Path) -> None:
    """Delete a folder if it is there. It first moves into `bin_`, so none sees it half gone."""
    with suppress(FileNotFoundError):
        hidden = folder.rename(bin_ / f".{uuid.uuid4().hex}")
        shutil.rmtree(hidden, ignore_errors=True)


def write_json(path: Path, value: object) -> None:
    with whole_file(path) as temporary:
        temporary.write_text(json.dumps(value, indent=2, allow_nan=False) + "\n")


def read_json(path: Path) -> Any:
    """Return what `write_json` wrote, or None if the file is absent or was cut short."""
    try:
        return json.loads(path.read_bytes())
    except (FileNotFoundError, NotADirectoryError, ValueError):
        return None


def root_attributes(root: Path) -> dict[str, Any]:
    """Return the attributes of a Zarr directory of format 3, or none if they cannot be read.

    This does not import Zarr, which the command line cannot wait for.
    """
    try:
        return dict(json.loads((root / "zarr.json").read_bytes())["attributes"])
    except (OSError, ValueError, KeyError, TypeError):
        return {}


def digest(value: object) -> str:
    """Return a short checksum of anything that JSON can hold."""
    return hashlib.sha256(json.dumps(value, sort_keys=True).encode()).hexdigest()[:16]


def check_space(folder: Path, needed: int, resolution: str = "lmax") -> None:
    """Refuse an output of `needed` bytes if it cannot fit. `resolution` is what sets its size."""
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


# Locks


@contextmanager
def locked(path: Path, refusal: str) -> Iterator[None]:
    """Hold the lock of a file, which is made if need be, and which the holder may remove."""
    with writing(path.parent):
        file = path.open("a")
    with file:
        _open_locks.add(file)
        if not _acquire(file, path):
            raise BusyError(refusal)
        yield


def _acquire(file: IO[str], path: Path) -> bool:
    """Say whether this run may go on: it has the lock, or the file system has no locks."""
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


def _take(file: IO[str]) -> None:
    if _HAS_RECORD_LOCKS:
        fcntl.fcntl(file, fcntl.F_OFD_SETLK, _whole_file_record(fcntl.F_WRLCK))
    else:
        fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)


def is_locked(path: Path) -> bool:
    """Say whether some run holds the lock of a file."""
    try:
        with path.open() as file:
            if not _HAS_RECORD_LOCKS:
                fcntl.flock(file, fcntl.LOCK_SH | fcntl.LOCK_NB)
                return False
            answer = fcntl.fcntl(file, fcntl.F_OFD_GETLK, _whole_file_record(fcntl.F_RDLCK))
            lock_type, *_ = _LOCK_RECORD.unpack(answer)
            return bool(lock_type != fcntl.F_UNLCK)
    except OSError as error:
        return isinstance(error, BlockingIOError)


def _whole_file_record(lock_type: int) -> bytes:
    return _LOCK_RECORD.pack(lock_type, os.SEEK_SET, 0, 0, 0)


def _let_go() -> None:
    """Keep a forked process, which may outlive this one, from sharing its locks."""
    for file in _open_locks:
        file.close()


os.register_at_fork(after_in_child=_let_go)

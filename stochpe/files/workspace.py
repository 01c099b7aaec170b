"""The folder beside an output in which it is built, so that the output is whole or absent.

    OUT.partial/lock           held by the one run that may work here
    OUT.partial/job.json       what is being made, from what
    OUT.partial/error.json     why the last run stopped, if it knew
    OUT.partial/DIGEST/        that job's finished parts; DIGEST/output becomes OUT
    OUT.partial/replaced       the old OUT, for an instant, in a forced run

A task that outlives its run can write only under its own job's digest, so jobs never mix.
"""

import fcntl
import json
import os
import shutil
import time
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import IO, Any

from stochpe.errors import StochpeError
from stochpe.files.sealed import root_attributes
from stochpe.files.text import PathLike
from stochpe.files.writing import digest, read_json, write_json, writing

_TRIES_TO_LOCK = 10


class BusyError(StochpeError):
    """Another run holds the output."""


def partial_folder(out: Path) -> Path:
    return out.with_name(out.name + ".partial")


@contextmanager
def workspace(out: PathLike, job: Mapping[str, Any], force: bool) -> Iterator[Path]:
    """Yield the folder of `job`, new or as an earlier run left it, then publish its `output`.

    `job` holds everything that the output depends on. If the block raises, the folder stays, and
    so does any old output.
    """
    out = Path(out).expanduser().resolve()
    partial = partial_folder(out)
    job = json.loads(json.dumps(job))
    folder = partial / digest(job)
    with writing(out), _locked(partial):
        if (partial / "replaced").exists() and not out.exists():
            (partial / "replaced").rename(out)
        try:
            _check_replaceable(out, force)
            _claim(partial, job, force)
            folder.mkdir(exist_ok=True)
            (partial / "error.json").unlink(missing_ok=True)
            yield folder
            _check_replaceable(out, force)  # something may have been put there meanwhile
            _publish(folder / "output", out, partial / "replaced")
        except BaseException as error:
            if isinstance(error, StochpeError) and folder.is_dir():
                with suppress(OSError):
                    write_json(partial / "error.json", str(error))
            if not any(partial.glob("*/parts/*")) and not (partial / "replaced").exists():
                _remove(partial)
            raise
        _remove(partial)


@contextmanager
def _locked(partial: Path) -> Iterator[None]:
    """Hold the folder's lock. The system releases it if this process dies."""
    if partial.is_dir() and any(partial.iterdir()) and not (partial / "lock").exists():
        raise StochpeError(f"{partial} is in the way, and is not stochpe's. Move it.")
    partial.mkdir(parents=True, exist_ok=True)
    with (partial / "lock").open("a") as lock:
        if not _acquire(lock, partial):
            raise BusyError(
                f"Another run is writing {partial.with_suffix('')}. "
                "Wait for it to end, or choose another output."
            )
        try:
            yield
        finally:
            lock.close()  # NFS keeps a removed file, and so its folder, until it is closed
            with suppress(OSError):
                partial.rmdir()


def _acquire(lock: IO[str], partial: Path) -> bool:
    for _ in range(_TRIES_TO_LOCK):  # `is_running` holds the lock for an instant
        try:
            fcntl.flock(lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
            return os.path.samestat(os.fstat(lock.fileno()), (partial / "lock").stat())
        except BlockingIOError:
            time.sleep(0.05)
        except FileNotFoundError:  # the run that held it has just ended, and removed it
            break
        except OSError as error:
            raise StochpeError(
                f"{partial} cannot be locked: {error.strerror}. Write to a file system with locks."
            ) from None
    return False


def is_running(out: Path) -> bool:
    """Say whether some run, on any machine, is writing `out`."""
    try:
        with (partial_folder(out) / "lock").open() as lock:
            fcntl.flock(lock, fcntl.LOCK_SH | fcntl.LOCK_NB)
    except BlockingIOError:
        return True
    except OSError:
        pass
    return False


def is_ours(out: Path) -> bool:
    return str(root_attributes(out).get("format")).startswith("stochpe")


def unfinished_job(out: Path) -> dict[str, Any]:
    """Return the job that has begun to make `out`, or nothing."""
    return dict(read_json(partial_folder(out) / "job.json") or {})


def last_error(out: Path) -> Any:
    return read_json(partial_folder(out) / "error.json")


def check_startable(out: Path, job: Mapping[str, Any], force: bool) -> None:
    """Make the checks of `workspace`, for a job that is to start elsewhere, and change nothing."""
    _check_replaceable(out, force)
    if not force:
        _check_same_job(partial_folder(out), json.loads(json.dumps(job)))
    existing = next(folder for folder in out.parents if folder.exists())
    if not (existing.is_dir() and os.access(existing, os.W_OK)):
        raise StochpeError(f"{out} cannot be made, as {existing} cannot be written to. Move it.")


def _check_replaceable(out: Path, force: bool) -> None:
    if not out.exists() or (out.is_dir() and not any(out.iterdir())):
        return
    if not is_ours(out):
        raise StochpeError(
            f"{out} exists and is not an output of stochpe, so not even --force replaces it. "
            "Remove it yourself, or choose another output."
        )
    if not force:
        raise StochpeError(f"{out} exists. Choose another output, or replace it with --force.")


def _check_same_job(partial: Path, job: dict[str, Any]) -> None:
    if (earlier := read_json(partial / "job.json")) not in (None, job):
        changed = [key for key in job | earlier if job.get(key) != earlier.get(key)]
        raise StochpeError(
            f"An unfinished job in {partial} differs from this one in: {', '.join(changed)}. "
            "Repeat its command to finish it, or discard it and start afresh with --force."
        )


def _claim(partial: Path, job: dict[str, Any], force: bool) -> None:
    if not force:
        _check_same_job(partial, job)
    if read_json(partial / "job.json") != job:
        _empty(partial)
        write_json(partial / "job.json", job)


def _publish(output: Path, out: Path, replaced: Path) -> None:
    shutil.rmtree(replaced, ignore_errors=True)
    if out.exists():
        out.rename(replaced)
    try:
        output.rename(out)
    finally:
        if replaced.exists() and not out.exists():
            replaced.rename(out)


def _empty(partial: Path) -> None:
    """Delete all but the lock."""
    (partial / "job.json").unlink(missing_ok=True)
    for entry in partial.iterdir():
        if entry.is_dir():
            shutil.rmtree(entry, ignore_errors=True)
        elif entry.name != "lock":
            entry.unlink()


def _remove(partial: Path) -> None:
    _empty(partial)
    if [entry.name for entry in partial.iterdir()] == ["lock"]:
        (partial / "lock").unlink()

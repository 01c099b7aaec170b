"""The folder beside an output in which it is built, so that the output is whole or absent.

    OUT.partial/lock           held by the one run that may work here
    OUT.partial/job.json       what is being made, from what
    OUT.partial/error.json     why the last run stopped, if it knew
    OUT.partial/DIGEST-RUN/    that job's finished parts; its `output` becomes OUT
    OUT.partial/replaced       the old OUT, for an instant, in a forced run

A run takes over its job's folder by renaming it, to a name that no other run knows. So two runs
never write to one path, even where locks do not work, or where a task outlives its run.
"""

import json
import os
import uuid
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

from stochpe.errors import StochpeError, UnusableError
from stochpe.files.locks import BusyError, is_locked, locked
from stochpe.files.ownership import added_to, is_our_store
from stochpe.files.text import PathLike
from stochpe.files.writing import digest, discard, read_json, write_json, writing

#: Tells a job's folder from what the tasks of a displaced run have made under its old name.
_MARK = "begun"


def partial_folder(out: Path) -> Path:
    return out.with_name(out.name + ".partial")


@contextmanager
def workspace(out: PathLike, job: Mapping[str, Any], force: bool) -> Iterator[Path]:
    """Yield the folder of `job`, new or as an earlier run left it, then publish its `output`.

    `job` holds everything that the output depends on. If the block raises, any old output stays,
    and so do the finished parts, unless the inputs have proved unusable and so must change.
    """
    out = Path(out).expanduser().resolve()
    partial = partial_folder(out)
    job = json.loads(json.dumps(job))
    with writing(out), _locked(partial):
        if (partial / "replaced").exists() and not out.exists():
            (partial / "replaced").rename(out)
        folder = None
        try:
            _check_replaceable(out, force)
            folder = _claim(partial, job, force)
            yield folder
            (folder / _MARK).stat()
            _check_replaceable(out, force)  # something may have been put there meanwhile
            _publish(folder / "output", out, partial / "replaced")
        except BaseException as error:
            if folder and isinstance(error, Exception) and not (folder / _MARK).exists():
                discard(folder, partial)
                raise BusyError(
                    f"Another run has taken over {out}, or its unfinished work was removed. "
                    "This run wrote nothing there."
                ) from None
            if folder and isinstance(error, UnusableError):
                discard(folder, partial)
            elif folder and isinstance(error, StochpeError):
                with suppress(OSError):
                    write_json(partial / "error.json", str(error))
            if not any(partial.glob("[!.]*/parts/*")) and not (partial / "replaced").exists():
                _remove(partial)
            raise
        _remove(partial)


@contextmanager
def _locked(partial: Path) -> Iterator[None]:
    if partial.is_dir() and any(partial.iterdir()) and not (partial / "lock").exists():
        raise StochpeError(f"{partial} is in the way, and is not stochpe's. Move it.")
    partial.mkdir(parents=True, exist_ok=True)
    refusal = (
        f"Another run is writing {partial.with_suffix('')}. "
        "Wait for it to end, or choose another output."
    )
    try:
        with locked(partial / "lock", refusal):
            yield
    finally:  # NFS keeps a removed file, and so its folder, until it is closed
        with suppress(OSError):
            partial.rmdir()


def is_running(out: Path) -> bool:
    """Say whether some run, on any machine, is writing `out`."""
    return is_locked(partial_folder(out) / "lock")


def job_folder(partial: Path, job: Mapping[str, Any]) -> Path | None:
    """Return the folder in which a job has begun, whichever run has it now."""
    return next((mark.parent for mark in partial.glob(f"{digest(job)}-*/{_MARK}")), None)


def unfinished_job(out: Path) -> dict[str, Any]:
    """Return the job that has begun to make `out`, or nothing."""
    return dict(read_json(partial_folder(out) / "job.json") or {})


def last_error(out: Path) -> str | None:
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
    if not is_our_store(out):
        raise StochpeError(
            f"{out} exists and is not an output of stochpe, so not even --force replaces it. "
            "Remove it yourself, or choose another output."
        )
    if not force:
        raise StochpeError(f"{out} exists. Choose another output, or replace it with --force.")
    if added := added_to(out):
        more = f" and {len(added) - 1} more" * (len(added) > 1)
        raise StochpeError(
            f"{out} holds {added[0]}{more}, which stochpe did not write, so not even --force "
            "replaces it. Move what is yours, or choose another output."
        )


def _check_same_job(partial: Path, job: dict[str, Any]) -> None:
    if (earlier := read_json(partial / "job.json")) not in (None, job):
        changed = [key for key in job | earlier if job.get(key) != earlier.get(key)]
        raise StochpeError(
            f"An unfinished job in {partial} differs from this one in: {', '.join(changed)}. "
            "Repeat its command to finish it, or discard it and start afresh with --force."
        )


def _claim(partial: Path, job: dict[str, Any], force: bool) -> Path:
    if not force:
        _check_same_job(partial, job)
    if read_json(partial / "job.json") != job:
        _empty(partial)
        write_json(partial / "job.json", job)
    (partial / "error.json").unlink(missing_ok=True)
    folder = partial / f"{digest(job)}-{uuid.uuid4().hex[:12]}"
    earlier = job_folder(partial, job)
    for dead in {path for path in partial.iterdir() if path.is_dir()} - {earlier}:
        discard(dead, partial)
    if earlier:
        earlier.rename(folder)
    else:
        folder.mkdir()
        (folder / _MARK).touch()
    for unfinished in filter(Path.is_file, folder.glob("parts/**/.*")):  # of killed workers
        unfinished.unlink(missing_ok=True)
    return folder


def _publish(output: Path, out: Path, replaced: Path) -> None:
    discard(replaced, replaced.parent)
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
    for entry in list(partial.iterdir()):
        if entry.is_dir():
            discard(entry, partial)
        elif entry.name != "lock":
            entry.unlink(missing_ok=True)


def _remove(partial: Path) -> None:
    with suppress(FileNotFoundError):  # where locks do not work, another run may be doing the same
        _empty(partial)
        if [entry.name for entry in partial.iterdir()] == ["lock"]:
            (partial / "lock").unlink()

"""The folder into which an analysis writes. `summary.json` is written last, and marks it whole."""

import os
import shutil
import uuid
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING

from stochpe.errors import StochpeError
from stochpe.files.locks import BusyError, locked
from stochpe.files.text import PathLike
from stochpe.files.writing import discard, read_json, write_json, writing
from stochpe.report.repeat import Call
from stochpe.report.tables import Summary

if TYPE_CHECKING:
    from stochpe.report.writer import Report

_SUMMARY = "summary.json"
#: Lists the files that each command last wrote in the folder.
_WRITTEN = ".stochpe-files.json"
_DRAFT = ".draft-"
#: The kinds of file that a user may keep there under a name of ours, such as an input.
_USERS_KINDS = (".csv", ".fits", ".pdf", ".tex")


def prepare(out: PathLike, clash: str | None = None) -> Path:
    """Make the folder before the work starts, so that a bad path costs no time.

    `clash` is a file of another command, some of whose files have the same names as this one's.
    """
    folder = Path(out).expanduser()
    with writing(folder):
        if clash and (folder / clash).exists():
            raise StochpeError(
                f"{out} holds another command's maps, and only some would be replaced. Choose "
                "another output."
            )
        if (folder / "zarr.json").exists():
            raise StochpeError(
                f"{out} is a store, not a folder for results. Choose another output."
            )
        folder.mkdir(parents=True, exist_ok=True)
        if not os.access(folder, os.W_OK):
            raise StochpeError(f"{out} cannot be written to. Choose another output.")
    return folder


@contextmanager
def exclusive(folder: Path) -> Iterator[None]:
    """Keep a second fit out of the folder."""
    with locked(
        lock := folder / ".lock", f"Another fit is writing {folder}. Choose another output."
    ):
        try:
            yield
        finally:
            lock.unlink(missing_ok=True)


@contextmanager
def reporting(folder: Path, call: Call, summary: Summary, *own: str) -> Iterator["Report"]:
    """Yield a report, whose files and summary then replace the command's results in `folder`.

    The summary may be filled in meanwhile. `own` are the patterns of files that are this command's
    even where no list says so, as in a folder that release 0.1 wrote.
    """
    from stochpe.report.writer import Report

    with results(folder, summary, call.command, *own) as draft:
        there = {path.name for path in folder.iterdir() if path.suffix in _USERS_KINDS}
        taken = there.difference(_matching(folder, own), *_written(folder).values())
        yield (report := Report(draft, call, summary, taken))
        report.finish()


@contextmanager
def results(folder: Path, summary: Summary, command: str, *own: str) -> Iterator[Path]:
    """Yield a draft folder, whose files then replace those that the command wrote in `folder`.

    No summary stands beside files of another run, with or without locks: every change to `folder`
    is a rename to or from the draft, and a run first takes away the draft of any other.
    """
    draft = folder / f"{_DRAFT}{uuid.uuid4().hex}"
    with writing(folder):
        (draft / "old").mkdir(parents=True)
        try:
            (new := draft / "new").mkdir()
            yield new
            names = sorted(os.listdir(new))
            write_json(new / _SUMMARY, summary)
            (draft / "old").stat()  # a library may have made `new` again, after it was taken
            for other in set(folder.glob(f"{_DRAFT}*")) - {draft}:
                discard(other, draft)
            written = _written(folder)
            stale = {_SUMMARY, *written.get(command, ()), *_matching(folder, own)}
            others = {key: sorted(set(some) - set(names)) for key, some in written.items()}
            write_json(new / _WRITTEN, others | {command: names})
            for name in sorted(stale.intersection(os.listdir(folder)), key=_SUMMARY.__ne__):
                (folder / name).replace(draft / "old" / name)
            for name in (_WRITTEN, *names, _SUMMARY):
                (new / name).replace(folder / name)
        except OSError:
            if (draft / "old").exists():
                raise
            raise BusyError(f"Another run has written {folder}. Choose another output.") from None
        finally:
            shutil.rmtree(draft, ignore_errors=True)


def _matching(folder: Path, patterns: tuple[str, ...]) -> list[str]:
    return [path.name for pattern in patterns for path in folder.glob(pattern)]


def _written(folder: Path) -> dict[str, list[str]]:
    found = read_json(folder / _WRITTEN)
    return found if isinstance(found, dict) else {}

"""The folder into which an analysis writes. `summary.json` is written last, and marks it whole."""

import os
import re
import shutil
import uuid
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING

from stochpe.errors import StochpeError
from stochpe.io.call_record import COPIES, RECORD, write_copies
from stochpe.io.ownership import LEDGER, SUMMARY, Ledger
from stochpe.io.text import PathLike
from stochpe.io.writing import BusyError, discard, is_locked, locked, write_json, writing
from stochpe.log import logger
from stochpe.report.repeat import Call, files_table
from stochpe.report.tables import Summary

if TYPE_CHECKING:
    from stochpe.report.writer import Report

#: The name of the hidden folder in which a run writes, until its results are whole.
_DRAFT = re.compile(r"\.draft-[0-9a-f]{32}")

_watcher: ContextVar[Callable[[Path, "Report"], None] | None] = ContextVar("watcher", default=None)


def prepare(out: PathLike, clash: str | None = None) -> Path:
    """Make the folder before the work starts, so that a bad path costs no time.

    `clash` is another command, some of whose files have the same names as this one's.
    """
    folder = make(out)
    with writing(folder):
        ledger = Ledger.of(folder)
        if clash and ledger.files_of(clash):
            raise StochpeError(
                f"{out} holds another command's maps, and only some would be replaced. Choose "
                "another output."
            )
        if not ledger.is_free(SUMMARY):
            raise StochpeError(
                f"{folder / SUMMARY} is not as stochpe wrote it, and would be taken for this "
                "run's summary. Move it, or choose another output."
            )
        _clear_dead_drafts(folder)
    return folder


def make(out: PathLike) -> Path:
    """Make a folder that can be written to, and is no store."""
    folder = Path(out).expanduser()
    with writing(folder):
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
    lock = folder / ".lock"
    with locked(lock, f"Another fit is writing {folder}. Choose another output."):
        try:
            yield
        finally:
            with suppress(FileNotFoundError):
                if not lock.lstat().st_size:  # otherwise it is the user's
                    lock.unlink()


@contextmanager
def reporting(folder: Path, call: Call, summary: Summary) -> Iterator["Report"]:
    """Yield a report, whose files and summary then replace the command's results in `folder`.

    The summary may be filled in meanwhile.
    """
    from stochpe.report.writer import Report

    with results(folder, summary, call.command) as draft:
        free_name = partial(_free_name, folder)
        call = replace(call, record_path=folder.absolute() / free_name(RECORD))
        report = Report(draft, call, summary, free_name)
        yield report
        if watcher := _watcher.get():
            watcher(folder, report)
        _keep_record(call.seeded(summary.get("seed")), report)
        report.finish()


@contextmanager
def watched(watcher: Callable[[Path, "Report"], None]) -> Iterator[None]:
    """Show each report, and its folder, to a function that may add to it before it is finished."""
    token = _watcher.set(watcher)
    try:
        yield
    finally:
        _watcher.reset(token)


def _keep_record(call: Call, report: "Report") -> None:
    """Write the call's record and the copies of its files, and list them on the page."""
    assert call.record_path
    record = call.folder_record()
    if any(file.is_kept for file in record.files):
        copies = report.path(COPIES)
        write_copies(copies, record.files, call.reading.files)
        record = record.model_copy(update={"copies": copies.name})
    write_json(report.folder / call.record_path.name, record.as_json())

    report.page.heading("What the run was given")
    report.page.table(call.options_table())
    if record.files:
        report.page.table(files_table(record))
    if record.obstacle:
        report.page.paragraph(f"stochpe rerun cannot repeat it, as {record.obstacle}.")


@contextmanager
def results(folder: Path, summary: Summary, command: str) -> Iterator[Path]:
    """Yield a draft folder, whose files then replace those that the command wrote in `folder`.

    No summary stands beside files of another run, with or without locks: every change to `folder`
    is a rename to or from the draft, and a run first takes away the draft of any other.
    """
    draft = _new_draft(folder)
    overtaken = f"Another run has written {folder}. Choose another output."
    with writing(folder):
        (draft / "old").mkdir(parents=True)
        try:
            with locked(draft / "lock", overtaken):
                (draft / "new").mkdir()
                yield draft / "new"
                write_json(draft / "new" / SUMMARY, summary)
                _publish(draft, folder, command)
        except OSError:
            if (draft / "old").exists():
                raise
            raise BusyError(overtaken) from None
        finally:
            shutil.rmtree(draft, ignore_errors=True)


def _publish(draft: Path, folder: Path, command: str) -> None:
    """Move the command's last files into the draft's `old`, and then those of its `new` out."""
    new = draft / "new"
    old = draft / "old"
    old.stat()  # a library may have made `new` again, after the draft was taken
    for other in set(_drafts(folder)) - {draft}:
        discard(other, draft)
    ledger = Ledger.of(folder)
    for name in os.listdir(new):  # the user may have taken a name while the run went on
        (new / name).rename(new / _free_name_in(ledger, name))
    # The old summary is the first to go, and the new one the last to come.
    names = sorted(os.listdir(new), key=lambda name: name == SUMMARY)
    stale = {*ledger.files_of(command), *filter(ledger.owns, names)}
    write_json(new / LEDGER, ledger.after(command, new))
    for name in sorted(stale, key=lambda name: name != SUMMARY):
        (folder / name).replace(old / name)
    for name in (LEDGER, *names):
        (new / name).replace(folder / name)


def _free_name(folder: Path, name: str) -> str:
    """Return what to call a file, so that it replaces none of the user's."""
    return _free_name_in(Ledger.of(folder), name)


def _free_name_in(ledger: Ledger, name: str) -> str:
    free = ledger.name_for(name)
    if free != name:
        logger.warning("%s was there already, and is kept. This run's is %s.", name, free)
    return free


def _new_draft(folder: Path) -> Path:
    return folder / f".draft-{uuid.uuid4().hex}"


def _drafts(folder: Path) -> list[Path]:
    return [path for path in folder.iterdir() if _DRAFT.fullmatch(path.name)]


def _clear_dead_drafts(folder: Path) -> None:
    """Give back the disk that a killed run took. Renaming comes first, in case it lives."""
    for draft in _drafts(folder):
        if not is_locked(draft / "lock"):
            with suppress(FileNotFoundError):
                shutil.rmtree(draft.rename(_new_draft(folder)), ignore_errors=True)

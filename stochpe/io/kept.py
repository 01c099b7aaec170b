"""Noting the files that a run reads, and serving a rerun the same bytes under the same names.

Every settings file and table is opened by `open_input`. A command's `Reading` then holds what it
read, for its result to keep. During a `replaying` block the names are those of the first run, and
the bytes are the kept ones, so no path in a model has to be rewritten and no name changes.
"""

import hashlib
import io
import os
import weakref
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, field
from functools import lru_cache
from pathlib import Path

from stochpe.errors import StochpeError

#: A larger file is known by its size and checksum alone.
LARGEST_COPY = 2**24
#: Bilby's noise curves are a part of Bilby, whose version is recorded.
_OF_BILBY = "bilby/gw/detector/noise_curves/*"

#: A `Reading` notes files for as long as its command holds it, so these references are weak.
_readings: ContextVar[tuple[weakref.ref["Reading"], ...]] = ContextVar("readings", default=())
_replay: ContextVar["Replay | None"] = ContextVar("replay", default=None)
_is_aside = ContextVar("is_aside", default=False)


@dataclass(frozen=True)
class FileRead:
    """A file as it was read, before any unpacking."""

    size: int
    sha256: str
    #: None if it is too large to keep.
    content: bytes | None = field(default=None, compare=False, repr=False)

    @classmethod
    def of(cls, content: bytes) -> "FileRead":
        kept = content if len(content) <= LARGEST_COPY else None
        return cls(len(content), hashlib.sha256(content).hexdigest(), kept)


class Reading:
    """The files that this thread reads from now on."""

    def __init__(self) -> None:
        #: By `name_of` each.
        self.files: dict[str, FileRead] = {}
        #: Those that were read twice, and had changed in between.
        self.changed: list[str] = []
        _readings.set(tuple(map(weakref.ref, [*_live_readings(), self])))

    def note(self, name: str, file: FileRead) -> None:
        if self.files.setdefault(name, file) != file:
            self.changed.append(name)


@dataclass(frozen=True)
class Replay:
    """What a rerun reads in place of the files that its first run named."""

    command: str
    #: By each file's name in the first run: its bytes, or where a large one is now.
    files: Mapping[str, bytes | Path]
    #: Where each store is now, by its name in the first run.
    stores: Mapping[str, Path]
    #: Where each was then, by where it is now. Both have their links followed.
    first_paths: Mapping[Path, Path]
    #: What identifies the data files of a reduction.
    data: Mapping[str, object] | None
    #: The first run's working folder and home, from which its settings may have taken names.
    cwd: str
    home: str
    #: How each file of a list was first spelt, by its name.
    spellings: Mapping[str, str]

    def first_name(self, path: Path) -> str | None:
        """Return the name under which the first run read a file or a store, if it did."""
        names = [path]
        for ours, theirs in [(working_folder(), self.cwd), (name_of("~"), self.home)]:
            if theirs and path.is_relative_to(ours):
                names.append(theirs / path.relative_to(ours))
        known = {*self.files, *self.stores}
        return next((str(name) for name in names if str(name) in known), None)


def working_folder() -> Path:
    """Return it, or the root if it has been deleted, when only absolute paths can work."""
    try:
        return Path.cwd()
    except FileNotFoundError:
        return Path(os.sep)


def name_of(path: str | os.PathLike[str]) -> Path:
    """Return a path made absolute. Any `..` stays, as it may follow a link."""
    return Path(os.path.expanduser(path)).absolute()


@contextmanager
def open_input(path: str | os.PathLike[str], most: int | None) -> Iterator[io.BufferedReader]:
    """Open a file that a user has named, and note it for the results of the running commands.

    No more than `most` bytes are taken from a pipe. With None the file is only glanced at, to tell
    its format, and is not noted.
    """
    name, source = _source(name_of(path))
    readings = [] if most is None or _is_passed_over(Path(name)) else _live_readings()
    is_kept = isinstance(source, bytes)
    with _in_memory(source) if isinstance(source, bytes) else source.open("rb") as file:
        if most is None or not readings:
            yield file
            return
        if is_kept or os.fstat(file.fileno()).st_size <= LARGEST_COPY:
            content = file.read(max(most, LARGEST_COPY))
            yield _in_memory(content)
            read = FileRead.of(content)
        else:
            assert isinstance(source, Path)
            before = _state(source)
            yield file
            read = _identify_once(source, before)
            if _state(source) != before:
                for reading in readings:
                    reading.changed.append(name)
    for reading in readings:
        reading.note(name, read)


def checksum_of(path: str | os.PathLike[str]) -> str:
    """Return the SHA-256 of a file that a user has named. In a rerun it is the kept one's."""
    with open_input(path, LARGEST_COPY) as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


def identify(path: Path) -> FileRead:
    """Return the size and checksum of the file that is really at this path."""
    with path.open("rb") as file:
        checksum = hashlib.file_digest(file, "sha256").hexdigest()
        return FileRead(file.tell(), checksum)


@lru_cache(maxsize=16)
def _identify_once(path: Path, state: tuple[int, ...]) -> FileRead:
    return identify(path)


def _state(path: Path) -> tuple[int, ...]:
    status = path.stat()
    return status.st_ino, status.st_size, status.st_mtime_ns, status.st_ctime_ns


@contextmanager
def aside() -> Iterator[None]:
    """Read files that no result keeps, such as a cluster's keys or the bulk of the data."""
    token = _is_aside.set(True)
    try:
        yield
    finally:
        _is_aside.reset(token)


@contextmanager
def replaying(replay: Replay) -> Iterator[None]:
    token = _replay.set(replay)
    try:
        yield
    finally:
        _replay.reset(token)


def current_replay() -> Replay | None:
    return _replay.get()


def is_replayed(path: str | os.PathLike[str]) -> bool:
    """Say whether this is a rerun, which has its own copy of the file."""
    replay = _replay.get()
    return replay is not None and replay.first_name(name_of(path)) in replay.files


def find_store(path: str | os.PathLike[str]) -> tuple[str, Path]:
    """Return the name by which a store is recorded, and where it is, as it may have moved."""
    named = name_of(path)
    replay = _replay.get()
    name = replay.first_name(named) if replay else None
    if replay and name is not None and name in replay.stores:
        return name, replay.stores[name]
    return str(named), named


def known_as(store: Path) -> Path:
    """Return a store's resolved path or, in a rerun, the one that it had in the first run.

    A result can depend on that path, as a calibration table may name a store by it.
    """
    replay = _replay.get()
    for now, then in replay.first_paths.items() if replay else ():
        if store.is_relative_to(now):
            return then / store.relative_to(now)
    return store


def check_data(command: str, found: Mapping[str, object] | None) -> None:
    """In a rerun of this command, refuse data files that are not those of the first run."""
    replay = _replay.get()
    if replay is None or replay.command != command or found == replay.data:
        return
    first, now = (
        "{files:,} files, {size:,} bytes, digest {digest}".format(**data) if data else "no files"
        for data in (replay.data, found)
    )
    raise StochpeError(
        f"The inputs have changed since the first run, which read other data ({first}; now {now}). "
        "Say where that data is, with --moved OLD=NEW."
    )


def _source(path: Path) -> tuple[str, bytes | Path]:
    """Return the name by which a file is recorded, and what is to be read for it."""
    replay = _replay.get()
    if replay is None:
        return str(path), path
    name = replay.first_name(path)
    if name is not None and name in replay.files:
        return name, replay.files[name]
    if _is_passed_over(path):
        return str(path), path
    raise StochpeError(
        f"The rerun needs {path}, which the result's record does not list. Run the command itself."
    )


def _is_passed_over(path: Path) -> bool:
    return _is_aside.get() or path.match(_OF_BILBY)


def _live_readings() -> list[Reading]:
    return [reading for reference in _readings.get() if (reading := reference())]


def _in_memory(content: bytes) -> io.BufferedReader:
    return io.BufferedReader(io.BytesIO(content))

"""The record of the call that made a result, with the copies of its small files.

A folder of results has it as `call.json`, with the copies in `inputs/`. A Zarr directory has both
in one attribute of its root, so that it holds no file that Zarr or an earlier release would not
expect. A record may come from anyone, so all that is read here is checked.
"""

import base64
import os
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Annotated, Any, Literal

import pydantic

from stochpe.errors import StochpeError
from stochpe.io.kept import LARGEST_COPY, FileRead, identify
from stochpe.io.ownership import CALL_ATTRIBUTE, SUMMARY, is_our_store, path_in
from stochpe.io.writing import digest, read_json, root_attributes

RECORD = "call.json"
COPIES = "inputs"
#: The most that the copies may take together. A store's are read whenever it is opened.
BYTES_IN_A_FOLDER = 2**26
BYTES_IN_A_STORE = 2**21
_VERSION = 1
#: The attributes of a baseline that enter an analysis, beside its arrays.
_ANALYSED = ("detectors", "observed", "dated")
#: Data files are read whole for their checksum up to this many, and this size in all.
_FILES_READ_WHOLE = 1000
_BYTES_READ_WHOLE = 2**27
#: Of more data, a piece from the middle of a few files is read.
_FILES_SAMPLED = 32
_BYTES_SAMPLED = 2**16


def _plain_name(name: str) -> str:
    if name in (os.curdir, os.pardir) or os.sep in name or "\0" in name:
        raise ValueError("it must be a name, and no path")
    return name


#: The name of something directly inside a folder.
_Name = Annotated[str, pydantic.AfterValidator(_plain_name)]


class _Strict(pydantic.BaseModel):
    model_config = pydantic.ConfigDict(frozen=True, extra="forbid")


class NamedFile(_Strict):
    """A file that the run read. One that has no copy was too large to keep."""

    path: str
    size: int
    sha256: str
    #: The name of its copy in a folder of results.
    copy_name: _Name = ""
    #: Its copy in a Zarr directory, as one or the other.
    text: str | None = None
    base64: str | None = None

    @property
    def is_kept(self) -> bool:
        return bool(self.copy_name) or self.text is not None or self.base64 is not None

    def is_at(self, path: Path) -> bool:
        has_its_size = path.is_file() and path.stat().st_size == self.size
        return has_its_size and identify(path).sha256 == self.sha256


class NamedStore(_Strict):
    """A store, or a folder of epochs, that the run read."""

    #: As the call or its settings name it.
    name: str
    #: Where it was found, and the path by which a calibration table knew it.
    path: str
    known_as: str
    digest: str


class DataStamp(_Strict):
    """What identifies the data files that a reduction read, wherever they are."""

    files: int
    size: int
    #: Whether the digest covers every byte, or the sizes of all and a sample of the bytes.
    read: Literal["whole", "sample"]
    digest: str


class CallRecord(_Strict):
    """All that a rerun needs. docs/review.md describes each key."""

    version: int
    command: str
    #: As the command's function takes them, with absolute paths, and with no `out`.
    arguments: dict[str, Any] = {}
    files: list[NamedFile] = []
    stores: list[NamedStore] = []
    data: DataStamp | None = None
    versions: dict[str, str] = {}
    #: Why it cannot be rerun, if it cannot.
    obstacle: str = ""
    #: How each file of a list was spelt, by its absolute path. `compare` may name a model so.
    spellings: dict[str, str] = {}
    #: The folders from which names in its settings were taken.
    cwd: str = ""
    home: str = ""
    #: Where a folder of results was written, and what its folder of copies is called.
    folder: str = ""
    copies: _Name = ""
    #: The subfolder of `out` that this result is, as for one study.
    within: _Name = ""
    #: The subfolders whose results this one gathers, and which are rerun in its place.
    steps: list[_Name] = []
    #: The same for two runs that should give the same numbers.
    id: str = ""

    @classmethod
    def of(cls, **fields: Any) -> "CallRecord":
        record = cls(version=_VERSION, **fields)
        places = {store.name: store.digest for store in record.stores}
        contents = [file.sha256 for file in record.files]
        identity = [record.command, _replaced(record.arguments, places), sorted(contents)]
        return record.model_copy(update={"id": digest([*identity, sorted(places.values())])})

    def as_json(self) -> dict[str, Any]:
        return self.model_dump(exclude_defaults=True)


def _replaced(value: object, words: Mapping[str, str]) -> object:
    if isinstance(value, dict):
        return {key: _replaced(item, words) for key, item in value.items()}
    if isinstance(value, list):
        return [_replaced(item, words) for item in value]
    return words.get(value, value) if isinstance(value, str) else value


# Writing


def files_for_folder(read: Mapping[str, FileRead]) -> list[NamedFile]:
    """Give each file that is to be kept a name of its own, which is its own name if it can be."""
    kept = _smallest(read, BYTES_IN_A_FOLDER)
    checksums: dict[str, str] = {}  # by the copy's name in one case, as some disks have only one
    files = []
    for path, file in read.items():
        name = ""
        if path in kept:
            name = next(
                name
                for name in _names_for(path)
                if checksums.setdefault(name.casefold(), file.sha256) == file.sha256
            )
        files.append(NamedFile(path=path, size=file.size, sha256=file.sha256, copy_name=name))
    return files


def files_for_store(read: Mapping[str, FileRead]) -> list[NamedFile]:
    """Put each file that is to be kept into its entry, as text if it is text."""
    kept = _smallest(read, BYTES_IN_A_STORE)
    files = []
    for path, file in read.items():
        copy = _as_json_text(kept[path]) if path in kept else {}
        files.append(NamedFile(path=path, size=file.size, sha256=file.sha256, **copy))
    return files


def _smallest(read: Mapping[str, FileRead], room: int) -> dict[str, bytes]:
    kept = {}
    for path, file in sorted(read.items(), key=lambda item: item[1].size):
        room -= file.size
        if file.content is not None and room >= 0:
            kept[path] = file.content
    return kept


def _names_for(path: str) -> Iterator[str]:
    name = Path(path).name
    yield name
    for number in range(2, 2**31):
        yield f"{number}-{name[-60:]}"


def _as_json_text(content: bytes) -> dict[str, str]:
    if b"\0" not in content:
        try:
            return {"text": content.decode()}
        except UnicodeDecodeError:
            pass
    return {"base64": base64.b64encode(content).decode()}


def write_copies(folder: Path, files: Sequence[NamedFile], read: Mapping[str, FileRead]) -> None:
    folder.mkdir()
    for file in files:
        if file.copy_name:
            (folder / file.copy_name).write_bytes(read[file.path].content or b"")


# Reading


def read_record(result: Path) -> CallRecord | None:
    """Return the record of a folder of results or a Zarr directory, if it has one."""
    if is_our_store(result):
        content = root_attributes(result).get(CALL_ATTRIBUTE)
    elif (path := file_of(result, RECORD)).is_file():
        content = read_json(path) or {}
    else:
        content = None
    if content is None:
        return None
    if isinstance(content, dict) and content.get("version", _VERSION) != _VERSION:
        raise StochpeError(f"{result} was made by a later stochpe. Upgrade, to rerun it.")
    try:
        return CallRecord.model_validate(content)
    except pydantic.ValidationError as error:
        fault = error.errors()[0]
        key = ".".join(map(str, fault["loc"]))
        raise StochpeError(
            f"The record of the call that made {result} is damaged at '{key:.60}': {fault['msg']}. "
            "Restore it from a copy."
        ) from None


def read_summary(result: Path) -> dict[str, Any]:
    """Return a folder's summary, or nothing if it has lost that."""
    summary = read_json(result / SUMMARY) if (result / SUMMARY).is_file() else None
    return summary if isinstance(summary, dict) else {}


def file_of(result: Path, name: str) -> Path:
    """Return a result's file of this name, even if it has been changed since."""
    path = path_in(result, name)
    return path if path.exists() else result / name


def copy_of(file: NamedFile, record: CallRecord, result: Path) -> bytes | None:
    """Return the bytes of a file's copy, if that is there and is as the run read it."""
    copy = result / record.copies / file.copy_name
    try:
        if file.text is not None:
            content = file.text.encode()
        elif file.base64 is not None:
            content = base64.b64decode(file.base64)
        elif copy.is_file() and copy.stat().st_size <= LARGEST_COPY:
            content = copy.read_bytes()
        else:
            return None
    except ValueError:
        return None
    return content if FileRead.of(content).sha256 == file.sha256 else None


# What is too large to keep


def digest_of_store(root: Path) -> str | None:
    """Return a digest of a sealed directory's checksums, sites and times, or of each epoch's.

    It needs no chunk to be read, as reading a store checks the chunks against those checksums.
    """
    attributes = root_attributes(root)
    seal = attributes.get("seal")
    if isinstance(seal, dict):
        chunks = {key: stamp for key, stamp in seal.items() if not key.endswith("zarr.json")}
        baselines = sorted({key.partition("/")[0] for key in chunks})
        records = [root_attributes(root / baseline) for baseline in baselines]
        return digest([chunks, [[record.get(key) for key in _ANALYSED] for record in records]])
    epochs = attributes.get("stores")
    if is_our_store(root) and isinstance(epochs, list):
        return digest([digest_of_store(root / name) for name in epochs])
    return None


def stamp_of_data(paths: Sequence[str]) -> DataStamp:
    """Identify some files and Zarr directories by their sizes and bytes, and not by their names."""
    sealed = []
    sizes = {}
    for path in paths:
        if not os.path.isdir(path):
            sizes[path] = _size(path)
        elif seal := digest_of_store(Path(path)):
            sealed.append(seal)
        else:
            files = sorted(filter(Path.is_file, Path(path).rglob("*")))
            sizes |= {str(file): _size(file) for file in files if file.name != ".DS_Store"}

    size = sum(sizes.values())
    is_small = len(sizes) <= _FILES_READ_WHOLE and size <= _BYTES_READ_WHOLE
    ordered = sorted(sizes, key=os.path.basename)
    chosen = ordered if is_small else ordered[:: max(len(ordered) // _FILES_SAMPLED, 1)]
    checksums = [_checksum(path, sizes[path], is_small) for path in chosen]
    return DataStamp(
        files=len(sizes) + len(sealed),
        size=size,
        read="whole" if is_small else "sample",
        digest=digest([sorted(sealed), sorted(sizes.values()), sorted(checksums)]),
    )


def _size(path: str | Path) -> int:
    try:
        return os.path.getsize(path)
    except OSError:  # a worker will report it
        return 0


def _checksum(path: str, size: int, whole: bool) -> str:
    try:
        if whole:
            return identify(Path(path)).sha256
        with open(path, "rb") as file:
            file.seek(max(size - _BYTES_SAMPLED, 0) // 2)
            return FileRead.of(file.read(_BYTES_SAMPLED)).sha256
    except OSError:
        return ""

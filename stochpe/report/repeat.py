"""The call that made a result: its record, and how it is written for a user to make it again."""

import datetime
import json
import math
import os
import platform
import shlex
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cache
from importlib import metadata
from pathlib import Path
from typing import Any

from stochpe.errors import StochpeError
from stochpe.io import kept
from stochpe.io.call_record import (
    CallRecord,
    NamedStore,
    digest_of_store,
    files_for_folder,
    files_for_store,
    stamp_of_data,
)
from stochpe.models.components import parse_component
from stochpe.models.model import Model, describe_model, model_table, parse_model
from stochpe.names import command_name
from stochpe.options import as_json, options_of
from stochpe.report.tables import Table
from stochpe.version import __version__

_RECORDED_PACKAGES = ("bilby", "dynesty", "numpy", "scipy", "xarray", "zarr", "lalsuite", "healpy")
#: The options that say where a result goes, which a rerun settles for itself.
OF_THE_OUTPUT = ("out", "force")
#: In a record, a table with only one of these keys stands for what JSON cannot hold.
_MODEL = "python_model"
_FLOAT = "python_float"


@cache
def versions() -> dict[str, str]:
    """Return the versions that every result records."""
    return {"stochpe": __version__} | {name: metadata.version(name) for name in _RECORDED_PACKAGES}


def versions_and_platform() -> dict[str, str]:
    return versions() | {"python": platform.python_version(), "machine": platform.machine()}


@dataclass(frozen=True)
class Call:
    """A command's function, what it was given, and the files and stores that it has read."""

    function: Callable[..., object]
    #: Those that differ from their defaults, in order, as `as_json` gives them.
    arguments: Mapping[str, object]
    cwd: Path = field(default_factory=kept.working_folder)
    reading: kept.Reading = field(default_factory=kept.Reading)
    stores: Sequence[NamedStore] = ()
    #: The subfolders whose results this call's result gathers.
    steps: Sequence[str] = ()
    #: Where its record is to be, once its result has a folder.
    record_path: Path | None = None

    @classmethod
    def of(cls, function: Callable[..., object], given: Mapping[str, object]) -> "Call":
        """Take the `locals()` of a command's function as it starts, before it reads any file."""
        arguments = {}
        paths = []
        for name, option in options_of(function).items():
            if option.flag.in_reports:
                value = as_json(given[name])
                if value not in (option.default, [], {}):
                    arguments[name] = value
                    if name != "out" and not option.is_data:
                        paths += option.paths_in(value)
        call = cls(function, arguments)
        if "out" not in arguments:
            return call
        for model in _models_in(arguments):
            _note_files(model, call.reading)
        return call.with_stores(paths)

    @property
    def command(self) -> str:
        return command_name(self.function.__name__)

    def with_arguments(self, **changes: object) -> "Call":
        return replace(self, arguments={**self.arguments, **changes})

    def seeded(self, seed: int | None) -> "Call":
        """Add the seed that was drawn, if any was."""
        return self if seed is None else self.with_arguments(seed=seed)

    def with_stores(self, paths: Sequence[str | Path]) -> "Call":
        """Note those of some paths that are stores."""
        stores = list(self.stores)
        for path in paths:
            name, found = kept.find_store(path)
            if digest := digest_of_store(found):
                known_as = str(kept.known_as(found.resolve()))
                stores.append(
                    NamedStore(name=name, path=str(found), known_as=known_as, digest=digest)
                )
        return replace(self, stores=stores)

    # Its record

    def folder_record(self) -> CallRecord:
        """Return the record for a folder of results."""
        assert self.record_path
        folder = self.record_path.parent
        is_out = folder == self._absolute(str(self.arguments["out"]))
        return self._record(
            files=files_for_folder(self.reading.files),
            spellings=self._spellings(),
            cwd=self._first_cwd,
            folder=str(folder),
            within="" if is_out else folder.name,
            steps=self.steps,
        )

    def zarr_record(self, data_paths: Sequence[str] = ()) -> dict[str, Any]:
        """Return the record for a Zarr directory that is made from these data files, if any.

        It says nothing of where the run was made, so one job gives the same bytes from anywhere.
        """
        files = files_for_store(self.reading.files)
        unread = [path for path in data_paths if path not in self.reading.files]
        data = stamp_of_data(unread) if unread else None
        kept.check_data(self.command, data.model_dump() if data else None)
        options = options_of(self.function)
        has_settings = any(options[name].has_table(value) for name, value in self.arguments.items())
        cwd = self._first_cwd if files and has_settings else ""
        return self._record(files=files, data=data, cwd=cwd).as_json()

    def _record(self, **fields: Any) -> CallRecord:
        options = options_of(self.function)
        arguments = {}
        obstacles = [f"{path} changed while it was in use" for path in self.reading.changed]
        for name, value in self.arguments.items():
            if name not in OF_THE_OUTPUT:
                located = options[name].with_paths(value, lambda path: str(self._absolute(path)))
                if options[name].is_data and isinstance(located, str):
                    located = [located]  # as the command line gives it
                try:
                    arguments[name] = _encoded(located, self.cwd)
                except _NotPlain as error:
                    obstacles.append(f"its `{name}` held {error}, which no file can keep")
        replay = kept.current_replay()
        home = replay.home if replay else os.path.expanduser("~")
        return CallRecord.of(
            command=self.command,
            arguments=arguments,
            stores=self.stores,
            versions=versions_and_platform(),
            obstacle=obstacles[0] if obstacles else "",
            home=home if self.reading.files else "",
            **fields,
        )

    def _absolute(self, path: str) -> Path:
        return self.cwd / os.path.expanduser(path)

    @property
    def _first_cwd(self) -> str:
        """A rerun's files keep the names that they had in the first run."""
        replay = kept.current_replay()
        return replay.cwd if replay else str(self.cwd)

    def _spellings(self) -> dict[str, str]:
        if replay := kept.current_replay():
            return dict(replay.spellings)
        options = options_of(self.function)
        lists = [
            options[name].paths_in(value)
            for name, value in self.arguments.items()
            if isinstance(value, list) and len(value) > 1
        ]
        spellings = {str(self._absolute(path)): path for paths in lists for path in paths}
        return {path: spelt for path, spelt in spellings.items() if path in self.reading.files}

    # As text

    def text(self) -> str:
        """Return what makes its result again, and leaves any folder of that result as it is."""
        if self.record_path is None:
            return self._as_typed()
        folder = self.record_path.parent
        record = self.folder_record()
        if record.obstacle:
            return self.with_arguments(out=f"{folder}-rerun")._as_typed()
        # The first line stays in the shell's own folder if that holds this result.
        return (
            f"grep -qs {record.id} {self.record_path.name} || cd {shlex.quote(str(folder))} &&\n"
            'stochpe rerun . --out "$PWD-rerun"'
        )

    def _as_typed(self) -> str:
        """Return it as a command or, if it took what no command can, as Python."""
        words = self._words()
        if words is not None:
            return f"cd {shlex.quote(str(self.cwd))}\n{shlex.join(words)}"
        lines = [
            "import os",
            "import stochpe",
            f"os.chdir({str(self.cwd)!r})",
            f"stochpe.{self.function.__name__}(",
            *(f"    {name}={_as_python(value)}," for name, value in self.arguments.items()),
            ")",
        ]
        return "\n".join(lines)

    def _words(self) -> list[str] | None:
        options = options_of(self.function)
        line = ["stochpe", self.command]
        for name, value in self.arguments.items():
            words = options[name].words(value)
            if words is None:
                return None
            line += words
        return line

    def options_table(self) -> Table:
        """Return each option that was given, as the command line or else Python spells it."""
        options = options_of(self.function)
        rows = []
        for name, value in self.arguments.items():
            if name not in OF_THE_OUTPUT:
                words = options[name].words(value)
                rows.append([name, _as_python(value) if words is None else shlex.join(words)])
        caption = f"The options of stochpe {self.command}, which was run in {self.cwd}."
        return Table(["Option", "Given as"], rows, caption)


def files_table(record: CallRecord) -> Table:
    """Return the files that a run read."""
    rows = []
    for file in record.files:
        copy = f"{record.copies}/{file.copy_name}" if file.copy_name else "too large to keep"
        rows.append([file.path, f"{file.size:,}", file.sha256[:16], copy])
    caption = "The files that it read. A rerun reads the copies, whatever has become of these."
    return Table(["File", "Bytes", "SHA-256 begins", "Copy"], rows, caption)


def _as_python(value: object) -> str:
    """A model may hold functions, so the page describes it, and here it is only named."""
    if isinstance(value, dict):
        return "{" + ", ".join(f"{key!r}: {_as_python(item)}" for key, item in value.items()) + "}"
    if isinstance(value, list):
        return f"[{', '.join(map(_as_python, value))}]"
    return "YOUR_MODEL" if isinstance(value, Model) else repr(value)


# Arguments that only Python can give


class _NotPlain(Exception):
    """Names what an argument holds that is not plain data."""


def _encoded(value: object, cwd: Path) -> Any:
    """Return an argument as JSON can hold it. `decoded` undoes this."""
    if isinstance(value, Model):
        return {_MODEL: _encoded(as_json(_located_table(value, cwd)), cwd)}
    if isinstance(value, float) and not math.isfinite(value):
        return {_FLOAT: str(value)}
    if isinstance(value, datetime.date):
        return value.isoformat()
    if isinstance(value, dict):
        return {str(key): _encoded(item, cwd) for key, item in value.items()}
    if isinstance(value, list):
        return [_encoded(item, cwd) for item in value]
    if isinstance(value, str | int | float | None):
        return value
    if hasattr(value, "rescale"):
        raise _NotPlain(f"a prior of Bilby's ({type(value).__name__})")
    if callable(value):
        raise _NotPlain(f"a Python function ({getattr(value, '__name__', type(value).__name__)})")
    raise _NotPlain(f"a Python object ({type(value).__name__})")


def decoded(value: object) -> Any:
    """Return a recorded argument as its function takes it. A model is parsed as a file's is."""
    if isinstance(value, list):
        return [decoded(item) for item in value]
    if not isinstance(value, dict):
        return value
    if value in ({_FLOAT: "inf"}, {_FLOAT: "-inf"}, {_FLOAT: "nan"}):
        return float(value[_FLOAT])
    table = {key: decoded(item) for key, item in value.items()}
    return parse_model(table[_MODEL], Path()) if list(table) == [_MODEL] else table


def _located_table(model: Model, cwd: Path) -> dict[str, Any]:
    """Return a model's table, with each file as an absolute `Path`."""
    table = model_table(model)
    components = [vars(parse_component(entry, cwd)) for entry in table["component"]]
    return table | {"component": components}


def _note_files(model: Model, reading: kept.Reading) -> None:
    """A model read its files when it was built, so see that they still hold what it then read."""
    leaves = _leaves(_located_table(model, kept.working_folder()))
    for path in [leaf for leaf in leaves if isinstance(leaf, Path)]:
        try:
            is_unchanged = kept.checksum_of(path) in json.dumps(describe_model(model), default=str)
        except (OSError, StochpeError):
            is_unchanged = False
        if not is_unchanged:
            reading.changed.append(str(path))


def _models_in(arguments: Mapping[str, object]) -> list[Model]:
    return [leaf for leaf in _leaves(arguments) if isinstance(leaf, Model)]


def _leaves(value: object) -> Iterator[object]:
    if isinstance(value, dict):
        value = list(value.values())
    if isinstance(value, list):
        for item in value:
            yield from _leaves(item)
    else:
        yield value

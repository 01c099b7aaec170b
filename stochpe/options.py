"""A command's options, read from the one place that declares them: its function's signature.

    def export(store: flags.Store, ..., lmax: Annotated[int | None, Flag("N", "Help.")] = None):

That parameter is the keyword `lmax`, the flag `--lmax N`, the key `lmax` of a job file, and a part
of the command that a report gives. `commands/flags.py` has the options that commands share.
"""

import inspect
import json
import os
from collections.abc import Callable, Mapping
from dataclasses import KW_ONLY, dataclass
from enum import Enum, auto
from functools import cache, wraps
from pathlib import Path
from types import NoneType, UnionType
from typing import Any, ParamSpec, TypeVar, Union, get_args, get_origin

import pydantic

from stochpe.io.exclusions import as_file_list, split_item
from stochpe.io.settings import Settings, spelling_forgiven

#: The default of an option that must be given.
REQUIRED: Any = inspect.Parameter.empty
_AS_IN_PYTHON: Any = object()
_P = ParamSpec("_P")
_R = TypeVar("_R")


class Syntax(Enum):
    """How an option's value is written on a command line and in a job file."""

    #: A number, a word, a pair of numbers, or a switch.
    PLAIN = auto()
    #: A path, or a list of them. In a job file it is relative to that file.
    FILE = auto()
    #: Paths that may each be for one baseline or detector: `--notch H1L1=FILE`.
    NAMED_FILES = auto()
    #: A list in one word: `--baselines H1L1,H1V1`.
    COMMAS = auto()
    #: A dictionary, with a flag for each item: `--channel ROLE=NAME`.
    PAIRS = auto()
    #: The same, where a value is read as TOML if it can be: `--sampler-option nlive=500`.
    TOML_PAIRS = auto()


#: What the command line reads for each syntax, unless a flag says otherwise.
_TYPED = {
    Syntax.FILE: Path,
    Syntax.NAMED_FILES: list[str],
    Syntax.COMMAS: str,
    Syntax.PAIRS: list[str],
    Syntax.TOML_PAIRS: list[str],
}


@dataclass(frozen=True, eq=False, repr=False)
class Flag:
    """What a parameter's name, type and default do not say about an option."""

    #: What stands for the value in the help. A switch has "".
    metavar: str
    help: str
    syntax: Syntax = Syntax.PLAIN
    _: KW_ONLY
    #: The type that the command line reads, where Python takes more. A list repeats the flag.
    typed: Any = None
    #: The command line's default, or `REQUIRED`, where it is not Python's.
    default: Any = _AS_IN_PYTHON
    #: By default the keyword, with -- in front and - for _.
    spellings: tuple[str, ...] = ()
    #: Whether it is given with no flag in front.
    positional: bool = False
    #: False for an option that a job's cluster settles.
    in_jobs: bool = True
    #: False for one that changes where the work is done, and never its result.
    in_reports: bool = True
    #: If the flag is given twice, whether the command runs for each value, and not just the last.
    runs_for_each: bool = False
    #: What to add to the warning that only the last value is used.
    if_repeated: str = ""

    def __repr__(self) -> str:  # short, as help() shows it in every signature
        return f"Flag({self.metavar!r})"


@dataclass(frozen=True)
class Option:
    """One parameter of a command's function."""

    name: str
    #: The whole `Annotated[...]`, which may hold pydantic's bounds too.
    annotation: Any
    #: Python's, or `REQUIRED`.
    default: Any
    flag: Flag

    @property
    def spellings(self) -> tuple[str, ...]:
        usual = self.name if self.flag.positional else "--" + self.name.replace("_", "-")
        return self.flag.spellings or (usual,)

    @property
    def typed(self) -> Any:
        """The type that the command line reads."""
        if stated := self.flag.typed or _TYPED.get(self.flag.syntax):
            return stated
        python_type = get_args(self.annotation)[0]
        if get_origin(python_type) in (Union, UnionType):
            [python_type] = set(get_args(python_type)) - {NoneType}
        return python_type

    @property
    def command_line_default(self) -> Any:
        return self.default if self.flag.default is _AS_IN_PYTHON else self.flag.default

    @property
    def is_files(self) -> bool:
        return self.flag.syntax in (Syntax.FILE, Syntax.NAMED_FILES)

    @property
    def is_data(self) -> bool:
        """Whether it names the inputs of a reduction, which may be folders and patterns."""
        return self.flag.positional and self.is_files and self.typed == list[str]

    def has_table(self, value: Any) -> bool:
        """Say whether a value gives settings as a dictionary, in place of their file."""
        if self.flag.syntax is not Syntax.FILE or self.typed == list[Path]:
            return False
        return any(
            isinstance(item, dict) for item in (value if isinstance(value, list) else [value])
        )

    def with_paths(self, value: Any, change: Callable[[str], object]) -> Any:
        """Return a value from `as_json`, with each path that it gives changed."""
        if not self.is_files:
            return value
        if self.flag.syntax is Syntax.NAMED_FILES:
            items = [(name, change(path)) for name, path in map(split_item, as_file_list(value))]
            return [f"{name}={path}" if name else str(path) for name, path in items]
        if isinstance(value, list):
            return [self.with_paths(item, change) for item in value]
        if isinstance(value, dict) and not self.has_table(value):  # files by name
            return {name: self.with_paths(item, change) for name, item in value.items()}
        return change(value) if isinstance(value, str) else value

    def paths_in(self, value: Any) -> list[str]:
        paths: list[str] = []
        self.with_paths(value, paths.append)
        return paths

    def words(self, value: Any) -> list[str] | None:
        """Return the words of a command line that give a value, or None if only Python can.

        The value is as `as_json` returns it.
        """
        syntax, flag = self.flag.syntax, self.spellings[0]
        if not _is_plain(value) or (syntax is Syntax.FILE and isinstance(value, dict)):
            return None
        if value is True:
            return [flag]

        if isinstance(value, list) and value and isinstance(value[0], list):  # a flag for each pair
            return [word for pair in value for word in (flag, *map(str, pair))]

        if syntax is Syntax.NAMED_FILES:
            items = as_file_list(value)
        elif isinstance(value, dict):
            write = _as_toml if syntax is Syntax.TOML_PAIRS else str
            items = [f"{key}={write(item)}" for key, item in value.items()]
        elif isinstance(value, list):
            items = [str(item) for item in value]
        else:
            items = [str(value)]

        if self.flag.positional:
            return [f"./{item}" if item.startswith("-") else item for item in items]
        if syntax is Syntax.COMMAS:
            return [flag, ",".join(items)]
        if get_origin(self.typed) is tuple:
            return [flag, *items]
        return [word for item in items for word in (flag, item)]


@cache
def options_of(function: Callable[..., object]) -> dict[str, Option]:
    """Return a command's options by their keywords, in the order of its signature."""
    options = {}
    for name, parameter in inspect.signature(function).parameters.items():
        flags = [note for note in get_args(parameter.annotation) if isinstance(note, Flag)]
        if not flags:
            raise TypeError(f"{function.__name__}'s {name} must be Annotated with a Flag.")
        options[name] = Option(name, parameter.annotation, parameter.default, flags[-1])
    return options


def as_json(value: object) -> Any:
    """Turn the paths, arrays and tuples in some arguments into what JSON holds.

    What has no such syntax, such as a `Model`, stays as it is.
    """
    if isinstance(value, os.PathLike):
        return os.fspath(value)
    if hasattr(value, "tolist"):
        return value.tolist()
    if isinstance(value, Mapping):
        return {key: as_json(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [as_json(item) for item in value]
    return value


def from_json(function: Callable[..., object], table: object, folder: Path) -> dict[str, Any]:
    """Return a command's arguments from a table of JSON or TOML, such as a job's.

    Keys and types are checked, defaults are filled in, and paths are taken from `folder`.
    """
    options = {name: option for name, option in options_of(function).items() if option.flag.in_jobs}
    fields = {name: (_type_in_a_table(option), option.default) for name, option in options.items()}
    arguments = dict(_settings(fields).of(table))
    for name, option in options.items():
        if option.is_files:
            arguments[name] = _absolute(arguments[name], option.flag.syntax, folder)
    return arguments


def check_types(function: Callable[..., object], arguments: Mapping[str, object]) -> None:
    """Refuse a table of some of a command's arguments, if one is missing or of the wrong type."""
    fields = {
        name: (Any if option.is_files else option.annotation, option.default)
        for name, option in options_of(function).items()
        if name != "out"
    }
    _settings(fields).of(arguments)


def validated(function: Callable[_P, _R]) -> Callable[_P, _R]:
    """Have a command's arguments, but for its files, checked and converted as a job's keys are."""
    signature = inspect.signature(function)
    fields = {
        name: (option.annotation, option.default)
        for name, option in options_of(function).items()
        if option.flag.in_jobs and not option.is_files
    }
    settings = _settings(fields)

    @wraps(function)
    def call(*arguments: Any, **keywords: Any) -> _R:
        given = signature.bind(*arguments, **keywords).arguments
        checked = settings.of({name: given[name] for name in given if name in fields})
        return function(**given | dict(checked))  # type: ignore[call-arg]

    return spelling_forgiven(call)


def _settings(fields: Mapping[str, tuple[Any, Any]]) -> type[Settings]:
    """Return a table of settings that has these types and defaults."""
    definitions: dict[str, Any] = {
        name: (annotation, ... if default is REQUIRED else default)
        for name, (annotation, default) in fields.items()
    }
    return pydantic.create_model("Options", __base__=Settings, **definitions)


def _type_in_a_table(option: Option) -> Any:
    if not option.is_files:
        return option.annotation
    if option.typed is not Path:
        return Any  # one path or several, which `as_file_list` checks
    return Path if option.default is REQUIRED else Path | None


def _absolute(files: Any, syntax: Syntax, folder: Path) -> str | list[str] | None:
    def place(path: str | os.PathLike[str]) -> str:
        return os.path.normpath(folder / Path(path).expanduser())

    files = as_json(files)
    if syntax is Syntax.NAMED_FILES:
        items = [split_item(item) for item in as_file_list(files)]
        return [f"{name}={place(path)}" if name else place(path) for name, path in items]
    if files is None:
        return None
    if isinstance(files, str):
        return place(files)
    return [place(path) for path in as_file_list(files)]


def _is_plain(value: object) -> bool:
    if isinstance(value, dict):
        value = list(value.values())
    if isinstance(value, list):
        return all(_is_plain(item) for item in value)
    return isinstance(value, str | int | float)


def _as_toml(value: object) -> str:
    if isinstance(value, dict):
        return "{" + ", ".join(f"{key} = {_as_toml(item)}" for key, item in value.items()) + "}"
    return json.dumps(value)

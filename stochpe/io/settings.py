"""Settings from TOML files, INI files and keyword arguments, checked with one-line errors."""

import configparser
import inspect
import tomllib
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import contextmanager
from functools import wraps
from pathlib import Path
from typing import Annotated, Any, ParamSpec, Self, TypeVar

import pydantic

from stochpe.errors import StochpeError, UnreadableError, suggest
from stochpe.io.text import PathLike, read_text
from stochpe.limits import MAX_SETTINGS_BYTES

#: In km/s/Mpc. The bounds catch one that is given as h, or in other units.
HubbleConstant = Annotated[float, pydantic.Field(ge=10, le=1000)]
_P = ParamSpec("_P")
_R = TypeVar("_R")


class Settings(pydantic.BaseModel):
    """A table of settings. Its keys may be spelt freely, but an unknown one is refused."""

    model_config = pydantic.ConfigDict(frozen=True, extra="forbid", allow_inf_nan=False)

    @classmethod
    def of(cls, table: object) -> Self:
        """Check a table, and refuse its first fault in one sentence."""
        try:
            return cls.model_validate(table)
        except pydantic.ValidationError as error:
            fault = error.errors()[0]
        key = ".".join(str(part) for part in fault["loc"])
        if fault["type"] == "missing":
            raise StochpeError(f"The setting '{key}' is missing. Add it.")
        problem = fault["msg"].removeprefix("Value error, ").replace("Input", "it").rstrip(".")
        given = f"'{key}' is {fault['input']!r:.60}, but " if key else ""
        raise StochpeError(f"{given}{problem}.")

    @classmethod
    def spell(cls, table: Mapping[str, Any]) -> dict[str, Any]:
        """Return the table with its keys spelt as the fields are."""
        return known_keys(table, cls.model_fields)

    @pydantic.model_validator(mode="before")
    @classmethod
    def _spell_keys(cls, table: object) -> dict[str, Any]:
        if not isinstance(table, Mapping):
            raise StochpeError(f"Expected a table of settings, not {table!r:.60}.")
        table = cls.spell(table)
        for key, value in table.items():
            # Pydantic would take true for 1.
            if isinstance(value, bool) and cls.model_fields[key].annotation is not bool:
                raise StochpeError(f"'{key}' cannot be true or false. Give it a value.")
        return table


@contextmanager
def context(where: object) -> Iterator[None]:
    """Say where a refusal arose, by putting `where` in front of a message that lacks it."""
    try:
        yield
    except UnreadableError:
        raise
    except StochpeError as error:
        if str(error).startswith((f"{where}, line", f"{where}:", f"{where} has")):
            raise
        raise StochpeError(f"{where}: {error}") from None


def choose(word: object, known: Iterable[str], what: str) -> str:
    """Return the known word that `word` spells, whatever its case, hyphens and underscores."""
    names = list(known)
    if isinstance(word, str):
        matches = [name for name in names if _plain(name) == _plain(word)]
        if matches:
            return next((name for name in matches if name == word), matches[0])
    raise StochpeError(f"There is no {what} {word!r}. {suggest(str(word), names)}")


def _plain(word: str) -> str:
    return word.strip().lower().replace("-", "_").replace(" ", "_")


def known_keys(table: Mapping[str, Any], known: Iterable[str]) -> dict[str, Any]:
    """Return the table with its keys spelt as in `known`, refusing any other key."""
    names = list(known)
    spelt: dict[str, Any] = {}
    for key, value in table.items():
        name = choose(key, names, "setting")
        if name in spelt:
            raise StochpeError(f"The setting '{name}' is given twice. Keep one.")
        spelt[name] = value
    return spelt


def spelling_forgiven(function: Callable[_P, _R]) -> Callable[_P, _R]:
    """Let a function's keywords be spelt as freely as a file's keys, and refused as clearly."""
    names = list(inspect.signature(function).parameters)

    @wraps(function)
    def call(*arguments: Any, **keywords: Any) -> _R:
        return function(*arguments, **known_keys(keywords, names))

    return call


def read_toml(path: PathLike, what: str) -> dict[str, Any]:
    """Return a TOML file's table. `what` names its role for messages, such as "model file"."""
    return parse_toml(read_text(path, what, MAX_SETTINGS_BYTES), f"The {what} {path}")


def parse_toml(text: str, source: str) -> dict[str, Any]:
    try:
        return tomllib.loads(text)
    except (ValueError, RecursionError) as error:
        hint = ' Use straight quotes (").' if set(text) & set("“”‘’") else " Correct it."
        raise StochpeError(f"{source} is not valid TOML: {error}.{hint}") from None


def read_ini(path: PathLike, what: str) -> dict[str, dict[str, str]]:
    """Return each section's settings, with their keys in lower case."""
    lines = [line.strip() for line in read_text(path, what, MAX_SETTINGS_BYTES).split("\n")]
    # Whatever precedes the first section is blanked, which keeps the lines' numbers for messages.
    for number, line in enumerate(lines):
        if line.startswith("["):
            break
        lines[number] = ""
    parser = configparser.ConfigParser(interpolation=None, inline_comment_prefixes=("#", ";"))
    try:
        parser.read_file(lines, source=Path(path).name)
    except configparser.Error as error:
        cause = " ".join(str(error).split())
        raise StochpeError(f"The {what} {path} is not valid INI: {cause}. Correct it.") from None
    return {
        section: {key: value.strip("\"'") for key, value in parser[section].items()}
        for section in parser.sections()
    }

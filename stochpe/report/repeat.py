"""The call that made a result, written so that a user can make it again."""

import inspect
import json
import os
import shlex
from collections.abc import Callable, Mapping
from dataclasses import dataclass

from stochpe.io.exclusions import as_file_list
from stochpe.models.model import Model

#: These change where the work is done, and not its result.
_OF_THE_CLUSTER = ("workers", "scheduler")
_FLAGS = {"models": "model", "sampler_options": "sampler-option"}


@dataclass(frozen=True)
class Call:
    function: str
    #: Those that differ from their defaults, in order, with paths as strings.
    arguments: Mapping[str, object]

    @classmethod
    def of(cls, function: Callable[..., object], given: Mapping[str, object]) -> "Call":
        """Take the `locals()` of a public function as it starts."""
        arguments = {
            name: value
            for name, one in inspect.signature(function).parameters.items()
            if name not in _OF_THE_CLUSTER
            and (value := _simple(given[name])) != one.default
            and value not in ([], {})
        }
        return cls(function.__name__, arguments)

    @property
    def command(self) -> str:
        return "map" if self.function == "sky_map" else self.function.replace("_", "-")

    def seeded(self, seed: int | None) -> "Call":
        """Add the seed that was drawn, if any was."""
        return self if seed is None else Call(self.function, {**self.arguments, "seed": seed})

    def text(self) -> str:
        """Return it as a command or, if it took what no command can, as Python."""
        if not any(_needs_python(*item) for item in self.arguments.items()):
            words = [word for item in self.arguments.items() for word in _words(*item)]
            return f"cd {shlex.quote(os.getcwd())}\n{shlex.join(['stochpe', self.command, *words])}"
        lines = [f"    {name}={_python(value)}," for name, value in self.arguments.items()]
        return "\n".join(
            [
                "import os",
                "import stochpe",
                f"os.chdir({os.getcwd()!r})",
                f"stochpe.{self.function}(",
                *lines,
                ")",
            ]
        )


def _simple(value: object) -> object:
    """Turn paths, arrays and tuples into what JSON holds."""
    if isinstance(value, os.PathLike):
        return os.fspath(value)
    if hasattr(value, "tolist"):
        return value.tolist()
    if isinstance(value, Mapping):
        return {key: _simple(item) for key, item in value.items()}
    return list(map(_simple, value)) if isinstance(value, list | tuple) else value


def _needs_python(name: str, value: object) -> bool:
    if isinstance(value, dict):
        if name in ("models", "settings") or None in value.values():
            return True
        value = list(value.values())
    if isinstance(value, list):
        return any(_needs_python("", item) for item in value)
    return not isinstance(value, str | int | float)


def _words(name: str, value: object) -> list[str]:
    flag = "--" + _FLAGS.get(name, name.replace("_", "-"))
    values = value if isinstance(value, list) else [value]
    if name in ("stores", "name"):
        return [f"./{one}" if str(one).startswith("-") else str(one) for one in values]
    if name in ("band", "direction"):
        return [flag, *map(str, values)]
    if name == "baselines":
        values = [",".join(map(str, values))]
    elif name == "notch" and isinstance(value, str | list | dict):
        values = as_file_list(value)
    elif isinstance(value, dict):
        values = [f"{key}={_toml(item)}" for key, item in value.items()]
    return [flag] if value is True else [word for one in values for word in (flag, str(one))]


def _toml(value: object) -> str:
    if isinstance(value, dict):
        return "{" + ", ".join(f"{key} = {_toml(item)}" for key, item in value.items()) + "}"
    return json.dumps(value)


def _python(value: object) -> str:
    """A model may hold functions, so the page describes it, and here it is only named."""
    if isinstance(value, dict):
        return "{" + ", ".join(f"{key!r}: {_python(item)}" for key, item in value.items()) + "}"
    if isinstance(value, list):
        return f"[{', '.join(map(_python, value))}]"
    return "YOUR_MODEL" if isinstance(value, Model) else repr(value)

"""The call that made a result, written so that a user can make it again."""

import os
import shlex
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace

from stochpe.models.model import Model
from stochpe.options import as_json, options_of


@dataclass(frozen=True)
class Call:
    """A command's function, and what it was given."""

    function: Callable[..., object]
    #: Those that differ from their defaults, in order, as `as_json` gives them.
    arguments: Mapping[str, object]

    @classmethod
    def of(cls, function: Callable[..., object], given: Mapping[str, object]) -> "Call":
        """Take the `locals()` of a command's function as it starts."""
        arguments = {}
        for name, option in options_of(function).items():
            if option.flag.in_reports:
                value = as_json(given[name])
                if value not in (option.default, [], {}):
                    arguments[name] = value
        return cls(function, arguments)

    @property
    def command(self) -> str:
        name = self.function.__name__
        return "map" if name == "sky_map" else name.replace("_", "-")

    def with_arguments(self, **changes: object) -> "Call":
        return replace(self, arguments={**self.arguments, **changes})

    def seeded(self, seed: int | None) -> "Call":
        """Add the seed that was drawn, if any was."""
        return self if seed is None else self.with_arguments(seed=seed)

    def text(self) -> str:
        """Return it as a command or, if it took what no command can, as Python."""
        options = options_of(self.function)
        line = ["stochpe", self.command]
        for name, value in self.arguments.items():
            words = options[name].words(value)
            if words is None:
                return self._script()
            line += words
        return f"cd {shlex.quote(os.getcwd())}\n{shlex.join(line)}"

    def _script(self) -> str:
        lines = [
            "import os",
            "import stochpe",
            f"os.chdir({os.getcwd()!r})",
            f"stochpe.{self.function.__name__}(",
            *(f"    {name}={_as_python(value)}," for name, value in self.arguments.items()),
            ")",
        ]
        return "\n".join(lines)


def _as_python(value: object) -> str:
    """A model may hold functions, so the page describes it, and here it is only named."""
    if isinstance(value, dict):
        return "{" + ", ".join(f"{key!r}: {_as_python(item)}" for key, item in value.items()) + "}"
    if isinstance(value, list):
        return f"[{', '.join(map(_as_python, value))}]"
    return "YOUR_MODEL" if isinstance(value, Model) else repr(value)

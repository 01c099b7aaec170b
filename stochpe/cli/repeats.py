"""A flag that is given twice: each value is used where that makes sense, or else the last."""

import re
import sys
from collections import deque
from contextlib import redirect_stdout
from copy import copy
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

from typer.core import TyperCommand

from stochpe.log import logger

if TYPE_CHECKING:
    from stochpe.options import Flag

#: The key under which a context keeps the searches to run before the last.
_EARLIER = "stochpe.earlier"


class _Search(NamedTuple):
    """One value of a flag that the command runs for each of."""

    name: str
    value: Any
    typed: str


class RepeatsNoticed(TyperCommand):
    """A command that never drops a flag's value in silence, as Typer would."""

    def declared_flag(self, name: str) -> "Flag | None":
        """Return a parameter's declaration, if it has one."""
        return None

    def parse_args(self, ctx: Any, args: list[str]) -> list[str]:
        args = self._with_pairs_joined(args)
        every_value = self._every_value(ctx, args)
        rest = super().parse_args(ctx, args)
        ctx.meta[_EARLIER] = []
        for parameter in self.params:
            name = str(parameter.name)
            typed = every_value.get(name, [])
            earlier = [value for value in dict.fromkeys(typed) if value != typed[-1]]
            if not earlier:
                continue
            flag = self.declared_flag(name)
            if flag and flag.runs_for_each:
                for value in earlier:
                    search = _Search(name, parameter.process_value(ctx, value), _as_typed(value))
                    ctx.meta[_EARLIER].append(search)
            else:
                dropped = [_as_typed(value) for value in earlier]
                hint = flag.if_repeated if flag else ""
                warn_dropped(parameter.opts[0], dropped, _as_typed(typed[-1]), hint)
        return rest

    def invoke(self, ctx: Any) -> Any:
        """Run the earlier searches into folders inside --out, and then the last into --out."""
        folders: list[Path] = []
        for search in ctx.meta[_EARLIER]:
            folder = Path(ctx.params["out"]) / _folder_name(search)
            while folder in folders:
                folder = folder.with_name(f"{folder.name}_")
            folders.append(folder)
            logger.warning(
                "--%s is given more than once, so each is searched. The results for %s are in %s, "
                "and those for the last in %s.",
                search.name,
                search.typed,
                folder,
                ctx.params["out"],
            )
            arguments = ctx.params | {search.name: search.value, "out": folder, "as_json": False}
            with redirect_stdout(sys.stderr if ctx.params["as_json"] else sys.stdout):
                ctx.invoke(self.callback, **arguments)
        return super().invoke(ctx)

    def _with_pairs_joined(self, args: list[str]) -> list[str]:
        """Make one word of the two after a flag such as --direction, which Typer cannot repeat."""
        takes_pairs = [
            spelling
            for parameter in self.params
            if parameter.multiple and len((parameter.metavar or "").split()) == 2
            for spelling in parameter.opts
        ]
        joined: list[str] = []
        waiting = deque(args)
        while waiting and waiting[0] != "--":
            word = waiting.popleft()
            flag, equals, value = word.partition("=")
            if flag in takes_pairs and waiting:
                value = value if equals else waiting.popleft()
                if waiting and len(value.split()) == 1 and not waiting[0].startswith("--"):
                    value += " " + waiting.popleft()
                word = f"{flag}={value}"
            joined.append(word)
        return [*joined, *waiting]

    def _every_value(self, ctx: Any, args: list[str]) -> dict[str, list[Any]]:
        """Return all that was typed for each flag that takes one value."""
        parameters = [copy(parameter) for parameter in self.params]
        single = [parameter for parameter in parameters if _takes_one_value(parameter)]
        for parameter in single:
            parameter.multiple = True
        twin = copy(self)
        twin.params = parameters
        typed = twin.make_parser(ctx).parse_args(list(args))[0]
        names = [str(parameter.name) for parameter in single]
        return {name: typed[name] for name in names if typed.get(name)}


def warn_dropped(flag: str, dropped: list[str], kept: str, hint: str = "") -> None:
    text = (
        f"{flag} is given more than once. The last is used: {kept}. Dropped: {', '.join(dropped)}."
    )
    logger.warning("%s", f"{text} {hint}".rstrip())


def _folder_name(search: _Search) -> str:
    label = Path(search.typed).stem if search.name == "model" else search.typed
    return search.name + "-" + re.sub(r"[^\w.+-]+", "_", label)


def _takes_one_value(parameter: Any) -> bool:
    return parameter.param_type_name == "option" and not (parameter.is_flag or parameter.multiple)


def _as_typed(value: str | tuple[str, ...]) -> str:
    return value if isinstance(value, str) else " ".join(value)

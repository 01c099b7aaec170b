"""Making a command of the command line from the options that its function declares."""

import inspect
import tomllib
from collections.abc import Callable
from functools import cached_property
from typing import TYPE_CHECKING, Annotated, Any

import typer

from stochpe.cli.repeats import RepeatsNoticed, warn_dropped
from stochpe.commands import COMMANDS, Command
from stochpe.commands.printing import PRINTERS
from stochpe.errors import StochpeError

if TYPE_CHECKING:
    from stochpe.options import Flag, Option

Json = Annotated[bool, typer.Option("--json", help="Print one JSON object instead of text.")]
_KEYWORD = inspect.Parameter.KEYWORD_ONLY


def add_command(app: typer.Typer, command: Command) -> None:
    app.command(command.name, cls=_Declared, help=command.help)(lambda: None)


class _Declared(RepeatsNoticed):
    """A command whose module is imported only when its flags are first needed."""

    def __init__(self, *arguments: Any, **keywords: Any) -> None:
        super().__init__(*arguments, **keywords)
        del self.params, self.callback  # those of a stand-in, which would hide the two below

    @cached_property
    def params(self) -> Any:  # type: ignore[override]
        return self._whole.params

    @cached_property
    def callback(self) -> Any:  # type: ignore[override]
        return self._whole.callback

    @cached_property
    def _whole(self) -> Any:
        app = typer.Typer(add_completion=False, rich_markup_mode=None)
        app.command()(_for_typer(COMMANDS[str(self.name)]))
        return typer.main.get_command(app)

    def declared_flag(self, name: str) -> "Flag | None":
        option = COMMANDS[str(self.name)].options.get(name)
        return option.flag if option else None


def _for_typer(command: Command) -> Callable[..., None]:
    """Return a function that runs a command and prints, with the signature that Typer reads."""
    options = command.options.values()
    printer = PRINTERS.get(command.function)

    def run(as_json: bool = False, **typed: Any) -> None:
        arguments = {
            option.name: _as_argument(option, typed[_typer_name(option)])
            for option in options
            if typed[_typer_name(option)] is not None
        }
        result = command.function(**arguments)
        if printer:
            printer(result, arguments.get("out")).show(as_json)

    parameters = [_parameter(option) for option in options]
    parameters.sort(key=lambda parameter: parameter.default is not parameter.empty)
    if printer:
        parameters.append(inspect.Parameter("as_json", _KEYWORD, default=False, annotation=Json))
    run.__signature__ = inspect.Signature(parameters)  # type: ignore[attr-defined]
    run.__annotations__ = {parameter.name: parameter.annotation for parameter in parameters}
    return run


def _typer_name(option: "Option") -> str:
    return option.spellings[0] if option.flag.positional else option.name


def _parameter(option: "Option") -> inspect.Parameter:
    flag, default = option.flag, option.command_line_default
    if flag.positional:
        shown = typer.Argument(metavar=flag.metavar, help=flag.help)
    else:
        shown = typer.Option(*option.spellings, metavar=flag.metavar or None, help=flag.help)
    typed = option.typed | None if default is None else option.typed
    annotation: Any = Annotated[typed, shown]
    return inspect.Parameter(_typer_name(option), _KEYWORD, default=default, annotation=annotation)


def _as_argument(option: "Option", typed: Any) -> Any:
    """Return what the command line read as the function takes it."""
    from stochpe.options import Syntax

    if option.flag.syntax not in (Syntax.PAIRS, Syntax.TOML_PAIRS):
        return typed
    pairs = _read_pairs(typed, option.spellings[0])
    if option.flag.syntax is Syntax.PAIRS:
        return pairs
    return {key: _read_toml_value(text) for key, text in pairs.items()}


def _read_pairs(items: list[str], flag: str) -> dict[str, str]:
    pairs: dict[str, str] = {}
    for item in items:
        if "=" not in item:
            raise StochpeError(f"{flag} {item} has no '='. Write it as {flag} NAME=VALUE.")
        key, value = (part.strip() for part in item.split("=", 1))
        if pairs.get(key, value) != value:
            warn_dropped(f"{flag} {key}", [pairs[key]], value)
        pairs[key] = value
    return pairs


def _read_toml_value(text: str) -> object:
    """Read a number, list or table as TOML does, and anything else as text."""
    try:
        return tomllib.loads(f"value = {text}")["value"]
    except tomllib.TOMLDecodeError:
        return text

"""The references, made from the code so that a new name, command or flag appears by itself."""

import inspect
import re
from collections.abc import Iterable, Iterator
from typing import Any

import typer
from docutils import nodes
from sphinx.application import Sphinx
from sphinx.util.docutils import SphinxDirective

import stochpe
import stochpe.cli
from stochpe.examples import STARTERS, example_text


def _prose(text: str) -> str:
    """Return plain help as reStructuredText, with its flags set as code."""
    escaped = re.sub(r"([\\*`|_])", r"\\\1", " ".join(text.split()))
    return re.sub(r"(?<!\S)--[a-z][a-z-]*", r"``\g<0>``", escaped)


def _table(titles: tuple[str, str], rows: Iterable[tuple[str, str]]) -> Iterator[str]:
    yield from [".. list-table::", "   :header-rows: 1", "   :class: reference", ""]
    for left, right in [titles, *rows]:
        yield from [f"   * - {left}", f"     - {right}"]
    yield ""


def _parameters(command: Any, context: typer.Context) -> Iterator[tuple[str, str]]:
    for parameter in command.params:
        if record := parameter.get_help_record(context):
            is_flag = parameter.param_type_name == "option"
            name = record[0] if is_flag else parameter.metavar or parameter.name.upper()
            yield f"``{name}``", _prose(record[1])


def _commands() -> Iterator[str]:
    program: Any = typer.main.get_command(stochpe.cli.app)
    summaries = [
        (f":ref:`{name} <stochpe-{name}>`", _prose(command.help.split("\n\n")[0]))
        for name, command in program.commands.items()
    ]
    yield from _table(("Command", "What it does"), summaries)
    for name, command in program.commands.items():
        title = f"stochpe {name}"
        context = typer.Context(command)
        yield from [f".. _stochpe-{name}:", "", title, "-" * len(title), ""]
        for paragraph in command.help.split("\n\n"):
            yield from [_prose(paragraph), ""]
        usage = re.sub("[{}]", "", " ".join([title, *command.collect_usage_pieces(context)]))
        yield from [".. code-block:: text", "", f"   {usage}", ""]
        yield from _table(("Argument or flag", "Meaning"), _parameters(command, context))


def _starters() -> Iterator[str]:
    for name, purpose in STARTERS.items():
        title = f"{name}.toml"
        yield from [title, "-" * len(title), "", f"This is {_prose(purpose)}.", ""]
        yield from [".. code-block:: toml", ""]
        yield from [f"   {line}" for line in example_text(title).splitlines()]
        yield ""


def _names() -> Iterator[str]:
    members = {name: getattr(stochpe, name) for name in sorted(stochpe.__all__, key=str.lower)}
    classes = [name for name, member in members.items() if inspect.isclass(member)]
    functions = [name for name, member in members.items() if inspect.isfunction(member)]
    yield from [".. module:: stochpe", "", ".. autosummary::", "   :signatures: none", ""]
    yield from [f"   {name}" for name in functions + classes]
    yield from ["", "Functions", "---------", ""]
    for name in functions:
        yield from [f".. autofunction:: {name}", ""]
    yield from ["Classes", "-------", ""]
    for name in classes:
        kind = "exception" if issubclass(members[name], Exception) else "class"
        yield from [f".. auto{kind}:: {name}", "   :members:", ""]
    yield from ["Values", "------", ""]
    for name, member in members.items():
        if name not in functions + classes:
            yield from [f".. data:: {name}", f"   :value: {member!r}", ""]


class Reference(SphinxDirective):
    """`.. stochpe-reference:: commands`, `starters` or `names`."""

    required_arguments = 1

    def run(self) -> list[nodes.Node]:
        self.env.note_reread()  # the code may have changed, though the page has not
        references = {"commands": _commands, "starters": _starters, "names": _names}
        lines = references[self.arguments[0]]()
        return self.parse_text_to_nodes("\n".join(lines), allow_section_headings=True)


def _dash_parameters(app: Sphinx, page: nodes.document) -> None:
    """Set the dash after a parameter's name, which Sphinx leaves to its smart quotes."""
    for field in page.findall(nodes.field_body):
        for text in list(field.findall(nodes.Text)):
            if " -- " in text:
                text.parent.replace(text, nodes.Text(text.replace(" -- ", " – ", 1)))


def setup(app: Sphinx) -> dict[str, bool]:
    app.connect("doctree-read", _dash_parameters)
    app.add_directive("stochpe-reference", Reference)
    return {"parallel_read_safe": True}

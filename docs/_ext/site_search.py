"""Give the search every flag, key and warning code, and the place where each is explained.

Sphinx's full-text search cuts a name at its dashes, and ranks all the pages that have its words
alike. So each name that a page sets as code becomes an object, which `site_scorer.js` ranks.
"""

import re
from collections.abc import Iterator, Set
from enum import IntEnum
from typing import Any, NamedTuple

from docutils import nodes
from sphinx.application import Sphinx
from sphinx.domains import Domain, ObjType
from sphinx.environment import BuildEnvironment

import stochpe
from stochpe.commands import COMMANDS

_FLAG = re.compile(r"(?<![\w-])--[a-z][a-z-]*")
#: Within longer code, only a flag or a word with an underscore is surely a name.
_SURE_NAME = re.compile(rf"{_FLAG.pattern}|(?<![\w/-])[a-z]\w*_\w+\b(?![./(-])")
#: Code that is a name, alone or as in `name = 1`, `[name]` or `[[name]]`.
_NAME = re.compile(r"\[*([a-z][\w-]+)\]*(?: = .*)?")
#: The tables and keys of a TOML example, and those that its comments name.
_TOML_KEY = re.compile(r"(?<=\[)[a-z][\w.-]+(?=\])|[a-z][\w-]+(?= = )|\b[a-z]+_\w+\b(?!\.)")
#: These have entries of their own, in the references.
_COMMANDS_AND_FUNCTIONS = {*COMMANDS, *stochpe.__all__}


class Priority(IntEnum):
    """How likely a place is to be the one that a reader wants. Sphinx's own are 0 to 2."""

    #: It heads a row of a table.
    DEFINITION = 3
    MENTION = 4
    #: A mention of a name that is also a plain word, which may be what the reader means.
    PLAIN_WORD = 5


class Use(NamedTuple):
    priority: Priority
    name: str
    kind: str
    place: nodes.Element


class Entry(NamedTuple):
    """One result of a search."""

    priority: Priority
    title: str
    kind: str
    anchor: str


def _enclosing(node: nodes.Node, kind: type[nodes.Element]) -> nodes.Element | None:
    while node is not None and not isinstance(node, kind):
        node = node.parent
    return node


def _heads_a_row(code: nodes.literal) -> bool:
    cell = _enclosing(code, nodes.entry)
    return cell is not None and cell is cell.parent[0]


def _mention(name: str) -> Priority:
    return Priority.PLAIN_WORD if name.removeprefix("--").isalpha() else Priority.MENTION


def _anchor(page: nodes.document, place: nodes.Element, words: str) -> str:
    """Return the id of a place. If it has none, it gets one that is made of these words."""
    if not place["ids"]:
        anchor = nodes.make_id(words)
        while anchor in page.ids:  # as for self_noise and self-noise
            anchor += "-again"
        place["ids"].append(anchor)
        page.set_id(place)
    return place["ids"][0]


def _flags_of_commands(page: nodes.document) -> Iterator[Entry]:
    """Yield the reference's flags. Commands that share a flag and its help share an entry."""
    commands: dict[tuple[str, str], list[str]] = {}
    anchors: dict[tuple[str, str], str] = {}
    for code in filter(_heads_a_row, page.findall(nodes.literal)):
        command = _enclosing(code, nodes.section)[0].astext().removeprefix("stochpe ")
        meaning = _enclosing(code, nodes.row)[1].astext()
        for flag in _FLAG.findall(code.astext()):
            commands.setdefault((flag, meaning), []).append(command)
            anchors.setdefault((flag, meaning), _anchor(page, code, f"stochpe {command} {flag}"))
    for (flag, meaning), names in commands.items():
        title = f"{flag} of {', '.join(names)}"
        keyword = flag.removeprefix("--").replace("-", "_")
        if "_" in keyword and names[0] in COMMANDS and keyword in COMMANDS[names[0]].options:
            title += f", or {keyword} in Python"
        yield Entry(Priority.DEFINITION, title, "flag", anchors[flag, meaning])


def _uses(page: nodes.document, defines_codes: bool) -> Iterator[Use]:
    """Yield each use of a name, in the order of the page and then of its examples."""
    for code in page.findall(nodes.literal):
        whole = _NAME.fullmatch(code.astext())
        is_definition = _heads_a_row(code)
        for name in [whole[1]] if whole else _SURE_NAME.findall(code.astext()):
            priority = Priority.DEFINITION if is_definition else _mention(name)
            kind = "flag" if name.startswith("--") else "name"
            if defines_codes and is_definition:
                kind = "code"
            yield Use(priority, name, kind, code)
    for example in page.findall(nodes.literal_block):
        if example.get("language") == "toml":
            section = _enclosing(example, nodes.section)
            for path in _TOML_KEY.findall(example.astext()):
                for key in path.split("."):
                    yield Use(_mention(key), key, "setting", section)


def _best_places(page: nodes.document, defines_codes: bool) -> Iterator[Entry]:
    """Yield one entry for each name on a page: its definition, or else its first use."""
    seen = set(_COMMANDS_AND_FUNCTIONS)
    uses = sorted(_uses(page, defines_codes), key=lambda use: use.priority)
    for priority, name, kind, place in uses:
        if name not in seen:
            seen.add(name)
            yield Entry(priority, name, kind, _anchor(page, place, f"{kind} {name}"))


class Names(Domain):
    """Its data holds the entries of each page."""

    name = "names"
    label = "Names"
    object_types = {
        "flag": ObjType("flag"),
        "code": ObjType("warning code"),
        "setting": ObjType("setting"),
        "name": ObjType("name"),
    }
    initial_data = {"pages": {}}

    def process_doc(self, env: BuildEnvironment, docname: str, document: nodes.document) -> None:
        if docname == "commands":
            self.data["pages"][docname] = list(_flags_of_commands(document))
        elif docname not in ("api", "development"):  # whose names are Python's
            self.data["pages"][docname] = list(_best_places(document, docname == "warnings"))

    def clear_doc(self, docname: str) -> None:
        self.data["pages"].pop(docname, None)

    def merge_domaindata(self, docnames: Set[str], otherdata: dict[str, Any]) -> None:
        for docname in otherdata["pages"].keys() & docnames:
            self.data["pages"][docname] = otherdata["pages"][docname]

    def get_objects(self) -> Iterator[tuple[str, str, str, str, str, int]]:
        for docname, entries in self.data["pages"].items():
            for priority, title, kind, anchor in entries:
                yield f"{docname}:{title}", title, kind, docname, anchor, int(priority)

    def get_type_name(self, type: ObjType, primary: bool = False) -> str:
        return type.lname

    def resolve_any_xref(self, *arguments: object) -> list[tuple[str, nodes.reference]]:
        return []  # no link leads to these


def setup(app: Sphinx) -> dict[str, bool]:
    app.add_domain(Names)
    return {"parallel_read_safe": True}

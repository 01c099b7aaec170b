"""What a command prints on standard output. Everything else goes to standard error."""

import json
import textwrap
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from stochpe.display import Text, plain
from stochpe.io.ownership import path_in
from stochpe.report.tables import Summary, Table

_WIDTH = 100


@dataclass(frozen=True)
class Printout:
    #: What `--json` prints, in place of the rest.
    summary: Summary
    #: Tables and lines.
    parts: Sequence[Table | Text] = ()
    #: Where the report is, if one was written.
    folder: Path | None = None

    def show(self, as_json: bool) -> None:
        if as_json:
            print(json.dumps(self.summary, indent=2, allow_nan=False))
            return
        for part in self.parts:
            print(_aligned(part) if isinstance(part, Table) else plain(part))
        for notice in self.summary.get("data_notices", ()):
            print(notice)
        if self.folder:
            page = path_in(self.folder, "report.html")
            print(f"The tables and figures are in {page}, and beside it.")


#: Takes what a command's function returned, and its `out`.
Printer = Callable[[Any, Any], Printout]
#: By the command's function. One that is not here prints nothing, and has no `--json`.
PRINTERS: dict[Callable[..., object], Printer] = {}


def printer_of(function: Callable[..., object]) -> Callable[[Printer], Printer]:
    """Declare how the command line prints what a command's function returns."""

    def declare(printer: Printer) -> Printer:
        PRINTERS[function] = printer
        return printer

    return declare


def wrapped(text: Text, indent: str = "") -> str:
    return textwrap.fill(plain(text), _WIDTH, initial_indent=indent, subsequent_indent=2 * indent)


def _aligned(table: Table) -> str:
    header = [plain(cell) for cell in table.header]
    rows = [[plain(cell) for cell in row] for row in table.rows]
    widths = [max(map(len, column)) for column in zip(header, *rows, strict=True)]
    rule = ["-" * width for width in widths]
    lines = ["  ".join(map(str.ljust, row, widths)).rstrip() for row in [header, rule, *rows]]
    if caption := wrapped(table.caption):
        lines.append(caption)
    return "\n".join(lines) + "\n"

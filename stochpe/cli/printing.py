"""Results on standard output. Everything else goes to standard error."""

import json
import textwrap
from pathlib import Path

from stochpe.display import Text, plain
from stochpe.io.ownership import path_in
from stochpe.report.tables import Table

_WIDTH = 100


def show(summary: object, as_json: bool, *parts: Table | Text, out: Path | None = None) -> None:
    """Print the summary as JSON, or else its tables and lines, and where its report is."""
    if as_json:
        print(json.dumps(summary, indent=2, allow_nan=False))
        return
    for part in parts:
        print(_aligned(part) if isinstance(part, Table) else plain(part))
    if out:
        print(f"The tables and figures are in {path_in(out, 'report.html')}, and beside it.")


def wrapped(text: Text, indent: str = "") -> str:
    return textwrap.fill(plain(text), _WIDTH, initial_indent=indent, subsequent_indent=2 * indent)


def _aligned(table: Table) -> str:
    header, *rows = ([plain(cell) for cell in row] for row in [table.header, *table.rows])
    widths = [max(map(len, column)) for column in zip(header, *rows, strict=True)]
    rule = ["-" * width for width in widths]
    lines = ["  ".join(map(str.ljust, row, widths)).rstrip() for row in [header, rule, *rows]]
    return "\n".join([*lines, *filter(None, [wrapped(table.caption)]), ""])

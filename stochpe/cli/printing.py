"""Results on standard output. Everything else goes to standard error."""

import json
from typing import Any

from stochpe.report.tables import Table


def show(summary: Any, as_json: bool, *parts: Table | str) -> None:
    """Print the summary as JSON, or else its tables and lines."""
    if as_json:
        print(json.dumps(summary, indent=2, allow_nan=False))
        return
    for part in parts:
        print(part if isinstance(part, str) else _aligned(part))


def _aligned(table: Table) -> str:
    header, rows = table
    widths = [max(map(len, column)) for column in zip(header, *rows, strict=True)]
    rule = ["-" * width for width in widths]
    return "\n".join(
        "  ".join(map(str.ljust, row, widths)).rstrip() for row in [header, rule, *rows]
    )

"""Results as tables, the same for a terminal, a notebook, a page and a paper.

The command line imports these as it starts, so they import no library.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from stochpe.display import Text, table_html

#: What `--json` prints, or a part of that.
Summary = Mapping[str, Any]


@dataclass(frozen=True)
class Table:
    header: Sequence[Text]
    rows: Sequence[Sequence[Text]]
    #: All that a reader of a paper needs to understand the numbers.
    caption: Text = ""
    #: The rows of its CSV file, in full precision.
    records: Sequence[Summary] = ()

    def html(self) -> str:
        return table_html(self.header, self.rows)


def polarisation_text(described: Summary) -> str:
    """Return what a title must add for anything but plain tensor."""
    degree = described.get("circular")
    if isinstance(degree, float):
        return f", circular {degree:g}"
    if degree:  # it is a free parameter
        return ", partly circular"
    kind = described["polarisation"]
    return "" if kind == "tensor" else f", {kind}"

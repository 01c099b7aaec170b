"""Results as tables, the same for a terminal, a notebook, a page and a paper.

The command line imports these as it starts, so they import no library.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from stochpe.display import Text, table_html
from stochpe.log import first_few

#: A caption names no more calibration errors than this.
_MOST_ERRORS = 24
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
    #: What must head the caption on every page, such as that the data is simulated.
    notice: str = ""

    def html(self) -> str:
        return table_html(self.header, self.rows)


def calibration_text(widths: Mapping[str, float]) -> str:
    """Return a sentence on calibration. The keys of `widths` name baselines, perhaps in stores."""
    errors = [f"{name} {100 * width:.4g}%" for name, width in widths.items() if width]
    if not errors:
        return "Calibration is taken as exact."
    return f"Calibration errors are integrated out: {first_few(errors, _MOST_ERRORS)}."


def polarisation_text(described: Summary) -> str:
    """Return what a title must add for anything but plain tensor."""
    degree = described.get("circular")
    if isinstance(degree, float):
        return f", circular {degree:g}"
    if degree:  # it is a free parameter
        return ", partly circular"
    kind = described["polarisation"]
    return "" if kind == "tensor" else f", {kind}"

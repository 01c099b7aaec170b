"""What all figures share. Series differ in line and marker, never in colour alone."""

import io
import math
import threading
from collections.abc import Container, Iterator
from contextlib import contextmanager
from functools import cache
from pathlib import Path
from typing import Any, NamedTuple

import matplotlib.style
import pandas as pd
from matplotlib import font_manager
from matplotlib.axes import Axes
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter, LogLocator, MaxNLocator, NullFormatter

from stochpe.arrays import Floats
from stochpe.display import Text, render
from stochpe.report.symbols import parameter

#: In inches: a column of a journal such as the Physical Review, and its page.
COLUMN = 3.375
PAGE = 7.0
#: Okabe and Ito's colours, which stay distinct without colour vision.
COLOURS = ("#0072B2", "#D55E00", "#009E73", "#000000", "#CC79A7", "#E69F00")
_LINES = ("-", "--", "-.", ":")
_MARKERS = ("o", "s", "^", "D", "v", "P")
#: Its lightness rises steadily, so it also reads in grey.
COLOUR_MAP = "cividis"

_FONT = "STIXGeneral"
_SETTINGS = {
    "font.family": _FONT,
    "font.size": 9,
    "mathtext.fontset": "stix",
    "pdf.fonttype": 42,  # journals refuse Type 3
    "savefig.dpi": 300,
    "figure.constrained_layout.w_pad": 0.08,
    "axes.formatter.use_mathtext": True,
    "axes.linewidth": 0.6,
    "lines.linewidth": 1.2,
    "lines.markersize": 4,
    "hatch.linewidth": 0.5,
    "errorbar.capsize": 2,
    "legend.frameon": False,
    "legend.columnspacing": 1.2,
    "legend.fontsize": 8,
    "axes.titlesize": 9,
    "figure.titlesize": 9,
    "xtick.labelsize": 8,
    "ytick.labelsize": 8,
}
#: A longer name would leave no room for the figure. The CSV file has all of it.
_LONGEST_NAME = 28
_STYLING = threading.RLock()


@contextmanager
def styled() -> Iterator[None]:
    """Draw in the house style, whatever the user's own settings. Threads share those."""
    with _STYLING, matplotlib.style.context(["default", _SETTINGS]):
        yield


class Plot(NamedTuple):
    figure: Figure
    #: What it shows, unless a table or a FITS file has that.
    numbers: pd.DataFrame | None = None

    @styled()
    def png(self) -> bytes:
        self._lay_out()
        buffer = io.BytesIO()
        self.figure.savefig(buffer, format="png")
        return buffer.getvalue()

    @styled()
    def save(self, png: Path, pdf: Path) -> None:
        png.write_bytes(self.png())
        self.figure.savefig(pdf, metadata={"CreationDate": None})

    def _lay_out(self) -> None:
        """Fix the layout. Matplotlib draws a figure twice for each file while it has an engine."""
        engine = self.figure.get_layout_engine()
        if engine is not None:
            FigureCanvasAgg(self.figure)
            self.figure.set_dpi(matplotlib.rcParams["savefig.dpi"])
            engine.execute(self.figure)
            self.figure.set_layout_engine(None)


def series_style(number: int, *, marker: bool = False) -> dict[str, Any]:
    """Return Matplotlib's keywords for the series of this number."""
    style = {"color": COLOURS[number % len(COLOURS)], "linestyle": _LINES[number % len(_LINES)]}
    if marker:
        style["marker"] = _MARKERS[number % len(_MARKERS)]
    return style


def label(*parts: Text) -> str:
    """Return text as Matplotlib takes it. A user's words are never read as mathematics."""
    return render(parts, _literal, lambda symbol: f"${symbol.latex}$")


def parameter_label(name: str) -> str:
    return label(parameter(name))


def short(name: str) -> str:
    """Return a name on one line, with its middle left out if it is long."""
    half = _LONGEST_NAME // 2
    name = " ".join(name.split())
    return name if len(name) <= _LONGEST_NAME else f"{name[: half - 1]}…{name[-half:]}"


def _literal(text: str) -> str:
    """Escape the dollar signs, and write what the font lacks as its code point."""
    drawn = []
    for character in text:
        has_glyph = character == "\n" or ord(character) in _glyphs()
        drawn.append(character if has_glyph else f"[U+{ord(character):04X}]")
    return "".join(drawn).replace("$", r"\$")


@cache
def _glyphs() -> Container[int]:
    return font_manager.get_font(font_manager.findfont(_FONT)).get_charmap()


def new_figure(
    height: float = 2.6, rows: int = 1, columns: int = 1, *, wide: bool = False, **options: Any
) -> tuple[Figure, Any]:
    """Return a figure as wide as a column or a page, and its axes. It needs no screen."""
    figure = Figure(figsize=(PAGE if wide else COLUMN, height), layout="constrained")
    return figure, figure.subplots(rows, columns, **options)


def new_panels(count: int, height: float, across: int = 2) -> tuple[Figure, list[Axes]]:
    """Return one panel in a column, or several on rows of this height across the page."""
    columns = min(count, across)
    rows = math.ceil(count / columns)
    figure, axes = new_figure(height * rows, rows, columns, wide=count > 1, squeeze=False)
    for spare in axes.flat[count:]:
        spare.remove()
    return figure, list(axes.flat[:count])


def frequency_axis(axes: Axes) -> None:
    """Label a logarithmic x axis in plain hertz."""
    axes.margins(x=0)
    axes.xaxis.set(major_locator=LogLocator(subs=(1, 2, 5)), minor_formatter=NullFormatter())
    axes.xaxis.set_major_formatter("{x:g}")
    axes.set_xlabel("Frequency [Hz]")


def whole_number_axis(axes: Axes, title: Text) -> None:
    axes.set_xlabel(label(title))
    axes.xaxis.set_major_locator(MaxNLocator(9, integer=True, min_n_ticks=1))


def angle_ticks(start: float) -> FuncFormatter:
    """Label an axis of degrees, which may run past the turn that begins at `start`."""

    def text(degrees: float, _: int) -> str:
        wrapped = round(degrees - start, 9) % 360 + start
        return f"{wrapped:.9g}".replace("-", "−")

    return FuncFormatter(text)


def middles(edges: Floats) -> Floats:
    """Return the middles of the bins that have these edges."""
    return (edges[:-1] + edges[1:]) / 2

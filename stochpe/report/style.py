"""What all figures share. Series differ in line and marker, never in colour alone."""

from pathlib import Path
from typing import Any

from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator, NullFormatter

from stochpe.files.writing import whole_file

#: Okabe and Ito's colours, which stay distinct without colour vision.
COLOURS = ("#0072B2", "#D55E00", "#009E73", "#000000", "#CC79A7", "#E69F00")
_LINES = ("-", "--", "-.", ":")
_MARKERS = ("o", "s", "^", "D", "v", "P")
#: Its lightness rises steadily, so it also reads in grey.
COLOUR_MAP = "cividis"

_SYMBOLS = {
    "epsilon": r"$\epsilon$",
    "alpha": r"$\alpha$",
    "alpha_1": r"$\alpha_1$",
    "alpha_2": r"$\alpha_2$",
    "break_frequency": r"$f_0$ [Hz]",
    "peak_frequency": r"$f_0$ [Hz]",
    "delta": r"$\Delta$",
    "circular": r"$\Pi$",
    "mu": r"$\mu$",
    "sigma": r"$\sigma$",
    "beta": r"$\beta$",
    "ra_deg": "RA [deg]",
    "dec_deg": "Dec [deg]",
}


def series_style(number: int, *, marker: bool = False) -> dict[str, Any]:
    style = {"color": COLOURS[number % len(COLOURS)], "linestyle": _LINES[number % len(_LINES)]}
    return style | {"marker": _MARKERS[number % len(_MARKERS)]} if marker else style


def symbol(name: str) -> str:
    """Return the label of a parameter, whose name may begin with its component's."""
    for plain in sorted(_SYMBOLS, key=len, reverse=True):
        if name == plain:
            return _SYMBOLS[plain]
        if name.endswith(f"_{plain}"):
            return f"{name.removesuffix(f'_{plain}')} {_SYMBOLS[plain]}"
    return literal(name)


def literal(text: str) -> str:
    """Keep Matplotlib from reading a user's text as mathematics."""
    return text.replace("$", r"\$")


def new_figure(
    columns: int = 1, rows: int = 1, size: tuple[float, float] = (5.4, 4.0), **options: Any
) -> tuple[Figure, Any]:
    """Return a figure and its axes, each panel of `size` inches. It needs no screen."""
    figure = Figure(figsize=(size[0] * columns, size[1] * rows), layout="constrained")
    return figure, figure.subplots(rows, columns, **options)


def frequency_axis(axes: Any) -> None:
    """Label a logarithmic x axis in plain hertz."""
    axes.margins(x=0)
    axes.xaxis.set(major_locator=LogLocator(subs=(1, 2, 5)), minor_formatter=NullFormatter())
    axes.xaxis.set_major_formatter("{x:g}")
    axes.set_xlabel("Frequency [Hz]")


def save(figure: Figure, path: Path) -> Path:
    with whole_file(path) as temporary:
        figure.savefig(temporary, dpi=150, bbox_inches="tight", facecolor="white")
    return path

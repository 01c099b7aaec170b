"""Figures of the narrowband search, against frequency."""

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.ticker import SymmetricalLogLocator

from stochpe.arrays import Floats
from stochpe.report.figures import style
from stochpe.report.figures.style import COLOURS, Plot, label, short, styled
from stochpe.report.symbols import STRAIN
from stochpe.report.tables.radiometer import where_text

#: Okabe and Ito's sky blue, which stands apart from black in grey too.
_SKY_BLUE = "#56B4E9"


@styled()
def limit_figure(search: xr.Dataset, step: float) -> Plot:
    """Draw the limit on h₀ towards one direction, and below it the SNR.

    Its numbers are those of the search's table of bins, whose width in Hz is `step`.
    """
    figure, (axes, below) = style.new_figure(3.8, 2, sharex=True, height_ratios=(2, 1))
    frequency = search["frequency"].values
    gaps = np.flatnonzero(np.diff(frequency) > 1.5 * step) + 1

    def draw(values: Floats, colour: str, name: str) -> None:
        # A NaN breaks the curve where bins are missing.
        x = np.insert(frequency, gaps, np.nan)
        y = np.insert(values, gaps, np.nan)
        line = {"lw": 0.5, "marker": ".", "ms": _dot_size(search), "mew": 0, "rasterized": True}
        axes.loglog(x, y, color=colour, label=name, **line)

    draw(search["h0_upper_limit_95"].where(~search["instrumental"]).values, _SKY_BLUE, "95% limit")
    draw(np.sqrt(search["sigma"].values), "black", r"$\sqrt{\sigma}$ of the strain power")
    name = search.attrs["target"]
    figure.suptitle(label(f"Lines {where_text(search.attrs | {'target': name and short(name)})}"))
    axes.set_ylabel(label("Strain amplitude ", STRAIN))
    _legend_above(axes)
    _draw_snr(below, search, "SNR")
    return Plot(figure)


@styled()
def loudest_figure(search: xr.Dataset) -> Plot:
    """Draw the highest SNR on the sky in each bin, as the search's table of bins has it."""
    figure, axes = style.new_figure()
    _draw_snr(axes, search, "SNR of the loudest pixel")
    return Plot(figure)


def _draw_snr(axes: Axes, search: xr.Dataset, title: str) -> None:
    frequency = search["frequency"].values
    snr = search["snr"].values
    instrumental = search["instrumental"].values
    threshold = search.attrs["significant_snr"]
    axes.plot(frequency, snr, ".", color=COLOURS[0], ms=_dot_size(search), mew=0, rasterized=True)
    axes.axhline(threshold, color="black", linestyle="--", lw=0.8, label="p = 0.05")
    for chosen, marker, colour, name in [
        ((snr > threshold) & ~instrumental, "o", COLOURS[2], "Candidate"),
        (instrumental, "x", COLOURS[1], "Instrumental"),
    ]:
        if chosen.any():
            [line] = axes.plot(frequency[chosen], snr[chosen], marker, color=colour, label=name)
            line.set(fillstyle="none", clip_on=False, in_layout=False)

    loudest = abs(snr).max()
    if loudest > 10 * threshold:
        axes.set_yscale("symlog", linthresh=10)
        steps = (1, 3) if loudest < 300 else (1,)
        axes.yaxis.set_major_locator(SymmetricalLogLocator(linthresh=10, base=10, subs=steps))
        axes.yaxis.set_major_formatter("{x:g}")
    axes.set(xscale="log", ylabel=title)
    style.frequency_axis(axes)
    _legend_above(axes)


def _dot_size(search: xr.Dataset) -> float:
    return float(np.clip(80 / search.sizes["frequency"] ** 0.5, 1, 4))


def _legend_above(axes: Axes) -> None:
    axes.legend(
        ncols=3, loc="lower right", bbox_to_anchor=(1, 1), borderaxespad=0, handletextpad=0.3
    )

"""The narrowband radiometer's figures. Their numbers are those of its table of bins."""

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.ticker import SymmetricalLogLocator

from stochpe.report.figures import style
from stochpe.report.figures.style import COLOURS, Plot, label, styled
from stochpe.report.symbols import STRAIN
from stochpe.report.tables.radiometer import whither_text

#: Okabe and Ito's sky blue, which stands apart from black in grey too.
_LIGHT = "#56B4E9"


@styled()
def limit_figure(found: xr.Dataset, step: float) -> Plot:
    """Draw the limit on h₀ towards one direction, and below it the SNR."""
    figure, (axes, below) = style.new_figure(3.8, 2, sharex=True, height_ratios=(2, 1))
    frequency = found["frequency"].values
    gaps = np.flatnonzero(np.diff(frequency) > 1.5 * step) + 1
    curves = {
        "95% limit": (found["h0_upper_limit_95"].where(~found["instrumental"]).values, _LIGHT),
        r"$\sqrt{\sigma}$ of the strain power": (np.sqrt(found["sigma"].values), "black"),
    }
    for name, (values, colour) in curves.items():
        broken = (np.insert(one, gaps, np.nan) for one in (frequency, values))
        own = {"lw": 0.5, "marker": ".", "ms": _size(found), "mew": 0, "rasterized": True}
        axes.loglog(*broken, color=colour, label=name, **own)
    figure.suptitle(f"Lines {whither_text(found.attrs)}")
    axes.set_ylabel(label("Strain amplitude ", STRAIN))
    _legend_above(axes)
    _draw_snr(below, found, "SNR")
    return Plot(figure)


@styled()
def loudest_figure(found: xr.Dataset) -> Plot:
    figure, axes = style.new_figure()
    _draw_snr(axes, found, "SNR of the loudest pixel")
    return Plot(figure)


def _size(found: xr.Dataset) -> float:
    return float(np.clip(80 / found.sizes["frequency"] ** 0.5, 1, 4))


def _legend_above(axes: Axes) -> None:
    axes.legend(
        ncols=3, loc="lower right", bbox_to_anchor=(1, 1), borderaxespad=0, handletextpad=0.3
    )


def _draw_snr(axes: Axes, found: xr.Dataset, title: str) -> None:
    frequency, snr, lines = (found[name].values for name in ("frequency", "snr", "instrumental"))
    level = found.attrs["significant_snr"]
    loud = (snr > level) & ~lines
    axes.plot(frequency, snr, ".", color=COLOURS[0], ms=_size(found), mew=0, rasterized=True)
    axes.axhline(level, color="black", linestyle="--", lw=0.8, label="p = 0.05")
    for chosen, marker, colour, name in [
        (loud, "o", COLOURS[2], "Candidate"),
        (lines, "x", COLOURS[1], "Instrumental"),
    ]:
        if chosen.any():
            [line] = axes.plot(frequency[chosen], snr[chosen], marker, color=colour, label=name)
            line.set(fillstyle="none", clip_on=False, in_layout=False)
    if abs(snr).max() > 10 * level:
        axes.set_yscale("symlog", linthresh=10)
        steps = (1, 3) if abs(snr).max() < 300 else (1,)
        axes.yaxis.set_major_locator(SymmetricalLogLocator(linthresh=10, base=10, subs=steps))
        axes.yaxis.set_major_formatter("{x:g}")
    axes.set(xscale="log", ylabel=title)
    style.frequency_axis(axes)
    _legend_above(axes)

"""The figure of `spectrum`. Its bins are too many for error bars, so those are drawn for bands."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from stochpe.report.figures import style
from stochpe.report.figures.style import COLOURS, Plot, label, styled
from stochpe.report.symbols import OMEGA, SIGMA
from stochpe.searches.spectrum import Spectrum, WideBand

#: A band is drawn as an estimate from this many sigma up, and otherwise as a limit.
ESTIMATE_SNR = 3.0
#: Sigma has poles where the overlap is zero, so the axis leaves out this part of the bins.
_OFF_THE_AXIS = 0.01
#: The axis of the SNR is logarithmic beyond the first, if any bin reaches the second.
_LINEAR_SNR = 10.0
_LOUD_SNR = 50.0
_GREY = "#999999"


@styled()
def spectrum_figure(measured: Spectrum, bands: Sequence[WideBand], title: str) -> Plot:
    """Draw the bands' estimates or limits over each bin's sigma, and below them each bin's SNR."""
    figure, (axes, below) = style.new_figure(4.2, 2, wide=True, sharex=True, height_ratios=(2.4, 1))
    size = float(np.clip(120 / measured.frequency.size**0.5, 1, 4))
    dots = {"marker": ".", "linestyle": "", "markersize": size, "mew": 0, "rasterized": True}
    table = pd.DataFrame(bands)

    axes.loglog(measured.frequency, measured.sigma, color=_GREY, **dots)
    axes.plot([], [], ".", color=_GREY, label=label(SIGMA, " of one bin"))
    drawn = _draw_bands(axes, table)
    lowest = min(drawn.min(), measured.sigma.min())
    highest = max(drawn.max(), np.quantile(measured.sigma, 1 - _OFF_THE_AXIS))
    axes.set(ylim=(lowest / 2, highest * 2), ylabel=label(OMEGA))
    axes.set_title(label(style.short(title)), loc="left")
    axes.legend(ncols=3, loc="lower right", bbox_to_anchor=(1, 1), borderaxespad=0)

    below.plot(measured.frequency, measured.snr, color=COLOURS[0], **dots)
    below.axhline(0, color="black", linewidth=0.5)
    if abs(measured.snr).max() > _LOUD_SNR:
        below.set_yscale("symlog", linthresh=_LINEAR_SNR)
        below.yaxis.set_major_formatter("{x:g}")
    below.set_ylabel("SNR of one bin")
    axes.margins(x=0)
    style.frequency_axis(below)
    low, high = below.get_xlim()
    if high < 3 * low:  # too narrow for ticks at 1, 2 and 5
        below.set_xscale("linear")
    return Plot(figure, table)


def _draw_bands(axes: Axes, bands: pd.DataFrame) -> pd.Series:
    """Draw each band as an estimate or as a limit, and return the values that are drawn."""
    is_estimate = bands["omega"] >= ESTIMATE_SNR * bands["sigma"]
    values = bands["omega"].where(is_estimate, bands["upper_limit_95"])
    middle = (bands["low"] + bands["high"]) / 2
    half_width = (bands["high"] - bands["low"]) / 2
    for chosen, error, marker, colour, name in [
        (is_estimate, bands["sigma"][is_estimate], "o", COLOURS[0], "Estimate in a band"),
        (~is_estimate, None, "v", COLOURS[1], "95% limit in a band"),
    ]:
        if chosen.any():
            look: dict[str, Any] = {
                "fmt": marker,
                "color": colour,
                "ms": 3,
                "lw": 0.8,
                "capsize": 0,
            }
            axes.errorbar(
                middle[chosen], values[chosen], error, half_width[chosen], label=name, **look
            )
    return values

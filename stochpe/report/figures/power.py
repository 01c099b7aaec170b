"""Figures of the angular power spectrum. Their numbers are those of its tables."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes

from stochpe.arrays import Floats
from stochpe.report.figures import style
from stochpe.report.figures.style import Plot, label, series_style, styled
from stochpe.report.symbols import C_ELL, ELL, PER_SR, PER_SR2, ROOT_C_ELL, SIGMA
from stochpe.report.tables import Summary

#: A band that reaches further below its top than this is cut off there.
_DEPTH = 1e-3


@styled()
def estimate_figure(series: Mapping[str, tuple[Floats, Floats, Floats]], title: str) -> Plot:
    """Draw each C_ℓ with its sigma, and below it the part of the power that the cut keeps."""
    figure, (axes, below) = style.new_figure(3.3, 2, sharex=True, height_ratios=(2.6, 1))
    axes.axhline(0, color="grey", linewidth=0.6)
    width = 0.7 / len(series)
    for number, (name, (c_ell, sigma, kept)) in enumerate(series.items()):
        offset = width * (number - (len(series) - 1) / 2)
        ell = np.arange(c_ell.size) + offset
        points = series_style(number, marker=True) | {"linestyle": "none"}
        fill = points["color"] if number == 0 else "white"
        axes.errorbar(ell, c_ell, sigma, label=name, markerfacecolor=fill, **points)
        below.bar(ell, kept, width, color=fill, edgecolor=points["color"], linewidth=0.6)
    if len(series) > 1:
        figure.legend(loc="outside lower center", ncols=2)
    figure.suptitle(title)
    axes.set_ylabel(label(C_ELL, " ± ", SIGMA, " ", PER_SR2))
    below.axhline(1, color="grey", linewidth=0.6)
    below.set(ylabel="Power kept", ylim=(0, 1.08))
    style.whole_number_axis(below, ELL)
    return Plot(figure)


@styled()
def limits_figure(limits: Mapping[str, Floats], title: str) -> Plot:
    """Draw the square root of each set of upper limits on C_ℓ."""
    figure, axes = style.new_figure(2.9)
    for number, (name, limit) in enumerate(limits.items()):
        axes.semilogy(np.sqrt(limit), label=name, **series_style(number, marker=True))
    axes.set_ylabel(label("95% upper limit on ", ROOT_C_ELL, " ", PER_SR))
    figure.suptitle(title)
    figure.legend(loc="outside lower center")
    style.whole_number_axis(axes, ELL)
    return Plot(figure)


@styled()
def band_figure(bands: Mapping[str, Summary], truths: Sequence[Floats], title: str) -> Plot:
    """Draw each median in steps, within 90% of the posterior, or else the upper limit."""
    figure, axes = style.new_figure(2.9)
    lowest = [_draw_band(axes, number, name, bands[name]) for number, name in enumerate(bands)]
    for number, truth in enumerate(truths):
        ell = np.flatnonzero(truth)
        axes.plot(ell, np.sqrt(truth[ell]), "k.", label="Injected" if number == 0 else "")
    axes.set(yscale="log", ylabel=label(ROOT_C_ELL, " ", PER_SR), title=title)
    axes.set_ylim(min(lowest) / 1.5, axes.get_ylim()[1] * 1.2)
    figure.legend(loc="outside lower center", ncols=2)
    style.whole_number_axis(axes, ELL)
    return Plot(figure)


def _draw_band(axes: Axes, number: int, name: str, band: Summary) -> float:
    """Draw one posterior of √C_ℓ, and return the lowest value that the axis must show."""
    ell = np.array(band["ell"])
    edges = np.arange(ell[0], ell[-1] + 2) - 0.5

    def root_of(key: str) -> Floats:
        """An ℓ that the model has no power at is left as a gap."""
        values = np.full(edges.size - 1, np.nan)
        values[ell - ell[0]] = np.sqrt(band[key])
        return values

    high = root_of("upper_limit_95")
    line: dict[str, Any] = series_style(number) | {"linewidth": 1.2}
    if not band["detected"]:
        axes.stairs(high, edges, baseline=None, label=f"{name}: 95% limit", **line)
        return float(np.nanmin(high) / 10)

    low = root_of("lower_limit_95")
    fill: dict[str, Any] = {"color": line["color"], "alpha": 0.25, "linewidth": 0}
    fill["hatch"] = "///" * number
    axes.stairs(high, edges, baseline=low, fill=True, label=f"{name}: 90%", **fill)
    axes.stairs(root_of("median"), edges, baseline=None, label=f"{name}: median", **line)
    return float(np.nanmin(np.maximum(low, _DEPTH * high)))

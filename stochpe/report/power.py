"""Figures of the angular power spectrum."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from stochpe.arrays import Floats
from stochpe.report.style import new_figure, series_style

_ROOT = r"$C_\ell^{1/2}$ [sr$^{-1}$]"
#: A band that reaches further below its top than this is cut off there.
_DEPTH = 1e-3


def estimate_figure(series: Mapping[str, tuple[Floats, Floats, Floats]]) -> Figure:
    """Draw each C_ℓ with its sigma, and below it the part of the power that the cut keeps."""
    figure, (axes, below) = new_figure(1, 2, (5.4, 2.5), sharex=True, height_ratios=(2.4, 1))
    axes.axhline(0, color="grey", linewidth=0.8)
    width = 0.7 / len(series)
    for number, (label, (c_ell, sigma, kept)) in enumerate(series.items()):
        ell = np.arange(c_ell.size) + width * (number - (len(series) - 1) / 2)
        style = series_style(number, marker=True) | {"linestyle": "none"}
        axes.errorbar(ell, c_ell, sigma, capsize=3, label=label, **style)
        below.bar(ell, kept, width, color=style["color"])
    if len(series) > 1:
        axes.legend(frameon=False, fontsize=9)
    axes.set_ylabel(r"$C_\ell$ [sr$^{-2}$], with its 1$\sigma$ noise")
    below.axhline(1, color="grey", linewidth=0.8)
    below.set(ylabel="Part of the\npower kept", ylim=(0, 1.08))
    _degree_axis(below)
    return figure


def limits_figure(limits: Mapping[str, Floats], title: str) -> Figure:
    figure, axes = new_figure()
    for number, (label, limit) in enumerate(limits.items()):
        axes.semilogy(np.sqrt(limit), label=label, **series_style(number, marker=True))
    axes.set_ylabel(f"95% upper limit on {_ROOT}")
    axes.set_title(title, fontsize=10)
    figure.legend(loc="outside lower center", frameon=False, fontsize=9)
    _degree_axis(axes)
    return figure


def band_figure(
    bands: Mapping[str, Mapping[str, Any]], truths: Sequence[Floats], title: str
) -> Figure:
    """Draw each median, in steps, within the 90% of the posterior about it."""
    figure, axes = new_figure()
    lowest, tops = [], []
    for number, (label, band) in enumerate(bands.items()):
        ell, style = np.array(band["ell"]), series_style(number)
        low, median, high = np.full((3, np.ptp(ell) + 1), np.nan)
        for row, key in [(low, "lower_limit_95"), (median, "median"), (high, "upper_limit_95")]:
            row[ell - ell[0]] = np.sqrt(band[key])
        edges = np.arange(ell[0], ell[-1] + 2) - 0.5
        fill = {"color": style["color"], "alpha": 0.25, "hatch": "//" * number, "linewidth": 0}
        axes.stairs(high, edges, baseline=low, fill=True, label=f"{label}: 90%", **fill)
        axes.stairs(median, edges, baseline=None, label=f"{label}: median", linewidth=1.5, **style)
        lowest.append(np.nanmin(np.maximum(low, _DEPTH * high)))
        tops.append(np.nanmax(high))
    for number, truth in enumerate(truths):
        ell = np.flatnonzero(truth)
        axes.plot(ell, np.sqrt(truth[ell]), "k.", label="Injected" * (number == 0))
    axes.set(yscale="log", ylabel=_ROOT, ylim=(min(lowest) / 1.5, None))
    axes.set_title(title, fontsize=10)
    figure.legend(loc="outside lower center", ncols=3, frameon=False, fontsize=9)
    _degree_axis(axes)
    return figure


def _degree_axis(axes: Any) -> None:
    axes.set_xlabel(r"$\ell$")
    axes.xaxis.get_major_locator().set_params(integer=True, min_n_ticks=1)

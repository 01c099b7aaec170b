"""Figures of the studies, each of which is a campaign of many fits."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.colors import SymLogNorm
from matplotlib.lines import Line2D
from scipy.ndimage import gaussian_filter
from scipy.stats import binom

from stochpe.arrays import Floats
from stochpe.report import numbers
from stochpe.report.figures import style
from stochpe.report.figures.posteriors import LEVELS, readable
from stochpe.report.figures.style import (
    COLOUR_MAP,
    Plot,
    label,
    parameter_label,
    series_style,
    styled,
)
from stochpe.report.symbols import EPSILON, LMAX, LOG_BAYES

#: A posterior's samples by parameter, and their weights.
Samples = tuple[Mapping[str, Floats], Floats]
_LOG_EPSILON = r"$\log_{10}\epsilon$"


class Percentiles(NamedTuple):
    """Where the truths lay in their posteriors, with the p-value that each set is uniform."""

    lmax: int
    title: str
    curves: Mapping[str, Floats]
    p_values: Mapping[str, float]


@styled()
def pp_figure(sets: Sequence[Percentiles]) -> Plot:
    """Draw a P–P plot for each set of injections."""
    figure, panels = style.new_panels(len(sets), 3.3 if len(sets) < 3 else 2.5, across=3)
    for panel, percentiles in zip(panels, sets, strict=True):
        _draw_pp(panel, percentiles)
    count = len(sets[-1].curves["joint"])
    panels[0].set_ylabel(f"Share of the {count} injections within it")
    tables = [pd.DataFrame({"lmax": drawn.lmax, **drawn.curves}) for drawn in sets]
    return Plot(figure, pd.concat(tables))


def _draw_pp(axes: Axes, percentiles: Percentiles) -> None:
    level = np.linspace(0, 1, 401)
    count = len(percentiles.curves["joint"])
    low = binom.ppf(0.025, count, level) / count
    high = binom.ppf(0.975, count, level) / count
    axes.fill_between(level, low, high, color="0.85", label="95% band")
    for number, (name, values) in enumerate(percentiles.curves.items()):
        share = np.searchsorted(np.sort(values), level, side="right") / count
        p_value = percentiles.p_values[name]
        p_text = ("= ", numbers.number(p_value, 2)) if p_value > 0 else "≈ 0"
        title = "Joint" if name == "joint" else parameter_label(name)
        axes.plot(level, share, label=title + label(": p ", p_text), **series_style(number))
    ends = (-0.01, 1.01)
    axes.set(xlim=ends, ylim=ends, xlabel="Credible level", aspect="equal", title=percentiles.title)
    axes.legend(loc="upper left", frameon=True, edgecolor="none", labelspacing=0.2)


@styled()
def heat_map(grid: pd.DataFrame, xlabel: str, ylabel: str, quantity: str) -> Plot:
    """Draw a grid of ln B, with each value written in its cell."""
    values = grid.to_numpy()
    rows, columns = grid.shape
    figure, axes = style.new_figure(0.9 + 0.26 * max(rows, 6), wide=columns > 4)
    norm = SymLogNorm(1.0, vmin=min(values.min(), -1), vmax=max(values.max(), 10))
    image = axes.imshow(values, origin="lower", aspect="auto", cmap=COLOUR_MAP, norm=norm)
    for (row, column), value in np.ndenumerate(values):
        shade = "black" if norm(value) > 0.55 else "white"
        axes.text(column, row, _cell_text(value), ha="center", va="center", color=shade, fontsize=7)
    axes.set_xticks(range(columns), [label(numbers.exact(x, 2)) for x in grid.columns])
    axes.set_yticks(range(rows), [label(numbers.exact(y, 3)) for y in grid.index])
    axes.set(xlabel=xlabel, ylabel=ylabel)
    figure.colorbar(image, label=quantity)
    return Plot(figure, grid.stack().rename("log_bayes_factor_between").reset_index())


def _cell_text(value: float) -> str:
    if abs(value) >= 1e4:
        return label(numbers.number(value, 2))
    decimals = 1 if abs(value) < 100 else 0
    return label(numbers.fixed(value, decimals))


@styled()
def lmax_study_figure(
    amplitudes: Sequence[float],
    mean: Floats,
    std: Floats,
    injected: int,
    reference_frequency: float,
) -> Plot:
    """Draw a panel for each amplitude, since ln B differs between them by powers of ten.

    `mean` and `std` are those of ln B, with the axes (amplitude, ℓmax).
    """
    figure, panels = style.new_panels(len(amplitudes), 2.1)
    lmax = np.arange(mean.shape[1])
    tables = []
    for panel, epsilon, values, errors in zip(panels, amplitudes, mean, std, strict=True):
        panel.errorbar(lmax, values, errors, **series_style(0, marker=True))
        panel.set(ylabel=label(LOG_BAYES), title="No injection")
        style.whole_number_axis(panel, ("Recovered ", LMAX))
        if epsilon:
            at = f" at {reference_frequency:g} Hz"
            panel.set_title(label(EPSILON, " = ", numbers.exact(epsilon), at))
            panel.axvline(injected, label=label("Injected ", LMAX), **series_style(1))
            panel.legend(loc="upper left")
        columns = {"epsilon": epsilon, "lmax": lmax, "mean": values, "std": errors}
        tables.append(pd.DataFrame(columns))
    return Plot(figure, pd.concat(tables))


@styled()
def posteriors_figure(
    rows: Mapping[str, Mapping[str, Samples]], truth: Mapping[str, float]
) -> Plot:
    """Draw each network's posterior of ε and α. Each row's key ends the titles of its panels."""
    posteriors = [
        (name, ending, posterior) for ending, row in rows.items() for name, posterior in row.items()
    ]
    across = min(len(posteriors) // len(rows), 3)
    figure, panels = style.new_panels(len(posteriors), 2.3, across)
    for panel, (name, ending, (samples, weights)) in zip(panels, posteriors, strict=True):
        x, true_x, xlabel = readable(
            np.log10(samples["epsilon"]), weights, np.log10(truth["epsilon"]), _LOG_EPSILON
        )
        y, true_y, ylabel = readable(
            samples["alpha"], weights, np.float64(truth["alpha"]), parameter_label("alpha")
        )
        _contours(panel, x, y, weights, LEVELS, series_style(0))
        panel.plot(true_x, true_y, "k*", markersize=8, label="Injected")
        panel.set(xlabel=xlabel, ylabel=ylabel, title=label(style.short(name), ending))
        panel.ticklabel_format(useOffset=False)
        panel.locator_params(nbins=4)
    panels[0].legend()
    by_title = {name + ending: posterior for name, ending, posterior in posteriors}
    return Plot(figure, _samples_table(by_title))


@styled()
def limits_figure(posteriors: Mapping[str, Samples], reference_frequency: float) -> Plot:
    """Draw every network's 95% region of ε and α in one panel."""
    figure, axes = style.new_figure(2.9)
    handles = []
    for number, (samples, weights) in enumerate(posteriors.values()):
        line = series_style(number)
        _contours(axes, np.log10(samples["epsilon"]), samples["alpha"], weights, LEVELS[1:], line)
        handles.append(Line2D([], [], **line))
    axes.set_xlabel(f"{_LOG_EPSILON} at {reference_frequency:g} Hz")
    axes.set_ylabel(parameter_label("alpha"))
    names = [label(" ", style.short(name)) for name in posteriors]  # a leading _ would hide it
    fit_on_a_line = len("".join(names)) < 45
    figure.legend(handles, names, loc="outside lower center", ncols=3 if fit_on_a_line else 1)
    return Plot(figure, _samples_table(posteriors))


def _samples_table(posteriors: Mapping[str, Samples]) -> pd.DataFrame:
    return pd.concat(
        pd.DataFrame({"network": name, **samples, "posterior weight": weights / weights.sum()})
        for name, (samples, weights) in posteriors.items()
    )


def _contours(
    axes: Axes,
    x: Floats,
    y: Floats,
    weights: Floats,
    levels: Sequence[float],
    line: Mapping[str, str],
) -> None:
    """Outline the regions of highest density that hold these parts of the posterior."""
    limits = [
        np.quantile(values, [1e-4, 1 - 1e-4], weights=weights, method="inverted_cdf")
        for values in (x, y)
    ]
    counts, x_edges, y_edges = np.histogram2d(x, y, 60, limits, weights=weights)
    density = gaussian_filter(counts, 1.0)
    falling = np.sort(density, axis=None)[::-1]
    enclosed = np.cumsum(falling) / falling.sum()
    heights = np.unique(falling[np.searchsorted(enclosed, levels)])
    axes.contour(
        style.middles(x_edges),
        style.middles(y_edges),
        density.T,
        heights,
        colors=line["color"],
        linestyles=line["linestyle"],
    )


@styled()
def search_figure(fits: pd.DataFrame, reference_frequency: float, title: str) -> Plot:
    """Draw ln B and the limit on ε against ℓmax."""
    figure, panels = style.new_figure(3.6, 2, sharex=True)
    at = f" at {reference_frequency:g} Hz"
    ylabels = {
        "log_bayes_factor": label(LOG_BAYES),
        "epsilon_upper_limit_95": label("95% limit on ", EPSILON, at),
    }
    for panel, (key, ylabel) in zip(panels, ylabels.items(), strict=True):
        panel.plot(fits["lmax"], fits[key], **series_style(0, marker=True))
        panel.axhline(0, color="grey", linewidth=0.6)
        panel.set_ylabel(ylabel)
    style.whole_number_axis(panels[1], LMAX)
    figure.suptitle(title)
    return Plot(figure, fits[["lmax", *ylabels]])

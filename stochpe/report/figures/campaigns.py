"""Figures of campaigns of many fits."""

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
    figure, panels = style.new_panels(len(sets), 3.3 if len(sets) < 3 else 2.5, across=3)
    level = np.linspace(0, 1, 401)
    for panel, (_, title, curves, p_values) in zip(panels, sets, strict=True):
        count = len(curves["joint"])
        low, high = (binom.ppf(tail, count, level) / count for tail in (0.025, 0.975))
        panel.fill_between(level, low, high, color="0.85", label="95% band")
        for number, (name, values) in enumerate(curves.items()):
            share = np.searchsorted(np.sort(values), level, side="right") / count
            p = ("= ", numbers.number(p_values[name], 2)) if p_values[name] > 0 else "≈ 0"
            key = ("Joint" if name == "joint" else parameter_label(name)) + label(": p ", p)
            panel.plot(level, share, label=key, **series_style(number))
        ends = (-0.01, 1.01)
        panel.set(xlim=ends, ylim=ends, xlabel="Credible level", aspect="equal", title=title)
        panel.legend(loc="upper left", frameon=True, edgecolor="none", labelspacing=0.2)
    panels[0].set_ylabel(f"Share of the {count} injections within it")
    found = [pd.DataFrame({"lmax": one.lmax, **one.curves}) for one in sets]
    return Plot(figure, pd.concat(found))


@styled()
def heat_map(grid: pd.DataFrame, xlabel: str, ylabel: str, quantity: str) -> Plot:
    """Draw a grid of ln B, with each value written in its cell."""
    values, (rows, columns) = grid.to_numpy(), grid.shape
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
    return label(numbers.fixed(value, int(abs(value) < 100)))


@styled()
def lmax_study_figure(
    amplitudes: Sequence[float],
    mean: Floats,
    std: Floats,
    injected: int,
    reference_frequency: float,
) -> Plot:
    """Draw a panel for each amplitude, since ln B differs between them by powers of ten."""
    figure, panels = style.new_panels(len(amplitudes), 2.1)
    lmax, found = np.arange(mean.shape[1]), []
    for panel, epsilon, values, errors in zip(panels, amplitudes, mean, std, strict=True):
        panel.errorbar(lmax, values, errors, **series_style(0, marker=True))
        panel.set(ylabel=label(LOG_BAYES), title="No injection")
        style.whole_number_axis(panel, ("Recovered ", LMAX))
        if epsilon:
            at = f" at {reference_frequency:g} Hz"
            panel.set_title(label(EPSILON, " = ", numbers.exact(epsilon), at))
            panel.axvline(injected, label=label("Injected ", LMAX), **series_style(1))
            panel.legend(loc="upper left")
        found += [pd.DataFrame({"epsilon": epsilon, "lmax": lmax, "mean": values, "std": errors})]
    return Plot(figure, pd.concat(found))


@styled()
def posteriors_figure(
    rows: Mapping[str, Mapping[str, Samples]], truth: Mapping[str, float]
) -> Plot:
    """Each row's key ends the titles of its panels."""
    posteriors = [(name, ending, one) for ending, row in rows.items() for name, one in row.items()]
    figure, panels = style.new_panels(len(posteriors), 2.3, min(len(posteriors) // len(rows), 3))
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
    return Plot(figure, _samples({name + ending: one for name, ending, one in posteriors}))


@styled()
def limits_figure(posteriors: Mapping[str, Samples], reference_frequency: float) -> Plot:
    figure, axes = style.new_figure(2.9)
    keys = []
    for number, (samples, weights) in enumerate(posteriors.values()):
        own = series_style(number)
        _contours(axes, np.log10(samples["epsilon"]), samples["alpha"], weights, LEVELS[1:], own)
        keys.append(Line2D([], [], **own))
    axes.set_xlabel(f"{_LOG_EPSILON} at {reference_frequency:g} Hz")
    axes.set_ylabel(parameter_label("alpha"))
    names = [label(" ", style.short(name)) for name in posteriors]  # a leading _ would hide it
    figure.legend(
        keys, names, loc="outside lower center", ncols=3 if len("".join(names)) < 45 else 1
    )
    return Plot(figure, _samples(posteriors))


def _samples(posteriors: Mapping[str, Samples]) -> pd.DataFrame:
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
        np.quantile(v, [1e-4, 1 - 1e-4], weights=weights, method="inverted_cdf") for v in (x, y)
    ]
    counts, *edges = np.histogram2d(x, y, 60, limits, weights=weights)
    density = gaussian_filter(counts, 1.0)
    falling = np.sort(density, axis=None)[::-1]
    heights = falling[
        np.searchsorted(np.cumsum(falling) / falling.sum(), sorted(levels, reverse=True))
    ]
    middles = [(edge[:-1] + edge[1:]) / 2 for edge in edges]
    axes.contour(
        *middles,
        density.T,
        np.unique(heights),
        colors=line["color"],
        linestyles=line["linestyle"],
    )


@styled()
def search_figure(found: pd.DataFrame, reference_frequency: float, title: str) -> Plot:
    figure, axes = style.new_figure(3.6, 2, sharex=True)
    titles = {
        "log_bayes_factor": label(LOG_BAYES),
        "epsilon_upper_limit_95": label(
            "95% limit on ", EPSILON, f" at {reference_frequency:g} Hz"
        ),
    }
    for panel, (key, ylabel) in zip(axes, titles.items(), strict=True):
        panel.plot(found["lmax"], found[key], **series_style(0, marker=True))
        panel.axhline(0, color="grey", linewidth=0.6)
        panel.set_ylabel(ylabel)
    style.whole_number_axis(axes[1], LMAX)
    figure.suptitle(title)
    return Plot(figure, found[["lmax", *titles]])

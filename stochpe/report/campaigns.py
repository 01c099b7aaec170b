"""Figures of campaigns of many fits."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from matplotlib.colors import SymLogNorm
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from scipy.ndimage import gaussian_filter
from scipy.stats import binom

from stochpe.arrays import Floats
from stochpe.report.posteriors import LEVELS, readable
from stochpe.report.style import COLOUR_MAP, literal, new_figure, series_style, symbol

Samples = tuple[Mapping[str, Floats], Floats]
_LMAX = r"$\ell_\mathrm{max}$"
_LOG_EPSILON = r"$\log_{10}\epsilon$"


def pp_figure(panels: Mapping[str, tuple[Mapping[str, Floats], Mapping[str, float]]]) -> Figure:
    """Draw each panel's sets of percentiles, labelled with their p-values."""
    figure, axes = new_figure(len(panels), size=(4.0, 4.0), squeeze=False, sharey=True)
    level = np.linspace(0, 1, 401)
    for panel, (title, (curves, p_values)) in zip(axes[0], panels.items(), strict=True):
        count = len(curves["joint"])
        low, high = (binom.ppf(tail, count, level) / count for tail in (0.025, 0.975))
        panel.fill_between(level, low, high, color="0.85", label="95% band")
        for number, (name, values) in enumerate(curves.items()):
            share = np.searchsorted(np.sort(values), level, side="right") / count
            p = f"p = {p_values[name]:.2g}" if p_values[name] > 1e-99 else "p < 1e-99"
            label = f"{'Joint' if name == 'joint' else symbol(name)}: {p}"
            panel.plot(level, share, label=label, **series_style(number))
        panel.set(
            xlim=(-0.01, 1.01),
            ylim=(-0.01, 1.01),
            xlabel="Credible level",
            aspect="equal",
            title=title,
        )
        panel.legend(loc="upper left", fontsize=9, framealpha=0.8, edgecolor="none")
    axes[0, 0].set_ylabel(f"Share of the {count} injections within it")
    return figure


def heat_map(
    across: Any, down: Any, values: Floats, xlabel: str, ylabel: str, quantity: str
) -> Figure:
    """Draw a grid of ln B, with each value written in its cell."""
    figure, axes = new_figure(
        size=(2.6 + 0.68 * max(len(across), 4), 1.2 + 0.48 * max(len(down), 5))
    )
    norm = SymLogNorm(1.0, vmin=min(values.min(), -1), vmax=max(values.max(), 10))
    image = axes.imshow(values, origin="lower", aspect="auto", cmap=COLOUR_MAP, norm=norm)
    for (row, column), value in np.ndenumerate(values):
        text = _cell_text(value)
        shade = "black" if norm(value) > 0.55 else "white"
        axes.text(column, row, text, ha="center", va="center", color=shade, fontsize=8)
    axes.set_xticks(range(len(across)), [_short(value, 2).replace(".00", "") for value in across])
    axes.set_yticks(range(len(down)), [f"{value:.3g}" for value in down])
    axes.set(xlabel=xlabel, ylabel=ylabel)
    figure.colorbar(image, label=quantity)
    return figure


def _cell_text(value: float) -> str:
    if abs(value) < 100:
        return f"{value:.1f}"
    return f"{value:.0f}" if value < 1e4 else _short(value, 1)


def _short(value: float, decimals: int) -> str:
    mantissa, exponent = f"{value:.{decimals}e}".split("e")
    return f"{mantissa}e{int(exponent)}"


def lmax_study_figure(
    amplitudes: Sequence[float],
    mean: Floats,
    std: Floats,
    injected: int,
    reference_frequency: float,
) -> Figure:
    """Draw a panel for each amplitude, since ln B differs between them by powers of ten."""
    figure, axes = new_figure(2, (len(amplitudes) + 1) // 2, size=(4.3, 3.0), squeeze=False)
    for panel, epsilon, values, errors in zip(axes.flat, amplitudes, mean, std, strict=False):
        panel.errorbar(
            range(values.size), values, errors, capsize=3, **series_style(0, marker=True)
        )
        panel.set(xlabel=f"Recovered {_LMAX}", ylabel=r"$\ln B$")
        panel.set_title(
            rf"$\epsilon$ = {epsilon:g} at {reference_frequency:g} Hz"
            if epsilon
            else "No injection",
            fontsize=10,
        )
        panel.xaxis.get_major_locator().set_params(integer=True)
        if epsilon:
            panel.axvline(injected, label=f"Injected {_LMAX}", **series_style(1))
            panel.legend(frameon=False, fontsize=9, loc="upper left")
    for panel in axes.flat[len(amplitudes) :]:
        panel.remove()
    return figure


def posteriors_figure(
    rows: Mapping[str, Mapping[str, Samples]], truth: Mapping[str, float]
) -> Figure:
    """Each row's key ends the titles of its panels."""
    posteriors = [(name + ending, one) for ending, row in rows.items() for name, one in row.items()]
    figure, axes = new_figure(len(posteriors) // len(rows), len(rows), (4.0, 3.7), squeeze=False)
    for panel, (name, (samples, weights)) in zip(axes.flat, posteriors, strict=True):
        x, true_x, xlabel = readable(
            np.log10(samples["epsilon"]), weights, np.log10(truth["epsilon"]), _LOG_EPSILON
        )
        y, true_y, ylabel = readable(
            samples["alpha"], weights, np.float64(truth["alpha"]), symbol("alpha")
        )
        _contours(panel, x, y, weights, LEVELS, series_style(0))
        panel.plot(
            true_x, true_y, "*", markersize=12, color=series_style(1)["color"], label="Injected"
        )
        panel.set(xlabel=xlabel, ylabel=ylabel, title=literal(name))
        panel.ticklabel_format(useOffset=False)
        panel.locator_params(nbins=4)
    axes[0, 0].legend(frameon=False)
    return figure


def limits_figure(posteriors: Mapping[str, Samples], reference_frequency: float) -> Figure:
    figure, axes = new_figure()
    for number, (samples, weights) in enumerate(posteriors.values()):
        _contours(
            axes,
            np.log10(samples["epsilon"]),
            samples["alpha"],
            weights,
            LEVELS[1:],
            series_style(number),
        )
    keys = [
        Line2D([], [], label=literal(name), **series_style(n)) for n, name in enumerate(posteriors)
    ]
    axes.set(xlabel=f"{_LOG_EPSILON} at {reference_frequency:g} Hz", ylabel=symbol("alpha"))
    axes.legend(handles=keys, frameon=False, loc="lower left")
    return figure


def _contours(
    axes: Any,
    x: Floats,
    y: Floats,
    weights: Floats,
    levels: Sequence[float],
    style: Mapping[str, str],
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
        colors=style["color"],
        linestyles=style["linestyle"],
    )


def search_figure(
    log_bayes: Floats, limits: Floats, reference_frequency: float, title: str
) -> Figure:
    figure, axes = new_figure(2, size=(4.0, 3.3))
    labels = r"$\ln B$", rf"95% limit on $\epsilon$ at {reference_frequency:g} Hz"
    for panel, values, label in zip(axes, (log_bayes, limits), labels, strict=True):
        panel.plot(values, **series_style(0, marker=True))
        panel.axhline(0, color="grey", linewidth=0.8)
        panel.set(xlabel=_LMAX, ylabel=label, xticks=range(values.size))
    figure.suptitle(title, fontsize=10)
    return figure

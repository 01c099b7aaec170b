"""Figures of data against frequency: a store at a glance, and `check`."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from stochpe.arrays import Bools, Complexes, Floats
from stochpe.report.figures import style
from stochpe.report.figures.style import COLOURS, Plot, label, series_style, styled

#: The axis of C/σ is linear up to this, and logarithmic beyond.
_LINEAR_SIGMAS = 6.0
#: The marker and the colour of each part of C/σ.
_PART_STYLES = {"real": (".", COLOURS[0]), "imaginary": ("x", COLOURS[5])}


@styled()
def store_figure(
    sensitivity: Mapping[str, tuple[Floats, Floats]],
    sidereal_hours: Mapping[str, Sequence[tuple[float, float]]],
) -> Plot:
    """Draw each baseline's 1σ sensitivity, and the sidereal times that it covers."""
    figure, (curves, coverage) = style.new_panels(2, 2.5)
    for number, (name, (frequency, omega)) in enumerate(sensitivity.items()):
        curves.loglog(frequency, omega, label=label(name), **series_style(number))
        bars = [(start, end - start) for start, end in sidereal_hours[name]]
        coverage.broken_barh(bars, (number - 0.3, 0.6), color=series_style(number)["color"])
    style.frequency_axis(curves)
    curves.set(
        ylabel=r"$\Omega_\mathrm{GW}$", title=r"1$\sigma$ sensitivity to isotropic power laws"
    )
    curves.legend()
    coverage.set_yticks(range(len(sensitivity)), [label(name) for name in sensitivity])
    coverage.set(
        xlim=(0, 24), xticks=range(0, 25, 4), ylim=(-1, len(sensitivity)), title="Sidereal coverage"
    )
    coverage.set_xlabel("Greenwich sidereal time [h]")
    return Plot(figure)


class Checked(NamedTuple):
    """What `check` draws of one baseline."""

    title: str
    frequency: Floats
    #: C/σ in each bin.
    ratio: Floats | Complexes
    outlying: Bools


@styled()
def check_figure(baselines: Sequence[Checked], quantity: str) -> Plot:
    """Draw each baseline's C/σ against frequency, and its histogram beside a unit Gaussian."""
    count = len(baselines)
    figure, rows = style.new_figure(
        2.1 * count, count, 2, wide=True, squeeze=False, width_ratios=(2.2, 1)
    )
    tables = []
    for baseline, (spectrum, histogram) in zip(baselines, rows, strict=True):
        parts = {"real": baseline.ratio.real}
        if np.iscomplexobj(baseline.ratio):
            parts["imaginary"] = baseline.ratio.imag
        _draw_ratios(spectrum, baseline, parts)
        spectrum.set(ylabel=quantity, title=label(baseline.title))
        _draw_histogram(histogram, np.concatenate(list(parts.values())))
        histogram.set_xlabel(quantity)
        columns = {"baseline": baseline.title, "frequency": baseline.frequency, **parts}
        tables.append(pd.DataFrame(columns | {"outlying": baseline.outlying.astype(int)}))
    return Plot(figure, pd.concat(tables))


def _draw_ratios(axes: Axes, baseline: Checked, parts: dict[str, Floats]) -> None:
    size = float(np.clip(45 / baseline.frequency.size**0.5, 0.8, 3))
    for name, values in parts.items():
        marker, colour = _PART_STYLES[name]
        [dots] = axes.plot(baseline.frequency, values, marker, label=f"{name.title()} part")
        dots.set(color=colour, markersize=size, markeredgewidth=size / 5, rasterized=True)
    if baseline.outlying.any():
        ratio = baseline.ratio[baseline.outlying]
        larger_part = np.where(abs(ratio.imag) > abs(ratio.real), ratio.imag, ratio.real)
        frequency = baseline.frequency[baseline.outlying]
        [rings] = axes.plot(frequency, larger_part, "ko", label="Outlier")
        rings.set(ms=6, mew=0.7, fillstyle="none", clip_on=False, in_layout=False)

    top = 1.15 * max(abs(values).max() for values in parts.values())
    if top > 4 * _LINEAR_SIGMAS:
        decades = np.log10(top)
        axes.set_yscale("symlog", linthresh=_LINEAR_SIGMAS, linscale=max(decades / 2, 1))
        ticks = np.append(4, 10 ** np.arange(1, decades, decades // 4 + 1))
        axes.set_yticks([*-ticks, 0, *ticks])
        axes.yaxis.set_major_formatter("{x:g}")
        top *= 1.5
    top = max(top, 5)
    axes.set_xscale("log")
    axes.set_ylim(-top, top)
    style.frequency_axis(axes)

    if len(axes.lines) > 1:
        legend = axes.legend(loc="lower right", ncols=3, borderaxespad=0, handletextpad=0)
        for handle in filter(None, legend.legend_handles):
            handle.update({"markersize": 4, "markeredgewidth": 0.8})


def _draw_histogram(axes: Axes, values: Floats) -> None:
    widest = float(np.clip(1.05 * abs(values).max(), 5, 2 * _LINEAR_SIGMAS))
    bins = int(np.clip(values.size**0.5, 15, 60))
    edges = np.linspace(-widest, widest, bins + 1)
    counts, _ = np.histogram(values, edges)
    beyond = values.size - counts.sum()
    title = f"Data, and {beyond:,} beyond" if beyond else "Data"
    axes.stairs(counts, edges, fill=True, color=COLOURS[0], alpha=0.6, label=title)

    z = np.linspace(-widest, widest, 200)
    gaussian = values.size * (edges[1] - edges[0]) * np.exp(-(z**2) / 2) / np.sqrt(2 * np.pi)
    axes.plot(z, gaussian, "k--", label="Unit Gaussian")
    axes.set(yscale="log", ylim=(0.5, 30 * max(counts.max(), gaussian.max())), ylabel="Count")
    axes.legend(loc="upper left", borderaxespad=0.1)

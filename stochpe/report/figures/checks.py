"""The figure of `stochpe check`."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from stochpe.arrays import Bools, Complexes, Floats
from stochpe.report.figures import style
from stochpe.report.figures.style import COLOURS, Plot, styled

#: The axis of C/σ is linear up to this, and logarithmic beyond.
_LINEAR_SIGMAS = 6.0


class Checked(NamedTuple):
    title: str
    frequency: Floats
    ratio: Floats | Complexes
    outlying: Bools


@styled()
def check_figure(baselines: Sequence[Checked], quantity: str) -> Plot:
    """Draw each baseline's C/σ against frequency, and its histogram beside a unit Gaussian."""
    count = len(baselines)
    figure, rows = style.new_figure(
        2.1 * count, count, 2, wide=True, squeeze=False, width_ratios=(2.2, 1)
    )
    numbers = []
    for one, (spectrum, histogram) in zip(baselines, rows, strict=True):
        parts = {"real": one.ratio.real}
        if np.iscomplexobj(one.ratio):
            parts["imaginary"] = one.ratio.imag
        _spectrum(spectrum, one, parts)
        spectrum.set(ylabel=quantity, title=style.label(one.title))
        _histogram(histogram, np.concatenate(list(parts.values())))
        histogram.set_xlabel(quantity)
        columns = {"baseline": one.title, "frequency": one.frequency, **parts}
        numbers.append(pd.DataFrame(columns | {"outlying": one.outlying.astype(int)}))
    return Plot(figure, pd.concat(numbers))


def _spectrum(axes: Axes, one: Checked, parts: dict[str, Floats]) -> None:
    size = float(np.clip(45 / one.frequency.size**0.5, 0.8, 3))
    for (name, values), marker, colour in zip(parts.items(), ".x", (0, 5), strict=False):
        [dots] = axes.plot(one.frequency, values, marker, label=f"{name.title()} part")
        dots.set(color=COLOURS[colour], ms=size, mew=size / 5, rasterized=True)
    if one.outlying.any():
        both = np.array(list(parts.values()))[:, one.outlying]
        larger = np.take_along_axis(both, abs(both).argmax(axis=0)[np.newaxis], axis=0)[0]
        [rings] = axes.plot(one.frequency[one.outlying], larger, "ko", label="Outlier")
        rings.set(ms=6, mew=0.7, fillstyle="none", clip_on=False, in_layout=False)
    reach = 1.15 * max(abs(values).max() for values in parts.values())
    if reach > 4 * _LINEAR_SIGMAS:
        axes.set_yscale("symlog", linthresh=_LINEAR_SIGMAS, linscale=max(np.log10(reach) / 2, 1))
        ticks = np.append(4, 10 ** np.arange(1, np.log10(reach), np.log10(reach) // 4 + 1))
        axes.set_yticks([*-ticks, 0, *ticks])
        axes.yaxis.set_major_formatter("{x:g}")
        reach *= 1.5
    axes.set_xscale("log")
    axes.set_ylim(-max(reach, 5), max(reach, 5))
    style.frequency_axis(axes)
    if len(axes.lines) > 1:
        legend = axes.legend(loc="lower right", ncols=3, borderaxespad=0, handletextpad=0)
        for handle in filter(None, legend.legend_handles):
            handle.update({"markersize": 4, "markeredgewidth": 0.8})


def _histogram(axes: Axes, values: Floats) -> None:
    reach = float(np.clip(1.05 * abs(values).max(), 5, 2 * _LINEAR_SIGMAS))
    edges = np.linspace(-reach, reach, int(np.clip(values.size**0.5, 15, 60)) + 1)
    counts = np.histogram(values, edges)[0]
    beyond = values.size - counts.sum()
    title = "Data" + f", and {beyond:,} beyond" * bool(beyond)
    axes.stairs(counts, edges, fill=True, color=COLOURS[0], alpha=0.6, label=title)
    z = np.linspace(-reach, reach, 200)
    gaussian = values.size * (edges[1] - edges[0]) * np.exp(-(z**2) / 2) / np.sqrt(2 * np.pi)
    axes.plot(z, gaussian, "k--", label="Unit Gaussian")
    axes.set(yscale="log", ylim=(0.5, 30 * max(counts.max(), gaussian.max())), ylabel="Count")
    axes.legend(loc="upper left", borderaxespad=0.1)

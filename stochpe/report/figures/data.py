"""Figures of data against frequency: a store at a glance, `check`, and `narrowband`."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.ticker import SymmetricalLogLocator

from stochpe.arrays import Bools, Complexes, Floats
from stochpe.report.figures import style
from stochpe.report.figures.style import COLOURS, Plot, label, series_style, styled
from stochpe.report.symbols import STRAIN
from stochpe.report.tables.maps import where_text

#: The axis of C/σ is linear up to this, and logarithmic beyond.
_LINEAR_SIGMAS = 6.0
#: The marker and the colour of each part of C/σ.
_PART_STYLES = {"real": (".", COLOURS[0]), "imaginary": ("x", COLOURS[5])}
#: Okabe and Ito's sky blue, which stands apart from black in grey too.
_SKY_BLUE = "#56B4E9"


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
    figure.suptitle(f"Lines {where_text(search.attrs)}")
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

"""A store at a glance.

The figure of `stochpe check`.

The narrowband radiometer's figures. Their numbers are those of its table of bins.
"""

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
from stochpe.report.tables.maps import whither_text


@styled()
def store_figure(
    sensitivity: Mapping[str, tuple[Floats, Floats]],
    sidereal_hours: Mapping[str, Sequence[tuple[float, float]]],
) -> Plot:
    """Draw each baseline's 1σ sensitivity, and the sidereal times that it covers."""
    figure, (curves, coverage) = style.new_panels(2, 2.5)
    for number, (name, (frequency, omega)) in enumerate(sensitivity.items()):
        curves.loglog(frequency, omega, label=style.label(name), **series_style(number))
        bars = [(start, end - start) for start, end in sidereal_hours[name]]
        coverage.broken_barh(bars, (number - 0.3, 0.6), color=series_style(number)["color"])
    style.frequency_axis(curves)
    curves.set(
        ylabel=r"$\Omega_\mathrm{GW}$", title=r"1$\sigma$ sensitivity to isotropic power laws"
    )
    curves.legend()
    coverage.set_yticks(range(len(sensitivity)), list(map(style.label, sensitivity)))
    coverage.set(
        xlim=(0, 24), xticks=range(0, 25, 4), ylim=(-1, len(sensitivity)), title="Sidereal coverage"
    )
    coverage.set_xlabel("Greenwich sidereal time [h]")
    return Plot(figure)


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

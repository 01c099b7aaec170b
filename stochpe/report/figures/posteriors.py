"""The corner plot of a posterior.

The posterior's spectrum, beside the data's sensitivity.

Figures of Bayes factors.
"""

from collections.abc import Collection, Mapping, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from stochpe.arrays import Floats
from stochpe.report import numbers
from stochpe.report.figures import style
from stochpe.report.figures.style import COLOURS, Plot, label, series_style, styled
from stochpe.report.symbols import EPSILON, LMAX, LOG_BAYES
from stochpe.report.tables import Summary

LEVELS = (0.68, 0.95)
#: In inches: the room for the labels at the left and below, and for each line of the title.
_MARGIN, _LINE = 0.62, 0.15


def corner_title(log_bayes: float, error: float, reference_frequency: float) -> str:
    evidence = LOG_BAYES, " = ", numbers.log_bayes(log_bayes, error)
    return style.label(evidence, ";  ", EPSILON, f" at {reference_frequency:g} Hz")


@styled()
def corner_figure(
    samples: Mapping[str, Floats],
    weights: Floats,
    logarithmic: Collection[str],
    truths: Mapping[str, float],
    title: str,
) -> Plot:
    import corner

    columns, labels, marks = [], [], []
    for name, values in samples.items():
        truth, label = np.float64(truths.get(name, np.nan)), style.parameter_label(name)
        if name in logarithmic:
            values, label = np.log10(values), rf"$\log_{{10}}$ {label}"
            truth = np.log10(truth) if truth > 0 else np.float64(np.nan)
        values, truth, label = readable(values, weights, truth, label)
        columns.append(values)
        labels.append(label)
        marks.append(truth)
    limits = [_limits(values, weights, mark) for values, mark in zip(columns, marks, strict=True)]

    count, top = len(columns), _LINE * (title.count("\n") + 2)
    width = style.COLUMN if count < 4 else style.PAGE
    height = (width if count > 1 else 2.4) + top
    corner.corner(
        np.column_stack(columns),
        weights=weights,
        fig=(figure := Figure(figsize=(width, height))),
        bins=44,
        range=limits,
        color=COLOURS[0],
        levels=LEVELS,
        smooth=1.0,
        plot_datapoints=False,
        plot_density=False,
        fill_contours=True,
        max_n_ticks=4 if width / count > 1.2 else 3,
        quiet=True,
    )
    left, bottom = (_MARGIN if count > 1 else 0.15) / width, _MARGIN / height
    figure.subplots_adjust(left, bottom, 1 - 0.1 / width, 1 - top / height, 0.08, 0.08)
    _annotate(figure, labels, marks)
    figure.suptitle(title, y=1 - 0.06 / height)
    return Plot(figure, pd.DataFrame({**samples, "posterior weight": weights / weights.sum()}))


def _annotate(figure: Figure, labels: list[str], marks: list[np.float64]) -> None:
    panels = np.array(figure.axes).reshape(len(marks), len(marks))
    for row, column in zip(*np.tril_indices(len(marks)), strict=True):
        if np.isfinite(marks[column]):
            panels[row, column].axvline(marks[column], **series_style(1))
        if row != column and np.isfinite(marks[row]):
            panels[row, column].axhline(marks[row], **series_style(1))
    for number, text in enumerate(labels):
        panels[-1, number].set_xlabel(text)
        panels[number, 0].set_ylabel(text if number else "")
    figure.align_labels()
    keys = [Line2D([], [], color=COLOURS[0], label="Posterior" + ": 68%, 95%" * (len(marks) > 1))]
    if not np.isnan(marks).all():
        keys.append(Line2D([], [], label="Injected", **series_style(1)))
    if len(keys) + len(marks) > 2:
        panels[0, -1].legend(handles=keys, loc="upper right", borderaxespad=0, handlelength=1.6)


def readable(
    values: Floats, weights: Floats, truth: np.float64, label: str
) -> tuple[Floats, np.float64, str]:
    """Take out a centre and a power of ten, where tick labels would need too many digits."""
    mean = np.average(values, weights=weights)
    spread = np.sqrt(np.average((values - mean) ** 2, weights=weights))
    if not spread > 0:
        return values, truth, label
    power, centre = int(np.floor(np.log10(spread))), 0.0
    if spread < 3e-4 * abs(mean):
        centre = round(float(mean), -power)
        label = f"({label} {'−' if centre > 0 else '+'} {abs(centre):.15g})"
    if -3 <= power <= 3:
        return values - centre, truth - centre, label
    unit = 10.0**power
    return (values - centre) / unit, (truth - centre) / unit, f"{label} / $10^{{{power}}}$"


def _limits(values: Floats, weights: Floats, mark: np.float64) -> tuple[float, float]:
    low, high = np.quantile(values, [2e-4, 1 - 2e-4], weights=weights, method="inverted_cdf")
    margin = (high - low) * 0.05 or 1.0  # two bins, so that a prior's edge is one of theirs
    if low - 60 * margin < mark < high + 60 * margin:
        low, high = min(low, mark), max(high, mark)
    return low - margin, high + margin


_WHOLE_SKY = r"$\Omega_\mathrm{GW}(f)$, whole sky"
_RANDOM_SKY = r"$\epsilon\,\Omega_\mathrm{GW}(f)\,/\,\Omega_\mathrm{GW}(f_\mathrm{ref})$"


class SpectrumBand(NamedTuple):
    name: str
    #: The 5%, 50% and 95% points of Ω at each frequency.
    quantiles: Floats
    detected: bool
    #: The power-law integrated curve at 2σ. A random sky has none, and its Ω is that of its ε.
    sensitivity: Floats | None
    sky_is_sampled: bool


@styled()
def spectrum_figure(frequency: Floats, bands: Sequence[SpectrumBand]) -> Plot:
    figure, panels = style.new_panels(len(bands), 2.7)
    for panel, band in zip(panels, bands, strict=True):
        _draw(panel, frequency, band)
    numbers = [
        pd.DataFrame(
            {"component": band.name, "frequency": frequency}
            | dict(zip(("lower_limit_95", "median", "upper_limit_95"), band.quantiles, strict=True))
            | {"sensitivity_2_sigma": band.sensitivity}
        )
        for band in bands
    ]
    return Plot(figure, pd.concat(numbers))


def _draw(axes: Axes, frequency: Floats, band: SpectrumBand) -> None:
    (low, median, high), curve = band.quantiles, band.sensitivity
    if band.detected:
        axes.fill_between(frequency, low, high, color=COLOURS[0], alpha=0.25, lw=0, label="90%")
    drawn, title = (median, "Median") if band.detected else (high, "95% upper limit")
    axes.plot(frequency, drawn, label=title, **series_style(0))
    axes.set(xscale="log", yscale="log", title=style.label(style.short(band.name)))
    axes.set_ylabel(_RANDOM_SKY if curve is None else _WHOLE_SKY)
    if curve is None:
        bottom, top = axes.get_ylim()
        axes.set_ylim(bottom / 3, top * 3)
    else:
        title = r"2$\sigma$ sensitivity" + " (likeliest sky)" * band.sky_is_sampled
        axes.plot(frequency, curve, label=title, **series_style(1))
        floor = np.clip(drawn.min() / 2, curve.min() / 1e4, curve.min() / 10)
        axes.set_ylim(floor, 3 * max(high.max(), min(curve.max(), 1e3 * curve.min())))
    style.frequency_axis(axes)
    axes.legend()


#: Below this ln B, an axis is logarithmic.
_FAR_BEHIND = -100


@styled()
def ranking_figure(fits: Sequence[Summary]) -> Plot:
    found = pd.DataFrame(fits)[["name", "relative_to_best", "relative_to_best_error"]]
    names = [label(style.short(str(name))) for name in found["name"]]
    figure, axes = style.new_figure(0.7 + 0.28 * len(fits), wide=max(map(len, names)) > 18)
    behind, places = found["relative_to_best"], range(len(fits))
    axes.barh(places, behind, 0.5, xerr=found["relative_to_best_error"], color=COLOURS[0])
    axes.axvline(0, color="black", linewidth=0.8)
    axes.set_yticks(places, names)
    axes.invert_yaxis()
    axes.set_xlabel(label(LOG_BAYES, " less the highest"))
    if behind.min() < _FAR_BEHIND:
        axes.set_xscale("symlog", linthresh=1)
        axes.xaxis.get_major_locator().set_params(numticks=4)
    beside = axes.secondary_yaxis("right")
    beside.set_yticks(places, [label(numbers.number(value)) for value in behind])
    return Plot(figure, found)


@styled()
def lmax_figure(fits: Sequence[Summary], best: int | None) -> Plot:
    """Draw ln B, and below it the shortfall from the best, in which a loud signal's peak shows."""
    figure, (whole, near) = style.new_figure(3.6, 2, sharex=True)
    found, columns = pd.DataFrame(fits), ["lmax"]
    for axes, key, title in [
        (whole, "log_bayes_factor", " against noise"),
        (near, "relative_to_best", " less the highest"),
    ]:
        columns += [key, error := f"{key}_error"]
        axes.errorbar(found["lmax"], found[key], found[error], **series_style(0, marker=True))
        if best is not None:
            axes.axvline(best, label=label("Best: ", LMAX, f" = {best}"), **series_style(1))
        axes.set_ylabel(label(LOG_BAYES, title))
    style.whole_number_axis(near, LMAX)
    if found["relative_to_best"].min() < _FAR_BEHIND:
        near.set_yscale("symlog", linthresh=1)
        near.yaxis.get_major_locator().set_params(numticks=6)
        near.set_ylim(top=1)
    if best is not None:
        figure.legend(*whole.get_legend_handles_labels(), loc="outside upper right")
    return Plot(figure, found[columns])

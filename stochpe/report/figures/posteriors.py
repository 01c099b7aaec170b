"""The corner plot of a posterior."""

from collections.abc import Collection, Mapping

import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from stochpe.arrays import Floats
from stochpe.report import numbers
from stochpe.report.figures import style
from stochpe.report.figures.style import COLOURS, Plot, series_style, styled
from stochpe.report.symbols import EPSILON, LOG_BAYES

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
    for number, label in enumerate(labels):
        panels[-1, number].set_xlabel(label)
        panels[number, 0].set_ylabel(label if number else "")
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

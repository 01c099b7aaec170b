"""Figures of a posterior: the corner plot, and the spectrum beside the data's sensitivity."""

from collections.abc import Collection, Mapping, Sequence
from typing import NamedTuple

import numpy as np
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from stochpe.arrays import Floats
from stochpe.report.style import COLOURS, frequency_axis, literal, new_figure, series_style, symbol
from stochpe.report.tables import log_bayes_text

LEVELS = (0.68, 0.95)


def corner_title(log_bayes: float, error: float, reference_frequency: float) -> str:
    evidence = log_bayes_text(log_bayes, error)
    return rf"$\ln B$ = {evidence};  $\epsilon$ at {reference_frequency:g} Hz"


def corner_figure(
    samples: Mapping[str, Floats],
    weights: Floats,
    logarithmic: Collection[str],
    truths: Mapping[str, float],
    title: str,
) -> Figure:
    import corner

    columns, labels, marks = [], [], []
    for name, values in samples.items():
        truth, label = np.float64(truths.get(name, np.nan)), symbol(name)
        if name in logarithmic:
            values, label = np.log10(values), rf"$\log_{{10}}$ {label}"
            truth = np.log10(truth) if truth > 0 else np.float64(np.nan)
        values, truth, label = readable(values, weights, truth, label)
        columns.append(values)
        labels.append(label)
        marks.append(truth)
    limits = [_limits(values, weights, mark) for values, mark in zip(columns, marks, strict=True)]

    side = max(2.3 * len(columns) + 0.9, 4.6)
    figure = Figure(figsize=(side, side))
    corner.corner(
        np.column_stack(columns),
        weights=weights,
        fig=figure,
        bins=44,
        range=limits,
        labels=labels,
        color=COLOURS[0],
        levels=LEVELS,
        smooth=1.0,
        plot_datapoints=False,
        plot_density=False,
        fill_contours=True,
        max_n_ticks=4,
        quiet=True,
    )
    panels = np.array(figure.axes).reshape(len(marks), len(marks))
    for row, column in zip(*np.tril_indices(len(marks)), strict=True):
        if np.isfinite(marks[column]):
            panels[row, column].axvline(marks[column], **series_style(1))
        if row != column and np.isfinite(marks[row]):
            panels[row, column].axhline(marks[row], **series_style(1))
    keys = [
        Line2D([], [], color=COLOURS[0], label="Posterior" + (": 68%, 95%" * (len(columns) > 1)))
    ]
    if not np.isnan(marks).all():
        keys.append(Line2D([], [], label="Injected", **series_style(1)))
    figure.legend(
        handles=keys, loc="upper right", bbox_to_anchor=(0.96, 0.95), frameon=False, fontsize=9
    )
    figure.suptitle(title, y=1.01, fontsize=10)
    return figure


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


class SpectrumBand(NamedTuple):
    name: str
    #: The 5%, 50% and 95% points of Ω at each frequency.
    quantiles: Floats
    #: None for a random sky, whose spectrum is that of its ε.
    sensitivity: Floats | None
    sensitivity_label: str


def spectrum_figure(frequency: Floats, bands: Sequence[SpectrumBand]) -> Figure:
    figure, axes = new_figure(len(bands), squeeze=False)
    for panel, (name, (low, median, high), sensitivity, label) in zip(axes[0], bands, strict=True):
        panel.fill_between(
            frequency, low, high, color=COLOURS[0], alpha=0.25, lw=0, label="90% of the posterior"
        )
        panel.plot(frequency, median, label="Median", **series_style(0))
        panel.set(xscale="log", yscale="log", title=literal(name))
        if sensitivity is None:
            panel.set_ylabel(
                r"$\epsilon\,\Omega_\mathrm{GW}(f)\,/\,\Omega_\mathrm{GW}(f_\mathrm{ref})$"
            )
        else:
            panel.plot(frequency, sensitivity, label=label, **series_style(1))
            floor = np.clip(np.min(median), sensitivity.min() / 1e4, sensitivity.min() / 10)
            top = 3 * max(high.max(), min(sensitivity.max(), 1e3 * sensitivity.min()))
            panel.set(ylim=(floor, top), ylabel=r"$\Omega_\mathrm{GW}(f)$, whole sky")
        frequency_axis(panel)
        panel.legend(frameon=False, fontsize=9)
    return figure

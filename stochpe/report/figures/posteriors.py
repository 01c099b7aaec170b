"""Figures of fits: the corner plot, the posterior's spectrum, and Bayes factors."""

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

#: The parts of a posterior that its contours hold.
LEVELS = (0.68, 0.95)
#: In inches: a corner plot's room for the labels at the left and below, and for a line of title.
_LABEL_MARGIN = 0.62
_TITLE_LINE = 0.15
_WHOLE_SKY = r"$\Omega_\mathrm{GW}(f)$, whole sky"
_RANDOM_SKY = r"$\epsilon\,\Omega_\mathrm{GW}(f)\,/\,\Omega_\mathrm{GW}(f_\mathrm{ref})$"
#: In degrees: a posterior of right ascension is cut open at a multiple of this from its start.
_MERIDIAN_STEP = 20
#: Below this ln B, an axis is logarithmic.
_FAR_BEHIND = -100


def corner_title(log_bayes: float, error: float, reference_frequency: float) -> str:
    evidence = LOG_BAYES, " = ", numbers.log_bayes(log_bayes, error)
    return label(evidence, ";  ", EPSILON, f" at {reference_frequency:g} Hz")


@styled()
def corner_figure(
    samples: Mapping[str, Floats],
    weights: Floats,
    logarithmic: Collection[str],
    truths: Mapping[str, float],
    title: str,
) -> Plot:
    """Draw the posterior of each parameter and of each pair, and mark what was injected."""
    import corner

    columns = []
    labels = []
    marks = []  # NaN where nothing was injected
    turns = {}  # where the turn begins, for each panel whose right ascension passes through there
    for number, (name, values) in enumerate(samples.items()):
        truth = np.float64(truths.get(name, np.nan))
        text = style.parameter_label(name)
        if name in logarithmic:
            values = np.log10(values)
            truth = np.log10(truth) if truth > 0 else np.float64(np.nan)
            text = rf"$\log_{{10}}$ {text}"
        cut = _emptiest_meridian(values, weights) if name.endswith("ra_deg") else None
        if cut is not None:
            values = (values - cut) % 360 + cut - 360
            truth = (truth - cut) % 360 + cut - 360
        values, truth, scaled_text = readable(values, weights, truth, text)
        if cut is not None and scaled_text == text:
            turns[number] = _MERIDIAN_STEP * round(samples[name].min() / _MERIDIAN_STEP)
        columns.append(values)
        labels.append(scaled_text)
        marks.append(truth)
    limits = [_limits(values, weights, mark) for values, mark in zip(columns, marks, strict=True)]

    count = len(columns)
    title_height = _TITLE_LINE * (title.count("\n") + 2)
    width = style.COLUMN if count < 4 else style.PAGE
    height = (width if count > 1 else 2.4) + title_height
    figure = Figure(figsize=(width, height))
    corner.corner(
        np.column_stack(columns),
        weights=weights,
        fig=figure,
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
    figure.subplots_adjust(
        left=(_LABEL_MARGIN if count > 1 else 0.15) / width,
        bottom=_LABEL_MARGIN / height,
        right=1 - 0.1 / width,
        top=1 - title_height / height,
        wspace=0.08,
        hspace=0.08,
    )
    _annotate(figure, labels, marks)
    panels = np.array(figure.axes).reshape(count, count)
    for number, start in turns.items():
        panels[-1, number].xaxis.set_major_formatter(style.angle_ticks(start))
        if number > 0:
            panels[number, 0].yaxis.set_major_formatter(style.angle_ticks(start))
    figure.suptitle(title, y=1 - 0.06 / height)
    return Plot(figure, pd.DataFrame({**samples, "posterior weight": weights / weights.sum()}))


def _emptiest_meridian(degrees: Floats, weights: Floats) -> float | None:
    """Return where to cut a circle, if its own ends would split a posterior."""
    start = degrees.min()
    if np.ptp(degrees) < 360 - _MERIDIAN_STEP:
        return None
    edges = start + np.arange(0, 361, _MERIDIAN_STEP)
    mass, _ = np.histogram(degrees, edges, weights=weights / weights.sum())
    beside_edge = mass + np.roll(mass, 1)
    if beside_edge[0] < 3 * beside_edge.min() + 1e-3:
        return None
    return float(edges[np.argmin(beside_edge)])


def readable(
    values: Floats, weights: Floats, truth: np.float64, text: str
) -> tuple[Floats, np.float64, str]:
    """Take out a centre and a power of ten, where tick labels would need too many digits.

    Return the values and the truth as they are to be drawn, and an axis's text that says so.
    """
    mean = np.average(values, weights=weights)
    spread = np.sqrt(np.average((values - mean) ** 2, weights=weights))
    if not spread > 0:
        return values, truth, text
    power = int(np.floor(np.log10(spread)))
    centre = 0.0
    if spread < 3e-4 * abs(mean):
        centre = round(float(mean), -power)
        sign = "−" if centre > 0 else "+"
        text = f"({text} {sign} {abs(centre):.15g})"
    if -3 <= power <= 3:
        return values - centre, truth - centre, text
    unit = 10.0**power
    return (values - centre) / unit, (truth - centre) / unit, f"{text} / $10^{{{power}}}$"


def _limits(values: Floats, weights: Floats, mark: np.float64) -> tuple[float, float]:
    """Return a range that holds the posterior, and the injected value unless that is far off."""
    low, high = np.quantile(values, [2e-4, 1 - 2e-4], weights=weights, method="inverted_cdf")
    margin = (high - low) * 0.05 or 1.0  # two bins, so that a prior's edge is one of theirs
    if low - 60 * margin < mark < high + 60 * margin:
        low = min(low, mark)
        high = max(high, mark)
    return low - margin, high + margin


def _annotate(figure: Figure, labels: list[str], marks: list[np.float64]) -> None:
    """Give a corner plot its injected values, its labels and its legend."""
    count = len(marks)
    panels = np.array(figure.axes).reshape(count, count)
    for row in range(count):
        for column in range(row + 1):
            if np.isfinite(marks[column]):
                panels[row, column].axvline(marks[column], **series_style(1))
            if row != column and np.isfinite(marks[row]):
                panels[row, column].axhline(marks[row], **series_style(1))

    for number, text in enumerate(labels):
        panels[-1, number].set_xlabel(text)
        panels[number, 0].set_ylabel(text if number > 0 else "")
    figure.align_labels()

    has_contours = count > 1
    has_injection = not np.isnan(marks).all()
    title = "Posterior: 68%, 95%" if has_contours else "Posterior"
    handles = [Line2D([], [], color=COLOURS[0], label=title)]
    if has_injection:
        handles.append(Line2D([], [], label="Injected", **series_style(1)))
    if has_contours or has_injection:
        panels[0, -1].legend(handles=handles, loc="upper right", borderaxespad=0, handlelength=1.6)


class SpectrumBand(NamedTuple):
    """The posterior of one component's Ω(f)."""

    name: str
    #: The 5%, 50% and 95% points of Ω at each frequency.
    quantiles: Floats
    detected: bool
    #: The power-law integrated curve at 2σ. A random sky has none, and its Ω is that of its ε.
    sensitivity: Floats | None
    sky_is_sampled: bool


@styled()
def spectrum_figure(frequency: Floats, bands: Sequence[SpectrumBand]) -> Plot:
    """Draw each component's spectrum, beside the data's sensitivity."""
    figure, panels = style.new_panels(len(bands), 2.7)
    tables = []
    for panel, band in zip(panels, bands, strict=True):
        _draw_spectrum(panel, frequency, band)
        low, median, high = band.quantiles
        columns = {
            "component": band.name,
            "frequency": frequency,
            "lower_limit_95": low,
            "median": median,
            "upper_limit_95": high,
            "sensitivity_2_sigma": band.sensitivity,
        }
        tables.append(pd.DataFrame(columns))
    return Plot(figure, pd.concat(tables))


def _draw_spectrum(axes: Axes, frequency: Floats, band: SpectrumBand) -> None:
    low, median, high = band.quantiles
    if band.detected:
        axes.fill_between(frequency, low, high, color=COLOURS[0], alpha=0.25, lw=0, label="90%")
    omega = median if band.detected else high
    title = "Median" if band.detected else "95% upper limit"
    axes.plot(frequency, omega, label=title, **series_style(0))
    axes.set(xscale="log", yscale="log", title=label(style.short(band.name)))

    sensitivity = band.sensitivity
    if sensitivity is None:
        axes.set_ylabel(_RANDOM_SKY)
        bottom, top = axes.get_ylim()
        axes.set_ylim(bottom / 3, top * 3)
    else:
        axes.set_ylabel(_WHOLE_SKY)
        title = r"2$\sigma$ sensitivity"
        if band.sky_is_sampled:
            title += " (likeliest sky)"
        axes.plot(frequency, sensitivity, label=title, **series_style(1))
        best = sensitivity.min()
        bottom = np.clip(omega.min() / 2, best / 1e4, best / 10)
        top = 3 * max(high.max(), min(sensitivity.max(), 1e3 * best))
        axes.set_ylim(bottom, top)
    style.frequency_axis(axes)
    axes.legend()


@styled()
def ranking_figure(fits: Sequence[Summary]) -> Plot:
    """Draw how far each model's ln B is below the highest."""
    table = pd.DataFrame(fits)[["name", "relative_to_best", "relative_to_best_error"]]
    names = [label(style.short(str(name))) for name in table["name"]]
    figure, axes = style.new_figure(0.7 + 0.28 * len(fits), wide=max(map(len, names)) > 18)
    behind = table["relative_to_best"]
    places = range(len(fits))
    axes.barh(places, behind, 0.5, xerr=table["relative_to_best_error"], color=COLOURS[0])
    axes.axvline(0, color="black", linewidth=0.8)
    axes.set_yticks(places, names)
    axes.invert_yaxis()
    axes.set_xlabel(label(LOG_BAYES, " less the highest"))
    if behind.min() < _FAR_BEHIND:
        axes.set_xscale("symlog", linthresh=1)
        axes.xaxis.get_major_locator().set_params(numticks=4)
    beside = axes.secondary_yaxis("right")
    beside.set_yticks(places, [label(numbers.number(value)) for value in behind])
    return Plot(figure, table)


@styled()
def lmax_figure(fits: Sequence[Summary], best: int | None) -> Plot:
    """Draw ln B, and below it the shortfall from the best, in which a loud signal's peak shows."""
    figure, (above, below) = style.new_figure(3.6, 2, sharex=True)
    table = pd.DataFrame(fits)
    columns = ["lmax"]
    for axes, key, title in [
        (above, "log_bayes_factor", " against noise"),
        (below, "relative_to_best", " less the highest"),
    ]:
        error = f"{key}_error"
        columns += [key, error]
        axes.errorbar(table["lmax"], table[key], table[error], **series_style(0, marker=True))
        if best is not None:
            axes.axvline(best, label=label("Best: ", LMAX, f" = {best}"), **series_style(1))
        axes.set_ylabel(label(LOG_BAYES, title))
    style.whole_number_axis(below, LMAX)
    if table["relative_to_best"].min() < _FAR_BEHIND:
        below.set_yscale("symlog", linthresh=1)
        below.yaxis.get_major_locator().set_params(numticks=6)
        below.set_ylim(top=1)
    if best is not None:
        figure.legend(*above.get_legend_handles_labels(), loc="outside upper right")
    return Plot(figure, table[columns])

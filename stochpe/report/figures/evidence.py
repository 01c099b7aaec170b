"""Figures of Bayes factors."""

from collections.abc import Sequence

import pandas as pd

from stochpe.report import numbers
from stochpe.report.figures import style
from stochpe.report.figures.style import COLOURS, Plot, label, series_style, styled
from stochpe.report.symbols import LMAX, LOG_BAYES
from stochpe.report.tables import Summary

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

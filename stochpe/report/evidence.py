"""Figures of Bayes factors."""

from collections.abc import Mapping, Sequence
from typing import Any

from matplotlib.figure import Figure

from stochpe.report.style import COLOURS, literal, new_figure, series_style


def ranking_figure(rows: Sequence[Mapping[str, Any]]) -> Figure:
    figure, axes = new_figure(size=(6.0, 1.3 + 0.45 * len(rows)))
    behind = [row["relative_to_best"] for row in rows]
    errors = [row["relative_to_best_error"] for row in rows]
    axes.barh(range(len(rows)), behind, 0.5, xerr=errors, color=COLOURS[0], capsize=3)
    axes.axvline(0, color="black", linewidth=0.8)
    axes.set_yticks(range(len(rows)), [literal(row["name"]) for row in rows])
    axes.invert_yaxis()
    axes.set_xlabel(r"$\ln B$ relative to the best model")
    if min(behind) < -100:
        axes.set_xscale("symlog", linthresh=1)
    beside = axes.secondary_yaxis("right")
    beside.set_yticks(range(len(rows)), [f"{value:.4g}" for value in behind])
    return figure


def lmax_figure(rows: Sequence[Mapping[str, Any]], best: int) -> Figure:
    """Draw ln B, and beside it the shortfall from the best, in which a loud signal's peak shows."""
    figure, (whole, near) = new_figure(2, size=(4.6, 3.8))
    lmax = [row["lmax"] for row in rows]
    for axes, key, label in [
        (whole, "log_bayes_factor", r"$\ln B$, signal against noise"),
        (near, "relative_to_best", r"$\ln B$ relative to the best"),
    ]:
        values, errors = ([row[name] for row in rows] for name in (key, f"{key}_error"))
        axes.errorbar(lmax, values, errors, capsize=3, **series_style(0, marker=True))
        axes.axvline(best, label=rf"Best: $\ell_\mathrm{{max}}$ = {best}", **series_style(1))
        axes.set(xlabel=r"$\ell_\mathrm{max}$", ylabel=label)
        axes.xaxis.get_major_locator().set_params(integer=True)
    if min(row["relative_to_best"] for row in rows) < -100:
        near.set_yscale("symlog", linthresh=1)
        near.set_ylim(top=1)
    whole.legend(frameon=False)
    return figure

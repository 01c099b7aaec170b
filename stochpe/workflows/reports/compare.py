"""The tables and figures of a comparison of models, and of a scan in ℓmax."""

from collections.abc import Sequence

from stochpe.display import Text
from stochpe.report import citations
from stochpe.report.figures.evidence import lmax_figure, ranking_figure
from stochpe.report.symbols import LMAX
from stochpe.report.tables import Summary
from stochpe.report.tables.posteriors import (
    best_lmax_line,
    best_model_line,
    comparison_table,
    every_fit_table,
    scan_table,
)
from stochpe.report.writer import Report


def write_comparison(report: Report) -> None:
    fits = report.summary["models"]
    report.page.paragraph(best_model_line(report.summary))
    report.table("ranking", comparison_table(report.summary))
    report.figure("compare", ranking_figure(fits), "How far each model is behind the highest.")
    _write_fits(report, fits, "name", "Model")


def write_scan(report: Report) -> None:
    fits = report.summary["scan"]
    report.page.paragraph(best_lmax_line(report.summary))
    report.table("ranking", scan_table(report.summary))
    plot = lmax_figure(fits, report.summary["preferred"])
    report.figure("scan-lmax", plot, ("The Bayes factor at each ", LMAX, "."))
    _write_fits(report, fits, "lmax", LMAX)


def _write_fits(report: Report, fits: Sequence[Summary], key: str, title: Text) -> None:
    report.cite(*citations.of_engine(report.summary["engine"]))
    report.page.heading("Each fit")
    report.table("parameters", every_fit_table(fits, key, title))
    report.page.details("The models", {one["name"]: one["model"] for one in fits})
    report.page.details("All their warnings", {one["name"]: one["warnings"] for one in fits})

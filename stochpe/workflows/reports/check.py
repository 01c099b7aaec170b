"""The table, the figure and the notch list of a check."""

from collections.abc import Sequence

from stochpe.arrays import Bools
from stochpe.report.figures.checks import Checked, check_figure
from stochpe.report.tables.data import check_table
from stochpe.report.writer import Report
from stochpe.searches.checks.survey import Survey

NOTCH_TITLES = "# low, high, description"


def write(report: Report, surveys: Sequence[Survey], lines: Sequence[Bools], kept: str) -> None:
    """`kept` is a notch list that the new one is to extend."""
    rows, panels, fit = [], [], report.summary["fit"]
    for found, bins in zip(surveys, lines, strict=True):
        record, frequency = found.residual.data.record, found.residual.frequency
        panels.append(Checked(record.baseline, frequency, found.ratio, bins))
        # A notch takes every bin that it touches, so it stays well inside its own.
        reach = record.grid.step / 4
        rows += [(f - reach, f + reach, record.baseline) for f in frequency[bins].tolist()]
    text = "".join(
        f"{low:.12g}, {high:.12g}, outlier in {name}\n" for low, high, name in sorted(rows)
    )
    start = kept.rstrip() or NOTCH_TITLES
    report.path("notches.txt").write_text(f"{start}\n{text}", "utf-8")

    report.page.paragraph(report.summary["verdict"])
    report.table("baselines", check_table(report.summary))
    quantity = r"(C $-$ best fit) / $\sigma$" if fit else r"C / $\sigma$"
    caption = "The steady part of each bin's cross-spectrum, over its sigma."
    report.figure("check", check_figure(panels, quantity), caption)
    if fit:
        report.page.details("The best fit, and its model", fit)

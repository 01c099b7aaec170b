"""Commands for getting started."""

from pathlib import Path
from typing import Annotated

from typer import Option

from stochpe.cli import options as o
from stochpe.cli.printing import show
from stochpe.report import tables


def demo(
    out: Annotated[Path, Option(metavar="DIR", help="The folder for its files.")] = Path(
        "stochpe-demo"
    ),
    as_json: o.Json = False,
) -> None:
    """Simulate a week of data with a signal, reduce it and fit it."""
    from stochpe.workflows.demo import demo

    summary = demo(out)
    report = f"Open {out / 'fit' / 'report.html'} for the figures."
    show(summary, as_json, "", tables.fit_table(summary), "", tables.evidence_line(summary), report)

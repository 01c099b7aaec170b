"""Commands for getting started."""

from pathlib import Path
from typing import Annotated

from typer import Argument, Option

import stochpe
from stochpe.cli import options as o
from stochpe.cli.printing import show
from stochpe.cli.startup import load_workers_early
from stochpe.examples import STARTERS
from stochpe.report.tables.posteriors import fit_table


def demo(
    out: Annotated[Path, Option(metavar="DIR", help="The folder for its files.")] = Path(
        "stochpe-demo"
    ),
    as_json: o.Json = False,
) -> None:
    """Simulate a week of data with a signal, reduce it and fit it."""
    load_workers_early(None)
    summary = stochpe.demo(out)
    show(summary, as_json, "", fit_table(summary), out=out / "fit")


def init(
    names: Annotated[
        list[str] | None,
        Argument(metavar="NAME", help=f"Any of: {', '.join(STARTERS)}. [default: all]"),
    ] = None,
    out: Annotated[Path, Option(metavar="DIR", help="Where to write them.")] = Path(),
    force: Annotated[
        bool, Option("--force", help="Replace files, keeping yours as NAME.old.")
    ] = False,
) -> None:
    """Write commented starter files."""
    for path in stochpe.init(*names or (), out=out, force=force):
        print(f"{path}: {STARTERS[path.stem]}")

"""`demo`: the whole job in a minute. It simulates, reduces and fits, from the example files."""

import os
from pathlib import Path
from typing import Annotated, Any

from stochpe.commands import output
from stochpe.commands.fit import fit
from stochpe.commands.precompute import precompute
from stochpe.commands.printing import Printout, printer_of
from stochpe.errors import StochpeError
from stochpe.examples import example_text
from stochpe.io.ownership import is_our_store
from stochpe.io.text import PathLike
from stochpe.io.writing import root_attributes, writing
from stochpe.log import logger
from stochpe.options import Flag, Syntax
from stochpe.report.tables.posteriors import fit_table


def demo(
    out: Annotated[
        PathLike,
        Flag("DIR", "The folder for its files.", Syntax.FILE, default=Path("stochpe-demo")),
    ],
) -> dict[str, Any]:
    """Simulate a week of data with a signal, reduce it and fit it.

    Parameters
    ----------
    out
        The folder for its files. The simulation and model files are written only if they are
        absent, so you can edit them.

    Returns
    -------
    dict
        The fit's summary.
    """
    folder = output.make(out)
    simulation = folder / "simulation.toml"
    model = folder / "model.toml"
    store = folder / "store.zarr"
    if is_our_store(store) and not _is_made_from(store, simulation):
        raise StochpeError(f"{store} is not the demo's. Choose another folder for it.")
    with writing(folder):
        for path in (simulation, model):
            if not os.path.lexists(path):
                path.write_text(example_text(path.name), encoding="utf-8")
    logger.info("$ stochpe precompute %s --out %s --lmax 7", simulation, store)
    precompute(simulation, store, lmax=7, force=True)
    logger.info("$ stochpe fit %s --model %s --out %s --seed 1", store, model, folder / "fit")
    return dict(fit(store, model, folder / "fit", seed=1).meta_data["stochpe"])


@printer_of(demo)
def _print(summary: dict[str, Any], out: Path) -> Printout:
    return Printout(summary, ["", fit_table(summary)], out / "fit")


def _is_made_from(store: Path, simulation: Path) -> bool:
    records = [root_attributes(group) for group in store.iterdir()]
    paths = [Path(source["path"]) for record in records for source in record.get("inputs", ())]
    return simulation.exists() and all(path.name == simulation.name for path in paths)

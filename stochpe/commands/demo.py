"""The whole job in a minute: simulate, reduce and fit, from the example files."""

import os
from pathlib import Path
from typing import Any

from stochpe.commands import output
from stochpe.commands.fit import fit
from stochpe.commands.precompute import precompute
from stochpe.errors import StochpeError
from stochpe.examples import example_text
from stochpe.io.ownership import is_our_store
from stochpe.io.sealed import root_attributes
from stochpe.io.text import PathLike
from stochpe.io.writing import writing
from stochpe.log import logger


def demo(out: PathLike) -> dict[str, Any]:
    """Run the demo in the folder `out`, and return its fit's summary.

    Its simulation and model files are written only if they are absent, so you can edit them.
    """
    folder = output.make(out)
    simulation, model, store = (
        folder / name for name in ("simulation.toml", "model.toml", "store.zarr")
    )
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


def _is_made_from(store: Path, simulation: Path) -> bool:
    records = [root_attributes(group) for group in store.iterdir()]
    inputs = [one for record in records for one in record.get("inputs", ())]
    return simulation.exists() and all(Path(one["path"]).name == simulation.name for one in inputs)

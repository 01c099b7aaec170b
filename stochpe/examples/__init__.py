"""The commented files that `stochpe init` writes, and from which the demo and the studies run."""

import os
from importlib import resources
from pathlib import Path

from stochpe.errors import StochpeError, suggest
from stochpe.io.ownership import set_aside
from stochpe.io.writing import writing
from stochpe.log import logger

#: What each is, by the stem of its file.
STARTERS = {
    "model": "a model, for fit",
    "simulation": "simulated data, for precompute",
    "job": "the ingestion of O3 H-L-V folded data, for submit",
    "fits": "a batch of fits, for submit",
    "cluster": "a long-lived cluster, for cluster",
    "study": "the paper's set-up, for study",
}


def example_text(name: str) -> str:
    return resources.files(__name__).joinpath(name).read_text(encoding="utf-8")


def init(*names: str, out: str | os.PathLike[str] = ".", force: bool = False) -> list[Path]:
    """Write commented starter files.

    Parameters
    ----------
    *names
        Any of "model", "simulation", "job", "fits", "cluster" and "study". By default, all.
    out
        The folder for them.
    force
        Replace files that are in the way. One that is no unchanged starter moves to NAME.old.

    Returns
    -------
    list of pathlib.Path
        The files.
    """
    folder = Path(out).expanduser()
    paths = [folder / f"{name.lower().removesuffix('.toml')}.toml" for name in names or STARTERS]
    for path in paths:
        if path.stem not in STARTERS:
            raise StochpeError(f"There is no starter '{path.stem}'. {suggest(path.stem, STARTERS)}")
        if os.path.lexists(path) and not force:
            raise StochpeError(f"{path} exists. Choose another --out, or replace it with --force.")
    with writing(folder):
        folder.mkdir(parents=True, exist_ok=True)
        for path in paths:
            text = example_text(path.name).encode()
            is_unchanged = path.is_file() and path.read_bytes() == text
            if os.path.lexists(path) and not is_unchanged:
                logger.warning("Your %s is kept as %s.", path.name, set_aside(path))
            path.write_bytes(text)
    return paths

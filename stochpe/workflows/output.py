"""The folder into which an analysis writes. `summary.json` is written last, and marks it whole."""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from stochpe.errors import StochpeError
from stochpe.files.text import PathLike
from stochpe.files.workspace import write_json, writing


def prepare(out: PathLike) -> Path:
    """Make the folder before the work starts, so that a bad path costs no time."""
    folder = Path(out).expanduser()
    with writing(folder):
        if (folder / "zarr.json").exists():
            raise StochpeError(
                f"{out} is a store, not a folder for results. Choose another output."
            )
        folder.mkdir(parents=True, exist_ok=True)
        if not os.access(folder, os.W_OK):
            raise StochpeError(f"{out} cannot be written to. Choose another output.")
    return folder


@contextmanager
def results(folder: Path, summary: dict[str, Any]) -> Iterator[None]:
    """Replace a folder's results. No summary stands beside files of another run."""
    with writing(folder):
        (folder / "summary.json").unlink(missing_ok=True)
        yield
        write_json(folder / "summary.json", summary)

"""The dashboard's entry. It stands apart from its tabs, as ipywidgets may not be installed."""

import importlib.util
import os
from pathlib import Path
from typing import Any

from stochpe.errors import StochpeError
from stochpe.io.text import PathLike
from stochpe.service.submit import SCHEDULER_VARIABLE


def dashboard(scheduler: PathLike | None = None, folder: PathLike | None = None) -> Any:
    """Return a Jupyter widget for submitting jobs, watching them, browsing stores and fitting.

    Parameters
    ----------
    scheduler : path, optional
        The cluster's connection file. By default, that in the environment variable
        STOCHPE_SCHEDULER. It can be changed in the widget.
    folder : path, optional
        Where the stores are. By default, the folder in STOCHPE_STORES, or else the current one.
        It can be changed in the widget.

    Returns
    -------
    ipywidgets.VBox
    """
    if importlib.util.find_spec("ipywidgets") is None:
        raise StochpeError(
            "The dashboard needs ipywidgets. Install stochpe with its jupyter extra."
        )
    from stochpe.notebook.tabs import panel

    scheduler = scheduler or os.environ.get(SCHEDULER_VARIABLE, "")
    folder = folder or os.environ.get("STOCHPE_STORES", ".")
    return panel(os.fspath(scheduler), Path(folder).expanduser().absolute())

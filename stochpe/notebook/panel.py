"""The dashboard."""

import importlib.util
import os
from pathlib import Path
from typing import Any

from stochpe.errors import StochpeError
from stochpe.files.text import PathLike
from stochpe.service.submit import SCHEDULER_VARIABLE


def dashboard(scheduler: PathLike | None = None, folder: PathLike | None = None) -> Any:
    """Return a Jupyter widget for submitting jobs, watching them, browsing stores and fitting.

    `scheduler` is the cluster's connection file, by default that in the environment variable
    STOCHPE_SCHEDULER. `folder` holds the stores, by default that in STOCHPE_STORES or else the
    current one. Both can be changed in the widget.
    """
    if importlib.util.find_spec("ipywidgets") is None:
        raise StochpeError(
            "The dashboard needs ipywidgets. Install stochpe with its jupyter extra."
        )
    import ipywidgets as w

    from stochpe.notebook.jobs import JobsTab
    from stochpe.notebook.stores import FitTab, StoresTab
    from stochpe.notebook.widgets import STYLE

    where = Path(folder or os.environ.get("STOCHPE_STORES", ".")).expanduser().absolute()
    jobs = JobsTab(os.fspath(scheduler or os.environ.get(SCHEDULER_VARIABLE, "")), where)
    stores = StoresTab(where)
    tabs = w.Tab([jobs, stores, FitTab(stores, Path.cwd())], titles=["Jobs", "Stores", "Fit"])
    panel = w.VBox([w.HTML(STYLE), tabs]).add_class("stochpe")
    # A widget loses its comm when it is closed.
    panel.observe(lambda change: jobs.close() if change["new"] is None else None, "comm")
    return panel

"""What a scheduler's web port serves. It has no login, so it draws progress and nothing else.

Dask imports this module by name, and asks its routes before Bokeh's pages.
"""

from distributed.http import health, statics
from distributed.http.utils import RequestHandler

#: For the panels of Dask's JupyterLab extension.
_PLOTS = (
    *("task-stream", "progress", "graph", "groups", "group-progress", "nprocessing"),
    *("workers-memory", "cluster-memory", "cpu", "occupancy"),
)
_PAGES = ("status", "tasks", "graph", "groups", *(f"individual-{plot}" for plot in _PLOTS))


class _Plots(RequestHandler):
    """Lists the plots for the JupyterLab extension."""

    def get(self) -> None:
        names = [f"individual-{plot}" for plot in _PLOTS]
        self.write({name.replace("-", " ").title(): f"/{name}" for name in names})


class _Closed(RequestHandler):
    def prepare(self) -> None:
        self.set_status(404)
        self.finish("This page is closed, as the dashboard has no login.")


routes = [
    *health.routes,
    *statics.routes,
    (r"/individual-plots\.json", _Plots, {}),
    # All but the root, the pages, their sockets, and Bokeh's scripts.
    (rf"/(?!(?:(?:{'|'.join(_PAGES)})(?:/|/ws)?|static/.*)?$).*", _Closed, {}),
]

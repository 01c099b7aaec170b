"""The dashboard.

The few kinds of widget that the dashboard is made of.

The dashboard's first tab: connect, submit an ingestion, and watch it beside Dask's dashboard.

The dashboard's other tabs: browsing stores, and mapping or fitting the chosen one.
"""

import importlib.util
import os
import threading
from collections.abc import Callable
from html import escape
from pathlib import Path
from typing import Any

import ipywidgets as w

from stochpe.commands.info import describe_store
from stochpe.commands.radiometer import radiometer
from stochpe.display import short_path, warnings_html
from stochpe.errors import StochpeError
from stochpe.examples import example_text
from stochpe.inference.engines import ENGINES
from stochpe.io.settings import parse_toml
from stochpe.io.text import PathLike
from stochpe.models.model import parse_model
from stochpe.reduction.cluster import LOOPBACK, check_versions, join
from stochpe.report.figures.data import store_figure
from stochpe.report.figures.skies import sky_figure
from stochpe.report.tables.data import info_table, jobs_table
from stochpe.report.tables.maps import spectra_peaks_table
from stochpe.searches.estimate import isotropic_sensitivity
from stochpe.service.jobs import ACTIVE
from stochpe.service.submit import SCHEDULER_VARIABLE, cancel, status, submit
from stochpe.store.read import Store, is_store
from stochpe.store.selection import select_data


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

    from stochpe.notebook.dashboard import STYLE, FitTab, JobsTab, StoresTab

    where = Path(folder or os.environ.get("STOCHPE_STORES", ".")).expanduser().absolute()
    jobs = JobsTab(os.fspath(scheduler or os.environ.get(SCHEDULER_VARIABLE, "")), where)
    stores = StoresTab(where)
    tabs = w.Tab([jobs, stores, FitTab(stores, Path.cwd())], titles=["Jobs", "Stores", "Fit"])
    panel = w.VBox([w.HTML(STYLE), tabs]).add_class("stochpe")
    # A widget loses its comm when it is closed.
    panel.observe(lambda change: jobs.close() if change["new"] is None else None, "comm")
    return panel


STYLE = """<style>
.stochpe table { border-collapse: collapse; margin: .4em 0; }
.stochpe th, .stochpe td { text-align: left; padding: 0 1.2em 0 0; border-bottom: 1px solid #ddd; }
.stochpe a { text-decoration: underline; }
.stochpe .refusal { border-left: 4px solid #D55E00; padding-left: .6em; line-height: 1.4; }
</style>"""


def field(label: str, kind: Any = w.Text, **options: Any) -> Any:
    layout = w.Layout(width="96%")
    return kind(description=label, style={"description_width": "7.5em"}, layout=layout, **options)


def lines(text: str) -> list[str]:
    return [line.strip() for line in text.splitlines() if line.strip()]


def refusal(text: object) -> str:
    return f'<p class="refusal">{escape(str(text))}</p>'


def image(png: bytes, width: int) -> w.Image:
    return w.Image(value=png, format="png", layout=w.Layout(width=f"{width}px"))


class Action(w.VBox):
    """A button, and below it the HTML that its function returns, or the function's refusal."""

    def __init__(self, label: str, function: Callable[[], str]) -> None:
        self.function = function
        self.button, self.message = w.Button(description=label, button_style="primary"), w.HTML()
        super().__init__([self.button, self.message])
        self.button.on_click(lambda _: self.run())

    def run(self) -> None:
        self.button.disabled, self.message.value = True, "Working…"
        try:
            self.message.value = self.function()
        except (StochpeError, OSError) as error:
            self.message.value = refusal(error)
        except Exception as error:  # a notebook shows nothing of an error in a callback
            self.message.value = refusal(repr(error))
            raise
        finally:
            self.button.disabled = False


_SECONDS_BETWEEN_LOOKS = 1.0


class JobsTab(w.VBox):
    def __init__(self, scheduler: str, folder: Path) -> None:
        self.client: Any = None
        self._stop = threading.Event()
        self.scheduler = field(
            "Cluster", value=short_path(scheduler), placeholder="its connection file"
        )
        self.connecting = Action("Connect", self._connect)
        self.inputs = field(
            "Inputs", w.Textarea, placeholder="files, folders or patterns, one a line"
        )
        self.out = field("Store", value=short_path(folder / "run.zarr"))
        self.lmax = field("lmax", w.IntText, value=8)
        self.full_resolution = field("Full resolution, for exact point sources", w.Checkbox)
        self.band = field("Band", placeholder="low and high in Hz; empty for all")
        self.notch = field("Notch lists", w.Textarea, placeholder="FILE or H1L1=FILE, one a line")
        self.baseline = field("Baseline", placeholder="only for files that do not name it")
        self.force = field("Replace the store", w.Checkbox)
        self.submitting = Action("Submit", self._submit)
        self.table, self.active = w.HTML(), field("Job", w.Dropdown)
        self.cancelling = Action("Cancel job", self._cancel)
        self.dask = w.HTML(layout=w.Layout(width="60%"))

        form = [self.inputs, self.out, self.lmax, self.full_resolution]
        form += [self.band, self.notch, self.baseline, self.force]
        left = [self.scheduler, self.connecting, *form, self.submitting]
        top = w.HBox([w.VBox(left, layout=w.Layout(width="40%")), self.dask])
        stopping = w.HBox([self.active, self.cancelling], layout=w.Layout(width="60%"))
        super().__init__([top, self.table, stopping])

    def close(self) -> None:
        self._disconnect()
        super().close()

    def _disconnect(self) -> None:
        self._stop.set()
        if self.client is not None:
            self.client.close()
            self.client = None

    def _connect(self) -> str:
        self._disconnect()
        if not self.scheduler.value.strip():
            raise StochpeError("Give the cluster's connection file, which stochpe cluster writes.")
        client = join(self.scheduler.value.strip())
        try:
            check_versions(client)
        except BaseException:
            client.close()
            raise
        self.client = client
        link = escape(_dashboard_link(self.client))
        self.dask.value = (
            f'<iframe title="Dask dashboard" src="{link}" '
            'style="width:100%; height:560px; border:0"></iframe>'
        )
        self._stop = threading.Event()
        threading.Thread(target=self._follow, args=(self.client, self._stop), daemon=True).start()
        return f'Connected. <a href="{link}" target="_blank">Open Dask\'s dashboard</a>'

    def _follow(self, client: Any, stop: threading.Event) -> None:
        while not stop.is_set():
            try:
                jobs = status(scheduler=client)["jobs"]
            except Exception as error:
                if not stop.is_set():
                    self.table.value = refusal(f"The cluster is lost ({error}). Connect again.")
                return
            errors = "".join(
                refusal(f"{job['id']}: {job['error']}") for job in jobs if job["error"]
            )
            self.table.value = jobs_table(jobs).html() + errors if jobs else "No jobs yet."
            active = tuple(job["id"] for job in jobs if job["state"] in ACTIVE)
            if active != self.active.options:
                chosen, self.active.options = self.active.value, active
                self.active.value = chosen if chosen in active else None
            stop.wait(_SECONDS_BETWEEN_LOOKS)

    def _connected(self) -> Any:
        if self.client is None:
            raise StochpeError("Connect to a cluster first.")
        return self.client

    def _submit(self) -> str:
        job = {
            "inputs": lines(self.inputs.value),
            "out": self.out.value.strip(),
            "lmax": self.lmax.value,
            "full_resolution": self.full_resolution.value,
            "band": self.band.value.replace(",", " ").split() or None,
            "notch": lines(self.notch.value),
            "baseline": self.baseline.value.strip() or None,
            "force": self.force.value,
        }
        name = submit(job, scheduler=self._connected())["id"]
        return f"Submitted {escape(name)}. It goes on if you log out."

    def _cancel(self) -> str:
        if self.active.value is None:
            raise StochpeError("Choose a job that is waiting or running.")
        found = cancel(self.active.value, scheduler=self._connected())
        return escape(f"{found['id']} is {found['state']}.")


def _dashboard_link(client: Any) -> str:
    """The dashboard is on loopback, so under JupyterHub it is reached through the user's proxy."""
    port = client.scheduler_info()["services"].get("dashboard")
    if prefix := os.environ.get("JUPYTERHUB_SERVICE_PREFIX"):
        return f"{prefix}proxy/{port}/status"
    return f"http://{LOOPBACK}:{port}/status"


class StoresTab(w.VBox):
    def __init__(self, folder: Path) -> None:
        self.folder = field("Folder", value=short_path(folder))
        self.choice, self.figure = field("Store", w.Dropdown), w.VBox()
        self.finding, self.showing = Action("Find stores", self._find), Action("Show", self._show)
        self.alpha = field("Spectral index", w.FloatText, value=0.0)
        self.mapping, self.sky = Action("Radiometer map", self._map), w.VBox()
        browsing = [self.folder, self.finding, self.choice, self.showing, self.figure]
        super().__init__([*browsing, self.alpha, self.mapping, self.sky])
        self.choice.observe(self._clear, "value")

    def chosen(self) -> Store:
        if self.choice.value is None:
            raise StochpeError("Find and choose a store first, under Stores.")
        return Store(self.choice.value)

    def _find(self) -> str:
        folder = Path(self.folder.value.strip()).expanduser()
        found = sorted(
            mark.parent
            for pattern in ("*/zarr.json", "*/*/zarr.json")
            for mark in folder.glob(pattern)
            if is_store(mark.parent)
        )
        self.choice.options = [(str(path.relative_to(folder)), path) for path in found]
        self.choice.index = 0 if found else None
        return f"Finished stores: {len(found)}."

    def _show(self) -> str:
        store = self.chosen()
        data = {one.record.baseline: one for one in select_data(store)}
        curves = {name: isotropic_sensitivity(one) for name, one in data.items()}
        hours = {name: one.record.sidereal_hours for name, one in data.items()}
        self.figure.children = [image(store_figure(curves, hours).png(), 850)]
        described = describe_store(store)
        return info_table(described).html() + warnings_html(described["warnings"])

    def _map(self) -> str:
        self.sky.children = []
        found = radiometer(self.chosen(), alpha=self.alpha.value)
        title = rf"A point source's SNR, for $\alpha$ = {self.alpha.value:g}"
        plot = sky_figure(found["snr"].values, title, "SNR", found.attrs["peak"])
        self.sky.children = [image(plot.png(), 520)]
        return spectra_peaks_table(found.attrs).html() + warnings_html(found.attrs["warnings"])

    def _clear(self, change: object) -> None:
        """What is shown must not outlive the store that it is of."""
        self.figure.children = self.sky.children = []
        self.showing.message.value = self.mapping.message.value = ""


class FitTab(w.VBox):
    def __init__(self, stores: StoresTab, folder: Path) -> None:
        self.stores = stores
        kept = [
            line
            for line in example_text("model.toml").splitlines()[2:]
            if not line.startswith("lmax")
        ]
        self.model = field("Model", w.Textarea, value="\n".join(kept).strip(), rows=11)
        self.engine = field("Engine", w.Dropdown, options=ENGINES)
        self.out = field("Results", value=short_path(folder / "fit"))
        self.fitting, self.figure = Action("Run fit", self._fit), w.VBox()
        super().__init__([self.model, self.engine, self.out, self.fitting, self.figure])

    def _fit(self) -> str:
        from stochpe.commands.fit import fit

        self.figure.children = []
        if not (out := self.out.value.strip()):
            raise StochpeError("Name a folder for the results.")
        model = parse_model(parse_toml(self.model.value, "The model"), Path.cwd())
        result = fit(self.stores.chosen(), model, out, engine=self.engine.value)
        corner = Path(out, "corner.png").expanduser().read_bytes()
        self.figure.children = [image(corner, 480)]
        return str(result._repr_html_())

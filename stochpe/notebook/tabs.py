"""The dashboard's three tabs: Jobs, Stores and Fit."""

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
from stochpe.models.model import parse_model
from stochpe.reduction.cluster import LOOPBACK, check_versions, join
from stochpe.report.figures.data import store_figure
from stochpe.report.figures.skies import sky_figure
from stochpe.report.tables.data import info_table, jobs_table
from stochpe.report.tables.radiometer import spectra_peaks_table
from stochpe.searches.estimate import isotropic_sensitivity
from stochpe.service.jobs import ACTIVE
from stochpe.service.submit import cancel, status, submit
from stochpe.store.read import Store, is_store
from stochpe.store.selection import select_data

_SECONDS_BETWEEN_LOOKS = 1.0
_STYLE = """<style>
.stochpe table { border-collapse: collapse; margin: .4em 0; }
.stochpe th, .stochpe td { text-align: left; padding: 0 1.2em 0 0; border-bottom: 1px solid #ddd; }
.stochpe a { text-decoration: underline; }
.stochpe .refusal { border-left: 4px solid #D55E00; padding-left: .6em; line-height: 1.4; }
</style>"""


def panel(scheduler: str, folder: Path) -> w.VBox:
    """Return the whole dashboard."""
    jobs = JobsTab(scheduler, folder)
    stores = StoresTab(folder)
    fit = FitTab(stores, Path.cwd())
    tabs = w.Tab([jobs, stores, fit], titles=["Jobs", "Stores", "Fit"])
    whole = w.VBox([w.HTML(_STYLE), tabs]).add_class("stochpe")

    def close_jobs(change: dict[str, Any]) -> None:
        if change["new"] is None:  # a widget loses its comm when it is closed
            jobs.close()

    whole.observe(close_jobs, "comm")
    return whole


class JobsTab(w.VBox):
    """Connect to a cluster, submit a precompute, and watch it beside Dask's dashboard."""

    def __init__(self, scheduler: str, folder: Path) -> None:
        self.client: Any = None
        self._stop = threading.Event()
        self.scheduler = _field(
            "Cluster", value=short_path(scheduler), placeholder="its connection file"
        )
        self.connecting = Action("Connect", self._connect)
        self.inputs = _field(
            "Inputs", w.Textarea, placeholder="files, folders or patterns, one a line"
        )
        self.out = _field("Store", value=short_path(folder / "run.zarr"))
        self.lmax = _field("lmax", w.IntText, value=8)
        self.full_resolution = _field("Full resolution, for exact point sources", w.Checkbox)
        self.band = _field("Band", placeholder="low and high in Hz; empty for all")
        self.notch = _field("Notch lists", w.Textarea, placeholder="FILE or H1L1=FILE, one a line")
        self.baseline = _field("Baseline", placeholder="only for files that do not name it")
        self.force = _field("Replace the store", w.Checkbox)
        self.submitting = Action("Submit", self._submit)
        self.table = w.HTML()
        self.active = _field("Job", w.Dropdown)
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
        """Keep the table of jobs up to date, from a thread of its own."""
        while not stop.is_set():
            try:
                jobs = status(scheduler=client)["jobs"]
            except Exception as error:
                if not stop.is_set():
                    self.table.value = _refusal(f"The cluster is lost ({error}). Connect again.")
                return
            self._show_jobs(jobs)
            stop.wait(_SECONDS_BETWEEN_LOOKS)

    def _show_jobs(self, jobs: list[dict[str, Any]]) -> None:
        if jobs:
            errors = [_refusal(f"{job['id']}: {job['error']}") for job in jobs if job["error"]]
            self.table.value = jobs_table(jobs).html() + "".join(errors)
        else:
            self.table.value = "No jobs yet."
        active = tuple(job["id"] for job in jobs if job["state"] in ACTIVE)
        if active != self.active.options:
            chosen = self.active.value  # which new options would reset
            self.active.options = active
            self.active.value = chosen if chosen in active else None

    def _connected(self) -> Any:
        if self.client is None:
            raise StochpeError("Connect to a cluster first.")
        return self.client

    def _submit(self) -> str:
        job = {
            "inputs": _lines(self.inputs.value),
            "out": self.out.value.strip(),
            "lmax": self.lmax.value,
            "full_resolution": self.full_resolution.value,
            "band": self.band.value.replace(",", " ").split() or None,
            "notch": _lines(self.notch.value),
            "baseline": self.baseline.value.strip() or None,
            "force": self.force.value,
        }
        name = submit(job, scheduler=self._connected())["id"]
        return f"Submitted {escape(name)}. It goes on if you log out."

    def _cancel(self) -> str:
        if self.active.value is None:
            raise StochpeError("Choose a job that is waiting or running.")
        job = cancel(self.active.value, scheduler=self._connected())
        return escape(f"{job['id']} is {job['state']}.")


def _dashboard_link(client: Any) -> str:
    """The dashboard is on loopback, so under JupyterHub it is reached through the user's proxy."""
    port = client.scheduler_info()["services"].get("dashboard")
    prefix = os.environ.get("JUPYTERHUB_SERVICE_PREFIX")
    if prefix:
        return f"{prefix}proxy/{port}/status"
    return f"http://{LOOPBACK}:{port}/status"


class StoresTab(w.VBox):
    """Find the stores in a folder, and show or map the chosen one."""

    def __init__(self, folder: Path) -> None:
        self.folder = _field("Folder", value=short_path(folder))
        self.finding = Action("Find stores", self._find)
        self.choice = _field("Store", w.Dropdown)
        self.showing = Action("Show", self._show)
        self.figure = w.VBox()
        self.alpha = _field("Spectral index", w.FloatText, value=0.0)
        self.mapping = Action("Radiometer map", self._map)
        self.sky = w.VBox()
        browsing = [self.folder, self.finding, self.choice, self.showing, self.figure]
        super().__init__([*browsing, self.alpha, self.mapping, self.sky])
        self.choice.observe(self._clear, "value")

    def chosen(self) -> Store:
        if self.choice.value is None:
            raise StochpeError("Find and choose a store first, under Stores.")
        return Store(self.choice.value)

    def _find(self) -> str:
        folder = Path(self.folder.value.strip()).expanduser()
        marks = [*folder.glob("*/zarr.json"), *folder.glob("*/*/zarr.json")]
        stores = sorted(mark.parent for mark in marks if is_store(mark.parent))
        self.choice.options = [(str(path.relative_to(folder)), path) for path in stores]
        self.choice.index = 0 if stores else None
        return f"Finished stores: {len(stores)}."

    def _show(self) -> str:
        store = self.chosen()
        baselines = {data.record.baseline: data for data in select_data(store)}
        curves = {name: isotropic_sensitivity(data) for name, data in baselines.items()}
        hours = {name: data.record.sidereal_hours for name, data in baselines.items()}
        self.figure.children = [_image(store_figure(curves, hours).png(), 850)]
        described = describe_store(store)
        return info_table(described).html() + warnings_html(described["warnings"])

    def _map(self) -> str:
        self.sky.children = []
        maps = radiometer(self.chosen(), alpha=self.alpha.value)
        title = rf"A point source's SNR, for $\alpha$ = {self.alpha.value:g}"
        plot = sky_figure(maps["snr"].values, title, "SNR", maps.attrs["peak"])
        self.sky.children = [_image(plot.png(), 520)]
        return spectra_peaks_table(maps.attrs).html() + warnings_html(maps.attrs["warnings"])

    def _clear(self, change: object) -> None:
        """What is shown must not outlive the store that it is of."""
        self.figure.children = []
        self.sky.children = []
        self.showing.message.value = ""
        self.mapping.message.value = ""


class FitTab(w.VBox):
    """Fit a model to the store that is chosen under Stores."""

    def __init__(self, stores: StoresTab, folder: Path) -> None:
        self.stores = stores
        # The example model, without its heading, and without an ℓmax that the store may not have.
        example = example_text("model.toml").splitlines()[2:]
        kept = [line for line in example if not line.startswith("lmax")]
        self.model = _field("Model", w.Textarea, value="\n".join(kept).strip(), rows=11)
        self.engine = _field("Engine", w.Dropdown, options=ENGINES)
        self.out = _field("Results", value=short_path(folder / "fit"))
        self.fitting = Action("Run fit", self._fit)
        self.figure = w.VBox()
        super().__init__([self.model, self.engine, self.out, self.fitting, self.figure])

    def _fit(self) -> str:
        from stochpe.commands.fit import fit

        self.figure.children = []
        out = self.out.value.strip()
        if not out:
            raise StochpeError("Name a folder for the results.")
        model = parse_model(parse_toml(self.model.value, "The model"), Path.cwd())
        result = fit(self.stores.chosen(), model, out, engine=self.engine.value)
        corner = Path(out, "corner.png").expanduser().read_bytes()
        self.figure.children = [_image(corner, 480)]
        return str(result._repr_html_())


class Action(w.VBox):
    """A button, and below it the HTML that its function returns, or the function's refusal."""

    def __init__(self, label: str, function: Callable[[], str]) -> None:
        self.function = function
        self.button = w.Button(description=label, button_style="primary")
        self.message = w.HTML()
        super().__init__([self.button, self.message])
        self.button.on_click(lambda _: self.run())

    def run(self) -> None:
        self.button.disabled = True
        self.message.value = "Working…"
        try:
            self.message.value = self.function()
        except (StochpeError, OSError) as error:
            self.message.value = _refusal(error)
        except Exception as error:  # a notebook shows nothing of an error in a callback
            self.message.value = _refusal(repr(error))
            raise
        finally:
            self.button.disabled = False


def _field(label: str, kind: Any = w.Text, **options: Any) -> Any:
    layout = w.Layout(width="96%")
    return kind(description=label, style={"description_width": "7.5em"}, layout=layout, **options)


def _lines(text: str) -> list[str]:
    return [line.strip() for line in text.splitlines() if line.strip()]


def _refusal(text: object) -> str:
    return f'<p class="refusal">{escape(str(text))}</p>'


def _image(png: bytes, width: int) -> w.Image:
    return w.Image(value=png, format="png", layout=w.Layout(width=f"{width}px"))

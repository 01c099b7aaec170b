"""The dashboard's first tab: connect, submit an ingestion, and watch it beside Dask's dashboard."""

import os
import threading
from html import escape
from pathlib import Path
from typing import Any

import ipywidgets as w

from stochpe.display import short_path
from stochpe.errors import StochpeError
from stochpe.notebook.widgets import Action, field, lines, refusal
from stochpe.reduction.cluster import LOOPBACK, check_versions, join
from stochpe.report.tables.data import jobs_table
from stochpe.service.driver import ACTIVE
from stochpe.service.submit import cancel, status, submit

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

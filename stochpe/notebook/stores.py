"""The dashboard's other tabs: browsing stores, and mapping or fitting the chosen one."""

from pathlib import Path

import ipywidgets as w

from stochpe.display import short_path, warnings_html
from stochpe.engines.choice import ENGINES
from stochpe.errors import StochpeError
from stochpe.examples import example_text
from stochpe.files.settings import parse_toml
from stochpe.models.model import parse_model
from stochpe.notebook.widgets import Action, field, image
from stochpe.reduction.info import describe_store
from stochpe.report.figures.skies import sky_figure
from stochpe.report.figures.stores import store_figure
from stochpe.report.tables.data import info_table
from stochpe.report.tables.radiometer import spectra_peaks_table
from stochpe.searches.sensitivity import isotropic_sensitivity
from stochpe.store.read import Store, is_store
from stochpe.store.selection import select_data
from stochpe.workflows.radiometer import radiometer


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
        from stochpe.workflows.fit import fit

        self.figure.children = []
        if not (out := self.out.value.strip()):
            raise StochpeError("Name a folder for the results.")
        model = parse_model(parse_toml(self.model.value, "The model"), Path.cwd())
        result = fit(self.stores.chosen(), model, out, engine=self.engine.value)
        corner = Path(out, "corner.png").expanduser().read_bytes()
        self.figure.children = [image(corner, 480)]
        return str(result._repr_html_())

"""The one writer of results: each table, figure and map goes to its files, and onto one page."""

import shutil
from collections.abc import Callable, Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd

from stochpe.arrays import Floats
from stochpe.display import Text, joined
from stochpe.io.ownership import path_in
from stochpe.report.figures.style import Plot
from stochpe.report.fits import Card, frame_cards, provenance_cards
from stochpe.report.latex import table_latex
from stochpe.report.page import HEALPIX, METHOD, Citation, Page
from stochpe.report.repeat import Call
from stochpe.report.tables import Summary, Table
from stochpe.report.tables.provenance import data_name, data_section, data_setting

#: A spreadsheet takes text that starts with one of these for a formula.
_FORMULA = ("=", "+", "-", "@", "\t", "\r")
#: What a summary says of how it was made, and the title under which a page folds each away.
_DETAILS = {
    "model": "The model",
    "sampler_options": "The sampler's settings",
    "settings": "The settings",
    "versions": "Versions",
}
#: A page folds away no more entries of a summary's `data` than this.
_MOST_ENTRIES = 30


class Report:
    """Files in `folder`, for a result with this summary. `free_name` says what to call each."""

    def __init__(
        self, folder: Path, call: Call, summary: Summary, free_name: Callable[[str], str]
    ) -> None:
        self.folder = folder
        self.summary = summary
        self.page = Page(f"stochpe {call.command}")
        #: True for a model that is precessed. Other maps are on the equinox of the data's date.
        self.maps_are_j2000 = False
        self._call = call
        self._free_name = free_name
        self._citations = [METHOD]
        self._setting: Text = ""
        self._model: list[Text | Table] = []

    @property
    def data_name(self) -> str:
        """What a title calls the data."""
        return data_name(self.summary)

    @property
    def _notice(self) -> str:
        return " ".join(self.summary.get("data_notices", ()))

    def introduce(self, title: Text, setting: Text = "") -> None:
        """Say which analysis this is, before any table is written.

        `setting` is whole sentences, with the choices that every table's numbers depend on. Each
        caption gets it, and then what the data was.
        """
        self.page.title = title
        self._setting = setting

    def model(self, *parts: Text | Table) -> None:
        """Add paragraphs and tables to the section that says what was assumed and done."""
        self._model += parts

    def path(self, name: str) -> Path:
        return self.folder / self._free_name(name)

    def cite(self, *papers: Citation) -> None:
        self._citations += papers

    def csv(self, name: str, numbers: pd.DataFrame) -> Path:
        """Write every digit, and keep names from being run as formulas."""
        path = self.path(f"{name}.csv")
        words = numbers.select_dtypes(exclude=["number", "bool"])
        safe = numbers.assign(**{key: words[key].map(_as_text) for key in words})
        safe.rename(columns=_as_text).to_csv(path, index=False, errors="backslashreplace")
        return path

    def table(self, name: str, table: Table, setting: Text = "") -> Path:
        """Write a table as CSV and as LaTeX, and return the CSV file.

        A `setting` takes the place of the report's own, in this table's caption.
        """
        of_data = data_setting(self.summary) if "data" in self.summary else ""
        caption = joined([table.caption, setting or self._setting, of_data])
        table = replace(table, caption=caption, notice=self._notice)
        records = pd.json_normalize([dict(record) for record in table.records], sep="_")
        csv = self.csv(name, records)
        tex = self.path(f"{name}.tex")
        tex.write_text(table_latex(table, f"{self._call.command}-{name}", self.summary["warnings"]))
        self.page.table(table, [csv, tex])
        return csv

    def figure(self, name: str, plot: Plot, caption: Text, numbers: Path | None = None) -> None:
        """Write a figure as PNG and PDF. `numbers` is the file of those, if the plot has none."""
        png = self.path(f"{name}.png")
        pdf = self.path(f"{name}.pdf")
        plot.save(png, pdf)
        if numbers is None:
            assert plot.numbers is not None, "a figure comes with its numbers"
            numbers = self.csv(name, plot.numbers)
        self.page.figure(png, caption, [pdf, numbers])

    def copy_figure(self, name: str, png: Path, caption: str) -> None:
        """Take in a figure of another report, with whichever of its files are still there."""
        copies = {}
        for suffix in (".png", ".pdf", ".csv"):
            original = path_in(png.parent, png.stem + suffix)
            if original.exists():
                copies[suffix] = Path(shutil.copyfile(original, self.path(name + suffix)))
        if ".png" in copies:
            image = copies.pop(".png")
            self.page.figure(image, caption, list(copies.values()))

    def healpix(
        self, name: str, pixels: Floats, column: str, unit: str, cards: Sequence[Card]
    ) -> Path:
        """Write an equatorial map in ring order."""
        import healpy

        path = self.path(f"{name}.fits")
        healpy.write_map(
            path,
            pixels,
            coord="C",
            dtype=np.float64,
            column_names=[column],
            column_units=[unit],
            extra_header=[
                *cards,
                *frame_cards(self.summary, self.maps_are_j2000),
                *provenance_cards(self.summary),
            ],
        )
        self.cite(HEALPIX)
        return path

    def finish(self) -> None:
        """Say what was used, how to repeat the run and what to cite, and write the page."""
        page = self.page
        summary = self.summary
        if "data" in summary:
            page.section("Data", data_section(summary))
        if self._model:
            page.section("Model", self._model)
        page.heading("To repeat this run")
        page.code(self._call.seeded(summary.get("seed")).text())
        if "data" in summary:
            shown = summary["data"][:_MOST_ENTRIES]
            whole = len(shown) == len(summary["data"])
            page.details("The data" if whole else "The data's first entries", shown)
        for key, title in _DETAILS.items():
            if summary.get(key):
                page.details(title, summary[key])
        page.heading("What to cite")
        page.paragraph(f"Please name stochpe {summary['versions']['stochpe']}, and cite:")
        page.citations(dict.fromkeys(self._citations))
        page.write(self.path("report.html"), self._notice, summary["warnings"])


def unit_cards(about: Summary) -> list[Card]:
    """Return what the values of Ω_GW in a map depend on."""
    return [
        ("FREF", about["reference_frequency"], "reference frequency in Hz"),
        ("H0", about["hubble_constant"], "km/s/Mpc"),
    ]


def _as_text(value: object) -> object:
    return f"'{value}" if isinstance(value, str) and value.startswith(_FORMULA) else value

"""The maps, tables and figures of the broadband radiometer."""

import json
from collections.abc import Sequence

from stochpe.report import citations
from stochpe.report.figures.skies import sky_figure
from stochpe.report.figures.style import label, short
from stochpe.report.headers import Card, unit_cards
from stochpe.report.symbols import FLUX_UNIT, OMEGA
from stochpe.report.tables import Summary
from stochpe.report.tables.maps import spectrum_text
from stochpe.report.tables.radiometer import sky_limits_table, spectra_peaks_table
from stochpe.report.writer import Report
from stochpe.searches.radiometer.maps import UNITS, Maps

#: The maps that are drawn, with each one's title and the label of its colour bar.
_DRAWN = {
    "snr": ("A point source's SNR", "SNR"),
    "sigma": ("Sigma of a point source", label(OMEGA)),
    "flux_upper_limit": ("95% limit on a point source", label("Flux ", FLUX_UNIT)),
}


def write(report: Report, maps: Sequence[Maps], tags: Sequence[str]) -> None:
    """Each spectrum's tag goes into the names of its files."""
    report.cite(citations.RADIOMETER)
    report.table("peaks", spectra_peaks_table(report.summary))
    report.table("limits", sky_limits_table(report.summary))
    for own, about, tag in zip(maps, report.summary["spectra"], tags, strict=True):
        report.page.heading(about["name"])
        _write_maps(report, own, about, tag)
        report.page.details("The spectrum", about["spectrum"] | about["polarisation"])


def _write_maps(report: Report, maps: Maps, about: Summary, tag: str) -> None:
    cards: list[Card] = [
        ("SPECTRUM", json.dumps(about["spectrum"])),
        ("POLAR", json.dumps(about["polarisation"])),
        ("CALIB", json.dumps(about["calibration"])),
        *unit_cards(about),
    ]
    setting = label(spectrum_text(about, in_full=False, name=short(about["name"])))
    for name, pixels in maps._asdict().items():
        path = report.healpix(name + tag, pixels, name.upper(), UNITS.get(name, ""), cards)
        if name in _DRAWN:
            title, quantity = _DRAWN[name]
            peak = about["peak"] if name == "snr" else None
            plot = sky_figure(pixels, f"{title}\n{setting}", quantity, peak, scale=not peak)
            report.figure(name + tag, plot, f"{title}.", path)

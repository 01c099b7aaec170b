"""The broadband radiometer: maps of a point source's amplitude, and of the limit on it.

The maps, tables and figures of the broadband radiometer.
"""

import json
import re
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, TypedDict

import numpy as np
import xarray as xr

from stochpe.arrays import Floats
from stochpe.commands import output
from stochpe.commands.summary import versions
from stochpe.diagnostics.radiometer import (
    about_calibration,
    about_nside,
    about_peaks,
    choose_nside,
    require_all_orders,
)
from stochpe.diagnostics.register import Caveat, texts, warn
from stochpe.errors import StochpeError
from stochpe.io.exclusions import FileLists
from stochpe.io.settings import Settings, spelling_forgiven
from stochpe.io.text import PathLike
from stochpe.likelihood.filters import calibration_widths
from stochpe.limits import MAX_NSIDE, MAX_SPECTRA, check_nside
from stochpe.models.model import CalibrationErrors, Model, ModelLike, as_model, signals_of
from stochpe.physics.grid import Band
from stochpe.physics.units import flux_per_omega
from stochpe.report.figures.skies import sky_figure
from stochpe.report.figures.style import label, short
from stochpe.report.page import RADIOMETER
from stochpe.report.repeat import Call
from stochpe.report.symbols import FLUX_UNIT, OMEGA
from stochpe.report.tables import Summary
from stochpe.report.tables.maps import sky_limits_table, spectra_peaks_table, spectrum_text
from stochpe.report.writer import Card, Report, unit_cards
from stochpe.searches.broadband import UNITS, Broadband, Maps, PointSearch, read_broadband
from stochpe.searches.estimate import check_spectrum_flags, lone_spectrum, power_law_model
from stochpe.searches.peaks import Draws, Peak
from stochpe.store.read import Stores
from stochpe.store.selection import (
    BaselineData,
    by_name,
    nothing_left,
    select_data,
    standing_caveats,
)

_NSIDES = (32, 64, 128, MAX_NSIDE)


class Options(Settings):
    """The arguments of `radiometer`, which are also the keys of a job's table."""

    stores: Any
    model: Any = None
    out: Path | None = None
    alpha: float | list[float] | None = None
    polarisation: str | None = None
    nside: int | None = None
    calibration: CalibrationErrors | None = None
    draws: int = 1000
    seed: int | None = None
    baselines: str | list[str] | None = None
    band: Band | None = None
    notch: Any = None


class SpectrumSummary(TypedDict):
    name: str
    spectrum: dict[str, Any]
    polarisation: dict[str, object]
    reference_frequency: float
    hubble_constant: float
    calibration: dict[str, float]
    peak: Peak
    #: The least and the greatest over the sky.
    upper_limit: list[float]
    flux_upper_limit: list[float]
    neighbour_correlation: float
    warnings: list[str]


class Plan:
    """Those, checked."""

    def __init__(self, given: Options) -> None:
        self.models = _name_models(given.model, given.alpha, given.polarisation)
        self.is_single = not isinstance(given.model or given.alpha, list | tuple)
        self.draws = Draws.chosen(given.draws, given.seed)
        check_nside(1 if given.nside is None else given.nside)
        self.data = select_data(
            given.stores, baselines=given.baselines, band=given.band, notch=given.notch
        )
        require_all_orders(self.data, "radiometer")
        if given.calibration and any(one.calibration for one in self.models.values()):
            raise StochpeError("The model has calibration errors of its own. Give them only once.")
        self.widths = [
            calibration_widths(self.data, given.calibration or one.calibration)
            for one in self.models.values()
        ]


def _name_models(
    model: Any, alpha: float | list[float] | None, polarisation: str | None
) -> dict[str, Model]:
    check_spectrum_flags("The radiometer", alpha, model, polarisation)
    named: list[tuple[str, Model]] = []
    for index in [] if alpha is None else np.atleast_1d(alpha).tolist():
        named.append((f"alpha-{index:g}", power_law_model(index, polarisation)))
    for one in model if isinstance(model, list | tuple) else [model] * (model is not None):
        lone_spectrum(read := as_model(one), "radiometer")
        name = f"model-{len(named) + 1}" if isinstance(one, Model) else Path(one).stem
        named.append((_file_name(name), read))
    if not 0 < len(named) <= MAX_SPECTRA:
        raise StochpeError(f"There are {len(named)} spectra, but a run takes 1 to {MAX_SPECTRA}.")
    if len(dict(named)) < len(named):
        raise StochpeError(
            "Two spectra have the same name, and so would their files. Drop or rename one."
        )
    return dict(named)


@spelling_forgiven
def radiometer(
    stores: Stores,
    model: ModelLike | Sequence[ModelLike] | None = None,
    out: PathLike | None = None,
    *,
    alpha: float | Sequence[float] | None = None,
    polarisation: str | None = None,
    nside: int | None = None,
    calibration: Mapping[str, float] | None = None,
    draws: int = 1000,
    seed: int | None = None,
    baselines: str | list[str] | None = None,
    band: Band | None = None,
    notch: FileLists = None,
) -> xr.Dataset:
    """Seek a point source in every direction. The Dataset's `attrs` are what `--json` prints.

    It has `estimate`, `sigma`, `snr`, `upper_limit` and `flux_upper_limit` at each `pixel` and, if
    the spectra are given as a list, for each `spectrum`.

    Parameters
    ----------
    stores, baselines, band, notch
        As for `Likelihood`. The stores need full resolution.
    model, alpha
        One or the other: a model of one component with a fixed spectrum, whose sky and amplitude
        play no part, or the index of a power law. Either may be a list.
    polarisation
        That of `alpha`: "tensor", "vector" or "scalar". A model states its own.
    out
        A folder for HEALPix FITS files and the report.
    nside
        By default the least, from 32 up, that is fine enough for the band.
    calibration
        As for `Model`, for a spectrum that has none of its own. It enters the limits only.
    draws
        How many maps of noise are drawn for the peak's p-value. With 0 there is none.
    seed
        For those. If none is given, one is drawn and recorded.
    """
    given = dict(locals())
    plan = Plan(Options.of(given))
    folder = None if out is None else output.prepare(out, clash="map")
    data, models = plan.data, list(plan.models.values())
    searches = [PointSearch(one) for one in _read(data, models, plan.draws.draws > 0)]
    nside = int(nside or choose_nside([s.weights for s in searches], _NSIDES) or MAX_NSIDE)
    maps = [
        search.maps(nside, widths, flux_per_omega(one.reference_frequency, one.hubble_constant))
        for search, widths, one in zip(searches, plan.widths, models, strict=True)
    ]
    peaks = [search.locate(own.snr) for search, own in zip(searches, maps, strict=True)]

    standing, spectra, caveats = standing_caveats(data, None), [], []
    for number, (own, correlation) in enumerate(about_peaks(data, models, peaks)):
        search, name, one = searches[number], list(plan.models)[number], models[number]
        own += about_nside(search.weights, nside, MAX_NSIDE, " in the maps")
        own += about_calibration(plan.widths[number])
        own += signals_of(one)[0].spectrum.caveats
        caveats += [Caveat(c.code, f"{name}: " * (len(models) > 1) + c.text) for c in own]
        described: SpectrumSummary = {
            "name": name,
            "spectrum": signals_of(one)[0].spectrum.describe(),
            "polarisation": signals_of(one)[0].polarisation.describe(),
            "reference_frequency": one.reference_frequency,
            "hubble_constant": one.hubble_constant,
            "calibration": plan.widths[number],
            "peak": search.judge(peaks[number], plan.draws, correlation),
            "upper_limit": _range(maps[number].upper_limit),
            "flux_upper_limit": _range(maps[number].flux_upper_limit),
            "neighbour_correlation": correlation,
            "warnings": texts(standing + own),
        }
        spectra.append(described)
    summary = {
        "peak": spectra[0]["peak"],
        "spectra": spectra,
        "nside": nside,
        "prior": "flat in epsilon, from 0 up",
        **plan.draws.model_dump(),
        "data": [one.describe() for one in data],
        "warnings": warn(standing + caveats),
        "versions": versions(),
    }
    if folder:
        from stochpe.commands.radiometer import _write_report

        tags = [f".{name}" * (len(models) > 1) for name in plan.models]
        with output.reporting(folder, Call.of(radiometer, given), summary) as report:
            _write_report(report, maps, tags)
    variables = {
        name: (("spectrum", "pixel"), np.array(values), {"units": UNITS.get(name, "")})
        for name, values in zip(Maps._fields, zip(*maps, strict=True), strict=True)
    }
    found = xr.Dataset(variables, {"spectrum": list(plan.models)}, summary)
    return found.squeeze("spectrum", drop=True) if plan.is_single else found


def _read(
    data: Sequence[BaselineData], models: Sequence[Model], for_noise: bool
) -> list[Sequence[Broadband]]:
    """Return each spectrum's sums, for each baseline."""
    if not (baselines := by_name(one for one in data if one.frequencies().size)):
        raise nothing_left()
    each = [read_broadband(own, models, for_noise) for own in baselines.values()]
    return list(zip(*each, strict=True))


def _file_name(name: str) -> str:
    return re.sub(r"[^\w.+-]", "_", name)


def _range(pixels: Floats) -> list[float]:
    return [float(np.nanmin(pixels)), float(np.nanmax(pixels))]


#: The maps that are drawn, with each one's title and the label of its colour bar.
_DRAWN = {
    "snr": ("A point source's SNR", "SNR"),
    "sigma": ("Sigma of a point source", label(OMEGA)),
    "flux_upper_limit": ("95% limit on a point source", label("Flux ", FLUX_UNIT)),
}


def _write_report(report: Report, maps: Sequence[Maps], tags: Sequence[str]) -> None:
    """Each spectrum's tag goes into the names of its files."""
    report.cite(RADIOMETER)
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

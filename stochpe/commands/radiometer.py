"""`radiometer`: a broadband point source's amplitude and its limit, as maps and at targets."""

import json
import re
from collections.abc import Sequence
from pathlib import Path
from typing import Annotated, Any, TypedDict

import numpy as np
import xarray as xr

from stochpe.arrays import Floats
from stochpe.commands import end_of_checks, flags, output, pointing
from stochpe.commands.printing import Printout, printer_of
from stochpe.diagnostics.radiometer import (
    about_calibration,
    about_nside,
    about_peaks,
    choose_nside,
    require_all_orders,
)
from stochpe.diagnostics.register import warn, warning_fields
from stochpe.diagnostics.targets import about_precession
from stochpe.errors import StochpeError
from stochpe.likelihood.calibration import Calibration, StoreCalibration, calibration_of
from stochpe.limits import MAX_NSIDE, MAX_SPECTRA, check_nside
from stochpe.log import first_few
from stochpe.models.model import Model, ModelLike, as_model, signals_of
from stochpe.options import Flag, Syntax, validated
from stochpe.physics.rings import healpix_rings
from stochpe.physics.units import flux_per_omega
from stochpe.report.figures.skies import sky_figure
from stochpe.report.figures.style import label, short
from stochpe.report.fits import Card
from stochpe.report.page import RADIOMETER
from stochpe.report.prose import waves_text
from stochpe.report.repeat import Call, versions
from stochpe.report.symbols import FLUX_UNIT, OMEGA
from stochpe.report.tables import Summary, Table
from stochpe.report.tables.maps import spectrum_text
from stochpe.report.tables.radiometer import (
    radiometer_method,
    radiometer_setting,
    sky_limits_table,
    spectra_peaks_table,
    targets_table,
)
from stochpe.report.writer import Report, unit_cards
from stochpe.searches.broadband import (
    UNITS,
    Amplitude,
    Maps,
    PointSearch,
    TargetResult,
    read_broadband,
)
from stochpe.searches.estimate import check_spectrum_flags, lone_spectrum, power_law_model
from stochpe.searches.peaks import Draws, Peak
from stochpe.store.dates import equinox_of
from stochpe.store.provenance import data_fields
from stochpe.store.selection import (
    BaselineData,
    by_name,
    nothing_left,
    select_data,
    standing_caveats,
)

#: The resolutions from which the default is chosen.
_NSIDES = (32, 64, 128, MAX_NSIDE)
#: The maps that are drawn, with each one's title and the label of its colour bar.
_DRAWN = {
    "snr": ("A point source's SNR", "SNR"),
    "sigma": ("Sigma of a point source", label(OMEGA)),
    "flux_upper_limit": ("95% limit on a point source", label("Flux ", FLUX_UNIT)),
}


class MeasuredPeak(Peak, Amplitude):
    """A map's peak, with the amplitude of a source that is there."""


class SpectrumSummary(TypedDict):
    """An item of the summary's `spectra`."""

    name: str
    spectrum: dict[str, Any]
    polarisation: dict[str, object]
    reference_frequency: float
    hubble_constant: float
    calibration: dict[str, float]
    calibration_by_store: list[StoreCalibration]
    peak: MeasuredPeak
    targets: list[TargetResult]
    #: The least and the greatest over the sky.
    upper_limit: list[float]
    flux_upper_limit: list[float]
    neighbour_correlation: float
    warnings: list[str]
    warning_codes: list[str]


@validated
def radiometer(
    stores: flags.Stores,
    model: Annotated[
        ModelLike | Sequence[ModelLike] | None,
        Flag(
            "FILE",
            "A model file with any fixed spectrum. Repeatable.",
            Syntax.FILE,
            typed=list[Path],
        ),
    ] = None,
    out: flags.OutFolder = None,
    *,
    alpha: Annotated[
        float | list[float] | None,
        Flag("X", "Or the index of a power law. Repeatable.", typed=list[float]),
    ] = None,
    polarisation: flags.Polarisation = None,
    target: pointing.Names = None,
    direction: pointing.Directions = None,
    targets: pointing.File = None,
    precess: flags.Precess = False,
    date: flags.Date = None,
    nside: Annotated[
        int | None, Flag("N", "The HEALPix resolution. [default: 32, or what the band needs]")
    ] = None,
    calibration: flags.Calibration = None,
    draws: flags.Draws = 1000,
    seed: flags.Seed = None,
    baselines: flags.Baselines = None,
    band: flags.Band = None,
    notch: flags.Notch = None,
) -> xr.Dataset:
    """Seek a point source in every direction, and at any targets.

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
    target, direction, targets
        Any of: a name such as "Sco X-1", or a list of them; a right ascension and declination, as
        two numbers of degrees or as text such as "17:48:02.3 -24:46:37", or a list of those; and a
        file of names and positions.
    precess, date
        Take those positions as J2000, and turn them to the data's date, or else to `date`.
    nside
        By default the least, from 32 up, that is fine enough for the band.
    calibration
        As for `Model`, for a spectrum that has none of its own. It enters the limits only.
    draws
        How many maps of noise are drawn for the peak's p-value, and for those over all targets.
        With 0 the first is not given, and the others are upper bounds.
    seed
        For those. If none is given, one is drawn and recorded.

    Returns
    -------
    xarray.Dataset
        `estimate`, `sigma`, `snr`, `upper_limit` and `flux_upper_limit` at each `pixel` and, if the
        spectra are given as a list, for each `spectrum`. Its `attrs` are what `--json` prints,
        and hold the results at the `targets`.
    """
    call = Call.of(radiometer, locals())
    named = _name_models(model, alpha, polarisation)
    models = list(named.values())
    chosen = pointing.choose_targets(target, direction, targets, precess)
    noise = Draws.chosen(draws, seed)
    if nside is not None:
        check_nside(nside)
    data = select_data(stores, baselines=baselines, band=band, notch=notch)
    require_all_orders(data, "radiometer")
    equinox = _settle_equinox(data, models if chosen.targets else [], precess, date)
    if calibration and any(spectrum.calibration for spectrum in models):
        raise StochpeError("The model has calibration errors of its own. Give them only once.")
    errors = [calibration_of(data, calibration or spectrum.calibration) for spectrum in models]
    end_of_checks()

    folder = None if out is None else output.prepare(out, clash="map")
    searches = _read_searches(data, models, errors, for_noise=noise.draws > 0)
    if nside is None:
        nside = choose_nside([search.weights for search in searches], _NSIDES) or MAX_NSIDE
    maps = [search.maps(healpix_rings(nside)) for search in searches]
    peaks = [search.locate(found.snr) for search, found in zip(searches, maps, strict=True)]

    sought = chosen.at(equinox)
    standing = standing_caveats(data, None) + chosen.caveats
    caveats = list(standing)
    spectra: list[SpectrumSummary] = []
    names = list(named)
    for number, (peak_caveats, correlation) in enumerate(about_peaks(data, models, peaks)):
        search = searches[number]
        signal = signals_of(models[number])[0]
        of_spectrum = [
            *peak_caveats,
            *about_nside(search.weights, nside, MAX_NSIDE, " in the maps"),
            *about_precession(data, search.weights, sought, equinox, "amplitude"),
            *about_calibration(errors[number]),
            *errors[number].caveats,
            *signal.spectrum.caveats,
        ]
        for caveat in of_spectrum:
            caveats.append(caveat.concerning(names[number]) if len(names) > 1 else caveat)
        peak = search.judge(peaks[number], noise, correlation)
        spectra.append(
            {
                "name": names[number],
                "spectrum": signal.spectrum.describe(),
                "polarisation": signal.polarisation.describe(),
                "reference_frequency": models[number].reference_frequency,
                "hubble_constant": models[number].hubble_constant,
                "calibration": dict(errors[number]),
                "calibration_by_store": errors[number].describe(),
                "peak": {**peak, **search.amplitude_at(peaks[number])},
                "targets": search.at_targets(sought, noise, correlation),
                "upper_limit": _range(maps[number].upper_limit),
                "flux_upper_limit": _range(maps[number].flux_upper_limit),
                "neighbour_correlation": correlation,
                **warning_fields(standing + of_spectrum),
            }
        )
    warn(caveats)
    summary = {
        "peak": spectra[0]["peak"],
        "targets": spectra[0]["targets"],
        "spectra": spectra,
        "nside": nside,
        "prior": "flat in epsilon, from 0 up",
        "equinox": equinox,
        **noise.model_dump(),
        **data_fields(data),
        **warning_fields(caveats),
        "versions": versions(),
    }
    if folder:
        with output.reporting(folder, call, summary) as report:
            _write_report(report, maps)

    result = _as_dataset(maps, names, summary)
    is_list = isinstance(model or alpha, list | tuple)
    return result if is_list else result.squeeze("spectrum", drop=True)


@printer_of(radiometer)
def _print(result: xr.Dataset, out: Path) -> Printout:
    return Printout(result.attrs, list(_tables(result.attrs).values()), out)


def _tables(summary: Summary) -> dict[str, Table]:
    tables = {"targets": targets_table(summary)} if summary["targets"] else {}
    return tables | {"peaks": spectra_peaks_table(summary), "limits": sky_limits_table(summary)}


def _settle_equinox(
    data: Sequence[BaselineData], models: Sequence[Model], precess: bool, date: str | float | None
) -> float | None:
    """Return the year to which targets are precessed, as the flags and the models say."""
    if date is not None and any(model.date is not None for model in models):
        raise StochpeError("The model has a date of its own. Give it only once.")
    choices = {(precess or model.precess, date or model.date) for model in models}
    if len(choices) > 1:
        raise StochpeError(
            "The models differ in precess or date, but share their targets. Make them agree, or "
            "run them apart."
        )
    return equinox_of(data, *(choices.pop() if choices else (precess, date)))


def _name_models(
    model: Any, alpha: float | list[float] | None, polarisation: str | None
) -> dict[str, Model]:
    """Return a model for each spectrum, by the name that its files get."""
    check_spectrum_flags("The radiometer", alpha, model, polarisation)
    named: list[tuple[str, Model]] = []
    for index in _as_list(alpha):
        named.append((f"alpha-{index:g}", power_law_model(index, polarisation)))
    for given in _as_list(model):
        spectrum = as_model(given)
        lone_spectrum(spectrum, "radiometer")
        name = f"model-{len(named) + 1}" if isinstance(given, Model) else Path(given).stem
        named.append((re.sub(r"[^\w.+-]", "_", name), spectrum))
    if not 0 < len(named) <= MAX_SPECTRA:
        raise StochpeError(f"There are {len(named)} spectra, but a run takes 1 to {MAX_SPECTRA}.")
    if len(dict(named)) < len(named):
        raise StochpeError(
            "Two spectra have the same name, and so would their files. Drop or rename one."
        )
    return dict(named)


def _as_list(value: Any) -> list[Any]:
    if value is None:
        return []
    return list(value) if isinstance(value, list | tuple) else [value]


def _read_searches(
    data: Sequence[BaselineData],
    models: Sequence[Model],
    calibrations: Sequence[Calibration],
    for_noise: bool,
) -> list[PointSearch]:
    """Read each baseline once, and return a search for each spectrum."""
    baselines = by_name(baseline for baseline in data if baseline.frequencies().size)
    if not baselines:
        raise nothing_left()
    by_baseline = [
        read_broadband(parts, models, for_noise, calibrations) for parts in baselines.values()
    ]
    return [
        PointSearch(sums, flux_per_omega(model.reference_frequency, model.hubble_constant))
        for model, *sums in zip(models, *by_baseline, strict=True)
    ]


def _range(pixels: Floats) -> list[float]:
    return [float(np.nanmin(pixels)), float(np.nanmax(pixels))]


def _as_dataset(maps: Sequence[Maps], names: list[str], summary: Summary) -> xr.Dataset:
    variables = {}
    for quantity in Maps._fields:
        pixels = np.array([getattr(of_spectrum, quantity) for of_spectrum in maps])
        variables[quantity] = ("spectrum", "pixel"), pixels, {"units": UNITS.get(quantity, "")}
    return xr.Dataset(variables, {"spectrum": names}, summary)


def _write_report(report: Report, maps: Sequence[Maps]) -> None:
    summary = report.summary
    first, *others = summary["spectra"]
    spectra = f"{len(others) + 1} spectra" if others else waves_text(first)
    targets = first_few([target["name"] for target in summary["targets"]], 2)
    where = f"towards {targets}, and over the sky" if targets else "over the sky"
    title = "Broadband radiometer for ", spectra, f" {where}, in {report.data_name}"
    report.introduce(title, radiometer_setting(summary))
    report.model(*radiometer_method(summary))
    report.cite(RADIOMETER)
    for name, table in _tables(summary).items():
        report.table(name, table)
    for of_spectrum, about in zip(maps, summary["spectra"], strict=True):
        report.page.heading(about["name"])
        tag = f".{about['name']}" if len(maps) > 1 else ""
        _write_maps(report, of_spectrum, about, tag)
        report.page.details("The spectrum", about["spectrum"] | about["polarisation"])


def _write_maps(report: Report, maps: Maps, about: Summary, tag: str) -> None:
    """Write one spectrum's maps, with `tag` in the names of their files."""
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

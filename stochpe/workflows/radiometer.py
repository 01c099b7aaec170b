"""The broadband radiometer: maps of a point source's amplitude, and of the limit on it."""

import re
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, TypedDict

import numpy as np
import xarray as xr

from stochpe.arrays import Floats
from stochpe.caveats import Caveat, texts, warn
from stochpe.errors import StochpeError
from stochpe.files.settings import Settings, spelling_forgiven
from stochpe.files.text import PathLike
from stochpe.likelihood.baselines import calibration_widths
from stochpe.limits import MAX_NSIDE, MAX_SPECTRA, check_nside
from stochpe.models.model import (
    CalibrationErrors,
    Model,
    ModelLike,
    as_model,
    signals_of,
)
from stochpe.physics.grid import Band
from stochpe.physics.templates import flux_per_omega
from stochpe.quality.exclusions import FileLists
from stochpe.report.repeat import Call
from stochpe.searches.estimate import check_spectrum_flags, lone_spectrum, power_law_model
from stochpe.searches.peaks import Draws, Peak
from stochpe.searches.radiometer import doubts
from stochpe.searches.radiometer.broadband import Broadband, read_broadband
from stochpe.searches.radiometer.maps import UNITS, Maps, PointSearch
from stochpe.store.read import Stores
from stochpe.store.selection import (
    BaselineData,
    by_name,
    nothing_left,
    select_data,
    standing_caveats,
)
from stochpe.workflows import output
from stochpe.workflows.summary import versions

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
        doubts.require_all_orders(self.data, "radiometer")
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
    nside = int(nside or doubts.choose_nside([s.weights for s in searches], _NSIDES) or MAX_NSIDE)
    maps = [
        search.maps(nside, widths, flux_per_omega(one.reference_frequency, one.hubble_constant))
        for search, widths, one in zip(searches, plan.widths, models, strict=True)
    ]
    peaks = [search.locate(own.snr) for search, own in zip(searches, maps, strict=True)]

    standing, spectra, caveats = standing_caveats(data, None), [], []
    for number, (own, correlation) in enumerate(doubts.about_peaks(data, models, peaks)):
        search, name, one = searches[number], list(plan.models)[number], models[number]
        own += doubts.about_nside(search.weights, nside, MAX_NSIDE, " in the maps")
        own += doubts.about_calibration(plan.widths[number])
        own += signals_of(one)[0].spectrum.caveats
        caveats += [Caveat(c.kind, f"{name}: " * (len(models) > 1) + c.text) for c in own]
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
        from stochpe.workflows.reports.radiometer import write

        tags = [f".{name}" * (len(models) > 1) for name in plan.models]
        with output.reporting(folder, Call.of(radiometer, given), summary) as report:
            write(report, maps, tags)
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

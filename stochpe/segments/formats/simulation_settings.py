"""A simulation's settings, and the detectors, noise curves and injection that they name.

docs/simulation.md describes the file.
"""

import hashlib
import importlib.util
import re
import zlib
from collections.abc import Mapping
from dataclasses import dataclass
from itertools import combinations
from pathlib import Path
from typing import Any

import numpy as np
import pydantic

from stochpe.arrays import Floats
from stochpe.diagnostics.inputs import (
    about_site,
    characteristic_strain,
    noise_in_other_units,
    too_noisy_for_strain,
)
from stochpe.diagnostics.models import caveats_of, looks_like_radians
from stochpe.diagnostics.register import Remarks
from stochpe.errors import StochpeError, suggest
from stochpe.io.columns import FREQUENCY, ColumnChoice, Columns, read_columns
from stochpe.io.settings import Settings, context, known_keys
from stochpe.limits import MAX_FREQUENCIES, MAX_LMAX, MAX_SEGMENTS, check_orders
from stochpe.models.model import Model, at_equinox, awaits_date, parse_model, signals_of
from stochpe.physics.dates import year_at
from stochpe.physics.detectors import DETECTORS, Baseline, Detector, find_detectors
from stochpe.physics.grid import Grid
from stochpe.physics.intervals import around, overlapping
from stochpe.response.injected import Injected, injectable
from stochpe.response.overlap import sidereal_orders
from stochpe.response.skies import is_uncut

#: The curve that Bilby gives each detector.
_DEFAULT_CURVES = {
    "H1": "aLIGO_O4_high_asd.txt",
    "L1": "aLIGO_O4_high_asd.txt",
    "V1": "AdV_psd.txt",
    "K1": "KAGRA_design_psd.txt",
    "A1": "Aplus_asd.txt",
    "CE": "CE_psd.txt",
    **dict.fromkeys(["ET1", "ET2", "ET3"], "ET_D_psd.txt"),
}
#: At its best, a detector's ASD is above this in 1/√Hz, and its PSD below it in 1/Hz.
_BETWEEN_ASD_AND_PSD = 1e-30
#: No detector's strain is as noisy as this at its best, in 1/√Hz. A curve of Ω is far above it.
_NOISIEST = 1e-20
#: A budget's total is the sum of its other columns' PSDs to within this.
_SUMS_TO = 0.05
#: The titles of a characteristic strain, and of a curve that is no strain at all.
_CHARACTERISTIC = r"h_?[cn](?![a-z])|.*char\w*[ _.]*(strain|noise|amp)|(sqrt|√)\(?f[ *]*(s|psd)"
_NO_STRAIN = r"omega|ω|displacement|(?<![a-z])m ?/ ?(\\?sqrt|√|rt|hz)|m(\^2|²) ?/ ?hz"


class _Site(Settings):
    """A detector of the user's own."""

    latitude_deg: float = pydantic.Field(ge=-90, le=90)
    longitude_deg: float = pydantic.Field(ge=-360, le=360)
    xarm_azimuth_deg: float
    yarm_azimuth_deg: float
    elevation_m: float = 0.0
    xarm_tilt_rad: float = pydantic.Field(0.0, ge=-1, le=1)
    yarm_tilt_rad: float = pydantic.Field(0.0, ge=-1, le=1)


class SimulationSettings(Settings):
    """The keys of a simulation file."""

    detectors: list[str]
    seed: pydantic.NonNegativeInt
    days: pydantic.PositiveFloat
    start: float = pydantic.Field(1368975618.0, gt=1e8, lt=2**31)
    segment_duration: pydantic.PositiveFloat = 192.0
    band: tuple[pydantic.PositiveFloat, pydantic.PositiveFloat] = (20.0, 500.0)
    frequency_resolution: pydantic.PositiveFloat = 0.25
    folded: bool = False
    duty_cycle: float = pydantic.Field(1.0, gt=0, le=1)
    gaps: list[tuple[float, float]] = []
    add_noise: bool = True
    self_noise: bool = False
    noise_curves: dict[str, Any] = {}
    sites: dict[str, _Site] = {}
    injection: Any = None

    @property
    def segment_count(self) -> int:
        return int(self.days * 86400 / self.segment_duration + 1e-9)

    def segment_times(self) -> Floats:
        """Return the GPS time at the middle of each segment that is in no gap."""
        times = self.start + self.segment_duration * (np.arange(self.segment_count) + 0.5)
        return times[~overlapping(around(times, self.segment_duration), np.array(self.gaps))]

    @pydantic.model_validator(mode="after")
    def _check(self) -> "SimulationSettings":
        end = self.start + self.days * 86400
        if end >= 2**31 or self.days * 86400 > MAX_SEGMENTS * self.segment_duration:
            raise ValueError(f"The run must end by GPS 2^31, in at most {MAX_SEGMENTS:,} segments")
        if self.segment_duration * self.frequency_resolution < 1 - 1e-9:
            raise ValueError("frequency_resolution cannot be finer than 1 / segment_duration")
        if not all(low < high and low < end and high > self.start for low, high in self.gaps):
            raise ValueError(
                f"Each gap must be GPS [start, end] within {self.start:.0f} to {end:.0f}"
            )
        return self


@dataclass(frozen=True, eq=False)
class Simulation:
    """The settings, with the detectors, files and model that they name."""

    settings: SimulationSettings
    grid: Grid
    detectors: list[Detector]
    #: By each detector's name.
    curves: dict[str, "NoiseCurve"]
    injection: Injected | None

    def psd(self, detector: Detector, frequency: Floats) -> Floats:
        """Return a detector's own noise, in 1/Hz."""
        return self.curves[detector.name](frequency)

    def generator(self, name: str, *tile: int) -> np.random.Generator:
        """Return an independent stream. Runs that start at different times share none."""
        key = (int(self.settings.start), zlib.crc32(name.encode()), *tile)
        return np.random.default_rng(np.random.SeedSequence(self.settings.seed, spawn_key=key))

    def remarks_on(self, baseline: Baseline) -> Remarks:
        """Return what there is to say of a baseline's sites and curves, and of the injection."""
        remarks = Remarks()
        for detector in (baseline.first, baseline.second):
            remarks.add(self.curves[detector.name].remarks)
            in_radians = looks_like_radians(detector.longitude_deg, detector.latitude_deg)
            remarks.note(about_site(detector, in_radians))
        if self.injection is not None:
            remarks.note(caveats_of(self.injection.model))
        return remarks

    def describe(self) -> dict[str, Any]:
        """Return all that the data depends on, for a store's record."""
        return self.settings.model_dump(exclude={"injection", "noise_curves"}) | {
            "noise_curves": {name: curve.describe() for name, curve in self.curves.items()},
            "injection": None if self.injection is None else self.injection.describe(),
        }


def parse_simulation(table: Mapping[str, Any], folder: Path) -> Simulation:
    """Check a simulation's settings. Files that they name are found relative to `folder`."""
    settings = SimulationSettings.of(table)
    with context("band"):
        grid = Grid.spanning(*settings.band, settings.frequency_resolution)
    known = DETECTORS | _detectors_at(settings.sites)
    detectors = [
        detector for name in settings.detectors for detector in find_detectors(name, known)
    ]
    if len(set(detectors)) != len(detectors) or len(detectors) < 2:
        raise StochpeError("detectors must name two or more detectors, each once.")

    curve_settings: dict[str, Any] = dict(_DEFAULT_CURVES)
    for name, setting in settings.noise_curves.items():
        for detector in find_detectors(name, known):  # "ET" names three
            curve_settings[detector.name] = setting
    curves = {}
    for detector in detectors:
        with context(f"noise_curves.{detector.name}"):
            curves[detector.name] = load_curve(curve_settings.get(detector.name), folder, grid)

    injection = None
    if settings.injection is not None:
        with context("injection"):
            injection = _parse_injection(settings, detectors, grid, folder)
    return Simulation(settings, grid, detectors, curves, injection)


def _detectors_at(sites: Mapping[str, _Site]) -> dict[str, Detector]:
    for name in sites:
        if not re.fullmatch(r"[A-Za-z][A-Za-z0-9]{1,15}", name):
            raise StochpeError(f"The site '{name}' needs a name of 2 to 16 letters and digits.")
        try:
            find_detectors(name)
        except StochpeError:
            continue
        raise StochpeError(f"The site '{name}' has the name of a known detector. Choose another.")
    return {
        name.upper(): Detector(name.upper(), **site.model_dump()) for name, site in sites.items()
    }


def _parse_injection(
    settings: SimulationSettings, detectors: list[Detector], grid: Grid, folder: Path
) -> Injected:
    model = settings.injection
    if not isinstance(model, Model):
        model = parse_model(model, folder)
    model = injectable(model, settings.seed)
    if awaits_date(model):
        times = settings.segment_times()
        middle = times.mean() if times.size else settings.start  # a run of none is refused later
        model = at_equinox(model, float(year_at(middle)))
    lmax = _injection_lmax(model)
    if any(is_uncut(signal, model) for signal in signals_of(model)):
        for first, second in combinations(detectors, 2):
            pair = Baseline(first, second)
            check_orders(sidereal_orders(pair, grid.end), pair.name)
    return Injected(model, lmax, True)


def _injection_lmax(model: Model) -> int:
    """Return the highest ℓ of the skies that are cut in ℓ."""
    signals = signals_of(model)
    if any(signal.is_shot_noise for signal in signals):
        raise StochpeError(
            "Shot noise is new in each epoch, and a simulation has none. Add it to each epoch's "
            "store with inject."
        )
    unlimited = MAX_LMAX + 1
    limit = unlimited if model.lmax is None else model.lmax
    cut_signals = [signal for signal in signals if not is_uncut(signal, model)]
    lmax = max((signal.highest_ell(limit) for signal in cut_signals), default=0)
    if lmax == unlimited:
        message = "It needs an lmax, at which the injected sky is cut off."
        if len(cut_signals) < len(signals):
            message += " That cuts a point too: to keep it exact, add it to the store with inject."
        raise StochpeError(message)
    return lmax


# Noise curves: Bilby's, or a user's file


@dataclass(frozen=True, eq=False)
class NoiseCurve:
    """A one-sided PSD. As in Bilby, it is linear between rows and infinite outside them."""

    name: str
    frequencies: Floats
    psd: Floats
    #: What was chosen or left out of the file, and any warnings about it.
    remarks: Remarks

    def __call__(self, frequency: Floats) -> Floats:
        return np.interp(frequency, self.frequencies, self.psd, left=np.inf, right=np.inf)

    def describe(self) -> dict[str, str]:
        checksum = hashlib.sha256(self.frequencies.tobytes() + self.psd.tobytes()).hexdigest()
        return {"file": self.name, "values_sha256": checksum[:16]}


def load_curve(given: object, folder: Path, grid: Grid) -> NoiseCurve:
    """Load the name of one of Bilby's curves, or a table with the key "asd" or "psd" and a path."""
    advice = 'For a file of your own, write { asd = "PATH" } or { psd = "PATH" }.'
    if isinstance(given, str):
        files = {file.name.lower(): file for file in _bilby_folder().glob("*_[ap]sd.txt")}
        file = files.get(given.lower().removesuffix(".txt") + ".txt")
        if file is None:
            hint = suggest(given, sorted(file.name for file in files.values()))
            raise StochpeError(f"Bilby has no noise curve '{given}'. {hint} {advice}")
        curve = _read_curve(file, file.name, kind=file.stem[-3:], column=None)
    elif isinstance(given, Mapping):
        table = known_keys(given, ["asd", "psd", "column"])
        column = table.pop("column", None)
        if len(table) != 1:
            raise StochpeError(f"A noise curve has one file. {advice}")
        [(kind, path)] = table.items()
        curve = _read_curve(folder / Path(str(path)).expanduser(), str(path), kind, column)
    else:
        raise StochpeError(f"Name one of Bilby's noise curves. {advice}")
    if not np.isfinite(curve(grid.frequencies)).any():
        raise StochpeError(f"{curve.name} does not reach the band, {grid}. Check its units.")
    return curve


def _bilby_folder() -> Path:
    """Find Bilby's curves without importing it, which takes seconds."""
    spec: Any = importlib.util.find_spec("bilby")
    return Path(spec.origin).parent / "gw" / "detector" / "noise_curves"


def _read_curve(file: Path, name: str, kind: str, column: ColumnChoice) -> NoiseCurve:
    """`kind` is "asd" or "psd"."""
    remarks = Remarks()
    columns = read_columns(file, "noise curve", f"frequency in Hz, {kind.upper()}", MAX_FREQUENCIES)
    columns, frequency_column, frequencies = columns.along_frequency()
    if column is None:
        column = _column_of_total(columns, frequency_column, kind)
        if column is not None:
            remarks.assume(f"the noise is column {column + 1} of {name}, which is the total")
    chosen = columns.choose(column, [frequency_column], kind)
    values = columns.numbers(chosen)

    # LALSimulation writes zeros where a curve is not defined, and others write NaN at 0 Hz.
    blank = (values == 0) | (np.isnan(values) & (frequencies == 0))
    blank_start = np.logical_and.accumulate(blank)
    blank_end = np.logical_and.accumulate(blank[::-1])[::-1]
    outside = blank_start | blank_end
    columns.table.require(
        (values > 1e-100) | (outside & ~blank.all()),
        f"the {kind.upper()} must be positive. If it is a logarithm, title it log10({kind}).",
    )
    frequencies = frequencies[~outside]
    values = values[~outside]
    if outside.any():
        remarks.assume(
            f"{name} is blank outside {frequencies[0]:g} to {frequencies[-1]:g} Hz, where bins get "
            "no weight"
        )

    title = columns.titles[chosen] if columns.named(FREQUENCY) else ""
    _check_strain(values, title, kind, file, remarks)
    with np.errstate(over="ignore"):
        psd = values**2 if kind == "asd" else values
    if title and re.match(_CHARACTERISTIC, columns.name(chosen)):
        remarks.note([characteristic_strain(file, title, kind)])
        above_zero = frequencies > 0
        frequencies = frequencies[above_zero]
        psd = psd[above_zero] / frequencies
    return NoiseCurve(name, frequencies, psd, remarks)


def _check_strain(values: Floats, title: str, kind: str, file: Path, remarks: Remarks) -> None:
    """Tell a strain's ASD, its PSD and other curves apart, by their title and their size."""
    if re.search(_NO_STRAIN, title.lower()):
        raise StochpeError(
            f"The noise curve {file} is titled '{title}', which is no strain. Give the "
            "detector's ASD or PSD."
        )
    least = values.min()
    if least > _NOISIEST:
        if kind == "psd":
            raise StochpeError(
                f"{too_noisy_for_strain(file, least)}. Give the detector's own noise."
            )
        remarks.note([noise_in_other_units(file, least)])
    looks_like = "asd" if least > _BETWEEN_ASD_AND_PSD else "psd"
    if looks_like != kind:
        raise StochpeError(
            f"{file} is given as {kind}, but its least value, {least:.2g}, is that of "
            f"a strain {looks_like.upper()}. Give it as {looks_like}."
        )


def _column_of_total(columns: Columns, frequency_column: int, kind: str) -> int | None:
    """Find the whole noise among several curves: by its title, or by how the others make it up.

    The noises of a budget add. So do the inverse PSDs of a xylophone's interferometers.
    """
    curves = columns.candidates([frequency_column])
    if len(curves) < 2:
        return None
    with np.errstate(all="ignore"):
        values = np.column_stack([columns.numbers(column) for column in curves])
        psds = values**2 if kind == "asd" else values
        largest = np.fmax.reduce(psds, axis=1, keepdims=True)
        exceeded = psds * (1 + _SUMS_TO) < largest
        sums = _equal_to_the_rest(psds)
        xylophones = _equal_to_the_rest(1 / psds)
    if len(curves) == 2:  # either is the sum of the rest only if they are equal
        sums = sums[:1]

    titles = [columns.name(column) for column in curves]
    titled_exactly = [n for n, title in enumerate(titles) if title in ("total", "tot", "sum")]
    # "Total thermal" is no total of all the noise, and so is not the largest throughout.
    titled_loosely = [
        n
        for n, title in enumerate(titles)
        if re.search(r"total|^sum|\btot\b", title) and not exceeded[:, n].any()
    ]
    for candidates in (titled_exactly, titled_loosely, sums, xylophones):
        if len(candidates) == 1:
            return curves[candidates[0]]
    return None


def _equal_to_the_rest(values: Floats) -> list[int]:
    """Return the columns that are, in every row, the sum of the others."""
    misfit = abs(values.sum(axis=1, keepdims=True) / values - 2)
    return np.flatnonzero(~(misfit > _SUMS_TO).any(axis=0)).tolist()

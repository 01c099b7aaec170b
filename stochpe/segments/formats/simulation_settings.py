"""The simulation file, which docs/simulation.md describes."""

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
from stochpe.caveats import Caveat, Remarks
from stochpe.errors import StochpeError
from stochpe.files.settings import Settings, context
from stochpe.limits import MAX_LMAX, MAX_SEGMENTS, check_orders
from stochpe.models.angles import looks_like_radians
from stochpe.models.injected import Injected, injectable
from stochpe.models.model import (
    Model,
    caveats_of,
    parse_model,
    signals_of,
)
from stochpe.models.responses import is_uncut
from stochpe.physics.detectors import DETECTORS, Baseline, Detector
from stochpe.physics.grid import Grid
from stochpe.physics.naming import find_detectors
from stochpe.physics.overlap import sidereal_orders
from stochpe.segments.noise_curves import DEFAULT_CURVES, NoiseCurve, load_curve

#: In degrees and in radians. No detector's arms are so near each other, or so steep.
_LEAST_OPENING, _MOST_TILT = 10.0, 0.05


class _Site(Settings):
    latitude_deg: float = pydantic.Field(ge=-90, le=90)
    longitude_deg: float = pydantic.Field(ge=-360, le=360)
    xarm_azimuth_deg: float
    yarm_azimuth_deg: float
    elevation_m: float = 0.0
    xarm_tilt_rad: float = pydantic.Field(0.0, ge=-1, le=1)
    yarm_tilt_rad: float = pydantic.Field(0.0, ge=-1, le=1)


class SimulationSettings(Settings):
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
    curves: dict[str, NoiseCurve]
    injection: Injected | None

    def psd(self, detector: Detector, frequency: Floats) -> Floats:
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
            remarks.caveats += _about_site(detector)
        if self.injection:
            remarks.caveats += caveats_of(self.injection.model)
        return remarks

    def describe(self) -> dict[str, Any]:
        return self.settings.model_dump(exclude={"injection", "noise_curves"}) | {
            "noise_curves": {name: curve.describe() for name, curve in self.curves.items()},
            "injection": self.injection and self.injection.describe(),
        }


def parse_simulation(table: Mapping[str, Any], folder: Path) -> Simulation:
    """Check a simulation's settings. Files that they name are found relative to `folder`."""
    settings = SimulationSettings.of(table)
    with context("band"):
        grid = Grid.spanning(*settings.band, settings.frequency_resolution)
    known = DETECTORS | _own_detectors(settings.sites)
    detectors = [one for name in settings.detectors for one in find_detectors(name, known)]
    if len(set(detectors)) != len(detectors) or len(detectors) < 2:
        raise StochpeError("detectors must name two or more detectors, each once.")

    chosen: dict[str, Any] = dict(DEFAULT_CURVES)
    for name, curve in settings.noise_curves.items():
        chosen |= {one.name: curve for one in find_detectors(name, known)}
    curves = {}
    for detector in detectors:
        with context(f"noise_curves.{detector.name}"):
            curves[detector.name] = load_curve(chosen.get(detector.name), folder, grid)

    if (given := settings.injection) is None:
        return Simulation(settings, grid, detectors, curves, None)
    with context("injection"):
        model = given if isinstance(given, Model) else parse_model(given, folder)
        model = injectable(model, settings.seed)
        lmax = _injection_lmax(model)
        if any(is_uncut(signal, model) for signal in signals_of(model)):
            for pair in (Baseline(*two) for two in combinations(detectors, 2)):
                check_orders(sidereal_orders(pair, grid.end), pair.name)
    return Simulation(settings, grid, detectors, curves, Injected(model, lmax, True))


def _own_detectors(sites: Mapping[str, _Site]) -> dict[str, Detector]:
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


def _about_site(site: Detector) -> list[Caveat]:
    """Warn of angles that are in the wrong unit."""
    opening = abs((site.yarm_azimuth_deg - site.xarm_azimuth_deg + 90) % 180 - 90)
    tilt = max(abs(site.xarm_tilt_rad), abs(site.yarm_tilt_rad))
    in_degrees = "Its position and azimuths are in degrees, not radians"
    if opening < _LEAST_OPENING:
        doubt = f"has arms only {opening:.2g} degrees from one line. {in_degrees}"
    elif looks_like_radians(site.longitude_deg, site.latitude_deg):
        place = f"latitude {site.latitude_deg:g} and longitude {site.longitude_deg:g}"
        doubt = f"lies at {place}, in the sea. {in_degrees}"
    elif tilt > _MOST_TILT:
        doubt = f"has an arm that climbs by {np.degrees(tilt):.2g} degrees. Tilts are in radians"
    else:
        return []
    text = f"The site {site.name} {doubt}. Convert them, or every result is for another detector."
    return [Caveat("site-angles", text)]


def _injection_lmax(model: Model) -> int:
    if any(signal.is_shot_noise for signal in signals_of(model)):
        raise StochpeError(
            "Shot noise is new in each epoch, and a simulation has none. Add it to each epoch's "
            "store with inject."
        )
    unlimited = MAX_LMAX + 1
    lmax = unlimited if model.lmax is None else model.lmax
    cut = [signal for signal in signals_of(model) if not is_uncut(signal, model)]
    lmax = max((signal.highest_ell(lmax) for signal in cut), default=0)
    if lmax == unlimited:
        spare = " That cuts a point too: to keep it exact, add it to the store with inject."
        raise StochpeError(
            "It needs an lmax, at which the injected sky is cut off."
            + spare * (len(cut) < len(signals_of(model)))
        )
    return lmax

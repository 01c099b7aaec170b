"""Detectors and baselines: their geometry, in Earth-fixed coordinates, and their names."""

import re
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import permutations

import numpy as np

from stochpe.arrays import Floats
from stochpe.errors import StochpeError, suggest
from stochpe.physics.coordinates import unit_vector

#: In m/s.
SPEED_OF_LIGHT = 299792458.0
#: The semi-axes of the WGS-84 ellipsoid along x, y and z, in metres.
_EARTH_RADII = np.array([6378137.0, 6378137.0, 6356752.314])
#: What else people call the detectors, as `_plain` writes it.
_OTHER_NAMES = {
    "H1": ["H"],
    "L1": ["L"],
    "V1": ["V"],
    "K1": ["K"],
    "A1": ["I1", "I", "LIGOINDIA"],
    "ET1": ["E1"],
    "ET2": ["E2"],
    "ET3": ["E3"],
}


@dataclass(frozen=True)
class Detector:
    """An interferometer's site and arms.

    Latitude and longitude are geodetic (WGS-84), with east positive. As in Bilby, an arm's azimuth
    runs anticlockwise from east, and its tilt is its angle above the horizontal.
    """

    name: str
    latitude_deg: float
    longitude_deg: float
    xarm_azimuth_deg: float
    yarm_azimuth_deg: float
    elevation_m: float = 0.0
    xarm_tilt_rad: float = 0.0
    yarm_tilt_rad: float = 0.0

    @property
    def position(self) -> Floats:
        """The vertex, as a (3,) array in metres from the Earth's centre.

        x = R²û / |Rû| + h û, for the ellipsoid's semi-axes R, the vertical û and the elevation h.
        """
        _, _, up = self._local_axes
        on_ellipsoid = _EARTH_RADII**2 * up / np.linalg.norm(_EARTH_RADII * up)
        return on_ellipsoid + self.elevation_m * up

    @property
    def tensor(self) -> Floats:
        """The (3, 3) response tensor d = (x̂⊗x̂ − ŷ⊗ŷ) / 2, for arms along x̂ and ŷ."""
        x = unit_vector(np.radians(self.xarm_azimuth_deg), self.xarm_tilt_rad) @ self._local_axes
        y = unit_vector(np.radians(self.yarm_azimuth_deg), self.yarm_tilt_rad) @ self._local_axes
        return (np.outer(x, x) - np.outer(y, y)) / 2

    @property
    def _local_axes(self) -> Floats:
        """East, north and up, as rows."""
        longitude, latitude = np.radians([self.longitude_deg, self.latitude_deg])
        up = unit_vector(longitude, latitude)
        east = unit_vector(longitude + np.pi / 2, 0.0)
        north = np.cross(up, east)
        return np.array([east, north, up])


_HANFORD = Detector(
    "H1", 46.455146667, -119.407657139, 125.9994, 215.9994, 142.554, -6.195e-4, 1.25e-5
)

#: The surveyed or planned sites, as in LALSuite. A1 is LIGO-India, Cosmic Explorer stands in at
#: Hanford, and the Einstein Telescope is a triangle beside Virgo.
DETECTORS = {
    detector.name: detector
    for detector in [
        _HANFORD,
        Detector(
            "L1", 30.562894333, -90.774240389, 197.7165, 287.7165, -6.574, -3.121e-4, -6.107e-4
        ),
        Detector("V1", 43.631414472, 10.504496611, 70.5674, 160.5674, 51.884),
        Detector(
            "K1", 36.411860339, 137.305956031, 29.603765, 119.603576, 414.181, 3.1414e-3, -3.627e-3
        ),
        Detector("A1", 19.613306028, 77.030861028, 117.6157, 207.6165, 440.0),
        replace(_HANFORD, name="CE"),
        Detector("ET1", 43.631414472, 10.504496611, 70.5674, 130.5674, 51.884),
        Detector(
            "ET2", 43.716283276, 10.545780316, 190.538872, 250.538887, 59.735, -7.836e-4, -1.5702e-3
        ),
        Detector(
            "ET3", 43.699756461, 10.423819293, 310.623105, 10.623134, 59.727, -1.5685e-3, -7.819e-4
        ),
    ]
}


@dataclass(frozen=True)
class Baseline:
    """An ordered pair of detectors. Its CSD is (2/τ) conj(s̃₁) s̃₂."""

    first: Detector
    second: Detector

    @property
    def name(self) -> str:
        return self.first.name + self.second.name

    @cached_property
    def separation(self) -> Floats:
        """b = x₂ − x₁, as a (3,) array in metres."""
        return self.second.position - self.first.position

    @property
    def light_time(self) -> float:
        """|b|/c, in seconds. No response turns faster with frequency than exp(2πi f |b|/c)."""
        return float(np.linalg.norm(self.separation)) / SPEED_OF_LIGHT

    def in_standard_order(self) -> "Baseline":
        """Return the pair in the order of `DETECTORS`, with other detectors last, by name."""
        rank = {name: index for index, name in enumerate(DETECTORS)}

        def order(detector: Detector) -> tuple[int, str]:
            return rank.get(detector.name, len(rank)), detector.name

        return Baseline(*sorted((self.first, self.second), key=order))


def find_detectors(text: str, known: Mapping[str, Detector] = DETECTORS) -> list[Detector]:
    """Return the detector that `text` names, or the three that "ET" stands for."""
    if _plain(text) == "ET":
        return [known[name] for name in ("ET1", "ET2", "ET3")]
    for detector in known.values():
        if _plain(text) in _spellings(detector):
            return [detector]
    raise StochpeError(f"There is no detector '{text}'. {suggest(text, known)}")


def match_baseline(text: str, detectors: Iterable[Detector]) -> Baseline | None:
    """Return the pair that `text` names, in the order named. "HL" and "h1-l1" are both H1L1."""
    name = _plain(text)
    for first, second in permutations(detectors, 2):
        if any(a + b == name for a in _spellings(first) for b in _spellings(second)):
            return Baseline(first, second)
    return None


def find_baseline(text: str, known: Mapping[str, Detector] = DETECTORS) -> Baseline:
    """Like `match_baseline`, but refuse a name that is no pair of known detectors."""
    if baseline := match_baseline(text, known.values()):
        return baseline
    raise StochpeError(f"'{text}' is not a baseline. Name two of {', '.join(known)}, as in H1L1.")


def baseline_in_name(stem: str) -> Baseline | None:
    """Return the baseline that is a word of a file's name, as HL is of C_O3_HL, if just one is."""
    words = [word for word in re.split(r"[\W_]+", stem) if word.isupper() or len(word) > 3]
    baselines = {match_baseline(word, DETECTORS.values()) for word in words} - {None}
    return baselines.pop() if len(baselines) == 1 else None


def names_baseline(text: str, baseline: Baseline) -> bool:
    """Say whether `text` names this pair, in either order."""
    return match_baseline(text, [baseline.first, baseline.second]) is not None


def names_detector_of(text: str, baseline: Baseline) -> bool:
    """Say whether `text` names either detector of this pair."""
    return _plain(text) in _spellings(baseline.first) + _spellings(baseline.second)


def _plain(text: str) -> str:
    """Return a name in capitals, with no spaces, underscores or dashes."""
    return re.sub(r"[\s_\-–]", "", text).upper()


def _spellings(detector: Detector) -> list[str]:
    return [detector.name.upper(), *_OTHER_NAMES.get(detector.name, [])]

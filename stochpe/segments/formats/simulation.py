"""Simulated segments: Gaussian noise with the detectors' PSDs, plus the mean CSD of a signal.

Noise is drawn in fixed tiles, each from its own seed, so a cell's value does not depend on which
task asks for it, or on what else that task asks for.

Simulated cells whose PSDs and noise hold the signal.

All baselines draw the same numbers for a cell, from tiles that each have their own seed.
"""

import re
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from itertools import combinations, combinations_with_replacement
from pathlib import Path
from typing import Any

import numpy as np

from stochpe.arrays import Bools, Complexes, Floats, Ints
from stochpe.errors import StochpeError
from stochpe.io.settings import read_toml
from stochpe.io.text import decode
from stochpe.physics import wishart
from stochpe.physics.detectors import Baseline, Detector
from stochpe.physics.intervals import around, overlapping, union
from stochpe.physics.moments import mean_csd
from stochpe.physics.sidereal import SIDEREAL_DAY, fold_times, sidereal_angle
from stochpe.response.overlap import Overlap, overlap
from stochpe.segments.formats.simulation_settings import Simulation, parse_simulation
from stochpe.segments.source import SEGMENTS_PER_SOURCE, Header, Scan, Segments, spans

NAME = "simulation"
#: The tiles' size is part of what a seed means. Changing it changes every simulated data set.
_TILE_ROWS, _TILE_BINS = 128, 512
_LOCK_STRETCH = 3600.0
_A_SETTING = re.compile(r"^\s*\"?(detectors|days|band|seed)\"?\s*=", re.IGNORECASE | re.MULTILINE)


@dataclass(frozen=True, eq=False)
class SimulatedPiece:
    header: Header
    path: str
    times: Floats
    simulation: Simulation
    first_row: int
    #: For folded data, how many segments fell in each row.
    counts: Floats | None = None
    #: With self-noise, the same for each set of detectors that observed together.
    groups: Mapping[int, Floats] | None = None

    def read(self, rows: Ints, bins: slice) -> Iterator[Segments]:
        if self.groups is None:
            return self._read_weak(rows, bins)
        settings, times = self.simulation.settings, self.times[rows]
        if settings.folded:
            places = sidereal_angle(times) / (2 * np.pi) * SIDEREAL_DAY / self.header.duration
        else:
            places = (times - settings.start) / settings.segment_duration
        counts = {group: own[rows] for group, own in self.groups.items()}
        pair, numbers = self.header.baseline, places.astype(np.int64)
        return with_self_noise(self.simulation, pair, times, numbers, counts, bins)

    def _read_weak(self, rows: Ints, bins: slice) -> Iterator[Segments]:
        settings, baseline = self.simulation.settings, self.header.baseline
        frequency = self.header.grid.frequencies[bins]
        psd_1, psd_2 = (
            self.simulation.psd(one, frequency) for one in (baseline.first, baseline.second)
        )
        weight = settings.segment_duration * self.header.grid.step / (psd_1 * psd_2)
        # Var C = 1/w is shared between the real and imaginary parts.
        sigma = np.sqrt(np.divide(0.5, weight, out=np.zeros_like(weight), where=weight > 0))
        signal = self._signal(frequency)

        for span, keep in spans(rows, _TILE_ROWS):
            times = self.times[span][keep]
            csd = self._noise(span, bins, sigma)[keep]
            weights = np.broadcast_to(weight, csd.shape)
            if self.counts is not None:
                counts = self.counts[span][keep, np.newaxis]
                csd, weights = csd / np.sqrt(counts), weights * counts
            if signal is not None:
                csd += mean_csd(signal, sidereal_angle(times))
            yield Segments(csd, weights)

    def _signal(self, frequency: Floats) -> Complexes | None:
        if (signal := self.simulation.injection) is None:
            return None
        pair, width = self.header.baseline, self.header.grid.step
        return signal.seen(Overlap(pair, frequency, overlap(pair, frequency, signal.lmax), width))

    def _noise(self, span: slice, bins: slice, sigma: Floats) -> Complexes:
        shape = (span.stop - span.start, bins.stop - bins.start)
        if not self.simulation.settings.add_noise:
            return np.zeros(shape, dtype=np.complex128)
        # The last axis holds the real and the imaginary part.
        noise, scale = np.empty((*shape, 2)), np.stack([sigma, sigma], axis=-1)
        tile_row, skipped = divmod(self.first_row + span.start, _TILE_ROWS)
        for first in range(bins.start // _TILE_BINS * _TILE_BINS, bins.stop, _TILE_BINS):
            width = min(_TILE_BINS, self.header.grid.count - first)
            random = self.simulation.generator(self.header.baseline.name, tile_row, first)
            tile = random.standard_normal((skipped + len(noise), width, 2))
            low, high = max(first, bins.start), min(first + width, bins.stop)
            wanted = slice(low - bins.start, high - bins.start)
            np.multiply(tile[skipped:, low - first : high - first], scale[wanted], noise[:, wanted])
        return noise.view(np.complex128)[..., 0]


def recognises(path: str, head: bytes) -> bool:
    text = decode(head)
    return len(set(_A_SETTING.findall(text))) >= 2 and "\0" not in text


def open_sources(path: str, scan: Scan) -> list[SimulatedPiece]:
    table = read_toml(path, "simulation file")
    return list(_pieces(parse_simulation(table, Path(path).parent), path))


def from_settings(settings: Mapping[Any, Any] | Simulation) -> list[SimulatedPiece]:
    parsed = settings if isinstance(settings, Simulation) else parse_simulation(settings, Path())
    return list(_pieces(parsed, ""))


def _pieces(simulation: Simulation, path: str) -> Iterator[SimulatedPiece]:
    settings = simulation.settings
    length, loud = settings.segment_duration, settings.self_noise and simulation.injection
    times = settings.start + length * (np.arange(settings.segment_count) + 0.5)
    times = times[~overlapping(around(times, length), np.array(settings.gaps))]
    observing = {one: _is_observing(simulation, one, times) for one in simulation.detectors}
    together = 2 ** np.arange(len(observing)) @ np.array(list(observing.values()))
    details = simulation.describe()

    for pair in combinations(simulation.detectors, 2):
        baseline = Baseline(*pair).in_standard_order()
        shared = times[both := observing[pair[0]] & observing[pair[1]]]
        if not shared.size:
            raise StochpeError(
                f"{baseline.name} gets no segment. Simulate more days or fewer gaps."
            )
        counts, observed, duration = None, None, length
        groups: dict[int, Floats] = {0: np.ones(shared.size)}
        if settings.folded:
            bins = max(round(SIDEREAL_DAY / length), 1)
            observed, duration = union(around(shared, length)), SIDEREAL_DAY / bins
            shared, place = fold_times(shared, bins)
            counts, sets = np.bincount(place), together[both]
            groups = {
                int(one): np.bincount(place, sets == one).astype(float) for one in np.unique(sets)
            }
        remarks = simulation.remarks_on(baseline)
        header = Header(
            NAME,
            path or "a simulation",
            "folded" if settings.folded else "unfolded",
            baseline,
            simulation.grid,
            duration,
            observed=observed,
            assumptions=tuple(remarks.assumptions),
            caveats=tuple(remarks.caveats),
            details=details,
        )
        for first in range(0, shared.size, SEGMENTS_PER_SOURCE):
            piece = slice(first, first + SEGMENTS_PER_SOURCE)
            piece_counts = None if counts is None else counts[piece].astype(np.float64)
            own = {group: each[piece] for group, each in groups.items()} if loud else None
            yield SimulatedPiece(header, path, shared[piece], simulation, first, piece_counts, own)


def _is_observing(simulation: Simulation, detector: Detector, times: Floats) -> Bools:
    """Draw, for each hour, whether the detector observes through it."""
    hour = ((times - simulation.settings.start) // _LOCK_STRETCH).astype(np.int64)
    draws = simulation.generator(detector.name).random(hour.max(initial=0) + 1)
    return draws[hour] < simulation.settings.duty_cycle


#: The tiles' size is part of what a seed means.
_SELF_NOISE_TILE_ROWS, _SELF_NOISE_TILE_BINS = 16, 512
#: A matrix of correlations with a pivot below this is not positive, even roughly.
_LEAST_PIVOT = -0.01


def with_self_noise(
    simulation: Simulation,
    pair: Baseline,
    times: Floats,
    numbers: Ints,
    counts: Mapping[int, Floats],
    bins: slice,
) -> Iterator[Segments]:
    """Yield the rows at these times. `numbers` gives their places in the run, or in the day.

    `counts` holds, for each set of detectors that observed together, its segments in each row.
    """
    assert simulation.injection
    frequency, step = simulation.grid.frequencies[bins], simulation.grid.step
    first, second = map(simulation.detectors.index, (pair.first, pair.second))
    # A row of the root depends only on the detectors up to its own.
    detectors = simulation.detectors[: max(first, second) + 1]
    signals = {
        (a, b): simulation.injection.seen(
            Overlap(Baseline(detectors[a], detectors[b]), frequency, width=step)
        )
        for b, a in combinations_with_replacement(range(len(detectors)), 2)
    }
    noise = np.array([simulation.psd(one, frequency) for one in detectors])[:, np.newaxis]

    for rows in np.split(
        np.arange(times.size), np.flatnonzero(np.diff(numbers // _SELF_NOISE_TILE_ROWS)) + 1
    ):
        angle, size = sidereal_angle(times[rows]), len(detectors)
        spectra = np.zeros((size, size, rows.size, frequency.size), np.complex128)
        for place, signal in signals.items():
            spectra[place] = mean_csd(signal, angle)
        csd = spectra[first, second] + spectra[second, first].conj()
        psd = noise + spectra[range(size), range(size)].real
        root = _correlations_root(spectra, psd)
        segments = sum(own[rows, np.newaxis] for own in counts.values())
        weight = simulation.settings.segment_duration * step * segments / (psd[first] * psd[second])
        if simulation.settings.add_noise:
            normal = sum(
                np.sqrt(own[rows, np.newaxis] / segments)
                * _normal(simulation, group, numbers[rows], bins, size)
                for group, own in counts.items()
            )
            sigma = np.where(weight > 0, weight, np.inf) ** -0.5
            csd += sigma * wishart.deviation(root[first], root[second], np.asarray(normal))
        yield Segments(csd, weight)


def _correlations_root(spectra: Complexes, psd: Floats) -> Complexes:
    root, least = spectra, -np.inf
    if (psd > 0).all():
        scale = psd**-0.5
        spectra *= scale * scale[:, np.newaxis]
        spectra[range(len(psd)), range(len(psd))] = 1
        root, least = wishart.lower_root(spectra)
    if least < _LEAST_PIVOT:
        raise StochpeError(
            "With self_noise, the injection's negative power outweighs the detectors' noise, and "
            "no strain could give that. Add an isotropic component, or raise the sky's lmax."
        )
    return root


def _normal(simulation: Simulation, group: int, numbers: Ints, bins: slice, size: int) -> Floats:
    """Return standard normal numbers, as (detector, detector, row, bin), for the first `size`."""
    tiles = []
    start = bins.start // _SELF_NOISE_TILE_BINS * _SELF_NOISE_TILE_BINS
    for first in range(start, bins.stop, _SELF_NOISE_TILE_BINS):
        random = simulation.generator(
            "self-noise", group, int(numbers[0]) // _SELF_NOISE_TILE_ROWS, first
        )
        width = min(_SELF_NOISE_TILE_BINS, simulation.grid.count - first)
        tile = random.standard_normal(
            (size, len(simulation.detectors), _SELF_NOISE_TILE_ROWS, width)
        )
        tiles.append(tile[:, :size, numbers % _SELF_NOISE_TILE_ROWS])
    return np.concatenate(tiles, axis=-1)[..., bins.start - start : bins.stop - start]

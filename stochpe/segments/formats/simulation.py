"""Simulated segments: Gaussian noise with the detectors' PSDs, plus the mean CSD of a signal.

Noise is drawn in fixed tiles of cells, each from its own seed, so a cell's value does not depend on
which task asks for it, or on what else that task asks for.

A weak signal adds only to the mean, and each baseline draws its own noise. With `self_noise` the
signal is in the PSDs and the noise too, which correlates the baselines, so all of them draw the
same numbers for a cell.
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
from stochpe.physics.intervals import around, union
from stochpe.physics.moments import mean_csd
from stochpe.physics.sidereal import SIDEREAL_DAY, fold_times, sidereal_angle
from stochpe.response.overlap import Overlap, overlap
from stochpe.segments.formats.simulation_settings import Simulation, parse_simulation
from stochpe.segments.source import SEGMENTS_PER_SOURCE, Header, InputScan, Segments, spans

NAME = "simulation"
#: The tiles' sizes are part of what a seed means. Changing one changes every simulated data set.
_TILE_ROWS = 128
_SELF_NOISE_TILE_ROWS = 16
_TILE_BINS = 512
#: A detector observes, or does not, through whole stretches of this many seconds.
_LOCK_STRETCH = 3600.0
#: A matrix of correlations with a pivot below this is not positive, even roughly.
_LEAST_PIVOT = -0.01
_A_SETTING = re.compile(r"^\s*\"?(detectors|days|band|seed)\"?\s*=", re.IGNORECASE | re.MULTILINE)


def recognises(path: str, head: bytes) -> bool:
    text = decode(head)
    return len(set(_A_SETTING.findall(text))) >= 2 and "\0" not in text


def open_sources(path: str, scan: InputScan) -> list["SimulatedSource"]:
    table = read_toml(path, "simulation file")
    return list(_sources(parse_simulation(table, Path(path).parent), path))


def from_settings(settings: Mapping[Any, Any] | Simulation) -> list["SimulatedSource"]:
    """Return the sources of a simulation that is in no file."""
    if not isinstance(settings, Simulation):
        settings = parse_simulation(settings, Path())
    return list(_sources(settings, ""))


def _sources(simulation: Simulation, path: str) -> Iterator["SimulatedSource"]:
    """Draw when each detector observes, and yield each baseline's sources."""
    settings = simulation.settings
    length = settings.segment_duration
    all_times = settings.segment_times()
    observing = {
        detector: _is_observing(simulation, detector, all_times)
        for detector in simulation.detectors
    }
    # The network at a time is the set of detectors that observe, with one bit for each.
    networks = 2 ** np.arange(len(observing)) @ np.array(list(observing.values()))
    has_self_noise = settings.self_noise and simulation.injection is not None
    details = simulation.describe()

    for first, second in combinations(simulation.detectors, 2):
        baseline = Baseline(first, second).in_standard_order()
        coincident = observing[first] & observing[second]
        times = all_times[coincident]
        if not times.size:
            raise StochpeError(
                f"{baseline.name} gets no segment. Simulate more days or fewer gaps."
            )
        observed = counts = None
        if settings.folded:
            sidereal_bins = max(round(SIDEREAL_DAY / length), 1)
            duration = SIDEREAL_DAY / sidereal_bins
            observed = union(around(times, length))
            times, row_of = fold_times(times, sidereal_bins)
            counts = np.bincount(row_of).astype(np.float64)
            network_of = networks[coincident]
            counts_by_network = {
                int(network): np.bincount(row_of, network_of == network).astype(np.float64)
                for network in np.unique(network_of)
            }
        else:
            duration = length
            # A row is one segment, so all baselines share its noise, whichever others observe.
            counts_by_network = {0: np.ones(times.size)}

        remarks = simulation.remarks_on(baseline)
        header = Header(
            format=NAME,
            label=path or "a simulation",
            kind="folded" if settings.folded else "unfolded",
            baseline=baseline,
            grid=simulation.grid,
            duration=duration,
            observed=observed,
            assumptions=tuple(remarks.assumptions),
            caveats=tuple(remarks.caveats),
            details=details,
        )
        for first_row in range(0, times.size, SEGMENTS_PER_SOURCE):
            rows = slice(first_row, first_row + SEGMENTS_PER_SOURCE)
            if has_self_noise:
                by_network = {key: value[rows] for key, value in counts_by_network.items()}
                yield SelfNoiseSource(header, path, times[rows], simulation, by_network)
            else:
                in_rows = None if counts is None else counts[rows]
                yield WeakSignalSource(header, path, times[rows], simulation, first_row, in_rows)


def _is_observing(simulation: Simulation, detector: Detector, times: Floats) -> Bools:
    """Draw, for each hour, whether the detector observes through it."""
    hour = ((times - simulation.settings.start) // _LOCK_STRETCH).astype(np.int64)
    draws = simulation.generator(detector.name).random(hour.max(initial=0) + 1)
    return draws[hour] < simulation.settings.duty_cycle


@dataclass(frozen=True, eq=False)
class WeakSignalSource:
    """Cells whose noise is the detectors' own: Var C = P₁P₂ / (τ Δf), for each segment."""

    header: Header
    path: str
    times: Floats
    simulation: Simulation
    #: The place of its first row among all of the baseline's, which sets their tiles.
    first_row: int
    #: For folded data, how many segments fell in each row.
    counts: Floats | None

    def read(self, rows: Ints, bins: slice) -> Iterator[Segments]:
        frequency = self.header.grid.frequencies[bins]
        psd_1 = self.simulation.psd(self.header.baseline.first, frequency)
        psd_2 = self.simulation.psd(self.header.baseline.second, frequency)
        weight = self.simulation.settings.segment_duration * self.header.grid.step / (psd_1 * psd_2)
        # Var C = 1/w is shared between the real and imaginary parts.
        sigma = np.sqrt(np.divide(0.5, weight, out=np.zeros_like(weight), where=weight > 0))
        signal = self._signal(frequency)

        for span, keep in spans(rows, _TILE_ROWS):
            csd = self._noise(span, bins, sigma)[keep]
            weights = np.broadcast_to(weight, csd.shape)
            if self.counts is not None:
                counts = self.counts[span][keep, np.newaxis]
                csd = csd / np.sqrt(counts)
                weights = weights * counts
            if signal is not None:
                csd += mean_csd(signal, sidereal_angle(self.times[span][keep]))
            yield Segments(csd, weights)

    def _signal(self, frequency: Floats) -> Complexes | None:
        """Return the sidereal orders of the injection's mean CSD, if there is one."""
        injection = self.simulation.injection
        if injection is None:
            return None
        baseline = self.header.baseline
        orf = overlap(baseline, frequency, injection.lmax)
        return injection.seen(Overlap(baseline, frequency, orf, self.header.grid.step))

    def _noise(self, span: slice, bins: slice, sigma: Floats) -> Complexes:
        """Draw the noise of some rows, which lie within one row of tiles."""
        shape = (span.stop - span.start, bins.stop - bins.start)
        if not self.simulation.settings.add_noise:
            return np.zeros(shape, dtype=np.complex128)
        # The last axis holds the real and the imaginary part.
        noise = np.empty((*shape, 2))
        scale = np.stack([sigma, sigma], axis=-1)
        tile_row, skipped_rows = divmod(self.first_row + span.start, _TILE_ROWS)
        for tile in _tiles(bins, self.header.grid.count):
            random = self.simulation.generator(self.header.baseline.name, tile_row, tile.start)
            normal = random.standard_normal((skipped_rows + len(noise), len(tile), 2))
            low = max(tile.start, bins.start)
            high = min(tile.stop, bins.stop)
            in_tile = slice(low - tile.start, high - tile.start)
            in_noise = slice(low - bins.start, high - bins.start)
            np.multiply(normal[skipped_rows:, in_tile], scale[in_noise], out=noise[:, in_noise])
        return noise.view(np.complex128)[..., 0]


@dataclass(frozen=True, eq=False)
class SelfNoiseSource:
    """Cells whose PSDs hold the signal, and whose noise has the covariance that strain gives."""

    header: Header
    path: str
    times: Floats
    simulation: Simulation
    #: For each network, how many of its segments fell in each row. Each draws its own noise.
    counts: Mapping[int, Floats]

    def read(self, rows: Ints, bins: slice) -> Iterator[Segments]:
        simulation = self.simulation
        settings = simulation.settings
        frequency = simulation.grid.frequencies[bins]
        first = simulation.detectors.index(self.header.baseline.first)
        second = simulation.detectors.index(self.header.baseline.second)
        # A row of the root depends only on the detectors up to its own.
        detectors = simulation.detectors[: max(first, second) + 1]
        size = len(detectors)
        signals = self._signals(detectors, frequency)
        noise_psd = np.array([simulation.psd(detector, frequency) for detector in detectors])

        slots = self._slots(rows)
        breaks = np.flatnonzero(np.diff(slots // _SELF_NOISE_TILE_ROWS)) + 1
        for block, block_slots in zip(np.split(rows, breaks), np.split(slots, breaks), strict=True):
            angle = sidereal_angle(self.times[block])
            # The signal's cross-spectra between all the detectors, in the lower triangle.
            spectra = np.zeros((size, size, block.size, frequency.size), np.complex128)
            for pair, signal in signals.items():
                spectra[pair] = mean_csd(signal, angle)
            csd = spectra[first, second] + spectra[second, first].conj()
            psd = noise_psd[:, np.newaxis] + spectra[range(size), range(size)].real
            root = _root_of_correlations(spectra, psd)

            counts = {network: count[block, np.newaxis] for network, count in self.counts.items()}
            segments = sum(counts.values())
            exposure = settings.segment_duration * simulation.grid.step * segments
            weight = exposure / (psd[first] * psd[second])
            if settings.add_noise:
                normal = sum(
                    np.sqrt(count / segments) * self._normal(network, block_slots, bins, size)
                    for network, count in counts.items()
                )
                sigma = np.where(weight > 0, weight, np.inf) ** -0.5
                csd += sigma * wishart.deviation(root[first], root[second], np.asarray(normal))
            yield Segments(csd, weight)

    def _signals(
        self, detectors: list[Detector], frequency: Floats
    ) -> dict[tuple[int, int], Complexes]:
        """Return the sidereal orders of the injection's mean CSD, for each pair (a, b ≤ a)."""
        injection = self.simulation.injection
        assert injection is not None
        step = self.simulation.grid.step
        return {
            (a, b): injection.seen(
                Overlap(Baseline(detectors[a], detectors[b]), frequency, width=step)
            )
            for b, a in combinations_with_replacement(range(len(detectors)), 2)
        }

    def _slots(self, rows: Ints) -> Ints:
        """Return each row's place in the run, or in the day, on which all baselines agree."""
        times = self.times[rows]
        settings = self.simulation.settings
        if settings.folded:
            places = sidereal_angle(times) / (2 * np.pi) * SIDEREAL_DAY / self.header.duration
        else:
            places = (times - settings.start) / settings.segment_duration
        return places.astype(np.int64)

    def _normal(self, network: int, slots: Ints, bins: slice, size: int) -> Floats:
        """Return standard normal numbers for the first `size` detectors, in one row of tiles.

        Their shape is (detector, detector, row, bin).
        """
        tile_row = int(slots[0]) // _SELF_NOISE_TILE_ROWS
        tiles = _tiles(bins, self.simulation.grid.count)
        drawn = []
        for tile in tiles:
            random = self.simulation.generator("self-noise", network, tile_row, tile.start)
            shape = (size, len(self.simulation.detectors), _SELF_NOISE_TILE_ROWS, len(tile))
            drawn.append(random.standard_normal(shape)[:, :size, slots % _SELF_NOISE_TILE_ROWS])
        start = tiles[0].start
        return np.concatenate(drawn, axis=-1)[..., bins.start - start : bins.stop - start]


SimulatedSource = WeakSignalSource | SelfNoiseSource


def _tiles(bins: slice, bin_count: int) -> list[range]:
    """Return the bins of each column of tiles that holds some of these."""
    starts = range(bins.start // _TILE_BINS * _TILE_BINS, bins.stop, _TILE_BINS)
    return [range(start, min(start + _TILE_BINS, bin_count)) for start in starts]


def _root_of_correlations(spectra: Complexes, psd: Floats) -> Complexes:
    """Return L, where L L† is the matrix of the detectors' correlations, S_ab / √(P_a P_b).

    Parameters
    ----------
    spectra : (n_detector, n_detector, n_time, n_frequency) complex array, in 1/Hz
        The lower triangle of S. It is overwritten.
    psd : (n_detector, n_time, n_frequency) array, in 1/Hz
        P, of the noise and the signal together.

    Returns
    -------
    A complex array of the shape of `spectra`, which is lower triangular.
    """
    if (psd > 0).all():
        scale = psd**-0.5
        spectra *= scale * scale[:, np.newaxis]
        spectra[range(len(psd)), range(len(psd))] = 1
        root, least_pivot = wishart.lower_root(spectra)
        if not least_pivot < _LEAST_PIVOT:
            return root
    raise StochpeError(
        "With self_noise, the injection's negative power outweighs the detectors' noise, and "
        "no strain could give that. Add an isotropic component, or raise the sky's lmax."
    )

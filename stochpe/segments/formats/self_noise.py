"""Simulated cells whose PSDs and noise hold the signal.

All baselines draw the same numbers for a cell, from tiles that each have their own seed.
"""

from collections.abc import Iterator, Mapping
from itertools import combinations_with_replacement

import numpy as np

from stochpe.arrays import Complexes, Floats, Ints
from stochpe.errors import StochpeError
from stochpe.physics import wishart
from stochpe.physics.detectors import Baseline
from stochpe.physics.overlap import Overlap
from stochpe.physics.sidereal import sidereal_angle
from stochpe.physics.templates import mean_csd
from stochpe.segments.formats.simulation_settings import Simulation
from stochpe.segments.source import Segments

#: The tiles' size is part of what a seed means.
_TILE_ROWS, _TILE_BINS = 16, 512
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

    for rows in np.split(np.arange(times.size), np.flatnonzero(np.diff(numbers // _TILE_ROWS)) + 1):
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
    start = bins.start // _TILE_BINS * _TILE_BINS
    for first in range(start, bins.stop, _TILE_BINS):
        random = simulation.generator("self-noise", group, int(numbers[0]) // _TILE_ROWS, first)
        width = min(_TILE_BINS, simulation.grid.count - first)
        tile = random.standard_normal((size, len(simulation.detectors), _TILE_ROWS, width))
        tiles.append(tile[:, :size, numbers % _TILE_ROWS])
    return np.concatenate(tiles, axis=-1)[..., bins.start - start : bins.stop - start]

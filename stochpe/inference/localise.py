"""The posterior of a direction, as a map.

Counting samples in pixels would be noisy. But p(n̂) is the mean, over samples of the other
parameters, of the posterior of n̂ at each, and those come from scans of the likelihood itself.
"""

from dataclasses import dataclass
from typing import TypedDict

import numpy as np

from stochpe.arrays import Floats
from stochpe.inference.guide import Axis, Cells, direction_axes, divide
from stochpe.inference.posterior import Posterior
from stochpe.likelihood.projection import LOUDEST_ON_KNOTS, Projection
from stochpe.likelihood.scan import Rings, Scan
from stochpe.likelihood.terms import calibrated
from stochpe.models import skies
from stochpe.models.components import Signal
from stochpe.models.model import Model, fixed_values, random_signals, signals_of
from stochpe.models.priors import Priors

#: The skies that turn rigidly with their ra_deg.
_POINTED = (skies.point, skies.dipole, skies.kinematic_dipole)
#: How many samples are scanned: at most, and at least. Each takes 4 bytes a cell.
_MOST_SAMPLES, _LEAST_SAMPLES, _NUMBERS = 256, 32, 4e7
#: The sky's mean likelihood is e^x times that at a sample's own direction with a chance below e^−x.
_FAR_BETTER = 7.0
_NSIDES = (32, 64, 128, 256, 512)
_SQUARE_DEGREES = np.degrees(1.0) ** 2


class Localisation(TypedDict):
    """The likeliest direction, and the smallest areas that hold 50% and 90% of the posterior."""

    component: str | None
    ra_deg: float
    dec_deg: float
    area_50_deg2: float
    area_90_deg2: float


@dataclass(frozen=True, eq=False)
class SkyPosterior:
    signal: Signal
    cells: Cells
    probability: Floats
    #: False if it has features finer than the cells could follow.
    resolved: bool
    #: The part of the samples for which the sky holds a far better direction than their own.
    missed: float = 0.0

    @property
    def prefix(self) -> str:
        return self.signal.prefix

    @property
    def density(self) -> Floats:
        return self.probability / self.cells.steradians()

    def area(self, level: float) -> float:
        """Return the smallest area that holds this much of the posterior, in square degrees."""
        order = np.argsort(-self.density)
        mass, area = (
            np.append(0, np.cumsum(one[order]))
            for one in (self.probability, self.cells.steradians())
        )
        return float(np.interp(level, mass, area) * _SQUARE_DEGREES)

    def describe(self) -> Localisation:
        ra, dec = self.cells.middle[:, np.argmax(self.density)].tolist()
        return {
            "component": self.prefix[:-1] or None,
            "ra_deg": ra % 360,
            "dec_deg": dec,
            "area_50_deg2": self.area(0.5),
            "area_90_deg2": self.area(0.9),
        }

    def healpix(self) -> Floats:
        """Return the probability in each pixel, in ring order, as fine as its peak needs."""
        import healpy

        # A pixel is no wider than the first cells, and holds at most a hundredth.
        area = min(np.radians(self.cells.width.max()) ** 2 * 2, 0.01 / self.density.max())
        nside = next((n for n in _NSIDES if healpy.nside2pixarea(n) <= area), _NSIDES[-1])
        pixels, side = np.zeros(12 * nside**2), np.degrees(healpy.nside2resol(nside))
        for width in np.unique(self.cells.width[0]):
            own = np.flatnonzero(self.cells.width[0] == width)
            # Each cell is dealt out from a lattice in it, which is much finer than the pixels.
            count = int(np.clip(16 * np.prod(self.cells.width[:, own[0]]) / side**2, 1, 4096))
            count = min(
                count * max(2**20 // (count * own.size), 1), 4096, max(2**24 // own.size, 1)
            )
            middle, widths = self.cells.at(own)
            for first in range(0, count, step := max(2**19 // own.size, 1)):
                rank = np.arange(first, min(first + step, count))[:, np.newaxis]
                places = np.array([(rank * 0.6180339887 + 0.5) % 1, (rank + 0.5) / count]) - 0.5
                ra, dec = (middle[:, np.newaxis] + places * widths[:, np.newaxis]).reshape(2, -1)
                mass = np.tile(self.probability[own] / count, rank.size)
                pixels += np.bincount(
                    healpy.ang2pix(nside, ra, dec, lonlat=True), mass, pixels.size
                )
        return pixels


def localise(posterior: Posterior, projection: Projection, priors: Priors) -> list[SkyPosterior]:
    """Return a map for each component whose right ascension and declination are both free."""
    found = []
    for number, obstacle in free_directions(projection.model, priors).items():
        if obstacle:
            continue
        signal = signals_of(projection.model)[number]
        ra, dec = direction_axes(signal, priors, fixed_values(projection.model)).values()
        if projection.filters.excess > LOUDEST_ON_KNOTS:
            found.append(_from_samples(posterior, signal, signal.direction_names))
        else:
            found.append(_from_scans(posterior, projection, number, (ra.within_one_turn(), dec)))
    return found


def free_directions(model: Model, priors: Priors) -> dict[int, str | None]:
    """Return the components with both angles free, each with any reason why it has no map."""
    signals = signals_of(model)
    uses = [name for one in signals for name in one.shape_parameter_names]
    found: dict[int, str | None] = {}
    for number, signal in enumerate(signals):
        names = signal.direction_names
        if any(signal.sky.function is one for one in _POINTED) and priors.keys() >= set(names):
            found[number] = None
            if len(set(names)) < 2 or any(uses.count(name) > 1 for name in names):
                found[number] = "another parameter shares an angle of it"
            elif random_signals(model):
                found[number] = "the model has a random sky"
    return found


def _from_scans(
    posterior: Posterior, projection: Projection, number: int, axes: tuple[Axis, Axis]
) -> SkyPosterior:
    signals, form = signals_of(projection.model), projection.on_knots
    signal, fixed = signals[number], fixed_values(projection.model)
    direction = set(signal.direction_names)

    def scan_of(count: int) -> tuple[Scan, list[dict[str, float]]]:
        # The direction's posterior depends most on the amplitude.
        chosen = posterior.spread(count, signal.amplitude_name)
        samples = [fixed | posterior.sample(index) for index in chosen]
        return Scan(form, number, samples), samples

    # Samples with skies of their own share no work.
    sampled = {name for one in signals for name in one.sky_parameter_names} & set(posterior.samples)
    count = _MOST_SAMPLES if sampled == direction else _LEAST_SAMPLES
    scan, samples = scan_of(count if set(posterior.samples) != direction else 1)
    cells = np.prod([np.radians(np.ptp(axis.ends)) * scan.wavenumber().max() for axis in axes])
    if (fewer := max(int(_NUMBERS / cells), _LEAST_SAMPLES)) < len(samples):
        scan, samples = scan_of(fewer)

    widths = [term.calibration for term in form.terms]
    rings = Rings(scan, apart=any(widths))
    epsilon = np.array([[values[signal.amplitude_name]] for values in samples])

    def on_ring(dec: float, ra: Floats) -> Floats:
        """Return ln L, less its value without this component."""
        x, cross, fisher = rings(dec, ra)
        a, b = epsilon * x, epsilon * (2 * cross + epsilon * fisher)
        if not any(widths):
            return 2 * a[0] - b[0]
        others, root = scan.others[..., np.newaxis]
        return np.add.reduce(
            [
                _ratio(a0 + more_a, b0 + more_b, width) - _ratio(a0, b0, width)
                for a0, b0, more_a, more_b, width in zip(others, root**2, a, b, widths, strict=True)
            ]
        )

    division = divide(on_ring, axes, scan.wavenumber(), np.inf, 0.1)
    # Each sample came with a direction. If the sky holds a far better one, the sampler missed it.
    rows = range(0, len(samples), max(len(samples) // _LEAST_SAMPLES, 1))
    ra, dec = ([one[name] for one in samples] for name in signal.direction_names)
    own = np.array([on_ring(dec[row], np.array([ra[row]]))[row, 0] for row in rows])
    missed = float(np.mean(division.log_evidence[rows] > own + _FAR_BETTER))
    probability = division.mixture(-division.log_evidence)
    return SkyPosterior(signal, division.cells, probability, division.resolved, missed)


def _ratio(a: Floats, b: Floats, width: float) -> Floats:
    scale, cost = calibrated(a, np.maximum(b, 0), width) if width else (1.0, 0.0)
    return scale * (2 * a - scale * b) + cost


def _from_samples(posterior: Posterior, signal: Signal, names: list[str]) -> SkyPosterior:
    """A source that is too loud to scan has a posterior that is a tiny Gaussian."""
    angles = np.array([posterior.samples[name] for name in names])
    best = angles[:, [np.argmax(posterior.log_likelihood)]]
    angles = (angles - best + 180) % 360 - 180
    covariance = np.cov(angles, aweights=posterior.weights)
    sigma = np.sqrt(np.diag(covariance))[:, np.newaxis]
    steps = sigma * np.reshape(np.meshgrid(*[np.linspace(-6, 6, 241)] * 2), (2, -1))
    middle = best + np.average(angles, axis=1, weights=posterior.weights)[:, np.newaxis] + steps
    mass = np.exp(-np.sum(steps * np.linalg.solve(covariance, steps), axis=0) / 2)
    cells = Cells(middle, np.broadcast_to(sigma / 20, middle.shape))
    return SkyPosterior(signal, cells, mass / mass.sum(), resolved=True)

"""The posterior of a direction, as a map.

Counting samples in pixels would be noisy. But p(n̂) is the mean, over samples of the other
parameters, of the posterior of n̂ at each, and those come from scans of the likelihood itself.
"""

from dataclasses import dataclass
from typing import TypedDict

import numpy as np

from stochpe.arrays import Floats
from stochpe.inference.posterior import Posterior
from stochpe.inference.sky_cells import Cells, SkyAxes, divide
from stochpe.likelihood.model_likelihood import LOUDEST_ON_KNOTS, ModelLikelihood
from stochpe.likelihood.scan import Rings, Scan
from stochpe.likelihood.terms import calibrated
from stochpe.models import skies
from stochpe.models.components import Signal
from stochpe.models.model import Model, fixed_values, random_signals, signals_of
from stochpe.models.priors import Priors

#: The skies that turn rigidly with their ra_deg.
_POINTED = (skies.point, skies.dipole, skies.kinematic_dipole)
#: How many samples are scanned: at most, and at least.
_MOST_SAMPLES, _LEAST_SAMPLES = 256, 32
#: A limit on samples × cells, each of which takes 4 bytes.
_MOST_NUMBERS = 4e7
#: By how much ln L may rise within a cell of the map.
_PRECISION = 0.1
#: The sky's mean likelihood is e^x times that at a sample's own direction with a chance below e^−x.
_FAR_BETTER = 7.0
_NSIDES = (32, 64, 128, 256, 512)
_SQUARE_DEGREES = np.degrees(1.0) ** 2
_GOLDEN_RATIO = 0.6180339887


class Localisation(TypedDict):
    """The likeliest direction, and the smallest areas that hold 50% and 90% of the posterior."""

    component: str | None
    ra_deg: float
    dec_deg: float
    area_50_deg2: float
    area_90_deg2: float


@dataclass(frozen=True, eq=False)
class SkyPosterior:
    """The posterior of one component's direction, as the probability in each of some cells."""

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
        mass = np.append(0, np.cumsum(self.probability[order]))
        area = np.append(0, np.cumsum(self.cells.steradians()[order]))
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
        fine_enough = [nside for nside in _NSIDES if healpy.nside2pixarea(nside) <= area]
        nside = min(fine_enough, default=_NSIDES[-1])
        pixels = np.zeros(12 * nside**2)
        for width in np.unique(self.cells.width[0]):
            alike = np.flatnonzero(self.cells.width[0] == width)
            _deal_out(self.cells.at(alike), self.probability[alike], pixels, nside)
        return pixels


def _deal_out(cells: Cells, probability: Floats, pixels: Floats, nside: int) -> None:
    """Add cells of one size to a map, each from a lattice that is much finer than the pixels."""
    import healpy

    pixel_side = np.degrees(healpy.nside2resol(nside))
    cell_count = probability.size
    points = int(np.clip(16 * np.prod(cells.width[:, 0]) / pixel_side**2, 1, 4096))
    points *= max(2**20 // (points * cell_count), 1)  # a few cells can afford more
    points = min(points, 4096, max(2**24 // cell_count, 1))
    batch = max(2**19 // cell_count, 1)
    for first in range(0, points, batch):
        rank = np.arange(first, min(first + batch, points))[:, np.newaxis]
        offsets = np.array([(rank * _GOLDEN_RATIO + 0.5) % 1, (rank + 0.5) / points]) - 0.5
        lattice = cells.middle[:, np.newaxis] + offsets * cells.width[:, np.newaxis]
        ra, dec = lattice.reshape(2, -1)
        mass = np.tile(probability / points, rank.size)
        pixels += np.bincount(healpy.ang2pix(nside, ra, dec, lonlat=True), mass, pixels.size)


def localise(
    posterior: Posterior, model_likelihood: ModelLikelihood, priors: Priors
) -> list[SkyPosterior]:
    """Return a map for each component whose right ascension and declination are both free."""
    model = model_likelihood.model
    maps = []
    for number, obstacle in free_directions(model, priors).items():
        if obstacle:
            continue
        signal = signals_of(model)[number]
        if model_likelihood.filters.excess > LOUDEST_ON_KNOTS:
            maps.append(_from_samples(posterior, signal))
        else:
            ra, dec = SkyAxes.of(signal, priors, fixed_values(model))
            axes = SkyAxes(ra.within_one_turn(), dec)
            maps.append(_from_scans(posterior, model_likelihood, number, axes))
    return maps


def free_directions(model: Model, priors: Priors) -> dict[int, str | None]:
    """Return the components with both angles free, each with any reason why it has no map."""
    signals = signals_of(model)
    uses = [name for signal in signals for name in signal.shape_parameter_names]
    obstacles: dict[int, str | None] = {}
    for number, signal in enumerate(signals):
        angles = signal.direction_names
        is_pointed = any(signal.sky.function is sky for sky in _POINTED)
        if not (is_pointed and set(angles) <= priors.keys()):
            continue
        if len(set(angles)) < 2 or any(uses.count(name) > 1 for name in angles):
            obstacles[number] = "another parameter shares an angle of it"
        elif random_signals(model):
            obstacles[number] = "the model has a random sky"
        else:
            obstacles[number] = None
    return obstacles


def _from_scans(
    posterior: Posterior, model_likelihood: ModelLikelihood, number: int, axes: SkyAxes
) -> SkyPosterior:
    signal = signals_of(model_likelihood.model)[number]
    scan, samples = _scan_of_samples(posterior, model_likelihood, number, axes)
    calibrations = [term.calibration for term in model_likelihood.on_knots.terms]
    rings = Rings(scan, apart=any(calibrations))
    epsilon = np.array([[values[signal.amplitude_name]] for values in samples])

    def on_ring(dec: float, ra: Floats) -> Floats:
        """Return ln L, less its value without this component."""
        x, cross, fisher = rings(dec, ra)
        a = epsilon * x
        b = epsilon * (2 * cross + epsilon * fisher)
        if not any(calibrations):
            return 2 * a[0] - b[0]
        others_a, others_root_b = scan.others[..., np.newaxis]
        gains = []
        for baseline, calibration in enumerate(calibrations):
            a0, b0 = others_a[baseline], others_root_b[baseline] ** 2
            with_it = _log_ratio(a0 + a[baseline], b0 + b[baseline], calibration)
            gains.append(with_it - _log_ratio(a0, b0, calibration))
        return np.add.reduce(gains)

    sky = divide(on_ring, axes, scan.wavenumber(), np.inf, _PRECISION)

    # Each sample came with a direction. If the sky holds a far better one, the sampler missed it.
    is_missed = []
    for row in range(0, len(samples), max(len(samples) // _LEAST_SAMPLES, 1)):
        ra, dec = (samples[row][name] for name in signal.direction_names)
        at_own_direction = on_ring(dec, np.array([ra]))[row, 0]
        is_missed.append(sky.log_evidence[row] > at_own_direction + _FAR_BETTER)
    probability = sky.mixture(-sky.log_evidence)
    return SkyPosterior(signal, sky.cells, probability, sky.resolved, float(np.mean(is_missed)))


def _scan_of_samples(
    posterior: Posterior, model_likelihood: ModelLikelihood, number: int, axes: SkyAxes
) -> tuple[Scan, list[dict[str, float]]]:
    """Choose as many samples as time and memory allow. Return their scan, and them."""
    signals = signals_of(model_likelihood.model)
    fixed = fixed_values(model_likelihood.model)

    def scan_of(count: int) -> tuple[Scan, list[dict[str, float]]]:
        # The direction's posterior depends most on the amplitude.
        chosen = posterior.spread(count, signals[number].amplitude_name)
        samples = [fixed | posterior.sample(index) for index in chosen]
        return Scan(model_likelihood.on_knots, number, samples), samples

    angles = set(signals[number].direction_names)
    free = set(posterior.samples)
    of_skies = {name for signal in signals for name in signal.sky_parameter_names}
    if free == angles:
        count = 1
    elif free & of_skies == angles:
        count = _MOST_SAMPLES
    else:  # samples with skies of their own share no work
        count = _LEAST_SAMPLES
    scan, samples = scan_of(count)

    wavenumber = scan.wavenumber().max()
    cell_count = np.prod([np.radians(np.ptp(axis.ends)) * wavenumber for axis in axes])
    affordable = max(int(_MOST_NUMBERS / cell_count), _LEAST_SAMPLES)
    return scan_of(affordable) if affordable < count else (scan, samples)


def _log_ratio(a: Floats, b: Floats, calibration: float) -> Floats:
    """Return one baseline's ln L ratio, 2A − B, with any calibration error marginalised."""
    scale, cost = calibrated(a, np.maximum(b, 0), calibration) if calibration else (1.0, 0.0)
    return scale * (2 * a - scale * b) + cost


def _from_samples(posterior: Posterior, signal: Signal) -> SkyPosterior:
    """A source that is too loud to scan has a posterior that is a tiny Gaussian."""
    angles = np.array([posterior.samples[name] for name in signal.direction_names])
    best = angles[:, [np.argmax(posterior.log_likelihood)]]
    from_best = (angles - best + 180) % 360 - 180
    mean = best + np.average(from_best, axis=1, weights=posterior.weights)[:, np.newaxis]
    covariance = np.cov(from_best, aweights=posterior.weights)
    sigma = np.sqrt(np.diag(covariance))[:, np.newaxis]

    sigmas = np.linspace(-6, 6, 241)  # in steps of a twentieth
    offsets = sigma * np.reshape(np.meshgrid(sigmas, sigmas), (2, -1))
    mass = np.exp(-np.sum(offsets * np.linalg.solve(covariance, offsets), axis=0) / 2)
    cells = Cells(mean + offsets, np.broadcast_to(sigma / 20, offsets.shape))
    return SkyPosterior(signal, cells, mass / mass.sum(), resolved=True)

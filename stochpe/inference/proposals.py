"""Guiding a sampler to a point source, which may be any of a hundred thousand narrow peaks.

A scan of the sky gives a rough posterior q of the direction, which serves as the proposal of
importance sampling. The sampler draws directions from q in place of the prior, and sees the
likelihood times prior / q. The evidence and the posterior are then unchanged, however rough q is,
and no peak is left to be found by luck.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy.optimize import minimize

from stochpe.arrays import Floats
from stochpe.inference.sky_cells import Axis, DividedSky, SkyAxes, divide
from stochpe.likelihood.model_likelihood import LOUDEST_ON_KNOTS, ModelLikelihood
from stochpe.likelihood.scan import Rings, Scan
from stochpe.models import skies
from stochpe.models.components import Values
from stochpe.models.model import Model, fixed_values, signals_of
from stochpe.models.priors import Priors, unit_points

#: How many values of the source's spectrum are scanned.
_SPECTRA = 24
#: A louder peak is widened to this ln L, as the scan's spectra are not the true one.
_LOUDEST = 32.0
#: In a scan at the best spectrum, ln L is only scaled by this.
_SHARP_POWER = 0.7
#: By how much ln L may rise within a cell of the scan.
_PRECISION = 0.5
#: The shares of q that go to the scan, to the same with ln L quartered, and to the prior.
_SCAN_SHARE, _BROAD_SHARE, _PRIOR_SHARE = 0.8, 0.15, 0.05
#: A prior on right ascension that spans more degrees than this is too long to scan.
_WIDEST = 1080
#: A climb keeps this far inside each prior's CDF.
_MARGIN = 1e-6


def direction_proposals(
    model_likelihood: ModelLikelihood, priors: Priors
) -> list["DirectionProposal"]:
    """Scan the sky for each point source whose direction can be guided."""
    model = model_likelihood.model
    signals = signals_of(model)
    sources = [number for number, guided in free_sources(model, priors).items() if guided]
    if not sources:
        return []
    if len(signals) == 1:
        return [_for_lone_source(model_likelihood, priors)]

    # Other components must be taken off the map. So the sources are found one by one, each
    # followed by a fit of all that is known, and then each is scanned again beside the rest.
    [middle] = _spread_over(priors, fixed_values(model), 1)
    values = middle | {signals[number].amplitude_name: 0.0 for number in sources}
    unknown = {name for number in sources for name in signals[number].parameters}
    values = _climb(
        model_likelihood, priors, values, [name for name in priors if name not in unknown]
    )
    for number in sources:
        _, best = _scan(model_likelihood, number, priors, values)
        unknown -= signals[number].parameters.keys()
        known = [name for name in priors if name not in unknown]
        values = _climb(model_likelihood, priors, values | best, known)
    return [_scan(model_likelihood, number, priors, values)[0] for number in sources]


def free_sources(model: Model, priors: Priors) -> dict[int, bool]:
    """Return the number of each point source whose direction is free, and whether it is guided.

    Of those with one direction, only the first counts.
    """
    guided: dict[int, bool] = {}
    taken: list[set[str]] = []
    for number, signal in enumerate(signals_of(model)):
        angles = set(signal.direction_names)
        free = angles.intersection(priors)
        if signal.sky.function is not skies.point or not free or free in taken:
            continue
        if len(angles) < 2 or any(free & earlier for earlier in taken):
            guided[number] = False
        else:
            ra = SkyAxes.of(signal, priors, fixed_values(model)).ra
            guided[number] = bool(np.ptp(ra.ends) <= _WIDEST)
        taken.append(free)
    return guided


class DirectionProposal:
    """The map from the unit square, or line, to one component's direction.

    The first axis runs through the cells, each taking its share of q, and across each in turn.
    """

    def __init__(
        self, names: Sequence[str], axes: SkyAxes, sky: DividedSky, at_best_spectrum: bool
    ) -> None:
        is_free = [axis.is_free for axis in axes]
        self._priors = {
            name: axis.prior for name, axis in zip(names, axes, strict=True) if axis.is_free
        }
        #: The angles that are free.
        self.names = list(self._priors)
        self.resolved = sky.resolved

        highest = np.concatenate([block.max(axis=0) for block in sky.blocks])
        best = np.argmax(np.where(sky.prior_mass > 0, highest, -np.inf))
        #: The scan's highest ln L, and its direction.
        self.peak = float(highest[best])
        self.best = dict(zip(names, sky.cells.middle[:, best].tolist(), strict=True))

        power = _SHARP_POWER if at_best_spectrum else min(_LOUDEST / max(self.peak, 1.0), 1.0)
        equal = np.zeros(len(sky.blocks[0]))
        parts = [sky.mixture(equal, power), sky.mixture(equal, power / 4), sky.prior_mass]
        mass = np.dot([_SCAN_SHARE, _BROAD_SHARE, _PRIOR_SHARE], parts)
        # With the densest cells first, the likelihood that a sampler sees changes slowly along u.
        order = np.flatnonzero(sky.prior_mass > 0)
        order = order[np.argsort(sky.prior_mass[order] / mass[order], kind="stable")]
        self._ends = np.append(0, np.cumsum(mass[order])) / mass[order].sum()
        self._prior_mass = sky.prior_mass[order]
        self._quantiles = sky.cells.at(order).quantiles(axes)[is_free]

    def direction(self, values: Values) -> tuple[dict[str, float], float]:
        """Return the direction that the values of `names` stand for, and ln(prior / q) there."""
        u, *other_places = (values[name] for name in self.names)
        cell, first_place, mass = _locate(u, self._ends)
        places = [first_place, *other_places]
        edges = self._quantiles[..., cell].tolist()
        direction = {}
        for name, place, (low, high) in zip(self.names, places, edges, strict=True):
            direction[name] = float(self._priors[name].rescale(low + place * (high - low)))
        return direction, float(np.log(self._prior_mass[cell] / mass))


def _locate(u: float, ends: Floats) -> tuple[int, float, float]:
    """Return the piece of the unit line that holds u, how far along it u is, and its length."""
    piece = min(int(ends.searchsorted(u, "right")), ends.size - 1) - 1
    length = max(ends[piece + 1] - ends[piece], 1e-300)
    return piece, min((u - ends[piece]) / length, 1.0), length


def _for_lone_source(model_likelihood: ModelLikelihood, priors: Priors) -> DirectionProposal:
    """A loud source is scanned again at its best spectrum, and its peak is then hardly widened."""
    proposal, start = _scan(model_likelihood, 0, priors, fixed_values(model_likelihood.model))
    if proposal.peak < _LOUDEST or model_likelihood.filters.excess > LOUDEST_ON_KNOTS:
        return proposal
    best = _climb(model_likelihood, priors, start, list(priors))
    sharper, _ = _scan(model_likelihood, 0, priors, best, at_best_spectrum=True)
    return sharper if sharper.resolved else proposal


def _scan(
    model_likelihood: ModelLikelihood,
    number: int,
    priors: Priors,
    values: Values,
    at_best_spectrum: bool = False,
) -> tuple[DirectionProposal, dict[str, float]]:
    """Scan the sky for one source, beside these values of the other components.

    Return its proposal, and the values with the source's likeliest direction, spectrum and ε.
    """
    signals = signals_of(model_likelihood.model)
    fixed = fixed_values(model_likelihood.model)
    signal = signals[number]
    angles, amplitude = signal.direction_names, signal.amplitude_name
    axes = SkyAxes.of(signal, priors, fixed)

    base = dict(values)
    for name, axis in zip(angles, axes, strict=True):
        base[name] = float(axis.ends.mean())
    free_angles = set(angles).intersection(priors)
    for other in signals:  # a scan cannot move those that share an angle, so leaves them out
        if other.amplitude_name != amplitude and free_angles & set(other.sky_parameter_names):
            base[other.amplitude_name] = 0.0
    spectral = {name: priors[name] for name in signal.wave_parameter_names if name in priors}
    samples = [base]
    if spectral and not at_best_spectrum:
        samples = _spread_over(spectral, base, _SPECTRA)

    scan = Scan(model_likelihood.on_knots, number, samples)
    rings = Rings(scan, apart=False)
    amplitude_prior = priors.get(amplitude, fixed.get(amplitude))

    def best_fit(dec: float, ra: Floats) -> tuple[Floats, Floats]:
        [x], [cross], [fisher] = rings(dec, ra)
        return _over_amplitude(x - cross, fisher, amplitude_prior)

    def on_ring(dec: float, ra: Floats) -> Floats:
        return best_fit(dec, ra)[0]

    loudest = np.inf if at_best_spectrum else _LOUDEST
    sky = divide(on_ring, axes, scan.wavenumber(), loudest, _PRECISION)
    proposal = DirectionProposal(angles, axes, sky, at_best_spectrum)
    ra, dec = proposal.best.values()
    log_likelihood, epsilon = best_fit(dec, np.array([ra]))
    best = int(np.argmax(log_likelihood))
    return proposal, samples[best] | {amplitude: float(epsilon[best, 0])} | proposal.best


def _over_amplitude(x: Floats, fisher: Floats, prior: Any) -> tuple[Floats, Floats]:
    """Return roughly ln ∫ prior exp(2εx − ε²F) dε, and the likeliest ε.

    It is the peak times the prior's mass near it, plus the mass at which ε is too faint to see.
    """
    if isinstance(prior, float):
        return prior * (2 * x - prior * fisher), np.full(x.shape, prior)
    axis = Axis(prior)
    sigma = (2 * np.maximum(fisher, 1e-200)) ** -0.5
    best = np.clip(2 * x * sigma**2, *axis.ends)
    half_width = 1.25 * sigma
    lower_edge = np.maximum(best - half_width, np.minimum(best, half_width) / 2)
    low, high, faint = axis.cdf(np.array([lower_edge, best + half_width, half_width / 2]))
    of_peak = best * (2 * x - best * fisher) + np.log(np.maximum(high - low, 1e-30))
    return np.logaddexp(of_peak, np.log(np.maximum(faint, 1e-30))), best


def _spread_over(priors: Priors, others: Values, count: int) -> list[dict[str, float]]:
    """Return points that are spread evenly over these priors, each with the other values."""
    return [_rescaled(others, priors, list(priors), u) for u in unit_points(len(priors), count)]


def _rescaled(
    values: Values, priors: Priors, names: Sequence[str], cube: Floats
) -> dict[str, float]:
    """Return the values, with those of `names` at these quantiles of their priors."""
    rescaled = dict(values)
    for name, quantile in zip(names, cube, strict=False):
        rescaled[name] = float(priors[name].rescale(quantile))
    return rescaled


def _climb(
    model_likelihood: ModelLikelihood,
    priors: Priors,
    values: dict[str, float],
    names: Sequence[str],
) -> dict[str, float]:
    """Return the values with these parameters moved towards the likelihood's peak."""
    # A lone amplitude lies on a thin ridge, and is solved for instead.
    first, *others = signals_of(model_likelihood.model)
    amplitude = first.amplitude_name
    solves_amplitude = not others and amplitude in names
    if solves_amplitude:
        values = values | {amplitude: 1.0}
        names = [name for name in names if name != amplitude]
    if not names:
        return values

    def cost(cube: Floats) -> float:
        terms = model_likelihood.parabolas(_rescaled(values, priors, names, cube))
        if not solves_amplitude:
            return -model_likelihood.ratio(terms)
        a, b = model_likelihood.products(terms)
        epsilon = np.clip(a / b if b > 0 else 0.0, *Axis(priors[amplitude]).ends)
        return -model_likelihood.ratio([term.scaled(epsilon) for term in terms])

    cube = np.array([priors[name].cdf(values[name]) for name in names]).clip(_MARGIN, 1 - _MARGIN)
    bounds = [(_MARGIN, 1 - _MARGIN)] * cube.size
    # A direction is known to within a fringe already.
    steps = [1e-3 if name.endswith(("ra_deg", "dec_deg")) else 0.2 for name in names]
    for _ in range(2):  # a simplex may collapse on a ridge
        inwards = np.where(cube < 0.5, 1, -1)
        simplex = [cube, *(cube + np.diag(inwards * steps))]
        options = {"initial_simplex": simplex, "maxfev": 200 * cube.size, "xatol": 1, "fatol": 0.1}
        cube = minimize(cost, cube, method="Nelder-Mead", bounds=bounds, options=options).x
    return _rescaled(values, priors, names, cube)

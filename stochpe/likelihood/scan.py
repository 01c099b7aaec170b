"""A component's fit to the data along a whole ring of declination, for many samples at once.

A sky that turns rigidly with its right ascension α has g_m(α) = g_m(0) exp(−imα). Every sum in
the likelihood is then a Fourier series in α, whose coefficients cost about one sample.

That holds on the rings of the data's date. A precessed model's rings are J2000's, which are tilted
from those by a tenth of a degree, and are interpolated between a few of them.
"""

from collections.abc import Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np
from numpy.polynomial import chebyshev

from stochpe.arrays import Complexes, Floats
from stochpe.likelihood.compression import real_times
from stochpe.likelihood.sampled_skies import OnKnots, SampledSkies
from stochpe.models.components import Values
from stochpe.models.model import precessed_to, signals_of
from stochpe.physics.coordinates import precessed
from stochpe.physics.moments import FoldedDay, central_orders, day_sums
from stochpe.physics.rings import as_series
from stochpe.response.overlap import Overlap, antenna_degree, longest_delay

#: The relative error of a ring that is interpolated.
_TOLERANCE = 1e-12


class _Group(NamedTuple):
    """The samples that use the same knots and have the same skies, apart from the direction."""

    rows: list[int]
    values: Values
    baselines: list[tuple[Overlap, FoldedDay]]
    #: The scanned component's spectrum, as (sample, knot).
    shapes: Floats
    #: That times each other component's Ω, as (component, sample, knot).
    cross_spectra: Floats
    #: For each baseline, each other component's Wg.
    weighed_others: list[list[Complexes]]


class Scan:
    """For each baseline, A = A₀ + εx and B = B₀ + 2εc + ε²F, as one component's direction varies.

    A₀ and B₀ are the other components' alone, and c is the product with them.

    Parameters
    ----------
    number
        The scanned component's place in the model.
    samples
        Values of all the other parameters.
    """

    def __init__(self, skies: SampledSkies, number: int, samples: Sequence[Values]) -> None:
        self._number = number
        self._shape = (len(skies.terms), len(samples))
        self._other_signals = list(signals_of(skies.model))
        self._other_responses = list(skies.responses)
        signal = self._other_signals.pop(number)
        self._response = self._other_responses.pop(number).unprecessed()
        self.equinox = precessed_to(skies.model)
        self._ra, self._dec = signal.direction_names
        self._sky_names = [
            name for name in signal.sky_parameter_names if name not in signal.direction_names
        ]

        names = list(self._sky_names)
        for other in self._other_signals:
            names += other.sky_parameter_names
        alike: dict[tuple[object, ...], dict[int, OnKnots]] = {}
        for row, values in enumerate(samples):
            sky = [values[name] for name in names]
            for on_knots in skies.choose(values):
                alike.setdefault((on_knots.subbands, *sky), {})[row] = on_knots
        self._groups = [self._group(by_row, samples) for by_row in alike.values()]
        self._orders = max(
            max(day.sums.reach) for group in self._groups for _, day in group.baselines
        )

        #: A₀ and √B₀, each of shape (baseline, sample or 1).
        self.others = np.zeros((2, len(skies.terms), 1))
        if self._other_signals:
            terms = [skies.parabolas(values, without=number) for values in samples]
            self.others = np.array([[(t.a, np.sqrt(t.b)) for t in sample] for sample in terms]).T

    def _group(self, by_row: dict[int, OnKnots], samples: Sequence[Values]) -> _Group:
        rows = list(by_row)
        values = samples[rows[0]]
        baselines = by_row[rows[0]].baselines
        every_shape = np.stack([on_knots.shapes for on_knots in by_row.values()], axis=1)
        shapes = every_shape[self._number]
        cross_spectra = np.delete(every_shape, self._number, axis=0) * shapes
        for spectra, other in zip(cross_spectra, self._other_signals, strict=True):
            spectra *= [[samples[row][other.amplitude_name]] for row in rows]
        weighed_others = [
            [day.weigh(other.by_order(overlap, values)) for other in self._other_responses]
            for overlap, day in baselines
        ]
        return _Group(rows, values, baselines, shapes, cross_spectra, weighed_others)

    def wavenumber(self) -> Floats:
        """Return how fast each sample's response can change with direction, as an rms in 1/rad."""
        total = np.zeros(self._shape[1])
        squared_cycles = np.zeros(self._shape[1])
        degree = 0
        for group in self._groups:
            for overlap, day in group.baselines:
                weight = day.sums.weight_moment[:, 0].real
                cycles = longest_delay(overlap.pair) * overlap.frequency
                total[group.rows] += group.shapes**2 @ weight
                squared_cycles[group.rows] += group.shapes**2 @ (weight * cycles**2)
                degree = max(degree, antenna_degree(overlap.pair, overlap.frequency[-1]))
        mean_square = np.divide(squared_cycles, total, where=total > 0, out=np.zeros_like(total))
        fringes = 2 * np.pi * np.sqrt(mean_square.clip(0))
        return np.minimum(fringes + degree, self._response.degree + 1)

    @cached_property
    def fastest_wavenumber(self) -> float:
        """The most that any of its sums turns with direction, in radians a radian."""
        overlaps = [overlap for group in self._groups for overlap, _ in group.baselines]
        fastest = 0.0
        for overlap in overlaps:
            top = overlap.frequency[-1]
            fringes = 2 * np.pi * top * longest_delay(overlap.pair)
            fastest = max(fastest, fringes + 2 * antenna_degree(overlap.pair, top))
        return min(fastest, 2 * self._response.degree)

    def series(self, dec_deg: float) -> Complexes:
        """Return the coefficients of exp(imα) for m ≥ 0, as (x, c or F; baseline; sample; m).

        Both angles are those of the data's date, even if the model is precessed.
        """
        series = np.zeros((3, *self._shape, self._orders + 1), np.complex128)
        responses: dict[tuple[object, ...], tuple[Complexes, Complexes]] = {}
        for group in self._groups:
            values = {**group.values, self._ra: 0.0, self._dec: dec_deg}
            sky = [values[name] for name in self._sky_names]
            for number, (overlap, day) in enumerate(group.baselines):
                key = (overlap, *sky)
                if key not in responses:
                    responses[key] = self._response_on_ring(overlap, day, values)
                conjugate, power = responses[key]
                x, cross, fisher = series[:, number]
                _add(x, group.rows, group.shapes, _as_series(conjugate, day.sums.data_moment))
                others = zip(group.cross_spectra, group.weighed_others[number], strict=True)
                for spectra, weighed in others:
                    _add(cross, group.rows, spectra, _as_series(conjugate, weighed))
                _add(fisher, group.rows, group.shapes**2, power)
        return series

    def _response_on_ring(
        self, overlap: Overlap, day: FoldedDay, values: Values
    ) -> tuple[Complexes, Complexes]:
        """Return conj(g_m), and the series of F, at each knot."""
        g = self._response.on_day(overlap, values, day.steps)
        orders, lags = self._response.reach(overlap.pair, overlap.frequency[-1])
        squared = day_sums(g.real**2 + g.imag**2, lags)[:, lags:] / day.steps
        power = (squared * day.sums.weight_moment[:, : lags + 1]).conj()
        power[:, 1:] *= 2
        return day_sums(g, orders).conj() / day.steps, power


class Rings:
    """Evaluates a scan. Unless the baselines are kept `apart`, they are added into one."""

    def __init__(self, scan: Scan, apart: bool) -> None:
        self._scan = scan
        self._apart = apart
        self._ra_deg = np.empty(0)
        self._waves = np.empty((0, 0))

    def __call__(self, dec_deg: float, ra_deg: Floats) -> list[Floats]:
        """Return x, c and F, each of shape (baseline, sample, right ascension)."""
        if self._scan.equinox is None:
            return self._on_ring_of_date(dec_deg, ra_deg)
        of_date = precessed(np.radians(ra_deg), np.radians(dec_deg), self._scan.equinox)
        ra_of_date = np.degrees(of_date[0])
        rings, shares = _rings_around(of_date[1], self._scan.fastest_wavenumber)
        total = sum(
            share * np.array(self._on_ring_of_date(ring, ra_of_date))
            for ring, share in zip(np.degrees(rings), shares, strict=True)
        )
        return list(np.asarray(total))

    def _on_ring_of_date(self, dec_deg: float, ra_deg: Floats) -> list[Floats]:
        every_series = self._scan.series(dec_deg)
        if not self._apart:
            every_series = every_series.sum(axis=1, keepdims=True)
        if not np.array_equal(ra_deg, self._ra_deg):
            phase = np.outer(np.arange(every_series.shape[-1]), np.radians(ra_deg))
            waves = np.stack([np.cos(phase), -np.sin(phase)], axis=1)
            self._waves = waves.reshape(-1, ra_deg.size)
            self._ra_deg = ra_deg
        on_ring = []
        for series in every_series:
            orders = np.flatnonzero(series.any(axis=(0, 1))).max(initial=0) + 1
            on_ring.append(series[..., :orders].view(np.float64) @ self._waves[: 2 * orders])
        return on_ring


def _rings_around(dec: Floats, wavenumber: float) -> tuple[Floats, Floats]:
    """Return a few declinations, between which a function is interpolated to some others.

    Over a range ±h, n Chebyshev nodes leave a wave exp(ikδ) with an error below 2 (kh/2)ⁿ / n!.

    Parameters
    ----------
    dec : (n_direction,) array, in radians
    wavenumber : float
        The largest k.

    Returns
    -------
    rings : (n_ring,) array, in radians
    shares : (n_ring, n_direction) array
        Each ring's part in each direction.
    """
    middle = (dec.max() + dec.min()) / 2
    half_range = np.ptp(dec) / 2
    count = 1
    error = wavenumber * half_range
    while error > _TOLERANCE:
        count += 1
        error *= wavenumber * half_range / (2 * count)
    nodes = chebyshev.chebpts1(count)
    at_nodes = chebyshev.chebvander(nodes, count - 1)
    wanted = chebyshev.chebvander((dec - middle) / (half_range or 1.0), count - 1)
    shares = np.asarray(np.linalg.solve(at_nodes.T, wanted.T), np.float64)
    return middle + half_range * nodes, shares


def _as_series(conjugate: Complexes, moment: Complexes) -> Complexes:
    return as_series(conjugate * central_orders(moment, conjugate.shape[1] // 2))


def _add(total: Complexes, rows: list[int], spectra: Floats, by_knot: Complexes) -> None:
    total[rows, : by_knot.shape[1]] += real_times(spectra, by_knot)

"""A component's fit to the data along a whole ring of declination, for many samples at once.

A sky that turns rigidly with its right ascension α has g_m(α) = g_m(0) exp(−imα). Every sum in
the likelihood is then a Fourier series in α, whose coefficients cost about one sample.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from stochpe.arrays import Complexes, Floats
from stochpe.likelihood.sampled_skies import OnKnots, Piece
from stochpe.models.components import Values
from stochpe.models.model import signals_of
from stochpe.physics.moments import central_orders, day_sums
from stochpe.physics.rings import as_series
from stochpe.response.point import POWER_ORDERS


@dataclass
class _Group:
    """The samples that use one band and have the same skies, apart from the direction."""

    piece: Piece
    values: Values
    rows: list[int] = field(default_factory=list)
    #: Each sample's own shape on the knots, and the other components' Ω.
    shapes: list[Floats] = field(default_factory=list)
    others: list[Floats] = field(default_factory=list)


class Scan:
    """For each baseline, A = A₀ + εx and B = B₀ + 2εc + ε²F, as the component's direction varies.

    A₀ and B₀ are the other components' alone, and c is the product with them.
    """

    def __init__(self, form: OnKnots, number: int, samples: Sequence[Values]) -> None:
        signals = signals_of(form.model)
        self._response, self._count = form.responses[number], len(samples)
        self._others = [one for one in form.responses if one is not self._response]
        self._ra, self._dec = signals[number].direction_names
        own = [n for n in signals[number].sky_parameter_names if n not in (self._ra, self._dec)]
        rest = [one for one in signals if one is not signals[number]]
        names = own + [name for one in rest for name in one.sky_parameter_names]

        groups: dict[tuple[object, ...], _Group] = {}
        for row, values in enumerate(samples):
            amplitudes = np.array([values[one.amplitude_name] for one in rest])[:, np.newaxis]
            for piece, shapes in form.choose(values):
                key = (*(values[name] for name in names), piece)
                group = groups.setdefault(key, _Group(piece, values))
                group.rows.append(row)
                group.shapes.append(shapes[number])
                group.others.append(amplitudes * np.delete(shapes, number, axis=0))
        self._bands = [self._prepare(group) for group in groups.values()]
        self._own_names = own
        off = [form.signals(values, without=number) for values in samples] if rest else None
        #: A₀ and √B₀, of shape (baseline, sample).
        self.others = np.transpose(off, (2, 1, 0)) if off else np.zeros((2, len(form.terms), 1))
        self._baselines = len(form.terms)
        self._orders = max(
            max(day.sums.reach) for group in groups.values() for _, day in group.piece.baselines
        )

    def _prepare(self, group: _Group) -> tuple[_Group, Floats, Floats, list[list[Complexes]]]:
        """Return the shapes, their products with the others' Ω, and each baseline's Wg of those."""
        shapes = np.array(group.shapes)
        weighed = [
            [day.weigh(other.by_order(overlap, group.values)) for other in self._others]
            for overlap, day in group.piece.baselines
        ]
        return group, shapes, np.swapaxes(group.others, 0, 1) * shapes, weighed

    def wavenumber(self) -> Floats:
        """Return how fast each sample's response can change with direction, as an rms in 1/rad."""
        total, moment = np.zeros(self._count), np.zeros(self._count)
        for group, shapes, _, _ in self._bands:
            for overlap, day in group.piece.baselines:
                length = overlap.pair.light_time
                weight = day.sums.weight_moment[:, 0].real
                total[group.rows] += shapes**2 @ weight
                moment[group.rows] += shapes**2 @ (weight * (length * overlap.frequency) ** 2)
        fringes = (
            2 * np.pi * np.sqrt(np.divide(moment, total, where=total > 0, out=0 * total).clip(0))
        )
        return np.minimum(fringes + POWER_ORDERS / 2, self._response.degree + 1)

    def series(self, dec_deg: float) -> Complexes:
        """Return the coefficients of exp(imα) for m ≥ 0, as (x, c or F; baseline; sample; m)."""
        found = np.zeros((3, self._baselines, self._count, self._orders + 1), np.complex128)
        known: dict[tuple[object, ...], tuple[Complexes, Complexes]] = {}
        for group, shapes, products, weighed in self._bands:
            values = {**group.values, self._ra: 0.0, self._dec: dec_deg}
            for number, (overlap, day) in enumerate(group.piece.baselines):
                key = (overlap, *(values[name] for name in self._own_names))
                if key not in known:
                    g = self._response.on_day(overlap, values, day.steps)
                    orders, lags = self._response.reach(overlap.pair, overlap.frequency[-1])
                    power = day_sums(g.real**2 + g.imag**2, lags)[:, lags:] / day.steps
                    power = (power * day.sums.weight_moment[:, : lags + 1]).conj()
                    power[:, 1:] *= 2
                    known[key] = day_sums(g, orders).conj() / day.steps, power
                conjugate, power = known[key]
                x, cross, fisher = found[:, number]
                _add(x, group.rows, shapes, _folded(conjugate, day.sums.data_moment))
                for product, moment in zip(products, weighed[number], strict=True):
                    _add(cross, group.rows, product, _folded(conjugate, moment))
                _add(fisher, group.rows, shapes**2, power)
        return found


class Rings:
    """Evaluates a scan. Unless the baselines are kept `apart`, they are added into one."""

    def __init__(self, scan: Scan, apart: bool) -> None:
        self._scan, self._apart = scan, apart
        self._ra, self._waves = np.empty(0), np.empty((0, 0))

    def __call__(self, dec_deg: float, ra_deg: Floats) -> list[Floats]:
        """Return x, c and F, each of shape (baseline, sample, right ascension)."""
        series = self._scan.series(dec_deg)
        if not self._apart:
            series = series.sum(axis=1, keepdims=True)
        if not np.array_equal(ra_deg, self._ra):
            phase = np.outer(np.arange(series.shape[-1]), np.radians(ra_deg))
            waves = np.stack([np.cos(phase), -np.sin(phase)], axis=1)
            self._ra, self._waves = ra_deg, waves.reshape(-1, ra_deg.size)
        used = (np.flatnonzero(one.any(axis=(0, 1))).max(initial=0) + 1 for one in series)
        return [
            one[..., :count].view(np.float64) @ self._waves[: 2 * count]
            for one, count in zip(series, used, strict=True)
        ]


def _folded(conjugate: Complexes, moment: Complexes) -> Complexes:
    return as_series(conjugate * central_orders(moment, conjugate.shape[1] // 2))


def _add(total: Complexes, rows: list[int], shapes: Floats, by_knot: Complexes) -> None:
    total[rows, : by_knot.shape[1]] += (shapes @ by_knot.view(np.float64)).view(np.complex128)

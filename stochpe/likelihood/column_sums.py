"""X and Γ of a model's random coefficients, and their products with its other components."""

from collections.abc import Sequence
from itertools import product
from typing import NamedTuple

import numpy as np

from stochpe.arrays import Complexes, Floats
from stochpe.likelihood.columns import Block, Columns
from stochpe.likelihood.filters import Filters, match_day
from stochpe.likelihood.on_knots import Choice, OnKnots, Piece
from stochpe.likelihood.remembered import Latest
from stochpe.models.model import signals_of
from stochpe.models.signal import Values
from stochpe.physics.day import day_steps, day_weights, in_time
from stochpe.physics.moments import central_orders
from stochpe.physics.parity import SeenHarmonics, part
from stochpe.physics.polarisation import Mode
from stochpe.store.selection import BaselineData

#: Ω per steradian gives √(4π) times the signal of a sky whose P̄₀₀ is 1. ln L counts it twice.
_ONCE, _SQUARED = 2 * np.sqrt(4 * np.pi), 8 * np.pi


class Share(NamedTuple):
    """Data of one baseline, and the epoch and the calibration factor to which its sums go."""

    data: Sequence[BaselineData]
    place: tuple[int, int]


class _Knots(NamedTuple):
    """A share's data on some bands' knots, as (knot, step), and each block's j_L there."""

    frequency: Floats
    weight: Floats
    data: Complexes
    radial: list[list[dict[Mode, Floats]]]


class _Matched(NamedTuple):
    """The other components' x and F on the knots, and the wC that each would give with no noise."""

    x: Floats
    fisher: Floats
    weighed: Complexes


class ColumnSums:
    """Each sum has the epoch and the calibration factor as its first two axes."""

    def __init__(self, filters: Filters, columns: Columns, shares: Sequence[Share]) -> None:
        self._columns, self._shares = columns, shares
        self._knots = OnKnots(filters, [share.data for share in shares], to_rounding=True)
        self._steps = day_steps(2 * columns.lmax)
        self._shape = tuple(np.max([share.place for share in shares], axis=0) + 1)
        others = {n: one for n, one in enumerate(signals_of(filters.model)) if not one.random_sky}
        self._others = list(others)
        self._sky_names = [name for one in others.values() for name in one.sky_parameter_names]
        self._responses = [filters.responses[number] for number in self._others]
        pairs = [share.data[0].record.pair for share in shares]
        seen = {
            pair: [
                [
                    SeenHarmonics(
                        pair,
                        columns.signals[b.spectrum].polarisation.modes,
                        columns.lmax,
                        b.harmonics,
                        odd,
                        self._steps,
                    )
                    for b in blocks
                ]
                for odd, blocks, _ in columns.parities
            ]
            for pair in set(pairs)
        }
        self._seen = [seen[pair] for pair in pairs]
        self._pieces: list[Piece] = []

    def among_columns(self, values: Values) -> list[Floats]:
        """Return X, and then each parity's Γ."""
        parities = self._columns.parities
        shapes = self._move_to(self._knots.choose(values, self._columns.numbers))
        x = np.zeros((*self._shape, self._columns.harmonics.size))
        fishers = [np.zeros(self._shape + (p.place.stop - p.place.start,) * 2) for p in parities]
        for share, seen, knots in zip(self._shares, self._seen, self._data, strict=True):
            radial = self._with_spectra(knots, shapes, values)
            x[share.place] += self._project(seen, radial, knots.data[np.newaxis])[0]
            for parity, fisher, harmonics, own in zip(parities, fishers, seen, radial, strict=True):
                blocks = list(zip(parity.blocks, harmonics, own, strict=True))
                for (rows, left, u), (across, right, v) in product(blocks, repeat=2):
                    pairs = (u[:, :, np.newaxis] * v[:, np.newaxis]).reshape(len(u), -1)
                    weighed = (knots.weight.T @ pairs).reshape(-1, u.shape[1], v.shape[1])
                    found = left.project((_SQUARED * weighed) @ right.on_day)
                    fisher[share.place][rows.place, across.place] += found
        return [x, *fishers]

    def with_others(self, values: Values) -> list[Floats]:
        """Return the other components' X and Γ, and then their Γ with the columns, for ε = 1."""
        count, shapes = len(self._others), self._move_to(self._knots.choose(values))
        own, of_columns = shapes[self._others], shapes[list(self._columns.numbers)]
        x, fisher, cross = (
            np.zeros((*self._shape, count, *more))
            for more in [(), (count,), (self._columns.harmonics.size,)]
        )
        matched = self._matched.of(self._match_others, values)
        rows = zip(self._shares, self._seen, self._data, matched, strict=True)
        for share, seen, knots, (own_x, own_fisher, weighed) in rows:
            x[share.place] += 2 * np.einsum("af,af->a", own, own_x)
            fisher[share.place] += 2 * np.einsum("af,abf,bf->ab", own, own_fisher, own)
            radial = self._with_spectra(knots, of_columns, values)
            cross[share.place] += self._project(seen, radial, own[..., np.newaxis] * weighed)
        return [x, fisher, cross]

    def _match_others(self, values: Values) -> list[_Matched]:
        found = []
        for own in zip(*(piece.baselines for piece in self._pieces), strict=True):
            matched = [match_day(self._responses, overlap, values, day) for overlap, day in own]
            x, fisher = (np.concatenate(one, axis=-1) for one in zip(*matched, strict=True))
            weighed = [
                [self._on_day(day.weigh(one.by_order(overlap, values))) for one in self._responses]
                for overlap, day in own
            ]
            found.append(_Matched(x, fisher, np.concatenate(weighed, axis=1)))
        return found

    def _with_spectra(self, knots: _Knots, shapes: Floats, values: Values) -> list[list[Floats]]:
        def scaled(block: Block, radial: dict[Mode, Floats]) -> Floats:
            polarisation = self._columns.signals[block.spectrum].polarisation
            shares = polarisation.shares(knots.frequency, values).items()
            shape = shapes[block.spectrum]
            return np.hstack(
                [(share * shape)[:, np.newaxis] * radial[mode] for mode, share in shares]
            )

        parities = zip(self._columns.parities, knots.radial, strict=True)
        return [list(map(scaled, parity.blocks, radial)) for parity, radial in parities]

    def _project(
        self, seen: list[list[SeenHarmonics]], radial: list[list[Floats]], data: Complexes
    ) -> Floats:
        """Return X, of shape (row, column), of some wC of shape (row, knot, step)."""
        found = [
            harmonics.project((u.T @ np.ascontiguousarray(part(data, parity.odd))).T)
            for parity, *own in zip(self._columns.parities, seen, radial, strict=True)
            for harmonics, u in zip(*own, strict=True)
        ]
        return np.asarray(_ONCE * np.concatenate(found).T)

    def _on_day(self, moment: Complexes) -> Complexes:
        return in_time(central_orders(moment, self._columns.lmax) / self._steps, self._steps)

    def _move_to(self, chosen: Sequence[Choice]) -> Floats:
        """Take up these bands, and return the spectra on their knots."""
        if (pieces := [piece for piece, _ in chosen]) != self._pieces:
            self._pieces = pieces
            self._data = [self._join(pieces, number) for number in range(len(self._shares))]
            self._matched: Latest[list[_Matched]] = Latest(self._sky_names)
        return np.concatenate([shapes for _, shapes in chosen], axis=1)

    def _join(self, pieces: Sequence[Piece], number: int) -> _Knots:
        frequency = np.concatenate([piece.band.knots for piece in pieces])
        sums = [piece.baselines[number][1].sums for piece in pieces]
        weights = np.concatenate(
            [one.weight_moment[:, : 2 * self._columns.lmax + 1] for one in sums]
        )
        return _Knots(
            frequency,
            day_weights(weights, self._steps),
            np.concatenate([self._on_day(one.data_moment) for one in sums]),
            [[one.radial(frequency) for one in own] for own in self._seen[number]],
        )

"""Gaussian noise with given weights, drawn as its sums: E[D_m conj(D_m')] = W_{m'−m}.

Σ w|C|² is drawn too: the part that D fixes, plus a χ² for the cells' other freedoms.

Adding a signal, or drawing new noise, through the sidereal moments and with no segment read.
"""

import numpy as np

from stochpe.arrays import Complexes, Ints
from stochpe.errors import StochpeError
from stochpe.models.model import Model
from stochpe.physics.moments import EquivalentDay, Sums, central_orders, inner, weight_matrix
from stochpe.response.injected import Injected
from stochpe.response.overlap import Overlap
from stochpe.store.schema import Products, Record

#: Directions with less than this part of the largest eigenvalue hold only rounding error.
_NULL = 1e-13
#: This part of W₀ is added to it for Schur's recursion, as gaps in the day make W singular.
_RIDGE = 1e-11
_CELLS_AT_ONCE = 2**14


class Noise:
    """Draws by W's Hermitian square root, which costs orders³ a bin, once."""

    def __init__(self, sums: Sums) -> None:
        self._sums = sums
        values, self._vectors = np.linalg.eigh(weight_matrix(sums.weight_moment))
        self._has_noise = values > _NULL * values[:, -1:]
        self._sigma = np.sqrt(abs(values))

    def draw(self, random: np.random.Generator) -> Sums:
        white = _white(random, self._sums)
        # The Hermitian square root, unlike the eigenvectors, does not depend on LAPACK's choices.
        unit = np.einsum("fmi,fm->fi", self._vectors, white.conj()).conj() * self._has_noise
        moment = np.einsum("fmi,fi->fm", self._vectors, self._sigma * unit)
        return _with_power(self._sums, moment, unit, self._has_noise.sum(axis=1), random)


def draw_many_orders(sums: Sums, random: np.random.Generator) -> Sums:
    """Draw by W's Cholesky factor, which Schur's recursion gives for orders² a bin."""
    white = _white(random, sums)
    moment, total = np.zeros_like(white), sums.weight_moment[:, 0].real
    rank, filled = np.zeros(len(white), np.int64), np.flatnonzero(total > 0)
    for bins in np.array_split(filled, -(-filled.size * white.shape[1] // _CELLS_AT_ONCE) or 1):
        column = sums.weight_moment[bins].conj() / total[bins, np.newaxis]
        unit, rank[bins] = _times_cholesky(column.T.copy(), white[bins].T)
        moment[bins] = unit.T * np.sqrt(total[bins, np.newaxis])
    rank = np.minimum(rank, sums.cell_count)
    counted = np.arange(white.shape[1]) < rank[:, np.newaxis]
    drawn = _with_power(sums, moment, white * counted, rank, random)
    # Cells with a negative weight can leave W with no such factor.
    for bin in np.flatnonzero((rank == 0) & (sums.cell_count > 0)):
        again = Noise(sums.at(slice(bin, bin + 1))).draw(random)
        drawn.data_moment[bin], drawn.data_power[bin] = again.data_moment[0], again.data_power[0]
    return drawn


def weight_root(weight_moment: Complexes) -> Complexes:
    """Return an L for which L Lᴴ = W_{m'−m}, in one bin. Many draws can share it."""
    [matrix] = weight_matrix(weight_moment[np.newaxis])
    try:
        return np.linalg.cholesky(matrix + 100 * _RIDGE * matrix[0, 0] * np.eye(len(matrix)))
    except np.linalg.LinAlgError:  # some cells have a negative weight
        values, vectors = np.linalg.eigh(matrix)
        return vectors * np.sqrt(abs(values)) @ vectors.conj().T  # in which their phases cancel


def _times_cholesky(column: Complexes, white: Complexes) -> tuple[Complexes, Ints]:
    """Take a Toeplitz matrix's first column and some noise, both as (order, bin).

    Return the matrix's lower factor times the noise, and its rank, or 0 if it is not positive.
    """
    column[0] += _RIDGE
    other, total = column.copy(), np.zeros_like(column)
    rank, positive = np.zeros(column.shape[1], np.int64), np.ones(column.shape[1], bool)
    for order in range(len(total)):
        total[order:] += column * white[order]
        rank += column[0].real ** 2 > 1e3 * _RIDGE
        column, other = column[:-1], other[1:]
        if len(other):
            reflection = other[0] / column[0]
            positive &= abs(reflection) < 1
            reflection *= positive
            shrink = np.sqrt(1 - abs(reflection) ** 2)
            column -= reflection.conj() * other
            column *= 1 / shrink
            other *= shrink
            other -= reflection * column
    return total, rank * positive


def _white(random: np.random.Generator, sums: Sums) -> Complexes:
    bins, orders = sums.weight_moment.shape
    return random.standard_normal((bins, 2 * orders)).view(np.complex128) / np.sqrt(2)


def _with_power(
    sums: Sums, moment: Complexes, unit: Complexes, rank: Ints, random: np.random.Generator
) -> Sums:
    power = inner(unit, unit) + random.standard_gamma(np.maximum(sums.cell_count - rank, 0))
    return sums._replace(data_moment=moment, data_power=power)


def with_signal(products: Products, record: Record, model: Model) -> Products:
    """Return the products of the data with the model's mean CSD added to every cell."""
    frequency, orf, sums = products
    h = _cut(model, record).seen(Overlap(record.pair, frequency, orf, record.grid.step))
    h = central_orders(h, sums.reach.orders)
    added = EquivalentDay(sums).weigh(h)
    power = sums.data_power + inner(h, 2 * sums.data_moment + added)
    if not np.isfinite(power).all():
        raise StochpeError("The injected signal is not finite throughout the band. Check it.")
    return products._replace(
        sums=sums._replace(data_moment=sums.data_moment + added, data_power=power)
    )


def _cut(model: Model, record: Record) -> Injected:
    if not record.serves(model.lmax or 0):
        raise StochpeError(
            f"The injection has lmax {model.lmax}, but {record.baseline} was made with lmax "
            f"{record.lmax}. Lower it, or precompute again with --lmax {model.lmax}."
        )
    return Injected(
        model, record.lmax if model.lmax is None else model.lmax, record.full_resolution
    )

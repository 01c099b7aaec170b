"""Adding a signal to a store's data, or drawing new noise for it, with no segment read.

Both act on the sidereal moments. A signal h_m adds Σ_m' W_{m'−m} h_m' to D_m. Gaussian noise with
the data's weights is drawn as its moments, which have

    E[D_m conj(D_m')] = W_{m'−m}

Its Σ w|C|² is drawn too: the part that D fixes, plus a χ² for the cells' other degrees of freedom.
"""

import math

import numpy as np

from stochpe.arrays import Complexes, Ints
from stochpe.errors import StochpeError
from stochpe.models.model import Model, at_equinox, awaits_date
from stochpe.physics.moments import FoldedDay, Sums, central_orders, inner, weight_matrix
from stochpe.response.injected import Injected
from stochpe.response.overlap import Overlap
from stochpe.store.dates import dates_in, is_dated, no_date
from stochpe.store.schema import Products, Record

#: Eigenvectors of W with less than this part of the largest eigenvalue hold only rounding error.
_ROUNDING = 1e-13
#: This part of W₀ is added to it for Schur's recursion, as gaps in the day make W singular.
_RIDGE = 1e-11
#: That recursion takes about this many moments at once, over bins and orders.
_MOMENTS_AT_ONCE = 2**14


def with_signal(products: Products, record: Record, model: Model) -> Products:
    """Add a model's mean CSD to every cell of a chunk of data.

    With h the signal's sidereal orders, D gains Wh, and Σ w|C|² gains Re conj(h)·(2D + Wh).

    Parameters
    ----------
    products : Products
        Some bins of one baseline.
    record : Record
        That baseline's.
    model : Model
        With a number for every parameter.
    """
    sums = products.sums
    overlap = Overlap(record.pair, products.frequency, products.orf, record.grid.step)
    signal = central_orders(signal_to_inject(model, record).seen(overlap), sums.reach.orders)
    added = FoldedDay(sums).weigh(signal)
    data_power = sums.data_power + inner(signal, 2 * sums.data_moment + added)
    if not np.isfinite(data_power).all():
        raise StochpeError("The injected signal is not finite throughout the band. Check it.")
    sums = sums._replace(data_moment=sums.data_moment + added, data_power=data_power)
    return products._replace(sums=sums)


def signal_to_inject(model: Model, record: Record) -> Injected:
    """Return the signal to inject, cut at the model's ℓmax or else at the store's.

    One that is to be precessed, and states no date, gets this baseline's.
    """
    if not record.serves(model.lmax or 0):
        raise StochpeError(
            f"The injection has lmax {model.lmax}, but {record.baseline} was made with lmax "
            f"{record.lmax}. Lower it, or precompute again with --lmax {model.lmax}."
        )
    if awaits_date(model):
        if not is_dated(record):
            raise no_date(record.baseline)
        model = at_equinox(model, dates_in(record).mean)
    lmax = record.lmax if model.lmax is None else model.lmax
    return Injected(model, lmax, record.full_resolution)


class NoiseGenerator:
    """Draws noise as D = W^½ n, for white n.

    Diagonalising W costs orders³ in each bin, once for all draws. The Hermitian square root, unlike
    the eigenvectors, does not depend on LAPACK's choices, so a seed keeps its data.
    """

    def __init__(self, sums: Sums) -> None:
        self._sums = sums
        eigenvalues, self._vectors = np.linalg.eigh(weight_matrix(sums.weight_moment))
        self._has_noise = eigenvalues > _ROUNDING * eigenvalues[:, -1:]
        self._sigma = np.sqrt(abs(eigenvalues))

    def draw(self, random: np.random.Generator) -> Sums:
        """Return the sums, with new noise in place of their data."""
        white = _white_noise(random, self._sums)
        along_vectors = np.einsum("fmi,fm->fi", self._vectors, white.conj()).conj()
        along_vectors = along_vectors * self._has_noise
        data_moment = np.einsum("fmi,fi->fm", self._vectors, self._sigma * along_vectors)
        rank = self._has_noise.sum(axis=1)
        return _with_noise(self._sums, data_moment, along_vectors, rank, random)


def draw_many_orders(sums: Sums, random: np.random.Generator) -> Sums:
    """Draw noise as D = L n, for white n and the Cholesky factor L of W.

    W is a Toeplitz matrix, so Schur's recursion gives L for orders² in each bin. That suits a store
    of full resolution, which has hundreds of orders.

    Returns
    -------
    Sums
        With new noise in place of their data.
    """
    white = _white_noise(random, sums)
    n_bin, n_order = white.shape
    weight = sums.weight_moment[:, 0].real
    data_moment = np.zeros_like(white)
    rank = np.zeros(n_bin, np.int64)

    with_weight = np.flatnonzero(weight > 0)
    n_batch = max(math.ceil(with_weight.size * n_order / _MOMENTS_AT_ONCE), 1)
    for bins in np.array_split(with_weight, n_batch):
        column = sums.weight_moment[bins].conj() / weight[bins, np.newaxis]
        correlated, rank[bins] = _times_cholesky(column.T.copy(), white[bins].T)
        data_moment[bins] = correlated.T * np.sqrt(weight[bins, np.newaxis])

    rank = np.minimum(rank, sums.cell_count)
    is_used = np.arange(n_order) < rank[:, np.newaxis]
    drawn = _with_noise(sums, data_moment, white * is_used, rank, random)

    # Cells with a negative weight can leave W with no Cholesky factor.
    for index in np.flatnonzero((rank == 0) & (sums.cell_count > 0)):
        redrawn = NoiseGenerator(sums.at(slice(index, index + 1))).draw(random)
        drawn.data_moment[index] = redrawn.data_moment[0]
        drawn.data_power[index] = redrawn.data_power[0]
    return drawn


def weight_root(weight_moment: Complexes) -> Complexes:
    """Return an L for which L Lᴴ = W_{m'−m}, in one bin. Many draws can share it.

    Parameters
    ----------
    weight_moment : (n_order,) complex array
        W_k, from k = 0.

    Returns
    -------
    (n_order, n_order) complex array
    """
    [matrix] = weight_matrix(weight_moment[np.newaxis])
    try:
        return np.linalg.cholesky(matrix + 100 * _RIDGE * matrix[0, 0] * np.eye(len(matrix)))
    except np.linalg.LinAlgError:  # some cells have a negative weight
        # The eigenvectors' arbitrary phases cancel in the Hermitian square root.
        eigenvalues, vectors = np.linalg.eigh(matrix)
        return vectors * np.sqrt(abs(eigenvalues)) @ vectors.conj().T


def _times_cholesky(column: Complexes, white: Complexes) -> tuple[Complexes, Ints]:
    """Multiply noise by the lower Cholesky factor of a Toeplitz matrix, by Schur's recursion.

    Each step turns `column` into the factor's next column, by a hyperbolic rotation against a
    second vector, so the factor is never held whole.

    Parameters
    ----------
    column : (n_order, n_bin) complex array
        The first column of each bin's matrix, which starts with 1. It is overwritten.
    white : (n_order, n_bin) complex array

    Returns
    -------
    product : (n_order, n_bin) complex array
    rank : (n_bin,) int array
        That of each matrix, or 0 if it is not positive.
    """
    n_order, n_bin = column.shape
    column[0] += _RIDGE
    second = column.copy()
    product = np.zeros_like(column)
    rank = np.zeros(n_bin, np.int64)
    is_positive = np.ones(n_bin, bool)
    for order in range(n_order):
        product[order:] += column * white[order]
        rank += column[0].real ** 2 > 1e3 * _RIDGE
        if order == n_order - 1:
            break
        column = column[:-1]
        second = second[1:]
        reflection = second[0] / column[0]
        is_positive &= abs(reflection) < 1
        reflection *= is_positive
        shrink = np.sqrt(1 - abs(reflection) ** 2)
        column -= reflection.conj() * second
        column *= 1 / shrink
        second *= shrink
        second -= reflection * column
    return product, np.where(is_positive, rank, 0)


def _white_noise(random: np.random.Generator, sums: Sums) -> Complexes:
    """Return complex Gaussians of variance 1, as (frequency, order)."""
    n_bin, n_order = sums.weight_moment.shape
    return random.standard_normal((n_bin, 2 * n_order)).view(np.complex128) / np.sqrt(2)


def _with_noise(
    sums: Sums, data_moment: Complexes, white: Complexes, rank: Ints, random: np.random.Generator
) -> Sums:
    """Put a drawn D in the sums, and draw the rest of Σ w|C|².

    `white` holds the `rank` Gaussians that went into each bin's D, and is zero otherwise.
    """
    of_other_cells = random.standard_gamma(np.maximum(sums.cell_count - rank, 0))
    return sums._replace(data_moment=data_moment, data_power=inner(white, white) + of_other_cells)

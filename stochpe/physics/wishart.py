"""The noise of all baselines' cells together, when a signal adds to the detectors' own.

With S_ab = ⟨(2/τ) conj(s̃_a) s̃_b⟩ for detectors a and b, a cell is the mean of ν = τΔf outer
products, for which

    E[δC_ab conj(δC_cd)] = S_ac S_db / ν

So δC = L H L† / √ν, where S = L L†, and H is Hermitian with independent elements of variance 1.
Matrices here have the detectors as their first two axes, and the cells along the others.
"""

import numpy as np

from stochpe.arrays import Complexes, Floats


def lower_root(matrix: Complexes) -> tuple[Complexes, float]:
    """Return the Cholesky factor L, with L L† = S, of every cell at once.

    Parameters
    ----------
    matrix : (n_detector, n_detector, ...) complex array
        S. Only its lower triangle is read.

    Returns
    -------
    root : complex array of the same shape
        L. A column whose pivot is not positive is zero.
    least_pivot : float
        Over all cells. It is negative if some S is not a covariance.
    """
    root = np.zeros_like(matrix)
    least_pivot = np.inf
    for j in range(len(matrix)):
        column = matrix[j:, j] - np.einsum("ik...,k...->i...", root[j:, :j], root[j, :j].conj())
        pivot = column[0].real
        root[j:, j] = column * np.where(pivot > 0, pivot, np.inf) ** -0.5
        least_pivot = min(least_pivot, pivot.min())
    return root, float(least_pivot)


def deviation(first: Complexes, second: Complexes, normal: Floats) -> Complexes:
    """Return √ν δC_ab = (L H L†)_ab, for H = ((1 + i) G + (1 − i) Gᵀ) / 2.

    Parameters
    ----------
    first, second : (n_detector, ...) complex arrays
        Rows a and b of L.
    normal : (n_detector, n_detector, ...) array
        G, of independent standard normal draws. All baselines must be given the same.

    Returns
    -------
    (...) complex array, in the units of S
    """
    with_g = np.zeros(normal.shape[2:], np.complex128)
    with_g_transposed = with_g
    # These plain products are several times quicker than einsum's. L is zero above its diagonal.
    conjugates = [(j, l_bj.conj()) for j, l_bj in enumerate(second) if l_bj.any()]
    for i, l_ai in enumerate(first):
        if l_ai.any():
            with_g = with_g + l_ai * sum(normal[i, j] * conj for j, conj in conjugates)
            with_g_transposed = with_g_transposed + l_ai * sum(
                normal[j, i] * conj for j, conj in conjugates
            )
    return ((1 + 1j) * with_g + (1 - 1j) * with_g_transposed) / 2


def variance(weights: Complexes, spectra: Complexes) -> Floats:
    """Return ν Var(Σ_ab A_ab δC_ab) = tr(Aᵀ S Aᵀ S).

    Parameters
    ----------
    weights, spectra : (n_detector, n_detector, ...) complex arrays
        A and S, both Hermitian.

    Returns
    -------
    (...) array
    """
    product = np.einsum("ba...,bc...->ac...", weights, spectra)
    return np.asarray(np.einsum("ac...,ca...->...", product, product).real)

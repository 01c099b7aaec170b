"""The noise of all baselines' cells together, when a signal adds to the detectors' own.

With S_ab = ⟨(2/τ) conj(s̃_a) s̃_b⟩, a cell is the mean of ν = τΔf outer products, for which

    E[δC_ab conj(δC_cd)] = S_ac S_db / ν

So δC = L H L† / √ν, where S = L L†, and H is Hermitian with independent elements of variance 1.
Matrices here have the detectors as their first two axes.
"""

import numpy as np

from stochpe.arrays import Complexes, Floats


def lower_root(matrix: Complexes) -> tuple[Complexes, float]:
    """Return L from a lower triangle, and the least pivot. One below zero is taken as zero."""
    root, least = np.zeros_like(matrix), np.inf
    for j in range(len(matrix)):
        column = matrix[j:, j] - np.einsum("ik...,k...->i...", root[j:, :j], root[j, :j].conj())
        pivot = column[0].real
        root[j:, j] = column * np.where(pivot > 0, pivot, np.inf) ** -0.5
        least = min(least, pivot.min())
    return root, float(least)


def deviation(first: Complexes, second: Complexes, normal: Floats) -> Complexes:
    """Return (L H L†)_ab from rows a and b of L, for H = ((1 + i) G + (1 − i) Gᵀ) / 2."""
    straight = turned = np.zeros(normal.shape[2:], np.complex128)
    # These plain products are several times quicker than einsum's. L is zero above its diagonal.
    others = [(j, one.conj()) for j, one in enumerate(second) if one.any()]
    for i, one in enumerate(first):
        if one.any():
            straight = straight + one * sum(normal[i, j] * other for j, other in others)
            turned = turned + one * sum(normal[j, i] * other for j, other in others)
    return ((1 + 1j) * straight + (1 - 1j) * turned) / 2


def variance(weights: Complexes, spectra: Complexes) -> Floats:
    """Return ν times the variance of Σ_ab A_ab δC_ab, for Hermitian A and S."""
    product = np.einsum("ba...,bc...->ac...", weights, spectra)
    return np.asarray(np.einsum("ac...,ca...->...", product, product).real)

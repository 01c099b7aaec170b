"""Integrals over real coefficients r, with ln L = y·r − ½ r·Γr and a Gaussian prior of variances S:

    ln ∫ = ½ y·(S⁻¹ + Γ)⁻¹y − ½ ln det(1 + SΓ)

Only 1 + S^½ Γ S^½ is factorised. It has no eigenvalue below 1, however singular Γ is.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.linalg import lapack

from stochpe.arrays import Floats
from stochpe.physics.harmonics import Coefficients

#: Γ is good to about this part of its size. So much is added to it, lest it have a negative side.
ROUNDING = 1e-14


class Sums(NamedTuple):
    """y and Γ. y is a sum of rows, each times a number c that is given later."""

    rows: Floats
    fisher: Floats


class Integral(NamedTuple):
    """½ c·Qc − ½ `log_det`."""

    quadratic: Floats
    log_det: float

    def plus(self, other: "Integral") -> "Integral":
        return Integral(self.quadratic + other.quadratic, self.log_det + other.log_det)

    def at(self, c: Floats) -> float:
        return float(c @ self.quadratic @ c - self.log_det) / 2


def integrate(sums: Sums, variance: Floats) -> Integral:
    lower = _factorise(sums.fisher, root := np.sqrt(variance))
    whitened = lapack.dtrtrs(lower, (sums.rows * root).T, lower=True)[0]
    return Integral(whitened.T @ whitened, _log_det(lower))


def screen(sums: Sums, variance: Floats) -> tuple[Integral, Sums]:
    """Integrate out one sky, and return also what is left for another: (1 + ΓS)⁻¹ times y and Γ."""
    lower = _factorise(sums.fisher, root := np.sqrt(variance))
    both, count = np.concatenate([sums.rows, sums.fisher]), len(sums.rows)
    solved = lapack.dpotrs(lower, (both * root).T, lower=True)[0].T
    # Where S > 0 this form takes no difference of large numbers.
    left = solved / np.where(unscreened := root == 0, 1.0, root)
    if unscreened.any():
        left[:, unscreened] = both[:, unscreened] - (solved * root) @ sums.fisher[:, unscreened]
    quadratic = solved[:count] @ (sums.rows * root).T
    return Integral(quadratic, _log_det(lower)), Sums(left[:count], left[count:])


def posterior(y: Floats, fisher: Floats, variance: Floats) -> Coefficients:
    """Return r, whose covariance is (S⁻¹ + Γ)⁻¹."""
    lower = _factorise(fisher, root := np.sqrt(variance))
    spread = (np.tril(lapack.dtrtri(lower, lower=True)[0]) * root).T
    return Coefficients(spread @ (y @ spread), spread)


@dataclass(frozen=True, eq=False)
class Diagonal:
    """The integral for S = ε² S₀, in the eigenvectors of S₀^½ Γ S₀^½. An ε costs O(modes)."""

    eigenvalues: Floats
    rows: Floats

    @classmethod
    def of(cls, parts: list[tuple[Sums, Floats]]) -> "Diagonal":
        """Take independent parts, each with its S₀."""
        eigenvalues, rows = [], []
        for sums, variance in parts:
            root = np.sqrt(variance[used := variance > 0])
            scaled = sums.fisher[np.ix_(used, used)] * np.outer(root, root)
            values, vectors = np.linalg.eigh(np.nan_to_num(scaled))
            eigenvalues.append(values.clip(0) + ROUNDING * np.max(scaled, initial=0))
            rows.append((sums.rows[:, used] * root) @ vectors)
        return cls(np.concatenate(eigenvalues), np.concatenate(rows, axis=1))

    def at(self, c: Floats, epsilon: Floats | float) -> Floats:
        square = np.square(epsilon)
        excess = np.multiply.outer(square, self.eigenvalues)
        gain = np.dot(1 / (1 + excess), np.square(c @ self.rows))
        return np.asarray(square * gain - np.log1p(excess).sum(axis=-1)) / 2

    def residual(self, c: Floats, epsilon: Floats) -> Floats:
        """Return the same less a constant, which keeps its precision however loud the sky."""
        excess = np.multiply.outer(np.square(epsilon), self.eigenvalues)
        misfit = np.dot(1 / (1 + excess), np.square(c @ self.rows) / self.eigenvalues)
        return -np.asarray(misfit + np.log1p(excess).sum(axis=-1)) / 2


def _factorise(fisher: Floats, root: Floats) -> Floats:
    """Return the Cholesky factor of 1 + S^½ Γ S^½, in the lower triangle."""
    for ridge in ROUNDING * 1000.0 ** np.arange(5):
        matrix = fisher * root
        matrix *= root[:, np.newaxis]
        diagonal = np.einsum("ii->i", matrix)
        diagonal += 1 + ridge * diagonal.max(initial=0) * (ridge > ROUNDING) + ROUNDING * diagonal
        lower, failed = lapack.dpotrf(matrix.T, lower=True, clean=False, overwrite_a=True)
        if not failed:
            return np.asarray(lower)
    return np.full_like(fisher, np.nan)  # which the engines refuse


def _log_det(lower: Floats) -> float:
    return 2 * float(np.log(lower.diagonal()).sum())

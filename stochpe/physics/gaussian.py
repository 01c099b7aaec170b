"""Gaussian integrals over the real coefficients r of a random sky.

With ln L = y·r − ½ r·Γr, and a Gaussian prior of zero mean and diagonal covariance S,

    ln ∫ L(r) p(r) dr = ½ y·(S⁻¹ + Γ)⁻¹y − ½ ln det(1 + SΓ)

y is the dirty map and Γ the Fisher matrix. Only 1 + S^½ Γ S^½ is factorised: it has no eigenvalue
below 1, however singular Γ is.

A model's other components change y, linearly in their amplitudes. So y is held as rows, with
y = c @ rows for c = (1, those amplitudes), and one integral serves for any c.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.linalg import lapack

from stochpe.arrays import Floats
from stochpe.physics.harmonics import Coefficients

#: Γ is good to about this part of its size. So much is added to it, lest it have a negative side.
ROUNDING = 1e-14
#: What is added to a matrix's diagonal, as a part of its largest element, until it factorises.
_RIDGES = (0.0, *(ROUNDING * 1000.0 ** np.arange(1, 5)))


class DirtyMap(NamedTuple):
    """The dirty map y and the Fisher matrix Γ."""

    #: Of shape (n_row, n_mode), such that y = c @ rows.
    rows: Floats
    #: Of shape (n_mode, n_mode).
    fisher: Floats


class Integral(NamedTuple):
    """The logarithm of the integral as a function of c: ½ c·Qc − ½ `log_det`."""

    #: Q, of shape (n_row, n_row).
    quadratic: Floats
    #: ln det(1 + SΓ).
    log_det: float

    def plus(self, other: "Integral") -> "Integral":
        """Return the integral over this sky's coefficients and over an independent set."""
        return Integral(self.quadratic + other.quadratic, self.log_det + other.log_det)

    def at(self, c: Floats) -> float:
        return float(c @ self.quadratic @ c - self.log_det) / 2


def integrate(sums: DirtyMap, variance: Floats) -> Integral:
    """Integrate out a sky.

    With L Lᵀ = 1 + S^½ Γ S^½,  y·(S⁻¹ + Γ)⁻¹y = |L⁻¹ S^½ y|²  and  det(1 + SΓ) = (det L)².

    Parameters
    ----------
    sums : y and Γ
    variance : (n_mode,) array
        The diagonal of S, which may have zeros.
    """
    root = np.sqrt(variance)
    lower = _factorise(sums.fisher, root)
    whitened = lapack.dtrtrs(lower, (sums.rows * root).T, lower=True)[0]
    return Integral(whitened.T @ whitened, _log_det(lower))


def screen(sums: DirtyMap, variance: Floats) -> tuple[Integral, DirtyMap]:
    """Integrate out one sky, and return also what is left for another on the same modes.

    The first sky is noise to the second, which sees

        y' = (1 + ΓS)⁻¹ y,      Γ' = (1 + ΓS)⁻¹ Γ

    Parameters
    ----------
    sums : y and Γ
    variance : (n_mode,) array
        The diagonal of the first sky's S, which may have zeros.

    Returns
    -------
    The integral over the first sky, and the sums y' and Γ'.
    """
    root = np.sqrt(variance)
    lower = _factorise(sums.fisher, root)
    row_count = len(sums.rows)
    stacked = np.concatenate([sums.rows, sums.fisher])
    solved = lapack.dpotrs(lower, (stacked * root).T, lower=True)[0].T
    # Where S > 0, (1 + ΓS)⁻¹ = S^−½ (L Lᵀ)⁻¹ S^½, which takes no difference of large numbers.
    no_power = root == 0
    screened = solved / np.where(no_power, 1.0, root)
    if no_power.any():
        # Elsewhere, (1 + ΓS)⁻¹ = 1 − Γ S^½ (L Lᵀ)⁻¹ S^½.
        screened[:, no_power] = stacked[:, no_power] - (solved * root) @ sums.fisher[:, no_power]
    quadratic = solved[:row_count] @ (sums.rows * root).T
    return Integral(quadratic, _log_det(lower)), DirtyMap(
        screened[:row_count], screened[row_count:]
    )


def posterior(y: Floats, fisher: Floats, variance: Floats) -> Coefficients:
    """Return the posterior of r: its covariance is Σ = (S⁻¹ + Γ)⁻¹, and its mean Σy.

    Parameters
    ----------
    y : (n_mode,) array
    fisher : (n_mode, n_mode) array
    variance : (n_mode,) array
        The diagonal of S, which may have zeros.
    """
    root = np.sqrt(variance)
    lower = _factorise(fisher, root)
    inverse = np.tril(lapack.dtrtri(lower, lower=True)[0])
    spread = (inverse * root).T
    return Coefficients(spread @ (y @ spread), spread)


@dataclass(frozen=True, eq=False)
class Diagonal:
    """The integral for S = ε² S₀, where only the amplitude ε varies. Each ε costs O(n_mode).

    With λ_k the eigenvalues of S₀^½ Γ S₀^½, and z_k the parts of S₀^½ y along its eigenvectors,

        ln ∫ = ½ Σ_k [ε² z_k² / (1 + ε² λ_k) − ln(1 + ε² λ_k)]
    """

    #: λ, of shape (n_mode,).
    eigenvalues: Floats
    #: Of shape (n_row, n_mode), such that z = c @ rows.
    rows: Floats

    @classmethod
    def of(cls, parts: list[tuple[DirtyMap, Floats]]) -> "Diagonal":
        """Take independent sets of coefficients, each with the diagonal of its S₀."""
        eigenvalues = []
        rows = []
        for sums, variance in parts:
            has_power = variance > 0
            root = np.sqrt(variance[has_power])
            scaled = sums.fisher[np.ix_(has_power, has_power)] * np.outer(root, root)
            values, vectors = np.linalg.eigh(np.nan_to_num(scaled))
            eigenvalues.append(values.clip(0) + ROUNDING * np.max(scaled, initial=0))
            rows.append((sums.rows[:, has_power] * root) @ vectors)
        return cls(np.concatenate(eigenvalues), np.concatenate(rows, axis=1))

    def at(self, c: Floats, epsilon: Floats | float) -> Floats:
        """Return ln ∫, in the shape of `epsilon`."""
        square = np.square(epsilon)
        signal_to_noise = np.multiply.outer(square, self.eigenvalues)
        gain = np.dot(1 / (1 + signal_to_noise), np.square(c @ self.rows))
        return np.asarray(square * gain - np.log1p(signal_to_noise).sum(axis=-1)) / 2

    def residual(self, c: Floats, epsilon: Floats) -> Floats:
        """Return ln ∫ less the constant ½ Σ z²/λ. This keeps its precision however loud the sky.

        −½ Σ_k [z_k² / (λ_k (1 + ε² λ_k)) + ln(1 + ε² λ_k)]
        """
        signal_to_noise = np.multiply.outer(np.square(epsilon), self.eigenvalues)
        misfit = np.dot(1 / (1 + signal_to_noise), np.square(c @ self.rows) / self.eigenvalues)
        return -np.asarray(misfit + np.log1p(signal_to_noise).sum(axis=-1)) / 2


def _factorise(fisher: Floats, root: Floats) -> Floats:
    """Return the Cholesky factor L of 1 + S^½ Γ S^½, in the lower triangle. `root` is S^½."""
    for ridge in _RIDGES:
        matrix = fisher * root
        matrix *= root[:, np.newaxis]
        diagonal = np.einsum("ii->i", matrix)  # a view, which can be written to
        diagonal += 1 + ridge * diagonal.max(initial=0) + ROUNDING * diagonal
        lower, failed = lapack.dpotrf(matrix.T, lower=True, clean=False, overwrite_a=True)
        if not failed:
            return np.asarray(lower)
    return np.full_like(fisher, np.nan)  # which the engines refuse


def _log_det(lower: Floats) -> float:
    """Return ln det(L Lᵀ)."""
    return 2 * float(np.log(lower.diagonal()).sum())

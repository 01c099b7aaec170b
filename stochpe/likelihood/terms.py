"""Terms of the log likelihood ratio. Each is a quadratic in the signal, 2A − B.

For a loud signal A and B reach 1e16, where float64 steps by 2. So each term is also offered as a
constant `offset` plus a `residual` that is small near the best fit, and keeps its precision there.
"""

from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np
from numpy.typing import NDArray
from scipy.special import log_ndtr

from stochpe.arrays import Floats

#: Directions with less than this part of the largest eigenvalue hold only rounding error.
_NULL = 1e-14
#: OpenBLAS takes a dot product up to this length on one thread.
_UNTHREADED = 10_000
#: A signal, in the form that one kind of term takes.
Seen = NDArray


class Term(Protocol):
    """It takes the signal in a form of its own, which is linear in the amplitudes."""

    @property
    def offset(self) -> float: ...

    @property
    def calibration(self) -> float:
        """The fractional error of the calibration that is integrated out of this term."""

    def products(self, signal: Seen) -> tuple[float, float]:
        """Return A and B."""

    def residual(self, signal: Seen) -> float:
        """Return 2A − B − offset."""


@dataclass(eq=False)
class SumOfSquares:
    """A term of the form |y|² − |RΩ − y|², whose signal is RΩ."""

    whitened: Floats
    offset: float
    calibration: float

    def signal(self, omega: Floats) -> Floats:
        """Return RΩ, for Ω of shape (sky, frequency)."""
        raise NotImplementedError

    def products(self, signal: Floats) -> tuple[float, float]:
        return _dot(signal, self.whitened), _dot(signal, signal)

    def residual(self, signal: Floats) -> float:
        misfit = signal - self.whitened
        return -_dot(misfit, misfit)


@dataclass(eq=False)
class FixedSkies(SumOfSquares):
    """Σ_f (2 Ω·x − Ω·F Ω), with F = RᵀR and x = Rᵀy. It costs O(frequencies)."""

    #: R(row, component, frequency), beside y(row, frequency).
    root: Floats

    @classmethod
    def of(cls, x: Floats, fisher: Floats, calibration: float) -> "FixedSkies":
        """Take x(frequency, component) and F(frequency, component, component)."""
        # The components may be of very different sizes, so each is taken in units of its own.
        size = np.sqrt(abs(np.einsum("faa->fa", fisher)))
        size[size == 0] = 1
        values, vectors = np.linalg.eigh(fisher / size[:, np.newaxis] / size[..., np.newaxis])
        scale = np.sqrt(np.where(values > _NULL * values[:, -1:], values, 0.0).clip(0))
        along = np.einsum("fai,fa->fi", vectors, x / size)
        whitened = np.divide(along, scale, out=np.zeros_like(along), where=scale > 0).T.copy()
        root = (size[..., np.newaxis] * vectors * scale[:, np.newaxis, :]).T.copy()
        return cls(whitened, float(np.sum(whitened**2)), calibration, root)

    def signal(self, omega: Floats) -> Floats:
        if len(omega) == 1:
            return self.root[0] * omega
        return np.einsum("iaf,af->if", self.root, omega)


@dataclass(frozen=True)
class Totals:
    """A term whose A and B are worked out whole. Rounding leaves it good to 1e-15 of them."""

    calibration: float
    offset: float = 0.0

    @staticmethod
    def signal(a: float | Floats, b: float | Floats) -> Floats:
        return np.array([a, np.sqrt(np.maximum(b, 0.0))])

    def products(self, signal: Floats) -> tuple[float, float]:
        return signal[0], signal[1] ** 2

    def residual(self, signal: Floats) -> float:
        return 2 * signal[0] - signal[1] ** 2


def calibrated(a: Any, b: Any, sigma: float) -> tuple[Any, Any]:
    """Integrate exp(2λA − λ²B) over a Gaussian prior on λ > 0, of mean 1 and width `sigma`.

    Return the most probable λ, and what to add to the exponent at that λ to get the integral's log.
    """
    narrowing = 1 + 2 * sigma**2 * b
    scale = (1 + 2 * sigma**2 * a) / narrowing
    positive_part = log_ndtr(scale * np.sqrt(narrowing) / sigma) - log_ndtr(1 / sigma)
    return scale, positive_part - ((scale - 1) / sigma) ** 2 / 2 - np.log(narrowing) / 2


def _dot(one: Floats, other: Floats) -> float:
    if one.size <= _UNTHREADED:
        return float(np.vdot(one, other))
    # BLAS's threads would cost more than they save here, and would change the last bits.
    return float(np.einsum("if,if->", one, other))

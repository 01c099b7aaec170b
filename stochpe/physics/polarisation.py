"""The antenna product of each polarisation, from the detectors' tensors d₁ and d₂.

With a = d₁n̂, b = d₂n̂, p = n̂·a and q = n̂·b, all are polynomials in n̂ of degree 4 or less.
"""

from collections.abc import Callable, Mapping
from functools import lru_cache
from typing import Literal

import numpy as np

from stochpe.arrays import Complexes, Floats
from stochpe.physics.detectors import Baseline

Mode = Literal["tensor", "vector", "scalar", "circular"]
#: How much of each mode's overlap a signal has, at all frequencies or at each.
Shares = Mapping[Mode, Floats | float]
#: A mode's antenna product is this times `antenna_product`.
PHASES: dict[Mode, complex] = {"tensor": 1, "vector": 1, "scalar": 1, "circular": 1j}
ANTENNA_DEGREE = 4


@lru_cache(maxsize=64)
def geometry(baseline: Baseline) -> tuple[Floats, Floats, Floats]:
    """Return d₁, d₂ and the separation, which every sample of a fit may need."""
    return baseline.first.tensor, baseline.second.tensor, baseline.separation


def antenna_product(baseline: Baseline, direction: Floats, mode: Mode = "tensor") -> Floats:
    d1, d2, _ = geometry(baseline)
    a, b = direction @ d1, direction @ d2
    pq = np.vecdot(direction, a) * np.vecdot(direction, b)
    match mode:
        case "tensor":  # ½ (F₁⁺F₂⁺ + F₁^×F₂^×)
            return np.asarray(np.trace(d1 @ d2) - 2 * np.vecdot(a, b) + pq / 2)
        case "vector":  # ½ (F₁ˣF₂ˣ + F₁ʸF₂ʸ)
            return np.asarray(2 * (np.vecdot(a, b) - pq))
        case "scalar":  # ½ (F₁ᵇF₂ᵇ + F₁ˡF₂ˡ), with Fˡ = −Fᵇ as in LAL
            return np.asarray(pq)
        case "circular":  # ½ (F₁^×F₂⁺ − F₁⁺F₂^×)
            commutator = d1 @ d2 - d2 @ d1
            return np.asarray(
                np.vecdot(direction, commutator[[1, 2, 0], [2, 0, 1]] - np.cross(a, b))
            )


def mixed(shares: Shares, response: Callable[[Mode], Complexes]) -> Complexes:
    """Add up the modes' responses, whose last axis but one is the frequency."""
    if len(shares) == 1:
        return response(*shares)
    return np.asarray(sum(np.reshape(share, (-1, 1)) * response(m) for m, share in shares.items()))

"""The antenna product of each polarisation, from the detectors' tensors d₁ and d₂.

With a = d₁n̂, b = d₂n̂, p = n̂·a and q = n̂·b, all are polynomials in n̂ of degree 4 or less.
"""

from collections.abc import Callable, Mapping
from typing import Literal

import numpy as np

from stochpe.arrays import Complexes, Floats

Mode = Literal["tensor", "vector", "scalar", "circular"]
#: How much of each mode's overlap a signal has, at all frequencies or at each.
Shares = Mapping[Mode, Floats | float]


def mixed(shares: Shares, response: Callable[[Mode], Complexes]) -> Complexes:
    """Add up the modes' responses, whose last axis but one is the frequency."""
    if len(shares) == 1:
        return response(*shares)
    return np.asarray(sum(np.reshape(share, (-1, 1)) * response(m) for m, share in shares.items()))

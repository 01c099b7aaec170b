"""The polarisations of a background. Each has an overlap function of its own."""

from collections.abc import Callable, Mapping
from typing import Literal

import numpy as np

from stochpe.arrays import Complexes, Floats

#: "circular" is Stokes V of the tensor modes, which a signal has only beside "tensor".
Mode = Literal["tensor", "vector", "scalar", "circular"]
#: How much of each mode's overlap a signal has, at all frequencies or at each.
Shares = Mapping[Mode, Floats | float]


def mixed(shares: Shares, response: Callable[[Mode], Complexes]) -> Complexes:
    """Return the response to a mixture of polarisations, such as γ_I + Π γ_V.

    Parameters
    ----------
    shares
        That of a lone mode is 1.
    response
        Returns one mode's response, of shape (..., n_frequency, n).
    """
    if len(shares) == 1:
        [mode] = shares
        return response(mode)
    parts = [np.reshape(share, (-1, 1)) * response(mode) for mode, share in shares.items()]
    return np.asarray(sum(parts))

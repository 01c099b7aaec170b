"""Terms of the log likelihood ratio. Each is a quadratic in the signal h:

    ln L − ln L_noise = 2A − B,      A = ⟨h, D⟩,      B = ⟨h, Wh⟩

A baseline with a calibration error has a term of its own. For a loud signal A and B reach 1e16,
where float64 steps by 2. So a term is also offered as a constant `offset` plus a `residual` that is
small near the best fit, and keeps its precision there.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.special import log_ndtr

#: Above this log ratio, its rounding passes 1e-10, and the residual is worked out directly.
LOUD = 1e6


@dataclass(slots=True)
class Parabola:
    """One sample's term, as a function of a factor λ on its signal: 2λA − λ²B."""

    a: float
    b: float
    #: The residual at the best λ, which is A/B. It is given only if the data is `LOUD`.
    misfit: float | None = None

    def scaled(self, factor: float) -> "Parabola":
        return Parabola(factor * self.a, factor * factor * self.b, self.misfit)


@dataclass(frozen=True)
class Term:
    #: The fractional error of the calibration that is integrated out of this term.
    calibration: float
    offset: float = 0.0

    def ratio(self, parabola: Parabola) -> float:
        """Return ln L − ln L_noise."""
        if not self.calibration:
            return 2 * parabola.a - parabola.b
        scale, cost = calibrated(parabola.a, parabola.b, self.calibration)
        return float(scale * (2 * parabola.a - scale * parabola.b) + cost)

    def residual(self, parabola: Parabola) -> float:
        """Return the ratio less `offset`, precise however loud the signal."""
        if parabola.misfit is None or not 0 < parabola.b < np.inf:
            return self.ratio(parabola) - self.offset
        scale, cost = 1.0, 0.0
        if self.calibration:
            scale, cost = calibrated(parabola.a, parabola.b, self.calibration)
        distance = scale - parabola.a / parabola.b
        return float(parabola.misfit - parabola.b * distance * distance + cost)


def calibrated(a: Any, b: Any, sigma: float) -> tuple[Any, Any]:
    """Integrate exp(2λA − λ²B) over a Gaussian prior on λ > 0, of mean 1 and width `sigma`.

    Parameters
    ----------
    a, b : floats, or arrays of one shape

    Returns
    -------
    scale
        The most probable λ, (1 + 2σ²A) / (1 + 2σ²B).
    cost
        What to add to the exponent at that λ, to get the integral's logarithm.
    """
    narrowing = 1 + 2 * sigma**2 * b
    scale = (1 + 2 * sigma**2 * a) / narrowing
    positive_part = log_ndtr(scale * np.sqrt(narrowing) / sigma) - log_ndtr(1 / sigma)
    return scale, positive_part - ((scale - 1) / sigma) ** 2 / 2 - np.log(narrowing) / 2

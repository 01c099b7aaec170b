"""The true times of gwfolding's sidereal bins.

It cuts the day into a whole number of bins, but stamps them half a segment apart. With 192 s
segments the 898 bins are 95.951 s long and the stamps 96 s apart, so the last is 44 s late.
"""

import numpy as np

from stochpe.arrays import Floats
from stochpe.physics.sidereal import SIDEREAL_DAY, sidereal_angle

#: The formats that hold gwfolding's stamps.
FORMATS = ("FSID frames", "PyStoch HDF5")
#: Stamps may have been rounded to whole seconds.
_SECONDS_OFF_STEP = 1.0


def drift_in_a_day(step: float) -> float:
    """Return the seconds by which stamps that are `step` apart are late at the day's end."""
    return _bins_in_a_day(step) * step - SIDEREAL_DAY


def lateness(stamps: Floats, step: float) -> Floats | None:
    """Return the seconds by which each bin's middle is stamped late, if they are gwfolding's."""
    seconds = sidereal_angle(stamps) * SIDEREAL_DAY / (2 * np.pi)
    bins = _bins_in_a_day(step)
    latest = seconds.max()
    wrapped = abs(_off_step(seconds + SIDEREAL_DAY - latest, step))
    unwrapped = abs(_off_step(seconds - latest, step))
    # The last bin's stamp falls early in the next day.
    seconds = seconds + SIDEREAL_DAY * ((seconds < step) & (wrapped < unwrapped))
    misfit = abs(_off_step(seconds - latest, step)).max()
    true_misfit = abs(_off_step(seconds - latest, SIDEREAL_DAY / bins)).max()
    if misfit > min(true_misfit + 1e-3, _SECONDS_OFF_STEP):
        return None
    # A bin holds the segments that start in it, and their middles are a step later.
    return (np.round(seconds / step) - 1) * drift_in_a_day(step) / bins


def _bins_in_a_day(step: float) -> int:
    return max(round(SIDEREAL_DAY / step), 1)


def _off_step(seconds: Floats, step: float) -> Floats:
    return (seconds + step / 2) % step - step / 2

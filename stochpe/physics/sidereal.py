"""The Earth's rotation angle, and the folding of a run onto one sidereal day.

The true times of gwfolding's sidereal bins.

It cuts the day into a whole number of bins, but stamps them half a segment apart. With 192 s
segments the 898 bins are 95.951 s long and the stamps 96 s apart, so the last is 44 s late.
"""

import lal
import numpy as np

from stochpe.arrays import Floats, Ints

SIDEREAL_DAY = 86164.09053
#: A GPS time that no leap second follows within two days.
_STAND_IN_EPOCH = 1238166018.0


def sidereal_angle(gps: Floats) -> Floats:
    """Return φ_t, the Greenwich mean sidereal angle in [0, 2π), at each GPS time."""
    unwrapped = map(lal.GreenwichMeanSiderealTime, gps.tolist())
    with lal.no_swig_redirect_standard_output_error():
        return np.fromiter(unwrapped, np.float64, gps.size) % (2 * np.pi)


def stand_in_times(angle: Floats) -> Floats:
    """Return the GPS times, within one fixed sidereal day, that have these sidereal angles."""
    to_midnight = 2 * np.pi - sidereal_angle(np.array([_STAND_IN_EPOCH]))[0]
    return _STAND_IN_EPOCH + SIDEREAL_DAY * (to_midnight + angle) / (2 * np.pi)


def times_at_sidereal_seconds(seconds: Floats) -> Floats:
    """Return stand-in GPS times for Greenwich sidereal times, in seconds since any 0 h."""
    return stand_in_times(2 * np.pi * (seconds / SIDEREAL_DAY % 1))


def degrees_apart(gps: float, other: float) -> float:
    """Return the angle, up to 180°, by which the Earth at one time is turned from another."""
    one, two = sidereal_angle(np.array([gps, other]))
    return float(np.degrees(abs((one - two + np.pi) % (2 * np.pi) - np.pi)))


def fold_times(gps: Floats, bins: int) -> tuple[Floats, Ints]:
    """Sort times into `bins` equal parts of the sidereal day.

    Return a stand-in time for each part that gets any, and the place of each time among those. The
    stand-in has the mean angle of its times, so folding is exact to first order in the bin's width.
    """
    angle = sidereal_angle(gps)
    part = np.minimum((angle * (bins / (2 * np.pi))).astype(np.int64), bins - 1)
    _, place, counts = np.unique(part, return_inverse=True, return_counts=True)
    return stand_in_times(np.bincount(place, angle) / counts), place


#: The formats that hold gwfolding's stamps.
GWFOLDING_FORMATS = ("FSID frames", "PyStoch HDF5")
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

"""Sidereal time: the Earth's rotation angle, and the folding of a run onto one sidereal day.

Folded data has a sidereal angle but no date. It is given a stand-in GPS time that has that angle,
so that it can be treated like any other segment.
"""

import lal
import numpy as np

from stochpe.arrays import Floats, Ints

#: In seconds.
SIDEREAL_DAY = 86164.09053
#: The formats whose times are gwfolding's stamps. See `lateness`.
GWFOLDING_FORMATS = ("FSID frames", "PyStoch HDF5")
#: A GPS time that no leap second follows within two days.
_STAND_IN_EPOCH = 1238166018.0
#: Stamps may have been rounded to whole seconds.
_SECONDS_OFF_STEP = 1.0


def sidereal_angle(gps: Floats) -> Floats:
    """Return φ_t, the Greenwich mean sidereal time as an angle.

    Parameters
    ----------
    gps : (n_time,) array, in seconds

    Returns
    -------
    (n_time,) array, in radians from 0 to 2π
    """
    unwrapped = map(lal.GreenwichMeanSiderealTime, gps.tolist())
    with lal.no_swig_redirect_standard_output_error():
        return np.fromiter(unwrapped, np.float64, gps.size) % (2 * np.pi)


def stand_in_times(angle: Floats) -> Floats:
    """Return the GPS times, within one fixed sidereal day, that have these angles in radians."""
    to_midnight = 2 * np.pi - sidereal_angle(np.array([_STAND_IN_EPOCH]))[0]
    return _STAND_IN_EPOCH + SIDEREAL_DAY * (to_midnight + angle) / (2 * np.pi)


def times_at_sidereal_seconds(seconds: Floats) -> Floats:
    """Return stand-in GPS times for Greenwich sidereal times, in seconds since any 0 h."""
    return stand_in_times(2 * np.pi * (seconds / SIDEREAL_DAY % 1))


def degrees_apart(gps: float, other: float) -> float:
    """Return the angle, up to 180°, by which the Earth at one time is turned from another."""
    first, second = sidereal_angle(np.array([gps, other]))
    turn = (first - second + np.pi) % (2 * np.pi) - np.pi
    return float(np.degrees(abs(turn)))


def fold_times(gps: Floats, bins: int) -> tuple[Floats, Ints]:
    """Sort times into equal bins of the sidereal day.

    Parameters
    ----------
    gps : (n_time,) array, in seconds
    bins : int
        The number of bins in a day.

    Returns
    -------
    folded : (n_folded,) array, in seconds
        A stand-in time for each bin that gets any. It has the mean angle of the bin's times, so
        folding is exact to first order in the bin's width.
    index : (n_time,) integer array
        The place of each time in `folded`.
    """
    angle = sidereal_angle(gps)
    bin_number = np.minimum((angle * (bins / (2 * np.pi))).astype(np.int64), bins - 1)
    _, index, counts = np.unique(bin_number, return_inverse=True, return_counts=True)
    mean_angle = np.bincount(index, angle) / counts
    return stand_in_times(mean_angle), index


def lateness(stamps: Floats, step: float) -> Floats | None:
    """Return how late gwfolding stamped the middle of each of its sidereal bins.

    It cuts the day into a whole number of bins, but stamps them half a segment apart. With 192 s
    segments the 898 bins are 95.951 s long and the stamps 96 s apart, so the last is 44 s late.

    Parameters
    ----------
    stamps : (n_time,) array
        GPS times, in seconds.
    step : float, in seconds
        Half a segment.

    Returns
    -------
    (n_time,) array, in seconds, or None if the stamps are not spaced as gwfolding's are.
    """
    seconds = sidereal_angle(stamps) * SIDEREAL_DAY / (2 * np.pi)
    bins = _bins_in_a_day(step)
    latest = seconds.max()

    # The last bin's stamp falls early in the next day.
    misfit_tomorrow = _off_step(seconds + SIDEREAL_DAY - latest, step)
    misfit_today = _off_step(seconds - latest, step)
    is_tomorrow = (seconds < step) & (misfit_tomorrow < misfit_today)
    seconds = np.where(is_tomorrow, seconds + SIDEREAL_DAY, seconds)

    misfit_as_stamps = _off_step(seconds - latest, step).max()
    misfit_as_true_times = _off_step(seconds - latest, SIDEREAL_DAY / bins).max()
    if misfit_as_stamps > min(misfit_as_true_times + 1e-3, _SECONDS_OFF_STEP):
        return None
    # A bin holds the segments that start in it, and their middles are a step later.
    bin_number = np.round(seconds / step) - 1
    return bin_number * drift_in_a_day(step) / bins


def drift_in_a_day(step: float) -> float:
    """Return the seconds by which stamps that are `step` apart are late at the day's end."""
    return _bins_in_a_day(step) * step - SIDEREAL_DAY


def _bins_in_a_day(step: float) -> int:
    return max(round(SIDEREAL_DAY / step), 1)


def _off_step(seconds: Floats, step: float) -> Floats:
    """Return the distance to the nearest multiple of `step`."""
    return abs((seconds + step / 2) % step - step / 2)

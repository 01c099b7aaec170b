"""Dates, as Julian years: 2000.0 is noon on 1 January 2000, and each year has 365.25 days."""

import datetime

import numpy as np

from stochpe.arrays import Floats
from stochpe.errors import StochpeError

#: In seconds.
YEAR = 365.25 * 86400
_GPS_AT_J2000 = 630763148.816
_J2000 = datetime.datetime(2000, 1, 1, 12)
#: A date that is stated must lie within these years.
_EARLIEST, _LATEST = 1990, 2100


def year_at(gps: Floats | float) -> Floats:
    """Return the years of GPS times, which are in seconds."""
    return 2000 + np.subtract(gps, _GPS_AT_J2000) / YEAR


def year_of(date: str | float) -> float:
    """Return the year of a date as a user states it: "2019-10-01", 2019.75, or a GPS time."""
    try:
        number = float(date)
    except ValueError:
        year = _year_of_day(str(date).strip())
    else:
        year = number if number <= _LATEST else float(year_at(number))
    if year is None or not _EARLIEST <= year <= _LATEST:
        raise StochpeError(
            f"{date!r:.40} is not a date from {_EARLIEST} to {_LATEST}. Give a day such as "
            "2019-10-01, a year such as 2019.75, or a GPS time."
        )
    return year


def _year_of_day(text: str) -> float | None:
    try:
        moment = datetime.datetime.fromisoformat(text).replace(tzinfo=None)
    except ValueError:
        return None
    return 2000 + (moment - _J2000).total_seconds() / YEAR


def day_of(year: float) -> str:
    """Return the day on which a year falls, such as "2019-10-01"."""
    moment = _J2000 + datetime.timedelta(seconds=(year - 2000) * YEAR)
    return moment.date().isoformat()

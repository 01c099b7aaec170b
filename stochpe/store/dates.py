"""When the data was taken, which is the date to which J2000 positions are precessed."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from stochpe.arrays import Floats
from stochpe.errors import StochpeError
from stochpe.models.model import Model, at_equinox, awaits_date
from stochpe.physics.dates import year_at, year_of
from stochpe.store.schema import Record
from stochpe.store.selection import BaselineData, nothing_left, totals_only


class Dates(NamedTuple):
    """The mean of the data's dates and their standard deviation, in Julian years."""

    mean: float
    spread: float

    def distance_from(self, year: float) -> float:
        """Return the rms of the years between the data and one date."""
        return float(np.hypot(self.mean - year, self.spread))


def dates_of(data: Sequence[BaselineData]) -> Dates | None:
    """Return when the data was taken, or None if any of it does not say.

    Each store's baseline counts as its weight Σ w in the bins that are used, so that a run counts
    as it does in a search. A store does not say how its weight is spread over its own times, so
    that is taken as even.
    """
    if not all(is_dated(baseline.record) for baseline in data):
        return None
    each = [dates_in(baseline.record) for baseline in data]
    if len(set(each)) == 1:  # the weights then cancel, and need not be read
        return each[0]
    means, spreads = np.transpose(each)
    weights = np.array([_total_weight(baseline) for baseline in data])
    if not weights.any():
        raise nothing_left()
    return _mixture(means, spreads, weights)


def is_dated(record: Record) -> bool:
    return record.dated and bool(record.observed)


def dates_in(record: Record) -> Dates:
    """Return the dates of one store's baseline, which must be dated."""
    intervals = np.array(record.observed)
    start, end = year_at(intervals).T
    seconds = intervals[:, 1] - intervals[:, 0]
    return _mixture((start + end) / 2, (end - start) / np.sqrt(12), seconds)


def _mixture(means: Floats, spreads: Floats, weights: Floats) -> Dates:
    mean = np.average(means, weights=weights)
    variance = np.average((means - mean) ** 2 + spreads**2, weights=weights)
    return Dates(float(mean), float(np.sqrt(variance)))


def _total_weight(data: BaselineData) -> float:
    return sum(float(abs(sums.weight_moment[:, 0]).sum()) for _, _, sums in totals_only(data))


def equinox_of(
    data: Sequence[BaselineData], precess: bool, date: str | float | None
) -> float | None:
    """Return the year to which positions are turned, or None if they stay as they are.

    It is the `date` that the user states, or else the data's own.
    """
    if not precess:
        if date is not None:
            raise StochpeError("--date is for --precess. Give both, or neither.")
        return None
    return _mean_date(data) if date is None else year_of(date)


def at_date_of(data: Sequence[BaselineData], model: Model) -> Model:
    """Return a model with the data's mean date, if it is to be precessed and states none."""
    return at_equinox(model, _mean_date(data)) if awaits_date(model) else model


def _mean_date(data: Sequence[BaselineData]) -> float:
    if dates := dates_of(data):
        return dates.mean
    raise no_date(next(baseline.label for baseline in data if not is_dated(baseline.record)))


def no_date(label: str) -> StochpeError:
    return StochpeError(
        f"Precession needs the data's date, which {label} does not state. Give the middle of the "
        "run, as date = 2019-10-01 beside a model's precess, or as --date beside --precess."
    )

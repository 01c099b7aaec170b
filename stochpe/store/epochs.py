"""Stores as epochs: stretches of time, each with its own shot noise."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import combinations

import numpy as np

from stochpe.arrays import Floats
from stochpe.errors import StochpeError
from stochpe.models.fields import YEAR, ShotNoise
from stochpe.models.signal import Signal
from stochpe.physics.intervals import overlapping, union
from stochpe.physics.moments import Reach
from stochpe.store.selection import NO_OVERLAP, BaselineData, by_name

#: Of the power spectrum of mergers, Ω ∝ f^⅔.
_MERGERS_INDEX = 2 / 3 - 3


@dataclass(frozen=True, eq=False)
class Epoch:
    data: Sequence[BaselineData]

    @property
    def name(self) -> str:
        return self.data[0].origin

    @property
    def is_dated(self) -> bool:
        return all(one.record.dated for one in self.data)

    def by_baseline(self) -> dict[str, list[BaselineData]]:
        return by_name(self.data)

    def seconds(self) -> float:
        """Return the length T for which shot noise in the mean of its baselines goes as 1/T.

        With shares w of the weight, live times T and common times T_ab, 1/T = Σ w w T_ab / T_a T_b.
        """
        times = [np.array(one.record.observed) for one in self.data]
        either = np.array([[_length(np.concatenate([a, b])) for a in times] for b in times])
        own = either.diagonal()
        weight = np.array(list(map(_weight, self.data))) if np.ptp(either) else np.ones(own.size)
        shares = weight / weight.sum() / own
        return float(1 / (shares @ (np.add.outer(own, own) - either) @ shares))


def _length(intervals: Floats) -> float:
    return float(np.diff(union(intervals)).sum())


def _weight(data: BaselineData) -> float:
    chunks = data.chunks(NO_OVERLAP, lambda *_: Reach(0, 0))
    return sum(float(abs(s.weight_moment[:, 0]) @ f ** (2 * _MERGERS_INDEX)) for f, _, s in chunks)


def in_epochs(data: Sequence[BaselineData]) -> list[Epoch]:
    """Take each store as an epoch, and refuse any two that may have seen the same mergers."""
    stores: dict[str, list[BaselineData]] = {}
    for baseline in data:
        stores.setdefault(baseline.origin, []).append(baseline)
    epochs = list(map(Epoch, stores.values()))
    times = {
        one: union(np.array([t for d in one.data for t in d.record.observed])) for one in epochs
    }
    for one, other in combinations(epochs, 2):
        if (shared := overlapping(times[one], times[other])).any():
            problem = f"both hold the stretch that starts at GPS {times[one][shared][0, 0]:.0f}"
        elif not (one.is_dated and other.is_dated) and one.by_baseline().keys().isdisjoint(
            other.by_baseline()
        ):
            problem = "have different baselines and no dates, so they may be from one time"
        else:
            continue
        raise StochpeError(
            f"Each store is an epoch, and epochs cannot share data, but {one.name} and "
            f"{other.name} {problem}. Merge the stores of one time, or use precompute-epochs."
        )
    return epochs


def years_of(epochs: Sequence[Epoch], signal: Signal) -> Floats:
    """Return the epochs' lengths: those that a shot noise states, or else their own."""
    sky = signal.random_sky
    assert isinstance(sky, ShotNoise)
    if len(sky.epoch_days) in (1, len(epochs)):
        return np.broadcast_to(sky.epoch_days, len(epochs)) * 86400 / YEAR
    if sky.epoch_days:
        raise StochpeError(
            f"epoch_days has {len(sky.epoch_days)} lengths, for {len(epochs)} stores with data. "
            "Give one for each, in their order, or one for all."
        )
    if undated := [one.name for one in epochs if not one.is_dated]:
        raise StochpeError(
            f"Shot noise falls with an epoch's length, which {undated[0]} does not state. Give "
            "the sky epoch_days: the live time of each store, or one for all."
        )
    return np.array([one.seconds() for one in epochs]) / YEAR

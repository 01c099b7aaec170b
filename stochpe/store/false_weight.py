"""Isotropic spectra, for a signal that does not have the tensor overlap γ.

Their makers divided by a γ of their own, and a store multiplies by the exact one. If they differ,
the weights gain (theirs / exact)², which has a pole at each zero. A tensor signal's γ² cancels
that, and no other polarisation's does. But 1/σ still shows where their zeros were.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np
from scipy.ndimage import median_filter

from stochpe.arrays import Floats
from stochpe.diagnostics import inputs as warnings
from stochpe.diagnostics.register import Caveat
from stochpe.models.model import Model, signals_of
from stochpe.physics.grid import Band
from stochpe.physics.moments import Reach
from stochpe.response.overlap import isotropic_overlap
from stochpe.store.schema import Products, Record
from stochpe.store.selection import NO_OVERLAP, BaselineData, Provenance, ReachOf, joined

FALSE_WEIGHT = warnings.FALSE_WEIGHT.code
#: Their zero is sought within this part of the distance between two, at so many places.
_NEAR, _CANDIDATES = 0.25, 8
#: It is taken as found if it makes ln √weight smoother by this much.
_SMOOTHER = 0.5
#: Near a zero, no bin may then have over this many times the weight that is usual there.
_HIGHEST = 4.0


@dataclass(frozen=True, eq=False)
class Mended:
    """Data whose CSD is multiplied by theirs / exact."""

    data: BaselineData
    bins: Floats
    ratio: Floats
    caveats: Sequence[Caveat]

    @property
    def record(self) -> Record:
        return self.data.record

    @property
    def label(self) -> str:
        return self.data.label

    @property
    def origin(self) -> str:
        return self.data.origin

    def frequencies(self) -> Floats:
        return self.bins

    def describe(self) -> Provenance:
        return self.data.describe()

    def chunks(
        self, lmax: int, reach_of: ReachOf | None = None, band: Band | None = None
    ) -> Iterator[Products]:
        return map(self.scaled, self.data.chunks(lmax, reach_of, band))

    def scaled(self, chunk: Products, power: int = 1) -> Products:
        ratio = self.ratio.take(np.searchsorted(self.bins, chunk.frequency), mode="clip")
        ratio, sums = ratio[:, np.newaxis] ** power, chunk.sums
        return chunk._replace(
            sums=sums._replace(
                data_moment=sums.data_moment / ratio, weight_moment=sums.weight_moment / ratio**2
            )
        )


def for_polarisations(data: Sequence[BaselineData], model: Model) -> list[BaselineData]:
    """Return the data, with any isotropic spectrum mended if the model is not all plain tensor."""
    if all(signal.polarisation.modes == ("tensor",) for signal in signals_of(model)):
        return list(data)
    return [
        _mend(one)
        if any(source["kind"] == "isotropic" for source in one.record.origins)
        and not isinstance(one, Mended)
        and one.frequencies().size
        else one
        for one in data
    ]


def _mend(data: BaselineData) -> Mended:
    pair, step = data.record.pair, data.record.grid.step
    frequency, _, sums = joined(list(data.chunks(NO_OVERLAP, lambda *_: Reach(0, 0))))
    weight, exact = sums.weight_moment[:, 0].real, isotropic_overlap(pair, frequency)
    grid = data.record.grid.frequencies
    zeros = grid[np.flatnonzero(np.diff(np.sign(isotropic_overlap(pair, grid))))] + step / 2
    reach = _NEAR / (2 * pair.light_time) if pair.light_time else np.inf
    windows = [slice(*np.searchsorted(frequency, [zero - reach, zero + reach])) for zero in zeros]

    errors = [_error(exact[near], np.sqrt(weight[near]) * abs(exact[near])) for near in windows]
    ratio = 1 + np.interp(frequency, zeros, errors) / exact if zeros.size else np.ones_like(exact)
    false = 0.0
    for near in filter(lambda near: near.stop - near.start > 2, windows):
        mended = weight[near] / ratio[near] ** 2
        usual = median_filter(mended, (near.stop - near.start) // 2 * 2 - 1, mode="nearest")
        close = abs(exact[near]) < _NEAR * abs(exact[near]).max()
        ratio[near] *= np.sqrt(np.maximum(close * mended / (_HIGHEST * usual), 1))
        false = max(false, weight[near].sum() / np.sum(weight[near] / ratio[near] ** 2) - 1)
    doubts = warnings.about_false_weight(pair.name, false)
    return Mended(data, frequency, ratio, [*data.caveats, *doubts])


def _error(exact: Floats, shown: Floats) -> float:
    """Return e, where `shown` is |exact + e| times something smooth."""
    if exact.size < 4:
        return 0.0
    # Their zero lies between two bins, at distances that go as `shown` there.
    lower = np.argsort(shown[:-1] + shown[1:])[:_CANDIDATES]
    a, b = shown[lower], shown[lower + 1]
    tried = np.append(0, -(a * exact[lower + 1] + b * exact[lower]) / (a + b))
    with np.errstate(divide="ignore"):
        roughness = abs(np.diff(np.log(shown / abs(exact + tried[:, np.newaxis])))).sum(axis=1)
    roughness[0] -= _SMOOTHER
    return float(tried[np.nanargmin(roughness)])

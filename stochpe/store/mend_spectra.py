"""Mending an isotropic spectrum, for a signal that does not have the tensor overlap γ.

The spectrum's makers divided by a γ of their own, and a store multiplies by the exact one. If they
differ, the weights gain a false factor (theirs / exact)², which has a pole at each zero. A tensor
signal's γ² cancels that, and no other polarisation's does. But 1/σ still shows where their zeros
were, so the factor can be found and taken out.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np
from scipy.ndimage import median_filter

from stochpe.arrays import Floats
from stochpe.diagnostics import inputs
from stochpe.diagnostics.register import Caveat
from stochpe.models.model import Model, signals_of
from stochpe.physics.grid import Band
from stochpe.response.overlap import isotropic_overlap
from stochpe.store.made_spectra import require_shape_fit
from stochpe.store.schema import Products, Record
from stochpe.store.selection import BaselineData, Provenance, ReachOf, joined, totals_only

#: Their zero is sought within this part of the distance between two zeros, at so many places.
_NEAR = 0.25
_CANDIDATES = 8
#: It is taken as found if it makes ln √weight smoother by this much.
_SMOOTHER = 0.5
#: Near a zero, no bin may then have over this many times the weight that is usual there.
_HIGHEST = 4.0


def mend_for_polarisations(data: Sequence[BaselineData], model: Model) -> list[BaselineData]:
    """Return the data, with any isotropic spectrum mended if the model is not all plain tensor.

    A spectrum that is only held as an isotropic one cannot serve every model, and is refused here.
    """
    for baseline in data:
        require_shape_fit(baseline.record, baseline.label, model)
    if all(signal.polarisation.modes == ("tensor",) for signal in signals_of(model)):
        return list(data)
    return [_mend(baseline) if _needs_mending(baseline) else baseline for baseline in data]


@dataclass(frozen=True, eq=False)
class MendedSpectrum:
    """A `BaselineData` whose CSD is multiplied by theirs / exact."""

    data: BaselineData
    #: The frequencies that have data, and theirs / exact at each.
    frequency: Floats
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
        return self.frequency

    def describe(self) -> Provenance:
        return self.data.describe()

    def chunks(
        self, lmax: int, reach_of: ReachOf | None = None, band: Band | None = None
    ) -> Iterator[Products]:
        return map(self.scaled, self.data.chunks(lmax, reach_of, band))

    def scaled(self, chunk: Products, power: int = 1) -> Products:
        """Return a chunk mended or, with a `power` of −1, with the mending undone."""
        ratio = self.ratio.take(np.searchsorted(self.frequency, chunk.frequency), mode="clip")
        ratio = ratio[:, np.newaxis] ** power
        sums = chunk.sums._replace(
            data_moment=chunk.sums.data_moment / ratio,
            weight_moment=chunk.sums.weight_moment / ratio**2,
        )
        return chunk._replace(sums=sums)


def _needs_mending(data: BaselineData) -> bool:
    is_spectrum = any(origin["kind"] == "isotropic" for origin in data.record.origins)
    return is_spectrum and not isinstance(data, MendedSpectrum) and data.frequencies().size > 0


def _mend(data: BaselineData) -> MendedSpectrum:
    pair = data.record.pair
    frequency, _, sums = joined(list(totals_only(data)))
    weight = sums.weight_moment[:, 0].real
    exact = isotropic_overlap(pair, frequency)

    # The exact γ's zeros, which are about 1 / (2 × the light time) apart, and the bins near each.
    grid = data.record.grid
    signs = np.sign(isotropic_overlap(pair, grid.frequencies))
    zeros = grid.frequencies[np.flatnonzero(np.diff(signs))] + grid.step / 2
    half_width = _NEAR / (2 * pair.light_time) if pair.light_time else np.inf
    neighbourhoods = [
        slice(*np.searchsorted(frequency, [zero - half_width, zero + half_width])) for zero in zeros
    ]

    # Near each zero their γ is taken to be the exact one plus a constant.
    offsets = [_offset(exact[near], weight[near]) for near in neighbourhoods]
    ratio = 1 + np.interp(frequency, zeros, offsets) / exact if zeros.size else np.ones_like(exact)

    # What is left of a pole is cut down to the weight that is usual around it.
    most_excess = 0.0
    for near in neighbourhoods:
        bin_count = near.stop - near.start
        if bin_count <= 2:
            continue
        mended = weight[near] / ratio[near] ** 2
        usual = median_filter(mended, bin_count // 2 * 2 - 1, mode="nearest")
        at_zero = abs(exact[near]) < _NEAR * abs(exact[near]).max()
        ratio[near] *= np.sqrt(np.maximum(at_zero * mended / (_HIGHEST * usual), 1))
        excess = weight[near].sum() / np.sum(weight[near] / ratio[near] ** 2) - 1
        most_excess = max(most_excess, excess)
    caveats = [*data.caveats, *inputs.about_false_weight(pair.name, most_excess)]
    return MendedSpectrum(data, frequency, ratio, caveats)


def _offset(exact: Floats, weight: Floats) -> float:
    """Return their γ less the exact one, from the bins near one zero.

    Parameters
    ----------
    exact : (n_bin,) array
        The exact γ.
    weight : (n_bin,) array
        The store's weight. √weight |exact| is |their γ| times something smooth.

    Returns
    -------
    The offset that leaves that something smoothest, or 0 if none is clearly better.
    """
    if exact.size < 4:
        return 0.0
    theirs = np.sqrt(weight) * abs(exact)
    # Their zero lies between two bins, at distances that go as `theirs` there.
    lower = np.argsort(theirs[:-1] + theirs[1:])[:_CANDIDATES]
    below = theirs[lower]
    above = theirs[lower + 1]
    exact_at_their_zero = (below * exact[lower + 1] + above * exact[lower]) / (below + above)
    offsets = np.append(0, -exact_at_their_zero)
    with np.errstate(divide="ignore"):
        smooth_part = np.log(theirs / abs(exact + offsets[:, np.newaxis]))
        roughness = abs(np.diff(smooth_part)).sum(axis=1)
    roughness[0] -= _SMOOTHER
    return float(offsets[np.nanargmin(roughness)])

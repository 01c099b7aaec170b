"""The broadband radiometer's maps and peak, for one spectrum."""

from collections.abc import Mapping, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np

from stochpe.arrays import Floats
from stochpe.errors import no_spectrum
from stochpe.physics.rings import healpix_rings
from stochpe.searches.peaks import Draws, Located, Peak, SkySearch
from stochpe.searches.radiometer.beams import wavenumber
from stochpe.searches.radiometer.broadband import Broadband, score_and_variance
from stochpe.searches.radiometer.draws import noise_series
from stochpe.searches.radiometer.limits import upper_limit

#: A pixel whose F is below this part of the largest is not seen at all.
_BLIND = 1e-13

#: Those of the maps that have any, as FITS writes them.
UNITS = {"flux_upper_limit": "erg cm-2 s-1 Hz-1"}


class Maps(NamedTuple):
    """Of ε and of the flux, at the centres of HEALPix pixels. One that is not seen has NaN."""

    estimate: Floats
    sigma: Floats
    snr: Floats
    upper_limit: Floats
    flux_upper_limit: Floats


class PointSearch:
    def __init__(self, baselines: Sequence[Broadband]) -> None:
        self._baselines = [one for one in baselines if one.weights.total.size]
        self.weights = [one.weights for one in self._baselines]
        if not 0 < sum(one.total.sum() for one in self.weights) < np.inf:
            raise no_spectrum()
        field = partial(score_and_variance, self._baselines)
        self._sky = SkySearch(field, wavenumber(self.weights))

    def maps(self, nside: int, calibration: Mapping[str, float], flux_per_omega: float) -> Maps:
        rings = healpix_rings(nside)
        x, fisher = np.stack([one.on_rings(rings) for one in self._baselines], axis=1)
        total = fisher.sum(axis=0)
        seen, limit = total > _BLIND * total.max(), np.full(total.size, np.nan)
        widths = [calibration[one.pair.name] for one in self._baselines]
        limit[seen] = upper_limit(x[:, seen], fisher[:, seen], widths)
        total[~seen] = np.nan
        estimate, sigma = x.sum(axis=0) / total, (2 * total) ** -0.5
        return Maps(estimate, sigma, estimate / sigma, limit, flux_per_omega * limit)

    def locate(self, snr: Floats) -> Located:
        import healpy

        nside = healpy.npix2nside(snr.size)
        return self._sky.locate(*healpy.pix2ang(nside, np.nanargmax(snr), lonlat=True))

    def judge(self, found: Located, draws: Draws, correlation: float) -> Peak:
        """`correlation` is that of neighbouring bins, which widens the scatter of their sum."""
        random, sky = np.random.default_rng(draws.seed), self._sky
        noise = noise_series(self.weights, sky.dec, sky.unit, draws.draws, random)
        return sky.judge(found, noise if draws.draws else (), np.sqrt(1 + 2 * correlation))

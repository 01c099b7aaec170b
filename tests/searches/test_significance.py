"""The p-values, against noise that is drawn cell by cell."""

import healpy
import numpy as np
import pytest
from scipy.stats import kstest, norm

import stochpe
from stochpe.physics.rings import at_angles
from stochpe.searches.broadband import noise_series, read_broadband
from stochpe.store.selection import select_data

from helpers import brute_force_point, component, own_weights, point, power_law, uneven_run
from lines import p_values


def whitened(data, ra, dec, kind="tensor"):
    """Return √w times each direction's CSD, as (direction, time, frequency)."""
    frequency = data["frequency"].values
    each = [
        brute_force_point(data.baseline, frequency, data["time"], *at, kind)
        for at in zip(ra, dec, strict=True)
    ]
    return np.sqrt(own_weights(data)) * each


@pytest.mark.slow
@pytest.mark.parametrize("circular", [0, 0.8])
def test_drawn_noise_has_the_covariance_of_the_cells(reduce, monkeypatch, circular):
    """Each draw is given one unit of white noise, so their products add up to the covariance."""

    class Units:
        used = 0

        def standard_normal(self, shape, dtype):
            white = np.zeros((shape[0], shape[1] // 2), complex)
            white[:, self.used : self.used + 2 * shape[0]] = np.kron(np.eye(shape[0]), [1, 1j])
            self.used += 2 * shape[0]
            return white.view(float).astype(dtype)

    data = uneven_run(np.arange(20, 200, 0.125), count=40)
    store = reduce(data, 0, full_resolution=True)
    model = stochpe.Model(component(alpha=3, circular=circular))
    [sums] = read_broadband(select_data(store), [model], for_noise=True)
    assert sums.weights.frequency.size < 100
    dec, ra = np.array([-0.3, -0.27, 0.4, 1.5]), np.array([1.0, 1.04, 1.2, 4.0])
    monkeypatch.setattr("stochpe.searches.broadband.DRAWS_AT_ONCE", 20000)  # in one batch
    [series] = noise_series([sums.weights], dec, 1.0, 20000, Units())
    scores = at_angles(series, ra).reshape(len(series), -1)

    g, v = (
        whitened(data, np.tile(ra, 4), np.repeat(dec, 4), kind) for kind in ("tensor", "circular")
    )
    g = (g + circular * v) * (data["frequency"].values / 25) ** 3
    expected = np.einsum("atf,btf->ab", g.conj(), g).real / 2
    sigma = np.sqrt(np.diag(expected))
    error = (scores.T @ scores - expected) / np.outer(sigma, sigma)
    assert abs(np.diag(error)).max() < 1e-4
    assert abs(error).max() < 5e-3


@pytest.mark.slow
@pytest.mark.parametrize("neighbours", [0, 2])
@pytest.mark.parametrize("nside", [None, 2])
def test_the_snr_with_a_p_value_of_5_percent_is_passed_that_often(reduce, nside, neighbours):
    data = uneven_run(np.arange(20, 50, 0.5), "H1L1", count=20)
    where = {"all_sky": True, "nside": nside} if nside else {"direction": (40, 20)}
    store = reduce(data, 0, full_resolution=True)
    found = stochpe.narrowband(store, neighbours=neighbours, draws=3000, seed=1, **where).attrs

    directions = healpy.pix2ang(nside, np.arange(48), lonlat=True) if nside else [[40], [20]]
    g = np.moveaxis(whitened(data, *np.radians(directions)) * data["frequency"].values ** 3, 2, 0)
    g = np.concatenate([g.real, g.imag], axis=2)
    filters = g / np.sum(g**2, axis=2, keepdims=True)
    add = 1.0 * (abs(np.subtract.outer(*[np.arange(60)] * 2)) <= neighbours)
    sigma, random = np.sqrt(add @ np.sum(filters**2, axis=2)), np.random.default_rng(0)
    loudest = np.concatenate(
        [
            (np.tensordot(add, filters @ random.normal(size=(60, 40, 2000)), 1).T / sigma.T).max(
                (1, 2)
            )
            for _ in range(10)
        ]
    )
    assert np.mean(loudest > found["significant_snr"]) == pytest.approx(0.05, abs=0.007)
    first = found["candidates"][0]
    assert first["p_value"] == pytest.approx(np.mean(loudest > first["snr"]), abs=0.04)


@pytest.mark.slow
def test_a_maps_peak_is_refined_and_judged(network, injected):
    flat = stochpe.sky_map(network, power_law(), lmax=0, draws=20000, seed=1).attrs["peak"]
    assert flat["p_value"] == pytest.approx(norm.sf(flat["snr"]), abs=3 * flat["p_value_error"])
    loud = injected(network, power_law(point(1.0, 1.5), 3, 1e-8))
    coarse, fine = (stochpe.sky_map(loud, power_law(alpha=3), nside=n) for n in (1, 128))
    for peak, name in [("peak", "dirty_snr"), ("clean_peak", "snr")]:
        assert coarse.attrs[peak]["snr"] == pytest.approx(float(fine[name].max()), rel=3e-4)
        assert coarse.attrs[peak]["p_value"] == 1 / 1001


@pytest.mark.slow
def test_each_kind_of_p_value_is_uniform_in_noise(reduce):
    rows = [p_values(seed, reduce, 100) for seed in range(16)]
    for name in rows[0]:
        assert kstest([row[name] for row in rows], "uniform").pvalue > 0.01 / len(rows[0]), name

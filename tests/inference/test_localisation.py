"""Fits with a free direction, and the maps that they write."""

import bilby
import healpy
import lal
import numpy as np
import pytest
from scipy.special import log_ndtr, logsumexp
from scipy.stats import kstest

import stochpe
from stochpe import Model
from stochpe.inference import nested

from helpers import amplitude, component, point, power_law, summary, uniform
from sources import ANYWHERE, NETWORK, trial

SOURCE = (4.276, -0.273)
QUICK = {"seed": 1, "sampler_options": {"nlive": 200}}


@pytest.fixture(scope="module")
def noise(reduce):
    return reduce(NETWORK | {"band": [20, 50]}, lmax=4, full_resolution=True)


@pytest.fixture(scope="module")
def sigma(noise):
    return amplitude(noise, power_law(point(*SOURCE), 2))[1]


def degrees_from(found, ra, dec):
    return np.degrees(
        healpy.rotator.angdist(
            np.degrees([ra, dec]), [found["ra_deg"], found["dec_deg"]], lonlat=True
        )
    )[0]


def on_pixels(store, alphas, highest):
    """Return ln ∫ prior L at each pixel, for ε uniform up to `highest`, from maps in harmonics."""
    rows = []
    for alpha in alphas:
        found = stochpe.sky_map(store, power_law(alpha=alpha), lmax=20, nside=32)
        z = found["dirty_snr"].values
        width = z / found["dirty"].values  # a point of amplitude ε is ε times a delta function
        inside = np.exp(log_ndtr(z)) - np.exp(log_ndtr(z - highest / width))
        rows.append(z**2 / 2 + np.log(np.sqrt(2 * np.pi) * width / highest * inside))
    return logsumexp(rows, axis=0) - np.log(len(alphas))


@pytest.mark.slow
@pytest.mark.parametrize("snr", [0, 4])
def test_the_evidence_and_the_map_equal_a_sum_over_pixels(noise, sigma, injected, tmp_path, snr):
    store = injected(noise, power_law(point(*SOURCE), 2, snr * sigma))
    model = power_law(ANYWHERE, uniform(1, 3), uniform(0, 10 * sigma))
    # With the default live points, the 50% area in noise has a sampling error as large as 5%.
    found = summary(stochpe.fit(store, model, tmp_path, seed=1, sampler_options={"nlive": 6000}))
    log_mass = on_pixels(store, [1.25, 1.75, 2.25, 2.75], 10 * sigma)
    expected = logsumexp(log_mass) - np.log(log_mass.size)
    assert abs(found["log_bayes_factor"] - expected) < 3 * found["log_bayes_factor_error"] < 0.4

    mass = np.exp(log_mass - logsumexp(log_mass))
    pixels, header = healpy.read_map(tmp_path / "sky-posterior.fits", h=True)
    assert pixels.sum() == pytest.approx(1)
    assert abs(healpy.ud_grade(pixels, 32, power=-2) - mass).sum() < 0.06
    [areas], cumulative = found["localisation"], np.cumsum(np.sort(mass)[::-1])
    for level in (50, 90):
        area = np.searchsorted(cumulative, level / 100) * healpy.nside2pixarea(32, degrees=True)
        assert areas[f"area_{level}_deg2"] == pytest.approx(area, rel=0.05)
        assert dict(header)[f"AREA{level}"] == pytest.approx(areas[f"area_{level}_deg2"])
    assert (dict(header)["ORDERING"], dict(header)["COORDSYS"]) == ("RING", "C")
    assert (tmp_path / "sky-posterior.png").stat().st_size > 10_000


@pytest.mark.slow
def test_a_loud_source_has_the_area_of_its_samples(noise, sigma, injected):
    store = injected(noise, power_law(point(*SOURCE), 2, 2e4 * sigma))
    model = power_law(ANYWHERE, 2, uniform(0, 1e5 * sigma), calibration={"H1L1": 0.05})
    result = stochpe.fit(store, model, **QUICK)
    [found] = summary(result)["localisation"]
    spread = np.sqrt(np.linalg.det(result.posterior[["ra_deg", "dec_deg"]].cov())) * np.cos(
        SOURCE[1]
    )
    assert found["area_90_deg2"] == pytest.approx(2 * np.pi * np.log(10) * spread, rel=0.25)
    assert degrees_from(found, *SOURCE) ** 2 < 3 * found["area_90_deg2"] < 1e-3
    assert result.log_evidence_err < 0.5


@pytest.mark.slow
def test_a_source_is_found_beside_a_louder_background(noise, sigma, injected):
    truth = [
        component(point(*SOURCE), 2, 15 * sigma, "a"),
        component("isotropic", 0, 300 * sigma, "b"),
    ]
    parts = [
        component(ANYWHERE, 2, uniform(0, 50 * sigma), "a"),
        component("isotropic", 0, uniform(0, 600 * sigma), "b"),
    ]
    found = summary(stochpe.fit(injected(noise, Model(truth)), Model(parts), **QUICK))
    [direction] = found["localisation"]
    assert direction["component"] == "a"
    assert degrees_from(direction, *SOURCE) ** 2 < direction["area_90_deg2"] < 200
    assert not [text for text in found["warnings"] if "not weak" not in text]


@pytest.mark.slow
def test_two_sources_are_both_found_with_a_warning_that_they_may_trade_places(
    noise, sigma, injected
):
    places = {"a": SOURCE, "b": (1.0, 0.5)}
    truth = [component(point(*at), 2, 20 * sigma, name) for name, at in places.items()]
    model = Model([component(ANYWHERE, 2, 20 * sigma, name) for name in places])
    found = summary(
        stochpe.fit(injected(noise, Model(truth)), model, seed=1, sampler_options={"nlive": 50})
    )
    for at in places.values():
        assert any(
            degrees_from(one, *at) ** 2 < one["area_90_deg2"] < 200 for one in found["localisation"]
        )
    assert any("too low by up to 0.7" in text for text in found["warnings"])


@pytest.mark.slow
def test_one_free_coordinate_is_guided_but_not_mapped(noise, sigma, injected):
    store = injected(noise, power_law(point(*SOURCE), 2, 30 * sigma))
    sky = point(*SOURCE) | {"ra_deg": uniform(-180, 180)}
    found = summary(stochpe.fit(store, power_law(sky, 2, 30 * sigma), **QUICK))
    ra = found["parameters"]["ra_deg"]
    assert abs(ra["median"] - (np.degrees(SOURCE[0]) - 360)) < 4 * ra["std"] < 4
    assert found["localisation"] == []


@pytest.mark.slow
@pytest.mark.parametrize(
    "priors",
    [
        {"dec_deg": bilby.prior.Gaussian(-15, 12)},
        {"epsilon": bilby.prior.LogNormal(np.log(3e-8), 1)},
        {"ra_deg": bilby.prior.Gaussian(245, 60)},
        {"ra_deg": bilby.prior.Uniform(-360, 360)},
        {"ra_deg": bilby.prior.Cauchy(245, 30)},
    ],
    ids=["gaussian-dec", "log-normal", "gaussian-ra", "two-turns", "cauchy"],
)
def test_a_broad_prior_of_any_kind_leaves_the_area_as_it_is(noise, sigma, injected, priors):
    def area(epsilon=20 * sigma, **direction):
        model = power_law(ANYWHERE | direction, 2, epsilon)
        found = stochpe.fit(store, model, seed=1, sampler_options={"nlive": 50})
        unguided = any("too many turns" in text for text in summary(found)["warnings"])
        assert unguided == isinstance(direction.get("ra_deg"), bilby.prior.Cauchy)
        return summary(found)["localisation"][0]["area_90_deg2"]

    store = injected(noise, power_law(point(*SOURCE), 2, 20 * sigma))
    assert area(**priors) == pytest.approx(area(), rel=0.1)


@pytest.mark.slow
def test_a_dipole_is_mapped(noise, sigma, injected):
    dipole = {"kind": "dipole", "strength": 1.0}
    store = injected(noise, power_law(point(*SOURCE) | dipole, 2, 200 * sigma))
    result = stochpe.fit(store, power_law(ANYWHERE | dipole, 2, 200 * sigma), **QUICK)
    [found] = summary(result)["localisation"]
    spread = np.sqrt(np.linalg.det(result.posterior[["ra_deg", "dec_deg"]].cov())) * np.cos(
        SOURCE[1]
    )
    assert found["area_90_deg2"] == pytest.approx(2 * np.pi * np.log(10) * spread, rel=0.25)


def test_a_sampler_that_misses_the_peak_is_found_out(noise, sigma, injected, monkeypatch):
    monkeypatch.setattr(nested, "direction_proposals", lambda *_: [])
    store = injected(noise, power_law(point(*SOURCE), 2, 30 * sigma))
    options = {"nlive": 10, "dlogz": 1e6}
    result = stochpe.fit(store, power_law(ANYWHERE, 2, 30 * sigma), seed=1, sampler_options=options)
    assert any("missed a peak" in text for text in summary(result)["warnings"])


@pytest.mark.slow
def test_the_truth_is_in_the_credible_areas_as_often_as_it_should_be(reduce, fresh):
    noise = reduce(NETWORK | {"band": [20, 80]}, full_resolution=True)
    levels = [trial(noise, fresh(), seed, nlive=60)[0] for seed in range(8)]
    assert kstest(levels, "uniform").pvalue > 0.01


@pytest.mark.slow
def test_gw150914_lies_on_a_ring_at_the_published_delay(reference, reduce, tmp_path):
    folder = reference / "gw150914"
    options = {"baseline": "H1L1", "segment_duration": 2, "veto": folder / "veto.txt"}
    store = reduce(list(folder.glob("*.npz")), 0, full_resolution=True, **options)
    prior = {"prior": "log-uniform", "minimum": 1e-6, "maximum": 10}
    stochpe.fit(store, power_law(ANYWHERE, 2 / 3, prior), tmp_path, **QUICK)
    pixels = healpy.read_map(tmp_path / "sky-posterior.fits")
    order = np.argsort(-pixels)
    inside = order[: np.searchsorted(np.cumsum(pixels[order]), 0.9)]
    ra, dec = np.radians(healpy.pix2ang(healpy.get_nside(pixels), inside, lonlat=True))
    sites = [lal.cached_detector_by_prefix[name].location for name in ("H1", "L1")]
    time = lal.LIGOTimeGPS(1126259462)
    delays = np.array([lal.ArrivalTimeDiff(*sites, *at, time) for at in zip(ra, dec, strict=True)])
    # The data's dirty map peaks at 7.4 ms. Abbott et al. (arXiv:1602.03837) give 6.5 to 7.4 ms.
    assert np.average(delays, weights=pixels[inside]) == pytest.approx(7.4e-3, abs=1e-4)
    assert 6.5e-3 < delays.min() < 7.4e-3
    assert np.ptp(delays) < 1.2e-3
    vectors = healpy.ang2vec(*np.degrees([ra, dec]), lonlat=True)[:: inside.size // 300 + 1]
    assert np.degrees(np.arccos((vectors @ vectors.T).min())) > 60

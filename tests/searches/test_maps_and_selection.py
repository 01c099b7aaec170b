import json

import healpy
import numpy as np
import pytest

import stochpe
from stochpe import StochpeError
from stochpe.likelihood.sampled_skies import in_real_harmonics
from stochpe.physics.harmonics import real_sky_on_pixels
from stochpe.report.figures.skies import sky_figure
from stochpe.searches import maps
from stochpe.searches.injection import NoiseGenerator
from stochpe.store.selection import InMemory, select_data

from helpers import GAUSSIAN, LOG_UNIFORM, amplitude, assert_close, point, power_law

PLANE = "galactic-plane"


def test_clean_map_of_a_noiseless_sky_is_that_sky(reduce):
    def sky(ra, dec):
        return 1 + 0.5 * np.cos(dec) * np.sin(ra) + 0.4 * np.sin(dec) * np.cos(dec) * np.cos(ra)

    settings = {
        "detectors": ["H1", "L1", "V1"],
        "seed": 1,
        "days": 1,
        "band": [20, 100],
        "add_noise": False,
    }
    store = reduce(settings | {"injection": power_law(sky, 2, 1e-6, lmax=3)}, 3)
    found = stochpe.sky_map(store, power_law(alpha=2), eigenvalue_cut=1e-12, nside=8)
    theta, ra = healpy.pix2ang(8, np.arange(768))
    expected = 1e-6 * sky(ra, np.pi / 2 - theta) / (4 * np.pi)
    assert_close(found["clean"], expected, 1e-8)
    unbiased = healpy.anafast(expected, lmax=3, iter=9)
    assert (found["c_ell"] <= unbiased + 1e-20).all()
    assert_close(found["c_ell"][:1], unbiased[:1], 1e-2)


def test_maps_agree_with_estimates(network, injected):
    store = injected(network, power_law(point(1, 0.3), 1, 1e-7))
    found = stochpe.sky_map(store, power_law(alpha=1), nside=2)
    theta, ra = healpy.pix2ang(2, 17)
    best, sigma = amplitude(store, power_law(point(ra, np.pi / 2 - theta), 1))
    assert float(found["dirty_snr"][17]) == pytest.approx(best / sigma, rel=1e-9)
    flat = stochpe.sky_map(store, power_law(alpha=1), lmax=0, nside=1)
    whole_sky = [4 * np.pi * float(flat[name][0]) for name in ("clean", "sigma")]
    assert whole_sky == pytest.approx(amplitude(store, power_law(alpha=1)), rel=1e-10, abs=0)


@pytest.mark.slow
@pytest.mark.parametrize("cut", [1e-12, 0.05])
def test_noise_gives_c_ell_of_zero_mean_and_the_stated_errors(network, cut):
    def redrawn():
        return [
            InMemory(record, chunk._replace(sums=NoiseGenerator(chunk.sums).draw(random)))
            for record, [chunk] in data
        ]

    random, count = np.random.default_rng(0), 300
    chosen = select_data(network, baselines="HL,LV", band=(20, 70))
    data = [(baseline.record, list(baseline.chunks(3))) for baseline in chosen]
    runs = [
        maps.solve(
            *in_real_harmonics(redrawn(), power_law(), 3), 3, maps.EigenvalueCut(cut, None), 1
        )[0]
        for _ in range(count)
    ]
    scaled = np.array([run["c_ell"] / run["c_ell_sigma"] for run in runs])
    assert abs(scaled.mean(axis=0)).max() < 4 / np.sqrt(count)
    # The sample variance of a χ² with one degree of freedom has a variance of 14 / count.
    assert abs(scaled.var(axis=0) - 1).max() < 4 * np.sqrt(14 / count)
    assert np.mean([run["snr"] ** 2 for run in runs]) == pytest.approx(
        1, abs=4 * np.sqrt(2 / count)
    )
    assert (runs[0].attrs["modes_kept"] == 16) == (cut < 1e-6)


@pytest.mark.slow
def test_the_peak_of_the_map_is_at_the_point_source(point_source, tmp_path):
    stochpe.sky_map(point_source, power_law(alpha=2), tmp_path)
    peaks = json.loads((tmp_path / "summary.json").read_text())["peaks"]
    truth = np.degrees([4.2, 0.6])
    for name, peak in peaks.items():
        pixels, header = healpy.read_map(tmp_path / f"{name}.fits", h=True)
        assert (dict(header)["COORDSYS"], dict(header)["ORDERING"]) == ("C", "RING")
        at = healpy.pix2ang(32, np.argmax(pixels), lonlat=True)
        assert at == pytest.approx((peak["ra_deg"], peak["dec_deg"]))
        # Harmonics to 16 resolve 11°.
        assert np.degrees(healpy.rotator.angdist(at, truth, lonlat=True))[0] < 5
        assert (tmp_path / f"{name}.png").stat().st_size > 10_000


def test_figures_put_a_source_under_its_labels():
    from stochpe.models.skies import point as point_sky

    pixels = np.zeros(3072)
    pixels[healpy.ang2pix(16, 60, 30, lonlat=True)] = 1
    for sky in (pixels, real_sky_on_pixels(point_sky(12, 60, 30), 32)):
        axes = sky_figure(sky, "", "").figure.axes[0]
        [mesh] = axes.collections
        corner = mesh.get_coordinates()[
            np.unravel_index(np.argmax(mesh.get_array()), mesh.get_array().shape)
        ]
        labels = {
            label.get_text(): x
            for label, x in zip(axes.get_xticklabels(), axes.get_xticks(), strict=True)
        }
        assert tuple(corner) == pytest.approx((labels["60°"], np.radians(30)), abs=0.06)
        assert labels["60°"] > labels["300°"]


def test_map_refusals(network):
    for model, options, message in [
        (power_law(alpha=GAUSSIAN), {}, "number for alpha"),
        (power_law(), {"lmax": 9}, "lmax 4"),
        (power_law(), {"eigenvalue_cut": 2}, "eigenvalue cut"),
        (power_law(), {"nside": 12}, "power of 2"),
    ]:
        with pytest.raises(StochpeError, match=message):
            stochpe.sky_map(network, model, **options)


def test_compare_ranks_the_true_model_first(year, injected, tmp_path):
    store = injected(year, power_law(PLANE, 2, 1e-8))
    models = {name: power_law(name, GAUSSIAN, LOG_UNIFORM) for name in ("isotropic", PLANE)}
    found = stochpe.compare(store, models, tmp_path, engine="quadrature")
    alone = {
        name: stochpe.fit(store, models[name], engine="quadrature").log_bayes_factor
        for name in models
    }
    assert [row["name"] for row in found["models"]] == [PLANE, "isotropic"]
    assert found["models"][1]["relative_to_best"] == pytest.approx(
        alone["isotropic"] - alone[PLANE]
    )
    assert found["models"][1]["relative_to_best"] < -20
    assert (tmp_path / "compare.png").exists()


def test_compare_keeps_small_differences_between_huge_bayes_factors(year, injected):
    store = injected(year, power_law(PLANE, 6.6, 9e-6))
    models = {
        str(top): power_law(PLANE, GAUSSIAN, LOG_UNIFORM | {"maximum": top}) for top in (1e-5, 1e-3)
    }
    [_, wider] = stochpe.compare(store, models, engine="quadrature")["models"]
    assert wider["log_bayes_factor"] > 1e16
    assert wider["relative_to_best"] == pytest.approx(np.log(8 / 10), abs=1e-4)


def test_scan_finds_the_injected_lmax(year, injected, tmp_path):
    model = power_law(PLANE, GAUSSIAN, LOG_UNIFORM)
    found = stochpe.scan_lmax(
        injected(year, power_law(PLANE, 4, 1e-7, lmax=5)), model, tmp_path, engine="quadrature"
    )
    assert (found["best_lmax"], found["about_as_good"]) == (5, [])
    assert [row["lmax"] for row in found["scan"]] == list(range(9))
    assert (tmp_path / "scan-lmax.png").exists()
    assert len(stochpe.scan_lmax(year, model, lmax=3, engine="quadrature")["about_as_good"]) == 3

"""A point source with no cut in ℓ, against sums over every cell."""

import json

import numpy as np
import pytest
import xarray as xr

import stochpe
from stochpe import Likelihood, Model, StochpeError
from stochpe.physics.detectors import DETECTORS, Baseline
from stochpe.response.overlap import isotropic_overlap

from helpers import (
    GPS,
    amplitude,
    assert_close,
    brute_force_point,
    component,
    own_weights,
    point,
    power_law,
    power_of_omega,
    random_segments,
    uneven_run,
    warnings_of,
)

#: Two chunks of a store, which therefore hold different orders.
FREQUENCY = np.arange(20, 1726.1, 0.5)
SHAPE = (FREQUENCY / 25) ** 3
SOURCES = [(4.276, -0.273), (1.0, 0.0), (6.1, np.pi / 2)]


@pytest.fixture(scope="module")
def cells():
    data = uneven_run(FREQUENCY)
    csd = 4e-6 * SHAPE * brute_force_point("H1V1", FREQUENCY, data["time"], *SOURCES[0])
    return data.assign(csd=data["csd"] + csd)


@pytest.fixture(scope="module")
def full(cells, reduce):
    return reduce(cells, lmax=2, full_resolution=True)


def direct(cells, templates):
    """Return the best amplitudes and their sigmas."""
    weight = own_weights(cells)
    matrix = [[np.sum(weight * (a.conj() * b).real) for a in templates] for b in templates]
    vector = [np.sum(weight * (a.conj() * cells["csd"].values).real) for a in templates]
    return np.linalg.solve(matrix, vector), np.sqrt(np.diag(np.linalg.inv(matrix)) / 2)


def template(cells, source, alpha=3):
    return (FREQUENCY / 25) ** alpha * brute_force_point("H1V1", FREQUENCY, cells["time"], *source)


@pytest.mark.parametrize("alpha", [0, 3, 8])
@pytest.mark.parametrize("source", SOURCES)
def test_an_estimate_equals_the_sum_over_cells(cells, full, source, alpha):
    [best], [sigma] = direct(cells, [template(cells, source, alpha)])
    found = stochpe.estimate(full, power_law(point(*source), alpha))
    assert found["exact_points"]
    assert list(found["parameters"]["epsilon"].values()) == pytest.approx(
        [best, sigma], rel=1e-6, abs=0
    )
    assert not any("cuts" in text for text in found["warnings"])


def test_points_beside_each_other_and_an_isotropic_sky(cells, full):
    near = (SOURCES[0][0] + 0.004, SOURCES[0][1])
    overlap = isotropic_overlap(Baseline(DETECTORS["H1"], DETECTORS["V1"]), FREQUENCY)
    flat = np.sqrt(4 * np.pi) / 5 * power_of_omega(FREQUENCY) * overlap * np.ones((300, 1))
    templates = [template(cells, SOURCES[0]), template(cells, near, 2), flat]
    best, sigma = direct(cells, templates)
    parts = [component(point(*SOURCES[0]), 3, name="a"), component(point(*near), 2, name="b")]
    found = stochpe.estimate(full, Model([*parts, component(name="c")]))["parameters"].values()
    assert [parameter["estimate"] for parameter in found] == pytest.approx(best, rel=1e-6, abs=0)
    assert [parameter["sigma"] for parameter in found] == pytest.approx(sigma, rel=1e-6, abs=0)

    free = [component("point", None, name="a"), parts[1], component(name="c")]
    values = dict(zip(["a_epsilon", "b_epsilon", "c_epsilon"], best, strict=True))
    values |= {"a_alpha": 3.0} | {f"a_{k}": v for k, v in point(*SOURCES[0]).items()}
    signal, csd = np.tensordot(best, templates, 1), cells["csd"].values
    expected = np.sum(own_weights(cells) * (abs(csd) ** 2 - abs(csd - signal) ** 2))
    found = Likelihood(full, Model(free)).log_likelihood_ratio(values)
    assert found == pytest.approx(expected, rel=1e-6)


def test_the_reference_source_has_the_value_with_no_cut(reference, reduce):
    folder = reference / "point-source"
    store = reduce(folder / "pystoch", lmax=0, full_resolution=True)
    truth = json.loads((folder / "truth.json").read_text())
    found = amplitude(store, power_law(point(truth["ra"], truth["dec"]), 2))
    assert found == pytest.approx((1.997449e-6, 8.43049e-9), rel=1e-6, abs=0)


def test_a_model_that_sets_lmax_is_cut_there_even_above_the_stores(cells, full, reduce):
    ordinary = reduce(cells, lmax=6)
    for lmax in (2, 6):
        model = power_law(point(*SOURCES[0]), 3, lmax=lmax)
        assert amplitude(full, model) == pytest.approx(amplitude(ordinary, model), rel=1e-10, abs=0)
    maps = [stochpe.sky_map(data, power_law(), lmax=6, nside=1) for data in (full, ordinary)]
    assert_close(maps[0]["dirty"], maps[1]["dirty"], 1e-10)
    [cut] = [text for text in warnings_of(ordinary, power_law(point(1, 0), 3)) if "cuts" in text]
    assert "--full-resolution" in cut
    assert any("Set lmax = " in text for text in warnings_of(full, power_law("galactic-plane")))
    both = Model([component(point(1, 0), name="a"), component("galactic-plane", name="b")])
    [cut] = [text for text in warnings_of(full, both) if "cuts the sky of b" in text]
    assert "Precompute with --lmax" in cut
    assert "cuts its point too" in cut


def test_one_ordinary_store_among_them_cuts_the_point_and_says_so(full, year):
    found = stochpe.estimate([full, year], power_law(point(1, 0), 3))
    assert not found["exact_points"]
    assert any("--full-resolution" in text for text in found["warnings"])


@pytest.mark.slow
def test_an_injection_equals_the_signal_added_to_every_cell(cells, full, reduce, injected):
    added = cells.assign(csd=cells["csd"] + 1e-5 * template(cells, SOURCES[1]))
    found = injected(full, power_law(point(*SOURCES[1]), 3, 1e-5))
    expected = reduce(added, full_resolution=True)
    for name in ("data_moment", "full_data_moment", "data_power"):
        assert_close(found["H1V1"][name], expected["H1V1"][name], 1e-7)
    assert found["H1V1"].attrs["injections"][0]["model"]["exact_points"]


def test_a_simulation_injects_an_exact_point(client, fresh):
    settings = {"detectors": ["H1", "V1"], "seed": 1, "days": 0.1, "add_noise": False}
    settings |= {"band": [1600, 1726], "frequency_resolution": 7}
    source = power_law(point(*SOURCES[1]), 3, 1e-6)
    stochpe.simulate(settings | {"injection": source}, out := fresh(), scheduler=client)
    data = xr.open_zarr(out, group="H1V1", consolidated=False)
    frequency = data["frequency"].values
    expected = brute_force_point("H1V1", frequency, data["time"], *SOURCES[1])
    assert_close(data["csd"], 1e-6 * (frequency / 25) ** 3 * expected, 1e-7)
    with pytest.raises(StochpeError, match="limit is 1024"):
        stochpe.info(settings | {"injection": source, "band": [20, 8000]})


def test_check_takes_off_an_exact_point(full):
    assert not stochpe.check(full)["sound"]
    assert stochpe.check(full, power_law(point(*SOURCES[0]), 3))["sound"]


@pytest.mark.parametrize(("window", "band"), [("hann", 1726), ("hann", 200), ("boxcar", 900)])
def test_the_loss_to_the_earths_turn_is_as_stated(reduce, window, band):
    """Each segment's CSD is the signal's mean over it, under the window squared."""
    frequency = np.arange(band - 40.0, band, 4)
    times, offsets = GPS + 431 * np.arange(200), np.linspace(-96, 96, 41)[1::2]
    shares = np.cos(np.pi * offsets / 192) ** 4 if window == "hann" else np.ones(20)
    csd = sum(
        share / shares.sum() * brute_force_point("H1V1", frequency, times + offset, 1.0, 0.0)
        for share, offset in zip(shares, offsets, strict=True)
    )
    data = random_segments(0, times, frequency, baseline="H1V1", window=window)
    store = reduce(data.assign(csd=data["csd"] * 0 + csd), lmax=0, full_resolution=True)
    kept, _ = amplitude(store, model := power_law(point(1.0, 0.0)))
    said = [text for text in warnings_of(store, model) if "Earth turns" in text]
    assert bool(said) == (kept < 0.97) == (band > 200)
    if said:
        stated = float(said[0].partition("keeps about ")[2].partition("%")[0]) / 100
        assert stated == pytest.approx(kept, abs=0.015)

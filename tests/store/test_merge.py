"""Merging stores whose bands differ."""

import numpy as np
import pytest

import stochpe
from stochpe import StochpeError
from stochpe.physics.moments import continued_weight_moments, weight_matrix

from helpers import (
    GPS,
    amplitude,
    assert_close,
    assert_same_products,
    power_law,
    random_segments,
    uniform,
)

#: A fifth of a day, so that W has high lags, and 2,241 bins, so that there are two chunks.
RUN = {
    "detectors": ["H1", "L1"],
    "seed": 3,
    "start": GPS,
    "days": 0.2,
    "band": [20, 160],
    "frequency_resolution": 1 / 16,
}
LATER = RUN | {"start": GPS + 1e6, "days": 0.1, "seed": 4}


@pytest.fixture(scope="module")
def cut(reduce):
    """The run in three bands, at full resolution."""
    bands = [(20, 30), (30.01, 59.99), (60, 160)]
    return [reduce(RUN, band=band, full_resolution=True) for band in bands]


@pytest.fixture(scope="module")
def rejoined(cut, fresh):
    return stochpe.merge(cut[::-1], fresh())


def described(store):
    return stochpe.info(store)["baselines"]["H1L1"]


def test_a_run_that_was_cut_into_bands_is_whole_again(reduce, rejoined):
    whole = reduce(RUN, full_resolution=True)
    assert_same_products(rejoined, whole, 1e-12)
    for key in ("band", "live_time", "counts", "sidereal_coverage"):
        assert described(rejoined)[key] == described(whole)[key]
    assert not rejoined["H1L1"].attrs["caveats"]
    exact = power_law({"kind": "point", "ra_deg": 40, "dec_deg": 10}, alpha=3)
    assert amplitude(rejoined, exact) == pytest.approx(amplitude(whole, exact), rel=1e-7, abs=0)


def test_orders_that_a_band_lacked_leave_its_weights_a_covariance(cut, rejoined):
    """The lowest band now lies in a chunk that has more orders. Zeros there would spoil noise."""
    own = cut[0]["H1L1"]["full_weight_moment"].values[:3]
    highest = int(rejoined["H1L1"]["highest_order"][0])
    merged = rejoined["H1L1"]["full_weight_moment"].values[:3, : 2 * highest + 1]
    assert merged.shape[1] > 1.5 * own.shape[1]
    assert_close(merged[:, : own.shape[1]], own, 0)
    assert (np.linalg.eigvalsh(weight_matrix(merged))[:, 0] > -1e-9 * merged[:, 0].real).all()


def test_the_moments_of_a_few_segments_are_continued_as_they_truly_are():
    moments = np.array([[1.0, 3.0, 2.0], [0, 0, 0]]) @ np.exp(1j * np.outer([0.3, 2, 4], range(40)))
    assert_close(continued_weight_moments(moments[:, :9], 39), moments, 1e-8)


def test_a_gap_has_no_data_and_can_be_filled_later(cut, rejoined, fresh):
    outer = stochpe.merge([cut[0], cut[2]], fresh())
    counts = described(outer)["counts"]
    assert (counts["bins_without_data"], counts["notched_bins"]) == (479, 0)
    assert_close(outer["H1L1"]["orf"], rejoined["H1L1"]["orf"], 1e-12)
    filled = stochpe.merge([outer, cut[1]], fresh())
    assert_same_products(filled, rejoined, 1e-12)
    assert described(filled)["counts"] == described(rejoined)["counts"]
    with pytest.raises(StochpeError, match="count twice"):
        stochpe.merge([filled, cut[1]], fresh())


@pytest.mark.parametrize(
    ("band", "lacking"),
    [((40, 50), "30.0625 to 39.9375 Hz has only 67%"), ((25, 40), "25 to 30 Hz has only 33%")],
)
def test_runs_with_nested_or_overlapping_bands(reduce, cut, fresh, band, lacking):
    parts = [cut[1], reduce(LATER, band=band, full_resolution=True)]
    merged = stochpe.merge(parts, fresh())
    assert described(merged)["live_time"] == 135 * 192
    assert described(merged)["counts"]["segments"] == 135

    model = power_law({"kind": "point", "dec_deg": -20, "ra_deg": uniform(0, 360)}, alpha=None)
    values = {"epsilon": 1e-6, "alpha": 2.5, "ra_deg": 77.0}
    found, expected = (stochpe.Likelihood(stores, model) for stores in (merged, parts))
    assert found.log_likelihood_ratio(values) == pytest.approx(
        expected.log_likelihood_ratio(values), rel=1e-7
    )
    assert found.noise_log_likelihood() == pytest.approx(expected.noise_log_likelihood(), rel=1e-13)
    assert found.meta_data["warning_codes"] == ["uneven-live-time"]
    assert lacking in found.meta_data["warnings"][0]


@pytest.mark.parametrize("frequency", [np.arange(50.02, 51, 1 / 16), np.arange(50, 51, 1 / 8)])
def test_bins_that_are_not_on_one_grid_are_refused(reduce, cut, fresh, frequency):
    other = reduce(random_segments(0, [GPS - 1e6], frequency))
    with pytest.raises(StochpeError, match="not on one grid"):
        stochpe.merge([cut[0], other], fresh())

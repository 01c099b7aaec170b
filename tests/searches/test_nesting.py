"""A narrowband search of stores whose bins and bands differ, against sums over their cells."""

from dataclasses import replace

import numpy as np
import pytest

import stochpe
from stochpe import StochpeError
from stochpe.likelihood.calibration import calibration_of
from stochpe.searches.limits import h0_limit
from stochpe.searches.narrowband import BinBlock, Directions, Search
from stochpe.searches.nesting import nests_of
from stochpe.searches.targets import Target
from stochpe.store.selection import select_data

from helpers import assert_close, brute_force_point, own_weights, power_of_omega, uneven_run

SOURCE = (4.276, -0.273)
TOWARDS = {"direction": np.degrees(SOURCE), "draws": 0}
WIDE = np.arange(30.0, 110)
#: These start below the wide bins and stop within them. The first has two blocks.
NARROW = {
    "centres meet": 24.5 + np.arange(2200) / 32,
    "edges meet": 24.875 + np.arange(150) / 4,
    "both meet": 25 + np.arange(100) / 3,
}


def pattern(data):
    """Return the source's CSD for a strain power of 1."""
    frequency = data["frequency"].values
    per_omega = brute_force_point(data.baseline, frequency, data["time"], *SOURCE)
    return per_omega / (np.sqrt(4 * np.pi) * power_of_omega(frequency) * np.diff(frequency)[0])


def direct(runs, correlations=(0, 0)):
    """Return the bins of 1 Hz that have data, Y, its covariance, and each run's share of Y."""
    centres = np.arange(20.0, 120)
    estimates = []
    for data, correlation in zip(runs, correlations, strict=True):
        frequency = data["frequency"].values
        step = np.diff(frequency)[0]
        g, weight = pattern(data), own_weights(data)
        fisher = np.sum(weight * abs(g) ** 2, axis=0)
        power = np.sum(weight * (g.conj() * data["csd"].values).real, axis=0) / fisher
        has_data = np.isfinite(power)
        # The part of each of its bins that lies in each wide one.
        inside = ((0.5 + step / 2 - abs(centres[:, None] - frequency)) / step).clip(0, 1) * has_data
        inside *= np.isclose(inside.sum(axis=1, keepdims=True) * step, 1)
        beside = np.eye(frequency.size, k=1) + np.eye(frequency.size, k=-1)
        scaled = inside / np.sqrt(2 * fisher)
        covariance = scaled @ scaled.T + correlation * scaled @ beside @ scaled.T
        estimates.append((inside @ np.nan_to_num(power), covariance))
    variances = np.array([covariance.diagonal() for _, covariance in estimates])
    kept = variances.any(axis=0)
    shares = 1 / np.where(variances > 0, variances, np.inf)[:, kept]
    shares /= shares.sum(axis=0)
    pairs = list(zip(shares, estimates, strict=True))
    power = sum(share * own[kept] for share, (own, _) in pairs)
    covariance = sum(np.outer(share, share) * own[kept][:, kept] for share, (_, own) in pairs)
    return centres[kept], power, covariance, shares


@pytest.fixture(scope="module")
def wide(reduce):
    data = uneven_run(WIDE, "H1L1", 1, 12)
    return data, reduce(data, lmax=2, full_resolution=True)


@pytest.fixture(scope="module", params=NARROW)
def both(request, wide, reduce):
    """Two runs and their stores. The narrow one has no data at 27 Hz, nor at 40 Hz."""
    data = uneven_run(NARROW[request.param], "H1V1", 2, 12)
    for hertz in (27, 40):
        data["csd"][:, abs(data["frequency"].values - hertz).argmin()] = np.nan
    return [data, wide[0]], [reduce(data, lmax=2, full_resolution=True), wide[1]]


def test_narrow_bins_are_summed_onto_the_wide_ones_that_they_fill(both):
    runs, stores = both
    frequency, power, covariance, shares = direct(runs)
    assert (26 in frequency, 27 in frequency, shares[0, frequency == 40]) == (True, False, 0)
    sigma = np.sqrt(covariance.diagonal())
    errors = {"HV": 0.2, "HL": 0.1}
    found = stochpe.narrowband(stores, circular=True, calibration=errors, **TOWARDS)
    assert_close(found["frequency"], frequency, 1e-14)
    assert abs(found["sigma"] / sigma - 1).max() < 1e-6
    assert abs((found["strain_power"] - power) / sigma).max() < 1e-6
    width = np.linalg.norm(shares.T * [0.2, 0.1], axis=1)
    assert_close(found["h0_upper_limit_95"], h0_limit(power / sigma, sigma, None, width), 1e-6)
    straddles = runs[0].sizes["frequency"] > 2000
    assert found.attrs["warning_codes"] == ["straddling-bins"] * straddles
    assert not stochpe.narrowband(stores, neighbours=1, **TOWARDS).attrs["warnings"]


def test_combined_bins_have_the_covariance_of_each_stores_own_neighbours(both):
    runs, stores = both
    frequency, power, covariance, _ = direct(runs, correlations=(0.2, 0.05))
    data = select_data(stores)
    widest, narrow = nests_of(data)
    nests = [replace(widest, correlation=0.05), replace(narrow, correlation=0.2)]
    target = Target(None, *np.degrees(SOURCE))
    search = Search(nests, [target], None, 2, 0.0, False, calibration_of(data, {}))
    blocks = [
        BinBlock(search, bins).estimate(Directions(search.rings))[0] for bins in search.blocks
    ]
    found_power, found_sigma, *_ = np.concatenate(blocks, axis=1)[..., 0]
    window = abs(np.subtract.outer(frequency, frequency)) <= 2
    sigma = np.sqrt(np.diag(window @ covariance @ window.T))
    assert abs(found_sigma[found_sigma > 0] / sigma - 1).max() < 1e-6
    assert abs((found_power[found_sigma > 0] - window @ power) / sigma).max() < 1e-6


def test_a_source_keeps_its_power_and_only_a_line_is_flagged(wide, reduce):
    narrow = uneven_run(NARROW["edges meet"], "H1L1", 3, 60)
    narrow = narrow.assign_coords(time=narrow["time"] + 1e6)
    narrow["csd"][:, 100] += 40 / np.sqrt(2 * own_weights(narrow)[:, 100].sum())
    runs = [narrow, wide[0].copy(deep=True)]
    for data, hertz in zip(runs, (35.375, 35), strict=True):
        data["csd"].values += 5e-46 * pattern(data) * (data["frequency"].values == hertz)
    stores = [reduce(data, lmax=4, full_resolution=True) for data in runs]
    found = stochpe.narrowband(stores, **TOWARDS)
    source = found.sel(frequency=35)
    assert source["snr"] > 20
    assert abs(source["strain_power"] - 5e-46) < 3 * source["sigma"]
    assert found["frequency"][found["instrumental"]].values.tolist() == [50]


def test_the_whole_sky_is_as_each_pixel_is_alone(both):
    options = {"band": (25, 45), "neighbours": 1, "draws": 20, "seed": 1}
    found = stochpe.narrowband(both[1], all_sky=True, nside=1, **options)
    best = found.attrs["candidates"][0]
    alone = stochpe.narrowband(both[1], direction=(best["ra_deg"], best["dec_deg"]), **options)
    there = alone.sel(frequency=best["frequency"])
    for name in ("snr", "h0_upper_limit_95"):
        assert best[name] == pytest.approx(float(there[name]), rel=1e-8, abs=0)
    assert alone.attrs["significant_snr"] < found.attrs["significant_snr"] < 4.2


def test_a_store_that_fills_few_wide_bins_is_warned_of(wide, reduce):
    narrow = uneven_run(NARROW["edges meet"], "H1V1", 2, 12)
    narrow["csd"][:, :120:4] = np.nan
    stores = [wide[1], reduce(narrow, lmax=2, full_resolution=True)]
    assert stochpe.narrowband(stores, **TOWARDS).attrs["warning_codes"] == ["partly-filled-bins"]


@pytest.mark.parametrize(
    ("start", "step", "message"),
    [
        (30, 0.4, "no whole number"),
        (30.5, 1, "neither their edges nor their centres"),
        (30.1, 0.25, "neither their edges nor their centres"),
        (30, 1 / 128, "the limit is 64"),
    ],
)
def test_bins_that_do_not_nest_are_refused(wide, reduce, start, step, message):
    other = reduce(uneven_run(start + step * np.arange(9), count=3), 0, full_resolution=True)
    with pytest.raises(StochpeError, match=message):
        stochpe.narrowband([wide[1], other], **TOWARDS)

from itertools import combinations

import lal
import numpy as np
import pytest

from stochpe.physics.detectors import DETECTORS, Baseline, Detector
from stochpe.physics.sidereal import fold_times, sidereal_angle, stand_in_times
from stochpe.response.overlap import isotropic_overlap, overlap

from helpers import GPS, assert_close, brute_force_overlap, ell_and_m

PAIRS = [*combinations(["H1", "L1", "V1"], 2), ("H1", "CE"), ("ET1", "ET2"), ("V1", "ET1")]
HL = Baseline(DETECTORS["H1"], DETECTORS["L1"])


@pytest.mark.parametrize("mode", ["tensor", "vector", "scalar", "circular"])
@pytest.mark.parametrize("names", PAIRS, ids="".join)
def test_overlap_equals_a_sum_over_bilbys_antenna_patterns(names, mode):
    baseline, lmax, gps = Baseline(*(DETECTORS[name] for name in names)), 7, GPS + 12345.5
    frequency = np.array([20.0, 100.0, 500.0, 1726.0])
    turned = np.exp(1j * ell_and_m(lmax)[1] * sidereal_angle(np.array([gps])))
    expected = brute_force_overlap(baseline, frequency, gps, lmax, mode)
    found = overlap(baseline, frequency, lmax, mode) * turned
    if (names, mode) == (("H1", "CE"), "circular"):  # detectors that are alike are blind to it
        assert abs(found).max() < 1e-14 > abs(expected).max()
        return
    for found_row, expected_row in zip(found, expected, strict=True):
        assert_close(found_row, expected_row, 1e-8)


def test_overlap_of_a_users_own_detector_at_high_ell():
    own = Detector("X1", -31.4, 115.7, 12.0, 87.0, 60.0, 1e-3, -2e-3)
    baseline, frequency = Baseline(DETECTORS["K1"], own), np.array([150.0])
    turned = np.exp(1j * ell_and_m(24)[1] * sidereal_angle(np.array([GPS])))
    expected = brute_force_overlap(baseline, frequency, GPS, 24)
    assert_close(overlap(baseline, frequency, 24) * turned, expected, 1e-8)


def test_monopole_equals_the_collaborations_table(reference):
    frequency, expected = np.loadtxt(reference / "o3" / "ORF_HL.dat").T
    assert abs(isotropic_overlap(HL, frequency) - expected).max() < 1e-6  # it has six decimals


def test_aligned_detectors_at_one_site_have_unit_overlap():
    pair = Baseline(DETECTORS["H1"], DETECTORS["CE"])
    assert isotropic_overlap(pair, np.array([10.0, 2000.0])) == pytest.approx(1, abs=1e-12)


def test_the_largest_lmax_holds_every_lower_one():
    frequency = np.array([30.0, 900.0])
    assert_close(overlap(HL, frequency, 64)[:, :25], overlap(HL, frequency, 4), 1e-11)


@pytest.mark.parametrize("name", DETECTORS)
def test_sites_are_those_of_lal(name):
    prefix = {"A1": "I1", "CE": "H1"}.get(name, name.replace("ET", "E"))
    theirs = lal.cached_detector_by_prefix[prefix]
    assert abs(DETECTORS[name].position - theirs.location).max() < 0.5
    assert abs(DETECTORS[name].tensor - theirs.response).max() < 2e-6


def test_sidereal_angle_agrees_with_erfa():
    import erfa

    # GPS 1240000000 is 2019-04-22 20:26:22 UTC, and TT is 69.184 s ahead of UTC.
    day, fraction = erfa.dtf2d("UTC", 2019, 4, 22, 20, 26, 22.0)
    expected = erfa.gmst06(day, fraction, day, fraction + 69.184 / 86400)
    assert sidereal_angle(np.array([GPS]))[0] == pytest.approx(expected, abs=1e-6)


def test_stand_in_times_have_the_angles_that_they_stand_for():
    angle = np.linspace(0.001, 6.28, 50)
    assert abs(sidereal_angle(stand_in_times(angle)) - angle).max() < 1e-8
    times = GPS + np.array([0.0, 10.0, 86164.09 + 20, 40000.0])
    stand_ins, place = fold_times(times, 24)
    assert place[0] == place[1] == place[2] != place[3]
    assert sidereal_angle(stand_ins)[place[0]] == pytest.approx(sidereal_angle(times)[1], abs=1e-6)

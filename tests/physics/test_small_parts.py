import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.signal import get_window
from scipy.special import sph_harm_y

from stochpe import StochpeError
from stochpe.physics import windows
from stochpe.physics.coordinates import AXES, angles, unit_vector
from stochpe.physics.detectors import find_baseline
from stochpe.physics.grid import Grid
from stochpe.physics.harmonics import harmonics
from stochpe.physics.intervals import touching, union

from helpers import assert_close, ell_and_m


def test_harmonics_are_scipys_in_our_order():
    assert_close(harmonics(9, 0.7, 4.1), sph_harm_y(*ell_and_m(9), 0.7, 4.1), 1e-13)


@pytest.mark.parametrize(
    ("name", "frame"), [("galactic", "galactic"), ("ecliptic", "barycentricmeanecliptic")]
)
def test_coordinate_systems_agree_with_astropy(name, frame):
    from astropy.coordinates import SkyCoord

    longitude, latitude = np.array([0.0, 1.0, 4.6]), np.array([0.0, -0.9, 0.84])
    expected = SkyCoord(longitude, latitude, unit="rad", frame=frame).icrs
    found = angles(unit_vector(longitude, latitude) @ AXES[name])
    assert abs(unit_vector(*found) - unit_vector(expected.ra.rad, expected.dec.rad)).max() < 1e-6


def test_factors_of_the_hann_window():
    hann = get_window("hann", 4096)
    assert windows.window_factor(hann) == pytest.approx(18 / 35, rel=1e-12)
    assert windows.overlap_correlation(hann) == pytest.approx(3 / 70, rel=1e-12)
    # pygwb's values for these settings.
    assert windows.psd_bias(192, 1 / 32, hann, 2) == pytest.approx(1.04666, abs=1e-5)
    assert windows.psd_bias(192, 1, hann, 2) == pytest.approx(1.0013746, abs=5e-6)


@pytest.mark.parametrize(
    ("text", "name"),
    [("HL", "H1L1"), ("h1l1", "H1L1"), ("L1-H1", "L1H1"), ("V1I1", "V1A1"), ("et1et2", "ET1ET2")],
)
def test_baselines_as_people_type_them(text, name):
    assert find_baseline(text).name == name


@pytest.mark.parametrize("text", ["H1", "H1H1", "H1X9", ""])
def test_other_names_are_refused(text):
    with pytest.raises(StochpeError, match="not a baseline"):
        find_baseline(text)


def test_rounded_frequencies_give_back_their_grid():
    exact = 20 + np.arange(54593) / 32
    grid, index = Grid.through(np.delete(exact.round(3), [5, 6, 700]))
    assert (grid, index[5]) == (Grid(20.0, 1 / 32, 54593), 7)
    assert Grid.through(0.3 + 0.7 * np.arange(9))[0].frequencies == pytest.approx(
        0.3 + 0.7 * np.arange(9)
    )
    with pytest.raises(StochpeError, match="even"):
        Grid.through(np.geomspace(20, 1000, 200))


intervals = st.lists(st.tuples(st.integers(0, 40), st.integers(0, 6)), max_size=8).map(
    lambda rows: np.array([(a, a + b) for a, b in rows], dtype=float).reshape(-1, 2)
)


@given(intervals, intervals)
def test_intervals_against_a_loop(some, others):
    expected = [any(a <= d and c <= b for c, d in others) for a, b in some]
    assert touching(some, others).tolist() == expected
    covered = {k for a, b in others for k in range(int(a), int(b))}
    assert np.diff(union(others)).sum() == len(covered)

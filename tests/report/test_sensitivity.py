"""The power-law integrated curve that a fit writes, against Thrane and Romano's construction."""

import numpy as np
import pandas as pd
import pytest
from scipy.optimize import minimize_scalar

import stochpe

from helpers import (
    GAUSSIAN,
    LOG_UNIFORM,
    assert_close,
    brute_force_point,
    own_weights,
    point,
    power_law,
    summary,
    uneven_run,
)


def envelope(frequency, information, at):
    """The highest power law at each of `at` whose SNR² = Σ Ω² × information is 4."""

    def height(index, f):
        return 2 * np.sum((frequency / f) ** (2 * index) * information) ** -0.5

    def highest(f):
        found = minimize_scalar(lambda index: -np.log(height(index, f)), bounds=(-8, 8))
        return height(found.x, f)

    return np.array([highest(f) for f in at])


@pytest.mark.slow
def test_the_curve_of_the_o3_spectra(o3, reference, tmp_path):
    model = power_law(alpha=GAUSSIAN, epsilon=LOG_UNIFORM)
    found = summary(stochpe.fit(o3, model, tmp_path, seed=1))
    drawn = pd.read_csv(tmp_path / "spectrum.csv")
    files = sorted((reference / "o3").glob("C_O3_*.dat"))
    frequency, _, sigma = np.concatenate([np.loadtxt(path) for path in files]).T
    some, good = drawn.iloc[::11], np.isfinite(sigma)
    expected = envelope(frequency[good], sigma[good] ** -2, some["frequency"])
    assert some["sensitivity_2_sigma"].to_numpy() == pytest.approx(expected, rel=1e-4, abs=0)
    flat = np.sum(sigma[good] ** -2) ** -0.5
    assert drawn["sensitivity_2_sigma"].min() / 2 == pytest.approx(flat, rel=1e-3, abs=0)
    limit = np.interp(25, drawn["frequency"], drawn["upper_limit_95"])
    assert limit == pytest.approx(found["parameters"]["epsilon"]["upper_limit_95"], rel=0.01, abs=0)


def test_the_curve_for_a_point_in_an_uneven_run(reduce, tmp_path):
    frequency, ra, dec = np.arange(20.0, 60.0, 2), 1.0, -0.4
    data = uneven_run(frequency, count=60)
    model = power_law(point(ra, dec), epsilon=LOG_UNIFORM)
    stochpe.fit(reduce(data, full_resolution=True), model, tmp_path, engine="quadrature")
    drawn = pd.read_csv(tmp_path / "spectrum.csv").iloc[::20]
    response = brute_force_point("H1V1", frequency, data["time"], ra, dec)
    information = 2 * (own_weights(data) * abs(response) ** 2).sum(axis=0)
    ratio = drawn["sensitivity_2_sigma"] / envelope(frequency, information, drawn["frequency"])
    assert_close(ratio, np.ones(ratio.size), 1e-4)

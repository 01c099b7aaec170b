"""Broken power laws, which a fine grid takes band by band, against sums over every cell."""

import numpy as np
import pytest

import stochpe
from stochpe import Component, Likelihood, Model
from stochpe.physics.detectors import DETECTORS, Baseline

from helpers import (
    GPS,
    brute_force_overlap,
    direct_weights,
    power_of_omega,
    random_segments,
    summary,
    uniform,
)

FREQUENCY = np.arange(20, 80, 1 / 32)
TRUTH = {"alpha_1": 2 / 3, "alpha_2": -3.0, "break_frequency": 47.3}
#: Outside the band, at its ends, on a bin, in a gap, and between two bands of knots.
BREAKS = [0.5, 12, 20, 20.01, 25, 35, 47.3, (20 * FREQUENCY[-1]) ** 0.5, 79.9, FREQUENCY[-1], 300]


@pytest.fixture(autouse=True)
def compress_even_a_short_band(monkeypatch):
    monkeypatch.setattr("stochpe.likelihood.compression._CHEAP_BINS", 0)


def omega(epsilon, alpha_1, alpha_2, break_frequency):
    ratio = np.append(FREQUENCY, 25) / max(break_frequency, 1e-3)
    shape = ratio ** np.where(ratio < 1, alpha_1, alpha_2)
    return epsilon * shape[:-1] / shape[-1]


@pytest.fixture(scope="module")
def csd_per_omega():
    pair = Baseline(DETECTORS["H1"], DETECTORS["L1"])
    return power_of_omega(FREQUENCY) * brute_force_overlap(pair, FREQUENCY, GPS, 0)[:, 0]


@pytest.fixture(scope="module")
def observe(reduce, csd_per_omega):
    """Return a store that holds a signal, and the ln L of any spectrum less a constant."""

    def run(epsilon):
        data = random_segments(1, GPS + 192 * np.arange(4), FREQUENCY)
        data["csd"] += omega(epsilon, **TRUTH) * csd_per_omega
        data["csd"].loc[:, 30:41] = np.nan
        weight, csd = direct_weights(data)[0], np.nan_to_num(data["csd"].values)
        return reduce(data, 0), lambda one: -np.sum(weight * abs(csd - one * csd_per_omega) ** 2)

    return run


def broken(name=None, epsilon=None, **parameters):
    spectrum = {"kind": "broken-power-law", **parameters}
    return Component(sky="isotropic", spectrum=spectrum, epsilon=epsilon, name=name)


def test_a_break_anywhere_gives_the_sum_over_cells(observe):
    store, exact = observe(1e-5)
    one = Likelihood(store, Model(broken()))
    two = Likelihood(store, Model([broken("a"), broken("b")]))
    choices = one._model_likelihood.summation.choose(TRUTH)
    assert sum(span.stop - span.start for c in choices for _, span in c.kept()) < FREQUENCY.size / 3
    for where in BREAKS:
        for alpha_1, alpha_2 in [(2 / 3, -3), (-4, 5), (25, -25)]:
            own = {"alpha_1": alpha_1, "alpha_2": alpha_2, "break_frequency": where}
            own["epsilon"], other = 1e-5 / omega(1, **own).max(), TRUTH | {"epsilon": -3e-6}
            expected = exact(omega(**own)) - exact(0)
            assert one.log_likelihood_ratio(own) == pytest.approx(expected, rel=1e-9)
            both = {f"a_{k}": v for k, v in own.items()} | {f"b_{k}": v for k, v in other.items()}
            expected = exact(omega(**own) + omega(**other)) - exact(0)
            assert two.log_likelihood_ratio(both) == pytest.approx(expected, rel=1e-9)


def test_a_loud_break_keeps_its_precision(observe):
    store, exact = observe(10.0)
    likelihood, truth = Likelihood(store, Model(broken())), TRUTH | {"epsilon": 10.0}
    assert likelihood.log_likelihood_ratio(truth) > 1e13
    for name in truth:
        near = truth | {name: truth[name] * (1 + 1e-6)}
        found = likelihood.log_likelihood(near) - likelihood.log_likelihood(truth)
        assert found == pytest.approx(exact(omega(**near)) - exact(omega(**truth)), abs=1e-4)


def test_quadrature_over_a_break_gives_the_sum_over_a_grid(observe):
    store, exact = observe(1e-5)
    priors = {"epsilon": uniform(0, 2e-5), "break_frequency": uniform(20, 80)}
    fit = summary(stochpe.fit(store, Model(broken(**TRUTH | priors)), engine="quadrature"))
    middles, ratios = (np.arange(1500) + 0.5) / 1500, []
    for where in 20 + 60 * middles:
        unit = omega(2e-5, **TRUTH | {"break_frequency": where})
        up, down = exact(unit) - exact(0), exact(-unit) - exact(0)  # ln L is a parabola in ε
        ratios.append(middles * (up - down) / 2 + middles**2 * (up + down) / 2)
    expected = np.log(np.mean(np.exp(ratios - np.max(ratios)))) + np.max(ratios)
    assert fit["log_bayes_factor"] == pytest.approx(expected, abs=1e-3)

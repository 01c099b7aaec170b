"""Any spectrum on a fixed sky: quick if it is smooth, and right if it is not."""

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

FREQUENCY = np.arange(20, 320, 1 / 32)


def rolling_off(frequency, alpha, knee):
    return frequency**alpha / (1 + (frequency / knee) ** 2)


def with_line(frequency, centre, width, height):
    return 1 + height * np.exp(-(((frequency - centre) / width) ** 2))


def line_in_a_corner(frequency, switch):
    """A line that only a small part of the prior has, and not at either end of it."""
    return with_line(frequency, 47.3, 0.02, 1e3 * (0.5 < switch < 0.501))


def top_hat(frequency, start):
    """It hides between the knots at only a few of its places."""
    return 1 + 30 * ((frequency > start) & (frequency < start + 2))


def scaled_by_its_array(frequency, centre, by_mean):
    bump = np.exp(-(((frequency - centre) / 10) ** 2))
    return 1 + 20 * bump / (bump.mean() if by_mean else bump.max())


def jagged(frequency, alpha):
    nodes = np.geomspace(10, 400, 60)
    return np.interp(frequency, nodes, 2 + np.sin(nodes)) * frequency**alpha


def smooth_broken(frequency, alpha_1, alpha_2, break_frequency):
    ratio = frequency / break_frequency
    return ratio**alpha_1 * (1 + ratio**2) ** ((alpha_2 - alpha_1) / 2)


def log_normal(frequency, peak_frequency, sigma):
    return np.exp(-(np.log(frequency / peak_frequency) ** 2) / (2 * sigma**2))


@pytest.fixture(scope="module")
def cells():
    return random_segments(2, GPS + 192 * np.arange(3), FREQUENCY)


@pytest.fixture(scope="module")
def store(reduce, cells):
    return reduce(cells, 0)


@pytest.fixture(scope="module")
def over_cells(cells):
    """Return ln L − ln L_noise of an isotropic spectrum, summed over every cell."""
    pair = Baseline(DETECTORS["H1"], DETECTORS["L1"])
    per_omega = power_of_omega(FREQUENCY) * brute_force_overlap(pair, FREQUENCY, GPS, 0)[:, 0]
    weight, csd = direct_weights(cells)[0], cells["csd"].values

    def ratio(spectrum, epsilon, **parameters):
        shape = spectrum(np.append(FREQUENCY, 25), **parameters)
        signal = epsilon * shape[:-1] / shape[-1] * per_omega
        return np.sum(weight * (2 * (signal.conj() * csd).real - abs(signal) ** 2))

    return ratio


def likelihood_of(store, spectrum):
    return Likelihood(store, Model(Component(sky="isotropic", spectrum=spectrum)))


def draws(ranges, count):
    random = np.random.default_rng(0)
    for _ in range(count):
        yield {"epsilon": 1e-5} | {name: random.uniform(*ends) for name, ends in ranges.items()}


@pytest.mark.parametrize(
    ("kind", "formula", "ranges"),
    [
        (rolling_off, rolling_off, {"alpha": (-4, 4), "knee": (20, 200)}),
        (
            "smooth-broken-power-law",
            smooth_broken,
            {"alpha_1": (-4, 4), "alpha_2": (-4, 4), "break_frequency": (20, 200)},
        ),
        ("log-normal", log_normal, {"peak_frequency": (20, 200), "sigma": (0.4, 1)}),
    ],
)
def test_a_smooth_spectrum_needs_few_knots(store, over_cells, kind, formula, ranges):
    likelihood = likelihood_of(store, kind)
    for values in draws(ranges, 40):
        expected = over_cells(formula, **values)
        assert likelihood.log_likelihood_ratio(values) == pytest.approx(expected, rel=1e-9)
        choices = likelihood._model_likelihood.summation.choose(values | {"delta": 2.0})
        assert sum(choice.spectra.shape[1] for choice in choices) < FREQUENCY.size / 20
    assert not likelihood.meta_data["warning_codes"]


def test_a_smooth_function_is_seldom_called_on_every_bin(store):
    sizes = []

    def counted(frequency, alpha):
        sizes.append(frequency.size)
        return frequency**alpha

    likelihood = likelihood_of(store, counted)
    samples = list(draws({"alpha": (-4, 4)}, 2100))
    for values in samples[:100]:
        likelihood.log_likelihood(values)
    sizes.clear()
    for values in samples[100:]:
        likelihood.log_likelihood(values)
    assert 3 <= np.count_nonzero(np.array(sizes) > FREQUENCY.size / 2) < 30


@pytest.mark.parametrize(
    ("spectrum", "ranges"),
    [
        (with_line, {"centre": (30, 300), "width": (0.02, 0.05), "height": (0, 1e3)}),
        (with_line, {"centre": (30, 300), "width": (0.02, 3), "height": (0, 1e3)}),
        (jagged, {"alpha": (-2, 4)}),
        (top_hat, {"start": (26, 120)}),
        (scaled_by_its_array, {"centre": (40, 80), "by_mean": (0, 0)}),
        (scaled_by_its_array, {"centre": (40, 80), "by_mean": (1, 1)}),
    ],
)
def test_a_rough_spectrum_gives_the_sum_over_cells(store, over_cells, spectrum, ranges):
    likelihood = likelihood_of(store, spectrum)
    for values in draws(ranges, 300):
        expected = over_cells(spectrum, **values)
        assert likelihood.log_likelihood_ratio(values) == pytest.approx(expected, rel=1e-9)


@pytest.mark.parametrize("late", [{"width": 0.02}, {"width": 0.02, "height": 1e3}])
def test_a_line_that_narrows_or_appears_late_is_seen_at_once(store, over_cells, late):
    likelihood = likelihood_of(store, with_line)
    heights = (0, 0) if "height" in late else (1, 10)
    for values in draws({"centre": (30, 60), "width": (5, 20), "height": heights}, 200):
        likelihood.log_likelihood_ratio(values)
    values |= {"centre": 47.3} | late
    expected = over_cells(with_line, **values)
    assert likelihood.log_likelihood_ratio(values) == pytest.approx(expected, rel=1e-9)
    assert "hidden-feature" not in likelihood.meta_data["warning_codes"]


@pytest.mark.parametrize("sky", ["isotropic", {"kind": "galactic-plane", "width_deg": None}])
def test_only_a_bin_that_has_data_can_make_the_likelihood_no_number(reduce, cells, tmp_path, sky):
    def with_hole(frequency, low, high):
        return np.where((frequency > low) & (frequency < high), np.nan, 1.0)

    (notch := tmp_path / "notch.txt").write_text("40, 46\n")
    model = Model(Component(sky=sky, spectrum=with_hole))
    likelihood = Likelihood(reduce(cells, 2), model, notch=notch)
    values = {"epsilon": 1e-5, "width_deg": 10}
    for low in range(400, 440):  # which uses up the first audits, with no hole in the band
        whole = likelihood.log_likelihood_ratio(values | {"low": low, "high": 0})
    for low in (0, 1000):
        likelihood.log_likelihood_ratio(values | {"low": low, "high": -low})
    likelihood.log_likelihood_ratio(values | {"low": 999, "high": 1000})
    assert likelihood.log_likelihood_ratio(values | {"low": 41, "high": 45}) == pytest.approx(whole)
    assert np.isnan(likelihood.log_likelihood_ratio(values | {"low": 319.9, "high": 330}))


def test_a_line_that_earlier_samples_may_have_missed_is_warned_of(store, over_cells):
    likelihood = likelihood_of(store, line_in_a_corner)
    for values in [*draws({"switch": (0, 0.4)}, 50), *draws({"switch": (0.6, 1)}, 50)]:
        likelihood.log_likelihood_ratio(values)
    assert "hidden-feature" not in likelihood.meta_data["warning_codes"]
    for values in draws({"switch": (0.5, 0.501)}, 520):
        found = likelihood.log_likelihood_ratio(values)
    assert found == pytest.approx(over_cells(line_in_a_corner, **values), rel=1e-9)
    assert likelihood.meta_data["warning_codes"].count("hidden-feature") == 1


def line_at_the_best_fit(frequency, switch):
    """In noise, the posterior closes in on 0.5, and only there is the line."""
    rise = 3e5 * (switch - 0.5) ** 2 * np.log(frequency / 25) ** 2
    return rise + with_line(frequency, 32.6, 0.03, 100 * (abs(switch - 0.5) < 0.003))


@pytest.mark.slow
@pytest.mark.parametrize("processes", [1, 2])
def test_a_fit_that_finds_a_line_late_starts_again(store, over_cells, processes, caplog, capfd):
    spectrum = {"kind": line_at_the_best_fit, "switch": uniform(0, 1)}
    model = Model(Component(sky="isotropic", spectrum=spectrum, epsilon=1e-5))
    result = stochpe.fit(store, model, seed=1, sampler_options={"nlive": 100}, processes=processes)
    assert "Starting again" in caplog.text
    assert not capfd.readouterr().out

    # ln L is even about 0.5. It is highest just outside the line's range, and falls steeply there.
    expected = -np.inf
    for distance in (np.linspace(0, 0.00299999, 300), 0.003 + np.geomspace(1e-12, 0.01, 600)):
        ratios = np.array(
            [over_cells(line_at_the_best_fit, 1e-5, switch=0.5 + d) for d in distance]
        )
        integral = 2 * np.trapezoid(np.exp(ratios - ratios.max()), distance)
        expected = np.logaddexp(expected, ratios.max() + np.log(integral))
    fit = summary(result)
    assert abs(fit["log_bayes_factor"] - expected) < 3 * fit["log_bayes_factor_error"]

"""Limits that are read from an amplitude's conditional distributions."""

import amplitudes
import bilby
import numpy as np
import pytest
from scipy.integrate import cumulative_simpson, cumulative_trapezoid
from scipy.stats import kstest

import stochpe
from stochpe import Model, StochpeError
from stochpe.inference.amplitude import AmplitudePrior, Peak, log_integral

from helpers import GAUSSIAN, LOG_UNIFORM, amplitude, component, power_law, summary, uniform


class Rising(bilby.prior.Uniform):
    """A user's subclass, which is not flat."""

    def rescale(self, level):
        return self.maximum * np.sqrt(level)

    def prob(self, value):
        return 2 * value / self.maximum**2 * self.is_in_prior_range(value)

    def ln_prob(self, value):
        return np.log(self.prob(value))

    def cdf(self, value):
        return np.clip(value / self.maximum, 0, 1) ** 2


#: In units of the amplitude's sigma.
PRIORS = {
    "log-uniform over 30 decades": lambda unit: bilby.prior.LogUniform(1e-27 * unit, 1e3 * unit),
    "gaussian": lambda unit: bilby.prior.Gaussian(0, 3 * unit),
    "narrow gaussian": lambda unit: bilby.prior.Gaussian(4 * unit, 0.02 * unit),
    "half-normal": lambda unit: bilby.prior.HalfNormal(5 * unit),
    "log-normal": lambda unit: bilby.prior.LogNormal(np.log(unit), 2),
    "a subclass of uniform": lambda unit: Rising(0, 10 * unit),
    "flat in its root": lambda unit: bilby.prior.PowerLaw(-0.5, 0, 100 * unit),
}


@pytest.fixture(scope="module")
def noise(reduce):
    return reduce(amplitudes.NETWORK, lmax=2)


@pytest.fixture(scope="module")
def sigma(noise):
    return amplitude(noise, power_law())[1]


@pytest.fixture(scope="module")
def faint(noise, sigma, injected):
    return injected(noise, power_law(epsilon=2 * sigma))


def limit_on(grid, density):
    cumulative = cumulative_trapezoid(density, grid, initial=0)
    return np.interp(0.95, cumulative / cumulative[-1], grid)


@pytest.mark.parametrize("calibration", [None, {"H1L1": 0.2}])
@pytest.mark.parametrize("name", PRIORS)
def test_a_lone_amplitude_is_exact_under_any_smooth_prior(faint, sigma, name, calibration):
    prior = PRIORS[name](sigma)
    model = power_law(epsilon=prior, calibration=calibration)
    ratio = stochpe.Likelihood(faint, model).log_likelihood_ratio
    levels = np.sin(np.linspace(1e-5, np.pi / 2 - 1e-5, 4001)) ** 2
    likelihood = np.exp([ratio({"epsilon": value}) for value in prior.rescale(levels)])
    cumulative = cumulative_simpson(likelihood, x=levels, initial=0)
    expected = prior.rescale(np.interp(0.95, cumulative / cumulative[-1], levels))

    result = stochpe.fit(faint, model)
    found = summary(result)
    assert found["integrated_out"] == ["epsilon"]
    assert found["log_bayes_factor"] == pytest.approx(np.log(cumulative[-1]), abs=1e-4)
    assert found["parameters"]["epsilon"]["upper_limit_95"] == pytest.approx(expected, rel=2e-3)
    assert found["parameters"]["epsilon"]["upper_limit_95_error"] == 0
    assert np.mean(result.posterior["epsilon"] < expected) == pytest.approx(0.95, abs=0.001)
    assert result.nested_samples["weights"].sum() == pytest.approx(1)


@pytest.mark.parametrize("snr", [11, 100])
@pytest.mark.parametrize("alpha", [0, uniform(-0.1, 0.1)])
def test_a_signal_beyond_the_tail_of_its_amplitudes_prior_is_refused(
    noise, sigma, injected, alpha, snr
):
    """The fainter one has its median within the prior's panels, and only its tail beyond."""
    store = injected(noise, power_law(epsilon=snr * sigma))
    model = power_law(alpha=alpha, epsilon={"prior": "gaussian", "mu": 0, "sigma": sigma})
    with pytest.raises(StochpeError, match="epsilon further into its prior's tail"):
        stochpe.fit(store, model, seed=1, sampler_options={"nlive": 30})


@pytest.mark.parametrize("name", PRIORS)
def test_a_samplers_integral_is_right_for_a_peak_of_any_width(name):
    prior = PRIORS[name](1.0)
    panels = AmplitudePrior.of(prior)
    for best in prior.rescale(np.array([0.35, 0.93])):
        for width in abs(best) * np.geomspace(1e-7, 1e-3, 9):
            epsilon = best + width * np.linspace(-9, 9, 501)
            gaussian = np.exp(-(((epsilon - best) / width) ** 2) / 2)
            expected = 7 + np.log(np.trapezoid(prior.prob(epsilon) * gaussian, epsilon))
            found = log_integral([Peak(best, 0.5 / width**2, 7.0)], panels)
            assert found == pytest.approx(expected, abs=1e-4)


def test_the_ends_of_a_discrete_prior_are_not_joined(noise):
    model = power_law(alpha=bilby.prior.DiscreteValues([0, 1, 3]), epsilon=LOG_UNIFORM)
    found = summary(stochpe.fit(noise, model, seed=1, sampler_options={"nlive": 200}))
    evidence = [
        np.exp(stochpe.fit(noise, power_law(alpha=alpha, epsilon=LOG_UNIFORM)).log_bayes_factor)
        for alpha in (0, 1, 3)
    ]
    alpha = found["parameters"]["alpha"]
    assert alpha["mean"] == pytest.approx(np.average([0, 1, 3], weights=evidence), abs=0.03)
    assert alpha["upper_limit_95"] == 3


def test_a_limit_with_a_free_index_does_not_depend_on_the_seed(noise):
    model = power_law(alpha=GAUSSIAN, epsilon=LOG_UNIFORM)
    exact = summary(stochpe.fit(noise, model, engine="quadrature"))["parameters"]["epsilon"]
    for seed in range(3):
        result = stochpe.fit(noise, model, seed=seed)
        found = summary(result)["parameters"]["epsilon"]
        gap = abs(found["upper_limit_95"] - exact["upper_limit_95"])
        assert gap < 3 * found["upper_limit_95_error"] < 0.02 * exact["upper_limit_95"]
    ratio = stochpe.Likelihood(noise, model).log_likelihood_ratio
    for row in result.posterior[:5].to_dict("records"):
        assert row["log_likelihood"] == pytest.approx(ratio(row), rel=1e-9)


def test_a_parameter_with_no_effect_leaves_the_limit_as_it_is(noise):
    """The likelihood that the sampler sees is then the same over most of the prior."""
    spectrum = {"kind": "broken-power-law", "alpha_1": 0, "alpha_2": 0.01}
    spectrum["break_frequency"] = uniform(150, 2000)
    model = Model(stochpe.Component(sky="isotropic", spectrum=spectrum, epsilon=LOG_UNIFORM))
    found = summary(stochpe.fit(noise, model, seed=1, sampler_options={"nlive": 50}))
    plain = summary(stochpe.fit(noise, power_law(epsilon=LOG_UNIFORM)))
    gap = abs(found["log_bayes_factor"] - plain["log_bayes_factor"])
    assert gap < 3 * found["log_bayes_factor_error"]
    limits = [fit["parameters"]["epsilon"]["upper_limit_95"] for fit in (found, plain)]
    assert limits[0] == pytest.approx(limits[1], rel=3e-3)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("sky", "calibration"),
    [("galactic-plane", None), ("galactic-plane", {"H1L1": 0.3}), ("gaussian-field", None)],
)
def test_each_of_several_amplitudes_equals_a_grid(faint, sigma, sky, calibration):
    tops = {"a_epsilon": 12 * sigma, "b_epsilon": 2 * sigma}
    parts = [component("isotropic", 0, uniform(0, tops["a_epsilon"]), "a")]
    parts.append(component(sky, 3, uniform(0, tops["b_epsilon"]), "b"))
    model = Model(parts, calibration=calibration)
    ratio = stochpe.Likelihood(faint, model).log_likelihood_ratio
    a, b = (np.linspace(0, top, 100) for top in tops.values())
    grid = np.exp([[ratio({"a_epsilon": x, "b_epsilon": y}) for y in b] for x in a])
    expected = {"a_epsilon": limit_on(a, np.trapezoid(grid, axis=1))}
    if sky != "gaussian-field":  # whose ln L is no parabola
        expected["b_epsilon"] = limit_on(b, np.trapezoid(grid, axis=0))

    result = stochpe.fit(faint, model, seed=1, sampler_options={"nlive": 200})
    samples = result.nested_samples
    binomial = np.sqrt(0.95 * 0.05 * np.sum(samples["weights"] ** 2))
    for name, limit in expected.items():
        found = summary(result)["parameters"][name]
        assert abs(found["upper_limit_95"] - limit) < 3 * found["upper_limit_95_error"]
        levels = [0.95 - binomial, 0.95 + binomial]
        ends = np.quantile(samples[name], levels, weights=samples["weights"], method="inverted_cdf")
        assert found["upper_limit_95_error"] < 0.7 * np.ptp(ends) / 2


@pytest.mark.slow
@pytest.mark.parametrize(
    ("errors", "assumed", "holds"),
    [({}, None, True), (amplitudes.ERRORS, None, True), (amplitudes.ERRORS, {}, False)],
    ids=["plain", "calibrated", "calibration-ignored"],
)
def test_the_truth_is_at_every_percentile_equally_often(noise, errors, assumed, holds):
    table = amplitudes.trials(noise, 30, errors, assumed, nlive=30)
    p_values = [kstest(column, "uniform").pvalue for _, column in table.items()]
    # Thirty trials show a wrong error mostly by the truths that it leaves out.
    outside = np.sum(table["joint_percentile"] > 0.999)
    assert (min(p_values) > 1e-3 and outside < 3) == holds

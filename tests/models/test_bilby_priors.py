"""Each kind of Bilby's priors is honoured, or refused by name."""

import bilby
import numpy as np
import pytest
from bilby.core import prior
from scipy.special import logsumexp

import stochpe
from stochpe import Component, Model, StochpeError

from helpers import LOG_UNIFORM, point, power_law, summary, uniform, write_spectrum

QUICK = {"seed": 1, "sampler_options": {"nlive": 200}}
EPSILON = 4e-7


@pytest.fixture(scope="module")
def spectrum(reduce, tmp_path_factory):
    """Return a store of noise, and ln L of any Ω(f) less that of none, by a sum over its bins."""
    path = tmp_path_factory.mktemp("spectrum") / "HL.txt"
    frequency, estimate, sigma = write_spectrum(path, np.random.default_rng(0).normal(size=60))

    def ratio(omega):
        model = omega(frequency)
        return np.sum((estimate * model - model**2 / 2) / sigma**2, axis=-1)

    return reduce(path, 0), ratio


def broken(alpha_1, alpha_2, break_frequency=25, epsilon=EPSILON):
    spectrum = {"kind": "broken-power-law", "break_frequency": break_frequency}
    spectrum |= {"alpha_1": alpha_1, "alpha_2": alpha_2}
    return Model(Component(sky="isotropic", spectrum=spectrum, epsilon=epsilon))


def assert_agrees_with_draws(result, ratio, alpha_1, alpha_2):
    """Compare a fit with a sum over draws from its prior."""
    ratios = ratio(
        lambda f: EPSILON * (f / 25) ** np.where(f < 25, alpha_1[:, None], alpha_2[:, None])
    )
    expected = logsumexp(ratios) - np.log(ratios.size)
    assert abs(result.log_bayes_factor - expected) < 4 * summary(result)["log_bayes_factor_error"]
    weights = np.exp(ratios - logsumexp(ratios))
    for name, draws in {"alpha_1": alpha_1, "alpha_2": alpha_2}.items():
        found = result.posterior[name]
        assert found.mean() == pytest.approx(weights @ draws, abs=0.25 * found.std())


def below_alpha_1(reference_params, alpha_1):
    return {"minimum": reference_params["minimum"], "maximum": alpha_1}


def conditional(condition=below_alpha_1):
    return prior.ConditionalUniform(condition, minimum=-6, maximum=6)


def joint(**options):
    settings = {"mus": [0, 1], "covs": np.array([[9.0, 8], [8, 9]])} | options
    both = prior.MultivariateGaussianDist(["alpha_1", "alpha_2"], **settings)
    return [prior.MultivariateGaussian(both, name) for name in both.names]


@pytest.mark.slow
def test_a_conditional_prior(spectrum, tmp_path):
    store, ratio = spectrum
    result = stochpe.fit(store, broken(uniform(-5, 5), conditional()), tmp_path, **QUICK)
    assert (result.posterior["alpha_2"] <= result.posterior["alpha_1"]).all()
    random = np.random.default_rng(0)
    first = random.uniform(-5, 5, 50_000)
    assert_agrees_with_draws(result, ratio, first, random.uniform(-6, first))
    saved = bilby.read_in_result(str(tmp_path / "stochpe_result.json"))
    assert saved.posterior["alpha_2"].tolist() == result.posterior["alpha_2"].tolist()


@pytest.mark.slow
def test_a_joint_prior(spectrum, tmp_path):
    store, ratio = spectrum
    result = stochpe.fit(store, broken(*joint()), tmp_path, **QUICK)
    draws = np.random.default_rng(0).multivariate_normal([0, 1], [[9, 8], [8, 9]], 50_000)
    assert_agrees_with_draws(result, ratio, *draws.T)
    assert (
        bilby.read_in_result(str(tmp_path / "stochpe_result.json")).log_bayes_factor
        == result.log_bayes_factor
    )


@pytest.mark.slow
def test_a_spike_keeps_its_share_of_the_bayes_factor(spectrum):
    store, ratio = spectrum
    spiked = prior.SlabSpikePrior(prior.Uniform(0, 1e-5), spike_location=0, spike_height=0.5)
    result = stochpe.fit(store, power_law(epsilon=spiked), **QUICK)
    slab = np.exp(ratio(lambda f: np.linspace(0, 1e-5, 10_001)[:, None])).mean()
    error = summary(result)["log_bayes_factor_error"]
    assert abs(result.log_bayes_factor - np.log((1 + slab) / 2)) < 4 * error < 0.3
    assert (result.posterior["epsilon"] == 0).mean() == pytest.approx(1 / (1 + slab), abs=0.05)


def with_unknown(reference_params, beta):
    return reference_params


@pytest.mark.parametrize(
    ("model", "words"),
    [
        (lambda: broken(0, prior.Constraint(0, 1)), "Constraint"),
        (lambda: broken(uniform(0, 1), conditional(with_unknown)), "depends on beta"),
        (lambda: broken(joint()[0], 1), "MultivariateGaussian, is over"),
        (lambda: broken(*joint(bounds=[(0, 5), (0, 5)])), "has bounds"),
        (
            lambda: broken(*joint(nmodes=2, mus=[[0, 0], [1, 1]], covs=[np.eye(2)] * 2)),
            "several modes",
        ),
        (
            lambda: power_law(point(1, 1) | {"dec_deg": prior.Cosine()}),
            "Cosine prior is in radians",
        ),
        (lambda: broken(0, 1, -5), "break_frequency.*negative"),
        (lambda: broken(0, 1, uniform(-5, 50)), "break_frequency.*negative"),
    ],
)
def test_what_cannot_be_honoured_is_refused_by_name(spectrum, model, words):
    with pytest.raises(StochpeError, match=words):
        stochpe.fit(spectrum[0], model())


def test_quadrature_refuses_a_prior_that_depends_on_another(spectrum):
    with pytest.raises(StochpeError, match="dynesty"):
        stochpe.fit(spectrum[0], broken(1, conditional(), epsilon=LOG_UNIFORM), engine="quadrature")


def test_a_likelihood_refuses_a_negative_break_from_the_users_own_prior(spectrum):
    likelihood = stochpe.Likelihood(spectrum[0], broken(0, 1, None))
    with pytest.raises(StochpeError, match="cannot be negative"):
        likelihood.log_likelihood_ratio({"break_frequency": -5.0})


@pytest.mark.parametrize(
    ("ra", "dec", "doubted"),
    [
        (prior.Uniform(0, 2 * np.pi), 10, True),
        (100, uniform(-1.57, 1.57), True),
        (4.276, -0.273, True),
        (prior.Gaussian(4.276, 0.1), uniform(-0.4, -0.1), True),
        (uniform(0, 360), uniform(-1, 1), False),
        (0, 0, False),
    ],
)
def test_angles_in_radians_are_doubted(network, ra, dec, doubted):
    model = power_law({"kind": "point", "ra_deg": ra, "dec_deg": dec})
    assert (
        "not radians" in str(stochpe.Likelihood(network, model).meta_data["warnings"])
    ) == doubted


def test_a_factor_that_the_normalisation_cancels_is_named(spectrum):
    def scaled(frequency, scale, tilt):
        return scale * frequency**tilt

    own = {"kind": scaled, "scale": uniform(1, 9), "tilt": 1}
    model = Model(Component(sky="isotropic", spectrum=own, epsilon=LOG_UNIFORM))
    [warning] = summary(stochpe.fit(spectrum[0], model, engine="quadrature"))["warnings"]
    assert warning.startswith("scale has no effect")

    own |= {"scale": None, "tilt": None}
    likelihood = stochpe.Likelihood(spectrum[0], Model(Component(sky="isotropic", spectrum=own)))
    for scale, tilt in np.random.default_rng(0).uniform(1, 2, (20, 2)):
        likelihood.log_likelihood_ratio({"epsilon": 1e-7, "scale": scale, "tilt": tilt})
    assert likelihood.meta_data["warnings"] == [warning]


@pytest.mark.parametrize("alpha", [3, uniform(2, 4), None])
def test_a_likelihood_warns_of_a_cut_sky_whether_or_not_alpha_is_free(network, alpha):
    likelihood = stochpe.Likelihood(network, power_law("galactic-plane", alpha))
    assert "cuts the model's sky" in str(likelihood.meta_data["warnings"])


def test_a_break_that_acts_in_a_small_part_of_its_prior_is_not_called_idle(spectrum):
    model = broken(0, -3, uniform(20, 5000), LOG_UNIFORM)
    assert "no effect" not in str(stochpe.Likelihood(spectrum[0], model).meta_data["warnings"])
    assert "no effect" not in str(summary(stochpe.fit(spectrum[0], model, engine="quadrature")))


@pytest.mark.slow
def test_a_prior_that_reaches_below_its_stated_minimum(spectrum):
    store, ratio = spectrum
    model = power_law(alpha=prior.SymmetricLogUniform(0.1, 3), epsilon=LOG_UNIFORM)
    with pytest.raises(StochpeError, match="SymmetricLogUniform"):
        stochpe.fit(store, model, engine="quadrature")
    result = stochpe.fit(store, power_law(epsilon=prior.SymmetricLogUniform(1e-8, 1e-5)), **QUICK)
    amplitudes = np.outer([-1, 1], np.geomspace(1e-8, 1e-5, 5000)).reshape(-1, 1)
    weights = np.exp(ratio(lambda f: amplitudes))
    error = summary(result)["log_bayes_factor_error"]
    assert abs(result.log_bayes_factor - np.log(weights.mean())) < 4 * error
    assert (result.posterior["epsilon"] < 0).mean() == pytest.approx(
        weights[:5000].sum() / weights.sum(), abs=0.1
    )

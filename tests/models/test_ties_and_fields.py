"""Parameters that take another's value, and the settings of random skies."""

import numpy as np
import pytest

import stochpe
from stochpe import Model, StochpeError

from helpers import GAUSSIAN, LOG_UNIFORM, amplitude, component, point, power_law, summary, uniform
from random_skies import NETWORK, field


def test_a_tie_is_the_same_value_twice(network):
    def likelihood(second, third):
        skies = {
            "a": "isotropic",
            "b": "galactic-plane",
            "c": {"kind": "dipole"} | point(1, 1) | {"kind": "dipole", "strength": 0.5},
        }
        alphas = {"a": GAUSSIAN, "b": second, "c": third}
        model = Model([component(skies[name], alphas[name], 1e-7, name) for name in "abc"])
        return stochpe.Likelihood(network, model), list(model.priors())

    (tied, names), (free, _) = likelihood("c_alpha", "A_alpha"), likelihood(None, None)
    assert names == ["a_alpha"]
    expected = free.log_likelihood_ratio(dict.fromkeys(["a_alpha", "b_alpha", "c_alpha"], 1.7))
    assert tied.log_likelihood_ratio({"a_alpha": 1.7}) == pytest.approx(expected, rel=1e-12)


def test_ties_within_a_component_and_in_an_injection(network, injected):
    def unbroken(alpha, epsilon):
        spectrum = {
            "kind": "broken-power-law",
            "alpha_1": "alpha_2",
            "alpha_2": alpha,
            "break_frequency": 40,
        }
        return Model(stochpe.Component(sky="isotropic", spectrum=spectrum, epsilon=epsilon))

    store = injected(network, unbroken(1, 1e-6))
    found, expected = (
        summary(stochpe.fit(store, model, engine="quadrature"))
        for model in (
            unbroken(GAUSSIAN, LOG_UNIFORM),
            power_law("isotropic", GAUSSIAN, LOG_UNIFORM),
        )
    )
    assert found["log_bayes_factor"] == pytest.approx(expected["log_bayes_factor"], abs=1e-4)
    assert found["injected"] == {"epsilon": 1e-6, "alpha_2": 1}
    assert found["model"]["component"][0]["spectrum"]["alpha_1"] == "alpha_2"


def test_a_shared_amplitude_is_estimated_once(network):
    twice = Model([component(epsilon="b_epsilon", name="a"), component(name="b")])
    [(name, found)] = stochpe.estimate(network, twice)["parameters"].items()
    assert name == "b_epsilon"
    assert 2 * np.array([found["estimate"], found["sigma"]]) == pytest.approx(
        amplitude(network, power_law()), rel=1e-10, abs=0
    )


@pytest.mark.slow
def test_two_spectra_from_one_free_direction(full_network, injected):
    def both(ra, dec):
        second = {"kind": "point", "ra_deg": "a_ra_deg", "dec_deg": "a_dec_deg"}
        first = second | {"ra_deg": ra, "dec_deg": dec}
        return Model([component(first, 3, 3e-8, "a"), component(second, 0, 1e-7, "b")])

    store, model = (
        injected(full_network, both(200, -30)),
        both(uniform(0, 360), {"prior": "cosine"}),
    )
    found = summary(stochpe.fit(store, model, seed=1, sampler_options={"nlive": 60, "dlogz": 1}))
    for name, truth in found["injected"].items():
        one = found["parameters"][name]
        assert abs(one["median"] - truth) < 4 * one["std"] < 20
    assert any("shares an angle" in text for text in found["warnings"])


@pytest.mark.parametrize(
    ("first", "second", "words"),
    [
        ("b_alpha", "a_alpha", "circle: a_alpha = b_alpha = a_alpha"),
        ("b_alpha", "b_alpha", "circle: b_alpha = b_alpha"),
        (1, "a_alpah", "b_alpha: There is no parameter 'a_alpah'. Did you mean 'a_alpha'"),
        (1, "a_epsilon", "only with another amplitude"),
        (1, "2 * a_alpha", "nor another parameter's name"),
    ],
)
def test_ties_that_lead_nowhere(first, second, words):
    with pytest.raises(StochpeError, match=words):
        Model([component(alpha=first, name="a"), component(alpha=second, name="b")])


@pytest.mark.parametrize(
    ("sky", "settings", "words"),
    [
        (field(highest_ell=33), {}, "32"),
        (field(), {"lmax": 33}, "can go to l = 32"),
        ("shot-noise", {"lmax": 40}, "can go to l = 32"),
        (field(lowest_ell=3, highest_ell=2), {}, "below the lowest_ell"),
        (field(lowest_ell=3), {"lmax": 2}, "below all the power"),
        (field(lowest_ell=1.5), {}, "lowest_ell"),
        (field(lowest_ell=uniform(0, 3)), {}, "lowest_ell"),
        (field(slop=1), {}, "Did you mean 'slope'"),
        (field(seed=-1), {}, "seed"),
        (field(), {"epsilon": GAUSSIAN}, "may be negative"),
        ({"kind": "shot-noise", "epoch_days": 0}, {}, "epoch_days"),
    ],
)
def test_random_skies_that_cannot_be_meant(sky, settings, words):
    with pytest.raises(StochpeError, match=words):
        power_law(sky, **settings)


@pytest.mark.parametrize(
    ("rows", "settings", "words"),
    [
        ("1 1\n3 1", {}, "needs one row"),
        ("1 1\n2 -1", {}, "cannot be negative"),
        ("1 1\n2 nan", {}, "finite"),
        ("0.5 1\n1.5 1", {}, "whole number"),
        ("2 1\n3 1", {"lowest_ell": 1}, "covers l = 2 to 3"),
        ("2 1\n3 1", {"highest_ell": 4}, "covers l = 2 to 3"),
        ("0 1\n1 0", {}, "no power"),
        ("1 1 1\n2 1 1", {}, "Set column"),
    ],
)
def test_tables_that_cannot_be_meant(rows, settings, words, tmp_path):
    (tmp_path / "cl.txt").write_text(rows)
    with pytest.raises(StochpeError, match=words):
        power_law(field(file=tmp_path / "cl.txt", **settings))


def test_uses_that_a_random_sky_does_not_have(network, reduce):
    with pytest.raises(StochpeError, match="is random"):
        stochpe.estimate(network, power_law(field()))
    with pytest.raises(StochpeError, match="below all the power"):
        stochpe.Likelihood(network, power_law(field(lowest_ell=5)))
    with pytest.raises(StochpeError, match="can go to l = 32"):
        stochpe.Likelihood(reduce(NETWORK | {"days": 1, "band": [20, 24]}, 33), power_law(field()))
    with pytest.raises(StochpeError, match="with inject"):
        reduce(NETWORK | {"days": 1, "injection": power_law("shot-noise", 0, 1e-9, lmax=2)})
    with pytest.raises(StochpeError, match="needs an lmax"):
        reduce(NETWORK | {"days": 1, "injection": power_law(field(), 0, 1e-9)})

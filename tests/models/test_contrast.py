"""A sky of 1 + strength × a survey's over-density."""

import healpy
import numpy as np
import pytest

import stochpe
from stochpe import StochpeError
from stochpe.likelihood.fixed_skies import FixedSkies
from stochpe.likelihood.model_likelihood import likelihood_of
from stochpe.store.selection import select_data

from helpers import GAUSSIAN, LOG_UNIFORM, power_law, summary, uniform
from random_skies import healpy_sky

NSIDE = 16
DELTA = healpy.alm2map(healpy_sky(0.01 * (np.arange(7) > 0), np.random.default_rng(1)), NSIDE)
SEEN = abs(healpy.pix2ang(NSIDE, np.arange(DELTA.size), lonlat=True)[1]) > 15


def saved(path, pixels, **options):
    healpy.write_map(path, pixels, coord=options.pop("coord", "G"), dtype=float, **options)
    return path


def contrast(file, strength=1.0, **settings):
    return {"kind": "contrast", "file": file, "strength": strength, **settings}


def warnings(store, sky):
    return stochpe.Likelihood(store, power_law(sky, lmax=4)).meta_data["warnings"]


@pytest.fixture(scope="module")
def survey(tmp_path_factory):
    return saved(tmp_path_factory.mktemp("survey") / "delta.fits", DELTA)


@pytest.mark.parametrize("spectrum", ["power-law", "millisecond-pulsars"])
def test_it_is_the_map_that_it_stands_for(network, tmp_path, spectrum):
    def model(sky):
        return stochpe.Model(
            stochpe.Component(sky=sky, spectrum=spectrum), lmax=4, reference_frequency=99
        )

    file, values = saved(tmp_path / "delta", DELTA + 0.01), {"epsilon": 3e-6, "alpha": 2}
    whole = {"kind": "healpix", "file": saved(tmp_path / "whole", 1 + 0.8 * (DELTA + 0.01))}
    expected = stochpe.Likelihood(network, model(whole)).log_likelihood_ratio(values)
    for strength in (0.8, None):
        likelihood = stochpe.Likelihood(network, model(contrast(file, strength)))
        found = likelihood.log_likelihood_ratio(values | {"strength": 0.8})
        assert found == pytest.approx(expected, rel=1e-5)  # healpy's own error on a constant
    assert isinstance(
        likelihood_of(select_data(network), model(contrast(file, None))).summation, FixedSkies
    )


def test_masked_pixels_have_the_mean_power(network, tmp_path):
    def ratio(sky):
        likelihood = stochpe.Likelihood(network, power_law(sky, 2, lmax=4))
        return likelihood.log_likelihood_ratio({"epsilon": 1e-6})

    expected = ratio(contrast(saved(tmp_path / "zeros", DELTA * SEEN)))
    holed = np.where(SEEN, DELTA, healpy.UNSEEN)
    np.save(tmp_path / "mask.npy", 1.0 * SEEN)
    nested = healpy.reorder(1.0 * SEEN, r2n=True)
    skies = [
        *(contrast(saved(tmp_path / str(m), np.where(SEEN, DELTA, m))) for m in (np.nan, -999)),
        contrast(saved(tmp_path / "unseen", holed)),
        contrast(saved(tmp_path / "partial", holed, partial=True)),
        contrast(
            empty := saved(tmp_path / "empty", np.where(SEEN, DELTA, -1)),
            mask=tmp_path / "mask.npy",
        ),
        contrast(empty, mask=saved(tmp_path / "nested", nested, nest=True)),
    ]
    for sky in skies:
        assert ratio(sky) == pytest.approx(expected, rel=1e-12)
        assert f"'masked_fraction': {1 - SEEN.mean():.4f}"[:-1] in repr(power_law(sky))
    assert "exactly -1" in warnings(network, contrast(empty, 0.5))[0]
    assert "has a mean of 1" in warnings(network, contrast(saved(tmp_path / "one", 1 + DELTA)))[0]

    (tmp_path / "model.toml").write_text(
        '[[component]]\nspectrum = "power-law"\n'
        'sky = { kind = "contrast", file = "empty", mask = "mask.npy" }'
    )
    assert "mask_sha256" in repr(stochpe.Model.read(tmp_path / "model.toml"))
    for mask, words in [
        (saved(tmp_path / "flags", 4.0 * SEEN), "A mask is 1"),
        (saved(tmp_path / "none", 0.0 * SEEN), "no contrast"),
    ]:
        with pytest.raises(StochpeError, match=words):
            power_law(contrast(empty, mask=mask))


def test_a_mask_is_brought_onto_its_maps_pixels(network, survey, tmp_path):
    def ratio(mask, **settings):
        likelihood = stochpe.Likelihood(
            network, power_law(contrast(survey, mask=mask, **settings), 2, lmax=4)
        )
        return likelihood.log_likelihood_ratio({"epsilon": 1e-6}), likelihood.meta_data["warnings"]

    expected, _ = ratio(saved(tmp_path / "same", 1.0 * SEEN))
    assert ratio(saved(tmp_path / "finer", healpy.ud_grade(1.0 * SEEN, 64))) == (expected, [])
    galactic = healpy.Rotator(coord="CG")(*healpy.pix2ang(64, np.arange(12 * 64**2)))
    turned = saved(tmp_path / "turned", 1.0 * SEEN[healpy.ang2pix(NSIDE, *galactic)], coord="C")
    assert ratio(turned)[0] == pytest.approx(expected, rel=1e-3)

    np.save(bare := tmp_path / "bare.npy", 1.0 * SEEN)
    assert "does not state its ordering" in ratio(bare)[1][0]
    assert ratio(bare, ordering="ring", coordinates="galactic") == (expected, [])
    np.save(bare, healpy.reorder(1.0 * SEEN, r2n=True))
    with pytest.raises(StochpeError, match="scrambled"):
        ratio(bare)


def test_a_prior_that_lets_the_power_go_negative(network, survey):
    low, high = -1 / DELTA.max(), -1 / DELTA.min()
    for strength in (0.99 * high, uniform(0.99 * low, 0.99 * high), None):
        assert warnings(network, contrast(survey, strength)) == []
    for strength, words in [
        (1.01 * high, "it is"),
        (uniform(0, 2 * high), "50.0%"),
        (GAUSSIAN, "%"),
    ]:
        [text] = warnings(network, contrast(survey, strength))
        assert words in text
        assert f"from {low:.3g} to {high:.3g}" in text


@pytest.mark.slow
@pytest.mark.parametrize("strength", [0.0, 0.7])
def test_the_strength_is_recovered(year, injected, survey, strength):
    store = injected(year, power_law(contrast(survey, strength), 2, 3e-7))
    model = power_law(contrast(survey, uniform(-1, 1)), 2, LOG_UNIFORM)
    exact = summary(stochpe.fit(store, model, engine="quadrature"))
    sampled = summary(stochpe.fit(store, model, seed=1, sampler_options={"nlive": 200}))
    for found in (exact, sampled):
        one = found["parameters"]["strength"]
        assert abs(one["median"] - strength) < 3 * one["std"] < 0.15
        assert found["warnings"] == []
    error = 4 * sampled["log_bayes_factor_error"]
    assert sampled["log_bayes_factor"] == pytest.approx(exact["log_bayes_factor"], abs=error)

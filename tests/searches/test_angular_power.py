"""Fits of random skies, the limits of `map` on C_ℓ, and products of epochs."""

import json
import re

import healpy
import numpy as np
import pytest
from scipy.integrate import cumulative_trapezoid
from scipy.stats import binomtest, kstest, truncnorm

import stochpe
from stochpe import StochpeError

from helpers import (
    GAUSSIAN,
    LOG_UNIFORM,
    amplitude,
    command,
    command_json,
    component,
    point,
    power_law,
    summary,
    uneven_run,
    uniform,
)
from random_skies import (
    ALPHA,
    NETWORK,
    Blank,
    all_orders,
    cross_trial,
    epoch_runs,
    field,
    field_trial,
    healpy_sky,
    limit_trial,
    log_uniform,
    lvk_limits,
    two_levels_trial,
)

QUICK = {"nlive": 250}
SHOT = {"kind": "shot-noise"}


@pytest.fixture(scope="module")
def with_field(network, injected):
    model = [component(alpha=2, epsilon=6e-7, name="cbc"), component(field(seed=4), 2, 2e-8, "lss")]
    return injected(network, stochpe.Model(model))


@pytest.fixture(scope="module")
def epochs(reduce):
    return [reduce(run, 3) for run in epoch_runs([30, 60, 20, 45])]


@pytest.fixture(scope="module")
def blind(reduce):
    """One baseline at low frequencies, which hardly sees its highest ℓ."""
    return reduce(NETWORK | {"detectors": ["H1", "L1"], "days": 100, "band": [20, 60]}, 8)


def drawn_sky(store, number=0):
    [note] = stochpe.info(store)["baselines"]["H1L1"]["injections"]
    return note["model"]["component"][number]["sky"]


def doubts(found):
    return [text for text in found["warnings"] if "not weak" not in text]


def packed(rows, lmax):
    ell, m, real, imaginary = np.transpose(rows)
    found = np.zeros(healpy.Alm.getsize(lmax), complex)
    found[healpy.Alm.getidx(lmax, ell.astype(int), m.astype(int))] = real + 1j * imaginary
    return found


@pytest.mark.slow
def test_an_injection_records_the_sky_that_it_drew(reduce, injected):
    quiet = NETWORK | {"days": 30, "add_noise": False}
    model = power_law(field(slope=-2, highest_ell=3), 2, 1e-7)
    simulated, added = reduce(quiet | {"injection": model}, 3), injected(reduce(quiet, 3), model)
    [source] = stochpe.info(simulated)["baselines"]["H1L1"]["inputs"]
    recorded = source["details"]["injection"]["component"][0]["sky"]
    for store, sky in [(simulated, recorded), (added, drawn_sky(added))]:
        found = stochpe.sky_map(store, model, eigenvalue_cut=1e-12, draws=0)
        truth = packed(sky["drawn"]["omega_lm"], 3)
        np.testing.assert_allclose(found["clean_lm"], all_orders(truth), atol=1e-15)
        np.testing.assert_allclose(sky["drawn"]["c_ell"], healpy.alm2cl(truth), rtol=1e-12)
    # The seed that is recorded draws the same sky, and a noise seed stands in for one.
    again = injected(simulated, power_law(field(slope=-2, seed=recorded["seed"]), 2, 1e-7))
    assert drawn_sky(again)["drawn"] == recorded["drawn"]
    same, repeat, other = (drawn_sky(injected(simulated, model, noise_seed=n)) for n in (1, 1, 2))
    assert same == repeat != other


def test_drawn_skies_have_the_stated_power(reduce, injected):
    store = reduce(NETWORK | {"detectors": ["H1", "L1"], "days": 1, "band": [20, 24]}, 32)
    sky = drawn_sky(injected(store, power_law(field(slope=-1, lowest_ell=2, seed=0), 0, 3.0)))
    ell, m, real, imaginary = np.transpose(sky["drawn"]["omega_lm"])
    scale = np.sqrt(np.where(m > 0, 2, 1) * ell / 9)
    assert (ell.min(), ell.max()) == (2, 32)
    assert kstest(np.append(real * scale, (imaginary * scale)[m > 0]), "norm").pvalue > 1e-3


@pytest.mark.slow
@pytest.mark.parametrize("prior", [LOG_UNIFORM, uniform(0, 1e-5), uniform(1e-9, 1e-8)])
@pytest.mark.parametrize("loud", [False, True])
def test_quadrature_against_a_fine_grid(network, with_field, prior, loud):
    store, model = with_field if loud else network, power_law(field(), 2, prior)
    found = summary(stochpe.fit(store, model, engine="quadrature"))
    likelihood, density = stochpe.Likelihood(store, model), model.priors()["epsilon"].prob
    top = prior["maximum"]
    grid = np.unique(
        [
            *np.geomspace(max(prior["minimum"], 1e-16), top, 8000),
            *np.linspace(0.99 * top, top, 3000),
        ]
    )
    values = np.array([likelihood.log_likelihood_ratio({"epsilon": e}) for e in grid])
    below = cumulative_trapezoid(np.exp(values - values.max()) * density(grid), grid, initial=0)
    assert found["log_bayes_factor"] == pytest.approx(np.log(below[-1]) + values.max(), abs=2e-4)
    limit = np.interp(0.95 * below[-1], below, grid)
    assert found["parameters"]["epsilon"]["upper_limit_95"] == pytest.approx(limit, rel=1e-3)
    assert found["c_ell"]["upper_limit_95"] == pytest.approx([limit**2] * 4, rel=5e-3)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("other", "settings"),
    [({"alpha": GAUSSIAN}, {}), ({"alpha": 2}, {"calibration": {"H1L1": 0.3, "K1L1": 0.1}})],
)
def test_the_engines_agree(network, injected, other, settings):
    store = injected(network, power_law(field(seed=1), 2, 2e-8))
    model = power_law(field(), epsilon=LOG_UNIFORM, **other, **settings)
    exact = summary(stochpe.fit(store, model, engine="quadrature"))
    sampled = summary(stochpe.fit(store, model, seed=1, sampler_options=QUICK))
    error = sampled["log_bayes_factor_error"]
    assert sampled["log_bayes_factor"] == pytest.approx(exact["log_bayes_factor"], abs=4 * error)
    assert len(exact["parameters"]) == 2
    assert exact["warnings"] == sampled["warnings"] == []
    for name, posterior in exact["parameters"].items():
        assert sampled["parameters"][name]["mean"] == pytest.approx(
            posterior["mean"], abs=posterior["std"] / 4
        )


@pytest.mark.slow
def test_a_fit_writes_the_sky_and_its_power(with_field, tmp_path):
    (tmp_path / "model.toml").write_text(
        """
        [[component]]
        name = "cbc"
        sky = "isotropic"
        spectrum = { kind = "power-law", alpha = 2 }
        epsilon = { prior = "uniform", minimum = 0, maximum = 1e-5 }
        [[component]]
        name = "lss"
        sky = { kind = "gaussian-field" }
        spectrum = { kind = "power-law", alpha = "cbc_alpha" }
        epsilon = { prior = "log-uniform", minimum = 1e-13, maximum = 1e-5 }
        """
    )
    flags = ["--model", tmp_path / "model.toml", "--engine", "quadrature", "--out", tmp_path]
    done = command("fit", with_field.path, *flags)
    assert "C_l at 25 Hz" in done.stdout, done.stderr
    found = json.loads((tmp_path / "summary.json").read_text())
    assert found["injected"] == {"cbc_epsilon": 6e-7, "lss_epsilon": 2e-8}
    assert doubts(found) == []
    assert found["c_ell"]["ell"] == [1, 2, 3, 4]
    assert found["c_ell"]["median"][0] == pytest.approx(4e-16, rel=0.7)

    truth = healpy.alm2map(packed(drawn_sky(with_field, 1)["drawn"]["omega_lm"], 4), 32)
    for name, offset in [("field", 0), ("sky", 6e-7 / (4 * np.pi))]:
        mean, std = (healpy.read_map(tmp_path / f"{name}-{key}.fits") for key in ("mean", "std"))
        assert 0.4 < np.sqrt(np.mean(((mean - truth - offset) / std) ** 2)) < 1.7
        assert std.max() < truth.std() / 2
    assert (tmp_path / "c_ell.png").exists()
    stochpe.fit(with_field, power_law(alpha=2, epsilon=LOG_UNIFORM), tmp_path, engine="quadrature")
    assert not [*tmp_path.glob("*-mean.*"), *tmp_path.glob("*-std.*"), *tmp_path.glob("c_ell*")]


def test_compare_and_scan_lmax(year, injected):
    store = injected(year, power_law(field(highest_ell=3, seed=2), 3, 1e-9))
    models = {
        str(sky): power_law(sky, 3, LOG_UNIFORM, lmax=3) for sky in ("isotropic", "gaussian-field")
    }
    assert stochpe.compare(store, models, engine="quadrature")["best"] == "gaussian-field"
    scan = stochpe.scan_lmax(store, models["gaussian-field"], lmax=5, engine="quadrature")
    assert ([row["lmax"] for row in scan["scan"]], scan["best_lmax"]) == ([1, 2, 3, 4, 5], 3)

    both = [component(alpha=3, epsilon=1e-10, name="a"), component(field(), 3, LOG_UNIFORM, "b")]
    [first, _] = stochpe.scan_lmax(store, stochpe.Model(both), lmax=1, engine="quadrature")["scan"]
    alone = stochpe.Likelihood(store, power_law(alpha=3)).log_likelihood_ratio({"epsilon": 1e-10})
    assert first["log_bayes_factor"] == pytest.approx(alone, abs=1e-4)


@pytest.mark.slow
def test_the_checks_see_what_a_field_leaves(year, injected):
    model = power_law(field(), 3, LOG_UNIFORM)
    assert stochpe.check(injected(year, power_law(field(seed=1), 3, 1e-8)), model)["sound"]
    assert not stochpe.check(injected(year, power_law(field(seed=1), -2, 1e-5)), model)["sound"]
    for seed in range(6):  # a sky that is fitted to noise must not pass for an excess
        noise = injected(year, None, noise_seed=seed)
        assert summary(stochpe.fit(noise, model, engine="quadrature"))["warnings"] == []


@pytest.mark.slow
def test_a_point_is_found_beside_a_field(full_network, injected):
    sky = {"kind": "point", "ra_deg": uniform(0, 360), "dec_deg": {"prior": "cosine"}}
    _, sigma = amplitude(full_network, power_law(point(2, 0.5), 3))
    lss = component(field(highest_ell=2, seed=1), 3, sigma, "lss")
    store = injected(
        full_network, stochpe.Model([component(point(2, 0.5), 3, 20 * sigma, "a"), lss])
    )
    model = stochpe.Model([component(sky, 3, 20 * sigma, "a"), lss])
    found = summary(stochpe.fit(store, model, seed=1, sampler_options={"nlive": 60, "dlogz": 1}))
    assert found["parameters"]["a_ra_deg"]["median"] == pytest.approx(np.degrees(2), abs=4)
    assert found["localisation"] == []
    assert any("gets no map" in text for text in found["warnings"])


def test_a_sky_that_the_store_cuts(network, tmp_path):
    np.savetxt(tmp_path / "cl", np.c_[np.arange(100), np.ones(100)])

    def warnings(sky, **settings):
        return stochpe.Likelihood(network, power_law(sky, 3, **settings)).meta_data["warnings"]

    for sky in (field(file=tmp_path / "cl"), field(highest_ell=12), SHOT):
        [text] = warnings(sky)
        assert "lmax of 4 cuts" in text
        assert warnings(sky, lmax=4) == []
    assert warnings(field()) == warnings(field(highest_ell=12, slope=-8)) == []


@pytest.mark.slow
def test_the_limits_of_a_map_are_those_of_a_fit(with_field, tmp_path):
    found = command_json("map", with_field.path, "--alpha", 2, "--draws", 0, "--out", tmp_path)
    for ell in (1, 4):
        model = power_law(field(lowest_ell=ell, highest_ell=ell), 2, uniform(0, 1))
        fitted = summary(stochpe.fit(with_field, model, engine="quadrature"))
        limit = fitted["parameters"]["epsilon"]["upper_limit_95"]
        assert found["c_ell_upper_limit_95"][ell] == pytest.approx(limit**2, rel=2e-3)
    best, sigma = amplitude(with_field, power_law(alpha=2))
    limit = truncnorm(-best / sigma, np.inf, best, sigma).ppf(0.95)
    assert found["c_ell_upper_limit_95"][0] == pytest.approx(limit**2 / (4 * np.pi), rel=1e-8)
    assert "uniform in C_l^1/2" in found["c_ell_prior"]
    assert (tmp_path / "c_ell_limits.png").exists()


def test_keeping_a_fraction_of_the_modes(blind):
    model = power_law(alpha=ALPHA)
    found = stochpe.sky_map(blind, model, keep_fraction=2 / 3, draws=0)
    assert found.attrs["modes_kept"] == 54
    cut = float(found["eigenvalue"][53:55].mean() / found["eigenvalue"][0])
    same = stochpe.sky_map(blind, model, eigenvalue_cut=cut, draws=0)
    for name in ("clean", "c_ell", "c_ell_upper_limit_95"):
        np.testing.assert_array_equal(found[name], same[name])
    for fraction, kept in [(0.667, 54), (0.675, 54), (0.68, 55)]:  # of 81, rounded down
        assert (
            stochpe.sky_map(blind, model, keep_fraction=fraction, draws=0).attrs["modes_kept"]
            == kept
        )
    for options in [{"keep_fraction": 0}, {"keep_fraction": 0.5, "eigenvalue_cut": 0.1}]:
        with pytest.raises(StochpeError, match="fraction"):
            stochpe.sky_map(blind, model, **options)


@pytest.mark.parametrize(("alpha", "lmax"), [(0, 3), (2 / 3, 4)])
def test_the_clean_limit_is_that_of_simulated_noise_maps(reduce, alpha, lmax):
    # Part of a day, which measures no two modes equally well.
    store = reduce(uneven_run(np.arange(20, 100.0), "H1L1"), lmax)
    found = stochpe.sky_map(store, alpha=alpha, keep_fraction=2 / 3, nside=1, draws=0)
    expected = lvk_limits(store, alpha, lmax, 400_000, seed=0)
    np.testing.assert_allclose(found["c_ell_clean_upper_limit_95"], expected, rtol=0.02)


def test_an_ell_that_no_baseline_sees_has_the_priors_limit(reduce):
    store = reduce({"detectors": ["H1", "CE"], "seed": 1, "days": 1, "band": [20, 30]}, 5)
    found = stochpe.sky_map(store, power_law(), keep_fraction=1, draws=0)
    assert list(found["c_ell_upper_limit_95"].values > 0.8) == [False, True] * 3
    assert any("more than rounding error" in text for text in found.attrs["warnings"])


@pytest.mark.slow
def test_fits_of_skies_from_the_prior_are_calibrated(reduce):
    blank, random = Blank(reduce(NETWORK | {"days": 365}, 3)), np.random.default_rng(0)
    levels, errors = zip(
        *(field_trial(blank, random, (1e-10, 1e-7)) for _ in range(30)), strict=True
    )
    assert min(kstest(values, "uniform").pvalue for values in np.transpose(levels)) > 1e-3
    assert np.std(errors) == pytest.approx(1, abs=0.15)


@pytest.mark.slow
def test_limits_cover_an_ell_that_the_cut_removes(blind):
    found = stochpe.sky_map(blind, power_law(alpha=ALPHA), draws=0)
    assert found["c_ell_kept"][8] < 0.3
    blank, random = Blank(blind), np.random.default_rng(0)
    maximum = 3 * float(found["c_ell_upper_limit_95"][8]) ** 0.5
    exact, _, with_cut = np.sum(
        [limit_trial(blank, random, 8, maximum) for _ in range(120)], axis=0
    )
    assert binomtest(exact, 120, 0.95).pvalue > 1e-3
    assert with_cut < 60


def test_limits_keep_their_precision_for_the_loudest_skies(blind):
    blank, random = Blank(blind), np.random.default_rng(0)
    covered = sum(limit_trial(blank, random, 2, 1.0)[1] for _ in range(60))
    assert binomtest(covered, 60, 0.95).pvalue > 1e-3


@pytest.mark.slow
def test_products_of_epochs_are_free_of_shot_noise(epochs):
    blanks, random, level = list(map(Blank, epochs)), np.random.default_rng(0), 3e-9
    sky = healpy_sky(np.array([0, 1e-17, 1e-17, 0]), random)
    plain, cross = zip(
        *(cross_trial(blanks, random, all_orders(sky), level) for _ in range(100)), strict=True
    )
    truth, shot = healpy.alm2cl(sky)[1:], level**2 * 365.25 / 155
    for found, expected in [(plain, truth + shot), ([estimate.c_ell for estimate in cross], truth)]:
        found = np.array(found)[:, 1:]
        error = found.std(axis=0) / np.sqrt(len(found))
        assert (abs(found.mean(axis=0) - expected) < 4 * error).all()
        assert (6 * error < shot).all()
    assert np.mean([estimate.shot_noise for estimate in cross]) == pytest.approx(shot, rel=0.15)
    assert np.std([estimate.c_ell[3] / estimate.sigma[3] for estimate in cross]) == pytest.approx(
        1, abs=0.35
    )


@pytest.mark.slow
def test_a_fit_recovers_a_field_and_shot_noise(epochs):
    blanks, random = list(map(Blank, epochs)), np.random.default_rng(0)
    trials = [two_levels_trial(blanks, random, (1e-9, 1e-8), (1e-9, 1e-8)) for _ in range(30)]
    levels, ratios = np.transpose(trials, (1, 2, 0))
    assert min(kstest(values, "uniform").pvalue for values in levels) > 1e-3
    assert np.median(abs(np.log(ratios))) < 0.25


@pytest.mark.slow
def test_injected_shot_noise_is_new_in_each_epoch(epochs, injected, tmp_path):
    def model(lss, shot):
        both = [component(field(), 2, lss, "lss"), component(SHOT, "lss_alpha", shot, "shot")]
        return stochpe.Model(both, lmax=3)

    stores = [injected(epoch, model(1e-8, 5e-9), noise_seed=1) for epoch in epochs]
    assert len({str(drawn_sky(store, 0)) for store in stores}) == 1
    assert len({str(drawn_sky(store, 1)["drawn"]["c_ell"]) for store in stores}) == 4
    assert drawn_sky(stores[1], 1)["epoch_days"] == pytest.approx(60)
    search = model(log_uniform(1e-10, 1e-6), log_uniform(1e-10, 1e-6))
    found = summary(stochpe.fit(stores, search, tmp_path, engine="quadrature"))
    assert doubts(found) == []
    for name, truth in [("lss_epsilon", 1e-8), ("shot_epsilon", 5e-9)]:
        posterior = found["parameters"][name]
        assert found["injected"][name] == truth
        assert abs(posterior["median"] - truth) < 4 * posterior["std"] < 2 * posterior["median"]
    mapped = stochpe.sky_map(stores, power_law(alpha=2), tmp_path / "map", epochs=True, draws=0)
    assert mapped.attrs["warnings"] == []
    shot = found["c_ell_shot_noise"]["median"][0]
    assert mapped.attrs["c_ell_shot_noise"] == pytest.approx(shot, rel=0.3)
    assert "c_ell_cross" in json.loads((tmp_path / "map" / "summary.json").read_text())


@pytest.mark.slow
def test_shot_noise_that_was_not_injected_as_such_is_doubted(epochs, injected):
    model = power_law(SHOT, 2, LOG_UNIFORM, lmax=3)
    others = [
        injected(epoch, power_law(field(), 2, 1e-8), noise_seed=n) for n, epoch in enumerate(epochs)
    ]
    for stores, expected in [(epochs[:2], 0), (others[:2], 1)]:
        found = summary(stochpe.fit(stores, model, seed=1, sampler_options={"nlive": 50}))
        assert sum("Brief ones" in text for text in found["warnings"]) == expected


def test_a_monopoles_limit_that_an_uneven_sky_lowers_is_not_left_to_stand(network, injected):
    def limits(sky):
        store = injected(network, power_law(sky, 0, 2e-7, lmax=2))
        found = stochpe.sky_map(store, alpha=0, lmax=2, nside=4, draws=0)
        said = re.findall(r"left free it is (\S+)/sr", " ".join(found.attrs["warnings"]))
        return float(found["c_ell_upper_limit_95"][0]) ** 0.5, list(map(float, said))

    truth = 2e-7 / np.sqrt(4 * np.pi)
    stated, [joint] = limits({"kind": "point", "ra_deg": 0, "dec_deg": 0})
    assert stated < truth
    assert joint == pytest.approx(truth, rel=0.1)
    stated, said = limits("isotropic")
    assert (stated == pytest.approx(truth, rel=0.1), said) == (True, [])

"""Samplers other than dynesty, run through Bilby."""

import importlib.util
import json
import logging
import signal
import tempfile

import bilby
import numpy as np
import pytest
from scipy.stats import ks_2samp

import stochpe
from stochpe import Component, Model, StochpeError
from stochpe.inference import bilby_samplers, nested
from stochpe.likelihood.model_likelihood import likelihood_of
from stochpe.store.selection import select_data

from helpers import GAUSSIAN, LOG_UNIFORM, command, power_law, summary, uniform

MODEL = power_law("isotropic", GAUSSIAN, LOG_UNIFORM)
QUICK = {"engine": "ultranest", "seed": 1, "sampler_options": {"min_num_live_points": 100}}
needs_ultranest = pytest.mark.skipif(
    not importlib.util.find_spec("ultranest"), reason="UltraNest is not installed"
)


@pytest.fixture(scope="module")
def noise(reduce):
    settings = {"detectors": ["H1", "L1"], "seed": 1, "days": 365, "folded": True}
    return reduce(settings | {"frequency_resolution": 2, "band": [20, 200]}, lmax=0)


@pytest.fixture(scope="module")
def signal_store(noise, injected):
    return injected(noise, power_law("isotropic", 2, 1e-8))


@pytest.mark.parametrize(
    ("engine", "options", "reason"),
    [
        ("ultranets", {}, "Did you mean 'ultranest'"),
        ("fake_sampler", {}, "There is no engine"),
        ("emcee", {}, "is an MCMC sampler"),
        ("Bilby-MCMC", {}, "is an MCMC sampler"),
        pytest.param(
            "dnest4",
            {},
            "Install the package dnest4",
            marks=pytest.mark.skipif(bool(importlib.util.find_spec("dnest4")), reason="it is here"),
        ),
        ("dynamic_dynesty", {"nlife": 50}, "Did you mean 'nlive'"),
        ("dynamic_dynesty", {"maxcall": 50}, "cut short"),
        ("dynamic_dynesty", {"resume": True}, "another fit"),
        ("dynamic_dynesty", {"seed": 2}, "own seed"),
    ],
)
def test_what_cannot_run_is_refused_before_any_data_is_read(engine, options, reason):
    with pytest.raises(StochpeError, match=reason):
        stochpe.fit("no-such-store", MODEL, engine=engine, sampler_options=options)


@needs_ultranest
@pytest.mark.slow
@pytest.mark.parametrize(("epsilon", "least"), [(1e-8, 100), (3e-6, 1e6)])
def test_ultranest_agrees_with_quadrature(noise, injected, capfd, epsilon, least):
    """The louder signal has an offset."""
    store = injected(noise, power_law("isotropic", 2, epsilon))
    exact = stochpe.fit(store, MODEL, engine="quadrature")
    sampled = stochpe.fit(store, MODEL, **QUICK)
    assert exact.log_bayes_factor > least
    assert abs(sampled.log_bayes_factor - exact.log_bayes_factor) < 3 * sampled.log_evidence_err < 3
    for name in ("epsilon", "alpha"):
        assert ks_2samp(exact.posterior[name], sampled.posterior[name]).pvalue > 1e-3
    ratio = stochpe.Likelihood(store, MODEL).log_likelihood_ratio
    for row in sampled.posterior[:5].to_dict("records"):
        assert row["log_likelihood"] == pytest.approx(ratio(row), rel=1e-9)
    assert capfd.readouterr().out == ""


@needs_ultranest
@pytest.mark.slow
def test_the_command_prints_only_its_result_and_repeats(noise, tmp_path, monkeypatch):
    monkeypatch.setenv("TMPDIR", str(scratch := tmp_path / "scratch"))
    scratch.mkdir()
    model = tmp_path / "model.toml"
    model.write_text(
        '[[component]]\nsky = "isotropic"\nspectrum = { kind = "power-law", alpha = '
        '{ prior = "uniform", minimum = -1, maximum = 1 } }\n'
        'epsilon = { prior = "log-uniform", minimum = 1e-13, maximum = 1e-5 }\n'
    )
    options = ["--engine", "UltraNest", "--seed", "1", "--sampler-option", "nlive=200", "--json"]
    done = command("fit", noise.path, "--model", model, "--out", tmp_path / "fit", *options)
    found = json.loads(done.stdout)
    assert (found["engine"], found["sampler_options"]) == ("ultranest", {"nlive": 200})
    assert found["versions"]["ultranest"]
    assert "Buchner" in (tmp_path / "fit" / "report.html").read_text()
    assert not list(scratch.iterdir())
    assert [path.name for path in (tmp_path / "fit").iterdir() if path.is_dir()] == ["inputs"]

    exact = summary(stochpe.fit(noise, model, engine="quadrature"))["log_bayes_factor"]
    assert abs(found["log_bayes_factor"] - exact) < 3 * found["log_bayes_factor_error"]
    again = stochpe.fit(noise, model, engine="ultranest", seed=1, sampler_options={"nlive": 200})
    assert again.log_bayes_factor == pytest.approx(found["log_bayes_factor"], abs=1e-9)


@needs_ultranest
def test_ctrl_c_stops_a_sampler_and_leaves_nothing_behind(noise, tmp_path, monkeypatch):
    def spectrum(frequency, tilt):
        if logging.getLogger("ultranest").handlers:  # the sampler is under way
            signal.raise_signal(signal.SIGINT)
        return frequency**tilt

    free = {"kind": spectrum, "tilt": uniform(-1, 1)}
    model = Model(Component(sky="isotropic", spectrum=free, epsilon=1e-9))
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path))
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        handlers = [signal.getsignal(number) for number in nested.STOP_SIGNALS]
        with pytest.raises(KeyboardInterrupt):
            stochpe.fit(noise, model, processes=2, **QUICK)
        assert [signal.getsignal(number) for number in nested.STOP_SIGNALS] == handlers
    finally:
        signal.signal(signal.SIGINT, before)
    assert not list(tmp_path.iterdir())
    assert not logging.getLogger("ultranest").handlers


@needs_ultranest
@pytest.mark.slow
def test_a_signal_beyond_the_reach_of_a_prior_is_refused(noise, injected):
    store = injected(noise, power_law(alpha=3, epsilon=3e-6))
    model = power_law(alpha={"prior": "gaussian", "mu": 0, "sigma": 0.05}, epsilon=LOG_UNIFORM)
    with pytest.raises(StochpeError, match="tail than ultranest can follow"):
        stochpe.fit(store, model, **QUICK)


def test_samples_with_no_weights_are_evaluated_anew_and_repeats_count_once(signal_store):
    """MultiNest and PolyChord give only such samples."""
    likelihood = nested.CubeLikelihood(
        likelihood_of(select_data(signal_store), MODEL), MODEL.priors()
    )
    cube = np.repeat(np.random.default_rng(0).uniform(0.4, 0.6, (10, 1)), 2, axis=0)
    result = bilby.result.Result(
        search_parameter_keys=likelihood.names, samples=cube, log_evidence=1, log_evidence_err=0.1
    )
    result.samples_to_posterior()
    for_bilby = bilby_samplers._BilbyLikelihood(likelihood, "any")
    posterior = nested.to_posterior(
        bilby_samplers._samples_of(result, for_bilby, "any"), likelihood, {}, seed=1
    )
    assert np.unique(posterior.draws).size == posterior.draws.size / 2
    ratio = stochpe.Likelihood(signal_store, MODEL).log_likelihood_ratio
    assert posterior.log_likelihood[0] == pytest.approx(ratio(posterior.sample(0)))

import itertools
import json
import os
import signal
import subprocess

import bilby
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.special import logsumexp
from scipy.stats import chi2, ks_2samp

import stochpe
from stochpe import Component, Model, StochpeError
from stochpe.inference.engines import Engine
from stochpe.inference.integrals import tabulate
from stochpe.likelihood.model_likelihood import likelihood_of
from stochpe.store.selection import select_data

from helpers import (
    GAUSSIAN,
    LOG_UNIFORM,
    STOCHPE,
    UNIFORM,
    amplitude,
    command,
    component,
    power_law,
    summary,
    uniform,
    wait_until,
)

PLANE = "galactic-plane"
#: Enough for a posterior that is compared with the truth within its width.
FEW_POINTS = {"nlive": 200}
JAGGED = bilby.prior.Interped(np.linspace(0, 1e-7, 1000), np.arange(1000) % 7)
CALIBRATION = {"HL": 0.148, "HV": 0.123, "LV": 0.108}
#: α, then ln B and the limit for a log-uniform prior, and the limits for a uniform one without and
#: with calibration errors.
O3_TABLE = [
    (0, -0.5164, 4.314e-9, 1.419e-8, 1.508e-8),
    (2 / 3, -0.5676, 2.763e-9, 9.614e-9, 1.021e-8),
    (3, -0.8255, 3.392e-10, 1.138e-9, 1.205e-9),
    (GAUSSIAN, -0.6204, 5.501e-9, None, None),
]


def integrate(store, model, **options):
    return summary(stochpe.fit(store, model, engine="quadrature", **options))


def limit(found):
    return found["parameters"]["epsilon"]["upper_limit_95"]


def assert_recovers(found, truth):
    for name, value in truth.items():
        assert (
            abs(found["parameters"][name]["median"] - value) < 4 * found["parameters"][name]["std"]
        )


@pytest.mark.parametrize(("alpha", "log_bayes", "logarithmic", "flat", "calibrated"), O3_TABLE)
def test_quadrature_gives_the_o3_table(o3, alpha, log_bayes, logarithmic, flat, calibrated):
    found = integrate(o3, power_law(alpha=alpha, epsilon=LOG_UNIFORM))
    assert found["log_bayes_factor"] == pytest.approx(log_bayes, abs=0.002)
    assert limit(found) / logarithmic == pytest.approx(1, abs=0.005)
    assert found["warnings"] == []
    for expected, calibration in [(flat, None), (calibrated, CALIBRATION)] if flat else []:
        found = integrate(o3, power_law(alpha=alpha, epsilon=UNIFORM, calibration=calibration))
        assert limit(found) / expected == pytest.approx(1, abs=0.005)


@pytest.mark.slow
@pytest.mark.parametrize(("alpha", "log_bayes", "logarithmic", "flat", "calibrated"), O3_TABLE)
def test_dynesty_gives_the_o3_table(o3, alpha, log_bayes, logarithmic, flat, calibrated):
    cases = [
        (LOG_UNIFORM, None, logarithmic),
        (UNIFORM, None, flat),
        (UNIFORM, CALIBRATION, calibrated),
    ]
    for prior, calibration, expected in cases if flat else cases[:1]:
        found = summary(
            stochpe.fit(o3, power_law(alpha=alpha, epsilon=prior, calibration=calibration), seed=1)
        )
        assert limit(found) / expected == pytest.approx(1, abs=0.005)
        if prior is LOG_UNIFORM:
            # The table has four decimals, and with α fixed the fit has more.
            gap = abs(found["log_bayes_factor"] - log_bayes) - 5e-5
            assert gap < 3 * found["log_bayes_factor_error"]


@pytest.mark.parametrize("epsilon", [0, 3e-9, 2e-8])
@pytest.mark.parametrize("calibration", [None, pytest.param(CALIBRATION, marks=pytest.mark.slow)])
def test_quadrature_equals_a_brute_force_grid(network, injected, epsilon, calibration):
    store = injected(network, power_law(PLANE, 2, epsilon))
    model = power_law(PLANE, uniform(-1, 4), uniform(0, 1e-7), calibration=calibration)
    ratio = stochpe.Likelihood(store, model).log_likelihood_ratio
    nodes, weights = np.polynomial.legendre.leggauss(150)
    # Nodes even in the cube root of ε resolve a posterior that is pressed towards zero.
    root, alphas = (nodes + 1) / 2, 1.5 + 2.5 * nodes
    grid = np.array([[ratio({"epsilon": 1e-7 * r**3, "alpha": a}) for a in alphas] for r in root])
    volume = np.outer(3 * root**2 * weights, weights) / 4
    log_bayes = logsumexp(grid, b=volume)
    mass = volume * np.exp(grid - log_bayes)

    result = stochpe.fit(store, model, engine="quadrature")
    assert result.log_bayes_factor == pytest.approx(log_bayes, abs=1e-4)
    assert result.log_evidence_err < 1e-4
    for name, values in [("epsilon", 1e-7 * root[:, None] ** 3), ("alpha", alphas)]:
        mean = np.sum(mass * values)
        std = np.sqrt(np.sum(mass * (values - mean) ** 2))
        found = summary(result)["parameters"][name]
        assert (found["mean"] - mean) / std == pytest.approx(0, abs=0.005)
        assert found["std"] / std == pytest.approx(1, abs=0.005)
    rows = result.posterior[:200].to_dict("records")
    assert np.median([abs(ratio(row) - row["log_likelihood"]) for row in rows]) < 0.01


@pytest.mark.parametrize(("epsilon", "alpha"), [(1e-7, 3.5), (5e-6, 6), (9e-6, 6.6)])
def test_quadrature_of_a_loud_signal_equals_laplaces_method(year, injected, epsilon, alpha):
    """The posterior is then Gaussian, and its covariance follows from the Fisher matrix."""
    store = injected(year, power_law(PLANE, alpha, epsilon))
    result = stochpe.fit(store, power_law(PLANE, GAUSSIAN, LOG_UNIFORM), engine="quadrature")
    found = summary(result)["parameters"]
    at = {name: found[name]["median"] for name in found}

    def information(spectrum):
        return (
            amplitude(store, Model(Component(sky=PLANE, spectrum=spectrum)))[1] ** -2
            * spectrum(25.0) ** 2
        )

    # ∂/∂α multiplies the spectrum by ln(f/25), so three sigmas give the three sums that are needed.
    plain, plus, minus = (
        information(lambda f, k=k: (f / 25) ** at["alpha"] * (1 + k * np.log(f / 25)))
        for k in (0, 1, -1)
    )
    mixed, second = (plus - minus) / 4, (plus + minus) / 2 - plain
    covariance = np.linalg.inv(at["epsilon"] ** 2 * np.array([[plain, mixed], [mixed, second]]))
    widths = [found["epsilon"]["std"] / at["epsilon"], found["alpha"]["std"]]
    assert widths / np.sqrt(np.diag(covariance)) == pytest.approx([1, 1], abs=0.005)
    prior = np.exp(-(at["alpha"] ** 2) / 24.5) / (3.5 * np.sqrt(2 * np.pi) * np.log(1e8))
    occam = np.log(2 * np.pi * np.sqrt(np.linalg.det(covariance)) * prior)
    assert result.information_gain == pytest.approx(-occam - 1, abs=0.01)
    peak = stochpe.Likelihood(store, power_law(PLANE, None)).log_likelihood_ratio(at)
    assert result.log_bayes_factor == pytest.approx(peak + occam, abs=1e-3, rel=1e-14)
    assert_recovers(summary(result), {"epsilon": epsilon, "alpha": alpha})


@settings(max_examples=60)
@given(st.floats(-45, 45), st.floats(-9, 0.5), st.floats(-8, 8), st.floats(-9, 0))
def test_peaks_of_any_width_are_found_anywhere(centre, log_width, height, other_log_width):
    """Two Gaussians, one of them perhaps outside the first scan."""
    peaks = [
        (centre, 10**log_width, 0),
        (
            centre / 3 + (20 if centre < 0 else -20),
            10**log_width * 10 ** (other_log_width / 30),
            height,
        ),
    ]

    def density(x):
        logs = [share - ((x - at) / width) ** 2 / 2 - np.log(width) for at, width, share in peaks]
        return np.logaddexp(*logs), np.ones((x.size, 2))

    if abs(centre) > 27:
        peaks[1] = (centre + 0.5 * 10**log_width, 10**log_width, height)
    table = tabulate(density, (-27, 27), (-np.inf, np.inf), 65)
    error = abs(table.log_integral - np.logaddexp(0, height) - np.log(2 * np.pi) / 2)
    assert error < 1e-4
    assert error < 10 * table.error + 1e-6


@pytest.mark.slow
@pytest.mark.parametrize(
    ("epsilon", "alpha", "scale"),
    [
        (0, 0, 1),
        pytest.param(1.6e-9, 2, 10, marks=pytest.mark.slow),
        pytest.param(1e-7, 3.857, 1e7, marks=pytest.mark.slow),
        pytest.param(4e-6, 6.1, 1e15, marks=pytest.mark.slow),
    ],
)
def test_the_two_engines_agree(year, injected, epsilon, alpha, scale):
    store, model = (
        injected(year, power_law(PLANE, alpha, epsilon)),
        power_law(PLANE, GAUSSIAN, LOG_UNIFORM),
    )
    exact, sampled = (
        stochpe.fit(store, model, engine=name, seed=1) for name in ("quadrature", "dynesty")
    )
    assert scale / 20 < abs(exact.log_bayes_factor) < scale * 5
    assert abs(sampled.log_bayes_factor - exact.log_bayes_factor) < 3 * sampled.log_evidence_err
    for name in ("epsilon", "alpha"):
        assert ks_2samp(exact.posterior[name], sampled.posterior[name]).pvalue > 1e-3


def test_a_loud_signal_that_is_fitted_badly_keeps_a_sound_error(year, injected):
    """ln Z is then so large that rounding spoils the sampler's own estimate."""
    store = injected(year, power_law(PLANE, 6.1, 4e-6))
    model = power_law(PLANE, uniform(5, 6.09), LOG_UNIFORM)
    model_likelihood = likelihood_of(select_data(store), model)
    exact = Engine.of("quadrature", None, None, 1).run(model_likelihood, model.priors())
    assert abs(exact.log_evidence) > 1e6
    runs = [
        Engine.of("dynesty", seed, {"nlive": 30}, 1).run(model_likelihood, model.priors())
        for seed in range(6)
    ]
    gaps = np.array([run.log_evidence for run in runs]) - exact.log_evidence
    errors = np.array([run.log_evidence_error for run in runs])
    # The posterior of α is an exponential at the prior's edge, so its information is known.
    information = np.log(1.09 / exact.samples["alpha"].std()) - 1
    assert errors.mean() == pytest.approx(np.sqrt(information / 30), rel=0.1)
    assert chi2.sf(np.sum((gaps / errors) ** 2), len(runs)) > 1e-3


@pytest.mark.parametrize(
    ("model", "reason"),
    [
        (Model([component(epsilon=UNIFORM, name=name) for name in "ab"]), "several components"),
        (
            power_law({"kind": "point", "ra_deg": uniform(0, 360), "dec_deg": 0}, 0, UNIFORM),
            "ra_deg",
        ),
        (power_law("kinematic-dipole", GAUSSIAN, UNIFORM), "sky depends on alpha"),
        (power_law("gaussian-field", epsilon=GAUSSIAN | {"minimum": 0}), "uniform or log-uniform"),
        (power_law(epsilon=JAGGED), "needs a smooth prior"),
        (
            Model(
                Component(
                    sky=PLANE,
                    spectrum={
                        "kind": "millisecond-pulsars",
                        "mu": GAUSSIAN,
                        "sigma": uniform(0.1, 1),
                    },
                    epsilon=UNIFORM,
                )
            ),
            "2 free parameters",
        ),
        (power_law(), "gives epsilon no number or prior"),
        (power_law(epsilon=1e-8), "Every parameter"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_quadrature_refuses_what_it_cannot_do(network, model, reason):
    with pytest.raises(StochpeError, match=reason):
        integrate(network, model)


def test_warnings(network, injected, caplog):
    def warnings(store, prior):
        return " ".join(integrate(store, power_law(epsilon=prior))["warnings"])

    weak, strong = (injected(network, power_law(epsilon=epsilon)) for epsilon in (3e-8, 3e-6))
    assert warnings(network, LOG_UNIFORM) == warnings(weak, LOG_UNIFORM) == ""
    assert "not weak" in warnings(strong, LOG_UNIFORM)
    assert "presses against the prior's upper edge, 2.5e-08" in warnings(
        weak, LOG_UNIFORM | {"maximum": 2.5e-8}
    )
    assert "does not constrain" in warnings(network, LOG_UNIFORM | {"maximum": 1e-11})
    assert all(words in caplog.text for words in ("not weak", "presses", "does not constrain"))
    blind = summary(
        stochpe.fit(
            network, power_law(epsilon=uniform(0, 1e-20)), seed=1, sampler_options={"nlive": 50}
        )
    )
    assert "does not constrain" in blind["warnings"][0]
    assert blind["warning_codes"][0] == "unconstrained"
    assert len(blind["warning_codes"]) == len(blind["warnings"])


@pytest.mark.slow
def test_fit_writes_its_files_repeats_and_never_returns_an_old_result(network, injected, tmp_path):
    model = power_law(alpha=uniform(-1, 1), epsilon=LOG_UNIFORM)
    options = {"sampler_options": {"nlive": 60}}
    first = stochpe.fit(network, model, tmp_path, **options)
    again = stochpe.fit(network, model, seed=summary(first)["seed"], **options)
    assert first.posterior.equals(again.posterior)

    result = stochpe.fit(
        injected(network, power_law(epsilon=1e-7)), model, tmp_path, seed=1, **options
    )
    assert result.log_bayes_factor > 20 > first.log_bayes_factor
    read = bilby.read_in_result(tmp_path / "stochpe_result.json")
    assert (read.log_bayes_factor, read.injection_parameters) == (
        result.log_bayes_factor,
        {"epsilon": 1e-7, "alpha": 0},
    )
    assert read.log_evidence == pytest.approx(
        read.log_bayes_factor + read.log_noise_evidence, rel=1e-14
    )
    assert read.priors["epsilon"] == model.priors()["epsilon"]
    written = json.loads((tmp_path / "summary.json").read_text())
    assert (written["seed"], written["versions"]["bilby"]) == (1, bilby.__version__)
    assert written["model"]["component"][0]["epsilon"] == LOG_UNIFORM
    names = {"corner.csv", "spectrum.csv", "sky-template.fits", "parameters.csv", "parameters.tex"}
    names |= {
        f"{n}.{kind}" for n in ("corner", "spectrum", "sky-template") for kind in ("png", "pdf")
    }
    names |= {"report.html", "stochpe_result.json", "summary.json", ".stochpe-files.json"}
    names |= {"call.json"}
    assert {path.name for path in tmp_path.iterdir()} == names
    with pytest.raises(StochpeError, match="Did you mean 'nlive'"):
        stochpe.fit(network, model, sampler_options={"nlife": 60})


@pytest.mark.slow
def test_two_fits_never_share_a_folder(network, tmp_path):
    refusals = []

    def flat(frequency):
        if tmp_path.joinpath("fit").exists() and not refusals:  # the first fit is under way
            with pytest.raises(StochpeError, match="Another fit is writing") as refusal:
                integrate_into(power_law(epsilon=LOG_UNIFORM))
            refusals.append(refusal)
        return 1.0

    def integrate_into(model):
        return stochpe.fit(network, model, tmp_path / "fit", engine="quadrature")

    integrate_into(Model(Component(sky="isotropic", spectrum=flat, epsilon=LOG_UNIFORM)))
    assert refusals
    assert "flat" in (tmp_path / "fit" / "summary.json").read_text()


@pytest.mark.slow
def test_the_evidence_is_right_though_dynesty_changes_its_method(year, injected, monkeypatch):
    from stochpe.inference import dynesty as adapter

    methods, choose = [], adapter._choose_method

    def watched(state, iteration):
        choose(state, iteration)
        methods.append(type(state.sampler.internal_sampler).__name__)

    # Slices are made to look cheap, so that an easy posterior brings them on.
    monkeypatch.setattr(adapter, "_CALLS_OF_SLICES", 4)
    monkeypatch.setattr(adapter, "_choose_method", watched)
    store = injected(year, power_law(PLANE, 2, 1e-8, lmax=7))
    model = power_law(PLANE, GAUSSIAN, LOG_UNIFORM, lmax=7)
    found = summary(stochpe.fit(store, model, seed=1, sampler_options={"nlive": 300}))
    changes = set(itertools.pairwise(methods))
    assert ("UniformBoundSampler", "RSliceSampler") in changes
    assert ("RSliceSampler", "UniformBoundSampler") in changes
    gap = found["log_bayes_factor"] - integrate(store, model)["log_bayes_factor"]
    assert abs(gap) < 3 * found["log_bayes_factor_error"]


@pytest.mark.slow
def test_a_stopped_fit_resumes_on_two_processes(year, injected, tmp_path):
    from stochpe.examples import example_text

    store = injected(year, power_law(PLANE, 3, 1e-6, lmax=7))
    (model := tmp_path / "model.toml").write_text(example_text("model.toml"))
    arguments = ["fit", store.path, "--model", model, "--out", tmp_path / "fit", "--processes", "2"]
    arguments += ["--sampler-option", "nlive=200"]
    often = ["--sampler-option", "check_point_delta_t=1"]
    with subprocess.Popen([*STOCHPE, *arguments, *often], start_new_session=True) as process:
        try:
            wait_until(lambda: list(tmp_path.glob("fit/checkpoint/*/dynesty_resume.pickle")))
        finally:
            os.killpg(process.pid, signal.SIGKILL)
    done = command(*arguments, "--json")
    assert "Resuming from the checkpoint" in done.stderr
    found, exact = json.loads(done.stdout), integrate(store, model)
    assert (
        abs(found["log_bayes_factor"] - exact["log_bayes_factor"])
        < 4 * found["log_bayes_factor_error"]
    )
    assert_recovers(found, {"epsilon": 1e-6, "alpha": 3})
    assert not (tmp_path / "fit" / "checkpoint").exists()


@pytest.mark.slow
def test_a_broken_power_law_is_recovered(year, injected):
    truth = {"alpha_1": 2 / 3, "alpha_2": 3, "break_frequency": 100}
    priors = {"alpha_1": GAUSSIAN, "alpha_2": GAUSSIAN, "break_frequency": uniform(20, 500)}
    injection, model = (
        Model(
            Component(sky=PLANE, spectrum={"kind": "broken-power-law", **values}, epsilon=epsilon)
        )
        for values, epsilon in [(truth, 3e-7), (priors, LOG_UNIFORM)]
    )
    found = summary(
        stochpe.fit(injected(year, injection), model, seed=1, sampler_options=FEW_POINTS)
    )
    assert_recovers(found, truth | {"epsilon": 3e-7})
    assert found["parameters"]["break_frequency"]["std"] < 2


@pytest.mark.slow
def test_two_components_are_recovered_where_one_is_biased(year, injected):
    def both(isotropic, galactic):
        return Model(
            [component("isotropic", 2 / 3, isotropic, "cbc"), component(PLANE, 2, galactic, "disc")]
        )

    store, truth = injected(year, both(1e-7, 3e-8)), {"cbc_epsilon": 1e-7, "disc_epsilon": 3e-8}
    found = summary(
        stochpe.fit(store, both(LOG_UNIFORM, LOG_UNIFORM), seed=1, sampler_options=FEW_POINTS)
    )
    assert_recovers(found, truth)
    for name, estimate in stochpe.estimate(store, both(None, None))["parameters"].items():
        assert found["parameters"][name]["std"] / estimate["sigma"] == pytest.approx(1, abs=0.1)
    alone = integrate(store, power_law(PLANE, 2, LOG_UNIFORM))["parameters"]["epsilon"]
    assert alone["median"] - 3e-8 > 20 * alone["std"]


@pytest.mark.slow
@pytest.mark.parametrize("free_direction", [False, True])
def test_the_point_source_is_recovered(point_source, free_direction):
    direction = {"ra_deg": np.degrees(4.2), "dec_deg": np.degrees(0.6)}
    priors = {"ra_deg": uniform(0, 360), "dec_deg": {"prior": "cosine"}}
    model = power_law(
        {"kind": "point"} | (priors if free_direction else direction), GAUSSIAN, LOG_UNIFORM
    )
    found = summary(stochpe.fit(point_source, model, seed=1))
    assert_recovers(found, {"epsilon": 2e-6, "alpha": 2} | (direction if free_direction else {}))
    assert found["parameters"]["alpha"]["std"] < 0.02


@pytest.mark.slow
def test_a_dipole_across_zero_right_ascension_is_recovered(network, injected):
    truth = {"strength": 0.6, "ra_deg": 359.5, "dec_deg": -20}
    priors = {"strength": uniform(0, 1), "ra_deg": uniform(0, 360), "dec_deg": {"prior": "cosine"}}
    store = injected(network, power_law({"kind": "dipole", **truth}, 0, 1e-6))
    found = summary(
        stochpe.fit(
            store,
            power_law({"kind": "dipole", **priors}, 0, LOG_UNIFORM),
            seed=1,
            sampler_options=FEW_POINTS,
        )
    )
    ra = found["parameters"]["ra_deg"]
    assert ra["std"] < 5
    assert_recovers(
        found, truth | {"epsilon": 1e-6, "ra_deg": 359.5 if ra["median"] > 180 else -0.5}
    )


def test_a_limit_that_is_only_an_edge_of_the_prior_is_flagged(network):
    def warnings(epsilon, **settings):
        return " ".join(
            integrate(network, power_law(alpha=3, epsilon=epsilon, **settings))["warnings"]
        )

    assert warnings(UNIFORM) == warnings(UNIFORM, calibration={"HL": 0.148}) == ""
    assert "lower edge, 1e-08" in warnings(LOG_UNIFORM | {"minimum": 1e-8})
    # One baseline's factor near 0 is likely enough to matter, where three at once are not.
    model = power_law(alpha=3, epsilon=UNIFORM, calibration={"HL": 0.5})
    assert (
        "depends on the prior's maximum" in integrate(network, model, baselines="HL")["warnings"][0]
    )


@pytest.mark.parametrize("bounds", [{}, {"minimum": -10, "maximum": 10}])
@pytest.mark.slow
def test_a_signal_far_in_the_tail_of_a_prior(year, injected, bounds):
    store = injected(year, power_law(alpha=3, epsilon=3e-6))
    model = power_law(
        alpha={"prior": "gaussian", "mu": 0, "sigma": 0.05} | bounds, epsilon=LOG_UNIFORM
    )
    found = integrate(store, model)
    assert found["parameters"]["alpha"]["median"] == pytest.approx(3, abs=1e-3)
    assert "Widen the prior" in found["warnings"][-1]
    with pytest.raises(StochpeError, match="further into its prior's tail"):
        stochpe.fit(store, model, seed=1, sampler_options={"nlive": 30})


def test_quadrature_finds_a_narrow_line_in_a_users_spectrum(year, injected):
    def line(centre, epsilon):
        def spectrum(frequency, centre):
            return 1 + 1e3 * np.exp(-((frequency - centre) ** 2))

        return Model(
            Component(
                sky="isotropic", spectrum={"kind": spectrum, "centre": centre}, epsilon=epsilon
            )
        )

    found = integrate(injected(year, line(41, 1e-9)), line(uniform(30, 500), LOG_UNIFORM))
    assert_recovers(found, {"centre": 41, "epsilon": 1e-9})
    assert found["parameters"]["centre"]["std"] < 0.1


@pytest.mark.parametrize("prior", [uniform(0, 200), {"prior": "gaussian", "mu": 100, "sigma": 30}])
def test_quadrature_of_a_break_whose_prior_reaches_zero(year, injected, prior):
    def broken(at, epsilon):
        shape = {"kind": "broken-power-law", "alpha_1": 2, "alpha_2": -2, "break_frequency": at}
        return Model(Component(sky=PLANE, spectrum=shape, epsilon=epsilon))

    found = integrate(injected(year, broken(61, 1e-7)), broken(prior, LOG_UNIFORM))
    assert_recovers(found, {"break_frequency": 61, "epsilon": 1e-7})

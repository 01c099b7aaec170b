from collections import defaultdict

import bilby
import numpy as np
import pytest
from scipy.integrate import quad
from scipy.stats import truncnorm

import stochpe
from stochpe import Component, Likelihood, Model, StochpeError

from helpers import amplitude, component, point, power_law

BASELINES = ["H1L1", "H1V1", "L1V1"]


@pytest.fixture(scope="module")
def signal(network, injected):
    return injected(network, power_law("galactic-plane", 1, 2e-8))


def test_baselines_and_bands_add(signal):
    model, values = power_law("galactic-plane", None), {"epsilon": 3e-8, "alpha": 0.5}
    whole = Likelihood(signal, model)
    for pieces in (
        [{"baselines": name} for name in BASELINES],
        [{"band": (0, 60)}, {"band": (61, 999)}],
    ):
        parts = [Likelihood(signal, model, **piece) for piece in pieces]
        assert sum(p.log_likelihood_ratio(values) for p in parts) == pytest.approx(
            whole.log_likelihood_ratio(values), rel=1e-12
        )
        assert sum(p.noise_log_likelihood() for p in parts) == pytest.approx(
            whole.noise_log_likelihood(), rel=1e-12
        )
    with pytest.raises(StochpeError, match="no baseline 'H1K1'"):
        Likelihood(signal, model, baselines="HL,H1K1")


@pytest.mark.parametrize("sky", ["galactic-plane", {"kind": "galactic-plane", "contrast": None}])
@pytest.mark.parametrize("epsilon", [2e-9, 2e-8, 3e-7])
def test_calibration_equals_numerical_integration(signal, sky, epsilon):
    widths = {"hl": 0.6, "V1H1": 0.1, "K1A1": 0.3}
    values, expected = {"epsilon": epsilon, "contrast": 5.0}, 0.0
    for name, width in zip(BASELINES, [0.6, 0.1, 0], strict=True):
        ratio = Likelihood(
            signal, power_law("galactic-plane", 1), baselines=name
        ).log_likelihood_ratio
        if not width:
            expected += ratio(values)
            continue
        prior = truncnorm(-1 / width, np.inf, 1, width)
        area = quad(
            lambda x, f=ratio, prior=prior: prior.pdf(x) * np.exp(f({"epsilon": x * epsilon})),
            0, 15, points=[0.03, 0.1, 0.5, 1, 4], epsabs=0, limit=200,
        )  # fmt: skip
        expected += np.log(area[0])
    found = Likelihood(signal, power_law(sky, 1, calibration=widths))
    assert found.log_likelihood_ratio(values) == pytest.approx(expected, abs=1e-7)
    assert found.log_likelihood(values) - found.noise_log_likelihood() == pytest.approx(
        expected, abs=1e-7
    )


def test_several_components_equal_one_sky_that_depends_on_frequency(signal):
    def both(ra, dec, frequency):
        return (frequency / 25) ** 2 + 3 * (frequency / 25) ** -1 * (1 + 0.5 * np.sin(dec))

    north = {"kind": "dipole", "strength": 0.5, "ra_deg": 0, "dec_deg": 90}
    expected = Likelihood(signal, power_law(both)).log_likelihood_ratio({"epsilon": 4e-8})
    values = {"a_epsilon": 1e-8, "b_epsilon": 3e-8, "b_strength": 0.5}
    for sky in (north, north | {"strength": None}):
        found = Likelihood(
            signal, Model([component(alpha=2, name="a"), component(sky, -1, name="b")])
        )
        assert found.log_likelihood_ratio(values) == pytest.approx(expected, rel=1e-10)
        assert found.log_likelihood(values) - found.noise_log_likelihood() == pytest.approx(
            expected, abs=1e-7
        )


def test_components_that_share_a_sky(signal):
    model = Model([component(alpha=0, name="a"), component(alpha=3, name="b")])
    one = Model(Component(sky="isotropic", spectrum=lambda f: 1 + (f / 25) ** 3))
    expected = Likelihood(signal, one).log_likelihood_ratio({"epsilon": 2e-9})
    found = Likelihood(signal, model).log_likelihood_ratio({"a_epsilon": 1e-9, "b_epsilon": 1e-9})
    assert found == pytest.approx(expected, rel=1e-10)
    with pytest.raises(StochpeError, match="cannot tell the components apart"):
        stochpe.estimate(signal, Model([component(name="a"), component(name="b")]))


@pytest.mark.parametrize("sampled", [False, True])
def test_a_loud_signal_keeps_its_precision(year, injected, sampled, caplog):
    store = injected(year, power_law(point(1, 0.5), 6, 1e-5))
    best, sigma = amplitude(store, power_law(point(1, 0.5), 6))
    assert (best / sigma) ** 2 / 2 > 1e15
    likelihood = Likelihood(
        store, power_law(point(1, 0.5) | ({"ra_deg": None} if sampled else {}), 6)
    )
    steps = np.array([0, -2, -0.3, 1, 3])
    found = [
        likelihood.log_likelihood({"epsilon": best + k * sigma, "ra_deg": np.degrees(1)})
        for k in steps
    ]
    assert np.subtract(found, found[0]) == pytest.approx(-(steps**2) / 2, abs=1e-4)
    assert "use_ratio=False" in caplog.text


@pytest.fixture(scope="module")
def fine(reduce, tmp_path_factory):
    """Bins enough for power laws to be taken band by band, with whole bands notched."""
    (notches := tmp_path_factory.mktemp("fine") / "notches.txt").write_text("30, 41\n50, 55.9\n")
    settings = {"detectors": ["H1", "L1", "V1"], "seed": 3, "days": 300, "folded": True}
    settings |= {"band": [20, 120], "frequency_resolution": 1 / 32, "segment_duration": 3600}
    return reduce(settings, notch=notches)


@pytest.fixture
def banded_and_plain(monkeypatch):
    """Return a model's likelihood as it is, and with every sub-band kept as its bins."""

    def knots(likelihood):
        choices = likelihood._model_likelihood.summation.choose(defaultdict(float))
        return sum(choice.spectra.shape[1] for choice in choices)

    def make(store, model):
        banded = Likelihood(store, model)
        with monkeypatch.context() as patch:
            patch.setattr("stochpe.likelihood.compression._FEW_BINS", 10**6)
            plain = Likelihood(store, model)
        assert knots(banded) < knots(plain) / 4
        return banded, plain

    return make


@pytest.mark.parametrize("calibration", [None, {"H1L1": 0.1, "H1V1": 0.3}])
@pytest.mark.parametrize("skies", [["galactic-plane"], ["isotropic", "galactic-plane"]])
def test_power_laws_taken_by_band_equal_those_taken_by_bin(
    fine, banded_and_plain, skies, calibration
):
    components = [Component(sky=sky, spectrum="power-law", name=sky[0]) for sky in skies]
    banded, plain = banded_and_plain(fine, Model(components, calibration=calibration))
    for alpha in (-60, -7.3, 0, 2 / 3, 3, 11.1, 60):
        epsilon = 1e-9 * min((25 / 20) ** alpha, (25 / 120) ** alpha)
        values = {"epsilon": epsilon, "alpha": alpha, "i_epsilon": 2e-9, "i_alpha": 0.3}
        values |= {"g_epsilon": epsilon, "g_alpha": alpha}
        for form in ("log_likelihood", "log_likelihood_ratio"):
            expected = getattr(plain, form)(values)
            assert getattr(banded, form)(values) == pytest.approx(expected, rel=1e-11, abs=0)


def test_a_loud_power_law_taken_by_band_keeps_its_precision(fine, injected, banded_and_plain):
    store = injected(fine, power_law("galactic-plane", 8, 1e-3))
    best, sigma = amplitude(store, power_law("galactic-plane", 8))
    assert (best / sigma) ** 2 / 2 > 1e15
    model = Model(Component(sky="galactic-plane", spectrum="power-law"))
    banded, plain = (likelihood._model_likelihood for likelihood in banded_and_plain(store, model))
    assert banded.offset == plain.offset
    for steps in (0, -2, 3):
        values = {"epsilon": best + steps * sigma, "alpha": 8}
        found, expected = (one.residual(one.parabolas(values)) for one in (banded, plain))
        assert found == pytest.approx(expected, rel=0, abs=1e-4)


def test_parameters_that_would_be_ignored_are_refused(signal):
    likelihood = Likelihood(signal, power_law("galactic-plane", None))
    with pytest.raises(StochpeError, match="no value for alpha"):
        likelihood.log_likelihood({"epsilon": 1e-8})
    with pytest.raises(StochpeError, match="fixes contrast"):
        likelihood.log_likelihood({"epsilon": 1e-8, "alpha": 0, "contrast": 2})


@pytest.mark.slow
@pytest.mark.parametrize("use_ratio", [True, False])
def test_a_user_runs_bilby_with_their_own_spectrum_and_priors(signal, tmp_path, use_ratio):
    def tilted(frequency, index):
        return frequency**index

    model = Model(Component(sky="galactic-plane", spectrum=tilted))
    result = bilby.run_sampler(
        Likelihood(signal, model),
        {"epsilon": bilby.prior.Uniform(0, 1e-7), "index": 1.0},
        nlive=100, sample="unif", bound="single", seed=1, use_ratio=use_ratio, outdir=str(tmp_path),
        save=False, check_point=False, print_progress=False,
    )  # fmt: skip
    best, sigma = amplitude(signal, power_law("galactic-plane", 1))
    expected = (best / sigma) ** 2 / 2 + np.log(np.sqrt(2 * np.pi) * sigma / 1e-7)
    assert abs(result.log_bayes_factor - expected) < 4 * result.log_evidence_err < 1.5
    assert abs(result.posterior["epsilon"].mean() - best) < 0.4 * sigma

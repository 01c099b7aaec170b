"""A calibration error for each store."""

import shutil

import numpy as np
import pytest
from scipy import stats
from scipy.special import logsumexp

import stochpe
from stochpe import Likelihood, Model, StochpeError
from stochpe.likelihood.calibration import calibration_of
from stochpe.likelihood.filters import for_data, match
from stochpe.likelihood.sampled_skies import LoudSkies, in_real_harmonics
from stochpe.models.model import free_names
from stochpe.store.selection import select_data
from stochpe.store.write import mark_epochs

from helpers import GPS, component, power_law, summary, uniform

RUNS = ("o1", "o2", "o3")
SOURCE = {"ra_deg": 100.0, "dec_deg": 20.0}
#: o1 and o2 share the factor of H1L1, and o3 has its own. H1V1 has an error in o2 alone.
TABLE = {"H1L1": 0.2, "o3:H1L1": 0.1, "o2.zarr:VH": 0.3}
FACTORS = [
    (0.2, [("o1", "H1L1"), ("o2", "H1L1")]),
    (0.1, [("o3", "H1L1")]),
    (0.3, [("o2", "H1V1")]),
    (0.0, [("o1", "H1V1"), ("o3", "H1V1"), *((run, "L1V1") for run in RUNS)]),
]
EPSILON = 2e-7


@pytest.fixture(scope="module")
def runs(client, tmp_path_factory):
    """Three runs, which see one source at 0.7, 1 and 1.3 times its amplitude."""
    folder = tmp_path_factory.mktemp("runs")
    for number, name in enumerate(RUNS):
        signal = power_law({"kind": "point", **SOURCE}, 2, EPSILON * (0.7 + 0.3 * number), lmax=2)
        settings = {
            "detectors": ["H1", "L1", "V1"],
            "seed": number,
            "start": GPS + 1e7 * number,
            "days": 1,
            "band": [20, 80],
            "frequency_resolution": 4,
            "injection": signal,
        }
        stochpe.precompute(settings, folder / f"{name}.zarr", lmax=2, scheduler=client)
    return {name: folder / f"{name}.zarr" for name in RUNS}


@pytest.fixture(scope="module")
def by_brute_force(runs):
    """Return ln L − ln L_noise at any ε, from each baseline alone and a sum over each factor."""
    model = power_law({"kind": "point", **SOURCE}, 2)
    alone = {}
    for _, members in FACTORS:
        for run, baseline in members:
            [found] = stochpe.estimate(runs[run], model, baselines=baseline)["parameters"].values()
            alone[run, baseline] = found["estimate"], found["sigma"]

    def log_ratio(epsilon):
        total = 0.0
        for error, members in FACTORS:
            factor = np.arange(0.0005, 4, 0.001) if error else np.ones(1)
            prior = stats.norm.logpdf(factor, 1, error or 1)
            seen = np.multiply.outer(epsilon, factor)
            exponent = sum(
                (seen * best - seen**2 / 2) / sigma**2 for best, sigma in map(alone.get, members)
            )
            total += logsumexp(exponent + prior, axis=-1) - logsumexp(prior)
        return total

    return log_ratio


@pytest.mark.parametrize(
    ("sky", "alpha", "summation"),
    [(SOURCE, 2, "FixedSkies"), ({}, 2, "FixedSpectrum"), ({}, None, "SampledSkies")],
)
def test_ln_l_equals_the_integral_over_the_factors(runs, by_brute_force, sky, alpha, summation):
    model = power_law({"kind": "point", **sky}, alpha, calibration=TABLE)
    likelihood = Likelihood(runs.values(), model)
    assert type(likelihood._model_likelihood.summation).__name__ == summation
    found = likelihood.log_likelihood_ratio({"epsilon": EPSILON, "alpha": 2, **SOURCE})
    assert found > 50
    assert found == pytest.approx(by_brute_force(EPSILON), abs=1e-5)


def test_so_does_that_for_loud_signals(runs, by_brute_force):
    model = power_law("point", 2, calibration=TABLE)
    loud = LoudSkies(match(select_data(runs.values()), model))
    parabolas = loud.parabolas({"epsilon": EPSILON, "alpha": 2, **SOURCE})
    found = sum(term.ratio(parabola) for term, parabola in zip(loud.terms, parabolas, strict=True))
    assert found == pytest.approx(by_brute_force(EPSILON), abs=1e-5)


def test_so_does_a_fit_and_it_warns_of_a_run_that_is_left_out(runs, by_brute_force):
    prior = uniform(0, 3 * EPSILON)
    model = power_law({"kind": "point", **SOURCE}, 2, prior, calibration=TABLE | {"o4:H1L1": 0.05})
    found = summary(stochpe.fit(runs.values(), model, engine="quadrature"))
    epsilon = 3 * EPSILON * (np.arange(300) + 0.5) / 300
    expected = logsumexp(by_brute_force(epsilon)) - np.log(300)
    assert found["log_bayes_factor"] == pytest.approx(expected, abs=1e-3)
    assert "unused-calibration" in found["warning_codes"]


def test_beside_a_random_sky_each_factor_is_a_parameter(runs):
    table = TABLE | {"o4:H1L1": 0.05, "o1:H1L1": 0, "K1L1": 0.1}
    model = power_law({"kind": "gaussian-field", "lowest_ell": 0}, 2, calibration=table)
    data = select_data(runs.values())
    factors = {"calibration_H1L1": 0.8, "calibration_o3_H1L1": 1.2, "calibration_o2_VH": 1.5}
    model = for_data(model, data)
    assert free_names(model) == ["epsilon", *factors]
    likelihood = Likelihood(runs.values(), model)
    assert "unused-calibration" in likelihood.meta_data["warning_codes"]

    scales = {("o2", "H1L1"): 0.8, ("o3", "H1L1"): 1.2, ("o2", "H1V1"): 1.5}
    dirty = fisher = 0
    for baseline in data:
        scale = scales.get((baseline.origin[-7:-5], baseline.record.baseline), 1) * EPSILON
        own_dirty, own_fisher = in_real_harmonics([baseline], power_law(alpha=2), 2)
        dirty += scale * own_dirty
        fisher += scale**2 * own_fisher
    precision = np.eye(9) + fisher
    expected = (dirty @ np.linalg.solve(precision, dirty) - np.linalg.slogdet(precision)[1]) / 2
    found = likelihood.log_likelihood_ratio({"epsilon": EPSILON, **factors})
    assert found == pytest.approx(expected, rel=1e-9)


def errors(stores, table):
    calibration = calibration_of(select_data(stores, baselines="H1L1"), table)
    return [(row["factor"], row["error"]) for row in calibration.describe()]


def test_a_folder_of_epochs_stands_for_its_stores(runs, tmp_path):
    for name in ("o1", "o2"):
        shutil.copytree(runs[name], tmp_path / "early" / f"{name}.zarr")
    mark_epochs(tmp_path / "early", ["o1.zarr", "o2.zarr"])
    stores = [tmp_path / "early", runs["o3"]]
    assert errors(stores, {"Early:HL": 0.1}) == [*2 * [("Early:H1L1", 0.1)], ("H1L1", 0)]
    assert errors(stores, {"early:HL": 0.1, "o2:HL": 0.2, "HL": 0.3}) == [
        ("early:H1L1", 0.1),
        ("o2:H1L1", 0.2),
        ("H1L1", 0.3),
    ]


def test_two_stores_of_one_name_are_told_apart_by_their_folders(runs, tmp_path):
    stores = [runs["o1"], shutil.copytree(runs["o2"], tmp_path / "other" / "o1")]
    with pytest.raises(StochpeError, match="fits both"):
        errors(stores, {"o1:H1L1": 0.1})
    assert errors(stores, {"other/o1:H1L1": 0.1}) == [("H1L1", 0), ("other/o1:H1L1", 0.1)]


@pytest.mark.parametrize(
    ("table", "message"),
    [
        ({"o1:H1L1": 0.1, "o2:H1L1": 0.1, "03:H1L1": 0.1}, "03:H1L1 names no store.*o1, o2, o3"),
        ({"o1:H1L1": 0.1, "o1.zarr:LH": 0.1}, "twice"),
        ({"o1:H1X1": 0.1}, "not a baseline"),
        ({"o1": 0.1}, "not a baseline"),
        ({":H1L1": 0.1}, "no store before"),
    ],
)
def test_an_entry_that_would_be_lost_is_refused(runs, table, message):
    with pytest.raises(StochpeError, match=message):
        errors(runs.values(), table)


def test_a_model_file_may_nest_its_entries(tmp_path):
    path = tmp_path / "model.toml"
    path.write_text(
        '[calibration]\nH1L1 = 0.1\n"o1:H1L1" = 0.2\no2.H1L1 = 0.3\n'
        "[calibration.o3.zarr]\nH1L1 = 0.4\n"
        '[[component]]\nsky = "isotropic"\nspectrum = "power-law"\n'
    )
    expected = {"H1L1": 0.1, "o1:H1L1": 0.2, "o2:H1L1": 0.3, "o3.zarr:H1L1": 0.4}
    assert Model.read(path).calibration == expected
    with pytest.raises(StochpeError, match="twice"):
        power_law(calibration={"o1:H1L1": 0.1, "o1": {"H1L1": 0.2}})
    with pytest.raises(StochpeError, match="both be sampled"):
        Model(component("gaussian-field"), calibration={"o3a:HL": 0.1, "o3-a:HL": 0.1})

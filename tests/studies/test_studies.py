import json

import numpy as np
import pandas as pd
import pytest

import stochpe
from stochpe import StochpeError
from stochpe.inference.quadrature import integrate_posterior
from stochpe.likelihood.model_likelihood import likelihood_of
from stochpe.searches.injection import NoiseGenerator, with_signal
from stochpe.store.selection import InMemory, select_data
from stochpe.studies.cases import percentiles
from stochpe.studies.injections import passes, uniformity

from helpers import LOG_UNIFORM, command, command_json, power_law
from reports import Page

SMALL = {
    "simulation": {"days": 20, "band": [20, 100], "detectors": ["H1", "V1"]},
    "sky": {"kind": "point", "ra_deg": 10, "dec_deg": 20},
    "lmax_scan": {"highest_lmax": 2},
    "pp": {"injections": 30, "lmax": [2]},
}


@pytest.mark.parametrize("true_variance", [1, 2, 0.5])
@pytest.mark.slow
def test_the_pp_check_rejects_a_variance_that_is_wrong_by_a_factor_of_2(network, true_variance):
    """The noise is drawn with a multiple of the variance that the likelihood assumes."""
    [data] = select_data(network, baselines="HL")
    [products] = data.chunks(2)
    alpha, epsilon = {"prior": "gaussian", "mu": 5, "sigma": 0.5}, LOG_UNIFORM | {"minimum": 1e-8}
    model = power_law("galactic-plane", alpha, epsilon, lmax=2)
    noise, priors, random = NoiseGenerator(products.sums), model.priors(), np.random.default_rng(0)
    rows = []
    for _ in range(150):
        sums = noise.draw(random)
        noisy = products._replace(
            sums=sums._replace(data_moment=sums.data_moment * true_variance**0.5)
        )
        truth = {name: prior.rescale(random.random()) for name, prior in priors.items()}
        signal = with_signal(noisy, data.record, power_law("galactic-plane", **truth, lmax=2))
        model_likelihood = likelihood_of([InMemory(data.record, signal)], model)
        rows.append(
            percentiles(
                integrate_posterior(model_likelihood, priors), model_likelihood, priors, truth
            )
        )
    assert passes(list(uniformity(pd.DataFrame(rows)).values())) == (true_variance == 1)


@pytest.mark.slow
def test_a_study_with_a_users_own_set_up_resumes_and_reports(client, tmp_path, caplog):
    def run(name="pp", **changes):
        return stochpe.study(name, tmp_path, settings=SMALL | changes, quick=True, scheduler=client)

    first = run()["studies"]["pp"]
    table = pd.read_csv(tmp_path / "pp" / "table.csv")
    assert (len(table), set(table["engine"])) == (30, {"quadrature"})
    assert abs((table["alpha_median"] - table["alpha"]) / table["alpha_std"]).max() < 6

    kept, lost = sorted((tmp_path / "pp" / "fits").glob("*.json"))
    written = kept.stat().st_mtime_ns
    lost.unlink()
    assert run()["studies"]["pp"] == first
    assert "1 of 2 batches of fits are already done" in caplog.text
    assert kept.stat().st_mtime_ns == written
    assert run(hubble_constant=100)["studies"]["pp"]["numbers"] != first["numbers"]

    name = "<script>alert(1)</script> $x"
    assert set(run("networks", lmax=2, networks={"network": {name: {}}})["studies"]) == {
        "pp",
        "networks",
    }
    page = Page(tmp_path / "report.html")
    assert name in page.text
    assert "KS p-values" in page.text
    assert "script" not in dict(page.tags)
    sources = [attributes["src"] for _, attributes in page.tags if "src" in attributes]
    assert [source[:15] for source in sources] == ["data:image/png;"] * 3


def test_pulsars_on_a_users_store(o3, client, tmp_path):
    settings = {"pulsars": {"stores": [str(o3.path)]}}
    found = stochpe.study("pulsars", tmp_path, settings=settings, scheduler=client)["studies"][
        "pulsars"
    ]
    assert not found["numbers"]["simulated"]
    assert "where the data ends (not 5)" in found["findings"][0]["here"]
    assert -1 < found["numbers"]["log_bayes_factor"][0] < 0


def test_pulsars_passes_on_each_warning_of_its_fit(o3, client, tmp_path):
    too_low = {"prior": "uniform", "minimum": 0, "maximum": 1e-12}
    settings = {"pulsars": {"stores": [str(o3.path)], "epsilon": too_low}}
    study = stochpe.study("pulsars", tmp_path, settings=settings, scheduler=client)
    prefix = "At lmax 0: "
    warnings = study["studies"]["pulsars"]["warnings"]
    of_the_fit = [text.removeprefix(prefix) for text in warnings if text.startswith(prefix)]
    [row] = pd.read_csv(tmp_path / "pulsars" / "table.csv").to_dict("records")
    assert " ".join(of_the_fit) == row["warnings"]
    assert len(row["warning_codes"].split()) == len(of_the_fit) > 0


def test_mistakes(client, tmp_path):
    for name, settings, message in [
        ("p-p", {}, "Did you mean 'pp'"),
        ("pp", {"pp": {"injection": 5}}, "Did you mean 'injections'"),
        ("pp", {"simulation": {"seed": 1}}, "sets the seed"),
    ]:
        with pytest.raises(StochpeError, match=message):
            stochpe.study(name, tmp_path, settings=settings, scheduler=client)


@pytest.mark.slow
def test_results_do_not_depend_on_the_workers_even_with_bilby(client, tmp_path):
    text = "[pp]\ninjections = 3\nlmax = [1]\n[simulation]\ndays = 1\nband = [20, 40]\n"
    (settings := tmp_path / "study.toml").write_text(text)
    options = {"settings": settings, "seed": 4, "engine": "dynesty"}
    stochpe.study("pp", tmp_path / "two", quick=True, scheduler=client, **options)
    flags = [item for key, value in options.items() for item in (f"--{key}", value)]
    assert (
        command(
            "study", "pp", "--quick", "--out", tmp_path / "one", "--workers", 1, *flags
        ).returncode
        == 0
    )
    one, two = ((tmp_path / name / "pp" / "table.csv").read_text() for name in ("one", "two"))
    assert one == two
    assert one.count("dynesty") == 3


@pytest.mark.slow
def test_all_studies_quickly(tmp_path):
    found = command_json("study", "all", "--quick", "--seed", 1, "--out", tmp_path)
    assert found == json.loads((tmp_path / "summary.json").read_text())
    assert len(found["studies"]) == 8
    for name, one in found["studies"].items():
        assert False not in [finding["agrees"] for finding in one["findings"]], one["findings"]
        assert len(pd.read_csv(tmp_path / name / "table.csv")) == sum(one["fits"].values())
        assert all((tmp_path / name / f"{figure}.pdf").exists() for figure in one["figures"])
    assert found["studies"]["lmax"]["numbers"]["best_lmax"][1:] == [7, 7, 7]
    assert "SIMULATED" in found["studies"]["pulsars"]["findings"][0]["here"]

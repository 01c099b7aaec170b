"""Magnetic noise: its files, its likelihood, and telling it from gravitational waves."""

import numpy as np
import pytest
from scipy.io import loadmat, savemat

import stochpe
from stochpe import Component, Model, StochpeError
from stochpe.likelihood.fixed_skies import FixedSkies
from stochpe.likelihood.model_likelihood import likelihood_of
from stochpe.physics.detectors import find_baseline
from stochpe.response.overlap import isotropic_overlap
from stochpe.store.selection import select_data

from helpers import LOG_UNIFORM, amplitude, component, power_law, summary, uniform
from random_skies import field

FREQUENCY = np.arange(20, 120.1, 0.25)
RUN = {"detectors": ["H1", "L1", "V1"], "seed": 5, "days": 365, "folded": True, "band": [20, 120]}
SIGNS = {"hl": -1, "hv": 0.6, "lv": -0.8}
TRUE = {"kappa": 0.5, "beta": 1.0}


def schumann(name, frequency=FREQUENCY):
    """M(f) of a cross-spectrum with resonances."""
    peaks = sum(1 / (1 + ((frequency - centre) / 1.5) ** 2) for centre in (20.8, 27.3, 33.8, 39))
    field = 1e40 * SIGNS[name] * (peaks + 0.05) * (frequency / 25) ** 3
    return field / isotropic_overlap(find_baseline(name), frequency)


def magnetic(file, name="mag", **settings):
    return Component(name=name, magnetic={"file": file, **settings})


def ratio(store, components, values=None, **selection):
    return stochpe.Likelihood(store, Model(components), **selection).log_likelihood_ratio(
        values or {}
    )


@pytest.fixture(scope="module")
def file(tmp_path_factory):
    path = tmp_path_factory.mktemp("magnetic") / "spectra.mat"
    savemat(path, {n: {"frequencies": FREQUENCY, "ptEst_mag": schumann(n) + 1e40j} for n in SIGNS})
    return path


@pytest.fixture(scope="module")
def noisy(reduce, file):
    return reduce(RUN | {"injection": Model(magnetic(file, **TRUE))}, 2)


def test_the_real_spectra(o3, reference):
    [file] = (reference / "magnetic").glob("*.mat")
    for given, values in [
        ({"kappa": 0.5, "beta": 2}, {}),
        ({"beta": 2}, {f"kappa_{d}1": 0.5 for d in "HLV"}),
    ]:
        assert ratio(o3, magnetic(file, **given), values, band=(20, 128)) == pytest.approx(
            -0.92013, abs=1e-3
        )
    both = Model([magnetic(file, **TRUE), component(name="gw")])
    assert stochpe.estimate(o3, both)["warnings"] == []

    values, expected = (
        {
            "kappa_H1": 0.7,
            "kappa_L1": 0.2,
            "kappa_V1": 1.1,
            "beta_H1": 1,
            "beta_L1": 2.5,
            "beta_V1": 3,
        },
        0,
    )
    for name in SIGNS:
        own, (one, two) = loadmat(file, simplify_cells=True)[name], name.upper()
        frequency, noise = own["frequencies"], 1e-46 * own["ptEst_mag"].real
        _, estimate, sigma = np.loadtxt(reference / "o3" / f"C_O3_{one}{two}.dat")[: noise.size].T
        noise *= values[f"kappa_{one}1"] * values[f"kappa_{two}1"]
        noise *= (frequency / 10) ** -(values[f"beta_{one}1"] + values[f"beta_{two}1"])
        expected += np.nansum((noise * estimate - noise**2 / 2) / sigma**2)
    assert ratio(o3, magnetic(file), values) == pytest.approx(expected, rel=1e-6)


@pytest.mark.slow
def test_it_passes_for_a_signal_unless_it_is_in_the_model(noisy, file, injected, tmp_path):
    gw, options = (
        component(alpha=0, epsilon=LOG_UNIFORM, name="gw"),
        {"seed": 1, "sampler_options": {"nlive": 100}},
    )
    alone = summary(stochpe.fit(noisy, Model(gw), engine="quadrature"))
    assert alone["log_bayes_factor"] > 30

    model = Model(
        [
            gw,
            magnetic(
                file, kappa=uniform(0, 2), beta=uniform(0, 3), beta_L1="mag_beta_H1", beta_V1=1
            ),
        ]
    )
    found = summary(stochpe.fit(noisy, model, tmp_path, **options))
    assert (
        found["log_bayes_factor_over_magnetic"]
        < 1 + 3 * found["log_bayes_factor_over_magnetic_error"]
    )
    assert (
        found["parameters"]["gw_epsilon"]["upper_limit_95"]
        < alone["parameters"]["epsilon"]["median"] / 2
    )
    assert "over magnetic noise alone" in (tmp_path / "report.html").read_text()

    found = summary(stochpe.fit(injected(noisy, power_law(epsilon=2e-8)), model, **options))
    assert found["log_bayes_factor_over_magnetic"] > 30
    for name, truth in [("gw_epsilon", 2e-8), ("mag_beta_H1", 1)]:
        one = found["parameters"][name]
        assert abs(one["median"] - truth) < 4 * one["std"] < truth
    assert not [text for text in found["warnings"] if "prior" not in text]


def test_every_form_of_the_likelihood_agrees(noisy, file):
    free, values = (
        magnetic(file, beta=1),
        {f"mag_kappa_{d}1": 0.5 for d in "HLV"} | {"a_width_deg": 10},
    )
    plane = component("galactic-plane", 1, 1e-8, "a")
    sampled = component({"kind": "galactic-plane", "width_deg": None}, 1, 1e-8, "a")
    expected = ratio(noisy, [plane, magnetic(file, **TRUE)])
    for others in ([plane], [sampled], [plane, component(field(), 2, 0, "b")]):
        assert ratio(noisy, [*others, free], values) == pytest.approx(expected, rel=1e-9)
    assert isinstance(likelihood_of(select_data(noisy), Model([plane, free])).summation, FixedSkies)


def test_a_sampled_sky_refuses_stores_whose_bins_differ(reduce, file):
    run = {"detectors": ["H1", "L1"], "days": 0.1, "band": [20, 40]}
    stores = [
        reduce(run | {"seed": step, "start": 1.3e9 + 1e5 * step, "frequency_resolution": step})
        for step in (1, 2)
    ]
    sampled = component({"kind": "galactic-plane", "width_deg": None}, 1, 1e-8, "a")
    with pytest.raises(StochpeError, match="bins of 1 and of 2 Hz"):
        stochpe.Likelihood(stores, Model([sampled, magnetic(file, **TRUE)]))
    stochpe.Likelihood(stores, Model(sampled))


def test_only_the_detectors_in_use_are_sampled(noisy, file):
    model = Model(magnetic(file, kappa=uniform(0, 2), beta=1))
    result = stochpe.fit(noisy, model, baselines="HL", seed=1, sampler_options={"nlive": 50})
    assert list(summary(result)["parameters"]) == ["kappa_H1", "kappa_L1"]
    assert summary(result)["injected"] == {"kappa_H1": 0.5, "kappa_L1": 0.5}
    assert (result.posterior["kappa_H1"] * result.posterior["kappa_L1"]).median() == pytest.approx(
        0.25, rel=0.1
    )


def test_text_files_gaps_and_wide_bins(noisy, file, reduce, tmp_path):
    rows = np.c_[FREQUENCY, schumann("hl")]
    np.savetxt(tmp_path / "whole.txt", rows)
    (tmp_path / "model.toml").write_text(
        '[[component]]\nmagnetic = { file = { LH = "whole.txt" }, kappa = 0.5, beta = 1 }'
    )
    found = stochpe.Likelihood(noisy, tmp_path / "model.toml").log_likelihood_ratio({})
    assert found == pytest.approx(ratio(noisy, magnetic(file, **TRUE), baselines="HL"), rel=1e-9)

    (tmp_path / "notch").write_text("24.9, 35.1\n60.2, 120\n")
    expected = ratio(noisy, magnetic(file, **TRUE), baselines="HL", notch=tmp_path / "notch")
    gap = abs(FREQUENCY - 30) < 5.1
    np.savetxt(tmp_path / "left-out", rows[~gap & (FREQUENCY < 60.1)])
    np.savetxt(
        tmp_path / "nan", np.c_[FREQUENCY, np.where(gap | (FREQUENCY > 60.1), np.nan, rows[:, 1])]
    )
    for name in ("left-out", "nan"):
        noise = magnetic({"HL": tmp_path / name}, **TRUE)
        assert ratio(noisy, noise) == pytest.approx(expected, rel=1e-9)
    found = stochpe.estimate(noisy, Model([noise, component(name="gw")]))["warnings"]
    assert any("do not cover" in text for text in found)

    # A bin that is five of the file's wide gets their mean CSD.
    quiet = RUN | {"add_noise": False, "injection": Model(magnetic(file, kappa=1, beta=0))}
    fine, wide = (
        reduce(quiet | grid, 0)["H1V1"]
        for grid in ({}, {"band": [20.5, 119.25], "frequency_resolution": 1.25})
    )
    fine, wide = (
        (one["data_moment"].values / one["weight_moment"].values)[:, 0] for one in (fine, wide)
    )
    np.testing.assert_allclose(wide, fine[:400].reshape(-1, 5).mean(axis=1), rtol=1e-9)


def test_its_units_do_not_follow_the_models_hubble_constant(noisy, file):
    noise = magnetic(file, **TRUE)
    assert amplitude(noisy, Model(noise, hubble_constant=100)) == pytest.approx(
        amplitude(noisy, Model(noise))
    )
    best, sigma = amplitude(noisy, Model(magnetic(file, **TRUE, hubble_constant=67.9 / 2)))
    assert abs(best - 4) < 4 * sigma < 0.4


def test_a_file_that_covers_none_of_the_band_is_refused(network, tmp_path):
    np.savetxt(tmp_path / "low", [[5, 1e40], [6, 1e40], [7, 1e40]])
    model = Model(magnetic({"HL": tmp_path / "low"}, kappa=uniform(0, 1), beta=1))
    with pytest.raises(StochpeError, match=r"H1L1 from 5 to 7 Hz, and the data .* 20 to 120 Hz"):
        stochpe.fit(network, model)


def test_what_cannot_be_meant(file, tmp_path, network):
    (tmp_path / "text").write_text("".join(f"{f} 1\n" for f in np.geomspace(20, 99)))
    (tmp_path / "cut.mat").write_bytes(file.read_bytes()[:3000])
    savemat(tmp_path / "other.mat", {"data": np.ones(3)})
    savemat(tmp_path / "field.mat", {"hl": {"frequencies": FREQUENCY}})
    for given, words in [
        ({"file": tmp_path / "text"}, "For text, name its baseline"),
        ({"file": tmp_path / "cut.mat"}, "cannot be read"),
        ({"file": tmp_path / "absent.mat"}, "cannot be opened"),
        ({"file": tmp_path / "other.mat"}, "no struct"),
        ({"file": tmp_path / "field.mat"}, "ptEst_mag"),
        ({"file": {"HL": tmp_path / "text"}}, "evenly spaced"),
        ({"file": {"HX": tmp_path / "text"}}, "not a baseline"),
        ({"kappa": 1}, "needs file"),
        ({"file": file, "kappa_K1": 1}, "no setting 'kappa_K1'"),
    ]:
        with pytest.raises(StochpeError, match=words):
            Model(Component(magnetic=given))
    with pytest.raises(StochpeError, match="only a name"):
        Model(Component(magnetic=file, epsilon=1))
    with pytest.raises(StochpeError, match="no sky"):
        stochpe.sky_map(network, Model(magnetic(file, **TRUE)))

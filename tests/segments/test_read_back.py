"""What `precompute` makes of the files of `stochpe spectrum`."""

import csv
import gzip
import re
import shutil

import numpy as np
import pandas as pd
import pytest

import stochpe
from stochpe import StochpeError
from stochpe.diagnostics.register import Caveat
from stochpe.io.omega_file import About, take_title

from helpers import LOG_UNIFORM, amplitude, component, power_law

POINT = {"kind": "point", "ra_deg": 200, "dec_deg": 30}
VECTOR = stochpe.Model(component(polarisation="vector"))
#: It has a warning, as the store cuts it.
VECTOR_POINT = stochpe.Model(component(POINT, polarisation="vector"))


@pytest.fixture(scope="module")
def isotropic(network, tmp_path_factory):
    folder = tmp_path_factory.mktemp("isotropic")
    stochpe.spectrum(network, power_law(hubble_constant=73.04), folder)
    return folder


@pytest.fixture(scope="module")
def pointed(network, tmp_path_factory):
    """A file of one baseline, away from its folder, under a name that misleads."""
    folder = tmp_path_factory.mktemp("point")
    stochpe.spectrum(network, VECTOR_POINT, folder, baselines="HV")
    return (folder / "omega.csv").rename(tmp_path_factory.mktemp("moved") / "C_O3_HL.csv")


@pytest.fixture(scope="module")
def summed(isotropic, reduce):
    return reduce(isotropic / "omega.csv", lmax=0)


@pytest.fixture(scope="module")
def pointed_store(pointed, reduce):
    return reduce(pointed, lmax=0)


def codes(stores, **selection):
    return stochpe.estimate(stores, power_law(), **selection)["warning_codes"]


def same(found, expected):
    return found == pytest.approx(expected, rel=1e-7, abs=0)


def test_single_baselines_come_back_as_they_were(network, isotropic, reduce):
    store = reduce(str(isotropic / "omega-*.csv"), lmax=0)
    assert list(store) == list(network)
    assert codes(store) == []
    for model in (power_law(alpha=2), VECTOR):
        assert amplitude(store, model) == pytest.approx(amplitude(network, model), rel=1e-3, abs=0)
    model = power_law(epsilon=LOG_UNIFORM, calibration={"HL": 0.1, "HV": 0.2})
    found, expected = (stochpe.fit(data, model, engine="quadrature") for data in (store, network))
    assert found.log_bayes_factor == pytest.approx(expected.log_bayes_factor, abs=1e-6)


def test_a_sum_of_baselines_serves_only_where_no_one_baseline_matters(network, summed):
    assert same(amplitude(summed, power_law(alpha=2)), amplitude(network, power_law(alpha=2)))
    assert codes(summed) == ["stand-in-baseline"]
    assert "H1L1 + H1V1 + L1V1" in stochpe.estimate(summed, power_law())["data_notices"][-1]
    with pytest.raises(StochpeError, match="Only its shape can be fitted"):
        stochpe.estimate(summed, VECTOR)
    with pytest.raises(StochpeError, match="cannot each have a calibration error"):
        stochpe.Likelihood(summed, power_law(calibration={"HV": 0.1}))


def test_another_sky_is_refitted_and_never_passes_for_isotropic(network, pointed_store, tmp_path):
    assert list(pointed_store) == ["H1V1"]
    expected = amplitude(network, VECTOR_POINT, baselines="HV")
    assert same(amplitude(pointed_store, power_law()), expected)
    assert codes(pointed_store) == ["not-isotropic", "sky-cut"]
    with pytest.raises(StochpeError, match="Only its shape can be fitted"):
        stochpe.estimate(pointed_store, VECTOR)

    stochpe.spectrum(pointed_store, power_law(), tmp_path)
    caption = (tmp_path / "spectra.tex").read_text().partition(r"\caption")[2]
    assert "for the sky point" in caption
    assert "with vector polarisation" in caption
    _, again = take_title((tmp_path / "omega.csv").read_text())
    assert (again.sky, again.polarisation) == ("point (ra_deg = 200 dec_deg = 30)", "vector")
    assert again.alterations == ["simulated"]


def as_a_german_spreadsheet(table, path):
    table.to_csv(path, sep=";", decimal=",", index=False, encoding="utf-8-sig", float_format="%.9E")


def as_unicode_text(table, path):
    table.to_csv(path, sep="\t", index=False, encoding="utf-16", quoting=csv.QUOTE_ALL)


def reordered_with_an_index(table, path):
    path.write_bytes(gzip.compress(table.iloc[::-1, ::-1].reset_index(drop=True).to_csv().encode()))


@pytest.mark.parametrize(
    "save", [as_a_german_spreadsheet, as_unicode_text, reordered_with_an_index]
)
def test_a_file_that_is_saved_again_says_the_same(pointed, pointed_store, reduce, tmp_path, save):
    save(pd.read_csv(pointed), tmp_path / "saved")
    store = reduce(tmp_path / "saved", lmax=0)
    assert codes(store) == ["not-isotropic", "sky-cut"]
    assert same(amplitude(store, power_law()), amplitude(pointed_store, power_law()))


def test_a_file_that_has_lost_its_title_is_refused(pointed, tmp_path):
    table = pd.read_csv(pointed)
    np.savetxt(tmp_path / "bare", table.values)
    table.rename(columns=lambda title: title[:400]).to_csv(tmp_path / "cut", index=False)
    for name, message in [("bare", "lost the title"), ("cut", "cut short")]:
        with pytest.raises(StochpeError, match=message):
            stochpe.info(tmp_path / name, baseline="HV")


@pytest.mark.parametrize("flag", [{"baseline": "HL"}, {"hubble_constant": 70}])
def test_a_flag_that_contradicts_the_file_is_refused(pointed, flag):
    with pytest.raises(StochpeError, match="but the file says"):
        stochpe.info(pointed, **flag)


def test_files_of_the_same_data_are_not_reduced_together(isotropic, pointed):
    for inputs in (isotropic, [isotropic / "omega.csv", pointed]):
        with pytest.raises(StochpeError, match="made from the same data"):
            stochpe.info(inputs)


def test_a_result_among_other_inputs_is_passed_over(isotropic, tmp_path):
    shutil.copy(isotropic / "omega-H1V1.csv", tmp_path)
    table = pd.read_csv(isotropic / "omega-H1L1.csv").iloc[:, :3]
    table.to_csv(tmp_path / "C_HL.csv", index=False)
    assert list(stochpe.info(tmp_path)["baselines"]) == ["H1L1"]
    both = stochpe.info([tmp_path / "C_HL.csv", isotropic / "omega.csv"])
    assert "independence-unchecked" in both["warning_codes"]


def test_a_file_is_not_fitted_beside_the_data_that_it_came_from(network, summed, pointed_store):
    for stores in ([network, summed], [pointed_store, network], [summed, pointed_store]):
        with pytest.raises(StochpeError, match="would count twice"):
            stochpe.estimate(stores, power_law())


def test_a_sum_is_known_by_each_of_its_baselines(network, summed, reduce, fresh):
    """It is held as H1L1, which the later store lacks."""
    times = {"seed": 3, "days": 1, "start": 1.3e9, "band": [20, 120], "frequency_resolution": 2}
    later = reduce({"detectors": ["L1", "V1"], "folded": True, **times}, lmax=0)
    assert "independence-unchecked" in codes([summed, later])
    with pytest.raises(StochpeError, match="stochpe spectrum made of that data"):
        stochpe.merge([summed, network], fresh())


def test_any_words_stay_in_one_plain_cell_of_a_bounded_size():
    caveats = [Caveat("sky-cut", 'a, "b"; [c] #d|\n\t€ 1,024'), *[Caveat("long", "x" * 900)] * 50]
    caveats.append(Caveat("time-shift", "y" * 900))
    about = About("]", "tensor", "4", 70.0, 0.25, ["H1L1"], [], "", caveats, ["f" * 16] * 99)
    title = about.title()
    assert re.fullmatch("[ -~]+", title)
    assert not set(title) & set(",;\"'#|")
    assert len(title) < 10_000
    _, found = take_title(title)
    assert {caveat.code for caveat in found.caveats} == {"sky-cut", "long", "time-shift"}

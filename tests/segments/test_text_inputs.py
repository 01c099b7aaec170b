"""Isotropic spectra and noise curves, and the tables that only look like them."""

import numpy as np
import pytest

import stochpe
from stochpe import StochpeError

from helpers import amplitude, power_law, warnings_of, write_spectrum

Z = np.random.default_rng(0).normal(size=200)
FREQUENCY = np.arange(20.0, 60.0)


@pytest.mark.parametrize(
    ("title", "column", "doubted"),
    [
        ("f [Hz]\testimate\t2*sigma", lambda sigma: 2 * sigma, True),
        ("freq (Hz), Y(f), 2 sigma", lambda sigma: 2 * sigma, True),
        ("f C 3σ", lambda sigma: 3 * sigma, True),
        ("frequency  point estimate  variance", np.square, True),
        ("f C(f) sigma(f)^2", np.square, True),
        ("f C 1/sigma^2", lambda sigma: sigma**-2, True),
        ("f C 1-sigma", np.array, False),
        ("freq C_over_gamma dC", np.array, False),
        ("f cross_psd uncertainty", np.array, False),
        ("Frequency [Hz]\t\tC(f)\t\tsigma(f)", np.array, False),
        ("f C 1/sigma", np.reciprocal, True),
        ("f C weight", lambda sigma: sigma**-2, True),
        ("Time averaged spectrum", np.array, False),
        ("Frequency uncertainty included", np.array, False),
        ("Frequency, sigma weighted", np.array, False),
        ("quoted at 2sigma", np.array, False),
    ],
)
def test_the_title_of_the_third_column(reduce, tmp_path, title, column, doubted):
    frequency, estimate, sigma = write_spectrum(path := tmp_path / "HL.txt", Z)
    np.savetxt(path, np.c_[frequency, estimate, column(sigma)], header=title, encoding="utf-8")
    expected = np.average(estimate, weights=sigma**-2), np.sum(sigma**-2) ** -0.5
    store = reduce(path, 0)
    assert amplitude(store, power_law()) == pytest.approx(expected, rel=1e-10, abs=0)
    assert ["third column" in text for text in warnings_of(store)] == [True] * doubted


@pytest.mark.parametrize(
    ("columns", "title", "message"),
    [
        ([FREQUENCY, 1e-23 / FREQUENCY, 2e-23 / FREQUENCY], "", "strain noise"),
        ([np.arange(40), 1.24e9 + 9 * FREQUENCY, 1.24e9 + 9 * FREQUENCY + 5], "", "GPS times"),
        ([FREQUENCY, np.cos(FREQUENCY), np.sin(FREQUENCY) ** 2], "f orf_HL orf_HV", "titled"),
        ([FREQUENCY, Z[:40], Z[40:80], np.ones(40)], "f Re Im sigma", "4 columns.*export exactly"),
    ],
)
def test_a_table_that_is_surely_no_measurement_is_refused(tmp_path, columns, title, message):
    np.savetxt(tmp_path / "HL.txt", np.transpose(columns), header=title)
    with pytest.raises(StochpeError, match=message):
        stochpe.info(tmp_path)


@pytest.mark.parametrize(
    ("title", "doubted"),
    [
        ("f C[1e-6] sigma[1e-6]", True),
        ("freq, C (10^-9), sigma (10^-9)", True),
        ("f h^2*Omega h^2*sigma", True),
        ("f[Hz] C_H1H2 sigma_H1H2", False),
        ("Frequencies to 1e3 Hz, for H0 = 67.9", False),
    ],
)
def test_a_scale_in_the_titles_is_doubted(reduce, tmp_path, title, doubted):
    write_spectrum(path := tmp_path / "HL.txt", Z, title=title)
    assert ["If they are scaled" in one for one in warnings_of(reduce(path, 0))] == [True] * doubted


def test_smooth_curves_are_no_detection_but_a_loud_signal_is(reduce, tmp_path):
    curves = [FREQUENCY, 1e-7 * (FREQUENCY / 25) ** 3, 5e-8 * (FREQUENCY / 25) ** 3.5]
    np.savetxt(path := tmp_path / "HL.txt", np.transpose(curves))
    assert "is not a measurement" in warnings_of(reduce(path, 0))[0]
    write_spectrum(path, Z + 1e4)
    assert warnings_of(reduce(path, 0), power_law(alpha=2)) == []


def weight_of_a_cell(reduce, path, text, kind="asd"):
    path.write_text(text)
    curve = {kind: str(path)}
    run = {"detectors": ["H1", "L1"], "seed": 1, "days": 192.5 / 86400, "band": [20, 30]}
    group = reduce(run | {"frequency_resolution": 1, "noise_curves": {"H1": curve, "L1": curve}})[
        "HL"
    ]
    return group["weight_moment"].values[:, 0].real, group.attrs["inputs"][0]["assumptions"]


@pytest.mark.parametrize(
    ("title", "row", "kind", "column"),
    [
        ("", "5e-24 3e-24 4e-24", "asd", 2),
        ("", "3e-24 4e-24 5e-24", "asd", 4),
        ("", "9e-48 25e-48 16e-48", "psd", 3),
        ("# Freq [Hz], Quantum Vacuum, Total, Seismic", "4e-24, 5e-24, 1e-26", "asd", 3),
        ("f LF HF sum", "6e-24 9e-24 5e-24", "asd", 4),
    ],
)
def test_a_noise_budget_gives_its_total(reduce, tmp_path, title, row, kind, column):
    text = f"{title}\n10 {row}\n100 {row}\n"
    weight, [note] = weight_of_a_cell(reduce, tmp_path / "budget.txt", text, kind)
    np.testing.assert_allclose(weight, 192 / 5e-24**4, rtol=1e-12)
    assert f"column {column}" in note


def test_a_subtotal_is_not_the_total(reduce, tmp_path):
    title, path = "Frequency, Quantum, Total thermal, aLIGO\n", tmp_path / "budget.txt"
    rows = "10, 4e-24, 3e-24, 5e-24\n100, 4e-24, 3e-24, 5e-24\n"
    np.testing.assert_allclose(weight_of_a_cell(reduce, path, title + rows)[0], 192 / 5e-24**4)
    with pytest.raises(StochpeError, match="Set column"):
        weight_of_a_cell(reduce, path, title + rows.replace("5e-24", "9e-24"))


def test_several_curves_are_not_chosen_among(reduce, tmp_path):
    with pytest.raises(StochpeError, match=r"1 \(O3\), 2 \(O4\). Set column"):
        weight_of_a_cell(reduce, tmp_path / "runs.txt", "f O3 O4\n10 5e-24 3e-24\n99 5e-24 3e-24")


def test_a_noise_curve_that_is_blank_at_its_ends(reduce, tmp_path):
    rows = "0 nan\n10 0\n25 5e-24\n100 5e-24\n200 0\n"
    weight, [note] = weight_of_a_cell(reduce, tmp_path / "asd.txt", rows)
    np.testing.assert_allclose(weight, (np.arange(20, 31) >= 25) * 192 / 5e-24**4, rtol=1e-12)
    assert "25 to 100 Hz" in note
    with pytest.raises(StochpeError, match=r"line 2.*positive"):
        weight_of_a_cell(reduce, tmp_path / "asd.txt", "10 5e-24\n25 0\n100 5e-24\n")


@pytest.mark.parametrize(("at_zero", "rest"), [("0", "30 30"), ("nan", "10 10"), ("inf", "5 5")])
def test_a_tabulated_spectrum_may_start_at_0_hz(network, tmp_path, at_zero, rest):
    (tmp_path / "omega.txt").write_text(f"0 {at_zero}\n{rest}\n1000 1000\n")
    spectrum = {"kind": "table", "file": tmp_path / "omega.txt"}
    model = stochpe.Model(stochpe.Component(sky="isotropic", spectrum=spectrum))
    expected = amplitude(network, power_law(alpha=1))
    assert amplitude(network, model) == pytest.approx(expected, rel=1e-12, abs=0)

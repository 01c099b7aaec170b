"""What a page, a caption and a FITS header tell a reader of the data and the model."""

import re

import healpy
import numpy as np
import pytest
from astropy.coordinates import FK5
from astropy.io import fits
from astropy.time import Time
from astropy.wcs import WCS
from astropy.wcs.utils import wcs_to_celestial_frame

import stochpe
from stochpe.display import plain
from stochpe.models.model import describe_model
from stochpe.report import prose
from stochpe.report.figures.posteriors import corner_figure
from stochpe.report.latex import table_latex
from stochpe.report.repeat import Call
from stochpe.report.tables import Table
from stochpe.report.tables.posteriors import fit_table
from stochpe.report.writer import Report
from stochpe.store.provenance import data_fields
from stochpe.store.selection import select_data

from helpers import GAUSSIAN, LOG_UNIFORM, component, power_law, summary, uniform, write_spectrum
from reports import Page

NOTICE = "The data is simulated. The data holds an injected signal."


def unfolded_text(path):
    """Return what a reader sees of a page without opening any of its folds."""
    shown = path.with_name("shown.html")
    shown.write_text(re.sub("<details>.*?</details>", "", path.read_text(), flags=re.DOTALL))
    return Page(shown).text


def test_a_fits_page_and_caption_hold_the_papers_paragraph(network, injected, tmp_path):
    store = injected(network, power_law(epsilon=1e-10))
    (notch := tmp_path / "lines.txt").write_text("59, 61\n")
    settings = {"lmax": 3, "reference_frequency": 40, "hubble_constant": 70}
    model = power_law("galactic-plane", 1.5, LOG_UNIFORM, calibration={"H1L1": 0.148}, **settings)
    selection = {"baselines": ["HL", "HV"], "band": (24, 100), "notch": notch}
    found = summary(stochpe.fit(store, model, tmp_path / "out", engine="quadrature", **selection))

    text = unfolded_text(tmp_path / "out" / "report.html")
    assert f"Fit of a power law on the Galactic plane to {store.path.name}{NOTICE}" in text
    for words in [
        str(store.path),
        "2023-05-24 15:00:00",
        "1368975618 to",
        "Live time30 days",
        "24 to 100 Hz",
        "36 of 39",
        f"3 bins, by {notch}",
        "on an isotropic sky, with ε = 10−10",
        "a power law (α = 1.5)",
        "the Galactic plane (width_deg = 10; contrast = 5)",
        "ε: log-uniform, 10−13 to 10−5",
        "by quadrature",
        found["data_digest"],
    ]:
        assert words in text

    [caption] = re.findall(r"\\caption.*", (tmp_path / "out" / "parameters.tex").read_text())
    assert caption.startswith(rf"\caption{{\textbf{{{NOTICE}}}")
    for words in [
        r"$\alpha$ = $1.5$",
        "Galactic plane",
        r"$\ell_\mathrm{max}$ = 3",
        "at 40 Hz",
        "$H_0$ = 70",
        r"H1L1 14.8\%",
        "H1L1 (30 days), H1V1 (30 days) in",
        "24 to 100 Hz less notches",
        found["data_digest"],
    ]:
        assert words in caption


def test_an_estimate_claims_no_prior_and_no_calibration(network, tmp_path):
    model = power_law("galactic-plane", 2, LOG_UNIFORM, calibration={"HL": 0.1})
    found = stochpe.estimate(network, model, tmp_path)
    assert (found["model"]["lmax"], found["model"]["component"][0]["spectrum"]["alpha"]) == (4, 2)
    text = unfolded_text(tmp_path / "report.html")
    assert "Estimate of a power law on the Galactic plane in" in text
    assert "Calibration is taken as exact." in text
    assert "log-uniform" not in text


def test_a_model_of_any_kind_is_put_into_words():
    def handedness(frequency, turn):
        return np.tanh(frequency / turn)

    point = {"kind": "point", "ra_deg": uniform(0, 360), "dec_deg": -20}
    chiral = component(point, GAUSSIAN, 1e-9, "a", circular={"kind": handedness, "turn": 40})
    field = component({"kind": "gaussian-field", "highest_ell": 3}, "a_alpha", LOG_UNIFORM, "b")
    vector = component(name="c", epsilon="b_epsilon", polarisation="vector")
    model = describe_model(stochpe.Model([chiral, field, vector]))
    priors = {"a_ra_deg": uniform(0, 360), "a_alpha": GAUSSIAN, "b_epsilon": LOG_UNIFORM}
    first, second, third = plain(prose.components_text(model, priors)).split("; and ")
    assert first.startswith(
        "“a”, a power law (alpha: gaussian, mu = 0, sigma = 3.5) from a point (ra_deg: uniform, "
        "0 to 360; dec_deg = -20), with polarisation tensor (circular = Python: "
    )
    assert first.endswith("handedness (turn = 40)), with epsilon = 1e-9")
    assert second.startswith(
        "“b”, a power law (alpha = a_alpha) on a Gaussian field (highest_ell = 3"
    )
    assert third.endswith("with polarisation vector, with epsilon = b_epsilon")


def test_a_sampler_is_named_only_if_it_ran():
    run = {"engine": "dynesty", "seed": 7, "versions": {"dynesty": "2.1"}}
    fit = {
        "sampler_options": {"nlive": 50},
        "likelihood_calls": 1200,
        "integrated_out": ["epsilon"],
    }
    exact = plain(prose.engine_text(run, [fit | {"priors": {"epsilon": {}}}]))
    sampled = plain(prose.engine_text(run, [fit | {"priors": {"epsilon": {}, "alpha": {}}}]))
    assert ("dynesty" in exact, "no sampling error" in exact) == (False, True)
    assert "dynesty 2.1 (nlive = 50, seed 7), in 1,200 likelihood calls" in sampled
    assert "left out epsilon" in sampled


def test_a_limit_has_its_sampling_error_and_an_interval_says_that_it_wraps():
    def marginal(low, median, high, error):
        keys = ("lower_limit_95", "median", "upper_limit_95", "upper_limit_95_error")
        return dict(zip(keys, (low, median, high, error), strict=True))

    fit = {
        "parameters": {
            "epsilon": marginal(0, 1e-9, 9.87e-9, 2e-9),
            "ra_deg": marginal(-3, 1, 5, 0),
        },
        "priors": {"epsilon": LOG_UNIFORM, "ra_deg": uniform(0, 360)},
        "detected": {"epsilon": False},
        "reference_frequency": 25,
        "log_bayes_factor": 0.1,
        "log_bayes_factor_error": 0.1,
    }
    table = fit_table(fit)
    assert plain(table.rows[0][1]) == "< 1e-8 (95%; sampling error 20%)"
    assert "modulo 360°" in plain(table.caption)
    fit["priors"]["ra_deg"] = uniform(-180, 180)
    assert "modulo" not in plain(fit_table(fit).caption)


def test_each_page_of_a_long_table_has_the_notice():
    tex = table_latex(Table(["n"], [["1"]] * 100, "Numbers.", notice=NOTICE), "t", [])
    assert tex.count(NOTICE) == tex.count(r"\caption") == 3


@pytest.mark.parametrize(("centre", "start"), [(0, 0), (180, -180), (100, 0)])
def test_a_posterior_of_right_ascension_is_in_one_piece(centre, start):
    random = np.random.default_rng(0)
    ra = (random.normal(centre, 5, 2000) - start) % 360 + start
    truth = (centre - 2 - start) % 360 + start
    plot = corner_figure({"ra_deg": ra}, np.ones(ra.size), [], {"ra_deg": truth}, "")
    [axes] = plot.figure.axes
    low, high = axes.get_xlim()
    assert 25 < high - low < 60
    assert low < axes.lines[-1].get_xdata()[0] < high
    ticks = axes.xaxis.get_major_formatter().format_ticks(axes.get_xticks())
    numbers = [float(re.sub(r"[^\d.-]", "", tick.replace("−", "-"))) for tick in ticks]
    assert all(start <= number < start + 360 for number in numbers)
    assert all(abs((number - centre + 180) % 360 - 180) < 40 for number in numbers)
    assert np.array_equal(plot.numbers["ra_deg"], ra)


def written_map(store, folder):
    """Write a map as any command does, and return its header."""
    found = {**data_fields(select_data(store)), "warnings": []}
    Report(folder, Call(stochpe.sky_map, {}), found, str).healpix(
        "map", np.arange(12.0), "SNR", "", []
    )
    assert np.array_equal(healpy.read_map(folder / "map.fits"), np.arange(12.0))
    with fits.open(folder / "map.fits") as file:
        file.verify("exception")
        assert file[1].header["DIGEST"] == found["data_digest"]
        return file[1].header


def test_a_maps_header_has_the_equinox_of_its_data(network, tmp_path):
    header = written_map(network, tmp_path)
    axes = {"CTYPE1": "RA---CAR", "CTYPE2": "DEC--CAR"}
    frame = wcs_to_celestial_frame(WCS(axes | {key: header[key] for key in ("RADESYS", "EQUINOX")}))
    middle = Time(1368975618 + 15 * 86400, format="gps")
    assert isinstance(frame, FK5)
    assert frame.equinox.jyear == pytest.approx(middle.jyear, abs=1e-3)
    assert (header["DATE-BEG"], header["NOTICE"]) == (
        "2023-05-24T15:00:00",
        "The data is simulated.",
    )


@pytest.mark.slow
def test_the_maps_of_a_precessed_model_are_j2000(network, tmp_path):
    model = power_law(precess=True)
    stochpe.sky_map(network, model, tmp_path, lmax=1, nside=1, draws=0)
    header = fits.getheader(tmp_path / "snr.fits", 1)
    assert (header["RADESYS"], header["EQUINOX"]) == ("FK5", 2000)
    sentence = "Positions are J2000, precessed to 2023-06-08."
    assert sentence in (tmp_path / "peaks.tex").read_text()
    stochpe.estimate(network, model, tmp_path / "estimate")
    assert sentence in unfolded_text(tmp_path / "estimate" / "report.html")


def test_a_map_of_undated_data_does_not_pass_for_j2000(reduce, tmp_path):
    write_spectrum(path := tmp_path / "H1L1.dat", np.ones(8))
    header = written_map(reduce(path, lmax=0), tmp_path)
    assert (header["RADESYS"], header["EQUINOX"], "NOTICE" in header) == ("GAPPT", None, False)

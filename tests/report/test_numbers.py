"""Numbers rounded to their errors, and when an amplitude counts as detected."""

import re
from decimal import Decimal

import bilby
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.stats import truncnorm

import stochpe
from stochpe.display import plain
from stochpe.report import numbers
from stochpe.report.latex import latex
from stochpe.report.tables.maps import p_value_text
from stochpe.report.tables.posteriors import fit_table

from helpers import LOG_UNIFORM, component, power_law, summary, uniform, write_spectrum


@pytest.mark.parametrize(
    ("found", "expected"),
    [
        (numbers.interval(3.871e-8, 4.0312e-8, 4.259e-8), r"(4.03^{+0.23}_{-0.16})\times10^{-8}"),
        (numbers.interval(-6.02, -0.72, 4.15), r"-0.7^{+4.9}_{-5.3}"),
        (numbers.interval(-1.21, -0.004, 1.3), r"0.0^{+1.3}_{-1.2}"),
        (numbers.interval(121, 254, 391), r"250^{+140}_{-130}"),
        (numbers.interval(3.85699, 3.857003, 3.857017), r"3.857003^{+0.000014}_{-0.000013}"),
        (numbers.with_error(9.9996e-7, 9.96e-9), r"(1.000\pm0.010)\times10^{-6}"),
        (numbers.with_error(-3e-19, 2.04e-18), r"(-0.3\pm2.0)\times10^{-18}"),
        (numbers.below(5.849e-9), r"<5.8\times10^{-9}"),
        (numbers.below(9.96e-9), r"<1.0\times10^{-8}"),
        (numbers.below(5.849e-9, 8e-11), r"<5.8\times10^{-9}"),
        (numbers.below(5.849e-9, 1.2e-9), r"<6\times10^{-9}"),
        (numbers.sampling_error(5.849e-9, 1.3e-11), r"0.2\%"),
        (numbers.sampling_error(1e-11, 9.7e-11), r"1\times10^{-10}"),
        (numbers.log_bayes(-0.62043, 2e-7), r"-0.6204\pm0.0001"),
        (numbers.log_bayes(118913961.304, 0.523), r"118913961.30\pm0.52"),
        (numbers.log_bayes(2.5e12, 0.52), r"(2.50000000000000\pm0.00000000000052)\times10^{12}"),
        (numbers.exact(1e-13), r"10^{-13}"),
        (numbers.exact(2.5e-5), r"2.5\times10^{-5}"),
        (numbers.number(0.0), "0"),
    ],
)
def test_numbers_worked_by_hand(found, expected):
    assert latex(found) == f"${expected}$"


@given(st.floats(-1e3, 1e3), st.floats(1e-6, 1e3), st.floats(0.2, 5), st.integers(-60, 30))
def test_an_interval_reads_back_to_within_half_its_last_digit(middle, down, ratio, power):
    low, median, high = (x * 10.0**power for x in (middle - down, middle, middle + down * ratio))
    found = re.fullmatch(
        r"\(?(\S+) \+(\S+) -([\d.]+)(?:\)e(\S+))?", numbers.interval(low, median, high).plain
    )
    read = [float(Decimal(one).scaleb(int(found[4] or 0))) for one in found.groups()[:3]]
    least = min(high - median, median - low)
    assert read == pytest.approx([median, high - median, median - low], rel=0, abs=0.0503 * least)
    assert min(len(one.replace(".", "").strip("0")) for one in found.groups()[1:3]) <= 2


def test_a_p_value_claims_no_more_than_its_draws():
    texts = [
        plain(p_value_text({"p_value": value, "p_value_error": error}))
        for value, error in [(1 / 1001, 1 / 1002), (0.034, 0.006), (0.5, None), (1e-300, 0.0)]
    ]
    assert texts == ["about 0.001 or less", "0.034 ± 0.006", "0.50 at most", "1.0e-300 at most"]


@pytest.fixture(scope="module")
def at_snr(reduce, tmp_path_factory):
    """Return a store whose estimate of a flat spectrum has this SNR, and its sigma."""

    def make(snr):
        path = tmp_path_factory.mktemp("spectrum") / "H1L1.dat"
        _, _, error = write_spectrum(path, [0.0] * 40)
        sigma = (error**-2).sum() ** -0.5
        write_spectrum(path, snr * sigma / error)
        return reduce(path, lmax=0), sigma

    return make


@pytest.mark.parametrize(("snr", "detected"), [(-2, False), (2.9, False), (3.5, True), (40, True)])
def test_an_amplitude_is_a_limit_until_it_is_clear_of_zero(at_snr, snr, detected):
    store, sigma = at_snr(snr)
    model = power_law(epsilon=uniform(0, 60 * sigma))
    found = summary(stochpe.fit(store, model, engine="quadrature"))
    assert found["detected"] == {"epsilon": detected}
    low, median, high = truncnorm(-snr, 60 - snr, snr * sigma, sigma).ppf([0.05, 0.5, 0.95])
    expected = numbers.interval(low, median, high) if detected else (numbers.below(high), " (95%)")
    [[name, result, prior]] = fit_table(found).rows
    assert (plain(name), latex(result)) == ("epsilon at 25 Hz", latex(expected))
    assert plain(prior).startswith("uniform, 0 to ")


def test_a_signal_at_the_foot_of_its_prior_is_still_detected(at_snr):
    store, sigma = at_snr(40)
    prior = bilby.prior.PowerLaw(-0.5, 40 * sigma, 4000 * sigma)
    found = summary(
        stochpe.fit(store, power_law(epsilon=prior), seed=1, sampler_options={"nlive": 30})
    )
    assert found["detected"] == {"epsilon": True}
    assert found["priors"]["epsilon"] == pytest.approx(
        {"prior": "PowerLaw", "alpha": -0.5, "minimum": 40 * sigma, "maximum": 4000 * sigma}
    )


@pytest.mark.slow
def test_one_components_signal_does_not_detect_another(network, injected):
    store = injected(network, power_law("galactic-plane", 0, 4e-8))
    parts = [component(sky, 0, LOG_UNIFORM, sky[:3]) for sky in ("galactic-plane", "isotropic")]
    found = summary(
        stochpe.fit(store, stochpe.Model(parts), seed=1, sampler_options={"nlive": 100})
    )
    assert found["detected"] == {"gal_epsilon": True, "iso_epsilon": False}

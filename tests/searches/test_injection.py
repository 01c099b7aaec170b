import numpy as np
import pytest

import stochpe
from stochpe import Component, Model, StochpeError
from stochpe.physics.moments import Sums
from stochpe.searches.injection import NoiseGenerator

from helpers import (
    amplitude,
    assert_close,
    assert_same_products,
    component,
    contents,
    point,
    power_law,
)

RUN = {"detectors": ["H1", "L1", "V1"], "seed": 1, "days": 0.6, "duty_cycle": 0.8, "band": [20, 90]}


@pytest.mark.slow
@pytest.mark.parametrize("lmax", [2, 5])
def test_injection_through_the_moments_equals_injection_into_the_segments(reduce, injected, lmax):
    moving = Component(
        sky={"kind": "kinematic-dipole", "beta": 0.1},
        spectrum="millisecond-pulsars",
        epsilon=1e-12,
        name="b",
    )
    model = Model(
        [component(point(1, -1), 3, 2e-6, "a"), moving], lmax=lmax, reference_frequency=30
    )
    noise = reduce(RUN, 5)
    through_moments = injected(noise, model)
    assert_same_products(through_moments, reduce(RUN | {"injection": model}, 5), 1e-10)
    assert (through_moments["HL"]["data_power"] > 1.02 * noise["HL"]["data_power"]).any()


def test_noise_from_the_moments_has_the_covariance_of_noise_from_segments(
    reduce, injected, tmp_path
):
    """With a flat PSD, each of 20,000 frequencies is an independent realisation."""
    (tmp_path / "flat").write_text("1 1e-23\n6000 1e-23\n")
    curves = {name: {"asd": tmp_path / "flat"} for name in ("H1", "L1")}
    settings = {
        "detectors": ["H1", "L1"],
        "seed": 1,
        "days": 0.4,
        "band": [20, 5019.75],
        "noise_curves": curves,
    }
    store = reduce(settings, 2)
    weights = store["HL"]["weight_moment"][0].values
    lag = np.arange(5) - np.arange(5)[:, None]
    expected = np.where(lag < 0, weights[abs(lag)].conj(), weights[abs(lag)])
    assert abs(expected[0, 1]) > 0.5 * abs(expected[0, 0])

    five_sigma = 5 / np.sqrt(20000)
    for data in (store["HL"], injected(store, None, noise_seed=1)["HL"]):
        moment, power = data["data_moment"].values, data["data_power"].values
        assert_close(moment.T @ moment.conj() / 20000, expected, five_sigma)
        assert abs(moment.T @ moment / 20000).max() < five_sigma * np.sqrt(2) * weights[0].real
        assert power.mean() == pytest.approx(180, abs=five_sigma * np.sqrt(180))
        assert power.var() == pytest.approx(180, rel=five_sigma * np.sqrt(2))
        explained = abs(moment[:, 2]) ** 2 / weights[0].real
        assert np.cov(power, explained)[0, 1] == pytest.approx(1, abs=five_sigma * np.sqrt(183))


def test_noise_for_fewer_segments_than_orders_stays_in_their_span():
    phases = np.exp(1j * 0.7 * np.arange(9))
    sums = Sums.zeros(3, 4)._replace(
        weight_moment=np.tile(phases, (3, 1)), cell_count=np.ones(3, int)
    )
    noise = NoiseGenerator(sums).draw(np.random.default_rng(0))
    csd = noise.data_moment[:, 4:5]
    assert_close(noise.data_moment, csd * np.exp(-1j * 0.7 * np.arange(-4, 5)), 1e-12)
    assert_close(noise.data_power, abs(csd[:, 0]) ** 2, 1e-12)


def test_noise_is_seeded_and_replaces_any_signal(network, injected):
    first, again, other = (injected(network, None, noise_seed=seed) for seed in (1, 1, 2))
    assert contents(first.path) == contents(again.path)
    assert amplitude(first, power_law()) != amplitude(other, power_law())
    loud = injected(network, power_law(epsilon=1e-5))
    assert amplitude(injected(loud, None, noise_seed=1), power_law()) == amplitude(
        first, power_law()
    )


@pytest.mark.slow
def test_injection_into_real_data(o3, injected):
    before, after = (
        amplitude(store, power_law()) for store in (o3, injected(o3, power_law(epsilon=5e-8)))
    )
    assert after == pytest.approx((before[0] + 5e-8, before[1]), rel=1e-12, abs=0)


def test_refusals(network, fresh):
    for model, message in [
        (None, "nothing to do"),
        (power_law(), "number for epsilon"),
        (power_law(epsilon=1e-8, lmax=5), "lmax 4"),
    ]:
        with pytest.raises(StochpeError, match=message):
            stochpe.inject(network, fresh(), model=model)

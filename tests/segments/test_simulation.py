import numpy as np
import pytest
import xarray as xr

import stochpe
from stochpe import StochpeError
from stochpe.physics.detectors import DETECTORS, Baseline

from helpers import (
    GPS,
    amplitude,
    assert_close,
    assert_same_products,
    bilby_interferometer,
    point,
    power_law,
    power_of_omega,
)

SMALL = {"detectors": ["H1", "L1"], "seed": 3, "days": 1, "start": GPS, "band": [20, 40]}
SITE = {
    "latitude_deg": -31.4,
    "longitude_deg": 115.7,
    "xarm_azimuth_deg": 0,
    "yarm_azimuth_deg": 90,
}


@pytest.fixture
def written(client, fresh):
    def write(settings, group="H1L1"):
        stochpe.simulate(settings, path := fresh(), scheduler=client)
        return path, xr.open_zarr(path, group=group, consolidated=False).load()

    return write


def test_noise_has_the_variance_of_bilbys_curves(written):
    from bilby.gw.detector import get_empty_interferometer

    _, data = written(SMALL | {"detectors": ["V1", "H1"], "band": [20, 500]}, "H1V1")
    psd_1, psd_2 = (
        get_empty_interferometer(name).power_spectral_density.power_spectral_density_interpolated(
            data["frequency"]
        )
        for name in ("H1", "V1")
    )
    np.testing.assert_allclose(data["weight"][7], 192 * 0.25 / (psd_1 * psd_2), rtol=1e-12)
    white = (data["csd"] * np.sqrt(2 * data["weight"])).values
    limit = 5 / np.sqrt(white.size)
    assert abs(white.real.var() - 1) < 2 * limit
    assert abs(white.imag.var() - 1) < 2 * limit
    for one, other in [
        (white, 1),
        (white, white),
        (white[128:], white[:-128].conj()),
        (white[:, 512:], white[:, :-512].conj()),
    ]:
        assert abs(np.mean(one * other)) < 3 * limit


def test_a_point_source_gives_the_csd_of_the_antenna_patterns(written):
    """At low frequency the overlap has no high harmonics, so cutting them off changes nothing."""
    ra, dec = 4.2, 0.6
    injection = power_law(point(ra, dec), alpha=2, epsilon=1e-6, lmax=20)
    _, data = written(SMALL | {"add_noise": False, "injection": injection})
    one, two = (bilby_interferometer(DETECTORS[name]) for name in ("H1", "L1"))
    frequency = data["frequency"].values
    power = 1e-6 * (frequency / 25) ** 2 * power_of_omega(frequency) * np.sqrt(4 * np.pi)
    for time in data["time"].values[::90].tolist():
        at = (ra, dec, time)
        product = sum(
            one.antenna_response(*at, 0, m) * two.antenna_response(*at, 0, m)
            for m in ("plus", "cross")
        )
        delay = one.time_delay_from_geocenter(*at) - two.time_delay_from_geocenter(*at)
        assert_close(
            data["csd"].sel(time=time),
            power * product / 2 * np.exp(2j * np.pi * frequency * delay),
            1e-6,
        )


@pytest.mark.slow
@pytest.mark.parametrize("folded", [False, True])
def test_streamed_and_written_data_are_the_same(written, reduce, folded):
    settings = SMALL | {"folded": folded, "duty_cycle": 0.7, "detectors": ["H1", "L1", "V1"]}
    settings["injection"] = power_law("galactic-plane", 1, 1e-5, lmax=2)
    assert_same_products(reduce(written(settings)[0]), reduce(settings), 1e-12)


def test_data_does_not_depend_on_what_else_is_asked_for(reduce, written, tmp_path):
    wide = SMALL | {"band": [20, 700], "days": 0.7}
    (veto := tmp_path / "veto").write_text(f"{GPS + 1000} {GPS + 30000}")
    cuts = {"band": (140.25, 660), "veto": veto}
    assert_same_products(reduce(wide, **cuts), reduce(written(wide)[0], **cuts), 1e-12)
    larger = reduce(wide | {"detectors": ["V1", "L1", "H1"]})
    assert (larger["HL"]["data_moment"] == reduce(wide)["HL"]["data_moment"]).all()


def test_seeds_baselines_and_starts_give_independent_noise(written):
    settings = SMALL | {"detectors": ["H1", "L1", "V1"]}
    runs = [
        written(settings),
        written(settings, "H1V1"),
        written(settings | {"seed": 4}),
        written(settings | {"start": GPS + 1e6}),
    ]
    white = [(data["csd"] * np.sqrt(data["weight"])).values.real.ravel() for _, data in runs]
    assert abs(np.corrcoef(white) - np.eye(4)).max() < 5 / np.sqrt(white[0].size)


def test_folded_simulation_has_the_sensitivity_and_signal_of_an_unfolded_one(reduce):
    model = power_law(point(1.0, -0.3), 1, 1e-6, lmax=4)
    settings = SMALL | {"days": 5.5, "injection": model, "add_noise": False, "duty_cycle": 0.6}
    unfolded, folded = (
        amplitude(reduce(settings | {"folded": f}, 4), model) for f in (False, True)
    )
    assert (unfolded[0], folded[0]) == pytest.approx((1e-6, 1e-6), rel=1e-10, abs=0)
    assert folded[1] == pytest.approx(unfolded[1], rel=1e-4, abs=0)


def test_gaps_and_duty_cycle():
    def live_time(**settings):
        return stochpe.info(SMALL | settings)["baselines"]["H1L1"]["live_time"]

    assert live_time() == 86400
    assert live_time(gaps=[[GPS + 192, GPS + 400]]) == 86400 - 2 * 192
    assert live_time(days=100, duty_cycle=0.8) / 8.64e6 == pytest.approx(0.64, abs=0.05)


def test_any_network_with_a_users_own_site_and_curve(reduce, tmp_path):
    (tmp_path / "flat.txt").write_text("10 1e-23\n30 1e-23\n")
    (tmp_path / "run.toml").write_text(
        'detectors = ["ET", "aus", "LIGO-India"]\nseed = 1\ndays = 0.1\nband = [20, 40]\n'
        'noise_curves = { AUS = { asd = "flat.txt" }, a1 = { asd = "flat.txt" } }\n'
        "[sites.AUS]\n" + "".join(f"{key} = {value}\n" for key, value in SITE.items())
    )
    store = reduce(tmp_path / "run.toml")
    assert len(store) == 10
    weight = store["A1AUS"]["weight_moment"].sel(lag=0).real
    assert float(weight.sel(frequency=30)) == pytest.approx(45 * 48 / 1e-92, rel=1e-12)
    assert float(weight.sel(frequency=30.25)) == 0
    assert Baseline(DETECTORS["ET1"], DETECTORS["ET2"]).name in store


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"detectors": ["H1"]}, "two or more"),
        ({"detectors": ["H1", "L2"]}, "no detector 'L2'"),
        ({"day": 1}, "Did you mean 'days'"),
        ({"band": [20, 1e6]}, "limit of 2,097,152"),
        ({"gaps": [[0, 3600]]}, "GPS"),
        ({"noise_curves": {"H1": "aLIGO_O4_hi_asd.txt"}}, "Did you mean 'aLIGO_O4_high_asd.txt'"),
        ({"sites": {"H1": SITE}}, "known detector"),
        ({"detectors": ["H1", "X1"], "sites": {"X1": SITE}}, "noise_curves.X1"),
        ({"injection": power_law("galactic-plane", 0, 1e-6)}, "needs an lmax"),
        ({"injection": power_law()}, "number for epsilon"),
    ],
)
def test_mistakes(change, message):
    with pytest.raises(StochpeError, match=message):
        stochpe.info(SMALL | change)


def test_an_asd_given_as_a_psd_is_refused(tmp_path):
    (tmp_path / "curve").write_text("10 1e-23\n3000 1e-23\n")
    with pytest.raises(StochpeError, match="Give it as asd"):
        stochpe.info(SMALL | {"noise_curves": {"H1": {"psd": tmp_path / "curve"}}})

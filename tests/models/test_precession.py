"""Models whose skies are J2000, against astropy's precession."""

import datetime

import numpy as np
import pytest
from astropy.coordinates import FK5, SkyCoord
from astropy.time import Time

import stochpe
from stochpe import Likelihood, Model, StochpeError
from stochpe.likelihood.model_likelihood import likelihood_of
from stochpe.likelihood.scan import Rings, Scan
from stochpe.models.model import describe_model
from stochpe.models.skies import point
from stochpe.physics.coordinates import precessed, unprecessed
from stochpe.physics.dates import day_of, year_of
from stochpe.physics.harmonics import complex_coefficients
from stochpe.response.precession import sky_of_date
from stochpe.store.dates import dates_of
from stochpe.store.selection import select_data

from helpers import assert_close, assert_same_products, power_law, summary, uniform, write_spectrum

START = 1.4e9
RUN = {
    "detectors": ["H1", "L1", "V1"],
    "seed": 5,
    "start": START,
    "days": 1,
    "band": [100, 300],
    "frequency_resolution": 8,
    "add_noise": False,
}
MIDDLE = Time(START + 43200, format="gps").tt
J2000 = {"ra_deg": 200.0, "dec_deg": -35.0}
#: An SNR of 700, which places the source to a fiftieth of what precession has moved it.
EPSILON = 1e-7


def of_date(ra_deg, dec_deg, equinox=MIDDLE):
    moved = SkyCoord(ra_deg, dec_deg, unit="deg", frame="fk5").transform_to(FK5(equinox=equinox))
    return {"ra_deg": moved.ra.deg, "dec_deg": moved.dec.deg}


def source(direction, epsilon=EPSILON, **settings):
    return power_law({"kind": "point", **direction}, 3, epsilon, **settings)


@pytest.fixture(scope="module")
def store(reduce):
    """A source that was put where astropy has it, with no help from the key."""
    return reduce(RUN | {"injection": source(of_date(**J2000))}, lmax=4, full_resolution=True)


@pytest.mark.parametrize("year", [1995, 2000, 2015.8, 2023.7, 2060])
def test_directions_and_harmonics_agree_with_astropy(year):
    ra = np.array([0.0, 83.9, 245.0, 359.9, 10.0, 170.0])
    dec = np.array([0.0, -69.3, -15.6, 45.0, 90.0, -89.99])
    expected = of_date(ra, dec, Time(year, format="jyear", scale="tt"))
    found = precessed(np.radians(ra), np.radians(dec), year)
    apart = SkyCoord(*found, unit="rad").separation(SkyCoord(*expected.values(), unit="deg"))
    assert apart.arcsec.max() < 1e-3
    back = SkyCoord(*unprecessed(*found, year), unit="rad")
    assert back.separation(SkyCoord(ra, dec, unit="deg")).arcsec.max() < 1e-6
    moved = point(12, expected["ra_deg"][1], expected["dec_deg"][1])
    assert_close(sky_of_date(point(12, ra[1], dec[1]), year), moved, 1e-8)


@pytest.mark.parametrize(
    ("kind", "free", "settings"),
    [
        ("point", False, {}),
        ("point", True, {}),
        ("point", False, {"lmax": 6}),
        ("point", True, {"lmax": 6}),
        ("dipole", True, {}),
        ("kinematic-dipole", True, {}),
    ],
)
def test_a_direction_is_where_astropy_puts_it(store, kind, free, settings):
    sky = {"dipole": {"strength": 1.0}, "kinematic-dipole": {"beta": 0.3}}.get(kind, {})

    def log_ratio(direction, **key):
        stated = dict.fromkeys(direction) if free else direction
        model = power_law({"kind": kind, **sky, **stated}, 3, **settings, **key)
        return Likelihood(store, model).log_likelihood_ratio({"epsilon": EPSILON, **direction})

    expected = log_ratio(of_date(**J2000))
    assert log_ratio(J2000, precess=True) == pytest.approx(expected, rel=1e-8)
    assert log_ratio(J2000) != pytest.approx(expected, rel=1e-5)


def test_a_whole_sky_is_turned(store):
    def plane(ra, dec):
        place = SkyCoord(ra, dec, unit="rad", frame=FK5(equinox=MIDDLE)).galactic
        return np.exp(-np.log(16) * (place.b.deg / 10) ** 2) * 5 ** (np.cos(place.l.rad) / 2)

    def estimate(sky, **key):
        return stochpe.estimate(store, power_law(sky, 3, **key))["parameters"]["epsilon"]

    expected = estimate(plane)
    assert estimate("galactic-plane", precess=True) == pytest.approx(expected, rel=1e-5, abs=0)
    assert estimate("galactic-plane") != pytest.approx(expected, rel=1e-3, abs=0)


def test_a_random_sky_has_the_same_evidence_and_a_map_in_j2000(store):
    values = {"epsilon": EPSILON, "alpha": 3.0, "slope": 0.0}
    found = []
    for precess in (False, True):
        model = power_law("gaussian-field", 3, EPSILON, precess=precess)
        summation = likelihood_of(select_data(store), model).summation
        mean = np.concatenate([parity.mean for parity in summation.posterior(values)])
        sky = complex_coefficients(summation.columns.as_sky(mean, 4))
        found.append((summation.parabolas(values)[0].a, sky))
    (plain_evidence, plain_sky), (evidence, sky) = found
    assert evidence == plain_evidence
    assert_close(sky_of_date(sky, MIDDLE.jyear), plain_sky, 1e-9)


def test_a_map_is_turned_back_to_j2000(store):
    def dirty(**key):
        found = stochpe.sky_map(store, model=power_law(alpha=3, **key), nside=1, draws=0)
        return found["dirty_lm"].values

    assert_close(sky_of_date(dirty(precess=True), MIDDLE.jyear), dirty(), 1e-9)


@pytest.mark.parametrize("dec_deg", [-35.0, 89.95])
def test_a_scan_follows_a_ring_of_j2000(store, dec_deg):
    likelihood = likelihood_of(select_data(store), power_law("point", 3, precess=True))
    values = {"epsilon": 1.0, "alpha": 3.0, "dec_deg": dec_deg}
    ra_deg = np.arange(20.0, 360, 45)
    rings = Rings(Scan(likelihood.on_knots, 0, [values | J2000]), apart=False)
    x, _, fisher = rings(dec_deg, ra_deg)
    each = [likelihood.products(likelihood.parabolas(values | {"ra_deg": ra})) for ra in ra_deg]
    assert_close(x[0, 0], np.array(each)[:, 0], 1e-7)
    assert_close(fisher[0, 0], np.array(each)[:, 1], 1e-9)


@pytest.mark.slow
def test_a_fit_finds_the_source_at_its_j2000_position(store):
    near = {name: uniform(angle - 0.7, angle + 0.6) for name, angle in J2000.items()}
    found = summary(
        stochpe.fit(store, source(near, precess=True), seed=1, sampler_options={"nlive": 100})
    )
    [localised] = found["localisation"]
    for name, angle in J2000.items():
        assert found["parameters"][name]["median"] == pytest.approx(angle, abs=0.01)
        assert localised[name] == pytest.approx(angle, abs=0.003)
    assert found["model"]["equinox"] == pytest.approx(MIDDLE.jyear, abs=1e-9)


def test_a_simulation_and_an_injection_take_their_own_date(store, reduce, injected):
    with_key = source(J2000, precess=True)
    simulated = reduce(RUN | {"injection": with_key}, lmax=4, full_resolution=True)
    assert_same_products(simulated, store, 1e-7)
    cancelled = injected(store, source(J2000, -EPSILON, precess=True))["H1V1"]
    assert abs(cancelled["data_moment"]).max() < 1e-6 * abs(store["H1V1"]["data_moment"]).max()
    [note] = cancelled.attrs["injections"]
    assert note["model"]["equinox"] == pytest.approx(MIDDLE.jyear, abs=1e-9)


def test_runs_count_towards_the_date_as_their_weights_do(store, reduce):
    earlier = reduce(RUN | {"start": START - 10 * 365.25 * 86400 + 32400, "days": 0.25})
    dates = dates_of(select_data([store, earlier]))
    assert dates.mean == pytest.approx(MIDDLE.jyear - 2, abs=0.01)
    assert dates.spread == pytest.approx(4, abs=0.01)


def test_a_date_that_is_far_from_the_data_is_warned_of(store):
    def found(date):
        result = stochpe.estimate(store, source(J2000, precess=True, date=date))
        return result["parameters"]["epsilon"]["estimate"], "one-date" in result["warning_codes"]

    assert found("2024-01-01") == (pytest.approx(EPSILON, rel=1e-4, abs=0), False)
    estimate, warned = found(2090)
    assert warned
    assert estimate < 0.995 * EPSILON


def test_undated_data_needs_a_date(reduce, injected, tmp_path):
    write_spectrum(tmp_path / "H1L1.dat", np.random.default_rng(0).normal(size=40))
    undated = reduce(tmp_path / "H1L1.dat", lmax=0)
    with pytest.raises(StochpeError, match="needs the data's date"):
        stochpe.estimate(undated, power_law(precess=True))
    with pytest.raises(StochpeError, match="needs the data's date"):
        injected(undated, power_law(epsilon=1e-9, precess=True))
    dated = stochpe.estimate(undated, power_law(precess=True, date="2019-10-01"))
    assert dated["parameters"] == stochpe.estimate(undated, power_law())["parameters"]


@pytest.mark.parametrize(
    "date", ["2019-10-01", '"2019-10-01"', "2019-10-01T00:00:00Z", "2019.7467", "1253923218"]
)
def test_the_ways_to_write_a_date(tmp_path, date):
    path = tmp_path / "model.toml"
    path.write_text(
        f'precess = true\ndate = {date}\n[[component]]\nsky = "point"\nspectrum = "power-law"'
    )
    equinox = describe_model(Model.read(path))["equinox"]
    assert equinox == pytest.approx(Time("2019-10-01").jyear, abs=1e-4)


@pytest.mark.parametrize("date", ["O3", "01/10/2019", 19.75, 58757, 20191001, "nan", True, [2019]])
def test_what_is_no_date_is_refused(date):
    with pytest.raises(StochpeError, match="date"):
        power_law(precess=True, date=date)


def test_a_model_without_the_key_says_nothing_of_it():
    assert not {"precess", "date", "equinox"} & describe_model(power_law()).keys()
    with pytest.raises(StochpeError, match="precess = true"):
        power_law(date=datetime.date(2019, 10, 1))
    assert day_of(year_of("2019-10-01T06:00")) == "2019-10-01"

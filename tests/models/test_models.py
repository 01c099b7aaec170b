import healpy
import numpy as np
import pytest
from astropy.coordinates import SkyCoord
from scipy.integrate import quad
from scipy.special import sph_harm_y

import stochpe
from stochpe import Component, Model, StochpeError
from stochpe.models.model import fixed_values, frequencies_of, signals_of

from helpers import GAUSSIAN, amplitude, assert_close, component, ell_and_m, power_law

FREQUENCY = np.array([20.0, 60.0, 100.0, 400.0])
LMAX = 7


def evaluate(sky="isotropic", spectrum=None, lmax=LMAX):
    """Return Ω/ε and P̄_ℓm at `FREQUENCY`."""
    model = Model(Component(sky=sky, spectrum=spectrum or {"kind": "power-law", "alpha": 0}))
    [signal], nodes = signals_of(model), frequencies_of(model, FREQUENCY)
    return signal.shape(nodes, fixed_values(model)), signal.harmonics(
        lmax, nodes, fixed_values(model)
    )


def on_pixels(brightness, nside, frame="icrs"):
    """Sample a function of Galactic longitude and latitude on a frame's HEALPix pixels."""
    lon, lat = healpy.pix2ang(nside, np.arange(12 * nside**2), lonlat=True)
    galactic = SkyCoord(lon, lat, unit="deg", frame=frame).galactic
    return brightness(galactic.l.rad, galactic.b.rad)


def healpy_harmonics(pixels, lmax=LMAX):
    packed, (ell, m) = healpy.map2alm(pixels, lmax=3 * lmax), ell_and_m(lmax)
    upper = packed[healpy.Alm.getidx(3 * lmax, ell, abs(m))]
    return np.where(m < 0, (-1.0) ** m * upper.conj(), upper) / packed[0]


def test_spectra_follow_the_papers_h_times_f_cubed():
    f = np.append(FREQUENCY, 25.0)
    expected = {
        "power-law": ({"alpha": 2 / 3}, f ** (2 / 3 - 3)),
        "broken-power-law": (
            {"alpha_1": 1, "alpha_2": -2, "break_frequency": 80},
            np.where(f < 80, (f / 80) ** -2.0, (f / 80) ** -5.0),
        ),
        "millisecond-pulsars": ({}, f**4 * np.exp(-((np.log(f) - 6.1) ** 2) / (2 * 0.58**2)) / f),
    }
    for kind, (parameters, h) in expected.items():
        shape, _ = evaluate(spectrum={"kind": kind, **parameters})
        np.testing.assert_allclose(shape, (h * f**3)[:-1] / (h * f**3)[-1], rtol=1e-12)


def test_tabulated_spectrum_is_found_beside_the_model_file(network, tmp_path):
    (tmp_path / "omega.txt").write_text("f Omega\n10 1e-9\n50 25e-9\n1000 1e-5\n")
    (tmp_path / "m.toml").write_text(
        '[[component]]\nsky = "isotropic"\nspectrum = { kind = "table", file = "omega.txt" }'
    )
    expected = amplitude(network, power_law(alpha=2))
    assert amplitude(network, tmp_path / "m.toml") == pytest.approx(expected, rel=1e-12, abs=0)
    (tmp_path / "omega.txt").write_text("22 1\n1000 1\n")
    with pytest.raises(StochpeError, match="covers 22 to 1000 Hz"):
        amplitude(network, tmp_path / "m.toml")
    (tmp_path / "omega.txt").write_text("10 0\n30 0\n40 1\n1000 1\n")
    with pytest.raises(StochpeError, match="Set reference_frequency"):
        amplitude(network, tmp_path / "m.toml")


def plane(lon, lat):
    return np.exp(-4 * np.log(2) * (np.degrees(lat) / 10) ** 2) * 5 ** (np.cos(lon) / 2)


def test_galactic_plane_against_astropy_and_healpy():
    _, found = evaluate("galactic-plane")
    assert_close(found, healpy_harmonics(on_pixels(plane, 128)), 1e-5)
    assert np.linalg.norm(found[ell_and_m(LMAX)[0] == 7]) > 0.1


def test_pulsar_disc_against_integration_along_each_line_of_sight():
    def column(lon, lat):
        def density(r):
            x, y, z = (
                r * np.cos(lat) * np.cos(lon) - 8.5,
                r * np.cos(lat) * np.sin(lon),
                r * np.sin(lat),
            )
            return np.exp(-(x**2 + y**2) / (2 * 7.5**2) - abs(z) / 0.5)

        return quad(density, 0, 80, points=[1, 5, 20])[0]

    # The monopole and dipole in Galactic coordinates, where the disc's symmetry leaves two numbers.
    nodes, weights = np.polynomial.legendre.leggauss(40)
    lat, lon = (nodes + 1) * np.pi / 4, np.linspace(0, 2 * np.pi, 16, endpoint=False)
    power = np.vectorize(column)(lon, lat[:, None]) * (weights * np.cos(lat))[:, None]
    towards_centre = np.sum(power * np.outer(np.cos(lat), np.cos(lon))) / power.sum()
    centre = SkyCoord(0, 0, unit="deg", frame="galactic").icrs
    direction = sph_harm_y(
        1, np.array([-1, 0, 1]), np.pi / 2 - centre.dec.rad, centre.ra.rad
    ).conj()
    assert_close(
        evaluate("millisecond-pulsars")[1][1:4],
        towards_centre * np.sqrt(4 * np.pi) * direction,
        1e-6,
    )


def test_dipole_and_a_users_function_of_direction():
    def own(ra, dec, strength):
        return 1 + strength * (
            np.sin(dec) * np.sin(0.5) + np.cos(dec) * np.cos(0.5) * np.cos(ra - 2)
        )

    _, built_in = evaluate(
        {"kind": "dipole", "strength": 0.4, "ra_deg": np.degrees(2), "dec_deg": np.degrees(0.5)}
    )
    assert_close(np.pad(built_in, (0, 60)), evaluate({"kind": own, "strength": 0.4})[1], 1e-12)


@pytest.mark.parametrize("alpha", [0, 3, 6])
def test_kinematic_dipole_of_a_power_law_is_beta_times_4_minus_alpha(alpha):
    apex = SkyCoord(264.0, 48.3, unit="deg", frame="galactic").icrs
    strength = 1.23e-3 * (4 - alpha)
    _, expected = evaluate(
        {"kind": "dipole", "strength": strength, "ra_deg": apex.ra.deg, "dec_deg": apex.dec.deg}
    )
    _, found = evaluate("kinematic-dipole", {"kind": "power-law", "alpha": alpha}, lmax=1)
    assert_close(found[2, 1:], expected[1:], 1e-4)


def test_kinematic_dipole_to_all_orders_follows_the_spectrum():
    def bump(frequency):
        return np.exp(-(np.log(frequency / 70) ** 2))

    def boosted(ra, dec, frequency):
        doppler = np.sqrt(1 - 0.2**2) / (1 - 0.2 * np.sin(dec))
        return doppler**4 * bump(frequency / doppler) / bump(frequency)

    _, found = evaluate({"kind": "kinematic-dipole", "beta": 0.2, "dec_deg": 90}, bump)
    assert_close(found, evaluate(boosted, bump)[1], 1e-10)
    assert abs(found[3, 2]) > 2 * abs(found[0, 2])


def lopsided(lon, lat):
    return np.exp(2 * np.cos(lat) * np.cos(lon - 0.4) - 6 * (np.sin(lat) - 0.2) ** 2)


@pytest.mark.parametrize("ordering", ["ring", "nested"])
@pytest.mark.parametrize(
    ("coordinates", "frame", "letter"),
    [
        ("equatorial", "icrs", "C"),
        ("galactic", "galactic", "G"),
        ("ecliptic", "barycentricmeanecliptic", "E"),
    ],
)
def test_one_map_in_every_ordering_and_system_gives_one_sky(
    tmp_path, ordering, coordinates, frame, letter
):
    expected = healpy_harmonics(on_pixels(lopsided, 32))
    pixels = on_pixels(lopsided, 32, frame)
    pixels = healpy.reorder(pixels, r2n=True) if ordering == "nested" else pixels
    healpy.write_map(
        tmp_path / "map.fits", pixels, nest=ordering == "nested", coord=letter, dtype=np.float64
    )
    np.save(tmp_path / "map.npy", pixels)
    np.savetxt(tmp_path / "map.txt", pixels)
    stated = {"ordering": ordering, "coordinates": coordinates}
    for name, settings in [
        ("map.fits", {}),
        ("map.fits", stated),
        ("map.npy", stated),
        ("map.txt", stated),
    ]:
        assert_close(
            evaluate({"kind": "healpix", "file": tmp_path / name, **settings})[1], expected, 1e-5
        )


def test_a_map_is_never_guessed_at(tmp_path):
    healpy.write_map(tmp_path / "g.fits", np.ones(192), coord="G", dtype=np.float64)
    np.save(tmp_path / "ones.npy", np.ones(192))
    np.save(tmp_path / "short.npy", np.ones(100))
    np.save(tmp_path / "masked.npy", np.append(np.ones(191), healpy.UNSEEN))
    np.save(tmp_path / "pickle.npy", np.array([{}], dtype=object))
    for name, settings, message in [
        ("ones.npy", {"ordering": "ring"}, "does not state its coordinates"),
        ("ones.npy", {"coordinates": "galactic"}, "does not state its ordering"),
        ("g.fits", {"coordinates": "equatorial"}, "header says galactic"),
        ("short.npy", {}, "12 nside"),
        ("masked.npy", {}, "unseen"),
        ("pickle.npy", {}, "cannot be read"),
    ]:
        with pytest.raises(StochpeError, match=message):
            evaluate({"kind": "healpix", "file": tmp_path / name, **settings})
    with pytest.raises(StochpeError, match="only up to 8"):
        evaluate({"kind": "healpix", "file": tmp_path / "g.fits"}, lmax=9)


def test_harmonics_from_a_file_with_all_m_or_half(tmp_path):
    (ell, m), (_, sky) = ell_and_m(LMAX), evaluate("galactic-plane")
    rows = np.c_[ell, m, 3 * sky.real, 3 * sky.imag]
    for kept in (rows, rows[m >= 0][::-1]):
        np.savetxt(tmp_path / "plm", kept)
        assert_close(evaluate({"kind": "harmonics", "file": tmp_path / "plm"})[1], sky, 1e-12)
    rows[m < 0, 3] *= -1
    np.savetxt(tmp_path / "plm", rows)
    with pytest.raises(StochpeError, match="phase convention"):
        evaluate({"kind": "harmonics", "file": tmp_path / "plm"})


def test_names_and_priors():
    model = Model([component(alpha=GAUSSIAN, name="cbc"), component(epsilon=GAUSSIAN, name="disc")])
    assert list(model.priors()) == ["cbc_alpha", "disc_epsilon"]
    for names in ([None, "b"], ["a", "a"], ["a b", "c"]):
        with pytest.raises(StochpeError, match="name"):
            Model([component(name=name) for name in names])
    declination = power_law({"kind": "point", "dec_deg": {"prior": "cosine"}}).priors()["dec_deg"]
    assert declination.rescale(0.75) == pytest.approx(30, abs=1e-3)


def test_lmax_of_the_model_and_of_the_store(network, reduce, caplog):
    with pytest.raises(StochpeError, match=r"lmax is 5, but H1L1 in .* was made with lmax 4"):
        stochpe.estimate(network, power_law(lmax=5))
    flat = reduce({"detectors": ["H1", "L1"], "seed": 1, "days": 0.1, "band": [20, 30]}, 0)
    [warning] = stochpe.estimate(flat, power_law("galactic-plane"))["warnings"]
    assert "every sky is isotropic" in warning
    assert warning in caplog.text


def test_a_name_that_starts_with_another_letter_is_told_which_will_do():
    with pytest.raises(StochpeError, match="starts with one of the 26 letters"):
        Model(component(name="Ω"))

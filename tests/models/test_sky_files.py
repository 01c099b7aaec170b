"""A map is told from harmonics, an index from power, and a mark for missing data from a value."""

import gzip
from contextlib import suppress

import healpy
import numpy as np
import pytest
from astropy.io import fits
from astropy.table import Table
from hypothesis import given, settings
from hypothesis import strategies as st

from stochpe import StochpeError
from stochpe.diagnostics.models import caveats_of
from stochpe.models.components import Frequencies
from stochpe.models.model import signals_of

from helpers import assert_close, power_law, warnings_of

NUMBERS = np.arange(768)
SKY = 1 + 0.9 * healpy.pix2vec(8, NUMBERS)[0] + 0.3 * healpy.pix2vec(8, NUMBERS)[1] ** 2
HEADER = {"PIXTYPE": "HEALPIX", "ORDERING": "RING", "COORDSYS": "C", "NSIDE": 8}
SHUFFLED = np.random.default_rng(0).permutation(768)
STATED = {"ordering": "ring", "coordinates": "equatorial"}


def model_of(file, kind="healpix", **settings):
    return power_law({"kind": kind, "file": file, **settings}, lmax=2)


def assert_is_the_sky(model, doubts=()):
    """P̄_ℓm of 1 + 0.9 x + 0.3 y², by hand."""
    y2 = -0.3 * np.sqrt(1 / 30)
    expected = [1.1, 0.9 / 6**0.5, 0, -0.9 / 6**0.5, y2, 0, -0.1 / 5**0.5, 0, y2]
    found = signals_of(model)[0].harmonics(2, Frequencies(np.empty(0), 25.0), {})
    assert_close(found, np.divide(expected, 1.1), 1e-4)
    assert [one.code for one in caveats_of(model)] == list(doubts)


@pytest.fixture
def table(tmp_path):
    def write(columns, **header):
        meta = {key: value for key, value in (HEADER | header).items() if value is not None}
        Table(columns, meta=meta).write(tmp_path / "sky.fits", overwrite=True)
        return tmp_path / "sky.fits"

    return write


@pytest.mark.parametrize(
    "columns",
    [
        {"PIXEL": NUMBERS, "SIGNAL": SKY},
        {"n": SHUFFLED + 1.0, "power": SKY[SHUFFLED]},
        {"power": SKY[SHUFFLED], "ipix": SHUFFLED},
        {"T": SKY.reshape(3, 256).astype("float32")},
        {"label": NUMBERS.astype(str), "power": SKY},
    ],
    ids=lambda columns: " ".join(columns),
)
def test_the_column_of_power_is_found(table, columns):
    assert_is_the_sky(model_of(table(columns)))


def test_text_with_pixel_numbers_and_a_compressed_map(table, tmp_path):
    np.savetxt(tmp_path / "sky.txt", np.c_[SHUFFLED, SKY[SHUFFLED]], header="pixel power")
    assert_is_the_sky(model_of(tmp_path / "sky.txt", **STATED))
    (tmp_path / "sky.gz").write_bytes(gzip.compress(table({"T": SKY}).read_bytes()))
    assert_is_the_sky(model_of(tmp_path / "sky.gz"))


def test_a_column_is_chosen_or_named(table, network):
    path = table({"PIXEL": NUMBERS, "Mask": np.ones(768), "Omega": SKY})
    for field in (2, "omega"):
        assert_is_the_sky(model_of(path, field=field))
    [warning] = warnings_of(network, model_of(path))
    assert "The sky is column 1 (MASK)" in warning
    for field, message in [
        (0, "PIXEL does not hold power"),
        (3, r"field is 3.*2 \(OMEGA\)"),
        (-1, "field is -1"),
        (True, "field is True"),
        ("Omeag", "Did you mean 'OMEGA'"),
    ]:
        with pytest.raises(StochpeError, match=message):
            model_of(path, field=field)


def test_harmonics_in_fits(tmp_path, table):
    alm = healpy.map2alm(SKY, lmax=4, iter=9)
    healpy.write_alm(path := tmp_path / "alm.fits", alm)
    assert_is_the_sky(model_of(path, "harmonics"))
    with pytest.raises(StochpeError, match='kind = "harmonics"'):
        model_of(path, **STATED)
    with pytest.raises(StochpeError, match='kind = "healpix"'):
        model_of(table({"T": SKY}), "harmonics")

    healpy.write_alm(path, [alm, 0 * alm, 0 * alm], overwrite=True)
    assert_is_the_sky(model_of(path, "harmonics"), ["sky-column"])
    healpy.write_alm(path, healpy.Rotator(coord="CG").rotate_alm(alm), overwrite=True)
    fits.setval(path, "COORDSYS", value="G", ext=1)
    assert_is_the_sky(model_of(path, "harmonics"))
    with pytest.raises(StochpeError, match="header says galactic"):
        model_of(path, "harmonics", coordinates="equatorial")


def marked(value):
    return np.where(NUMBERS % 7 == 0, value, SKY)


@pytest.mark.parametrize(
    ("columns", "header", "message"),
    [
        ({"T": marked(-999.0)}, {}, "110 of its pixels are -999"),
        ({"T": marked(-9999.0).astype("float32")}, {}, "marks missing data"),
        ({"T": marked(9999.0)}, {}, "marks missing data"),
        ({"T": SKY.reshape(-1, 4)}, {"NSIDE": None}, "several values a row"),
        ({"T": marked(1e20)}, {}, "marks missing data"),
        ({"T": marked(99.0)}, {"BAD_DATA": 99.0}, "are 99, which marks"),
        ({"T": marked(healpy.UNSEEN).astype("float32")}, {}, "unseen"),
        ({"T": np.ma.masked_less((9 * SKY).astype(int), 3)}, {}, "unseen"),
        ({"PIXEL": NUMBERS[::4], "T": SKY[::4]}, {"NSIDE": None}, "every pixel once"),
        ({"T": SKY[:192]}, {}, "NSIDE 8"),
        ({"T": NUMBERS}, {}, "pixels' numbers"),
        ({"UNIQ": 256 + NUMBERS, "PROBDENSITY": SKY}, {"ORDERING": "NUNIQ"}, "multi-order"),
        ({"RA": SKY, "DEC": SKY, "FLUX": SKY}, {"PIXTYPE": None}, "no HEALPix map"),
        ({"T": SKY + 0j}, {}, "no column of power"),
        ({"T": SKY[:0]}, {}, "12 nside"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_table_that_is_no_whole_map_is_refused(table, columns, header, message):
    with pytest.raises(StochpeError, match=message):
        model_of(table(columns, **header))


def test_other_files_are_refused(tmp_path):
    fits.PrimaryHDU(np.ones((24, 32))).writeto(tmp_path / "image")
    fits.PrimaryHDU().writeto(tmp_path / "empty")
    (tmp_path / "packed").write_bytes(gzip.compress(b"1\n2\n"))
    np.save(tmp_path / "alm.npy", np.ones(48, complex))
    np.savetxt(tmp_path / "plm", [[0, 0, 1, 0], [1, 0, 0.1, 0]])
    np.savetxt(tmp_path / "map", SKY)
    for name, kind, more, message in [
        ("image", "healpix", {}, "an image"),
        ("image", "harmonics", {}, "an image"),
        ("empty", "healpix", {}, "no data"),
        ("packed", "healpix", {}, "a map has 12"),
        ("absent", "healpix", {}, "cannot be opened"),
        ("alm.npy", "healpix", {}, "complex"),
        ("plm", "healpix", {}, "holds harmonics"),
        ("map", "harmonics", {}, "holds a map"),
        ("map", "healpix", {"field": 1}, "field is 1, but must be"),
    ]:
        with pytest.raises(StochpeError, match=message):
            model_of(tmp_path / name, kind, **more)


def test_negative_power_is_doubted_but_ringing_is_not(table, tmp_path, network):
    [warning] = warnings_of(network, model_of(table({"T": SKY - 1.09})))
    assert f"negative power over {np.mean(SKY < 1.09):.0%} of the sky" in warning
    assert not caveats_of(model_of(table({"T": SKY - 0.15})))
    for dipole, doubts in [(3**0.5, []), (2.0, ["negative-sky"])]:  # the first is a point's
        np.savetxt(tmp_path / "plm", [[0, 0, 1, 0], [1, 0, dipole, 0]])
        assert [one.code for one in caveats_of(model_of(tmp_path / "plm", "harmonics"))] == doubts


@pytest.mark.parametrize("kind", ["healpix", "harmonics"])
@settings(max_examples=150)
@given(st.data())
def test_a_damaged_fits_file_gives_no_traceback(tmp_path, kind, data):
    if not (sound := tmp_path / "sound.fits").exists() and kind == "healpix":
        healpy.write_map(sound, [SKY, SKY], coord="C", dtype=np.float64)
    elif not sound.exists():
        healpy.write_alm(sound, healpy.map2alm(SKY, lmax=4))
    content = bytearray(sound.read_bytes())
    for _ in range(data.draw(st.integers(0, 3))):
        at = 2880 + 80 * data.draw(st.integers(-3, 22)) + data.draw(st.sampled_from([0, 5, 11, 29]))
        content[at] = data.draw(st.sampled_from(b"0197 -'AXLCP\xff"))
    (tmp_path / "sky.fits").write_bytes(content[: data.draw(st.sampled_from([None, 3000, 5900]))])
    with suppress(StochpeError):
        sky = signals_of(model_of(tmp_path / "sky.fits", kind))[0]
        assert sky.harmonics(2, Frequencies(np.empty(0), 25.0), {})[0] == pytest.approx(1)

"""Lists of positions, in the forms in which astronomers type and save them, against astropy."""

import numpy as np
import pytest
from astropy.coordinates import SkyCoord
from astropy.table import Table

from stochpe import StochpeError
from stochpe.io.positions import parse_position, read_positions

TERZAN = SkyCoord("17:48:02.3 -24:46:37", unit=("hourangle", "deg"))


@pytest.fixture
def read(tmp_path):
    def from_text(text, max_rows=100):
        (tmp_path / "list").write_text(text)
        return read_positions(tmp_path / "list", "list", max_rows).positions

    return from_text


@pytest.mark.parametrize(
    "text",
    [
        "Terzan 5 17:48:02.3 -24:46:37",
        "Terzan 5 (17:48:02.3, −24:46:37)",
        "Terzan 5  17 48 02.3  –24 46 37  5.9 kpc",
        "Terzan 5 17h48m02.3s -24d46m37s",
        "Terzan 5 17h 48m 02s.3 − 24° 46′ 37″",
        "Terzan 5, 17ʰ48ᵐ02.3ˢ, -24°46'37\"",
        "Terzan 5 267°00′34.5″ -24°46′37″",
        "Terzan 5 17.8006389h -24.776944deg",
        "Terzan 5 267.009583 -24.776944  # a cluster",
        "267.009583 -24.776944 Terzan 5",
        "17:48:02.3 -24:46:37 Terzan 5",
        '"Terzan 5" 2.67009583e2 -24.776944',
        '0,"Terzan 5",267.009583,-24.776944',
        "Terzan 5;267,009583;-24,776944",
        "Terzan 5,17,48,02.3,-24,46,37",
        "Terzan 5\t\t17 48 02.3\t'-24 46 37",
        "# Positions of the clusters\nTerzan 5 267.009583 -24.776944",
        "# RA and Dec of the clusters\nTerzan 5 267.009583 -24.776944",
        "My targets, 2024\n\nName,RA (J2000),Dec (J2000)\nTerzan 5,17:48:02.3,-24:46:37\n,,\n",
        "dec_deg,kpc,ra_err,ra_deg,name\n-24.776944,5.9,0.1,267.009583,Terzan 5",
        ",name,l,b,RAJD,DECJD\n0,Terzan 5,3.83,1.69,267.009583,-24.776944",
        "# name ra [deg] dec [deg] kpc\nTerzan 5 267.009583 -24.776944 5.9",
        "Source name  Right Ascension  Declination  kpc\n---\nTerzan 5 17 48 02.3 -24 46 37 6",
        "PSRJ RAJ DECJ\n(hms) (dms)\nTerzan 5 17:48:02.3 -24:46:37",
        "| Target | RA | Dec |\n|---|---|---|\n| Terzan 5 | 17 48 02.3 | -24 46 37 |",
        "name,ra,dec,notes\nTerzan 5,17:48:02.3,-24:46:37,dense; old",
        "name,ra (h),dec\nTerzan 5,17:48:02.3,-24:46:37",
    ],
)
def test_one_position_in_many_forms(read, text):
    [(name, *angles)] = read(text)
    assert name == "Terzan 5"
    assert angles == pytest.approx([TERZAN.ra.deg, TERZAN.dec.deg], abs=1e-6)


@pytest.mark.parametrize("dec", ["-00:30:00", "−00 30 00", "-0d30m", "-0°30′00″", "-0.5", "-00:30"])
def test_a_declination_just_below_the_equator_keeps_its_sign(dec):
    assert parse_position(f"12:00:00 {dec}") == (180, -0.5)


@pytest.mark.parametrize("style", [{"sep": ":"}, {"sep": " "}, {}, {"format": "unicode"}])
def test_a_catalogue_that_astropy_wrote(read, style):
    random = np.random.default_rng(0)
    sky = SkyCoord(random.uniform(0, 360, 300), 90 * random.uniform(-1, 1, 300) ** 3, unit="deg")
    texts = sky.to_string("hmsdms", precision=4, **style)
    found = read("\n".join(f"M {number} {text}" for number, text in enumerate(texts)), 300)
    names, ra, dec = zip(*found, strict=True)
    assert list(names) == [f"M {number}" for number in range(300)]
    assert SkyCoord(list(ra), list(dec), unit="deg").separation(sky).arcsec.max() < 1e-3


def test_the_units_of_ecsv_are_obeyed(tmp_path):
    path = tmp_path / "list.ecsv"
    columns = {"name": ["Terzan 5"], "ra": [4.66], "dec": [-0.43]}
    Table(columns, units={"ra": "deg", "dec": "deg"}).write(path)
    assert read_positions(path, "list", 9) == ([("Terzan 5", 4.66, -0.43)], False)
    Table(columns, units={"ra": "rad", "dec": "rad"}).write(path, overwrite=True)
    with pytest.raises(StochpeError, match="the heading says radians"):
        read_positions(path, "list", 9)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("name,RA [h],Dec\nA,17.8,-24.8", "the heading says hours"),
        ("name ra_hours dec\nA 17.8 -24.8", "the heading says hours"),
        ("name,ra,dec\n,hours,deg\nA,17.8,-24.8", "the heading says hours"),
        ("# RA is in hours\nA 17.8 -24.8", "the heading says hours"),
        ("# RA: decimal hours\nname ra dec\nA 17.8 -24.8", "the heading says hours"),
        ("name,ra_deg,dec_deg\nA,n/a,3", "not an angle"),
        ("name,ra_rad,dec_rad\nA,4.66,-0.43", "the heading says radians"),
        ("name,ra_deg,dec_deg\nA,17:48:02,-24:46:37", "the heading says degrees"),
        ("name,l,b\nA,3.8,1.7", "not Galactic"),
        ("# name GLON GLAT\nA 3.8 1.7", "not Galactic"),
        ("# Galactic coordinates\nA 3.8 1.7", "not Galactic"),
        ("name,RA (B1950),Dec (B1950)\nA,17:45:00,-24:45:50", "B1950"),
        ("name,x,y\nA,3.8,1.7", "line 1"),
        ("Sco X-1\nA 30 40", "line 1"),
        ("A 30 40\nB 50", "line 2"),
        ("name,ra,dec\nB,50\nA,30,40", "line 2"),
        ("Crab 83.63 22.01 2.0", "not clear which"),
        ("Crab,83,22,2", "not clear which"),
        ("Crab 83,63 22,01", "not clear which"),
        ("name,ra,dec\nCrab,83,63,22,01", "5 values, under 3 titles"),
        ("name ra dec\nCrab 83.63 22.01 2.0", "4 values, under 3 titles"),
        ("M 15 21 29 58 12 10 01", "two ways"),
        ("A 267:00:34 -24:46:37", "from 0 to 24 hours"),
        ("A -24.8 267.0", "from 0 to 360 degrees"),
        ("A 24.8 267.0", "from -90 to 90"),
        ("A 17:61:02 -24:46:37", "below 60"),
        ("A,19:55.1,-15:38:24.8", "spreadsheet"),
        ("name,ra,dec\nA,nan,3", "not an angle"),
        ("name,ra,dec\n", "no rows"),
        ("A 1 2\n" * 101, "limit of 100 rows"),
    ],
    ids=lambda text: text[:40],
)
def test_refusals(read, text, message):
    with pytest.raises(StochpeError, match=message):
        read(text)

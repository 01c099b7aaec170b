"""The power in each pixel of a map, told apart from pixel numbers and marks for missing data.

Skies from files: HEALPix maps, and tables of P_ℓm.

A survey's mask, brought onto the pixels of its map.
"""

import math
import re
from collections.abc import Collection, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

import numpy as np

from stochpe.arrays import Complexes, Floats
from stochpe.diagnostics import files as diagnostics
from stochpe.diagnostics.register import Caveat, Remarks
from stochpe.errors import StochpeError
from stochpe.io.columns import ColumnChoice, read_columns
from stochpe.io.settings import choose, context
from stochpe.io.spectrum_files import ELL
from stochpe.io.tables import NUMPY_MARK, FitsTable, Table, is_fits, load_array, read_fits
from stochpe.io.text import read_bytes, read_head
from stochpe.limits import MAX_LMAX
from stochpe.physics.coordinates import AXES
from stochpe.physics.harmonics import lmax_of, mode_count, modes, rotate

_MAX_TEXT_PIXELS = 12 * 512**2
_MAX_PARTIAL_NSIDE = 2048
#: A map of nside 4096, in double precision.
_MAX_ARRAY_BYTES = 2**31
_ANGLE = re.compile(r"(ra|dec|theta|phi|g?lon|g?lat|longitude|latitude)(?![a-z])")
_INDEX_NAME = re.compile(r"(I|H|HEAL)?_?PI?X(EL)?(_?(ID|INDEX|NUM(BER)?))?|INDEX")
#: What tools write for a missing value: rows of nines, and the fills of NumPy and netCDF.
_NEGATIVE_MARKS = (-99.0, -99.9, -999.0, -999.9, -9999.0, -32768.0, -99999.0, -999999.0)
_SMALL_MARKS = (9999.0, 32767.0, 99999.0, 999999.0)
_LARGE_MARKS = (1e20, 1e30, 1.6375e30, 9.96921e36, 3.4028235e38)
_HARMONICS = 'It holds harmonics, not a map. Give it as kind = "harmonics".'


def read_pixels(
    file: Path, field: int | str | None, remarks: Remarks, gaps: bool
) -> tuple[Floats, Mapping[str, object]]:
    """Return a whole map in the file's own ordering, and its FITS header if it has one.

    With `gaps`, pixels that are missing or marked so are NaN. Otherwise they are refused.
    """
    header: Mapping[str, object] = {}
    if is_fits(file):
        table = read_fits(file)
        pixels, header = _from_fits(table, file, field, remarks, gaps), table.header
    elif (array := _one_array(file)) is not None and field is None:
        pixels = array
    else:
        pixels = _from_columns(file, field)
    nside = np.sqrt(pixels.size / 12)
    if pixels.ndim != 1 or not pixels.size or nside % 1:
        raise StochpeError(f"Its shape is {pixels.shape}, but a map has 12 nside^2 pixels.")
    if header.get("NSIDE", nside) != nside:
        raise StochpeError(
            f"Its header has NSIDE {header['NSIDE']}, but it holds {pixels.size:,} pixels. "
            "Save the whole sky, with 0 where there is no power."
        )
    if pixels[0] in (0, 1) and (np.diff(pixels) == 1).all():
        raise StochpeError("Its values are just the pixels' numbers. Give the column of power.")
    unseen = ~np.isfinite(pixels) | (pixels < -1e30)
    if unseen.any() and not gaps:
        raise StochpeError("Some pixels are unseen or not finite. Set them, to 0 if need be.")
    for mark in _marks(pixels[~unseen], header.get("BAD_DATA")):
        unseen |= np.isclose(pixels, mark, rtol=1e-6, atol=0)
        if unseen.any() and not gaps:
            raise StochpeError(
                f"{unseen.sum():,} of its pixels are {mark:g}, which marks missing data. Set them, "
                "to 0 if need be."
            )
    return np.where(unseen, np.nan, pixels), header


def _one_array(file: Path) -> Floats | None:
    """Return a `.npy` file that is just the pixels, which may be too many to read as a table."""
    if read_head(file, "map", len(NUMPY_MARK)) != NUMPY_MARK:
        return None
    array = load_array(read_bytes(file, "map", _MAX_ARRAY_BYTES))
    if array.dtype.kind == "c":
        raise StochpeError("It is complex, as harmonics are. Save those with healpy.write_alm.")
    return array.astype(np.float64) if array.ndim == 1 and array.dtype.kind in "fiub" else None


def _from_columns(file: Path, field: ColumnChoice) -> Floats:
    axis = re.compile(f"({_INDEX_NAME.pattern})$", re.IGNORECASE)
    columns = read_columns(file, "map", "a pixel's value", _MAX_TEXT_PIXELS, axis)
    values = columns.table.values
    lists_pixels = len(values) >= 12 and _numbers_pixels(values[:, 0])
    if columns.width == 4 and not values[0, :2].any() and not lists_pixels:
        raise StochpeError(_HARMONICS)
    numbering = [n for n in range(columns.width) if _numbers_pixels(values[:, n])]
    index = (columns.named(axis) or numbering)[:1] if columns.width > 1 else []
    if columns.width > 1 and not index and (field is None or columns.named(_ANGLE)):
        raise StochpeError(
            f"Of its {columns.width} columns, none lists every pixel's number once. Save the whole "
            "sky, with a column of those numbers, or alone in HEALPix's order."
        )
    pixels = columns.numbers(columns.choose(field, [*index, *columns.named(_ANGLE)], "", "field"))
    return _in_order(pixels, columns.numbers(index[0])) if index else pixels


def _from_fits(
    table: FitsTable, file: Path, field: int | str | None, remarks: Remarks, gaps: bool
) -> Floats:
    if table.holds_harmonics:
        raise StochpeError(_HARMONICS)
    if "UNIQ" in table.names or str(table.header.get("ORDERING")).upper() == "NUNIQ":
        raise StochpeError(
            "It is a multi-order map. Flatten it to one nside, as ligo-skymap-flatten does."
        )
    described = ", ".join(f"{number} ({name})" for number, name in enumerate(table.names))
    if str(table.header.get("PIXTYPE", "HEALPIX")).strip().upper() != "HEALPIX" or (
        "PIXTYPE" not in table.header and {"RA", "DEC"} <= set(table.names)
    ):
        raise StochpeError(f"It is no HEALPix map, but a table with the columns {described}.")
    index = _index_column(table)
    powers = [name for name in table.columns if name != index]
    if not powers:
        raise StochpeError(f"It has no column of power, only {described}.")
    if field is None:
        name = powers[0]
        if len(powers) > 1 or table.tables > 1:
            remarks.note(
                [diagnostics.first_of_several_maps(file, table.names.index(name), name, described)]
            )
    elif isinstance(field, str):
        name = choose(field, table.names, "column")
    elif type(field) is int and 0 <= field < len(table.names):
        name = table.names[field]
    else:
        raise StochpeError(f"field is {field!r}, but must be the number or name of: {described}.")
    if name not in powers:
        raise StochpeError(f"Its column {name} does not hold power. Its columns are {described}.")
    pixels = table.columns[name]
    if index is None:
        return pixels
    nside = table.header.get("NSIDE")
    if gaps and type(nside) is int and pixels.size < 12 * nside**2:
        return _in_place(pixels, table.columns[index], nside)
    return _in_order(pixels, table.columns[index])


def _index_column(table: FitsTable) -> str | None:
    """Find the pixels' numbers: by the header, by their name, or because each stands once."""
    explicit = (
        str(table.header.get("INDXSCHM")).strip().upper() == "EXPLICIT"
        or str(table.header.get("OBJECT")).strip().upper() == "PARTIAL"
    )
    if len(table.columns) < 2:
        return None
    for name, values in table.columns.items():
        if _numbers_pixels(values) or (_INDEX_NAME.fullmatch(name) and not (values % 1).any()):
            return name
    return next(iter(table.columns)) if explicit else None


def _numbers_pixels(values: Floats) -> bool:
    first = values.min(initial=np.inf)
    whole = first in (0, 1) and values.max() == first + values.size - 1
    return bool(whole and (np.diff(np.sort(values)) == 1).all())


def _in_order(pixels: Floats, numbers: Floats) -> Floats:
    if numbers.size != pixels.size or not _numbers_pixels(numbers):
        raise StochpeError(
            "Its column of pixel numbers does not list every pixel once, so some are unseen. "
            "Save the whole sky, with 0 where there is no power."
        )
    return pixels[np.argsort(numbers)]


def _in_place(pixels: Floats, numbers: Floats, nside: int) -> Floats:
    """Return the whole map of which these are some pixels."""
    if not 0 < nside <= _MAX_PARTIAL_NSIDE:
        raise StochpeError(f"Its nside is {nside}, above {_MAX_PARTIAL_NSIDE}. Degrade the map.")
    whole = np.full(12 * nside**2, np.nan)
    valid = (numbers % 1 == 0) & (numbers >= 0) & (numbers < whole.size)
    if not (valid.all() and np.unique(numbers).size == pixels.size):
        raise StochpeError("Its pixel numbers repeat, or do not fit its NSIDE. Check the file.")
    whole[numbers.astype(int)] = pixels
    return whole


def _marks(pixels: Floats, stated_mark: object) -> list[float]:
    """Return the values that stand for missing data."""
    lowest, highest = pixels.min(initial=np.inf), pixels.max(initial=-np.inf)
    marks = [stated_mark] if isinstance(stated_mark, int | float) and stated_mark else []
    # A mark stands apart from every other value.
    if not ((pixels > lowest) & (pixels < lowest / 10)).any():
        marks += [lowest] * bool(np.isclose(lowest, _NEGATIVE_MARKS, rtol=1e-6).any())
    for known, gap in [(_SMALL_MARKS, 0.1), (_LARGE_MARKS, 1e-6)]:
        if 0 < pixels.max(where=pixels < highest, initial=0) < gap * highest:
            marks += [highest] * bool(np.isclose(highest, known, rtol=1e-6).any())
    return marks


_ORDERINGS = ("ring", "nested")
_HEADER_WORDS = {
    "ring": "ring",
    "nest": "nested",
    "nested": "nested",
    **dict.fromkeys(["c", "q", "celestial", "equatorial", "icrs"], "equatorial"),
    **dict.fromkeys(["g", "galactic"], "galactic"),
    **dict.fromkeys(["e", "ecliptic"], "ecliptic"),
}
#: The titles of a table of harmonics.
_MODE_TITLES = (ELL.pattern, r"e?m$", r"re(al)?(?![a-z])", r"im(ag\w*)?(?![a-z])")
_POLAR = r"\||(abs|amp\w*|mag\w*|modulus|phase|arg|angle)(?![a-z])"
_A_MAP = 'It holds a map, not harmonics. Give it as kind = "healpix".'


@dataclass(frozen=True, eq=False)
class TabulatedSky:
    """P_ℓm in a file's own coordinates. `resolved` is the highest ℓ that the file can speak for."""

    file: Path
    coefficients: Complexes
    coordinates: str
    resolved: int = MAX_LMAX
    caveats: tuple[Caveat, ...] = ()

    def __call__(self, lmax: int) -> Complexes:
        if lmax > self.resolved:
            raise StochpeError(
                f"The map {self.file} resolves harmonics only up to {self.resolved} (twice its "
                f"nside), and lmax is {lmax}. Lower lmax, or give a finer map."
            )
        kept = self.coefficients[: mode_count(lmax)]
        return kept if self.coordinates == "equatorial" else rotate(kept, AXES[self.coordinates])


def read_harmonics(file: Path, coordinates: str | None = None) -> TabulatedSky:
    """Read rows of ℓ, m, Re P_ℓm, Im P_ℓm, or healpy's FITS. The m < 0 follow from the m > 0."""
    remarks, in_fits = Remarks(), is_fits(file)
    with context(file):
        table, in_header = _read_fits_modes(file, remarks) if in_fits else (None, None)
        coordinates = _settle("coordinates", coordinates or None, in_header, AXES, "equatorial")
    table = table or _read_rows(file)
    table.require(np.isfinite(table.values).all(axis=1), "the values must be finite.")
    ell, m, real, imaginary = table.values.T
    table.require((ell % 1 == 0) & (m % 1 == 0) & (abs(m) <= ell), "l and m need |m| <= l, whole.")
    first_rows = np.unique(table.values[:, :2], axis=0, return_index=True)[1]
    table.require(np.isin(np.arange(ell.size), first_rows), "this mode is given twice.")

    usable = ell <= MAX_LMAX
    index = (ell * (ell + 1) + m)[usable].astype(int)
    given = np.full(mode_count(int(ell[usable].max(initial=0))), np.nan, dtype=np.complex128)
    given[index] = (real + 1j * imaginary)[usable]
    all_m = modes(lmax_of(given.size))[1]
    mirrored = (-1.0) ** all_m * given[np.arange(given.size) - 2 * all_m].conj()
    usable[usable] = abs(given - mirrored)[index] > 1e-5 * np.nanmax(abs(given), initial=0)
    table.require(
        ~usable,
        "a real sky has P(l, -m) = (-1)^m conj(P(l, m)). Check the phase convention.",
    )
    coefficients = np.nan_to_num(np.where(np.isnan(given), mirrored, given))
    remarks.note(diagnostics.about_negative_harmonics(file, coefficients))
    return TabulatedSky(file, coefficients, coordinates, caveats=tuple(remarks.caveats))


def _read_rows(file: Path) -> Table:
    expected = "l, m, real part, imaginary part"
    columns = read_columns(file, "table of P_lm", expected, 10**6, ELL)
    if columns.width == 1:
        raise StochpeError(f"{file}: {_A_MAP}")
    titled = [columns.named(title) for title in _MODE_TITLES]
    if all(len(found) == 1 for found in titled):
        order = [found[0] for found in titled]
    elif columns.width == 4 and not (titled[0] and columns.named(_POLAR)):
        order = [1, 0, 2, 3] if titled[:2] == [[1], [0]] else [0, 1, 2, 3]
    else:
        raise StochpeError(
            f"{file} has the columns {columns.listed(range(columns.width))}, but harmonics are "
            f"{expected}. Give just those, or title them l, m, real and imag."
        )
    values = np.column_stack([columns.numbers(column) for column in order])
    return Table(columns.path, values, columns.table.lines)


def _read_fits_modes(file: Path, remarks: Remarks) -> tuple[Table, object]:
    """Return the rows, and the coordinates that the header states."""
    fits = read_fits(file)
    if not fits.holds_harmonics or not set(fits.names[:3]) <= set(fits.columns):
        if "NSIDE" in fits.header or "ORDERING" in fits.header:
            raise StochpeError(_A_MAP)
        raise StochpeError(
            f"Its columns are {', '.join(fits.names)}, but harmonics have index, real and imag. "
            "Save them with healpy.write_alm."
        )
    index, real, imaginary = (fits.columns[name] for name in fits.names[:3])
    if not (0 < index.size == real.size == imaginary.size and (index >= 1).all()):
        raise StochpeError("Its index must be l^2 + l + m + 1, for each row. Check the file.")
    remarks.note(diagnostics.about_sets_of_harmonics(file, fits.tables))
    ell = np.floor(np.sqrt(index - 1))
    values = np.stack([ell, index - 1 - ell * (ell + 1), real, imaginary], axis=-1)
    return Table(str(file), values, np.arange(index.size) + 1), fits.header.get("COORDSYS")


class PixelMap(NamedTuple):
    """A HEALPix map in ring order. `ordering` is that of its file."""

    pixels: Floats
    ordering: str
    coordinates: str
    #: Which of those two its file's header does not state.
    unstated: tuple[str, ...] = ()

    @property
    def resolved(self) -> int:
        return min(2 * math.isqrt(self.pixels.size // 12), MAX_LMAX)

    def harmonics(self) -> Complexes:
        """One analysis, whatever ℓmax is used, makes the sky at a lower ℓmax a part of this one."""
        import healpy

        packed = healpy.map2alm(self.pixels, lmax=self.resolved, iter=3)
        ell, m = modes(self.resolved)
        upper = packed[healpy.Alm.getidx(self.resolved, ell, abs(m))]
        return np.where(m < 0, (-1.0) ** m * upper.conj(), upper)


def read_map(
    file: Path,
    ordering: str | None,
    coordinates: str | None,
    field: int | str | None,
    remarks: Remarks,
    gaps: bool = False,
    like: PixelMap | None = None,
) -> PixelMap:
    """Read a FITS, `.npy` or text file. What its header does not state may be `like` another's."""
    import healpy

    with context(file):
        pixels, header = read_pixels(file, field, remarks, gaps)
        ordering = _settle(
            "ordering", ordering, header.get("ORDERING"), _ORDERINGS, like and like.ordering
        )
        coordinates = _settle(
            "coordinates", coordinates, header.get("COORDSYS"), AXES, like and like.coordinates
        )
        nside = healpy.npix2nside(pixels.size)
        if ordering == "nested" and not healpy.isnsideok(nside, nest=True):
            raise StochpeError(f"Its nside is {nside}, but a nested map's is a power of 2.")
    rings = healpy.reorder(pixels, n2r=True) if ordering == "nested" else pixels
    cards = {"ordering": "ORDERING", "coordinates": "COORDSYS"}
    unstated = tuple(key for key, card in cards.items() if not _header_word(header.get(card)))
    return PixelMap(rings, ordering, coordinates, unstated)


def read_healpix(
    file: Path,
    ordering: str | None = None,
    coordinates: str | None = None,
    field: int | str | None = None,
) -> TabulatedSky:
    """Read a map of power per steradian."""
    found = read_map(file, ordering, coordinates, field, remarks := Remarks())
    remarks.note(diagnostics.about_negative_pixels(file, found.pixels))
    caveats = tuple(remarks.caveats)
    return TabulatedSky(file, found.harmonics(), found.coordinates, found.resolved, caveats)


def _header_word(in_header: object) -> str | None:
    return _HEADER_WORDS.get(str(in_header).strip().lower())


def _settle(
    key: str, setting: str | None, in_header: object, known: Collection[str], default: str | None
) -> str:
    """Take a property from the header or the model. A guess would scramble or turn the sky."""
    stated = _header_word(in_header)
    chosen = choose(setting, known, key) if setting is not None else stated or default
    if chosen is None:
        raise StochpeError(f"It does not state its {key}. Set {key} to one of: {', '.join(known)}.")
    if stated not in (None, chosen):
        raise StochpeError(f"Its header says {stated}, but {key} is '{chosen}'. Correct one.")
    return chosen


#: A mask is in the wrong ordering if the other gives it this many times fewer edges.
_SCRAMBLED = 2.5
_MOST_PIXELS_TESTED = 50_000
#: A mask that is looked up is averaged over this many points along each side of a pixel.
_FINER, _MOST_NSIDE = 4, 1024


def read_mask(file: Path, onto: PixelMap, confirmed: Collection[str], remarks: Remarks) -> Floats:
    """Return the part of each of a map's pixels that the survey sees.

    A mask with no header takes the map's ordering and coordinates. `confirmed` are those of the
    two that the model states, and so vouches for.
    """
    mask = read_map(file, None, None, None, remarks, gaps=True, like=onto)
    mask = mask._replace(pixels=np.nan_to_num(mask.pixels))
    if mask.pixels.min() < 0 or mask.pixels.max() > 1 + 1e-6:
        raise StochpeError(
            f"{file}: A mask is 1 where the survey sees and 0 where not, or between."
        )
    if "ordering" in mask.unstated and _is_scrambled(mask):
        raise StochpeError(
            f"The mask {file} does not state its ordering, and is scrambled in its map's, which "
            f"is {mask.ordering}. Reorder it, or save it as FITS with healpy.write_map."
        )
    guessed = [key for key in mask.unstated if key not in confirmed]
    remarks.note(diagnostics.about_mask_header(file, guessed, mask.ordering, mask.coordinates))
    return _resampled(mask, onto)


def _is_scrambled(mask: PixelMap) -> bool:
    """A footprint is in a few pieces, which the wrong ordering scatters."""
    import healpy

    nside = healpy.npix2nside(mask.pixels.size)
    if not healpy.isnsideok(nside, nest=True):
        return False
    some = np.arange(0, mask.pixels.size, mask.pixels.size // _MOST_PIXELS_TESTED | 1)
    neighbours = healpy.get_all_neighbours(nside, some)

    def edges(pixels: Floats) -> float:
        return float(abs(pixels[neighbours] - pixels[some])[neighbours >= 0].sum())

    was_nested = mask.ordering == "nested"
    other = healpy.reorder(mask.pixels, n2r=not was_nested, r2n=was_nested)
    return edges(mask.pixels) > _SCRAMBLED * edges(other)


def _resampled(mask: PixelMap, onto: PixelMap) -> Floats:
    import healpy

    own, wanted = (healpy.npix2nside(one.pixels.size) for one in (mask, onto))
    can_nest = healpy.isnsideok([own, wanted], nest=True).all()
    if mask.coordinates == onto.coordinates and (own == wanted or can_nest):
        return mask.pixels if own == wanted else healpy.ud_grade(mask.pixels, wanted)
    finer = max(min(_FINER * wanted, _MOST_NSIDE), wanted)
    directions = np.transpose(healpy.pix2vec(finer, np.arange(12 * finer**2)))
    turned = directions @ AXES[onto.coordinates] @ AXES[mask.coordinates].T
    seen = mask.pixels[healpy.vec2pix(own, *turned.T)]
    pixel = healpy.vec2pix(wanted, *directions.T)
    return np.bincount(pixel, seen) / np.bincount(pixel)

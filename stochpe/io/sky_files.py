"""Skies from files: HEALPix maps, the masks of surveys, and tables of P_ℓm.

A guess at a map's ordering or coordinates would scramble or turn the sky, and a column of pixel
numbers or a mark for missing data would pass for power. So what a file leaves open is refused.
"""

import math
import re
from collections.abc import Collection, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

import numpy as np

from stochpe.arrays import Bools, Complexes, Floats
from stochpe.diagnostics import files as diagnostics
from stochpe.diagnostics.register import Caveat, Remarks
from stochpe.errors import StochpeError
from stochpe.io import tables
from stochpe.io.columns import ELL, ColumnChoice, read_columns
from stochpe.io.settings import choose, context
from stochpe.io.tables import FitsTable, NumberRows, is_fits, read_fits
from stochpe.io.text import read_bytes, read_head
from stochpe.limits import MAX_LMAX
from stochpe.physics.coordinates import AXES
from stochpe.physics.harmonics import lmax_of, mode_count, modes, rotate

_MAX_TEXT_PIXELS = 12 * 512**2
_MAX_PARTIAL_NSIDE = 2048
#: A map of nside 4096, in double precision.
_MAX_ARRAY_BYTES = 2**31
_MAX_MODES = 10**6

_ORDERINGS = ("ring", "nested")
#: The card of a FITS header that states each of a map's two conventions.
_CARDS = {"ordering": "ORDERING", "coordinates": "COORDSYS"}
_HEADER_WORDS = {
    "ring": "ring",
    **dict.fromkeys(["nest", "nested"], "nested"),
    **dict.fromkeys(["c", "q", "celestial", "equatorial", "icrs"], "equatorial"),
    **dict.fromkeys(["g", "galactic"], "galactic"),
    **dict.fromkeys(["e", "ecliptic"], "ecliptic"),
}
_ANGLE_TITLE = re.compile(r"(ra|dec|theta|phi|g?lon|g?lat|longitude|latitude)(?![a-z])")
_INDEX_TITLE = re.compile(r"(I|H|HEAL)?_?PI?X(EL)?(_?(ID|INDEX|NUM(BER)?))?|INDEX")
#: The titles of a table of harmonics: ℓ, m, and the real and imaginary parts.
_MODE_TITLES = (ELL.pattern, r"e?m$", r"re(al)?(?![a-z])", r"im(ag\w*)?(?![a-z])")
_POLAR_TITLE = r"\||(abs|amp\w*|mag\w*|modulus|phase|arg|angle)(?![a-z])"
_IS_HARMONICS = 'It holds harmonics, not a map. Give it as kind = "harmonics".'
_IS_A_MAP = 'It holds a map, not harmonics. Give it as kind = "healpix".'

#: What tools write for a missing value: rows of nines, and the fills of NumPy and netCDF.
_NEGATIVE_MARKS = (-99.0, -99.9, -999.0, -999.9, -9999.0, -32768.0, -99999.0, -999999.0)
_SMALL_MARKS = (9999.0, 32767.0, 99999.0, 999999.0)
_LARGE_MARKS = (1e20, 1e30, 1.6375e30, 9.96921e36, 3.4028235e38)

#: A mask is in the wrong ordering if the other gives it this many times fewer edges.
_SCRAMBLED = 2.5
_MOST_PIXELS_TESTED = 50_000
#: A mask that is looked up is averaged over this many points along each side of a pixel ...
_POINTS_A_SIDE = 4
#: ... but on a grid of no more than this nside, unless the map's own is finer.
_MOST_LOOKUP_NSIDE = 1024


@dataclass(frozen=True, eq=False)
class TabulatedSky:
    """P_ℓm in a file's own coordinates. Calling it gives them in equatorial ones, up to ℓmax."""

    file: Path
    coefficients: Complexes
    coordinates: str
    #: The highest ℓ that the file can speak for.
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


class PixelMap(NamedTuple):
    """A HEALPix map in ring order. `ordering` is that of its file."""

    pixels: Floats
    ordering: str
    coordinates: str
    #: Which of those two its file's header does not state.
    unstated: tuple[str, ...] = ()

    @property
    def nside(self) -> int:
        return math.isqrt(self.pixels.size // 12)

    @property
    def resolved(self) -> int:
        """The highest ℓ that it can speak for."""
        return min(2 * self.nside, MAX_LMAX)

    def harmonics(self) -> Complexes:
        """Return P_ℓm for all m, up to ℓ = `resolved`.

        One analysis, whatever ℓmax is used, makes the sky at a lower ℓmax a part of this one.
        """
        import healpy

        packed = healpy.map2alm(self.pixels, lmax=self.resolved, iter=3)
        ell, m = modes(self.resolved)
        at_positive_m = packed[healpy.Alm.getidx(self.resolved, ell, abs(m))]
        return np.where(m < 0, (-1.0) ** m * at_positive_m.conj(), at_positive_m)


def read_healpix(
    file: Path,
    ordering: str | None = None,
    coordinates: str | None = None,
    field: int | str | None = None,
) -> TabulatedSky:
    """Read a map of power per steradian. `field` is the title or the number of its column."""
    remarks = Remarks()
    power = read_map(file, ordering, coordinates, field, remarks)
    remarks.note(diagnostics.about_negative_pixels(file, power.pixels))
    caveats = tuple(remarks.caveats)
    return TabulatedSky(file, power.harmonics(), power.coordinates, power.resolved, caveats)


def read_map(
    file: Path,
    ordering: str | None,
    coordinates: str | None,
    field: ColumnChoice,
    remarks: Remarks,
    gaps: bool = False,
    like: PixelMap | None = None,
) -> PixelMap:
    """Read a FITS, `.npy` or text file. What its header does not state may be `like` another's.

    With `gaps`, pixels that are missing or marked so are NaN. Otherwise they are refused.
    """
    import healpy

    with context(file):
        pixels, header = _read_pixels(file, field, remarks, gaps)
        _check_whole_sky(pixels, header)
        pixels = np.where(_unseen(pixels, header.get("BAD_DATA"), gaps), np.nan, pixels)
        ordering = _settle("ordering", ordering, header, _ORDERINGS, like and like.ordering)
        coordinates = _settle("coordinates", coordinates, header, AXES, like and like.coordinates)
        if ordering == "nested":
            nside = healpy.npix2nside(pixels.size)
            if not healpy.isnsideok(nside, nest=True):
                raise StochpeError(f"Its nside is {nside}, but a nested map's is a power of 2.")
            pixels = healpy.reorder(pixels, n2r=True)
    unstated = tuple(key for key in _CARDS if not _stated(key, header))
    return PixelMap(pixels, ordering, coordinates, unstated)


def _settle(
    key: str,
    setting: str | None,
    header: Mapping[str, object],
    known: Collection[str],
    default: str | None,
) -> str:
    """Take the ordering or the coordinates from the header or the model, which must agree."""
    stated = _stated(key, header)
    chosen = (stated or default) if setting is None else choose(setting, known, key)
    if chosen is None:
        raise StochpeError(f"It does not state its {key}. Set {key} to one of: {', '.join(known)}.")
    if stated not in (None, chosen):
        raise StochpeError(f"Its header says {stated}, but {key} is '{chosen}'. Correct one.")
    return chosen


def _stated(key: str, header: Mapping[str, object]) -> str | None:
    return _HEADER_WORDS.get(_card(header, _CARDS[key]).lower())


def _card(header: Mapping[str, object], name: str, default: str = "") -> str:
    return str(header.get(name, default)).strip().upper()


def _check_whole_sky(pixels: Floats, header: Mapping[str, object]) -> None:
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


def _unseen(pixels: Floats, stated_mark: object, gaps: bool) -> Bools:
    """Say which pixels have no data, or refuse them if the map may have no `gaps`."""
    unseen = ~np.isfinite(pixels) | (pixels < -1e30)  # healpy's UNSEEN is −1.6375e30
    if unseen.any() and not gaps:
        raise StochpeError("Some pixels are unseen or not finite. Set them, to 0 if need be.")
    for mark in _marks(pixels[~unseen], stated_mark):
        unseen |= np.isclose(pixels, mark, rtol=1e-6, atol=0)
        if unseen.any() and not gaps:
            raise StochpeError(
                f"{unseen.sum():,} of its pixels are {mark:g}, which marks missing data. Set them, "
                "to 0 if need be."
            )
    return unseen


def _marks(pixels: Floats, stated_mark: object) -> list[float]:
    """Return the values that stand for missing data: the header's, and usual ones far from all."""
    marks: list[float] = []
    if isinstance(stated_mark, int | float) and stated_mark:
        marks.append(stated_mark)

    lowest = pixels.min(initial=np.inf)
    stands_apart = not ((pixels > lowest) & (pixels < lowest / 10)).any()
    if stands_apart and np.isclose(lowest, _NEGATIVE_MARKS, rtol=1e-6).any():
        marks.append(lowest)

    highest = pixels.max(initial=-np.inf)
    next_highest = pixels.max(where=pixels < highest, initial=0)
    for usual, ratio in [(_SMALL_MARKS, 0.1), (_LARGE_MARKS, 1e-6)]:
        if 0 < next_highest < ratio * highest and np.isclose(highest, usual, rtol=1e-6).any():
            marks.append(highest)
    return marks


# The column of power, told apart from the pixels' numbers


def _read_pixels(
    file: Path, field: ColumnChoice, remarks: Remarks, gaps: bool
) -> tuple[Floats, Mapping[str, object]]:
    """Return a map in the file's own ordering, and its FITS header if it has one."""
    if is_fits(file):
        table = read_fits(file)
        return _pixels_from_fits(table, file, field, remarks, gaps), table.header
    # A `.npy` file that is just the pixels may have too many to read as a table.
    if read_head(file, "map", len(tables.NUMPY_MARK)) == tables.NUMPY_MARK:
        array = tables.load_array(read_bytes(file, "map", _MAX_ARRAY_BYTES))
        if array.dtype.kind == "c":
            raise StochpeError("It is complex, as harmonics are. Save those with healpy.write_alm.")
        if array.ndim == 1 and tables.is_real(array) and field is None:
            return array.astype(np.float64), {}
    return _pixels_from_columns(file, field), {}


def _pixels_from_columns(file: Path, field: ColumnChoice) -> Floats:
    index_title = re.compile(f"({_INDEX_TITLE.pattern})$", re.IGNORECASE)
    columns = read_columns(file, "map", "a pixel's value", _MAX_TEXT_PIXELS, index_title)
    values = columns.table.values
    begins_at_monopole = columns.width == 4 and not values[0, :2].any()
    if begins_at_monopole and not (len(values) >= 12 and _numbers_pixels(values[:, 0])):
        raise StochpeError(_IS_HARMONICS)

    angles = columns.named(_ANGLE_TITLE)
    index: list[int] = []  # the column of pixel numbers, if there is one
    if columns.width > 1:
        counting = [column for column in range(columns.width) if _numbers_pixels(values[:, column])]
        index = (columns.named(index_title) or counting)[:1]
        if not index and (field is None or angles):
            raise StochpeError(
                f"Of its {columns.width} columns, none lists every pixel's number once. Save the "
                "whole sky, with a column of those numbers, or alone in HEALPix's order."
            )
    pixels = columns.numbers(columns.choose(field, [*index, *angles], "", "field"))
    return _in_order(pixels, columns.numbers(index[0])) if index else pixels


def _pixels_from_fits(
    table: FitsTable, file: Path, field: ColumnChoice, remarks: Remarks, gaps: bool
) -> Floats:
    _check_healpix(table)
    index = _index_column(table)
    pixels = table.columns[_power_column(table, index, file, field, remarks)]
    if index is None:
        return pixels
    nside = table.header.get("NSIDE")
    if gaps and type(nside) is int and pixels.size < 12 * nside**2:
        return _whole_from_part(pixels, table.columns[index], nside)
    return _in_order(pixels, table.columns[index])


def _check_healpix(table: FitsTable) -> None:
    if table.holds_harmonics:
        raise StochpeError(_IS_HARMONICS)
    if "UNIQ" in table.names or str(table.header.get("ORDERING")).upper() == "NUNIQ":
        raise StochpeError(
            "It is a multi-order map. Flatten it to one nside, as ligo-skymap-flatten does."
        )
    is_catalogue = "PIXTYPE" not in table.header and {"RA", "DEC"} <= set(table.names)
    if is_catalogue or _card(table.header, "PIXTYPE", "HEALPIX") != "HEALPIX":
        raise StochpeError(f"It is no HEALPix map, but a table with the columns {_listed(table)}.")


def _index_column(table: FitsTable) -> str | None:
    """Find the pixels' numbers: because each stands once, by their name, or by the header."""
    if len(table.columns) < 2:
        return None
    for name, values in table.columns.items():
        if _numbers_pixels(values) or (_INDEX_TITLE.fullmatch(name) and not (values % 1).any()):
            return name
    if _card(table.header, "INDXSCHM") == "EXPLICIT" or _card(table.header, "OBJECT") == "PARTIAL":
        return next(iter(table.columns))
    return None


def _power_column(
    table: FitsTable, index: str | None, file: Path, field: ColumnChoice, remarks: Remarks
) -> str:
    listed = _listed(table)
    candidates = [name for name in table.columns if name != index]
    if not candidates:
        raise StochpeError(f"It has no column of power, only {listed}.")
    if field is None:
        name = candidates[0]
        if len(candidates) > 1 or table.table_count > 1:
            number = table.names.index(name)
            remarks.note([diagnostics.first_of_several_maps(file, number, name, listed)])
    elif isinstance(field, str):
        name = choose(field, table.names, "column")
    elif type(field) is int and 0 <= field < len(table.names):
        name = table.names[field]
    else:
        raise StochpeError(f"field is {field!r}, but must be the number or name of: {listed}.")
    if name not in candidates:
        raise StochpeError(f"Its column {name} does not hold power. Its columns are {listed}.")
    return name


def _listed(table: FitsTable) -> str:
    return ", ".join(f"{number} ({name})" for number, name in enumerate(table.names))


def _numbers_pixels(values: Floats) -> bool:
    """Say whether a column holds each whole number once, from 0 or 1 up, in any order."""
    first = values.min(initial=np.inf)
    spans_all = first in (0, 1) and values.max() == first + values.size - 1
    return bool(spans_all and (np.diff(np.sort(values)) == 1).all())


def _in_order(pixels: Floats, numbers: Floats) -> Floats:
    if numbers.size != pixels.size or not _numbers_pixels(numbers):
        raise StochpeError(
            "Its column of pixel numbers does not list every pixel once, so some are unseen. "
            "Save the whole sky, with 0 where there is no power."
        )
    return pixels[np.argsort(numbers)]


def _whole_from_part(pixels: Floats, numbers: Floats, nside: int) -> Floats:
    """Return the whole map of which these are some pixels. The others are NaN."""
    if not 0 < nside <= _MAX_PARTIAL_NSIDE:
        raise StochpeError(f"Its nside is {nside}, above {_MAX_PARTIAL_NSIDE}. Degrade the map.")
    whole = np.full(12 * nside**2, np.nan)
    valid = (numbers % 1 == 0) & (numbers >= 0) & (numbers < whole.size)
    if not (valid.all() and np.unique(numbers).size == pixels.size):
        raise StochpeError("Its pixel numbers repeat, or do not fit its NSIDE. Check the file.")
    whole[numbers.astype(int)] = pixels
    return whole


# Masks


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

    if not healpy.isnsideok(mask.nside, nest=True):
        return False
    odd_stride = (mask.pixels.size // _MOST_PIXELS_TESTED) | 1
    tested = np.arange(0, mask.pixels.size, odd_stride)
    neighbours = healpy.get_all_neighbours(mask.nside, tested)

    def edges(pixels: Floats) -> float:
        steps = abs(pixels[neighbours] - pixels[tested])
        return float(steps[neighbours >= 0].sum())

    was_nested = mask.ordering == "nested"
    in_other_ordering = healpy.reorder(mask.pixels, n2r=not was_nested, r2n=was_nested)
    return edges(mask.pixels) > _SCRAMBLED * edges(in_other_ordering)


def _resampled(mask: PixelMap, onto: PixelMap) -> Floats:
    """Return the mask's mean over each pixel of a map, whose nside and coordinates may differ."""
    import healpy

    if mask.coordinates == onto.coordinates:
        if mask.nside == onto.nside:
            return mask.pixels
        if healpy.isnsideok([mask.nside, onto.nside], nest=True).all():
            return healpy.ud_grade(mask.pixels, onto.nside)
    fine_nside = max(min(_POINTS_A_SIDE * onto.nside, _MOST_LOOKUP_NSIDE), onto.nside)
    directions = np.transpose(healpy.pix2vec(fine_nside, np.arange(12 * fine_nside**2)))
    in_mask_coordinates = directions @ AXES[onto.coordinates] @ AXES[mask.coordinates].T
    seen = mask.pixels[healpy.vec2pix(mask.nside, *in_mask_coordinates.T)]
    pixel = healpy.vec2pix(onto.nside, *directions.T)
    return np.bincount(pixel, seen) / np.bincount(pixel)


# Harmonics


def read_harmonics(file: Path, coordinates: str | None = None) -> TabulatedSky:
    """Read rows of ℓ, m, Re P_ℓm, Im P_ℓm, or healpy's FITS. The m < 0 follow from the m > 0."""
    setting = coordinates or None
    caveats: list[Caveat] = []
    if is_fits(file):
        with context(file):
            fits = read_fits(file)
            table = _modes_from_fits(fits, file)
            coordinates = _settle("coordinates", setting, fits.header, AXES, "equatorial")
        caveats += diagnostics.about_sets_of_harmonics(file, fits.table_count)
    else:
        with context(file):
            coordinates = _settle("coordinates", setting, {}, AXES, "equatorial")
        table = _modes_from_columns(file)
    coefficients = _coefficients(table)
    caveats += diagnostics.about_negative_harmonics(file, coefficients)
    return TabulatedSky(file, coefficients, coordinates, caveats=tuple(caveats))


def _coefficients(table: NumberRows) -> Complexes:
    """Return P_ℓm for all m from rows of ℓ, m, real part and imaginary part.

    A mode that is not given follows from P_ℓ,−m = (−1)^m conj(P_ℓm), or else is zero.
    """
    table.require(np.isfinite(table.values).all(axis=1), "the values must be finite.")
    ell, m, real, imaginary = table.values.T
    table.require((ell % 1 == 0) & (m % 1 == 0) & (abs(m) <= ell), "l and m need |m| <= l, whole.")
    _, first_rows = np.unique(table.values[:, :2], axis=0, return_index=True)
    table.require(np.isin(np.arange(ell.size), first_rows), "this mode is given twice.")

    usable = ell <= MAX_LMAX
    index = (ell * (ell + 1) + m)[usable].astype(int)
    given = np.full(mode_count(int(ell[usable].max(initial=0))), np.nan, dtype=np.complex128)
    given[index] = (real + 1j * imaginary)[usable]
    _, all_m = modes(lmax_of(given.size))
    mirrored = (-1.0) ** all_m * given[np.arange(given.size) - 2 * all_m].conj()

    tolerance = 1e-5 * np.nanmax(abs(given), initial=0)
    conflicts = np.zeros(ell.size, bool)
    conflicts[usable] = abs(given - mirrored)[index] > tolerance
    table.require(
        ~conflicts, "a real sky has P(l, -m) = (-1)^m conj(P(l, m)). Check the phase convention."
    )
    return np.nan_to_num(np.where(np.isnan(given), mirrored, given))


def _modes_from_columns(file: Path) -> NumberRows:
    expected = "l, m, real part, imaginary part"
    columns = read_columns(file, "table of P_lm", expected, _MAX_MODES, ELL)
    if columns.width == 1:
        raise StochpeError(f"{file}: {_IS_A_MAP}")
    titled = [columns.named(title) for title in _MODE_TITLES]
    ell_columns, m_columns = titled[:2]
    if all(len(matches) == 1 for matches in titled):
        order = [matches[0] for matches in titled]
    elif columns.width == 4 and not (ell_columns and columns.named(_POLAR_TITLE)):
        m_is_first = m_columns == [0] and ell_columns == [1]
        order = [1, 0, 2, 3] if m_is_first else [0, 1, 2, 3]
    else:
        raise StochpeError(
            f"{file} has the columns {columns.listed(range(columns.width))}, but harmonics are "
            f"{expected}. Give just those, or title them l, m, real and imag."
        )
    values = np.column_stack([columns.numbers(column) for column in order])
    return NumberRows(columns.path, values, columns.table.lines)


def _modes_from_fits(fits: FitsTable, file: Path) -> NumberRows:
    if not fits.holds_harmonics or not set(fits.names[:3]) <= set(fits.columns):
        if "NSIDE" in fits.header or "ORDERING" in fits.header:
            raise StochpeError(_IS_A_MAP)
        raise StochpeError(
            f"Its columns are {', '.join(fits.names)}, but harmonics have index, real and imag. "
            "Save them with healpy.write_alm."
        )
    index, real, imaginary = (fits.columns[name] for name in fits.names[:3])
    if not (0 < index.size == real.size == imaginary.size and (index >= 1).all()):
        raise StochpeError("Its index must be l^2 + l + m + 1, for each row. Check the file.")
    ell = np.floor(np.sqrt(index - 1))
    m = index - 1 - ell * (ell + 1)
    values = np.stack([ell, m, real, imaginary], axis=-1)
    return NumberRows(str(file), values, np.arange(index.size) + 1)

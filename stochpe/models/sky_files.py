"""Skies from files: HEALPix maps, and tables of P_ℓm."""

import math
from collections.abc import Collection
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

import numpy as np

from stochpe.arrays import Complexes, Floats
from stochpe.caveats import Caveat, Remarks
from stochpe.errors import StochpeError
from stochpe.files.columns import read_columns
from stochpe.files.fits import is_fits, read_fits
from stochpe.files.settings import choose, context
from stochpe.files.tables import Table
from stochpe.limits import MAX_LMAX
from stochpe.models.power_files import ELL
from stochpe.models.sky_pixels import read_pixels
from stochpe.physics.coordinates import AXES
from stochpe.physics.harmonics import lmax_of, mode_count, modes, rotate

_ORDERINGS = ("ring", "nested")
_HEADER_WORDS = {
    "ring": "ring",
    "nest": "nested",
    "nested": "nested",
    **dict.fromkeys(["c", "q", "celestial", "equatorial", "icrs"], "equatorial"),
    **dict.fromkeys(["g", "galactic"], "galactic"),
    **dict.fromkeys(["e", "ecliptic"], "ecliptic"),
}
#: Negative power below this part of the positive is taken for ringing.
_RINGING = 0.01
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
    _doubt_negative(coefficients, file, remarks)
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
    if fits.tables > 1:
        remarks.doubt(
            "sky-column",
            f"The sky is the first of the {fits.tables} sets of harmonics in {file}. Save the one "
            "that you mean alone, to be sure.",
        )
    ell = np.floor(np.sqrt(index - 1))
    values = np.stack([ell, index - 1 - ell * (ell + 1), real, imaginary], axis=-1)
    return Table(str(file), values, np.arange(index.size) + 1), fits.header.get("COORDSYS")


def _doubt_negative(coefficients: Complexes, file: Path, remarks: Remarks) -> None:
    """Power that is nowhere negative has Σ_m |P_ℓm|² ≤ (2ℓ+1) P₀₀², with equality for a point."""
    ell = modes(lmax_of(coefficients.size))[0]
    size = np.sqrt(np.bincount(ell, abs(coefficients) ** 2 / (2 * ell + 1)))
    if 0 < 1.01 * size[0] < size.max():
        remarks.doubt(
            "negative-sky",
            f"The harmonics in {file} have negative power over part of the sky: those of l = "
            f"{np.argmax(size)} are {size.max() / size[0]:.3g} times the most that their monopole "
            "allows. Epsilon is the net total, so it understates the power. Give power itself, "
            "not a contrast.",
        )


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
    pixels = found.pixels
    negative, positive = -pixels[pixels < 0].sum(), pixels[pixels > 0].sum()
    if positive > 0 and negative > _RINGING * positive:
        remarks.doubt(
            "negative-sky",
            f"The map {file} has negative power over {np.mean(pixels < 0):.0%} of the sky, which "
            f"cancels {negative / positive:.1%} of the rest. Epsilon is the net total, so it "
            "understates the power by as much. Give power itself: not a logarithm, and with 0 for "
            'missing data. A contrast is kind = "contrast".',
        )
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

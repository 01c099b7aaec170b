"""Skies from files: HEALPix maps, and tables of P_ℓm."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from stochpe.arrays import Complexes, Floats
from stochpe.errors import StochpeError
from stochpe.files.settings import choose, context
from stochpe.files.tables import read_table
from stochpe.limits import MAX_LMAX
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
_MAX_TEXT_PIXELS = 12 * 512**2


@dataclass(frozen=True, eq=False)
class TabulatedSky:
    """P_ℓm in a file's own coordinates. `resolved` is the highest ℓ that the file can speak for."""

    file: Path
    coefficients: Complexes
    coordinates: str
    resolved: int = MAX_LMAX

    def __call__(self, lmax: int) -> Complexes:
        if lmax > self.resolved:
            raise StochpeError(
                f"The map {self.file} resolves harmonics only up to {self.resolved} (twice its "
                f"nside), and lmax is {lmax}. Lower lmax, or give a finer map."
            )
        kept = self.coefficients[: mode_count(lmax)]
        return kept if self.coordinates == "equatorial" else rotate(kept, AXES[self.coordinates])


def read_harmonics(file: Path, coordinates: str = "equatorial") -> TabulatedSky:
    """Read rows of ℓ, m, Re P_ℓm, Im P_ℓm. A real sky's m < 0 follow from its m > 0."""
    table = read_table(file, "table of P_lm", ("l", "m", "real part", "imaginary part"), 10**6)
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
    return TabulatedSky(file, coefficients, choose(coordinates, AXES, "coordinate system"))


def read_healpix(
    file: Path, ordering: str | None = None, coordinates: str | None = None
) -> TabulatedSky:
    """Read a map of power per steradian from a FITS, `.npy` or text file."""
    import healpy

    pixels, header = _read_pixels(file)
    with context(file):
        if pixels.ndim != 1 or not pixels.size or not healpy.isnpixok(pixels.size):
            raise StochpeError(f"Its shape is {pixels.shape}, but a map has 12 nside^2 pixels.")
        if not np.isfinite(pixels).all() or (pixels < -1e30).any():
            raise StochpeError("Some pixels are unseen or not finite. Set them, to 0 if need be.")
        ordering = _settle("ordering", ordering, header.get("ORDERING"), _ORDERINGS)
        coordinates = _settle("coordinates", coordinates, header.get("COORDSYS"), tuple(AXES))
        nside = healpy.npix2nside(pixels.size)
        if ordering == "nested" and not healpy.isnsideok(nside, nest=True):
            raise StochpeError(f"Its nside is {nside}, but a nested map's is a power of 2.")
    rings = healpy.reorder(pixels, n2r=True) if ordering == "nested" else pixels
    # One analysis, whatever ℓmax is asked for, makes the sky at a lower ℓmax a part of this one.
    resolved = min(2 * nside, MAX_LMAX)
    packed = healpy.map2alm(rings, lmax=resolved, iter=3)
    ell, m = modes(resolved)
    upper = packed[healpy.Alm.getidx(resolved, ell, abs(m))]
    coefficients = np.where(m < 0, (-1.0) ** m * upper.conj(), upper)
    return TabulatedSky(file, coefficients, coordinates, resolved)


def _read_pixels(file: Path) -> tuple[Floats, dict[str, Any]]:
    import healpy

    try:
        with file.open("rb") as stream:
            head = stream.read(6)
        if head.startswith((b"SIMPLE", b"\x1f\x8b")):
            pixels, header = healpy.read_map(file, nest=None, h=True, dtype=np.float64)
            return np.asarray(pixels), dict(header)
        if head == b"\x93NUMPY":
            return np.load(file, allow_pickle=False).astype(np.float64, casting="same_kind"), {}
    except (OSError, ValueError, TypeError, IndexError, EOFError) as error:
        raise StochpeError(f"The map {file} cannot be read: {error}. Check the file.") from None
    return read_table(file, "map", ("one pixel's value",), _MAX_TEXT_PIXELS).values[:, 0], {}


def _settle(key: str, setting: str | None, in_header: Any, known: tuple[str, ...]) -> str:
    """Take a property from the header or the model. A guess would scramble or turn the sky."""
    stated = _HEADER_WORDS.get(str(in_header).strip().lower())
    chosen = choose(setting, known, key) if setting is not None else stated
    if chosen is None:
        raise StochpeError(f"It does not state its {key}. Set {key} to one of: {', '.join(known)}.")
    if stated not in (None, chosen):
        raise StochpeError(f"Its header says {stated}, but {key} is '{chosen}'. Correct one.")
    return chosen

"""A survey's mask, brought onto the pixels of its map."""

from collections.abc import Collection
from pathlib import Path

import numpy as np

from stochpe.arrays import Floats
from stochpe.caveats import Remarks
from stochpe.errors import StochpeError
from stochpe.models.sky_files import PixelMap, read_map
from stochpe.physics.coordinates import AXES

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
    if guessed := [key for key in mask.unstated if key not in confirmed]:
        remarks.doubt(
            "mask-header",
            f"The mask {file} does not state its {' or '.join(guessed)}, and is taken to be "
            f"{mask.ordering} and {mask.coordinates}. If it is not, the wrong sky is masked. Save "
            f"it as FITS with healpy.write_map, or set {' and '.join(guessed)} to confirm it.",
        )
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

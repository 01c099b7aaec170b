"""A sky that follows a survey: P = 1 + strength × δ, for a map δ of over-density."""

import math
from dataclasses import dataclass
from functools import lru_cache
from pathlib import Path

import numpy as np

from stochpe.arrays import Complexes, Floats
from stochpe.caveats import Caveat, Remarks
from stochpe.errors import StochpeError
from stochpe.models.masks import read_mask
from stochpe.models.priors import Parameter, share_outside
from stochpe.models.sky_files import TabulatedSky, read_map

#: A prior with more than this where the power is negative is warned of.
_NEGLIGIBLE = 1e-3
#: An over-density's mean is zero. One above this, and above a tenth of its rms, is doubted.
_LARGEST_MEAN = 0.02
#: Empty pixels are taken for a mask if they are this part of the sky, and this many times as many
#: as those with the next value, which would be one galaxy.
_MANY_EMPTY, _STANDING_OUT = 0.01, 10


@dataclass(frozen=True, eq=False)
class Contrast(TabulatedSky):
    """Its coefficients are those of δ, which is zero where the survey does not see."""

    #: The lowest and the highest δ, and the part of the sky that is masked.
    extremes: tuple[float, float] = (0.0, 0.0)
    masked: float = 0.0

    def __call__(self, lmax: int, strength: float = 1.0) -> Complexes:
        uniform, delta = self.parts(lmax)
        return uniform + strength * delta

    @lru_cache(maxsize=8)  # noqa: B019  (it holds on to a few small arrays)
    def parts(self, lmax: int) -> Complexes:
        """Return P_ℓm of 1 and of δ."""
        delta = super().__call__(lmax)
        return np.array([np.sqrt(4 * np.pi) * (np.arange(delta.size) == 0), delta])

    def shares(self, strength: float) -> Floats:
        """Return how much of each part makes a sky whose P̄₀₀ is 1."""
        if not (total := math.sqrt(4 * math.pi) + strength * self.coefficients[0].real) > 0:
            raise StochpeError(
                f"At a strength of {strength:g}, the sky of {self.file} has no positive total "
                "power, and epsilon is that total. Narrow the prior, or check the map's mean."
            )
        return np.array([1 / total, strength / total])

    def about_strength(self, name: str, strength: Parameter) -> list[Caveat]:
        """Warn if this number or prior lets some pixel's power be negative."""
        lowest, highest = self.extremes
        allowed = -1 / highest if highest > 0 else -np.inf, -1 / lowest if lowest < 0 else np.inf
        share = share_outside(strength, *allowed)
        found = f"has {share:.1%} of its prior outside that"
        if isinstance(strength, float):
            found = f"is {strength:g}"
        if share < _NEGLIGIBLE:
            return []
        text = (
            f"The sky of {self.file} has negative power unless {name} lies from {allowed[0]:.3g} "
            f"to {allowed[1]:.3g}, and it {found}. No background is like that. Keep within the "
            "range, or smooth the map, unless you mean only to test the strength against zero."
        )
        return [Caveat("negative-sky", text)]


def read_contrast(
    file: Path,
    ordering: str | None = None,
    coordinates: str | None = None,
    field: int | str | None = None,
    mask: Path | None = None,
) -> Contrast:
    """Read a map of δ. `mask` is a map that is 1 where the survey sees, and 0 where it does not."""
    remarks = Remarks()
    delta = read_map(file, ordering, coordinates, field, remarks, gaps=True)
    weight = 1.0 * np.isfinite(delta.pixels)
    if mask is not None:
        settings = {"ordering": ordering, "coordinates": coordinates}
        confirmed = [key for key, value in settings.items() if value is not None]
        weight *= read_mask(mask, delta, confirmed, remarks)
    pixels = np.nan_to_num(delta.pixels)
    if not (seen := pixels[weight > 0]).size or not np.ptp(seen):
        raise StochpeError(f"{file} is masked or the same everywhere, so it has no contrast.")
    _doubt_values(seen, file, remarks)
    pixels *= weight
    return Contrast(
        file,
        delta._replace(pixels=pixels).harmonics(),
        delta.coordinates,
        delta.resolved,
        tuple(remarks.caveats),
        (float(pixels.min()), float(pixels.max())),
        float(1 - weight.mean()),
    )


def _doubt_values(seen: Floats, file: Path, remarks: Remarks) -> None:
    values, counts = np.unique(seen, return_counts=True)
    if values[0] == -1 and counts[0] > max(_MANY_EMPTY * seen.size, _STANDING_OUT * counts[1]):
        remarks.doubt(
            "unmasked-sky",
            f"{counts[0] / seen.size:.0%} of the map {file} is exactly -1, which is read as sky "
            "with no sources. If the survey did not look there, the fit is to its footprint. Give "
            "a mask, or set those pixels to NaN.",
        )
    elif abs(mean := seen.mean()) > max(_LARGEST_MEAN, seen.std() / 10):
        remarks.doubt(
            "contrast-mean",
            f"The map {file} has a mean of {mean:.3g} where it is not masked, but an over-density "
            f"has 0. The contrast of the sky is then 1 / (1 + {mean:.3g} strength) of what the "
            "strength says. Give density / its mean - 1.",
        )

"""Random skies, of which a model states only the angular power spectrum.

Their Ω_GW(f_ref, n̂) per steradian is Gaussian, with zero mean. Its coefficients in real harmonics
are independent, and each has the variance C_ℓ.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Annotated

import numpy as np
import pydantic

from stochpe.arrays import Floats
from stochpe.diagnostics.register import Caveat, Remarks
from stochpe.errors import StochpeError
from stochpe.io.columns import ColumnChoice
from stochpe.io.settings import Settings
from stochpe.io.spectrum_files import read_power
from stochpe.limits import MAX_FIELD_LMAX, MAX_LMAX

#: Shot noise has C_ℓ = ε² in an epoch of this many seconds.
YEAR = 365.25 * 86400
_Degree = Annotated[int, pydantic.Field(ge=0, le=MAX_FIELD_LMAX)]


@dataclass(frozen=True, eq=False)
class RandomSky:
    lowest_ell: int
    #: The last ℓ with power, or None for a sky that goes as far as the model does.
    highest_ell: int | None
    #: From which an injection draws the sky.
    seed: int | None

    @property
    def goes_on(self) -> bool:
        """Whether it has power beyond any ℓmax at which it is cut."""
        return self.highest_ell is not None

    def __call__(self, lmax: int) -> Floats:
        """Return C_ℓ / ε², from ℓ = 0 up. It is white."""
        ell, highest = np.arange(lmax + 1), lmax if self.highest_ell is None else self.highest_ell
        return np.where((ell >= self.lowest_ell) & (ell <= highest), 1.0, 0.0)


@dataclass(frozen=True, eq=False)
class GaussianField(RandomSky):
    """A sky that stays the same throughout the data."""

    table: Floats | None = None
    caveats: tuple[Caveat, ...] = ()

    def __call__(self, lmax: int, slope: float = 0.0) -> Floats:
        """Return C_ℓ / ε² = max(ℓ, 1)^slope, times any table."""
        power = super().__call__(lmax) * np.arange(lmax + 1.0).clip(1) ** slope
        return power if self.table is None else power * self.table[: lmax + 1]


@dataclass(frozen=True, eq=False)
class ShotNoise(RandomSky):
    """A white sky that is new in each epoch, with C_ℓ = ε² × a year / the epoch's length."""

    #: The lengths of epochs that do not state theirs: one for all, or one for each.
    epoch_days: Sequence[float] = ()

    @property
    def goes_on(self) -> bool:
        return True


class _Choices(Settings):
    lowest_ell: _Degree | None = None
    highest_ell: _Degree | None = None
    seed: pydantic.NonNegativeInt | None = None
    epoch_days: list[pydantic.PositiveFloat] = []


def gaussian_field(
    file: Path | None = None,
    lowest_ell: int | None = None,
    highest_ell: int | None = None,
    seed: int | None = None,
    column: ColumnChoice = None,
) -> GaussianField:
    """`file` has columns of ℓ and C_ℓ, which then says how far the field goes by default."""
    given = _Choices.of({"lowest_ell": lowest_ell, "highest_ell": highest_ell, "seed": seed})
    lowest, highest = 1 if given.lowest_ell is None else given.lowest_ell, given.highest_ell
    if highest is not None and highest < lowest:
        raise StochpeError(f"highest_ell is {highest}, below the lowest_ell of {lowest}.")
    if file is None:
        if column is not None:
            raise StochpeError("column chooses one of a file's, and there is no file. Give one.")
        return GaussianField(lowest, highest, given.seed)
    remarks = Remarks()
    first, power = read_power(file, column, remarks)
    last = power.size - 1
    lowest = max(first, 1) if given.lowest_ell is None else lowest
    if lowest < first or max(lowest, highest or 0) > last:
        raise StochpeError(
            f"{file} covers l = {first} to {last}, and the field needs {lowest} to "
            f"{highest or max(last, lowest)}. Extend it, or set lowest_ell and highest_ell."
        )
    table = np.pad(power, (0, MAX_LMAX))[: MAX_LMAX + 1]
    if not (used := lowest + np.flatnonzero(table[lowest : (highest or last) + 1])).size:
        raise StochpeError(f"{file} has no power from l = {lowest} to {highest or last}.")
    highest = int(used[-1]) if highest is None else highest
    return GaussianField(int(used[0]), highest, given.seed, table, tuple(remarks.caveats))


def shot_noise(
    epoch_days: float | Sequence[float] | None = None, seed: int | None = None
) -> ShotNoise:
    days = epoch_days if isinstance(epoch_days, list | tuple) else [epoch_days]
    given = _Choices.of({"epoch_days": [] if epoch_days is None else days, "seed": seed})
    return ShotNoise(0, None, given.seed, given.epoch_days)

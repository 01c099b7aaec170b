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

_Degree = Annotated[int, pydantic.Field(ge=0, le=MAX_FIELD_LMAX)]


@dataclass(frozen=True, eq=False)
class RandomSky:
    """What the two kinds share: a range of ℓ over which C_ℓ is white."""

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
        ell = np.arange(lmax + 1)
        highest = lmax if self.highest_ell is None else self.highest_ell
        return np.where((ell >= self.lowest_ell) & (ell <= highest), 1.0, 0.0)


@dataclass(frozen=True, eq=False)
class GaussianField(RandomSky):
    """A sky that stays the same throughout the data."""

    #: C_ℓ from a file, from ℓ = 0 up.
    table: Floats | None = None
    caveats: tuple[Caveat, ...] = ()

    def __call__(self, lmax: int, slope: float = 0.0) -> Floats:
        """Return C_ℓ / ε² = max(ℓ, 1)^slope, times any table.

        Parameters
        ----------
        lmax : int
        slope : float

        Returns
        -------
        (lmax + 1,) array
            From ℓ = 0 up. It is zero outside the field's range of ℓ.
        """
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
    """Check a field's settings. Any `file` has ℓ and C_ℓ, and sets the default range of ℓ."""
    given = _Choices.of({"lowest_ell": lowest_ell, "highest_ell": highest_ell, "seed": seed})
    lowest = 1 if given.lowest_ell is None else given.lowest_ell
    if given.highest_ell is not None and given.highest_ell < lowest:
        raise StochpeError(f"highest_ell is {given.highest_ell}, below the lowest_ell of {lowest}.")
    if file is not None:
        return _tabulated_field(file, column, given)
    if column is not None:
        raise StochpeError("column chooses one of a file's, and there is no file. Give one.")
    return GaussianField(lowest, given.highest_ell, given.seed)


def _tabulated_field(file: Path, column: ColumnChoice, given: _Choices) -> GaussianField:
    remarks = Remarks()
    first, power = read_power(file, column, remarks)
    last = power.size - 1
    lowest = max(first, 1) if given.lowest_ell is None else given.lowest_ell
    needed = given.highest_ell or max(last, lowest)
    if lowest < first or max(lowest, needed) > last:
        raise StochpeError(
            f"{file} covers l = {first} to {last}, and the field needs {lowest} to {needed}. "
            "Extend it, or set lowest_ell and highest_ell."
        )
    table = np.pad(power, (0, MAX_LMAX))[: MAX_LMAX + 1]
    with_power = lowest + np.flatnonzero(table[lowest : needed + 1])
    if not with_power.size:
        raise StochpeError(f"{file} has no power from l = {lowest} to {needed}.")
    highest = int(with_power[-1]) if given.highest_ell is None else given.highest_ell
    return GaussianField(int(with_power[0]), highest, given.seed, table, tuple(remarks.caveats))


def shot_noise(
    epoch_days: float | Sequence[float] | None = None, seed: int | None = None
) -> ShotNoise:
    """Check the settings of shot noise. `epoch_days` is one length, or one for each epoch."""
    if epoch_days is None:
        epoch_days = []
    days = epoch_days if isinstance(epoch_days, list | tuple) else [epoch_days]
    given = _Choices.of({"epoch_days": days, "seed": seed})
    return ShotNoise(0, None, given.seed, given.epoch_days)

"""The magnetometers' spectra, from the LVK's MATLAB file or from text.

A file holds M(f), the real part of the magnetometers' cross-spectrum after the isotropic search's
filter. `stochpe.models.magnetic` has the model that it enters.
"""

import io
import re
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from stochpe.arrays import Bools, Floats
from stochpe.diagnostics.files import scaled_magnetic_column
from stochpe.diagnostics.register import Remarks
from stochpe.errors import StochpeError
from stochpe.io.columns import FREQUENCY, SCALE, ColumnChoice, Columns, read_columns
from stochpe.io.settings import context
from stochpe.io.tables import MAX_TABLE_BYTES
from stochpe.io.text import read_bytes
from stochpe.limits import MAX_FREQUENCIES
from stochpe.physics.detectors import DETECTORS, Baseline, baseline_in_name, match_baseline

#: M times this is an isotropic Ω, for κ = 1 and β = 0.
_OMEGA_PER_M = 1e-46
#: One of the data's bins is covered if the file has more than this part of it.
_LEAST_COVER = 0.1
_MATLAB_FIELDS = ("frequencies", "ptEst_mag")
_M_ITSELF = r"m(\(f\))?|ptest\w*|re(al)?(\W.*|_.*)?"
_NOT_M = r"^\||(?<![a-z])(im(ag\w*)?|abs|magnitude|modulus|phase|coh\w*|sigma|[ap]sd)(?![a-z])"


@dataclass(frozen=True, eq=False)
class Magnetometers:
    """One baseline's magnetic noise for κ = 1 and β = 0, in even bins."""

    pair: Baseline
    #: The first bin's frequency, and the bins' width, in Hz.
    start: float
    step: float
    #: The isotropic Ω that it would pass for, or 0 where it is not `known`.
    omega: Floats
    known: Bools
    #: The H₀ for which that is stated.
    hubble_constant: float

    @classmethod
    def of(
        cls, pair: Baseline, frequency: Floats, values: Floats, hubble_constant: float
    ) -> "Magnetometers":
        """Take M at some frequencies, which are evenly spaced but for gaps."""
        order = np.argsort(frequency)
        frequency = frequency[order]
        values = values[order]
        gaps = np.diff(frequency)
        if not (gaps.size and (gaps > 0).all() and 0 <= frequency[0] < frequency[-1] < np.inf):
            raise StochpeError("It needs two or more frequencies from 0 Hz up, each once.")

        usual_gap = np.quantile(gaps, 0.5, method="lower")
        index = np.append(0, np.cumsum(np.rint(gaps / usual_gap)))  # of each row's bin
        step = (frequency[-1] - frequency[0]) / index[-1]
        even_frequency = frequency[0] + step * index
        if abs(even_frequency - frequency).max() > step / 4 or index[-1] >= MAX_FREQUENCIES:
            raise StochpeError("Its frequencies must be evenly spaced, apart from any gaps.")

        usable = np.isfinite(values) & (even_frequency > 0)
        if not usable.any():
            raise StochpeError("None of its values is finite.")
        omega = np.full(int(index[-1]) + 1, np.nan)
        omega[index[usable].astype(int)] = _OMEGA_PER_M * values[usable]
        known = np.isfinite(omega)
        return cls(pair, frequency[0], step, np.nan_to_num(omega), known, hubble_constant)

    @property
    def frequencies(self) -> Floats:
        return self.start + self.step * np.arange(self.known.size)

    @property
    def span(self) -> tuple[float, float]:
        """The lowest and the highest frequency at which it is known."""
        first, last = self.start + self.step * np.flatnonzero(self.known)[[0, -1]]
        return first, last

    def covers(self, frequency: Floats, width: float) -> Bools:
        """Say which of the data's bins, of this width in Hz, have a part in which it is known."""
        return self._sum_in_bins(self.known, frequency, width) > _LEAST_COVER

    def mean_in_bins(self, values: Floats, frequency: Floats, width: float) -> Floats:
        """Average values at its own frequencies over the known part of each of the data's bins."""
        known_part = self._sum_in_bins(self.known, frequency, width)
        total = self._sum_in_bins(values, frequency, width)
        covered = known_part > _LEAST_COVER
        return np.divide(total, known_part, out=np.zeros_like(total), where=covered)

    def _sum_in_bins(self, values: Floats | Bools, frequency: Floats, width: float) -> Floats:
        """Return the integral of the values over each of the data's bins, over the bin's width."""
        place = (frequency - self.start) / self.step + 0.5  # in rows, from the first's lower edge
        rows_per_bin = width / self.step
        if rows_per_bin < 1.001:
            row = np.floor(place).astype(int)
            inside = (row >= 0) & (row < values.size)
            return np.where(inside, values.take(row, mode="clip"), 0.0)
        edges = np.arange(values.size + 1)
        cumulative = np.append(0, np.cumsum(values))
        up_to_start = np.interp(place - rows_per_bin / 2, edges, cumulative)
        up_to_end = np.interp(place + rows_per_bin / 2, edges, cumulative)
        return (up_to_end - up_to_start) / rows_per_bin


def read_matlab(file: Path, hubble_constant: float) -> list[Magnetometers]:
    """Read each struct that is named after a baseline, such as `hl`."""
    from scipy.io import loadmat

    data = read_bytes(file, "magnetic spectrum", MAX_TABLE_BYTES)
    try:
        contents = loadmat(io.BytesIO(data), simplify_cells=True)
    # SciPy raises many kinds, for files that are damaged or not MATLAB's.
    except Exception as error:
        raise StochpeError(
            f"{file} cannot be read as a MATLAB file: {error}. Save it with -v7. For text, name "
            'its baseline: file = { H1L1 = "PATH" }.'
        ) from None
    spectra = []
    for name, struct in contents.items():
        if pair := match_baseline(name, DETECTORS.values()):
            with context(f"{file}: {name}"):
                spectra.append(_from_struct(struct, pair.in_standard_order(), hubble_constant))
    if not spectra:
        raise StochpeError(f"{file} has no struct that is named after a baseline, such as hl.")
    return spectra


def _from_struct(struct: Any, pair: Baseline, hubble_constant: float) -> Magnetometers:
    try:
        frequency, values = np.array([np.ravel(struct[key]) for key in _MATLAB_FIELDS], complex)
    except (LookupError, TypeError, ValueError):
        raise StochpeError(f"It needs {' and '.join(_MATLAB_FIELDS)}, of one length.") from None
    return Magnetometers.of(pair, frequency.real, values.real, hubble_constant)


def read_text_spectrum(
    file: Path, pair: Baseline, hubble_constant: float, column: ColumnChoice, remarks: Remarks
) -> Magnetometers:
    """Read f and M. Of several columns, M is the one that is titled so, or with the baseline."""
    columns = read_columns(file, "magnetic spectrum", "frequency in Hz, M", MAX_FREQUENCIES)
    columns, axis, frequency = columns.along_frequency()
    columns.table.require(np.diff(frequency, prepend=-1) > 0, "this frequency is given twice.")

    taken = [axis]
    if column is None:
        others = _of_other_baselines(columns, pair)
        if 0 < len(others) == columns.width - 1:
            raise StochpeError(
                f"{file} is given for {pair.name}, but holds {columns.listed(others)}. Check it."
            )
        taken += others
    chosen = columns.choose(column, taken, _M_ITSELF)

    title = columns.titles[chosen]
    if columns.named(FREQUENCY) and re.search(_NOT_M, columns.name(chosen)):
        raise StochpeError(
            f"{file}: its column '{title}' is not M, the real part of the magnetometers' "
            "cross-spectrum after the isotropic search's filter. Give that, and title it M."
        )
    if scale := SCALE.search(title.lower()):
        remarks.note([scaled_magnetic_column(file, title, scale[0])])
    with context(file):
        return Magnetometers.of(pair, frequency, columns.numbers(chosen), hubble_constant)


def _of_other_baselines(columns: Columns, pair: Baseline) -> list[int]:
    """Return the columns whose titles name some baseline but this."""
    baselines = [baseline_in_name(title) for title in columns.titles]
    return [
        column
        for column, baseline in enumerate(baselines)
        if baseline and baseline.in_standard_order() != pair
    ]

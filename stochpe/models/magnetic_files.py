"""The magnetometers' spectra, from the LVK's MATLAB file or from text."""

import io
import re
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from stochpe.arrays import Bools, Floats
from stochpe.caveats import Remarks
from stochpe.errors import StochpeError
from stochpe.files.columns import FREQUENCY, SCALE, ColumnChoice, read_columns
from stochpe.files.settings import context
from stochpe.files.tables import MAX_TABLE_BYTES
from stochpe.files.text import read_bytes
from stochpe.limits import MAX_FREQUENCIES
from stochpe.physics.detectors import DETECTORS, Baseline
from stochpe.physics.naming import baseline_in_name, match_baseline
from stochpe.physics.overlap import overlap
from stochpe.physics.templates import power_per_omega

_UNIT = 1e-46
#: A bin is covered if the file has this part of it.
_SOME = 0.1
_FIELDS = ("frequencies", "ptEst_mag")
_M_ITSELF = r"m(\(f\))?|ptest\w*|re(al)?(\W.*|_.*)?"
_NOT_M = r"^\||(?<![a-z])(im(ag\w*)?|abs|magnitude|modulus|phase|coh\w*|sigma|[ap]sd)(?![a-z])"


@dataclass(frozen=True, eq=False)
class Magnetometers:
    """One baseline's CSD for κ = 1 and β = 0, in even bins. It is 0 where it is not `known`."""

    pair: Baseline
    start: float
    step: float
    csd: Floats
    known: Bools

    @classmethod
    def of(
        cls, pair: Baseline, frequency: Floats, values: Floats, hubble_constant: float
    ) -> "Magnetometers":
        """Take M. It has poles where the overlap is zero, and the CSD has none."""
        order = np.argsort(frequency)
        frequency, values = frequency[order], values[order]
        gaps = np.diff(frequency)
        if not (gaps.size and (gaps > 0).all() and 0 <= frequency[0] < frequency[-1] < np.inf):
            raise StochpeError("It needs two or more frequencies from 0 Hz up, each once.")
        index = np.append(0, np.cumsum(np.rint(gaps / np.quantile(gaps, 0.5, method="lower"))))
        step = (frequency[-1] - frequency[0]) / index[-1]
        even = frequency[0] + step * index
        if abs(even - frequency).max() > step / 4 or index[-1] >= MAX_FREQUENCIES:
            raise StochpeError("Its frequencies must be evenly spaced, apart from any gaps.")
        if not (rows := np.isfinite(values) & (even > 0)).any():
            raise StochpeError("None of its values is finite.")
        unit = (
            power_per_omega(even[rows], hubble_constant) * overlap(pair, even[rows], 0)[:, 0].real
        )
        csd = np.full(int(index[-1]) + 1, np.nan)
        csd[index[rows].astype(int)] = _UNIT * values[rows] * unit
        return cls(pair, frequency[0], step, np.nan_to_num(csd), np.isfinite(csd))

    @property
    def span(self) -> tuple[float, float]:
        """The lowest and the highest frequency at which it is known."""
        first, last = self.start + self.step * np.flatnonzero(self.known)[[0, -1]]
        return first, last

    def in_bins(self, frequency: Floats, width: float) -> tuple[Floats, Bools]:
        """Return the mean over the known part of each bin, and whether the bin has such a part."""
        place = (frequency - self.start) / self.step + 0.5
        if width < 1.001 * self.step:
            row = np.floor(place).astype(int)
            known = (row >= 0) & (row < self.csd.size) & self.known.take(row, mode="clip")
            return self.csd.take(row, mode="clip") * known, known
        ends, edges = (
            place + np.array([[-0.5], [0.5]]) * width / self.step,
            np.arange(self.csd.size + 1),
        )
        total, rows = (
            np.diff(np.interp(ends, edges, np.append(0, np.cumsum(one))), axis=0)[0]
            for one in (self.csd, self.known)
        )
        known = rows > _SOME * width / self.step
        return np.divide(total, rows, out=np.zeros_like(total), where=known), known


def read_text_spectrum(
    file: Path, pair: Baseline, hubble_constant: float, column: ColumnChoice, remarks: Remarks
) -> Magnetometers:
    """Read f and M. Of several columns, M is the one that is titled so, or with the baseline."""
    columns = read_columns(file, "magnetic spectrum", "frequency in Hz, M", MAX_FREQUENCIES)
    columns, axis, frequency = columns.along_frequency()
    columns.table.require(np.diff(frequency, prepend=-1) > 0, "this frequency is given twice.")
    named = [baseline_in_name(title) for title in columns.titles]
    others = [n for n, one in enumerate(named) if one and one.in_standard_order() != pair]
    if column is None and 0 < len(others) == columns.width - 1:
        raise StochpeError(
            f"{file} is given for {pair.name}, but holds {columns.listed(others)}. Check it."
        )
    chosen = columns.choose(column, [axis, *others * (column is None)], _M_ITSELF)
    title = columns.titles[chosen]
    if columns.named(FREQUENCY) and re.search(_NOT_M, columns.name(chosen)):
        raise StochpeError(
            f"{file}: its column '{title}' is not M, the real part of the magnetometers' "
            "cross-spectrum after the isotropic search's filter. Give that, and title it M."
        )
    if scale := SCALE.search(title.lower()):
        remarks.doubt(
            "magnetic-units",
            f"The title '{title}' in {file} mentions {scale[0]}, but the column is read as plain "
            "M. If it is scaled, the product of two kappas is wrong by as much: convert it.",
        )
    with context(file):
        return Magnetometers.of(pair, frequency, columns.numbers(chosen), hubble_constant)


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
    found = []
    for name, struct in contents.items():
        if pair := match_baseline(name, DETECTORS.values()):
            with context(f"{file}: {name}"):
                try:
                    frequency, values = np.array(
                        [np.ravel(struct[key]) for key in _FIELDS], complex
                    )
                except (LookupError, TypeError, ValueError):
                    raise StochpeError(
                        f"It needs {' and '.join(_FIELDS)}, of one length."
                    ) from None
                pair = pair.in_standard_order()
                found.append(Magnetometers.of(pair, frequency.real, values.real, hubble_constant))
    if not found:
        raise StochpeError(f"{file} has no struct that is named after a baseline, such as hl.")
    return found

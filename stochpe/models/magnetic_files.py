"""The magnetometers' spectra, from the LVK's MATLAB file or from text."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np

from stochpe.arrays import Bools, Floats
from stochpe.errors import StochpeError
from stochpe.files.settings import context
from stochpe.files.tables import MAX_TABLE_BYTES, read_table
from stochpe.limits import MAX_FREQUENCIES
from stochpe.physics.detectors import DETECTORS, Baseline
from stochpe.physics.naming import match_baseline
from stochpe.physics.overlap import overlap
from stochpe.physics.templates import power_per_omega

_UNIT = 1e-46
#: A bin is covered if the file has this part of it.
_SOME = 0.1
_FIELDS = ("frequencies", "ptEst_mag")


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
        gaps = np.diff(frequency)
        if not (gaps.size and (gaps > 0).all() and 0 <= frequency[0] < frequency[-1] < np.inf):
            raise StochpeError("It needs two or more frequencies, which must rise.")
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


def read_text_spectrum(file: Path, pair: Baseline, hubble_constant: float) -> Magnetometers:
    table = read_table(file, "magnetic spectrum", ("frequency in Hz", "M"), MAX_FREQUENCIES)
    frequency, values = table.values.T
    table.require(np.diff(frequency, prepend=-1) > 0, "the frequencies must rise.")
    with context(file):
        return Magnetometers.of(pair, frequency, values, hubble_constant)


def read_matlab(file: Path, hubble_constant: float) -> list[Magnetometers]:
    """Read each struct that is named after a baseline, such as `hl`."""
    from scipy.io import loadmat

    try:
        if file.stat().st_size > MAX_TABLE_BYTES:
            raise ValueError(f"it is larger than {MAX_TABLE_BYTES:,} bytes")
        contents = loadmat(file, appendmat=False, simplify_cells=True)
    except (
        Exception
    ) as error:  # SciPy raises many kinds, for files that are damaged or not MATLAB's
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

"""A spectrum from a table, which may hold Ω_GW or say that it holds a strain."""

import re
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from stochpe.arrays import Floats
from stochpe.caveats import Caveat, Remarks
from stochpe.errors import StochpeError
from stochpe.files.columns import FREQUENCY, ColumnChoice, Columns, read_columns
from stochpe.limits import MAX_FREQUENCIES

_OMEGA = r"omega|ω"
_OMEGA_ITSELF = rf"(h_?0?\^?2[ *_]?)?({_OMEGA})(_?gw)?(\(f\))?([ *_]?h_?0?\^?2)?"
_OF_OMEGA = r"sqrt|√|(\^|\*\*)\(?-?[\d.]|[²³]|[/*] ?\(?f(?![a-z])|^f ?\*|^1/"
#: The titles of other quantities y, each with the a and b for which Ω ∝ f^a y^b.
_STRAINS = {
    r"h_?c(\(f\))?(\^2|\*\*2|²)": (2, 1),
    r"h_?c(?![a-z])|.*char\w*[ _.]*(strain|amp)": (2, 2),
    r"sqrt|√|.*(?<![a-z])asd|.*amplitude.spectral|.*/(sqrt|√|rt)": (3, 2),
    r"s_?(h|gw)(?![a-z])|h\(f\)$|.*(?<![a-z])psd|.*strain.power|.*power.spectral": (3, 1),
}
_NOT_OMEGA = re.compile(r"strain|(?<![a-z])(s_h|h_c|[ap]sd|flux|de/df)(?![a-z])|\[1/hz\]")
#: No background's Ω is below this at its highest. A strain's power is.
_LEAST_OMEGA = 1e-35


@dataclass(frozen=True, eq=False)
class TabulatedSpectrum:
    """Ω from a table: a power law between rows, or a straight line next to a zero."""

    file: Path
    frequencies: Floats
    omega: Floats
    caveats: tuple[Caveat, ...] = ()

    def __call__(self, frequency: Floats) -> Floats:
        low, high = self.frequencies[[0, -1]]
        # A table of logarithms gives its ends back only to within their rounding.
        if frequency.min() < low * (1 - 1e-6) or frequency.max() > high * (1 + 1e-6):
            raise StochpeError(
                f"The spectrum {self.file} covers {low:g} to {high:g} Hz, but the band and the "
                f"reference frequency need {frequency.min():g} to {frequency.max():g} Hz. "
                "Extend the table (zeros will do), or narrow the band."
            )
        positive = (self.omega > 0) & (self.frequencies > 0)
        log_omega = np.log(np.where(positive, self.omega, 1.0))
        log_frequencies = np.log(np.maximum(self.frequencies, np.finfo(float).tiny))
        curved = np.exp(np.interp(np.log(frequency), log_frequencies, log_omega))
        beside_zero = np.interp(frequency, self.frequencies, ~positive) > 0
        return np.where(beside_zero, np.interp(frequency, self.frequencies, self.omega), curved)


def read_spectrum(file: Path, column: ColumnChoice = None) -> TabulatedSpectrum:
    columns = read_columns(file, "spectrum", "frequency in Hz, Omega", MAX_FREQUENCIES)
    columns, axis, frequencies = columns.along_frequency()
    chosen = columns.choose(column, [axis], _OMEGA_ITSELF)
    table, values = columns.table, columns.numbers(chosen)
    # A formula that is tabulated from 0 Hz may have no value there.
    undefined = (frequencies == 0) & ~np.isfinite(values) & (values.size > 1)
    table.require(np.isfinite(values) | undefined, "the values must be finite.")
    table.require(np.diff(frequencies, prepend=-1) > 0, "this frequency is given twice.")
    table.require(
        (values >= 0) | undefined,
        "Omega cannot be negative. If these are logarithms, title them log10(f) and log10(Omega).",
    )
    frequencies, values = frequencies[~undefined], values[~undefined]
    remarks = Remarks()
    omega = _as_omega(frequencies, values, columns, chosen, remarks)
    return TabulatedSpectrum(file, frequencies, omega, tuple(remarks.caveats))


def _as_omega(
    frequencies: Floats, values: Floats, columns: Columns, chosen: int, remarks: Remarks
) -> Floats:
    """Convert a column that is titled as a strain, and doubt one that only seems to be."""
    title = columns.titles[chosen] if columns.named(FREQUENCY) else ""
    if re.search(_OMEGA, title.lower()):
        if re.search(_OF_OMEGA, re.sub(r"h_?0?(\^2|\*\*2|²)", "", columns.name(chosen))):
            raise StochpeError(
                f"{columns.path}: its column '{title}' is a function of Omega. Give Omega itself, "
                "and title it so."
            )
        return values
    for pattern, (of_frequency, of_value) in _STRAINS.items():
        if title and re.match(pattern, columns.name(chosen)):
            remarks.doubt(
                "spectrum-column",
                f"The column '{title}' of {columns.path} is a strain and not Omega, so Omega is "
                f"taken to go as f^{of_frequency} times {'its square' if of_value == 2 else 'it'}. "
                "If the column is Omega itself, the spectrum is wrong: title it Omega.",
            )
            return frequencies**of_frequency * values**of_value
    heading = columns.heading.lower()
    described = title.lower() or ("" if re.search(_OMEGA, heading) else heading)
    if mention := _NOT_OMEGA.search(described):
        sign = f"its heading mentions '{mention[0]}'"
    elif 0 < values.max() < _LEAST_OMEGA:
        sign = f"it is at most {values.max():.1g}, as a strain's power is"
    else:
        return values
    remarks.doubt(
        "spectrum-column",
        f"The spectrum {columns.path} is read as Omega, but {sign}. Omega goes as f^3 S_h, or "
        "f^2 h_c^2, so the slope may be far off. Title the columns f and Omega, S_h or h_c.",
    )
    return values

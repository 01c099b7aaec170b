"""Spectra from tables: Ω_GW against frequency, and C_ℓ against ℓ.

A column that is titled as some other form of the quantity, such as a strain or D_ℓ, is converted,
with a warning that says how.
"""

import re
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from stochpe.arrays import Floats
from stochpe.diagnostics import files as diagnostics
from stochpe.diagnostics.register import Caveat, Remarks
from stochpe.errors import StochpeError
from stochpe.io.columns import ELL, FREQUENCY, SCALE, ColumnChoice, Columns, read_columns
from stochpe.io.tables import is_fits
from stochpe.limits import MAX_FIELD_LMAX, MAX_FREQUENCIES

# The titles of a table of Ω.
_OMEGA = r"omega|ω"
_OMEGA_ITSELF = rf"(h_?0?\^?2[ *_]?)?({_OMEGA})(_?gw)?(\(f\))?([ *_]?h_?0?\^?2)?"
_H_SQUARED = r"h_?0?(\^2|\*\*2|²)"
_FUNCTION_OF_OMEGA = r"sqrt|√|(\^|\*\*)\(?-?[\d.]|[²³]|[/*] ?\(?f(?![a-z])|^f ?\*|^1/"
#: The titles of other quantities y, each with the a and b for which Ω ∝ f^a y^b.
_STRAINS = {
    r"h_?c(\(f\))?(\^2|\*\*2|²)": (2, 1),
    r"h_?c(?![a-z])|.*char\w*[ _.]*(strain|amp)": (2, 2),
    r"sqrt|√|.*(?<![a-z])asd|.*amplitude.spectral|.*/(sqrt|√|rt)": (3, 2),
    r"s_?(h|gw)(?![a-z])|h\(f\)$|.*(?<![a-z])psd|.*strain.power|.*power.spectral": (3, 1),
}
_NOT_OMEGA = re.compile(r"strain|(?<![a-z])(s_h|h_c|[ap]sd|flux|de/df)(?![a-z])|\[1/hz\]")

# The titles of a table of C_ℓ. From `_FACTORS` on, these match what `_compact` leaves of one.
_C_ELL = r"c_?(l|ell|ℓ)s?"
_D_ELL = r"d_?(l|ell|ℓ)(?![a-z])"
_FACTORS = {
    "l(l+1)": lambda ell: ell * (ell + 1),
    "(2l+1)": lambda ell: 2 * ell + 1,
    "(l+1/2)": lambda ell: ell + 0.5,
}
_DIVISOR = r"(?:/\(?([24])pi\)?)?"
#: Its groups are one of `_FACTORS`, and the 2 or 4 of any 2π or 4π before or after the C_ℓ.
_KNOWN_FACTOR = re.compile(rf"({'|'.join(map(re.escape, _FACTORS))}){_DIVISOR}cl\w*{_DIVISOR}")
_ANY_FACTOR = re.compile(r"l\+1|l\^2|^lcl|/\(?[24]pi")
#: One of its two groups is what stands under the root.
_ROOT = re.compile(r"(?:sqrt|√)\(?(.*?cl.*?)\)?|\(?(.*?cl.*?)\)?\^\(?(?:1/2|0?\.5|½)\)?")
_MOST_MULTIPOLES = 100_000


@dataclass(frozen=True, eq=False)
class TabulatedSpectrum:
    """Ω from a table: a power law between rows, or a straight line next to a zero."""

    file: Path
    #: In Hz, rising.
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
        straight = np.interp(frequency, self.frequencies, self.omega)
        beside_zero = np.interp(frequency, self.frequencies, ~positive) > 0
        return np.where(beside_zero, straight, curved)


def read_spectrum(file: Path, column: ColumnChoice = None) -> TabulatedSpectrum:
    """Read a table of Ω_GW, or of a strain that is titled so, against frequency."""
    columns = read_columns(file, "spectrum", "frequency in Hz, Omega", MAX_FREQUENCIES)
    columns, axis, frequencies = columns.along_frequency()
    chosen = columns.choose(column, [axis], _OMEGA_ITSELF)
    values = columns.numbers(chosen)

    # A formula that is tabulated from 0 Hz may have no value there.
    undefined = (frequencies == 0) & ~np.isfinite(values) & (values.size > 1)
    table = columns.table
    table.require(np.isfinite(values) | undefined, "the values must be finite.")
    table.require(np.diff(frequencies, prepend=-1) > 0, "this frequency is given twice.")
    table.require(
        (values >= 0) | undefined,
        "Omega cannot be negative. If these are logarithms, title them log10(f) and log10(Omega).",
    )
    frequencies = frequencies[~undefined]
    omega, caveats = _as_omega(frequencies, values[~undefined], columns, chosen)
    return TabulatedSpectrum(file, frequencies, omega, tuple(caveats))


def _as_omega(
    frequencies: Floats, values: Floats, columns: Columns, chosen: int
) -> tuple[Floats, list[Caveat]]:
    """Convert a column that is titled as a strain, and doubt one that only seems to be."""
    # Titles that name no frequency may be the words of a comment.
    title = columns.titles[chosen] if columns.named(FREQUENCY) else ""
    name = columns.name(chosen)
    if re.search(_OMEGA, title.lower()):
        if re.search(_FUNCTION_OF_OMEGA, re.sub(_H_SQUARED, "", name)):
            raise StochpeError(
                f"{columns.path}: its column '{title}' is a function of Omega. Give Omega itself, "
                "and title it so."
            )
        return values, []

    for pattern, (frequency_power, strain_power) in _STRAINS.items():
        if title and re.match(pattern, name):
            caveat = diagnostics.strain_converted_to_omega(
                columns.path, title, frequency_power, strain_power
            )
            return frequencies**frequency_power * values**strain_power, [caveat]

    description = title.lower()
    if not description and not re.search(_OMEGA, columns.heading.lower()):
        description = columns.heading.lower()
    mention = _NOT_OMEGA.search(description)
    other_quantity = mention[0] if mention else None
    return values, diagnostics.about_omega_column(columns.path, values, other_quantity)


def read_power(file: Path, column: ColumnChoice, remarks: Remarks) -> tuple[int, Floats]:
    """Return the first ℓ of a table, and C_ℓ from ℓ = 0 up, which is zero below that."""
    columns = read_columns(file, "table of C_l", "l, C_l", _MOST_MULTIPOLES, ELL)
    table = columns.table
    axis = columns.named(ELL)[:1]
    if not axis and (columns.width == 1 or is_fits(file)):  # as healpy has them
        ell = np.arange(len(table.values), dtype=np.float64)
    else:
        axis = axis or [0]
        ell = columns.numbers(axis[0])
    chosen = columns.choose(column, axis, _C_ELL)
    values = columns.numbers(chosen)
    table.require(np.isfinite(ell) & np.isfinite(values), "the values must be finite.")
    table.require((ell % 1 == 0) & (ell >= 0), "l must be a whole number, from 0 up.")
    table.require(values >= 0, "C_l cannot be negative.")
    power = _as_power(ell, values, columns, chosen, remarks)

    order = np.argsort(ell, kind="stable")
    follows_on = np.empty(ell.size, bool)
    follows_on[order] = np.diff(ell[order], prepend=ell.min() - 1) == 1
    table.require(follows_on, "every l in the table's range needs one row.")
    first_ell = ell[np.isfinite(power)].min(initial=np.inf)
    if first_ell > MAX_FIELD_LMAX:
        raise StochpeError(f"{file}: a field must start by l = {MAX_FIELD_LMAX}. Extend the table.")
    from_first = power[order][ell[order] >= first_ell]
    return int(first_ell), np.pad(from_first, (int(first_ell), 0))


def _as_power(
    ell: Floats, values: Floats, columns: Columns, chosen: int, remarks: Remarks
) -> Floats:
    """Undo what the title, or else the heading, says was done to C_ℓ.

    A factor of ℓ(ℓ+1) leaves nothing of ℓ = 0, where the result is then NaN.
    """
    title = columns.titles[chosen]
    if scale := SCALE.search(title.lower()):
        remarks.note([diagnostics.scaled_power_column(columns.path, title, scale[0])])
    if re.fullmatch(_C_ELL, columns.name(chosen)):
        return values

    formula = "l(l+1)cl/2pi" if re.match(_D_ELL, columns.name(chosen)) else _compact(title)
    root = _ROOT.fullmatch(formula)
    if root:
        formula = root[1] or root[2]
    if root or _ANY_FACTOR.search(formula):
        scaled = _KNOWN_FACTOR.fullmatch(formula)
        if not scaled and formula != "cl":
            raise StochpeError(
                f"{columns.path}: the title '{title}' gives C_l a factor or a power in a form that "
                "is not known. Give C_l itself, and title the columns l and C_l."
            )
    else:
        scaled = _factor_in_heading(columns, remarks)
        if not scaled:
            return values

    power = values**2 if root else values
    factor_name = ""
    if scaled:
        factor_name, factor = _factor_of(scaled, ell)
        power = np.divide(power, factor, out=np.full(ell.size, np.nan), where=factor > 0)
    remarks.note([diagnostics.column_converted_to_power(columns.path, bool(root), factor_name)])
    return power


def _factor_of(scaled: re.Match[str], ell: Floats) -> tuple[str, Floats]:
    """Return the name and the values of what `_KNOWN_FACTOR` has matched."""
    name = scaled[1]
    factor = _FACTORS[name](ell)
    divisor = scaled[2] or scaled[3]
    if not divisor:
        return name, factor
    return f"{name}/{divisor}pi", factor / (int(divisor) * np.pi)


def _factor_in_heading(columns: Columns, remarks: Remarks) -> re.Match[str] | None:
    """Find the factor of a heading such as "dimensionless [l(l+1)/2pi] C_l", as CLASS writes it."""
    heading = _compact(columns.heading)
    if scaled := _KNOWN_FACTOR.search(heading):
        formula_goes_on = heading[scaled.end() :].startswith(("=", "~", "∝", "^", ")", "/"))
        if not formula_goes_on and not re.search(r"sqrt|√", heading):
            return scaled
    if "l(l+1)" in heading:
        remarks.note([diagnostics.factor_left_in_power(columns.path)])
    return None


def _compact(text: str) -> str:
    """Write "[$\\ell(\\ell+1)/2\\pi$] C_\\ell" as "l(l+1)/2picl"."""
    text = text.lower().replace("**", "^").replace("π", "pi").replace("²", "^2")
    text = re.sub(r"np\.|math\.|\(f\)|\^\{?[a-z]+\}?", "", text)
    text = re.sub(r"ell|ℓ", "l", text)
    return re.sub(r"[ \t*_$\\{}\[\]]", "", text)

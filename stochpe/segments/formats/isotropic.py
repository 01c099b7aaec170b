"""The isotropic search's spectra: text columns f, C(f) and σ(f), in units of Ω_GW.

Their likelihood ratio is Σ (ΩC − Ω²/2) / σ². With a(f) the CSD that Ω = 1 gives, one segment with
the CSD aC and the weight 1 / (2a²σ²) has the same, so they take the same path as any other data.
"""

import os
import re
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

import numpy as np

from stochpe.arrays import Bools, Floats, Ints
from stochpe.diagnostics import inputs as warnings
from stochpe.diagnostics.register import Remarks
from stochpe.errors import StochpeError
from stochpe.io.columns import FREQUENCY, SCALE, Columns, parse_columns, read_columns, split_cells
from stochpe.io.tables import (
    NUMPY_MARK,
    content_lines,
    is_number,
    lines_above,
    split_fields,
    table_text,
    title_rows,
)
from stochpe.io.text import ZIP_MARK, decode, read_head
from stochpe.limits import MAX_FREQUENCIES
from stochpe.physics.detectors import DETECTORS, baseline_in_name, match_baseline
from stochpe.physics.grid import Grid
from stochpe.physics.intervals import EARLIEST_GPS
from stochpe.physics.sidereal import SIDEREAL_DAY, stand_in_times
from stochpe.physics.units import power_per_omega
from stochpe.response.overlap import overlap
from stochpe.segments.source import Header, Scan, Segments

NAME = "isotropic spectrum"
#: The H₀ of the collaborations' published spectra, in km/s/Mpc.
_USUAL_HUBBLE_CONSTANT = 67.9
#: No search has a sigma in Ω this small, and no strain noise is this large.
_LEAST_SIGMA = 1e-18
_SIGMA = r"_?(?:sigma|σ|std|stdev|err|error)(?:_\w+)?(?:\(f\))?"
_SQUARED = rf"(?:{_SIGMA}(?:\^2|\*\*2|²)(?:\(f\))?|var(?:iance)?(?:_\w+)?(?:\(\w\))?)"
_SOME_ERROR = f"{_SIGMA}|var|unc|delta|^(d.|sd)$"
_ESTIMATE = r"(c|y|omega|ω|cc|point[ _]?est\w*|pt_?est\w*|estimate)(_\w+)?(\(f\))?$"
_NO_ESTIMATE = r"\||(im(ag\w*)?|abs|snr|coh\w*)(?![a-z])|.*/ ?(sigma|σ)"
#: The titles of a column that is 1 in a bin to use, and of one that is 1 in a bin to leave out.
_KEEPS = r"(freq\w*[ _])?(mask|use|used|keep|good|valid|include\w*)$"
_DROPS = r"(is_)?(notch\w*|bad|veto\w*|exclude\w*|masked|drop\w*)$"
_STATED_HUBBLE_CONSTANT = re.compile(r"h_?0 *(?:=|:|of) *(\d\d+(?:\.\d+)?)")
_EXPECTED = "f, C(f), sigma(f)"
_HEAD_BYTES = 20_000
#: A larger array is not opened to see whether it is a spectrum.
_MOST_BYTES_TRIED = 100_000_000
_NO_MEASUREMENT = re.compile(
    r"(?<![a-z])([ap]sd\d?|orf|gamma|overlap|start|stop|end|high)(?![a-z])"
)


@dataclass(frozen=True, eq=False)
class IsotropicSpectrum:
    header: Header
    path: str
    times: Floats

    def read(self, rows: Ints, bins: slice) -> Iterator[Segments]:
        columns = read_columns(self.path, "spectrum", _EXPECTED, MAX_FREQUENCIES)
        grid, estimate, sigma = _read(columns, Remarks())
        frequency = grid.frequencies[bins]
        with np.errstate(all="ignore"):
            unit = power_per_omega(frequency, self.header.details["hubble_constant"])
            unit *= overlap(self.header.baseline, frequency, 0)[:, 0].real
            csd, weight = unit * estimate[bins], 1 / (2 * (unit * sigma[bins]) ** 2)
        yield Segments(csd[np.newaxis].astype(np.complex128), weight[np.newaxis])


class _Layout(NamedTuple):
    """The numbers of a table's columns, other than that of the frequency."""

    estimate: int
    sigma: int
    flag: int | None = None


def recognises(path: str, head: bytes) -> bool:
    """Look for rows of three numbers. Reading reports any row that is otherwise."""
    text = decode(head)
    rows = [split_fields(line) for _, line in content_lines(text[:_HEAD_BYTES])]
    numeric = sum(len(row) == 3 and all(map(is_number, row)) for row in rows)
    return "\0" not in text and numeric >= max(2, len(rows) / 4)


def recognises_other_form(path: str) -> bool:
    """Look for a spectrum that has further columns, or is compressed, or is NumPy's."""
    columns = _first_rows(path)
    return bool(columns and not _holds_times(columns) and _find_layout(columns))


def _first_rows(path: str) -> Columns | None:
    """Return the start of a file that is mostly a table, less any rows that do not fit it."""
    try:
        head = read_head(path, NAME, _HEAD_BYTES)
        if not head.startswith((NUMPY_MARK, ZIP_MARK)):
            text = decode(head)
        else:
            text = table_text(path, NAME, _MOST_BYTES_TRIED)[:_HEAD_BYTES]
        rows = {line: split_cells(line) for _, line in content_lines(text)}
        counts = {line: sum(map(is_number, cells)) for line, cells in rows.items()}
        counts = {line: n for line, n in counts.items() if n and is_number(rows[line][0])} or counts
        [(usual, _)] = Counter(filter(None, counts.values())).most_common(1) or [(0, 0)]
        fitting = [line for line, count in counts.items() if count == usual > 1]
        if "\0" in text or len(fitting) < max(2, len(rows) / 4):
            return None
        heading = [f"# {line}" for line in lines_above(text)]
        # The last row may have been cut short.
        return parse_columns("\n".join(heading + fitting[:-1]), path, _EXPECTED, MAX_FREQUENCIES)
    except StochpeError:
        return None


def why_not_data(paths: Sequence[str]) -> str | None:
    """Say what to export, if one of the first of these files is some other table."""
    for path in filter(os.path.isfile, paths[:10]):
        head = read_head(path, "input", _HEAD_BYTES)  # which refuses one that cannot be unpacked
        if not head.strip():
            return f"{path} is empty. Export it again."
        first = next((line for _, line in content_lines(head.decode(errors="replace"))), "")
        if len(cells := split_fields(first.lower())) > 2 and FREQUENCY.match(cells[0]):
            read_columns(path, "spectrum", _EXPECTED, MAX_FREQUENCIES)  # which names any fault
        if columns := _first_rows(path):
            return (
                f"{path} is a table with {columns.width} columns of numbers, and no data that "
                "stochpe knows. If it is an isotropic spectrum, export exactly three: f, the real "
                "part of C(f), and sigma(f), in units of Omega. Or title those f, C and sigma."
            )
    return None


def open_sources(path: str, scan: Scan) -> list[IsotropicSpectrum]:
    remarks = Remarks()
    columns = read_columns(path, "spectrum", _EXPECTED, MAX_FREQUENCIES)
    grid, _, _ = _read(columns, remarks)
    named = baseline_in_name(Path(path).stem)
    flag = match_baseline(scan.options.baseline or "", DETECTORS.values())
    # These spectra are real, so the detectors' order does not matter.
    agree = named and flag and named.in_standard_order() == flag.in_standard_order()
    baseline, note = scan.baseline(flag if agree else named, "its name")
    hubble_constant = scan.take("hubble_constant") or _USUAL_HUBBLE_CONSTANT
    _doubt_hubble_constant(columns, hubble_constant, remarks)
    assumptions = (
        note,
        *remarks.assumptions,
        f"C and sigma are in units of Omega for H0 = {hubble_constant:g} (--hubble-constant)",
    )
    header = Header(
        NAME,
        path,
        "isotropic",
        baseline,
        grid,
        SIDEREAL_DAY,
        whole_rows=True,
        assumptions=assumptions,
        caveats=tuple(remarks.caveats),
        details={"hubble_constant": hubble_constant},
    )
    return [IsotropicSpectrum(header, path, stand_in_times(np.zeros(1)))]


def _read(columns: Columns, remarks: Remarks) -> tuple[Grid, Floats, Floats]:
    """Return the bins, and C and sigma in each. Sigma is infinite in a bin that has no data."""
    _refuse_other_tables(columns)
    if (layout := _find_layout(columns)) is None:
        raise StochpeError(f"Its columns do not say which are {_EXPECTED}. Title them so.")
    if columns.named(FREQUENCY) and layout.estimate in columns.named(_NO_ESTIMATE):
        raise StochpeError(
            f"Its column '{columns.titles[layout.estimate]}' is not C(f), the real estimate in "
            "units of Omega. Give that, and title it C."
        )
    columns, _, frequency = columns.along_frequency()
    path, table = columns.path, columns.table
    _doubt_units(columns, remarks)
    table.require(np.diff(frequency, prepend=-1) > 0, "this frequency is given twice.")
    third = columns.numbers(layout.sigma)
    used = _used_rows(columns, layout.flag, remarks)
    table.require(~(third < 0) | ~used, "sigma is negative. The columns must be f, C, sigma.")
    title = columns.name(layout.sigma) if columns.named(FREQUENCY) else ""
    grid, index = Grid.through(frequency)
    estimate, sigma = np.zeros(grid.count), np.full(grid.count, np.inf)
    estimate[index[used]] = columns.numbers(layout.estimate)[used]
    sigma[index[used]] = _as_sigma(third[used], title, path, remarks)
    usable = (sigma > 0) & np.isfinite(sigma)
    if not usable.any():
        raise StochpeError("No row has a finite, positive sigma. The columns must be f, C, sigma.")
    if (typical := np.median(sigma[usable])) < _LEAST_SIGMA:
        raise StochpeError(
            f"Its third column is near {typical:.1g}, as strain noise is, so it is no sigma in "
            "units of Omega. Keep noise curves out of the inputs, and convert a CSD to Omega."
        )
    usable &= np.isfinite(estimate)
    remarks.note(warnings.about_smoothness(path, estimate[usable], sigma[usable]))
    return grid, estimate, sigma


def _find_layout(columns: Columns) -> _Layout | None:
    """Tell the columns apart by their titles or, if there are no others, by their places."""
    axis = columns.named(FREQUENCY)[:1]
    others = columns.candidates(axis or [0])
    flags = [n for n in others[2:] if np.isin(columns.table.values[:, n], (0, 1)).all()]
    if axis:
        titled_flags = [n for n in columns.named(f"{_KEEPS}|{_DROPS}") if len(others) > 2]
        errors = [n for n in others if re.search(_SOME_ERROR, columns.name(n))]
        flags = titled_flags or [n for n in flags if n not in errors]
        errors = [n for n in errors if columns.name(n) == "sigma"] or errors
        estimates = [n for n in columns.named(_ESTIMATE) if n in others and n not in errors]
        if len(estimates) == len(errors) == 1 and len(flags) <= 1:
            return _Layout(estimates[0], errors[0], *flags)
    values = [n for n in others if n not in flags]
    if len(values) != 2 or len(flags) > 1:
        return None
    # The words of a comment may pass for titles, but no sigma is negative.
    if axis and errors == values[:1] and not (columns.table.values[:, values[0]] < 0).any():
        values.reverse()
    return _Layout(values[0], values[1], *flags)


def _used_rows(columns: Columns, flag: int | None, remarks: Remarks) -> Bools:
    """Read a column of 1 and 0, as the O4a release has for the bins to use."""
    if flag is None:
        for titles in title_rows(columns.heading, columns.width + 1):
            if FREQUENCY.match(titles[0].lower()) and re.match(
                f"{_KEEPS}|{_DROPS}", titles[-1].lower()
            ):
                raise StochpeError(
                    f"Its column '{titles[-1]}' has no values. Fill it, or remove it."
                )
        return np.ones(len(columns.table.values), bool)
    values = columns.numbers(flag)
    columns.table.require(np.isin(values, (0, 1)), f"column {flag + 1} must be 1 or 0.")
    mark = 0 if flag in columns.named(_DROPS) else 1
    used = values == mark
    remarks.assume(f"column {flag + 1} of the spectrum is {mark} in each bin to use")
    remarks.note(warnings.about_spectrum_mask(columns.path, flag, mark, used.mean()))
    return used


def _holds_times(columns: Columns) -> bool:
    values = columns.table.values
    return bool(((values > EARLIEST_GPS) & (values < 2**31)).all(axis=0).any())


def _refuse_other_tables(columns: Columns) -> None:
    """Many tables have three columns. One that is no measurement must not become a detection."""
    first, *names = (columns.name(n) for n in range(columns.width))
    if _holds_times(columns):
        what = "it holds GPS times"
    elif (
        _names_columns(first)
        and not any(re.search(_SOME_ERROR, name) for name in names)
        and any(map(_NO_MEASUREMENT.search, names))
    ):
        what = f"its columns are titled {', '.join(columns.titles)}"
    else:
        return
    raise StochpeError(
        f"It is not a measured spectrum of f, C(f) and sigma(f): {what}. Keep it out of the inputs."
    )


def _names_columns(line: str) -> bool:
    """Tell titles from a comment of as many words."""
    return bool(re.match(r"(f|freq\w*|hz|low\w*|index|start)(\b|_)", line))


def _doubt_units(columns: Columns, remarks: Remarks) -> None:
    """A factor on both C and sigma changes every limit, and no test of the scatter can see it."""
    lines = [line.lstrip("\"'") for line in columns.heading.lower().split("\n")]
    lines = [line for line in lines if _names_columns(line) and "=" not in line]
    if columns.named(FREQUENCY):
        lines.append(" ".join(columns.titles).lower())
    for scale in filter(None, map(SCALE.search, lines)):
        remarks.note([warnings.scaled_spectrum(columns.path, scale[0])])


def _doubt_hubble_constant(columns: Columns, used: float, remarks: Remarks) -> None:
    stated = list(map(float, _STATED_HUBBLE_CONSTANT.findall(columns.heading.lower())))
    remarks.note(warnings.about_hubble_constant(columns.path, stated, used))


def _as_sigma(column: Floats, name: str, path: str, remarks: Remarks) -> Floats:
    """Undo what the column's title says was done to sigma."""
    title = name.replace(" ", "")
    multiple = re.fullmatch(rf"(\d+(?:\.\d+)?|two)[*x×·-]?{_SIGMA}", title)
    factor = float(multiple[1].replace("two", "2")) if multiple else 1.0
    with np.errstate(divide="ignore"):
        if factor not in (0, 1):
            sigma, how = column / factor, f"that column over {factor:g}"
        elif re.fullmatch(_SQUARED, title):
            sigma, how = np.sqrt(column), "that column's square root"
        elif re.fullmatch(rf"(1/|inv(erse)?_?){_SQUARED}|weights?", title):
            sigma, how = column**-0.5, "1 over that column's square root"
        elif re.fullmatch(rf"(1/|inv(erse)?_?){_SIGMA}", title):
            sigma, how = 1 / column, "1 over that column"
        else:
            return column
    remarks.note([warnings.converted_sigma(path, name, how)])
    return sigma

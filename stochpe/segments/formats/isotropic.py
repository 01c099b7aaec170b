"""The isotropic search's spectra: text columns f, C(f) and σ(f), in units of Ω_GW.

Their likelihood ratio is Σ (ΩC − Ω²/2) / σ². With a(f) the CSD that Ω = 1 gives, one segment with
the CSD aC and the weight 1 / (2a²σ²) has the same, so they take the same path as any other data.

Most of this module tells such a table from the many others that have three columns, and reads what
its titles say of them.
"""

import os
import re
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from stochpe.arrays import Bools, Floats, Ints
from stochpe.diagnostics.inputs import (
    about_hubble_constant,
    about_smoothness,
    about_spectrum_mask,
    converted_sigma,
    scaled_spectrum,
)
from stochpe.diagnostics.register import Remarks
from stochpe.errors import StochpeError
from stochpe.io import omega_file
from stochpe.io.columns import FREQUENCY, SCALE, Columns, parse_columns, split_cells
from stochpe.io.omega_file import About
from stochpe.io.tables import (
    MAX_HEADING_LENGTH,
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
from stochpe.physics.detectors import DETECTORS, Baseline, baseline_in_name, match_baseline
from stochpe.physics.grid import Grid
from stochpe.physics.intervals import EARLIEST_GPS
from stochpe.physics.sidereal import SIDEREAL_DAY, stand_in_times
from stochpe.physics.units import power_per_omega
from stochpe.response.overlap import overlap
from stochpe.segments.formats import read_back
from stochpe.segments.source import Header, InputScan, Segments

NAME = "isotropic spectrum"
_EXPECTED_COLUMNS = "f, C(f), sigma(f)"
#: The H₀ of the collaborations' published spectra, in km/s/Mpc.
_USUAL_HUBBLE_CONSTANT = 67.9
_STATED_HUBBLE_CONSTANT = re.compile(r"h_?0 *(?:=|:|of) *(\d\d+(?:\.\d+)?)")
#: No search has a sigma in Ω this small, and no strain noise is this large.
_LEAST_SIGMA = 1e-18
#: A file is recognised by this much of its text.
_HEAD_BYTES = 20_000
#: A larger array is not opened to see whether it is a spectrum.
_MOST_BYTES_TRIED = 100_000_000

# Patterns of the columns' titles, in lower case.
_SIGMA = r"_?(?:sigma|σ|std|stdev|err|error)(?:_\w+)?(?:\(f\))?"
_VARIANCE = rf"(?:{_SIGMA}(?:\^2|\*\*2|²)(?:\(f\))?|var(?:iance)?(?:_\w+)?(?:\(\w\))?)"
_ANY_ERROR = f"{_SIGMA}|var|unc|delta|^(d.|sd)$"
_ESTIMATE = r"(c|y|omega|ω|cc|point[ _]?est\w*|pt_?est\w*|estimate)(_\w+)?(\(f\))?$"
_NO_ESTIMATE = r"\||(im(ag\w*)?|abs|snr|coh\w*)(?![a-z])|.*/ ?(sigma|σ)"
_NO_MEASUREMENT = r"(?<![a-z])([ap]sd\d?|orf|gamma|overlap|start|stop|end|high)(?![a-z])"
#: Of a column that is 1 in a bin to use, and of one that is 1 in a bin to leave out.
_KEEPS = r"(freq\w*[ _])?(mask|use|used|keep|good|valid|include\w*)$"
_DROPS = r"(is_)?(notch\w*|bad|veto\w*|exclude\w*|masked|drop\w*)$"
_MASK = f"{_KEEPS}|{_DROPS}"


@dataclass(frozen=True, eq=False)
class IsotropicSource:
    """A whole run, as one segment."""

    header: Header
    path: str
    times: Floats

    def read(self, rows: Ints, bins: slice) -> Iterator[Segments]:
        columns, _ = _read_table(self.path)
        grid, estimate, sigma = _read_spectrum(columns, Remarks())
        frequency = grid.frequencies[bins]
        with np.errstate(all="ignore"):
            csd_per_omega = power_per_omega(frequency, self.header.details["hubble_constant"])
            csd_per_omega *= overlap(self.header.baseline, frequency, 0)[:, 0].real
            csd = csd_per_omega * estimate[bins]
            weight = 1 / (2 * (csd_per_omega * sigma[bins]) ** 2)
        yield Segments(csd[np.newaxis].astype(np.complex128), weight[np.newaxis])


def recognises(path: str, head: bytes) -> bool:
    """Look for rows of three numbers. Reading reports any row that is otherwise."""
    text = decode(head)
    rows = [split_fields(line) for _, line in content_lines(text[:_HEAD_BYTES])]
    rows_of_three = sum(len(row) == 3 and all(map(is_number, row)) for row in rows)
    return "\0" not in text and rows_of_three >= max(2, len(rows) / 4)


def open_sources(path: str, scan: InputScan) -> list[IsotropicSource]:
    remarks = Remarks()
    columns, about = _read_table(path)
    grid, _, _ = _read_spectrum(columns, remarks)

    if about:
        baseline, details = read_back.as_it_says(path, about, scan, remarks)
    else:
        baseline, details = _as_the_user_says(columns, scan, remarks)
    read_back.check_beside_others(path, about, baseline, scan, remarks)
    header = Header(
        format=NAME,
        label=path,
        kind="isotropic",
        baseline=baseline,
        grid=grid,
        duration=SIDEREAL_DAY,
        whole_rows=True,
        assumptions=tuple(remarks.assumptions),
        caveats=tuple(remarks.caveats),
        details=details,
    )
    return [IsotropicSource(header, path, stand_in_times(np.zeros(1)))]


def _as_the_user_says(
    columns: Columns, scan: InputScan, remarks: Remarks
) -> tuple[Baseline, dict[str, Any]]:
    """Return a table's baseline and its header's details, from its name and the flags."""
    named = baseline_in_name(Path(columns.path).stem)
    from_flag = match_baseline(scan.options.baseline or "", DETECTORS.values())
    # These spectra are real, so the detectors' order does not matter.
    if named and from_flag and named.in_standard_order() == from_flag.in_standard_order():
        named = from_flag
    baseline, about_baseline = scan.baseline(named, "its name")
    remarks.assumptions.insert(0, about_baseline)
    if columns.titles == omega_file.NAMES:
        remarks.assume(
            "the spectrum is of an isotropic tensor sky, though it may be a copy of stochpe "
            "spectrum's columns without the one that says so"
        )

    hubble_constant = scan.take("hubble_constant") or _USUAL_HUBBLE_CONSTANT
    stated = [float(text) for text in _STATED_HUBBLE_CONSTANT.findall(columns.heading.lower())]
    remarks.note(about_hubble_constant(columns.path, stated, hubble_constant))
    remarks.assume(
        f"C and sigma are in units of Omega for H0 = {hubble_constant:g} (--hubble-constant)"
    )
    return baseline, {"hubble_constant": hubble_constant}


# Reading the columns


class _ColumnRoles(NamedTuple):
    """The numbers of a table's columns, other than that of the frequency."""

    estimate: int
    sigma: int
    #: One of 1 and 0, which says which bins to use.
    mask: int | None = None


def _read_table(path: str) -> tuple[Columns, About | None]:
    """Return a file's columns and, if `stochpe spectrum` wrote it, what it says of itself."""
    text, about = omega_file.take_title(table_text(path, "spectrum"))
    columns = parse_columns(text, path, _EXPECTED_COLUMNS, MAX_FREQUENCIES)
    if about:  # the zeros under that title are no mask
        columns = _without(columns, columns.named(f"{omega_file.COLUMN}$"))
    return columns, about


def _without(columns: Columns, dropped: Sequence[int]) -> Columns:
    kept = [column for column in range(columns.width) if column not in dropped]
    return replace(
        columns,
        table=replace(columns.table, values=columns.table.values[:, kept]),
        titles=[columns.titles[column] for column in kept],
        words={
            kept.index(column): word for column, word in columns.words.items() if column in kept
        },
    )


def _read_spectrum(columns: Columns, remarks: Remarks) -> tuple[Grid, Floats, Floats]:
    """Return the bins, and C and sigma in each. Sigma is infinite in a bin that has no data."""
    _refuse_other_tables(columns)
    roles = _find_roles(columns)
    if roles is None:
        raise StochpeError(f"Its columns do not say which are {_EXPECTED_COLUMNS}. Title them so.")
    if columns.named(FREQUENCY) and roles.estimate in columns.named(_NO_ESTIMATE):
        raise StochpeError(
            f"Its column '{columns.titles[roles.estimate]}' is not C(f), the real estimate in "
            "units of Omega. Give that, and title it C."
        )
    columns, _, frequency = columns.along_frequency()
    _note_scales(columns, remarks)
    columns.table.require(np.diff(frequency, prepend=-1) > 0, "this frequency is given twice.")
    errors = columns.numbers(roles.sigma)
    used = _used_rows(columns, roles.mask, remarks)
    columns.table.require(
        ~(errors < 0) | ~used, "sigma is negative. The columns must be f, C, sigma."
    )

    grid, bin_numbers = Grid.through(frequency)
    estimate = np.zeros(grid.count)
    estimate[bin_numbers[used]] = columns.numbers(roles.estimate)[used]
    title = columns.name(roles.sigma) if columns.named(FREQUENCY) else ""
    sigma = np.full(grid.count, np.inf)
    sigma[bin_numbers[used]] = _as_sigma(errors[used], title, columns.path, remarks)

    usable = (sigma > 0) & np.isfinite(sigma)
    if not usable.any():
        raise StochpeError("No row has a finite, positive sigma. The columns must be f, C, sigma.")
    typical_sigma = np.median(sigma[usable])
    if typical_sigma < _LEAST_SIGMA:
        raise StochpeError(
            f"Its third column is near {typical_sigma:.1g}, as strain noise is, so it is no sigma "
            "in units of Omega. Keep noise curves out of the inputs, and convert a CSD to Omega."
        )
    usable &= np.isfinite(estimate)
    remarks.note(about_smoothness(columns.path, estimate[usable], sigma[usable]))
    return grid, estimate, sigma


def _find_roles(columns: Columns) -> _ColumnRoles | None:
    """Tell the columns apart by their titles or, if there are no others, by their places."""
    values = columns.table.values
    titled_frequency = columns.named(FREQUENCY)[:1]
    others = columns.candidates(titled_frequency or [0])
    masks = [column for column in others[2:] if np.isin(values[:, column], (0, 1)).all()]
    errors = []
    if titled_frequency:
        errors = [column for column in others if re.search(_ANY_ERROR, columns.name(column))]
        titled_masks = columns.named(_MASK) if len(others) > 2 else []
        masks = titled_masks or [column for column in masks if column not in errors]
        errors = [column for column in errors if columns.name(column) == "sigma"] or errors
        estimates = [
            column
            for column in columns.named(_ESTIMATE)
            if column in others and column not in errors
        ]
        if len(estimates) == len(errors) == 1 and len(masks) <= 1:
            return _ColumnRoles(estimates[0], errors[0], *masks)

    rest = [column for column in others if column not in masks]
    if len(rest) != 2 or len(masks) > 1:
        return None
    first, second = rest
    # The words of a comment may pass for titles, but no sigma is negative.
    if errors == [first] and not (values[:, first] < 0).any():
        return _ColumnRoles(second, first, *masks)
    return _ColumnRoles(first, second, *masks)


def _used_rows(columns: Columns, mask: int | None, remarks: Remarks) -> Bools:
    """Read a column of 1 and 0, as the O4a release has for the bins to use."""
    if mask is None:
        for titles in title_rows(columns.heading, columns.width + 1):
            if FREQUENCY.match(titles[0].lower()) and re.match(_MASK, titles[-1].lower()):
                raise StochpeError(
                    f"Its column '{titles[-1]}' has no values. Fill it, or remove it."
                )
        return np.ones(len(columns.table.values), bool)
    values = columns.numbers(mask)
    columns.table.require(np.isin(values, (0, 1)), f"column {mask + 1} must be 1 or 0.")
    mark = 0 if mask in columns.named(_DROPS) else 1
    used = values == mark
    if not used.any():
        raise StochpeError(
            f"Column {mask + 1} is {1 - mark} in every row, which leaves no bin to use. If the "
            "file is from stochpe spectrum, it has lost the title that says which sky it is of: "
            "give it as it was written."
        )
    remarks.assume(f"column {mask + 1} of the spectrum is {mark} in each bin to use")
    remarks.note(about_spectrum_mask(columns.path, mask, mark, used.mean()))
    return used


def _as_sigma(column: Floats, title: str, path: str, remarks: Remarks) -> Floats:
    """Undo what the column's title says was done to sigma."""
    compact = title.replace(" ", "")
    multiple = re.fullmatch(rf"(\d+(?:\.\d+)?|two)[*x×·-]?{_SIGMA}", compact)
    factor = float(multiple[1].replace("two", "2")) if multiple else 1.0
    with np.errstate(divide="ignore"):
        if factor not in (0, 1):
            sigma = column / factor
            conversion = f"that column over {factor:g}"
        elif re.fullmatch(_VARIANCE, compact):
            sigma = np.sqrt(column)
            conversion = "that column's square root"
        elif re.fullmatch(rf"(1/|inv(erse)?_?){_VARIANCE}|weights?", compact):
            sigma = column**-0.5
            conversion = "1 over that column's square root"
        elif re.fullmatch(rf"(1/|inv(erse)?_?){_SIGMA}", compact):
            sigma = 1 / column
            conversion = "1 over that column"
        else:
            return column
    remarks.note([converted_sigma(path, title, conversion)])
    return sigma


def _note_scales(columns: Columns, remarks: Remarks) -> None:
    """A factor on both C and sigma changes every limit, and no test of the scatter can see it."""
    lines = [line.lstrip("\"'") for line in columns.heading.lower().split("\n")]
    lines = [line for line in lines if _names_columns(line) and "=" not in line]
    if columns.named(FREQUENCY):
        lines.append(" ".join(columns.titles).lower())
    for line in lines:
        if scale := SCALE.search(line):
            remarks.note([scaled_spectrum(columns.path, scale[0])])


def _names_columns(line: str) -> bool:
    """Tell titles from a comment of as many words."""
    return bool(re.match(r"(f|freq\w*|hz|low\w*|index|start)(\b|_)", line))


# Telling a spectrum from other tables


def recognises_other_form(path: str) -> bool:
    """Look for a spectrum that has further columns, or is compressed, or is NumPy's."""
    columns = _first_rows(path)
    return columns is not None and not _holds_times(columns) and _find_roles(columns) is not None


def is_made(path: str) -> bool:
    """Say whether `stochpe spectrum` wrote a file."""
    try:
        return omega_file.has_title(decode(read_head(path, NAME, MAX_HEADING_LENGTH)))
    except StochpeError:
        return False


def why_not_data(paths: Sequence[str]) -> str | None:
    """Say what to export, if one of the first of these files is some other table."""
    for path in filter(os.path.isfile, paths[:10]):
        head = read_head(path, "input", _HEAD_BYTES)  # which refuses one that cannot be unpacked
        if not head.strip():
            return f"{path} is empty. Export it again."
        first_line = next((line for _, line in content_lines(head.decode(errors="replace"))), "")
        cells = split_fields(first_line.lower())
        if len(cells) > 2 and FREQUENCY.match(cells[0]):
            _read_table(path)  # which names any fault
        columns = _first_rows(path)
        if columns is not None:
            return (
                f"{path} is a table with {columns.width} columns of numbers, and no data that "
                "stochpe knows. If it is an isotropic spectrum, export exactly three: f, the real "
                "part of C(f), and sigma(f), in units of Omega. Or title those f, C and sigma."
            )
    return None


def _first_rows(path: str) -> Columns | None:
    """Return the start of a file that is mostly a table, less any rows that do not fit it."""
    try:
        head = read_head(path, NAME, _HEAD_BYTES)
        if head.startswith((NUMPY_MARK, ZIP_MARK)):
            text = table_text(path, NAME, _MOST_BYTES_TRIED)[:_HEAD_BYTES]
        else:
            text = decode(head)
        cells_of = {line: split_cells(line) for _, line in content_lines(text)}
        rows = _lines_of_usual_width(cells_of)
        if "\0" in text or len(rows) < max(2, len(cells_of) / 4):
            return None
        heading = [f"# {line}" for line in lines_above(text)]
        whole_rows = rows[:-1]  # the last may have been cut short
        table = "\n".join(heading + whole_rows)
        return parse_columns(table, path, _EXPECTED_COLUMNS, MAX_FREQUENCIES)
    except StochpeError:
        return None


def _lines_of_usual_width(cells_of: dict[str, list[str]]) -> list[str]:
    """Return the lines that hold the commonest count of numbers, if that is two or more."""
    counts = {line: sum(map(is_number, cells)) for line, cells in cells_of.items()}
    with_numbers = [line for line, count in counts.items() if count]
    lines = [line for line in with_numbers if is_number(cells_of[line][0])] or with_numbers
    if not lines:
        return []
    [(usual, _)] = Counter(counts[line] for line in lines).most_common(1)
    if usual < 2:
        return []
    return [line for line in lines if counts[line] == usual]


def _refuse_other_tables(columns: Columns) -> None:
    """Many tables have three columns. One that is no measurement must not become a detection."""
    first, *titles = (columns.name(column) for column in range(columns.width))
    has_errors = any(re.search(_ANY_ERROR, title) for title in titles)
    has_other_quantity = any(re.search(_NO_MEASUREMENT, title) for title in titles)
    if _holds_times(columns):
        reason = "it holds GPS times"
    elif _names_columns(first) and has_other_quantity and not has_errors:
        reason = f"its columns are titled {', '.join(columns.titles)}"
    else:
        return
    raise StochpeError(
        f"It is not a measured spectrum of f, C(f) and sigma(f): {reason}. "
        "Keep it out of the inputs."
    )


def _holds_times(columns: Columns) -> bool:
    values = columns.table.values
    return bool(((values > EARLIEST_GPS) & (values < 2**31)).all(axis=0).any())

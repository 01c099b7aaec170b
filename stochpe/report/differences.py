"""How far a rerun's numbers are from the first run's: in the summary, CSV, FITS and Zarr."""

import json
import os
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, Literal, TypedDict

import numpy as np
import pandas as pd
import zarr
from numpy.typing import ArrayLike, NDArray

from stochpe.diagnostics.reruns import RERUN_DIFFERS
from stochpe.errors import StochpeError
from stochpe.io import kept, sealed
from stochpe.io.call_record import file_of, read_summary
from stochpe.io.ownership import SUMMARY, is_our_store
from stochpe.io.tables import read_fits
from stochpe.io.writing import root_attributes
from stochpe.log import count, first_few
from stochpe.report.tables import Summary, Table

#: Sums in another order, or on another processor, differ by less than this part.
_ROUNDING = 1e-9
_MOST_LISTED = 10
#: The parts of a summary that are prose, or say where and with what a run was made.
_NOT_RESULTS = ("versions", "warnings", "data", "settings")
#: The numbers whose error is the `sigma` or `std` beside them.
_ESTIMATES = ("estimate", "value", "median", "mean", "omega", "strain_power")
_TRUTHS = {"True": 1, "False": 0}

_Value = float | str | None


class Difference(TypedDict):
    """The largest difference in one number, column or array."""

    file: str
    name: str
    old: _Value
    new: _Value
    #: Over the larger of the two, or over the array's median size if that is more. 1 for words.
    relative: float
    #: The error that the first run states for it, and the difference over that.
    error: float | None
    in_errors: float | None


class VersionChange(TypedDict):
    old: str | None
    new: str | None


class Agreement(TypedDict):
    """What a rerun's JSON has under `rerun`."""

    of: str
    verdict: Literal["identical", "rounding", "different", "unknown"]
    numbers_compared: int
    #: The largest few, from the largest down.
    differences: list[Difference]
    #: What only one of the two runs has.
    not_compared: list[str]
    versions: dict[str, VersionChange]


@dataclass
class Comparison:
    """Gathers the differences between the result `of`, and its rerun."""

    of: Path
    numbers: int = 0
    differences: list[Difference] = field(default_factory=list)
    not_compared: list[str] = field(default_factory=list)
    versions: dict[str, VersionChange] = field(default_factory=dict)

    def agreement(self) -> Agreement:
        ranked = sorted(self.differences, key=lambda difference: -difference["relative"])
        verdict: Any = "identical" if self.numbers else "unknown"
        if ranked:
            verdict = "different" if ranked[0]["relative"] > _ROUNDING else "rounding"
        # The differences that have errors say the most, so the summary's are always among them.
        with_errors = [item for item in ranked if item["file"].endswith(SUMMARY) and item["error"]]
        with_errors.sort(key=lambda difference: -(difference["in_errors"] or 0))
        listed = [*ranked[:_MOST_LISTED], *with_errors[:_MOST_LISTED]]
        return {
            "of": str(self.of),
            "verdict": verdict,
            "numbers_compared": self.numbers,
            "differences": [item for item in ranked if item in listed],
            "not_compared": self.not_compared,
            "versions": self.versions,
        }

    def add_versions(self, old: Mapping[str, object], new: Mapping[str, str]) -> None:
        for name in {**old, **new}:
            if old.get(name) != new.get(name):
                was = str(old[name]) if name in old else None
                self.versions[name] = {"old": was, "new": new.get(name)}

    def add_folder(self, old: Path, new: Path, summary: Summary) -> None:
        """Compare a folder of results with the files in `new`, and their summary."""
        self._add_json(old / SUMMARY, "", read_summary(old), json.loads(json.dumps(summary)))
        for path in sorted(new.iterdir()):
            if is_our_store(path):
                self.add_zarr(file_of(old, path.name), path)
            elif path.suffix in (".csv", ".fits"):
                self._add_table(file_of(old, path.name), path)

    def add_zarr(self, old: Path, new: Path) -> None:
        """Compare two sealed directories. Only arrays whose checksums differ are read."""
        attributes = root_attributes(new)
        for epoch in attributes.get("stores", []) if "seal" not in attributes else []:
            self.add_zarr(old / epoch, new / epoch)
        seal = attributes.get("seal", {})
        changed = {key.partition("/c/")[0] for key in sealed.broken_files(old, seal)}
        for key in dict.fromkeys(key.partition("/c/")[0] for key in seal if "/c/" in key):
            array = zarr.open_array(new / key, mode="r", zarr_format=3)
            if key in changed or f"{key}/zarr.json" in changed:
                self._add_zarr_array(old, key, array)
            else:
                self.numbers += array.size

    def _add_zarr_array(self, old: Path, key: str, new: "zarr.Array[Any]") -> None:
        try:
            first = zarr.open_array(old / key, mode="r", zarr_format=3)
            if first.shape != new.shape:
                self._add_words(old, key, f"shape {first.shape}", f"shape {new.shape}")
                return
            found = []
            for start in range(0, new.shape[0], new.chunks[0]):
                rows = slice(start, start + new.chunks[0])
                found.append(self._largest(old, key, first[rows], new[rows], None))
        except (OSError, ValueError, RuntimeError):
            self.not_compared.append(self._name(old / key))
            return
        ranked = sorted(filter(None, found), key=lambda difference: -difference["relative"])
        self.differences += ranked[:1]

    def _add_table(self, old: Path, new: Path) -> None:
        first = _columns(old)
        if first is None:
            self.not_compared.append(self._name(old))
            return
        for name, column in (_columns(new) or {}).items():
            if name in first:
                self._add_numbers(old, name, first[name], column, _error_of(name, first))
            else:
                self.not_compared.append(f"{self._name(old)}: {name}")

    def _add_json(
        self, file: Path, name: str, old: object, new: object, error: object = None
    ) -> None:
        if isinstance(old, dict) and isinstance(new, dict):
            for key in {**old, **new}:
                inner = f"{name}.{key}" if name else key
                if key in _NOT_RESULTS:
                    continue
                if key not in old or key not in new:
                    self.not_compared.append(f"{self._name(file)}: {inner}")
                elif key == "warning_codes":
                    self._add_words(file, inner, _codes(old[key]), _codes(new[key]))
                else:
                    self._add_json(file, inner, old[key], new[key], _error_of(key, old))
        elif _is_numbers(old) and _is_numbers(new):
            self._add_numbers(file, name, old, new, error if _is_numbers(error) else None)
        elif isinstance(old, list) and isinstance(new, list):
            self._add_words(file, name, count(len(old), "item"), count(len(new), "item"))
            for place, pair in enumerate(zip(old, new, strict=False)):
                self._add_json(file, f"{name}[{place}]", *pair)
        elif not (isinstance(old, str) and isinstance(new, str) and os.sep in old + new):
            self._add_words(file, name, json.dumps(old), json.dumps(new))  # but not paths

    def _add_numbers(self, file: Path, name: str, old: Any, new: Any, error: Any) -> None:
        if np.shape(old) != np.shape(new):
            self._add_words(file, name, count(np.size(old), "value"), count(np.size(new), "value"))
        elif difference := self._largest(file, name, old, new, error):
            self.differences.append(difference)

    def _add_words(self, file: Path, name: str, old: str, new: str) -> None:
        if old != new:
            self.differences.append(self._difference(file, name, old[:80], new[:80], 1.0))

    def _largest(
        self, file: Path, name: str, old: Any, new: Any, error: ArrayLike | None
    ) -> Difference | None:
        """Count two arrays of one shape as compared, and return where they differ most."""
        errors = np.ravel(error) if error is not None and np.shape(error) == np.shape(old) else None
        first, second = (1.0 * np.ravel(values) for values in (old, new))
        self.numbers += second.size
        differs = (first != second) & ~(np.isnan(first) & np.isnan(second))
        if not differs.any():
            return None
        with np.errstate(all="ignore"):
            size = np.maximum(abs(first), abs(second))
            finite = size[np.isfinite(size)]
            relative = abs(second - first) / size.clip(np.median(finite) if finite.size else 0)
        relative = np.where(differs, np.nan_to_num(relative, nan=1.0), 0.0)

        place = int(np.argmax(relative))
        values = _as_json(first[place]), _as_json(second[place])
        difference = self._difference(file, name, *values, float(relative[place]))
        gap = float(abs(second[place] - first[place]))
        if errors is not None and 0 < errors[place] < np.inf and np.isfinite(gap):
            difference["error"] = float(errors[place])
            difference["in_errors"] = gap / float(errors[place])
        return difference

    def _difference(
        self, file: Path, name: str, old: _Value, new: _Value, relative: float
    ) -> Difference:
        return {
            "file": self._name(file),
            "name": name,
            "old": old,
            "new": new,
            "relative": relative,
            "error": None,
            "in_errors": None,
        }

    def _name(self, path: Path) -> str:
        return str(path.relative_to(self.of)) if path != self.of else path.name


def _columns(path: Path) -> dict[str, NDArray] | None:
    """Return the columns of numbers in a CSV or FITS file, or None if it cannot be read."""
    if not path.is_file():
        return None
    try:
        if path.suffix == ".fits":
            with kept.aside():
                return read_fits(path).columns
        table = pd.read_csv(path, dtype=str)  # as Python reads back every digit
    except (StochpeError, ValueError):
        return None
    columns = {}
    for name, cells in table.dropna(axis="columns", how="all").items():
        with suppress(ValueError):  # a column of words
            columns[str(name)] = np.array([float(_TRUTHS.get(cell, cell)) for cell in cells])
    return columns


def _error_of(name: str, beside: Mapping[str, Any]) -> Any:
    names = [f"{name}_error", *(("sigma", "std") if name in _ESTIMATES else ())]
    return next((beside[name] for name in names if name in beside), None)


def _is_numbers(value: object) -> bool:
    """Say whether it is a number or a list of them. A seed may be too long for a float."""
    items = value if isinstance(value, list) else [value]
    return all(type(item) is float or (type(item) is int and abs(item) < 2**53) for item in items)


def _codes(codes: object) -> str:
    listed = codes if isinstance(codes, list) else [codes]
    return ", ".join(str(code) for code in listed if code != RERUN_DIFFERS.code) or "none"


def _as_json(number: complex) -> _Value:
    return float(number.real) if np.isrealobj(number) and np.isfinite(number) else str(number)


# In words


def agreement_parts(agreement: Agreement) -> list[str | Table]:
    """Return the verdict, the largest differences and the versions, for a terminal or a page."""
    compared = f"{count(agreement['numbers_compared'], 'number')} of {agreement['of']}"
    verdicts = {
        "identical": f"Identical: all {compared} came out the same.",
        "rounding": f"The same but for rounding: all {compared} agree to {_ROUNDING:g}.",
        "different": f"DIFFERENT: not all {compared} came out the same.",
        "unknown": f"Nothing could be compared: {agreement['of']} has lost its numbers.",
    }
    parts: list[str | Table] = [verdicts[agreement["verdict"]]]
    if agreement["differences"]:
        header = ["File", "Quantity", "First run", "Rerun", "Relative", "Stated error", "In errors"]
        rows = [_row(difference) for difference in agreement["differences"]]
        parts.append(Table(header, rows, "The largest differences, one for each quantity."))
    if missing := agreement["not_compared"]:
        parts.append(f"Only one of the runs has {first_few(missing, 5)}.")
    changes = [
        f"{name} {change['old'] or 'unrecorded'}, now {change['new'] or 'unused'}"
        for name, change in agreement["versions"].items()
    ]
    differ = f"The versions differ: {'; '.join(changes)}."
    return [
        *parts,
        differ if changes else "The versions of stochpe and its libraries are the same.",
    ]


def largest_text(agreement: Agreement) -> str:
    """Say what differs most: in errors if any has one, and otherwise in proportion."""
    worst = max(agreement["differences"], key=lambda item: item["in_errors"] or 0)
    file, name, old, new, _, _, in_errors = _row(worst)
    measure = f", which is {in_errors} times its error" if in_errors else ""
    return f"{name} in {file} has gone from {old} to {new}{measure}"


def _row(difference: Difference) -> list[str]:
    digits = int(np.clip(3 - np.log10(max(difference["relative"], 1e-17)), 4, 17))
    return [
        difference["file"],
        difference["name"],
        _text(difference["old"], digits),
        _text(difference["new"], digits),
        _text(difference["relative"], 2),
        _text(difference["error"], 2),
        _text(difference["in_errors"], 2),
    ]


def _text(value: _Value, digits: int) -> str:
    return f"{value:.{digits}g}" if isinstance(value, float) else value or ""

"""Detector noise for simulations: Bilby's curves, or a user's file."""

import hashlib
import importlib.util
import re
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from stochpe.arrays import Floats
from stochpe.caveats import Remarks
from stochpe.errors import StochpeError, suggest
from stochpe.files.columns import FREQUENCY, ColumnChoice, Columns, read_columns
from stochpe.files.settings import known_keys
from stochpe.limits import MAX_FREQUENCIES
from stochpe.physics.grid import Grid

#: The curve that Bilby gives each detector.
DEFAULT_CURVES = {
    "H1": "aLIGO_O4_high_asd.txt",
    "L1": "aLIGO_O4_high_asd.txt",
    "V1": "AdV_psd.txt",
    "K1": "KAGRA_design_psd.txt",
    "A1": "Aplus_asd.txt",
    "CE": "CE_psd.txt",
    **dict.fromkeys(["ET1", "ET2", "ET3"], "ET_D_psd.txt"),
}
#: At its best, a detector's ASD is above this in 1/√Hz, and its PSD below it in 1/Hz.
_BETWEEN_ASD_AND_PSD = 1e-30
#: A budget's total is the sum of its other columns' PSDs to within this.
_SUMS_TO = 0.05
#: No detector's strain is as noisy as this at its best, in 1/√Hz. A curve of Ω is far above it.
_NOISIEST = 1e-20
_CHARACTERISTIC = r"h_?[cn](?![a-z])|.*char\w*[ _.]*(strain|noise|amp)|(sqrt|√)\(?f[ *]*(s|psd)"
_NO_STRAIN = r"omega|ω|displacement|(?<![a-z])m ?/ ?(\\?sqrt|√|rt|hz)|m(\^2|²) ?/ ?hz"


@dataclass(frozen=True, eq=False)
class NoiseCurve:
    """A one-sided PSD. As in Bilby, it is linear between rows and infinite outside them."""

    name: str
    frequencies: Floats
    psd: Floats
    #: What was chosen or left out of the file, and any doubts about it.
    remarks: Remarks

    def __call__(self, frequency: Floats) -> Floats:
        return np.interp(frequency, self.frequencies, self.psd, left=np.inf, right=np.inf)

    def describe(self) -> dict[str, str]:
        checksum = hashlib.sha256(self.frequencies.tobytes() + self.psd.tobytes()).hexdigest()
        return {"file": self.name, "values_sha256": checksum[:16]}


def load_curve(given: object, folder: Path, grid: Grid) -> NoiseCurve:
    """Load the name of one of Bilby's curves, or a table with the key "asd" or "psd" and a path."""
    own_file = 'For a file of your own, write { asd = "PATH" } or { psd = "PATH" }.'
    if isinstance(given, str):
        files = {file.name.lower(): file for file in _bilby_folder().glob("*_[ap]sd.txt")}
        file = files.get(given.lower().removesuffix(".txt") + ".txt")
        if file is None:
            hint = suggest(given, sorted(file.name for file in files.values()))
            raise StochpeError(f"Bilby has no noise curve '{given}'. {hint} {own_file}")
        curve = _read(file, file.name, file.stem[-3:], None)
    elif isinstance(given, Mapping):
        table = known_keys(given, ["asd", "psd", "column"])
        column = table.pop("column", None)
        if len(table) != 1:
            raise StochpeError(f"A noise curve has one file. {own_file}")
        [(kind, path)] = table.items()
        curve = _read(folder / Path(str(path)).expanduser(), str(path), kind, column)
    else:
        raise StochpeError(f"Name one of Bilby's noise curves. {own_file}")
    if not np.isfinite(curve(grid.frequencies)).any():
        raise StochpeError(f"{curve.name} does not reach the band, {grid}. Check its units.")
    return curve


def _read(file: Path, name: str, kind: str, column: ColumnChoice) -> NoiseCurve:
    expected, remarks = f"frequency in Hz, {kind.upper()}", Remarks()
    columns = read_columns(file, "noise curve", expected, MAX_FREQUENCIES)
    columns, axis, frequencies = columns.along_frequency()
    total = _total(columns, axis, kind) if column is None else None
    if total is not None:
        remarks.assume(f"the noise is column {total + 1} of {name}, which is the total")
    chosen = columns.choose(column if total is None else total, [axis], kind)
    values = columns.numbers(chosen)

    # LALSimulation writes zeros where a curve is not defined, and others write NaN at 0 Hz.
    blank = (values == 0) | (np.isnan(values) & (frequencies == 0))
    outside = np.logical_and.accumulate(blank) | np.logical_and.accumulate(blank[::-1])[::-1]
    columns.table.require(
        (values > 1e-100) | (outside & ~blank.all()),
        f"the {kind.upper()} must be positive. If it is a logarithm, title it log10({kind}).",
    )
    frequencies, values = frequencies[~outside], values[~outside]
    if outside.any():
        remarks.assume(
            f"{name} is blank outside {frequencies[0]:g} to {frequencies[-1]:g} Hz, where bins get "
            "no weight"
        )
    title = columns.titles[chosen] if columns.named(FREQUENCY) else ""
    _check_strain(values, title, kind, file, remarks)
    with np.errstate(over="ignore"):
        psd = values**2 if kind == "asd" else values
    if title and re.match(_CHARACTERISTIC, columns.name(chosen)):
        remarks.doubt(
            "noise-column",
            f"The noise curve {file} is titled '{title}', so its PSD is taken to be h^2 / f. If "
            f"the column is the {kind.upper()} itself, every sigma is wrong: title it {kind}.",
        )
        above_zero = frequencies > 0
        frequencies, psd = frequencies[above_zero], psd[above_zero] / frequencies[above_zero]
    return NoiseCurve(name, frequencies, psd, remarks)


def _check_strain(values: Floats, title: str, kind: str, file: Path, remarks: Remarks) -> None:
    """Tell a strain's ASD, its PSD and other curves apart, by their title and their size."""
    least = values.min()
    if re.search(_NO_STRAIN, title.lower()):
        raise StochpeError(
            f"The noise curve {file} is titled '{title}', which is no strain. Give the "
            "detector's ASD or PSD."
        )
    size = (
        f"The noise curve {file} is {least:.2g} at its best, where a detector's ASD of strain is "
        "near 1e-23 and its PSD near 1e-46. It may be a curve of Omega, or in other units"
    )
    looks_like = "asd" if least > _BETWEEN_ASD_AND_PSD else "psd"
    if least > _NOISIEST and kind == "psd":
        raise StochpeError(f"{size}. Give the detector's own noise.")
    if least > _NOISIEST:
        remarks.doubt("noise-units", f"{size}, and every sigma is then wrong. Check it.")
    if looks_like != kind:
        raise StochpeError(
            f"{file} is given as {kind}, but its least value, {least:.2g}, is that of "
            f"a strain {looks_like.upper()}. Give it as {looks_like}."
        )


def _total(columns: Columns, axis: int, kind: str) -> int | None:
    """Find the whole noise among several curves: by its title, or by how the others make it up.

    The noises of a budget add. So do the inverse PSDs of a xylophone's interferometers.
    """
    curves = columns.candidates([axis])
    if len(curves) < 2:
        return None
    names = [columns.name(column) for column in curves]
    with np.errstate(all="ignore"):
        values = np.column_stack([columns.numbers(column) for column in curves])
        psds = values**2 if kind == "asd" else values
        # "Total thermal" is no total of all the noise, and so is not the largest throughout.
        exceeded = psds * (1 + _SUMS_TO) < np.fmax.reduce(psds, axis=1, keepdims=True)
        added, combined = _equal_to_the_rest(psds), _equal_to_the_rest(1 / psds)
    exact = [n for n, name in enumerate(names) if name in ("total", "tot", "sum")]
    named = [n for n, name in enumerate(names) if re.search(r"total|^sum|\btot\b", name)]
    titled = [n for n in named if not exceeded[:, n].any()]
    for found in (exact, titled, added[:1] if len(curves) == 2 else added, combined):
        if len(found) == 1:
            return curves[found[0]]
    return None


def _equal_to_the_rest(values: Floats) -> list[int]:
    misfit = abs(values.sum(axis=1, keepdims=True) / values - 2)
    return np.flatnonzero(~(misfit > _SUMS_TO).any(axis=0)).tolist()


def _bilby_folder() -> Path:
    """Find Bilby's curves without importing it, which takes seconds."""
    spec: Any = importlib.util.find_spec("bilby")
    return Path(spec.origin).parent / "gw" / "detector" / "noise_curves"

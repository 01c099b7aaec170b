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
from stochpe.errors import StochpeError, suggest
from stochpe.files.settings import known_keys
from stochpe.files.tables import MAX_TABLE_BYTES, first_row, parse_table, titles_of
from stochpe.files.text import read_text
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


@dataclass(frozen=True, eq=False)
class NoiseCurve:
    """A one-sided PSD. As in Bilby, it is linear between rows and infinite outside them."""

    name: str
    frequencies: Floats
    psd: Floats
    #: What was chosen or left out of the file.
    assumptions: tuple[str, ...] = ()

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
        curve = _read(file, file.name, file.stem[-3:])
    elif isinstance(given, Mapping) and len(given) == 1:
        [(kind, path)] = known_keys(given, ["asd", "psd"]).items()
        curve = _read(folder / Path(str(path)).expanduser(), str(path), kind)
    else:
        raise StochpeError(f"Name one of Bilby's noise curves. {own_file}")
    if not np.isfinite(curve(grid.frequencies)).any():
        raise StochpeError(f"{curve.name} does not reach the band, {grid}. Check its units.")
    return curve


def _read(file: Path, name: str, kind: str) -> NoiseCurve:
    text = read_text(file, "noise curve", MAX_TABLE_BYTES)
    curves = max(len(first_row(text)) - 1, 1)
    table = parse_table(
        text, str(file), ("frequency in Hz", *[kind.upper()] * curves), MAX_FREQUENCIES
    )
    frequencies = table.values[:, 0]
    table.require(np.isfinite(frequencies), "the frequency must be finite.")
    table.require(
        np.diff(frequencies, prepend=-1) >= 0, "the frequencies must rise. Sort the rows."
    )
    with np.errstate(over="ignore"):
        psds = table.values[:, 1:] ** (2 if kind == "asd" else 1)
    column, assumptions = 0, []
    if curves > 1:
        column = _total(psds, titles_of(text, curves + 1)[1:], file)
        assumptions.append(f"the noise is column {column + 2} of {name}, which is the total")

    # LALSimulation writes zeros where a curve is not defined, and others write NaN at 0 Hz.
    values = table.values[:, column + 1]
    blank = (values == 0) | (np.isnan(values) & (frequencies == 0))
    outside = np.logical_and.accumulate(blank) | np.logical_and.accumulate(blank[::-1])[::-1]
    table.require(
        (values > 1e-100) | (outside & ~blank.all()), f"the {kind.upper()} must be positive."
    )
    frequencies, values, psd = frequencies[~outside], values[~outside], psds[~outside, column]
    if outside.any():
        assumptions.append(
            f"{name} is blank outside {frequencies[0]:g} to {frequencies[-1]:g} Hz, where bins get "
            "no weight"
        )
    looks_like = "asd" if values.min() > _BETWEEN_ASD_AND_PSD else "psd"
    if looks_like != kind:
        raise StochpeError(
            f"{file} is given as {kind}, but its least value, {values.min():.2g}, is that of "
            f"a strain {looks_like.upper()}. Give it as {looks_like}."
        )
    return NoiseCurve(name, frequencies, psd, tuple(assumptions))


def _total(psds: Floats, titles: list[str], file: Path) -> int:
    """Find a noise budget's total: by its title, or else as the sum of the other columns."""
    # "Total thermal" is no total of all the noise, and so is not the largest column throughout.
    exceeded = psds * (1 + _SUMS_TO) < np.fmax.reduce(psds, axis=1, keepdims=True)
    named = [n for n, title in enumerate(titles) if re.search(r"total|^sum|\btot\b", title)]
    titled = [n for n in named if not exceeded[:, n].any()]
    exact = [n for n, title in enumerate(titles) if title in ("total", "tot", "sum")]
    with np.errstate(all="ignore"):
        misfit = abs(psds.sum(axis=1, keepdims=True) / psds - 2)
    summed = np.flatnonzero(~(misfit > _SUMS_TO).any(axis=0)).tolist()
    for found in (exact, titled, summed[:1] if psds.shape[1] == 2 else summed):
        if len(found) == 1:
            return int(found[0])
    raise StochpeError(
        f"{file} has {psds.shape[1]} columns of noise, and none is titled total or is the sum of "
        "the others. Export two columns: the frequency, and the detector's whole noise."
    )


def _bilby_folder() -> Path:
    """Find Bilby's curves without importing it, which takes seconds."""
    spec: Any = importlib.util.find_spec("bilby")
    return Path(spec.origin).parent / "gw" / "detector" / "noise_curves"

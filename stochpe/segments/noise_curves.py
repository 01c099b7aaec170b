"""Detector noise for simulations: Bilby's curves, or a user's file."""

import hashlib
import importlib.util
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from stochpe.arrays import Floats
from stochpe.errors import StochpeError, suggest
from stochpe.files.settings import known_keys
from stochpe.files.tables import read_table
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


@dataclass(frozen=True, eq=False)
class NoiseCurve:
    """A one-sided PSD. As in Bilby, it is linear between rows and infinite outside them."""

    name: str
    frequencies: Floats
    psd: Floats

    def __call__(self, frequency: Floats) -> Floats:
        return np.interp(frequency, self.frequencies, self.psd, left=np.inf, right=np.inf)

    def describe(self) -> dict[str, str]:
        checksum = hashlib.sha256(self.frequencies.tobytes() + self.psd.tobytes()).hexdigest()
        return {"file": self.name, "values_sha256": checksum[:16]}


def load_curve(given: Any, folder: Path, grid: Grid) -> NoiseCurve:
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
    table = read_table(file, "noise curve", ("frequency in Hz", kind.upper()), MAX_FREQUENCIES)
    frequencies, values = table.values.T
    table.require(np.isfinite(frequencies), "the frequency must be finite.")
    table.require(
        np.diff(frequencies, prepend=-1) >= 0, "the frequencies must rise. Sort the rows."
    )
    table.require(values > 1e-100, f"the {kind.upper()} must be positive.")
    looks_like = "asd" if values.min() > _BETWEEN_ASD_AND_PSD else "psd"
    if looks_like != kind:
        raise StochpeError(
            f"{file} is given as {kind}, but its least value, {values.min():.2g}, is that of "
            f"a strain {looks_like.upper()}. Give it as {looks_like}."
        )
    with np.errstate(over="ignore"):
        return NoiseCurve(name, frequencies, values**2 if kind == "asd" else values)


def _bilby_folder() -> Path:
    """Find Bilby's curves without importing it, which takes seconds."""
    spec: Any = importlib.util.find_spec("bilby")
    return Path(spec.origin).parent / "gw" / "detector" / "noise_curves"

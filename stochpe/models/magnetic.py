"""Correlated magnetic noise (Meyers et al., arXiv:2008.00789). It does not turn with the sky.

In units of an isotropic Ω, a baseline gets κ₁κ₂ · 1e-46 · (f / 10 Hz)^(−β₁−β₂) · M(f), where M is
the real part of the magnetometers' cross-spectrum after the isotropic search's filter.
"""

import hashlib
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from stochpe.arrays import Floats
from stochpe.diagnostics.register import Remarks
from stochpe.errors import StochpeError
from stochpe.io.columns import ColumnChoice
from stochpe.io.magnetometers import Magnetometers, read_matlab, read_text_spectrum
from stochpe.io.settings import HubbleConstant, Settings, context, known_keys
from stochpe.models.factors import Factor
from stochpe.models.priors import parse_parameter
from stochpe.physics.detectors import Baseline, find_baseline

_PIVOT = 10.0
_COUPLINGS = ("kappa", "beta")
_GENERAL = ("file", "column", *_COUPLINGS)


@dataclass(frozen=True, eq=False)
class MagneticNoise:
    #: By the name of each baseline, in its standard order.
    spectra: Mapping[str, Magnetometers]

    def __call__(self, frequency: Floats, **couplings: float) -> Floats:
        """Return κ₁κ₂ (f / 10 Hz)^(−β₁−β₂), of shape (baseline, frequency)."""
        log_ratio, rows = np.log(frequency / _PIVOT), []
        for one in self.spectra.values():
            kappa_1, beta_1, kappa_2, beta_2 = map(couplings.__getitem__, names_of(one.pair))
            rows.append(kappa_1 * kappa_2 * np.exp(-(beta_1 + beta_2) * log_ratio))
        return np.array(rows)


def names_of(pair: Baseline) -> list[str]:
    return [f"{key}_{one.name}" for one in (pair.first, pair.second) for key in _COUPLINGS]


def flat(frequency: Floats) -> Floats:
    return np.ones(frequency.shape)


class _Units(Settings):
    hubble_constant: HubbleConstant = 67.9


def parse_magnetic(given: object) -> tuple[Factor, Factor]:
    """Return the spectrum, which is flat, and the sky that stand for it."""
    table = dict(given) if isinstance(given, Mapping) else {"file": given}
    general = {key: table.pop(key) for key in list(table) if key.lower() in _GENERAL}
    general = known_keys(general, _GENERAL)
    units = {key: table.pop(key) for key in list(table) if key.lower().startswith("hubble")}
    hubble_constant = _Units.of(units).hubble_constant
    remarks = Remarks()
    spectra, files = _read(general.get("file"), general.get("column"), hubble_constant, remarks)
    names = list(dict.fromkeys(name for one in spectra for name in names_of(one.pair)))
    own, parameters = known_keys(table, [*names, *_GENERAL, "hubble_constant"]), {}
    for name in names:
        with context(name):
            parameters[name] = parse_parameter(own.get(name, general.get(name.partition("_")[0])))
    if len(by_name := {one.pair.name: one for one in spectra}) < len(spectra):
        raise StochpeError("One baseline is given twice. Keep one.")
    origin = {
        "files": {str(path): hashlib.sha256(path.read_bytes()).hexdigest() for path in files},
        "baselines": list(by_name),
        "hubble_constant": hubble_constant,
    }
    if "column" in general:
        origin["column"] = general["column"]
    caveats = tuple(remarks.caveats)
    sky = Factor(MagneticNoise(by_name), ("frequency",), parameters, origin, caveats)
    return Factor(flat, ("frequency",), {}, {"kind": "flat"}), sky


def _read(
    file: object, column: ColumnChoice, hubble_constant: float, remarks: Remarks
) -> tuple[list[Magnetometers], list[Path]]:
    if isinstance(file, str | Path):
        if column is not None:
            raise StochpeError('column is for tables, given as file = { H1L1 = "PATH" }.')
        path = Path(file).expanduser().absolute()
        return read_matlab(path, hubble_constant), [path]
    if (
        isinstance(file, Mapping)
        and file
        and all(isinstance(one, str | Path) for one in file.values())
    ):
        paths = [Path(one).expanduser().absolute() for one in file.values()]
        pairs = [find_baseline(name).in_standard_order() for name in file]
        spectra = [
            read_text_spectrum(path, pair, hubble_constant, column, remarks)
            for path, pair in zip(paths, pairs, strict=True)
        ]
        return spectra, paths
    raise StochpeError('It needs file = "PATH.mat", or text files as file = { H1L1 = "PATH" }.')

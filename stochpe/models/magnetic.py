"""Correlated magnetic noise (Meyers et al., arXiv:2008.00789). It does not turn with the sky.

In units of an isotropic Ω, a baseline gets κ₁κ₂ · 1e-46 · (f / 10 Hz)^(−β₁−β₂) · M(f), where M is
the real part of the magnetometers' cross-spectrum after the isotropic search's filter.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from stochpe.arrays import Floats
from stochpe.diagnostics.register import Remarks
from stochpe.errors import StochpeError
from stochpe.io.columns import ColumnChoice
from stochpe.io.kept import checksum_of
from stochpe.io.magnetometers import Magnetometers, read_matlab, read_text_spectrum
from stochpe.io.settings import HubbleConstant, Settings, context, known_keys
from stochpe.models.factors import Factor
from stochpe.models.priors import Parameter, parse_parameter
from stochpe.physics.detectors import Baseline, find_baseline

#: The frequency in Hz at which a detector's coupling is its κ.
_PIVOT = 10.0
_COUPLINGS = ("kappa", "beta")
#: The settings that are not one detector's. A `kappa` or `beta` here is each one's default.
_GENERAL = ("file", "column", *_COUPLINGS)


@dataclass(frozen=True, eq=False)
class MagneticNoise:
    """What stands for the sky in a component that is magnetic noise."""

    #: By the name of each baseline, in its standard order.
    spectra: Mapping[str, Magnetometers]

    def __call__(self, frequency: Floats, **couplings: float) -> Floats:
        """Return κ₁κ₂ (f / 10 Hz)^(−β₁−β₂), which multiplies the magnetometers' spectrum.

        Parameters
        ----------
        frequency : (n_frequency,) array, in Hz
        **couplings : float
            Each detector's κ and β, under names such as `kappa_H1` and `beta_H1`.

        Returns
        -------
        (n_baseline, n_frequency) array, in the order of `spectra`
        """
        log_ratio = np.log(frequency / _PIVOT)
        rows = []
        for spectrum in self.spectra.values():
            kappa_1, beta_1, kappa_2, beta_2 = (couplings[name] for name in names_of(spectrum.pair))
            rows.append(kappa_1 * kappa_2 * np.exp(-(beta_1 + beta_2) * log_ratio))
        return np.array(rows)


class _Units(Settings):
    hubble_constant: HubbleConstant = 67.9


def parse_magnetic(given: object) -> tuple[Factor, Factor]:
    """Return the spectrum, which is flat, and the sky that stand for it.

    `given` is a component's `magnetic`: a MATLAB file, or a table of settings.
    """
    table = dict(given) if isinstance(given, Mapping) else {"file": given}
    general = {key: table.pop(key) for key in list(table) if key.lower() in _GENERAL}
    general = known_keys(general, _GENERAL)
    units = {key: table.pop(key) for key in list(table) if key.lower().startswith("hubble")}
    hubble_constant = _Units.of(units).hubble_constant

    remarks = Remarks()
    spectra, files = _read(general.get("file"), general.get("column"), hubble_constant, remarks)
    parameters = _couplings(spectra, table, general)
    by_baseline = {spectrum.pair.name: spectrum for spectrum in spectra}
    if len(by_baseline) < len(spectra):
        raise StochpeError("One baseline is given twice. Keep one.")

    origin = {
        "files": {str(path): checksum_of(path) for path in files},
        "baselines": list(by_baseline),
        "hubble_constant": hubble_constant,
    }
    if "column" in general:
        origin["column"] = general["column"]
    caveats = tuple(remarks.caveats)
    sky = Factor(MagneticNoise(by_baseline), ("frequency",), parameters, origin, caveats)
    return Factor(flat, ("frequency",), {}, {"kind": "flat"}), sky


def names_of(pair: Baseline) -> list[str]:
    """Return the names of a baseline's κ₁, β₁, κ₂ and β₂."""
    detectors = (pair.first, pair.second)
    return [f"{coupling}_{detector.name}" for detector in detectors for coupling in _COUPLINGS]


def flat(frequency: Floats) -> Floats:
    return np.ones(frequency.shape)


def _couplings(
    spectra: list[Magnetometers], particular: Mapping[str, object], general: Mapping[str, object]
) -> dict[str, Parameter]:
    """Return each detector's κ and β: its `particular` one, or else the `general` one."""
    names = list(dict.fromkeys(name for spectrum in spectra for name in names_of(spectrum.pair)))
    # The other settings are listed so that one which is misspelt gets the right suggestion.
    particular = known_keys(particular, [*names, *_GENERAL, "hubble_constant"])
    parameters = {}
    for name in names:
        coupling, _, _ = name.partition("_")
        with context(name):
            parameters[name] = parse_parameter(particular.get(name, general.get(coupling)))
    return parameters


def _read(
    file: object, column: ColumnChoice, hubble_constant: float, remarks: Remarks
) -> tuple[list[Magnetometers], list[Path]]:
    """Read one MATLAB file, or a text file for each baseline. Return the paths too."""
    if isinstance(file, str | Path):
        if column is not None:
            raise StochpeError('column is for tables, given as file = { H1L1 = "PATH" }.')
        path = Path(file).expanduser().absolute()
        return read_matlab(path, hubble_constant), [path]

    by_baseline = file if isinstance(file, Mapping) else {}
    if not by_baseline or not all(isinstance(path, str | Path) for path in by_baseline.values()):
        raise StochpeError('It needs file = "PATH.mat", or text files as file = { H1L1 = "PATH" }.')
    paths = [Path(path).expanduser().absolute() for path in by_baseline.values()]
    pairs = [find_baseline(name).in_standard_order() for name in by_baseline]
    spectra = [
        read_text_spectrum(path, pair, hubble_constant, column, remarks)
        for path, pair in zip(paths, pairs, strict=True)
    ]
    return spectra, paths

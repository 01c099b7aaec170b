"""The isotropic search's spectra: text columns f, C(f) and σ(f), in units of Ω_GW.

Their likelihood ratio is Σ (ΩC − Ω²/2) / σ². With a(f) the CSD that Ω = 1 gives, one segment with
the CSD aC and the weight 1 / (2a²σ²) has the same, so they take the same path as any other data.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from stochpe.arrays import Floats, Ints
from stochpe.errors import StochpeError
from stochpe.files.tables import content_lines, is_number, read_table, split_fields
from stochpe.files.text import decode
from stochpe.limits import MAX_FREQUENCIES
from stochpe.physics.detectors import DETECTORS
from stochpe.physics.grid import Grid
from stochpe.physics.naming import baseline_in_name, match_baseline
from stochpe.physics.overlap import overlap
from stochpe.physics.sidereal import SIDEREAL_DAY, stand_in_times
from stochpe.physics.templates import power_per_omega
from stochpe.segments.options import Scan
from stochpe.segments.source import Header, Segments

NAME = "isotropic spectrum"
#: The H₀ of the collaborations' published spectra, in km/s/Mpc.
_USUAL_HUBBLE_CONSTANT = 67.9


@dataclass(frozen=True, eq=False)
class IsotropicSpectrum:
    header: Header
    path: str
    times: Floats

    def read(self, rows: Ints, bins: slice) -> Iterator[Segments]:
        grid, estimate, sigma = _read(self.path)
        frequency = grid.frequencies[bins]
        with np.errstate(all="ignore"):
            unit = power_per_omega(frequency, self.header.details["hubble_constant"])
            unit *= overlap(self.header.baseline, frequency, 0)[:, 0].real
            csd, weight = unit * estimate[bins], 1 / (2 * (unit * sigma[bins]) ** 2)
        yield Segments(csd[np.newaxis].astype(np.complex128), weight[np.newaxis])


def recognises(path: str, head: bytes) -> bool:
    """Look for rows of three numbers. Reading reports any row that is otherwise."""
    text = decode(head)
    rows = [split_fields(line) for _, line in content_lines(text[:20000])]
    numeric = sum(len(row) == 3 and all(map(is_number, row)) for row in rows)
    return "\0" not in text and numeric >= max(2, len(rows) / 4)


def open_sources(path: str, scan: Scan) -> list[IsotropicSpectrum]:
    grid, _, _ = _read(path)
    named = baseline_in_name(Path(path).stem)
    flag = match_baseline(scan.options.baseline or "", DETECTORS.values())
    # These spectra are real, so the detectors' order does not matter.
    agree = named and flag and named.in_standard_order() == flag.in_standard_order()
    baseline, note = scan.baseline(flag if agree else named, "its name")
    hubble_constant = scan.take("hubble_constant") or _USUAL_HUBBLE_CONSTANT
    assumptions = (
        note,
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
        details={"hubble_constant": hubble_constant},
    )
    return [IsotropicSpectrum(header, path, stand_in_times(np.zeros(1)))]


def _read(path: str) -> tuple[Grid, Floats, Floats]:
    table = read_table(path, "spectrum", ("f", "C(f)", "sigma(f)"), MAX_FREQUENCIES)
    frequency = table.values[:, 0]
    table.require(np.isfinite(frequency) & (frequency >= 0), "the frequency must be in Hz.")
    table.require(np.diff(frequency, prepend=-1) > 0, "the frequencies must rise. Sort the rows.")
    table.require(~(table.values[:, 2] < 0), "sigma is negative. The columns must be f, C, sigma.")
    grid, index = Grid.through(frequency)
    estimate, sigma = np.zeros(grid.count), np.full(grid.count, np.inf)
    estimate[index], sigma[index] = table.values[:, 1:].T
    if not np.isfinite(sigma[sigma > 0]).any():
        raise StochpeError("No row has a finite, positive sigma. The columns must be f, C, sigma.")
    return grid, estimate, sigma

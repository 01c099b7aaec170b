"""Networks with a loud sky, and the scatter of its amplitude over many simulations."""

import numpy as np

from stochpe.physics.sidereal import SIDEREAL_DAY
from stochpe.segments.formats import simulation

from helpers import power_law

_THIRD = {"H1": "CE_psd", "L1": "CE_psd", "V1": "ET_D_psd"}
#: Each network, the signal's ε and α, the rise in sigma, and the true scatter over that sigma.
TABLE = {
    "O4": ({"detectors": ["H1", "L1"]}, 2.6e-7, 3.857, 1.76, 1.01),
    "A+": (
        {
            "detectors": ["H1", "L1", "A1", "V1", "K1"],
            "noise_curves": {"H1": "Aplus_asd", "L1": "Aplus_asd"},
        },
        *(2.6e-7, 3.857, 3.71, 1.05),
    ),
    "third": ({"detectors": [*_THIRD], "noise_curves": _THIRD}, 2.6e-7, 3.857, 209, 1.24),
    "third, faint": ({"detectors": [*_THIRD], "noise_curves": _THIRD}, 1e-9, 2 / 3, 1.33, 1.02),
}


def run_of(name, **changes):
    network, epsilon, alpha, *_ = TABLE[name]
    signal = power_law("galactic-plane", alpha, epsilon, lmax=7)
    day = {"days": 1, "folded": True, "segment_duration": 3590, "frequency_resolution": 2}
    return network | day | {"seed": 0, "injection": signal, "self_noise": True} | changes


def cells(run):
    """Return each baseline's CSD and weight."""
    blocks = {}
    for piece in simulation.from_settings(run):
        own = piece.read(np.arange(piece.times.size), slice(0, piece.header.grid.count))
        blocks.setdefault(piece.header.baseline.name, []).extend(one[:2] for one in own)
    return {name: [*map(np.concatenate, zip(*own, strict=True))] for name, own in blocks.items()}


def errors(name, count, seed=0):
    """Return the errors in ε, over its sigma, of each of so many sidereal days."""
    run = run_of(name, folded=False, segment_duration=SIDEREAL_DAY / 24, seed=seed)
    run["days"] = (count + 0.01) * SIDEREAL_DAY / 86400
    score = fisher = 0.0
    pairs = zip(cells(run | {"add_noise": False}).values(), cells(run).values(), strict=True)
    for (mean, weight), (csd, _) in pairs:
        score += np.reshape(weight * (mean.conj() * (csd - mean)).real, (count, -1)).sum(axis=1)
        fisher += np.reshape(weight * abs(mean) ** 2, (count, -1)).sum(axis=1)
    return score * np.sqrt(2 / fisher)

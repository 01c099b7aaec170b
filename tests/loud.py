"""Networks with a loud sky, and the scatter of its amplitude over many simulations."""

import numpy as np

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
    found = {}
    for piece in simulation.from_settings(run):
        blocks = piece.read(np.arange(piece.times.size), slice(0, piece.header.grid.count))
        found[piece.header.baseline.name] = [
            np.concatenate(one) for one in [*zip(*blocks, strict=True)][:2]
        ]
    return found


def errors(name, count):
    """Return the errors in ε of so many simulations, in units of its sigma."""
    mean, found = cells(run_of(name, add_noise=False)), []
    fisher = sum(np.sum(w * abs(h) ** 2) for h, w in mean.values())
    for seed in range(count):
        pairs = zip(mean.values(), cells(run_of(name, seed=seed)).values(), strict=True)
        found.append(sum(np.sum(w * (h.conj() * (c - h)).real) for (h, w), (c, _) in pairs))
    return np.array(found) * np.sqrt(2 / fisher)

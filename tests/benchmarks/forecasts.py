"""The scatter of a loud amplitude with self-noise, and what limits gain from new detectors."""

import numpy as np

import stochpe
from benchmarks.bench import show
from benchmarks.fitting import store

import loud
from helpers import GAUSSIAN, LOG_UNIFORM, amplitude, power_law, summary

_A_PLUS = dict.fromkeys(["H1", "L1", "V1", "K1"], "Aplus_asd")
_FIVE = {"detectors": [*_A_PLUS, "A1"], "noise_curves": _A_PLUS}
_SIX = _FIVE | {"detectors": [*_A_PLUS, "A1", "CE"]}
_NETWORKS = {
    "HLVK design": {"detectors": [*_A_PLUS]},
    "HL design": {"detectors": ["H1", "L1"]},
    "HLVKI A+": _FIVE,
    "HLVKI + CE": _SIX,
    "The same, from 10 Hz": _SIX | {"band": [10, 500]},
    "The same, with the wideband curve": _SIX | {"noise_curves": _A_PLUS | {"CE": "CE_wb_psd"}},
    "The same, with CE's noise at Livingston too": _SIX
    | {"noise_curves": _A_PLUS | {"L1": "CE_psd"}},
    "The same, with CE's noise at Hanford too": _SIX | {"noise_curves": _A_PLUS | {"H1": "CE_psd"}},
}


def self_noise(bench):
    for name, (*_, remaining) in loud.TABLE.items():
        found = np.concatenate([loud.errors(name, 500, seed) for seed in range(8)])
        count = found.size
        show(
            f"{name}: the scatter of epsilon / sigma",
            found.std(),
            "",
            f"{remaining} ± {remaining / np.sqrt(2 * count):.3f}",
        )
        show("  Its bias / sigma", found.mean(), "", f"0 ± {remaining / np.sqrt(count):.3f}")


def gains(bench):
    """Limits come from data with no noise in it, so that they do not scatter."""
    first = None
    print("  Orders of magnitude gained in the limit, and in sigma at alpha = 0 and 3.857")
    for number, (name, network) in enumerate(_NETWORKS.items()):
        run = {"seed": 0, "days": 0.99727, "folded": True, "add_noise": False} | network
        path, model = (
            store(bench, f"gain-{number}", run, 7),
            power_law("galactic-plane", GAUSSIAN, LOG_UNIFORM, lmax=7),
        )
        limit = summary(stochpe.fit(path, model, engine="quadrature"))["parameters"]["epsilon"]
        sigmas = [
            amplitude(path, power_law("galactic-plane", alpha, lmax=7))[1] for alpha in (0, 3.857)
        ]
        found = np.log10([limit["upper_limit_95"], *sigmas])
        first = found if first is None else first
        print(f"  {name:<46} {(first - found).round(2)}")

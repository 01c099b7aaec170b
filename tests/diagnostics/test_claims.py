"""No result claims more than the data says, or depends on the machine that ran it."""

import tracemalloc

import numpy as np
import pytest

import stochpe
from stochpe.display import plain
from stochpe.report.tables.posteriors import comparison_table, scan_table

from helpers import LOG_UNIFORM, power_law
from random_skies import field

QUICK = {"engine": "quadrature"}
FEW = {"baselines": "HL", "band": (20, 40), "seed": 1}
SEARCHES = {
    "map": lambda store, draws: stochpe.sky_map(store, alpha=3, nside=1, draws=draws, **FEW),
    "radiometer": lambda store, draws: stochpe.radiometer(
        store, alpha=3, nside=1, draws=draws, **FEW
    ),
    "narrowband": lambda store, draws: stochpe.narrowband(
        store, all_sky=True, nside=1, draws=draws, **FEW
    ),
}


def galaxy(alpha=3, epsilon=LOG_UNIFORM, **settings):
    return power_law("galactic-plane", alpha, epsilon, **settings)


def test_a_winner_is_named_neither_in_noise_nor_in_a_tie(year, injected):
    def verdict(store, **models):
        found = stochpe.compare(store, models, **QUICK)
        return found["preferred"], plain(comparison_table(found).caption)

    loud = injected(year, galaxy(epsilon=2e-8))
    best, words = verdict(year, steep=galaxy(), flat=galaxy(0))
    assert best is None
    assert "the data prefers none" in words
    best, words = verdict(loud, one=galaxy(), same=galaxy(3.001), flat=galaxy(0))
    assert best is None
    assert "It is a tie" in words
    assert verdict(loud, steep=galaxy(), flat=galaxy(0))[0] == "steep"


def test_a_scan_says_when_its_best_is_at_its_edge(year, injected):
    def scan(store, lmax):
        return stochpe.scan_lmax(store, galaxy(), lmax=lmax, **QUICK)

    loud = injected(year, galaxy(epsilon=2e-8, lmax=3))
    short, whole = scan(loud, 2), scan(loud, 5)
    assert (short["best_lmax"], short["at_edge"]) == (2, True)
    assert "edge of the scan" in str(short["warnings"])
    assert (whole["preferred"], whole["at_edge"]) == (3, False)
    assert "prefers none" in plain(scan_table(scan(year, 3)).caption)


def test_a_map_of_the_monopole_names_no_direction(network):
    found = stochpe.sky_map(network, alpha=0, lmax=0, nside=1, draws=10).attrs
    assert {
        found[peak][key] for peak in ("peak", "clean_peak") for key in ("ra_deg", "dec_deg")
    } == {None}


def test_limits_on_power_from_data_with_no_noise_are_doubted(network, injected, reduce):
    run = {
        "detectors": ["H1", "L1"],
        "days": 10,
        "folded": True,
        "band": [20, 30],
        "add_noise": False,
    }
    silent = reduce(run | {"seed": 1})
    for store, doubted in [(silent, True), (injected(silent, None, noise_seed=1), False)]:
        mapped = stochpe.sky_map(store, alpha=0, nside=1, draws=0).attrs
        fit = stochpe.fit(store, power_law(field(), 0, LOG_UNIFORM), **QUICK)
        for result in (mapped, fit.meta_data["stochpe"]):
            assert ("no noise in it" in str(result["warnings"])) == doubted
            assert ("no-noise" in result["warning_codes"]) == doubted


def test_draws_do_not_depend_on_the_signs_of_eigenvectors(full_network, injected, monkeypatch):
    def p_values():
        peaks = [SEARCHES[name](full_network, 200).attrs["peak"] for name in ("map", "radiometer")]
        clean = SEARCHES["map"](full_network, 200).attrs["clean_peak"]
        line = SEARCHES["narrowband"](full_network, 200).attrs["candidates"][0]
        return [peak["p_value"] for peak in (*peaks, clean, line)]

    def on_another_processor(matrix, *arguments, eigh=np.linalg.eigh):
        values, vectors = eigh(matrix, *arguments)
        return values, vectors * np.random.default_rng(0).choice([-1, 1], values.shape[-1])

    expected = p_values()
    monkeypatch.setattr(np.linalg, "eigh", on_another_processor)
    assert p_values() == pytest.approx(expected, rel=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("name", SEARCHES)
def test_more_draws_take_no_more_memory(full_network, name):
    def peak(draws):
        tracemalloc.start()
        SEARCHES[name](full_network, draws)
        try:
            return tracemalloc.get_traced_memory()[1]
        finally:
            tracemalloc.stop()

    SEARCHES[name](full_network, 10)
    # A draw's noise takes many kilobytes. Only a few numbers may be kept of each.
    assert (peak(5000) - peak(1000)) / 4000 < 256

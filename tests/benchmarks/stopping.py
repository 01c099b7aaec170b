"""The large runs of stopped fits and killed reductions, and what TLS costs a local cluster."""

import shutil

import numpy as np

import stochpe
from benchmarks.bench import seconds, show
from stochpe.reduction.cluster import join, local_cluster

import stops


def _fresh(bench, name):
    shutil.rmtree(folder := bench.scratch / name, ignore_errors=True)
    folder.mkdir()
    return folder


def fits(bench):
    folder = _fresh(bench, "stopped-fits")
    settings = {"detectors": ["H1", "L1"], "seed": 1, "days": 365, "folded": True}
    noise = stochpe.precompute(settings | {"frequency_resolution": 2}, folder / "noise", lmax=0)
    signal = stops.power_law("isotropic", 2, 1e-8)
    store = stochpe.inject(noise, folder / "store", model=signal).path
    unbroken, resumed, landed = stops.stopped_fits(store, folder, 200, seed=0)
    exact = stochpe.fit(store, stops.MODEL, engine="quadrature").meta_data["stochpe"]
    print(f"  Stops that landed: {dict(landed)}")
    show("ln B by quadrature", exact["log_bayes_factor"])
    for name, found in [("unbroken", unbroken), ("resumed", resumed)]:
        show(f"Mean ln B less that, {name}", found[:, 0].mean() - exact["log_bayes_factor"])
        show(f"Its scatter, {name}", found[:, 0].std(ddof=1))
    show("Its mean stated error", resumed[:, 1].mean())
    show("Resumed fits with the bits of the unbroken one", np.sum(resumed[:, 0] == unbroken[:, 0]))


def kills(bench):
    left = stops.killed_reductions(_fresh(bench, "kills"), 300, seed=0)
    print(f"  All resumed to the same bits. The kills came while: {dict(left)}")


def start(bench):
    def run(**options):
        with local_cluster(2, **options) as cluster, join(cluster) as client:
            client.submit(int).result()

    times = [(seconds(run, 1), seconds(lambda: run(security=None), 1)) for _ in range(9)]
    with_keys, without = np.median(times, axis=0)
    show("A local cluster of two, started, used and closed", with_keys, "s")
    show("Of which TLS", with_keys - without, "s")

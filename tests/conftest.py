import gc
import itertools
import os
from contextlib import ExitStack
from pathlib import Path

import dask
import pytest
from hypothesis import HealthCheck, settings

import stochpe
from stochpe.reduction.cluster import join, local_cluster

os.environ.setdefault("OMP_NUM_THREADS", "1")  # for the two processes that run the tests
# A Dask cluster would set a low threshold here, for every process that a test starts afterwards.
# Each would then hand back every freed array at once, and pay for fresh pages for the next.
os.environ.setdefault("MALLOC_TRIM_THRESHOLD_", str(128 << 20))
os.environ.setdefault("MALLOC_MMAP_THRESHOLD_", str(32 << 20))
pytest.register_assert_rewrite("helpers", "stops")
settings.register_profile(
    "seeded",
    derandomize=True,
    database=None,
    deadline=None,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("seeded")
#: Dask's watch on itself would take a tenth of a core throughout the tests.
QUIET_WHEN_IDLE = {
    "distributed.admin.tick.interval": "500ms",
    "distributed.admin.system-monitor.interval": "5s",
    "distributed.admin.tick.cycle": "5s",
    "distributed.worker.memory.monitor-interval": "5s",
}


def pytest_collection_finish():
    """Spare the garbage collector from searching the imported libraries again and again."""
    gc.freeze()


@pytest.fixture(scope="session")
def reference():
    if not (folder := os.environ.get("STOCHPE_REFERENCE_DATA")):
        pytest.skip("STOCHPE_REFERENCE_DATA does not name the folder of reference data")
    return Path(folder)


@pytest.fixture(scope="session")
def client():
    """A real cluster of two worker processes. It has no keys, so that commands can join it."""
    # Its defaults must be there before any is changed. Imported earlier, it would silence caplog.
    import distributed  # noqa: F401

    with ExitStack() as stack:
        with dask.config.set(QUIET_WHEN_IDLE):
            cluster = stack.enter_context(local_cluster(2, security=None))
        yield stack.enter_context(join(cluster))


@pytest.fixture(scope="session")
def fresh(tmp_path_factory):
    """Return a path that has not been used."""
    folder, numbers = tmp_path_factory.mktemp("outputs"), itertools.count()
    return lambda: folder / f"{next(numbers)}.zarr"


@pytest.fixture(scope="session")
def reduce(client, fresh):
    def run(inputs, lmax=2, **options):
        return stochpe.precompute(inputs, fresh(), lmax=lmax, scheduler=client, **options)

    return run


@pytest.fixture(scope="session")
def year(reduce):
    """A folded year of H1–L1 noise, at a coarse resolution."""
    settings = {"detectors": ["H1", "L1"], "seed": 1, "days": 365, "folded": True}
    return reduce(settings | {"frequency_resolution": 2}, lmax=8)


@pytest.fixture(scope="session")
def network(reduce):
    """A month of H1–L1–V1 noise in a narrow band."""
    settings = {"detectors": ["H1", "L1", "V1"], "seed": 2, "days": 30, "folded": True}
    return reduce(settings | {"band": [20, 120], "frequency_resolution": 2}, lmax=4)


@pytest.fixture(scope="session")
def full_network(reduce):
    """The same at full resolution, in finer bins."""
    settings = {"detectors": ["H1", "L1", "V1"], "seed": 2, "days": 30, "folded": True}
    return reduce(settings | {"band": [20, 120]}, lmax=4, full_resolution=True)


@pytest.fixture(scope="session")
def injected(fresh):
    return lambda store, model, **options: stochpe.inject(store, fresh(), model=model, **options)


@pytest.fixture(scope="session")
def o3(reference, reduce):
    return reduce(reference / "o3", lmax=0)


@pytest.fixture(scope="session")
def point_source(reference, reduce):
    return reduce(reference / "point-source" / "pystoch", lmax=16)

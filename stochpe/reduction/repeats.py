"""The search, before any reduction, for undated data that is given twice."""

from functools import partial
from itertools import chain
from typing import Any

from stochpe.reduction.tasks import run_tasks
from stochpe.segments.fingerprints import distinct, fingerprints
from stochpe.segments.series import Series

_SOURCES_PER_TASK = 64


def check_for_repeats(client: Any, series: Series) -> list[str]:
    """Return the fingerprints of a series' undated segments, or refuse if any is repeated."""
    undated = [source for source in series.sources if not source.header.dated]
    starts = range(0, len(undated), _SOURCES_PER_TASK)
    tasks = (
        partial(fingerprints, undated[start : start + _SOURCES_PER_TASK], series.grid)
        for start in starts
    )
    found = run_tasks(client, f"Checking {series.baseline.name} for repeats", tasks, len(starts))
    return distinct(list(chain.from_iterable(found)))

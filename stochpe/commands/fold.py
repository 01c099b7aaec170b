"""."""

from collections.abc import Mapping
from typing import Any

from stochpe.errors import StochpeError
from stochpe.io.exclusions import FileLists
from stochpe.io.settings import spelling_forgiven
from stochpe.io.text import PathLike
from stochpe.physics.grid import Band
from stochpe.reduction import job as jobs
from stochpe.reduction.cluster import check_choice
from stochpe.reduction.rewrite import _MOST_BINS, _as_it_is, _folded, _rewrite
from stochpe.segments.formats import simulation
from stochpe.segments.inputs import Input, Inputs, open_inputs
from stochpe.segments.source import InputOptions


def simulate(
    settings: Input,
    out: PathLike,
    *,
    workers: int | None = None,
    scheduler: Any = None,
    force: bool = False,
) -> None:
    """Write out the segments of a simulation, given as a file or as a dictionary of its settings.

    `precompute` takes the settings directly and gives the same products, so this is needed only to
    hand the segments to another tool. The other arguments are those of `precompute`.
    """
    check_choice(workers, scheduler)
    options = InputOptions()
    catalogue = open_inputs(settings, options)
    headers = {id(header.details): header for one in catalogue.series for header in one.headers}
    if [header.format for header in headers.values()] != [simulation.NAME]:
        raise StochpeError(f"{settings} is not one simulation file. Give one.")
    layouts = [_as_it_is(series) for series in catalogue.series]
    job = jobs.identify("simulate", catalogue, options)
    _rewrite(catalogue, layouts, job, out, workers, scheduler, force)


@spelling_forgiven
def fold(
    inputs: Inputs,
    out: PathLike,
    *,
    bins: int | None = None,
    workers: int | None = None,
    scheduler: Any = None,
    force: bool = False,
    band: Band | None = None,
    notch: FileLists = None,
    veto: FileLists = None,
    stationarity_cut: float | str | None = "default",
    skip_unreadable: bool = False,
    baseline: str | None = None,
    window: str | None = None,
    bias: float | None = None,
    segment_duration: float | None = None,
    hubble_constant: float | None = None,
    channel: Mapping[str, str] | None = None,
) -> None:
    """Fold unfolded segments onto one sidereal day, in a form that `precompute` reads.

    The day is split into `bins` equal parts, by default each half a segment long, and a segment
    goes to the one that holds its middle. The other arguments are those of `precompute`.
    """
    check_choice(workers, scheduler)
    if bins is not None and not 1 <= bins <= _MOST_BINS:
        raise StochpeError(f"--bins is {bins}, but must be from 1 to {_MOST_BINS}.")
    settings = InputOptions.among(locals())
    catalogue = open_inputs(inputs, settings)
    layouts = [_folded(series, bins) for series in catalogue.series]
    job = jobs.identify("fold", catalogue, settings, bins=bins)
    _rewrite(catalogue, layouts, job, out, workers, scheduler, force)

"""Reducing a run into epochs: stores of equal live time, which share no moment of it."""

from collections.abc import Mapping
from dataclasses import replace
from itertools import pairwise
from pathlib import Path
from typing import Any

import numpy as np

from stochpe.errors import StochpeError, UnusableError
from stochpe.io.exclusions import FileLists
from stochpe.io.ownership import workspace
from stochpe.io.settings import context, spelling_forgiven
from stochpe.io.text import PathLike
from stochpe.limits import MAX_EPOCHS
from stochpe.log import count, logger
from stochpe.physics.grid import Band
from stochpe.reduction import job as jobs
from stochpe.reduction.cluster import check_choice, connect
from stochpe.reduction.precompute import Run, open_for_precompute
from stochpe.segments.inputs import Catalogue, Inputs
from stochpe.segments.source import InputOptions
from stochpe.store.read import Store, open_stores
from stochpe.store.write import mark_epochs


@spelling_forgiven
def precompute(
    inputs: Inputs,
    out: PathLike,
    *,
    lmax: int,
    full_resolution: bool = False,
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
    true_bin_times: bool = False,
) -> Store:
    """Reduce cross-spectral densities to a store on a Dask cluster, and return the store.

    If an earlier call with the same inputs and settings was interrupted, this finishes its work.

    Parameters
    ----------
    inputs
        One or more of: a file, a folder or a pattern; an `xarray.Dataset` in the segment layout;
        a dictionary of a simulation's settings.
    out
        Where the store goes. The workers must see the inputs and this at the same paths.
    lmax
        The highest ℓ. The store also serves every lower one.
    full_resolution
        Also keep every sidereal order that any sky has, so that a point source is not cut in ℓ.
    workers
        The size of the local cluster to start.
    scheduler
        A running cluster instead: a `distributed.Client`, a cluster, an address or a scheduler
        file. By default the program's own client is used, if it has one.
    force
        Replace an existing store, or an unfinished job with other settings.
    band, notch, veto
        The frequencies to keep, and lists of frequencies and of times to leave out.
    stationarity_cut
        The largest change in sigma that a segment may have, by default 0.2. None makes no cut.
    skip_unreadable
        Leave out damaged files, and record which.
    baseline, window, bias, segment_duration, hubble_constant, channel
        For what a file does not state. docs/inputs.md says which formats need which.
    true_bin_times
        Correct the drift of gwfolding's time stamps, which the LVK's tools take as they are.
    """
    check_choice(workers, scheduler)
    settings = InputOptions.among(locals())
    catalogue, job = open_for_precompute(inputs, out, lmax, full_resolution, settings)
    with workspace(out, job, force) as folder:
        run = Run(catalogue, int(lmax), bool(full_resolution), folder, settings.skip_unreadable)
        with connect(workers, scheduler, len(run.parts)) as client:
            run.reduce(client)
            run.assemble(client)
        jobs.check_unchanged(catalogue, job)
        run.finish()
    logger.info("Wrote %s", out)
    return Store(out)


@spelling_forgiven
def precompute_epochs(
    inputs: Inputs,
    out: PathLike,
    *,
    epochs: int,
    lmax: int,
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
    channel: Mapping[str, str] | None = None,
) -> list[Store]:
    """Reduce unfolded segments to one store for each of some epochs, and return the stores.

    `epochs` is their number, and `out` their folder, which an analysis takes in place of them all.
    The other arguments are those of `precompute`.
    """
    check_choice(workers, scheduler)
    settings = InputOptions.among(locals() | {"hubble_constant": None})
    if isinstance(epochs, bool) or epochs not in range(2, MAX_EPOCHS + 1):
        raise StochpeError(f"epochs is {epochs!r}, but must be from 2 to {MAX_EPOCHS:,}.")
    catalogue, job = open_for_precompute(inputs, out, lmax, False, settings)
    each = split(catalogue, int(epochs))
    with workspace(out, job | {"epochs": len(each)}, force) as folder:
        (made := folder / "output").mkdir(exist_ok=True)
        names = [f"epoch-{n + 1:0{len(str(len(each)))}}.zarr" for n in range(len(each))]
        with connect(workers, scheduler, len(each) * len(catalogue.series)) as client:
            for name, own in zip(names, each, strict=True):
                if not (made / name).exists():
                    with context(name):
                        _reduce(
                            own, int(lmax), folder / "parts" / name, made / name, settings, client
                        )
        jobs.check_unchanged(catalogue, job)
        names = [name for name in names if (made / name).exists()]
        _check_enough(catalogue, [Store(made / name) for name in names])
        mark_epochs(made, names)
    logger.info("Wrote %s in %s", count(len(names), "store"), out)
    return open_stores(out)


def _reduce(
    own: Catalogue, lmax: int, folder: Path, store: Path, settings: InputOptions, client: Any
) -> None:
    """Make an epoch's store, of the baselines that have data in it, if any has."""
    logger.info("%s: %s", folder.name, ", ".join(series.baseline.name for series in own.series))
    folder.mkdir(parents=True, exist_ok=True)
    run = Run(own, lmax, False, folder, settings.skip_unreadable)
    run.reduce(client)
    run.assemble(client)
    if run.finish(drop_empty=True):
        run.root.rename(store)
    else:
        logger.warning("%s has no data at all, and is left out.", folder.name)


def _check_enough(catalogue: Catalogue, stores: list[Store]) -> None:
    advice = "Check the band, the notches and the cuts."
    for name in (series.baseline.name for series in catalogue.series):
        if not any(name in store for store in stores):
            raise UnusableError(f"Nothing of {name} is left in any epoch. {advice}")
    if len(stores) < 2:
        raise UnusableError(f"Only one epoch has any data. {advice}")


def split(catalogue: Catalogue, epochs: int) -> list[Catalogue]:
    """Give each epoch as many segments. One that lies across the start of an epoch is left out."""
    for series in catalogue.series:
        if folded := [header for header in series.headers if header.kind != "unfolded"]:
            raise StochpeError(
                f"{folded[0].label} is {folded[0].kind}, so it cannot be split in time. Give "
                "unfolded data, or fold each epoch on its own and precompute each."
            )
    starts = np.sort(np.concatenate([one.times - one.durations / 2 for one in catalogue.series]))
    found = []
    for edges in pairwise([-np.inf, *starts[np.arange(1, epochs) * starts.size // epochs], np.inf]):
        own = [part for series in catalogue.series if (part := series.between(*edges)).times.size]
        if not own:
            raise StochpeError(f"The data has too few segments for {epochs} epochs. Ask for fewer.")
        found.append(replace(catalogue, series=own))
    return found

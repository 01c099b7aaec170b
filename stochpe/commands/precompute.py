"""`precompute` and `precompute-epochs`: reducing a run to one store, or to one for each epoch."""

from dataclasses import replace
from itertools import pairwise
from pathlib import Path
from typing import Annotated, Any

import numpy as np

from stochpe.commands import end_of_checks, flags
from stochpe.commands.info import describe_store
from stochpe.commands.printing import Printout, printer_of
from stochpe.diagnostics.register import warning_fields
from stochpe.errors import StochpeError, UnusableError
from stochpe.io.ownership import workspace
from stochpe.io.settings import context, spelling_forgiven
from stochpe.io.text import PathLike
from stochpe.limits import MAX_EPOCHS
from stochpe.log import count, logger
from stochpe.options import Flag, Syntax
from stochpe.reduction import job as jobs
from stochpe.reduction.cluster import check_choice, connect
from stochpe.reduction.precompute import Reduction, open_for_precompute
from stochpe.report.repeat import Call
from stochpe.segments.inputs import Inputs, OpenedInputs
from stochpe.segments.source import InputOptions
from stochpe.store.read import Store, caveats_in, open_stores
from stochpe.store.write import mark_epochs


@spelling_forgiven
def precompute(
    inputs: Annotated[Inputs, flags.INPUTS],
    out: flags.OutStore,
    *,
    lmax: flags.Lmax,
    full_resolution: Annotated[
        bool, Flag("", "Also keep what a point source needs, with no cut in l.")
    ] = False,
    band: flags.Band = None,
    notch: flags.Notch = None,
    veto: flags.Veto = None,
    stationarity_cut: flags.StationarityCut = "default",
    skip_unreadable: flags.SkipUnreadable = False,
    baseline: flags.Baseline = None,
    window: flags.Window = None,
    bias: flags.Bias = None,
    segment_duration: flags.SegmentDuration = None,
    hubble_constant: flags.HubbleConstant = None,
    channel: flags.Channel = None,
    true_bin_times: flags.TrueBinTimes = False,
    workers: flags.Workers = None,
    scheduler: flags.Scheduler = None,
    force: flags.Force = False,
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

    Returns
    -------
    Store
        The store at `out`.
    """
    call = Call.of(precompute, locals())
    check_choice(workers, scheduler)
    options = InputOptions.among(locals())
    opened, identity = open_for_precompute(inputs, out, lmax, full_resolution, options)
    end_of_checks(identity)

    record = call.zarr_record(jobs.data_paths(opened))
    with workspace(out, identity, force, record) as folder:
        run = Reduction(opened, int(lmax), bool(full_resolution), folder, options.skip_unreadable)
        with connect(workers, scheduler, len(run.parts)) as client:
            run.reduce(client)
            run.assemble(client)
        jobs.check_unchanged(opened, identity)
        run.finish()
    logger.info("Wrote %s", out)
    return Store(out)


@printer_of(precompute)
def _print_store(store: Store, out: Path) -> Printout:
    return Printout(describe_store(store))


@spelling_forgiven
def precompute_epochs(
    inputs: Annotated[Inputs, flags.INPUTS],
    out: Annotated[PathLike, Flag("DIR", "The folder for the stores.", Syntax.FILE)],
    *,
    epochs: Annotated[int, Flag("N", "How many, each with as much data.")],
    lmax: flags.Lmax,
    band: flags.Band = None,
    notch: flags.Notch = None,
    veto: flags.Veto = None,
    stationarity_cut: flags.StationarityCut = "default",
    skip_unreadable: flags.SkipUnreadable = False,
    baseline: flags.Baseline = None,
    window: flags.Window = None,
    bias: flags.Bias = None,
    segment_duration: flags.SegmentDuration = None,
    channel: flags.Channel = None,
    workers: flags.Workers = None,
    scheduler: flags.Scheduler = None,
    force: flags.Force = False,
) -> list[Store]:
    """Reduce unfolded segments to one store for each of some epochs, and return the stores.

    The epochs have equal live time, and share no moment of it.

    Parameters
    ----------
    out
        The stores' folder, which an analysis takes in place of them all.
    epochs
        Their number.
    inputs, lmax, workers, scheduler, force
        As for `precompute`, and so are the other keywords, which say how the inputs are read.

    Returns
    -------
    list of Store
        In order of time. An epoch that has no data is left out.
    """
    call = Call.of(precompute_epochs, locals())
    check_choice(workers, scheduler)
    options = InputOptions.among(locals())
    if isinstance(epochs, bool) or epochs not in range(2, MAX_EPOCHS + 1):
        raise StochpeError(f"epochs is {epochs!r}, but must be from 2 to {MAX_EPOCHS:,}.")
    epochs = int(epochs)
    opened, identity = open_for_precompute(inputs, out, lmax, False, options)
    names = [f"epoch-{number:0{len(str(epochs))}}.zarr" for number in range(1, epochs + 1)]
    catalogues = dict(zip(names, _split(opened, epochs), strict=True))
    whole_identity = identity | {"epochs": epochs}
    end_of_checks(whole_identity)

    record = call.zarr_record(jobs.data_paths(opened))
    with workspace(out, whole_identity, force, record) as folder:
        made = folder / "output"
        made.mkdir(exist_ok=True)
        with connect(workers, scheduler, epochs * len(opened.series)) as client:
            for name, epoch in catalogues.items():
                if not (made / name).exists():
                    with context(name):
                        parts = folder / "parts" / name
                        _reduce_epoch(epoch, int(lmax), parts, made / name, options, client)
        jobs.check_unchanged(opened, identity)
        with_data = [name for name in names if (made / name).exists()]
        _check_enough(opened, [Store(made / name) for name in with_data])
        mark_epochs(made, with_data)
    logger.info("Wrote %s in %s", count(len(with_data), "store"), out)
    return open_stores(out)


@printer_of(precompute_epochs)
def _print_stores(stores: list[Store], out: Path) -> Printout:
    described = {str(store.path): describe_store(store) for store in stores}
    caveats = [caveat for store in stores for caveat in caveats_in(store)]
    return Printout({"stores": described, **warning_fields(caveats)})


def _split(opened: OpenedInputs, epochs: int) -> list[OpenedInputs]:
    """Give each epoch as many segments. One that lies across the start of an epoch is left out."""
    for series in opened.series:
        for header in series.headers:
            if header.kind != "unfolded":
                raise StochpeError(
                    f"{header.label} is {header.kind}, so it cannot be split in time. Give "
                    "unfolded data, or fold each epoch on its own and precompute each."
                )
    starts = np.concatenate([series.times - series.durations / 2 for series in opened.series])
    boundaries = np.sort(starts)[np.arange(1, epochs) * starts.size // epochs]
    catalogues = []
    for start, end in pairwise([-np.inf, *boundaries, np.inf]):
        parts = [series.between(start, end) for series in opened.series]
        with_data = [part for part in parts if part.times.size]
        if not with_data:
            raise StochpeError(f"The data has too few segments for {epochs} epochs. Ask for fewer.")
        catalogues.append(replace(opened, series=with_data))
    return catalogues


def _reduce_epoch(
    epoch: OpenedInputs, lmax: int, folder: Path, store: Path, options: InputOptions, client: Any
) -> None:
    """Make an epoch's store, of the baselines that have data in it, if any has."""
    logger.info("%s: %s", folder.name, ", ".join(series.baseline.name for series in epoch.series))
    folder.mkdir(parents=True, exist_ok=True)
    run = Reduction(epoch, lmax, False, folder, options.skip_unreadable)
    run.reduce(client)
    run.assemble(client)
    if run.finish(drop_empty=True):
        run.root.rename(store)
    else:
        logger.warning("%s has no data at all, and is left out.", folder.name)


def _check_enough(opened: OpenedInputs, stores: list[Store]) -> None:
    advice = "Check the band, the notches and the cuts."
    for series in opened.series:
        name = series.baseline.name
        if not any(name in store for store in stores):
            raise UnusableError(f"Nothing of {name} is left in any epoch. {advice}")
    if len(stores) < 2:
        raise UnusableError(f"Only one epoch has any data. {advice}")

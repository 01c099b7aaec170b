"""Commands that read and write data."""

from pathlib import Path
from typing import Annotated

from typer import Argument, Option

import stochpe
from stochpe.cli import options as o
from stochpe.cli.printing import show
from stochpe.cli.startup import load_workers_early
from stochpe.report.tables.data import info_table


def info(
    paths: Annotated[list[str], Argument(metavar="PATH", help="A store, or inputs.")],
    as_json: o.Json = False,
    band: o.Band = None,
    notch: o.Notch = None,
    veto: o.Veto = None,
    stationarity_cut: o.StationarityCut = None,
    skip_unreadable: o.SkipUnreadable = False,
    baseline: o.Baseline = None,
    window: o.Window = None,
    bias: o.Bias = None,
    segment_duration: o.SegmentDuration = None,
    hubble_constant: o.HubbleConstant = None,
    channel: o.Channel = None,
    true_bin_times: o.TrueBinTimes = False,
) -> None:
    """Describe a store or an input: band, times and what is masked."""
    options = o.given(locals(), "paths")
    found = stochpe.info(paths[0] if len(paths) == 1 else paths, **options)
    sources = [source for one in found["baselines"].values() for source in one["inputs"]]
    notes = dict.fromkeys(f"Assumed: {text}" for one in sources for text in one["assumptions"])
    skipped = [f"Skipped {path}: {cause}" for path, cause in found["unreadable"].items()]
    title = (
        [f"A sound store: format {found['format_version']}, {found['bytes'] / 1e6:.3g} MB"]
        if "bytes" in found
        else []
    )
    warnings = [f"Warning: {text}" for text in found["warnings"]]
    show(found, as_json, *title, info_table(found), *notes, *skipped, *warnings)


def precompute(
    inputs: o.Inputs,
    out: o.OutStore,
    lmax: o.Lmax,
    full_resolution: Annotated[
        bool,
        Option("--full-resolution", help="Also keep what a point source needs, with no cut in l."),
    ] = False,
    band: o.Band = None,
    notch: o.Notch = None,
    veto: o.Veto = None,
    stationarity_cut: o.StationarityCut = None,
    skip_unreadable: o.SkipUnreadable = False,
    baseline: o.Baseline = None,
    window: o.Window = None,
    bias: o.Bias = None,
    segment_duration: o.SegmentDuration = None,
    hubble_constant: o.HubbleConstant = None,
    channel: o.Channel = None,
    true_bin_times: o.TrueBinTimes = False,
    workers: o.Workers = None,
    scheduler: o.Scheduler = None,
    force: o.Force = False,
    as_json: o.Json = False,
) -> None:
    """Reduce cross-spectra to a store, on a Dask cluster.

    If it is interrupted, the same command finishes the job.
    """
    arguments = o.given(locals())
    load_workers_early(scheduler)
    from stochpe.commands.info import describe_store

    show(describe_store(stochpe.precompute(**arguments)), as_json)


def precompute_epochs(
    inputs: o.Inputs,
    out: Annotated[Path, Option("--out", metavar="DIR", help="The folder for the stores.")],
    epochs: Annotated[int, Option(metavar="N", help="How many, each with as much data.")],
    lmax: o.Lmax,
    band: o.Band = None,
    notch: o.Notch = None,
    veto: o.Veto = None,
    stationarity_cut: o.StationarityCut = None,
    skip_unreadable: o.SkipUnreadable = False,
    baseline: o.Baseline = None,
    window: o.Window = None,
    bias: o.Bias = None,
    segment_duration: o.SegmentDuration = None,
    channel: o.Channel = None,
    workers: o.Workers = None,
    scheduler: o.Scheduler = None,
    force: o.Force = False,
    as_json: o.Json = False,
) -> None:
    """Reduce a run to one store for each epoch, to tell shot noise from a lasting sky.

    If it is interrupted, the same command finishes the job.
    """
    arguments = o.given(locals())
    load_workers_early(scheduler)
    from stochpe.commands.info import describe_store

    stores = {str(one.path): describe_store(one) for one in stochpe.precompute_epochs(**arguments)}
    warnings = dict.fromkeys(text for one in stores.values() for text in one["warnings"])
    show({"stores": stores, "warnings": list(warnings)}, as_json)


def simulate(
    settings: Annotated[Path, Argument(metavar="FILE", help="A simulation file.")],
    out: o.OutZarr,
    workers: o.Workers = None,
    scheduler: o.Scheduler = None,
    force: o.Force = False,
) -> None:
    """Write out simulated segments.

    precompute also takes a simulation file directly, and then writes no segments.
    """
    load_workers_early(scheduler)
    stochpe.simulate(**o.given(locals()))


def fold(
    inputs: o.Inputs,
    out: o.OutZarr,
    bins: Annotated[
        int | None,
        Option(metavar="N", help="Bins in the day. [default: two to a segment's length]"),
    ] = None,
    band: o.Band = None,
    notch: o.Notch = None,
    veto: o.Veto = None,
    stationarity_cut: o.StationarityCut = None,
    skip_unreadable: o.SkipUnreadable = False,
    baseline: o.Baseline = None,
    window: o.Window = None,
    bias: o.Bias = None,
    segment_duration: o.SegmentDuration = None,
    channel: o.Channel = None,
    workers: o.Workers = None,
    scheduler: o.Scheduler = None,
    force: o.Force = False,
) -> None:
    """Fold unfolded segments onto one sidereal day."""
    load_workers_early(scheduler)
    stochpe.fold(**o.given(locals()))


def merge(stores: o.Stores, out: o.OutStore, force: o.Force = False) -> None:
    """Add stores of different times or baselines into one."""
    stochpe.merge(stores, out, force=force)


def inject(
    store: o.Store,
    out: o.OutStore,
    model: Annotated[
        Path | None, Option(metavar="FILE", help="The signal: a model file with no priors.")
    ] = None,
    noise_seed: Annotated[
        int | None, Option(metavar="N", help="First replace the data with new noise.")
    ] = None,
    force: o.Force = False,
) -> None:
    """Copy a store with a signal added, or with new noise."""
    stochpe.inject(**o.given(locals()))


def export(
    store: o.Store,
    out: o.OutZarr,
    lmax: Annotated[int | None, Option(metavar="N", help="[default: the store's]")] = None,
    band: o.Band = None,
    force: o.Force = False,
) -> None:
    """Write the dirty map and Fisher matrix at each frequency."""
    stochpe.export(**o.given(locals()))

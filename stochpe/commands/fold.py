"""`simulate` and `fold`: writing segments out, as they are or summed over a sidereal day."""

from typing import Annotated

from stochpe.commands import end_of_checks, flags
from stochpe.errors import StochpeError
from stochpe.io.settings import spelling_forgiven
from stochpe.options import Flag, Syntax
from stochpe.reduction import job as jobs
from stochpe.reduction.cluster import check_choice
from stochpe.reduction.rewrite import (
    MOST_SIDEREAL_BINS,
    folded_rows,
    unchanged_rows,
    write_segments,
)
from stochpe.report.repeat import Call
from stochpe.segments.formats import simulation
from stochpe.segments.inputs import Input, Inputs, open_inputs
from stochpe.segments.source import InputOptions


@spelling_forgiven
def simulate(
    settings: Annotated[Input, Flag("FILE", "A simulation file.", Syntax.FILE, positional=True)],
    out: flags.OutZarr,
    *,
    workers: flags.Workers = None,
    scheduler: flags.Scheduler = None,
    force: flags.Force = False,
) -> None:
    """Write out the segments of a simulation.

    `precompute` takes the settings directly and gives the same products, so this is needed only to
    hand the segments to another tool.

    Parameters
    ----------
    settings
        A simulation file, or a dictionary like one.
    out
        The Zarr directory to write, in the segment layout.
    workers, scheduler, force
        As for `precompute`.
    """
    call = Call.of(simulate, locals())
    check_choice(workers, scheduler)
    options = InputOptions()
    opened = open_inputs(settings, options)
    # The baselines of one simulation share their details.
    formats = {
        id(header.details): header.format for series in opened.series for header in series.headers
    }
    if list(formats.values()) != [simulation.NAME]:
        raise StochpeError(f"{settings} is not one simulation file. Give one.")
    layouts = [unchanged_rows(series) for series in opened.series]
    identity = jobs.identify("simulate", opened, options)
    end_of_checks(identity)
    record = call.zarr_record(jobs.data_paths(opened))
    write_segments(opened, layouts, identity, record, out, workers, scheduler, force)


@spelling_forgiven
def fold(
    inputs: Annotated[Inputs, flags.INPUTS],
    out: flags.OutZarr,
    *,
    bins: Annotated[
        int | None, Flag("N", "Bins in the day. [default: two to a segment's length]")
    ] = None,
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
    workers: flags.Workers = None,
    scheduler: flags.Scheduler = None,
    force: flags.Force = False,
) -> None:
    """Fold unfolded segments onto one sidereal day, in a form that `precompute` reads.

    Parameters
    ----------
    out
        The Zarr directory to write, in the segment layout.
    bins
        The day is split into this many equal parts, by default each half a segment long. A segment
        goes to the one that holds its middle.
    inputs, workers, scheduler, force
        As for `precompute`, and so are the other keywords, which say how the inputs are read.
    """
    call = Call.of(fold, locals())
    check_choice(workers, scheduler)
    if bins is not None and not 1 <= bins <= MOST_SIDEREAL_BINS:
        raise StochpeError(f"--bins is {bins}, but must be from 1 to {MOST_SIDEREAL_BINS}.")
    options = InputOptions.among(locals())
    opened = open_inputs(inputs, options)
    layouts = [folded_rows(series, bins) for series in opened.series]
    jobs.check_output(opened, out)
    identity = jobs.identify("fold", opened, options, bins=bins)
    end_of_checks(identity)
    record = call.zarr_record(jobs.data_paths(opened))
    write_segments(opened, layouts, identity, record, out, workers, scheduler, force)

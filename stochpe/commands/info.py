"""`info`: describing a store, or any input, with no cluster."""

import os
from typing import Annotated, Any

import numpy as np

from stochpe.commands import flags
from stochpe.commands.printing import Printout, printer_of
from stochpe.diagnostics.inputs import about_skipped
from stochpe.diagnostics.register import warning_fields
from stochpe.errors import StochpeError
from stochpe.io import sealed
from stochpe.io.settings import spelling_forgiven
from stochpe.io.writing import root_attributes
from stochpe.options import Flag, Syntax
from stochpe.reduction.records import full_record, left_out
from stochpe.report.tables.data import info_table
from stochpe.segments.inputs import Inputs, open_inputs
from stochpe.segments.series import SegmentSeries
from stochpe.segments.source import UNKNOWN_BASELINE, InputOptions
from stochpe.segments.stream import Tally
from stochpe.store import schema
from stochpe.store.provenance import data_fields, notices_of
from stochpe.store.read import Store, caveats_in, groups_of, is_store, unreadable_of
from stochpe.store.schema import Record
from stochpe.store.selection import select_data

#: An input is read through, to count what is masked in it, if that takes only seconds.
_MOST_CELLS_TO_READ = 2**26
_MOST_SOURCES_TO_READ = 1000
_PATHS = Flag(
    "PATH",
    "A store, or inputs.",
    Syntax.FILE,
    typed=list[str],
    spellings=("paths",),
    positional=True,
)


@spelling_forgiven
def info(
    path: Annotated[Inputs, _PATHS],
    *,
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
) -> dict[str, Any]:
    """Describe a store or an input: its baselines, bands, times, and what is masked.

    Parameters
    ----------
    path
        A store, which is read through, so that any damage is found. Or inputs, as for `precompute`,
        to which its keywords then apply.

    Returns
    -------
    dict
        What `stochpe info --json` prints.
    """
    options = InputOptions.among(locals())
    if isinstance(path, list) and len(path) == 1:
        [path] = path
    if isinstance(path, str | os.PathLike) and is_store(path):
        if given := options.model_dump(exclude_defaults=True):
            raise StochpeError(f"{path} is a store, to which {', '.join(given)} cannot apply.")
        return describe_store(Store(path), verify=True)

    opened = open_inputs(path, options, describing=True)
    unreadable = dict(opened.unreadable)
    records = [_record_of(series, unreadable) for series in opened.series]
    formats = dict.fromkeys(source["format"] for record in records for source in record.inputs)
    return {
        "format": ", ".join(formats),
        "baselines": {_name(record): _describe_baseline(record) for record in records},
        "unreadable": unreadable,
        "data_notices": notices_of(records),
        **warning_fields([*schema.named_caveats(records), *about_skipped(unreadable)]),
    }


@printer_of(info)
def _print(summary: dict[str, Any], out: None) -> Printout:
    title = []
    if "bytes" in summary:
        megabytes = summary["bytes"] / 1e6
        title = [f"A sound store: format {summary['format_version']}, {megabytes:.3g} MB"]
        title.append(f"The digest of all its data is {summary['data_digest']}.")
    assumptions = dict.fromkeys(
        f"Assumed: {text}"
        for baseline in summary["baselines"].values()
        for source in baseline["inputs"]
        for text in source["assumptions"]
    )
    skipped = [f"Skipped {path}: {cause}" for path, cause in summary["unreadable"].items()]
    warnings = [f"Warning: {text}" for text in summary["warnings"]]
    return Printout(summary, [*title, info_table(summary), *assumptions, *skipped, *warnings])


def describe_store(store: Store, *, verify: bool = False) -> dict[str, Any]:
    """Return what `info` says of a store. With `verify`, all of it is read and checked first."""
    baselines = {}
    for group in groups_of(store):
        if verify:
            group.verify()
        resolution = group.record.model_dump(include={"lmax", "full_resolution"})
        baselines[group.record.baseline] = _describe_baseline(group.record) | resolution
    attributes = root_attributes(store.path)
    of_data = data_fields(select_data(store))
    return {
        "format": schema.FORMAT,
        "format_version": attributes["format_version"],
        "stochpe_version": attributes["stochpe_version"],
        "bytes": sum(map(sealed.size_in, attributes["seal"].values())),
        "baselines": baselines,
        "unreadable": unreadable_of([store]),
        "data_digest": of_data["data_digest"],
        "data_notices": of_data["data_notices"],
        **warning_fields(caveats_in(store)),
    }


def _record_of(series: SegmentSeries, unreadable: dict[str, str]) -> Record:
    """Return the record that a store of an input would have. Add any bad files to `unreadable`."""
    segments = series.times.size
    bins = series.grid.count
    if segments * bins > _MOST_CELLS_TO_READ or len(series.sources) > _MOST_SOURCES_TO_READ:
        return full_record(series, [], 1, {})
    tally = Tally()
    cells = np.zeros(bins, dtype=np.int64)
    for block in series.select(np.arange(segments)).blocks(slice(0, bins), tally):
        cells += np.count_nonzero(block.own_weight, axis=0)
    unreadable |= tally.unreadable
    totals = {"cells": int(cells.sum()), "bins_without_data": int(np.sum(cells == 0))}
    return full_record(series, [tally], 1, totals)


def _name(record: Record) -> str:
    return "unknown" if record.baseline == UNKNOWN_BASELINE.name else record.baseline


def _describe_baseline(record: Record) -> dict[str, Any]:
    observed = record.observed
    return {
        "band": [record.grid.start, record.grid.end],
        "frequency_resolution": record.grid.step,
        "frequencies": record.grid.count,
        "gps_span": [observed[0][0], observed[-1][1]] if observed else None,
        "live_time": record.live_time,
        "sidereal_coverage": record.sidereal_coverage if record.sidereal_hours else None,
        "counts": record.counts,
        "masked": left_out(record.counts),
        "inputs": record.inputs,
        "injections": record.injections,
    }

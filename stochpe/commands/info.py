"""Describing a store, or any input, with no cluster."""

import os
from collections.abc import Mapping
from typing import Any

import numpy as np

from stochpe.diagnostics.inputs import about_skipped
from stochpe.diagnostics.register import texts
from stochpe.errors import StochpeError
from stochpe.io import sealed
from stochpe.io.exclusions import FileLists
from stochpe.io.settings import spelling_forgiven
from stochpe.physics.grid import Band
from stochpe.reduction.records import full_record, left_out
from stochpe.segments.inputs import Inputs, open_inputs
from stochpe.segments.series import Series
from stochpe.segments.source import UNKNOWN_BASELINE, InputOptions
from stochpe.segments.stream import Tally
from stochpe.store import schema
from stochpe.store.read import Store, caveats_in, groups_of, is_store, unreadable_of
from stochpe.store.schema import Record

#: An input is read through, to count what is masked in it, if that takes only seconds.
_MOST_CELLS_TO_READ, _MOST_SOURCES_TO_READ = 2**26, 1000


@spelling_forgiven
def info(
    path: Inputs,
    *,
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
) -> dict[str, Any]:
    """Describe a store or an input: its baselines, bands, times, and what is masked.

    A store is read through, so that any damage is found. For an input, the keywords are those of
    `precompute`. The result is what `stochpe info --json` prints.
    """
    settings = InputOptions.among(locals())
    if isinstance(path, str | os.PathLike) and is_store(path):
        if given := settings.model_dump(exclude_defaults=True):
            raise StochpeError(f"{path} is a store, to which {', '.join(given)} cannot apply.")
        return describe_store(Store(path), verify=True)
    catalogue = open_inputs(path, settings, describing=True)
    unreadable = dict(catalogue.unreadable)
    records = [_survey(series, unreadable) for series in catalogue.series]
    formats = dict.fromkeys(one["format"] for record in records for one in record.inputs)
    return {
        "format": ", ".join(formats),
        "baselines": _described(records),
        "unreadable": unreadable,
        "warnings": texts([*schema.named_caveats(records), *about_skipped(unreadable)]),
    }


def describe_store(store: Store, *, verify: bool = False) -> dict[str, Any]:
    groups = groups_of(store)
    for group in groups if verify else ():
        group.verify()
    attributes = sealed.root_attributes(store.path)
    described = _described([group.record for group in groups])
    for group in groups:
        described[group.record.baseline] |= group.record.model_dump(
            include={"lmax", "full_resolution"}
        )
    return {
        "format": schema.FORMAT,
        "format_version": attributes["format_version"],
        "stochpe_version": attributes["stochpe_version"],
        "bytes": sum(map(sealed.size_in, attributes["seal"].values())),
        "baselines": described,
        "unreadable": unreadable_of([store]),
        "warnings": texts(caveats_in(store)),
    }


def _survey(series: Series, unreadable: dict[str, str]) -> Record:
    rows, width = series.times.size, series.grid.count
    if rows * width > _MOST_CELLS_TO_READ or len(series.sources) > _MOST_SOURCES_TO_READ:
        return full_record(series, [], 1, {})
    tally, cells = Tally(), np.zeros(width, dtype=np.int64)
    for block in series.select(np.arange(rows)).blocks(slice(0, width), tally):
        cells += np.count_nonzero(block.own_weight, axis=0)
    unreadable |= tally.unreadable
    totals = {"cells": int(cells.sum()), "bins_without_data": int(np.sum(cells == 0))}
    return full_record(series, [tally], 1, totals)


def _described(records: list[Record]) -> dict[str, dict[str, Any]]:
    return {
        "unknown" if record.baseline == UNKNOWN_BASELINE.name else record.baseline: {
            "band": [record.grid.start, record.grid.end],
            "frequency_resolution": record.grid.step,
            "frequencies": record.grid.count,
            "gps_span": [record.observed[0][0], record.observed[-1][1]]
            if record.observed
            else None,
            "live_time": record.live_time,
            "sidereal_coverage": record.sidereal_coverage if record.sidereal_hours else None,
            "counts": record.counts,
            "masked": left_out(record.counts),
            "inputs": record.inputs,
            "injections": record.injections,
        }
        for record in records
    }

"""However the data is split, the products are the same."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import stochpe
from stochpe import StochpeError
from stochpe.physics.moments import Sums
from stochpe.reduction.parts import block_sums
from stochpe.segments.inputs import open_inputs
from stochpe.segments.source import InputOptions
from stochpe.segments.stream import Tally

from helpers import (
    GPS,
    assert_close,
    assert_moments,
    assert_same_products,
    direct_moments,
    overlapping_run,
    random_segments,
    write_pygwb,
    write_sid,
)

DATA = overlapping_run()
DATA["csd"][11, 3] = np.nan
assignments = st.lists(st.integers(0, 3), min_size=40, max_size=40).map(np.array)


def shares(data, assignment):
    return [data.isel(time=assignment == n) for n in np.unique(assignment)]


@pytest.mark.slow
@settings(max_examples=8)
@given(assignments)
def test_any_split_into_files_of_any_format(reduce, fresh, assignment):
    folder = fresh()
    for number, share in enumerate(shares(DATA, assignment)):
        if number == 0:
            write_sid(folder, share)
        elif number == 1:
            share.to_zarr(folder / "share.zarr", consolidated=False)
        else:
            write_pygwb(folder, share, str(number))
    assert_moments(reduce(folder, baseline="HL", bias=1, segment_duration=192), DATA)


@pytest.mark.slow
@settings(max_examples=60)
@given(assignments, assignments)
def test_any_split_into_sources_and_tasks(sources, tasks):
    [series] = open_inputs(shares(DATA, sources), InputOptions()).series
    total = Sums.zeros(12, 2)
    for task in np.unique(tasks):
        for block in series.select(np.flatnonzero(tasks == task)).blocks(slice(0, 12), Tally()):
            total.accumulate(block_sums(block, 2))
    for name, expected in direct_moments(DATA, 2).items():
        assert_close(getattr(total, name), expected, 1e-10)


@pytest.mark.slow
def test_overlaps_across_blocks_parts_and_chunks(reduce, tmp_path):
    """4,200 segments make two parts, and 2,100 frequencies two chunks, of many blocks each."""
    data = random_segments(0, GPS + 96 * np.arange(4200), 20 + np.arange(2100) / 4)
    data.chunk(time=100).to_zarr(tmp_path / "in", consolidated=False)
    found = reduce(tmp_path / "in")["HL"]
    for name, expected in direct_moments(data.isel(frequency=[2047, 2048]), 2).items():
        assert_close(found[name][2047:2049], expected, 1e-10)


@pytest.mark.slow
@settings(max_examples=5)
@given(assignments)
def test_any_split_into_merged_stores(reduce, fresh, assignment):
    data = random_segments(1, GPS + 192 * np.arange(40), np.arange(20.0, 25.0))
    merged = stochpe.merge([reduce(share) for share in shares(data, assignment)], fresh())
    assert_same_products(merged, reduce(data), 1e-13)


def test_stores_split_between_overlapping_segments_do_not_merge(reduce, fresh):
    with pytest.raises(StochpeError, match="times overlap"):
        stochpe.merge(
            [reduce(DATA.isel(time=slice(5))), reduce(DATA.isel(time=slice(5, None)))], fresh()
        )


def test_folding_keeps_the_sums_and_loses_only_second_order_detail(reduce, client, fresh):
    times = GPS + 96 * np.concatenate([np.arange(300), 1000 + np.arange(1500)])
    data = random_segments(2, times, np.arange(20.0, 24.0))
    stochpe.fold(data, folded := fresh(), scheduler=client)
    ours, exact = reduce(folded, 4)["HL"], direct_moments(data, 4)
    assert ours.attrs["counts"]["segments"] <= 898
    assert_close(ours["data_moment"].sel(order=0), exact["data_moment"][:, 4], 1e-12)
    assert_close(ours["weight_moment"].sel(lag=0), exact["weight_moment"][:, 0], 1e-12)
    # A segment moves by less than a bin, 2π/898, so each term turns by less than k times that.
    assert_close(ours["data_moment"], exact["data_moment"], 4 * 2 * np.pi / 898)
    assert_close(ours["weight_moment"], exact["weight_moment"], 1e-3)
    with pytest.raises(StochpeError, match="folded already"):
        stochpe.fold(folded, fresh(), scheduler=client)

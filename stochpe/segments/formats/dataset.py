"""The segment layout: any pipeline's data as an xarray Dataset, in memory or in Zarr.

`stochpe simulate` and `stochpe fold` write it too. It is specified in docs/inputs.md.
"""

import os
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from difflib import get_close_matches
from pathlib import Path
from typing import Any

import numpy as np
import pydantic
import xarray as xr

from stochpe.arrays import Floats, Ints
from stochpe.diagnostics.inputs import about_stated_bias, stored_caveats
from stochpe.diagnostics.register import Remarks
from stochpe.errors import StochpeError, UnreadableError
from stochpe.io import sealed
from stochpe.io.settings import Settings, context
from stochpe.io.writing import root_attributes
from stochpe.physics import windows
from stochpe.physics.detectors import DETECTORS, Detector, find_baseline
from stochpe.physics.grid import Grid
from stochpe.physics.intervals import EARLIEST_GPS
from stochpe.segments.source import (
    SEGMENTS_PER_SOURCE,
    Header,
    InputScan,
    Segments,
    rows_per_block,
    sample_window,
    spans,
    weight_from_psds,
)
from stochpe.store.provenance import SEGMENT_COUNTS, alterations_of

NAME = "segment layout"
#: The mark of a Zarr directory that stochpe wrote, and sealed.
FORMAT = "stochpe-segments"
FORMAT_VERSION = 1
#: A Dataset in memory travels to the workers in messages of this many segments.
_SEGMENTS_PER_MESSAGE = 256


class _Attributes(Settings):
    """What a Dataset's attributes may state."""

    baseline: str | None = None
    detectors: tuple[Detector, Detector] | None = None
    segment_duration: pydantic.PositiveFloat | None = None
    folded: bool = False
    window: str | None = None
    bias: float | None = pydantic.Field(None, ge=1)
    observed: list[tuple[float, float]] | None = None


@dataclass(frozen=True, eq=False)
class DatasetSource:
    """Consecutive rows of a Dataset."""

    header: Header
    path: str
    times: Floats
    #: The weight times P₁P₂, or None where the weight itself is stored.
    factor: float | None
    #: The rows if they are in memory. Otherwise, their Zarr group and the first of them in it.
    data: xr.Dataset | None = None
    group: str | None = None
    first_row: int = 0

    def read(self, rows: Ints, bins: slice) -> Iterator[Segments]:
        with _reading(self.path or self.header.label):
            data = _open(Path(self.path), self.group) if self.data is None else self.data
            names = _variables(data)
            data = data[names]
            # A block of whole chunks has none of them read twice.
            chunk_height = data["csd"].encoding.get("preferred_chunks", {}).get("time", 1)
            height = max(rows_per_block(bins) // chunk_height, 1) * chunk_height
            for span, keep in spans(self.first_row + rows, height):
                block = data.isel(time=span, frequency=bins).compute(scheduler="synchronous")
                arrays = {
                    name: np.ascontiguousarray(
                        block[name].transpose("time", "frequency").values[keep]
                    )
                    for name in names
                }
                if self.factor is None:
                    weight = arrays["weight"]
                else:
                    weight = weight_from_psds(self.factor, arrays["psd_1"], arrays["psd_2"])
                yield Segments(arrays["csd"], weight)


def is_zarr(path: str) -> bool:
    return any(os.path.isfile(os.path.join(path, name)) for name in ("zarr.json", ".zgroup"))


def recognises(path: str, head: bytes) -> bool:
    if head:  # a file, and so no Zarr directory
        return False
    root = Path(path)
    if root_attributes(root).get("format") == FORMAT:
        return True
    return is_zarr(path) and bool(_groups(root))


def open_sources(path: str, scan: InputScan) -> Iterator[DatasetSource]:
    root = Path(path)
    attributes = root_attributes(root)
    is_sealed = attributes.get("format") == FORMAT
    if is_sealed:
        sealed.check_version(root, attributes, FORMAT_VERSION)
        with _reading(path):
            sealed.check_seal(root, attributes)
        scan.unreadable |= attributes["unreadable"]
    groups = attributes["baselines"] if is_sealed else _groups(root)
    for group in groups:
        with _reading(path):
            data = _open(root, group)
        label = os.path.join(path, group) if group else path
        with context(group or "its Dataset"):
            header, factor = _describe(data, label, scan, in_memory=False)
        if is_sealed:
            counts = data.attrs.get("counts", {})
            header.details["made_from"] = data.attrs["inputs"]
            header.details["left_out"] = {
                key: counts[key] for key in SEGMENT_COUNTS if key in counts
            }
        else:
            header.details.update(_marks_of(data))
        all_times = data["time"].values.astype(np.float64)
        for first in range(0, all_times.size, SEGMENTS_PER_SOURCE):
            times = all_times[first : first + SEGMENTS_PER_SOURCE]
            yield DatasetSource(header, path, times, factor, group=group, first_row=first)


def from_memory(data: xr.Dataset, scan: InputScan) -> Iterator[DatasetSource]:
    """Split a Dataset into sources small enough to send. One backed by Dask stays lazy."""
    from dask.base import tokenize

    header, factor = _describe(data, "a Dataset", scan, in_memory=True)
    header.details["token"] = tokenize(data)
    header.details.update(_marks_of(data))
    for first in range(0, data.sizes["time"], _SEGMENTS_PER_MESSAGE):
        rows = data[_variables(data)].isel(time=slice(first, first + _SEGMENTS_PER_MESSAGE))
        times = rows["time"].values.astype(np.float64)
        yield DatasetSource(header, "", times, factor, data=rows)


def _marks_of(data: xr.Dataset) -> dict[str, list[str]]:
    """What `simulate` or `fold` wrote stays marked if it is opened, and handed over or saved again.

    Its record is not kept, as the numbers may have been changed meanwhile.
    """
    # Another tool's attribute may have the same name, and hold anything.
    with suppress(LookupError, TypeError, AttributeError):
        codes = [code for source in data.attrs["inputs"] for code in alterations_of(source)]
        if codes:
            return {"alterations": list(dict.fromkeys(codes))}
    return {}


def _open(root: Path, group: str | None) -> xr.Dataset:
    return sealed.open_group(root, group, root_attributes(root).get("seal", {}))


def _groups(root: Path) -> Sequence[str | None]:
    """Return the groups that hold a CSD. None stands for the root."""
    if (root / "csd").is_dir():
        return [None]
    return sorted(csd.parent.name for csd in root.glob("*/csd"))


def _variables(data: xr.Dataset) -> list[str]:
    return ["csd", "weight"] if "weight" in data else ["csd", "psd_1", "psd_2"]


@contextmanager
def _reading(path: str) -> Iterator[None]:
    try:
        yield
    except sealed.DamagedError as error:
        raise UnreadableError(path, error.cause) from None
    except (OSError, ValueError, RuntimeError) as error:
        raise UnreadableError(path, str(error)) from None


def _describe(
    data: xr.Dataset, label: str, scan: InputScan, *, in_memory: bool
) -> tuple[Header, float | None]:
    """Return a Dataset's header and, if it holds PSDs, its weight times P₁P₂."""
    _check_arrays(data)
    stated = _Attributes.of(_layout_attributes(data.attrs))
    grid, bin_numbers = Grid.through(data["frequency"].values.astype(np.float64))
    if bin_numbers.size != grid.count:
        raise StochpeError("Its frequencies skip some bins. Keep those bins, with zero weight.")
    remarks = Remarks()

    def stated_or_given(name: str) -> Any:
        if getattr(stated, name) is not None:
            return getattr(stated, name)
        given = scan.take(name)
        if given is not None:
            remarks.assume(f"{name} is {given}, from --{name.replace('_', '-')}")
        return given

    baseline_name = stated_or_given("baseline")
    if baseline_name:
        known = DETECTORS | {detector.name: detector for detector in stated.detectors or ()}
        baseline = find_baseline(baseline_name, known)
    else:
        baseline, _ = scan.baseline(None, "")  # which refuses, unless it is only being described
    duration = stated_or_given("segment_duration")
    window = stated_or_given("window")
    has_psds = "weight" not in data
    if duration is None or (window is None and has_psds):
        missing = "window" if duration else "segment_duration"
        raise StochpeError(f"It has no attribute '{missing}'. Add it, or give it as a flag.")

    # What `fold` wrote keeps its caveats, also if it is opened and handed over as a Dataset.
    # Another tool's attributes may have the same names, and hold anything.
    with suppress(LookupError, TypeError, AttributeError):
        remarks.note(stored_caveats(data.attrs, grid.step))
    factor = None
    if has_psds:
        if stated.folded:
            raise StochpeError("Folded data must give its weight, and not psd_1 and psd_2.")
        bias = stated_or_given("bias")
        if bias is None:
            bias = 1.0
            remarks.assume("the PSDs are exact, so the bias is 1 (--bias)")
        elif bias > 1:
            remarks.note(about_stated_bias(duration, grid.step, bias))
        window_factor = windows.window_factor(sample_window(window))
        factor = windows.segment_weight(duration, grid.step, window_factor, bias)
    header = Header(
        format=NAME,
        label=label,
        kind="folded" if stated.folded else "unfolded",
        baseline=baseline,
        grid=grid,
        duration=duration,
        correlation=windows.overlap_correlation(sample_window(window)) if window else None,
        whole_rows=in_memory,
        observed=np.array(stated.observed) if stated.folded and stated.observed else None,
        assumptions=tuple(remarks.assumptions),
        caveats=tuple(remarks.caveats),
        details={"window": window, "factor": factor},
    )
    return header, factor


def _layout_attributes(attributes: dict[Any, Any]) -> dict[str, Any]:
    """Keep our attributes, and any so like one of them that it must be a slip to be reported."""
    return {
        key: value.tolist() if isinstance(value, np.generic | np.ndarray) else value
        for key, value in attributes.items()
        if get_close_matches(str(key).lower(), _Attributes.model_fields, cutoff=0.85)
    }


def _check_arrays(data: xr.Dataset) -> None:
    for name in ("time", "frequency"):
        axis = data.coords.get(name) if name in data.indexes else None
        if axis is None or axis.dtype.kind not in "fiu" or axis.dtype.itemsize < 8:
            raise StochpeError(f"It needs a float64 coordinate '{name}', in GPS seconds or Hz.")
    times = data["time"].values
    if not times.size or not ((times > EARLIEST_GPS) & (times < 2**31)).all():
        raise StochpeError("Its times must be the GPS times of the segments' middles.")
    if data.attrs.get("observed") is not None and np.unique(times).size < times.size:
        raise StochpeError("Some of its times stand twice, so that data would count twice.")
    for name in _variables(data):
        dtype = "complex128" if name == "csd" else "float64"
        if name not in data or set(data[name].dims) != {"time", "frequency"}:
            raise StochpeError(
                f"It has no variable {name}(time, frequency). "
                "It needs csd, and either weight or both psd_1 and psd_2."
            )
        if data[name].dtype != dtype:
            raise StochpeError(f"Its {name} is {data[name].dtype}, but must be {dtype}.")

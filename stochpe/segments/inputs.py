"""The files that a path or a pattern stands for, and an account of those that are not data.

From the files, folders and patterns that a user names, to one series per baseline.
"""

import glob
import os
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass
from pathlib import Path
from types import ModuleType
from typing import Any

import xarray as xr

from stochpe.diagnostics.inputs import about_missing_jobs, unfinished_input
from stochpe.diagnostics.register import Remarks
from stochpe.errors import StochpeError, UnreadableError
from stochpe.io.exclusions import by_baseline
from stochpe.io.ownership import unfinished_job
from stochpe.io.settings import context
from stochpe.log import logger
from stochpe.physics.detectors import Baseline, find_baseline
from stochpe.segments import formats
from stochpe.segments.formats import dataset, isotropic, pygwb, simulation
from stochpe.segments.formats.simulation_settings import Simulation
from stochpe.segments.series import Series, build_series
from stochpe.segments.source import Header, InputOptions, Scan, Source


def expand(pattern: str, remarks: Remarks) -> list[str]:
    matches = [pattern] if os.path.exists(pattern) else sorted(glob.glob(pattern, recursive=True))
    if not matches:
        raise StochpeError(f"There is no file or folder {pattern}. Check the path.")
    # "**" matches a folder and its files too, which does not mean that they are given twice.
    paths = (path for match in matches for path in _walk(os.path.abspath(match), remarks))
    return list(dict.fromkeys(paths))


def _walk(path: str, remarks: Remarks, above: frozenset[str] = frozenset()) -> Iterator[str]:
    """Yield the files and Zarr directories at or below a path, but no hidden or unfinished ones."""
    if not os.path.isdir(path) or dataset.is_zarr(path):
        yield path
        return
    if (real := os.path.realpath(path)) in above:
        return
    try:
        entries = sorted(os.scandir(path), key=lambda entry: entry.name)
    except OSError as error:
        raise StochpeError(f"{path} cannot be listed: {error.strerror}. Check it.") from None
    for entry in entries:
        if entry.name.endswith(".partial") and not _is_a_stores(entry.path):
            remarks.note([unfinished_input(entry.path)])
        elif not entry.name.startswith(".") and not entry.name.endswith(".partial"):
            yield from (
                _walk(entry.path, remarks, above | {real}) if entry.is_dir() else [entry.path]
            )


def _is_a_stores(partial: str) -> bool:
    return unfinished_job(Path(partial).with_suffix("")).get("command") == "precompute"


def account_for(pattern: str, passed_over: list[str], found_data: bool, remarks: Remarks) -> None:
    """Say which files were not data, and refuse a pattern that holds none."""
    remarks.note(about_missing_jobs([path for path in passed_over if pygwb.lacks_its_data(path)]))
    # The shell expands "folder/*" to side files as well as data, each as an input of its own.
    strangers = [path for path in passed_over if not formats.is_side_file(path)]
    if not found_data and (strangers or not os.path.isfile(pattern)):
        if reason := formats.why_not_data(passed_over):
            raise StochpeError(reason)
        raise StochpeError(
            f"{pattern} holds no data in a format that stochpe knows. "
            f"The formats are: {', '.join(formats.NAMES)}."
        )
    if strangers:
        shown = ", ".join(Path(path).name for path in strangers[:4])
        more = f" and {len(strangers) - 4} more" if len(strangers) > 4 else ""
        logger.info("Passed over in %s, as not data: %s%s", pattern, shown, more)


#: A path or pattern, a Dataset in the segment layout, or the settings of a simulation.
Input = str | os.PathLike[str] | xr.Dataset | Mapping[str, Any] | Simulation
Inputs = Input | Iterable[Input]


@dataclass(frozen=True)
class Catalogue:
    """Everything that the inputs hold, found without reading their bulk."""

    series: list[Series]
    #: The files that were left out, and why.
    unreadable: dict[str, str]


def open_inputs(inputs: Inputs, options: InputOptions, *, describing: bool = False) -> Catalogue:
    scan = Scan(options, describing=describing)
    by_name: dict[str, list[Source]] = {}
    names: dict[Header, str] = {}
    for source in _sources(inputs, scan):
        if source.header not in names:
            names[source.header] = source.header.baseline.in_standard_order().name
        by_name.setdefault(names[source.header], []).append(source)
    if not by_name:
        if reason := formats.why_not_data(scan.passed_over):
            raise StochpeError(reason)
        raise StochpeError("No input could be read. Name at least one sound file or folder.")
    _check_hints(scan, [header.baseline for header in names])

    groups = [sorted(by_name[name], key=lambda source: source.path) for name in sorted(by_name)]
    baselines = [group[0].header.baseline.in_standard_order() for group in groups]
    exclusions = by_baseline(baselines, options.notch, options.veto)
    for own in exclusions.values():
        own.remarks.add(scan.remarks)
    series = [
        build_series(group, options, exclusions[baseline.name])
        for group, baseline in zip(groups, baselines, strict=True)
    ]
    if options.true_bin_times and not any(one.drift for one in series):
        logger.warning("--true-bin-times has no effect: no input has gwfolding's time stamps.")
    return Catalogue(series, scan.unreadable)


def _sources(inputs: Inputs, scan: Scan) -> Iterator[Source]:
    single = isinstance(inputs, str | os.PathLike | Mapping | Simulation)
    seen: set[str] = set()
    for item in [inputs] if single else inputs:  # type: ignore[union-attr]
        if isinstance(item, xr.Dataset):
            with context("The Dataset"):
                yield from dataset.from_memory(item, scan)
        elif isinstance(item, Mapping | Simulation):
            with context("The simulation"):
                yield from simulation.from_settings(item)
        else:
            yield from _sources_at(os.path.expanduser(os.fspath(item)), scan, seen)  # type: ignore[arg-type]


def _sources_at(pattern: str, scan: Scan, seen: set[str]) -> Iterator[Source]:
    paths = expand(pattern, scan.remarks)
    passed_over, baselines = [], set()

    def opened(reader: ModuleType, path: str) -> Iterator[Source]:
        if path in seen:
            raise StochpeError(f"{path} is given twice, and would count twice. Give it once.")
        seen.add(path)
        with context(path):
            yield from reader.open_sources(path, scan)

    for path in paths:
        try:
            if (reader := formats.recognise(path)) is None:
                passed_over.append(path)
                continue
            for source in opened(reader, path):
                baselines.add(source.header.baseline)
                yield source
        except UnreadableError as error:
            if not scan.options.skip_unreadable:
                raise
            scan.unreadable[path] = error.cause
    for path in formats.other_spectra(passed_over, baselines):
        passed_over.remove(path)
        yield from opened(isotropic, path)
    scan.passed_over += passed_over
    if passed_over and os.path.isfile(pattern) and scan.options.skip_unreadable:
        scan.unreadable |= {
            p: "its format is unknown" for p in paths if not formats.is_side_file(p)
        }
    else:
        account_for(pattern, passed_over, len(passed_over) < len(paths), scan.remarks)


def _check_hints(scan: Scan, baselines: list[Baseline]) -> None:
    """Tell the user of a setting that had no effect, lest they think that it had one."""
    for hint in scan.unused_hints():
        if hint != "baseline":
            flag = "--" + hint.replace("_", "-")
            logger.warning("%s has no effect: no input needs it.", flag)
        elif (named := find_baseline(str(scan.options.baseline))) not in baselines:
            found = ", ".join(sorted({baseline.name for baseline in baselines}))
            raise StochpeError(
                f"--baseline is {named.name}, but the inputs say that they hold {found}. "
                "Leave the flag out: it is only for files that do not name their detectors."
            )

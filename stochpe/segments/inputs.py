"""From the files, folders and patterns that a user names, to one series for each baseline."""

import glob
import os
from collections.abc import Iterable, Iterator, Mapping
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import xarray as xr

from stochpe.diagnostics.inputs import about_missing_jobs, unfinished_input
from stochpe.diagnostics.register import Remarks
from stochpe.errors import StochpeError, UnreadableError
from stochpe.io import kept
from stochpe.io.exclusions import by_baseline
from stochpe.io.ownership import unfinished_job
from stochpe.io.settings import context
from stochpe.log import first_few, logger
from stochpe.physics.detectors import Baseline, find_baseline
from stochpe.segments import formats
from stochpe.segments.formats import InputFormat, dataset, isotropic, pygwb, simulation
from stochpe.segments.formats.simulation_settings import Simulation
from stochpe.segments.series import SegmentSeries, build_series
from stochpe.segments.source import Header, InputOptions, InputScan, Source

#: A path or pattern, a Dataset in the segment layout, or the settings of a simulation.
Input = str | os.PathLike[str] | xr.Dataset | Mapping[str, Any] | Simulation
Inputs = Input | Iterable[Input]

_MOST_FILES_NAMED = 4


@dataclass(frozen=True)
class OpenedInputs:
    """Everything that the inputs hold, found without reading their bulk."""

    #: One for each baseline, in the order of their names.
    series: list[SegmentSeries]
    #: The files that were left out, and why.
    unreadable: dict[str, str]


def open_inputs(inputs: Inputs, options: InputOptions, *, describing: bool = False) -> OpenedInputs:
    """Find all the segments of some inputs, and refuse any that cannot be added together.

    With `describing`, a file that does not name its baseline is accepted, as `info` needs.
    """
    scan = InputScan(options, describing=describing)
    sources_of: dict[str, list[Source]] = {}
    # Half a million frames may share one header, whose baseline is then named only once.
    baseline_names: dict[Header, str] = {}
    for source in _all_sources(inputs, scan):
        if source.header not in baseline_names:
            baseline_names[source.header] = source.header.baseline.in_standard_order().name
        sources_of.setdefault(baseline_names[source.header], []).append(source)
    if not sources_of:
        reason = formats.why_not_data(scan.passed_over)
        raise StochpeError(
            reason or "No input could be read. Name at least one sound file or folder."
        )
    _check_hints(scan, [header.baseline for header in baseline_names])

    names = sorted(sources_of)
    for sources in sources_of.values():
        sources.sort(key=lambda source: source.path)
    baselines = [sources_of[name][0].header.baseline.in_standard_order() for name in names]
    exclusions = by_baseline(baselines, options.notch, options.veto)
    for excluded in exclusions.values():
        excluded.remarks.add(scan.remarks)
    all_series = [build_series(sources_of[name], options, exclusions[name]) for name in names]
    if options.true_bin_times and not any(series.drift for series in all_series):
        logger.warning("--true-bin-times has no effect: no input has gwfolding's time stamps.")
    return OpenedInputs(all_series, scan.unreadable)


def _all_sources(inputs: Inputs, scan: InputScan) -> Iterator[Source]:
    is_single = isinstance(inputs, str | os.PathLike | Mapping | Simulation)
    items: Any = [inputs] if is_single else inputs
    opened: set[str] = set()
    for item in items:
        if isinstance(item, xr.Dataset):
            with context("The Dataset"):
                yield from dataset.from_memory(item, scan)
        elif isinstance(item, Mapping | Simulation):
            with context("The simulation"):
                yield from simulation.from_settings(item)
        elif _is_simulation_file(pattern := os.path.expanduser(os.fspath(item))):
            yield from _open_once(simulation, os.path.abspath(pattern), scan, opened)
        else:
            with kept.aside():
                yield from _sources_at(pattern, scan, opened)


def _is_simulation_file(path: str) -> bool:
    """One that is named outright is settings, which a result keeps. All else is data."""
    if kept.is_replayed(os.path.abspath(path)):
        return True
    if not path.endswith(".gwf") and os.path.isfile(path):
        with kept.aside(), suppress(StochpeError):  # which is raised again as it is opened
            return formats.recognise(path) is simulation
    return False


def _sources_at(pattern: str, scan: InputScan, opened: set[str]) -> Iterator[Source]:
    """Yield the sources of every file that a path or a pattern stands for."""
    paths = _expand(pattern, scan.remarks)
    passed_over = []
    baselines = set()
    for path in paths:
        try:
            input_format = formats.recognise(path)
            if input_format is None:
                passed_over.append(path)
                continue
            for source in _open_once(input_format, path, scan, opened):
                baselines.add(source.header.baseline)
                yield source
        except UnreadableError as error:
            if not scan.options.skip_unreadable:
                raise
            scan.unreadable[path] = error.cause
    for path in formats.other_spectra(passed_over, baselines):
        passed_over.remove(path)
        yield from _open_once(isotropic, path, scan, opened)

    scan.passed_over += passed_over
    if passed_over and os.path.isfile(pattern) and scan.options.skip_unreadable:
        for path in paths:
            if not formats.is_side_file(path):
                scan.unreadable[path] = "its format is unknown"
    else:
        has_data = len(passed_over) < len(paths)
        _account_for(pattern, passed_over, has_data, scan.remarks)


def _open_once(
    input_format: InputFormat, path: str, scan: InputScan, opened: set[str]
) -> Iterator[Source]:
    if path in opened:
        raise StochpeError(f"{path} is given twice, and would count twice. Give it once.")
    opened.add(path)
    with context(path):
        yield from input_format.open_sources(path, scan)


def _expand(pattern: str, remarks: Remarks) -> list[str]:
    """Return the files and Zarr directories that a path or a pattern stands for."""
    matches = [pattern] if os.path.exists(pattern) else sorted(glob.glob(pattern, recursive=True))
    if not matches:
        raise StochpeError(f"There is no file or folder {pattern}. Check the path.")
    paths = (path for match in matches for path in _walk(os.path.abspath(match), remarks))
    # "**" matches a folder and its files too, which does not mean that they are given twice.
    return list(dict.fromkeys(paths))


def _walk(path: str, remarks: Remarks, above: frozenset[str] = frozenset()) -> Iterator[str]:
    """Yield the files and Zarr directories at or below a path, but no hidden or unfinished ones."""
    if not os.path.isdir(path) or dataset.is_zarr(path):
        yield path
        return
    real_path = os.path.realpath(path)
    if real_path in above:  # a link back to a folder that is being walked
        return
    try:
        entries = sorted(os.scandir(path), key=lambda entry: entry.name)
    except OSError as error:
        raise StochpeError(f"{path} cannot be listed: {error.strerror}. Check it.") from None
    for entry in entries:
        if entry.name.endswith(".partial"):
            if not _is_unfinished_store(entry.path):
                remarks.note([unfinished_input(entry.path)])
        elif entry.name.startswith("."):
            continue
        elif entry.is_dir():
            yield from _walk(entry.path, remarks, above | {real_path})
        else:
            yield entry.path


def _is_unfinished_store(partial: str) -> bool:
    return unfinished_job(Path(partial).with_suffix("")).get("command") == "precompute"


def _account_for(pattern: str, passed_over: list[str], has_data: bool, remarks: Remarks) -> None:
    """Say which files were not data, and refuse a pattern that holds none."""
    remarks.note(about_missing_jobs([path for path in passed_over if pygwb.lacks_its_data(path)]))
    # The shell expands "folder/*" to side files as well as data, each as an input of its own.
    unknown = [path for path in passed_over if not formats.is_side_file(path)]
    if not has_data and (unknown or not os.path.isfile(pattern)):
        if reason := formats.why_not_data(passed_over):
            raise StochpeError(reason)
        raise StochpeError(
            f"{pattern} holds no data in a format that stochpe knows. "
            f"The formats are: {', '.join(formats.NAMES)}."
        )
    if unknown:
        names = first_few([Path(path).name for path in unknown], _MOST_FILES_NAMED)
        logger.info("Passed over in %s, as not data: %s", pattern, names)


def _check_hints(scan: InputScan, baselines: list[Baseline]) -> None:
    """Tell the user of a setting that had no effect, lest they think that it had one."""
    for hint in scan.unused_hints():
        if hint != "baseline":
            flag = "--" + hint.replace("_", "-")
            logger.warning("%s has no effect: no input needs it.", flag)
            continue
        named = find_baseline(str(scan.options.baseline))
        if named not in baselines:
            held = ", ".join(sorted({baseline.name for baseline in baselines}))
            raise StochpeError(
                f"--baseline is {named.name}, but the inputs say that they hold {held}. "
                "Leave the flag out: it is only for files that do not name their detectors."
            )

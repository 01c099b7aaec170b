"""What lets precompute, fold and simulate resume: a job's identity, and its finished tasks.

A job works in a folder of its own, which a later job takes up only if it has the same identity:

    output/          the Zarr directory that is being written
    declared.json    the seal of its axes, once it is laid out
    parts/           one file for each task that is done
    total.json       how many of those there will be
"""

import os
import stat
import zlib
from collections import Counter
from collections.abc import Callable, Iterator, Mapping
from pathlib import Path
from typing import Any

import zarr

from stochpe.errors import StochpeError
from stochpe.io import sealed
from stochpe.io.ownership import job_folder, partial_folder, unfinished_job
from stochpe.io.text import PathLike
from stochpe.io.writing import digest, read_json, write_json
from stochpe.log import count, logger
from stochpe.segments.inputs import OpenedInputs
from stochpe.segments.source import Header, InputOptions
from stochpe.version import __version__


def identify(
    command: str, opened: OpenedInputs, options: InputOptions, **settings: object
) -> dict[str, Any]:
    """Return all that a job's result depends on, under names that a user will recognise.

    `skip_unreadable` is not among them, so that a job which met a bad file can go on with it.
    """
    notches = {}
    vetoes = {}
    headers = []
    times = []
    for series in opened.series:
        times_checksum = zlib.crc32(series.times.tobytes())
        times.append(times_checksum)
        if series.notched.any():
            notches[series.baseline.name] = zlib.crc32(series.notched.tobytes())
        if series.vetoed.size:
            vetoes[series.baseline.name] = times_checksum
        headers += [_stated_in(header) for header in series.headers]
    return {
        "command": command,
        "stochpe version": __version__,
        **settings,
        # Notch and veto lists count by what they remove, and not by their names.
        **options.model_dump(exclude={"notch", "veto", "skip_unreadable", "true_bin_times"}),
        **options.model_dump(include={"true_bin_times"}, exclude_defaults=True),
        "notches": notches,
        "vetoes": vetoes,
        "input files": _stamp_inputs(opened),
        "what the inputs state": digest([*headers, times]),
    }


def _stated_in(header: Header) -> list[object]:
    return [
        header.label,
        header.baseline.name,
        str(header.grid),
        header.duration,
        header.correlation,
        header.details,
    ]


def _stamp_inputs(opened: OpenedInputs) -> str:
    """Return a digest of the data files' names, sizes and times of change."""
    return digest([stamp for path in data_paths(opened) for stamp in _stamps(path)])


def check_unchanged(opened: OpenedInputs, job: Mapping[str, Any]) -> None:
    """Refuse if the input files are no longer those of the job's identity."""
    if _stamp_inputs(opened) != job["input files"]:
        raise StochpeError(
            "An input file changed while it was being read. Once the inputs are final, "
            "start afresh with --force."
        )


def check_output(opened: OpenedInputs, out: PathLike) -> None:
    """Refuse to write over an input."""
    target = os.path.realpath(os.path.expanduser(out))
    # Frames are too many to resolve, and an output is no frame.
    paths = (path for path in data_paths(opened) if not path.endswith(".gwf"))
    if any(os.path.realpath(path) == target for path in paths):
        raise StochpeError(f"{out} is one of the inputs. Choose another output.")


def data_paths(opened: OpenedInputs) -> list[str]:
    paths = {source.path for series in opened.series for source in series.sources}
    return sorted(paths - {""})


def _stamps(path: str) -> Iterator[tuple[str, int, int]]:
    try:
        status = os.stat(path)
        if stat.S_ISDIR(status.st_mode):
            for name in sorted(os.listdir(path)):
                yield from _stamps(os.path.join(path, name))
        else:
            yield path, status.st_size, status.st_mtime_ns
    except OSError:  # a worker will report it
        yield path, -1, -1


def announce(opened: OpenedInputs) -> None:
    """Say what was found, and what had to be assumed about it."""
    for series in opened.series:
        formats = ", ".join(dict.fromkeys(header.format for header in series.headers))
        segments = count(series.times.size, "segment")
        logger.info("%s: %s, %s (%s)", series.baseline.name, segments, series.grid, formats)
        assumed = Counter(text for header in series.headers for text in header.assumptions)
        all_inputs = len(series.headers)
        for text, inputs in assumed.items():
            among = f" ({inputs} of {all_inputs} inputs)" if inputs < all_inputs else ""
            logger.info("  Assumed: %s%s", text, among)
        for text in series.remarks.assumptions:
            logger.info("  Assumed: %s", text)


def declare_once(folder: Path, declare: Callable[[Path], sealed.Seal]) -> sealed.Seal:
    """Lay out the output, unless an earlier run has, and return the seal of its axes."""
    root = folder / "output"
    note_path = folder / "declared.json"
    (folder / "parts").mkdir(exist_ok=True)
    earlier = read_note(note_path, root)
    if earlier is not None:
        return dict(earlier["seal"])
    note_path.unlink(missing_ok=True)
    zarr.open_group(root, mode="w", zarr_format=3)
    seal = declare(root)
    write_json(note_path, {"seal": seal})
    return seal


def read_note(path: Path, root: Path) -> Any:
    """Return the note of a task that wrote chunks, if they are still as it left them."""
    note = read_json(path)
    if note is None or sealed.broken_files(root, note["seal"]):
        return None
    return note


def begin(folder: Path, done: int, parts: int, later_tasks: int = 0) -> None:
    """Note how many files `parts/` will hold in the end, so that anyone can tell the progress."""
    write_json(folder / "total.json", parts + later_tasks)
    if done:
        logger.info("Resuming: %d of %d parts are already done", done, parts)


def progress_on_disk(out: Path) -> tuple[int, int]:
    """Return how many of an unfinished job's tasks are done, and how many it has."""
    folder = job_folder(partial_folder(out), unfinished_job(out))
    if not folder:
        return 0, 0
    done = len(list(folder.glob("parts/[!.]*")))
    total = read_json(folder / "total.json") or 0
    return done, total

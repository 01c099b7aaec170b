"""The files that a path or a pattern stands for, and an account of those that are not data."""

import glob
import os
import re
from collections.abc import Iterator
from pathlib import Path

from stochpe.errors import StochpeError
from stochpe.files.workspace import unfinished_job
from stochpe.log import logger
from stochpe.segments import formats
from stochpe.segments.formats import dataset


def expand(pattern: str) -> list[str]:
    matches = [pattern] if os.path.exists(pattern) else sorted(glob.glob(pattern, recursive=True))
    if not matches:
        raise StochpeError(f"There is no file or folder {pattern}. Check the path.")
    # "**" matches a folder and its files too, which does not mean that they are given twice.
    return list(dict.fromkeys(path for match in matches for path in _walk(os.path.abspath(match))))


def _walk(path: str, above: frozenset[str] = frozenset()) -> Iterator[str]:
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
            logger.warning("%s is unfinished, and is not read.", entry.path)
        elif not entry.name.startswith(".") and not entry.name.endswith(".partial"):
            yield from _walk(entry.path, above | {real}) if entry.is_dir() else [entry.path]


def _is_a_stores(partial: str) -> bool:
    return unfinished_job(Path(partial).with_suffix("")).get("command") == "precompute"


def account_for(pattern: str, passed_over: list[str], found_data: bool) -> None:
    """Say which files were not data, and refuse a pattern that holds none."""
    for path in passed_over:
        data = path.replace("point_estimate_sigma_", "psds_csds_")
        if re.search(r"psds_csds_[\d-]+\.npz$", data) and not os.path.exists(data):
            logger.warning("%s has no psds_csds file beside it, so that job is missing.", path)
    # The shell expands "folder/*" to side files as well as data, each as an input of its own.
    strangers = [path for path in passed_over if not formats.is_side_file(path)]
    if not found_data and (strangers or not os.path.isfile(pattern)):
        raise StochpeError(
            f"{pattern} holds no data in a format that stochpe knows. "
            f"The formats are: {', '.join(formats.NAMES)}."
        )
    if strangers:
        shown = ", ".join(Path(path).name for path in strangers[:4])
        more = f" and {len(strangers) - 4} more" if len(strangers) > 4 else ""
        logger.info("Passed over in %s, as not data: %s%s", pattern, shown, more)

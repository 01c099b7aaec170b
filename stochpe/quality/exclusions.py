"""Notch lists and time vetoes: files of intervals, for all baselines or for some."""

import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np

from stochpe.arrays import Bools, Floats
from stochpe.caveats import Caveat, Remarks
from stochpe.errors import StochpeError
from stochpe.files.text import PathLike
from stochpe.physics.detectors import Baseline
from stochpe.physics.grid import Grid
from stochpe.physics.intervals import around, touching
from stochpe.physics.naming import names_baseline, names_detector_of
from stochpe.quality.interval_lists import read_notches, read_vetoes

#: A list that removes more than this part of the data may be the opposite of what is needed.
_MOST = 0.5
#: A comb of lines that are each narrower than this may well take more.
_BINS_OF_A_LINE = 4


@dataclass
class Exclusions:
    """A baseline's notches in Hz and vetoes in GPS seconds, and what their files left to say."""

    notches: Floats = field(default_factory=lambda: np.empty((0, 2)))
    vetoes: Floats = field(default_factory=lambda: np.empty((0, 2)))
    remarks: Remarks = field(default_factory=Remarks)


#: A file, several, or a table of them by baseline.
FileLists = PathLike | Sequence[PathLike] | Mapping[str, PathLike | Sequence[PathLike]] | None


def as_file_list(files: FileLists) -> list[str]:
    """Return a path, a list of them, or a table of them by baseline, as "[BASELINE=]PATH" items."""
    if isinstance(files, Mapping):
        return [f"{name}={file}" for name, some in files.items() for file in as_file_list(some)]
    if isinstance(files, str | os.PathLike):
        return [os.fspath(files)]
    if files is None or isinstance(files, list | tuple):
        return [file for some in files or () for file in as_file_list(some)]
    raise StochpeError(f"Expected a file or a list of files, not {files!r:.60}.")


def split_item(item: str) -> tuple[str, str]:
    """Split "NAME=PATH", or return an empty name for a plain path."""
    name, _, path = item.partition("=")
    return ("", item) if not path or os.sep in name or os.path.exists(item) else (name, path)


def by_baseline(
    baselines: Sequence[Baseline], notch: Sequence[str], veto: Sequence[str] = ()
) -> dict[str, Exclusions]:
    """Gather each baseline's intervals from items "PATH", "H1L1=PATH" or "H1=PATH"."""
    found = {baseline.name: Exclusions() for baseline in baselines}
    for items, read, kind in [(notch, read_notches, "notches"), (veto, read_vetoes, "vetoes")]:
        for name, path in map(split_item, items):
            chosen = {
                one.name
                for one in baselines
                if not name or names_baseline(name, one) or names_detector_of(name, one)
            }
            if not chosen:
                raise StochpeError(
                    f"{path} is given for '{name}', but the data's baselines are "
                    f"{', '.join(found)}. Name one of them or of their detectors."
                )
            rows = read(path, remarks := Remarks())
            for own in map(found.__getitem__, chosen):
                setattr(own, kind, np.concatenate([getattr(own, kind), rows]))
                own.remarks.add(remarks)
    return found


def notched_bins(grid: Grid, notches: Floats) -> Bools:
    """Say which bins, [f − Δf/2, f + Δf/2], touch a notch."""
    return touching(around(grid.frequencies, grid.step), notches)


def about_notches(grid: Grid, notches: Floats) -> list[Caveat]:
    """Warn of notches that take most of an input's bins, as a list of bands to keep would."""
    wide = notches[notches[:, 1] - notches[:, 0] > _BINS_OF_A_LINE * grid.step]
    if (share := notched_bins(grid, wide).mean()) <= _MOST:
        return []
    text = (
        f"Wide notches remove {share:.0%} of the bins from {grid.start:g} to {grid.end:g} Hz. A "
        "notch list names what to leave out. If yours names what to keep, the result is from the "
        "bad bins alone. To keep one range, use --band."
    )
    return [Caveat("mostly-notched", text)]


def about_vetoes(vetoed: Bools) -> list[Caveat]:
    """The same for segments in order of time. One stretch that is cut out of them is meant."""
    kept = np.flatnonzero(~vetoed)
    is_cut_out = vetoed[0] and vetoed[-1] and kept[-1] - kept[0] + 1 == kept.size
    if vetoed.mean() <= _MOST or is_cut_out:
        return []
    text = (
        f"The vetoes remove {vetoed.mean():.0%} of the segments. A veto list names the times to "
        "leave out. If yours names the good times, as a list of science segments does, the result "
        "is from the bad ones alone: veto the gaps between them."
    )
    return [Caveat("mostly-vetoed", text)]

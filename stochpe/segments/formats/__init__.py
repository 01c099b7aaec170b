"""The input formats, and telling which of them a file is in.

To add a format (`pystoch.py` is the shortest example):

1. Write a module here with the three members of `InputFormat`: `NAME`, `recognises` and
   `open_sources`.
2. In it, write the class of the sources that `open_sources` returns. It meets `Source`, in
   `segments/source.py`: a `header`, a `path`, the segments' `times`, and `read`.
3. Add the module to `FORMATS`, below.
4. Declare any warning of its own in `diagnostics/inputs.py`, and put it in the header's `caveats`.
5. Give it a row in the table of docs/inputs.md, and a test in tests/segments/test_formats.py.

`precompute`, `fold` and `info` then take it, with their notches, vetoes and cuts.
"""

import os
import re
import zipfile
from collections.abc import Collection, Iterable, Sequence
from pathlib import Path
from typing import Protocol

from stochpe.errors import UnreadableError
from stochpe.physics.detectors import Baseline, baseline_in_name
from stochpe.segments.formats import dataset, frames, isotropic, pygwb, pystoch, simulation
from stochpe.segments.source import InputScan, Source

_HEAD_BYTES = 65536
#: A file with such a name was meant as data, so it is damaged if its content is not recognised.
_DATA_NAME = re.compile(r".*\.gwf|.*_compressed\.hdf5|.*psds_csds.*\.npz")
_SIDE_FILE_NAME = re.compile(r"framesets\.ini|.*_final(\.\w+)?|.*point_estimate_sigma_.*\.npz")


class InputFormat(Protocol):
    """What the module of a format holds, at its top level."""

    #: What messages call the format.
    NAME: str

    def recognises(self, path: str, head: bytes) -> bool:
        """Say whether a file is in this format, by its content.

        Parameters
        ----------
        path : str
            The absolute path of a file or a Zarr directory, which may hold anything at all.
        head : bytes
            The file's first 64 kB, or nothing for a directory.
        """

    def open_sources(self, path: str, scan: InputScan) -> Iterable[Source]:
        """Return handles on the segments of a file, without reading its spectra.

        Parameters
        ----------
        path : str
            One that `recognises` accepted.
        scan : InputScan
            Ask its `take` and `baseline` for what the file does not state.

        Returns
        -------
        iterable of Source
            Usually one. Each baseline needs its own, with its own `Header`.

        Raises
        ------
        UnreadableError
            If the file is damaged, so that the user may choose to skip it.
        StochpeError
            If it is sound but cannot be used. The caller puts the path before the message.
        """


#: They are asked in this order, so those that are told by their text come last.
FORMATS: tuple[InputFormat, ...] = (dataset, frames, pystoch, pygwb, simulation, isotropic)
NAMES = [module.NAME for module in FORMATS]


def recognise(path: str) -> InputFormat | None:
    """Return the format of a file, or None if it is not data. Refuse data that is damaged."""
    if frames.has_standard_name(path):  # there may be half a million: workers check them
        return frames
    head = _read_head(path)
    for module in FORMATS:
        if module.recognises(path, head):
            return module
    cut_archive = head.startswith(b"PK") and not is_side_file(path) and not zipfile.is_zipfile(path)
    if cut_archive or _DATA_NAME.fullmatch(os.path.basename(path)):
        raise UnreadableError(path, "it is empty, cut short or not what its name says")
    return None


def _read_head(path: str) -> bytes:
    if os.path.exists(path) and not os.path.isfile(path):
        return b""
    try:
        with open(path, "rb") as file:
            return file.read(_HEAD_BYTES)
    except OSError as error:
        raise UnreadableError(path, str(error.strerror).lower()) from None


def other_spectra(paths: Sequence[str], baselines: Collection[Baseline]) -> list[str]:
    """Return those of some unrecognised files that are isotropic spectra in a less plain form.

    One that lies among other data may be a copy or a by-product of that. So it counts only if its
    name gives a baseline that is not among the `baselines` of that data. One that
    `stochpe spectrum` wrote counts only if there is no other data, of which it may be a result.
    """
    known = {baseline.in_standard_order() for baseline in baselines}

    def is_new(path: str) -> bool:
        named = baseline_in_name(Path(path).stem)
        return not known or (named is not None and named.in_standard_order() not in known)

    candidates = [path for path in paths if not is_side_file(path) and is_new(path)]
    tables = filter(isotropic.recognises_other_form, candidates)
    others = [path for path in tables if not isotropic.is_made(path)]
    return others if known or others else list(filter(isotropic.is_made, paths))


def is_side_file(path: str) -> bool:
    """Say whether a file is one that is read along with the data beside it."""
    return bool(_SIDE_FILE_NAME.fullmatch(os.path.basename(path)))


def why_not_data(paths: Sequence[str]) -> str | None:
    """Say what these files are and what to give instead, if they are near to some format."""
    return pygwb.why_not_data(paths) or isotropic.why_not_data(paths)

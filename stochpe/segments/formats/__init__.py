"""The input formats. Each module has a `NAME`, `recognises(path, head)` and `open_sources`."""

import os
import re
import zipfile
from collections.abc import Collection, Sequence
from pathlib import Path
from types import ModuleType

from stochpe.errors import UnreadableError
from stochpe.physics.detectors import Baseline, baseline_in_name
from stochpe.segments.formats import dataset, frames, isotropic, pygwb, pystoch, simulation

FORMATS = (dataset, frames, pystoch, pygwb, simulation, isotropic)
NAMES = [module.NAME for module in FORMATS]

_HEAD_BYTES = 65536
#: A file with such a name was meant as data, so it is damaged if its content is not recognised.
_DATA_NAME = re.compile(r".*\.gwf|.*_compressed\.hdf5|.*psds_csds.*\.npz")
_SIDE_FILE_NAME = re.compile(r"framesets\.ini|.*_final(\.\w+)?|.*point_estimate_sigma_.*\.npz")


def recognise(path: str) -> ModuleType | None:
    """Return the module that reads a file, judged by its content, or None."""
    if frames.has_standard_name(path):  # there may be half a million: workers check them
        return frames
    head = b""
    try:
        if os.path.isfile(path) or not os.path.exists(path):
            with open(path, "rb") as file:
                head = file.read(_HEAD_BYTES)
    except OSError as error:
        raise UnreadableError(path, str(error.strerror).lower()) from None
    found = next((module for module in FORMATS if module.recognises(path, head)), None)
    cut_archive = head.startswith(b"PK") and not is_side_file(path) and not zipfile.is_zipfile(path)
    if found is None and (cut_archive or _DATA_NAME.fullmatch(os.path.basename(path))):
        raise UnreadableError(path, "it is empty, cut short or not what its name says")
    return found


def other_spectra(paths: Sequence[str], found: Collection[Baseline]) -> list[str]:
    """Return those of some unrecognised files that are isotropic spectra in a less plain form.

    One that lies among other data may be a copy or a by-product of that. So it counts only if its
    name gives a baseline that is not among those that were `found`.
    """
    known = {baseline.in_standard_order() for baseline in found}

    def is_new(path: str) -> bool:
        named = baseline_in_name(Path(path).stem)
        return not known or (named is not None and named.in_standard_order() not in known)

    candidates = [path for path in paths if not is_side_file(path) and is_new(path)]
    return list(filter(isotropic.recognises_other_form, candidates))


def is_side_file(path: str) -> bool:
    """Say whether a file is one that is read along with the data beside it."""
    return bool(_SIDE_FILE_NAME.fullmatch(os.path.basename(path)))


def why_not_data(paths: Sequence[str]) -> str | None:
    """Say what these files are and what to give instead, if they are near to some format."""
    return pygwb.why_not_data(paths) or isotropic.why_not_data(paths)

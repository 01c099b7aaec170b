"""The folder into which an analysis writes. `summary.json` is written last, and marks it whole."""

import json
import os
import re
import shutil
import uuid
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from stochpe.arrays import Floats
from stochpe.errors import StochpeError
from stochpe.files.locks import BusyError, locked
from stochpe.files.text import PathLike
from stochpe.files.writing import discard, write_json, writing
from stochpe.models.model import Model

_SUMMARY = "summary.json"
_DRAFT = ".draft-"


def prepare(out: PathLike, clash: str | None = None) -> Path:
    """Make the folder before the work starts, so that a bad path costs no time.

    `clash` is a file of another command, some of whose files have the same names as this one's.
    """
    folder = Path(out).expanduser()
    with writing(folder):
        if clash and (folder / clash).exists():
            raise StochpeError(
                f"{out} holds another command's maps, and only some would be replaced. Choose "
                "another output."
            )
        if (folder / "zarr.json").exists():
            raise StochpeError(
                f"{out} is a store, not a folder for results. Choose another output."
            )
        folder.mkdir(parents=True, exist_ok=True)
        if not os.access(folder, os.W_OK):
            raise StochpeError(f"{out} cannot be written to. Choose another output.")
    return folder


@contextmanager
def exclusive(folder: Path) -> Iterator[None]:
    """Keep a second fit out of the folder."""
    with locked(
        lock := folder / ".lock", f"Another fit is writing {folder}. Choose another output."
    ):
        try:
            yield
        finally:
            lock.unlink(missing_ok=True)


@contextmanager
def results(folder: Path, summary: dict[str, Any], *optional: str) -> Iterator[Path]:
    """Yield a draft folder, whose files then replace the results in `folder`.

    `optional` are the patterns of files that an earlier run may have written and this one may not.
    No summary stands beside files of another run, with or without locks: every change to `folder`
    is a rename to or from the draft, and a run first takes away the draft of any other.
    """
    draft = folder / f"{_DRAFT}{uuid.uuid4().hex}"
    with writing(folder):
        (draft / "old").mkdir(parents=True)
        try:
            (new := draft / "new").mkdir()
            yield new
            write_json(new / _SUMMARY, summary)
            (draft / "old").stat()  # a library may have made `new` again, after it was taken
            for other in set(folder.glob(f"{_DRAFT}*")) - {draft}:
                discard(other, draft)
            for old in [path for pattern in (_SUMMARY, *optional) for path in folder.glob(pattern)]:
                old.replace(draft / "old" / old.name)
            for path in sorted(new.iterdir(), key=lambda path: path.name == _SUMMARY):
                path.replace(folder / path.name)
        except OSError:
            if (draft / "old").exists():
                raise
            raise BusyError(f"Another run has written {folder}. Choose another output.") from None
        finally:
            shutil.rmtree(draft, ignore_errors=True)


def fits_cards(
    warnings: Sequence[str], data: Sequence[Mapping[str, Any]]
) -> list[tuple[str, str | int]]:
    """Return a result's warnings and its data's provenance, in the ASCII that a header allows."""
    said = [re.sub(r"[^ -~]", lambda odd: ascii(odd[0])[1:-1], text) for text in warnings]
    return [
        ("NWARN", len(said)),
        *((f"WARN{number}", text) for number, text in enumerate(said, start=1)),
        *((f"DATA{number}", json.dumps(one)) for number, one in enumerate(data, start=1)),
    ]


def sky_cards(
    lmax: int, model: Model, warnings: Sequence[str], data: Sequence[Mapping[str, Any]]
) -> list[tuple[Any, ...]]:
    """Return the header of a map of Ω_GW per steradian."""
    return [
        ("LMAX", lmax),
        ("FREF", model.reference_frequency, "reference frequency in Hz"),
        ("H0", model.hubble_constant, "km/s/Mpc"),
        *fits_cards(warnings, data),
    ]


def write_healpix(
    path: Path, pixels: Floats, column: str, unit: str, cards: Sequence[tuple[Any, ...]]
) -> None:
    """Write an equatorial map in ring order."""
    import healpy

    healpy.write_map(
        path,
        pixels,
        coord="C",
        dtype=np.float64,
        column_names=[column],
        column_units=[unit],
        extra_header=cards,
    )

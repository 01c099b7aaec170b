"""Writing single files so that they are whole or absent, and saying clearly when that fails."""

import errno
import hashlib
import json
import os
import shutil
import uuid
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

from stochpe.errors import StochpeError


def digest(value: object) -> str:
    return hashlib.sha256(json.dumps(value, sort_keys=True).encode()).hexdigest()[:16]


@contextmanager
def whole_file(path: Path) -> Iterator[Path]:
    """Yield a temporary name to write to, which becomes `path` if the writing succeeds."""
    temporary = path.with_name(f".{uuid.uuid4().hex}{path.suffix}")
    try:
        yield temporary
        temporary.replace(path)
    finally:
        temporary.unlink(missing_ok=True)


def write_private(path: Path, content: bytes, group: int | None = None) -> None:
    """Write a whole file that at no moment can be read but by its owner and the group."""
    with whole_file(path) as temporary:
        with open(os.open(temporary, os.O_WRONLY | os.O_CREAT | os.O_EXCL, 0o600), "wb") as file:
            file.write(content)
        if group is not None:
            os.chown(temporary, -1, group)
            temporary.chmod(0o640)


def discard(folder: Path, bin_: Path) -> None:
    """Delete a folder if it is there. It first moves into `bin_`, so none sees it half gone."""
    with suppress(FileNotFoundError):
        shutil.rmtree(folder.rename(bin_ / f".{uuid.uuid4().hex}"), ignore_errors=True)


def write_json(path: Path, value: object) -> None:
    with whole_file(path) as temporary:
        temporary.write_text(json.dumps(value, indent=2, allow_nan=False) + "\n")


def read_json(path: Path) -> Any:
    """Return what `write_json` wrote, or None if the file is absent or was cut short."""
    try:
        return json.loads(path.read_bytes())
    except (FileNotFoundError, NotADirectoryError, ValueError):
        return None


def check_space(folder: Path, needed: int, resolution: str = "lmax") -> None:
    free = shutil.disk_usage(folder).free
    if needed > free:
        raise StochpeError(
            f"The output needs {needed / 1e9:.3g} GB, but the disk of {folder} has "
            f"{free / 1e9:.3g} GB free. Free some space, write elsewhere, or ask for less "
            f"(a lower {resolution} or a narrower band)."
        )


@contextmanager
def writing(out: Path) -> Iterator[None]:
    """Turn the system's errors on writing `out` into refusals."""
    try:
        yield
    except OSError as error:
        if error.errno in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG):
            raise StochpeError(
                f"The disk or quota that holds {out} is full. Free some space and run the same "
                "command again: finished parts are kept."
            ) from None
        if error.errno in (errno.EACCES, errno.EROFS, errno.ENOTDIR, errno.EEXIST, errno.ENOENT):
            raise StochpeError(
                f"{out} cannot be written: {error.strerror} ({error.filename}). Choose a place "
                "that you, and any workers, can write to."
            ) from None
        raise

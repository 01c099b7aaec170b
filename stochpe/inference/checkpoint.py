"""A fit's checkpoint: one line of JSON that says what it is, then a pickle."""

import hashlib
import json
import os
import pickle
import platform
import shutil
import stat
from contextlib import suppress
from dataclasses import dataclass
from importlib import metadata
from pathlib import Path
from typing import Any

from stochpe.io.writing import write_private, writing
from stochpe.log import logger
from stochpe.version import __version__

_NAME = "dynesty_resume.pickle"


class _Unusable(Exception):
    """Says why a checkpoint must not be loaded."""


@dataclass(frozen=True)
class Checkpoint:
    """Where one fit's sampler is saved."""

    #: It is named for all that decides the fit's result, and stands beside those of other fits.
    folder: Path

    def save(self, state: Any) -> None:
        """Replace the checkpoint whole. Loading a pickle runs code, so it is its owner's alone."""
        content = pickle.dumps(state)
        header = json.dumps({"versions": _versions(), "sha256": self._checksum(content)})
        with writing(self.folder):
            self.folder.mkdir(parents=True, exist_ok=True)
            write_private(self.folder / _NAME, header.encode() + b"\n" + content)

    def load(self) -> Any:
        """Return what was saved, or None if the fit must start from its beginning."""
        path = self.folder / _NAME
        all_of_them = self.folder.parent
        if not os.path.lexists(path):
            if any(all_of_them.glob(f"*/{_NAME}")):
                logger.info("The checkpoint in %s is of another fit, and is not used", all_of_them)
            return None
        try:
            return self._read(path)
        except _Unusable as cause:
            self.set_aside(str(cause))
            return None

    def set_aside(self, cause: str) -> None:
        """Rename a checkpoint that must not be used, and tell the user why."""
        path = self.folder / _NAME
        with writing(self.folder):
            aside = path.replace(path.with_suffix(".unused"))
        logger.warning(
            "The checkpoint %s, so the fit starts again. Until it ends, the file is kept as %s",
            cause,
            aside,
        )

    def remove(self) -> None:
        shutil.rmtree(self.folder, ignore_errors=True)

    def _read(self, path: Path) -> Any:
        try:
            _check_private(path.lstat())
            with path.open("rb") as file:
                _check_private(os.fstat(file.fileno()))  # it may have been exchanged meanwhile
                first_line = file.readline()
                content = file.read()
        except OSError as error:
            raise _Unusable(f"cannot be read ({error.strerror})") from None
        with suppress(ValueError, KeyError, TypeError, AttributeError, ImportError):
            header = json.loads(first_line)
            for name, version in _versions().items():
                if header["versions"][name] != version:
                    raise _Unusable(f"was written with {name} {header['versions'][name]}")
            if header["sha256"] == self._checksum(content):
                return pickle.loads(content)
        raise _Unusable("is damaged, or is from an earlier stochpe")

    def _checksum(self, content: bytes) -> str:
        return hashlib.sha256(self.folder.name.encode() + content).hexdigest()


def _check_private(status: os.stat_result) -> None:
    if status.st_uid != os.geteuid():
        raise _Unusable("belongs to another user")
    if not stat.S_ISREG(status.st_mode) or status.st_mode & (stat.S_IWGRP | stat.S_IWOTH):
        raise _Unusable("could have been changed by another user")


def _versions() -> dict[str, str]:
    libraries = {name: metadata.version(name) for name in ("bilby", "dynesty", "numpy", "scipy")}
    python = platform.python_version().rpartition(".")[0]
    return {"stochpe": __version__, "Python": python, **libraries}

"""What stochpe wrote, and so may replace or delete. Everything else is the user's, and stays.

A folder of results has a ledger, and a store has its seal. A result that has been changed since it
was written is the user's too.
"""

import hashlib
import os
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

from stochpe.files.writing import digest, read_json

SUMMARY = "summary.json"
LEDGER = ".stochpe-files.json"
_STAMPS = ".checksums"
#: What a file browser or NFS leaves in any folder.
_LITTER = (".DS_Store", "._", ".nfs")
#: The files of a folder that was copied have times which differ by up to this.
_SECONDS_TO_COPY = 1.0
_MAPS = ("dirty", "dirty_snr", "clean", "sigma", "snr")
#: Release 0.1 kept no ledger. A key of its summary tells the command, and so the files.
_FIRST_RELEASE = {
    "parameters": (
        "fit",
        ["stochpe_result.json", "report.html", "corner.png", "spectrum.png", "sky-template*.png"],
    ),
    "models": ("compare", ["compare.png"]),
    "scan": ("scan-lmax", ["scan-lmax.png"]),
    "peaks": ("map", ["c_ell.png", *(f"{one}.{end}" for one in _MAPS for end in ("fits", "png"))]),
    "findings": ("study", ["table.csv"]),
    "studies": ("study", ["report.html"]),
}


@dataclass(frozen=True)
class Ledger:
    """The files that each command last wrote in a folder, and what they then held."""

    folder: Path
    names: dict[str, list[str]]
    #: An earlier release's files have none.
    stamps: dict[str, str]

    @classmethod
    def of(cls, folder: Path) -> "Ledger":
        found = read_json(folder / LEDGER)
        if not isinstance(found, dict):
            return cls(folder, _of_first_release(folder), {})
        stamps = found.pop(_STAMPS, None)
        return cls(folder, found, stamps if isinstance(stamps, dict) else {})

    def owns(self, name: str) -> bool:
        path = self.folder / name
        if path.is_symlink() or not path.exists():
            return False
        if name in self.stamps:
            return _stamp(path) == self.stamps[name]
        if name == SUMMARY:
            return bool(_our_summary(path))
        if path.is_dir() and (
            _attributes(path).get("format") != "stochpe-all-sky" or added_to(path)
        ):
            return False
        is_listed = any(name in names for names in self.names.values())
        return is_listed and not self._has_changed_since_its_run(path)

    def _has_changed_since_its_run(self, path: Path) -> bool:
        """Tell from its time, for want of a stamp. A run writes its ledger and summary last."""
        last = self.folder / (LEDGER if (self.folder / LEDGER).exists() else SUMMARY)
        return path.stat().st_mtime > last.stat().st_mtime + _SECONDS_TO_COPY

    def is_free(self, name: str) -> bool:
        """Say whether a file of this name can be written without any loss to the user."""
        return not os.path.lexists(self.folder / name) or self.owns(name)

    def name_for(self, name: str) -> str:
        """Return the name that stochpe's file has here, where the user's may have taken its own."""
        return name if self.is_free(name) else self.name_for(f"stochpe-{name}")

    def files_of(self, command: str) -> list[str]:
        there = set(os.listdir(self.folder)).intersection(self.names.get(command, ()))
        return sorted(filter(self.owns, there))

    def after(self, command: str, new: Path) -> dict[str, object]:
        """Return the ledger's content once a command's files are those in the folder `new`."""
        written = set(os.listdir(new))
        names = {other: sorted(set(some) - written) for other, some in self.names.items()}
        names[command] = sorted(written - {SUMMARY})
        listed = {name for some in names.values() for name in some}
        stamps = {name: _stamp(new / name) for name in sorted(written)}
        for name in sorted(listed - written):
            older = (
                _stamp(self.folder / name) if name not in self.stamps and self.owns(name) else ""
            )
            stamps[name] = self.stamps.get(name, older)
        return {**names, _STAMPS: stamps}


def path_in(folder: Path, name: str) -> Path:
    """Return where a folder of results has, or will have, stochpe's file of this name."""
    return folder / Ledger.of(folder.expanduser()).name_for(name)


def set_aside(path: Path) -> Path:
    """Give a file of the user's, which they have asked to replace, a name that nothing has."""
    aside = path
    while os.path.lexists(aside):
        aside = aside.with_name(aside.name + ".old")
    return path.rename(aside)


def is_our_store(root: Path) -> bool:
    return str(_attributes(root).get("format")).startswith("stochpe")


def added_to(root: Path) -> list[str]:
    """Return the files in one of stochpe's Zarr directories that it did not write."""
    attributes, files = _attributes(root), set(_files_in(root)) - {"zarr.json"}
    if isinstance(seal := attributes.get("seal"), dict):
        return sorted(files - seal.keys())
    if not isinstance(epochs := attributes.get("stores"), list):
        return []  # it is too damaged to tell
    beside = [name for name in files if name.partition("/")[0] not in epochs]
    return sorted(beside + [f"{one}/{name}" for one in epochs for name in added_to(root / one)])


def _attributes(root: Path) -> dict[str, object]:
    found = read_json(root / "zarr.json")
    attributes = found.get("attributes") if isinstance(found, dict) else None
    return attributes if isinstance(attributes, dict) else {}


def _files_in(root: Path) -> Iterator[str]:
    for folder, inner, files in os.walk(root):
        links = [name for name in inner if os.path.islink(os.path.join(folder, name))]
        for name in files + links:
            if not name.startswith(_LITTER):
                yield os.path.relpath(os.path.join(folder, name), root)


def _stamp(path: Path) -> str:
    if path.is_dir():  # a Zarr directory, whose seal holds the checksums
        return digest([_attributes(path), sorted(_files_in(path))])
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()[:16]


def _our_summary(path: Path) -> dict[str, object]:
    """Return a summary that some release of stochpe wrote, or nothing."""
    if not path.is_file() or not isinstance(found := read_json(path), dict):
        return {}
    if list(found) == ["studies"]:  # release 0.1 did not sign this one
        return found if (path.parent / "seed.json").exists() else {}
    versions = found.get("versions")
    return found if isinstance(versions, dict) and "stochpe" in versions else {}


def _of_first_release(folder: Path) -> dict[str, list[str]]:
    summary = _our_summary(folder / SUMMARY)
    for key, (command, patterns) in _FIRST_RELEASE.items():
        if key in summary:
            figures = summary.get("figures")
            drawn = figures if isinstance(figures, dict) else {}
            own = [*patterns, *(f"{name}.{end}" for name in drawn for end in ("png", "pdf"))]
            return {command: [path.name for pattern in own for path in folder.glob(pattern)]}
    return {}

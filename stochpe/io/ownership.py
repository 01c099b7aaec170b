"""What stochpe wrote, and so may replace or delete. Everything else is the user's, and stays.

A folder of results has a ledger, and a store has its seal. A result that has been changed since it
was written is the user's too.

The folder beside an output in which it is built, so that the output is whole or absent.

    OUT.partial/lock           held by the one run that may work here
    OUT.partial/job.json       what is being made, from what
    OUT.partial/error.json     why the last run stopped, if it knew
    OUT.partial/DIGEST-RUN/    that job's finished parts; its `output` becomes OUT
    OUT.partial/replaced       the old OUT, for an instant, in a forced run

A run takes over its job's folder by renaming it, to a name that no other run knows. So two runs
never write to one path, even where locks do not work, or where a task outlives its run.
"""

import hashlib
import json
import os
import uuid
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from stochpe.errors import StochpeError, UnusableError
from stochpe.io.text import PathLike
from stochpe.io.writing import (
    BusyError,
    digest,
    discard,
    is_locked,
    locked,
    read_json,
    write_json,
    writing,
)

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


#: Tells a job's folder from what the tasks of a displaced run have made under its old name.
_MARK = "begun"


def partial_folder(out: Path) -> Path:
    return out.with_name(out.name + ".partial")


@contextmanager
def workspace(out: PathLike, job: Mapping[str, Any], force: bool) -> Iterator[Path]:
    """Yield the folder of `job`, new or as an earlier run left it, then publish its `output`.

    `job` holds everything that the output depends on. If the block raises, any old output stays,
    and so do the finished parts, unless the inputs have proved unusable and so must change.
    """
    out = Path(out).expanduser().resolve()
    partial = partial_folder(out)
    job = json.loads(json.dumps(job))
    with writing(out), _locked(partial):
        if (partial / "replaced").exists() and not out.exists():
            (partial / "replaced").rename(out)
        folder = None
        try:
            _check_replaceable(out, force)
            folder = _claim(partial, job, force)
            yield folder
            (folder / _MARK).stat()
            _check_replaceable(out, force)  # something may have been put there meanwhile
            _publish(folder / "output", out, partial / "replaced")
        except BaseException as error:
            if folder and isinstance(error, Exception) and not (folder / _MARK).exists():
                discard(folder, partial)
                raise BusyError(
                    f"Another run has taken over {out}, or its unfinished work was removed. "
                    "This run wrote nothing there."
                ) from None
            if folder and isinstance(error, UnusableError):
                discard(folder, partial)
            elif folder and isinstance(error, StochpeError):
                with suppress(OSError):
                    write_json(partial / "error.json", str(error))
            if not any(partial.glob("[!.]*/parts/*")) and not (partial / "replaced").exists():
                _remove(partial)
            raise
        _remove(partial)


@contextmanager
def _locked(partial: Path) -> Iterator[None]:
    if partial.is_dir() and any(partial.iterdir()) and not (partial / "lock").exists():
        raise StochpeError(f"{partial} is in the way, and is not stochpe's. Move it.")
    partial.mkdir(parents=True, exist_ok=True)
    refusal = (
        f"Another run is writing {partial.with_suffix('')}. "
        "Wait for it to end, or choose another output."
    )
    try:
        with locked(partial / "lock", refusal):
            yield
    finally:  # NFS keeps a removed file, and so its folder, until it is closed
        with suppress(OSError):
            partial.rmdir()


def is_running(out: Path) -> bool:
    """Say whether some run, on any machine, is writing `out`."""
    return is_locked(partial_folder(out) / "lock")


def job_folder(partial: Path, job: Mapping[str, Any]) -> Path | None:
    """Return the folder in which a job has begun, whichever run has it now."""
    return next((mark.parent for mark in partial.glob(f"{digest(job)}-*/{_MARK}")), None)


def unfinished_job(out: Path) -> dict[str, Any]:
    """Return the job that has begun to make `out`, or nothing."""
    return dict(read_json(partial_folder(out) / "job.json") or {})


def last_error(out: Path) -> str | None:
    return read_json(partial_folder(out) / "error.json")


def check_startable(out: Path, job: Mapping[str, Any], force: bool) -> None:
    """Make the checks of `workspace`, for a job that is to start elsewhere, and change nothing."""
    _check_replaceable(out, force)
    if not force:
        _check_same_job(partial_folder(out), json.loads(json.dumps(job)))
    existing = next(folder for folder in out.parents if folder.exists())
    if not (existing.is_dir() and os.access(existing, os.W_OK)):
        raise StochpeError(f"{out} cannot be made, as {existing} cannot be written to. Move it.")


def _check_replaceable(out: Path, force: bool) -> None:
    if not out.exists() or (out.is_dir() and not any(out.iterdir())):
        return
    if not is_our_store(out):
        raise StochpeError(
            f"{out} exists and is not an output of stochpe, so not even --force replaces it. "
            "Remove it yourself, or choose another output."
        )
    if not force:
        raise StochpeError(f"{out} exists. Choose another output, or replace it with --force.")
    if added := added_to(out):
        more = f" and {len(added) - 1} more" * (len(added) > 1)
        raise StochpeError(
            f"{out} holds {added[0]}{more}, which stochpe did not write, so not even --force "
            "replaces it. Move what is yours, or choose another output."
        )


def _check_same_job(partial: Path, job: dict[str, Any]) -> None:
    if (earlier := read_json(partial / "job.json")) not in (None, job):
        changed = [key for key in job | earlier if job.get(key) != earlier.get(key)]
        raise StochpeError(
            f"An unfinished job in {partial} differs from this one in: {', '.join(changed)}. "
            "Repeat its command to finish it, or discard it and start afresh with --force."
        )


def _claim(partial: Path, job: dict[str, Any], force: bool) -> Path:
    if not force:
        _check_same_job(partial, job)
    if read_json(partial / "job.json") != job:
        _empty(partial)
        write_json(partial / "job.json", job)
    (partial / "error.json").unlink(missing_ok=True)
    folder = partial / f"{digest(job)}-{uuid.uuid4().hex[:12]}"
    earlier = job_folder(partial, job)
    for dead in {path for path in partial.iterdir() if path.is_dir()} - {earlier}:
        discard(dead, partial)
    if earlier:
        earlier.rename(folder)
    else:
        folder.mkdir()
        (folder / _MARK).touch()
    for unfinished in filter(Path.is_file, folder.glob("parts/**/.*")):  # of killed workers
        unfinished.unlink(missing_ok=True)
    return folder


def _publish(output: Path, out: Path, replaced: Path) -> None:
    discard(replaced, replaced.parent)
    if out.exists():
        out.rename(replaced)
    try:
        output.rename(out)
    finally:
        if replaced.exists() and not out.exists():
            replaced.rename(out)


def _empty(partial: Path) -> None:
    """Delete all but the lock."""
    (partial / "job.json").unlink(missing_ok=True)
    for entry in list(partial.iterdir()):
        if entry.is_dir():
            discard(entry, partial)
        elif entry.name != "lock":
            entry.unlink(missing_ok=True)


def _remove(partial: Path) -> None:
    with suppress(FileNotFoundError):  # where locks do not work, another run may be doing the same
        _empty(partial)
        if [entry.name for entry in partial.iterdir()] == ["lock"]:
            (partial / "lock").unlink()

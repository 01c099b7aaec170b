"""What stochpe wrote, and so may replace or delete. Everything else is the user's, and stays.

A folder of results has a `Ledger`, and a store has its seal. A result that has been changed since
it was written is the user's too.

A store is built in a `workspace` beside its place, so that it is whole or absent:

    OUT.partial/lock           held by the one run that may work here
    OUT.partial/job.json       what is being made, from what
    OUT.partial/error.json     why the last run stopped, if it knew
    OUT.partial/DIGEST-RUN/    that job's finished `parts`, and its `output`, which becomes OUT
    OUT.partial/replaced       the old OUT, for an instant, in a forced run

A run takes over its job's folder by renaming it, to a name that no other run knows. So two runs
never write to one path, even where locks do not work, or where a task outlives its run.

The command line imports this module, so it must not import NumPy, xarray or Zarr.
"""

import hashlib
import json
import os
import uuid
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field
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
    root_attributes,
    write_json,
    writing,
)
from stochpe.log import first_few

SUMMARY = "summary.json"
LEDGER = ".stochpe-files.json"
#: The attribute of a Zarr output that records the call which made it.
CALL_ATTRIBUTE = "call"
#: The format of the only Zarr directory that a folder of results holds: `narrowband`'s maps.
ALL_SKY_FORMAT = "stochpe-all-sky"

#: The ledger's key for its checksums. Its other keys are commands.
_CHECKSUMS = ".checksums"
#: What a file browser or NFS leaves in any folder.
_LITTER = (".DS_Store", "._", ".nfs")
#: The files of a folder that was copied have times which differ by up to this.
_SECONDS_TO_COPY = 1.0
_MAP_FILES = [
    f"{name}.{suffix}"
    for name in ("dirty", "dirty_snr", "clean", "sigma", "snr")
    for suffix in ("fits", "png")
]
#: Release 0.1 kept no ledger. A key of its summary tells the command, and so the files.
_FIRST_RELEASE = {
    "parameters": (
        "fit",
        ["stochpe_result.json", "report.html", "corner.png", "spectrum.png", "sky-template*.png"],
    ),
    "models": ("compare", ["compare.png"]),
    "scan": ("scan-lmax", ["scan-lmax.png"]),
    "peaks": ("map", ["c_ell.png", *_MAP_FILES]),
    "findings": ("study", ["table.csv"]),
    "studies": ("study", ["report.html"]),
}
#: This file tells a job's folder from what a displaced run's tasks have made under its old name.
_BEGUN = "begun"


# A folder of results


@dataclass(frozen=True)
class Ledger:
    """The files that each command last wrote in a folder, and what they then held."""

    folder: Path
    #: The files' names, by command.
    names: dict[str, list[str]]
    #: By the name of each file. An earlier release's files have none.
    checksums: dict[str, str]
    _owned: dict[str, bool] = field(default_factory=dict, init=False, compare=False)

    @classmethod
    def of(cls, folder: Path) -> "Ledger":
        content = read_json(folder / LEDGER)
        if not isinstance(content, dict):
            return cls(folder, _files_of_first_release(folder), {})
        checksums = content.pop(_CHECKSUMS, None)
        names = {command: files for command, files in content.items() if isinstance(files, list)}
        return cls(folder, names, checksums if isinstance(checksums, dict) else {})

    def owns(self, name: str) -> bool:
        """Say whether a file of this name is as stochpe wrote it. Each is read only once."""
        if name not in self._owned:
            self._owned[name] = self._is_as_written(name)
        return self._owned[name]

    def _is_as_written(self, name: str) -> bool:
        path = self.folder / name
        if path.is_symlink() or not path.exists():
            return False
        if name in self.checksums:
            return _checksum(path) == self.checksums[name]
        if name == SUMMARY:
            return bool(_our_summary(path))
        if path.is_dir():
            is_all_sky = root_attributes(path).get("format") == ALL_SKY_FORMAT
            if not is_all_sky or _files_added_to(path):
                return False
        is_listed = any(name in names for names in self.names.values())
        return is_listed and not self._has_changed_since_its_run(path)

    def is_free(self, name: str) -> bool:
        """Say whether a file of this name can be written without any loss to the user."""
        return not os.path.lexists(self.folder / name) or self.owns(name)

    def name_for(self, name: str) -> str:
        """Return the name that stochpe's file has here, where the user's may have taken its own."""
        return name if self.is_free(name) else self.name_for(f"stochpe-{name}")

    def files_of(self, command: str) -> list[str]:
        """Return the files that a command last wrote, and that are still as it left them."""
        present = set(os.listdir(self.folder)).intersection(self.names.get(command, ()))
        return sorted(filter(self.owns, present))

    def after(self, command: str, new: Path) -> dict[str, object]:
        """Return the ledger's content once a command's files are those in the folder `new`."""
        written = set(os.listdir(new))
        names = {other: sorted(set(files) - written) for other, files in self.names.items()}
        names[command] = sorted(written - {SUMMARY})
        listed = {name for files in names.values() for name in files}

        checksums = {name: _checksum(new / name) for name in sorted(written)}
        for name in sorted(listed - written):
            if name in self.checksums:
                checksums[name] = self.checksums[name]
            elif self.owns(name):  # an earlier release wrote it
                checksums[name] = _checksum(self.folder / name)
            else:
                checksums[name] = ""  # which no file matches
        return {**names, _CHECKSUMS: checksums}

    def _has_changed_since_its_run(self, path: Path) -> bool:
        """Tell from its time, for want of a checksum. A run writes its ledger and summary last."""
        last = self.folder / (LEDGER if (self.folder / LEDGER).exists() else SUMMARY)
        return path.stat().st_mtime > last.stat().st_mtime + _SECONDS_TO_COPY


def path_in(folder: Path, name: str) -> Path:
    """Return where a folder of results has, or will have, stochpe's file of this name."""
    return folder / Ledger.of(folder.expanduser()).name_for(name)


def set_aside(path: Path) -> Path:
    """Give a file of the user's, which they have asked to replace, a name that nothing has."""
    aside = path
    while os.path.lexists(aside):
        aside = aside.with_name(aside.name + ".old")
    return path.rename(aside)


def _checksum(path: Path) -> str:
    if (path / "zarr.json").exists():  # whose seal holds the checksums
        return digest([root_attributes(path), sorted(_files_in(path))])
    if path.is_dir():  # the copies of a run's inputs
        files = {name: path / name for name in _files_in(path)}
        return digest({name: file.is_file() and _checksum(file) for name, file in files.items()})
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()[:16]


def _our_summary(path: Path) -> dict[str, object]:
    """Return a summary that some release of stochpe wrote, or nothing."""
    summary = read_json(path) if path.is_file() else None
    if not isinstance(summary, dict):
        return {}
    if list(summary) == ["studies"]:  # release 0.1 did not sign this one
        is_ours = (path.parent / "seed.json").exists()
    else:
        versions = summary.get("versions")
        is_ours = isinstance(versions, dict) and "stochpe" in versions
    return summary if is_ours else {}


def _files_of_first_release(folder: Path) -> dict[str, list[str]]:
    summary = _our_summary(folder / SUMMARY)
    figures = summary.get("figures")
    if not isinstance(figures, dict):
        figures = {}
    figure_files = [f"{name}.{suffix}" for name in figures for suffix in ("png", "pdf")]
    for key, (command, patterns) in _FIRST_RELEASE.items():
        if key in summary:
            paths = [path for pattern in patterns + figure_files for path in folder.glob(pattern)]
            return {command: [path.name for path in paths]}
    return {}


# A Zarr directory


def is_our_store(root: Path) -> bool:
    return str(root_attributes(root).get("format")).startswith("stochpe")


def _files_added_to(root: Path) -> list[str]:
    """Return the files in one of stochpe's Zarr directories that it did not write."""
    attributes = root_attributes(root)
    files = set(_files_in(root)) - {"zarr.json"}
    seal = attributes.get("seal")
    if isinstance(seal, dict):
        return sorted(files - seal.keys())
    epochs = attributes.get("stores")
    if not isinstance(epochs, list):
        return []  # it is too damaged to tell
    beside = [name for name in files if name.partition("/")[0] not in epochs]
    within = [f"{epoch}/{name}" for epoch in epochs for name in _files_added_to(root / epoch)]
    return sorted(beside + within)


def _files_in(root: Path) -> Iterator[str]:
    """Yield the relative path of each file and link at any depth, but for litter."""
    for folder, subfolders, files in os.walk(root):
        links = [name for name in subfolders if os.path.islink(os.path.join(folder, name))]
        for name in files + links:
            if not name.startswith(_LITTER):
                yield os.path.relpath(os.path.join(folder, name), root)


# The workspace


@contextmanager
def workspace(
    out: PathLike, job: Mapping[str, Any], force: bool, call: Mapping[str, object] | None = None
) -> Iterator[Path]:
    """Yield the folder of `job`, new or as an earlier run left it, then publish its `output`.

    `job` holds everything that the output depends on. If the block raises, any old output stays,
    and so do the finished parts, unless the inputs have proved unusable and so must change.

    A job that can be resumed keeps its finished work in the folder `parts`. One that has no such
    folder starts afresh, with no `output`. `call` is the record from which it can be rerun.
    """
    out = Path(out).expanduser().resolve()
    partial = partial_folder(out)
    replaced = partial / "replaced"
    with writing(out), _locked(partial):
        _restore(replaced, out)
        folder = None
        try:
            _check_replaceable(out, force)
            folder = _claim(partial, _as_saved(job), force)
            yield folder
            (folder / _BEGUN).stat()  # which fails if another run has taken the folder
            if call:
                _add_call(folder / "output", call)
            _check_replaceable(out, force)  # something may have been put there meanwhile
            _publish(folder / "output", out, replaced)
        except BaseException as error:
            if folder:
                _note_failure(error, folder, out)
            has_finished_parts = any(partial.glob("[!.]*/parts/*"))
            if not has_finished_parts and not replaced.exists():
                _remove(partial)
            raise
        _remove(partial)


def check_startable(out: Path, job: Mapping[str, Any], force: bool) -> None:
    """Make the checks of `workspace`, for a job that is to start elsewhere, and change nothing."""
    _check_replaceable(out, force)
    if not force:
        _check_same_job(partial_folder(out), _as_saved(job))
    existing = next(folder for folder in out.parents if folder.exists())
    if not (existing.is_dir() and os.access(existing, os.W_OK)):
        raise StochpeError(f"{out} cannot be made, as {existing} cannot be written to. Move it.")


def partial_folder(out: Path) -> Path:
    return out.with_name(out.name + ".partial")


def is_running(out: Path) -> bool:
    """Say whether some run, on any machine, is writing `out`."""
    return is_locked(partial_folder(out) / "lock")


def unfinished_job(out: Path) -> dict[str, Any]:
    """Return the job that has begun to make `out`, or nothing."""
    return dict(read_json(partial_folder(out) / "job.json") or {})


def job_folder(partial: Path, job: Mapping[str, Any]) -> Path | None:
    """Return the folder in which a job has begun, whichever run has it now."""
    return next((mark.parent for mark in partial.glob(f"{digest(job)}-*/{_BEGUN}")), None)


def last_error(out: Path) -> str | None:
    """Return the refusal with which the last run on `out` stopped, if its work is still there."""
    return read_json(partial_folder(out) / "error.json")


def _as_saved(job: Mapping[str, Any]) -> dict[str, Any]:
    """Return a job as it is read back from its file, with lists for tuples."""
    return json.loads(json.dumps(job))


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
    if added := _files_added_to(out):
        raise StochpeError(
            f"{out} holds {first_few(added, 1)}, which stochpe did not write, so not even --force "
            "replaces it. Move what is yours, or choose another output."
        )


def _check_same_job(partial: Path, job: dict[str, Any]) -> None:
    earlier = read_json(partial / "job.json")
    if earlier not in (None, job):
        changed = [key for key in job | earlier if job.get(key) != earlier.get(key)]
        raise StochpeError(
            f"An unfinished job in {partial} differs from this one in: {', '.join(changed)}. "
            "Repeat its command to finish it, or discard it and start afresh with --force."
        )


def _claim(partial: Path, job: dict[str, Any], force: bool) -> Path:
    """Return a folder that is this run's alone, with whatever of the job is done already."""
    if not force:
        _check_same_job(partial, job)
    if read_json(partial / "job.json") != job:
        _empty(partial)
        write_json(partial / "job.json", job)
    (partial / "error.json").unlink(missing_ok=True)

    earlier = job_folder(partial, job)
    for path in list(partial.iterdir()):
        if path.is_dir() and path != earlier:
            discard(path, partial)
    folder = partial / f"{digest(job)}-{uuid.uuid4().hex[:12]}"
    if earlier:
        earlier.rename(folder)
    else:
        folder.mkdir()
        (folder / _BEGUN).touch()

    if not (folder / "parts").exists():
        discard(folder / "output", folder)  # what a dead run left may fill the disk
    for temporary in folder.glob("parts/**/.*"):  # of workers that were killed
        if temporary.is_file():
            temporary.unlink(missing_ok=True)
    return folder


def _note_failure(error: BaseException, folder: Path, out: Path) -> None:
    """Keep the reason for a refusal, or discard the work if it is of no more use.

    If the run has lost its folder, that is the real cause, and is raised.
    """
    partial = folder.parent
    if isinstance(error, Exception) and not (folder / _BEGUN).exists():
        discard(folder, partial)
        raise BusyError(
            f"Another run has taken over {out}, or its unfinished work was removed. "
            "This run wrote nothing there."
        ) from None
    if isinstance(error, UnusableError):
        discard(folder, partial)
    elif isinstance(error, StochpeError):
        with suppress(OSError):
            write_json(partial / "error.json", str(error))


def _add_call(root: Path, call: Mapping[str, object]) -> None:
    """The root's attributes are outside the seal, and every release passes over a new one."""
    metadata = json.loads((root / "zarr.json").read_bytes())
    metadata["attributes"][CALL_ATTRIBUTE] = call
    write_json(root / "zarr.json", metadata)


def _publish(output: Path, out: Path, replaced: Path) -> None:
    discard(replaced, replaced.parent)
    if out.exists():
        out.rename(replaced)
    try:
        output.rename(out)
    finally:
        _restore(replaced, out)


def _restore(replaced: Path, out: Path) -> None:
    """Put back an old output, if it was moved aside and nothing has taken its place."""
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

"""`rerun`: making a result again from its own record, and saying how far the numbers moved.

The record may come from anyone. It can name only a command and that command's options, and the
output and the cluster are always the reviewer's own.
"""

import os
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from stochpe.commands import COMMANDS, Command, flags, output
from stochpe.commands.printing import PRINTERS, Printout, printer_of, wrapped
from stochpe.diagnostics.register import Caveat, warn
from stochpe.diagnostics.reruns import RERUN_DIFFERS, differing_rerun
from stochpe.errors import StochpeError
from stochpe.io import kept
from stochpe.io.call_record import (
    RECORD,
    CallRecord,
    NamedFile,
    NamedStore,
    copy_of,
    digest_of_store,
    read_record,
    read_summary,
)
from stochpe.io.exclusions import as_file_list
from stochpe.io.ownership import SUMMARY, is_our_store
from stochpe.io.settings import context, spelling_forgiven
from stochpe.io.text import PathLike
from stochpe.log import first_few, logger
from stochpe.options import Flag, Option, Syntax, check_types
from stochpe.reduction.cluster import check_choice
from stochpe.report.differences import Comparison, agreement_parts, largest_text
from stochpe.report.repeat import OF_THE_OUTPUT, decoded, versions_and_platform
from stochpe.report.tables import Summary, Table

if TYPE_CHECKING:  # it imports Matplotlib, which a store does not need
    from stochpe.report.writer import Report

#: The results in the demo's folder, which has no record of its own.
_OF_THE_DEMO = ("store.zarr", "fit")


@spelling_forgiven
def rerun(
    result: Annotated[
        PathLike,
        Flag("DIR", "A folder of results, or a Zarr output.", Syntax.FILE, positional=True),
    ],
    out: Annotated[PathLike, Flag("DIR", "Where the new result goes.", Syntax.FILE)],
    *,
    moved: Annotated[
        PathLike | Sequence[PathLike] | None,
        Flag(
            "[OLD=]PATH",
            "Where a store, large file or input is now, or a folder that held some. Repeatable.",
            Syntax.FILE,
            typed=list[str],
        ),
    ] = None,
    workers: flags.Workers = None,
    scheduler: flags.Scheduler = None,
    force: Annotated[bool, Flag("", "Replace another result that is in --out.")] = False,
) -> dict[str, Any]:
    """Make a result again from the record and the copies that it keeps, and compare the two.

    Parameters
    ----------
    result
        What any command wrote at its `out`. It is only read.
    out
        Where the new result goes.
    moved
        The new places of stores, large files and data files. Each is a path, which is recognised
        by what it holds, or "OLD=NEW" for a file or a folder that has moved.
    workers, scheduler
        As for `precompute`, for a command that uses a cluster.
    force
        Replace a Zarr directory at `out`, or the results of some other call.

    Returns
    -------
    dict
        What `stochpe rerun --json` prints: what the command itself would, and under `rerun` how
        far its numbers are from the old.

    Raises
    ------
    StochpeError
        Before any work, if a store has another digest, a large file has changed or is gone, or the
        first run was given what no file can keep, such as a Python function.
    """
    check_choice(workers, scheduler)
    old = kept.name_of(result).resolve()
    new = kept.name_of(out)
    if new.resolve().is_relative_to(old) or old.is_relative_to(new.resolve()):
        raise StochpeError(
            f"{out} is, holds or lies in {result}, which a rerun leaves as it is. Choose an output "
            "beside it."
        )
    steps = _steps(old, new)
    places = _Places.of(as_file_list(moved))
    for step in steps:
        if not force:
            step.check_room()
    replays = [step.replay(places) for step in steps]

    comparison = Comparison(old)
    for step, replay in zip(steps, replays, strict=True):
        logger.info("Rerunning %s, from the record in %s", step.record.command, step.old)
        with kept.replaying(replay), output.watched(partial(_on_report, comparison, step)):
            returned = step.run(
                places, {"workers": workers, "scheduler": scheduler, "force": force}
            )
        if is_our_store(step.new):
            comparison.add_versions(step.record.versions, versions_and_platform())
            comparison.add_zarr(step.old, step.new)

    last = steps[-1]
    summary = read_summary(last.out)
    if not summary and (printer := PRINTERS.get(last.command.function)):
        summary = dict(printer(returned, last.out).summary)
    caveats = _caveats(comparison)
    warn(caveats)
    _add_warnings(summary, caveats)
    return summary | {"rerun": comparison.agreement()}


@printer_of(rerun)
def _print(summary: Summary, out: Path) -> Printout:
    parts = agreement_parts(summary["rerun"])
    lines = [part if isinstance(part, Table) else wrapped(part) for part in parts]
    return Printout(summary, lines, out if (out.expanduser() / SUMMARY).exists() else None)


# What is to be done


@dataclass(frozen=True)
class _Step:
    """One call to make again: the result at `old`, into `out`."""

    record: CallRecord
    old: Path
    out: Path

    @property
    def command(self) -> Command:
        return COMMANDS[self.record.command]

    @property
    def new(self) -> Path:
        return self.out / self.record.within

    def check_room(self) -> None:
        """Refuse to replace the result of any other call. A Zarr output sees to that itself."""
        for folder, key in [(self.out, "command"), (self.new, "id")]:
            if (folder / SUMMARY).exists():
                there = read_record(folder)
                if getattr(there, key, None) != getattr(self.record, key):
                    raise StochpeError(
                        f"{folder} holds another result. Choose another output, or replace it "
                        "with --force."
                    )

    def replay(self, places: "_Places") -> kept.Replay:
        """Find all that the first run read, or refuse."""
        record = self.record
        stores = {store.name: self._find_store(store, places) for store in record.stores}
        return kept.Replay(
            command=record.command,
            files={file.path: self._find_file(file, places) for file in record.files},
            stores=stores,
            first_paths={
                stores[store.name].resolve(): Path(store.known_as) for store in record.stores
            },
            data=record.data.model_dump() if record.data else None,
            cwd=record.cwd,
            home=record.home,
            spellings=record.spellings,
        )

    def _find_store(self, store: NamedStore, places: "_Places") -> Path:
        candidates = places.candidates(store.path, self._beside(store.path))
        digests = {path: digest_of_store(path) for path in candidates}
        for path, digest in digests.items():
            if digest == store.digest:
                return path
        others = [f"{path} has the digest {digest}" for path, digest in digests.items() if digest]
        problem = f"Other data is no rerun: {first_few(others, 3)}" if others else "It is gone"
        raise StochpeError(
            f"{self.old} was made from the store {store.path}, with the digest {store.digest}. "
            f"{problem}. Say where that store is now, with --moved PATH."
        )

    def _find_file(self, file: NamedFile, places: "_Places") -> bytes | Path:
        content = copy_of(file, self.record, self.old)
        if content is not None:
            return content
        candidates = places.candidates(file.path, self._beside(file.path))
        if found := next(filter(file.is_at, candidates), None):
            return found
        lack = "Its copy has been changed or lost" if file.is_kept else "It was too large to keep"
        fate = "has changed" if os.path.exists(file.path) else "is gone"
        raise StochpeError(
            f"{self.old} was made from {file.path}, of {file.size:,} bytes and SHA-256 "
            f"{file.sha256[:16]}. {lack}, and the file itself {fate}. Say where it is as it was, "
            "with --moved PATH."
        )

    def _beside(self, path: str) -> list[Path]:
        """Return where a file would be if it had moved along with the result."""
        if not (self.record.folder and path):
            return []
        return [Path(os.path.normpath(self.old / os.path.relpath(path, self.record.folder)))]

    def run(self, places: "_Places", own: dict[str, object]) -> object:
        """Make the call. `own` has the options that are the reviewer's, for any that it takes."""
        options = self.command.options
        with context(f"The record in {self.old}"):
            recorded = decoded(self.record.arguments)
            check_types(self.command.function, recorded)
        arguments = {
            name: self._located(options[name], value, places) for name, value in recorded.items()
        }
        arguments |= {name: value for name, value in own.items() if name in options}
        return self.command.function(**arguments, out=self.out)

    def _located(self, option: Option, value: object, places: "_Places") -> object:
        """Return an argument with its stores and data files where they are now."""
        is_only_path = len(option.paths_in(value)) == 1

        def locate(path: str) -> PathLike:
            if option.is_data:
                is_kept = kept.is_replayed(os.path.abspath(path))
                return path if is_kept else places.of_data(path, is_only_path)
            if path in self.record.spellings and option.flag.syntax is Syntax.FILE:
                return _Spelt(path, self.record.spellings[path])
            return kept.find_store(path)[1]

        return option.with_paths(value, locate)


@dataclass(frozen=True)
class _Spelt(os.PathLike[str]):
    """An absolute path that prints as it was first typed, since a result may be named so."""

    path: str
    spelling: str

    def __fspath__(self) -> str:
        return self.path

    def __str__(self) -> str:
        return self.spelling


def _steps(old: Path, out: Path) -> list[_Step]:
    """Return the one call that made a result, or those of the results that it gathers."""
    record = read_record(old) if old.is_dir() else None
    names: Sequence[str] = record.steps if record else ()
    if not record and all((old / name).is_dir() for name in _OF_THE_DEMO):
        names = _OF_THE_DEMO
    if not names:
        return [_Step(_checked(record, old), old, out)]
    steps = []
    for name in names:
        inner = _checked(read_record(old / name), old / name)
        steps.append(_Step(inner, old / name, out if inner.within else out / name))
    return steps


def _checked(record: CallRecord | None, result: Path) -> CallRecord:
    """Refuse a record that is missing, cannot be rerun, or asks for more than a result."""
    if record is None:
        raise _no_record(result)
    if record.obstacle:
        raise StochpeError(
            f"{result} cannot be rerun: {record.obstacle}. Run the program or the command that "
            "made it again."
        )
    command = COMMANDS.get(record.command)
    if command is None or command.job is None:
        raise StochpeError(
            f"The record in {result} names {record.command!r:.60}, which is no command that this "
            "stochpe can rerun. If a later one made it, upgrade."
        )
    for name in record.arguments:
        option = command.options.get(name)
        if option is None or not option.flag.in_reports or name in OF_THE_OUTPUT:
            raise StochpeError(
                f"The record in {result} gives {command.name} {name!r:.60}, which is no option "
                "that a record of it may give. If a later stochpe made it, upgrade."
            )
    return record


def _no_record(result: Path) -> StochpeError:
    if not result.is_dir():
        return StochpeError(f"There is no folder {result}. Name what a command wrote at its --out.")
    if is_our_store(result.parent):
        return StochpeError(f"{result} is a part of {result.parent}. Rerun the whole of that.")
    if is_our_store(result) or (result / SUMMARY).exists():
        return StochpeError(
            f"{result} has no record of its call. It is from an earlier release of stochpe, or has "
            f"lost its {RECORD}. Run its command once more, and that result can be rerun."
        )
    return StochpeError(
        f"{result} holds no finished result. Name what a command wrote at its --out."
    )


@dataclass(frozen=True)
class _Places:
    """What `--moved` says."""

    paths: list[Path]
    #: Each old place, and the new one.
    moves: list[tuple[Path, Path]]

    @classmethod
    def of(cls, items: Iterable[str]) -> "_Places":
        paths = []
        moves = []
        for item in items:
            old, _, new = item.partition("=")
            is_move = old and new and not kept.name_of(item).exists()
            path = kept.name_of(new if is_move else item)
            if not path.exists():
                raise StochpeError(f"--moved names {path}, which is not there. Check the path.")
            if is_move:
                moves.append((Path(os.path.abspath(kept.name_of(old))), path))
            else:
                paths.append(path)
        return cls(paths, moves)

    def candidates(self, old: str, others: Sequence[Path]) -> list[Path]:
        """Return where to look for something that its content will confirm, the likeliest first."""
        inside = [folder / Path(old).name for folder in self.paths]
        folders = [path for path in self.paths if path.is_dir() and not is_our_store(path)]
        renamed = [path for folder in folders for path in sorted(folder.iterdir())]
        return list(
            dict.fromkeys([*self._moved(old), *self.paths, *inside, Path(old), *others, *renamed])
        )

    def of_data(self, old: str, is_only_input: bool) -> str:
        """Return the new place of a data file, folder or pattern, which its name must tell."""
        name = Path(old).name
        named = [path for path in self.paths if path.name == name]
        inside = [path / name for path in self.paths if any(path.glob(name or "."))]
        # Anything else is a large file that some option names.
        renamed = self.paths if is_only_input and not os.path.exists(old) else []
        return str(next(iter([*self._moved(old), *named, *inside, *renamed]), old))

    def _moved(self, old: str) -> list[Path]:
        path = Path(os.path.normpath(old))
        return [new / path.relative_to(was) for was, new in self.moves if path.is_relative_to(was)]


# What came of it


def _on_report(comparison: Comparison, step: _Step, folder: Path, report: "Report") -> None:
    """Compare a finished draft with the old result, and put the outcome so far on its page."""
    if folder.absolute() == step.new:
        old_versions = read_summary(step.old).get("versions")
        comparison.add_versions(
            step.record.versions | (old_versions if isinstance(old_versions, dict) else {}),
            versions_and_platform() | report.summary["versions"],
        )
        comparison.add_folder(step.old, report.folder, report.summary)
        assert isinstance(report.summary, dict)
        _add_warnings(report.summary, _caveats(comparison))
    report.page.heading("Beside the first run")
    for part in agreement_parts(comparison.agreement()):
        if isinstance(part, Table):
            report.page.table(part)
        else:
            report.page.paragraph(part)


def _caveats(comparison: Comparison) -> list[Caveat]:
    agreement = comparison.agreement()
    if agreement["verdict"] != "different":
        return []
    return [differing_rerun(largest_text(agreement), same_versions=not agreement["versions"])]


def _add_warnings(summary: dict[str, Any], caveats: Sequence[Caveat]) -> None:
    texts = summary.get("warnings", [])
    codes = summary.get("warning_codes", [])
    new = [] if RERUN_DIFFERS.code in codes else caveats
    summary["warnings"] = [*texts, *(caveat.text for caveat in new)]
    summary["warning_codes"] = [*codes, *(caveat.code for caveat in new)]

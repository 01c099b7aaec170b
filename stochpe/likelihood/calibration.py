"""Which calibration factor acts on each baseline of each store.

A table of errors has two kinds of entry. "H1L1" is one factor, which all the stores share that have
no entry of their own. "o3:H1L1" is an independent factor, for the store or folder of epochs o3.
"""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple, TypedDict

from stochpe.diagnostics.models import about_unused_calibration
from stochpe.diagnostics.register import Caveat
from stochpe.errors import StochpeError
from stochpe.io.kept import known_as
from stochpe.physics.detectors import DETECTORS, find_baseline
from stochpe.store.read import folder_of_epochs
from stochpe.store.selection import BaselineData

_SUFFIX = ".zarr"


class StoreCalibration(TypedDict):
    """What a result says about the calibration of one baseline of one store."""

    store: str
    baseline: str
    #: Those that have the same name here share one factor.
    factor: str
    error: float


class _Entry(NamedTuple):
    """One line of the table of errors."""

    #: As it was written.
    key: str
    #: Empty for an entry that names no store.
    store: str
    baseline: str
    error: float

    @property
    def factor(self) -> str:
        return f"{self.store}:{self.baseline}" if self.store else self.baseline


@dataclass(frozen=True, eq=False)
class Calibration(Mapping[str, float]):
    """The fractional error of each factor that is in use, by a name such as "o3:H1L1" or "H1L1"."""

    #: By the origin of the data, and its baseline.
    _entries: Mapping[tuple[str, str], _Entry]
    #: The warnings about entries that name no store.
    caveats: Sequence[Caveat]

    def __getitem__(self, factor: str) -> float:
        return self._errors()[factor]

    def __iter__(self) -> Iterator[str]:
        return iter(self._errors())

    def __len__(self) -> int:
        return len(self._errors())

    def factor_of(self, data: BaselineData) -> str:
        return self._entry_of(data).factor

    def error_of(self, data: BaselineData) -> float:
        return self._entry_of(data).error

    def key_of(self, data: BaselineData) -> str:
        """Return its factor's name as the table has it, or "" if the table does not."""
        return self._entry_of(data).key

    def by_factor(self, data: Iterable[BaselineData]) -> dict[str, list[BaselineData]]:
        """Return the data on which each factor acts, which is always of one baseline."""
        grouped: dict[str, list[BaselineData]] = {}
        for baseline in data:
            grouped.setdefault(self.factor_of(baseline), []).append(baseline)
        return grouped

    def describe(self) -> list[StoreCalibration]:
        return [
            {"store": store, "baseline": baseline, "factor": entry.factor, "error": entry.error}
            for (store, baseline), entry in self._entries.items()
        ]

    def _entry_of(self, data: BaselineData) -> _Entry:
        return self._entries[data.origin, data.record.baseline]

    def _errors(self) -> dict[str, float]:
        return {entry.factor: entry.error for entry in self._entries.values()}


def calibration_of(data: Sequence[BaselineData], stated: Mapping[str, float]) -> Calibration:
    """Give each store's baseline its entry: its own, its folder of epochs', or its baseline's.

    One with none of those has an error of 0. The table may name baselines that are not in use.
    """
    origins = list(dict.fromkeys(baseline.origin for baseline in data))
    folders = {origin: _folders_of(origin) for origin in origins} if stated else {}
    every_folder = list(dict.fromkeys(folder for own in folders.values() for folder in own))

    placed: dict[tuple[Path | None, str], _Entry] = {}
    unused = []
    for entry in _entries(data, stated):
        folder = _folder_named(entry, every_folder) if entry.store else None
        if entry.store and not folder:
            unused.append(entry)
        elif placed.setdefault((folder, entry.baseline), entry) is not entry:
            other = placed[folder, entry.baseline]
            raise StochpeError(
                f"The calibration table names one baseline twice, as {other.key} and {entry.key}. "
                "Keep one entry."
            )

    entries = {}
    for baseline in data:
        name = baseline.record.baseline
        places = [(folder, name) for folder in [*folders.get(baseline.origin, []), None]]
        found = [placed[place] for place in places if place in placed]
        if not found:
            _refuse_if_meant_for(baseline, unused, every_folder)
        entries[baseline.origin, name] = found[0] if found else _Entry("", "", name, 0.0)

    caveats = about_unused_calibration([entry.key for entry in unused], _names(every_folder))
    return Calibration(entries, caveats)


def _entries(data: Sequence[BaselineData], stated: Mapping[str, float]) -> list[_Entry]:
    sites = {site.name: site for baseline in data for site in baseline.record.detectors}
    entries = []
    for key, error in stated.items():
        store, colon, name = key.rpartition(":")
        if colon and not store.strip():
            raise StochpeError(f"The calibration entry {key} has no store before its colon.")
        pair = find_baseline(name, DETECTORS | sites).in_standard_order()
        entries.append(_Entry(key, store.strip(), pair.name, error))
    return entries


def _folders_of(origin: str) -> list[Path]:
    """Return a store's own folder, and then any folder of epochs that holds it."""
    store = Path(origin)
    epochs = folder_of_epochs(store)
    return [known_as(store), known_as(epochs)] if epochs else [known_as(store)]


def _folder_named(entry: _Entry, folders: Sequence[Path]) -> Path | None:
    """Return the folder whose path ends as an entry says: exactly, or else in another case."""
    for spelt in (str, str.casefold):
        wanted = Path(spelt(entry.store).rstrip("/").removesuffix(_SUFFIX)).parts
        matches = [
            folder
            for folder in folders
            if Path(spelt(str(folder)).removesuffix(_SUFFIX)).parts[-len(wanted) :] == wanted
        ]
        if len(matches) > 1:
            first, second = matches[:2]
            raise StochpeError(
                f"The calibration entry {entry.key} fits both {first} and {second}. Rename one, or "
                f"give more of its path, as in {first.parent.name}/{first.name}:{entry.baseline}."
            )
        if matches:
            return matches[0]
    return None


def _refuse_if_meant_for(
    data: BaselineData, unused: Sequence[_Entry], folders: Sequence[Path]
) -> None:
    """Refuse an entry that fits no store, if this one has its baseline and is left with none."""
    for entry in unused:
        if entry.baseline == data.record.baseline:
            raise StochpeError(
                f"The calibration entry {entry.key} names no store that is in use, and "
                f"{data.label} has no entry. The stores are {_names(folders)}. Correct the name, "
                "or give that store an entry of its own, which may be 0."
            )


def _names(folders: Sequence[Path]) -> str:
    """List the stores and the folders of epochs, but not every epoch."""
    known = set(folders)
    outer = [folder for folder in folders if folder.parent not in known]
    return ", ".join(folder.name.removesuffix(_SUFFIX) for folder in outer)

"""The protocol that every input format meets.

What a user can say about inputs: what to leave out, and what the files do not state.
"""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field, replace
from functools import lru_cache
from typing import Any, Literal, NamedTuple, Protocol

import numpy as np
import pydantic

from stochpe.arrays import Complexes, Floats, Ints
from stochpe.diagnostics.inputs import no_overlap_correction
from stochpe.diagnostics.register import Caveat, Remarks
from stochpe.errors import StochpeError
from stochpe.io.exclusions import FileLists, as_file_list
from stochpe.io.settings import HubbleConstant, Settings
from stochpe.physics.detectors import DETECTORS, Baseline, find_baseline
from stochpe.physics.grid import Band, Grid, check_band
from stochpe.physics.windows import LARGEST_CORRELATION

Kind = Literal["unfolded", "folded", "isotropic"]
#: A long input is split into sources of this many segments, so that a task carries only its own.
SEGMENTS_PER_SOURCE = 8192


@dataclass(frozen=True, eq=False)
class Header:
    """What the sources of one input have in common."""

    format: str
    #: The file, or the pattern of a set of files.
    label: str
    kind: Kind
    #: In the input's own order, which need not be the standard one.
    baseline: Baseline
    grid: Grid
    #: The length in seconds of a segment, or of a sidereal bin.
    duration: float
    #: r between half-overlapping segments, or None where the input does not allow overlaps.
    correlation: float | None = None
    #: Whether reading a part of the band costs as much as reading all of it.
    whole_rows: bool = False
    #: For folded data that knows them, the GPS intervals that went in.
    observed: Floats | None = None
    #: What the input did not say, and was taken from elsewhere.
    assumptions: tuple[str, ...] = ()
    #: The doubts about it, which every later analysis repeats.
    caveats: tuple[Caveat, ...] = ()
    #: The factors and settings behind the numbers, for the record.
    details: dict[str, Any] = field(default_factory=dict)

    @property
    def dated(self) -> bool:
        """Whether it is known when the data was taken."""
        return self.kind == "unfolded" or self.observed is not None


class Segments(NamedTuple):
    """Consecutive segments, with shape (time, frequency). Cells may be empty or not finite."""

    csd: Complexes
    #: v = 1 / Var C of each segment on its own, with window and bias factors applied.
    weight: Floats
    #: The same from each segment's own PSDs, where the stationarity cut is to be made.
    local_weight: Floats | None = None


class Source(Protocol):
    """A small handle on some segments. It travels to a worker, which then reads them."""

    @property
    def header(self) -> Header: ...

    @property
    def path(self) -> str:
        """The file or folder that holds the data, or "" if none does."""

    @property
    def times(self) -> Floats:
        """The GPS time of each segment's middle. Folded data has stand-ins."""

    def read(self, rows: Ints, bins: slice) -> Iterator[Segments]:
        """Yield these rows, which rise, in blocks of bounded size. Raise `UnreadableError`."""


def rows_per_block(bins: slice) -> int:
    """Return a block height that suits the cache, yet keeps the matrix products efficient."""
    width = bins.stop - bins.start
    return max(2**18 // width, min(32, 2**22 // width))


def spans(rows: Ints, height: int) -> Iterator[tuple[slice, slice | Ints]]:
    """Yield ranges of an array to read, none crossing a multiple of `height`, and rows to keep."""
    for group in np.split(rows, np.flatnonzero(np.diff(rows // height)) + 1):
        span = slice(int(group[0]), int(group[-1]) + 1)
        yield span, slice(None) if group.size == span.stop - span.start else group - span.start


def weight_from_psds(factor: float, psd_1: Floats, psd_2: Floats) -> Floats:
    """Return factor / (P₁P₂). A PSD that is not positive gives a weight that is not either."""
    with np.errstate(all="ignore"):
        return np.where(psd_1 > 0, factor / (psd_1 * psd_2), 0.0)


#: Settings that only fill in what a file does not state.
_HINTS = ("baseline", "window", "bias", "segment_duration", "hubble_constant", "channel")
#: Stands in for a baseline that is not known, where an input is only being described.
UNKNOWN_BASELINE = Baseline(replace(DETECTORS["H1"], name="?"), replace(DETECTORS["L1"], name="?"))


class InputOptions(Settings):
    """The settings of `precompute`, `fold` and `info`, which docs/inputs.md describes."""

    band: Band | None = None
    notch: list[str] = []
    veto: list[str] = []
    stationarity_cut: pydantic.PositiveFloat | None = 0.2
    skip_unreadable: bool = False
    baseline: str | None = None
    window: str | None = None
    bias: float | None = pydantic.Field(None, ge=1)
    segment_duration: pydantic.PositiveFloat | None = None
    hubble_constant: HubbleConstant | None = None
    channel: dict[str, str] = {}
    true_bin_times: bool = False

    @classmethod
    def among(cls, arguments: Mapping[str, object]) -> "InputOptions":
        """Take those of a function's arguments that are options, and that its caller gave."""
        given = {
            name: arguments[name] for name in cls.model_fields if arguments.get(name) is not None
        }
        given["stationarity_cut"] = arguments["stationarity_cut"]  # None turns it off
        if given["stationarity_cut"] == "default":
            del given["stationarity_cut"]
        return cls.of(given)

    @pydantic.field_validator("notch", "veto", mode="before")
    @classmethod
    def _list_files(cls, files: FileLists) -> list[str]:
        return as_file_list(files)

    @pydantic.field_validator("stationarity_cut", mode="before")
    @classmethod
    def _allow_off(cls, cut: object) -> object:
        return None if str(cut).lower() == "off" else cut

    @pydantic.model_validator(mode="after")
    def _check(self) -> "InputOptions":
        check_band(self.band)
        if self.baseline is not None:
            find_baseline(self.baseline)
        if self.window is not None:
            sample_window(self.window)
        return self


class Scan:
    """The options during one look through the inputs, and what that look has learnt."""

    def __init__(self, options: InputOptions, *, describing: bool = False) -> None:
        self.options = options
        self._describing = describing
        #: For formats to share work between files.
        self.memo: dict[Any, Any] = {}
        #: The files that were left out, and why.
        self.unreadable: dict[str, str] = {}
        #: The files that are not data.
        self.passed_over: list[str] = []
        #: What concerns no one input, such as a job that is missing.
        self.remarks = Remarks()
        self._taken: set[str] = set()

    def take(self, hint: str) -> Any:
        """Return a setting that a file does not state, or None if the user did not give it."""
        self._taken.add(hint)
        return getattr(self.options, hint)

    def unused_hints(self) -> list[str]:
        given = [hint for hint in _HINTS if getattr(self.options, hint)]
        given += self.options.model_fields_set & {"stationarity_cut"}
        return [hint for hint in given if hint not in self._taken]

    def baseline(self, stated: Baseline | None, where: str) -> tuple[Baseline, str]:
        """Settle a file's baseline from `where` or from the flag, and say which was used."""
        flag = find_baseline(name) if (name := self.take("baseline")) else None
        if stated and flag and stated != flag:
            raise StochpeError(
                f"--baseline is {flag.name}, but {where} says {stated.name}. Correct one of them."
            )
        if baseline := stated or flag:
            return (
                baseline,
                f"the baseline is {baseline.name}, from {'--baseline' if flag else where}",
            )
        if self._describing:
            return UNKNOWN_BASELINE, "no baseline, so precompute will need --baseline"
        raise StochpeError(
            "It does not say which detectors it is from. Give --baseline, as in --baseline H1L1."
        )


@lru_cache
def sample_window(name: str) -> Floats:
    """Return the samples of a SciPy window, named like "hann" or "tukey,0.25"."""
    from scipy.signal import get_window

    kind, *shape = name.lower().replace(",", " ").split() or [""]
    try:
        window = get_window((kind, *map(float, shape)) if shape else kind, 2**14)
    except (ValueError, TypeError, IndexError):
        window = np.zeros(1)
    if not 0 < np.sum(window**4) < np.inf:
        raise StochpeError(
            f"'{name}' is not a window. Name one of SciPy's, as in hann or tukey,0.25."
        )
    return window


def without_overlap_correction(
    window_factor: float, correlation: float | None, remarks: Remarks
) -> float:
    """Return W (1 − 2r), which stands for the overlap rule where the folding left it out."""
    remarks.note([no_overlap_correction(window_factor, correlation)])
    r = min(correlation or 0.0, LARGEST_CORRELATION)
    return window_factor * (1 - 2 * r)

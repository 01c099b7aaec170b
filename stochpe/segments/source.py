"""What an input format gives, what it is given, and the helpers that formats share.

A format turns a file into one or more `Source`s. That happens in the user's process and must be
quick, so it reads only the file's axes and settings, and says what they are in a `Header`. Each
source is then pickled and sent to a worker, which calls its `read` for the `Segments` themselves.

`formats/__init__.py` lists the steps to add a format.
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

#: A long input is split into sources of this many segments, so that a task carries only its own.
SEGMENTS_PER_SOURCE = 8192
#: Stands in for a baseline that is not known, where an input is only being described.
UNKNOWN_BASELINE = Baseline(replace(DETECTORS["H1"], name="?"), replace(DETECTORS["L1"], name="?"))
#: The options that only fill in what a file does not state.
_HINTS = ("baseline", "window", "bias", "segment_duration", "hubble_constant", "channel")


class Source(Protocol):
    """A handle on some segments of one baseline: what every format must provide.

    It is pickled into each task that needs it, so it should hold no spectra and no open file. A
    frozen dataclass with the fields `header`, `path` and `times`, and a method `read`, is enough.
    """

    @property
    def header(self) -> "Header":
        """What the segments are. The sources of one input share one object."""

    @property
    def path(self) -> str:
        """The file or folder that holds the data, or "" if none does.

        Its size and time of change are part of a job's identity.
        """

    @property
    def times(self) -> Floats:
        """The GPS time of each segment's middle, in any order.

        Folded data gives stand-ins: any GPS times that have its bins' sidereal angles.
        """

    def read(self, rows: Ints, bins: slice) -> Iterator["Segments"]:
        """Yield some of the segments, in blocks that are small enough to hold in memory.

        Parameters
        ----------
        rows : (n_time,) array
            The places in `times` of the segments to read. They rise, and there is at least one.
        bins : slice
            The bins of `header.grid` to read. It has a start and a stop, and no step.

        Yields
        ------
        Segments
            Blocks that, end to end, hold exactly these rows. `spans` and `rows_per_block` help
            to choose them. Notches, vetoes, cuts and the overlap rule are all applied later.

        Raises
        ------
        UnreadableError
            If the file is damaged. One that is read whole raises it before its first block, so
            that `--skip-unreadable` can leave all of it out.
        """


@dataclass(frozen=True, eq=False)
class Header:
    """What the sources of one input have in common. It is one entry in a store's `inputs`."""

    #: The format's name.
    format: str
    #: The file, or the pattern of a set of files.
    label: str
    #: Whether a row is a segment, a bin of sidereal time, or a whole run's isotropic spectrum.
    kind: Literal["unfolded", "folded", "isotropic"]
    #: In the input's own order, which need not be the standard one.
    baseline: Baseline
    grid: Grid
    #: The length in seconds of a segment, or of a sidereal bin.
    duration: float
    #: r between half-overlapping segments, or None where the input does not allow overlaps.
    correlation: float | None = None
    #: Whether reading a part of the band costs as much as reading all of it.
    whole_rows: bool = False
    #: For folded data that knows them, the GPS intervals that went in, as (interval, 2).
    observed: Floats | None = None
    #: What the input did not say, and was taken from elsewhere.
    assumptions: tuple[str, ...] = ()
    #: The warnings about it, which every later analysis repeats.
    caveats: tuple[Caveat, ...] = ()
    #: The factors and settings behind the numbers, as JSON can hold them. They go in the store,
    #: and a job resumes only if they are unchanged. Some keys are read again, so give them only
    #: with these meanings: a folded input's "bias" (that on its sigma, which sets the χ² that the
    #: checks expect), "stamp_drift" (seconds a day), "rejected_by_pygwb" (a count), "made_from"
    #: and "left_out" (the inputs of `fold` or `simulate`, and its counts), a simulation's
    #: "injection", "add_noise" and "self_noise", and "alterations" (a list of the codes in
    #: store/provenance.py, such as "time-shift", which every result then states).
    details: dict[str, Any] = field(default_factory=dict)

    @property
    def dated(self) -> bool:
        """Whether it is known when the data was taken."""
        return self.kind == "unfolded" or self.observed is not None


class Segments(NamedTuple):
    """A block of segments as a format gives them. Cells may be empty or not finite.

    Attributes
    ----------
    csd : (n_time, n_frequency) complex128 array, in 1/Hz
        C = (2/τ) conj(s₁) s₂, for the detectors in the order of the header's baseline.
    weight : (n_time, n_frequency) float64 array, in Hz²
        v = 1 / Var C of each segment on its own, with window and bias factors applied.
    local_weight : the same, or None
        v from each segment's own PSDs, not its neighbours'. With it the stationarity cut is made.
    """

    csd: Complexes
    weight: Floats
    local_weight: Floats | None = None


class InputOptions(Settings):
    """What to leave out of the inputs, and what their files do not state. See docs/inputs.md."""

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


class InputScan:
    """One look through the inputs: the user's options, and what has been learnt so far."""

    def __init__(self, options: InputOptions, *, describing: bool = False) -> None:
        self.options = options
        #: For formats to share work between files.
        self.memo: dict[Any, Any] = {}
        #: The files that were left out, and why.
        self.unreadable: dict[str, str] = {}
        #: The files that are not data.
        self.passed_over: list[str] = []
        #: What concerns no one input, such as a job that is missing.
        self.remarks = Remarks()
        self._describing = describing
        self._taken: set[str] = set()

    def take(self, hint: str) -> Any:
        """Return an option that a file needs, or None if the user did not give it.

        A format asks for it in this way, so that the user can be told of one that none needed.
        """
        self._taken.add(hint)
        return getattr(self.options, hint)

    def unused_hints(self) -> list[str]:
        given = [hint for hint in _HINTS if getattr(self.options, hint)]
        if "stationarity_cut" in self.options.model_fields_set:
            given.append("stationarity_cut")
        return [hint for hint in given if hint not in self._taken]

    def baseline(self, stated: Baseline | None, where: str) -> tuple[Baseline, str]:
        """Return a file's baseline, and an assumption that says whence it came.

        It is the one that is `stated` in `where`, such as "its name", or that of --baseline.
        """
        name = self.take("baseline")
        from_flag = find_baseline(name) if name else None
        if stated and from_flag and stated != from_flag:
            raise StochpeError(
                f"--baseline is {from_flag.name}, but {where} says {stated.name}. "
                "Correct one of them."
            )
        if from_flag:
            return from_flag, f"the baseline is {from_flag.name}, from --baseline"
        if stated:
            return stated, f"the baseline is {stated.name}, from {where}"
        if self._describing:
            return UNKNOWN_BASELINE, "no baseline, so precompute will need --baseline"
        raise StochpeError(
            "It does not say which detectors it is from. Give --baseline, as in --baseline H1L1."
        )


def rows_per_block(bins: slice) -> int:
    """Return a block height that suits the cache, yet keeps the matrix products efficient."""
    width = bins.stop - bins.start
    return max(2**18 // width, min(32, 2**22 // width))


def spans(rows: Ints, height: int) -> Iterator[tuple[slice, slice | Ints]]:
    """Yield pairs (span, keep), such that the blocks `array[span][keep]` make up `array[rows]`.

    A span is contiguous, and so quick to read, and crosses no multiple of `height`.
    """
    breaks = np.flatnonzero(np.diff(rows // height)) + 1
    for group in np.split(rows, breaks):
        span = slice(int(group[0]), int(group[-1]) + 1)
        if group.size == span.stop - span.start:
            yield span, slice(None)
        else:
            yield span, group - span.start


def weight_from_psds(factor: float, psd_1: Floats, psd_2: Floats) -> Floats:
    """Return v = factor / (P₁P₂). A PSD that is not positive gives a weight that is not either.

    Parameters
    ----------
    factor : float
        τ Δf W / bias², from `physics.windows.segment_weight`.
    psd_1, psd_2 : (n_time, n_frequency) arrays, in 1/Hz
        The one-sided PSDs.

    Returns
    -------
    (n_time, n_frequency) array, in Hz²
    """
    with np.errstate(all="ignore"):
        return np.where(psd_1 > 0, factor / (psd_1 * psd_2), 0.0)


def without_overlap_correction(
    window_factor: float, correlation: float | None, remarks: Remarks
) -> float:
    """Return W (1 − 2r), which stands for the overlap rule where the folding left it out."""
    remarks.note([no_overlap_correction(window_factor, correlation)])
    r = min(correlation or 0.0, LARGEST_CORRELATION)
    return window_factor * (1 - 2 * r)


@lru_cache
def sample_window(name: str) -> Floats:
    """Return the samples of a SciPy window, named like "hann" or "tukey,0.25"."""
    from scipy.signal import get_window

    kind, *shape = name.lower().replace(",", " ").split() or [""]
    try:
        specification = (kind, *map(float, shape)) if shape else kind
        window = get_window(specification, 2**14)
    except (ValueError, TypeError, IndexError):
        window = np.zeros(1)
    if not 0 < np.sum(window**4) < np.inf:
        raise StochpeError(
            f"'{name}' is not a window. Name one of SciPy's, as in hann or tukey,0.25."
        )
    return window

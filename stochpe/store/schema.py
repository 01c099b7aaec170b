"""What a store holds, declared once. docs/store.md is its specification."""

from collections.abc import Iterable
from typing import Annotated, Any, NamedTuple, NotRequired

import pydantic
from typing_extensions import TypedDict  # pydantic refuses Python 3.11's own

from stochpe.arrays import Complexes, Floats
from stochpe.diagnostics.register import Caveat
from stochpe.physics.detectors import Baseline, Detector
from stochpe.physics.grid import Grid
from stochpe.physics.moments import Sums
from stochpe.response.overlap import sidereal_orders

FORMAT = "stochpe-store"
#: A store is of version 1, which every release reads, unless it has full resolution.
FORMAT_VERSION = 2
#: A folder of stores, which stands for them all.
EPOCHS_FORMAT = "stochpe-epochs"
EPOCHS_VERSION = 1

FREQUENCIES_PER_CHUNK = 2048
MODES_PER_CHUNK = 64
FULL_COLUMNS_PER_CHUNK = 128

#: Written into every store, for whoever reads it with other tools.
CONVENTIONS = {
    "csd": "C = (2/tau) conj(s1) s2, for the baseline's detectors in the order named",
    "weight": "w = 1 / Var C, for complex C and one-sided PSDs",
    "overlap": "gamma = (F1+ F2+ + F1x F2x) / 2 * exp(2 pi i f n.(x2 - x1) / c), n to the source",
    "harmonics": "complex Y_lm with the Condon-Shortley phase, equatorial; mode = l (l + 1) + m",
    "rotation": "gamma_lm(f, t) = orf_lm(f) exp(i m phi_t), phi_t the Greenwich sidereal angle",
    "likelihood": "ln L = sum over f > 0 and t of ln(w / pi) - w |C - sum gamma_lm P_lm|^2",
}


class Variable(NamedTuple):
    """The declaration of one array."""

    dims: tuple[str, ...]
    dtype: str
    meaning: str


AXES = {
    "frequency": Variable(("frequency",), "float64", "the middle of each bin, in Hz"),
    "mode": Variable(("mode",), "int64", "l (l + 1) + m"),
    "ell": Variable(("mode",), "int64", "the degree l of each mode"),
    "m": Variable(("mode",), "int64", "the order m of each mode"),
    "order": Variable(("order",), "int64", "m, from -lmax to lmax"),
    "lag": Variable(("lag",), "int64", "k, from 0 to 2 lmax"),
    "full_order": Variable(("full_order",), "int64", "m, up to the largest highest_order"),
    "full_lag": Variable(("full_lag",), "int64", "k, from 0 to twice that"),
}
#: `orf`, then the fields of `Sums`.
DATA = {
    "orf": Variable(("frequency", "mode"), "complex128", "integral of gamma Y_lm, at phi_t = 0"),
    "data_moment": Variable(("frequency", "order"), "complex128", "sum of w C exp(-i m phi_t)"),
    "weight_moment": Variable(("frequency", "lag"), "complex128", "sum of w exp(i k phi_t)"),
    "data_power": Variable(("frequency",), "float64", "sum of w |C|^2"),
    "log_weight": Variable(("frequency",), "float64", "sum of ln w, with no overlap correction"),
    "cell_count": Variable(("frequency",), "int64", "number of segments that have weight"),
}
#: What full resolution adds. The moments are zero beyond each frequency's `highest_order`.
FULL = {
    "full_data_moment": DATA["data_moment"]._replace(dims=("frequency", "full_order")),
    "full_weight_moment": DATA["weight_moment"]._replace(dims=("frequency", "full_lag")),
    "highest_order": Variable(("frequency",), "int64", "the |m| to which the full moments go"),
}
#: Computed on demand, and written only by `export`.
DERIVED = {
    "dirty_map": Variable(("frequency", "mode"), "complex128", "sum of conj(gamma_lm) w C"),
    "fisher": Variable(
        ("frequency", "mode", "mode2"), "complex128", "sum of conj(gamma_lm) w gamma_l'm'"
    ),
}


class Products(NamedTuple):
    """A baseline's arrays over some of its frequencies."""

    #: In Hz.
    frequency: Floats
    #: γ_ℓm at φ_t = 0, as (frequency, mode).
    orf: Complexes
    sums: Sums


class InputRecord(TypedDict):
    """One input of a baseline: a file, or a set of files with the same header."""

    path: str
    format: str
    kind: str
    baseline: str
    files: int
    segments: int
    segment_duration: float
    overlap_correlation: float | None
    assumptions: list[str]
    #: The factors behind its numbers, which differ from format to format.
    details: dict[str, Any]
    #: The settings that it was read with, where they are not the defaults.
    settings: dict[str, Any]


class Injection(TypedDict):
    """What `inject` did to a store."""

    into: str
    noise_seed: int | None
    model: dict[str, Any] | None
    #: Present if only some of the stores that were merged had it.
    partial: NotRequired[bool]


def _caveat_as_stored(caveat: Caveat) -> dict[str, str]:
    return {"kind": caveat.code, "text": caveat.text}


def _caveat_from_store(stored: object) -> object:
    if isinstance(stored, dict):
        return {"code": stored.get("kind"), "text": stored.get("text")}
    return stored


#: A store holds a warning's code under the key "kind".
StoredCaveat = Annotated[
    Caveat,
    pydantic.BeforeValidator(_caveat_from_store),
    pydantic.PlainSerializer(_caveat_as_stored),
]


class Record(pydantic.BaseModel):
    """The attributes of a baseline's group: what it is, and what went into it."""

    model_config = pydantic.ConfigDict(frozen=True)

    baseline: str
    detectors: tuple[Detector, Detector]
    lmax: int
    grid: Grid
    #: Whether it holds all the orders that any sky has. It is written only if true.
    full_resolution: bool = False
    #: One entry for each input, with its format, factors and assumptions, and the settings used.
    inputs: list[InputRecord] = []
    #: The warnings about the data, which every analysis of it repeats.
    caveats: list[StoredCaveat] = []
    #: What was put in or redrawn afterwards, in order.
    injections: list[Injection] = []
    #: How many segments, cells and bins were used or left out, and why.
    counts: dict[str, int] = {}
    #: The GPS intervals of the data that is dated, and whether all of it is.
    observed: list[tuple[float, float]] = []
    dated: bool = True
    #: A digest of each segment that is not dated.
    fingerprints: list[str] = []
    #: The intervals of Greenwich sidereal time, in hours, that have data.
    sidereal_hours: list[tuple[float, float]] = []

    @property
    def pair(self) -> Baseline:
        return Baseline(*self.detectors)

    def serves(self, lmax: int) -> bool:
        """Say whether it holds the moments that a sky up to this ℓ needs."""
        return self.full_resolution or lmax <= self.lmax

    def orders_at(self, bin: int) -> int:
        """Return the highest |m| that is held at a bin. It is the same throughout a chunk."""
        if not self.full_resolution:
            return self.lmax
        chunk_stop = (bin // FREQUENCIES_PER_CHUNK + 1) * FREQUENCIES_PER_CHUNK
        last_bin = min(chunk_stop, self.grid.count) - 1
        highest_frequency = self.grid.start + last_bin * self.grid.step
        return max(sidereal_orders(self.pair, highest_frequency), self.lmax)

    @property
    def highest_order(self) -> int:
        """The highest |m| that is held at any bin."""
        return self.orders_at(self.grid.count - 1)

    @property
    def sources(self) -> list[InputRecord]:
        """The inputs, and those from which `fold` or `simulate` made any of them."""
        sources = list(self.inputs)
        for source in sources:  # which grows, as those may have been made from others in turn
            sources += source["details"].get("made_from", [])
        return sources

    @property
    def origins(self) -> list[InputRecord]:
        """The sources that were made from no others."""
        return [source for source in self.sources if "made_from" not in source["details"]]

    @property
    def assumptions(self) -> list[str]:
        """What the inputs did not say, and was taken from elsewhere."""
        assumptions = [text for source in self.sources for text in source["assumptions"]]
        return list(dict.fromkeys(assumptions))

    @property
    def live_time(self) -> float | None:
        """The seconds of data, if that is known."""
        return sum(end - start for start, end in self.observed) if self.dated else None

    @property
    def sidereal_coverage(self) -> float:
        """The part of the sidereal day that has data."""
        return sum(end - start for start, end in self.sidereal_hours) / 24


def named_caveats(records: Iterable[Record]) -> list[Caveat]:
    """Return each caveat once, with the baselines that it concerns in front."""
    concerned: dict[Caveat, dict[str, None]] = {}
    for record in records:
        for caveat in record.caveats:
            concerned.setdefault(caveat, {})[record.baseline] = None
    return [caveat.concerning(", ".join(names)) for caveat, names in concerned.items()]


def frequency_chunks(count: int) -> list[slice]:
    """Return the bins of each of a store's chunks, for a grid of `count` bins."""
    starts = range(0, count, FREQUENCIES_PER_CHUNK)
    return [slice(start, min(start + FREQUENCIES_PER_CHUNK, count)) for start in starts]

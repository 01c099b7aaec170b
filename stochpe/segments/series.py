"""All of one baseline's segments, in order, with no time counted twice."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import combinations

import numpy as np

from stochpe.arrays import Bools, Floats, Ints
from stochpe.diagnostics.register import Caveat, Remarks
from stochpe.errors import StochpeError
from stochpe.io.exclusions import Exclusions, about_notches, about_vetoes, notched_bins
from stochpe.physics.detectors import Baseline
from stochpe.physics.grid import Band, Grid
from stochpe.physics.intervals import SAME_TIME, around, overlapping, union
from stochpe.physics.sidereal import GWFOLDING_FORMATS, drift_in_a_day, lateness
from stochpe.physics.windows import LARGEST_CORRELATION
from stochpe.segments.source import Header, InputOptions, Source
from stochpe.segments.stream import Selection


@dataclass(frozen=True, eq=False)
class Series:
    """A table with one entry per segment: unfolded ones by time, then folded ones by source."""

    baseline: Baseline
    grid: Grid
    notched: Bools
    sources: Sequence[Source]
    options: InputOptions
    #: What there is to say of the notch and veto lists, and of the inputs as a whole.
    remarks: Remarks
    #: The times of the segments that the vetoes removed.
    vetoed: Floats
    source_index: Ints
    row: Ints
    times: Floats
    durations: Floats
    unfolded: Bools
    #: r between each segment and the next.
    correlation: Floats
    #: For inputs with gwfolding's stamps, the seconds by which `times` drift over the day.
    drift: Mapping[Header, float]

    @cached_property
    def headers(self) -> list[Header]:
        return _headers(self.sources)

    @property
    def caveats(self) -> list[Caveat]:
        own = [caveat for header in self.headers for caveat in header.caveats]
        return list(dict.fromkeys(own + self.remarks.caveats))

    def select(self, chosen: Ints) -> Selection:
        """Return the means to read these segments, which rise."""
        later = chosen[self.correlation[chosen] > 0] + 1
        earlier = chosen[(chosen > 0) & (self.correlation[chosen - 1] > 0)] - 1
        index = np.unique(np.concatenate([earlier, chosen, later]))
        source, row = self.source_index[index], self.row[index]
        starts = np.flatnonzero((np.diff(source) != 0) | (np.diff(row) < 0)) + 1
        sources = [self.sources[number] for number in source[np.append(0, starts)]]
        return Selection(
            baseline=self.baseline,
            grid=self.grid,
            notched=self.notched,
            runs=list(zip(sources, np.split(row, starts), strict=True)),
            index=index,
            times=self.times[index],
            wanted=np.isin(index, chosen),
            correlation=self.correlation[index],
            stationarity_cut=self.options.stationarity_cut,
            skip_unreadable=self.options.skip_unreadable,
        )

    def between(self, start: float, end: float) -> "Series":
        """Return the unfolded segments that lie wholly in this time, as if there were no others."""
        first, last = around(self.times, self.durations).T
        chosen = np.flatnonzero((first > start - SAME_TIME) & (last < end + SAME_TIME))
        used, source_index = np.unique(self.source_index[chosen], return_inverse=True)
        return replace(
            self,
            sources=[self.sources[number] for number in used],
            vetoed=self.vetoed[(self.vetoed >= start) & (self.vetoed < end)],
            source_index=source_index,
            row=self.row[chosen],
            times=self.times[chosen],
            durations=self.durations[chosen],
            unfolded=self.unfolded[chosen],
            correlation=self.correlation[chosen] * (np.diff(chosen, append=-1) == 1),
        )

    def observed(self, used: Bools) -> Floats:
        """Return the GPS intervals of the data that is dated, given which segments were used."""
        kept = used & self.unfolded
        folded = [header.observed for header in self.headers if header.observed is not None]
        return union(np.concatenate([around(self.times[kept], self.durations[kept]), *folded]))


def build_series(sources: Sequence[Source], options: InputOptions, excluded: Exclusions) -> Series:
    """Lay out the sources of one baseline, and refuse any that cannot be added together."""
    headers, vetoes = _headers(sources), excluded.vetoes
    grid = _common_grid(headers, options.band)
    _check_kinds(headers, vetoes)

    sizes = np.array([source.times.size for source in sources])
    source_index = np.repeat(np.arange(len(sources)), sizes)
    row = np.arange(source_index.size) - np.repeat(np.cumsum(sizes) - sizes, sizes)
    times, drift = _times(sources, source_index, options.true_bin_times)
    durations = np.array([source.header.duration for source in sources])[source_index]
    unfolded = np.array([source.header.kind == "unfolded" for source in sources])[source_index]
    own_r = np.array([source.header.correlation for source in sources], dtype=float)[source_index]

    order = np.argsort(np.where(unfolded, times, np.inf), kind="stable")
    vetoed = (unfolded & overlapping(around(times, durations), vetoes))[order]
    order = order[~vetoed]
    if not order.size:
        raise StochpeError(
            f"No segment of {headers[0].label} is left. Check the cuts, and that a veto list "
            "names the times to leave out, not the good ones."
        )
    excluded.remarks.caveats += about_vetoes(vetoed)
    excluded.remarks.caveats += about_notches(headers[0].grid, excluded.notches)
    if len(vetoes) and order.size == times.size:
        excluded.remarks.assume("the vetoes touch no segment; they must be in GPS seconds")
    series = Series(
        baseline=headers[0].baseline.in_standard_order(),
        grid=grid,
        notched=notched_bins(grid, excluded.notches),
        sources=sources,
        options=options,
        remarks=excluded.remarks,
        vetoed=np.delete(times, order),
        source_index=source_index[order],
        row=row[order],
        times=times[order],
        durations=durations[order],
        unfolded=unfolded[order],
        correlation=np.zeros(order.size),
        drift=drift,
    )
    series.correlation[:-1] = _neighbour_correlation(series, own_r[order])
    _check_folded_times(series)
    return series


def _times(
    sources: Sequence[Source], source_index: Ints, true_bin_times: bool
) -> tuple[Floats, dict[Header, float]]:
    times, drift = np.concatenate([source.times for source in sources]), {}
    for header in _headers(sources):
        if header.format not in GWFOLDING_FORMATS:
            continue
        own = np.array([source.header is header for source in sources])[source_index]
        late = lateness(times[own], header.duration) if own.any() else None
        if late is not None and true_bin_times:
            times[own] -= late
            drift[header] = 0.0
        elif late is not None:
            drift[header] = drift_in_a_day(header.duration)
    return times, drift


def _headers(sources: Sequence[Source]) -> list[Header]:
    return list(dict.fromkeys(source.header for source in sources))


def _common_grid(headers: list[Header], band: Band | None) -> Grid:
    grids = []
    for header in headers:
        bins = header.grid.bins_in(band)
        if bins.start == bins.stop:
            raise StochpeError(f"{header.label} covers {header.grid}, outside the band. Widen it.")
        grids.append(header.grid.part(bins))
        if not grids[-1].matches(grids[0]):
            raise StochpeError(
                f"{headers[0].label} covers {grids[0]}, but {header.label} covers {grids[-1]}. "
                "Choose common bins with --band, or make a store of each and fit them together."
            )
    return grids[0]


def _check_kinds(headers: list[Header], vetoes: Floats) -> None:
    first = headers[0]
    for header in headers:
        if header.baseline.in_standard_order() != first.baseline.in_standard_order():
            raise StochpeError(
                f"{first.label} and {header.label} place the detectors of {header.baseline.name} "
                "differently. Give different detectors different names."
            )
        if (header.dated, header.kind == "isotropic") != (first.dated, first.kind == "isotropic"):
            raise StochpeError(
                f"{first.label} and {header.label} may hold the same data: one of them does not "
                "say when it was taken. Give only one. If they do differ, make a store of each "
                "and merge the stores."
            )
        if len(vetoes) and header.kind != "unfolded":
            raise StochpeError(
                f"{header.label} is {header.kind}, so times cannot be vetoed in it. "
                "Apply the vetoes to the unfolded data."
            )


def _neighbour_correlation(series: Series, own_r: Floats) -> Floats:
    """Return r between neighbours, which must overlap by exactly half or not at all."""
    step, durations = np.diff(series.times), series.durations
    both_unfolded = series.unfolded[:-1] & series.unfolded[1:]
    overlap = both_unfolded & (step < (durations[:-1] + durations[1:]) / 2 - SAME_TIME)
    by_half = (abs(step - durations[1:] / 2) < SAME_TIME) & (np.diff(durations) == 0)
    r = (own_r[:-1] + own_r[1:]) / 2
    for refused, problem in [
        (~by_half, "so that time would count twice. Give each stretch of data once"),
        (np.isnan(r), "by half, but no window is stated for them. State it, or give only one"),
        (r > LARGEST_CORRELATION, "by half, and their window tapers too little to allow for that"),
    ]:
        if (overlap & refused).any():
            at = int(np.argmax(overlap & refused))
            one, other = (series.sources[number] for number in series.source_index[at : at + 2])
            names = dict.fromkeys(source.path or source.header.label for source in (one, other))
            raise StochpeError(
                f"Segments of {' and '.join(names)} overlap near GPS {series.times[at]:.0f}, "
                f"{problem}."
            )
    return np.where(overlap, r, 0.0)


def _check_folded_times(series: Series) -> None:
    dated = [(h.label, h.observed) for h in series.headers if h.observed is not None]
    segments = around(series.times, series.durations)[series.unfolded]
    for (label, times), (other_label, other_times) in combinations(
        [*dated, ("the unfolded data", segments)], 2
    ):
        if (shared := overlapping(times, other_times)).any():
            raise StochpeError(
                f"{label} and {other_label} both hold data from the stretch that starts at GPS "
                f"{times[shared][0, 0]:.0f}, which would count twice. Give only one."
            )

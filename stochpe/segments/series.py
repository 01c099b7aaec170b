"""All of one baseline's segments, in order, with no time counted twice."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import combinations

import numpy as np

from stochpe.arrays import Bools, Floats, Ints
from stochpe.diagnostics.files import about_vetoes
from stochpe.diagnostics.register import Caveat, Remarks
from stochpe.errors import StochpeError
from stochpe.io.exclusions import Exclusions, about_notches, notched_bins
from stochpe.physics.detectors import Baseline
from stochpe.physics.grid import Band, Grid
from stochpe.physics.intervals import SAME_TIME, around, overlapping, union
from stochpe.physics.sidereal import GWFOLDING_FORMATS, drift_in_a_day, lateness
from stochpe.physics.windows import LARGEST_CORRELATION
from stochpe.segments.source import Header, InputOptions, Source
from stochpe.segments.stream import SegmentReader


@dataclass(frozen=True, eq=False)
class SegmentSeries:
    """A table with one entry per segment: unfolded ones by time, then folded ones by source.

    It holds no spectra. A segment's *number* is its place in this table.
    """

    #: In the standard order.
    baseline: Baseline
    #: The bins within the band that was asked for, and which of them are notched.
    grid: Grid
    notched: Bools
    sources: Sequence[Source]
    options: InputOptions
    #: What there is to say of the notch and veto lists, and of the inputs as a whole.
    remarks: Remarks
    #: The times of the segments that the vetoes removed.
    vetoed: Floats
    #: For inputs with gwfolding's stamps, the seconds by which `times` drift over the day.
    drift: Mapping[Header, float]

    #: The table's columns. First, each segment's source, and its row there.
    source_index: Ints
    row: Ints
    #: The GPS time of its middle, and its length in seconds.
    times: Floats
    durations: Floats
    unfolded: Bools
    #: r between it and the next, which is 0 if they do not overlap.
    correlation: Floats

    @cached_property
    def headers(self) -> list[Header]:
        return _headers(self.sources)

    @property
    def caveats(self) -> list[Caveat]:
        of_inputs = [caveat for header in self.headers for caveat in header.caveats]
        return list(dict.fromkeys(of_inputs + self.remarks.caveats))

    def select(self, chosen: Ints) -> SegmentReader:
        """Return the means to read the segments with these numbers, which rise."""
        # A segment's weight depends on the neighbours that overlap it, so those are read too.
        later = chosen[self.correlation[chosen] > 0] + 1
        earlier = chosen[(chosen > 0) & (self.correlation[chosen - 1] > 0)] - 1
        numbers = np.unique(np.concatenate([earlier, chosen, later]))

        # One read takes rising rows of one source.
        source_index = self.source_index[numbers]
        row = self.row[numbers]
        breaks = np.flatnonzero((np.diff(source_index) != 0) | (np.diff(row) < 0)) + 1
        sources = [self.sources[index] for index in source_index[np.append(0, breaks)]]
        return SegmentReader(
            baseline=self.baseline,
            grid=self.grid,
            notched=self.notched,
            reads=list(zip(sources, np.split(row, breaks), strict=True)),
            numbers=numbers,
            times=self.times[numbers],
            wanted=np.isin(numbers, chosen),
            correlation=self.correlation[numbers],
            stationarity_cut=self.options.stationarity_cut,
            skip_unreadable=self.options.skip_unreadable,
        )

    def between(self, start: float, end: float) -> "SegmentSeries":
        """Return the unfolded segments that lie wholly in this time, as if there were no others."""
        starts, ends = around(self.times, self.durations).T
        chosen = np.flatnonzero((starts > start - SAME_TIME) & (ends < end + SAME_TIME))
        next_is_chosen = np.diff(chosen, append=-1) == 1
        used_sources, source_index = np.unique(self.source_index[chosen], return_inverse=True)
        return replace(
            self,
            sources=[self.sources[index] for index in used_sources],
            vetoed=self.vetoed[(self.vetoed >= start) & (self.vetoed < end)],
            source_index=source_index,
            row=self.row[chosen],
            times=self.times[chosen],
            durations=self.durations[chosen],
            unfolded=self.unfolded[chosen],
            correlation=np.where(next_is_chosen, self.correlation[chosen], 0.0),
        )

    def observed(self, used: Bools) -> Floats:
        """Return the GPS intervals of the data that is dated, given which segments were used."""
        kept = used & self.unfolded
        unfolded = around(self.times[kept], self.durations[kept])
        folded = [header.observed for header in self.headers if header.observed is not None]
        return union(np.concatenate([unfolded, *folded]))


def build_series(
    sources: Sequence[Source], options: InputOptions, excluded: Exclusions
) -> SegmentSeries:
    """Lay out the sources of one baseline, and refuse any that cannot be added together."""
    headers = _headers(sources)
    grid = _common_grid(headers, options.band)
    _check_kinds(headers, excluded.vetoes)

    sizes = np.array([source.times.size for source in sources])
    source_index = np.repeat(np.arange(len(sources)), sizes)
    row = np.arange(source_index.size) - np.repeat(np.cumsum(sizes) - sizes, sizes)
    times, drift = _times(sources, source_index, options.true_bin_times)
    durations = np.array([source.header.duration for source in sources])[source_index]
    unfolded = np.array([source.header.kind == "unfolded" for source in sources])[source_index]
    # None, for a source that allows no overlap, becomes NaN.
    window_r = np.array([source.header.correlation for source in sources], float)[source_index]

    order = np.argsort(np.where(unfolded, times, np.inf), kind="stable")
    vetoed = (unfolded & overlapping(around(times, durations), excluded.vetoes))[order]
    order = order[~vetoed]
    if not order.size:
        raise StochpeError(
            f"No segment of {headers[0].label} is left. Check the cuts, and that a veto list "
            "names the times to leave out, not the good ones."
        )
    excluded.remarks.note(about_vetoes(vetoed))
    excluded.remarks.note(about_notches(headers[0].grid, excluded.notches))
    if len(excluded.vetoes) and not vetoed.any():
        excluded.remarks.assume("the vetoes touch no segment; they must be in GPS seconds")

    series = SegmentSeries(
        baseline=headers[0].baseline.in_standard_order(),
        grid=grid,
        notched=notched_bins(grid, excluded.notches),
        sources=sources,
        options=options,
        remarks=excluded.remarks,
        vetoed=np.delete(times, order),
        drift=drift,
        source_index=source_index[order],
        row=row[order],
        times=times[order],
        durations=durations[order],
        unfolded=unfolded[order],
        correlation=np.zeros(order.size),
    )
    series.correlation[:-1] = _neighbour_correlation(series, window_r[order])
    _check_folded_times(series)
    return series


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
        only_one_is_isotropic = (header.kind == "isotropic") != (first.kind == "isotropic")
        if header.dated != first.dated or only_one_is_isotropic:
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


def _times(
    sources: Sequence[Source], source_index: Ints, true_bin_times: bool
) -> tuple[Floats, dict[Header, float]]:
    """Return every segment's time, and the drift that is left in any of gwfolding's stamps."""
    times = np.concatenate([source.times for source in sources])
    drift = {}
    for header in _headers(sources):
        if header.format not in GWFOLDING_FORMATS:
            continue
        rows = np.array([source.header is header for source in sources])[source_index]
        seconds_late = lateness(times[rows], header.duration) if rows.any() else None
        if seconds_late is None:
            continue
        if true_bin_times:
            times[rows] -= seconds_late
            drift[header] = 0.0
        else:
            drift[header] = drift_in_a_day(header.duration)
    return times, drift


def _neighbour_correlation(series: SegmentSeries, window_r: Floats) -> Floats:
    """Return r between neighbours, which must overlap by exactly half or not at all.

    `window_r` is what each segment's window would give if it did overlap.
    """
    step = np.diff(series.times)
    durations = series.durations
    both_unfolded = series.unfolded[:-1] & series.unfolded[1:]
    overlap = both_unfolded & (step < (durations[:-1] + durations[1:]) / 2 - SAME_TIME)
    by_half = (abs(step - durations[1:] / 2) < SAME_TIME) & (np.diff(durations) == 0)
    r = (window_r[:-1] + window_r[1:]) / 2
    for refused, problem in [
        (~by_half, "so that time would count twice. Give each stretch of data once"),
        (np.isnan(r), "by half, but no window is stated for them. State it, or give only one"),
        (r > LARGEST_CORRELATION, "by half, and their window tapers too little to allow for that"),
    ]:
        if (overlap & refused).any():
            first = int(np.argmax(overlap & refused))
            sources = [series.sources[index] for index in series.source_index[first : first + 2]]
            names = dict.fromkeys(source.path or source.header.label for source in sources)
            raise StochpeError(
                f"Segments of {' and '.join(names)} overlap near GPS {series.times[first]:.0f}, "
                f"{problem}."
            )
    return np.where(overlap, r, 0.0)


def _check_folded_times(series: SegmentSeries) -> None:
    """Refuse folded data that was made of a time which some other input holds too."""
    dated = [
        (header.label, header.observed) for header in series.headers if header.observed is not None
    ]
    dated.append(("the unfolded data", around(series.times, series.durations)[series.unfolded]))
    for (label, intervals), (other_label, other_intervals) in combinations(dated, 2):
        shared = overlapping(intervals, other_intervals)
        if shared.any():
            raise StochpeError(
                f"{label} and {other_label} both hold data from the stretch that starts at GPS "
                f"{intervals[shared][0, 0]:.0f}, which would count twice. Give only one."
            )

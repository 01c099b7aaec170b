"""Warnings about the radiometer and narrowband searches.

They say what a search can lose of a real source, and which of its loudest bins are lines of the
instruments.
"""

from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np

from stochpe.arrays import Bools, Floats
from stochpe.diagnostics.fits import about_fit, best_fit
from stochpe.diagnostics.losses import about_turn
from stochpe.diagnostics.register import Caveat, WarningKind
from stochpe.diagnostics.residuals import (
    OUTLYING_BINS,
    Residual,
    about_scatter,
    find_lines,
    name_lines,
    neighbour_correlation,
)
from stochpe.diagnostics.strength import about_strength
from stochpe.diagnostics.survey import Survey
from stochpe.diagnostics.targets import about_precession
from stochpe.errors import StochpeError
from stochpe.likelihood.calibration import calibration_of
from stochpe.likelihood.filters import FilterOutput, Filters, Query, matched_filters
from stochpe.limits import MAX_ALL_SKY_NSIDE
from stochpe.log import first_few
from stochpe.models.model import Model, fixed_values, frequencies_of, signals_of
from stochpe.physics.coordinates import AXES, unit_vector
from stochpe.physics.detectors import Baseline
from stochpe.physics.moments import HighestOrders
from stochpe.response.beams import BEAM_LAGS, Weights, snr_between_pixels
from stochpe.response.overlap import sidereal_orders
from stochpe.response.skies import ExactPoint
from stochpe.searches.estimate import best_amplitudes
from stochpe.searches.limits import LEAST_FACTOR
from stochpe.searches.narrowband import Search
from stochpe.searches.peaks import Located
from stochpe.searches.targets import angles_of
from stochpe.store.selection import NO_OVERLAP, BaselineData

#: Pixels are fine enough if a source between them keeps this part of its SNR.
_ENOUGH_KEPT = 0.95
#: Above this, a calibration factor near zero is likely enough to move a limit.
_LARGEST_CALIBRATION_ERROR = 0.25
#: A peak above this SNR is hardly noise, so its power says something of a signal's.
_DETECTED_SNR = 6.0
#: A peak is a fit of an amplitude and two angles.
_PEAK_PARAMETERS = 3
_EQUATOR = {"ra_deg": 0.0, "dec_deg": 0.0}

#: The Earth's speed about the Sun, over c.
_ORBITAL_SPEED = 1e-4
#: In seconds.
_YEAR = 3.15576e7

#: A polarised source raises its cells' χ² by up to this many times its SNR², for detectors that are
#: nearly aligned, as H1 and L1 are, and for others.
_SOURCE_SCATTER_ALIGNED = 3
_SOURCE_SCATTER_ASKEW = 20
#: Between pixels, where a source loses SNR, that can be this many times more.
_BETWEEN_PIXELS = 10
#: A line that keeps to one sidereal order has at least this part of its χ² there.
_IN_ONE_ORDER = 0.4


def require_all_orders(data: Sequence[BaselineData], command: str) -> None:
    """Refuse data that lacks some of the sidereal orders of a point source."""
    for baseline in data:
        record = baseline.record
        if any(origin["kind"] == "isotropic" for origin in record.origins):
            raise StochpeError(
                f"{baseline.label} was made from an isotropic spectrum, which holds no directions. "
                f"{command} needs folded or unfolded data, and precompute --full-resolution."
            )
        _, top = baseline.describe()["band"]
        orders = sidereal_orders(record.pair, top)
        if not record.serves(orders):
            raise StochpeError(
                f"{command} needs sidereal orders up to {orders} at {top:g} Hz, but "
                f"{baseline.label} has them only up to its lmax, {record.lmax}. Make it again with "
                "stochpe precompute --full-resolution."
            )


def about_peaks(
    data: Sequence[BaselineData], models: Sequence[Model], peaks: Sequence[Located]
) -> list[tuple[list[Caveat], float]]:
    """Check the bins towards the peak of each spectrum's radiometer map, in one pass over the data.

    For each spectrum, return its warnings and the correlation of neighbouring bins.
    """
    queries = []
    for model, peak in zip(models, peaks, strict=True):
        [signal] = signals_of(model)
        values = fixed_values(model) | peak._asdict()
        queries.append(Query([ExactPoint(signal.polarisation)], values, model.hubble_constant))
    by_baseline = [matched_filters(baseline, queries, False) for baseline in data]

    checked = []
    for index, (model, peak) in enumerate(zip(models, peaks, strict=True)):
        outputs = [by_query[index] for by_query in by_baseline if by_query]
        checked.append(_about_peak(outputs, model, peak))
    return checked


def _about_peak(
    outputs: Sequence[FilterOutput], model: Model, peak: Located
) -> tuple[list[Caveat], float]:
    [signal] = signals_of(model)
    responses = outputs[0].responses
    bins = np.unique(np.concatenate([output.frequency for output in outputs]))
    exact = calibration_of([output.data for output in outputs], {})
    filters = Filters(model, responses, frequencies_of(model, bins), outputs, [False], exact)
    amplitudes, _ = best_amplitudes(filters)
    best = {signal.amplitude_name: float(amplitudes[0])}
    fits = best_fit(filters, best, with_calibration=False)

    caveats = about_fit(fits, ["the SNR of the peak"], _PEAK_PARAMETERS)
    shapes = [fit.shape[:, 0] for fit in fits]
    on_equator = fixed_values(model) | _EQUATOR
    caveats += about_turn(outputs, shapes, responses[0], on_equator, "the equator")
    if peak.snr > _DETECTED_SNR:
        caveats += about_strength(filters, best | peak._asdict())
    return caveats, neighbour_correlation([fit.residual() for fit in fits])


COARSE_PIXELS = WarningKind(
    "coarse-pixels",
    "nside is too coarse for the band: a source between pixels can lose over 5% of its SNR. Give "
    "the nside that the warning names.",
)


def about_nside(weights: Sequence[Weights], nside: int, largest: int, effect: str) -> list[Caveat]:
    """Warn of coarse pixels. `largest` is the highest nside allowed, and `effect` ends the loss."""
    kept = snr_between_pixels(weights, nside)
    if kept >= _ENOUGH_KEPT:
        return []
    finer = [2**power for power in range(nside.bit_length(), largest.bit_length())]
    enough = choose_nside([weights], finer)
    if enough:
        remedy = f"Give --nside {enough}, or lower the top of --band."
    else:
        remedy = f"Raise it, up to {largest}, and lower the top of --band."
    text = (
        f"nside {nside} is too coarse for the band: a source between pixels can lose "
        f"{1 - kept:.0%} of its SNR{effect}. Limits hold only for a source at a pixel's centre. "
        f"{remedy}"
    )
    return [COARSE_PIXELS(text)]


def choose_nside(weights: Sequence[Sequence[Weights]], allowed: Sequence[int]) -> int | None:
    """Return the first nside that is fine enough for each of these spectra."""
    for nside in allowed:
        if all(snr_between_pixels(spectrum, nside) >= _ENOUGH_KEPT for spectrum in weights):
            return nside
    return None


CALIBRATION_TAIL = WarningKind(
    "calibration-tail",
    "A calibration error of over 25% gives ε a long tail, so the radiometer's limits depend on "
    "where the flat prior ends. Use `fit`, with a log-uniform prior.",
)


def about_calibration(widths: Mapping[str, float]) -> list[Caveat]:
    largest = max(widths.values())
    if largest <= _LARGEST_CALIBRATION_ERROR:
        return []
    text = (
        f"With a calibration error of {largest:.0%}, a far louder source could hide, so the limits "
        f"depend on where the flat prior ends. It ends at about {1 / LEAST_FACTOR:g} times what "
        "the data would allow with no such error. Use fit, with a prior of your own."
    )
    return [CALIBRATION_TAIL(text)]


def about_narrowband_losses(search: Search, top: float, equinox: float | None) -> list[Caveat]:
    """Say what a narrowband search loses of a monochromatic source.

    The losses are largest at `top`, the highest bin with data. Each is judged in the direction
    where it is worst, and for the whole sky on the equator. `equinox` is the year to which the
    targets have been precessed, if they have.
    """
    ra, dec = angles_of(search.targets) if search.targets else np.zeros((2, 1))
    fastest = int(np.argmin(abs(dec)))
    where = "the equator" if search.nside else "this direction"
    if len(search.targets) > 1:
        where = search.targets[fastest].label
    half_bin = search.grid.step / 2
    band = (min(0.995 * top, top - half_bin), top + half_bin)

    data = search.data
    caveats = _about_turn_of_line(data, ra[fastest], dec[fastest], band, f"{where} at {top:g} Hz")
    weights = _beam_weights(data, band)
    if search.nside:
        caveats += about_nside(weights, search.nside, MAX_ALL_SKY_NSIDE, f" at {top:g} Hz")
    caveats += about_precession(
        data, weights, search.targets, equinox, f"strain power at {top:g} Hz"
    )
    return caveats + _about_orbit(search, ra, dec, top)


def _about_turn_of_line(
    data: Sequence[BaselineData], ra: float, dec: float, band: tuple[float, float], where: str
) -> list[Caveat]:
    """Warn of the Earth's turn within a segment, for a source in this band and direction."""
    direction = {"ra_deg": float(np.degrees(ra)), "dec_deg": float(np.degrees(dec))}
    # Only a ratio is needed, in which the Hubble constant cancels.
    query = Query([ExactPoint()], direction, 100.0)
    outputs: list[FilterOutput] = []
    for baseline in data:
        outputs += matched_filters(baseline, [query], False, band)
    shapes = [output.frequency**3 for output in outputs]  # flat in strain power
    return [
        replace(caveat, text=f"{caveat.text} That is in strain power. In h0 it is half as much.")
        for caveat in about_turn(outputs, shapes, ExactPoint(), direction, where)
    ]


def _beam_weights(data: Sequence[BaselineData], band: tuple[float, float]) -> list[Weights]:
    """Sum the W_k over a narrow band, as far as the shape of a beam needs them."""

    def reach_of(pair: Baseline, frequency: float) -> HighestOrders:
        return HighestOrders(0, min(2 * sidereal_orders(pair, frequency), BEAM_LAGS))

    weights = []
    for baseline in data:
        for chunk in baseline.chunks(NO_OVERLAP, reach_of, band):
            frequency = chunk.frequency.mean(keepdims=True)
            moment = chunk.sums.weight_moment.sum(axis=0, keepdims=True)
            weights.append(Weights(baseline.record.pair, frequency, moment))
    return weights


ORBIT_SPREAD = WarningKind(
    "orbit-spread",
    "The Earth's orbit moves a line over more bins than `narrowband` combines, as it can from "
    "156 Hz up at O3's resolution. Give `--spread 1e-4`.",
)


def _about_orbit(search: Search, ra: Floats, dec: Floats, top: float) -> list[Caveat]:
    """Compare the bins that are combined with a line's Doppler shift, ± (v/c) f cos β.

    β is the ecliptic latitude, of that direction for which it is least. Under half a year of data
    sees only a part of that shift.
    """
    ecliptic = unit_vector(ra, dec) @ AXES["ecliptic"].T
    cos_latitude = float(np.hypot(ecliptic[:, 0], ecliptic[:, 1]).max())
    part_seen = 1.0
    span = _gps_span(search.data)
    if span:
        start, end = span
        part_seen = np.sin(np.pi * min((end - start) / _YEAR, 0.5))
    spread = _ORBITAL_SPEED * cos_latitude * part_seen

    frequency = search.grid.frequencies[search.grid.frequencies <= top]
    swept = 2 * spread * frequency / search.grid.step
    combined = 2 * search.half_widths[: frequency.size] + 1
    escapes = swept > combined
    if not escapes.any():
        return []
    ratio = swept / combined
    worst = np.argmax(ratio)
    text = (
        f"From {frequency[escapes][0]:.4g} Hz up, the Earth's orbit moves a real line over more "
        f"bins than are combined: {swept[worst]:.1f}, against {combined[worst]}, at "
        f"{frequency[worst]:g} Hz. Its h0 can then be about {np.sqrt(ratio[worst]):.2g} "
        f"times the limit. Give --spread {_ORBITAL_SPEED:g}, or more for a source in a binary."
    )
    return [ORBIT_SPREAD(text)]


def _gps_span(data: Sequence[BaselineData]) -> tuple[float, float] | None:
    """Return the first and the last GPS time, if all the data is dated."""
    if not all(baseline.record.dated and baseline.record.observed for baseline in data):
        return None
    times = np.concatenate([baseline.record.observed for baseline in data])
    return float(times.min()), float(times.max())


MOSTLY_NOTCHED_WINDOWS = WarningKind(
    "mostly-notched-windows",
    "Most bins get no limit on h₀, as half or more of their "
    "[window](radiometer.md#a-line-from-one-direction) has no data. Combine fewer bins.",
)


def about_windows(limits: Floats) -> list[Caveat]:
    """Warn if few of the bins with data have a limit."""
    without_limit = np.isnan(limits).mean()
    if without_limit <= 0.5:
        return []
    text = (
        f"{without_limit:.0%} of the bins get no limit on h0, as most of the bins that each "
        "combines are notched or beyond the band. Lower --neighbours or --spread, or widen --band."
    )
    return [MOSTLY_NOTCHED_WINDOWS(text)]


STRADDLING_BINS = WarningKind(
    "straddling-bins",
    "A store's [narrower bins](radiometer.md#several-runs) lie across the edges of the wider, so a "
    "line beside an edge is split between two results. Give `--neighbours 1`.",
)
PARTLY_FILLED_BINS = WarningKind(
    "partly-filled-bins",
    "Most of a store's [narrower bins](radiometer.md#several-runs) are left out, as the wider bins "
    "that hold them are partly notched. Search that store on its own too.",
)


def about_nests(search: Search) -> list[Caveat]:
    """Say what is lost in summing narrow bins onto wide ones."""
    caveats = []
    for nest in search.nests:
        stores = first_few(list(dict.fromkeys(baseline.origin for baseline in nest.data)), 2)
        narrow = f"bins of {nest.step:g} Hz in {stores}"
        wide = f"{search.grid.step:g} Hz"
        if nest.straddles and not search.half_widths.all():
            text = (
                f"One in {nest.ratio} of the {narrow} lies across an edge of the bins of {wide}, "
                "and gives half of its strain power to each side. The h0 of a line in one of those "
                "can be up to 1.4 times the limit. Give --neighbours 1."
            )
            caveats.append(STRADDLING_BINS(text))
        n_filled = nest.has_data.all(axis=1).sum()
        n_touched = nest.has_data.any(axis=1).sum()
        if nest.ratio > 1 and n_filled <= n_touched / 2:
            text = (
                f"The {narrow} fill only {n_filled:,} of the {n_touched:,} bins of {wide} that "
                "they reach. They are left out of the rest, as a line could be in the part that "
                "has no data. Search them on their own too."
            )
            caveats.append(PARTLY_FILLED_BINS(text))
    return caveats


def flag_lines(
    search: Search, surveys: Sequence[Survey], snr: Floats
) -> tuple[Bools, list[Caveat]]:
    """Tell lines of the instruments from sources, among a narrowband search's outlying bins.

    A loud source is one of `check`'s outliers too. But it turns with the sky, and so is spread over
    many sidereal orders, while a line is as loud in one order, or in its cells' scatter.

    Parameters
    ----------
    search : Search
    surveys : sequence of Survey
        One for each baseline, with no signal taken off.
    snr : (n_nest, n_sky, n_frequency) array
        The highest SNR of any one stored bin in each of the search's.

    Returns
    -------
    flagged : (n_sky, n_frequency) bool array
        The bins whose sums over their windows hold a line.
    caveats : list of Caveat
        What `check` has against the data.
    """
    grid = search.grid
    residuals = [survey.residual for survey in surveys]
    outlying = find_lines(residuals)
    nest_of = {data: number for number, nest in enumerate(search.nests) for data in nest.data}

    by_place = [np.zeros(nest.has_data.shape) for nest in search.nests]
    for residual, bins in zip(residuals, outlying, strict=True):
        if bins.any():
            number = nest_of[residual.data]
            chi_square = _line_chi_square(residual, bins, search.nside)
            by_place[number] += search.nests[number].on_wide_bins(
                residual.frequency[bins], chi_square
            )
    line_chi_square = np.array([places.max(axis=1) for places in by_place])[:, np.newaxis]
    # Noise adds to a line's SNR² in the best of many directions.
    from_noise = 4 + 2 * np.log(search.pixel_count / len(search.skies))
    is_line = (line_chi_square > 0) & (line_chi_square + from_noise >= snr**2)

    lines = []
    sources = []
    for residual, bins in zip(residuals, outlying, strict=True):
        nearest = np.rint((residual.frequency - grid.start) / grid.step).astype(int)
        fits_no_source = is_line[nest_of[residual.data]].all(axis=0)[
            nearest.clip(0, grid.count - 1)
        ]
        lines.append(bins & fits_no_source)
        sources.append(bins & ~fits_no_source)
    caveats = []
    if any(bins.any() for bins in lines):
        text = (
            f"{name_lines(residuals, lines)} A line of the instruments fits that as well as any "
            "source that was sought. Such bins are flagged as instrumental, and their limits and "
            "p-values mean nothing. stochpe check writes a list of them for --notch."
        )
        caveats.append(OUTLYING_BINS(text))
    if any(bins.any() for bins in sources):
        text = (
            f"{name_lines(residuals, sources)} A source fits that better than a steady line does, "
            "so it is not flagged. But a line that comes and goes can look the same: search each "
            "part of the run, and each baseline, on its own."
        )
        caveats.append(OUTLYING_BINS(text))
    for survey, bins in zip(surveys, outlying, strict=True):
        caveats += about_scatter(survey.residual, ~bins, None, survey.in_bands(~bins))
    is_used = np.array([nest.has_data.all(axis=1) for nest in search.nests])[:, np.newaxis]
    return search.combined((is_line & is_used).any(axis=0).T).T > 0, caveats


def _line_chi_square(residual: Residual, bins: Bools, nside: int | None) -> Floats:
    """Return the χ² that a line would explain in these bins. A comb's teeth are always lines."""
    sound_chi_square = residual.norms.of_cells.highest * residual.cell_count[bins]
    in_cells = 2 * (residual.chi_square[bins] - sound_chi_square)
    in_one_order = residual.sigmas(bins) ** 2
    in_one_order = np.where(in_one_order > _IN_ONE_ORDER * in_cells, in_one_order, 0.0)
    source_scatter = _source_scatter(residual.data.record.pair, residual.frequency[bins], nside)
    explained = np.maximum(in_one_order, in_cells / source_scatter)
    return np.where(residual.teeth[bins], np.inf, explained)


def _source_scatter(pair: Baseline, frequency: Floats, nside: int | None) -> Floats | float:
    """Return the most by which a real source raises its cells' χ², over its SNR²."""
    are_aligned = abs(np.sum(pair.first.tensor * pair.second.tensor)) > 0.4
    scatter = _SOURCE_SCATTER_ALIGNED if are_aligned else _SOURCE_SCATTER_ASKEW
    if not nside:
        return scatter

    nodes = np.geomspace(frequency[0], frequency[-1], 8)
    even_day = np.ones((1, 1), complex)
    kept_at_nodes = [
        snr_between_pixels([Weights(pair, np.array([node]), even_day)], nside) for node in nodes
    ]
    kept = np.interp(frequency, nodes, kept_at_nodes)
    return scatter / np.maximum(kept**2, 1 / _BETWEEN_PIXELS)

"""What a radiometer search must refuse, and what it can lose of a real source.

The loudest bins of a narrowband search, and which of them are lines of the instruments.
"""

from collections.abc import Mapping, Sequence
from typing import TypedDict

import numpy as np

from stochpe.arrays import Bools, Floats, Ints
from stochpe.diagnostics.fits import about_fit, best_fit
from stochpe.diagnostics.losses import WORTH_SAYING, about_turn
from stochpe.diagnostics.register import Caveat
from stochpe.diagnostics.residuals import (
    Residual,
    find_lines,
    judge,
    name_lines,
    neighbour_correlation,
)
from stochpe.diagnostics.strength import about_strength
from stochpe.diagnostics.survey import Survey
from stochpe.errors import StochpeError
from stochpe.likelihood.filters import FilterOutput, Filters, Query, matched_filters
from stochpe.limits import MAX_ALL_SKY_NSIDE
from stochpe.models.model import Model, fixed_values, frequencies_of, signals_of
from stochpe.physics.coordinates import AXES, precessed, unit_vector
from stochpe.physics.detectors import Baseline
from stochpe.physics.moments import Reach
from stochpe.response.beams import BEAM_LAGS, Weights, products, snr_between_pixels
from stochpe.response.overlap import sidereal_orders
from stochpe.response.skies import ExactPoint
from stochpe.searches.estimate import best_amplitudes
from stochpe.searches.limits import LEAST_FACTOR
from stochpe.searches.narrowband import Directions, Loudest, Search, Target, Trials
from stochpe.searches.peaks import Located
from stochpe.store.selection import NO_OVERLAP, BaselineData

#: Pixels are fine enough if a source between them keeps this part of its SNR.
_ENOUGH_KEPT = 0.95
#: Above this, a calibration factor near zero is likely enough to move a limit.
_LARGEST_CALIBRATION_ERROR = 0.25
#: The Earth's speed about the Sun, over c.
_ORBIT = 1e-4
_YEAR, _GPS_AT_J2000, _MIDDLE_OF_O3 = 3.15576e7, 630763213.0, 2019.75
_EQUATOR = {"ra_deg": 0.0, "dec_deg": 0.0}
#: A peak above this is hardly noise, so its power says something of a signal's.
_DETECTED = 6.0


def require_all_orders(data: Sequence[BaselineData], command: str) -> None:
    for one in data:
        record, top = one.record, one.describe()["band"][1]
        if any(source["kind"] == "isotropic" for source in record.origins):
            raise StochpeError(
                f"{one.label} was made from an isotropic spectrum, which holds no directions. "
                f"{command} needs folded or unfolded data, and precompute --full-resolution."
            )
        if not record.serves(orders := sidereal_orders(record.pair, top)):
            raise StochpeError(
                f"{command} needs sidereal orders up to {orders} at {top:g} Hz, but {one.label} "
                f"has them only up to its lmax, {record.lmax}. Make it again with stochpe "
                "precompute --full-resolution."
            )


def choose_nside(weights: Sequence[Sequence[Weights]], allowed: Sequence[int]) -> int | None:
    """Return the first nside that is fine enough for each of these spectra."""
    for nside in allowed:
        if all(snr_between_pixels(one, nside) >= _ENOUGH_KEPT for one in weights):
            return nside
    return None


def about_nside(weights: Sequence[Weights], nside: int, largest: int, effect: str) -> list[Caveat]:
    if (kept := snr_between_pixels(weights, nside)) >= _ENOUGH_KEPT:
        return []
    finer = choose_nside([weights], [2**n for n in range(nside.bit_length(), largest.bit_length())])
    remedy = f"Give --nside {finer}, or lower" if finer else f"Raise it, up to {largest}, and lower"
    text = (
        f"nside {nside} is too coarse for the band: a source between pixels can lose "
        f"{1 - kept:.0%} of its SNR{effect}. Limits hold only for a source at a pixel's centre. "
        f"{remedy} the top of --band."
    )
    return [Caveat("coarse-pixels", text)]


def about_calibration(widths: Mapping[str, float]) -> list[Caveat]:
    if (largest := max(widths.values())) <= _LARGEST_CALIBRATION_ERROR:
        return []
    text = (
        f"With a calibration error of {largest:.0%}, a far louder source could hide, so the limits "
        f"depend on where the flat prior ends. It ends at about {1 / LEAST_FACTOR:g} times what "
        "the data would allow with no such error. Use fit, with a prior of your own."
    )
    return [Caveat("calibration-tail", text)]


def about_peaks(
    data: Sequence[BaselineData], models: Sequence[Model], peaks: Sequence[Located]
) -> list[tuple[list[Caveat], float]]:
    """Check the bins towards each spectrum's peak. Also return their neighbours' correlation."""
    queries = [
        Query(
            [ExactPoint(signals_of(model)[0].polarisation)],
            fixed_values(model) | peak._asdict(),
            model.hubble_constant,
        )
        for model, peak in zip(models, peaks, strict=True)
    ]
    outputs = zip(
        *filter(None, (matched_filters(one, queries, False) for one in data)), strict=True
    )
    return list(map(_about_peak, outputs, models, peaks))


def _about_peak(
    outputs: Sequence[FilterOutput], model: Model, peak: Located
) -> tuple[list[Caveat], float]:
    at = frequencies_of(model, np.unique(np.concatenate([one.frequency for one in outputs])))
    filters = Filters(model, outputs[0].responses, at, outputs, [False], {})
    best = {signals_of(model)[0].amplitude_name: float(best_amplitudes(filters)[0][0])}
    fits = best_fit(filters, best, with_calibration=False)
    shapes = [one.shape[:, 0] for one in fits]
    found = [
        *about_fit(fits, ["the SNR of the peak"], 3),
        *about_turn(
            outputs, shapes, outputs[0].responses[0], fixed_values(model) | _EQUATOR, "the equator"
        ),
        *(about_strength(filters, best | peak._asdict()) if peak.snr > _DETECTED else ()),
    ]
    return found, neighbour_correlation([one.residual() for one in fits])


def about_lines(
    search: Search, top: float, nside: int | None, target: Target | None
) -> list[Caveat]:
    """Say what a monochromatic source loses. That is most at `top`, the highest bin with data."""
    [ring, *_], band = search.rings, (0.995 * top, top)
    ra, dec = (0.0, 0.0) if nside else (ring.first, ring.dec)
    values = {"ra_deg": float(np.degrees(ra)), "dec_deg": float(np.degrees(dec))}
    query = Query([ExactPoint()], values, 100.0)
    outputs = [found for one in search.data for found in matched_filters(one, [query], False, band)]
    shapes = [one.frequency**3 for one in outputs]
    sky = f"{'the equator' if nside else 'this direction'} at {top:g} Hz"
    found = [
        Caveat(one.code, f"{one.text} That is in strain power. In h0 it is half as much.")
        for one in about_turn(outputs, shapes, ExactPoint(), values, sky)
    ]
    weights = [
        Weights(one.record.pair, frequency.mean(keepdims=True), moment.sum(axis=0, keepdims=True))
        for one in search.data
        for frequency, _, (_, moment, *_) in one.chunks(NO_OVERLAP, _for_beams, band)
    ]
    if nside:
        found += about_nside(weights, nside, MAX_ALL_SKY_NSIDE, f" at {top:g} Hz")
    if target:
        found += _about_precession(search, weights, target, top)
    ecliptic = unit_vector(ra, dec) @ AXES["ecliptic"].T
    return found + _about_orbit(search, float(np.hypot(*ecliptic[:2])), top)


def about_windows(limits: Floats) -> list[Caveat]:
    """Warn if few of the bins with data have a limit."""
    if (share := np.isnan(limits).mean()) <= 0.5:
        return []
    text = (
        f"{share:.0%} of the bins get no limit on h0, as most of the bins that each combines are "
        "notched or beyond the band. Lower --neighbours or --spread, or widen --band."
    )
    return [Caveat("mostly-notched-windows", text)]


def _for_beams(pair: Baseline, frequency: float) -> Reach:
    return Reach(0, min(2 * sidereal_orders(pair, frequency), BEAM_LAGS))


def _gps_span(data: Sequence[BaselineData]) -> tuple[float, float] | None:
    if not all(one.record.dated and one.record.observed for one in data):
        return None
    times = np.concatenate([one.record.observed for one in data])
    return float(times.min()), float(times.max())


def _about_orbit(search: Search, cos_latitude: float, top: float) -> list[Caveat]:
    span = _gps_span(search.data)
    swing = np.sin(np.pi * min((span[1] - span[0]) / _YEAR, 0.5)) if span else 1.0
    spread = _ORBIT * cos_latitude * swing
    frequency = search.grid.frequencies[search.grid.frequencies <= top]
    swept = 2 * spread * frequency / search.grid.step
    summed = 2 * search.half_widths[: frequency.size] + 1
    if not (beyond := swept > summed).any():
        return []
    worst = np.argmax(swept / summed)
    text = (
        f"From {frequency[beyond][0]:.4g} Hz up, the Earth's orbit moves a real line over more "
        f"bins than are combined: {swept[worst]:.1f}, against {summed[worst]}, at "
        f"{frequency[worst]:g} Hz. Its h0 can then be about {np.sqrt(swept / summed)[worst]:.2g} "
        f"times the limit. Give --spread {_ORBIT:g}, or more for a source in a binary."
    )
    return [Caveat("orbit-spread", text)]


def _about_precession(
    search: Search, weights: Sequence[Weights], target: Target, top: float
) -> list[Caveat]:
    span = _gps_span(search.data)
    year = 2000 + (sum(span) / 2 - _GPS_AT_J2000) / _YEAR if span else _MIDDLE_OF_O3
    tried = np.radians([target.ra_deg, target.dec_deg])
    source = np.array(precessed(tried[0], tried[1], year))
    _, cross, own = products(weights, source[:, np.newaxis], tried[:, np.newaxis])[:, 0]
    if not own - cross > WORTH_SAYING * own:
        return []
    ra, dec = np.degrees(source)
    text = (
        f"{target.name} is sought at its J2000 position, as in the LVK's searches, but the equinox "
        f"has moved since. In {year:.0f}{'' if span else ', if the data is from then,'} that loses "
        f"{1 - cross / own:.0%} of its strain power at {top:g} Hz. To follow it, give --direction "
        f"{ra:.3f} {dec:.3f}."
    )
    return [Caveat("precession", text)]


SIGNIFICANT = 0.05
#: This many bins that are not lines are always listed, and never more than this of either kind.
_ALWAYS, _MOST = 20, 500
#: A polarised source raises its cells' χ² by up to this many times its SNR²: for detectors that are
#: nearly aligned, as H1 and L1 are, and for others. Between pixels it can be this many times more.
_ALIGNED, _ASKEW, _BETWEEN_PIXELS = 3, 20, 10
#: A line that keeps to one order has at least this part of its χ² there.
_IN_ONE_ORDER = 0.4
_OF_LINES = (
    "A line of the instruments fits that as well as any source that was sought. Such bins are "
    "flagged as instrumental, and their limits and p-values mean nothing. stochpe check writes a "
    "list of them for --notch."
)
_OF_OTHERS = (
    "A source fits that better than a steady line does, so it is not flagged. But a line that "
    "comes and goes can look the same: search each part of the run, and each baseline, on its own."
)


class Candidate(TypedDict):
    frequency: float
    ra_deg: float
    dec_deg: float
    strain_power: float
    sigma: float
    snr: float
    #: None if most of the bins that it combines have no data.
    h0_upper_limit_95: float | None
    p_value: float
    p_value_error: float | None
    instrumental: bool


def flag_lines(
    search: Search, surveys: Sequence[Survey], snr: Floats, nside: int | None
) -> tuple[Bools, list[Caveat]]:
    """Say which bins' sums hold lines of the instruments, and what `check` has against the data.

    A loud source is one of `check`'s outliers too. But it turns with the sky, and so is spread over
    many sidereal orders, while a line is as loud in one order, or in its cells' scatter. `snr` is
    each bin's highest, with none combined.
    """
    grid, residuals = search.grid, [one.residual for one in surveys]
    outlying = find_lines(residuals)
    places = [np.rint((one.frequency - grid.start) / grid.step).astype(int) for one in residuals]
    power = np.zeros(grid.count)
    for one, bins, place in zip(residuals, outlying, places, strict=True):
        power[place[bins]] += _line_power(one, bins, nside) if bins.any() else 0
    # Noise adds to a line's SNR² in the best of many directions.
    luck = 4 + 2 * np.log(sum(ring.size for ring in search.rings))
    is_line = (power > 0) & (power + luck >= snr**2)

    found = []
    for kind, text in [(is_line, _OF_LINES), (~is_line, _OF_OTHERS)]:
        own = [bins & kind[place] for bins, place in zip(outlying, places, strict=True)]
        if any(map(np.any, own)):
            found.append(Caveat("outlying-bins", f"{name_lines(residuals, own)} {text}"))
    for survey, bins in zip(surveys, outlying, strict=True):
        found += judge(survey.residual, ~bins, None, survey.in_bands(~bins))
    return search.combined(is_line) > 0, found


def _line_power(residual: Residual, bins: Bools, nside: int | None) -> Floats:
    """Return the χ² that a line would explain in these bins."""
    frequency, pair = residual.frequency[bins], residual.data.record.pair
    allowed = np.where(abs(np.sum(pair.first.tensor * pair.second.tensor)) > 0.4, _ALIGNED, _ASKEW)
    if nside:
        some = np.geomspace(frequency[0], frequency[-1], 8)
        even = (Weights(pair, np.array([one]), np.ones((1, 1), complex)) for one in some)
        kept = np.interp(frequency, some, [snr_between_pixels([one], nside) for one in even])
        allowed = allowed / np.maximum(kept**2, 1 / _BETWEEN_PIXELS)
    in_one_order = np.max([z.sigmas(bins) for z in residual.sums], axis=0) ** 2
    usual = residual.norms.of_cells.highest * residual.cell_count[bins]
    in_cells = 2 * (residual.chi_square[bins] - usual)
    in_one_order *= in_one_order > _IN_ONE_ORDER * in_cells
    return np.where(residual.teeth[bins], np.inf, np.maximum(in_one_order, in_cells / allowed))


def list_candidates(
    search: Search, loudest: Loudest, flagged: Bools, trials: Trials
) -> list[Candidate]:
    """Return the loudest bins, of which no two share any data."""
    found, sky = loudest.estimates, Directions(search.rings)
    bins = _loudest_apart(search, found.snr, flagged, trials.snr_at(SIGNIFICANT))
    p_values, errors = trials.p_value(found.snr[bins])
    return [
        {
            "frequency": search.grid.start + search.grid.step * bin,
            "ra_deg": float(np.degrees(sky.ra[loudest.pixel[bin]])),
            "dec_deg": float(np.degrees(sky.dec[loudest.pixel[bin]])),
            "strain_power": float(found.strain_power[bin]),
            "sigma": float(found.sigma[bin]),
            "snr": float(found.snr[bin]),
            "h0_upper_limit_95": _unless_nan(found.h0_upper_limit_95[bin]),
            "p_value": float(p_values[number]),
            "p_value_error": None if errors is None else float(errors[number]),
            "instrumental": bool(flagged[bin]),
        }
        for number, bin in enumerate(bins.tolist())
    ]


def _unless_nan(value: float) -> float | None:
    return None if np.isnan(value) else float(value)


def _loudest_apart(search: Search, snr: Floats, flagged: Bools, threshold: float) -> Ints:
    chosen, counts, taken = [], {False: 0, True: 0}, np.isnan(snr)
    for bin in np.argsort(-snr, kind="stable"):
        if counts[False] >= (_MOST if snr[bin] > threshold else _ALWAYS):
            break
        if not taken[bin] and counts[kind := bool(flagged[bin])] < _MOST:
            chosen.append(bin)
            counts[kind] += 1
            reach = 2 * search.half_widths[bin]
            taken[max(bin - reach, 0) : bin + reach + 1] = True
    return np.array(chosen, dtype=np.int64)

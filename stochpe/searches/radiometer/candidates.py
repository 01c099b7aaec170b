"""The loudest bins of a narrowband search, and which of them are lines of the instruments."""

from collections.abc import Sequence
from typing import TypedDict

import numpy as np

from stochpe.arrays import Bools, Floats, Ints
from stochpe.caveats import Caveat
from stochpe.searches.checks.survey import Survey
from stochpe.searches.checks.verdict import Residual, find_lines, judge, name_lines
from stochpe.searches.radiometer.beams import Weights, snr_between_pixels
from stochpe.searches.radiometer.bins import Directions, Search
from stochpe.searches.radiometer.blocks import Loudest
from stochpe.searches.radiometer.trials import Trials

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

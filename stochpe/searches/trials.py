"""The p-values of a narrowband search, and the list of its loudest bins.

Its trials are correlated: nearby pixels, and sums of bins that overlap, pass a level together. So
the expected number of clusters above a level z is N Φ(−z) ⟨1/S⟩, for N trials, where S counts those
that pass z along with a given one. Noise can be drawn on the condition that a random trial passes,
which measures ⟨1/S⟩ as well at 10σ as at 2σ (Owen, Maximov and Chertkov, arXiv:1710.06965).
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import NotRequired, TypedDict

import numpy as np
from scipy.interpolate import PchipInterpolator
from scipy.special import log_ndtr, ndtr, ndtri, ndtri_exp, stdtr

from stochpe.arrays import Bools, Complexes, Floats, Ints
from stochpe.physics.moments import weight_matrix
from stochpe.physics.rings import Ring
from stochpe.response.overlap import Overlap, highest_order
from stochpe.searches.injection import weight_root
from stochpe.searches.narrowband import BinBlock, Chunk, Directions, Estimates, Search
from stochpe.searches.peaks import LEAST_P_VALUE

#: The p-value below which a candidate is significant.
SIGNIFICANT = 0.05
#: This many candidates that are not lines are always listed.
_FEWEST_CANDIDATES = 20
#: No more than this many lines are listed, and no more than this many others.
_MOST_CANDIDATES = 500

#: The z at which ⟨1/S⟩ is measured.
_LEVELS = np.array([0, 1, *np.arange(1.5, 6.1, 0.5), 7, 8, 10, 14, 20, 40])
#: The draws that share one bin's weights.
_DRAWS_A_BIN = 10
_NUMBERS_AT_ONCE = 2**21


class Trials:
    """Turns an SNR into a p-value.

    Parameters
    ----------
    search : Search
    bins, directions : int
        How many of each are tried.
    samples : (n_sample, 1 + n_level) array
        From `sample_clusters`. With none, all trials count as independent.
    tails : float
        The degrees of freedom of the Student's t that a bin's SNR follows.
    """

    def __init__(
        self, search: Search, bins: int, directions: int, samples: Floats, tails: float
    ) -> None:
        self.count = bins * directions
        self._tails = tails
        self._independent = float(self.count)
        are_independent = self.count == bins and not search.half_widths.any()
        self._error = np.zeros(_LEVELS.size) if are_independent else None
        shares = np.ones(_LEVELS.size)
        if samples.size:
            weights = samples[:, 0] / samples[:, 0].sum()
            by_sample = samples[:, 1:]
            shares = weights @ by_sample
            scatter = weights**2 @ (by_sample / shares - 1) ** 2
            self._error = np.sqrt(scatter / max(1 - weights @ weights, 0.5))
            self._independent = max(bins / (4 * search.half_widths.mean() + 1), 1)
        self._log_share = PchipInterpolator(_LEVELS, np.log(shares))

    def p_value(self, snr: Floats) -> tuple[Floats, Floats | None]:
        """Return the p-values, and their sampling errors unless they are only upper bounds."""
        tails = self._tails
        chance = ndtr(-snr) if tails > 1e7 else stdtr(tails, -snr * np.sqrt(tails / (tails - 2)))
        z = (-ndtri(chance)).clip(_LEVELS[0], _LEVELS[-1])
        clusters = self.count * chance * np.exp(self._log_share(z))
        in_each = np.minimum(clusters / self._independent, 1 - 1e-16)
        p = np.maximum(-np.expm1(self._independent * np.log1p(-in_each)), LEAST_P_VALUE)
        if self._error is None:
            return p, None
        slope = (1 - in_each) ** (self._independent - 1)
        return p, slope * clusters * np.interp(z, _LEVELS, self._error)

    def snr_at(self, p_value: float) -> float:
        snr = np.geomspace(1000, 0.1, 4000)
        return float(np.interp(np.log(p_value), np.log(self.p_value(snr)[0]), snr))


def sample_clusters(
    block: BinBlock, rings: Sequence[Ring], draws: float, random: np.random.Generator
) -> Floats:
    """Draw noise in these directions, in bins that are evenly spread over a block's data.

    Returns
    -------
    (n_sample, 1 + n_level) array
        How many bins each sample stands for, and then its mean of 1/S at each level.
    """
    middle_ring = Directions([rings[len(rings) // 2]._replace(size=1)])
    sigma = block.strain_power(middle_ring)[0].sigma[:, 0]
    rows = np.flatnonzero(sigma[block.own]) + block.own.start
    count = max(math.ceil(draws / _DRAWS_A_BIN), 2) if rows.size else 0
    samples = np.empty((count, 1 + _LEVELS.size))
    if count:
        chosen = rows[((np.arange(count) + random.random()) * rows.size / count).astype(int)]
        sky = Directions(rings)
        samples[:, 0] = rows.size / count
        samples[:, 1:] = [_mean_share(block, sky, row, sigma, random) for row in chosen]
    return samples


def no_samples() -> Floats:
    return np.empty((0, 1 + _LEVELS.size))


def _mean_share(
    block: BinBlock, sky: Directions, row: int, sigma: Floats, random: np.random.Generator
) -> Floats:
    """Return ⟨1/S⟩ about one bin. Its neighbours are given the same pattern on the sky."""
    first = block.held.start
    half_width = int(block.search.half_widths[first + row])
    centres = slice(max(row - 2 * half_width, 0), min(row + 2 * half_width + 1, block.size))
    bins = slice(max(row - 3 * half_width, 0), min(row + 3 * half_width + 1, block.size))
    window = block.search.windows(
        slice(first + centres.start, first + centres.stop),
        slice(first + bins.start, first + bins.stop),
    )
    # Each row of this takes the bins' SNRs to that of one combined bin.
    combine = (window.toarray() * sigma[bins])[sigma[centres] > 0]
    combine /= np.linalg.norm(combine, axis=1, keepdims=True)
    middle = np.count_nonzero(sigma[centres.start : row])

    shares = []
    step = max(_NUMBERS_AT_ONCE // (combine.shape[1] * sky.size), 1)
    for start in range(0, _DRAWS_A_BIN, step):
        pixels = random.integers(sky.size, size=min(step, _DRAWS_A_BIN - start))
        noise, beams = _noise_maps(block, sky, row, pixels, combine.shape[1], random)
        for maps, beam, pixel in zip(combine @ noise, beams, pixels, strict=True):
            correlation = np.outer(combine @ combine[middle], beam)
            independent_part = maps - correlation * maps[middle, pixel]
            snr_above_level = -ndtri_exp(log_ndtr(-_LEVELS) - random.exponential())
            passing = [
                np.count_nonzero(independent_part + snr * correlation > level)
                for snr, level in zip(snr_above_level, _LEVELS, strict=True)
            ]
            shares.append(1 / np.maximum(passing, 1))
    return np.mean(shares, axis=0)


def _noise_maps(
    block: BinBlock,
    sky: Directions,
    row: int,
    pixels: Ints,
    count: int,
    random: np.random.Generator,
) -> tuple[Floats, Floats]:
    """Return `count` SNR maps for each of these pixels, and the sky's correlation with it."""
    if sky.size == 1:
        return random.standard_normal((pixels.size, count, 1)), np.ones((pixels.size, 1))
    x = np.zeros((pixels.size, count + 1, sky.size))
    fisher = np.zeros(sky.size)
    for chunk, frequency, weight in _weights_in(block, row):
        overlap = Overlap(chunk.pair, frequency)
        orders, _ = highest_order(chunk.pair, frequency[0])
        lags = weight[:, : 2 * orders + 1]
        white = random.standard_normal((pixels.size, count, 2 * lags.size)).view(complex)
        noise = white @ weight_root(lags[0]).T
        g = overlap.towards(sky.ra[pixels], sky.dec[pixels]).by_order(orders)
        signal = g @ weight_matrix(lags)[0].T.copy()
        moments = np.concatenate([noise, signal], axis=1).reshape(-1, lags.size)
        x += sky.score(chunk.pair, replace(chunk.subband, bins=frequency), moments).reshape(x.shape)
        fisher += overlap.towards(sky.ra, sky.dec).power(weight)[0]
    over_sigma = np.maximum(fisher, 1e-10 * fisher.max()) ** -0.5
    x *= over_sigma
    return x[:, :-1], x[:, -1] * over_sigma[pixels, np.newaxis]


def _weights_in(block: BinBlock, row: int) -> Iterator[tuple[Chunk, Floats, Complexes]]:
    """Yield each baseline's frequency and W_k in one of a block's bins, with a first axis of 1.

    Of narrower bins the middle one stands for all, with the weight that their sum has.
    """
    for nest, chunks in block.chunks.items():
        if not nest.has_data[block.held.start + row].all():
            continue
        middle = row * nest.ratio + nest.portions.size // 2
        gain = nest.ratio**2 / np.sum(nest.portions**2)
        for chunk in chunks:
            for place in np.flatnonzero(chunk.rows == middle):
                one_bin = slice(place, place + 1)
                yield chunk, chunk.subband.bins[one_bin], gain * chunk.sums.weight_moment[one_bin]


class Candidate(TypedDict):
    """One of the loudest bins of a narrowband search, as the summary lists it."""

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
    #: If there are several targets, the same with the trials of them all.
    p_value_all_targets: NotRequired[float]
    p_value_all_targets_error: NotRequired[float | None]


def list_candidates(
    search: Search,
    estimates: Estimates,
    angles_deg: Floats,
    flagged: Bools,
    trials: Trials,
    of_all_targets: Trials | None,
) -> list[Candidate]:
    """Return the loudest bins, of which no two share any data.

    Parameters
    ----------
    estimates, flagged : (n_bin,) arrays
        Of one target, or of each bin's loudest pixel.
    angles_deg : (2, n_bin) array
        The right ascension and declination of that.
    trials, of_all_targets : Trials
        The second is None unless there are several targets.
    """
    bins = _loudest_apart(search, estimates.snr, flagged, trials.snr_at(SIGNIFICANT))
    p_values, errors = trials.p_value(estimates.snr[bins])

    candidates = []
    for rank, index in enumerate(bins.tolist()):
        limit = float(estimates.h0_upper_limit_95[index])
        candidate: Candidate = {
            "frequency": search.grid.start + search.grid.step * index,
            "ra_deg": float(angles_deg[0, index]),
            "dec_deg": float(angles_deg[1, index]),
            "strain_power": float(estimates.strain_power[index]),
            "sigma": float(estimates.sigma[index]),
            "snr": float(estimates.snr[index]),
            "h0_upper_limit_95": None if np.isnan(limit) else limit,
            "p_value": float(p_values[rank]),
            "p_value_error": None if errors is None else float(errors[rank]),
            "instrumental": bool(flagged[index]),
        }
        candidates.append(candidate)

    if of_all_targets:
        overall, errors = of_all_targets.p_value(estimates.snr[bins])
        overall = np.maximum(overall, p_values)  # which the draws' own scatter could break
        for rank, candidate in enumerate(candidates):
            candidate["p_value_all_targets"] = float(overall[rank])
            candidate["p_value_all_targets_error"] = None if errors is None else float(errors[rank])
    return candidates


def _loudest_apart(search: Search, snr: Floats, flagged: Bools, significant_snr: float) -> Ints:
    """Choose bins from the loudest down, and pass over any whose window meets a chosen one's."""
    chosen = []
    n_lines = 0
    n_others = 0
    is_taken = np.isnan(snr)
    for index in np.argsort(-snr, kind="stable"):
        wanted = _MOST_CANDIDATES if snr[index] > significant_snr else _FEWEST_CANDIDATES
        if n_others >= wanted:
            break
        if is_taken[index] or (flagged[index] and n_lines >= _MOST_CANDIDATES):
            continue
        chosen.append(index)
        if flagged[index]:
            n_lines += 1
        else:
            n_others += 1
        width = 2 * search.half_widths[index]
        is_taken[max(index - width, 0) : index + width + 1] = True
    return np.array(chosen, dtype=np.int64)

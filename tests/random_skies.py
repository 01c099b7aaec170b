"""Trials with random skies, which the tests run a few of and the benchmarks many."""

import healpy
import numpy as np
from scipy.special import sph_harm_y

import stochpe
from stochpe.inference.quadrature import integrate_posterior
from stochpe.inference.random_skies import sky_moments
from stochpe.likelihood.model_likelihood import likelihood_of
from stochpe.likelihood.sampled_skies import in_real_harmonics
from stochpe.physics.harmonics import on_pixels
from stochpe.searches import maps
from stochpe.searches.cross_epochs import cross_power
from stochpe.searches.injection import NoiseGenerator, with_signal
from stochpe.searches.maps import power_limits
from stochpe.store.selection import InMemory, joined, select_data

from helpers import GPS, component, ell_and_m, power_law, power_of_omega, uniform

ALPHA, MERGERS_A_YEAR = 2, 2000
NETWORK = {"detectors": ["H1", "L1", "V1"], "seed": 1, "folded": True, "frequency_resolution": 4}
EVERY_MODE = maps.EigenvalueCut(1e-12, None)


def field(**settings):
    return {"kind": "gaussian-field", **settings}


def log_uniform(low, high):
    return {"prior": "log-uniform", "minimum": low, "maximum": high}


def epoch_runs(days):
    """Simulations of these lengths, one after the other."""
    starts = GPS + 86400 * np.cumsum([0, *days])
    return [NETWORK | {"start": start, "days": n} for start, n in zip(starts, days, strict=False)]


def healpy_sky(power, random):
    """A Gaussian sky with this C_ℓ, in healpy's layout."""
    ell, m = healpy.Alm.getlm(len(power) - 1)
    real, imaginary = random.normal(size=(2, ell.size))
    return np.sqrt(power[ell]) * np.where(m == 0, real, (real + 1j * imaginary) / np.sqrt(2))


def all_orders(packed):
    ell, m = ell_and_m(lmax := healpy.Alm.getlmax(packed.size))
    upper = packed[healpy.Alm.getidx(lmax, ell, abs(m))]
    return np.where(m < 0, (-1.0) ** m * upper.conj(), upper)


def with_sky(data, omega):
    """Add any Ω_ℓm per steradian, as a positive sky less its excess monopole."""
    lift = abs(omega).max() * (np.arange(omega.size) == 0) * 2
    parts = [(omega + lift, 1), (lift, -1)]
    model = stochpe.Model(
        [
            component(
                lambda lmax, sky=sky: sky, ALPHA, sign * np.sqrt(4 * np.pi) * sky[0].real, name
            )
            for name, (sky, sign) in zip("ab", parts, strict=True)
        ]
    )
    return [InMemory(d.record, with_signal(d.products, d.record, model), d.label) for d in data]


class Blank:
    """A store in memory, with new noise whenever it is asked for."""

    def __init__(self, store):
        self.data = [
            InMemory(one.record, joined(list(one.chunks(one.record.lmax))), one.origin)
            for one in select_data(store)
        ]
        self.lmax = self.data[0].record.lmax
        self._noises = [NoiseGenerator(one.products.sums) for one in self.data]

    def draw(self, random):
        return [
            InMemory(one.record, one.products._replace(sums=noise.draw(random)), one.label)
            for one, noise in zip(self.data, self._noises, strict=True)
        ]

    def sums(self, data):
        return in_real_harmonics(data, power_law(alpha=ALPHA), self.lmax)


def _levels(posterior, truth):
    return [np.mean(posterior.samples[name] < value) for name, value in truth.items()]


def field_trial(blank, random, amplitudes):
    """Return the posterior's levels at the true ε and slope, and the maps' errors in sigmas."""
    model = power_law(field(slope=uniform(-3, 1)), ALPHA, log_uniform(*amplitudes))
    priors = model.priors()
    truth = {name: prior.rescale(random.random()) for name, prior in priors.items()}
    ell = np.arange(blank.lmax + 1.0)
    sky = healpy_sky(truth["epsilon"] ** 2 * ell.clip(1) ** truth["slope"] * (ell > 0), random)
    model_likelihood = likelihood_of(with_sky(blank.draw(random), all_orders(sky)), model)
    posterior = integrate_posterior(model_likelihood, priors, lattice=2**12)
    moments = sky_moments(posterior, model_likelihood.summation, model, blank.lmax)
    mean, sigma = on_pixels([moments.whole], 4)
    return _levels(posterior, truth), (healpy.alm2map(sky, 4) - mean) / sigma


def limit_trial(blank, random, ell, maximum):
    """Say whether the limit covers a C_ℓ from its prior, and whether that with a cut does."""
    truth = random.uniform(0, maximum) ** 2
    sky = healpy_sky(truth * (np.arange(blank.lmax + 1) == ell), random)
    x, fisher = blank.sums(with_sky(blank.draw(random), all_orders(sky)))
    found, _ = maps.solve(x, fisher, blank.lmax, maps.EigenvalueCut(1e-3, None), 1)
    with_cut = found["c_ell"][ell] + 1.645 * found["c_ell_sigma"][ell]
    limits = [power_limits(x, fisher, maximum)[ell], found["c_ell_upper_limit_95"][ell], with_cut]
    return [bool(limit > truth) for limit in limits]


def with_points(data, count, epsilon, random, brief):
    """Add a Poisson number of points, each with this ε in the mean over the data.

    A brief one is seen at one sidereal angle. Otherwise it shines throughout.
    """
    ell, m = ell_and_m(lmax := data[0].record.lmax)
    cosine, ra, angle = random.uniform(-1, 1, (3, random.poisson(count), 1))
    skies = epsilon * sph_harm_y(ell, m, np.arccos(cosine), np.pi * ra).conj()
    if not brief:
        return with_sky(data, skies.sum(axis=0))
    turned = skies * np.exp(1j * np.pi * angle * m)
    moments = turned.T @ np.exp(-1j * np.pi * angle * np.arange(-lmax, lmax + 1))
    found = []
    for one in data:
        f, orf, sums = one.products
        weight = sums.weight_moment[:, 0].real * np.sqrt(4 * np.pi) * power_of_omega(f)
        added = orf @ moments * (weight * (f / 25) ** ALPHA)[:, None]
        sums = sums._replace(data_moment=sums.data_moment + added)
        found.append(InMemory(one.record, one.products._replace(sums=sums), one.label))
    return found


def with_mergers(blanks, random, sky, level, brief):
    """Return each epoch's data, and the mean Ω_GW of mergers whose C_ℓ in a year is level²."""
    total, epochs = level * np.sqrt(4 * np.pi * MERGERS_A_YEAR), []
    for blank in blanks:
        count = MERGERS_A_YEAR * blank.data[0].record.live_time / (365.25 * 86400)
        data = with_sky(blank.draw(random), sky)
        epochs.append(with_points(data, count, total / count, random, brief))
    return epochs, total


def cross_trial(blanks, random, sky, level, brief=False):
    """Return the plain C_ℓ, and that from products of epochs."""
    epochs, _ = with_mergers(blanks, random, sky, level, brief)
    each = [blank.sums(data) for blank, data in zip(blanks, epochs, strict=True)]
    x, fisher = map(sum, zip(*each, strict=True))
    plain, _ = maps.solve(x, fisher, blanks[0].lmax, EVERY_MODE, 1)
    assert plain.attrs["modes_kept"] == x.size
    return plain["c_ell"].values, cross_power(each, EVERY_MODE)


def two_levels_trial(blanks, random, fields, shots, brief=False):
    """Return the posterior's levels at the true field and shot noise, and its medians / those."""
    priors = {"field_epsilon": log_uniform(*fields), "shot_epsilon": log_uniform(*shots)}
    truth = {
        name: np.exp(random.uniform(*np.log([p["minimum"], p["maximum"]])))
        for name, p in priors.items()
    }
    power = truth["field_epsilon"] ** 2 * (np.arange(blanks[0].lmax + 1) > 0)
    sky = all_orders(healpy_sky(power, random))
    epochs, total = with_mergers(blanks, random, sky, truth["shot_epsilon"], brief)
    model = stochpe.Model(
        [
            component("isotropic", ALPHA, total, "mean"),
            component(field(), ALPHA, priors["field_epsilon"], "field"),
            component("shot-noise", ALPHA, priors["shot_epsilon"], "shot"),
        ]
    )
    model_likelihood = likelihood_of([one for data in epochs for one in data], model)
    posterior = integrate_posterior(model_likelihood, model.priors(), lattice=2**12)
    ratios = [np.median(posterior.samples[name]) / value for name, value in truth.items()]
    return _levels(posterior, truth), ratios


def lvk_limits(store, alpha, lmax, maps, seed):
    """Return the LVK's limits on C_ℓ, by its recipe, from clean maps of simulated noise."""
    sums = store["H1L1"].isel(mode=slice((lmax + 1) ** 2), mode2=slice((lmax + 1) ** 2))
    frequency = sums["frequency"].values
    shape = np.sqrt(4 * np.pi) * power_of_omega(frequency) * (frequency / 25) ** alpha
    ell, m = ell_and_m(lmax)
    mirror, sign = ell * (ell + 1) - m, (-1.0) ** m
    dirty = shape @ sums["dirty_map"].values
    fisher = np.tensordot(shape**2, sums["fisher"].values, 1)
    dirty = dirty + sign * dirty[mirror].conj()  # the negative frequencies
    fisher = fisher + np.outer(sign, sign) * fisher[np.ix_(mirror, mirror)].conj()
    values, vectors = np.linalg.eigh(fisher)
    kept = slice(-(2 * ell.size // 3), None)
    inverse = vectors[:, kept] / values[kept] @ vectors[:, kept].conj().T
    root = vectors * np.sqrt(values.clip(0)) @ vectors.conj().T
    random = np.random.default_rng(seed)

    def noise_maps(count):
        white = random.normal(size=(ell.size, 2 * count)).view(complex)
        return inverse @ root @ ((white + sign[:, None] * white[mirror].conj()) / 2)  # real skies

    def power(clean):
        excess = (abs(clean) ** 2).T - inverse.diagonal().real
        return excess @ (ell[:, None] == np.arange(lmax + 1)) / (2 * np.arange(lmax + 1) + 1)

    limits, drawn = [], np.concatenate([power(noise_maps(maps // 100)) for _ in range(100)])
    for noise, measured in zip(drawn.T, power(inverse @ dirty), strict=True):
        shifted = noise + measured
        limits.append(np.quantile(shifted[(shifted > 0) & (shifted < 10 * noise.std())], 0.95))
    return np.array(limits)

"""A random sky's likelihood, against the Gaussian density of every cell."""

import itertools

import lal
import numpy as np
import pytest
from scipy.special import logsumexp

import stochpe
from stochpe.physics.detectors import find_baseline

from helpers import (
    GAUSSIAN,
    GPS,
    brute_force_overlap,
    brute_force_point,
    component,
    ell_and_m,
    own_weights,
    point,
    power_law,
    power_of_omega,
    random_segments,
)
from random_skies import field

FREQUENCY, LMAX, YEAR = np.arange(20.0, 100.0, 8), 3, 365.25 * 86400
PAIRS, COUNTS = ("H1L1", "H1V1"), (14, 9, 17)
ELL, M = ell_and_m(LMAX)


class Cells:
    """Three short epochs of two baselines, as real numbers with unit noise."""

    def __init__(self, reduce):
        random = np.random.default_rng(0)
        self.stores, self._runs = [], []
        for epoch, count in enumerate(COUNTS):
            times = GPS + 1e6 * epoch + 200 * np.sort(random.choice(400, count, replace=False))
            runs = [
                random_segments(10 * epoch + n, times, FREQUENCY, baseline=pair)
                for n, pair in enumerate(PAIRS)
            ]
            self.stores.append(reduce(runs, LMAX, full_resolution=True))
            self._runs += [(epoch, pair, run) for pair, run in zip(PAIRS, runs, strict=True)]
        self.data = self._real(lambda pair, run: run["csd"].values[..., None])[:, 0]
        labels = [(e, PAIRS.index(p)) for e, p, run in self._runs for _ in range(run["csd"].size)]
        self.epoch, self.pair = np.tile(np.transpose(labels), 2)
        self.frequency = np.resize(FREQUENCY, self.data.size)
        self.design = self.seen("tensor")

    def seen(self, kind):
        """What a unit of Ω per steradian gives in each real harmonic, with a flat spectrum."""
        overlaps = {
            p: brute_force_overlap(find_baseline(p), FREQUENCY, GPS, LMAX, kind) for p in PAIRS
        }

        def harmonics(pair, run):
            turn = [lal.GreenwichMeanSiderealTime(t) for t in [GPS, *run["time"].values.tolist()]]
            gamma = (
                overlaps[pair] * np.exp(1j * np.outer(np.subtract(turn[1:], turn[0]), M))[:, None]
            )
            mirrored = (-1.0) ** M * gamma[..., np.arange(M.size) - 2 * M]
            real = np.where(M > 0, gamma + mirrored, 1j * (gamma - mirrored)) / np.sqrt(2)
            unit = np.sqrt(4 * np.pi) * power_of_omega(FREQUENCY)[:, None]
            return np.where(M == 0, gamma, real) * unit

        return self._real(harmonics)

    def _real(self, of_run):
        scaled = [
            (of_run(pair, run) * np.sqrt(2 * own_weights(run))[..., None]).reshape(
                run["csd"].size, -1
            )
            for _, pair, run in self._runs
        ]
        return np.concatenate([np.concatenate(scaled).real, np.concatenate(scaled).imag])

    def shape(self, alpha):
        return (self.frequency / 25) ** alpha

    def isotropic(self, alpha, epsilon):
        return epsilon * self.shape(alpha) * self.design[:, 0] / np.sqrt(4 * np.pi)

    def point(self, alpha, epsilon, ra, dec, kind="tensor"):
        def seen(pair, run):
            return brute_force_point(pair, FREQUENCY, run["time"].values, ra, dec, kind)[..., None]

        return epsilon * self.shape(alpha) * self._real(seen)[:, 0]

    def field(self, shape, power, design=None):
        seen = (self.design if design is None else design) * shape[:, None]
        return seen * np.asarray(power)[ELL] @ seen.T

    def shot_noise(self, alpha, epsilon):
        rate = YEAR / (192 * np.array(COUNTS))[self.epoch]
        same = np.equal.outer(self.epoch, self.epoch)
        return self.field(self.shape(alpha), np.full(LMAX + 1, epsilon**2)) * same * rate

    def ratio(self, covariance, mean=0.0, factors=(1, 1)):
        factor = np.array(factors)[self.pair]
        total = np.eye(self.data.size) + covariance * np.outer(factor, factor)
        left = self.data - factor * mean
        chi_square = left @ np.linalg.solve(total, left) - self.data @ self.data
        return -(chi_square + np.linalg.slogdet(total)[1]) / 2

    def found(self, components, values, **settings):
        likelihood = stochpe.Likelihood(self.stores, stochpe.Model(components, **settings))
        ratio = likelihood.log_likelihood_ratio(values)
        whole = likelihood.log_likelihood(values) - likelihood.noise_log_likelihood()
        assert whole == pytest.approx(ratio, abs=1e-9)
        return ratio


@pytest.fixture(scope="module")
def cells(reduce):
    return Cells(reduce)


def power(epsilon, slope=0.0, lowest=1, highest=LMAX):
    ell = np.arange(LMAX + 1.0)
    return epsilon**2 * ell.clip(1) ** slope * (ell >= lowest) * (ell <= highest)


@pytest.mark.parametrize(
    ("sky", "expected"),
    [
        (field(lowest_ell=0, highest_ell=4), (325.077, 26197.64)),
        (field(lowest_ell=2, highest_ell=2), (26.2636, 3953.260)),
        (field(highest_ell=4, slope=-2), (85.3758, 20964.44)),
    ],
)
@pytest.mark.parametrize("alpha", [2, None])
def test_the_reference_values(point_source, sky, expected, alpha):
    likelihood = stochpe.Likelihood(point_source, power_law(sky, alpha))
    found = [likelihood.log_likelihood_ratio({"epsilon": e, "alpha": 2}) for e in (1e-9, 1e-7)]
    assert found == pytest.approx(expected, rel=1e-5)


def test_a_numerical_integral_over_the_dipole(cells):
    epsilon, mean = 3e-8, cells.isotropic(1, 2e-7)
    nodes, weights = np.polynomial.hermite_e.hermegauss(60)
    skies = epsilon * np.array(list(itertools.product(nodes, repeat=3)))
    seen = cells.design[:, 1:4] * cells.shape(1)[:, None]
    log_weight = np.log(list(itertools.product(weights / weights.sum(), repeat=3))).sum(axis=1)
    values = skies @ (seen.T @ (cells.data - mean)) - np.sum(skies @ (seen.T @ seen) * skies, 1) / 2
    expected = logsumexp(values + log_weight) + mean @ (cells.data - mean / 2)

    model = [component(alpha=1, name="mean"), component(field(), "mean_alpha", name="dipole")]
    found = cells.found(model, {"mean_epsilon": 2e-7, "dipole_epsilon": epsilon}, lmax=1)
    assert abs(expected - mean @ (cells.data - mean / 2)) > 0.1
    assert found == pytest.approx(expected, abs=1e-8)


@pytest.mark.slow
@pytest.mark.parametrize("alpha", [-6.3, 0.0, 2.2, 7.9])
@pytest.mark.parametrize("free", [None, GAUSSIAN, "fixed"])
def test_a_background_and_its_fluctuations(cells, alpha, free):
    scale = 1e-7 / cells.shape(alpha).max()
    values = {"cbc_alpha": alpha, "cbc_epsilon": 3 * scale, "lss_epsilon": scale, "lss_slope": -1.5}
    model = [
        component(alpha=alpha if free == "fixed" else free, name="cbc"),
        component(field(slope=-1.5 if free == "fixed" else None), "cbc_alpha", name="lss"),
    ]
    covariance = cells.field(cells.shape(alpha), power(scale, -1.5))
    expected = cells.ratio(covariance, cells.isotropic(alpha, 3 * scale))
    assert cells.found(model, values) == pytest.approx(expected, abs=1e-7)


@pytest.mark.parametrize("second", [1, 3])
@pytest.mark.parametrize("first", [None, 1e-7])
def test_fields_in_bands_beside_an_exact_point(cells, first, second):
    model = [
        component(field(lowest_ell=0, highest_ell=2), 1, first, "low"),
        component(point(1.0, 0.4), 2, name="star"),
        component(field(lowest_ell=2), second, name="high"),
    ]
    values = {"low_epsilon": 1e-7, "high_epsilon": 4e-8, "star_epsilon": 5e-8}
    covariance = cells.field(cells.shape(1), power(1e-7, lowest=0, highest=2))
    covariance += cells.field(cells.shape(second), power(4e-8, lowest=2))
    expected = cells.ratio(covariance, cells.point(2, 5e-8, 1.0, 0.4))
    assert cells.found(model, values) == pytest.approx(expected, abs=1e-7)


@pytest.mark.parametrize("alpha", [1, 2.5])
@pytest.mark.parametrize("level", [None, 1e-9])
def test_shot_noise_and_sampled_calibration(cells, alpha, level):
    model = [
        component(alpha=1, name="cbc"),
        component(field(), "cbc_alpha", name="lss"),
        component("shot-noise", alpha, level, "shot"),
    ]
    values = {"cbc_epsilon": 2e-7, "lss_epsilon": 1e-7, "shot_epsilon": 1e-9}
    covariance = cells.field(cells.shape(1), power(1e-7)) + cells.shot_noise(alpha, 1e-9)
    mean = cells.isotropic(1, 2e-7)
    assert cells.found(model, values) == pytest.approx(cells.ratio(covariance, mean), abs=1e-7)
    found = cells.found(model, values | {"calibration_V1H1": 1.3}, calibration={"V1-H1": 0.2})
    assert found == pytest.approx(cells.ratio(covariance, mean, (1, 1.3)), abs=1e-7)


def rising(frequency, top=0.9):
    return top * np.tanh(frequency / 50)


@pytest.mark.slow
@pytest.mark.parametrize("given", [-0.6, None, rising, {"kind": rising, "top": None}])
def test_every_polarisation_in_one_model(cells, given):
    degree = np.full(cells.data.size, -0.6) if given in (-0.6, None) else rising(cells.frequency)
    circular = cells.design + degree[:, None] * cells.seen("circular")
    values = {"a_circular": -0.6, "a_top": 0.9, "d_circular": -0.6, "d_top": 0.9}
    known = [
        component(point(1.0, 0.4), 2, 5e-8, "a", circular=given),
        component(point(4.0, -1), 1, 9e-8, "b", polarisation="vector"),
        component("isotropic", 0, 8e-7, "c", polarization="Scalar"),
    ]
    mean = cells.point(2, 5e-8, 1.0, 0.4) + degree * cells.point(2, 5e-8, 1.0, 0.4, "circular")
    mean += cells.point(1, 9e-8, 4.0, -1, "vector")
    mean += 8e-7 * cells.seen("scalar")[:, 0] / np.sqrt(4 * np.pi)
    assert cells.found(known, values) == pytest.approx(cells.ratio(0.0, mean), abs=1e-6)

    random = [
        component(field(), 1, 1e-7, "d", circular=given),
        component(field(), 1, 6e-8, "e", polarisation="vector"),
    ]
    covariance = cells.field(cells.shape(1), power(1e-7), circular)
    covariance += cells.field(cells.shape(1), power(6e-8), cells.seen("vector"))
    expected = cells.ratio(covariance, mean)
    assert cells.found(known + random, values) == pytest.approx(expected, abs=1e-6)


def test_a_table_of_power_and_a_broken_spectrum(cells, tmp_path):
    np.savetxt(tmp_path / "cl.txt", [[0, 7], [1, 3e-14], [2, 0], [3, 1e-14]])
    spectrum = {"kind": "broken-power-law", "alpha_1": 2, "alpha_2": -1}
    model = stochpe.Component(sky=field(file=tmp_path / "cl.txt"), spectrum=spectrum, epsilon=1)
    shape = np.minimum(cells.shape(2), (50 / 25) ** 2 * 50 / cells.frequency)
    expected = cells.ratio(cells.field(shape, [0, 3e-14, 0, 1e-14]))
    assert cells.found(model, {"break_frequency": 50}) == pytest.approx(expected, abs=1e-7)


@pytest.mark.parametrize("sky", [field(), {"kind": "galactic-plane", "width_deg": None}])
def test_a_sampler_may_change_a_fixed_spectrum(network, sky):
    values = {"epsilon": 1e-7, "alpha": 3, "width_deg": 12}
    fixed, meant = (stochpe.Likelihood(network, power_law(sky, alpha)) for alpha in (0, 3))
    assert fixed.log_likelihood(values) == pytest.approx(meant.log_likelihood(values), abs=1e-6)


def test_the_knots_and_the_table_of_alpha_lose_nothing(reduce, injected):
    """Against sums over each bin of the store's own dirty map and Fisher matrix."""
    run = {"detectors": ["H1", "V1"], "seed": 3, "days": 20, "folded": True, "duty_cycle": 0.5}
    store = injected(reduce(run | {"band": [20, 900]}, 3), power_law(field(seed=1), 2, 1e-5))
    group, likelihood = store["H1V1"], stochpe.Likelihood(store, power_law(field(), GAUSSIAN))
    dirty, fisher, frequency = (group[n].values for n in ("dirty_map", "fisher", "frequency"))
    mirror, sign = np.arange(M.size) - 2 * M, (-1.0) ** M
    for alpha, epsilon in [(2, 1e-5), (-9.1, 1e-3), (5.3, 1e-9), (11, 1e-18)]:
        u = np.sqrt(4 * np.pi) * power_of_omega(frequency) * (frequency / 25) ** alpha
        x, gamma = u @ dirty, np.tensordot(u**2, fisher, 1)
        x = (x + sign * x[mirror].conj())[1:]
        gamma = (gamma + np.outer(sign, sign) * gamma[mirror][:, mirror].conj())[1:, 1:]
        matrix = np.eye(x.size) + epsilon**2 * gamma
        gain = epsilon**2 * np.vdot(x, np.linalg.solve(matrix, x)).real
        expected = (gain - np.linalg.slogdet(matrix)[1]) / 2
        found = likelihood.log_likelihood_ratio({"epsilon": epsilon, "alpha": alpha})
        assert found == pytest.approx(expected, rel=1e-9)


@pytest.mark.parametrize("slope", [0, None])
def test_modes_that_are_not_measured_raise_no_false_peak(reduce, slope):
    """Two detectors at one site are blind to odd ℓ, and to every ℓ above 4."""
    run = {"detectors": ["H1", "CE"], "seed": 1, "days": 0.2, "band": [20, 60]}
    model = [component(field(slope=slope), 3, name="a"), component("shot-noise", 3, 1e-9, "b")]
    likelihood = stochpe.Likelihood(reduce(run, 8), stochpe.Model(model))
    values = [{"a_epsilon": epsilon, "a_slope": 0} for epsilon in np.geomspace(1e-5, 1e5, 41)]
    assert (np.diff([likelihood.log_likelihood_ratio(one) for one in values]) < 0).all()

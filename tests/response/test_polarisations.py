"""Vector, scalar and circular polarisation, in every search."""

import healpy
import lal
import lalsimulation
import numpy as np
import pytest
import xarray as xr
from scipy.signal import get_window

import stochpe
from stochpe import Component, Model, StochpeError
from stochpe.likelihood.fixed_skies import FixedSkies
from stochpe.likelihood.model_likelihood import likelihood_of
from stochpe.models.model import fixed_values
from stochpe.physics.detectors import find_baseline
from stochpe.response.beams import products
from stochpe.response.overlap import PHASES, antenna_product, isotropic_overlap
from stochpe.searches.broadband import read_broadband
from stochpe.store.selection import select_data

from helpers import (
    GAUSSIAN,
    GPS,
    LOG_UNIFORM,
    amplitude,
    assert_refused,
    brute_force_point,
    command,
    command_json,
    component,
    own_weights,
    point,
    summary,
    uneven_run,
    uniform,
)
from random_skies import NETWORK, field

SOURCE = (4.276, -0.273)
O3 = {
    "vector": [(-1.6009, 11.467), (-1.6906, 7.0132), (0.0057, 0.30968)],
    "scalar": [(-20.715, 21.782), (-14.192, 11.793), (-0.9015, 0.82342)],
    "circular": [(-46.198, 43.086), (-29.844, 23.312), (-0.7075, 1.3269)],
}


def turning(frequency):
    return np.where(frequency < 70, 0.9, -0.4)


KINDS = {
    "tensor": {},
    "vector": {"polarisation": "vector"},
    "scalar": {"polarisation": "scalar"},
    "right": {"circular": 1},
    "left": {"circular": -1},
}
MIXED = [KINDS["vector"], KINDS["scalar"], {"circular": 0.7}, {"circular": turning}]


def polarised(kind, sky="isotropic", alpha=0, epsilon=None, **settings):
    return Model(component(sky, alpha, epsilon, **kind), **settings)


def isotropic_estimate(store, kind, alpha):
    if kind != "circular":
        return amplitude(store, polarised(KINDS[kind], alpha=alpha))
    # Stokes V alone is half the difference of the two helicities.
    both = [component(alpha=alpha, name=name, **KINDS[name]) for name in ("right", "left")]
    likelihood = stochpe.Likelihood(store, Model(both))
    up, down = (
        likelihood.log_likelihood_ratio({"right_epsilon": v / 2, "left_epsilon": -v / 2})
        for v in (1e-8, -1e-8)
    )
    return -0.5e-8 * (up - down) / (up + down), 1e-8 / np.sqrt(-(up + down))


def test_the_antenna_products_are_lals():
    pair, random = find_baseline("H1V1"), np.random.default_rng(0)
    for ra, dec, psi in random.uniform(-1.5, 1.5, (20, 3)):
        (p1, c1, b1, l1, x1, y1), (p2, c2, b2, l2, x2, y2) = (
            lal.ComputeDetAMResponseExtraModes(site.tensor.astype("f4"), ra, dec, psi, 0.0)
            for site in (pair.first, pair.second)
        )
        direction = np.array([np.cos(dec) * np.cos(ra), np.cos(dec) * np.sin(ra), np.sin(dec)])
        expected = [
            p1 * p2 + c1 * c2,
            x1 * x2 + y1 * y2,
            b1 * b2 + l1 * l2,
            1j * (c1 * p2 - p1 * c2),
        ]
        found = [2 * PHASES[mode] * antenna_product(pair, direction, mode) for mode in PHASES]
        assert found == pytest.approx(expected, abs=3e-7)  # LAL's tensors are single precision


@pytest.mark.slow
@pytest.mark.parametrize("kind", O3)
def test_the_real_o3_spectra(o3, kind):
    for alpha, (best, sigma) in zip((0, 2 / 3, 3), O3[kind], strict=True):
        found = 1e9 * np.array(isotropic_estimate(o3, kind, alpha))
        assert found == pytest.approx([best, sigma], abs=0.01 * sigma)
    model = polarised(KINDS.get(kind, KINDS["right"]))
    assert stochpe.estimate(o3, model)["warnings"] == []


@pytest.mark.slow
@pytest.mark.parametrize("error", [1e-3, -4e-4, "stretched"])
def test_spectra_that_were_divided_by_a_rough_overlap(
    o3, reference, reduce, injected, tmp_path, error
):
    for name in ("HL", "HV", "LV"):
        frequency, *values = np.loadtxt(reference / "o3" / f"C_O3_{name}.dat").T
        frequency, pair = 20 + np.arange(frequency.size) / 32, find_baseline(name)
        exact = isotropic_overlap(pair, frequency)
        if error == "stretched":
            theirs = isotropic_overlap(pair, 1.001 * frequency)
        else:
            theirs = exact + error * np.minimum(100 / frequency, 1)
        columns = frequency, values[0] * exact / theirs, values[1] * abs(exact / theirs)
        np.savetxt(tmp_path / f"C_{name}.dat", np.transpose(columns))
    store = reduce(tmp_path, lmax=0)
    for kind, rows in O3.items():
        for alpha, (best, sigma) in zip((0, 2 / 3, 3), rows, strict=True):
            found = 1e9 * np.array(isotropic_estimate(store, kind, alpha))
            assert found == pytest.approx([best, sigma], abs=0.05 * sigma)
    vector = polarised(KINDS["vector"], epsilon=1e-7)
    assert any("false weight" in text for text in stochpe.estimate(store, vector)["warnings"])
    assert stochpe.estimate(store, polarised({}))["warnings"] == []
    added = amplitude(injected(store, vector), vector)[0] - amplitude(store, vector)[0]
    assert added == pytest.approx(1e-7, rel=1e-3)


@pytest.mark.parametrize(("inclination", "sign"), [(0.0, 1), (np.pi, -1)])
def test_a_face_on_binary_that_lal_makes_has_positive_helicity(reduce, inclination, sign):
    rate, length, frequency = 1024, 8, np.arange(30, 120, 1 / 8)
    masses, still = (30 * lal.MSUN_SI,) * 2, (0.0,) * 6
    waves = lalsimulation.SimInspiralChooseTDWaveform(
        *masses, *still, 1e9 * lal.PC_SI, inclination, 0, 0, 0, 0, 1 / rate, 20, 20, None,
        lalsimulation.IMRPhenomT,
    )  # fmt: skip
    times, spectra = GPS + 7000.0 * np.arange(12), {}
    for name in ("H1", "L1", "V1"):
        spectra[name] = []
        for time in times:
            for wave in waves:
                wave.epoch = lal.LIGOTimeGPS(time - 1)
            detector = lal.cached_detector_by_prefix[name]
            seen = lalsimulation.SimDetectorStrainREAL8TimeSeries(*waves, *SOURCE, 0.7, detector)
            strain = lal.CreateREAL8TimeSeries(
                "", time - length / 2, 0, 1 / rate, lal.StrainUnit, rate * length
            )
            strain.data.data[:] = 0
            lalsimulation.SimAddInjectionREAL8TimeSeries(strain, seen, None)
            spectrum = np.fft.rfft(strain.data.data * get_window(("tukey", 0.1), rate * length))
            spectra[name].append(spectrum[np.rint(frequency * length).astype(int)] / rate)
    dims, runs = ("time", "frequency"), []
    for first, second in [("H1", "L1"), ("H1", "V1"), ("L1", "V1")]:
        csd = 2 / length * np.conj(spectra[first]) * spectra[second]
        attributes = {"baseline": first + second, "segment_duration": length}
        variables = {"csd": (dims, csd), "weight": (dims, np.full(csd.shape, 1e94))}
        runs.append(xr.Dataset(variables, {"time": times, "frequency": frequency}, attributes))
    model = polarised({"circular": uniform(-1, 1)}, point(*SOURCE), 1, uniform(0, 1e-2))
    found = summary(stochpe.fit(reduce(runs, 0, full_resolution=True), model, engine="quadrature"))
    assert sign * found["parameters"]["circular"]["median"] > 0.97


@pytest.mark.slow
@pytest.mark.parametrize(
    "sky",
    ["isotropic", point(*SOURCE), field(highest_ell=2, seed=1)],
    ids=["isotropic", "point", "field"],
)
def test_each_injection_prefers_its_own_model(reduce, sky):
    run = NETWORK | {"days": 365, "band": [20, 160], "frequency_resolution": 2}
    models = {name: polarised(kind, sky, 2, LOG_UNIFORM) for name, kind in KINDS.items()}
    for name, kind in KINDS.items():
        store = reduce(run | {"injection": polarised(kind, sky, 2, 1e-7)}, 2, full_resolution=True)
        first, second, *_ = stochpe.compare(store, models, engine="quadrature")["models"]
        assert first["name"] == name
        assert second["relative_to_best"] < -10
        assert not [text for text in first["warnings"] if "not weak" not in text]


@pytest.mark.slow
@pytest.mark.parametrize("kind", MIXED)
def test_the_radiometer_against_sums_over_cells(reduce, kind):
    frequency = np.arange(20, 400, 0.5)
    data = uneven_run(frequency, count=40)
    store = reduce(data, 0, full_resolution=True)
    found = stochpe.radiometer(store, polarised(kind, alpha=3), nside=2, draws=20)
    for pixel in (3, 20, 41):
        where = (
            data.baseline,
            frequency,
            data["time"],
            *np.radians(healpy.pix2ang(2, pixel, lonlat=True)),
        )
        degree = turning(frequency) if kind.get("circular") is turning else kind.get("circular", 0)
        g = brute_force_point(*where, kind.get("polarisation", "tensor"))
        g = (g + degree * brute_force_point(*where, "circular")) * (frequency / 25) ** 3
        x, fisher = (
            np.sum(own_weights(data) * (g.conj() * series).real)
            for series in (data["csd"].values, g)
        )
        assert float(found["sigma"][pixel]) == pytest.approx((2 * fisher) ** -0.5, rel=1e-6, abs=0)
        assert float(found["estimate"][pixel]) == pytest.approx(x / fisher, rel=1e-6, abs=0)


def test_the_beam_of_a_circular_source(reduce):
    frequency, directions = np.arange(20, 60, 0.5), np.array([[1.0, 0.3], [1.2, 0.2]])
    data = uneven_run(frequency, count=40)
    store, model = reduce(data, 0, full_resolution=True), polarised({"circular": 0.7}, alpha=3)
    [sums] = read_broadband(select_data(store), [model], for_noise=False)
    first, other = (
        sum(
            share * brute_force_point(data.baseline, frequency, data["time"], *at, kind)
            for kind, share in [("tensor", 1), ("circular", 0.7)]
        )
        * np.sqrt(own_weights(data))
        * (frequency / 25) ** 3
        for at in directions
    )
    expected = [np.vdot(a, b).real for a, b in [(first, first), (first, other), (other, other)]]
    assert products([sums.weights], *directions[..., None])[:, 0] == pytest.approx(
        expected, rel=0.01
    )


@pytest.mark.slow
@pytest.mark.parametrize("kind", MIXED)
def test_maps_and_sampled_skies(reduce, injected, kind):
    quiet = reduce(NETWORK | {"days": 30, "add_noise": False, "frequency_resolution": 0.125}, 3)
    truth, plain = (
        polarised(polarisation, "galactic-plane", 2, 1e-7, lmax=3) for polarisation in (kind, {})
    )
    store = injected(quiet, truth)
    own, tensor = (
        stochpe.sky_map(source, model, eigenvalue_cut=1e-12, draws=0)["clean_lm"]
        for source, model in [(store, truth), (injected(quiet, plain), plain)]
    )
    np.testing.assert_allclose(own, tensor, atol=1e-14)

    expected = stochpe.Likelihood(store, truth).log_likelihood_ratio({})
    for alpha in (2, None):
        model = polarised(kind, {"kind": "galactic-plane", "width_deg": None}, alpha, 1e-7, lmax=3)
        found = stochpe.Likelihood(store, model).log_likelihood_ratio({"alpha": 2, "width_deg": 10})
        assert found == pytest.approx(expected, abs=0.01)


@pytest.mark.parametrize("circular", [None, {"kind": lambda f, circular: circular * 20 / f}])
def test_a_sampled_dipole_with_a_sampled_degree(network, circular):
    sky, values = point(*SOURCE) | {"kind": "dipole"}, {"strength": 0.5, "circular": -0.7}
    fixed = circular | {"circular": -0.7} if circular else -0.7
    found, expected = (
        stochpe.Likelihood(network, polarised({"circular": degree}, sky | own, 2, 1e-7))
        for degree, own in [(circular, {}), (fixed, {"strength": 0.5})]
    )
    assert found.log_likelihood_ratio(values) == pytest.approx(
        expected.log_likelihood_ratio({}), rel=1e-10
    )


def test_the_cut_of_a_polarised_point_is_its_own(reduce):
    run = NETWORK | {"days": 30, "add_noise": False, "detectors": ["H1", "V1"]}
    model = polarised(KINDS["scalar"], point(*SOURCE), 3, 1e-9)
    found = stochpe.estimate(reduce(run | {"injection": model}, 6), model)
    ratio = found["parameters"]["epsilon"]["estimate"] / 1e-9
    [text] = [text for text in found["warnings"] if "cuts" in text]
    assert float(text.partition("comes out about ")[2].split()[0]) == pytest.approx(ratio, abs=0.03)


@pytest.mark.slow
@pytest.mark.parametrize("kind", [*MIXED, {"circular": uniform(-1, 1)}])
def test_fixed_skies_take_the_fast_path(reduce, kind):
    store = reduce(NETWORK | {"days": 1, "frequency_resolution": 0.125}, 2)
    model = polarised(kind, "galactic-plane", GAUSSIAN)
    summation = likelihood_of(select_data(store), model).summation
    assert isinstance(summation, FixedSkies)
    choices = summation.choose(fixed_values(model) | {"alpha": 1, "circular": 0.3})
    assert sum(choice.spectra.shape[1] for choice in choices) < 700


@pytest.mark.slow
def test_a_free_direction_with_a_free_degree(reduce, injected):
    noise = reduce(NETWORK | {"days": 30, "band": [20, 60]}, 0, full_resolution=True)
    _, sigma = amplitude(noise, polarised({}, point(*SOURCE), 3))
    store = injected(noise, polarised({"circular": 0.6}, point(*SOURCE), 3, 25 * sigma))
    sky = {"kind": "point", "ra_deg": uniform(0, 360), "dec_deg": {"prior": "cosine"}}
    model = polarised({"circular": uniform(-1, 1)}, sky, 3, LOG_UNIFORM)
    found = summary(stochpe.fit(store, model, seed=1, sampler_options={"nlive": 60}))
    assert len(found["injected"]) == 4
    for name, truth in found["injected"].items():
        assert (
            abs(found["parameters"][name]["median"] - truth) < 4 * found["parameters"][name]["std"]
        )
    assert found["localisation"][0]["area_90_deg2"] < 300


@pytest.mark.slow
def test_the_flags(full_network, tmp_path):
    flags = [
        full_network.path,
        "--alpha",
        1,
        "--draws",
        0,
        "--nside",
        2,
        "--polarization",
        "vector",
    ]
    mapped = command_json("map", *flags, "--out", tmp_path / "a")
    expected = stochpe.sky_map(full_network, polarised(KINDS["vector"], alpha=1), draws=0)
    assert (mapped["polarisation"], mapped["c_ell"]) == (
        {"polarisation": "vector"},
        pytest.approx(expected["c_ell"].values, abs=0),
    )
    [spectrum] = command_json("radiometer", *flags, "--out", tmp_path / "b")["spectra"]
    assert spectrum["polarisation"] == {"polarisation": "vector"}
    done = command("map", "x", "--model", "y", "--polarisation", "scalar", "--out", tmp_path / "c")
    assert_refused(done, "in the model instead")


@pytest.mark.parametrize(
    ("kind", "words"),
    [
        ({"polarisation": "vectr"}, "Did you mean 'vector'"),
        ({"polarisation": "vector", "polarization": "vector"}, "twice"),
        ({"polarisation": "scalar", "circular": 0.1}, "Only a tensor"),
        ({"circular": 1.1}, "from -1 to 1"),
        ({"circular": GAUSSIAN}, "from -1 to 1"),
        ({"circular": True}, "neither a finite number"),
    ],
)
def test_what_cannot_be_meant(kind, words):
    with pytest.raises(StochpeError, match=words):
        polarised(kind)


def test_a_function_that_leaves_the_range_and_a_map_that_needs_a_number(network):
    with pytest.raises(StochpeError, match="from -1 to 1"):
        stochpe.estimate(network, polarised({"circular": lambda f: f / 100}))
    with pytest.raises(StochpeError, match="needs a number for circular"):
        stochpe.sky_map(network, polarised({"circular": uniform(-1, 1)}))


def test_the_new_spectra(network):
    at = {"epsilon": 1e-6}
    shapes = {
        "smooth-broken-power-law": (
            {"alpha_1": 3, "alpha_2": -1, "break_frequency": 50, "delta": 1.5},
            lambda f: f**3 / (1 + (f / 50) ** 1.5) ** (4 / 1.5),
        ),
        "log-normal": (
            {"peak_frequency": 40, "sigma": 0.3},
            lambda f: np.exp(-(np.log(f / 40) ** 2) / 0.18),
        ),
    }
    for kind, (settings, formula) in shapes.items():
        found, expected = (
            stochpe.Likelihood(
                network, Model(Component(sky="isotropic", spectrum=spectrum))
            ).log_likelihood_ratio(at)
            for spectrum in ({"kind": kind} | settings, formula)
        )
        assert found == pytest.approx(expected, rel=1e-11)

"""ln L of a sampled sky, in each of its quick forms, against the sum over every bin."""

import numpy as np
import pytest

from stochpe import Component, Likelihood, Model
from stochpe.likelihood.filters import match
from stochpe.likelihood.model_likelihood import likelihood_of
from stochpe.likelihood.terms import calibrated
from stochpe.models.model import fixed_values, signals_of
from stochpe.physics.moments import HighestOrders
from stochpe.searches.injection import with_signal
from stochpe.store.selection import InMemory, joined, select_data

from helpers import component, power_law

SETTINGS = {"detectors": ["H1", "L1", "V1"], "seed": 4, "days": 365, "folded": True}
SETTINGS |= {"band": [20, 300], "frequency_resolution": 1 / 8, "segment_duration": 1200}
#: The paper's loud injection, at 100 Hz.
LOUD = 2.6e-7 * 4**3.857
DIRECTION = {"ra_deg": 245.0, "dec_deg": -15.6}


def bump(frequency, slope, centre):
    """A feature that is three bins wide."""
    return (frequency / 25) ** slope * (1 + 30 * np.exp(-(((frequency - centre) / 0.2) ** 2)))


def tilting(lmax, frequency, tilt):
    """A sky with a narrow feature in frequency."""
    polar = tilt * (1 + np.exp(-(((frequency - 111.0) / 0.3) ** 2)))
    return np.column_stack([1 + 0 * polar, 0 * polar, polar, 0 * polar])


SKIES = {
    "point": DIRECTION,
    "exact point": DIRECTION,
    "dipole": DIRECTION | {"strength": 0.7},
    "kinematic-dipole": DIRECTION | {"beta": 0.03},
    "galactic-plane": {"width_deg": 10.0, "contrast": 5.0},
    "millisecond-pulsars": {"scale_height_kpc": 0.5},
    tilting: {"tilt": 0.2},
}
SPECTRA = {
    "power-law": {"alpha": 3.857},
    "broken-power-law": {"alpha_1": 3.857, "alpha_2": 2.0, "break_frequency": 143.3},
    "smooth-broken-power-law": {
        "alpha_1": 3.857,
        "alpha_2": 2.0,
        "break_frequency": 143.3,
        "delta": 40.0,
    },
    "log-normal": {"peak_frequency": 104.0, "sigma": 0.03},
    "millisecond-pulsars": {"mu": 4.2, "sigma": 0.58},
    bump: {"slope": 3.0, "centre": 171.3},
    "table": {},
}


@pytest.fixture(scope="module")
def noise(reduce, tmp_path_factory):
    (notches := tmp_path_factory.mktemp("knots") / "notches.txt").write_text("59, 61\n70, 83\n")
    return reduce(SETTINGS, lmax=5, full_resolution=True, notch=f"H1V1={notches}")


@pytest.fixture(scope="module")
def table(tmp_path_factory):
    frequency = np.geomspace(10, 400, 25)
    path = tmp_path_factory.mktemp("knots") / "omega.txt"
    np.savetxt(path, np.c_[frequency, frequency**3 * (2 + np.sin(frequency))])
    return path


def on_bins(data, model, values):
    """Return ln L from x and F in every bin, which are tested against sums over cells."""
    filters, values = match(data, model, values), fixed_values(model) | values
    spectra = np.array([one.omega(filters.frequencies, values) for one in signals_of(model)]).T
    total = 0.0
    for output in filters.outputs:
        omega = filters.at_bins_of(spectra, output)
        a, b = np.sum(omega * output.x), np.einsum("fa,fab,fb->", omega, output.fisher, omega)
        width = filters.calibration[output.data.record.baseline]
        scale, cost = calibrated(a, b, width) if width else (1.0, 0.0)
        total += scale * (2 * a - scale * b) + cost
    return total


def in_memory(store, signal):
    return [
        InMemory(record, with_signal(chunk, record, signal) if signal else chunk)
        for record, chunk in store
    ]


@pytest.fixture(scope="module")
def whole(noise):
    def read(one):
        reach = HighestOrders.of(one.record.orders_at(one.record.grid.count - 1))
        return joined(list(one.chunks(5, lambda *_: reach)))

    return [(one.record, read(one)) for one in select_data(noise)]


def largest_error(whole, sky, spectrum, epsilon, table, free_spectrum=True):
    """Inject, and compare ln L at the truth and at points as far away as a posterior goes."""

    def model(free):
        kind = "point" if sky == "exact point" else sky
        own = {"file": table} if spectrum == "table" else SPECTRA[spectrum]
        return Model(
            Component(
                sky={"kind": kind} | (dict.fromkeys(SKIES[sky]) if free else SKIES[sky]),
                spectrum={"kind": spectrum}
                | (dict.fromkeys(SPECTRA[spectrum]) or own if free and free_spectrum else own),
                epsilon=None if free else epsilon,
            ),
            lmax=None if sky == "exact point" else 5,
            reference_frequency=100,
        )

    data = in_memory(whole, model(free=False) if epsilon else None)
    model_likelihood, random = (
        likelihood_of(data, searched := model(free=True)),
        np.random.default_rng(0),
    )
    truth = {"epsilon": epsilon or 1e-8} | SKIES[sky] | SPECTRA[spectrum]
    errors = []
    for spread in (1e-5, 0.03) if epsilon else (0.2,):
        values = fixed_values(searched) | {
            name: value * (1 + spread * random.normal() * (name not in fixed_values(searched)))
            for name, value in truth.items()
        }
        found = model_likelihood.ratio(model_likelihood.parabolas(values))
        errors.append(abs(found - on_bins(data, searched, values)))
    return max(errors)


@pytest.mark.parametrize("spectrum", SPECTRA)
@pytest.mark.parametrize("sky", SKIES)
def test_every_sky_and_spectrum_from_noise_to_a_loud_signal(whole, table, sky, spectrum):
    for epsilon in (0, LOUD):
        assert largest_error(whole, sky, spectrum, epsilon, table) < 0.01


@pytest.mark.parametrize("sky", ["exact point", "galactic-plane", "kinematic-dipole"])
def test_a_fixed_spectrum_with_a_narrow_feature(whole, table, sky):
    assert largest_error(whole, sky, bump, LOUD, table, free_spectrum=False) < 0.01


@pytest.mark.parametrize("epsilon", [3e-5, 1e-2])
def test_the_loudest_signals_on_either_side_of_the_change_of_form(noise, injected, epsilon):
    sky = {"kind": "galactic-plane", "width_deg": 10}
    store = injected(noise, power_law(sky, 3, epsilon))
    sampled, fixed = (
        Likelihood(store, power_law(sky | {"width_deg": w}, None)) for w in (None, 10)
    )
    values = {"epsilon": epsilon, "alpha": 3.0, "width_deg": 10.0}
    snr = np.sqrt(2 * fixed.log_likelihood_ratio(values))
    assert (snr > 1e7) if epsilon > 1e-3 else (1e5 < snr < 1.4e6)
    found, expected = (
        np.diff(
            [
                one._model_likelihood.residual(
                    one._parabolas(values | {"epsilon": epsilon * (1 + k / snr)})
                )
                for k in (-3, 0, 2)
            ]
        )
        for one in (sampled, fixed)
    )
    assert found == pytest.approx(expected, abs=0.01)


def test_several_components_with_calibration_and_a_feature_that_moves(noise, injected):
    parts = [
        Component(sky="point", spectrum=bump, name="a"),
        component({"kind": "galactic-plane", "width_deg": None}, None, name="b"),
        component(name="c"),
    ]
    model = Model(parts, calibration={"H1L1": 0.05, "L1V1": 0.1})
    store = injected(noise, power_law({"kind": "point"} | DIRECTION, 3, 2.6e-7))
    likelihood, data = Likelihood(store, model), select_data(store)
    values = {"a_epsilon": 2.6e-7, "a_slope": 3.0, "a_ra_deg": 245.0, "a_dec_deg": -15.6}
    values |= {"b_epsilon": 1e-8, "b_alpha": 1.0, "b_width_deg": 14.0, "c_epsilon": 3e-8}
    for centre in (20.1, 57.77, 150.0, 222.2):
        values["a_centre"] = centre
        found = likelihood.log_likelihood_ratio(values)
        assert found == pytest.approx(on_bins(data, model, values), abs=0.01, rel=0)


def test_a_sample_touches_a_few_hundred_frequencies(noise):
    form = Likelihood(noise, power_law("point", None))._model_likelihood.summation
    for alpha in (-10, 0, 10):
        chosen = form.choose({"alpha": alpha})
        assert (
            sum(one.shapes.shape[1] for one in chosen) < 600 < noise["H1L1"].sizes["frequency"] / 3
        )


def test_a_built_in_spectrum_that_is_narrower_than_the_knots(noise):
    spectrum = {"kind": "millisecond-pulsars", "mu": np.log(230.5), "sigma": None}
    model = Model(Component(sky="point", spectrum=spectrum), reference_frequency=230.5)
    values = DIRECTION | {"epsilon": 1e-3, "sigma": 3e-4}
    expected = on_bins(select_data(noise), model, values)
    assert abs(expected) > 1
    assert Likelihood(noise, model).log_likelihood_ratio(values) == pytest.approx(
        expected, abs=0.01
    )

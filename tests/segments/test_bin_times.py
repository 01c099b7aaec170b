"""gwfolding's time stamps, which drift over the day."""

import numpy as np
import pytest

import stochpe
from stochpe import StochpeError
from stochpe.diagnostics.losses import _time_variance
from stochpe.physics.sidereal import (
    SIDEREAL_DAY,
    lateness,
    sidereal_angle,
    times_at_sidereal_seconds,
)
from stochpe.segments.inputs import open_inputs
from stochpe.segments.source import InputOptions

from helpers import overlapping_run, power_law


@pytest.mark.parametrize("step", [96.0, 26.0, 30.0])
@pytest.mark.parametrize("offset", [-0.45, -0.1, 0, 0.3])
@pytest.mark.parametrize("kept", [slice(None), slice(400, None), slice(5, 300, 7)])
def test_each_bin_gets_the_mean_time_of_its_segments(step, offset, kept):
    bins = round(SIDEREAL_DAY / step)
    starts = np.arange(bins)[kept] + offset
    stamped, true = starts * step + step, starts * SIDEREAL_DAY / bins + step
    late = lateness(times_at_sidereal_seconds(stamped), step)
    np.testing.assert_allclose(stamped - late, true, atol=0.03)
    assert lateness(times_at_sidereal_seconds(true), step) is None


@pytest.mark.parametrize("route", ["folded", "pystoch"])
def test_gwfoldings_bins_are_on_average_at_the_times_of_their_segments(reference, route):
    def sidereal_seconds(name, **options):
        [series] = open_inputs(reference / "point-source" / name, InputOptions(**options)).series
        return sidereal_angle(series.times) * SIDEREAL_DAY / (2 * np.pi)

    middles = sidereal_seconds("sid")
    _, bins = np.unique(np.round((middles - 96) * 898 / SIDEREAL_DAY), return_inverse=True)
    assert np.mean(sidereal_seconds(route)[bins] - middles) > 15
    assert abs(np.mean(sidereal_seconds(route, true_bin_times=True)[bins] - middles)) < 0.5


def test_a_store_has_the_true_times_or_else_counts_their_drift(reference, reduce):
    folder = reference / "point-source" / "pystoch"
    stamped, true = (reduce(folder, 1, true_bin_times=one) for one in (False, True))
    hours = [np.array(one["HL"].attrs["sidereal_hours"]) for one in (stamped, true)]
    np.testing.assert_allclose(3600 * (hours[0] - hours[1]), 44 * hours[0] / 24, atol=0.5)
    with pytest.raises(StochpeError, match="some of their folded segments"):
        stochpe.estimate([stamped, true], power_law())

    drifting, mended = (one["HL"].attrs["inputs"][0] for one in (stamped, true))
    lateness_squared = np.mean((np.arange(898) * (96 - SIDEREAL_DAY / 898)) ** 2)
    added = _time_variance(drifting, False) - _time_variance(mended, False)
    assert added == pytest.approx(lateness_squared, rel=0.01)
    older = drifting | {"details": {}}
    assert _time_variance(older, False) == _time_variance(drifting, False)


def test_the_flag_says_when_it_does_nothing(caplog):
    stochpe.info(overlapping_run(), true_bin_times=True)
    assert "--true-bin-times has no effect" in caplog.text

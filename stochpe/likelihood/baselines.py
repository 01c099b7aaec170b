"""What a model states for each baseline, set against the baselines that the data has."""

from collections.abc import Mapping, Sequence
from typing import TypeVar

from stochpe.errors import StochpeError
from stochpe.models.magnetic import names_of
from stochpe.models.model import Model, sampled_calibration, signals_of, with_values
from stochpe.physics.detectors import DETECTORS
from stochpe.physics.naming import find_baseline
from stochpe.store.selection import BaselineData, settle_model

_T = TypeVar("_T")


def for_data(model: Model, data: Sequence[BaselineData]) -> Model:
    """Check a model against data, and sample nothing that belongs to a baseline that it lacks."""
    settle_model(data, model)
    model = with_values(model, dict.fromkeys(_idle_couplings(model, data), 0.0))
    if names := sampled_calibration(model):
        used = _by_baseline(data, {key: key for key in names}, None).values()
        model.calibration = {key: model.calibration[key] for key in names if key in used}
    return model


def _idle_couplings(model: Model, data: Sequence[BaselineData]) -> set[str]:
    present = {one.record.baseline for one in data}
    idle: set[str] = set()
    needed: set[str] = set()
    for signal in signals_of(model):
        if not signal.magnetic:
            needed.update(signal.shape_parameter_names)
            continue
        for name, one in signal.magnetic.spectra.items():
            (needed if name in present else idle).update(map(signal.full_name, names_of(one.pair)))
    return idle - needed


def calibration_names(data: Sequence[BaselineData], model: Model) -> dict[str, str | None]:
    """Return the parameter of each baseline whose calibration is sampled."""
    return _by_baseline(data, sampled_calibration(model), None)


def calibration_widths(
    data: Sequence[BaselineData], stated: Mapping[str, float]
) -> dict[str, float]:
    return _by_baseline(data, stated, 0.0)


def _by_baseline(
    data: Sequence[BaselineData], stated: Mapping[str, _T], default: _T
) -> dict[str, _T]:
    """Return each baseline's entry. The model may also name baselines that are not in use."""
    known = DETECTORS | {one.name: one for some in data for one in some.record.detectors}
    found = {find_baseline(name, known).in_standard_order().name: v for name, v in stated.items()}
    if len(found) < len(stated):
        raise StochpeError("The calibration table names one baseline twice. Keep one entry.")
    return {one.record.baseline: found.get(one.record.baseline, default) for one in data}

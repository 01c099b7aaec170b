"""A model of the background, as a model file or a program states it."""

import copy
import math
import os
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Annotated, Any

import pydantic

from stochpe.arrays import Floats
from stochpe.errors import StochpeError
from stochpe.io.settings import HubbleConstant, Settings, context, known_keys, read_toml
from stochpe.io.text import PathLike
from stochpe.limits import MAX_FIELD_LMAX, MAX_LMAX
from stochpe.models.components import Component, Frequencies, Signal, as_signals, parse_component
from stochpe.models.dependence import dependent_groups, draws_from, interdependent, marginals
from stochpe.models.priors import (
    FAR_TAIL,
    Gaussian,
    Parameter,
    Prior,
    Priors,
    is_bilbys,
    is_free,
    share_outside,
    unit_points,
)

#: The fractional error of each baseline that is named.
CalibrationErrors = dict[str, Annotated[float, pydantic.Field(ge=0, lt=1)]]


class _ModelSettings(Settings):
    lmax: int | None = pydantic.Field(None, ge=0, le=MAX_LMAX)
    reference_frequency: pydantic.PositiveFloat = 25.0
    hubble_constant: HubbleConstant = 67.9
    calibration: CalibrationErrors = {}


class Model:
    """A sum of components.

    Parameters
    ----------
    components
        One `Component`, or several with names, which then prefix their parameters' names.
    lmax
        Where the skies are cut off. By default, at the store's.
    reference_frequency
        The frequency in Hz at which each epsilon is the sky-integrated Ω_GW.
    hubble_constant
        H₀ in km/s/Mpc.
    calibration
        For each baseline named, the fractional 1σ error of its calibration, to be integrated out.
        Beside a random sky it is sampled instead, as a parameter such as `calibration_H1L1`.
    """

    def __init__(
        self,
        components: Component | Sequence[Component],
        *,
        lmax: int | None = None,
        reference_frequency: float = 25.0,
        hubble_constant: float = 67.9,
        calibration: Mapping[str, float] | None = None,
    ) -> None:
        settings = _ModelSettings.of(
            {
                "lmax": lmax,
                "reference_frequency": reference_frequency,
                "hubble_constant": hubble_constant,
                "calibration": calibration or {},
            }
        )
        self.lmax = settings.lmax
        self.reference_frequency = settings.reference_frequency
        self.hubble_constant = settings.hubble_constant
        self.calibration: dict[str, float] = settings.calibration
        self._signals = as_signals(
            [components] if isinstance(components, Component) else components
        )
        self._overrides: dict[str, Parameter] = {}
        _check_circular(self)
        _check_random_skies(self)
        _check_breaks(self)
        _check_priors(self)

    @classmethod
    def read(cls, path: PathLike) -> "Model":
        """Read a model file. Files that it names are found relative to it."""
        table = read_toml(path, "model file")
        with context(path):
            return parse_model(table, Path(path).expanduser().parent)

    def priors(self) -> Any:
        """Return a `bilby.core.prior.PriorDict` of the parameters that have priors.

        If some depend on others it is a `ConditionalPriorDict`, which also holds any fixed
        parameter that a condition needs.
        """
        from bilby.core.prior import ConditionalPriorDict, PriorDict

        priors, parameters = _stated_priors(self), parameters_of(self)
        if not (groups := dependent_groups(parameters)):
            return PriorDict(priors)
        needed = {k: v for k, v in fixed_values(self).items() if k in interdependent(parameters)}
        # Bilby hands out a joint prior's values in the order of the keys.
        in_order = {name: priors.pop(name) for group in groups for name in group}
        return ConditionalPriorDict(needed | priors | in_order)

    def __repr__(self) -> str:
        return f"Model({describe_model(self)})"


ModelLike = Model | PathLike


def as_model(model: ModelLike) -> Model:
    if not isinstance(model, Model | str | os.PathLike):
        raise StochpeError(f"Expected a stochpe.Model or a model file, not {model!r:.60}.")
    return model if isinstance(model, Model) else Model.read(model)


def parse_model(table: object, folder: Path) -> Model:
    """Build a model from a model file's table."""
    if not isinstance(table, Mapping):
        raise StochpeError(f"Expected a model's table, not {table!r:.60}.")
    settings = known_keys(table, ["component", *_ModelSettings.model_fields])
    tables = settings.pop("component", [])
    tables = [tables] if isinstance(tables, Mapping) else tables
    if not isinstance(tables, list) or not all(isinstance(one, Mapping) for one in tables):
        raise StochpeError("Begin each component with the line [[component]].")
    return Model([parse_component(one, folder) for one in tables], **settings)


def _check_circular(model: Model) -> None:
    for signal in model._signals:
        for name in () if signal.polarisation.varies else signal.polarisation.names.values():
            given = parameters_of(model)[name]
            if any(abs(getattr(given, end, given) or 0) > 1 for end in ("minimum", "maximum")):
                raise StochpeError(
                    f"{name} is a degree of circular polarisation, so it and its prior must lie "
                    "from -1 to 1."
                )


def _check_breaks(model: Model) -> None:
    for name in filter(None, (signal.break_name for signal in model._signals)):
        given = parameters_of(model)[name]
        if (share := share_outside(given, 0, math.inf)) > FAR_TAIL:
            found = f"has {share:.1%} of its prior below 0" if is_free(given) else f"is {given:g}"
            raise StochpeError(
                f"{name} {found}, but a frequency cannot be negative. Give it in Hz, not as a "
                "logarithm, and give a prior a minimum."
            )


def _check_priors(model: Model) -> None:
    parameters = parameters_of(model)
    for name, parameter in parameters.items():
        check_angle(name, parameter)
    dependent_groups(parameters)


def _check_random_skies(model: Model) -> None:
    parameters = parameters_of(model)
    for signal in random_signals(model):
        amplitude = parameters[signal.amplitude_name]
        if (getattr(amplitude, "minimum", amplitude) or 0) < 0:
            raise StochpeError(
                f"{signal.amplitude_name} may be negative, but a random sky's C_l is its square. "
                "Keep it from 0 up."
            )
        if model.lmax is not None:
            check_extent(signal, model.lmax)
            signal.require_reach(model.lmax)


def check_extent(signal: Signal, lmax: int) -> None:
    if (highest := signal.highest_ell(lmax)) > MAX_FIELD_LMAX:
        raise StochpeError(
            f"A random sky can go to l = {MAX_FIELD_LMAX}, and {signal.sky_name} would go to "
            f"{highest}. Lower lmax in the model{', or highest_ell' * (not signal.is_shot_noise)}."
        )


def with_signals(model: Model, signals: Sequence[Signal]) -> Model:
    changed = copy.copy(model)
    changed._signals = list(signals)
    return changed


def with_values(model: Model, values: Mapping[str, Parameter]) -> Model:
    """Return the model with these parameters changed. None leaves one to a sampler."""
    changed = copy.copy(model)
    changed._overrides = {**model._overrides, **values}
    return changed


def magnetic_alone(model: Model) -> Model | None:
    """Return just the magnetic noise of a model that has gravitational waves too."""
    signals, parameters = [one for one in model._signals if one.magnetic], parameters_of(model)
    if len(signals) in (0, len(model._signals)):
        return None
    own = {name: parameters[name] for one in signals for name in one.sky_parameter_names}
    return with_values(with_signals(model, signals), own)


def at_lmax(model: Model, lmax: int) -> Model:
    changed = copy.copy(model)
    changed.lmax = lmax
    return changed


def signals_of(model: Model) -> list[Signal]:
    return model._signals


def amplitude_names(model: Model) -> list[str]:
    return list(dict.fromkeys(signal.amplitude_name for signal in model._signals))


def random_signals(model: Model) -> list[Signal]:
    return [signal for signal in model._signals if signal.random_sky]


def lone_field(model: Model) -> str | None:
    """Return the ε of a field, a free one if there is any, that no shot noise shares."""
    signals, free = random_signals(model), free_names(model)
    shared = {signal.amplitude_name for signal in signals if signal.is_shot_noise}
    names = [signal.amplitude_name for signal in signals if signal.amplitude_name not in shared]
    return min(names, key=lambda name: name not in free, default=None)


def sampled_calibration(model: Model) -> dict[str, str]:
    """Return the parameter of each entry in the calibration table that has no closed form."""
    widths = model.calibration if random_signals(model) else {}
    return {
        key: "calibration_" + "".join(filter(str.isalnum, key)) for key in widths if widths[key]
    }


def parameters_of(model: Model) -> dict[str, Parameter]:
    found = {name: p for signal in model._signals for name, p in signal.parameters.items()}
    for key, name in sampled_calibration(model).items():
        found[name] = Gaussian(prior="gaussian", mu=1, sigma=model.calibration[key], minimum=0)
    return found | model._overrides


def _stated_priors(model: Model) -> dict[str, Any]:
    return {
        name: value.for_bilby(name) if isinstance(value, Prior) else value
        for name, value in parameters_of(model).items()
        if is_free(value)
    }


def marginal_priors(model: Model) -> Priors:
    """Return each free parameter's prior on its own, with any others that it has integrated out."""
    return marginals(_stated_priors(model), parameters_of(model))


def prior_samples(model: Model, count: int, ends: bool = False) -> list[dict[str, float]]:
    """Return values that are spread evenly through the prior, and if asked its two `ends`."""
    priors = _stated_priors(model)
    cube = unit_points(len(priors), count)
    if ends:
        cube[:2] = [[1e-4], [1 - 1e-4]]
    return draws_from(priors, parameters_of(model), cube)


def fixed_values(model: Model) -> dict[str, float]:
    return {name: p for name, p in parameters_of(model).items() if isinstance(p, float)}


def free_names(model: Model) -> list[str]:
    return [name for name, p in parameters_of(model).items() if not isinstance(p, float)]


def frequencies_of(model: Model, hertz: Floats) -> Frequencies:
    return Frequencies(hertz, model.reference_frequency)


def describe_model(model: Model) -> dict[str, Any]:
    """Return the model with its defaults filled in, laid out like a model file."""
    return {
        "lmax": model.lmax,
        "reference_frequency": model.reference_frequency,
        "hubble_constant": model.hubble_constant,
        "calibration": model.calibration,
        "component": [signal.describe() for signal in model._signals],
    }


def check_angle(name: str, parameter: Parameter) -> None:
    """Refuse a prior of Bilby's that is surely in radians."""
    if not name.endswith("_deg"):
        return
    unit = str(getattr(parameter, "unit", "")).lower()
    if is_bilbys(parameter, "Cosine", "Sine") or unit.startswith("rad"):
        raise StochpeError(
            f"{name} is in degrees, but Bilby's {type(parameter).__name__} prior is in radians. "
            'For any direction, use Uniform(0, 360) and {"prior": "cosine"}.'
        )

"""A model of the background, as a model file or a program states it.

`Model` is public, and so has few methods. The rest of the package asks about a model, and makes
changed copies of it, through the functions here.
"""

import copy
import datetime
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
from stochpe.options import as_json
from stochpe.physics.dates import year_of


def _flattened(table: object, store: str = "") -> object:
    """Turn {"o3": {"H1L1": x}} into {"o3:H1L1": x}. TOML nests at each dot of "o3.zarr" too."""
    if not isinstance(table, Mapping):
        return table
    flat: dict[object, object] = {}
    for key, value in table.items():
        if isinstance(value, Mapping):
            entries = _flattened(value, f"{store}.{key}" if store else str(key))
        else:
            entries = {f"{store}:{key}" if store else key: value}
        assert isinstance(entries, dict)
        if twice := flat.keys() & entries.keys():
            raise StochpeError(f"The calibration table has {twice.pop()} twice. Keep one entry.")
        flat |= entries
    return flat


def _checked_date(date: object) -> object:
    """Refuse what is no date. One of TOML's or Python's becomes text, which JSON can hold."""
    if isinstance(date, datetime.date):
        date = date.isoformat()
    if isinstance(date, str | int | float):
        year_of(date)
    return date


#: The fractional error of each baseline, "H1L1", or each store's baseline, "o3:H1L1".
CalibrationErrors = Annotated[
    dict[str, Annotated[float, pydantic.Field(ge=0, lt=1)]], pydantic.BeforeValidator(_flattened)
]
#: A day, a year or a GPS time.
StatedDate = Annotated[str | float, pydantic.BeforeValidator(_checked_date)]


class _ModelSettings(Settings):
    lmax: int | None = pydantic.Field(None, ge=0, le=MAX_LMAX)
    reference_frequency: pydantic.PositiveFloat = 25.0
    hubble_constant: HubbleConstant = 67.9
    calibration: CalibrationErrors = {}
    precess: bool = False
    date: StatedDate | None = None


class Model:
    """A background that is a sum of components, with a value or a prior for each parameter.

    Each component adds Ω_GW(f, n̂) ∝ epsilon × spectrum(f) × sky(n̂), scaled so that its epsilon is
    its Ω_GW at the reference frequency, integrated over the sky.

    Parameters
    ----------
    components : Component, or a sequence of them
        Several need names, which then prefix their parameters' names, as in `disc_epsilon`.
    lmax : int, optional
        Where the skies are cut off. By default, at the store's.
    reference_frequency : float, in Hz
        The frequency at which each epsilon is the sky-integrated Ω_GW.
    hubble_constant : float, in km/s/Mpc
        H₀, which relates Ω_GW to the strain's power.
    calibration : mapping of str to float, optional
        For each baseline named, the fractional 1σ error of its calibration, to be integrated out.
        Beside a random sky it is sampled instead, as a parameter such as `calibration_H1L1`. A key
        such as "o3:H1L1" gives the store o3.zarr an error and a factor of its own.
    precess : bool
        Take the skies as J2000, and turn them to the data's date. Results stay in J2000.
    date : str or float, optional
        The date for `precess`, in place of the data's own: "2019-10-01", 2019.75 or a GPS time.

    Attributes
    ----------
    lmax, reference_frequency, hubble_constant, calibration, precess, date
        As they were given. `calibration` is always a flat dictionary.

    Raises
    ------
    StochpeError
        If a setting, a prior or a file that a component names cannot be used.

    Examples
    --------
    >>> component = stochpe.Component(
    ...     sky="galactic-plane",
    ...     spectrum={"kind": "power-law", "alpha": 2 / 3},
    ...     epsilon={"prior": "log-uniform", "minimum": 1e-13, "maximum": 1e-5},
    ... )
    >>> model = stochpe.Model(component, lmax=7)
    """

    def __init__(
        self,
        components: Component | Sequence[Component],
        *,
        lmax: int | None = None,
        reference_frequency: float = 25.0,
        hubble_constant: float = 67.9,
        calibration: Mapping[str, float | Mapping[str, float]] | None = None,
        precess: bool = False,
        date: str | float | datetime.date | None = None,
    ) -> None:
        settings = _ModelSettings.of(
            {
                "lmax": lmax,
                "reference_frequency": reference_frequency,
                "hubble_constant": hubble_constant,
                "calibration": calibration or {},
                "precess": precess,
                "date": date,
            }
        )
        self.lmax = settings.lmax
        self.reference_frequency = settings.reference_frequency
        self.hubble_constant = settings.hubble_constant
        self.calibration: dict[str, float] = settings.calibration
        self.precess = settings.precess
        self.date = settings.date
        if self.date is not None and not self.precess:
            raise StochpeError("date is for precession. Add precess = true, or leave it out.")
        #: The data's own date, as a Julian year, once `at_equinox` has given it.
        self._equinox: float | None = None
        if isinstance(components, Component):
            components = [components]
        self._signals = as_signals(components)
        #: A copy of each component as it was stated, for the record of a result.
        self._stated = [as_json(vars(component)) for component in components]
        #: What `with_values` has put in place of the components' own parameters.
        self._overrides: dict[str, Parameter] = {}
        _check_circular(self)
        _check_random_skies(self)
        _check_breaks(self)
        _check_priors(self)
        _check_calibration(self)

    @classmethod
    def read(cls, path: PathLike) -> "Model":
        """Read a model file.

        Parameters
        ----------
        path : str or path
            A TOML file, with a `[[component]]` table for each component. Files that it names are
            found relative to it.

        Returns
        -------
        Model
        """
        table = read_toml(path, "model file")
        with context(path):
            return parse_model(table, Path(path).expanduser().parent)

    def priors(self) -> Any:
        """Return the priors, to give to one of Bilby's samplers beside a `Likelihood`.

        Returns
        -------
        bilby.core.prior.PriorDict
            The parameters that have priors, by their full names. If some depend on others it is a
            `ConditionalPriorDict`, which also holds any fixed parameter that a condition needs.
        """
        from bilby.core.prior import ConditionalPriorDict, PriorDict

        priors = _bilby_priors(self)
        parameters = parameters_of(self)
        groups = dependent_groups(parameters)
        if not groups:
            return PriorDict(priors)
        linked = interdependent(parameters)
        conditions = {name: value for name, value in fixed_values(self).items() if name in linked}
        # Bilby hands out a joint prior's values in the order of the keys.
        dependent = {name: priors.pop(name) for group in groups for name in group}
        return ConditionalPriorDict(conditions | priors | dependent)

    def __repr__(self) -> str:
        return f"Model({describe_model(self)})"


ModelLike = Model | PathLike


def as_model(model: ModelLike) -> Model:
    """Return a model as it is, or read it from a model file."""
    if not isinstance(model, Model | str | os.PathLike):
        raise StochpeError(f"Expected a stochpe.Model or a model file, not {model!r:.60}.")
    return model if isinstance(model, Model) else Model.read(model)


def parse_model(table: object, folder: Path) -> Model:
    """Build a model from a model file's table, whose files are found relative to `folder`."""
    if not isinstance(table, Mapping):
        raise StochpeError(f"Expected a model's table, not {table!r:.60}.")
    settings = known_keys(table, ["component", *_ModelSettings.model_fields])
    entries = settings.pop("component", [])
    if isinstance(entries, Mapping):  # written as [component]
        entries = [entries]
    if not isinstance(entries, list) or not all(isinstance(entry, Mapping) for entry in entries):
        raise StochpeError("Begin each component with the line [[component]].")
    return Model([parse_component(entry, folder) for entry in entries], **settings)


def describe_model(model: Model) -> dict[str, Any]:
    """Return the model with its defaults filled in, laid out like a model file."""
    equinox = None if awaits_date(model) else precessed_to(model)
    precession = {"precess": True, "date": model.date, "equinox": equinox}
    return {
        "lmax": model.lmax,
        "reference_frequency": model.reference_frequency,
        "hubble_constant": model.hubble_constant,
        "calibration": model.calibration,
        **(precession if model.precess else {}),
        "component": [signal.describe() for signal in model._signals],
    }


def model_table(model: Model) -> dict[str, Any]:
    """Return what `parse_model` makes the same model from, if it holds only plain data."""
    settings = {key: value for key, value in describe_model(model).items() if key != "equinox"}
    return settings | {"component": model._stated}


# Its components


def signals_of(model: Model) -> list[Signal]:
    return model._signals


def random_signals(model: Model) -> list[Signal]:
    """Return the components whose skies are random: Gaussian fields and shot noise."""
    return [signal for signal in model._signals if signal.random_sky]


def frequencies_of(model: Model, hertz: Floats) -> Frequencies:
    """Return some frequencies with the model's reference frequency beside them."""
    return Frequencies(hertz, model.reference_frequency)


def awaits_date(model: Model) -> bool:
    """Say whether a model is to be precessed to a date that only its data can give."""
    return model.precess and model.date is None and model._equinox is None


def precessed_to(model: Model) -> float | None:
    """Return the Julian year to which a model's skies are turned, or None if they are not."""
    assert not awaits_date(model), "`at_date_of` gives a model its data's date"
    if not model.precess:
        return None
    return model._equinox if model.date is None else year_of(model.date)


# Its parameters, by their full names


def parameters_of(model: Model) -> dict[str, Parameter]:
    """Return each parameter's number or prior, or None if it is left to the user's sampler."""
    parameters: dict[str, Parameter] = {}
    for signal in model._signals:
        parameters |= signal.parameters
    for key, name in sampled_calibration(model).items():
        error = model.calibration[key]
        parameters[name] = Gaussian(prior="gaussian", mu=1, sigma=error, minimum=0)
    return parameters | model._overrides


def fixed_values(model: Model) -> dict[str, float]:
    return {name: value for name, value in parameters_of(model).items() if isinstance(value, float)}


def free_names(model: Model) -> list[str]:
    """Return the parameters that are not fixed, whether or not they have priors."""
    return [name for name, value in parameters_of(model).items() if not isinstance(value, float)]


def amplitude_names(model: Model) -> list[str]:
    """Return each ε once, though components may share one."""
    return list(dict.fromkeys(signal.amplitude_name for signal in model._signals))


def lone_field(model: Model) -> str | None:
    """Return the ε of a field, a free one if there is any, that no shot noise shares."""
    signals = random_signals(model)
    shared = {signal.amplitude_name for signal in signals if signal.is_shot_noise}
    names = [signal.amplitude_name for signal in signals if signal.amplitude_name not in shared]
    free = free_names(model)
    return min(names, key=lambda name: name not in free, default=None)


def sampled_calibration(model: Model) -> dict[str, str]:
    """Return the parameter of each entry in the calibration table that has no closed form."""
    if not random_signals(model):
        return {}
    return {key: _calibration_name(key) for key, error in model.calibration.items() if error}


def _calibration_name(key: str) -> str:
    """Return "calibration_H1L1" for "H1-L1", and "calibration_o3_H1L1" for "o3.zarr:H1L1"."""
    store, _, baseline = key.rpartition(":")
    words = ["calibration", store.removesuffix(".zarr"), baseline]
    return "_".join("".join(filter(str.isalnum, word)) for word in words if word)


def marginal_priors(model: Model) -> Priors:
    """Return each free parameter's prior on its own, with any others that it has integrated out."""
    return marginals(_bilby_priors(model), parameters_of(model))


def prior_samples(model: Model, count: int, ends: bool = False) -> list[dict[str, float]]:
    """Return values that are spread evenly through the prior, and if asked its two `ends`."""
    priors = _bilby_priors(model)
    cube = unit_points(len(priors), count)
    if ends:
        cube[:2] = [[1e-4], [1 - 1e-4]]
    return draws_from(priors, parameters_of(model), cube)


def _bilby_priors(model: Model) -> dict[str, Any]:
    return {
        name: value.for_bilby(name) if isinstance(value, Prior) else value
        for name, value in parameters_of(model).items()
        if is_free(value)
    }


# Changed copies


def at_lmax(model: Model, lmax: int) -> Model:
    changed = copy.copy(model)
    changed.lmax = lmax
    return changed


def at_equinox(model: Model, year: float) -> Model:
    changed = copy.copy(model)
    changed._equinox = year
    return changed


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
    magnetic = [signal for signal in model._signals if signal.magnetic]
    if len(magnetic) in (0, len(model._signals)):
        return None
    # A coupling may take its value from a parameter of a component that is dropped.
    parameters = parameters_of(model)
    names = [name for signal in magnetic for name in signal.sky_parameter_names]
    return with_values(with_signals(model, magnetic), {name: parameters[name] for name in names})


# Refusals


def _check_circular(model: Model) -> None:
    """Refuse a constant Π beyond ±1. One that varies is checked when it is evaluated."""
    parameters = parameters_of(model)
    for signal in model._signals:
        if signal.polarisation.varies:
            continue
        for name in signal.polarisation.names.values():
            if any(abs(end) > 1 for end in _ends(parameters[name])):
                raise StochpeError(
                    f"{name} is a degree of circular polarisation, so it and its prior must lie "
                    "from -1 to 1."
                )


def _check_random_skies(model: Model) -> None:
    parameters = parameters_of(model)
    for signal in random_signals(model):
        lowest, _ = _ends(parameters[signal.amplitude_name])
        if lowest < 0:
            raise StochpeError(
                f"{signal.amplitude_name} may be negative, but a random sky's C_l is its square. "
                "Keep it from 0 up."
            )
        if model.lmax is not None:
            check_extent(signal, model.lmax)
            signal.require_reach(model.lmax)


def _ends(parameter: Parameter) -> tuple[float, float]:
    """Return the range of a prior or a number. What is not stated counts as 0."""
    if is_free(parameter):
        return parameter.minimum or 0, parameter.maximum or 0
    return parameter or 0, parameter or 0


def check_extent(signal: Signal, lmax: int) -> None:
    """Refuse a random sky that, cut at `lmax`, has too many modes."""
    highest = signal.highest_ell(lmax)
    if highest > MAX_FIELD_LMAX:
        remedy = "lmax in the model"
        if not signal.is_shot_noise:
            remedy += ", or highest_ell"
        raise StochpeError(
            f"A random sky can go to l = {MAX_FIELD_LMAX}, and {signal.sky_name} would go to "
            f"{highest}. Lower {remedy}."
        )


def _check_breaks(model: Model) -> None:
    parameters = parameters_of(model)
    names = [signal.break_name for signal in model._signals if signal.break_name]
    for name in names:
        given = parameters[name]
        share = share_outside(given, 0, math.inf)
        if share > FAR_TAIL:
            fault = f"has {share:.1%} of its prior below 0" if is_free(given) else f"is {given:g}"
            raise StochpeError(
                f"{name} {fault}, but a frequency cannot be negative. Give it in Hz, not as a "
                "logarithm, and give a prior a minimum."
            )


def _check_calibration(model: Model) -> None:
    """Refuse two entries whose sampled factors would be one parameter."""
    keys: dict[str, str] = {}
    for key, name in sampled_calibration(model).items():
        if keys.setdefault(name, key) != key:
            raise StochpeError(
                f"The calibration entries {keys[name]} and {key} would both be sampled as {name}. "
                "Keep one, or rename a store."
            )


def _check_priors(model: Model) -> None:
    parameters = parameters_of(model)
    for name, parameter in parameters.items():
        if name.endswith("_deg") and _is_in_radians(parameter):
            raise StochpeError(
                f"{name} is in degrees, but Bilby's {type(parameter).__name__} prior is in "
                'radians. For any direction, use Uniform(0, 360) and {"prior": "cosine"}.'
            )
    dependent_groups(parameters)  # which refuses those that cannot be drawn


def _is_in_radians(parameter: Parameter) -> bool:
    """Say whether it is a prior of Bilby's that is surely in radians."""
    unit = str(getattr(parameter, "unit", "")).lower()
    return is_bilbys(parameter, "Cosine", "Sine") or unit.startswith("rad")

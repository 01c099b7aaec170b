"""One component of a background: as a user states it, and checked and ready to evaluate.

P_ℓm(f) = s(f) P̄_ℓm(f),      with s ∝ Ω_GW(f) / f³ and P̄₀₀ = 1 at the reference frequency
"""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, fields, replace
from functools import cached_property, partial
from pathlib import Path
from typing import Any, Generic, TypeVar

import numpy as np

from stochpe.arrays import Complexes, Floats
from stochpe.errors import StochpeError
from stochpe.io.settings import choose, context, known_keys
from stochpe.models import skies
from stochpe.models.factors import FILE_KEYS, Factor, parse_sky, parse_spectrum
from stochpe.models.magnetic import MagneticNoise, parse_magnetic
from stochpe.models.priors import NAME, Parameter, describe_parameter, follow_ties, parse_parameter
from stochpe.models.random_skies import RandomSky, ShotNoise
from stochpe.models.skies import Contrast
from stochpe.models.spectra import KINKED
from stochpe.physics.harmonics import lmax_of, mode_count
from stochpe.physics.polarisation import Mode, Shares

#: Parameters' values, by their full names.
Values = Mapping[str, float]
KINDS: dict[str, Mode] = {"tensor": "tensor", "vector": "vector", "scalar": "scalar"}
#: Skies that have no power above some ℓ, so that no more of a store need be read.
_HIGHEST_ELL: dict[object, int] = {skies.isotropic: 0, skies.dipole: 1}
#: A sky that is a function of direction and frequency is projected at this many at once.
_FREQUENCIES_AT_ONCE = 128
_T = TypeVar("_T")


class Latest(Generic[_T]):
    """The last result of a function of the named values, which is kept until they change."""

    def __init__(self, names: Sequence[str]) -> None:
        self.names = names
        #: The named values of the latest call, which the function may use too.
        self.key: list[float] = []
        self._last: tuple[list[float], _T] | None = None

    def of(self, function: Callable[[Values], _T], values: Values) -> _T:
        self.key = key = [values[name] for name in self.names]
        if self._last is None or self._last[0] != key:
            self._last = key, function(values)
        return self._last[1]


@dataclass(frozen=True, kw_only=True)
class Component:
    """One part of a background: Ω_GW(f, n̂) ∝ epsilon × spectrum(f) × sky(n̂).

    A *value* is a number, a prior's table as in a model file, a Bilby prior, or the name of another
    parameter, whose value it then takes. One that is not given is left to your own sampler's
    priors.

    Parameters
    ----------
    sky, spectrum
        Each a kind's name, a function, or a dictionary that holds one of those as "kind" beside the
        values of its parameters.
    epsilon
        A value: Ω_GW at the model's reference frequency, integrated over the sky.
    name
        A letter from a to z, and then letters, digits and underscores. In a model of several
        components each needs one, which then prefixes its parameters' names.
    polarisation, polarization
        "tensor", which is the default, "vector" or "scalar".
    circular
        A tensor component's degree of circular polarisation: a value from −1 to 1, or a function of
        frequency that is given as a spectrum is.
    magnetic
        The magnetometers' file, or a dictionary of it and the couplings. It makes the component
        magnetic noise instead, which has none of the above but a name.
    """

    sky: Any = None
    spectrum: Any = None
    epsilon: Any = None
    name: str | None = None
    polarisation: str | None = None
    polarization: str | None = None
    circular: Any = 0.0
    magnetic: Any = None


def _constant(frequency: Floats, circular: float) -> float:
    return circular


@dataclass(frozen=True, eq=False)
class Polarisation:
    """A component's polarisation. A tensor one may have a degree Π of circular polarisation."""

    kind: Mode = "tensor"
    circular: Factor | None = None
    #: The full name of each of the latter's parameters.
    names: Mapping[str, str] = field(default_factory=dict)

    @classmethod
    def parse(cls, kind: object, circular: object) -> "Polarisation":
        mode = KINDS[choose(kind, KINDS, "polarisation")]
        given = circular.get("kind") if isinstance(circular, Mapping) else circular
        is_bilby_prior = hasattr(given, "rescale")
        if callable(given) and not is_bilby_prior:
            factor = parse_spectrum(circular)
        else:
            degree = parse_parameter(circular)
            if degree == 0:
                return cls(mode)
            factor = Factor(_constant, ("frequency",), {"circular": degree}, {})
        if mode != "tensor":
            raise StochpeError(f"Only a tensor component can be circular, and this is {mode}.")
        return cls(mode, factor)

    @property
    def parameters(self) -> dict[str, Parameter]:
        return self.circular.parameters if self.circular else {}

    @property
    def modes(self) -> tuple[Mode, ...]:
        return (self.kind, "circular") if self.circular else (self.kind,)

    @property
    def varies(self) -> bool:
        """Whether Π depends on frequency."""
        return self.circular is not None and self.circular.function is not _constant

    def shares(self, frequency: Floats, values: Mapping[str, float]) -> Shares:
        if self.circular is None:
            return {self.kind: 1.0}
        arguments = {name: values[full] for name, full in self.names.items()}
        degree = self.circular.function(frequency, **arguments)
        if np.shape(degree) not in ((), frequency.shape) or not np.all(np.abs(degree) <= 1):
            raise StochpeError("circular must lie from -1 to 1, at each frequency.")
        return {self.kind: 1.0, "circular": degree}

    def key(self, fixed: Mapping[str, float]) -> tuple[object, ...]:
        """Return what two components have in common only if they are always polarised alike."""
        values = (fixed.get(name, name) for name in self.names.values())
        return self.kind, self.circular and self.circular.function, *values

    def describe(self) -> dict[str, object]:
        described: dict[str, object] = {"polarisation": self.kind}
        if self.circular and self.varies:
            described["circular"] = self.circular.describe()
        elif self.circular:
            described["circular"] = describe_parameter(self.parameters["circular"])
        return described


TENSOR = Polarisation()


@dataclass(frozen=True, eq=False)
class Frequencies:
    """Where a component is wanted, and the reference frequency at which its epsilon is defined."""

    hertz: Floats
    reference: float

    @cached_property
    def with_reference(self) -> Floats:
        """Both in one array, so that a user's function may scale what it returns as it likes."""
        joined = np.append(self.hertz, self.reference)
        joined.flags.writeable = False
        return joined


@dataclass(frozen=True, eq=False)
class Signal:
    """A component whose settings have been checked. `values` holds parameters by full name."""

    name: str | None
    prefix: str
    epsilon: Parameter
    spectrum: Factor
    sky: Factor
    polarisation: Polarisation = TENSOR
    #: By its own name, each parameter that takes another's value, and that one's full name.
    ties: Mapping[str, str] = field(default_factory=dict)

    def full_name(self, name: str) -> str:
        """Return the name under which `values` holds one of its parameters."""
        return self.ties.get(name) or self.prefix + name

    @cached_property
    def amplitude_name(self) -> str:
        return self.full_name("epsilon")

    @property
    def direction_names(self) -> list[str]:
        return [self.full_name("ra_deg"), self.full_name("dec_deg")]

    @property
    def break_name(self) -> str | None:
        """The parameter that is the break of a built-in spectrum, if it has one."""
        has_break = self.spectrum.is_built_in and "break_frequency" in self.spectrum.parameters
        return self.full_name("break_frequency") if has_break else None

    @property
    def parameters(self) -> dict[str, Parameter]:
        """Those that it gives a number or a prior, or leaves open."""
        return {self.prefix + name: value for name, value in self.stated if name not in self.ties}

    @property
    def stated(self) -> list[tuple[str, Parameter]]:
        """All its parameters, by their own names."""
        tables = (self.spectrum.parameters, self.sky.parameters, self.polarisation.parameters)
        return [("epsilon", self.epsilon), *(item for table in tables for item in table.items())]

    @property
    def sky_parameter_names(self) -> list[str]:
        """The parameters on which its response depends: its sky's pattern, and its polarisation."""
        return [*self.pattern_parameter_names, *self.polarisation.names.values()]

    @property
    def pattern_parameter_names(self) -> list[str]:
        """Those of the pattern, which may include the spectrum's."""
        names = list(map(self.full_name, self.sky.parameters))
        if "spectrum" in self.sky.inputs:
            names += self.spectrum_parameter_names
        return names

    @property
    def spectrum_parameter_names(self) -> list[str]:
        return list(map(self.full_name, self.spectrum.parameters))

    @property
    def wave_parameter_names(self) -> list[str]:
        """Those of its spectrum and its polarisation, which hold in every direction."""
        return [*self.spectrum_parameter_names, *self.polarisation.names.values()]

    @property
    def shape_parameter_names(self) -> list[str]:
        """All but its amplitude, each once."""
        return list(dict.fromkeys([*self.spectrum_parameter_names, *self.sky_parameter_names]))

    @property
    def sky_name(self) -> str:
        return f"the sky of {self.name}" if self.name else "the model's sky"

    @property
    def random_sky(self) -> RandomSky | None:
        return self.sky.function if isinstance(self.sky.function, RandomSky) else None

    @property
    def is_shot_noise(self) -> bool:
        return isinstance(self.sky.function, ShotNoise)

    @property
    def sky_varies(self) -> bool:
        """Whether the sky, or its polarisation, depends on frequency."""
        return "frequency" in self.sky.inputs or self.polarisation.varies

    @property
    def magnetic(self) -> MagneticNoise | None:
        return self.sky.function if isinstance(self.sky.function, MagneticNoise) else None

    @property
    def has_real_sky(self) -> bool:
        """Whether it is one real sky at all frequencies. A user's coefficients need not be."""
        known = self.sky.is_built_in or isinstance(self.sky.function, Contrast)
        return not self.sky_varies and ("ra" in self.sky.inputs or known)

    @property
    def sky_has_own_features(self) -> bool:
        """Whether its sky or polarisation may change sharply with f where its spectrum does not."""
        is_tabulated_or_a_users = "frequency" in self.sky.inputs and not self.sky.is_built_in
        return is_tabulated_or_a_users or self.polarisation.varies

    def spectrum_key(self, fixed: Values) -> tuple[object, ...]:
        """Return what two components have in common only if their spectra are always the same."""
        values = (fixed.get(name, name) for name in self.spectrum_parameter_names)
        origin = self.spectrum.origin
        return origin.get("sha256", self.spectrum.function), origin.get("column"), *values

    def highest_ell(self, lmax: int) -> int:
        """Return the ℓ at which its sky ends, if it is cut at `lmax`."""
        if self.magnetic:
            return 0
        if self.random_sky and self.random_sky.highest_ell is not None:
            return min(lmax, self.random_sky.highest_ell)
        if self.sky.is_built_in:
            return min(lmax, _HIGHEST_ELL.get(self.sky.function, lmax))
        return lmax

    def reaches(self, lmax: int) -> bool:
        """Whether its sky has any power up to this ℓ."""
        return not self.random_sky or self.random_sky.lowest_ell <= lmax

    def require_reach(self, lmax: int) -> None:
        if not self.reaches(lmax):
            raise StochpeError(f"lmax is {lmax}, below all the power of {self.sky_name}. Raise it.")

    def angular_power(self, lmax: int, values: Values) -> Floats:
        """Return a random sky's C_ℓ / ε², from ℓ = 0 up."""
        return np.asarray(self.sky.function(lmax, **self.values_of(self.sky, values)))

    def shape(self, at: Frequencies, values: Values, at_reference: float = 1.0) -> Floats:
        """Return the spectrum, scaled to have this value at the reference frequency."""
        shape = self._spectrum(values, at.with_reference)
        unscaled = shape.item(-1)
        if not 0 < abs(unscaled) < math.inf:
            arguments = self.values_of(self.spectrum, values)
            where = "".join(f", with {name} = {value:g}" for name, value in arguments.items())
            raise StochpeError(
                f"The spectrum is {unscaled:g} at {at.reference:g} Hz{where}, so epsilon cannot "
                "be defined there. Set reference_frequency to where it has power, or narrow a "
                "prior."
            )
        return shape[:-1] * (at_reference / unscaled)

    def audited_shape(self, at: Frequencies, values: Values) -> Floats:
        """Return `shape`, or 1 for a spectrum whose only sharp feature is a known kink."""
        if self.spectrum.origin["kind"] in KINKED:
            return np.ones(at.hertz.size)
        return self.shape(at, values)

    def omega(self, at: Frequencies, values: Values) -> Floats:
        """Return Ω_GW(f), integrated over the sky."""
        return self.shape(at, values, values[self.amplitude_name])

    def harmonics(self, lmax: int, at: Frequencies, values: Values) -> Complexes:
        """Return P̄_ℓm, of shape (mode,) or (frequency, mode). It may stop short of `lmax`.

        P̄₀₀ is 1 at the reference frequency.
        """
        sky = np.asarray(self._sky(lmax, at.with_reference, values), np.complex128, order="C")
        count = sky.shape[-1] if sky.ndim else 0
        has_whole_degrees = count > 0 and count == mode_count(lmax_of(count))
        if sky.shape[:-1] not in ((), at.with_reference.shape) or not has_whole_degrees:
            raise StochpeError(
                f"The sky's function returned shape {sky.shape}. Return (lmax + 1)^2 coefficients, "
                "or one row of them for each frequency."
            )
        at_reference = sky if sky.ndim == 1 else sky[-1]
        monopole = at_reference[0].real
        if not (monopole > 1e-12 * abs(at_reference).max() and np.isfinite(sky.sum())):
            raise StochpeError(
                "The sky must be finite, with positive total power, as epsilon is that total."
            )
        at_frequencies = sky if sky.ndim == 1 else sky[:-1]
        return at_frequencies[..., : mode_count(lmax)] / monopole

    def describe(self) -> dict[str, Any]:
        name = {"name": self.name} if self.name else {}
        if self.magnetic:
            return name | {"magnetic": self.sky.describe()}
        return name | {
            "sky": self.sky.describe(),
            "spectrum": self.spectrum.describe(),
            "epsilon": describe_parameter(self.epsilon),
            **self.polarisation.describe(),
        }

    def values_of(self, factor: Factor, values: Values) -> dict[str, float]:
        """Return the arguments of its spectrum's or its sky's function."""
        return {name: values[self.full_name(name)] for name in factor.parameters}

    def _spectrum(self, values: Values, frequency: Floats) -> Floats:
        shape = np.asarray(
            self.spectrum.function(frequency, **self.values_of(self.spectrum, values))
        )
        if shape.shape != frequency.shape:
            if shape.ndim:
                raise StochpeError("The spectrum's function must return one value per frequency.")
            return np.full(frequency.shape, shape, dtype=np.float64)
        return shape

    def _sky(self, lmax: int, frequency: Floats, values: Values) -> Any:
        offered = {
            "lmax": lmax,
            "frequency": frequency,
            "spectrum": partial(self._spectrum, values),
        }
        arguments = {name: offered[name] for name in self.sky.inputs if name in offered}
        sky = partial(self.sky.function, **arguments, **self.values_of(self.sky, values))
        if "lmax" in arguments:
            return sky()

        def project(**more: Any) -> Complexes:
            return skies.from_brightness(lambda ra, dec: sky(ra=ra, dec=dec, **more), lmax)

        if "frequency" not in arguments:
            return project()
        batches = np.array_split(frequency, math.ceil(frequency.size / _FREQUENCIES_AT_ONCE))
        return np.concatenate([project(frequency=batch[:, None, None]) for batch in batches])


#: `Signal.shape`, or `Signal.audited_shape`.
ShapeOf = Callable[[Signal, Frequencies, Values], Floats]


def parse_component(table: Mapping[str, Any], folder: Path) -> Component:
    """Take a model file's table, whose files are found relative to `folder`."""

    def located(given: object, is_file: bool) -> object:
        if isinstance(given, Mapping):
            return {
                key: located(value, is_file or key.lower() in FILE_KEYS)
                for key, value in given.items()
            }
        if is_file and isinstance(given, str):
            return folder / Path(given).expanduser()
        return given

    settings = known_keys(table, [known.name for known in fields(Component)])
    for key in settings.keys() & {"sky", "spectrum", "magnetic"}:
        is_file = key == "magnetic" and isinstance(settings[key], str)
        settings[key] = located(settings[key], is_file)
    return Component(**settings)


def _signal(component: Component, prefix: str) -> Signal:
    if component.magnetic is not None:
        if replace(component, name=None, magnetic=None) != Component():
            raise StochpeError(
                "Magnetic noise has only a name beside it. Give it its own component."
            )
        with context("magnetic"):
            return Signal(component.name, prefix, 1.0, *parse_magnetic(component.magnetic))
    for key in ("sky", "spectrum"):
        if getattr(component, key) is None:
            raise StochpeError(f'A component has no {key}. Add {key} = {{ kind = "..." }}.')
    kinds = [kind for kind in (component.polarisation, component.polarization) if kind is not None]
    if len(kinds) > 1:
        raise StochpeError("The setting 'polarisation' is given twice. Keep one.")
    with context("epsilon"):
        epsilon = parse_parameter(component.epsilon)
    with context("spectrum"):
        spectrum = parse_spectrum(component.spectrum)
    with context("sky"):
        sky = parse_sky(component.sky)
    polarisation = Polarisation.parse(kinds[0] if kinds else "tensor", component.circular)
    return Signal(component.name, prefix, epsilon, spectrum, sky, polarisation)


def as_signals(components: Sequence[Component]) -> list[Signal]:
    """Check a model's components, and follow the ties between their parameters."""
    if not components:
        raise StochpeError("The model has no component. Add one, under [[component]].")
    several = len(components) > 1
    signals = []
    for number, component in enumerate(components, start=1):
        name = component.name
        with context(f"component {number}"):
            if (several or name is not None) and not NAME.fullmatch(str(name or "")):
                raise StochpeError(
                    "It needs a name of letters, digits and underscores, which starts with one of "
                    "the 26 letters from a to z, in either case."
                )
            signals.append(_signal(component, f"{name}_" if several else ""))
    names = [signal.prefix + name for signal in signals for name, _ in signal.stated]
    if repeated := sorted({name for name in names if names.count(name) > 1}):
        raise StochpeError(f"Two parameters are named {repeated[0]}. Rename one, or its component.")
    parameters: dict[str, Parameter] = {}
    for signal in signals:
        parameters |= signal.parameters
    sources = follow_ties(parameters, [signal.amplitude_name for signal in signals])
    return [_tied(signal, sources) for signal in signals]


def _tied(signal: Signal, sources: Mapping[str, str]) -> Signal:
    """`sources` names, for every parameter in the model, the one whose value it takes."""
    full_names = {name: sources[signal.prefix + name] for name, _ in signal.stated}
    ties = {name: full for name, full in full_names.items() if full != signal.prefix + name}
    names = {name: full_names[name] for name in signal.polarisation.parameters}
    return replace(signal, ties=ties, polarisation=replace(signal.polarisation, names=names))

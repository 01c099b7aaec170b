"""A component's two factors, its spectrum and its sky: a function, and its parameters' values.

A function's signature is its schema. To add a kind of sky, write the function and list it here.
"""

import inspect
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from stochpe.diagnostics.register import Caveat
from stochpe.errors import StochpeError
from stochpe.io import sky_files, spectrum_files
from stochpe.io.kept import checksum_of
from stochpe.io.settings import choose, context, known_keys
from stochpe.models import skies
from stochpe.models.fingerprint import fingerprint
from stochpe.models.priors import Parameter, describe_parameter, parse_parameter
from stochpe.models.random_skies import GaussianField, gaussian_field, shot_noise
from stochpe.models.skies import Contrast, read_contrast
from stochpe.models.spectra import SPECTRA

#: By their kind in a model. One that takes no `lmax` takes settings, and returns the sky.
SKIES: dict[str, Callable[..., Any]] = {
    "isotropic": skies.isotropic,
    "point": skies.point,
    "dipole": skies.dipole,
    "kinematic-dipole": skies.kinematic_dipole,
    "galactic-plane": skies.galactic_plane,
    "millisecond-pulsars": skies.pulsar_disc,
    "harmonics": sky_files.read_harmonics,
    "healpix": sky_files.read_healpix,
    "contrast": read_contrast,
    "gaussian-field": gaussian_field,
    "shot-noise": shot_noise,
}
#: The settings that name files.
FILE_KEYS = ("file", "mask")
_FROM_FILES = (sky_files.TabulatedSky, spectrum_files.TabulatedSpectrum, GaussianField)
#: Begins the kind of a function that the user gave.
_USERS = "Python: "
#: The arguments that stochpe fills in, where a sky's function has them.
_SKY_INPUTS = ("lmax", "ra", "dec", "frequency", "spectrum")


@dataclass(frozen=True, eq=False)
class Factor:
    """A spectrum or a sky, as a model states it."""

    function: Callable[..., Any]
    #: The arguments that stochpe fills in.
    inputs: tuple[str, ...]
    parameters: dict[str, Parameter]
    #: The kind, its settings, and the checksums of its files.
    origin: dict[str, Any]
    #: The doubts about its files.
    caveats: tuple[Caveat, ...] = ()

    @property
    def is_built_in(self) -> bool:
        """Whether it is one of stochpe's formulae, and no table or function of the user's."""
        return any(self.function is known for known in (*SPECTRA.values(), *SKIES.values()))

    def describe(self) -> dict[str, Any]:
        described = dict(self.origin)
        for name, parameter in self.parameters.items():
            described[name] = describe_parameter(parameter)
        if isinstance(self.function, Contrast):
            described["masked_fraction"] = self.function.masked
        if self.origin.get("kind", "").startswith(_USERS):
            described["fingerprint"] = fingerprint(self.function)
        return described


def parse_spectrum(given: Any) -> Factor:
    function, table, origin = _find_function(given, SPECTRA, "spectrum")
    arguments = _arguments(function)
    if not arguments:
        raise StochpeError("A spectrum's function takes the frequency first: f(frequency, ...).")
    return _bind(function, tuple(arguments)[:1], table, origin)


def parse_sky(given: Any) -> Factor:
    function, table, origin = _find_function(given, SKIES, "sky")
    inputs = tuple(name for name in _arguments(function) if name in _SKY_INPUTS)
    if set(inputs) - {"frequency", "spectrum"} not in ({"lmax"}, {"ra", "dec"}):
        raise StochpeError("A sky's function takes either ra and dec, or lmax, by those names.")
    return _bind(function, inputs, table, origin)


def _find_function(
    given: Any, kinds: Mapping[str, Callable[..., Any]], what: str
) -> tuple[Callable[..., Any], dict[str, Any], dict[str, Any]]:
    """Return the function, the settings that remain for its parameters, and its origin."""
    table = dict(given) if isinstance(given, Mapping) else {"kind": given}
    key = next((key for key in table if key.lower() == "kind"), None)
    if key is None:
        raise StochpeError(f'The {what} needs kind = "..." with one of: {", ".join(kinds)}.')
    kind = table.pop(key)
    if callable(kind):
        return kind, table, {"kind": _USERS + getattr(kind, "__qualname__", type(kind).__name__)}
    kind = choose(kind, kinds, f"{what} of kind")
    function = kinds[kind]
    if _arguments(function).keys() & {"frequency", "lmax"}:
        return function, table, {"kind": kind}

    # It takes settings, such as a file, and returns an object whose call takes the parameters.
    signature = inspect.signature(function, eval_str=True)
    parameters = _arguments(signature.return_annotation.__call__).keys() - {"self", *_SKY_INPUTS}
    table = known_keys(table, [*signature.parameters, *parameters])
    settings = {key: value for key, value in table.items() if key not in parameters}
    files = _files(settings, signature, f'The {what} "{kind}"')
    function = function(**settings | files)
    origin = {"kind": kind, **settings}
    for key, path in files.items():
        checksum = checksum_of(path)
        origin |= {key: str(path), f"{key}_sha256".removeprefix("file_"): checksum}
    return function, {key: table[key] for key in table if key in parameters}, origin


def _files(
    settings: Mapping[str, object], signature: inspect.Signature, owner: str
) -> dict[str, Path]:
    files = {}
    for key in filter(signature.parameters.__contains__, FILE_KEYS):
        path = settings.get(key)
        if isinstance(path, str | Path):
            files[key] = Path(path).expanduser().absolute()
        elif path is not None or signature.parameters[key].default is not None:
            raise StochpeError(f'{owner} needs {key} = "PATH".')
    return files


def _arguments(function: Callable[..., Any]) -> dict[str, Any]:
    """Return each named argument's default, or None."""
    return {
        name: None if argument.default is argument.empty else argument.default
        for name, argument in inspect.signature(function).parameters.items()
        if argument.kind not in (argument.VAR_POSITIONAL, argument.VAR_KEYWORD)
    }


def _bind(
    function: Callable[..., Any],
    inputs: tuple[str, ...],
    table: dict[str, Any],
    origin: dict[str, Any],
) -> Factor:
    # An argument whose default is no number, such as a table or a switch, is not a parameter.
    defaults = {
        name: default
        for name, default in _arguments(function).items()
        if name not in inputs and (default is None or type(default) in (int, float, np.float64))
    }
    parameters = {}
    for name, value in (defaults | known_keys(table, defaults)).items():
        with context(name):
            parameters[name] = parse_parameter(value)
    caveats = function.caveats if isinstance(function, _FROM_FILES) else ()
    return Factor(function, inputs, parameters, origin, caveats)

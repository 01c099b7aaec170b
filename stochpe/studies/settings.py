"""A study's set-up: the paper's by default, shrunk by `quick`, and changed by a settings file."""

import tomllib
from collections.abc import Mapping
from pathlib import Path
from typing import Annotated, Any

import pydantic

from stochpe.examples import example_text
from stochpe.io.settings import Settings, context, known_keys, read_toml
from stochpe.io.text import PathLike
from stochpe.limits import MAX_LMAX
from stochpe.models.model import Model, parse_model

Lmax = Annotated[int, pydantic.Field(ge=0, le=MAX_LMAX)]
Lmaxes = Annotated[list[Lmax], pydantic.Field(min_length=1)]
Numbers = Annotated[list[float], pydantic.Field(min_length=1)]
Amplitudes = Annotated[list[pydantic.PositiveFloat], pydantic.Field(min_length=1)]


class Priors(Settings):
    epsilon: dict[str, Any]
    alpha: dict[str, Any]


class Truth(Settings):
    epsilon: pydantic.NonNegativeFloat
    alpha: float


class Example(Settings):
    injection: Truth
    priors: Priors


class Recovery(Settings):
    detected: Example
    undetected: Example


class PP(Settings):
    injections: int = pydantic.Field(ge=2, le=100_000)
    lmax: Lmaxes
    priors: Priors


class IsotropicBias(Settings):
    injections: int = pydantic.Field(ge=2, le=100_000)
    lmax: Lmax


class SpectrumSelection(Settings):
    epsilon: Amplitudes
    alpha_1: float
    alpha_2: Numbers
    break_frequency: pydantic.PositiveFloat
    priors: Priors
    break_prior: Any


class SkySelection(Settings):
    epsilon: Amplitudes
    alpha: Numbers
    priors: Priors


class LmaxScan(Settings):
    epsilon: Amplitudes
    alpha: float
    highest_lmax: Lmax
    realisations: int = pydantic.Field(ge=2, le=10_000)
    priors: Priors


class Networks(Settings):
    injection: Truth
    network: dict[str, dict[str, Any]] = pydantic.Field(min_length=1)


class Pulsars(Settings):
    stores: list[str] = []
    highest_lmax: Lmax
    reference_frequency: pydantic.PositiveFloat
    sky: Any
    spectrum: Any
    epsilon: Any
    simulation: dict[str, Any]


class StudySettings(Settings):
    """The keys are explained in `examples/study.toml`, which holds the defaults."""

    sky: Any
    lmax: Lmax
    reference_frequency: pydantic.PositiveFloat
    hubble_constant: float
    sampler_options: dict[str, Any]
    simulation: dict[str, Any]
    recovery: Recovery
    pp: PP
    isotropic_bias: IsotropicBias
    spectrum_selection: SpectrumSelection
    sky_selection: SkySelection
    lmax_scan: LmaxScan
    networks: Networks
    pulsars: Pulsars


class Setup:
    """The settings, and the models that they make."""

    def __init__(self, given: PathLike | Mapping[str, Any] | None, quick: bool) -> None:
        table = tomllib.loads(example_text("study.toml"))
        if quick:
            table = _merged(table, tomllib.loads(example_text("study-quick.toml")))
        #: Where relative paths start from, and what a refusal calls the settings.
        self.folder = Path.cwd()
        self.where = "The study's settings"
        if given is not None and not isinstance(given, Mapping):
            self.folder = Path(given).expanduser().absolute().parent
            self.where = str(given)
            given = read_toml(given, "settings file")
        with context(self.where):
            self.settings = StudySettings.of(_merged(table, given or {}))

    def model(
        self, spectrum: object, epsilon: object, lmax: int, sky: object = None, **changed: float
    ) -> Model:
        """Return a model of one component. What is not given is the set-up's."""
        settings = self.settings
        component = {"sky": sky or settings.sky, "spectrum": spectrum, "epsilon": epsilon}
        table = {
            "component": [component],
            "lmax": lmax,
            "reference_frequency": settings.reference_frequency,
            "hubble_constant": settings.hubble_constant,
        }
        with context(self.where):
            return parse_model(table | changed, self.folder)

    def power_law(self, values: Priors | Truth, lmax: int, sky: object = None) -> Model:
        return self.model({"kind": "power-law", "alpha": values.alpha}, values.epsilon, lmax, sky)


def _merged(defaults: Mapping[str, Any], changes: Mapping[str, Any]) -> dict[str, Any]:
    """Change tables key by key. A prior, sky, spectrum or list of networks changes whole."""
    merged = dict(defaults)
    for key, value in changes.items():
        if key.lower().replace("-", "_") in defaults:
            [key] = known_keys({key: value}, defaults)
        default = defaults.get(key)
        if isinstance(default, Mapping) and isinstance(value, Mapping):
            changes_whole = key == "network" or "prior" in default or "kind" in default
            if not changes_whole:
                value = _merged(default, value)
        merged[key] = value
    return merged

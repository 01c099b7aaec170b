"""Components as a user states them, and their checking."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, fields, replace
from pathlib import Path
from typing import Any

from stochpe.errors import StochpeError
from stochpe.files.settings import context, known_keys
from stochpe.models.factors import FILE_KEYS, parse_sky, parse_spectrum
from stochpe.models.magnetic import parse_magnetic
from stochpe.models.polarisation import Polarisation
from stochpe.models.priors import NAME, parse_parameter
from stochpe.models.signal import Signal
from stochpe.models.ties import follow_ties


@dataclass(frozen=True, kw_only=True)
class Component:
    """One part of a background: Ω_GW(f, n̂) ∝ epsilon × spectrum(f) × sky(n̂).

    `sky` and `spectrum` are each a kind's name, a function, or a dictionary that holds one of those
    as "kind" beside the values of its parameters. A value is a number, a prior's table as in a
    model file, a Bilby prior, or the name of another parameter, whose value it then takes. One
    that is not given is left to your own sampler's priors.

    `polarisation`, or `polarization`, is "tensor", "vector" or "scalar". A tensor component's
    `circular` is a value from −1 to 1, or a function of frequency that is given as a spectrum is.
    `magnetic` makes it magnetic noise instead, which has none of the above but a name.
    """

    sky: Any = None
    spectrum: Any = None
    epsilon: Any = None
    name: str | None = None
    polarisation: str | None = None
    polarization: str | None = None
    circular: Any = 0.0
    magnetic: Any = None


def parse_component(table: Mapping[str, Any], folder: Path) -> Component:
    """Take a model file's table, whose files are found relative to `folder`."""

    def located(given: object, is_file: bool) -> object:
        if isinstance(given, Mapping):
            return {k: located(v, is_file or k.lower() in FILE_KEYS) for k, v in given.items()}
        return folder / Path(given).expanduser() if is_file and isinstance(given, str) else given

    settings = known_keys(table, [one.name for one in fields(Component)])
    for key in settings.keys() & {"sky", "spectrum", "magnetic"}:
        settings[key] = located(settings[key], key == "magnetic" and isinstance(settings[key], str))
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
    kinds = [one for one in (component.polarisation, component.polarization) if one is not None]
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
                raise StochpeError("It needs a name of letters, digits and underscores.")
            signals.append(_signal(component, f"{name}_" if several else ""))
    names = [signal.prefix + name for signal in signals for name, _ in signal.stated]
    if repeated := sorted({name for name in names if names.count(name) > 1}):
        raise StochpeError(f"Two parameters are named {repeated[0]}. Rename one, or its component.")
    parameters = {name: p for signal in signals for name, p in signal.parameters.items()}
    ends = follow_ties(parameters, [signal.amplitude_name for signal in signals])

    def tied(signal: Signal) -> Signal:
        full = {name: ends[signal.prefix + name] for name, _ in signal.stated}
        ties = {name: end for name, end in full.items() if end != signal.prefix + name}
        names = {name: full[name] for name in signal.polarisation.parameters}
        return replace(signal, ties=ties, polarisation=replace(signal.polarisation, names=names))

    return list(map(tied, signals))

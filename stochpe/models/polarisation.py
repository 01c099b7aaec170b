"""A component's polarisation. A tensor one may have a degree Π of circular polarisation."""

from collections.abc import Mapping
from dataclasses import dataclass, field

import numpy as np

from stochpe.arrays import Floats
from stochpe.errors import StochpeError
from stochpe.files.settings import choose
from stochpe.models.factors import Factor, parse_spectrum
from stochpe.models.priors import Parameter, describe_parameter, parse_parameter
from stochpe.physics.polarisation import Mode, Shares

KINDS: dict[str, Mode] = {"tensor": "tensor", "vector": "vector", "scalar": "scalar"}


def _constant(frequency: Floats, circular: float) -> float:
    return circular


@dataclass(frozen=True, eq=False)
class Polarisation:
    kind: Mode = "tensor"
    circular: Factor | None = None
    #: The full name of each of the latter's parameters.
    names: Mapping[str, str] = field(default_factory=dict)

    @classmethod
    def parse(cls, kind: object, circular: object) -> "Polarisation":
        mode = KINDS[choose(kind, KINDS, "polarisation")]
        given = circular.get("kind") if isinstance(circular, Mapping) else circular
        if callable(given) and not hasattr(given, "rescale"):
            factor = parse_spectrum(circular)
        elif (degree := parse_parameter(circular)) == 0:
            return cls(mode)
        else:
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
        own = {name: values[full] for name, full in self.names.items()}
        degree = self.circular.function(frequency, **own)
        if np.shape(degree) not in ((), frequency.shape) or not np.all(np.abs(degree) <= 1):
            raise StochpeError("circular must lie from -1 to 1, at each frequency.")
        return {self.kind: 1.0, "circular": degree}

    def key(self, fixed: Mapping[str, float]) -> tuple[object, ...]:
        """Return what two components have in common only if they are always polarised alike."""
        values = (fixed.get(name, name) for name in self.names.values())
        return self.kind, self.circular and self.circular.function, *values

    def describe(self) -> dict[str, object]:
        found: dict[str, object] = {"polarisation": self.kind}
        if self.circular and self.varies:
            found["circular"] = self.circular.describe()
        elif self.circular:
            found["circular"] = describe_parameter(self.parameters["circular"])
        return found


TENSOR = Polarisation()

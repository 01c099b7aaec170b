"""Parameters that change nothing, such as a factor that the normalisation of a spectrum cancels."""

from collections.abc import Collection, Sequence

import numpy as np

from stochpe.arrays import Complexes, Floats
from stochpe.caveats import Caveat
from stochpe.likelihood.filters import Filters
from stochpe.models.dependence import interdependent
from stochpe.models.model import frequencies_of, parameters_of, signals_of
from stochpe.models.responses import Response
from stochpe.models.signal import Signal, Values

#: How many samples are needed, and at how many of them each parameter takes all the others' values.
SAMPLES, _STARTS = 16, 3
_ROUNDING = 1e-10


def idle_parameters(filters: Filters, samples: Sequence[Values], least: int = 2) -> list[str]:
    """Return those that take `least` or more values among the samples, and to no effect."""
    model = filters.model
    acting = interdependent(parameters_of(model))
    used = set()
    for signal, response in zip(signals_of(model), filters.responses, strict=True):
        for name in signal.shape_parameter_names:
            if len({one[name] for one in samples}) < least or name in acting:
                continue
            used.add(name)
            if signal.magnetic or _acts(name, signal, response, filters, samples):
                acting.add(name)
    return sorted(used - acting)


def _acts(
    name: str, signal: Signal, response: Response, filters: Filters, samples: Sequence[Values]
) -> bool:
    for start in samples[:_STARTS]:
        before = _shapes(signal, response, filters, start)
        for other in reversed(samples):
            after = _shapes(signal, response, filters, {**start, name: other[name]})
            if not all(map(_same, before, after)):
                return True
    return False


def _shapes(
    signal: Signal, response: Response, filters: Filters, values: Values
) -> list[Floats | Complexes]:
    """Return a component's spectrum, polarisation and sky, as far as the data sees them."""
    at, lmax = filters.frequencies, int(min(response.degree, max(response.lmax, 1)))
    shares = signal.polarisation.shares(at.hertz, values)
    found = [signal.shape(at, values), *map(np.asarray, shares.values())]
    if signal.random_sky:
        return [*found, signal.angular_power(lmax, values)]
    few = frequencies_of(filters.model, filters.outputs[0].sample.frequency[::16])
    return [*found, signal.harmonics(lmax, few, values)]


def _same(one: Floats | Complexes, other: Floats | Complexes) -> bool:
    if one.shape != other.shape:
        return False
    # A sky's small coefficients have the rounding of its large ones. A spectrum's values do not.
    floor = _ROUNDING * abs(one).max() if np.iscomplexobj(one) else 0.0
    return bool(np.allclose(one, other, rtol=_ROUNDING, atol=floor))


def about_idle(names: Collection[str]) -> list[Caveat]:
    return [
        Caveat(
            f"{name}-has-no-effect",
            f"{name} has no effect on the signal, so its posterior is only its prior. A factor in "
            "a spectrum or a sky cancels, as epsilon alone sets the amplitude, and the data sees "
            "nothing beyond its band and lmax. Fix it, and do not quote it.",
        )
        for name in names
    ]

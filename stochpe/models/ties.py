"""Parameters that take another's value, which they name in place of a number or a prior."""

from collections.abc import Collection, Mapping

from stochpe.errors import StochpeError
from stochpe.files.settings import choose, context
from stochpe.models.priors import Parameter


def follow_ties(parameters: Mapping[str, Parameter], amplitudes: Collection[str]) -> dict[str, str]:
    """Return, for each parameter, the one at the end of its chain of names. That may be itself."""
    ends = {}
    for start in parameters:
        chain = [start]
        while isinstance(named := parameters[chain[-1]], str):
            with context(chain[-1]):
                chain.append(choose(named, parameters, "parameter"))
            if chain[-1] in chain[:-1]:
                raise StochpeError(
                    f"Parameters take their values from each other in a circle: "
                    f"{' = '.join(chain[chain.index(chain[-1]) :])}. Give one a number or a prior."
                )
        ends[start] = end = chain[-1]
        if (start in amplitudes) != (end in amplitudes):
            raise StochpeError(
                f"{start} takes the value of {end}, but only one of them is an epsilon. An "
                "amplitude shares its value only with another amplitude."
            )
    return ends

"""Warnings about comparing models, and scanning in ℓmax."""

from collections.abc import Mapping, Sequence

from stochpe.diagnostics.register import Caveat, WarningKind
from stochpe.diagnostics.residuals import OUTLYING_BINS, POOR_FIT, WRONG_WEIGHTS

#: A model that loses may well fit poorly, and what it leaves can look like lines or wrong weights.
_EXPECTED_OF_A_LOSER = {kind.code for kind in (POOR_FIT, WRONG_WEIGHTS, OUTLYING_BINS)}


def chief_caveats(caveats: Mapping[str, Sequence[Caveat]], best: str) -> list[Caveat]:
    """Return the best model's warnings, and one of each other kind that the others have.

    `caveats` has each model's, by its name. Two with the same code, but about different
    parameters, are of different kinds.
    """
    chief = [caveat.concerning(best) for caveat in caveats[best]]
    kinds = {(caveat.code, caveat.subject) for caveat in chief}
    for name, of_model in caveats.items():
        for caveat in of_model:
            kind = (caveat.code, caveat.subject)
            if kind not in kinds and caveat.code not in _EXPECTED_OF_A_LOSER:
                kinds.add(kind)
                chief.append(caveat.concerning(name))
    return chief


BEST_LMAX_AT_EDGE = WarningKind(
    "best-lmax-at-edge",
    "The best ℓmax is at the edge of a [scan](fitting.md#compare-and-scan-lmax), and ln B is still "
    "rising there. Scan further.",
)


def about_scan_edge(lmax: int, at_edge: bool, is_preferred: bool) -> list[Caveat]:
    """Warn if the best ℓmax is clearly preferred, and the model has more power beyond the scan."""
    if not (at_edge and is_preferred):
        return []
    return [
        BEST_LMAX_AT_EDGE(
            f"ln B is still rising at the edge of the scan, lmax {lmax}, so that is only a lower "
            "bound on the best lmax. Scan further, on a store with a higher lmax if need be."
        )
    ]

"""Reruns."""

from stochpe.diagnostics.register import Caveat, WarningKind

RERUN_DIFFERS = WarningKind(
    "rerun-differs",
    "A [rerun](review.md) gave other numbers than the first run, by more than rounding. A sampler "
    "may do so, within its errors, with other libraries or another processor. Otherwise find the "
    "cause before you use either.",
)


def differing_rerun(largest: str, same_versions: bool) -> Caveat:
    """`largest` says where the numbers differ most, and by how much."""
    remedy = (
        "The versions are the same, so look for an edit of the first result, or another processor."
        if same_versions
        else "Install the first run's versions to see whether they are the cause."
    )
    return RERUN_DIFFERS(f"This rerun does not give the first run's numbers: {largest}. {remedy}")

"""What a result says of its data, so that a reviewer can tell what went in."""

from collections.abc import Sequence
from typing import TypedDict

from stochpe.io.writing import digest
from stochpe.store.selection import BaselineData, Provenance


class DataFields(TypedDict):
    """The keys that every result's JSON has about its data."""

    data: list[Provenance]
    data_digest: str


def data_fields(data: Sequence[BaselineData]) -> DataFields:
    """Describe each baseline's data, and give one digest of it all, in whatever order it came."""
    described = [baseline.describe() for baseline in data]
    digests = sorted(baseline.get("digest", "") for baseline in described)
    return {"data": described, "data_digest": digest(digests)}

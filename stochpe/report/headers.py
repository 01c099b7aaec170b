"""The headers of FITS files."""

import json

from stochpe.display import as_ascii
from stochpe.report.tables import Summary

#: A keyword, its value, and perhaps a comment.
Card = tuple[str, str | float] | tuple[str, str | float, str]


def unit_cards(about: Summary) -> list[Card]:
    """Return what the values of Ω_GW in a map depend on."""
    return [
        ("FREF", about["reference_frequency"], "reference frequency in Hz"),
        ("H0", about["hubble_constant"], "km/s/Mpc"),
    ]


def provenance_cards(summary: Summary) -> list[Card]:
    """Return a result's warnings and its data's provenance."""
    warnings, data = summary["warnings"], summary["data"]
    return [
        ("NWARN", len(warnings)),
        *((f"WARN{number}", as_ascii(text)) for number, text in enumerate(warnings, start=1)),
        *((f"DATA{number}", json.dumps(one)) for number, one in enumerate(data, start=1)),
    ]

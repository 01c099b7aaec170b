"""Warnings about the tables, maps and lists that a user gives."""

from stochpe.diagnostics.register import Caveat, WarningKind

MAGNETIC_UNITS = WarningKind(
    "magnetic-units",
    "The title of a magnetic spectrum's column mentions a scale, which is not applied. Convert "
    "the column to plain M.",
)


def scaled_magnetic_column(file: object, title: str, scale: str) -> Caveat:
    return MAGNETIC_UNITS(
        f"The title '{title}' in {file} mentions {scale}, but the column is read as plain "
        "M. If it is scaled, the product of two kappas is wrong by as much: convert it."
    )

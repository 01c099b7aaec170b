"""Warnings about the tables, maps and lists that a user gives.

The readers in `stochpe.io` call these with plain values. A function named `about_...` tests its
values, and returns no warning if they are sound. The others only word what a reader has found.
"""

from collections.abc import Sequence

import numpy as np

from stochpe.arrays import Bools, Complexes, Floats
from stochpe.diagnostics.register import Caveat, WarningKind
from stochpe.physics.grid import Grid
from stochpe.physics.harmonics import lmax_of, modes

#: A list that removes more than this part of the data may be the opposite of what is needed.
_MOST_REMOVED = 0.5
#: No background's Ω is below this at its highest. A strain's power is.
_LEAST_OMEGA = 1e-35
#: Negative power below this part of the positive is taken for ringing.
_RINGING = 0.01
#: An over-density's mean is zero. One above this, and above a tenth of its rms, is doubted.
_LARGEST_MEAN = 0.02
#: Empty pixels are taken for a mask if they are over this part of the sky ...
_MANY_EMPTY = 0.01
#: ... and this many times as many as those with the next value, which would be one galaxy.
_STANDING_OUT = 10


# Notch and veto lists

BLANK_LIST = WarningKind(
    "blank-list",
    "A [notch or veto list](inputs.md#notch-and-veto-lists) is wholly blank, as a failed export "
    "leaves it, so it removes nothing. If that is right, put a comment in it.",
)


def about_empty_list(text: str, consequence: str) -> list[Caveat]:
    """Warn if the text of a list that has no rows has no comment or title either."""
    if text.strip():
        return []
    return [
        BLANK_LIST(
            f"{consequence}. It is wholly blank, as a failed export leaves it. If it is right, put "
            "a comment in it."
        )
    ]


UNREAD_COLUMN = WarningKind(
    "unread-column",
    "A [notch or veto list](inputs.md#notch-and-veto-lists) has further numbers or flags that "
    "were not read, or a veto whose start is no GPS time. The warning says what was used. If "
    "other columns choose or widen the intervals, apply them yourself.",
)


def unread_number(file: object, line: int, number: float, fate: str) -> Caveat:
    """`fate` is what happens to an interval: "notched" or "vetoed"."""
    return UNREAD_COLUMN(
        f"{file} has further columns of numbers or flags, which are not read: line {line} also "
        f"holds {number:.12g}. Every row is {fate} as its interval stands. If those columns choose "
        "or widen intervals, apply them yourself; if not, remove them."
    )


def veto_from_no_gps_time(file: object, line: int, start: float) -> Caveat:
    return UNREAD_COLUMN(
        f"{file}, line {line}, starts at {start:g}, which is no GPS time, so it vetoes all data "
        "before its end. If that is meant, start it at 0."
    )


MOSTLY_NOTCHED = WarningKind(
    "mostly-notched",
    "Wide notches remove over half of the bins. Be sure that the list names what to leave out, "
    "and not what to keep. To keep one range, use `--band`.",
)


def about_wide_notches(grid: Grid, notched: Bools) -> list[Caveat]:
    """Warn if wide notches take most of the bins, as a list of the bands to keep would."""
    share = notched.mean()
    if share <= _MOST_REMOVED:
        return []
    return [
        MOSTLY_NOTCHED(
            f"Wide notches remove {share:.0%} of the bins from {grid.start:g} to {grid.end:g} Hz. "
            "A notch list names what to leave out. If yours names what to keep, the result is "
            "from the bad bins alone. To keep one range, use --band."
        )
    ]


MOSTLY_VETOED = WarningKind(
    "mostly-vetoed",
    "The vetoes remove over half of the segments, and do not just cut one stretch out of the run. "
    "Be sure that the list names the times to leave out, and not the good ones.",
)


def about_vetoes(vetoed: Bools) -> list[Caveat]:
    """Warn if most segments, in order of time, are vetoed. To keep just one stretch is meant."""
    kept = np.flatnonzero(~vetoed)
    keeps_one_stretch = vetoed[0] and vetoed[-1] and kept[-1] - kept[0] + 1 == kept.size
    if vetoed.mean() <= _MOST_REMOVED or keeps_one_stretch:
        return []
    return [
        MOSTLY_VETOED(
            f"The vetoes remove {vetoed.mean():.0%} of the segments. A veto list names the times "
            "to leave out. If yours names the good times, as a list of science segments does, the "
            "result is from the bad ones alone: veto the gaps between them."
        )
    ]


# Tables of a spectrum

SPECTRUM_COLUMN = WarningKind(
    "spectrum-column",
    "A spectrum's column is not plain Ω: its [title](inputs.md#tables) names a strain, which was "
    "converted, or its heading or size suggests one, which was not. Check the conversion that the "
    "warning states, and title the column `Omega`, `S_h` or `h_c`.",
)


def strain_converted_to_omega(
    file: object, title: str, frequency_power: int, strain_power: int
) -> Caveat:
    strain = "its square" if strain_power == 2 else "it"
    return SPECTRUM_COLUMN(
        f"The column '{title}' of {file} is a strain and not Omega, so Omega is taken to go as "
        f"f^{frequency_power} times {strain}. If the column is Omega itself, the spectrum is "
        "wrong: title it Omega."
    )


def about_omega_column(file: object, omega: Floats, other_quantity: str | None) -> list[Caveat]:
    """Warn of a column that is read as Ω, if it is tiny or its heading names `other_quantity`."""
    if other_quantity:
        sign = f"its heading mentions '{other_quantity}'"
    elif 0 < omega.max() < _LEAST_OMEGA:
        sign = f"it is at most {omega.max():.1g}, as a strain's power is"
    else:
        return []
    return [
        SPECTRUM_COLUMN(
            f"The spectrum {file} is read as Omega, but {sign}. Omega goes as f^3 S_h, or f^2 "
            "h_c^2, so the slope may be far off. Title the columns f and Omega, S_h or h_c."
        )
    ]


POWER_COLUMN = WarningKind(
    "power-column",
    "The [title](inputs.md#tables) or heading of a table of C_ℓ says that its column has a factor, "
    "a root or a scale. Check the conversion that the warning states, or give C_ℓ itself under the "
    "titles `l` and `C_l`.",
)


def scaled_power_column(file: object, title: str, scale: str) -> Caveat:
    return POWER_COLUMN(
        f"The title '{title}' in {file} mentions {scale}, which is not applied. If the column is "
        "scaled, epsilon is wrong by the root of that: convert it."
    )


def column_converted_to_power(file: object, squared: bool, factor: str) -> Caveat:
    """C_ℓ is taken to be the column, which may have been `squared`, over any `factor`."""
    conversion = "its square" if squared else "it"
    if factor:
        conversion += f" over {factor}"
    return POWER_COLUMN(
        f"The heading of {file} says that its column is not plain C_l, so C_l is taken to be "
        f"{conversion}. If the column is C_l itself, the field is wrong: title the columns l and "
        "C_l."
    )


def factor_left_in_power(file: object) -> Caveat:
    return POWER_COLUMN(
        f"The heading of {file} mentions l(l+1), but its column is read as plain C_l. If it has "
        "that factor, the field is wrong. Title the columns l and C_l, or D_l."
    )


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


# Skies

SKY_COLUMN = WarningKind(
    "sky-column",
    "A [sky file](models.md#sky-files) has several columns or tables, and only the first was read. "
    "For a map, set `field` to confirm it or to choose another. Save harmonics one set to a file.",
)


def first_of_several_maps(file: object, column: int, name: str, all_columns: str) -> Caveat:
    return SKY_COLUMN(
        f"The sky is column {column} ({name}) of the first table in {file}, whose columns are "
        f"{all_columns}. Set field, to confirm it or to choose another."
    )


def about_sets_of_harmonics(file: object, set_count: int) -> list[Caveat]:
    if set_count <= 1:
        return []
    return [
        SKY_COLUMN(
            f"The sky is the first of the {set_count} sets of harmonics in {file}. Save the one "
            "that you mean alone, to be sure."
        )
    ]


NEGATIVE_SKY = WarningKind(
    "negative-sky",
    "A [sky file](models.md#sky-files) has negative power over part of the sky, or the `strength` "
    "of a dipole or a contrast can make it so. Give power itself, and keep the strength within "
    "the range that the warning states, unless you mean only to test it against zero.",
)


def about_negative_pixels(file: object, pixels: Floats) -> list[Caveat]:
    negative = -pixels[pixels < 0].sum()
    positive = pixels[pixels > 0].sum()
    if not (positive > 0 and negative > _RINGING * positive):
        return []
    return [
        NEGATIVE_SKY(
            f"The map {file} has negative power over {np.mean(pixels < 0):.0%} of the sky, which "
            f"cancels {negative / positive:.1%} of the rest. Epsilon is the net total, so it "
            "understates the power by as much. Give power itself: not a logarithm, and with 0 for "
            'missing data. A contrast is kind = "contrast".'
        )
    ]


def about_negative_harmonics(file: object, coefficients: Complexes) -> list[Caveat]:
    """Power that is nowhere negative has Σ_m |P_ℓm|² ≤ (2ℓ+1) P₀₀², with equality for a point."""
    ell, _ = modes(lmax_of(coefficients.size))
    rms = np.sqrt(np.bincount(ell, abs(coefficients) ** 2 / (2 * ell + 1)))
    if not 0 < 1.01 * rms[0] < rms.max():
        return []
    return [
        NEGATIVE_SKY(
            f"The harmonics in {file} have negative power over part of the sky: those of l = "
            f"{np.argmax(rms)} are {rms.max() / rms[0]:.3g} times the most that their monopole "
            "allows. Epsilon is the net total, so it understates the power. Give power itself, "
            "not a contrast."
        )
    ]


MASK_HEADER = WarningKind(
    "mask-header",
    "A [survey's mask](models.md#a-surveys-contrast) has no header, so its ordering or coordinates "
    "are taken from its map. Save it as FITS, or state them in the model.",
)


def about_mask_header(
    file: object, guessed: Sequence[str], ordering: str, coordinates: str
) -> list[Caveat]:
    """`guessed` are those of "ordering" and "coordinates" that neither mask nor model states."""
    if not guessed:
        return []
    return [
        MASK_HEADER(
            f"The mask {file} does not state its {' or '.join(guessed)}, and is taken to be "
            f"{ordering} and {coordinates}. If it is not, the wrong sky is masked. Save it as FITS "
            f"with healpy.write_map, or set {' and '.join(guessed)} to confirm it."
        )
    ]


UNMASKED_SKY = WarningKind(
    "unmasked-sky",
    "Many pixels of a [map of over-density](models.md#a-surveys-contrast) are exactly −1, which is "
    "read as sky with no sources. If the survey did not look there, give a mask, or set them "
    "to NaN.",
)
CONTRAST_MEAN = WarningKind(
    "contrast-mean",
    "The mean of a [map of over-density](models.md#a-surveys-contrast) is not zero, which changes "
    "what `strength` means. Give the density over its mean, less 1.",
)


def about_overdensity(file: object, seen: Floats) -> list[Caveat]:
    """Warn if the pixels that a survey sees, which are not all alike, are no over-density."""
    values, counts = np.unique(seen, return_counts=True)
    if values[0] == -1 and counts[0] > max(_MANY_EMPTY * seen.size, _STANDING_OUT * counts[1]):
        return [
            UNMASKED_SKY(
                f"{counts[0] / seen.size:.0%} of the map {file} is exactly -1, which is read as "
                "sky with no sources. If the survey did not look there, the fit is to its "
                "footprint. Give a mask, or set those pixels to NaN."
            )
        ]
    mean = seen.mean()
    if abs(mean) > max(_LARGEST_MEAN, seen.std() / 10):
        return [
            CONTRAST_MEAN(
                f"The map {file} has a mean of {mean:.3g} where it is not masked, but an "
                f"over-density has 0. The contrast of the sky is then 1 / (1 + {mean:.3g} "
                "strength) of what the strength says. Give density / its mean - 1."
            )
        ]
    return []

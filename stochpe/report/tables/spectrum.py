"""The tables of `spectrum`, and the words for its sky."""

import math
from collections.abc import Mapping, Sequence
from pathlib import Path

from stochpe.display import Text
from stochpe.report import numbers
from stochpe.report.prose import hubble_text
from stochpe.report.symbols import LMAX, OMEGA, SIGMA
from stochpe.report.tables import Summary, Table

#: A file's checksum is given to this many digits.
_CHECKSUM_DIGITS = 12


def _described_text(described: Summary) -> str:
    """Write a sky or a function as "point (ra_deg = 10, dec_deg = 20)", with no folder's name."""
    settings = []
    for key, value in described.items():
        if key == "kind" or value is None:
            continue
        if isinstance(value, Mapping):
            value = _described_text(value)
        elif isinstance(value, float):
            value = f"{value:.10g}"
        elif key in ("file", "mask"):
            value = Path(value).name
        elif key.endswith("sha256"):
            value = value[:_CHECKSUM_DIGITS]
        settings.append(f"{key} = {value}")
    return f"{described['kind']} ({', '.join(settings)})" if settings else described["kind"]


def sky_text(summary: Summary) -> str:
    """Write a spectrum's sky, and say if it was precessed, where that matters."""
    text = _described_text(summary["sky"])
    if summary["equinox"] is None or summary["sky"]["kind"] == "isotropic":
        return text
    return f"{text} in J2000, precessed to {summary['equinox']:.2f}"


def polarised_text(described: Summary) -> str:
    """Write a polarisation, with any degree of circular polarisation."""
    kind: str = described["polarisation"]
    if "circular" not in described:
        return kind
    degree = described["circular"]
    degree = _described_text(degree) if isinstance(degree, Mapping) else f"{degree:.10g}"
    return f"{kind} with circular = {degree}"


def setting_text(summary: Summary) -> Text:
    """Say all that the numbers depend on, but for the data."""
    cut: Text = "no cut in the sky" if summary["exact_points"] else (LMAX, f" = {summary['lmax']}")
    return (
        f"The sky is {sky_text(summary)}, and the polarisation "
        f"{polarised_text(summary['polarisation'])}, with ",
        cut,
        ". ",
        OMEGA,
        " is integrated over the sky, for ",
        hubble_text(summary),
        ". Calibration is taken as exact.",
    )


def spectra_table(summary: Summary) -> Table:
    """Return a row for the sum of the baselines, and one for each of several."""
    rows: list[list[Text]] = [
        [
            " + ".join(spectrum["baselines"]),
            f"{spectrum['bins']:,}",
            f"{spectrum['low']:.9g} to {spectrum['high']:.9g}",
            numbers.number(spectrum["least_sigma"]),
            numbers.fixed(spectrum["loudest_snr"], 1),
            f"{spectrum['loudest_frequency']:.9g}",
        ]
        for spectrum in summary["spectra"]
    ]
    header: list[Text] = [
        "Baselines",
        "Bins",
        "Band [Hz]",
        ("Least ", SIGMA),
        "Loudest SNR",
        "At [Hz]",
    ]
    caption = (
        f"The spectra, in bins of {summary['bin_width']:g} Hz. A bin's SNR is its ",
        OMEGA,
        " over its ",
        SIGMA,
        ", and the loudest is the furthest from zero.",
    )
    records = [
        {**spectrum, "baselines": " ".join(spectrum["baselines"])}
        for spectrum in summary["spectra"]
    ]
    return Table(header, rows, caption, records)


def bands_table(summary: Summary) -> Table:
    rows: list[list[Text]] = [
        [
            f"{band['low']:.9g} to {band['high']:.9g}",
            f"{band['bins']:,}",
            numbers.with_error(band["omega"], band["sigma"]),
            _limit_text(band["upper_limit_95"], band["sigma"]),
        ]
        for band in summary["bands"]
    ]
    caption = (
        "Each band's ",
        OMEGA,
        ", which is taken as constant within it. The limit has a prior that is flat from zero up.",
    )
    return Table(["Band [Hz]", "Bins", OMEGA, "95% limit"], rows, caption, summary["bands"])


def _limit_text(limit: float, sigma: float) -> Text:
    """Two digits of a detection's limit might round it to below the estimate."""
    further_digits = math.floor(math.log10(limit / sigma))
    if further_digits < 1:
        return numbers.below(limit)
    return "< ", numbers.number(limit, 2 + further_digits)


def files_table(names: Sequence[str], summary: Summary) -> Table:
    """Say which file has which of the summary's `spectra`."""
    rows = [
        [name, " + ".join(spectrum["baselines"])]
        for name, spectrum in zip(names, summary["spectra"], strict=True)
    ]
    caption = (
        "Every bin, to be refitted. For this sky, a spectrum W(f) has a log likelihood ratio that "
        "is the sum over the rows of W (omega - W/2) / sigma^2."
    )
    return Table(["File", "Baselines"], rows, caption)

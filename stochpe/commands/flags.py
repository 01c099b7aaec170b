"""The options that several commands share. One that a single command has is in its signature."""

from collections.abc import Mapping
from pathlib import Path
from typing import Annotated, Any

from stochpe.io.exclusions import FileLists
from stochpe.io.text import PathLike
from stochpe.models.model import CalibrationErrors, ModelLike, StatedDate
from stochpe.options import REQUIRED, Flag, Syntax
from stochpe.physics import grid
from stochpe.store import read

# What is read, and what is written.

#: A bare flag, since its Python type would make every command import the input formats.
INPUTS = Flag(
    "INPUT",
    "Files, folders or quoted patterns. Formats are recognised from their content.",
    Syntax.FILE,
    typed=list[str],
    positional=True,
)
Stores = Annotated[
    read.Stores,
    Flag("STORE", "Stores made by precompute.", Syntax.FILE, typed=list[Path], positional=True),
]
Store = Annotated[
    PathLike, Flag("STORE", "A store made by precompute.", Syntax.FILE, positional=True)
]
Model = Annotated[ModelLike, Flag("FILE", "The model file.", Syntax.FILE)]


def out_folder(default: Any = REQUIRED) -> Flag:
    """Return the flag of a folder of results, given the command line's default for it."""
    return Flag("DIR", "The folder for the results.", Syntax.FILE, default=default)


OutFolder = Annotated[PathLike | None, out_folder()]
OutStore = Annotated[PathLike, Flag("STORE", "The store to write.", Syntax.FILE)]
OutZarr = Annotated[PathLike, Flag("ZARR", "The Zarr directory to write.", Syntax.FILE)]
Force = Annotated[bool, Flag("", "Replace the output, or an unfinished job with other settings.")]
Lmax = Annotated[int, Flag("N", "The highest l. It serves every lower one too.")]

# Where the work is done.


def workers(default: str) -> Flag:
    """Return the flag of a local cluster's size, given the words for its default."""
    text = f"Start this many local workers. [default: {default}]"
    return Flag("N", text, in_jobs=False, in_reports=False)


Workers = Annotated[int | None, workers("one a core, up to 8")]
Scheduler = Annotated[
    Any,
    Flag(
        "ADDRESS_OR_FILE",
        "Use a Dask cluster that is running.",
        typed=str,
        in_jobs=False,
        in_reports=False,
    ),
]

# Which data is used.

Baselines = Annotated[
    str | list[str] | None,
    Flag(
        "H1L1,H1V1",
        "Use only these baselines.",
        Syntax.COMMAS,
        if_repeated="To use several, write them as H1L1,H1V1.",
    ),
]
Band = Annotated[grid.Band | None, Flag("LOW HIGH", "Use only this band, in Hz.")]
Notch = Annotated[
    FileLists,
    Flag("[H1L1=]FILE", "A notch list, for all baselines or one. Repeatable.", Syntax.NAMED_FILES),
]

# How inputs are read. `segments.source.InputOptions` gathers these, with the band and the notches.

Veto = Annotated[
    FileLists,
    Flag(
        "[H1=]FILE", "GPS intervals to leave out of unfolded data. Repeatable.", Syntax.NAMED_FILES
    ),
]
StationarityCut = Annotated[
    float | str | None,
    Flag(
        "X|off",
        "Drop SID or pygwb segments whose sigma changes by X. [default: 0.2]",
        typed=str,
        default=None,
    ),
]
SkipUnreadable = Annotated[bool, Flag("", "Leave out damaged files, and record which.")]
Baseline = Annotated[
    str | None, Flag("H1L1", "The detectors, in order, of files that do not name them.")
]
Window = Annotated[
    str | None, Flag("NAME", "The window, such as hann, of files that do not state it.")
]
Bias = Annotated[float | None, Flag("X", "The factor on sigma, for files that do not state it.")]
SegmentDuration = Annotated[
    float | None, Flag("SECONDS", "The segments' length, for files that do not state it.")
]
HubbleConstant = Annotated[
    float | None, Flag("H0", "The H0 in km/s/Mpc of isotropic spectra's units. [default: 67.9]")
]
Channel = Annotated[
    Mapping[str, str] | None,
    Flag(
        "ROLE=NAME",
        "A renamed frame channel: csd_real, csd_imag, csd, psd, local_psd or weight.",
        Syntax.PAIRS,
    ),
]
TrueBinTimes = Annotated[bool, Flag("", "Correct the drift of gwfolding's time stamps.")]

# Fits.

Engine = Annotated[
    str,
    Flag(
        "NAME",
        "dynesty does any model; quadrature does epsilon and one more parameter, fast. Or name any "
        "other nested sampler that Bilby has installed, such as ultranest.",
    ),
]
Seed = Annotated[int | None, Flag("N", "Makes the run repeat. [default: drawn]")]
SamplerOptions = Annotated[
    Mapping[str, Any] | None,
    Flag(
        "KEY=VALUE",
        "A setting of the sampler, such as nlive=500. Repeatable.",
        Syntax.TOML_PAIRS,
        spellings=("--sampler-option",),
    ),
]
#: A job gives each fit one worker, and a worker may start no processes.
Processes = Annotated[int, Flag("N", "How many processes the sampler uses.", in_jobs=False)]

# Maps and the radiometer.

Polarisation = Annotated[
    str | None,
    Flag(
        "tensor|vector|scalar",
        "That of --alpha. [default: tensor]",
        spellings=("--polarisation", "--polarization"),
    ),
]
Draws = Annotated[int, Flag("N", "Draws of noise for the p-values, or 0 for none.")]
Calibration = Annotated[
    CalibrationErrors | None,
    Flag(
        "[STORE:]H1L1=X",
        "A baseline's calibration error, in all stores or one, for the limits. Repeatable.",
        Syntax.PAIRS,
    ),
]
Precess = Annotated[bool, Flag("", "Take positions as J2000, and turn them to the data's date.")]
Date = Annotated[
    StatedDate | None,
    Flag("DATE", "For --precess, such as 2019-10-01. [default: the data's own]", typed=str),
]

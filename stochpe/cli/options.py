"""The arguments and flags that commands share."""

import tomllib
from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Option

from stochpe.cli.repeats import warn_dropped
from stochpe.errors import StochpeError

Inputs = Annotated[
    list[str],
    Argument(
        metavar="INPUT",
        help="Files, folders or quoted patterns. Formats are recognised from their content.",
    ),
]
Stores = Annotated[list[Path], Argument(metavar="STORE", help="Stores made by precompute.")]
Store = Annotated[Path, Argument(metavar="STORE", help="A store made by precompute.")]
OutStore = Annotated[Path, Option("--out", metavar="STORE", help="The store to write.")]
OutZarr = Annotated[Path, Option("--out", metavar="ZARR", help="The Zarr directory to write.")]
OutFolder = Annotated[Path, Option("--out", metavar="DIR", help="The folder for the results.")]
Force = Annotated[
    bool, Option("--force", help="Replace the output, or an unfinished job with other settings.")
]
Json = Annotated[bool, Option("--json", help="Print one JSON object instead of text.")]
Lmax = Annotated[int, Option(metavar="N", help="The highest l. It serves every lower one too.")]

Workers = Annotated[
    int | None,
    Option(metavar="N", help="Start this many local workers. [default: one a core, up to 8]"),
]
Scheduler = Annotated[
    str | None, Option(metavar="ADDRESS_OR_FILE", help="Use a Dask cluster that is running.")
]

Band = Annotated[
    tuple[float, float] | None, Option(metavar="LOW HIGH", help="Use only this band, in Hz.")
]
Notch = Annotated[
    list[str] | None,
    Option(metavar="[H1L1=]FILE", help="A notch list, for all baselines or one. Repeatable."),
]
Veto = Annotated[
    list[str] | None,
    Option(metavar="[H1=]FILE", help="GPS intervals to leave out of unfolded data. Repeatable."),
]
StationarityCut = Annotated[
    str | None,
    Option(
        metavar="X|off", help="Drop SID or pygwb segments whose sigma changes by X. [default: 0.2]"
    ),
]
SkipUnreadable = Annotated[
    bool, Option("--skip-unreadable", help="Leave out damaged files, and record which.")
]
Baseline = Annotated[
    str | None,
    Option(metavar="H1L1", help="The detectors, in order, of files that do not name them."),
]
Window = Annotated[
    str | None,
    Option(metavar="NAME", help="The window, such as hann, of files that do not state it."),
]
Bias = Annotated[
    float | None, Option(metavar="X", help="The factor on sigma, for files that do not state it.")
]
SegmentDuration = Annotated[
    float | None,
    Option(metavar="SECONDS", help="The segments' length, for files that do not state it."),
]
HubbleConstant = Annotated[
    float | None,
    Option(metavar="H0", help="The H0 in km/s/Mpc of isotropic spectra's units. [default: 67.9]"),
]
Channel = Annotated[
    list[str] | None,
    Option(
        metavar="ROLE=NAME",
        help="A renamed frame channel: csd_real, csd_imag, csd, psd, local_psd or weight.",
    ),
]
TrueBinTimes = Annotated[
    bool, Option("--true-bin-times", help="Correct the drift of gwfolding's time stamps.")
]

Model = Annotated[Path, Option("--model", metavar="FILE", help="The model file.")]
Polarisation = Annotated[
    str | None,
    Option(
        "--polarisation",
        "--polarization",
        metavar="tensor|vector|scalar",
        help="That of --alpha. [default: tensor]",
    ),
]
Baselines = Annotated[str | None, Option(metavar="H1L1,H1V1", help="Use only these baselines.")]
Engine = Annotated[
    str,
    Option(
        metavar="dynesty|quadrature",
        help="dynesty does any model; quadrature does epsilon and one more parameter, fast.",
    ),
]
Seed = Annotated[int | None, Option(metavar="N", help="Makes the run repeat. [default: drawn]")]
SamplerOption = Annotated[
    list[str] | None,
    Option(metavar="KEY=VALUE", help="A setting of dynesty, such as nlive=500. Repeatable."),
]
Processes = Annotated[int, Option(metavar="N", help="How many processes dynesty uses.")]

Draws = Annotated[int, Option(metavar="N", help="Draws of noise for the p-values, or 0 for none.")]
Calibration = Annotated[
    list[str] | None,
    Option(metavar="H1L1=X", help="A baseline's calibration error, for the limits. Repeatable."),
]


def given(arguments: dict[str, Any], *others: str) -> dict[str, Any]:
    """Return a command's arguments as the Python interface takes them, less those not given."""
    chosen = {
        name: value
        for name, value in arguments.items()
        if value is not None and name not in ("as_json", *others)
    }
    for name in chosen.keys() & {"channel", "calibration"}:
        chosen[name] = _pairs(chosen[name], f"--{name}")
    if "sampler_option" in chosen:
        pairs = _pairs(chosen.pop("sampler_option"), "--sampler-option")
        chosen["sampler_options"] = {key: _value(text) for key, text in pairs.items()}
    return chosen


def _pairs(items: list[str], flag: str) -> dict[str, str]:
    pairs: dict[str, str] = {}
    for item in items:
        if "=" not in item:
            raise StochpeError(f"{flag} {item} has no '='. Write it as {flag} NAME=VALUE.")
        key, value = (part.strip() for part in item.split("=", 1))
        if pairs.get(key, value) != value:
            warn_dropped(f"{flag} {key}", [pairs[key]], value)
        pairs[key] = value
    return pairs


def _value(text: str) -> object:
    """Read a number, list or table as TOML does, and anything else as text."""
    try:
        return tomllib.loads(f"value = {text}")["value"]
    except tomllib.TOMLDecodeError:
        return text

"""Commands that seek point sources."""

from pathlib import Path
from typing import Annotated

from typer import Option

import stochpe
from stochpe.cli import options as o
from stochpe.cli.printing import show
from stochpe.cli.startup import load_workers_early
from stochpe.report.tables.maps import candidates_table, sky_limits_table, spectra_peaks_table


def radiometer(
    stores: o.Stores,
    out: o.OutFolder,
    alpha: Annotated[
        list[float] | None, Option(metavar="X", help="The index of a power law. Repeatable.")
    ] = None,
    model: Annotated[
        list[Path] | None,
        Option(metavar="FILE", help="Or a model file with any fixed spectrum. Repeatable."),
    ] = None,
    polarisation: o.Polarisation = None,
    nside: Annotated[
        int | None,
        Option(metavar="N", help="The HEALPix resolution. [default: 32, or what the band needs]"),
    ] = None,
    calibration: o.Calibration = None,
    draws: o.Draws = 1000,
    seed: o.Seed = None,
    baselines: o.Baselines = None,
    band: o.Band = None,
    notch: o.Notch = None,
    as_json: o.Json = False,
) -> None:
    """Map a point source's SNR and limit, and judge the peak."""
    summary = stochpe.radiometer(**o.given(locals())).attrs
    show(summary, as_json, spectra_peaks_table(summary), sky_limits_table(summary), out=out)


def narrowband(
    stores: o.Stores,
    out: o.OutFolder,
    target: Annotated[
        str | None, Option(metavar="NAME", help='"Sco X-1", "SN 1987A" or "Galactic centre".')
    ] = None,
    direction: Annotated[
        tuple[float, float] | None, Option(metavar="RA_DEG DEC_DEG", help="Or any direction.")
    ] = None,
    all_sky: Annotated[bool, Option("--all-sky", help="Or every pixel.")] = False,
    nside: Annotated[
        int | None, Option(metavar="N", help="The pixels of --all-sky. [default: 16]")
    ] = None,
    neighbours: Annotated[
        int, Option(metavar="N", help="Add this many bins on each side to each bin.")
    ] = 0,
    spread: Annotated[
        float, Option(metavar="X", help="Add enough more to reach X times its frequency.")
    ] = 0.0,
    circular: Annotated[
        bool, Option("--circular", help="Assume circular polarisation, not any orientation.")
    ] = False,
    calibration: o.Calibration = None,
    draws: o.Draws = 1000,
    seed: o.Seed = None,
    workers: Annotated[
        int | None, Option(metavar="N", help="Start this many local workers. [default: none]")
    ] = None,
    scheduler: o.Scheduler = None,
    baselines: o.Baselines = None,
    band: o.Band = None,
    notch: o.Notch = None,
    as_json: o.Json = False,
) -> None:
    """Seek a line in every bin, and limit its h0."""
    if workers:
        load_workers_early(scheduler, "stochpe.searches.narrowband")
    summary = stochpe.narrowband(**o.given(locals())).attrs
    show(summary, as_json, candidates_table(summary), out=out)

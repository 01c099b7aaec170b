"""`narrowband`: the search for a line in any bin, from one direction or from every pixel."""

from contextlib import nullcontext
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Annotated, Any

import numpy as np
import pandas as pd
import pydantic
import xarray as xr

from stochpe.arrays import Bools
from stochpe.commands import end_of_checks, flags, output
from stochpe.commands.printing import Printout, printer_of
from stochpe.commands.summary import versions
from stochpe.diagnostics.models import about_direction
from stochpe.diagnostics.radiometer import (
    SIGNIFICANT,
    about_narrowband_losses,
    about_windows,
    flag_lines,
    list_candidates,
    require_all_orders,
)
from stochpe.diagnostics.register import warn, warning_fields
from stochpe.diagnostics.residuals import neighbour_correlation
from stochpe.diagnostics.survey import survey
from stochpe.errors import StochpeError
from stochpe.likelihood.filters import calibration_widths
from stochpe.limits import MAX_ALL_SKY_ESTIMATES, MAX_ALL_SKY_NSIDE, MAX_NEIGHBOURS, check_nside
from stochpe.log import progress
from stochpe.options import Flag, validated
from stochpe.physics.rings import Ring, healpix_rings
from stochpe.reduction.cluster import check_choice, connect
from stochpe.reduction.tasks import run_tasks
from stochpe.report.figures.narrowband import limit_figure, loudest_figure
from stochpe.report.figures.skies import sky_figure
from stochpe.report.page import RADIOMETER
from stochpe.report.repeat import Call
from stochpe.report.tables import Summary
from stochpe.report.tables.radiometer import candidates_table, strain_limits_table
from stochpe.report.writer import Report
from stochpe.searches.narrowband import (
    Directions,
    Loudest,
    Search,
    Trials,
    common_grid,
    declare,
    find_target,
    finish,
    search_block,
    snr_map,
)
from stochpe.searches.peaks import Draws
from stochpe.store.provenance import data_fields
from stochpe.store.selection import nothing_left, select_data, standing_caveats

_ZARR = "all-sky.zarr"
_USUAL_NSIDE = 16
#: By whether the polarisation is taken to be circular.
_PRIORS = {
    True: "flat in h0, for circular polarisation",
    False: "flat in h0, in the cosine of the inclination and in the polarisation angle",
}
_LEVEL = "Noise passes the dashed line, in any of the trials, with a chance of 0.05."


@validated
def narrowband(
    stores: flags.Stores,
    out: flags.OutFolder = None,
    *,
    target: Annotated[
        str | None,
        Flag("NAME", '"Sco X-1", "SN 1987A" or "Galactic centre".', runs_for_each=True),
    ] = None,
    direction: Annotated[
        tuple[float, float] | None, Flag("RA_DEG DEC_DEG", "Or any direction.", runs_for_each=True)
    ] = None,
    all_sky: Annotated[bool, Flag("", "Or every pixel.")] = False,
    nside: Annotated[int | None, Flag("N", "The pixels of --all-sky. [default: 16]")] = None,
    neighbours: Annotated[
        int,
        Flag("N", "Add this many bins on each side to each bin."),
        pydantic.Field(ge=0, le=MAX_NEIGHBOURS),
    ] = 0,
    spread: Annotated[
        float,
        Flag("X", "Add enough more to reach X times its frequency."),
        pydantic.Field(ge=0, le=0.1),
    ] = 0.0,
    circular: Annotated[
        bool, Flag("", "Assume circular polarisation, not any orientation.")
    ] = False,
    calibration: flags.Calibration = None,
    draws: flags.Draws = 1000,
    seed: flags.Seed = None,
    workers: Annotated[int | None, flags.workers("none")] = None,
    scheduler: flags.Scheduler = None,
    baselines: flags.Baselines = None,
    band: flags.Band = None,
    notch: flags.Notch = None,
) -> xr.Dataset:
    """Seek a line in every bin, and limit its strain amplitude h0.

    Parameters
    ----------
    stores, baselines, band, notch
        As for `Likelihood`. The stores need full resolution.
    out
        A folder for the report.
    target, direction, all_sky
        One of them: a name such as "Sco X-1", a right ascension and declination in degrees, or
        every pixel at `nside`, which is 16 by default.
    neighbours, spread
        Add to each bin this many on each side, and then enough more to reach ± `spread` times its
        frequency.
    circular
        Assume circular polarisation. By default the limits integrate over the source's orientation.
    calibration
        As for `Model`. It enters the limits only.
    draws, seed
        As for `radiometer`. With no draws, the p-values count all trials as independent.
    workers, scheduler
        As for `precompute`. With neither, the work is done in this process.

    Returns
    -------
    xarray.Dataset
        `strain_power`, `sigma`, `snr`, `h0_upper_limit_95` and `instrumental` at each `frequency`
        that has data. For the whole sky these are of the bin's loudest pixel, which is at `ra_deg`
        and `dec_deg`; all the pixels are in `out`. Its `attrs` are what `--json` prints.
    """
    call = Call.of(narrowband, locals())
    if [target is not None, direction is not None, all_sky].count(True) != 1:
        raise StochpeError("Give one of --target, --direction and --all-sky.")
    if nside is not None and not all_sky:
        raise StochpeError("--nside is for --all-sky. Leave it out.")
    source = None if target is None else find_target(target)
    noise = Draws.chosen(draws, seed)
    position = source[1:] if source else direction
    if position:
        place, rings = _one_direction(*position)
    else:
        nside = _USUAL_NSIDE if nside is None else nside
        check_nside(nside, MAX_ALL_SKY_NSIDE)
        place = None
        rings = healpix_rings(nside)
    data = select_data(stores, baselines=baselines, band=band, notch=notch)
    require_all_orders(data, "narrowband")
    widths = calibration_widths(data, calibration or {})
    search = Search(data, common_grid(data), rings, neighbours, spread, circular, widths, 0)
    _check_size(search)
    check_choice(workers, scheduler)
    end_of_checks()

    folder = None if out is None else output.prepare(out)
    surveys = list(filter(None, [survey(baseline, None) for baseline in data]))
    if not surveys:
        raise nothing_left()
    residuals = [surveyed.residual for surveyed in surveys]
    search = replace(search, correlation=neighbour_correlation(residuals))

    # The report is opened first, as the tasks write every pixel straight into its folder.
    summary: dict[str, Any] = {}
    with output.reporting(folder, call, summary) if folder else nullcontext() as report:
        root = report.path(_ZARR) if report and all_sky else None
        seal = declare(root, search) if root else {}
        loudest = _search_blocks(search, noise, root, workers, scheduler)
        has_data = np.isfinite(loudest.estimates.snr)
        if not has_data.any():
            raise nothing_left()

        tails = min(residual.norms.tails for residual in residuals)
        trials = Trials(search, int(has_data.sum()), loudest.samples, tails)
        flagged, line_caveats = flag_lines(search, surveys, loudest.alone, nside)
        top_frequency = float(search.grid.frequencies[has_data][-1])
        caveats = [
            *standing_caveats(data, None),
            *line_caveats,
            *about_narrowband_losses(search, top_frequency, nside, source),
            *about_windows(loudest.estimates.h0_upper_limit_95[has_data]),
        ]
        if direction:
            caveats += about_direction(*direction)
        warn(caveats)
        summary |= {
            "target": source.name if source else None,
            "direction": place,
            "nside": nside,
            "prior": _PRIORS[search.circular],
            "neighbours": search.neighbours,
            "spread": search.spread,
            "calibration": search.calibration,
            "neighbour_correlation": search.correlation,
            "trials": trials.count,
            "significant_snr": trials.snr_at(SIGNIFICANT),
            "candidates": list_candidates(search, loudest, flagged, trials),
            **noise.model_dump(),
            **data_fields(data),
            **warning_fields(caveats),
            "versions": versions(),
        }
        result = _as_dataset(search, loudest, flagged).isel(frequency=has_data)
        result = result.assign_attrs(summary)
        if root:
            finish(root, seal | loudest.seal, flagged, summary)
        if report:
            _write_report(report, result, search)
    return result


@printer_of(narrowband)
def _print(result: xr.Dataset, out: Path) -> Printout:
    return Printout(result.attrs, [candidates_table(result.attrs)], out)


def _one_direction(ra_deg: float, dec_deg: float) -> tuple[dict[str, float], list[Ring]]:
    """Return a direction as the summary gives it, and as a ring of one pixel."""
    if abs(dec_deg) > 90:
        raise StochpeError(f"The declination is {dec_deg:g}, but must be from -90 to 90.")
    ra_deg %= 360
    ring = Ring(np.radians(dec_deg), np.radians(ra_deg), 1)
    return {"ra_deg": ra_deg, "dec_deg": dec_deg}, [ring]


def _check_size(search: Search) -> None:
    widest = search.half_widths[-1]
    if widest > MAX_NEIGHBOURS:
        raise StochpeError(
            f"That combines {widest} bins on each side, and the limit is {MAX_NEIGHBOURS}. "
            "Lower --spread or --neighbours."
        )
    estimates = search.grid.count * sum(ring.size for ring in search.rings)
    if estimates > MAX_ALL_SKY_ESTIMATES:
        raise StochpeError(
            f"That is {estimates:,} estimates, and the limit is {MAX_ALL_SKY_ESTIMATES:,}. Lower "
            "--nside, or search the band in parts."
        )


def _search_blocks(
    search: Search, draws: Draws, root: Path | None, workers: int | None, scheduler: Any
) -> Loudest:
    """Search each block of bins, on a cluster if one is asked for."""
    tasks = [partial(search_block, search, bins, draws, root) for bins in search.blocks]
    if workers is not None or scheduler is not None:
        with connect(workers, scheduler, len(tasks)) as client:
            return Loudest.joined(run_tasks(client, "Searching", tasks, len(tasks), resumes=False))
    blocks = []
    with progress("Searching", len(tasks)) as advance:
        for task in tasks:
            blocks.append(task())
            advance()
    return Loudest.joined(blocks)


def _as_dataset(search: Search, loudest: Loudest, flagged: Bools) -> xr.Dataset:
    columns = loudest.estimates._asdict()
    if search.half_widths.any():
        has_data = np.isfinite(loudest.estimates.snr)
        columns["bins_combined"] = search.combined(has_data).astype(np.int64)
    if len(search.rings) > 1:
        sky = Directions(search.rings)
        columns["ra_deg"] = np.degrees(sky.ra)[loudest.pixel]
        columns["dec_deg"] = np.degrees(sky.dec)[loudest.pixel]
    columns["instrumental"] = flagged
    return xr.Dataset(
        {name: ("frequency", values) for name, values in columns.items()},
        {"frequency": ("frequency", search.grid.frequencies, {"units": "Hz"})},
    )


def _write_report(report: Report, result: xr.Dataset, search: Search) -> None:
    summary = report.summary
    report.cite(RADIOMETER)
    bins = result.to_dataframe().reset_index().astype({"instrumental": int})
    sound = bins[bins["instrumental"] == 0]
    if len(sound) == len(bins):
        del bins["instrumental"]
    if summary["nside"]:
        report.table("candidates", candidates_table(summary))
        plot = loudest_figure(result)._replace(numbers=bins)
        report.figure("loudest", plot, f"The loudest pixel of each bin. {_LEVEL}")
        _write_candidate(report, search)
    else:
        plot = limit_figure(result, search.grid.step)._replace(numbers=bins)
        report.figure("spectrum", plot, f"The limit and the SNR in each bin. {_LEVEL}")
        octaves = _by_octave(sound.dropna(subset="h0_upper_limit_95"))
        report.table("limits", strain_limits_table(octaves, summary))
        report.table("candidates", candidates_table(summary))


def _write_candidate(report: Report, search: Search) -> None:
    """Map the bin of the loudest candidate that is not instrumental, or else of the loudest."""
    best = min(report.summary["candidates"], key=lambda candidate: candidate["instrumental"])
    frequency = best["frequency"]
    pixels = snr_map(search, round((frequency - search.grid.start) / search.grid.step))
    path = report.healpix("candidate", pixels, "SNR", "", [("FREQ", frequency, "Hz")])
    kind = "line" if best["instrumental"] else "candidate"
    plot = sky_figure(pixels, f"The loudest {kind}, at {frequency:.9g} Hz", "SNR", best)
    report.figure("candidate", plot, f"The SNR in the bin of the loudest {kind}.", path)


def _by_octave(bins: pd.DataFrame) -> list[Summary]:
    """Summarise the limits in octaves, which start at 20, 40, 80 Hz and so on."""
    rows: list[Summary] = []
    for _, octave in bins.groupby(np.floor(np.log2(bins["frequency"] / 20))):
        limits = octave["h0_upper_limit_95"]
        rows.append(
            {
                "low": octave["frequency"].min(),
                "high": octave["frequency"].max(),
                "bins": len(octave),
                "least": limits.min(),
                "median": limits.median(),
                "greatest": limits.max(),
            }
        )
    return rows

"""The narrowband radiometer: a line in any bin, from one direction or from every pixel.

The tables and figures of the narrowband radiometer.
"""

from collections.abc import Mapping
from contextlib import ExitStack
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import pydantic
import xarray as xr

from stochpe.arrays import Bools
from stochpe.commands import output
from stochpe.commands.summary import versions
from stochpe.diagnostics.models import about_direction
from stochpe.diagnostics.radiometer import (
    SIGNIFICANT,
    about_lines,
    about_windows,
    flag_lines,
    list_candidates,
    require_all_orders,
)
from stochpe.diagnostics.register import warn
from stochpe.diagnostics.residuals import neighbour_correlation
from stochpe.diagnostics.survey import survey
from stochpe.errors import StochpeError
from stochpe.io.exclusions import FileLists
from stochpe.io.settings import Settings, spelling_forgiven
from stochpe.io.text import PathLike
from stochpe.likelihood.filters import calibration_widths
from stochpe.limits import MAX_ALL_SKY_ESTIMATES, MAX_ALL_SKY_NSIDE, MAX_NEIGHBOURS, check_nside
from stochpe.log import progress
from stochpe.models.model import CalibrationErrors
from stochpe.physics.grid import Band
from stochpe.physics.rings import Ring, healpix_rings
from stochpe.reduction.cluster import check_choice, connect
from stochpe.reduction.tasks import run_tasks
from stochpe.report.figures.data import limit_figure, loudest_figure
from stochpe.report.figures.skies import sky_figure
from stochpe.report.page import RADIOMETER
from stochpe.report.repeat import Call
from stochpe.report.tables import Summary
from stochpe.report.tables.maps import candidates_table, strain_limits_table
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
from stochpe.store.read import Stores
from stochpe.store.selection import nothing_left, select_data, standing_caveats

_ZARR, _USUAL_NSIDE = "all-sky.zarr", 16
_PRIORS = {
    True: "flat in h0, for circular polarisation",
    False: "flat in h0, in the cosine of the inclination and in the polarisation angle",
}


class Options(Settings):
    """The arguments of `narrowband`, but for its cluster. They are the keys of a job's table."""

    stores: Any
    out: Path | None = None
    target: str | None = None
    direction: tuple[float, float] | None = None
    all_sky: bool = False
    nside: int | None = None
    neighbours: int = pydantic.Field(0, ge=0, le=MAX_NEIGHBOURS)
    spread: float = pydantic.Field(0.0, ge=0, le=0.1)
    circular: bool = False
    calibration: CalibrationErrors | None = None
    draws: int = 1000
    seed: int | None = None
    baselines: str | list[str] | None = None
    band: Band | None = None
    notch: Any = None


class Plan:
    """Those, checked."""

    def __init__(self, own: Options) -> None:
        if (own.target is not None) + (own.direction is not None) + own.all_sky != 1:
            raise StochpeError("Give one of --target, --direction and --all-sky.")
        if own.nside is not None and not own.all_sky:
            raise StochpeError("--nside is for --all-sky. Leave it out.")
        self.target = None if own.target is None else find_target(own.target)
        self.draws, self.nside, self.direction = Draws.chosen(own.draws, own.seed), None, None
        if where := self.target[1:] if self.target else own.direction:
            if abs(where[1]) > 90:
                raise StochpeError(f"The declination is {where[1]:g}, but must be from -90 to 90.")
            self.direction = {"ra_deg": where[0] % 360, "dec_deg": where[1]}
            rings = [Ring(np.radians(where[1]), np.radians(where[0] % 360), 1)]
        else:
            self.nside = _USUAL_NSIDE if own.nside is None else own.nside
            check_nside(self.nside, MAX_ALL_SKY_NSIDE)
            rings = healpix_rings(self.nside)

        data = select_data(own.stores, baselines=own.baselines, band=own.band, notch=own.notch)
        require_all_orders(data, "narrowband")
        widths, grid = calibration_widths(data, own.calibration or {}), common_grid(data)
        self.search = Search(data, grid, rings, own.neighbours, own.spread, own.circular, widths, 0)
        if (widest := self.search.half_widths[-1]) > MAX_NEIGHBOURS:
            raise StochpeError(
                f"That combines {widest} bins on each side, and the limit is {MAX_NEIGHBOURS}. "
                "Lower --spread or --neighbours."
            )
        if (count := grid.count * sum(ring.size for ring in rings)) > MAX_ALL_SKY_ESTIMATES:
            raise StochpeError(
                f"That is {count:,} estimates, and the limit is {MAX_ALL_SKY_ESTIMATES:,}. Lower "
                "--nside, or search the band in parts."
            )


@spelling_forgiven
def narrowband(
    stores: Stores,
    out: PathLike | None = None,
    *,
    target: str | None = None,
    direction: tuple[float, float] | None = None,
    all_sky: bool = False,
    nside: int | None = None,
    neighbours: int = 0,
    spread: float = 0.0,
    circular: bool = False,
    calibration: Mapping[str, float] | None = None,
    draws: int = 1000,
    seed: int | None = None,
    workers: int | None = None,
    scheduler: Any = None,
    baselines: str | list[str] | None = None,
    band: Band | None = None,
    notch: FileLists = None,
) -> xr.Dataset:
    """Seek a line in every bin. The Dataset's `attrs` are what `--json` prints.

    It has `strain_power`, `sigma`, `snr`, `h0_upper_limit_95` and `instrumental` at each
    `frequency` that has data. For the whole sky these are of the bin's loudest pixel, which is at
    `ra_deg` and `dec_deg`; all the pixels are in `out`.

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
    """
    given = dict(locals())
    options = Options.of({key: given[key] for key in Options.model_fields})
    plan = Plan(options)
    check_choice(workers, scheduler)
    folder, data = None if out is None else output.prepare(out), plan.search.data
    if not (surveys := list(filter(None, (survey(one, None) for one in data)))):
        raise nothing_left()
    residuals = [one.residual for one in surveys]
    search = replace(plan.search, correlation=neighbour_correlation(residuals))
    summary: dict[str, Any] = {}
    with ExitStack() as stack:
        call = Call.of(narrowband, given)
        report = folder and stack.enter_context(output.reporting(folder, call, summary))
        root = report.path(_ZARR) if report and plan.nside else None
        seal = declare(root, search) if root else {}
        loudest = _run(search, plan.draws, root, workers, scheduler)
        if not (seen := np.isfinite(loudest.estimates.snr)).any():
            raise nothing_left()
        tails = min(one.norms.tails for one in residuals)
        trials = Trials(search, int(seen.sum()), loudest.samples, tails)
        flagged, faults = flag_lines(search, surveys, loudest.alone, plan.nside)
        top = float(search.grid.frequencies[seen][-1])
        losses = about_lines(search, top, plan.nside, plan.target)
        losses += about_windows(loudest.estimates.h0_upper_limit_95[seen])
        losses += about_direction(*options.direction) if options.direction else []
        summary |= {
            "target": plan.target and plan.target.name,
            "direction": plan.direction,
            "nside": plan.nside,
            "prior": _PRIORS[search.circular],
            "neighbours": search.neighbours,
            "spread": search.spread,
            "calibration": search.calibration,
            "neighbour_correlation": search.correlation,
            "trials": trials.count,
            "significant_snr": trials.snr_at(SIGNIFICANT),
            "candidates": list_candidates(search, loudest, flagged, trials),
            **plan.draws.model_dump(),
            "data": [one.describe() for one in data],
            "warnings": warn([*standing_caveats(data, None), *faults, *losses]),
            "versions": versions(),
        }
        found = _as_dataset(search, loudest, flagged).isel(frequency=seen).assign_attrs(summary)
        if root:
            finish(root, seal | loudest.seal, flagged, summary)
        if report:
            from stochpe.commands.narrowband import _write_report

            _write_report(report, found, search)
    return found


def _run(
    search: Search, draws: Draws, root: Path | None, workers: int | None, scheduler: Any
) -> Loudest:
    tasks = [partial(search_block, search, bins, draws, root) for bins in search.blocks]
    if workers is not None or scheduler is not None:
        with connect(workers, scheduler, len(tasks)) as client:
            return Loudest.joined(run_tasks(client, "Searching", tasks, len(tasks), resumes=False))
    found = []
    with progress("Searching", len(tasks)) as advance:
        for task in tasks:
            found.append(task())
            advance()
    return Loudest.joined(found)


def _as_dataset(search: Search, loudest: Loudest, flagged: Bools) -> xr.Dataset:
    columns = loudest.estimates._asdict()
    if search.half_widths.any():
        seen = np.isfinite(loudest.estimates.snr)
        columns["bins_combined"] = search.combined(seen).astype(np.int64)
    if len(search.rings) > 1:
        sky = Directions(search.rings)
        columns |= {"ra_deg": np.degrees(sky.ra), "dec_deg": np.degrees(sky.dec)}
        columns |= {name: columns[name][loudest.pixel] for name in ("ra_deg", "dec_deg")}
    columns["instrumental"] = flagged
    return xr.Dataset(
        {name: ("frequency", values) for name, values in columns.items()},
        {"frequency": ("frequency", search.grid.frequencies, {"units": "Hz"})},
    )


_LEVEL = "Noise passes the dashed line, in any of the trials, with a chance of 0.05."


def _write_report(report: Report, found: xr.Dataset, search: Search) -> None:
    summary = report.summary
    report.cite(RADIOMETER)
    bins = found.to_dataframe().reset_index().astype({"instrumental": int})
    sound = bins[bins["instrumental"] == 0]
    limited = sound.dropna(subset="h0_upper_limit_95")
    if len(sound) == len(bins):
        del bins["instrumental"]
    if not summary["nside"]:
        plot = limit_figure(found, search.grid.step)._replace(numbers=bins)
        report.figure("spectrum", plot, f"The limit and the SNR in each bin. {_LEVEL}")
        report.table("limits", strain_limits_table(_by_octave(limited), summary))
        report.table("candidates", candidates_table(summary))
        return

    report.table("candidates", candidates_table(summary))
    plot = loudest_figure(found)._replace(numbers=bins)
    report.figure("loudest", plot, f"The loudest pixel of each bin. {_LEVEL}")
    best = min(summary["candidates"], key=lambda one: one["instrumental"])
    pixels = snr_map(search, round((best["frequency"] - search.grid.start) / search.grid.step))
    path = report.healpix("candidate", pixels, "SNR", "", [("FREQ", best["frequency"], "Hz")])
    kind = "line" if best["instrumental"] else "candidate"
    plot = sky_figure(pixels, f"The loudest {kind}, at {best['frequency']:.9g} Hz", "SNR", best)
    report.figure("candidate", plot, f"The SNR in the bin of the loudest {kind}.", path)


def _by_octave(bins: pd.DataFrame) -> list[Summary]:
    """Summarise the limits in octaves, which start at 20, 40, 80 Hz and so on."""
    return [
        {
            "low": band["frequency"].min(),
            "high": band["frequency"].max(),
            "bins": len(band),
            "least": (limits := band["h0_upper_limit_95"]).min(),
            "median": limits.median(),
            "greatest": limits.max(),
        }
        for _, band in bins.groupby(np.floor(np.log2(bins["frequency"] / 20)))
    ]

"""`narrowband`: the search for a line in any bin, from some targets or from every pixel."""

from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Annotated, Any, TypedDict

import numpy as np
import pydantic
import xarray as xr

from stochpe.arrays import Bools, Floats
from stochpe.commands import end_of_checks, flags, output, pointing
from stochpe.commands.narrowband_report import write_report
from stochpe.commands.printing import Printout, printer_of
from stochpe.diagnostics.radiometer import (
    about_narrowband_losses,
    about_nests,
    about_windows,
    flag_lines,
    require_all_orders,
)
from stochpe.diagnostics.register import warn, warning_fields
from stochpe.diagnostics.residuals import neighbour_correlation
from stochpe.diagnostics.survey import Survey, survey
from stochpe.errors import StochpeError
from stochpe.io.ownership import unfinished_job, workspace
from stochpe.likelihood.calibration import calibration_of
from stochpe.limits import (
    MAX_ALL_SKY_ESTIMATES,
    MAX_ALL_SKY_NSIDE,
    MAX_NEIGHBOURS,
    MAX_TARGET_ESTIMATES,
    check_nside,
)
from stochpe.log import logger, progress
from stochpe.options import Flag, validated
from stochpe.reduction.cluster import check_choice, connect
from stochpe.reduction.tasks import run_tasks
from stochpe.report.repeat import Call, versions
from stochpe.report.tables.radiometer import candidates_table, loudest_by_target_table
from stochpe.report.writer import Report
from stochpe.searches.narrowband import Directions, Estimates, Search
from stochpe.searches.narrowband_blocks import AllSkyFiles, Loudest, search_block
from stochpe.searches.nesting import nests_of
from stochpe.searches.peaks import Draws
from stochpe.searches.targets import Direction
from stochpe.searches.trials import SIGNIFICANT, Candidate, Trials, list_candidates
from stochpe.store.dates import equinox_of
from stochpe.store.provenance import data_fields
from stochpe.store.selection import nothing_left, select_data, standing_caveats

_ZARR = "all-sky.zarr"
#: With ".partial", the folder in which an all-sky search keeps its work until it ends.
_UNFINISHED = "all-sky-search"
_USUAL_NSIDE = 16
#: By whether the polarisation is taken to be circular.
_PRIORS = {
    True: "flat in h0, for circular polarisation",
    False: "flat in h0, in the cosine of the inclination and in the polarisation angle",
}


class SkySummary(TypedDict):
    """What the summary says of one target, or of the whole sky."""

    #: Its name, if it has one.
    target: str | None
    #: Where it is sought, and where it was given if it has been precessed.
    direction: Direction | None
    direction_j2000: Direction | None
    trials: int
    significant_snr: float
    candidates: list[Candidate]


@validated
def narrowband(
    stores: flags.Stores,
    out: flags.OutFolder = None,
    *,
    target: pointing.Names = None,
    direction: pointing.Directions = None,
    targets: pointing.File = None,
    precess: flags.Precess = False,
    date: flags.Date = None,
    all_sky: Annotated[bool, Flag("", "Search every pixel, in place of targets.")] = False,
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
        As for `Likelihood`. The stores need full resolution. Their bands may differ, and so may
        their bins if those nest: the results are then on the widest.
    out
        A folder for the report. An all-sky search that was stopped resumes from it.
    target, direction, targets, precess, date
        As for `radiometer`.
    all_sky, nside
        Or search every pixel at `nside`, which is 16 by default.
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
        that has data and, if there are several, for each `target`. For the whole sky these are of
        the bin's loudest pixel, which is at `ra_deg` and `dec_deg`; all the pixels are in `out`.
        Its `attrs` are what `--json` prints.
    """
    call = Call.of(narrowband, locals())
    chosen = pointing.choose_targets(target, direction, targets, precess)
    nside = _settle_nside(bool(chosen.targets), all_sky, nside)
    noise = Draws.chosen(draws, seed)
    data = select_data(stores, baselines=baselines, band=band, notch=notch)
    require_all_orders(data, "narrowband")
    equinox = equinox_of(data, precess, date)
    errors = calibration_of(data, calibration or {})
    search = Search(nests_of(data), chosen.at(equinox), nside, neighbours, spread, circular, errors)
    _check_size(search)
    check_choice(workers, scheduler)
    end_of_checks()

    folder = None if out is None else output.prepare(out)
    search, surveys = _surveyed(search)
    summary: dict[str, Any] = {}
    with ExitStack() as stack:
        report = stack.enter_context(output.reporting(folder, call, summary)) if folder else None
        files = None
        if folder and report and all_sky:
            noise, files = stack.enter_context(
                _resumed(folder, report, search, noise, seed is None)
            )
        loudest = _search_blocks(search, noise, files, workers, scheduler)
        has_data = np.isfinite(loudest.estimates.snr)
        if not has_data.any(axis=1).all():
            raise nothing_left()

        flagged, line_caveats = flag_lines(search, surveys, loudest.alone)
        is_kept = has_data.any(axis=0)
        caveats = [
            *standing_caveats(data, None),
            *errors.caveats,
            *line_caveats,
            *about_narrowband_losses(search, float(search.grid.frequencies[is_kept][-1]), equinox),
            *about_windows(loudest.estimates.h0_upper_limit_95[has_data]),
            *about_nests(search),
            *chosen.caveats,
        ]
        warn(caveats)
        summary |= {
            **_findings(search, loudest, flagged, surveys),
            **_settings(search),
            "equinox": equinox,
            **noise.model_dump(),
            **data_fields(data),
            **warning_fields(caveats),
            "versions": versions(),
        }
        result = _as_dataset(search, loudest, flagged).isel(frequency=is_kept).assign_attrs(summary)
        if report:
            write_report(report, result, search)
        if files:
            files.finish(loudest.seal, flagged[0], summary)
    return result


@printer_of(narrowband)
def _print(result: xr.Dataset, out: Path) -> Printout:
    table = loudest_by_target_table if "target" in result.dims else candidates_table
    return Printout(result.attrs, [table(result.attrs)], out)


def _settle_nside(has_targets: bool, all_sky: bool, nside: int | None) -> int | None:
    if has_targets == all_sky:
        raise StochpeError(
            "Give --all-sky, or else at least one of --target, --direction and --targets."
        )
    if not all_sky:
        if nside is not None:
            raise StochpeError("--nside is for --all-sky. Leave it out.")
        return None
    nside = _USUAL_NSIDE if nside is None else nside
    check_nside(nside, MAX_ALL_SKY_NSIDE)
    return nside


def _check_size(search: Search) -> None:
    widest = search.half_widths[-1]
    if widest > MAX_NEIGHBOURS:
        raise StochpeError(
            f"That combines {widest} bins on each side, and the limit is {MAX_NEIGHBOURS}. "
            "Lower --spread or --neighbours."
        )
    estimates = search.grid.count * search.pixel_count
    most = MAX_ALL_SKY_ESTIMATES if search.nside else MAX_TARGET_ESTIMATES
    if estimates > most:
        remedy = "Lower --nside" if search.nside else "Give fewer targets"
        raise StochpeError(
            f"That is {estimates:,} estimates, and the limit is {most:,}. {remedy}, or search the "
            "band in parts."
        )


def _surveyed(search: Search) -> tuple[Search, list[Survey]]:
    """Check each baseline, and give the search the correlation of neighbouring bins."""
    nests = []
    surveys = []
    for nest in search.nests:
        of_nest = list(filter(None, [survey(baseline, None) for baseline in nest.data]))
        correlation = neighbour_correlation([surveyed.residual for surveyed in of_nest])
        nests.append(replace(nest, correlation=correlation))
        surveys += of_nest
    if not surveys:
        raise nothing_left()
    return replace(search, nests=nests), surveys


def _settings(search: Search) -> dict[str, object]:
    return {
        "nside": search.nside,
        "prior": _PRIORS[search.circular],
        "neighbours": search.neighbours,
        "spread": search.spread,
        "calibration": dict(search.calibration),
        "calibration_by_store": search.calibration.describe(),
        "neighbour_correlation": search.nests[0].correlation,
    }


@contextmanager
def _resumed(
    folder: Path, report: Report, search: Search, noise: Draws, is_seed_drawn: bool
) -> Iterator[tuple[Draws, AllSkyFiles]]:
    """Yield the draws and the files of an all-sky search, as any stopped run of it left them.

    Afterwards its Zarr joins the report. The work of any other search is discarded.
    """
    place = folder / _UNFINISHED
    settings = _settings(search)
    # The stores may have moved, so they count by their numbers and not by their names.
    del settings["calibration"], settings["calibration_by_store"]
    job = settings | {
        "data": [baseline.describe()["digest"] for baseline in search.data],
        "calibration": [
            [list(search.calibration).index(factor), search.calibration[factor]]
            for factor in map(search.calibration.factor_of, search.data)
        ],
        "draws": noise.draws,
        "versions": versions(),
    }
    earlier = unfinished_job(place)
    changed = [key for key in job if earlier.get(key) != job[key]]
    if is_seed_drawn and not changed:
        noise = Draws.chosen(noise.draws, earlier.get("seed"))
    elif earlier and (changed or earlier.get("seed") != noise.seed):
        logger.warning(
            "The unfinished search in %s differs from this one in: %s. It is discarded.",
            folder,
            ", ".join(changed or ["seed"]),
        )

    with workspace(place, job | {"seed": noise.seed}, force=True) as work:
        files = AllSkyFiles(work)
        files.begin(search)
        yield noise, files
    place.rename(report.path(_ZARR))


def _search_blocks(
    search: Search, draws: Draws, files: AllSkyFiles | None, workers: int | None, scheduler: Any
) -> Loudest:
    """Search each block of bins that is not in `files` yet, on a cluster if one is asked for."""
    kept = [files.load(bins) if files else None for bins in search.blocks]
    tasks = [
        partial(search_block, search, bins, draws, files)
        for bins, block in zip(search.blocks, kept, strict=True)
        if block is None
    ]
    done = len(kept) - len(tasks)
    if done:
        logger.info("Resuming: %d of %d blocks of bins are already searched", done, len(kept))

    found: list[Loudest] = []
    if tasks and (workers is not None or scheduler is not None):
        with connect(workers, scheduler, len(tasks)) as client:
            found = run_tasks(client, "Searching", tasks, len(tasks), done, resumes=bool(files))
    else:
        with progress("Searching", len(kept), done) as advance:
            for task in tasks:
                found.append(task())
                advance()
    fresh = iter(found)
    return Loudest.joined([block or next(fresh) for block in kept])


def _findings(
    search: Search, loudest: Loudest, flagged: Bools, surveys: Sequence[Survey]
) -> dict[str, object]:
    """Return the candidates and their trials. At the top they are those of the last target."""
    tails = min(surveyed.residual.norms.tails for surveyed in surveys)
    has_data = np.isfinite(loudest.estimates.snr)
    of_all = None
    if len(search.targets) > 1:
        bins = int(has_data.any(axis=0).sum())
        of_all = Trials(search, bins, len(search.targets), loudest.samples[-1], tails)

    skies: list[SkySummary] = []
    for number, target in enumerate(search.targets or [None]):
        directions = 1 if target else search.pixel_count
        bins = int(has_data[number].sum())
        trials = Trials(search, bins, directions, loudest.samples[number], tails)
        estimates = Estimates._make(loudest.values[:, number])
        angles = _angles_deg(search, loudest, number)
        skies.append(
            {
                "target": target.name if target else None,
                "direction": target.direction if target else None,
                "direction_j2000": target.at_j2000.direction
                if target and target.at_j2000
                else None,
                "trials": trials.count,
                "significant_snr": trials.snr_at(SIGNIFICANT),
                "candidates": list_candidates(
                    search, estimates, angles, flagged[number], trials, of_all
                ),
            }
        )
    if not of_all:
        return {**skies[-1]}
    named = zip(search.targets, skies, strict=True)
    return {
        **skies[-1],
        "targets": [{"name": target.label, **sky} for target, sky in named],
        "significant_snr_all_targets": of_all.snr_at(SIGNIFICANT),
    }


def _angles_deg(search: Search, loudest: Loudest, sky: int) -> Floats:
    """Return the right ascension and declination of one sky's loudest direction, as (2, bin)."""
    directions = Directions(search.skies[sky])
    return np.degrees([directions.ra, directions.dec])[:, loudest.pixel[sky]]


def _as_dataset(search: Search, loudest: Loudest, flagged: Bools) -> xr.Dataset:
    columns = loudest.estimates._asdict()
    if search.half_widths.any():
        has_data = np.isfinite(loudest.estimates.snr)
        columns["bins_combined"] = search.combined(has_data.T).T.astype(np.int64)
    if search.nside:
        columns["ra_deg"], columns["dec_deg"] = _angles_deg(search, loudest, 0)[:, np.newaxis]
    columns["instrumental"] = flagged
    result = xr.Dataset(
        {name: (("target", "frequency"), values) for name, values in columns.items()},
        {"frequency": ("frequency", search.grid.frequencies, {"units": "Hz"})},
    )
    if len(search.targets) <= 1:
        return result.squeeze("target")
    return result.assign_coords(target=[target.label for target in search.targets])

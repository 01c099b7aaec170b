"""The files and the page of a narrowband search."""

import re
import shutil
from collections.abc import Sequence

import numpy as np
import pandas as pd
import xarray as xr

from stochpe.log import count
from stochpe.report.figures.narrowband import limit_figure, loudest_figure
from stochpe.report.figures.skies import sky_figure
from stochpe.report.page import RADIOMETER
from stochpe.report.tables import Summary
from stochpe.report.tables.radiometer import (
    candidates_table,
    loudest_by_target_table,
    narrowband_method,
    strain_limits_table,
    where_text,
)
from stochpe.report.writer import Report
from stochpe.searches.narrowband import Search, snr_map

_LEVEL = "Noise passes the dashed line, in any of the trials, with a chance of 0.05."
#: The spectra of so many targets are drawn: the last, and those with the loudest bins.
_MOST_FIGURES = 12
_LONGEST_TAG = 40
#: The kinds of file that each target has.
_OF_A_TARGET = {"spectrum": "csv png pdf", "limits": "csv tex", "candidates": "csv tex"}


def write_report(report: Report, result: xr.Dataset, search: Search) -> None:
    summary = report.summary
    is_several = "target" in result.dims
    where = f"towards {count(len(search.targets), 'target')}" if is_several else where_text(summary)
    bin_width = f"The bins are {search.grid.step:g} Hz wide."
    report.introduce(f"Narrowband search {where}, in {report.data_name}", bin_width)
    report.model(*narrowband_method(summary, [nest.step for nest in search.nests]))
    report.cite(RADIOMETER)
    if search.nside:
        _write_whole_sky(report, result, search)
    elif is_several:
        _write_targets(report, result, search.grid.step)
    else:
        _write_target(report, result, search.grid.step)


def _write_whole_sky(report: Report, result: xr.Dataset, search: Search) -> None:
    report.table("candidates", candidates_table(report.summary))
    plot = loudest_figure(result)._replace(numbers=_table_of_bins(result))
    report.figure("loudest", plot, f"The loudest pixel of each bin. {_LEVEL}")

    # The map is of the loudest candidate that is not instrumental, or else of the loudest.
    best = min(report.summary["candidates"], key=lambda candidate: candidate["instrumental"])
    frequency = best["frequency"]
    pixels = snr_map(search, round((frequency - search.grid.start) / search.grid.step))
    path = report.healpix("candidate", pixels, "SNR", "", [("FREQ", frequency, "Hz")])
    kind = "line" if best["instrumental"] else "candidate"
    plot = sky_figure(pixels, f"The loudest {kind}, at {frequency:.9g} Hz", "SNR", best)
    report.figure("candidate", plot, f"The SNR in the bin of the loudest {kind}.", path)


def _write_targets(report: Report, result: xr.Dataset, step: float) -> None:
    report.table("targets", loudest_by_target_table(report.summary))
    targets = report.summary["targets"]
    tags = _tags([target["name"] for target in targets])
    loudness = result["snr"].where(~result["instrumental"]).fillna(-np.inf).max("frequency").values
    loudness[-1] = np.inf
    drawn = np.argsort(-loudness)[:_MOST_FIGURES]
    for number, (target, tag) in enumerate(zip(targets, tags, strict=True)):
        report.page.heading(target["name"])
        own = result.isel(target=number, drop=True).assign_attrs(target)
        _write_target(report, own, step, tag, is_drawn=number in drawn)

    # Programs that repeat --target expect the last one's results in the files of a lone target.
    for name, suffixes in _OF_A_TARGET.items():
        for suffix in suffixes.split():
            original = report.path(f"{name}{tags[-1]}.{suffix}")
            shutil.copyfile(original, report.path(f"{name}.{suffix}"))


def _write_target(
    report: Report, result: xr.Dataset, step: float, tag: str = "", is_drawn: bool = True
) -> None:
    """Write one target's results, with `tag` in the names of their files."""
    bins = _table_of_bins(result)
    if is_drawn:
        plot = limit_figure(result, step)._replace(numbers=bins)
        caption = f"The limit and the SNR in each bin. {_LEVEL}"
        if tag:
            caption += " Those are this target's trials alone."
        report.figure(f"spectrum{tag}", plot, caption)
    else:
        report.csv(f"spectrum{tag}", bins)
    sound = bins[~result["instrumental"].values]
    octaves = _by_octave(sound.dropna(subset="h0_upper_limit_95"))
    report.table(f"limits{tag}", strain_limits_table(octaves, result.attrs))
    report.table(f"candidates{tag}", candidates_table(result.attrs))


def _tags(names: Sequence[str]) -> list[str]:
    """Return a part of a file's name for each target. They differ in more than their case."""
    tags: dict[str, str] = {}
    for name in names:
        tag = "." + re.sub(r"[^\w.+-]+", "_", name, flags=re.ASCII)[:_LONGEST_TAG]
        while tag.lower() in tags:
            tag += f"_{len(tags) + 1}"
        tags[tag.lower()] = tag
    return list(tags.values())


def _table_of_bins(result: xr.Dataset) -> pd.DataFrame:
    bins = result.to_dataframe().reset_index().astype({"instrumental": int})
    return bins if bins["instrumental"].any() else bins.drop(columns="instrumental")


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

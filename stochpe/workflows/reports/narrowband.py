"""The tables and figures of the narrowband radiometer."""

import numpy as np
import pandas as pd
import xarray as xr

from stochpe.report import citations
from stochpe.report.figures.narrowband import limit_figure, loudest_figure
from stochpe.report.figures.skies import sky_figure
from stochpe.report.tables import Summary
from stochpe.report.tables.radiometer import candidates_table, strain_limits_table
from stochpe.report.writer import Report
from stochpe.searches.radiometer.bins import Search
from stochpe.searches.radiometer.blocks import snr_map

_LEVEL = "Noise passes the dashed line, in any of the trials, with a chance of 0.05."


def write(report: Report, found: xr.Dataset, search: Search) -> None:
    summary = report.summary
    report.cite(citations.RADIOMETER)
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

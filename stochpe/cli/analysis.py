"""Commands that analyse stores."""

from pathlib import Path
from typing import Annotated

from typer import Argument, Option

import stochpe
from stochpe.cli import options as o
from stochpe.cli.printing import show, wrapped
from stochpe.cli.startup import load_workers_early
from stochpe.io.ownership import path_in
from stochpe.report.tables import data, maps, posteriors


def check(
    stores: o.Stores,
    model: Annotated[
        Path | None, Option(metavar="FILE", help="Check the residual of this model's best fit.")
    ] = None,
    out: o.OutFolder = Path("stochpe-check"),
    seed: Annotated[
        int | None, Option(metavar="N", help="For a model that needs dynesty. [default: drawn]")
    ] = None,
    baselines: o.Baselines = None,
    band: o.Band = None,
    notch: o.Notch = None,
    as_json: o.Json = False,
) -> None:
    """Ask whether the data fits its weights, and list its outlying bins."""
    summary = stochpe.check(**o.given(locals()))
    notches = f"The outlying bins are listed in {path_in(out, 'notches.txt')}."
    show(summary, as_json, data.check_table(summary), notches, out=out)


def estimate(
    stores: o.Stores,
    model: o.Model,
    baselines: o.Baselines = None,
    band: o.Band = None,
    notch: o.Notch = None,
    as_json: o.Json = False,
) -> None:
    """Give the best amplitude and its sigma, with all else fixed."""
    summary = stochpe.estimate(**o.given(locals()))
    show(summary, as_json, posteriors.estimate_table(summary))


def fit(
    stores: o.Stores,
    model: o.Model,
    out: o.OutFolder,
    engine: o.Engine = "dynesty",
    seed: o.Seed = None,
    sampler_option: o.SamplerOption = None,
    processes: o.Processes = 1,
    baselines: o.Baselines = None,
    band: o.Band = None,
    notch: o.Notch = None,
    as_json: o.Json = False,
) -> None:
    """Find a model's posterior, limits and Bayes factor.

    It writes a Bilby result and a report. If it is interrupted, the same command resumes.
    """
    summary = stochpe.fit(**o.given(locals())).meta_data["stochpe"]
    show(summary, as_json, *posteriors.fit_tables(summary), out=out)


def compare(
    stores: o.Stores,
    models: Annotated[list[Path], Option("--model", metavar="FILE", help="Give two or more.")],
    out: o.OutFolder = Path("stochpe-compare"),
    engine: o.Engine = "dynesty",
    seed: o.Seed = None,
    sampler_option: o.SamplerOption = None,
    processes: o.Processes = 1,
    baselines: o.Baselines = None,
    band: o.Band = None,
    notch: o.Notch = None,
    as_json: o.Json = False,
) -> None:
    """Rank models by their Bayes factors."""
    summary = stochpe.compare(**o.given(locals()))
    show(summary, as_json, posteriors.comparison_table(summary), out=out)


def scan_lmax(
    stores: o.Stores,
    model: o.Model,
    out: o.OutFolder = Path("stochpe-scan-lmax"),
    lmax: Annotated[
        int | None, Option(metavar="N", help="Scan up to here. [default: the store's]")
    ] = None,
    engine: o.Engine = "dynesty",
    seed: o.Seed = None,
    sampler_option: o.SamplerOption = None,
    processes: o.Processes = 1,
    baselines: o.Baselines = None,
    band: o.Band = None,
    notch: o.Notch = None,
    as_json: o.Json = False,
) -> None:
    """Give the Bayes factor at each lmax, and the best lmax."""
    summary = stochpe.scan_lmax(**o.given(locals()))
    show(summary, as_json, posteriors.scan_table(summary), out=out)


def sky_map(
    stores: o.Stores,
    out: o.OutFolder,
    alpha: Annotated[
        float | None, Option(metavar="X", help="The index of a power-law spectrum.")
    ] = None,
    model: Annotated[
        Path | None, Option(metavar="FILE", help="Or a model file with any fixed spectrum.")
    ] = None,
    polarisation: o.Polarisation = None,
    lmax: Annotated[
        int | None, Option(metavar="N", help="[default: the model's or the store's]")
    ] = None,
    eigenvalue_cut: Annotated[
        float, Option(metavar="X", help="Leave out modes below this part of the best measured one.")
    ] = 1e-3,
    keep_fraction: Annotated[
        float | None,
        Option(
            metavar="X", help="Or keep this part of the modes by count, as the LVK does: 0.667."
        ),
    ] = None,
    epochs: Annotated[
        bool, Option("--epochs", help="Each store is an epoch: also give C_l with no shot noise.")
    ] = False,
    nside: Annotated[int, Option(metavar="N", help="The HEALPix resolution.")] = 32,
    draws: o.Draws = 1000,
    seed: o.Seed = None,
    baselines: o.Baselines = None,
    band: o.Band = None,
    notch: o.Notch = None,
    as_json: o.Json = False,
) -> None:
    """Make dirty and clean sky maps, and the angular power spectrum."""
    found = stochpe.sky_map(**o.given(locals()))
    from stochpe.commands.sky_map import summarise_map

    summary = summarise_map(found)
    tables = maps.map_peaks_table, maps.power_table, maps.power_limits_table
    show(summary, as_json, *(table(summary) for table in tables), out=out)


def study(
    name: Annotated[
        str,
        Argument(
            metavar="NAME",
            help="recovery, pp, isotropic-bias, spectrum-selection, sky-selection, lmax, networks, "
            "pulsars, or all.",
        ),
    ],
    out: o.OutFolder,
    settings: Annotated[
        Path | None, Option(metavar="FILE", help="Changes to the set-up. See: stochpe init study")
    ] = None,
    quick: Annotated[bool, Option("--quick", help="Shrink the set-up, to try it out.")] = False,
    seed: o.Seed = None,
    engine: Annotated[
        str | None, Option(metavar="dynesty", help="Use Bilby even where quadrature applies.")
    ] = None,
    workers: o.Workers = None,
    scheduler: o.Scheduler = None,
    as_json: o.Json = False,
) -> None:
    """Rerun a study of the method paper, with a report.

    If it is interrupted, the same command resumes.
    """
    load_workers_early(scheduler, "stochpe.studies.cases")
    summary = stochpe.study(**o.given(locals()))
    lines = []
    for key, one in summary["studies"].items():
        lines.append(f"{one['title']} ({key})")
        for found in one["findings"]:
            here = f"Here ({data.VERDICTS[found['agrees']]}): {found['here']}"
            lines += [wrapped(text, "  ") for text in (f"Paper: {found['paper']}", here)]
    show(summary, as_json, *lines, "", out=out)

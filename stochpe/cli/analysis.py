"""Commands that analyse stores."""

import textwrap
from pathlib import Path
from typing import Annotated

from typer import Argument, Option

import stochpe
from stochpe.cli import options as o
from stochpe.cli.printing import show
from stochpe.cli.startup import load_workers_early
from stochpe.report import tables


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
    files = f"Figure: {out / 'check.png'}. Notch list: {out / 'notches.txt'}"
    show(summary, as_json, tables.check_table(summary), "", summary["verdict"], files)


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
    show(summary, as_json, tables.estimate_table(summary))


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

    It writes a Bilby result, a summary, a corner plot and a report. If it is interrupted, the same
    command resumes.
    """
    summary = stochpe.fit(**o.given(locals())).meta_data["stochpe"]
    areas = map(tables.localisation_line, summary["localisation"])
    power: list[tables.Table | str] = (
        [tables.power_table(summary), ""] if "c_ell" in summary else []
    )
    show(
        summary,
        as_json,
        tables.fit_table(summary),
        "",
        *power,
        *areas,
        tables.evidence_line(summary),
    )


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
    table = tables.ranking_table(summary["models"], "name", "Model")
    show(summary, as_json, table, "", f"Figure: {out / 'compare.png'}")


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
    best = f"Best lmax: {summary['best_lmax']}"
    if len(summary["about_as_good"]) == len(summary["scan"]) - 1 > 0:
        best += " (but every other is about as good, so the data prefers none)"
    elif summary["about_as_good"]:
        best += f" (about as good: {', '.join(map(str, summary['about_as_good']))})"
    table = tables.ranking_table(summary["scan"], "lmax", "lmax")
    show(summary, as_json, table, "", best, f"Figure: {out / 'scan-lmax.png'}")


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
    arguments = o.given(locals(), "alpha", "polarisation")
    from stochpe.searches.estimate import check_spectrum_flags, power_law_model
    from stochpe.workflows.sky_map import summarise_map

    check_spectrum_flags("A map", alpha, model, polarisation)
    if alpha is not None:
        arguments["model"] = power_law_model(alpha, polarisation)
    summary = summarise_map(stochpe.sky_map(**arguments))
    show(summary, as_json, *tables.map_parts(summary), f"FITS files and figures: {out}")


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
        for paper, here, verdict in tables.findings_table(one["findings"])[1]:
            for text in (f"Paper: {paper}", f"Here ({verdict}): {here}"):
                lines.append(
                    textwrap.fill(text, 100, initial_indent="  ", subsequent_indent="    ")
                )
    show(summary, as_json, *lines, "", f"Report: {out / 'report.html'}")

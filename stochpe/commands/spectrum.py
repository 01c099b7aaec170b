"""`spectrum`: Ω(f) ± σ(f) of one fixed sky in every bin, for others to refit."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import pandas as pd
import xarray as xr

from stochpe.commands import end_of_checks, flags, output
from stochpe.commands.printing import Printout, printer_of
from stochpe.diagnostics.register import Caveat, warn, warning_fields
from stochpe.diagnostics.spectrum import about_spectrum
from stochpe.errors import StochpeError
from stochpe.io.omega_file import ISOTROPIC, NAMES, TENSOR, About
from stochpe.likelihood.filters import FilterOutput, Filters, match
from stochpe.models.model import precessed_to
from stochpe.options import Flag, Syntax, validated
from stochpe.report.repeat import Call, versions
from stochpe.report.symbols import OMEGA, SIGMA
from stochpe.report.tables import Summary
from stochpe.report.tables.spectrum import (
    bands_table,
    files_table,
    polarised_text,
    setting_text,
    sky_text,
    spectra_table,
)
from stochpe.response.skies import ExactPoint
from stochpe.searches.spectrum import (
    Spectrum,
    checked_edges,
    common_width,
    describe_sky,
    read_sky,
    with_omega,
)
from stochpe.store.dates import at_date_of
from stochpe.store.made_spectra import baselines_in, made_in, sources_in
from stochpe.store.provenance import data_fields
from stochpe.store.selection import BaselineData, select_data, settle_lmax, standing_caveats

if TYPE_CHECKING:  # it imports Matplotlib, which is needed only with `out`
    from stochpe.report.writer import Report

_METHOD = (
    "Each bin's ",
    OMEGA,
    " is the maximum-likelihood estimate for this sky, with no model of the spectrum. Baselines "
    "and bins are added with their inverse variances as weights, and taken as independent.",
)


@validated
def spectrum(
    stores: flags.Stores,
    model: flags.Model,
    out: flags.OutFolder = None,
    *,
    edges: Annotated[
        str | list[float] | None,
        Flag(
            "20,50,100",
            "Also give Omega and its 95% limit in the bands between these frequencies, in Hz.",
            Syntax.COMMAS,
            if_repeated="To give several, write them as 20,50,100.",
        ),
    ] = None,
    baselines: flags.Baselines = None,
    band: flags.Band = None,
    notch: flags.Notch = None,
) -> xr.Dataset:
    """Return Ω_GW and its sigma in each bin, for one fixed sky and no model of the spectrum.

    Parameters
    ----------
    stores, baselines, band, notch
        As for `Likelihood`. The stores' bins must coincide, but their bands may differ.
    model
        A model, or its file, with one component whose sky and polarisation are fixed. Its epsilon
        and its calibration errors play no part. Nor does its spectrum, which a file may leave
        out, unless the sky's pattern depends on it.
    out
        A folder for `omega.csv`, each baseline's own spectrum, and the report.
    edges
        Rising frequencies in Hz. The bands between them each get an estimate and a 95% limit,
        for an Ω that is constant within the band, and a prior that is flat from zero up.

    Returns
    -------
    xarray.Dataset
        `omega` and `sigma` at each `frequency` that has data, for all the baselines together. Its
        `attrs` are what `--json` prints.

    Notes
    -----
    Any spectrum Ω(f) of this sky has ln L − ln L_noise = Σ (Ω omega − Ω²/2) / sigma².
    """
    call = Call.of(spectrum, locals())
    stated = read_sky(model)
    data = select_data(stores, baselines=baselines, band=band, notch=notch)
    bin_width = common_width(data)
    band_edges = None if edges is None else checked_edges(edges, data)
    lmax = settle_lmax(data, stated.lmax)
    stated = at_date_of(data, stated)
    end_of_checks()

    folder = None if out is None else output.prepare(out)
    filters = match(data, with_omega(stated))
    total, *singles = _spectra_of(filters)
    measured = total.spectrum
    caveats = [*standing_caveats(data, stated), *about_spectrum(filters, measured)]
    warn(caveats)
    summary = {
        **describe_sky(stated),
        "equinox": precessed_to(stated),
        "hubble_constant": stated.hubble_constant,
        "lmax": lmax,
        "exact_points": isinstance(filters.responses[0], ExactPoint),
        "bin_width": bin_width,
        "spectra": [part.describe() for part in (total, *singles)],
        "bands": [] if band_edges is None else measured.in_bands(band_edges),
        **data_fields(data),
        **warning_fields(caveats),
        "versions": versions(),
    }
    if folder:
        with output.reporting(folder, call, summary) as report:
            _write_report(report, total, singles, caveats)
    return xr.Dataset(
        {"omega": ("frequency", measured.omega), "sigma": ("frequency", measured.sigma)},
        {"frequency": ("frequency", measured.frequency, {"units": "Hz"})},
        summary,
    )


@printer_of(spectrum)
def _print(result: xr.Dataset, out: Path) -> Printout:
    summary = result.attrs
    bands = [bands_table(summary)] if summary["bands"] else []
    return Printout(summary, [spectra_table(summary), *bands], out)


@dataclass(frozen=True, eq=False)
class _Part:
    """The spectrum of all the data, or of one baseline's."""

    data: Sequence[BaselineData]
    spectrum: Spectrum

    @property
    def baselines(self) -> list[str]:
        return sorted({name for held in self.data for name in baselines_in(held.record)})

    def describe(self) -> dict[str, Any]:
        measured = self.spectrum
        loudest = abs(measured.snr).argmax()
        return {
            "baselines": self.baselines,
            "bins": measured.frequency.size,
            "low": float(measured.frequency[0]),
            "high": float(measured.frequency[-1]),
            "least_sigma": float(measured.sigma.min()),
            "loudest_snr": float(measured.snr[loudest]),
            "loudest_frequency": float(measured.frequency[loudest]),
        }


def _spectra_of(filters: Filters) -> list[_Part]:
    """Return the sum of all the baselines and then, if there are several, each one's own."""
    by_name: dict[str, list[FilterOutput]] = {}
    for matched in filters.outputs:
        by_name.setdefault(matched.data.record.baseline, []).append(matched)
    groups = [filters.outputs, *by_name.values()] if len(by_name) > 1 else [filters.outputs]
    parts = [_Part([matched.data for matched in group], Spectrum.of(group)) for group in groups]
    if not parts[0].spectrum.frequency.size:
        raise StochpeError(
            "These baselines are blind to this sky and polarisation, in every bin. Check the model."
        )
    return [part for part in parts if part.spectrum.frequency.size]


def _write_report(
    report: "Report", total: _Part, singles: Sequence[_Part], caveats: Sequence[Caveat]
) -> None:
    from stochpe.report.figures.spectrum import ESTIMATE_SNR, spectrum_figure

    summary = report.summary
    title = f"Spectrum of the sky “{summary['sky']['kind']}” in {report.data_name}"
    report.introduce(title, setting_text(summary))
    report.model(setting_text(summary), _METHOD)

    files = [_write_bins(report, "omega", total, caveats)]
    for part in singles:
        name = f"omega-{part.data[0].record.baseline}"
        files.append(_write_bins(report, name, part, caveats))

    measured = total.spectrum
    bands = summary["bands"] or measured.in_bands(measured.even_edges())
    plot = spectrum_figure(measured, bands, " + ".join(total.baselines))
    caption = (
        "The spectrum in bands, within each of which ",
        OMEGA,
        f" is taken as constant. A band below {ESTIMATE_SNR:g}",
        SIGMA,
        " has its 95% limit, with a prior that is flat from zero up. ",
        setting_text(summary),
    )
    report.figure("spectrum", plot, caption)
    if summary["bands"]:
        report.table("bands", bands_table(summary))
    report.table("spectra", spectra_table(summary))
    report.page.table(files_table([path.name for path in files], summary), files)


def _write_bins(report: "Report", name: str, part: _Part, caveats: Sequence[Caveat]) -> Path:
    measured = part.spectrum
    columns = dict(zip(NAMES, [measured.frequency, measured.omega, measured.sigma], strict=True))
    title = _about(part, report.summary, caveats).title()
    return report.csv(name, pd.DataFrame({**columns, title: 0}))


def _about(part: _Part, summary: Summary, caveats: Sequence[Caveat]) -> About:
    records = [held.record for held in part.data]
    fields = data_fields(part.data)
    # The isotropic spectrum of a store that was read from such a file is that file's spectrum.
    earlier = [made for record in records for made in made_in(record)]
    skies = [sky_text(summary), *(made["sky"] for made in earlier)]
    polarisations = [polarised_text(summary["polarisation"])]
    polarisations += [made["polarisation"] for made in earlier]
    return About(
        sky=_other_than(ISOTROPIC, skies),
        polarisation=_other_than(TENSOR, polarisations),
        lmax="no cut" if summary["exact_points"] else str(summary["lmax"]),
        hubble_constant=summary["hubble_constant"],
        bin_width=summary["bin_width"],
        baselines=part.baselines,
        alterations=sorted({code for entry in fields["data"] for code in entry["alterations"]}),
        data_digest=fields["data_digest"],
        caveats=list(dict.fromkeys(caveats)),
        sources=sorted({mark for record in records for mark in sources_in(record)}),
    )


def _other_than(usual: str, texts: Sequence[str]) -> str:
    """Join those of some texts that are not the usual one, or return that if all are."""
    return " and ".join(text for text in dict.fromkeys(texts) if text != usual) or usual

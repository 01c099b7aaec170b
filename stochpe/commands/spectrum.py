"""`spectrum`: Ω(f) ± σ(f) of one fixed sky in every bin, for others to refit."""

from pathlib import Path

import xarray as xr

from stochpe.commands import end_of_checks, flags, output
from stochpe.commands.printing import Printout, printer_of
from stochpe.commands.summary import versions
from stochpe.diagnostics.register import warn, warning_fields
from stochpe.likelihood.filters import match
from stochpe.options import validated
from stochpe.report.repeat import Call
from stochpe.searches.spectrum import Spectrum, common_width, read_sky, with_omega
from stochpe.store.provenance import data_fields
from stochpe.store.selection import select_data, settle_lmax, standing_caveats


@validated
def spectrum(
    stores: flags.Stores,
    model: flags.Model,
    out: flags.OutFolder = None,
    *,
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
        A model, or its file, with one component whose sky and polarisation are fixed.
    out
        A folder for `omega.csv` and the report.

    Returns
    -------
    xarray.Dataset
        `omega` and `sigma` at each `frequency` that has data. Its `attrs` are what `--json` prints.
    """
    call = Call.of(spectrum, locals())
    model = with_omega(read_sky(model))
    data = select_data(stores, baselines=baselines, band=band, notch=notch)
    bin_width = common_width(data)
    lmax = settle_lmax(data, model.lmax)
    end_of_checks()

    folder = None if out is None else output.prepare(out)
    measured = Spectrum.of(match(data, model).outputs)
    caveats = standing_caveats(data, model)
    warn(caveats)
    summary = {
        "bins": measured.frequency.size,
        "bin_width": bin_width,
        "hubble_constant": model.hubble_constant,
        "lmax": lmax,
        **data_fields(data),
        **warning_fields(caveats),
        "versions": versions(),
    }
    columns = {"omega": ("frequency", measured.omega), "sigma": ("frequency", measured.sigma)}
    result = xr.Dataset(columns, {"frequency": measured.frequency}, summary)
    if folder:
        with output.reporting(folder, call, summary) as report:
            report.csv("omega", result.to_dataframe().reset_index())
    return result


@printer_of(spectrum)
def _print(result: xr.Dataset, out: Path) -> Printout:
    return Printout(result.attrs, [], out)

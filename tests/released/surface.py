"""All that a program can rely on: names, arguments, flags, keys, files, and what seeds give.

Run as a script beside a release, this prints that release's record. It uses public names only.
"""

import inspect
import json
import sys
import tempfile
from pathlib import Path

import typer
import xarray as xr

import stochpe
from stochpe.cli import app

LOG_UNIFORM = {"prior": "log-uniform", "minimum": 1e-13, "maximum": 1e-5}
SELECTION = {"baselines": ["H1L1"], "band": (20, 50), "notch": None}
SPECTRUM = {"kind": "power-law", "alpha": 1}
SKIES = [
    {"kind": "point", "ra_deg": 40, "dec_deg": -10},
    {"kind": "dipole", "strength": 0.5, "ra_deg": 40, "dec_deg": -10},
    {"kind": "kinematic-dipole", "beta": 0.1, "ra_deg": 40, "dec_deg": -10},
    {"kind": "galactic-plane", "width_deg": 12, "contrast": 3},
    {"kind": "millisecond-pulsars", "radial_scale_kpc": 7, "scale_height_kpc": 1},
]
SPECTRA = [
    {"kind": "broken-power-law", "alpha_1": 1, "alpha_2": -1, "break_frequency": 33},
    {"kind": "millisecond-pulsars", "mu": 4, "sigma": 0.5},
]
SMOOTH_SPECTRA = [
    {"kind": "smooth-broken-power-law", "alpha_1": 3, "alpha_2": -2, "break_frequency": 33},
    {"kind": "log-normal", "peak_frequency": 40, "sigma": 0.4},
]
SIMULATION = {
    "detectors": ["H1", "L1"],
    "seed": 5,
    "days": 1,
    "band": [20, 60],
    "frequency_resolution": 2,
    "duty_cycle": 0.8,
    "injection": {
        "lmax": 2,
        "component": [{"sky": SKIES[0], "spectrum": SPECTRUM, "epsilon": 2e-7}],
    },
}


def arguments():
    """Return each public callable's arguments, with their places and defaults."""
    named = {name: getattr(stochpe, name) for name in stochpe.__all__}
    for owner in (stochpe.Model, stochpe.Store, stochpe.Likelihood):
        own = {name for name in vars(owner) if not name.startswith("_")}
        named |= {f"{owner.__name__}.{name}": getattr(owner, name) for name in own}
    found = set(named)
    for name, function in named.items():
        if callable(function) and function is not stochpe.StochpeError:
            for place, one in enumerate(inspect.signature(function).parameters.values()):
                default = "" if one.default is one.empty else f"={one.default!r}"
                if one.kind is one.POSITIONAL_OR_KEYWORD:
                    found.add(f"{name}({place}: {one.name}{default})")
                elif one.kind is one.KEYWORD_ONLY:
                    found.add(f"{name}({one.name}{default})")
    return found


def flags():
    commands = typer.main.get_command(app).commands
    return {
        f"stochpe {name} {flag}"
        for name, command in commands.items()
        for one in command.params
        for flag in one.opts
    }


def keys(value, path):
    if isinstance(value, dict):
        return {path}.union(*(keys(item, f"{path}.{key}") for key, item in value.items()))
    if isinstance(value, list | tuple):
        return {path}.union(*(keys(item, path) for item in value))
    return {path}


def model(sky="isotropic", spectrum=SPECTRUM, epsilon=LOG_UNIFORM):
    return stochpe.Model(stochpe.Component(sky=sky, spectrum=spectrum, epsilon=epsilon))


def results(folder, **cluster):
    """Run each analysis. Return the keys and files that it gives, and some of its numbers."""
    options = {"band": (20, 58), "notch": None, "veto": [], "skip_unreadable": False}
    store = stochpe.precompute(SIMULATION, folder / "store", lmax=2, **options, **cluster)
    stochpe.simulate(SIMULATION, folder / "segments", **cluster)
    stochpe.fold(folder / "segments", folder / "folded", bins=12, **options, **cluster)
    redrawn = stochpe.inject(
        store, folder / "new", model=model(SKIES[3], epsilon=1e-7), noise_seed=3
    )
    stochpe.export(store, folder / "dense", lmax=1)
    quick = {"engine": "quadrature", **SELECTION}
    pair = {"a": model(), "b": model(SKIES[0])}
    stochpe.compare(store, pair, folder / "compare", **quick)
    stochpe.scan_lmax(store, pair["b"], folder / "scan", **quick)
    sampled = {"seed": 1, "sampler_options": {"nlive": 50}, **SELECTION}
    stochpe.fit(store, pair["b"], folder / "fit", **sampled)
    integrated = stochpe.fit(store, pair["b"], folder / "integrated", **quick)
    sky = stochpe.sky_map(store, model(), folder / "map", nside=2, **SELECTION)
    found = keys(stochpe.info(redrawn), "info") | {f"map[{name}]" for name in sky.variables}
    found |= keys(stochpe.estimate(store, model(), **SELECTION), "estimate")
    for name in ("compare", "scan", "fit", "map"):
        found |= keys(json.loads((folder / name / "summary.json").read_text()), name)
        found |= {f"{name}/{path.name}" for path in (folder / name).iterdir()}
    for name in ("store", "segments", "folded", "dense"):
        group = xr.open_zarr(folder / name, group="H1L1", consolidated=False)
        found |= {f"{name}[{key}{one.dims}]" for key, one in group.variables.items()}
        found |= keys(group.attrs, name)

    def estimate(data, *settings):
        return list(stochpe.estimate(data, model(*settings))["parameters"]["epsilon"].values())

    free = stochpe.Likelihood(store, model(SKIES[0] | {"dec_deg": None}), **SELECTION)
    numbers = {
        "skies": [value for one in SKIES for value in estimate(store, one)],
        "spectra": [value for one in SPECTRA for value in estimate(store, "isotropic", one)],
        "noise seed": estimate(redrawn),
        "quadrature": [integrated.log_bayes_factor],
        "likelihood": [free.log_likelihood_ratio({"epsilon": 1e-7, "dec_deg": 5.0})],
        "map": sky["c_ell"].values.tolist(),
    }
    return found, numbers


def later_results(folder, **cluster):
    """The same for what the second release added."""
    store = stochpe.precompute(SIMULATION, folder / "full", lmax=3, full_resolution=True, **cluster)
    unfolded = SIMULATION | {"folded": False, "days": 0.5}
    epochs = stochpe.precompute_epochs(unfolded, folder / "epochs", epochs=2, lmax=2, **cluster)
    draws = {"draws": 20, "seed": 1}
    stochpe.check(store, out=folder / "check")
    maps = stochpe.radiometer(store, out=folder / "radiometer", alpha=[0, 3], nside=2, **draws)
    stochpe.narrowband(store, folder / "target", target="sco-x1", **draws)
    stochpe.narrowband(store, folder / "all-sky", all_sky=True, nside=1, **draws, **cluster)
    stochpe.sky_map(epochs, out=folder / "cross", alpha=0, epochs=True, nside=2, **draws)
    field = model({"kind": "gaussian-field", "highest_ell": 2})
    stochpe.fit(store, field, folder / "field", engine="quadrature")
    direction = {"ra_deg": {"prior": "uniform", "minimum": 0, "maximum": 360}}
    direction["dec_deg"] = {"prior": "cosine"}
    few = {"seed": 1, "sampler_options": {"nlive": 50}}
    stochpe.fit(store, model(SKIES[0] | direction), folder / "direction", band=(20, 24), **few)

    found = keys(stochpe.info(store), "full info") | {
        f"radiometer[{one}]" for one in maps.variables
    }
    for name in ("check", "radiometer", "target", "all-sky", "cross", "field", "direction"):
        found |= keys(json.loads((folder / name / "summary.json").read_text()), name)
        files = [*(folder / name).glob("*"), *(folder / name).glob("*/*.*")]
        found |= {str(path.relative_to(folder)) for path in files}
    for name, group in (("full", "H1L1"), ("all-sky/all-sky.zarr", None)):
        opened = xr.open_zarr(folder / name, group=group, consolidated=False)
        found |= {f"{name}[{key}{one.dims}]" for key, one in opened.variables.items()}
        found |= keys(opened.attrs, name)

    def ratios(settings, **values):
        likelihood = stochpe.Likelihood(store, settings)
        return [likelihood.log_likelihood_ratio({"epsilon": 1e-7} | values)]

    def fixed_sky(sky="isotropic", spectrum=SPECTRUM, **waves):
        return stochpe.Model(stochpe.Component(sky=sky, spectrum=spectrum, **waves))

    point, free_index = SKIES[0] | {"dec_deg": None}, {"kind": "power-law"}
    numbers = {
        "exact point": ratios(model(point, free_index), dec_deg=-8.0, alpha=0.5),
        "field": ratios(model({"kind": "gaussian-field"}, free_index), alpha=0.5),
        "modes": [
            value
            for waves in ({"polarisation": "vector"}, {"polarisation": "scalar"}, {"circular": 0.5})
            for value in ratios(fixed_sky(SKIES[0], **waves))
        ],
        "smooth spectra": [
            value for one in SMOOTH_SPECTRA for value in ratios(fixed_sky(spectrum=one))
        ],
        "radiometer": maps["snr"].values.ravel()[::7].tolist(),
    }
    return found, numbers


def record(folder, **cluster):
    names, numbers = results(folder, **cluster)
    later_names, later_numbers = later_results(folder, **cluster)
    return names | later_names | arguments() | flags(), numbers | later_numbers


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        names, numbers = record(Path(scratch), workers=1)
    json.dump({"names": sorted(names), "numbers": numbers}, sys.stdout, indent=0)

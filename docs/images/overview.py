"""Makes overview.png, from three figures that stochpe writes for a simulated point source."""

import tempfile
from pathlib import Path

from PIL import Image

import stochpe

SKY = {"kind": "point", "ra_deg": 250.0, "dec_deg": -20.0}
RUN = {"detectors": ["H1", "L1", "V1"], "days": 120, "folded": True, "band": [20, 300], "seed": 1}


def model(alpha: object, epsilon: object) -> stochpe.Model:
    spectrum = {"kind": "power-law", "alpha": alpha}
    return stochpe.Model(stochpe.Component(sky=SKY, spectrum=spectrum, epsilon=epsilon))


with tempfile.TemporaryDirectory() as name:
    folder = Path(name)
    noise = stochpe.precompute(RUN, folder / "noise.zarr", lmax=4, full_resolution=True)
    store = stochpe.inject(noise, folder / "signal.zarr", model=model(2.0, 8e-10))
    stochpe.radiometer(store, out=folder / "where", alpha=2, seed=1)
    free = model(
        {"prior": "gaussian", "mu": 0, "sigma": 3.5},
        {"prior": "log-uniform", "minimum": 1e-13, "maximum": 1e-5},
    )
    stochpe.fit(store, free, folder / "fit", engine="quadrature")
    stochpe.sky_map(noise, out=folder / "map", alpha=2, seed=1)

    files = ("where/snr.png", "fit/spectrum.png", "map/c_ell_limits.png")
    panels = [Image.open(folder / file) for file in files]
    width, height = panels[0].width + 60, max(panel.height for panel in panels)
    whole = Image.new("RGB", (3 * width, height), "white")
    for number, panel in enumerate(panels):
        whole.paste(panel, (number * width + 30, (height - panel.height) // 2))
    whole.reduce(2).save(Path(__file__).with_suffix(".png"), optimize=True)

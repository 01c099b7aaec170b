"""Figures of the sky, in equatorial coordinates with right ascension rising to the left."""

from collections.abc import Callable
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from matplotlib.patheffects import withStroke

from stochpe.arrays import Complexes, Floats
from stochpe.physics.harmonics import legendre, lmax_of, modes
from stochpe.report.style import COLOUR_MAP, new_figure

_ROWS = 180


def template_figure(coefficients: Complexes, title: str) -> Figure:
    """Draw P̄_ℓm, in units of the sky's mean."""
    lmax = lmax_of(coefficients.size)

    def values(theta: Floats, phi: Floats) -> Floats:
        waves = np.exp(1j * np.outer(modes(lmax)[1], phi))
        return ((legendre(lmax, theta) * coefficients) @ waves).real * np.sqrt(4 * np.pi)

    return _mollweide(values, title, "Power / its mean over the sky")


def healpix_figure(pixels: Floats, title: str, quantity: str) -> Figure:
    import healpy

    def values(theta: Floats, phi: Floats) -> Floats:
        return np.asarray(healpy.get_interp_val(pixels, *np.meshgrid(theta, phi, indexing="ij")))

    return _mollweide(values, title, quantity, _ROWS * (1 + (healpy.get_nside(pixels) > 32)))


def _mollweide(
    values: Callable[[Floats, Floats], Floats], title: str, quantity: str, rows: int = _ROWS
) -> Figure:
    x = np.linspace(-np.pi, np.pi, 2 * rows + 1)
    dec = np.linspace(-np.pi / 2, np.pi / 2, rows + 1)
    ra = np.pi - (x[:-1] + x[1:]) / 2
    image = values(np.pi / 2 - (dec[:-1] + dec[1:]) / 2, ra)
    flat = np.ptp(image) <= 1e-9 * abs(image).max()
    limits = {"vmin": 0.0, "vmax": 2 * abs(image).max() or 1.0} if flat else {}

    figure, axes = new_figure(size=(6.4, 4.1), subplot_kw={"projection": "mollweide"})
    mesh = axes.pcolormesh(x, dec, image, cmap=COLOUR_MAP, rasterized=True, **limits)
    label_sky(axes)
    axes.set_title(title, fontsize=10)
    figure.colorbar(mesh, orientation="horizontal", shrink=0.65, pad=0.03, label=quantity)
    return figure


def label_sky(axes: Any) -> None:
    """Label a Mollweide projection whose x is π − RA."""
    hours = np.arange(4, 24, 4)
    outlined = {"color": "white", "path_effects": [withStroke(linewidth=1.5, foreground="black")]}
    axes.set_xticks(np.pi - hours * np.pi / 12, [f"{hour}h" for hour in hours], **outlined)
    axes.set_yticks(np.radians(np.arange(-60, 61, 30)))
    axes.grid(color="white", alpha=0.35, linewidth=0.5)
    axes.set(xlabel="Right ascension", ylabel="Declination")

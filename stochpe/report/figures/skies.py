"""Figures of the sky, in equatorial coordinates with right ascension rising to the left."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import LogNorm, Normalize
from matplotlib.patheffects import withStroke

from stochpe.arrays import Floats
from stochpe.report import symbols
from stochpe.report.figures import style
from stochpe.report.figures.style import COLOUR_MAP, Plot, label, styled
from stochpe.report.tables import Summary
from stochpe.report.tables.maps import p_value_text

PER_STERADIAN = label(symbols.OMEGA, " ", symbols.PER_SR)
#: White with a black edge, which shows on any colour.
OUTLINED = {"color": "white", "path_effects": [withStroke(linewidth=1.8, foreground="black")]}
_ROWS = 180
#: A positive map whose values span more than this factor may have a logarithmic scale.
_SPAN = 30


@styled()
def sky_figure(
    pixels: Floats, title: str, quantity: str, peak: Summary | None = None, *, scale: bool = False
) -> Plot:
    """Draw a HEALPix map, and ring its peak. `scale` says that it is a sigma or a limit."""
    import healpy

    rows = _ROWS * (1 + (healpy.get_nside(pixels) > 32))
    x, dec = np.linspace(-np.pi, np.pi, 2 * rows + 1), np.linspace(-np.pi / 2, np.pi / 2, rows + 1)
    theta, ra = np.pi / 2 - (dec[:-1] + dec[1:]) / 2, np.pi - (x[:-1] + x[1:]) / 2
    image = healpy.get_interp_val(pixels, *np.meshgrid(theta, ra, indexing="ij"))
    if peak:
        chance = () if peak["p_value"] is None else (", p-value ", p_value_text(peak))
        title += label(f"\nRinged: SNR {peak['snr']:.2f}", chance)

    height = 2.25 + 0.15 * len(title.splitlines())
    figure, axes = style.new_figure(height, subplot_kw={"projection": "mollweide"})
    figure.set_layout_engine("constrained", rect=(0.03, 0, 0.96, 1))  # it misjudges this outline
    norm = _colour_scale(pixels, scale)
    mesh = axes.pcolormesh(x, dec, image, cmap=COLOUR_MAP, norm=norm, rasterized=True)
    label_sky(axes)
    if peak:
        mark(axes, peak["ra_deg"], peak["dec_deg"], "o")
    figure.suptitle(title)
    figure.colorbar(mesh, orientation="horizontal", shrink=0.75, pad=0.03, label=quantity)
    return Plot(figure)


def _colour_scale(pixels: Floats, may_be_logarithmic: bool) -> Normalize:
    low, high = np.nanmin(pixels), np.nanmax(pixels)
    if high - low <= 1e-9 * abs(high):
        return Normalize(min(2 * high, 0), max(2 * high, 0) if high else 1)
    if may_be_logarithmic and 0 < _SPAN * low < high:  # some directions are hardly seen
        return LogNorm(low, float(np.nanquantile(pixels, 0.99)))
    return Normalize(low, high)


def label_sky(axes: Axes) -> None:
    """Label a Mollweide projection whose x is π − RA."""
    hours = np.arange(4, 24, 4)
    axes.set_xticks(np.pi - hours * np.pi / 12, [f"{hour}h" for hour in hours])
    for text in axes.get_xticklabels():
        text.update(OUTLINED)
    degrees = range(-60, 61, 30)
    axes.set_yticks(np.radians(degrees), [f"{one}°  ".replace("-", "−") for one in degrees])
    axes.grid(color="white", alpha=0.35, linewidth=0.4)


def mark(axes: Axes, ra_deg: float, dec_deg: float, marker: str) -> None:
    place = np.pi - np.radians(ra_deg % 360), np.radians(dec_deg)
    [line] = axes.plot(*place, marker, markersize=9, markeredgewidth=0.8, fillstyle="none")
    line.update(OUTLINED)

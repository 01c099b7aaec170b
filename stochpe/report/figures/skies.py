"""Figures of the sky, in equatorial coordinates with right ascension rising to the left.

The posterior of a direction: the whole sky, and a close view of its likeliest part.
"""

from typing import NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import LogNorm, Normalize, PowerNorm
from matplotlib.figure import Figure
from matplotlib.patheffects import withStroke

from stochpe.arrays import Floats
from stochpe.report import symbols
from stochpe.report.figures import style
from stochpe.report.figures.style import COLOUR_MAP, PAGE, Plot, label, styled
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


_COLUMNS, _CLOSE_VIEW_ROWS, _CLOSE = 720, 360, 240
#: The close view reaches at most this far from the peak, in degrees.
_WIDEST = 15.0
_PER_SQUARE_DEGREE = np.radians(1.0) ** 2


class Patches(NamedTuple):
    """Rectangles in right ascension and declination, as (2, patch) in degrees, and their share."""

    middle: Floats
    width: Floats
    probability: Floats
    #: Per steradian.
    density: Floats


@styled()
def direction_figure(patches: Patches, title: str, truth: tuple[float, float] | None) -> Plot:
    figure = Figure(figsize=(PAGE, 2.7), layout="constrained")
    figure.suptitle(title)
    grid = figure.add_gridspec(1, 2, width_ratios=(1.6, 1))
    _draw_whole(figure.add_subplot(grid[0], projection="mollweide"), patches, truth)
    _draw_close(figure.add_subplot(grid[1]), patches, truth)
    return Plot(figure)


def _draw_whole(axes: Axes, patches: Patches, truth: tuple[float, float] | None) -> None:
    ra, dec = np.linspace(0, 360, _COLUMNS + 1), np.linspace(-90, 90, _CLOSE_VIEW_ROWS + 1)
    _colour(axes, np.pi - np.radians(ra), np.radians(dec), _image(patches, ra, dec), "bottom")
    label_sky(axes)
    peak_ra, peak_dec = patches.middle[:, np.argmax(patches.density)]
    mark(axes, peak_ra, peak_dec, "o")
    if truth:
        mark(axes, *truth, "+")


def _draw_close(axes: Axes, patches: Patches, truth: tuple[float, float] | None) -> None:
    """Show the 90% region, or else the part of it that is near the peak."""
    order = np.argsort(-patches.density)
    inside = np.searchsorted(np.cumsum(patches.probability[order]), [0.9, 0.5])
    peak = patches.middle[:, order[0]]
    stretch = np.array([1 / max(np.cos(np.radians(peak[1])), 0.02), 1.0])
    away = abs((patches.middle[:, order[: inside[0] + 1]].T - peak + 180) % 360 - 180) / stretch
    reach = min(1.6 * away.max() + patches.width[1, order[0]], _WIDEST)
    steps = np.outer(np.linspace(-1, 1, _CLOSE + 1), np.minimum(reach * stretch, 180))
    ra, dec = peak[0] + steps[:, 0], np.unique((peak[1] + steps[:, 1]).clip(-90, 90))
    image = _image(patches, ra, dec)

    # Ticks that would differ only in their last digits are given as offsets.
    origin = peak * (reach < 0.01)
    x, y = ra - origin[0], dec - origin[1]
    _colour(axes, x, y, image, "right")
    levels = patches.density[order[inside]] * _PER_SQUARE_DEGREE
    for level, line in zip(levels, ("dashed", "solid"), strict=True):
        if image.min() < level < image.max():
            middles = ((one[1:] + one[:-1]) / 2 for one in (x, y))
            axes.contour(*middles, image, [level], colors="white", linewidths=0.8, linestyles=line)
    if truth:
        place = (np.subtract(truth, peak) + 180) % 360 - 180 + peak - origin
        axes.plot(*place, "+", markersize=9)[0].update(OUTLINED)
    less = [f" − {one:.10g}".replace("− -", "+ ") if one else "" for one in origin]
    axes.set(
        xlim=x[[-1, 0]], ylim=y[[0, -1]], xlabel=f"RA{less[0]} [deg]", ylabel=f"Dec{less[1]} [deg]"
    )
    axes.set_title("50% (solid), 90% (dashed)" + ", injected (+)" * bool(truth), fontsize=8, pad=12)
    axes.locator_params(nbins=4)
    axes.grid(visible=False)


def _colour(axes: Axes, x: Floats, y: Floats, image: Floats, side: str) -> None:
    """The colours follow the square root, so that lesser peaks show."""
    mesh = axes.pcolormesh(x, y, image, cmap=COLOUR_MAP, norm=PowerNorm(0.5, 0), rasterized=True)
    ticks = [float(f"{image.max() * part:.1g}") for part in (0, 0.08, 0.3, 0.7)]
    axes.figure.colorbar(
        mesh,
        label="Probability per square degree",
        ticks=ticks,
        format="%g",
        location=side,
        pad=0.03,
        shrink=0.8,
    )


def _image(patches: Patches, ra: Floats, dec: Floats) -> Floats:
    return np.sum([_density(patches, ra + turn, dec) for turn in (-360, 0, 360)], axis=0)


def _density(patches: Patches, ra: Floats, dec: Floats) -> Floats:
    """Return the probability per square degree between these edges, as (dec, ra).

    A patch adds its density at one corner and takes it away at the next, so two running sums
    spread it evenly over the bins, whether it is larger or smaller than they are.
    """
    low, high = patches.middle - patches.width / 2, patches.middle + patches.width / 2
    near = (high[0] > ra[0]) & (low[0] < ra[-1]) & (high[1] > dec[0]) & (low[1] < dec[-1])
    # A patch that is far smaller than a bin is widened, which keeps the sums' precision.
    width = np.maximum(patches.width[:, near], np.array([[np.ptp(ra)], [np.ptp(dec)]]) * 1e-5)
    middle = patches.middle[:, near]
    height = patches.density[near] * (patches.width[:, near] / width).prod(axis=0)
    corners = []
    for edges, centre, across in zip((ra, dec), middle, width, strict=True):
        terms = []
        for sign in (-1, 1):
            place = np.interp(centre + sign * across / 2, edges, np.arange(edges.size))
            index = place.astype(int)
            terms += [(index, sign * (place - index - 1)), (index + 1, sign * (index - place))]
        corners.append(terms)
    shape = (dec.size + 1, ra.size + 1)
    steps = sum(
        np.bincount(row * shape[1] + column, height * one * other, shape[0] * shape[1])
        for column, one in corners[0]
        for row, other in corners[1]
    )
    spread = np.reshape(steps, shape).cumsum(axis=0).cumsum(axis=1)[:-2, :-2]
    return spread.clip(0) * _PER_SQUARE_DEGREE

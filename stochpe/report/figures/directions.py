"""The posterior of a direction: the whole sky, and a close view of its likeliest part."""

from typing import NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import PowerNorm
from matplotlib.figure import Figure

from stochpe.arrays import Floats
from stochpe.report.figures.skies import OUTLINED, label_sky, mark
from stochpe.report.figures.style import COLOUR_MAP, PAGE, Plot, styled

_COLUMNS, _ROWS, _CLOSE = 720, 360, 240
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
    ra, dec = np.linspace(0, 360, _COLUMNS + 1), np.linspace(-90, 90, _ROWS + 1)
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

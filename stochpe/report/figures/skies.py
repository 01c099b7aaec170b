"""Figures of the sky: maps, and the posterior of a direction.

They are in equatorial coordinates, with right ascension in degrees, rising to the left.
"""

from typing import NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import LogNorm, Normalize, PowerNorm
from matplotlib.figure import Figure
from matplotlib.patheffects import withStroke

from stochpe.arrays import Floats, Ints
from stochpe.report import symbols
from stochpe.report.figures import style
from stochpe.report.figures.style import COLOUR_MAP, PAGE, Plot, label, styled
from stochpe.report.tables import Summary
from stochpe.report.tables.maps import p_value_text

PER_STERADIAN = label(symbols.OMEGA, " ", symbols.PER_SR)
#: White with a black edge, which shows on any colour.
_OUTLINED = {"color": "white", "path_effects": [withStroke(linewidth=1.8, foreground="black")]}
#: A positive map whose values span more than this factor may have a logarithmic scale.
_LOGARITHMIC_SPAN = 30
#: The rows of a direction's image of the whole sky, and of its close view.
_WHOLE_SKY_ROWS = 360
_CLOSE_VIEW_ROWS = 240
#: The close view reaches at most this far from the peak, in degrees.
_LARGEST_RADIUS = 15.0
#: In steradians.
_SQUARE_DEGREE = np.radians(1.0) ** 2


@styled()
def sky_figure(
    pixels: Floats, title: str, quantity: str, peak: Summary | None = None, *, scale: bool = False
) -> Plot:
    """Draw a HEALPix map, and ring its peak. `scale` says that it is a sigma or a limit."""
    import healpy

    rows = 360 if healpy.get_nside(pixels) > 32 else 180
    x = np.linspace(-np.pi, np.pi, 2 * rows + 1)
    dec = np.linspace(-np.pi / 2, np.pi / 2, rows + 1)
    theta = np.pi / 2 - style.middles(dec)
    ra = np.pi - style.middles(x)
    image = healpy.get_interp_val(pixels, *np.meshgrid(theta, ra, indexing="ij"))
    if peak:
        title += label(f"\nRinged: SNR {peak['snr']:.2f}")
        if peak["p_value"] is not None:
            title += label(", p-value ", p_value_text(peak))

    height = 2.25 + 0.15 * len(title.splitlines())
    figure, axes = style.new_figure(height, subplot_kw={"projection": "mollweide"})
    figure.set_layout_engine("constrained", rect=(0.03, 0, 0.96, 1))  # it misjudges this outline
    norm = _colour_scale(pixels, scale)
    mesh = axes.pcolormesh(x, dec, image, cmap=COLOUR_MAP, norm=norm, rasterized=True)
    _label_sky(axes)
    if peak:
        _mark(axes, peak["ra_deg"], peak["dec_deg"], "o")
    figure.suptitle(title)
    figure.colorbar(mesh, orientation="horizontal", shrink=0.75, pad=0.03, label=quantity)
    return Plot(figure)


def _colour_scale(pixels: Floats, may_be_logarithmic: bool) -> Normalize:
    low = np.nanmin(pixels)
    high = np.nanmax(pixels)
    if high - low <= 1e-9 * abs(high):  # the map is uniform, so its rounding must not show
        return Normalize(min(2 * high, 0), max(2 * high, 0)) if high else Normalize(0, 1)
    if may_be_logarithmic and 0 < _LOGARITHMIC_SPAN * low < high:  # some directions are hardly seen
        return LogNorm(low, float(np.nanquantile(pixels, 0.99)))
    return Normalize(low, high)


def _label_sky(axes: Axes) -> None:
    """Label a Mollweide projection whose x is π − RA."""
    meridians = range(60, 360, 60)
    axes.set_xticks(np.pi - np.radians(meridians), [f"{ra}°" for ra in meridians])
    for text in axes.get_xticklabels():
        text.update(_OUTLINED)
    degrees = range(-60, 61, 30)
    axes.set_yticks(np.radians(degrees), [f"{dec}°  ".replace("-", "−") for dec in degrees])
    axes.grid(color="white", alpha=0.35, linewidth=0.4)


def _mark(axes: Axes, ra_deg: float, dec_deg: float, marker: str) -> None:
    x = np.pi - np.radians(ra_deg % 360)
    y = np.radians(dec_deg)
    [line] = axes.plot(x, y, marker, markersize=9, markeredgewidth=0.8, fillstyle="none")
    line.update(_OUTLINED)


class Patches(NamedTuple):
    """A direction's posterior, on rectangles in right ascension and declination."""

    #: Both are (2, n_patch) arrays, in degrees.
    middle: Floats
    width: Floats
    probability: Floats
    #: Per steradian.
    density: Floats


@styled()
def direction_figure(patches: Patches, title: str, truth: tuple[float, float] | None) -> Plot:
    """Draw a direction's posterior on the whole sky, and a close view of its likeliest part."""
    figure = Figure(figsize=(PAGE, 2.7), layout="constrained")
    figure.suptitle(title)
    grid = figure.add_gridspec(1, 2, width_ratios=(1.6, 1))
    _draw_whole(figure.add_subplot(grid[0], projection="mollweide"), patches, truth)
    _draw_close(figure.add_subplot(grid[1]), patches, truth)
    return Plot(figure)


def _draw_whole(axes: Axes, patches: Patches, truth: tuple[float, float] | None) -> None:
    ra = np.linspace(0, 360, 2 * _WHOLE_SKY_ROWS + 1)
    dec = np.linspace(-90, 90, _WHOLE_SKY_ROWS + 1)
    _colour(axes, np.pi - np.radians(ra), np.radians(dec), _image(patches, ra, dec), "bottom")
    _label_sky(axes)
    peak_ra, peak_dec = patches.middle[:, np.argmax(patches.density)]
    _mark(axes, peak_ra, peak_dec, "o")
    if truth:
        _mark(axes, *truth, "+")


def _draw_close(axes: Axes, patches: Patches, truth: tuple[float, float] | None) -> None:
    """Show the 90% region, or else the part of it that is near the peak."""
    densest_first = np.argsort(-patches.density)
    enclosed = np.cumsum(patches.probability[densest_first])
    last_of_90, last_of_50 = np.searchsorted(enclosed, [0.9, 0.5])
    peak = patches.middle[:, densest_first[0]]

    # A degree on the sky is this many degrees of right ascension, and of declination.
    stretch = np.array([1 / max(np.cos(np.radians(peak[1])), 0.02), 1.0])
    region = patches.middle[:, densest_first[: last_of_90 + 1]].T
    farthest = (abs(_wrapped(region - peak)) / stretch).max()
    radius = min(1.6 * farthest + patches.width[1, densest_first[0]], _LARGEST_RADIUS)
    half_ra, half_dec = np.minimum(radius * stretch, 180)
    steps = np.linspace(-1, 1, _CLOSE_VIEW_ROWS + 1)
    ra = peak[0] + steps * half_ra
    dec = np.unique((peak[1] + steps * half_dec).clip(-90, 90))
    image = _image(patches, ra, dec)

    # Ticks that would differ only in their last digits are given as offsets.
    origin = peak if radius < 0.01 else np.zeros(2)
    x = ra - origin[0]
    y = dec - origin[1]
    _colour(axes, x, y, image, "right")
    for last, line in [(last_of_90, "dashed"), (last_of_50, "solid")]:
        level = patches.density[densest_first[last]] * _SQUARE_DEGREE
        if image.min() < level < image.max():
            middles = style.middles(x), style.middles(y)
            axes.contour(*middles, image, [level], colors="white", linewidths=0.8, linestyles=line)

    title = "50% (solid), 90% (dashed)"
    if truth:
        place = _wrapped(np.subtract(truth, peak)) + peak - origin
        [cross] = axes.plot(*place, "+", markersize=9)
        cross.update(_OUTLINED)
        title += ", injected (+)"
    axes.set(xlim=(x[-1], x[0]), xlabel=_angle_label("RA", origin[0]))
    axes.set(ylim=(y[0], y[-1]), ylabel=_angle_label("Dec", origin[1]))
    axes.set_title(title, fontsize=8, pad=12)
    axes.locator_params(nbins=4)
    if not origin.any():
        axes.xaxis.set_major_formatter(style.angle_ticks(0))
    axes.grid(visible=False)


def _wrapped(degrees: Floats) -> Floats:
    """Return differences of angles, between −180° and 180°."""
    return (degrees + 180) % 360 - 180


def _angle_label(name: str, origin: float) -> str:
    if origin == 0:
        return f"{name} [deg]"
    sign = "−" if origin > 0 else "+"
    return f"{name} {sign} {abs(origin):.10g} [deg]"


def _colour(axes: Axes, x: Floats, y: Floats, image: Floats, side: str) -> None:
    """Draw a density. The colours follow its square root, so that lesser peaks show."""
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
    """Return `_density`, for edges that may cross RA = 0."""
    return np.sum([_density(patches, ra + turn, dec) for turn in (-360, 0, 360)], axis=0)


def _density(patches: Patches, ra: Floats, dec: Floats) -> Floats:
    """Return the probability per square degree between these edges, with the axes (dec, ra).

    A patch adds its density at one corner and takes it away at the next, so two running sums
    spread it evenly over the bins, whether it is larger or smaller than they are.
    """
    low = patches.middle - patches.width / 2
    high = patches.middle + patches.width / 2
    in_view = (high[0] > ra[0]) & (low[0] < ra[-1]) & (high[1] > dec[0]) & (low[1] < dec[-1])
    # A patch that is far smaller than a bin is widened, which keeps the sums' precision.
    least_width = np.array([[np.ptp(ra)], [np.ptp(dec)]]) * 1e-5
    width = np.maximum(patches.width[:, in_view], least_width)
    height = patches.density[in_view] * (patches.width[:, in_view] / width).prod(axis=0)
    middle = patches.middle[:, in_view]

    along_ra = _steps(ra, middle[0], width[0])
    along_dec = _steps(dec, middle[1], width[1])
    rows = dec.size + 1
    columns = ra.size + 1
    steps = sum(
        np.bincount(row * columns + column, height * ra_step * dec_step, rows * columns)
        for column, ra_step in along_ra
        for row, dec_step in along_dec
    )
    density = np.reshape(steps, (rows, columns)).cumsum(axis=0).cumsum(axis=1)[:-2, :-2]
    return density.clip(0) * _SQUARE_DEGREE


def _steps(edges: Floats, middle: Floats, width: Floats) -> list[tuple[Ints, Floats]]:
    """Return the bins at which each patch's cover of one axis changes, and by how much.

    It rises by 1 at the patch's low side and falls by 1 at its high side. Each change is shared
    between the bin that the side is in and the next.
    """
    steps = []
    for side in (-1, 1):
        place = np.interp(middle + side * width / 2, edges, np.arange(edges.size))
        index = place.astype(int)
        steps.append((index, side * (place - index - 1)))
        steps.append((index + 1, side * (index - place)))
    return steps

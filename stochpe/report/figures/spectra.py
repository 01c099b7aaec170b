"""The posterior's spectrum, beside the data's sensitivity."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from stochpe.arrays import Floats
from stochpe.report.figures import style
from stochpe.report.figures.style import COLOURS, Plot, series_style, styled

_WHOLE_SKY = r"$\Omega_\mathrm{GW}(f)$, whole sky"
_RANDOM_SKY = r"$\epsilon\,\Omega_\mathrm{GW}(f)\,/\,\Omega_\mathrm{GW}(f_\mathrm{ref})$"


class SpectrumBand(NamedTuple):
    name: str
    #: The 5%, 50% and 95% points of Ω at each frequency.
    quantiles: Floats
    detected: bool
    #: The power-law integrated curve at 2σ. A random sky has none, and its Ω is that of its ε.
    sensitivity: Floats | None
    sky_is_sampled: bool


@styled()
def spectrum_figure(frequency: Floats, bands: Sequence[SpectrumBand]) -> Plot:
    figure, panels = style.new_panels(len(bands), 2.7)
    for panel, band in zip(panels, bands, strict=True):
        _draw(panel, frequency, band)
    numbers = [
        pd.DataFrame(
            {"component": band.name, "frequency": frequency}
            | dict(zip(("lower_limit_95", "median", "upper_limit_95"), band.quantiles, strict=True))
            | {"sensitivity_2_sigma": band.sensitivity}
        )
        for band in bands
    ]
    return Plot(figure, pd.concat(numbers))


def _draw(axes: Axes, frequency: Floats, band: SpectrumBand) -> None:
    (low, median, high), curve = band.quantiles, band.sensitivity
    if band.detected:
        axes.fill_between(frequency, low, high, color=COLOURS[0], alpha=0.25, lw=0, label="90%")
    drawn, title = (median, "Median") if band.detected else (high, "95% upper limit")
    axes.plot(frequency, drawn, label=title, **series_style(0))
    axes.set(xscale="log", yscale="log", title=style.label(style.short(band.name)))
    axes.set_ylabel(_RANDOM_SKY if curve is None else _WHOLE_SKY)
    if curve is None:
        bottom, top = axes.get_ylim()
        axes.set_ylim(bottom / 3, top * 3)
    else:
        title = r"2$\sigma$ sensitivity" + " (likeliest sky)" * band.sky_is_sampled
        axes.plot(frequency, curve, label=title, **series_style(1))
        floor = np.clip(drawn.min() / 2, curve.min() / 1e4, curve.min() / 10)
        axes.set_ylim(floor, 3 * max(high.max(), min(curve.max(), 1e3 * curve.min())))
    style.frequency_axis(axes)
    axes.legend()

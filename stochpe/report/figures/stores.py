"""A store at a glance."""

from collections.abc import Mapping, Sequence

from stochpe.arrays import Floats
from stochpe.report.figures import style
from stochpe.report.figures.style import Plot, series_style, styled


@styled()
def store_figure(
    sensitivity: Mapping[str, tuple[Floats, Floats]],
    sidereal_hours: Mapping[str, Sequence[tuple[float, float]]],
) -> Plot:
    """Draw each baseline's 1σ sensitivity, and the sidereal times that it covers."""
    figure, (curves, coverage) = style.new_panels(2, 2.5)
    for number, (name, (frequency, omega)) in enumerate(sensitivity.items()):
        curves.loglog(frequency, omega, label=style.label(name), **series_style(number))
        bars = [(start, end - start) for start, end in sidereal_hours[name]]
        coverage.broken_barh(bars, (number - 0.3, 0.6), color=series_style(number)["color"])
    style.frequency_axis(curves)
    curves.set(
        ylabel=r"$\Omega_\mathrm{GW}$", title=r"1$\sigma$ sensitivity to isotropic power laws"
    )
    curves.legend()
    coverage.set_yticks(range(len(sensitivity)), list(map(style.label, sensitivity)))
    coverage.set(
        xlim=(0, 24), xticks=range(0, 25, 4), ylim=(-1, len(sensitivity)), title="Sidereal coverage"
    )
    coverage.set_xlabel("Greenwich sidereal time [h]")
    return Plot(figure)

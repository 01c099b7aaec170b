"""A store at a glance."""

from collections.abc import Mapping, Sequence

from matplotlib.figure import Figure

from stochpe.arrays import Floats
from stochpe.report.style import frequency_axis, new_figure, series_style


def store_figure(
    sensitivity: Mapping[str, tuple[Floats, Floats]],
    sidereal_hours: Mapping[str, Sequence[tuple[float, float]]],
) -> Figure:
    """Draw each baseline's 1σ sensitivity, and the sidereal times that it covers."""
    figure, (curves, coverage) = new_figure(2, size=(4.8, 3.4))
    for number, (name, (frequency, omega)) in enumerate(sensitivity.items()):
        curves.loglog(frequency, omega, label=name, **series_style(number))
        bars = [(start, end - start) for start, end in sidereal_hours[name]]
        coverage.broken_barh(bars, (number - 0.3, 0.6), color=series_style(number)["color"])
    frequency_axis(curves)
    curves.set(
        ylabel=r"$\Omega_\mathrm{GW}$", title=r"1$\sigma$ sensitivity to isotropic power laws"
    )
    curves.legend(frameon=False)
    coverage.set_yticks(range(len(sensitivity)), list(sensitivity))
    coverage.set(
        xlim=(0, 24), xticks=range(0, 25, 4), ylim=(-1, len(sensitivity)), title="Sidereal coverage"
    )
    coverage.set_xlabel("Greenwich sidereal time [h]")
    return figure

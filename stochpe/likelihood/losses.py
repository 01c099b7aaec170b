"""What a search loses of a real signal: to a cut in ℓ, and to the Earth's turn within a segment.

The response is that at a segment's middle. Data that is spread about that time with a variance σ²
has its order m damped by about exp(−(m Ω σ)² / 2), where Ω is the Earth's rate of turn.
"""

from collections.abc import Sequence

import numpy as np

from stochpe.arrays import Bools, Floats
from stochpe.caveats import Caveat
from stochpe.errors import StochpeError
from stochpe.likelihood.cut_caveats import WORTH_SAYING, about_cut
from stochpe.likelihood.filters import FilterOutput, Filters
from stochpe.models.magnetic import MagneticNoise
from stochpe.models.model import fixed_values, signals_of
from stochpe.models.responses import ExactPoint, Response
from stochpe.models.signal import Values
from stochpe.physics import bin_times
from stochpe.physics.overlap import Overlap
from stochpe.physics.sidereal import SIDEREAL_DAY
from stochpe.store import false_weight
from stochpe.store.schema import Input

#: r, and σ² over the length squared, for a Hann window and for none. Others lie between.
_CORRELATIONS, _VARIANCES = (3 / 70, 0.5), (0.02, 1 / 12)
_MOST_UNCOVERED = 0.1


def about_losses(filters: Filters, values: Values) -> list[Caveat]:
    values = {**fixed_values(filters.model), **values}
    mended = (caveat for output in filters.outputs for caveat in output.data.caveats)
    found = [caveat for caveat in mended if caveat.kind == false_weight.KIND]
    found += about_cut(filters, values) + _about_uncovered(filters, values)
    for signal, response in zip(signals_of(filters.model), filters.responses, strict=True):
        shape = signal.shape(filters.frequencies, values)
        shapes = [filters.at_bins_of(shape, output) for output in filters.outputs]
        found += about_turn(filters.outputs, shapes, response, values, signal.sky_name)
    return found


def require_magnetic_cover(filters: Filters) -> None:
    """Refuse magnetic noise that is known in no bin of the data."""
    for noise in filter(None, (signal.magnetic for signal in signals_of(filters.model))):
        if any(_is_known(noise, output).any() for output in filters.outputs):
            continue
        known = ", ".join(
            "{} from {:g} to {:g} Hz".format(name, *one.span) for name, one in noise.spectra.items()
        )
        low, high = filters.frequencies.hertz[[0, -1]]
        raise StochpeError(
            f"The magnetic file covers none of the data's band: it has {known}, and the data has "
            f"{', '.join(filters.by_baseline())} from {low:g} to {high:g} Hz. Check its "
            "frequencies and baselines, or leave the magnetic noise out."
        )


def _is_known(noise: MagneticNoise, output: FilterOutput) -> Bools:
    record = output.data.record
    if record.baseline not in noise.spectra:
        return np.zeros(output.frequency.size, bool)
    return noise.spectra[record.baseline].in_bins(output.frequency, record.grid.step)[1]


def _about_uncovered(filters: Filters, values: Values) -> list[Caveat]:
    """Warn if a signal is measured where a model's magnetic noise is not known, and so is zero."""
    signals = signals_of(filters.model)
    noises, found = [one.magnetic for one in signals if one.magnetic], []
    for number, signal in enumerate(signals if noises else ()):
        shape, uncovered, whole = signal.shape(filters.frequencies, values), 0.0, 0.0
        for output in () if signal.magnetic else filters.outputs:
            known = np.any([_is_known(noise, output) for noise in noises], axis=0)
            information = filters.at_bins_of(shape, output) ** 2 * output.fisher[:, number, number]
            uncovered, whole = uncovered + information[~known].sum(), whole + information.sum()
        if uncovered > _MOST_UNCOVERED * whole:
            text = (
                f"{uncovered / whole:.0%} of the weight for {signal.amplitude_name} lies in bins "
                "or baselines that the magnetometers' spectra do not cover. Magnetic noise is "
                "taken as zero there, so any that there is would pass for a signal. Leave them "
                "out with --band, --notch or --baselines."
            )
            found.append(Caveat("magnetic-uncovered", text))
    return found


def about_turn(
    outputs: Sequence[FilterOutput],
    shapes: Sequence[Floats],
    response: Response,
    values: Values,
    sky: str,
) -> list[Caveat]:
    """Warn if the Earth's turn takes more than a few percent from a signal with these spectra."""
    # A simulation has no such loss. With an exact point it is a forecast, which should know of it.
    forecast = isinstance(response, ExactPoint)
    rates = [
        (2 * np.pi / SIDEREAL_DAY) ** 2
        * max((_time_variance(one, forecast) for one in output.data.record.inputs), default=0.0)
        / 2
        for output in outputs
    ]
    highest = (response.reach(one.data.record.pair, one.frequency[-1]).orders for one in outputs)
    if all(rate * m**2 < WORTH_SAYING for rate, m in zip(rates, highest, strict=True)):
        return []
    kept = whole = 0.0
    for output, shape, rate in zip(outputs, shapes, rates, strict=True):
        g = response.by_order(Overlap(output.data.record.pair, output.sample.frequency), values)
        power = output.by_sample(shape) @ abs(g) ** 2
        kept += power @ np.exp(-rate * (np.arange(power.size) - power.size // 2) ** 2)
        whole += power.sum()
    if not whole - kept > WORTH_SAYING * whole:
        return []
    sources = [source for one in outputs for source in one.data.record.inputs]
    simulated = not any(_time_variance(source, forecast=False) for source in sources)
    effect = (
        "on real data, unlike this simulation, an estimate or a limit would be"
        if simulated
        else "an estimate or a limit is"
    )
    text = (
        f"The Earth turns within a segment or a folded bin, which is not corrected. A real signal "
        f"from {sky} keeps about {kept / whole:.0%} of its amplitude and its SNR, so {effect} "
        f"{1 - kept / whole:.0%} too low. Lower the top of --band, or use shorter segments and "
        "bins."
    )
    if any(map(_drift, sources)):
        text += " Part of it is the drift of gwfolding's stamps: precompute with --true-bin-times."
    return [Caveat("earth-turn", text)]


def _time_variance(source: Input, forecast: bool) -> float:
    """Return σ², in s², of the times that one row of an input stands for, about its stamp."""
    length, folded = source["segment_duration"], source["kind"] == "folded"
    if parents := source["details"].get("made_from"):
        binned = folded and any(one["kind"] == "unfolded" for one in parents)
        return binned * length**2 / 12 + max(_time_variance(one, forecast) for one in parents)
    if source["format"] == "simulation":
        return forecast * length**2 * (_VARIANCES[0] + folded / 12)
    if folded:  # other tools fold into bins of half a segment, and do not all state the window
        return length**2 / 12 + _VARIANCES[0] * (2 * length) ** 2 + _drift(source) ** 2 / 3
    if source["kind"] == "isotropic":
        return 0.0
    correlation = source["overlap_correlation"] or 0.0
    return length**2 * float(np.interp(correlation, _CORRELATIONS, _VARIANCES))


def _drift(source: Input) -> float:
    """Return the seconds by which an input's stamps drift over the day."""
    if source["format"] not in bin_times.FORMATS:
        return 0.0
    unrecorded = bin_times.drift_in_a_day(source["segment_duration"])  # as in an older store
    return float(source["details"].get("stamp_drift", unrecorded))

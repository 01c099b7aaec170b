"""The cheap checks, which every analysis makes on the sums that it has anyway.

For a sky with x(f) and F(f), and a best fit Ω, the residual x − FΩ has the variance F/2.

Warnings that an analysis assumes what the model or the data belies.

Parameters that change nothing, such as a factor that the normalisation of a spectrum cancels.
"""

from collections.abc import Collection, Sequence
from dataclasses import dataclass, replace

import numpy as np

from stochpe.arrays import Bools, Complexes, Floats
from stochpe.diagnostics.register import Caveat, WarningKind
from stochpe.diagnostics.residuals import (
    OUTLYING_BINS,
    Deviates,
    Norms,
    Residual,
    find_lines,
    judge,
    name_lines,
)
from stochpe.likelihood.filters import FilterOutput, Filters
from stochpe.likelihood.projection import Projection
from stochpe.likelihood.terms import calibrated
from stochpe.models.components import Signal, Values
from stochpe.models.dependence import interdependent
from stochpe.models.model import (
    Model,
    fixed_values,
    free_names,
    frequencies_of,
    parameters_of,
    random_signals,
    signals_of,
)
from stochpe.response.skies import Response
from stochpe.store.selection import BaselineData

#: Above the first SNR there seems to be a signal, and below the second there does not.
_DETECTED, _UNDETECTED = 4.0, 3.0


@dataclass(frozen=True, eq=False)
class Fitted:
    """A baseline's matched filters, and the best fit to it."""

    output: FilterOutput
    #: The best fit's Ω, and the spectra's shapes, as (frequency, sky). Only the first skies, which
    #: have shapes, are tested.
    omega: Floats
    shape: Floats
    #: The calibration factor, which `omega` includes.
    calibration: float = 1.0

    def model_x(self) -> Floats:
        """Return FΩ, which is x with no noise."""
        if self.omega.shape[1] == 1:
            return self.output.fisher[:, 0] * self.omega
        return np.einsum("fab,fb->fa", self.output.fisher, self.omega)

    def variance(self, sky: int) -> Floats:
        return self.output.fisher[:, sky, sky] / 2

    def residual(self) -> Residual:
        output, expected = self.output, self.model_x()
        left = output.x - expected
        sums = [
            Deviates.of(output.frequency, left[:, sky], self.variance(sky))
            for sky in range(self.shape.shape[1])
        ]
        chi_square = output.data_power - np.einsum("fa,fa->f", self.omega, output.x + left)
        z = np.copysign(np.sqrt(sums[0].power), left[:, 0])
        return Residual(output.data, sums, z, chi_square, output.data_power, output.cell_count)

    def in_bands(self, kept: Bools) -> list[Deviates]:
        """Return the residual's amplitude over its sigma in wide bands, for each sky."""
        frequency, left = self.output.frequency, self.output.x - self.model_x()
        return [
            Deviates.in_bands(frequency, shape * left[:, sky], shape**2 * self.variance(sky))
            for sky, shape in enumerate(self.shape.T * kept)
        ]


def best_fit(filters: Filters, values: Values, with_calibration: bool) -> list[Fitted]:
    """Set a model, at these values of its free parameters, against each baseline.

    Any sampled skies must have been matched at the same values.
    """
    model, values = filters.model, {**fixed_values(filters.model), **values}
    signals = signals_of(model)
    shapes = np.array([one.shape(filters.frequencies, values) for one in signals]).T
    amplitudes = np.array([values[one.amplitude_name] for one in signals])
    fits = []
    for output in filters.outputs:
        shape = filters.at_bins_of(shapes, output)
        fits.append(Fitted(output, shape * amplitudes, shape))
    for name, width in filters.calibration.items() if with_calibration else ():
        own = [n for n, one in enumerate(fits) if one.output.data.record.baseline == name]
        if width and own:
            a, b = _products([fits[n] for n in own])
            factor = max(float(calibrated(a, b, width)[0]), 0.0)
            for n in own:
                fits[n] = replace(fits[n], omega=factor * fits[n].omega, calibration=factor)
    return fits


def about_model(filters: Filters, values: Values, with_calibration: bool) -> list[Caveat]:
    names = [f"the SNR of {one.amplitude_name}" for one in signals_of(filters.model)]
    fits = best_fit(filters, values, with_calibration)
    return about_fit(fits, names, count_parameters(filters.model))


def count_parameters(model: Model) -> int:
    """Count all that a fit may adjust. `estimate` adjusts even an amplitude that is fixed."""
    amplitudes = {one.amplitude_name for one in signals_of(model)}
    return len(amplitudes.union(free_names(model))) + len(model.calibration)


def about_fit(fits: Sequence[Fitted], names: Sequence[str], fitted: int) -> list[Caveat]:
    """Warn of outlying bins, wrong weights and a poor fit. `names` are those of the skies' SNRs."""
    residuals = [one.residual() for one in fits]
    lines, suspects = _with_absorbed_lines(fits, find_lines(residuals), residuals)
    kept = [~bins for bins in lines]
    found = []
    if any(map(np.any, lines)):
        found.append(_about_lines(name_lines(suspects, lines), fits, kept, names))
        # Lines drag the fit along, which is no further fault of the other bins.
        a, b = _products(fits, kept)
        fits = [replace(one, omega=one.omega * (a / b if b > 0 else 0.0)) for one in fits]
        residuals = [one.residual() for one in fits]
    for one, residual, bins in zip(fits, residuals, kept, strict=True):
        found += judge(residual, bins, fitted, one.in_bands(bins))
    return found


def _with_absorbed_lines(
    fits: Sequence[Fitted], lines: list[Bools], residuals: list[Residual]
) -> tuple[list[Bools], list[Residual]]:
    """A steep or narrow spectrum can fit a line and leave no residual, so look at the data too.

    Return the lines, and the residuals in which they show.
    """
    detected = _snr(fits, [~bins for bins in lines]) > _DETECTED
    if detected.any():
        raw = [replace(one, omega=np.zeros_like(one.omega)).residual() for one in fits]
        more = [own | bins for own, bins in zip(find_lines(raw), lines, strict=True)]
        if (detected & (_snr(fits, [~bins for bins in more]) < _UNDETECTED)).any():
            return more, raw
    return lines, residuals


def _about_lines(
    named: str, fits: Sequence[Fitted], kept: Sequence[Bools], names: Sequence[str]
) -> Caveat:
    snr, without = _snr(fits), _snr(fits, kept)
    carried = (snr > _UNDETECTED) & (without < _UNDETECTED)
    sky = int(np.argmax(carried) if carried.any() else np.argmax(abs(snr - without)))
    return OUTLYING_BINS(
        f"{named} {'The detection rests on that: w' if carried[sky] else 'W'}ith those bins "
        f"{names[sky]} is {snr[sky]:.1f}, and without them {without[sky]:.1f}. Such bins are most "
        "often lines of the instruments. stochpe check writes a list of them for --notch.",
    )


def _snr(fits: Sequence[Fitted], kept: Sequence[Bools] | None = None) -> Floats:
    """Return the SNR of each tested sky on its own, over all baselines."""
    skies = fits[0].shape.shape[1]
    score, variance = np.zeros(skies), np.zeros(skies)
    for number, one in enumerate(fits):
        for sky, shape in enumerate(one.shape.T if kept is None else one.shape.T * kept[number]):
            score[sky] += np.einsum("f,f->", shape, one.output.x[:, sky])
            variance[sky] += np.einsum("f,f,f->", shape, shape, one.variance(sky))
    return np.divide(score, np.sqrt(abs(variance)), out=np.zeros(skies), where=variance > 0)


def _products(fits: Sequence[Fitted], kept: Sequence[Bools] | None = None) -> tuple[float, float]:
    """Return Σ Ω·x and Σ Ω·FΩ."""
    a = b = 0.0
    for number, one in enumerate(fits):
        omega = one.omega if kept is None else one.omega * kept[number][:, np.newaxis]
        a, b = a + float(np.sum(omega * one.output.x)), b + float(np.sum(omega * one.model_x()))
    return a, b


#: A component that raises ln L by this much, which is 4σ, is in the data.
_NEEDED = 8.0


IGNORED_CALIBRATION = WarningKind(
    "ignored-calibration",
    "The model has calibration errors, which `estimate` and `map` leave out. Use `fit` or "
    "`radiometer`.",
)


def about_ignored_calibration(model: Model, command: str) -> list[Caveat]:
    if not any(model.calibration.values()):
        return []
    return [
        IGNORED_CALIBRATION(
            f"{command} leaves out the model's calibration errors, of up to "
            f"{max(model.calibration.values()):.0%}, by which an amplitude is then more uncertain "
            "than its sigma says. Only a fit uses them.",
        )
    ]


BRIEF_SHOT_NOISE = WarningKind(
    "brief-shot-noise",
    "Shot noise that was not injected raises ln L by 8 or more, and brief sources would bias its "
    "level. Compare with [`map --epochs`](angular-power.md#shot-noise).",
)


def about_shot_noise(projection: Projection, best: Values) -> list[Caveat]:
    """Warn if shot noise is found that was not injected, and so comes from brief mergers."""
    names = [one.amplitude_name for one in signals_of(projection.model) if one.is_shot_noise]
    notes = [note for one in projection.filters.outputs for note in one.data.record.injections]
    parts = [one for note in notes if note["model"] for one in note["model"]["component"]]
    if not names or any(one.get("sky", {}).get("kind") == "shot-noise" for one in parts):
        return []
    best = {**fixed_values(projection.model), **best}
    found, without = (
        projection.ratio(projection.signals(values))
        for values in (best, best | dict.fromkeys(names, 0.0))
    )
    if found - without < _NEEDED:
        return []
    text = (
        "The fit finds shot noise, which it takes to come from sources that shine through their "
        "epoch. Brief ones, such as mergers, are each seen at one hour of the day. In simulations "
        "that doubled the level that was found, and raised a field's epsilon by a sixth. "
        "Compare with stochpe map --epochs, whose C_l is unbiased either way."
    )
    return [BRIEF_SHOT_NOISE(text)]


NO_NOISE = WarningKind(
    "no-noise",
    "The data was simulated with no noise in it. Limits on C_ℓ are then 2 to 3 times too low, and "
    "that of a search in direction is too low as well. Draw noise with `inject --noise-seed`.",
)


def about_absent_noise(filters: Filters, has_direction: bool) -> list[Caveat]:
    """Warn of a fit whose limit needs the data's noise: one of a random sky, or of a direction."""
    data = [output.data for output in filters.outputs]
    if random_signals(filters.model):
        return about_noiseless_power(data)
    if not has_direction or _has_noise(data):
        return []
    text = (
        "The data was simulated with no noise in it. A search in direction finds the peaks of "
        "noise, so a limit from this is lower than a real one. Draw noise with inject --noise-seed."
    )
    return [NO_NOISE(text)]


def about_noiseless_power(data: Sequence[BaselineData]) -> list[Caveat]:
    if _has_noise(data):
        return []
    text = (
        "The data was simulated with no noise in it, but the power that noise would have is "
        "still allowed for. So C_l comes out too low, and its limits are 2 to 3 times lower than "
        "real data would give. For a forecast, draw noise with inject --noise-seed."
    )
    return [NO_NOISE(text)]


def _has_noise(data: Sequence[BaselineData]) -> bool:
    return all(Norms.of(one.record).has_noise for one in data)


#: How many samples are needed, and at how many of them each parameter takes all the others' values.
SAMPLES, _STARTS = 16, 3
_ROUNDING = 1e-10


def idle_parameters(filters: Filters, samples: Sequence[Values], least: int = 2) -> list[str]:
    """Return those that take `least` or more values among the samples, and to no effect."""
    model = filters.model
    acting = interdependent(parameters_of(model))
    used = set()
    for signal, response in zip(signals_of(model), filters.responses, strict=True):
        for name in signal.shape_parameter_names:
            if len({one[name] for one in samples}) < least or name in acting:
                continue
            used.add(name)
            if signal.magnetic or _acts(name, signal, response, filters, samples):
                acting.add(name)
    return sorted(used - acting)


def _acts(
    name: str, signal: Signal, response: Response, filters: Filters, samples: Sequence[Values]
) -> bool:
    for start in samples[:_STARTS]:
        before = _shapes(signal, response, filters, start)
        for other in reversed(samples):
            after = _shapes(signal, response, filters, {**start, name: other[name]})
            if not all(map(_same, before, after)):
                return True
    return False


def _shapes(
    signal: Signal, response: Response, filters: Filters, values: Values
) -> list[Floats | Complexes]:
    """Return a component's spectrum, polarisation and sky, as far as the data sees them."""
    at, lmax = filters.frequencies, int(min(response.degree, max(response.lmax, 1)))
    shares = signal.polarisation.shares(at.hertz, values)
    found = [signal.shape(at, values), *map(np.asarray, shares.values())]
    if signal.random_sky:
        return [*found, signal.angular_power(lmax, values)]
    few = frequencies_of(filters.model, filters.outputs[0].sample.frequency[::16])
    return [*found, signal.harmonics(lmax, few, values)]


def _same(one: Floats | Complexes, other: Floats | Complexes) -> bool:
    if one.shape != other.shape:
        return False
    # A sky's small coefficients have the rounding of its large ones. A spectrum's values do not.
    floor = _ROUNDING * abs(one).max() if np.iscomplexobj(one) else 0.0
    return bool(np.allclose(one, other, rtol=_ROUNDING, atol=floor))


HAS_NO_EFFECT = WarningKind(
    "has-no-effect",
    "A free parameter does not change the signal: it cancels, or acts only beyond the band or "
    "ℓmax. Fix it, and do not quote it.",
)


def about_idle(names: Collection[str]) -> list[Caveat]:
    return [
        HAS_NO_EFFECT(
            f"{name} has no effect on the signal, so its posterior is only its prior. A factor in "
            "a spectrum or a sky cancels, as epsilon alone sets the amplitude, and the data sees "
            "nothing beyond its band and lmax. Fix it, and do not quote it.",
            subject=name,
        )
        for name in names
    ]

"""Warnings about a fit: what it leaves of the data, and what it assumes.

These checks are cheap, as they use the matched filters that every analysis has anyway. For a sky
with the filter output x(f) and the Fisher information F(f), and a best fit Ω(f), the residual
x − FΩ has the variance F/2.
"""

from collections.abc import Collection, Sequence
from dataclasses import dataclass, replace

import numpy as np

from stochpe.arrays import Bools, Complexes, Floats
from stochpe.diagnostics.deviates import Deviates
from stochpe.diagnostics.register import Caveat, WarningKind
from stochpe.diagnostics.residuals import (
    OUTLYING_BINS,
    Norms,
    Residual,
    about_scatter,
    find_lines,
    name_lines,
)
from stochpe.likelihood.filters import FilterOutput, Filters
from stochpe.likelihood.model_likelihood import ModelLikelihood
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

#: Above this SNR there seems to be a signal.
_DETECTED_SNR = 4.0
#: Below this SNR there seems to be none.
_UNDETECTED_SNR = 3.0
#: A component that raises ln L by this much, which is 4σ, is in the data.
_DETECTED_GAIN = 8.0
#: How many samples `idle_parameters` needs.
IDLE_SAMPLES = 16
#: At this many of those samples, each parameter is given its value in each of the others.
_STARTS = 3
#: A signal that changes by less than this part is the same.
_ROUNDING = 1e-10


@dataclass(frozen=True, eq=False)
class Fitted:
    """A baseline's matched filters, and the best fit to it."""

    output: FilterOutput
    #: The best fit's Ω, as (frequency, sky).
    omega: Floats
    #: The spectra's shapes, as (frequency, sky). Only the first skies, which have one, are tested.
    shape: Floats
    #: The calibration factor, which `omega` includes.
    calibration: float = 1.0

    def model_x(self) -> Floats:
        """Return FΩ, which is x with no noise."""
        if self.omega.shape[1] == 1:
            return self.output.fisher[:, 0] * self.omega
        return np.einsum("fab,fb->fa", self.output.fisher, self.omega)

    def variance(self, sky: int) -> Floats:
        """Return F/2, which is the variance of one sky's x."""
        return self.output.fisher[:, sky, sky] / 2

    def residual(self) -> Residual:
        """Return x − FΩ for each tested sky, and the cells' χ² = Σ w|C|² − 2Ω·x + Ω·FΩ."""
        output = self.output
        left = output.x - self.model_x()
        sums = [
            Deviates.of(output.frequency, left[:, sky], self.variance(sky))
            for sky in range(self.shape.shape[1])
        ]
        chi_square = output.data_power - np.einsum("fa,fa->f", self.omega, output.x + left)
        z = np.copysign(np.sqrt(sums[0].power), left[:, 0])
        return Residual(output.data, sums, z, chi_square, output.data_power, output.cell_count)

    def in_bands(self, kept: Bools) -> list[Deviates]:
        """Return the residual's amplitude over its sigma in wide bands, for each tested sky."""
        left = self.output.x - self.model_x()
        bands = []
        for sky, shape in enumerate(self.shape.T * kept):
            score = shape * left[:, sky]
            variance = shape**2 * self.variance(sky)
            bands.append(Deviates.in_bands(self.output.frequency, score, variance))
        return bands


def about_model(filters: Filters, values: Values, with_calibration: bool) -> list[Caveat]:
    """Check what a model leaves of the data, at these values of its free parameters."""
    snr_names = [f"the SNR of {signal.amplitude_name}" for signal in signals_of(filters.model)]
    fits = best_fit(filters, values, with_calibration)
    caveats = about_fit(fits, snr_names, count_parameters(filters.model))
    return [*filters.calibration.caveats, *caveats] if with_calibration else caveats


def best_fit(filters: Filters, values: Values, with_calibration: bool) -> list[Fitted]:
    """Set a model, at these values of its free parameters, against each baseline.

    Any sampled skies must have been matched at the same values. `with_calibration` gives each
    baseline its most probable calibration factor.
    """
    values = {**fixed_values(filters.model), **values}
    signals = signals_of(filters.model)
    shapes = np.array([signal.shape(filters.frequencies, values) for signal in signals]).T
    amplitudes = np.array([values[signal.amplitude_name] for signal in signals])
    fits = []
    for output in filters.outputs:
        shape = filters.at_bins_of(shapes, output)
        fits.append(Fitted(output, shape * amplitudes, shape))
    if not with_calibration:
        return fits

    factors = [filters.calibration.factor_of(fit.output.data) for fit in fits]
    for name, error in filters.calibration.items():
        indices = [i for i, factor in enumerate(factors) if factor == name]
        if not (error and indices):
            continue
        with_data, with_itself = _inner_products([fits[i] for i in indices])
        factor, _ = calibrated(with_data, with_itself, error)
        factor = max(float(factor), 0.0)
        for i in indices:
            fits[i] = replace(fits[i], omega=factor * fits[i].omega, calibration=factor)
    return fits


def count_parameters(model: Model) -> int:
    """Count all that a fit may adjust. `estimate` adjusts even an amplitude that is fixed."""
    amplitudes = {signal.amplitude_name for signal in signals_of(model)}
    return len(amplitudes.union(free_names(model))) + len(model.calibration)


def about_fit(fits: Sequence[Fitted], names: Sequence[str], fitted: int) -> list[Caveat]:
    """Warn of outlying bins, wrong weights and a poor fit.

    `names` are what to call the SNR of each tested sky, and `fitted` counts the parameters.
    """
    residuals = [fit.residual() for fit in fits]
    lines, seen_in = _lines_of_fit(fits, residuals)
    kept = [~bins for bins in lines]

    caveats = []
    if any(bins.any() for bins in lines):
        caveats.append(_about_lines(name_lines(seen_in, lines), fits, kept, names))
        # Lines drag the fit along, which is no further fault of the other bins. So fit the
        # amplitude again without them.
        with_data, with_itself = _inner_products(fits, kept)
        factor = with_data / with_itself if with_itself > 0 else 0.0
        fits = [replace(fit, omega=fit.omega * factor) for fit in fits]
        residuals = [fit.residual() for fit in fits]
    for fit, residual, bins in zip(fits, residuals, kept, strict=True):
        caveats += about_scatter(residual, bins, fitted, fit.in_bands(bins))
    return caveats


def _lines_of_fit(
    fits: Sequence[Fitted], residuals: list[Residual]
) -> tuple[list[Bools], list[Residual]]:
    """Return each baseline's lines, and the residuals in which they show.

    A steep or narrow spectrum can fit a line and leave no residual. So the lines of the data itself
    count too, if a detection rests on them.
    """
    lines = find_lines(residuals)
    detected = _snr(fits, [~bins for bins in lines]) > _DETECTED_SNR
    if not detected.any():
        return lines, residuals

    unfitted = [replace(fit, omega=np.zeros_like(fit.omega)).residual() for fit in fits]
    all_lines = [
        in_data | in_residual
        for in_data, in_residual in zip(find_lines(unfitted), lines, strict=True)
    ]
    vanishes = _snr(fits, [~bins for bins in all_lines]) < _UNDETECTED_SNR
    if (detected & vanishes).any():
        return all_lines, unfitted
    return lines, residuals


def _about_lines(
    opening: str, fits: Sequence[Fitted], kept: Sequence[Bools], snr_names: Sequence[str]
) -> Caveat:
    """Give the SNR with and without the lines, for the sky that they affect most."""
    snr = _snr(fits)
    without = _snr(fits, kept)
    rests_on_lines = (snr > _UNDETECTED_SNR) & (without < _UNDETECTED_SNR)
    if rests_on_lines.any():
        sky = int(np.argmax(rests_on_lines))
        lead = "The detection rests on that: with"
    else:
        sky = int(np.argmax(abs(snr - without)))
        lead = "With"
    return OUTLYING_BINS(
        f"{opening} {lead} those bins {snr_names[sky]} is {snr[sky]:.1f}, and without them "
        f"{without[sky]:.1f}. Such bins are most often lines of the instruments. stochpe check "
        "writes a list of them for --notch."
    )


def _snr(fits: Sequence[Fitted], kept: Sequence[Bools] | None = None) -> Floats:
    """Return Σ u x / √(Σ u² F/2) over all baselines, for each tested sky and its shape u(f)."""
    n_sky = fits[0].shape.shape[1]
    score = np.zeros(n_sky)
    variance = np.zeros(n_sky)
    for index, fit in enumerate(fits):
        shapes = fit.shape.T if kept is None else fit.shape.T * kept[index]
        for sky, shape in enumerate(shapes):
            score[sky] += np.einsum("f,f->", shape, fit.output.x[:, sky])
            variance[sky] += np.einsum("f,f,f->", shape, shape, fit.variance(sky))
    return np.divide(score, np.sqrt(abs(variance)), out=np.zeros(n_sky), where=variance > 0)


def _inner_products(
    fits: Sequence[Fitted], kept: Sequence[Bools] | None = None
) -> tuple[float, float]:
    """Return the signal's products with the data and with itself, Σ Ω·x and Σ Ω·FΩ."""
    with_data = 0.0
    with_itself = 0.0
    for index, fit in enumerate(fits):
        omega = fit.omega if kept is None else fit.omega * kept[index][:, np.newaxis]
        with_data += float(np.sum(omega * fit.output.x))
        with_itself += float(np.sum(omega * fit.model_x()))
    return with_data, with_itself


IGNORED_CALIBRATION = WarningKind(
    "ignored-calibration",
    "The model has calibration errors, which `estimate`, `map` and `spectrum` leave out. Use "
    "`fit` or `radiometer`.",
)


def about_ignored_calibration(model: Model, command: str) -> list[Caveat]:
    if not any(model.calibration.values()):
        return []
    text = (
        f"{command} leaves out the model's calibration errors, of up to "
        f"{max(model.calibration.values()):.0%}, by which an amplitude is then more uncertain "
        "than its sigma says. Only a fit uses them."
    )
    return [IGNORED_CALIBRATION(text)]


BRIEF_SHOT_NOISE = WarningKind(
    "brief-shot-noise",
    "Shot noise that was not injected raises ln L by 8 or more, and brief sources would bias its "
    "level. Compare with [`map --epochs`](angular-power.md#shot-noise).",
)


def about_shot_noise(model_likelihood: ModelLikelihood, best: Values) -> list[Caveat]:
    """Warn if shot noise is found that was not injected, and so comes from brief mergers."""
    signals = signals_of(model_likelihood.model)
    amplitudes = [signal.amplitude_name for signal in signals if signal.is_shot_noise]
    if not amplitudes or _has_injected_shot_noise(model_likelihood.filters):
        return []

    best = {**fixed_values(model_likelihood.model), **best}
    without = best | dict.fromkeys(amplitudes, 0.0)
    log_ratio = model_likelihood.ratio(model_likelihood.parabolas(best))
    log_ratio_without = model_likelihood.ratio(model_likelihood.parabolas(without))
    if log_ratio - log_ratio_without < _DETECTED_GAIN:
        return []
    text = (
        "The fit finds shot noise, which it takes to come from sources that shine through their "
        "epoch. Brief ones, such as mergers, are each seen at one hour of the day. In simulations "
        "that doubled the level that was found, and raised a field's epsilon by a sixth. "
        "Compare with stochpe map --epochs, whose C_l is unbiased either way."
    )
    return [BRIEF_SHOT_NOISE(text)]


def _has_injected_shot_noise(filters: Filters) -> bool:
    components = []
    for output in filters.outputs:
        for injection in output.data.record.injections:
            if injection["model"]:
                components += injection["model"]["component"]
    return any(component.get("sky", {}).get("kind") == "shot-noise" for component in components)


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
    """Warn of a C_ℓ from data that has no noise."""
    if _has_noise(data):
        return []
    text = (
        "The data was simulated with no noise in it, but the power that noise would have is "
        "still allowed for. So C_l comes out too low, and its limits are 2 to 3 times lower than "
        "real data would give. For a forecast, draw noise with inject --noise-seed."
    )
    return [NO_NOISE(text)]


def _has_noise(data: Sequence[BaselineData]) -> bool:
    return all(Norms.of(baseline.record).has_noise for baseline in data)


HAS_NO_EFFECT = WarningKind(
    "has-no-effect",
    "A free parameter does not change the signal: it cancels, or acts only beyond the band or "
    "ℓmax. Fix it, and do not quote it.",
)


def about_idle(names: Collection[str]) -> list[Caveat]:
    """Warn of each parameter that `idle_parameters` named."""
    return [
        HAS_NO_EFFECT(
            f"{name} has no effect on the signal, so its posterior is only its prior. A factor in "
            "a spectrum or a sky cancels, as epsilon alone sets the amplitude, and the data sees "
            "nothing beyond its band and lmax. Fix it, and do not quote it.",
            subject=name,
        )
        for name in names
    ]


def idle_parameters(filters: Filters, samples: Sequence[Values], least: int = 2) -> list[str]:
    """Return the parameters that take `least` or more values among the samples, to no effect.

    An example is a factor in a spectrum, which the spectrum's normalisation cancels.
    """
    acting = interdependent(parameters_of(filters.model))
    varied = set()
    for signal, response in zip(signals_of(filters.model), filters.responses, strict=True):
        for name in signal.shape_parameter_names:
            if len({sample[name] for sample in samples}) < least or name in acting:
                continue
            varied.add(name)
            if signal.magnetic or _changes_signal(name, signal, response, filters, samples):
                acting.add(name)
    return sorted(varied - acting)


def _changes_signal(
    name: str, signal: Signal, response: Response, filters: Filters, samples: Sequence[Values]
) -> bool:
    for start in samples[:_STARTS]:
        before = _visible_shapes(signal, response, filters, start)
        for other in reversed(samples):
            after = _visible_shapes(signal, response, filters, {**start, name: other[name]})
            if not all(map(_are_same, before, after)):
                return True
    return False


def _visible_shapes(
    signal: Signal, response: Response, filters: Filters, values: Values
) -> list[Floats | Complexes]:
    """Return a component's spectrum, polarisation and sky, as far as the data sees them."""
    shares = signal.polarisation.shares(filters.frequencies.hertz, values)
    spectrum = signal.shape(filters.frequencies, values)
    polarisation = [np.asarray(share) for share in shares.values()]

    lmax = int(min(response.degree, max(response.lmax, 1)))
    if signal.random_sky:
        return [spectrum, *polarisation, signal.angular_power(lmax, values)]
    few_frequencies = frequencies_of(filters.model, filters.outputs[0].thinned.frequency[::16])
    return [spectrum, *polarisation, signal.harmonics(lmax, few_frequencies, values)]


def _are_same(before: Floats | Complexes, after: Floats | Complexes) -> bool:
    if before.shape != after.shape:
        return False
    # A sky's small coefficients have the rounding of its large ones. A spectrum's values do not.
    floor = _ROUNDING * abs(before).max() if np.iscomplexobj(before) else 0.0
    return bool(np.allclose(before, after, rtol=_ROUNDING, atol=floor))

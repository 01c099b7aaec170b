"""ln L for a model whose skies have free parameters, so that each sample has its own responses.

`SampledSkies` serves any such model. `FixedSpectrum` is quicker for a lone sky whose spectrum is
fixed, and `LoudSkies` keeps the precision that a very loud signal needs.
"""

from collections.abc import Callable, Iterator, Sequence
from functools import partial
from itertools import groupby
from typing import NamedTuple

import numpy as np

from stochpe.arrays import Complexes, Floats
from stochpe.errors import StochpeError
from stochpe.likelihood.compression import (
    ROUNDING,
    Accuracy,
    Compression,
    Subband,
    fringe_delay,
    gather,
)
from stochpe.likelihood.filters import Filters, match_day
from stochpe.likelihood.terms import Parabola, Term
from stochpe.models.components import Frequencies, Latest, ShapeOf, Signal, Values
from stochpe.models.model import Model, fixed_values, frequencies_of, precessed_to, signals_of
from stochpe.physics.harmonics import modes, real_basis, real_coefficients
from stochpe.physics.moments import FoldedDay, HighestOrders, Sums, dirty_map, inner, weight_matrix
from stochpe.physics.polarisation import mixed
from stochpe.physics.units import power_per_omega
from stochpe.response.overlap import Overlap, overlap
from stochpe.response.precession import real_to_j2000
from stochpe.response.skies import Response, joint_reach, model_signal
from stochpe.store.selection import NO_OVERLAP, BaselineData, joined

#: The error allowed in ln L. No signal that fits can have an SNR² above 2 Σ w|C|².
_ERROR = 3e-3
#: A relative error above this saves no work.
_LOOSEST = 1e-9
#: The knots follow the fringes this much better, which leaves room for the spectrum.
_ROOM = 10
#: A map inverts Γ, so its knots must be good to the last digit.
_MAP_TOLERANCE = 1e-16
_BINS_AT_ONCE = 512
#: Keeps a loud signal's point of expansion finite where part of the sidereal day has no data.
_RIDGE = 1e-7
#: Finding that point costs bins × orders³, and this much takes about a minute.
_MOST_WORK = 3e11
_NUMBERS_AT_ONCE = 2**20


#: Each baseline's overlap and data, on some knots.
_Baselines = list[tuple[Overlap, FoldedDay]]


class OnKnots(NamedTuple):
    """Sub-bands that need the same orders, as one sample needs them."""

    subbands: tuple[Subband, ...]
    #: Each component's spectrum, of shape (component, knot), for an ε of 1.
    shapes: Floats
    baselines: _Baselines


class SampledSkies:
    """The moments are kept on knots, so a sample costs O(knots × orders).

    Those of a narrower sub-band are read when a sample first needs them, and kept.

    Parameters
    ----------
    groups
        The data that is to be kept apart, each group of one baseline and one calibration factor.
        By default there are no more groups than that needs.
    to_rounding
        Whether to be as exact as floats allow, and not only to 0.01 in ln L.
    """

    def __init__(
        self,
        filters: Filters,
        groups: Sequence[Sequence[BaselineData]] | None = None,
        to_rounding: bool = False,
    ) -> None:
        self.model = filters.model
        self.responses = filters.responses
        self._signals = signals_of(self.model)
        self._groups = groups or list(filters.by_factor().values())
        self.terms = [Term(filters.calibration.error_of(data[0])) for data in self._groups]
        for data in self._groups:
            _require_one_bin_width(data, self.model)
        self._has_spectrum_in_moments = _has_one_fixed_spectrum(self.model)

        self._bins = filters.frequencies.hertz
        self._weight = np.zeros(self._bins.size)
        for output in filters.outputs:
            self._weight[np.searchsorted(self._bins, output.frequency)] += abs(output.weight)
        self._weight *= self._scale(self._bins) ** 2
        allowed = 0.0 if to_rounding else _ERROR / max(filters.data_power, 1)
        self._tolerance = float(np.clip(allowed, ROUNDING, _LOOSEST))
        delay = fringe_delay([output.data for output in filters.outputs])
        power_has_fringes = len(self.responses) > 1 or self.responses[0].power_has_fringes
        self._delays = (delay, 2 * delay if power_has_fringes else 0.0)

        self._subbands = Subband.across(self._bins, max(self._delays), self._tolerance / _ROOM)
        self._moments: dict[Subband, list[Sums]] = {}
        self._joined: dict[tuple[Subband, ...], _Baselines] = {}
        self._read(self._subbands)
        self._choosers: dict[tuple[int, ...], tuple[Compression, Latest[list[OnKnots]]]] = {}

    @property
    def compressions(self) -> list[Compression]:
        return [compression for compression, _ in self._choosers.values()]

    def parabolas(self, values: Values, without: int | None = None) -> list[Parabola]:
        """Return each group's term, if need be `without` one component."""
        amplitudes = np.array([[values[signal.amplitude_name]] for signal in self._signals])
        if without is not None:
            amplitudes[without] = 0
        a = np.zeros(len(self.terms))
        b = np.zeros(len(self.terms))
        for _, shapes, baselines in self.choose(values):
            omega = amplitudes * shapes
            products = omega[:, np.newaxis] * omega
            for number, (baseline, day) in enumerate(baselines):
                x, fisher = match_day(self.responses, baseline, values, day)
                a[number] += np.vdot(omega, x)
                b[number] += np.vdot(products, fisher)
        return list(map(Parabola, a.tolist(), b.clip(0).tolist()))

    def choose(self, values: Values, among: tuple[int, ...] | None = None) -> list[OnKnots]:
        """Return sub-bands that cover the bins, and whose knots follow these components."""
        among = among or tuple(range(len(self._signals)))
        if among not in self._choosers:
            weight = np.broadcast_to(self._weight, (len(among), self._bins.size))
            reference = self.model.reference_frequency
            accuracy = Accuracy(self._bins, weight, self._tolerance, reference, self._delays)
            names = [name for number in among for name in _shaping_names(self._signals[number])]
            self._choosers[among] = Compression(self._subbands, accuracy), Latest(names)
        _, latest = self._choosers[among]
        return latest.of(partial(self._choose, among), values)

    def _choose(self, among: tuple[int, ...], values: Values) -> list[OnKnots]:
        compression, latest = self._choosers[among]
        varying = [number for number in among if self._signals[number].sky_varies]
        suspects = [number for number in varying if self._signals[number].sky_has_own_features]
        choices = compression.choose(
            partial(self._spectra, Signal.shape, among, varying, values),
            latest.key,
            audited=partial(self._spectra, Signal.audited_shape, among, suspects, values),
        )
        chosen = []
        for choice in choices:
            shapes = choice.spectra
            if varying:
                at = frequencies_of(self.model, choice.partition.knots)
                shapes = self._spectra(Signal.shape, among, [], values, at)
            for _, run in groupby(choice.kept(), key=lambda kept: self._reach_in(kept[0])):
                subbands, spans = zip(*run, strict=True)
                on_knots = np.hstack([shapes.real[:, span] for span in spans])
                chosen.append(OnKnots(subbands, on_knots, self._baselines_on(subbands)))
        return chosen

    def _spectra(
        self,
        shape_of: ShapeOf,
        among: Sequence[int],
        with_sky: Sequence[int],
        values: Values,
        at: Frequencies,
    ) -> Floats | Complexes:
        """Return some components' spectra. Those in `with_sky` get their skies' roughness too."""
        if self._has_spectrum_in_moments:
            return np.ones((len(among), at.hertz.size))
        rows = []
        for number in among:
            shape = shape_of(self._signals[number], at, values)
            of_sky = self.responses[number].roughness(at, values) if number in with_sky else 1.0
            rows.append(shape * of_sky)
        spectra: Floats | Complexes = np.array(rows)
        return spectra

    def _scale(self, frequency: Floats) -> Floats:
        """Return the factor of the signal that goes into the moments."""
        scale = power_per_omega(frequency, self.model.hubble_constant)
        if self._has_spectrum_in_moments:
            at = frequencies_of(self.model, frequency)
            scale = scale * self._signals[0].shape(at, fixed_values(self.model))
        return scale

    def _reach_in(self, subband: Subband) -> list[HighestOrders]:
        if subband not in self._moments:
            self._read([subband])
        return [sums.reach for sums in self._moments[subband]]

    def _read(self, subbands: Sequence[Subband]) -> None:
        reach_of = partial(joint_reach, self.responses)
        by_group = [gather(data, subbands, reach_of, self._scale) for data in self._groups]
        for number, subband in enumerate(subbands):
            self._moments[subband] = [moments[number] for moments in by_group]

    def _baselines_on(self, subbands: tuple[Subband, ...]) -> _Baselines:
        """Join some sub-bands, as a sample's cost lies much in the number of arrays."""
        if subbands not in self._joined:
            knots = np.concatenate([subband.knots for subband in subbands])
            baselines = []
            for number, data in enumerate(self._groups):
                record = data[0].record
                sums = Sums.joined([self._moments[subband][number] for subband in subbands])
                on_knots = Overlap(record.pair, knots, width=record.grid.step)
                baselines.append((on_knots, FoldedDay(sums)))
            self._joined[subbands] = baselines
        return self._joined[subbands]


def _require_one_bin_width(data: Sequence[BaselineData], model: Model) -> None:
    """A baseline's stores are added here, but magnetic noise is a mean over each one's bins."""
    widths = sorted({store.record.grid.step for store in data})
    name = data[0].record.baseline
    for signal in signals_of(model):
        measured = signal.magnetic and signal.magnetic.spectra.get(name)
        if measured and len(widths) > 1 and widths[-1] > measured.step:
            raise StochpeError(
                f"The stores of {name} have bins of {widths[0]:g} and of {widths[-1]:g} Hz. "
                "Beside a sampled or random sky, magnetic noise needs one width. Reduce them alike."
            )


def _has_one_fixed_spectrum(model: Model) -> bool:
    """Say whether a model depends on frequency only by that, which may then be rough."""
    signals = signals_of(model)
    fixed = fixed_values(model)
    if any(signal.sky_varies for signal in signals):
        return False
    is_shared = len({signal.spectrum_key(fixed) for signal in signals}) == 1
    return is_shared and all(name in fixed for name in signals[0].spectrum_parameter_names)


def _shaping_names(signal: Signal) -> list[str]:
    """Return the parameters that change how a component depends on frequency."""
    return signal.shape_parameter_names if signal.sky_varies else signal.spectrum_parameter_names


class FixedSpectrum:
    """One component whose sky is sampled and whose spectrum is not. A sample costs O(modes²).

    The sum over frequency is done once for every sky, and leaves ln L = r·X − ½ r·Γr.
    """

    compressions: Sequence[Compression] = ()

    def __init__(self, filters: Filters) -> None:
        [self._signal] = signals_of(filters.model)
        self._lmax = filters.lmax
        self._at = frequencies_of(filters.model, np.empty(0))
        self.terms = []
        self._sums = []
        for calibration, outputs in filters.by_calibration():
            data = [output.data for output in outputs]
            self.terms.append(Term(calibration))
            self._sums.append(in_real_harmonics(data, filters.model, self._lmax))

    def parabolas(self, values: Values) -> list[Parabola]:
        r = real_coefficients(self._signal.harmonics(self._lmax, self._at, values))
        r *= values[self._signal.amplitude_name] / np.sqrt(4 * np.pi)
        parabolas = []
        for dirty, fisher in self._sums:
            a = r @ dirty[: r.size] / 2
            b = r @ fisher[: r.size, : r.size] @ r / 2
            parabolas.append(Parabola(float(a), max(float(b), 0.0)))
        return parabolas


def in_real_harmonics(
    data: Sequence[BaselineData], model: Model, lmax: int
) -> tuple[Floats, Floats]:
    """Return the dirty map and the Fisher matrix for one fixed spectrum, summed over the data.

    They give ln L − ln L_noise = r·X − ½ r·Γr, for a sky whose Ω_GW(f_ref, n̂) per steradian has
    the coefficients r in real harmonics. Those are J2000's if the model is precessed.

    Returns
    -------
    dirty : (n_mode,) array
    fisher : (n_mode, n_mode) array
    """
    [signal] = signals_of(model)
    values = fixed_values(model)

    def scale(frequency: Floats) -> Floats:
        """Return u(f), where P_ℓm(f) = u(f) Ω_ℓm."""
        shape = signal.shape(frequencies_of(model, frequency), values)
        return shape * power_per_omega(frequency, model.hubble_constant) * np.sqrt(4 * np.pi)

    _, m = modes(lmax)
    dirty = np.zeros(m.size, np.complex128)
    fisher = np.zeros((m.size, m.size), np.complex128)
    # A polarisation that depends on frequency is in the overlap, and need not be smooth.
    read = _scaled_on_bins if signal.polarisation.varies else _scaled_on_knots
    for baseline in data:
        for frequency, sums in read(baseline, lmax, scale):
            shares = signal.polarisation.shares(frequency, values)
            orf = mixed(shares, partial(overlap, baseline.record.pair, frequency, lmax))
            weights = weight_matrix(sums.weight_moment)
            for order in range(-lmax, lmax + 1):  # all rows of one m share their weights
                rows = m == order
                fisher[rows] += orf[:, rows].conj().T @ (weights[:, order + lmax, m + lmax] * orf)
            dirty += dirty_map(orf, m, sums.data_moment).sum(axis=0)
    basis = real_basis(lmax)
    if (equinox := precessed_to(model)) is not None:
        basis = basis @ real_to_j2000(lmax, equinox).T
    return 2 * (basis.conj().T @ dirty).real, 2 * (basis.conj().T @ fisher @ basis).real


def _scaled_on_knots(
    data: BaselineData, lmax: int, scale: Callable[[Floats], Floats]
) -> Iterator[tuple[Floats, Sums]]:
    bins = data.frequencies()
    if bins.size:
        subbands = Subband.across(bins, 2 * fringe_delay([data]), _MAP_TOLERANCE)
        moments = gather([data], subbands, lambda *_: HighestOrders.of(lmax), scale)
        knots = np.concatenate([subband.knots for subband in subbands])
        yield knots, Sums.joined(moments)


def _scaled_on_bins(
    data: BaselineData, lmax: int, scale: Callable[[Floats], Floats]
) -> Iterator[tuple[Floats, Sums]]:
    for frequency, _, sums in data.chunks(NO_OVERLAP, lambda *_: HighestOrders.of(lmax)):
        u = scale(frequency)[:, np.newaxis]
        scaled = sums._replace(
            data_moment=u * sums.data_moment, weight_moment=u**2 * sums.weight_moment
        )
        for first in range(0, frequency.size, _BINS_AT_ONCE):
            block = slice(first, first + _BINS_AT_ONCE)
            yield frequency[block], scaled.at(block)


class LoudSkies:
    """For a signal so loud that only a residual in each bin keeps its precision.

    There is one term for each calibration factor, which may act on several stores. A sample
    costs O(bins × orders²).
    """

    compressions: Sequence[Compression] = ()

    def __init__(self, filters: Filters) -> None:
        self._model = filters.model
        self._responses = filters.responses
        self._baselines = []
        self.terms = []
        for name, data in filters.by_factor().items():
            _require_one_bin_width(data, self._model)
            baseline = _LoudBaseline(data, filters.responses, filters.excess)
            self._baselines.append(baseline)
            self.terms.append(Term(filters.calibration[name], baseline.offset))

    def parabolas(self, values: Values) -> list[Parabola]:
        return [
            baseline.parabola(model_signal(self._model, self._responses, baseline.overlap, values))
            for baseline in self._baselines
        ]


class _LoudBaseline:
    """2⟨h, D⟩ − ⟨h, Wh⟩, with its residual expanded about h₀ ≈ W⁻¹D, which is exact for any h₀."""

    def __init__(
        self, data: Sequence[BaselineData], responses: Sequence[Response], excess: float
    ) -> None:
        record = data[0].record
        bins = np.concatenate([store.frequencies() for store in data])
        reach = HighestOrders.of(joint_reach(responses, record.pair, bins.max()).orders)
        size = 2 * reach.orders + 1
        if bins.size * size**3 > _MOST_WORK:
            raise StochpeError(
                f"The data holds something with an SNR near {(2 * excess) ** 0.5:.1g}, "
                "too loud for a sampled sky to keep its precision over so many bins and orders. "
                "Narrow the band, lower lmax, or use stochpe check to look for a line."
            )
        chunks = [chunk for store in data for chunk in store.chunks(NO_OVERLAP, lambda *_: reach)]
        frequency, _, sums = joined(chunks)
        rising = np.argsort(frequency, kind="stable")
        sums = sums.at(rising)
        self.overlap = Overlap(record.pair, frequency[rising], width=record.grid.step)
        self._day = FoldedDay(sums)

        step = max(_NUMBERS_AT_ONCE // size**2, 1)
        blocks = [sums.at(slice(first, first + step)) for first in range(0, rising.size, step)]
        self._centre = np.concatenate([_best_signal(block) for block in blocks])
        self._slope = sums.data_moment - self._day.weigh(self._centre)
        self.offset = float(inner(self._centre, sums.data_moment + self._slope).sum())

    def parabola(self, signal: Complexes) -> Parabola:
        a = float(inner(signal, self._day.sums.data_moment).sum())
        b = float(self._day.power(signal).sum())
        if not 0 < b < np.inf:
            return Parabola(a, b)
        step = a / b * signal - self._centre
        misfit = 2 * inner(step, self._slope).sum() - self._day.power(step).sum()
        return Parabola(a, b, float(misfit))


def _best_signal(sums: Sums) -> Complexes:
    matrix = weight_matrix(sums.weight_moment)
    ridge = _RIDGE * abs(matrix[:, :1, :1]) * np.eye(matrix.shape[1])
    return np.asarray(np.linalg.solve(matrix + ridge, sums.data_moment[..., np.newaxis])[..., 0])

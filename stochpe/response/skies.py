"""What a component gives each baseline: a response g_m(f), for which ⟨C⟩ = s Σ_m g_m exp(imφ).

To add a kind of response, write its class and choose it in `responses_of`.

A sampled response as a sum of a few fixed ones, whose shares are all that a sample changes.
"""

import copy
from collections.abc import Callable, Iterator, Sequence, Set
from functools import cache, lru_cache, partial
from typing import NamedTuple, Self

import numpy as np

from stochpe.arrays import Complexes, Floats
from stochpe.io.magnetometers import Magnetometers
from stochpe.models import skies
from stochpe.models.components import TENSOR, Frequencies, Polarisation, Signal, Values
from stochpe.models.magnetic import MagneticNoise
from stochpe.models.model import Model, frequencies_of, signals_of
from stochpe.models.skies import Contrast
from stochpe.models.spectra import broken_power_law, power_law
from stochpe.physics.detectors import Baseline
from stochpe.physics.harmonics import (
    complex_coefficients,
    lmax_of,
    mode_count,
    real_basis,
    real_coefficients,
)
from stochpe.physics.moments import (
    EquivalentDay,
    Reach,
    central_orders,
    day_steps,
    day_sums,
    in_time,
    inner,
)
from stochpe.physics.polarisation import Mode, mixed
from stochpe.physics.units import power_per_omega
from stochpe.response.overlap import Overlap, overlap, sidereal_orders
from stochpe.response.point import POWER_ORDERS, Transit


class Response:
    """A kind of response defines `reach`, and `pure_by_order` or `pure_on_day`.

    Those are for the one mode of the overlap that they are given. This class mixes the modes.
    """

    #: The highest ℓ of the overlap that it uses.
    lmax = 0
    #: Whether |g|² has fringes in frequency, as g itself has.
    power_has_fringes = True
    #: Its sky's Ω_GW in all directions, over ε.
    total = 1.0
    polarisation = TENSOR

    @property
    def degree(self) -> float:
        """The highest ℓ in its sky."""
        return self.lmax

    def reach(self, pair: Baseline, frequency: float) -> Reach:
        """Return the highest orders in g and in |g|², up to this frequency."""
        return Reach.of(self.lmax)

    def by_order(self, overlap: Overlap, values: Values) -> Complexes:
        """Return g_m, of shape (frequency, m). It may stop short of its reach."""
        shares = self.polarisation.shares(overlap.frequency, values)
        return mixed(shares, lambda mode: self.pure_by_order(overlap.of(mode), values))

    def on_day(self, overlap: Overlap, values: Values, steps: int) -> Complexes:
        """Return Σ_m g_m exp(imφ) on even steps of the sidereal day."""
        shares = self.polarisation.shares(overlap.frequency, values)
        return mixed(shares, lambda mode: self.pure_on_day(overlap.of(mode), values, steps))

    def pure_by_order(self, overlap: Overlap, values: Values) -> Complexes:
        orders = self.reach(overlap.pair, overlap.frequency[-1]).orders
        steps = day_steps(orders)
        return day_sums(self.pure_on_day(overlap, values, steps), orders) / steps

    def pure_on_day(self, overlap: Overlap, values: Values, steps: int) -> Complexes:
        return in_time(self.pure_by_order(overlap, values), steps)

    def pure(self, mode: Mode) -> Self:
        """Return the same sky with just this mode."""
        changed = copy.copy(self)
        changed.polarisation = Polarisation(mode)
        return changed

    def match(self, overlap: Overlap, values: Values, day: EquivalentDay) -> tuple[Floats, Floats]:
        """Return x(f) = ⟨g, D⟩ and F(f) = ⟨g, Wg⟩."""
        g = self.on_day(overlap, values, day.steps)
        return inner(g, day.data), inner(g, day.weight * g)

    def sky_factor(self, at: Frequencies, values: Values) -> Complexes | float:
        """Return a function of frequency that is as rough as the sky and its polarisation are."""
        if not self.polarisation.varies:
            return 1.0
        return 1 + 1j * np.asarray(self.polarisation.shares(at.hertz, values)["circular"])


class Template(Response):
    """The response g_m = Σ_ℓ γ_ℓm P_ℓm to given coefficients."""

    def __init__(self, sky: Complexes, lmax: int, polarisation: Polarisation = TENSOR) -> None:
        self._sky, self.lmax, self.polarisation = sky, lmax, polarisation

    def pure_by_order(self, overlap: Overlap, values: Values) -> Complexes:
        return overlap.with_sky(self._sky, self.lmax)


class Drawn(Template):
    """A random sky, known by its real coefficients over ε. Its total is 4π times its rms."""

    def __init__(self, real: Floats, polarisation: Polarisation) -> None:
        sky = np.sqrt(4 * np.pi) * complex_coefficients(real)
        super().__init__(sky, lmax_of(real.size), polarisation)
        self.total = float(np.linalg.norm(sky))


class InHarmonics(Response):
    """A component whose sky is cut at `lmax`."""

    def __init__(self, signal: Signal, lmax: int, reference_frequency: float) -> None:
        self.signal, self.lmax, self._reference = signal, lmax, reference_frequency
        self._names, self.polarisation = signal.pattern_parameter_names, signal.polarisation
        self._varies = "frequency" in signal.sky.inputs
        self._last: tuple[list[float], Floats, Complexes] | None = None

    def pure_by_order(self, overlap: Overlap, values: Values) -> Complexes:
        return overlap.with_sky(self.sky(overlap.frequency, values), self.lmax)

    def sky_factor(self, at: Frequencies, values: Values) -> Complexes | float:
        if not self._varies:
            return super().sky_factor(at, values)
        sky = np.atleast_2d(self.signal.harmonics(self.lmax, at, values))
        return sky @ _mixture(sky.shape[1]) * super().sky_factor(at, values)

    def sky(self, frequency: Floats, values: Values) -> Complexes:
        """Return P̄_ℓm. The last is kept, as every band and baseline asks for it in turn."""
        key, last = [values[name] for name in self._names], self._last
        if not (last and last[0] == key and (last[1] is frequency or not self._varies)):
            sky = self.signal.harmonics(self.lmax, Frequencies(frequency, self._reference), values)
            self._last = last = key, frequency, sky
        return last[2]


@cache
def _mixture(count: int) -> Complexes:
    """Return phases with no pattern, under which no change in a sky's coefficients cancels."""
    return np.exp(1j * np.arange(count) ** 2)


class ExactPoint(Response):
    """A point source with no cut in ℓ, from the geometry alone."""

    power_has_fringes = False

    def __init__(
        self, polarisation: Polarisation = TENSOR, names: Sequence[str] = ("ra_deg", "dec_deg")
    ) -> None:
        self._names, self.polarisation = names, polarisation
        self._last: dict[tuple[str, Mode], tuple[list[float], Transit]] = {}

    @property
    def degree(self) -> float:
        return np.inf

    def reach(self, pair: Baseline, frequency: float) -> Reach:
        return Reach(sidereal_orders(pair, frequency), POWER_ORDERS)

    def pure_on_day(self, overlap: Overlap, values: Values, steps: int) -> Complexes:
        return self._transit(overlap.pair, overlap.mode, values).on_day(overlap.frequency, steps)

    def match(self, overlap: Overlap, values: Values, day: EquivalentDay) -> tuple[Floats, Floats]:
        if self.polarisation.circular:
            return super().match(overlap, values, day)
        transit = self._transit(overlap.pair, self.polarisation.kind, values)
        return transit.match(overlap.frequency, day.data, day.fewest_weights)

    def _transit(self, pair: Baseline, mode: Mode, values: Values) -> Transit:
        key, last = [values[name] for name in self._names], self._last.get((pair.name, mode))
        if not (last and last[0] == key):
            skies.check_declination(key[1])
            ra, dec = np.radians(key)
            self._last[pair.name, mode] = last = key, Transit(pair, ra, dec, mode)
        return last[1]


class Magnetic(Response):
    """Magnetic noise, which has only the order 0. `only` is a baseline that it has with κ = 1."""

    total = 0.0

    def __init__(
        self, signal: Signal, noise: MagneticNoise, hubble_constant: float, only: str | None = None
    ) -> None:
        self._signal, self._noise, self._hubble_constant, self._only = (
            signal,
            noise,
            hubble_constant,
            only,
        )

    def by_baseline(self) -> Iterator["Magnetic"]:
        for name in self._noise.spectra:
            yield Magnetic(self._signal, self._noise, self._hubble_constant, name)

    def couplings(self, at: Frequencies, values: Values) -> Floats:
        return self._noise(at.hertz, **self._signal.values_of(self._signal.sky, values))

    def pure_by_order(self, overlap: Overlap, values: Values) -> Complexes:
        name, frequency = overlap.pair.in_standard_order().name, overlap.frequency
        if name not in self._noise.spectra or self._only not in (None, name):
            return np.zeros((frequency.size, 1), np.complex128)
        g = self._per_omega(name, frequency, overlap.width)
        if self._only is None:
            couplings = self.couplings(Frequencies(frequency, 0.0), values)
            g *= couplings[list(self._noise.spectra).index(name)]
        return g[:, np.newaxis].astype(np.complex128)

    def sky_factor(self, at: Frequencies, values: Values) -> Complexes | float:
        each = np.array([self._per_omega(name, at.hertz, 0.0) for name in self._noise.spectra])
        return np.asarray(_mixture(len(each)) @ (each * self.couplings(at, values)))

    def _per_omega(self, name: str, frequency: Floats, width: float) -> Floats:
        measured = self._noise.spectra[name]
        csd = measured.mean_in_bins(_magnetic_csd(measured), frequency, width)
        return csd / power_per_omega(frequency, self._hubble_constant)


@lru_cache(maxsize=16)
def _magnetic_csd(measured: Magnetometers) -> Floats:
    """Undo the isotropic search's filter. M has poles where γ is zero, and the CSD has none."""
    frequency = measured.frequencies[measured.known]
    per_omega = power_per_omega(frequency, measured.hubble_constant)
    monopole = overlap(measured.pair, frequency, 0)[:, 0].real
    csd = np.zeros(measured.known.size)
    csd[measured.known] = measured.omega[measured.known] * (per_omega * monopole)
    return csd


def responses_of(model: Model, lmax: int, full_resolution: bool) -> list[Response]:
    """Return each component's response, for data that has this ℓmax. A random sky is its mean."""

    def response(signal: Signal) -> Response:
        if signal.magnetic:
            return Magnetic(signal, signal.magnetic, model.hubble_constant)
        if signal.random_sky:
            return Drawn(np.zeros(mode_count(signal.highest_ell(lmax))), signal.polarisation)
        if full_resolution and is_uncut(signal, model):
            return ExactPoint(signal.polarisation, signal.direction_names)
        return InHarmonics(signal, signal.highest_ell(lmax), model.reference_frequency)

    return list(map(response, signals_of(model)))


def is_uncut(signal: Signal, model: Model) -> bool:
    """Say whether a component has no cut in ℓ, where the data has full resolution."""
    return signal.sky.function is skies.point and model.lmax is None


def describe_cut(model: Model, lmax: int, full_resolution: bool) -> dict[str, int]:
    """Return the ℓmax at which a model is cut, and whether its points are spared."""
    exact = full_resolution and any(is_uncut(signal, model) for signal in signals_of(model))
    return {"lmax": lmax} | ({"exact_points": True} if exact else {})


def joint_reach(responses: Sequence[Response], pair: Baseline, frequency: float) -> Reach:
    """Return the moments that the sum of some responses needs, up to this frequency."""
    each = [one.reach(pair, frequency) for one in responses]
    orders = sorted(one.orders for one in each)
    between = sum(orders[-2:]) if len(each) > 1 else 0
    return Reach(orders[-1], max(between, *(one.lags for one in each)))


def seen_signal(
    model: Model, responses: Sequence[Response], overlap: Overlap, values: Values
) -> Complexes:
    """Return h_m(f) = Σ s g_m over the components."""
    at = frequencies_of(model, overlap.frequency)
    orders = joint_reach(responses, overlap.pair, at.hertz[-1]).orders
    total = sum(
        signal.omega(at, values)[:, np.newaxis]
        * central_orders(response.by_order(overlap, values), orders)
        for signal, response in zip(signals_of(model), responses, strict=True)
    )
    return np.asarray(total * power_per_omega(at.hertz, model.hubble_constant)[:, np.newaxis])


#: A sampled sky up to this ℓ, such as a dipole, is taken as a sum of real harmonics.
_HIGHEST_ELL = 1
#: Returns an array of (template, frequency or 1).
_Shares = Callable[[Frequencies, Values], Floats]


class Split(NamedTuple):
    templates: list[Response]
    #: None for a response that is fixed.
    shares: _Shares | None


def break_of(signal: Signal) -> str | None:
    """Return the parameter that is the break of a broken power law."""
    broken = signal.spectrum.function is broken_power_law
    return signal.full_name("break_frequency") if broken else None


def is_smooth(signal: Signal, free: Set[str], but_for_break: bool = False) -> bool:
    """Say whether its spectrum times its shares is a power law."""
    polarisation = signal.polarisation
    rough = polarisation.varies and not free.isdisjoint(polarisation.names.values())
    law = signal.spectrum.function is power_law or (but_for_break and bool(break_of(signal)))
    return bool(signal.magnetic) or (law and not rough)


def split(signal: Signal, response: Response, free: Set[str], with_dipoles: bool) -> Split | None:
    if isinstance(response, Magnetic) and not free.isdisjoint(signal.sky_parameter_names):
        return Split(list(response.by_baseline()), response.couplings)
    sky, lmax, polarisation = signal.sky.function, response.lmax, signal.polarisation
    if free.isdisjoint(signal.pattern_parameter_names):
        found = Split([response], None)
    elif isinstance(sky, Contrast):
        templates: list[Response] = [Template(one, lmax, polarisation) for one in sky.parts(lmax)]
        found = Split(templates, partial(_of_contrast, sky, signal.full_name("strength")))
    elif (
        with_dipoles
        and isinstance(response, InHarmonics)
        and lmax <= _HIGHEST_ELL
        and signal.has_real_sky
    ):
        templates = [Template(one, lmax, polarisation) for one in real_basis(lmax).toarray().T]
        found = Split(templates, partial(_of_harmonics, signal, lmax))
    else:
        return None
    if free.isdisjoint(polarisation.names.values()):
        return found
    templates = [one.pure(mode) for mode in polarisation.modes for one in found.templates]
    return Split(templates, partial(_with_circular, signal, found.shares))


def _of_contrast(sky: Contrast, name: str, at: Frequencies, values: Values) -> Floats:
    return sky.shares(values[name])[:, np.newaxis]


def _of_harmonics(signal: Signal, lmax: int, at: Frequencies, values: Values) -> Floats:
    r = real_coefficients(signal.harmonics(lmax, at, values))
    return np.append(r, np.zeros(mode_count(lmax) - r.size))[:, np.newaxis]


def _with_circular(
    signal: Signal, shares: _Shares | None, at: Frequencies, values: Values
) -> Floats:
    own = shares(at, values) if shares else np.ones((1, 1))
    degree = signal.polarisation.shares(at.hertz, values)["circular"]
    return np.concatenate(np.broadcast_arrays(own, own * degree))

"""What a model's component gives each baseline: g_m(f), for which ⟨C⟩ = s Σ_m g_m exp(imφ).

To add a kind of response, write a subclass of `Response` and choose it in `responses_of`.
"""

import copy
from collections.abc import Callable, Sequence, Set
from functools import cache, lru_cache, partial
from typing import NamedTuple, Self

import numpy as np

from stochpe.arrays import Complexes, Floats
from stochpe.io.magnetometers import Magnetometers
from stochpe.models import skies
from stochpe.models.components import TENSOR, Frequencies, Latest, Polarisation, Signal, Values
from stochpe.models.magnetic import MagneticNoise
from stochpe.models.model import Model, frequencies_of, precessed_to, signals_of
from stochpe.physics.coordinates import precessed
from stochpe.physics.detectors import Baseline
from stochpe.physics.harmonics import (
    complex_coefficients,
    lmax_of,
    mode_count,
    real_basis,
    real_coefficients,
)
from stochpe.physics.moments import FoldedDay, HighestOrders, central_orders, in_time, inner
from stochpe.physics.polarisation import Mode, mixed
from stochpe.physics.units import power_per_omega
from stochpe.response.overlap import Overlap, PointResponse, point_reach
from stochpe.response.precession import sky_of_date

#: A sampled sky up to this ℓ, such as a dipole, is taken as a sum of real harmonics.
_HIGHEST_ELL_AS_TEMPLATES = 1
#: Returns each template's coefficient, of shape (template, frequency or 1).
_Coefficients = Callable[[Frequencies, Values], Floats]


class TemplateSum(NamedTuple):
    """A response as a sum of a few fixed ones, whose coefficients are all that a sample changes."""

    templates: Sequence["Response"]
    #: None for a response that is fixed itself.
    coefficients: _Coefficients | None = None


class Response:
    """One component's sky, as any baseline sees it.

    A subclass defines `pure_by_order`, for the one polarisation of the overlap that it is given.
    This class mixes the polarisations, and derives the rest.
    """

    #: The highest ℓ of the overlap that it uses.
    lmax = 0
    #: Whether |g|² has fringes in frequency, as g itself has.
    power_has_fringes = True
    #: Its sky's Ω_GW in all directions, over ε.
    total = 1.0
    polarisation = TENSOR

    def pure_by_order(self, overlap: Overlap, values: Values) -> Complexes:
        """Return g_m, of shape (frequency, m). It may stop short of its reach."""
        raise NotImplementedError

    def pure_on_day(self, overlap: Overlap, values: Values, steps: int) -> Complexes:
        """Return Σ_m g_m exp(imφ) on even steps of the sidereal day, as (frequency, step)."""
        return in_time(self.pure_by_order(overlap, values), steps)

    @property
    def degree(self) -> float:
        """The highest ℓ in its sky."""
        return self.lmax

    def reach(self, pair: Baseline, frequency: float) -> HighestOrders:
        """Return the highest orders in g and in |g|², up to this frequency."""
        return HighestOrders.of(self.lmax)

    def by_order(self, overlap: Overlap, values: Values) -> Complexes:
        """Return `pure_by_order` for its own mixture of polarisations."""
        shares = self.polarisation.shares(overlap.frequency, values)
        return mixed(shares, lambda mode: self.pure_by_order(overlap.of(mode), values))

    def on_day(self, overlap: Overlap, values: Values, steps: int) -> Complexes:
        """Return `pure_on_day` for its own mixture of polarisations."""
        shares = self.polarisation.shares(overlap.frequency, values)
        return mixed(shares, lambda mode: self.pure_on_day(overlap.of(mode), values, steps))

    def match(self, overlap: Overlap, values: Values, day: FoldedDay) -> tuple[Floats, Floats]:
        """Return x(f) = ⟨g, D⟩ and F(f) = ⟨g, Wg⟩."""
        g = self.by_order(overlap, values)
        data_moment = central_orders(day.sums.data_moment, g.shape[1] // 2)
        return inner(g, data_moment), day.power(g)

    def roughness(self, at: Frequencies, values: Values) -> Complexes | float:
        """Return a function of frequency that is as rough as the sky and its polarisation are."""
        if not self.polarisation.varies:
            return 1.0
        return 1 + 1j * np.asarray(self.polarisation.shares(at.hertz, values)["circular"])

    def as_templates(self, signal: Signal, free: Set[str]) -> TemplateSum | None:
        """Return it as a sum of fixed responses, if it is one when these parameters are sampled."""
        if free.isdisjoint(signal.pattern_parameter_names):
            pattern: TemplateSum | None = TemplateSum([self])
        else:
            pattern = self.sampled_pattern()
        if pattern is None or free.isdisjoint(self.polarisation.names.values()):
            return pattern
        templates = [
            template.pure(mode)
            for mode in self.polarisation.modes
            for template in pattern.templates
        ]
        return TemplateSum(templates, partial(self._with_circular, pattern.coefficients))

    def sampled_pattern(self) -> TemplateSum | None:
        """Return its sky as a sum of a few fixed ones, whatever its parameters, if it is one."""
        return None

    def unprecessed(self) -> "Response":
        """Return the response whose sky's parameters are in the frame of the data's date."""
        return self

    def pure(self, mode: Mode) -> Self:
        """Return the same sky with just this polarisation."""
        changed = copy.copy(self)
        changed.polarisation = Polarisation(mode)
        return changed

    def _with_circular(
        self, coefficients: _Coefficients | None, at: Frequencies, values: Values
    ) -> Floats:
        intensity = coefficients(at, values) if coefficients else np.ones((1, 1))
        degree = self.polarisation.shares(at.hertz, values)["circular"]
        return np.concatenate(np.broadcast_arrays(intensity, intensity * degree))


class Template(Response):
    """The response g_m = Σ_ℓ γ_ℓm P̄_ℓm to given coefficients, precessed to any `equinox`."""

    def __init__(
        self,
        sky: Complexes,
        lmax: int,
        polarisation: Polarisation = TENSOR,
        equinox: float | None = None,
    ) -> None:
        self._sky = sky_of_date(sky, equinox)
        self.lmax = lmax
        self.polarisation = polarisation

    def pure_by_order(self, overlap: Overlap, values: Values) -> Complexes:
        return overlap.with_sky(self._sky, self.lmax)


class Drawn(Template):
    """A random sky, known by its real coefficients over ε. Its total is 4π times its rms."""

    def __init__(
        self, real: Floats, polarisation: Polarisation, equinox: float | None = None
    ) -> None:
        sky = np.sqrt(4 * np.pi) * complex_coefficients(real)
        super().__init__(sky, lmax_of(real.size), polarisation, equinox)
        self.total = float(np.linalg.norm(sky))


class InHarmonics(Response):
    """A component whose sky is cut at `lmax`, and precessed to any `equinox`."""

    def __init__(
        self, signal: Signal, lmax: int, reference_frequency: float, equinox: float | None
    ) -> None:
        self.lmax = lmax
        self.polarisation = signal.polarisation
        self._signal = signal
        self._reference_frequency = reference_frequency
        self._equinox = equinox
        self._varies = "frequency" in signal.sky.inputs
        #: The last sky is kept, as every sub-band and baseline asks for it in turn.
        self._latest: Latest[Complexes] = Latest(signal.pattern_parameter_names)
        self._latest_frequency: Floats | None = None

    def pure_by_order(self, overlap: Overlap, values: Values) -> Complexes:
        if self._varies and overlap.frequency is not self._latest_frequency:
            self._latest = Latest(self._latest.names)
            self._latest_frequency = overlap.frequency
        sky = self._latest.of(partial(self._sky, overlap.frequency), values)
        return overlap.with_sky(sky, self.lmax)

    def unprecessed(self) -> "InHarmonics":
        return InHarmonics(self._signal, self.lmax, self._reference_frequency, None)

    def roughness(self, at: Frequencies, values: Values) -> Complexes | float:
        of_polarisation = super().roughness(at, values)
        if not self._varies:
            return of_polarisation
        sky = np.atleast_2d(self._signal.harmonics(self.lmax, at, values))
        return sky @ _mixture(sky.shape[1]) * of_polarisation

    def sampled_pattern(self) -> TemplateSum | None:
        function = self._signal.sky.function
        if isinstance(function, skies.Contrast):
            parts = function.parts(self.lmax)
            coefficients: _Coefficients = partial(self._of_contrast, function)
        elif self.lmax <= _HIGHEST_ELL_AS_TEMPLATES and self._signal.has_real_sky:
            parts = real_basis(self.lmax).toarray().T
            coefficients = self._of_real_harmonics
        else:
            return None
        templates = [Template(part, self.lmax, self.polarisation, self._equinox) for part in parts]
        return TemplateSum(templates, coefficients)

    def _of_contrast(self, sky: skies.Contrast, at: Frequencies, values: Values) -> Floats:
        strength = values[self._signal.full_name("strength")]
        return sky.shares(strength)[:, np.newaxis]

    def _of_real_harmonics(self, at: Frequencies, values: Values) -> Floats:
        real = real_coefficients(self._signal.harmonics(self.lmax, at, values))
        column = np.zeros((mode_count(self.lmax), 1))
        column[: real.size, 0] = real
        return column

    def _sky(self, frequency: Floats, values: Values) -> Complexes:
        """Return P̄_ℓm, in the frame of the data's date."""
        at = Frequencies(frequency, self._reference_frequency)
        return sky_of_date(self._signal.harmonics(self.lmax, at, values), self._equinox)


class ExactPoint(Response):
    """A point source with no cut in ℓ. `names` are the parameters of its direction.

    With an `equinox`, that direction is J2000, and is precessed to it.
    """

    power_has_fringes = False

    def __init__(
        self,
        polarisation: Polarisation = TENSOR,
        names: Sequence[str] = ("ra_deg", "dec_deg"),
        equinox: float | None = None,
    ) -> None:
        self.polarisation = polarisation
        self._names = names
        self._equinox = equinox
        self._latest: dict[tuple[str, Mode], Latest[PointResponse]] = {}

    @property
    def degree(self) -> float:
        return np.inf

    def reach(self, pair: Baseline, frequency: float) -> HighestOrders:
        return point_reach(pair, frequency)

    def pure_by_order(self, overlap: Overlap, values: Values) -> Complexes:
        orders = self.reach(overlap.pair, overlap.frequency[-1]).orders
        return self._point(overlap, values).by_order(orders)

    def pure_on_day(self, overlap: Overlap, values: Values, steps: int) -> Complexes:
        return self._point(overlap, values).on_day(steps)

    def match(self, overlap: Overlap, values: Values, day: FoldedDay) -> tuple[Floats, Floats]:
        if not self.polarisation.circular:
            return self._point(overlap.of(self.polarisation.kind), values).match(day)
        g = self.on_day(overlap, values, day.steps)
        return inner(g, day.data), inner(g, day.weight * g)

    def unprecessed(self) -> "ExactPoint":
        return ExactPoint(self.polarisation, self._names)

    def _point(self, overlap: Overlap, values: Values) -> PointResponse:
        """The last direction's geometry is kept, as every sub-band asks for it in turn."""
        latest = self._latest.setdefault((overlap.pair.name, overlap.mode), Latest(self._names))
        return latest.of(partial(self._towards, overlap), values).at(overlap)

    def _towards(self, overlap: Overlap, values: Values) -> PointResponse:
        ra_deg, dec_deg = (values[name] for name in self._names)
        skies.check_declination(dec_deg)
        ra, dec = np.radians([ra_deg, dec_deg])
        if self._equinox is not None:
            ra, dec = precessed(ra, dec, self._equinox)
        return overlap.towards(ra, dec)


class Magnetic(Response):
    """Magnetic noise, which has only the order 0.

    With `only`, it is the noise of that one baseline for κ = 1 and β = 0.
    """

    total = 0.0

    def __init__(
        self, signal: Signal, noise: MagneticNoise, hubble_constant: float, only: str | None = None
    ) -> None:
        self._signal = signal
        self._noise = noise
        self._hubble_constant = hubble_constant
        self._only = only

    def pure_by_order(self, overlap: Overlap, values: Values) -> Complexes:
        name = overlap.pair.in_standard_order().name
        frequency = overlap.frequency
        if name not in self._noise.spectra or self._only not in (None, name):
            return np.zeros((frequency.size, 1), np.complex128)
        g = self._per_omega(name, frequency, overlap.width)
        if self._only is None:
            couplings = self._couplings(Frequencies(frequency, 0.0), values)
            g *= couplings[list(self._noise.spectra).index(name)]
        return g[:, np.newaxis].astype(np.complex128)

    def roughness(self, at: Frequencies, values: Values) -> Complexes | float:
        spectra = np.array([self._per_omega(name, at.hertz, 0.0) for name in self._noise.spectra])
        return np.asarray(_mixture(len(spectra)) @ (spectra * self._couplings(at, values)))

    def sampled_pattern(self) -> TemplateSum:
        by_baseline = [
            Magnetic(self._signal, self._noise, self._hubble_constant, only=name)
            for name in self._noise.spectra
        ]
        return TemplateSum(by_baseline, self._couplings)

    def _couplings(self, at: Frequencies, values: Values) -> Floats:
        return self._noise(at.hertz, **self._signal.values_of(self._signal.sky, values))

    def _per_omega(self, name: str, frequency: Floats, width: float) -> Floats:
        measured = self._noise.spectra[name]
        csd = measured.mean_in_bins(_magnetic_csd(measured), frequency, width)
        return csd / power_per_omega(frequency, self._hubble_constant)


@lru_cache(maxsize=16)
def _magnetic_csd(measured: Magnetometers) -> Floats:
    """Undo the isotropic search's filter. M has poles where γ is zero, and the CSD has none."""
    frequency = measured.frequencies[measured.known]
    per_omega = power_per_omega(frequency, measured.hubble_constant)
    monopole = Overlap(measured.pair, frequency).with_sky(skies.isotropic(0), 0)[:, 0].real
    csd = np.zeros(measured.known.size)
    csd[measured.known] = measured.omega[measured.known] * (per_omega * monopole)
    return csd


@cache
def _mixture(count: int) -> Complexes:
    """Return phases with no pattern, under which no change in a sky's coefficients cancels."""
    return np.exp(1j * np.arange(count) ** 2)


def responses_of(model: Model, lmax: int, full_resolution: bool) -> list[Response]:
    """Return each component's response, for data that has this ℓmax. A random sky is its mean."""
    equinox = precessed_to(model)

    def response_of(signal: Signal) -> Response:
        if signal.magnetic:
            return Magnetic(signal, signal.magnetic, model.hubble_constant)
        if signal.random_sky:
            return Drawn(np.zeros(mode_count(signal.highest_ell(lmax))), signal.polarisation)
        if full_resolution and is_uncut(signal, model):
            return ExactPoint(signal.polarisation, signal.direction_names, equinox)
        return InHarmonics(signal, signal.highest_ell(lmax), model.reference_frequency, equinox)

    return [response_of(signal) for signal in signals_of(model)]


def is_uncut(signal: Signal, model: Model) -> bool:
    """Say whether a component has no cut in ℓ, where the data has full resolution."""
    return signal.sky.function is skies.point and model.lmax is None


def describe_cut(model: Model, lmax: int, full_resolution: bool) -> dict[str, int]:
    """Return the ℓmax at which a model is cut, and whether its points are spared."""
    if full_resolution and any(is_uncut(signal, model) for signal in signals_of(model)):
        return {"lmax": lmax, "exact_points": True}
    return {"lmax": lmax}


def joint_reach(responses: Sequence[Response], pair: Baseline, frequency: float) -> HighestOrders:
    """Return the moments that the sum of some responses needs, up to this frequency."""
    reaches = [response.reach(pair, frequency) for response in responses]
    orders = sorted(reach.orders for reach in reaches)
    lags = max(reach.lags for reach in reaches)
    if len(reaches) > 1:  # the product of two different responses has the sum of their orders
        lags = max(lags, orders[-1] + orders[-2])
    return HighestOrders(orders[-1], lags)


def model_signal(
    model: Model, responses: Sequence[Response], overlap: Overlap, values: Values
) -> Complexes:
    """Return a whole model's signal, h_m(f) = Σ s g_m over the components, as (frequency, m)."""
    at = frequencies_of(model, overlap.frequency)
    orders = joint_reach(responses, overlap.pair, at.hertz[-1]).orders
    total = np.zeros((at.hertz.size, 2 * orders + 1), np.complex128)
    for signal, response in zip(signals_of(model), responses, strict=True):
        g = central_orders(response.by_order(overlap, values), orders)
        total += signal.omega(at, values)[:, np.newaxis] * g
    return total * power_per_omega(at.hertz, model.hubble_constant)[:, np.newaxis]

"""Matched filters: each baseline's data, summed over the modes of some skies, bin by bin.

What a model states for each baseline, set against the baselines that the data has.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from typing import NamedTuple, TypeVar

import numpy as np

from stochpe.arrays import Bools, Floats, Ints
from stochpe.errors import StochpeError
from stochpe.models.components import Frequencies, Values
from stochpe.models.magnetic import MagneticNoise, names_of
from stochpe.models.model import (
    Model,
    fixed_values,
    free_names,
    frequencies_of,
    sampled_calibration,
    signals_of,
    with_values,
)
from stochpe.models.skies import isotropic
from stochpe.physics.detectors import DETECTORS, find_baseline
from stochpe.physics.grid import Band
from stochpe.physics.moments import (
    EquivalentDay,
    Reach,
    inner,
)
from stochpe.physics.sidereal import SIDEREAL_DAY
from stochpe.physics.units import power_per_omega
from stochpe.response.overlap import Overlap
from stochpe.response.skies import Response, Template, joint_reach, responses_of
from stochpe.store.false_weight import for_polarisations
from stochpe.store.schema import Products
from stochpe.store.selection import (
    NO_OVERLAP,
    BaselineData,
    by_name,
    has_full_resolution,
    joined,
    nothing_left,
    settle_model,
)

#: The sample's bins are no further apart than this part of their frequency, or this many hertz.
#: The second is a quarter of a fringe of the longest baselines.
_SAMPLE_RATIO, _SAMPLE_HERTZ = 0.015, 7.0
#: For each baseline's data, the responses of the random components, by their numbers.
DrawnSkies = Mapping[BaselineData, Mapping[int, Response]]


@dataclass(frozen=True, eq=False)
class FilterOutput:
    """One baseline's x and F for some skies, per unit of Ω, where it has data."""

    data: BaselineData
    responses: Sequence[Response]
    frequency: Floats
    #: x(frequency, sky) and F(frequency, sky, sky).
    x: Floats
    fisher: Floats
    #: W₀, Σ w|C|² and the number of cells.
    weight: Floats
    data_power: Floats
    cell_count: Ints
    noise_log_likelihood: float
    #: A few hundred bins across the band, with all their modes.
    sample: Products

    def by_sample(self, shape: Floats) -> Floats:
        """Return Σ s² W₀, up to a factor, over the bins nearest to each bin of the sample."""
        information = (shape * power_per_omega(self.frequency, 100.0)) ** 2 * self.weight
        sample = self.sample.frequency
        starts = np.append(0, np.searchsorted(self.frequency, (sample[:-1] + sample[1:]) / 2))
        has_weight = self.sample.sums.weight_moment[:, 0].real > 0
        return np.add.reduceat(information, starts).clip(0) * has_weight

    @property
    def exposure(self) -> float:
        """T Δf = W₀ P₁P₂. Data of unknown length lasted at least the sidereal time it covers."""
        record = self.data.record
        return (
            record.live_time or (record.sidereal_coverage or 1) * SIDEREAL_DAY
        ) * record.grid.step

    def noise_omega(self, hubble_constant: float) -> Floats:
        """Return the isotropic Ω whose power in a detector would equal that of its noise."""
        psd = np.sqrt(self.exposure / abs(self.weight))
        return psd / (power_per_omega(self.frequency, hubble_constant) * np.sqrt(4 * np.pi) / 5)


@dataclass(frozen=True, eq=False)
class Filters:
    """A model's skies, matched against every baseline."""

    model: Model
    responses: Sequence[Response]
    #: Every frequency that has data.
    frequencies: Frequencies
    outputs: Sequence[FilterOutput]
    #: Whether each component's sky must be worked out for every sample.
    sampled: Sequence[bool]
    #: Each baseline's calibration error.
    calibration: Mapping[str, float]

    @property
    def lmax(self) -> int:
        """The highest ℓ of any sky that is cut."""
        return max(response.lmax for response in self.responses)

    @property
    def data_power(self) -> float:
        return sum(float(abs(output.data_power).sum()) for output in self.outputs)

    @property
    def excess(self) -> float:
        """About the highest ln L that a very loud signal in the data could have."""
        return self.data_power - 2 * sum(int(output.cell_count.sum()) for output in self.outputs)

    def by_baseline(self) -> dict[str, list[BaselineData]]:
        return by_name(output.data for output in self.outputs)

    def by_calibration(self) -> list[tuple[float, list[FilterOutput]]]:
        """Group the baselines, but keep apart each one that has a calibration error of its own."""
        groups: dict[tuple[str, float], list[FilterOutput]] = {}
        for output in self.outputs:
            width = self.calibration[name := output.data.record.baseline]
            groups.setdefault((name if width else "", width), []).append(output)
        return [(width, outputs) for (_, width), outputs in groups.items()]

    def at(self, values: Values, drawn: DrawnSkies | None = None) -> "Filters":
        """Return them with the sampled skies as they are at these values, and any random ones."""
        data = [output.data for output in self.outputs]
        return match(data, self.model, values, drawn) if any(self.sampled) else self

    @cached_property
    def noise_log_likelihood(self) -> float:
        return sum(output.noise_log_likelihood for output in self.outputs)

    @cached_property
    def _places(self) -> dict[FilterOutput, Ints]:
        return {one: np.searchsorted(self.frequencies.hertz, one.frequency) for one in self.outputs}

    def at_bins_of(self, values: Floats, output: FilterOutput) -> Floats:
        """Return the rows, of some for every frequency with data, at which this baseline has it."""
        return values[self._places[output]]


def match(
    data: Sequence[BaselineData],
    model: Model,
    values: Values | None = None,
    drawn: DrawnSkies | None = None,
) -> Filters:
    """Without `values` for its parameters, a sampled or a random sky counts as isotropic."""
    data = for_polarisations(data, model)
    responses = responses_of(model, settle_model(data, model), has_full_resolution(data))
    free, widths = set(free_names(model)), calibration_widths(data, model.calibration)
    sampled = [
        bool(signal.random_sky) or not free.isdisjoint(signal.sky_parameter_names)
        for signal in signals_of(model)
    ]

    def matched(one: BaselineData) -> FilterOutput | None:
        own = [
            Template(isotropic(0), 0) if sampled[number] and values is None else response
            for number, response in (
                dict(enumerate(responses)) | dict((drawn or {}).get(one, {}))
            ).items()
        ]
        every = {**fixed_values(model), **(values or {})}
        return matched_filter(one, own, every, model.hubble_constant)

    if not (outputs := list(filter(None, map(matched, data)))):
        raise nothing_left()
    frequency = np.unique(np.concatenate([output.frequency for output in outputs]))
    shown = outputs[0].responses if drawn else responses
    return Filters(model, shown, frequencies_of(model, frequency), outputs, sampled, widths)


def match_day(
    responses: Sequence[Response], overlap: Overlap, values: Values, day: EquivalentDay
) -> tuple[Floats, Floats]:
    """Return x(sky, frequency) and F(sky, sky, frequency)."""
    if len(responses) == 1:
        x, fisher = responses[0].match(overlap, values, day)
        return x[np.newaxis], fisher[np.newaxis, np.newaxis]
    seen = [response.on_day(overlap, values, day.steps) for response in responses]
    fisher = np.empty((len(seen), len(seen), overlap.frequency.size))
    for a, g in enumerate(seen):
        weighed = day.weight * g
        fisher[a, a:] = fisher[a:, a] = [inner(other, weighed) for other in seen[a:]]
    return np.array([inner(g, day.data) for g in seen]), fisher


class Query(NamedTuple):
    """Skies that are to be matched together, and the H₀ that sets their unit."""

    responses: Sequence[Response]
    values: Values
    hubble_constant: float


def matched_filter(
    data: BaselineData,
    responses: Sequence[Response],
    values: Values,
    hubble_constant: float,
    read_overlap: bool = True,
) -> FilterOutput | None:
    """Read a baseline through. Return None if none of its bins has data."""
    found = matched_filters(data, [Query(responses, values, hubble_constant)], read_overlap)
    return found[0] if found else None


def matched_filters(
    data: BaselineData,
    queries: Sequence[Query],
    read_overlap: bool = True,
    band: Band | None = None,
) -> list[FilterOutput]:
    """Answer each query from one reading. They must all reach as far as the first."""
    pieces, matches, samples, noise = [], [], [], 0.0
    lmax = max(response.lmax for response in queries[0].responses)
    reach_of = partial(joint_reach, queries[0].responses)
    for frequency, orf, sums in data.chunks(lmax if read_overlap else NO_OVERLAP, reach_of, band):
        overlap, day = (
            Overlap(data.record.pair, frequency, orf, data.record.grid.step),
            EquivalentDay(sums),
        )
        matches.append([_per_omega(query, overlap, day) for query in queries])
        weight = sums.weight_moment[:, 0].real.copy()
        pieces.append((frequency, weight, sums.data_power, sums.cell_count))
        noise += sums.noise_log_likelihood()
        few = _spread_bins(frequency)
        samples.append(Products(frequency[few], orf[few], sums.at(few).up_to(Reach.of(lmax))))
    if not pieces:
        return []
    frequency, weight, power, cells = map(np.concatenate, zip(*pieces, strict=True))
    sample = joined(samples)
    found = (map(np.concatenate, zip(*own, strict=True)) for own in zip(*matches, strict=True))
    return [
        FilterOutput(
            data, query.responses, frequency, x, fisher, weight, power, cells, noise, sample
        )
        for query, (x, fisher) in zip(queries, found, strict=True)
    ]


def _per_omega(query: Query, overlap: Overlap, day: EquivalentDay) -> tuple[Floats, Floats]:
    unit = power_per_omega(overlap.frequency, query.hubble_constant)
    x, fisher = match_day(query.responses, overlap, query.values, day)
    return (unit * x).T, (unit**2 * fisher).T


def _spread_bins(frequency: Floats) -> Ints:
    low, high = frequency[[0, -1]]
    bend = np.clip(_SAMPLE_HERTZ / _SAMPLE_RATIO, low, high)
    wanted = np.concatenate(
        [
            low * np.exp(np.arange(0, np.log(bend / low), _SAMPLE_RATIO)),
            np.arange(bend, high, _SAMPLE_HERTZ),
            [high],
        ]
    )
    return np.unique(np.searchsorted(frequency, wanted))


_T = TypeVar("_T")


def for_data(model: Model, data: Sequence[BaselineData]) -> Model:
    """Check a model against data, and sample nothing that belongs to a baseline that it lacks."""
    settle_model(data, model)
    model = with_values(model, dict.fromkeys(_idle_couplings(model, data), 0.0))
    if names := sampled_calibration(model):
        used = _by_baseline(data, {key: key for key in names}, None).values()
        model.calibration = {key: model.calibration[key] for key in names if key in used}
    return model


def _idle_couplings(model: Model, data: Sequence[BaselineData]) -> set[str]:
    present = {one.record.baseline for one in data}
    idle: set[str] = set()
    needed: set[str] = set()
    for signal in signals_of(model):
        if not signal.magnetic:
            needed.update(signal.shape_parameter_names)
            continue
        for name, one in signal.magnetic.spectra.items():
            (needed if name in present else idle).update(map(signal.full_name, names_of(one.pair)))
    return idle - needed


def calibration_names(data: Sequence[BaselineData], model: Model) -> dict[str, str | None]:
    """Return the parameter of each baseline whose calibration is sampled."""
    return _by_baseline(data, sampled_calibration(model), None)


def calibration_widths(
    data: Sequence[BaselineData], stated: Mapping[str, float]
) -> dict[str, float]:
    return _by_baseline(data, stated, 0.0)


def _by_baseline(
    data: Sequence[BaselineData], stated: Mapping[str, _T], default: _T
) -> dict[str, _T]:
    """Return each baseline's entry. The model may also name baselines that are not in use."""
    known = DETECTORS | {one.name: one for some in data for one in some.record.detectors}
    found = {find_baseline(name, known).in_standard_order().name: v for name, v in stated.items()}
    if len(found) < len(stated):
        raise StochpeError("The calibration table names one baseline twice. Keep one entry.")
    return {one.record.baseline: found.get(one.record.baseline, default) for one in data}


def require_magnetic_cover(filters: Filters) -> None:
    """Refuse magnetic noise that is known in no bin of the data."""
    for noise in filter(None, (signal.magnetic for signal in signals_of(filters.model))):
        if any(magnetic_noise_is_known(noise, output).any() for output in filters.outputs):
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


def magnetic_noise_is_known(noise: MagneticNoise, output: FilterOutput) -> Bools:
    record = output.data.record
    if record.baseline not in noise.spectra:
        return np.zeros(output.frequency.size, bool)
    return noise.spectra[record.baseline].covers(output.frequency, record.grid.step)

"""Matched filters: each baseline's data, summed over the modes of some skies, bin by bin.

A sky with the response g gives x(f) = ⟨g, D⟩ and F(f) = ⟨g, Wg⟩, so x/F is the best estimate of its
Ω in one bin. Every analysis begins with these, and the checks of its result use them too.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np

from stochpe.arrays import Bools, Floats, Ints
from stochpe.errors import StochpeError
from stochpe.likelihood.calibration import Calibration, calibration_of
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
from stochpe.physics.grid import Band
from stochpe.physics.moments import FoldedDay, HighestOrders, inner
from stochpe.physics.sidereal import SIDEREAL_DAY
from stochpe.physics.units import power_per_omega
from stochpe.response.overlap import Overlap
from stochpe.response.skies import Response, Template, joint_reach, responses_of
from stochpe.store.dates import at_date_of
from stochpe.store.mend_spectra import mend_for_polarisations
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

#: The thinned bins are no further apart than this part of their frequency, or this many hertz.
#: The second is a quarter of a fringe of the longest baselines.
_THINNED_RATIO = 0.015
_THINNED_HERTZ = 7.0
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
    #: A few hundred bins across the band, with all their modes, for the checks.
    thinned: Products

    def by_thinned_bin(self, shape: Floats) -> Floats:
        """Return Σ s² W₀, up to a factor, over the bins nearest to each thinned one."""
        information = (shape * power_per_omega(self.frequency, 100.0)) ** 2 * self.weight
        kept = self.thinned.frequency
        midpoints = (kept[:-1] + kept[1:]) / 2
        starts = np.append(0, np.searchsorted(self.frequency, midpoints))
        has_weight = self.thinned.sums.weight_moment[:, 0].real > 0
        return np.add.reduceat(information, starts).clip(0) * has_weight

    @property
    def exposure(self) -> float:
        """T Δf = W₀ P₁P₂. Data of unknown length lasted at least the sidereal time it covers."""
        record = self.data.record
        duration = record.live_time or (record.sidereal_coverage or 1) * SIDEREAL_DAY
        return duration * record.grid.step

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
    calibration: Calibration

    @property
    def lmax(self) -> int:
        """The highest ℓ of any sky that is cut."""
        return max(response.lmax for response in self.responses)

    @property
    def data_power(self) -> float:
        """Σ w|C|² over every cell."""
        return sum(float(abs(output.data_power).sum()) for output in self.outputs)

    @property
    def excess(self) -> float:
        """About the highest ln L that a very loud signal in the data could have."""
        return self.data_power - 2 * sum(int(output.cell_count.sum()) for output in self.outputs)

    @cached_property
    def noise_log_likelihood(self) -> float:
        return sum(output.noise_log_likelihood for output in self.outputs)

    def by_baseline(self) -> dict[str, list[BaselineData]]:
        return by_name(output.data for output in self.outputs)

    def by_factor(self) -> dict[str, list[BaselineData]]:
        """Return each baseline's data, but apart for each store that has its own calibration."""
        return self.calibration.by_factor(output.data for output in self.outputs)

    def by_calibration(self) -> list[tuple[float, list[FilterOutput]]]:
        """Group the baselines, but keep apart each calibration factor that has an error."""
        groups: dict[tuple[str, float], list[FilterOutput]] = {}
        for output in self.outputs:
            name = self.calibration.factor_of(output.data)
            error = self.calibration[name]
            groups.setdefault((name if error else "", error), []).append(output)
        return [(error, outputs) for (_, error), outputs in groups.items()]

    def at(self, values: Values, drawn: DrawnSkies | None = None) -> "Filters":
        """Return them with the sampled skies as they are at these values, and any random ones."""
        if not any(self.sampled):
            return self
        data = [output.data for output in self.outputs]
        return match(data, self.model, values, drawn, self.calibration)

    def at_bins_of(self, values: Floats, output: FilterOutput) -> Floats:
        """Return the rows, of some for every frequency with data, at which this baseline has it."""
        return values[self._rows[output]]

    @cached_property
    def _rows(self) -> dict[FilterOutput, Ints]:
        bins = self.frequencies.hertz
        return {output: np.searchsorted(bins, output.frequency) for output in self.outputs}


class Query(NamedTuple):
    """Skies that are to be matched together, and the H₀ that sets their unit."""

    responses: Sequence[Response]
    values: Values
    hubble_constant: float


def match(
    data: Sequence[BaselineData],
    model: Model,
    values: Values | None = None,
    drawn: DrawnSkies | None = None,
    calibration: Calibration | None = None,
) -> Filters:
    """Match a model's skies against all the data.

    Without `values` for its parameters, a sampled or a random sky counts as isotropic. The
    `calibration` is by default what the model's table gives this data.
    """
    model = at_date_of(data, model)
    calibration = calibration or calibration_of(data, model.calibration)
    data = mend_for_polarisations(data, model)
    responses = responses_of(model, settle_model(data, model), has_full_resolution(data))
    free = set(free_names(model))
    sampled = [
        bool(signal.random_sky) or not free.isdisjoint(signal.sky_parameter_names)
        for signal in signals_of(model)
    ]
    every_value = {**fixed_values(model), **(values or {})}

    outputs = []
    for baseline in data:
        matched = list(responses)
        for number, response in (drawn or {}).get(baseline, {}).items():
            matched[number] = response
        if values is None:
            for number in np.flatnonzero(sampled).tolist():
                matched[number] = Template(isotropic(0), 0)
        if output := matched_filter(baseline, matched, every_value, model.hubble_constant):
            outputs.append(output)
    if not outputs:
        raise nothing_left()

    frequency = np.unique(np.concatenate([output.frequency for output in outputs]))
    shown = outputs[0].responses if drawn else responses
    return Filters(model, shown, frequencies_of(model, frequency), outputs, sampled, calibration)


def matched_filter(
    data: BaselineData,
    responses: Sequence[Response],
    values: Values,
    hubble_constant: float,
    read_overlap: bool = True,
) -> FilterOutput | None:
    """Read a baseline through. Return None if none of its bins has data."""
    outputs = matched_filters(data, [Query(responses, values, hubble_constant)], read_overlap)
    return outputs[0] if outputs else None


def matched_filters(
    data: BaselineData,
    queries: Sequence[Query],
    read_overlap: bool = True,
    band: Band | None = None,
) -> list[FilterOutput]:
    """Answer each query from one reading. They must all reach as far as the first."""
    lmax = max(response.lmax for response in queries[0].responses)
    reach_of = partial(joint_reach, queries[0].responses)
    noise = []
    noise_log_likelihood = 0.0
    thinned_chunks = []
    x: list[list[Floats]] = [[] for _ in queries]
    fisher: list[list[Floats]] = [[] for _ in queries]
    for frequency, orf, sums in data.chunks(lmax if read_overlap else NO_OVERLAP, reach_of, band):
        overlap = Overlap(data.record.pair, frequency, orf, data.record.grid.step)
        day = FoldedDay(sums)
        for number, (responses, values, hubble_constant) in enumerate(queries):
            unit = power_per_omega(frequency, hubble_constant)
            chunk_x, chunk_fisher = match_day(responses, overlap, values, day)
            x[number].append((unit * chunk_x).T)
            fisher[number].append((unit**2 * chunk_fisher).T)
        weight = sums.weight_moment[:, 0].real.copy()  # lest it hold on to the whole chunk
        noise.append((frequency, weight, sums.data_power, sums.cell_count))
        noise_log_likelihood += sums.noise_log_likelihood()
        few = _spread_bins(frequency)
        thinned_chunks.append(
            Products(frequency[few], orf[few], sums.at(few).up_to(HighestOrders.of(lmax)))
        )
    if not thinned_chunks:
        return []

    frequency, weight, data_power, cell_count = map(np.concatenate, zip(*noise, strict=True))
    thinned = joined(thinned_chunks)
    return [
        FilterOutput(
            data=data,
            responses=query.responses,
            frequency=frequency,
            x=np.concatenate(x[number]),
            fisher=np.concatenate(fisher[number]),
            weight=weight,
            data_power=data_power,
            cell_count=cell_count,
            noise_log_likelihood=noise_log_likelihood,
            thinned=thinned,
        )
        for number, query in enumerate(queries)
    ]


def match_day(
    responses: Sequence[Response], overlap: Overlap, values: Values, day: FoldedDay
) -> tuple[Floats, Floats]:
    """Return x_a = ⟨g_a, D⟩ and F_ab = ⟨g_a, W g_b⟩ for some skies.

    Returns
    -------
    x : (n_sky, n_frequency) array
    fisher : (n_sky, n_sky, n_frequency) array
    """
    if len(responses) == 1:
        x, fisher = responses[0].match(overlap, values, day)
        return x[np.newaxis], fisher[np.newaxis, np.newaxis]
    on_day = [response.on_day(overlap, values, day.steps) for response in responses]
    fisher = np.empty((len(on_day), len(on_day), overlap.frequency.size))
    for a, g in enumerate(on_day):
        weighed = day.weight * g
        fisher[a, a:] = fisher[a:, a] = [inner(other, weighed) for other in on_day[a:]]
    return np.array([inner(g, day.data) for g in on_day]), fisher


def _spread_bins(frequency: Floats) -> Ints:
    """Return the thinned bins: even in ln f up to a bend, and in f from there."""
    low, high = frequency[[0, -1]]
    bend = np.clip(_THINNED_HERTZ / _THINNED_RATIO, low, high)
    below = low * np.exp(np.arange(0, np.log(bend / low), _THINNED_RATIO))
    above = np.arange(bend, high, _THINNED_HERTZ)
    return np.unique(np.searchsorted(frequency, np.concatenate([below, above, [high]])))


def for_data(model: Model, data: Sequence[BaselineData]) -> Model:
    """Check a model against data, give it their date, and sample nothing that they lack."""
    settle_model(data, model)
    model = at_date_of(data, model)
    used = set(map(calibration_of(data, model.calibration).key_of, data))
    model = with_values(model, dict.fromkeys(_idle_couplings(model, data), 0.0))
    if not sampled_calibration(model):
        return model
    # An entry for a store that is not in use stays in the table, to be warned of.
    kept = [key for key in model.calibration if key in used or ":" in key]
    model.calibration = {key: model.calibration[key] for key in kept}
    idle = [name for key, name in sampled_calibration(model).items() if key not in used]
    return with_values(model, dict.fromkeys(idle, 1.0))


def _idle_couplings(model: Model, data: Sequence[BaselineData]) -> set[str]:
    """Return the magnetic parameters that act on none of the data's baselines."""
    present = {baseline.record.baseline for baseline in data}
    idle: set[str] = set()
    needed: set[str] = set()
    for signal in signals_of(model):
        if not signal.magnetic:
            needed.update(signal.shape_parameter_names)
            continue
        for name, measured in signal.magnetic.spectra.items():
            couplings = {signal.full_name(coupling) for coupling in names_of(measured.pair)}
            if name in present:
                needed |= couplings
            else:
                idle |= couplings
    return idle - needed


def require_magnetic_cover(filters: Filters) -> None:
    """Refuse magnetic noise that is known in no bin of the data."""
    for signal in signals_of(filters.model):
        noise = signal.magnetic
        if not noise or any(magnetic_noise_is_known(noise, out).any() for out in filters.outputs):
            continue
        known = ", ".join(
            "{} from {:g} to {:g} Hz".format(name, *measured.span)
            for name, measured in noise.spectra.items()
        )
        low, high = filters.frequencies.hertz[[0, -1]]
        raise StochpeError(
            f"The magnetic file covers none of the data's band: it has {known}, and the data has "
            f"{', '.join(filters.by_baseline())} from {low:g} to {high:g} Hz. Check its "
            "frequencies and baselines, or leave the magnetic noise out."
        )


def magnetic_noise_is_known(noise: MagneticNoise, output: FilterOutput) -> Bools:
    """Say in which of a baseline's bins the magnetometers' spectra have a value."""
    record = output.data.record
    if record.baseline not in noise.spectra:
        return np.zeros(output.frequency.size, bool)
    return noise.spectra[record.baseline].covers(output.frequency, record.grid.step)

"""The unit of work of a study: one set of data, and the models that are fitted to it."""

import zlib
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from stochpe.commands.summary import FittedModel
from stochpe.diagnostics.models import caveats_of
from stochpe.inference import quadrature
from stochpe.inference.engines import Engine
from stochpe.inference.posterior import Posterior
from stochpe.io.writing import whole_file, write_json
from stochpe.likelihood.model_likelihood import ModelLikelihood, likelihood_of
from stochpe.models.components import Values
from stochpe.models.model import Model, describe_model, fixed_values
from stochpe.models.priors import Priors
from stochpe.response.injected import injectable
from stochpe.searches.injection import NoiseGenerator, with_signal
from stochpe.store.selection import InMemory, joined, select_data, settle_lmax

#: What is kept of one fit, by the columns of the study's table.
Row = dict[str, Any]
#: Raise it when the columns or their meaning change, so that older rows are not reused.
ROW_VERSION = 3


@dataclass(frozen=True, eq=False)
class Case:
    #: The columns that tell this case from others in the study's table.
    label: Row
    stores: Sequence[str]
    #: The seed of all that is random here: new noise, if `new_noise` is set, and the sampler.
    seed: Sequence[int]
    new_noise: bool
    injection: Model | None
    models: Mapping[str, Model]
    #: Whether dynesty is to be used even where quadrature applies.
    bilby: bool = False
    #: Whether the samples are needed, for a figure.
    keep_samples: bool = False
    sampler_options: Mapping[str, Any] = field(default_factory=dict)

    @property
    def lmax(self) -> int:
        """The highest of its injection's and its models'."""
        return max(model.lmax or 0 for model in [self.injection, *self.models.values()] if model)

    def uses_bilby(self, model: Model) -> bool:
        return self.bilby or quadrature.obstacle(model) is not None

    def describe(self) -> list[object]:
        """Return all that its rows depend on, but for the stores."""
        options = [self.new_noise, self.bilby, self.keep_samples, dict(self.sampler_options)]
        injection = describe_model(self.injection) if self.injection else None
        models = [describe_model(model) for model in self.models.values()]
        return [self.label, list(self.seed), options, [injection, *models]]


def run_batch(cases: Sequence[Case], path: Path) -> list[Row]:
    """Run cases that share their stores and ℓmax, and save their rows at `path`."""
    first = cases[0]
    stored = _load(first.stores, first.lmax)
    noises = (
        [NoiseGenerator(baseline.products.sums) for baseline in stored] if first.new_noise else []
    )
    rows = []
    for case_number, case in enumerate(cases):
        random = np.random.default_rng(list(case.seed))
        data = _case_data(case, stored, noises, random)
        for model_number, (name, model) in enumerate(case.models.items()):
            seed = int(random.integers(2**32))
            samples = path.with_name(f"{path.stem}-{case_number}-{model_number}.npz")
            rows.append(case.label | {"model": name} | _fit(case, data, model, seed, samples))
    write_json(path, rows)
    return rows


def _load(stores: Sequence[str], lmax: int) -> list[InMemory]:
    """Read each baseline that has data, with only the orders up to this ℓmax."""
    selected = select_data(stores)
    settle_lmax(selected, lmax)
    loaded = []
    for baseline in selected:
        chunks = list(baseline.chunks(lmax))
        if chunks:
            record = baseline.record.model_copy(update={"full_resolution": False})
            loaded.append(InMemory(record, joined(chunks)))
    return loaded


def _case_data(
    case: Case,
    stored: Sequence[InMemory],
    noises: Sequence[NoiseGenerator],
    random: np.random.Generator,
) -> list[InMemory]:
    """Return the stored data, or a new draw of `noises` if there are any, with the injection."""
    signal = None
    if case.injection:
        signal = injectable(case.injection, zlib.crc32(repr(case.seed).encode()))
    data = []
    for number, baseline in enumerate(stored):
        products = baseline.products
        if noises:
            products = products._replace(sums=noises[number].draw(random))
        if signal is not None:
            products = with_signal(products, baseline.record, signal)
        data.append(InMemory(baseline.record, products))
    return data


def _fit(case: Case, data: Sequence[InMemory], model: Model, seed: int, samples: Path) -> Row:
    if case.uses_bilby(model):
        engine = Engine.of("dynesty", seed, case.sampler_options, 1)
    else:
        engine = Engine.of("quadrature", seed, None, 1)
    engine.check(model)
    model_likelihood = likelihood_of(data, model)
    priors = model.priors()
    posterior = engine.run(model_likelihood, priors)
    fitted = FittedModel(posterior, model_likelihood, priors)
    summary = fitted.summarise(data, engine, caveats_of(model) + fitted.caveats())

    row = {key: summary[key] for key in ("engine", "log_bayes_factor", "log_bayes_factor_error")}
    row |= {"offset": posterior.offset, "log_evidence": posterior.log_evidence}
    for name, marginal in summary["parameters"].items():
        row |= {f"{name}_{key}": marginal[key] for key in ("median", "std", "upper_limit_95")}
    truth = fixed_values(case.injection) if case.injection else {}
    if set(priors) <= set(truth):
        row |= percentiles(
            posterior, model_likelihood, priors, {name: truth[name] for name in priors}
        )
    row |= {key: summary[key] for key in ("warnings", "warning_codes")}
    if case.keep_samples:
        with whole_file(samples) as temporary:
            dense = posterior.densely()
            arrays: dict[str, Any] = {"weights": dense.weights, **dense.samples}
            np.savez(temporary, **arrays)
        row["samples"] = samples.name
    return row


def percentiles(
    posterior: Posterior, model_likelihood: ModelLikelihood, priors: Priors, truth: Values
) -> Row:
    """Return the posterior's mass below each true value, and that where its density is higher.

    Over injections that are drawn from the priors, each is uniform if the analysis is right.
    """

    samples = posterior.samples
    row = {f"{name}_percentile": posterior.marginal(name).mass_below(truth[name]) for name in truth}

    values = {**fixed_values(model_likelihood.model), **truth}
    at_truth = model_likelihood.less_offset(model_likelihood.parabolas(values))
    at_truth += sum(priors[name].ln_prob(truth[name]) for name in truth)
    log_prior = sum(priors[name].ln_prob(samples[name]) for name in truth)
    is_denser = posterior.log_likelihood + log_prior > at_truth
    row["joint_percentile"] = float(np.average(is_denser, weights=posterior.weights))
    return row

"""The unit of work of a study: one set of data, and the models that are fitted to it."""

import zlib
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from stochpe.arrays import Bools
from stochpe.commands.summary import Review
from stochpe.diagnostics.models import caveats_of
from stochpe.inference import quadrature
from stochpe.inference.engines import Engine
from stochpe.inference.posterior import Posterior
from stochpe.io.writing import whole_file, write_json
from stochpe.likelihood.projection import Projection, project
from stochpe.models.components import Values
from stochpe.models.model import Model, describe_model, fixed_values
from stochpe.models.priors import Priors
from stochpe.response.injected import injectable
from stochpe.searches.injection import Noise, with_signal
from stochpe.store.selection import InMemory, joined, select_data, settle_lmax

Row = dict[str, Any]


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
        return max(model.lmax or 0 for model in [self.injection, *self.models.values()] if model)

    def uses_bilby(self, model: Model) -> bool:
        return self.bilby or quadrature.obstacle(model) is not None

    def describe(self) -> list[object]:
        models = [self.injection, *self.models.values()]
        options = [self.new_noise, self.bilby, self.keep_samples, dict(self.sampler_options)]
        return [self.label, list(self.seed), options, [m and describe_model(m) for m in models]]


def run_batch(cases: Sequence[Case], path: Path) -> list[Row]:
    """Run cases that share their stores and ℓmax, and save their rows at `path`."""
    first = cases[0]
    stored = select_data(first.stores)
    settle_lmax(stored, first.lmax)
    # Only the orders up to this ℓmax are kept.
    chunks = [
        (one.record.model_copy(update={"full_resolution": False}), list(one.chunks(first.lmax)))
        for one in stored
    ]
    base = [InMemory(record, joined(some)) for record, some in chunks if some]
    noises = [Noise(one.products.sums) for one in base] if first.new_noise else []
    rows = []
    for number, case in enumerate(cases):
        random = np.random.default_rng(list(case.seed))
        products = [one.products for one in base]
        if noises:
            products = [
                p._replace(sums=n.draw(random)) for p, n in zip(products, noises, strict=True)
            ]
        if case.injection:
            signal = injectable(case.injection, zlib.crc32(repr(case.seed).encode()))
            products = [
                with_signal(p, one.record, signal) for one, p in zip(base, products, strict=True)
            ]
        data = [InMemory(one.record, p) for one, p in zip(base, products, strict=True)]
        for index, (name, model) in enumerate(case.models.items()):
            samples = path.with_name(f"{path.stem}-{number}-{index}.npz")
            found = _fit(case, data, model, int(random.integers(2**32)), samples)
            rows.append(case.label | {"model": name} | found)
    write_json(path, rows)
    return rows


def _fit(case: Case, data: Sequence[InMemory], model: Model, seed: int, samples: Path) -> Row:
    bilby = case.uses_bilby(model)
    engine = Engine.of(
        "dynesty" if bilby else "quadrature", seed, case.sampler_options if bilby else None, 1
    )
    engine.check(model)
    projection, priors = project(data, model), model.priors()
    posterior = engine.run(projection, priors)
    review = Review(posterior, projection, priors)
    summary = review.summarise(data, engine, caveats_of(model) + review.caveats())
    row = {key: summary[key] for key in ("engine", "log_bayes_factor", "log_bayes_factor_error")}
    row |= {"offset": posterior.offset, "log_evidence": posterior.log_evidence}
    for name, found in summary["parameters"].items():
        row |= {f"{name}_{key}": found[key] for key in ("median", "std", "upper_limit_95")}
    truth = fixed_values(case.injection) if case.injection else {}
    if set(priors) <= set(truth):
        row |= percentiles(posterior, projection, priors, {name: truth[name] for name in priors})
    row["warnings"] = " ".join(summary["warnings"])
    if case.keep_samples:
        with whole_file(samples) as temporary:
            arrays: dict[str, Any] = {"weights": posterior.weights, **posterior.samples}
            np.savez(temporary, **arrays)
        row["samples"] = samples.name
    return row


def percentiles(posterior: Posterior, projection: Projection, priors: Priors, truth: Values) -> Row:
    """Return the posterior's mass below each true value, and that where its density is higher."""

    def mass(where: Bools) -> float:
        return float(np.average(where, weights=posterior.weights))

    found = {f"{name}_percentile": mass(posterior.samples[name] < truth[name]) for name in truth}
    signals = projection.signals({**fixed_values(projection.model), **truth})
    at_truth = (projection.residual if posterior.offset else projection.ratio)(signals)
    at_truth += sum(priors[name].ln_prob(truth[name]) for name in truth)
    density = posterior.log_likelihood + sum(priors[n].ln_prob(posterior.samples[n]) for n in truth)
    return found | {"joint_percentile": mass(density > at_truth)}

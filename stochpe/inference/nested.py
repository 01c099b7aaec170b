"""The likelihood in the form that nested sampling finds easiest.

The default engine: Bilby's dynesty, which handles every model.
"""

import copy
import logging
import tempfile
import threading
import warnings
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any

import bilby
import numpy as np

from stochpe.arrays import Floats
from stochpe.diagnostics.fits import SAMPLES, about_idle, idle_parameters
from stochpe.errors import StochpeError, not_finite
from stochpe.inference.checkpoint import Checkpoint
from stochpe.inference.dynesty import Dynesty, Monitor, quick_sums
from stochpe.inference.guide import find_guides, guide_amplitude
from stochpe.inference.posterior import Posterior
from stochpe.io.writing import digest
from stochpe.likelihood.filters import require_magnetic_cover
from stochpe.likelihood.projection import Projection
from stochpe.likelihood.terms import Seen
from stochpe.models.dependence import Dependence, interdependent
from stochpe.models.model import fixed_values, parameters_of, prior_samples, signals_of
from stochpe.models.priors import Priors

#: A posterior is a thin ridge if some template fits the data with a log ratio above this.
_RIDGE = 50.0
_PROBES = 64
_MOST_KEPT = 2**17
_Unit = tuple[float, float, Sequence[Seen]]


class Sampled(bilby.Likelihood):
    """What dynesty samples. The direction of a point source goes through its `Guide`.

    A loud signal confines its amplitude to a thin, curved ridge, ε ≈ ε̂(other parameters), which
    ellipsoids bound badly. With `sheared`, dynesty samples u in place of ε, where

        (prior's CDF at ε) = (u − ½ + prior's CDF at ε̂) mod 1.

    That straightens the ridge, to u = ½, and is exact: a cyclic shift keeps the prior's volume.
    """

    def __init__(self, projection: Projection, priors: Priors) -> None:
        super().__init__()
        self.projection, self.fixed = projection, fixed_values(projection.model)
        # The prior's ends too: a refusal from inside dynesty would come with its traceback.
        model = projection.model
        points = prior_samples(model, _PROBES, ends=True)
        #: Values of the likelihood, which tell this data and model from any other.
        self.identity = [projection.ratio(projection.signals(values)) for values in points]
        if not np.isfinite(self.identity).all():
            raise not_finite()
        if set(priors) == set(idle := idle_parameters(projection.filters, points[:SAMPLES])):
            raise StochpeError(f"There is nothing to fit. {about_idle(idle)[0].text}")
        if not np.ptp(self.identity):
            require_magnetic_cover(projection.filters)
            raise StochpeError(
                "The model has no signal where there is data. Check the spectrum and band."
            )
        self.guides = find_guides(projection, priors)
        #: The parameters in whose place dynesty samples a number from 0 to 1.
        self.replaced = [name for guide in self.guides for name in guide.names]
        self.dependence = Dependence(parameters_of(model), spared=self.replaced)
        [first, *others] = signals_of(model)
        self.amplitude = first.amplitude_name
        self.prior: Any = priors.get(self.amplitude)
        is_plain = self.amplitude not in {
            *self.dependence.names,
            *interdependent(parameters_of(model)),
        }
        is_free = self.prior is not None and len(priors) > 1
        alone = not (others or first.random_sky) and is_free and is_plain
        #: A lone source's amplitude is guided too, which leaves dynesty an almost flat likelihood.
        self.flattened = alone and bool(self.guides)
        self.sheared = (
            alone and not self.guides and any(self._ratio_at_best(one) > _RIDGE for one in points)
        )
        self.replaced += [self.amplitude] * (self.sheared or self.flattened)
        self.replaced += self.dependence.names
        self._calibration = max(projection.filters.calibration.values())
        self._names = list(priors)
        self._seen: dict[tuple[float, ...], tuple[dict[str, float], float]] = {}
        self._measure = projection.residual if projection.needs_residual else projection.ratio
        self._is_parabola = not (projection.needs_residual or self._calibration)

    def log_likelihood(self, parameters: Mapping[str, float]) -> float:
        values, log_weight, unit = self._physical(parameters)
        if self.flattened and len(self._seen) < _MOST_KEPT:
            self._seen[tuple(parameters[name] for name in self._names)] = values, log_weight
        if unit is None:
            return self._measure(self.projection.signals(values)) + log_weight
        epsilon, (a, b, signals) = values[self.amplitude], unit
        if self._is_parabola:
            return epsilon * (2 * a - epsilon * b) + log_weight
        return self._measure([epsilon * one for one in signals]) + log_weight

    def recall(self, parameters: Mapping[str, float]) -> tuple[dict[str, float], float]:
        """Return the values that a sample stands for, and ln(prior / q)."""
        seen = self._seen.get(tuple(parameters[name] for name in self._names))
        return seen or self._physical(parameters)[:2]

    def _physical(
        self, parameters: Mapping[str, float]
    ) -> tuple[dict[str, float], float, _Unit | None]:
        """Return the same, and what `_unit_products` gave if it was needed."""
        values, unit = self.dependence.values({**self.fixed, **parameters}), None
        log_weight = self.dependence.tie_break([parameters[name] for name in self.replaced])
        for guide in self.guides:
            direction, more = guide.direction(values)
            values, log_weight = values | direction, log_weight + more
        if self.sheared or self.flattened:
            a, b, _ = unit = self._unit_products(values)
            u, best = values[self.amplitude], a / b if b > 0 else 0.0
            if self.sheared:
                centre = self.prior.cdf(min(max(best, self.prior.minimum), self.prior.maximum))
                quantile = (u - 0.5 + centre) % 1
            else:
                sigma = np.hypot((2 * max(b, 1e-200)) ** -0.5, self._calibration * best)
                quantile, more = guide_amplitude(u, best, sigma, self.prior)
                log_weight += more
            values[self.amplitude] = float(self.prior.rescale(quantile))
        return values, log_weight, unit

    def _ratio_at_best(self, values: Mapping[str, float]) -> float:
        a, b, _ = self._unit_products(values)
        return a * a / b if min(a, b) > 0 else 0.0

    def _unit_products(self, values: Mapping[str, float]) -> _Unit:
        """Return A, B and the signals, at ε = 1."""
        signals = self.projection.signals({**values, self.amplitude: 1.0})
        return *self.projection.products(signals), signals


#: Bilby keeps the likelihood and its random numbers in globals, which threads would share.
_ONE_AT_A_TIME = threading.Lock()
_MOST_FOR_ELLIPSOIDS = 6
#: Above this ln Z, rounding spoils dynesty's own estimate of its error.
_LARGEST_FOR_ERROR = 1e6


def sample(
    projection: Projection,
    priors: Priors,
    seed: int,
    options: Mapping[str, Any],
    processes: int = 1,
    checkpoints: Path | None = None,
) -> Posterior:
    """Run dynesty. A run that was stopped resumes from `checkpoints` if nothing has changed."""
    likelihood = Sampled(projection, priors)
    settings = _settings(likelihood, len(priors)) | dict(options)
    sampled = {name: copy.copy(prior) for name, prior in priors.items()}
    for prior in sampled.values():
        # dynesty's ellipsoids may cross a periodic edge, and it does not wrap what they draw.
        prior.boundary = None
    for name in likelihood.replaced:
        sampled[name] = bilby.core.prior.Uniform(0, 1, name)

    # The number that stands for a parameter with no bounds has its prior's tails.
    tailed = {
        name: bilby.core.prior.Gaussian(0, 1)
        for name in likelihood.dependence.names
        if np.isinf([priors[name].minimum, priors[name].maximum]).all()
    }
    monitor = Monitor(
        sampled | tailed,
        may_switch=settings["sample"] == "unif" and not options.keys() & {"sample", "bound"},
    )
    decisive = {key: value for key, value in settings.items() if key != "check_point_delta_t"}
    name = digest(
        [likelihood.identity, repr(priors), repr(decisive), seed, processes, likelihood.replaced]
    )
    checkpoint = Checkpoint(checkpoints / name) if checkpoints else None
    with _ONE_AT_A_TIME, tempfile.TemporaryDirectory() as folder, _bilby_quiet(), quick_sums():
        bilby.core.utils.random.seed(seed)
        try:
            # Not `bilby.run_sampler`, which would return any old result that has the same label.
            monitor.run = Dynesty(
                likelihood,
                bilby.core.prior.PriorDict(sampled),
                outdir=folder,
                label="dynesty",
                use_ratio=False,
                rstate=np.random.default_rng(seed),
                npool=processes,
                monitor=monitor,
                checkpoint=checkpoint,
                **settings,
            )
            result = monitor.run.run()
        except (TypeError, ValueError) as error:
            if not options:
                raise
            raise StochpeError(f"dynesty stopped: {error}. Check the sampler's options.") from error
    return replace(
        _posterior(result, likelihood, list(priors), settings, seed), checkpoint=checkpoint
    )


def _settings(likelihood: Sampled, dimensions: int) -> dict[str, Any]:
    """Return the defaults, whose reasons are in docs/method.md."""
    # A ridge takes ten times as many iterations, and its Bayes factor is beyond doubt.
    nlive = 500 if likelihood.sheared else 1000
    common = {"nlive": nlive, "dlogz": 0.1, "bound": "multi", "check_point_delta_t": 300}
    if likelihood.flattened:  # no peak is left to find, so the live points can stand for the rest
        common |= {"nlive": 500 if likelihood.guides[0].peak > 50 else 1000, "dlogz": 1.25}
    if dimensions > _MOST_FOR_ELLIPSOIDS:
        return common | {"sample": "rslice"}
    return common | {
        "sample": "unif",
        "bootstrap": 0,
        "enlarge": 1.5 if dimensions <= 2 else 2.0,
        "update_interval": 3.0,
        "first_update": {"min_ncall": 0, "min_eff": 60},
    }


def _posterior(
    result: Any, likelihood: Sampled, names: list[str], settings: dict[str, Any], seed: int
) -> Posterior:
    nested = result.nested_samples
    nested = nested[nested["weights"] > 1e-12 * nested["weights"].max()]
    samples: dict[str, Floats] = {name: nested[name].to_numpy() for name in names}
    log_likelihood = nested["log_likelihood"].to_numpy()
    if likelihood.replaced:
        rows = list(map(likelihood.recall, nested[names].to_dict("records")))
        samples = {name: np.array([values[name] for values, _ in rows]) for name in names}
        log_likelihood = log_likelihood - [log_weight for _, log_weight in rows]
    weights = nested["weights"].to_numpy() / nested["weights"].sum()
    error = float(result.log_evidence_err)
    if abs(result.log_evidence) > _LARGEST_FOR_ERROR:  # then it is √(information / live points)
        information = weights @ (nested["log_likelihood"].to_numpy() - result.log_evidence)
        error = float(np.sqrt(max(information, 1.0) / settings["nlive"]))
    random = np.random.default_rng(seed)
    equal = np.flatnonzero(weights > random.uniform(0, weights.max(), weights.size))
    return Posterior(
        samples=samples,
        weights=weights,
        log_likelihood=log_likelihood,
        log_evidence=float(result.log_evidence),
        log_evidence_error=error,
        offset=likelihood.projection.offset if likelihood.projection.needs_residual else 0.0,
        equal=random.permutation(equal),
        effective_size=float(1 / np.sum(weights**2)),
        likelihood_calls=int(result.num_likelihood_evaluations),
        settings=settings,
    )


@contextmanager
def _bilby_quiet() -> Iterator[None]:
    bilby_logger = logging.getLogger("bilby")
    level = bilby_logger.level
    bilby_logger.setLevel(logging.WARNING)
    try:
        with warnings.catch_warnings():  # Bilby always passes `walks`
            warnings.filterwarnings("ignore", "Specifying slice option")
            yield
    finally:
        bilby_logger.setLevel(level)

"""The default engine: Bilby's dynesty, which handles every model."""

import copy
import logging
import tempfile
import threading
import warnings
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any

import bilby
import numpy as np

from stochpe.arrays import Floats
from stochpe.engines.checkpoint import Checkpoint
from stochpe.engines.monitor import Monitor
from stochpe.engines.posterior import Posterior
from stochpe.engines.resumable import Dynesty
from stochpe.engines.sampled import Sampled
from stochpe.engines.shortcuts import quick_sums
from stochpe.errors import StochpeError
from stochpe.files.writing import digest
from stochpe.likelihood.projection import Projection
from stochpe.models.priors import Priors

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

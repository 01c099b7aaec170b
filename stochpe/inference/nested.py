"""The default engine: Bilby's dynesty, which handles every model."""

import copy
import logging
import shutil
import tempfile
import threading
import time
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import bilby
import numpy as np
from bilby.core.sampler.dynesty import Dynesty

from stochpe.arrays import Floats
from stochpe.errors import StochpeError
from stochpe.files.settings import known_keys
from stochpe.files.workspace import digest
from stochpe.inference.posterior import Posterior
from stochpe.inference.projection import Projection
from stochpe.log import logger
from stochpe.models.model import fixed_values, signals_of

#: Below this offset the plain ratio is used. It tells apart signals too faint to change a residual.
_QUIET = 1e6
#: A posterior is a thin ridge if some template fits the data with a log ratio above this.
_RIDGE = 50.0
#: Bilby keeps the likelihood and its random numbers in globals, which threads would share.
_ONE_AT_A_TIME = threading.Lock()
#: dynesty works on the prior's CDF, which float64 cannot resolve much nearer to 1 than this.
_TAIL = 1e-12
_PROBES = 64
_MOST_FOR_ELLIPSOIDS = 6
_SECONDS_BETWEEN_LINES = 10.0
#: What a user may set, as Bilby and dynesty name it.
OPTIONS = (
    *("nlive", "dlogz", "sample", "bound", "bootstrap", "enlarge", "update_interval"),
    *("first_update", "walks", "slices", "facc", "naccept", "nact", "maxmcmc", "proposals"),
    "check_point_delta_t",
)


class _Target(bilby.Likelihood):
    """What dynesty samples.

    A loud signal confines its amplitude to a thin, curved ridge, ε ≈ ε̂(other parameters), which
    ellipsoids bound badly. With `sheared`, dynesty samples u in place of ε, where

        (prior's CDF at ε) = (u − ½ + prior's CDF at ε̂) mod 1.

    That straightens the ridge, to u = ½, and is exact: a cyclic shift keeps the prior's volume.
    """

    def __init__(self, projection: Projection, priors: Any) -> None:
        super().__init__()
        self.projection, self.fixed = projection, fixed_values(projection.model)
        self.quiet = projection.offset < _QUIET
        [first, *others] = signals_of(projection.model)
        self.amplitude = first.amplitude_name
        self.prior = priors.get(self.amplitude)
        self.sheared = False
        probes = self.probes(priors)
        if not others and self.prior is not None and len(priors) > 1:
            self.sheared = max(self._best(values)[2] for values in probes) > _RIDGE
        #: Values of the likelihood, which tell this data and model from any other.
        self.identity = [projection.ratio(projection.signals(values)) for values in probes]

    def probes(self, priors: Any) -> list[dict[str, float]]:
        """Return points that are spread evenly through the prior."""
        from scipy.stats import qmc

        cube = qmc.Halton(len(priors), scramble=False).random(_PROBES + 1)[1:]
        # The ends too: a refusal from inside dynesty would come with its traceback.
        cube[:2] = [[1e-4], [1 - 1e-4]]
        return [
            self.fixed | dict(zip(priors, priors.rescale(list(priors), u), strict=True))
            for u in cube
        ]

    def log_likelihood(self, parameters: Mapping[str, float]) -> float:
        values = {**self.fixed, **parameters}
        if self.sheared:
            epsilon, unit_signals = self.unshear(values)
            signals = [epsilon * signal for signal in unit_signals]
        else:
            signals = self.projection.signals(values)
        return (self.projection.ratio if self.quiet else self.projection.residual)(signals)

    def unshear(self, values: Mapping[str, float]) -> tuple[float, list[Any]]:
        """Return the ε that u stands for, and the signals at ε = 1."""
        best, signals, _ = self._best(values)
        centre = self.prior.cdf(min(max(best, self.prior.minimum), self.prior.maximum))
        return float(self.prior.rescale((values[self.amplitude] - 0.5 + centre) % 1)), signals

    def _best(self, values: Mapping[str, float]) -> tuple[float, list[Any], float]:
        """Return ε̂, the signals at ε = 1, and the log ratio at ε̂ if that is positive."""
        signals = self.projection.signals({**values, self.amplitude: 1.0})
        a = b = 0.0
        for term, signal in zip(self.projection.terms, signals, strict=True):
            products = term.products(signal)
            a, b = a + products[0], b + products[1]
        best = a / b if b > 0 else 0.0
        return best, signals, max(best, 0.0) * a


def sample(
    projection: Projection,
    priors: Any,
    seed: int,
    options: Mapping[str, Any],
    processes: int = 1,
    checkpoints: Path | None = None,
) -> Posterior:
    """Run dynesty. A run that was stopped resumes from `checkpoints` if nothing has changed."""
    target = _Target(projection, priors)
    if not np.isfinite(target.identity).all():
        raise StochpeError(
            "The likelihood is not finite in part of the prior. Check the model there."
        )
    if not np.ptp(target.identity):
        raise StochpeError(
            "The model has no signal where there is data. Check the spectrum and band."
        )
    settings = _settings(target, len(priors)) | known_keys(options, OPTIONS)
    sampled = {name: copy.copy(prior) for name, prior in priors.items()}
    for prior in sampled.values():
        # dynesty's ellipsoids may cross a periodic edge, and it does not wrap what they draw.
        prior.boundary = None
    if target.sheared:
        sampled[target.amplitude] = bilby.core.prior.Uniform(0, 1, target.amplitude)

    name = digest([target.identity, repr(priors), repr(settings), seed, processes])
    with _ONE_AT_A_TIME, _folder(checkpoints, name) as folder, _bilby_quiet():
        bilby.core.utils.random.seed(seed)
        try:
            # Not `bilby.run_sampler`, which would return any old result that has the same label.
            result = Dynesty(
                target,
                bilby.core.prior.PriorDict(sampled),
                outdir=str(folder),
                label="dynesty",
                use_ratio=False,
                rstate=np.random.default_rng(seed),
                npool=processes,
                check_point=checkpoints is not None,
                check_point_plot=False,
                print_method="custom",
                print_func=_Progress(sampled),
                **settings,
            ).run_sampler()
        except (TypeError, ValueError) as error:
            if not options:
                raise
            raise StochpeError(f"dynesty stopped: {error}. Check the sampler's options.") from error
    return _posterior(result, target, list(priors), settings, seed)


def _settings(target: _Target, dimensions: int) -> dict[str, Any]:
    """Return the defaults, whose reasons are in docs/method.md."""
    # A ridge takes ten times as many iterations, and its Bayes factor is beyond doubt.
    nlive = 500 if target.sheared else 1000
    common = {"nlive": nlive, "dlogz": 0.1, "bound": "multi", "check_point_delta_t": 300}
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
    result: Any, target: _Target, names: list[str], settings: dict[str, Any], seed: int
) -> Posterior:
    nested = result.nested_samples
    nested = nested[nested["weights"] > 1e-12 * nested["weights"].max()]
    samples: dict[str, Floats] = {name: nested[name].to_numpy() for name in names}
    if target.sheared:
        rows = nested[names].to_dict("records")
        samples[target.amplitude] = np.array(
            [target.unshear(target.fixed | row)[0] for row in rows]
        )
    weights = nested["weights"].to_numpy() / nested["weights"].sum()
    random = np.random.default_rng(seed)
    equal = np.flatnonzero(weights > random.uniform(0, weights.max(), weights.size))
    return Posterior(
        samples=samples,
        weights=weights,
        log_likelihood=nested["log_likelihood"].to_numpy(),
        log_evidence=float(result.log_evidence),
        log_evidence_error=float(result.log_evidence_err),
        offset=0.0 if target.quiet else target.projection.offset,
        equal=random.permutation(equal),
        effective_size=float(1 / np.sum(weights**2)),
        likelihood_calls=int(result.num_likelihood_evaluations),
        settings=settings,
    )


class _Progress:
    """Called by dynesty at each iteration."""

    def __init__(self, priors: Mapping[str, Any]) -> None:
        self.last_line = time.monotonic()
        #: For each parameter, the ends of the unit interval at which its prior has a tail.
        self.tails = [
            (index, name, end)
            for index, (name, prior) in enumerate(priors.items())
            for end, edge in enumerate([prior.minimum, prior.maximum])
            if prior.prob(np.clip(edge, -1e100, 1e100)) < _TAIL * prior.prob(prior.rescale(0.5))
        ]

    def __call__(self, results: Any, iteration: int, calls: int, **_: Any) -> None:
        for index, name, end in self.tails:
            if abs(results.ustar[index] - end) < _TAIL:
                raise StochpeError(
                    f"The data drives {name} further into its prior's tail than dynesty can "
                    "follow. Widen the prior."
                )
        if time.monotonic() - self.last_line > _SECONDS_BETWEEN_LINES:
            self.last_line = time.monotonic()
            logger.info(
                "Sampling: iteration %d, ln Z may yet grow by %.3g", iteration, results.delta_logz
            )


@contextmanager
def _folder(checkpoints: Path | None, name: str) -> Iterator[Path]:
    """Yield Bilby's working folder, which outlives only a run that stops early."""
    if checkpoints is None:
        with tempfile.TemporaryDirectory() as temporary:
            yield Path(temporary)
        return
    if (checkpoints / name / "dynesty_resume.pickle").exists():
        logger.info("Resuming from the checkpoint in %s", checkpoints)
    elif any(checkpoints.glob("*/dynesty_resume.pickle")):
        logger.info("The checkpoint in %s is of another fit, and is not used", checkpoints)
    (checkpoints / name).mkdir(parents=True, exist_ok=True)
    yield checkpoints / name
    shutil.rmtree(checkpoints / name)


@contextmanager
def _bilby_quiet() -> Iterator[None]:
    bilby_logger = logging.getLogger("bilby")
    level = bilby_logger.level
    bilby_logger.setLevel(logging.WARNING)
    try:
        yield
    finally:
        bilby_logger.setLevel(level)

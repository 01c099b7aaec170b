"""The adapter for dynesty, the default engine, which makes it safe to stop.

Its state is saved only between iterations, so a fit that is stopped resumes to the result of an
unbroken one. Bilby's runner cannot promise that: it pickles wherever a signal lands, and after each
checkpoint it adds the live points to the dead ones for a while. So Bilby only reads the settings.
"""

import multiprocessing
import signal
import sys
import tempfile
import threading
import time
import warnings
from collections import deque
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, redirect_stdout
from dataclasses import dataclass, field, replace
from pathlib import Path
from types import FrameType
from typing import Any

import bilby
import dynesty
import numpy as np
from bilby.core.sampler.dynesty import Dynesty as BilbyDynesty
from dynesty.internal_samplers import RSliceSampler, UniformBoundSampler

from stochpe.arrays import Floats
from stochpe.errors import StochpeError
from stochpe.inference import nested
from stochpe.inference.checkpoint import Checkpoint
from stochpe.inference.nested import CubeLikelihood, Samples
from stochpe.inference.posterior import Posterior
from stochpe.io.writing import digest
from stochpe.likelihood.compression import LateFeatureError
from stochpe.likelihood.model_likelihood import ModelLikelihood
from stochpe.log import logger
from stochpe.models.priors import Priors
from stochpe.signals import blocked

#: With more parameters than this, slices cost fewer calls than draws from ellipsoids.
_MOST_FOR_ELLIPSOIDS = 6
#: About what slice sampling costs, in calls an iteration, whatever the posterior's shape.
_CALLS_OF_SLICES = 35
_ITERATIONS_AVERAGED = 100
#: dynesty counts the time between new ellipsoids in calls, of which slices make many more.
_RARER_UPDATES = 5
#: A wrapper such as `timeout` sends one signal twice. A later one is the user's impatience.
_SECONDS_OF_ECHO = 1.0

#: dynesty pickles the functions that it is given, and a user's model may not pickle. So it is given
#: `_log_likelihood`, which finds this process's likelihood here.
_likelihood: CubeLikelihood | None = None


def sample(
    model_likelihood: ModelLikelihood,
    priors: Priors,
    seed: int,
    options: Mapping[str, Any],
    processes: int = 1,
    checkpoints: Path | None = None,
) -> Posterior:
    """Run dynesty. A run that was stopped resumes from `checkpoints` if nothing has changed."""
    likelihood = CubeLikelihood(model_likelihood, priors)
    settings = _default_settings(likelihood) | dict(options)
    if not likelihood.names:
        return nested.without_sampling(likelihood, settings)
    may_switch = settings["sample"] == "unif" and not options.keys() & {"sample", "bound"}
    checkpoint = None
    if checkpoints:
        decisive = {key: value for key, value in settings.items() if key != "check_point_delta_t"}
        identity = [likelihood.identity, repr(priors), repr(decisive), seed, processes]
        checkpoint = Checkpoint(
            checkpoints / digest([*identity, likelihood.names, likelihood.replaced])
        )

    with (
        nested.sampling(seed),
        redirect_stdout(sys.stderr),  # dynesty prints there if the likelihood raises
        _deferred_signals() as stop,
        _pool(likelihood, processes) as pool,
    ):
        try:
            state = _resume(checkpoint, likelihood, pool)
            if state is None:
                state = _start(likelihood, settings, seed, pool, processes)
            _iterate(state, likelihood, settings, may_switch, checkpoint, stop)
            samples = _finish(state.sampler, likelihood)
        except LateFeatureError:
            if checkpoint:  # its points may have the wrong ln L
                checkpoint.remove()
            raise
        except (TypeError, ValueError) as error:
            if not options:
                raise
            raise StochpeError(f"dynesty stopped: {error}. Check the sampler's options.") from error
    return replace(nested.to_posterior(samples, likelihood, settings, seed), checkpoint=checkpoint)


def _default_settings(likelihood: CubeLikelihood) -> dict[str, Any]:
    """Return the defaults, whose reasons are in docs/method.md."""
    settings = {"nlive": 1000, "dlogz": 0.1, "bound": "multi", "check_point_delta_t": 300}
    if likelihood.is_loud:  # it takes ten times as many iterations, and ln B is beyond doubt
        settings["nlive"] = 300
    if likelihood.is_flat:  # no peak is left to find, so the live points can stand for the rest
        settings |= {"nlive": 500, "dlogz": 1.25}
    if likelihood.has_one_peak:  # the same, and splitting the ellipsoid would only cost time
        settings |= {"nlive": 500, "dlogz": 1.25, "bound": "single"}
    dimensions = len(likelihood.names)
    if dimensions > _MOST_FOR_ELLIPSOIDS:
        return settings | {"sample": "rslice"}
    return settings | {
        "sample": "unif",
        "bootstrap": 0,
        "enlarge": 1.5 if dimensions <= 2 else 2.0,
        "update_interval": 3.0,
        "first_update": {"min_ncall": 0, "min_eff": 60},
    }


@dataclass
class _State:
    """All that a checkpoint holds."""

    sampler: Any
    #: What each of the last draws from ellipsoids cost, in calls of the likelihood.
    recent_calls: deque[int] = field(default_factory=lambda: deque(maxlen=_ITERATIONS_AVERAGED))


def _start(
    likelihood: CubeLikelihood, settings: Mapping[str, Any], seed: int, pool: Any, processes: int
) -> _State:
    """Draw the first live points. The settings are Bilby's, which adds walks of its own."""
    with tempfile.TemporaryDirectory() as folder:
        arguments = BilbyDynesty(
            bilby.Likelihood(),
            nested.unit_priors(likelihood.names),
            outdir=folder,
            soft_init=True,
            **settings,
        ).sampler_init_kwargs
    arguments |= {"rstate": np.random.default_rng(seed), "pool": pool, "queue_size": processes}
    with warnings.catch_warnings():  # Bilby always passes `walks`
        warnings.filterwarnings("ignore", "Specifying slice option")
        dimensions = len(likelihood.names)
        return _State(dynesty.NestedSampler(_log_likelihood, _identity, dimensions, **arguments))


def _resume(checkpoint: Checkpoint | None, likelihood: CubeLikelihood, pool: Any) -> _State | None:
    """Return the saved state, if there is one and its live points still have the same ln L."""
    state = checkpoint.load() if checkpoint else None
    if checkpoint is None or state is None:
        return None
    sampler = state.sampler
    now = [likelihood(cube) for cube in sampler.live_u.tolist()]
    if not np.allclose(now, sampler.live_logl, rtol=1e-9, atol=0):
        checkpoint.set_aside("is of a model whose functions or priors have changed")
        return None
    logger.info("Resuming from the checkpoint in %s", checkpoint.folder.parent)
    sampler.pool = pool
    sampler.mapper = pool.map if pool else map
    return state


def _iterate(
    state: _State,
    likelihood: CubeLikelihood,
    settings: Mapping[str, Any],
    may_switch: bool,
    checkpoint: Checkpoint | None,
    stop: "_Stop",
) -> None:
    """Sample until the evidence has converged. The loop's body runs between two iterations."""
    last_line = last_save = time.monotonic()
    # None stands for dynesty's own default, which its loop does not fill in.
    dlogz = settings["dlogz"]
    if dlogz is None:
        dlogz = 0.001 * (state.sampler.nlive - 1) + 0.01
    for iteration in state.sampler.sample(dlogz=dlogz, save_bounds=False):
        likelihood.check_tails(iteration.ustar, "dynesty")
        if may_switch:
            _choose_method(state, iteration)
        now = time.monotonic()
        if now > last_line + nested.SECONDS_BETWEEN_LINES:
            last_line = now
            done, remaining = state.sampler.it - 1, iteration.delta_logz
            logger.info("Sampling: iteration %d, ln Z may yet grow by %.3g", done, remaining)
        stopping = stop.signal is not None
        if checkpoint and (stopping or now > last_save + settings["check_point_delta_t"]):
            checkpoint.save(state)
            last_save = time.monotonic()
        if stopping:
            raise _Stopped
    if checkpoint:  # for a stop while the report is drawn
        checkpoint.save(state)


def _choose_method(state: _State, iteration: Any) -> None:
    """Take slices while ellipsoids fit the live points badly, and draw from them otherwise.

    Both methods are dynesty's own. Nested sampling is valid however each new point is found.
    """
    sampler = state.sampler
    if isinstance(sampler.internal_sampler, UniformBoundSampler):
        state.recent_calls.append(iteration.nc)
        if sum(state.recent_calls) > _CALLS_OF_SLICES * _ITERATIONS_AVERAGED:
            sampler.internal_sampler = RSliceSampler(ndim=sampler.ndim, slices=3 + sampler.ndim)
            sampler.bound_update_interval *= _RARER_UPDATES
            state.recent_calls.clear()
    elif isinstance(sampler.internal_sampler, RSliceSampler):
        # A draw from the ellipsoids succeeds as often as their volume is the live points'.
        log_calls_of_draws = sampler.bound.logvol - iteration.logvol
        if log_calls_of_draws < np.log(_CALLS_OF_SLICES / 2):
            sampler.internal_sampler = sampler.internal_sampler_next
            sampler.bound_update_interval //= _RARER_UPDATES


def _finish(sampler: Any, likelihood: CubeLikelihood) -> Samples:
    """Add the last live points to the dead ones, and return them all."""
    for cube in sampler.live_u:
        likelihood.check_tails(cube, "dynesty")
    # With no gap left to close, this takes no further step.
    sampler.run_nested(dlogz=np.inf, print_progress=False, save_bounds=False)
    results = sampler.results
    return Samples(
        cube=results.samples_u,
        weights=np.exp(results.logwt - results.logz[-1]),
        log_likelihood=results.logl,
        log_evidence=float(results.logz[-1]),
        log_evidence_error=float(results.logzerr[-1]),
        likelihood_calls=int(sampler.ncall),
        is_whole=True,
    )


def _log_likelihood(cube: Floats) -> float:
    assert _likelihood is not None
    return _likelihood(cube.tolist())


def _identity(cube: Floats) -> Floats:
    return cube


def _use(likelihood: CubeLikelihood | None) -> None:
    global _likelihood
    _likelihood = likelihood


@contextmanager
def _pool(likelihood: CubeLikelihood, processes: int) -> Iterator[Any]:
    """Give the likelihood to this process and to any helpers. Yield their pool, or None."""
    pool = None
    _use(likelihood)
    try:
        if processes > 1:
            # A terminal or a batch system signals them too, but they must finish the iteration.
            with blocked(*nested.STOP_SIGNALS):
                pool = multiprocessing.Pool(processes, _use, (likelihood,))
        yield pool
    finally:
        _use(None)
        if pool:
            pool.close()
            pool.join()


class _Stopped(BaseException):
    """Unwinds the sampler."""


@dataclass
class _Stop:
    """A signal handler that only takes note. A second Ctrl-C does not wait for the iteration."""

    signal: int | None = None
    first_at: float = 0.0

    def __call__(self, number: int, frame: FrameType | None) -> None:
        if self.signal is None:
            self.first_at = time.monotonic()
        again = self.signal == number == signal.SIGINT
        self.signal = number
        if again and time.monotonic() > self.first_at + _SECONDS_OF_ECHO:
            raise _Stopped


@contextmanager
def _deferred_signals() -> Iterator[_Stop]:
    """Hold back the signals that stop a fit, and hand one on to the caller at the end."""
    stop = _Stop()
    handlers: dict[int, Any] = {}
    if threading.current_thread() is threading.main_thread():  # no other may set a handler
        for number in nested.STOP_SIGNALS:
            if signal.getsignal(number) is not signal.SIG_IGN:
                handlers[number] = signal.signal(number, stop) or signal.SIG_DFL
    try:
        yield stop
    except _Stopped:
        pass
    finally:
        for held, handler in handlers.items():
            signal.signal(held, handler)
    if stop.signal is not None:
        nested.stop_as_asked(stop.signal, handlers[stop.signal])

"""Watching over a dynesty run.

Quicker forms of the steps that cost dynesty more than a cheap likelihood does.

The random numbers and the points' arithmetic are dynesty's own, so a seed gives the same points.

Bilby's dynesty, made safe to stop: its state is saved only between iterations.
"""

import math
import signal
import time
from bisect import bisect_left
from collections import deque
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from types import FrameType
from typing import Any

import numpy as np
from bilby.core.sampler import base_sampler, dynesty
from dynesty import bounding, utils
from dynesty.internal_samplers import (
    RSliceSampler,
    SamplerArgument,
    SamplerReturn,
    UniformBoundSampler,
)
from scipy.linalg.blas import dnrm2
from scipy.special import logsumexp

from stochpe.arrays import Floats
from stochpe.errors import StochpeError
from stochpe.inference.checkpoint import Checkpoint
from stochpe.log import logger
from stochpe.signals import blocked

#: dynesty works on the prior's CDF, which float64 cannot resolve much nearer to 1 than this.
_TAIL = 1e-12
#: About what slice sampling costs, in calls an iteration, whatever the posterior's shape.
_CALLS_OF_SLICES = 35
_ITERATIONS_AVERAGED = 100
#: dynesty counts the time between new ellipsoids in calls, of which slices make many more.
_RARER_UPDATES = 5
_SECONDS_BETWEEN_LINES = 10.0


class Monitor:
    """Called by dynesty at each iteration. It reports progress, and steps in when needed."""

    def __init__(self, priors: Mapping[str, Any], may_switch: bool) -> None:
        #: Bilby's sampler, once there is one.
        self.run: Any = None
        self._may_switch = may_switch
        self.recent_calls: deque[int] = deque(maxlen=_ITERATIONS_AVERAGED)
        self._last_line = time.monotonic()
        #: For each parameter, the ends of the unit interval at which its prior has a tail.
        self._tails = [
            (index, name, end)
            for index, (name, prior) in enumerate(priors.items())
            for end, edge in enumerate([prior.minimum, prior.maximum])
            if prior.prob(np.clip(edge, -1e100, 1e100)) < _TAIL * prior.prob(prior.rescale(0.5))
        ]

    def __call__(self, results: Any, iteration: int) -> None:
        self.check_tails(results)
        if self._may_switch:
            self._choose_method(results)
        if time.monotonic() - self._last_line > _SECONDS_BETWEEN_LINES:
            self._last_line = time.monotonic()
            logger.info(
                "Sampling: iteration %d, ln Z may yet grow by %.3g", iteration, results.delta_logz
            )

    def check_tails(self, results: Any) -> None:
        for index, name, end in self._tails:
            if abs(results.ustar[index] - end) < _TAIL:
                raise StochpeError(
                    f"The data drives {name} further into its prior's tail than dynesty can "
                    "follow. Widen the prior."
                )

    def _choose_method(self, results: Any) -> None:
        """Take slices while ellipsoids fit the live points badly, and draw from them otherwise.

        Nested sampling is valid however each new point is found.
        """
        sampler = self.run.sampler
        if isinstance(sampler.internal_sampler, UniformBoundSampler):
            self.recent_calls.append(results.nc)
            if sum(self.recent_calls) > _CALLS_OF_SLICES * _ITERATIONS_AVERAGED:
                sampler.internal_sampler = RSliceSampler(ndim=sampler.ndim, slices=3 + sampler.ndim)
                sampler.bound_update_interval *= _RARER_UPDATES
                self.recent_calls.clear()
        # A draw from the ellipsoids succeeds as often as their volume is the live points'.
        elif isinstance(sampler.internal_sampler, RSliceSampler) and (
            sampler.bound.logvol - results.logvol < np.log(_CALLS_OF_SLICES / 2)
        ):
            sampler.internal_sampler = sampler.internal_sampler_next
            sampler.bound_update_interval //= _RARER_UPDATES


class UniformDraws(UniformBoundSampler):
    """For a `MultiEllipsoid`, in a cube that has no periodic edge."""

    @staticmethod
    def sample(args: SamplerArgument) -> SamplerReturn:
        points, calls = _in_cube(args.kwargs["bound"], utils.get_random_generator(args.rseed)), 0
        while True:
            u, calls = next(points), calls + 1
            v = args.prior_transform(u)
            if (found := args.loglikelihood(v)) > args.loglstar:
                unused = dict.fromkeys(["tuning_info", "proposal_stats"])
                return SamplerReturn(
                    u=u, v=v, logl=found, ncalls=calls, evaluation_history=[], **unused
                )


def _in_cube(bound: bounding.MultiEllipsoid, random: np.random.Generator) -> Iterator[Floats]:
    """Yield points that are uniform over the part of the ellipsoids' union in the unit cube."""
    ellipsoids, size, several = bound.ells, bound.ndim, bound.nells > 1
    edges = np.exp(bound.logvol_ells - bound.logvol).cumsum()[:-1].tolist()
    uniform, normal = random.random, random.standard_normal
    while True:
        chosen = ellipsoids[bisect_left(edges, uniform()) if several else 0]
        step = normal(size)
        step *= uniform() ** (1 / size) / dnrm2(step)
        point = chosen.ctr + chosen.axes.dot(step)
        if several:  # a point that n of them share is drawn n times too often
            gaps = point - bound.ctrs
            sharing = np.count_nonzero(np.einsum("ai,aij,aj->a", gaps, bound.ams, gaps) < 1)
            if sharing > 1 and uniform() >= 1 / sharing:
                continue
        if min(coordinates := point.tolist()) > 0 and max(coordinates) < 1:
            yield point


@contextmanager
def quick_sums() -> Iterator[None]:
    """Spare dynesty SciPy's `logsumexp` for its short lists, of which each iteration has one."""
    utils.logsumexp = bounding.logsumexp = _log_sum
    try:
        yield
    finally:
        utils.logsumexp = bounding.logsumexp = logsumexp


def _log_sum(a: list[float] | Floats, b: list[float] | None = None) -> float:
    if not isinstance(a, list):  # the ellipsoids' volumes, whose last bits would move the points
        return logsumexp(a, b=b)
    top, factors = max(a), b or [1.0] * len(a)
    total = sum(factor * math.exp(one - top) for one, factor in zip(a, factors, strict=True))
    return top + math.log(total) if total > 0 else logsumexp(a, b=b)


#: Those for which Bilby installs a handler.
_SIGNALS = (signal.SIGINT, signal.SIGTERM, signal.SIGALRM)


class _Stopped(BaseException):
    """Unwinds the sampler."""


def _log_likelihood(point: Floats) -> float:
    """Stand in for Bilby's wrapper, whose inspection of each call costs more than the call."""
    shared = base_sampler._sampling_convenience_dump  # each process of a pool has its own
    return shared.likelihood.log_likelihood(
        dict(zip(shared.search_parameter_keys, point, strict=True))
    )


def _from_cube(point: Floats) -> list[float]:
    shared = base_sampler._sampling_convenience_dump
    return shared.priors.rescale(shared.search_parameter_keys, point)


class Dynesty(dynesty.Dynesty):
    """Bilby finds the library to import by this class's name.

    Its own checkpoints stay off. It pickles wherever a signal lands, and after each periodic
    checkpoint it adds the live points to the dead ones for a while.
    """

    def __init__(
        self, *arguments: Any, monitor: Monitor, checkpoint: Checkpoint | None, **settings: Any
    ) -> None:
        quiet = {"print_method": "custom", "print_func": self._after_iteration}
        super().__init__(*arguments, check_point=False, **quiet, **settings)
        self._monitor, self._checkpoint = monitor, checkpoint
        self._callers_handlers = {number: signal.getsignal(number) for number in _SIGNALS}
        self._signal: int | None = None
        self._last_save = time.monotonic()

    def run(self) -> Any:
        """Return Bilby's result, or hand a signal on to the caller once the state is safe."""
        try:
            result = self.run_sampler()
        except _Stopped:
            result = None
        finally:  # Bilby does neither after an exception
            self._close_pool()
            self._restore_handlers()
        if self._signal is None:
            return result
        if callable(handler := self._callers_handlers[signal.Signals(self._signal)]):
            handler(self._signal, None)
        raise SystemExit(128 + self._signal)

    @property
    def sampler_init_kwargs(self) -> dict[str, Any]:
        settings = super().sampler_init_kwargs
        if (settings["sample"], settings["bound"]) == ("unif", "multi"):
            settings["sample"] = UniformDraws(ndim=self.ndim)
        return settings

    def write_current_state_and_exit(self, signum: int, frame: FrameType | None = None) -> None:
        """Note a signal, as Bilby's handler. A second Ctrl-C does not wait for the iteration."""
        if self._callers_handlers[signal.Signals(signum)] is signal.SIG_IGN:
            return
        at_once = self._signal == signum == signal.SIGINT
        self._signal = signum
        if at_once:
            raise _Stopped

    def read_saved_state(self, continuing: bool = False) -> bool:
        if self._checkpoint is None or (state := self._checkpoint.load()) is None:
            return False
        if not self._still_holds(state[0]):
            self._checkpoint.set_aside("is of a model whose functions or priors have changed")
            return False
        logger.info("Resuming from the checkpoint in %s", self._checkpoint.folder.parent)
        self.sampler, self._monitor.recent_calls = state
        self.sampler.pool, self.sampler.mapper = self.pool, self.pool.map if self.pool else map
        self._remove_live()
        return True

    def _still_holds(self, saved: Any) -> bool:
        """Say whether a saved run's live points have the same values and ln L in this one."""
        keys = self.search_parameter_keys
        for cube, values, log_likelihood in zip(
            saved.live_u, saved.live_v, saved.live_logl, strict=True
        ):
            now = self.priors.rescale(keys, cube)
            found = self.likelihood.log_likelihood(dict(zip(keys, now, strict=True)))
            if not np.allclose([*now, found], [*values, log_likelihood], rtol=1e-9, atol=0):
                return False
        return True

    def _after_iteration(self, results: Any, iteration: int, *_: Any, **details: Any) -> None:
        if "add_live_it" in details:  # the last live points are being added, one by one
            return self._monitor.check_tails(results)
        self._monitor(results, iteration)
        stopping = self._signal is not None
        if stopping or time.monotonic() > self._last_save + self.check_point_delta_t:
            self._save()
        if stopping:
            raise _Stopped
        return None

    def _run_external_sampler_without_checkpointing(self) -> Any:
        self.sampler.loglikelihood.loglikelihood = _log_likelihood
        self.sampler.prior_transform = _from_cube
        results = super()._run_external_sampler_without_checkpointing()
        self._save()  # for a stop while the report is drawn
        return results

    def _save(self) -> None:
        if self._checkpoint is not None:
            self._checkpoint.save((self.sampler, self._monitor.recent_calls))
        self._last_save = time.monotonic()

    def _setup_pool(self) -> None:
        # A terminal or a batch system signals every process, but these must finish the iteration.
        with blocked(*_SIGNALS):
            super()._setup_pool()

    def _restore_handlers(self) -> None:
        for number, handler in self._callers_handlers.items():
            if signal.getsignal(number) == self.write_current_state_and_exit:
                signal.signal(number, signal.SIG_DFL if handler is None else handler)

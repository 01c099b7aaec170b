"""Watching over a dynesty run."""

import time
from collections.abc import Mapping
from typing import Any

import numpy as np
from dynesty.internal_samplers import RSliceSampler, UniformBoundSampler

from stochpe.errors import StochpeError
from stochpe.log import logger

#: dynesty works on the prior's CDF, which float64 cannot resolve much nearer to 1 than this.
_TAIL = 1e-12
#: About what slice sampling costs, in calls an iteration, whatever the posterior's shape.
_CALLS_OF_SLICES = 35
_ITERATIONS_AVERAGED = 100
_SECONDS_BETWEEN_LINES = 10.0


class Monitor:
    """Called by dynesty at each iteration. It reports progress, and steps in when needed."""

    def __init__(self, priors: Mapping[str, Any], may_switch: bool) -> None:
        #: Bilby's sampler, once there is one.
        self.run: Any = None
        self._may_switch = may_switch
        self._calls: list[int] = []
        self._last_line = time.monotonic()
        #: For each parameter, the ends of the unit interval at which its prior has a tail.
        self._tails = [
            (index, name, end)
            for index, (name, prior) in enumerate(priors.items())
            for end, edge in enumerate([prior.minimum, prior.maximum])
            if prior.prob(np.clip(edge, -1e100, 1e100)) < _TAIL * prior.prob(prior.rescale(0.5))
        ]

    def __call__(self, results: Any, iteration: int, calls: int, **_: Any) -> None:
        for index, name, end in self._tails:
            if abs(results.ustar[index] - end) < _TAIL:
                raise StochpeError(
                    f"The data drives {name} further into its prior's tail than dynesty can "
                    "follow. Widen the prior."
                )
        self._calls.append(results.nc)
        if (
            self._may_switch
            and sum(self._calls[-_ITERATIONS_AVERAGED:]) > _CALLS_OF_SLICES * _ITERATIONS_AVERAGED
        ):
            self._switch_to_slices()
        if time.monotonic() - self._last_line > _SECONDS_BETWEEN_LINES:
            self._last_line = time.monotonic()
            logger.info(
                "Sampling: iteration %d, ln Z may yet grow by %.3g", iteration, results.delta_logz
            )

    def _switch_to_slices(self) -> None:
        """Give up drawing from ellipsoids, which have ceased to fit the posterior.

        Nested sampling is valid however each new point is found.
        """
        sampler = self.run.sampler
        if isinstance(sampler.internal_sampler, UniformBoundSampler):
            sampler.internal_sampler = RSliceSampler(ndim=sampler.ndim, slices=3 + sampler.ndim)
            sampler.bound_update_interval = 15 * sampler.nlive

"""Quicker forms of the steps that cost dynesty more than a cheap likelihood does.

The random numbers and the points' arithmetic are dynesty's own, so a seed gives the same points.
"""

import math
from bisect import bisect_left
from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np
from dynesty import bounding, utils
from dynesty.internal_samplers import SamplerArgument, SamplerReturn, UniformBoundSampler
from scipy.linalg.blas import dnrm2
from scipy.special import logsumexp

from stochpe.arrays import Floats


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

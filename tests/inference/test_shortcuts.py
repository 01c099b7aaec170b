"""The quicker steps leave a run as dynesty alone makes it."""

import dynesty
import numpy as np
import pytest
from scipy.special import logsumexp

from stochpe.inference.dynesty import UniformDraws, quick_sums


def ring(point):
    """It takes many ellipsoids, which overlap each other and cross the cube's faces."""
    return -(((np.linalg.norm(point - 0.4) - 0.45) / 0.02) ** 2)


def run(size, sample):
    settings = {"nlive": 200, "bootstrap": 0, "enlarge": 2.0, "first_update": {"min_eff": 60}}
    sampler = dynesty.NestedSampler(
        ring, np.array, size, sample=sample, rstate=np.random.default_rng(size), **settings
    )
    sampler.run_nested(print_progress=False, dlogz=0.5)
    return sampler


@pytest.mark.slow
@pytest.mark.parametrize("size", [1, 2, 4])
def test_a_seed_gives_the_points_that_dynesty_gives(size):
    theirs = run(size, "unif")
    with quick_sums():
        ours = run(size, UniformDraws(ndim=size))
    assert dynesty.utils.logsumexp is dynesty.bounding.logsumexp is logsumexp
    assert isinstance(ours.internal_sampler, UniformDraws)
    assert size != 2 or ours.bound.nells > 3
    assert ours.ncall == theirs.ncall
    assert np.array_equal(ours.results.samples, theirs.results.samples)
    assert ours.results.logz == pytest.approx(theirs.results.logz, rel=1e-12)

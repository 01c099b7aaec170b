"""Point sources drawn from a prior, and where the fit of each puts the truth."""

import numpy as np

import stochpe
from stochpe.inference.engines import Engine
from stochpe.inference.localise import localise
from stochpe.likelihood.model_likelihood import likelihood_of
from stochpe.store.selection import select_data

from helpers import power_law, uniform

ANYWHERE = {"kind": "point", "ra_deg": uniform(0, 360), "dec_deg": {"prior": "cosine"}}
NETWORK = {"detectors": ["H1", "L1", "V1"], "seed": 1, "days": 100, "folded": True}
NETWORK |= {"band": [20, 200], "frequency_resolution": 2}
#: On that network, the sources run from lost in the noise to loud.
SEARCH = power_law(
    ANYWHERE, uniform(0, 3), {"prior": "log-uniform", "minimum": 2e-10, "maximum": 1e-8}
)


def credible_level(found, ra_deg, dec_deg):
    """Return the posterior's mass where it is denser than in this direction."""
    middle, width = found.cells
    [own] = np.flatnonzero((abs(middle - [[ra_deg], [dec_deg]]) < width / 2).all(axis=0))
    return found.probability[found.density > found.density[own]].sum() + found.probability[own] / 2


def trial(noise, out, seed, **options):
    """Inject into new noise and fit. Return the truth's credible level, and the 90% area."""
    random, priors = np.random.default_rng(seed), SEARCH.priors()
    truth = {name: float(prior.rescale(random.random())) for name, prior in priors.items()}
    direction = {name: truth[name] for name in ("ra_deg", "dec_deg")}
    source = power_law({"kind": "point"} | direction, truth["alpha"], truth["epsilon"])
    store = stochpe.inject(noise, out, model=source, noise_seed=seed, force=True)
    model_likelihood = likelihood_of(select_data(store), SEARCH)
    posterior = Engine.of("dynesty", seed, options, 1).run(model_likelihood, priors)
    [found] = localise(posterior, model_likelihood, priors)
    return credible_level(found, **direction), found.area(0.9), found.missed

"""Power laws drawn from a prior, and where the default engine's fit of each puts the truth."""

import numpy as np
import pandas as pd
from scipy.stats import truncnorm

from stochpe.inference.engines import Engine
from stochpe.likelihood.model_likelihood import likelihood_of
from stochpe.searches.injection import NoiseGenerator, with_signal
from stochpe.store.selection import InMemory, joined, select_data
from stochpe.studies.cases import percentiles

from helpers import power_law, uniform

NETWORK = {"detectors": ["H1", "L1", "V1"], "seed": 1, "days": 100, "folded": True}
NETWORK |= {"band": [20, 200], "frequency_resolution": 2}
ERRORS = {"H1L1": 0.148, "H1V1": 0.123, "L1V1": 0.108}
#: On that network, the signals run from lost in the noise to loud.
EPSILON = {"prior": "log-uniform", "minimum": 1e-10, "maximum": 1e-7}


def trials(store, count, errors, assumed=None, **options):
    """Return each fit's percentiles. The signal in each baseline is off by its `errors`."""
    stored = [(data.record, joined(list(data.chunks(0)))) for data in select_data(store)]
    noises = [NoiseGenerator(products.sums) for _, products in stored]
    calibration = errors if assumed is None else assumed
    model = power_law("isotropic", uniform(0, 3), EPSILON, lmax=0, calibration=calibration)
    priors = model.priors()
    rows = []
    for seed in range(count):
        random = np.random.default_rng(seed)
        truth = {name: float(prior.rescale(random.random())) for name, prior in priors.items()}
        data = []
        for (record, products), noise in zip(stored, noises, strict=True):
            factor = 1.0
            if errors:
                error = errors[record.baseline]
                factor = truncnorm.rvs(-1 / error, np.inf, 1, error, random_state=random)
            signal = power_law("isotropic", truth["alpha"], factor * truth["epsilon"], lmax=0)
            noisy = products._replace(sums=noise.draw(random))
            data.append(InMemory(record, with_signal(noisy, record, signal)))
        model_likelihood = likelihood_of(data, model)
        posterior = Engine.of("dynesty", seed, options, 1).run(model_likelihood, priors)
        rows.append(percentiles(posterior, model_likelihood, priors, truth))
    return pd.DataFrame(rows)

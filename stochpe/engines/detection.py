"""Whether an amplitude is quoted with an interval, or only with an upper limit."""

import math

from stochpe.engines.posterior import Posterior
from stochpe.models.model import Model, amplitude_names, signals_of
from stochpe.models.priors import Priors

#: The posterior starts at this quantile, and is clear of zero if the gap is this part of the way
#: from there to its median. For a Gaussian and a uniform prior, that is from an SNR of 3.2.
_START, _CLEAR = 0.005, 0.25
_DECISIVE = math.log(100)


def detected(posterior: Posterior, model: Model, priors: Priors) -> dict[str, bool]:
    """Judge each free amplitude. Gaps are measured in the prior, so that its scale is no matter."""
    log_bayes, found = posterior.log_bayes_factor, {}
    for name in filter(priors.__contains__, amplitude_names(model)):
        prior = priors[name]
        start, median = prior.cdf(posterior.quantiles(posterior.samples[name], [_START, 0.5]))
        zero = prior.cdf(0.0) if prior.minimum < 0 else 0.0
        clear = start - zero > _CLEAR * (median - start)
        # A prior may start just below the signal. Then only ln B shows that there is one.
        decisive = len(signals_of(model)) == 1 and log_bayes > _DECISIVE
        found[name] = bool(log_bayes > 0 and (clear or decisive))
    return found

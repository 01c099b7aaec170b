"""The adapter for every other sampler that Bilby has, whether built in or as a plugin.

Such a sampler works in a temporary folder. So it never finds an old result, leaves no file behind,
and does not resume.
"""

import inspect
import json
import logging
import os
import re
import signal
import sys
import tempfile
import time
import warnings
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, redirect_stdout, suppress
from dataclasses import replace
from importlib import metadata
from types import FrameType
from typing import Any

import bilby
import numpy as np
from bilby.core.sampler import IMPLEMENTED_SAMPLERS
from bilby.core.sampler.base_sampler import MCMCSampler, Sampler, SamplerNotInstalledError
from bilby.core.sampler.dynesty import Dynesty

from stochpe.errors import StochpeError
from stochpe.inference import nested
from stochpe.inference.nested import CubeLikelihood, Samples
from stochpe.inference.posterior import Posterior
from stochpe.io.settings import known_keys
from stochpe.likelihood.model_likelihood import ModelLikelihood
from stochpe.log import logger
from stochpe.models.priors import Priors

#: The options that are not passed on, each with the reason.
_WITHHELD = {
    "it could bring back the samples of another fit": re.compile(
        r".*(resume|_dir|_directory|_file|_path|basename)|output|file_root|live_points"
    ),
    "a run that is cut short gives a wrong ln B": re.compile(
        r"max_?(n?calls?|iters?|iteration|ndead)(_init)?|logl_max(_init)?|add_live"
    ),
    "the fit's own seed sets it": re.compile(r"(.*_)?seed|rstate|rng"),
    "the fit's own number of processes sets it": re.compile(
        "|".join(["pool", *Sampler.npool_equiv_kwargs])
    ),
}


def names() -> list[str]:
    """Return the samplers that Bilby knows, installed or not. Its fake one only replays a file."""
    return [name for name in IMPLEMENTED_SAMPLERS.keys() if name != "fake_sampler"]  # noqa: SIM118


def check_options(name: str, options: Mapping[str, Any]) -> dict[str, Any]:
    """Refuse a sampler that cannot give ln B here, and any option that Bilby would drop."""
    sampler_class = _load(name)
    with tempfile.TemporaryDirectory() as folder, nested.bilby_quiet():
        try:
            trial = sampler_class(
                bilby.Likelihood(), nested.unit_priors(["x"]), outdir=folder, soft_init=True
            )
        except (SamplerNotInstalledError, ImportError):
            raise _not_installed(name) from None
    options = known_keys(options, _option_names(trial))
    for key in options:
        for reason, pattern in _WITHHELD.items():
            if pattern.fullmatch(key):
                raise StochpeError(f"{name} cannot be given '{key}', as {reason}. Leave it out.")
    return options


def sample(
    name: str,
    model_likelihood: ModelLikelihood,
    priors: Priors,
    seed: int,
    options: Mapping[str, Any],
    processes: int,
) -> Posterior:
    """Run a sampler through `bilby.run_sampler`."""
    likelihood = CubeLikelihood(model_likelihood, priors)
    settings = json.loads(json.dumps(dict(options), default=repr))
    if not likelihood.names:
        return nested.without_sampling(likelihood, settings)
    for_bilby = _BilbyLikelihood(likelihood, name)
    cube_priors = nested.unit_priors(likelihood.names)
    sampler_class = _load(name)
    short_seed = int(np.random.default_rng(seed).integers(2**31))  # compiled samplers take no more
    arguments = dict(options)
    if issubclass(sampler_class, Dynesty):  # which complains of a seed, as it reads it twice
        arguments["rstate"] = np.random.default_rng(seed)
    elif sampler_class.sampling_seed_key:
        arguments[sampler_class.sampling_seed_key] = short_seed
    if "temporary_directory" in inspect.signature(sampler_class).parameters:
        arguments["temporary_directory"] = False  # a second folder, which a stop would leave behind

    with (
        nested.sampling(seed),
        tempfile.TemporaryDirectory() as folder,
        _numpy_seeded(short_seed),
        _stoppable(sampler_class) as stoppable_class,
    ):
        try:
            sampler = stoppable_class(
                for_bilby, cube_priors, outdir=folder, npool=processes, meta_data={}, **arguments
            )
            with _silenced(sampler.external_sampler_name):
                result = bilby.run_sampler(
                    for_bilby, cube_priors, outdir=folder, sampler=sampler, save=False
                )
        except StochpeError:
            raise
        except Exception as error:
            cause = " ".join(f"{type(error).__name__}: {error}".split()).rstrip(".:")
            raise StochpeError(
                f"{name} stopped: {cause}. Check the sampler's options, or use dynesty."
            ) from error

    samples = _samples_of(result, for_bilby, name)
    likelihood.check_tails(samples.cube[np.argmax(samples.log_likelihood)], name)
    posterior = nested.to_posterior(samples, likelihood, settings, seed)
    if not (np.isfinite(posterior.log_evidence) and 0 < posterior.log_evidence_error < np.inf):
        raise StochpeError(f"{name} gave no evidence, or no error for it. Use a nested sampler.")
    return replace(posterior, versions=_versions(name, sampler.external_sampler_name))


def _load(name: str) -> Any:
    """Return Bilby's class for a sampler, unless it is one that gives no evidence."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", FutureWarning)  # that Bilby 3 will move it to a plugin
        try:
            sampler_class = IMPLEMENTED_SAMPLERS[name].load()
        except ImportError:
            raise _not_installed(name) from None
    if issubclass(sampler_class, MCMCSampler):
        raise StochpeError(
            f"{name} is an MCMC sampler, and a fit needs a nested sampler's evidence. Choose one "
            "such as dynesty, or run Bilby yourself with a stochpe.Likelihood."
        )
    return sampler_class


def _not_installed(name: str) -> StochpeError:
    return StochpeError(
        f"The sampler {name} is not installed, or cannot be imported. Install the package {name}, "
        "with pip or conda, or choose another engine."
    )


def _option_names(sampler: Any) -> list[str]:
    """Return the library's settings, and those that Bilby's class for it adds."""
    known = ["nlive", *sampler.default_kwargs]  # Bilby translates nlive for each nested sampler
    for parent in type(sampler).__mro__[:-1]:
        known += inspect.signature(parent).parameters
    common = inspect.signature(Sampler.__init__).parameters
    return [name for name in dict.fromkeys(known) if name not in common]


class _BilbyLikelihood(bilby.Likelihood):
    """The likelihood as Bilby wants it. Bilby has no hook for progress, so it keeps watch too."""

    def __init__(self, likelihood: CubeLikelihood, sampler: str) -> None:
        super().__init__()
        self.on_cube = likelihood
        self.calls = 0
        self._sampler = sampler
        self._highest = -np.inf
        self._last_line = time.monotonic()

    def log_likelihood(self, parameters: Mapping[str, float]) -> float:
        cube = [float(parameters[name]) for name in self.on_cube.names]
        log_likelihood = self.on_cube(cube)
        self.calls += 1
        if log_likelihood > self._highest:
            self._highest = log_likelihood
            self.on_cube.check_tails(cube, self._sampler)
        if time.monotonic() > self._last_line + nested.SECONDS_BETWEEN_LINES:
            self._last_line = time.monotonic()
            logger.info("Sampling: %d calls of the likelihood", self.calls)
        return log_likelihood


def _samples_of(result: Any, likelihood: _BilbyLikelihood, name: str) -> Samples:
    """Take the weighted samples if the sampler gives them, and else its equally weighted ones."""
    axes = likelihood.on_cube.names
    try:
        weighted = result.nested_samples
    except ValueError:  # which is how a Bilby result says that it has none
        weighted = {}
    if "weights" in weighted and "log_likelihood" in weighted:
        cube = weighted[axes].to_numpy(float)
        weights = weighted["weights"].to_numpy(float)
        log_likelihood = weighted["log_likelihood"].to_numpy(float)
    else:
        cube = result.posterior[axes].to_numpy(float)
        weights = None
        log_likelihood = np.array([likelihood.on_cube(point) for point in cube.tolist()])
    if not len(cube) or (weights is not None and not 0 < weights.sum() < np.inf):
        raise StochpeError(f"{name} gave no usable samples. Use another engine.")
    evidence, error = np.array([result.log_evidence, result.log_evidence_err], float).tolist()
    calls = likelihood.calls
    with suppress(ValueError):  # the sampler's own count, if it has one, covers all its processes
        calls = max(calls, result.num_likelihood_evaluations)
    return Samples(cube, weights, log_likelihood, evidence, error, int(calls))


def _versions(name: str, library: str) -> dict[str, str]:
    """Return the versions of a sampler's library, and of the plugin that joins it to Bilby."""
    versions = {}
    with suppress(metadata.PackageNotFoundError):
        versions[library] = metadata.version(library)
    plugin = IMPLEMENTED_SAMPLERS[name].dist
    if plugin:
        versions[plugin.name] = plugin.version
    return versions


@contextmanager
def _numpy_seeded(seed: int) -> Iterator[None]:
    """Seed NumPy's global generator, from which UltraNest draws, and put it back afterwards."""
    state = np.random.get_state()  # noqa: NPY002
    np.random.seed(seed)  # noqa: NPY002
    try:
        yield
    finally:
        np.random.set_state(state)  # noqa: NPY002


@contextmanager
def _stoppable(sampler_class: Any) -> Iterator[Any]:
    """Yield a subclass that hands a signal to the caller's handler, as dynesty's adapter does.

    Bilby's own handler exits, or with several processes may ignore the signal, and after an
    exception it stays installed.
    """
    handlers = {number: signal.getsignal(number) for number in nested.STOP_SIGNALS}
    samplers = []

    class Stoppable(sampler_class):
        def __init__(self, *arguments: Any, **settings: Any) -> None:
            super().__init__(*arguments, **settings)
            samplers.append(self)

        def write_current_state_and_exit(self, signum: int, frame: FrameType | None = None) -> None:
            handler = handlers[signal.Signals(signum)]
            if handler is signal.SIG_IGN:
                return
            if self.hard_exit:  # compiled code would swallow an exception, and carry on
                os._exit(128 + signum)
            nested.stop_as_asked(signum, handler, frame)

    Stoppable.__name__ = sampler_class.__name__  # by which Bilby finds the library to import
    try:
        yield Stoppable
    finally:
        for number, handler in handlers.items():
            if signal.getsignal(number) is not handler:
                signal.signal(number, handler or signal.SIG_DFL)
        for sampler in samplers:
            pool = getattr(sampler, "pool", None)
            if pool is not None:
                pool.terminate()


@contextmanager
def _silenced(library: str) -> Iterator[None]:
    """Drop what a sampler prints, as standard output is for results. Its warnings still show."""
    library_logger = logging.getLogger(library)
    earlier_handlers = {handler for log in _loggers_of(library) for handler in log.handlers}
    library_logger.addHandler(logging.StreamHandler())
    library_logger.handlers[-1].setLevel(logging.WARNING)
    sys.stdout.flush()
    real_output = os.dup(1)
    try:
        with open(os.devnull, "w") as nowhere, redirect_stdout(nowhere):
            os.dup2(nowhere.fileno(), 1)  # for compiled code
            yield
    finally:
        os.dup2(real_output, 1)
        os.close(real_output)
        for log in _loggers_of(library):  # what it has added writes to files that are now gone
            for handler in set(log.handlers) - earlier_handlers:
                log.removeHandler(handler)
                handler.close()


def _loggers_of(library: str) -> list[logging.Logger]:
    known = list(logging.root.manager.loggerDict)
    return [logging.getLogger(name) for name in known if name.partition(".")[0] == library]

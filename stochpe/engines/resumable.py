"""Bilby's dynesty, made safe to stop: its state is saved only between iterations."""

import signal
import time
from types import FrameType
from typing import Any

import numpy as np
from bilby.core.sampler import base_sampler, dynesty

from stochpe.arrays import Floats
from stochpe.engines.checkpoint import Checkpoint
from stochpe.engines.monitor import Monitor
from stochpe.engines.shortcuts import UniformDraws
from stochpe.log import logger
from stochpe.signals import blocked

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

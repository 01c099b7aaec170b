"""The commands: one module for each, with its function, its report and what it prints.

A function's signature declares its options (see `stochpe.options`). This module lists the commands
without importing any, so that `stochpe --help` is quick.
"""

from collections.abc import Callable, Mapping
from contextvars import ContextVar
from dataclasses import KW_ONLY, dataclass
from typing import TYPE_CHECKING, Any, Literal

import stochpe
from stochpe.names import function_name

if TYPE_CHECKING:
    from stochpe.options import Option

_FINISHES = "\n\nIf it is interrupted, the same command finishes the job."
_only_checking = ContextVar("only_checking", default=False)


@dataclass(frozen=True)
class Command:
    """What must be known of a command before its module is imported."""

    name: str
    help: str
    _: KW_ONLY
    #: What it writes, if it can be submitted as a job: a Zarr directory, or a folder of results.
    job: Literal["zarr", "results"] | None = None
    #: When it starts a local cluster, if it is given no scheduler.
    cluster: Literal["never", "always", "if asked"] = "never"
    #: What that cluster's workers need, beside the reduction's modules.
    worker_modules: tuple[str, ...] = ()

    @property
    def function(self) -> Callable[..., Any]:
        return getattr(stochpe, function_name(self.name))

    @property
    def options(self) -> dict[str, "Option"]:
        from stochpe.options import options_of

        return options_of(self.function)

    def check(self, arguments: Mapping[str, Any]) -> Mapping[str, Any] | None:
        """Run the function as far as its `end_of_checks`, and return what it gave that."""
        token = _only_checking.set(True)
        try:
            self.function(**arguments)
        except _Checked as checked:
            return checked.identity
        finally:
            _only_checking.reset(token)
        raise AssertionError(f"{self.name} can be a job, so it must call end_of_checks")


#: In the order of the work, which is that of the help.
_COMMANDS = [
    Command(
        "demo", "Simulate a week of data with a signal, reduce it and fit it.", cluster="always"
    ),
    Command("info", "Describe a store or an input: band, times and what is masked."),
    Command(
        "precompute",
        f"Reduce cross-spectra to a store, on a Dask cluster.{_FINISHES}",
        job="zarr",
        cluster="always",
    ),
    Command(
        "precompute-epochs",
        "Reduce a run to one store for each epoch, to tell shot noise from a lasting sky."
        + _FINISHES,
        job="zarr",
        cluster="always",
    ),
    Command(
        "check", "Ask whether the data fits its weights, and list its outlying bins.", job="results"
    ),
    Command(
        "estimate", "Give the best amplitude and its sigma, with all else fixed.", job="results"
    ),
    Command(
        "fit",
        "Find a model's posterior, limits and Bayes factor.\n\n"
        "It writes a Bilby result and a report. If it is interrupted, the same command resumes.",
        job="results",
    ),
    Command(
        "spectrum",
        "Give Omega(f) and its sigma in every bin, for one fixed sky.\n\n"
        "It needs no model of the spectrum, and others can refit its file with no store.",
        job="results",
    ),
    Command("compare", "Rank models by their Bayes factors.", job="results"),
    Command("scan-lmax", "Give the Bayes factor at each lmax, and the best lmax.", job="results"),
    Command(
        "map",
        "Make dirty and clean sky maps, and the angular power spectrum.",
        job="results",
    ),
    Command("radiometer", "Map a point source's SNR and limit, and judge the peak.", job="results"),
    Command(
        "narrowband",
        "Seek a line in every bin, and limit its h0.",
        job="results",
        cluster="if asked",
        worker_modules=("stochpe.searches.narrowband",),
    ),
    Command(
        "rerun",
        "Make any result again from its own folder, and compare the two.\n\n"
        "It reads the copies that the result keeps, and refuses stores that hold other data.",
        cluster="if asked",
    ),
    Command(
        "study",
        "Rerun a study of the method paper, with a report.\n\n"
        "If it is interrupted, the same command resumes.",
        job="results",
        cluster="always",
        worker_modules=("stochpe.studies.cases",),
    ),
    Command(
        "simulate",
        "Write out simulated segments.\n\n"
        "precompute also takes a simulation file directly, and then writes no segments.",
        job="zarr",
        cluster="always",
    ),
    Command("fold", "Fold unfolded segments onto one sidereal day.", job="zarr", cluster="always"),
    Command("merge", "Add stores of different times or baselines into one.", job="zarr"),
    Command("inject", "Copy a store with a signal added, or with new noise.", job="zarr"),
    Command("export", "Write the dirty map and Fisher matrix at each frequency.", job="zarr"),
]
COMMANDS = {command.name: command for command in _COMMANDS}


def end_of_checks(identity: Mapping[str, Any] | None = None) -> None:
    """Mark where a command has made its quick refusals, and has written nothing yet.

    `submit` runs a command this far, so that a bad job is refused at once, in the command's own
    words. Otherwise this does nothing. A command that resumes gives the `identity` of its work, to
    be compared with that of any unfinished run.
    """
    if _only_checking.get():
        raise _Checked(identity)


class _Checked(Exception):
    """Unwinds a command that was only to be checked."""

    def __init__(self, identity: Mapping[str, Any] | None) -> None:
        self.identity = identity

"""The command line: parse, call, print. Nothing heavy is imported until a command needs it."""

import sys
from collections.abc import Callable

import typer

from stochpe.cli import analysis, data, radiometer, service, start
from stochpe.cli.repeats import Command
from stochpe.cli.startup import skip_last_collection
from stochpe.cli.stopping import stopping_cleanly
from stochpe.errors import StochpeError
from stochpe.version import __version__

app = typer.Typer(
    help="Search for an anisotropic stochastic gravitational-wave background: precompute reduces "
    "cross-spectra to a small store, and fit samples models against it. Try: stochpe demo",
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
    context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 100},
)
# In the order of the work.
_COMMANDS: dict[str, Callable[..., None]] = {
    "demo": start.demo,
    "init": start.init,
    "info": data.info,
    "precompute": data.precompute,
    "precompute-epochs": data.precompute_epochs,
    "check": analysis.check,
    "estimate": analysis.estimate,
    "fit": analysis.fit,
    "compare": analysis.compare,
    "scan-lmax": analysis.scan_lmax,
    "map": analysis.sky_map,
    "radiometer": radiometer.radiometer,
    "narrowband": radiometer.narrowband,
    "study": analysis.study,
    "simulate": data.simulate,
    "fold": data.fold,
    "merge": data.merge,
    "inject": data.inject,
    "export": data.export,
    "cluster": service.cluster,
    "submit": service.submit,
    "status": service.status,
    "cancel": service.cancel,
}
for name, command in _COMMANDS.items():
    app.command(name, cls=Command)(command)


def _print_version(wanted: bool) -> None:
    if wanted:
        print(f"stochpe {__version__}")
        raise typer.Exit


@app.callback()
def _options(
    version: bool = typer.Option(
        False, "--version", callback=_print_version, is_eager=True, help="Print the version."
    ),
) -> None:
    pass


def main() -> None:
    # Importing Bilby parses sys.argv, and would take some of our arguments for its own.
    arguments, sys.argv[1:] = sys.argv[1:], []
    skip_last_collection()
    try:
        with stopping_cleanly(next(iter(arguments), "")):
            app(args=arguments, prog_name="stochpe")
    except (StochpeError, OSError) as error:
        sys.exit(f"Error: {error}")
    except MemoryError:
        sys.exit("Error: out of memory. Lower lmax or narrow the band.")

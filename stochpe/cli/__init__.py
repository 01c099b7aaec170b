"""The command line: parse, call, print. Nothing heavy is imported until a command needs it."""

import sys

import typer

from stochpe.cli import service
from stochpe.cli.declared import add_command
from stochpe.cli.repeats import RepeatsNoticed
from stochpe.cli.startup import load_workers_early, skip_last_collection
from stochpe.cli.stopping import stopping_cleanly
from stochpe.commands import COMMANDS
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
# The help lists the commands in this order.
_demo, *_others = COMMANDS.values()
add_command(app, _demo)
app.command(cls=RepeatsNoticed)(service.init)
for _command in _others:
    add_command(app, _command)
for _function in (service.cluster, service.submit, service.status, service.cancel):
    app.command(cls=RepeatsNoticed)(_function)


def main() -> None:
    # Importing Bilby parses sys.argv, and would take some of our arguments for its own.
    arguments = sys.argv[1:]
    del sys.argv[1:]
    name = arguments[0] if arguments else ""
    skip_last_collection()
    try:
        with stopping_cleanly(name):
            if name in COMMANDS:
                load_workers_early(COMMANDS[name], arguments[1:])
            app(args=arguments, prog_name="stochpe")
    except (StochpeError, OSError) as error:
        sys.exit(f"Error: {error}")
    except MemoryError:
        sys.exit("Error: out of memory. Lower lmax or narrow the band.")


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

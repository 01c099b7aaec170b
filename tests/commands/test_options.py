"""One declaration gives an option's flag, its keyword, its key in a job and its repeat command."""

import json
import shlex
from pathlib import Path
from typing import Annotated

import pytest
from typer.testing import CliRunner

import stochpe
from stochpe import StochpeError
from stochpe.cli import app
from stochpe.commands import COMMANDS, flags
from stochpe.options import Flag, as_json, from_json
from stochpe.report.repeat import Call

#: A value of every shape that an option has.
VALUES = {
    "stores": [Path("a b"), Path("-c")],
    "band": (20.0, 50.0),
    "notch": ["HL=x", "y"],
    "baselines": "HL,HV",
    "sampler_options": {"nlive": 50, "sample": "unif", "first_update": {"min_eff": 10.0}},
    "channel": {"csd": "H1:CSD"},
    "force": True,
    "brand_new": 3,
}


def test_a_new_parameter_is_a_flag_a_key_and_a_part_of_the_repeat_command(monkeypatch, tmp_path):
    calls = []

    def merge(
        stores: flags.Stores,
        *,
        band: flags.Band = None,
        notch: flags.Notch = None,
        baselines: flags.Baselines = None,
        sampler_options: flags.SamplerOptions = None,
        channel: flags.Channel = None,
        force: flags.Force = False,
        brand_new: Annotated[int, Flag("N", "Just added.")] = 0,
        workers: flags.Workers = None,
    ):
        calls.append(Call.of(merge, locals()))

    monkeypatch.setattr(stochpe, "merge", merge)
    assert "--brand-new N" in CliRunner().invoke(app, ["merge", "--help"]).stdout

    merge(**VALUES, workers=2)
    _, *words = shlex.split(calls[0].text().splitlines()[1])
    assert "--workers" not in words
    assert CliRunner().invoke(app, words, catch_exceptions=False).exit_code == 0
    assert calls[1].arguments == calls[0].arguments == as_json(VALUES)

    table = json.loads(json.dumps(calls[0].arguments))
    assert from_json(merge, table, tmp_path) == VALUES | {
        "stores": [f"{tmp_path}/a b", f"{tmp_path}/-c"],
        "notch": [f"HL={tmp_path}/x", f"{tmp_path}/y"],
    }
    for change, message in [
        ({"brand_new": "many"}, "'brand_new' is 'many'"),
        ({"brand_new": True}, "cannot be true or false"),
        ({"brand_nwe": 1}, "Did you mean 'brand_new'"),
        ({"workers": 1}, "no setting 'workers'"),
        ({"stores": 3}, "Expected a file"),
    ]:
        with pytest.raises(StochpeError, match=message):
            from_json(merge, table | change, tmp_path)


@pytest.mark.parametrize("name", COMMANDS)
def test_every_option_has_help_and_its_commands_docstring_has_parameters(name):
    command = COMMANDS[name]
    assert all(option.flag.help for option in command.options.values())
    assert "Parameters\n" in command.function.__doc__
    assert Call(command.function, {}).command == name


def test_a_calibration_from_the_command_line_can_be_repeated(full_network, tmp_path):
    words = ["narrowband", str(full_network.path), "--out", str(tmp_path), "--target", "GC"]
    words += ["--band", "20", "22", "--draws", "0", "--calibration", "HL=0.1"]
    CliRunner().invoke(app, words, catch_exceptions=False)
    assert "--calibration HL=0.1<" in (tmp_path / "report.html").read_text()

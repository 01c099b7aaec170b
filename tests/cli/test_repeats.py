"""A flag that is given twice is never dropped in silence."""

import json

import pytest
import typer

from stochpe.cli import app, declared
from stochpe.commands import COMMANDS as DECLARED

from helpers import command

COMMANDS = typer.main.get_command(app).commands
SEARCHES = {"map --alpha", "map --model"}


@pytest.mark.parametrize("name", sorted(COMMANDS.keys() - {"cluster"}))  # which has no such flag
def test_every_flag_keeps_both_values_or_names_the_one_that_it_drops(name, caplog):
    one = COMMANDS[name]
    flags = [flag for flag in one.params if flag.param_type_name == "option" and not flag.is_flag]
    for flag in flags:
        if f"{name} {flag.opts[0]}" in SEARCHES:
            continue
        caplog.clear()
        count = 2 if flag.name == "direction" else flag.nargs
        words = [flag.opts[0], *["11"] * count, flag.opts[-1], *["12"] * count]
        found = one.make_context(name, words, resilient_parsing=True).params[flag.name]
        assert "12" in str(found)
        assert ("11" in str(found)) != ("Dropped: 11" in caplog.text), flag.name
    assert flags


def test_one_value_twice_is_no_loss(caplog):
    COMMANDS["precompute"].make_context(
        "precompute", ["in", "--out=o", "--lmax", "2", "--out", "o"]
    )
    calibration = DECLARED["radiometer"].options["calibration"]
    declared._as_argument(calibration, ["HL=0.1", "HV=0.2", "HL=0.1"])
    assert not caplog.text


@pytest.mark.parametrize(
    ("name", "option"),
    [("radiometer", "calibration"), ("info", "channel"), ("fit", "sampler_options")],
)
def test_one_key_twice(name, option, caplog):
    found = declared._as_argument(DECLARED[name].options[option], ["HL=1", "HL = 2"])
    assert str(found["HL"]) == "2"
    assert "HL is given more than once. The last is used: 2. Dropped: 1." in caplog.text


@pytest.mark.parametrize(
    "words",
    [
        ["--direction", "10", "-20", "--direction", "30", "40"],
        ["--direction=10", "-20", "--draws", "0", "--direction", "30 40"],
    ],
)
def test_a_flag_of_two_words_can_be_repeated(words):
    context = COMMANDS["narrowband"].make_context("narrowband", [*words, "store", "--out", "o"])
    assert list(context.params["direction"]) == ["10 -20", "30 40"]
    assert list(map(str, context.params["stores"])) == ["store"]


@pytest.mark.slow
def test_each_spectrum_is_mapped_and_the_last_is_where_it_always_was(full_network, tmp_path):
    words = "map --alpha 0 --alpha=3 --lmax 1 --nside 1 --band 20 24 --draws 0 --json"
    done = command(*words.split(), full_network.path, "--out", tmp_path)
    folders = [tmp_path / "alpha-0", tmp_path]
    summaries = [json.loads((folder / "summary.json").read_text()) for folder in folders]
    assert [summary["spectrum"]["alpha"] for summary in summaries] == [0, 3]
    assert json.loads(done.stdout) == summaries[-1]
    assert str(folders[0]) in done.stderr

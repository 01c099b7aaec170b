"""What an analysis leaves in its folder. tests/deployment/test_paper.py has every command's."""

import inspect
import os
import shlex
from pathlib import Path

import matplotlib
import numpy as np
import pandas as pd
import pytest

import stochpe
from stochpe.report.repeat import Call

from helpers import LOG_UNIFORM, contents, power_law, write_spectrum
from reports import AWKWARD, Page


def test_names_stay_text_and_files_keep_every_digit(network, tmp_path):
    models = {name: power_law(alpha=n, epsilon=LOG_UNIFORM) for n, name in enumerate(AWKWARD)}
    with matplotlib.rc_context({"text.usetex": True, "savefig.bbox": "tight"}):  # a user's own
        found = stochpe.compare(network, models, tmp_path, engine="quadrature")
    table = pd.read_csv(tmp_path / "ranking.csv", dtype=str)
    for row, one in zip(table.itertuples(), found["models"], strict=True):
        assert row.name == "'" * (one["name"][0] in "=@-") + one["name"]
        assert float(row.log_bayes_factor) == one["log_bayes_factor"]
    table = pd.read_csv(tmp_path / "parameters.csv", converters={"upper_limit_95": float})
    limits = [one["parameters"]["epsilon"]["upper_limit_95"] for one in found["models"]]
    assert (table["upper_limit_95"].tolist(), table["detected"].any()) == (limits, False)
    page = Page(tmp_path / "report.html")
    assert all(name in page.text for name in AWKWARD)
    assert "script" not in dict(page.tags)
    assert "arXiv:2208.14421" in page.text
    assert matplotlib.image.imread(tmp_path / "compare.png").shape[1] == 7 * 300


@pytest.mark.slow
def test_a_folder_keeps_the_users_files_and_another_commands(network, tmp_path, caplog):
    (tmp_path / "ranking.csv").write_text("mine")
    (tmp_path / "notes.tex").write_text("mine")
    model, options = power_law(epsilon=LOG_UNIFORM), {"engine": "quadrature"}
    stochpe.check(network, out=tmp_path, baselines="HL")
    checked = contents(tmp_path)
    for lmax in (0, 1):
        stochpe.scan_lmax(network, model, tmp_path, lmax=lmax, **options)
        assert len(pd.read_csv(tmp_path / "stochpe-ranking.csv")) == lmax + 1
    assert "ranking.csv was there already" in caplog.text
    changed = {name for name, content in checked.items() if contents(tmp_path)[name] != content}
    assert changed == {"report.html", "summary.json", "call.json", ".stochpe-files.json"}
    assert ("a", {"href": "stochpe-ranking.csv"}) in Page(tmp_path / "report.html").tags


def test_a_second_check_keeps_the_notches_of_the_first(reduce, tmp_path):
    z = np.random.default_rng(0).normal(size=400)
    z[100] = 12
    write_spectrum(path := tmp_path / "H1L1.dat", z)
    store, notches = reduce(path, lmax=0), tmp_path / "out" / "notches.txt"
    assert not stochpe.check(store, out=notches.parent)["sound"]
    assert stochpe.check(store, out=notches.parent, notch=notches)["sound"]
    assert stochpe.check(store, notch=notches)["sound"]


def test_a_call_is_written_as_the_command_that_makes_it():
    def command(function, *arguments, **keywords):
        bound = inspect.signature(function).bind(*arguments, **keywords)
        bound.apply_defaults()
        folder, line = Call.of(function, bound.arguments).seeded(7).text().split("\n")
        assert shlex.split(folder) == ["cd", os.getcwd()]
        return line

    options = {"nlive": 50, "first_update": {"min_eff": 10.0}, "sample": "unif"}
    assert command(stochpe.fit, ["-a", Path("b c")], "m", "o", sampler_options=options) == (
        "stochpe fit ./-a 'b c' --model m --out o --sampler-option nlive=50 --sampler-option "
        "'first_update={min_eff = 10.0}' --sampler-option 'sample=\"unif\"' --seed 7"
    )
    chosen = {"baselines": ["HL", "HV"], "band": (20, 50), "notch": {"HL": ["x", "y"]}}
    assert command(stochpe.radiometer, "s", out="o", alpha=np.array([0, -1.5]), **chosen) == (
        "stochpe radiometer s --out o --alpha 0.0 --alpha -1.5 --baselines HL,HV --band 20 50 "
        "--notch HL=x --notch HL=y --seed 7"
    )
    assert command(stochpe.narrowband, "s", all_sky=True, calibration={"HL": 0.1}, workers=2) == (
        "stochpe narrowband s --all-sky --calibration HL=0.1 --seed 7"
    )

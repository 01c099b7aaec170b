"""A result is made again from its own folder, after that has moved and its files have changed."""

import json
import os
import shutil
import subprocess
import sys
from pathlib import Path

import healpy
import numpy as np
import pandas as pd
import pytest
import xarray as xr
import zarr
from typer.testing import CliRunner

import stochpe
from stochpe import StochpeError
from stochpe.cli import app
from stochpe.commands import COMMANDS, output
from stochpe.io import call_record, kept

from helpers import LOG_UNIFORM, contents, overlapping_run, power_law, write_pygwb
from reports import Page

MODEL = """
[[component]]
sky = {{ kind = "harmonics", file = "{sky}" }}
spectrum = {{ kind = "table", file = "{spectrum}" }}
epsilon = {epsilon}
"""
PRIOR = '{ prior = "log-uniform", minimum = 1e-13, maximum = 1e-5 }'
SIMULATION = """
detectors = ["H1", "L1"]
seed = 1
days = 0.1
band = [20, 24]
noise_curves = { H1 = { asd = "curve.txt" } }
"""
STUDY = """
simulation = { days = 3, band = [20, 40] }
[pulsars]
stores = ["../data/o3.zarr"]
highest_lmax = 1
sky = { kind = "harmonics", file = "../tables/sky/values.txt" }
"""
STORE = "data/o3.zarr"
CUTS = {"baselines": "HL", "band": (20, 24), "notch": "notches.txt"}
FIT = {"stores": STORE, "model": "models/m.toml", **CUTS}
RAW = {"inputs": "models/simulation.toml", "notch": {"H1L1": "notches.txt"}}
#: Each command's arguments, but for `out` and a cluster. Any seed is left to be drawn.
CASES = {
    "estimate": FIT,
    "check": FIT,
    "fit": FIT | {"sampler_options": {"nlive": 30}},
    "spectrum": FIT,
    "compare": {"stores": STORE, "models": ["models/m.toml", "m.toml"], "engine": "quadrature"},
    "scan-lmax": FIT | {"lmax": 1, "engine": "quadrature"},
    "map": FIT | {"lmax": 1, "nside": 1, "draws": 5},
    "radiometer": FIT | {"nside": 1, "draws": 5, "targets": "targets.txt", "direction": [(9, -9)]},
    "narrowband": {"stores": STORE, "all_sky": True, "nside": 1, "draws": 5, **CUTS},
    "study": {"name": "pulsars", "settings": "models/study.toml", "quick": True},
    "demo": {},
    "rerun": {"result": "first"},
    "precompute": RAW | {"lmax": 1},
    "precompute-epochs": RAW | {"lmax": 1, "epochs": 2},
    "fold": RAW | {"bins": 4},
    "simulate": {"settings": "models/simulation.toml"},
    "merge": {"stores": [STORE]},
    "inject": {"store": STORE, "model": "models/field.toml"},
    "export": {"store": STORE, "lmax": 1, "band": (20, 22)},
}
SLOW = {"fit", "compare", "scan-lmax", "map", "radiometer", "narrowband", "study", "demo"}


@pytest.fixture(scope="module")
def small(reduce):
    settings = {"detectors": ["H1", "L1"], "seed": 3, "days": 30, "folded": True}
    return reduce(settings | {"band": [20, 28], "frequency_resolution": 0.5}, full_resolution=True)


@pytest.fixture
def project(tmp_path, small, monkeypatch):
    """A working folder whose models name two files of one name: with `..`, and absolutely."""
    folder = tmp_path / "it's a project"
    tables = folder / "tables"
    files = {
        "notches.txt": "21.9, 22.1\n",
        "tables/sky/values.txt": "0 0 1 0\n1 0 0.3 0\n",
        "tables/values.txt": "10 1\n30 2\n1000 3\n",
        "targets.txt": "Terzan 5, 17:48:02.3, -24:46:37\n",
        "tables/c_ell.txt": "1 1\n2 0.5\n",
        "models/m.toml": MODEL.format(
            sky="../tables/sky/values.txt", spectrum=tables / "values.txt", epsilon=PRIOR
        ),
        "m.toml": f'[[component]]\nsky = "isotropic"\nepsilon = {PRIOR}\n'
        'spectrum = { kind = "power-law", alpha = 0 }\n',
        "models/field.toml": MODEL.replace("harmonics", "gaussian-field").format(
            sky="../tables/c_ell.txt", spectrum="~/values.txt", epsilon=1e-7
        ),
        "models/simulation.toml": SIMULATION,
        "models/curve.txt": "10 1e-23\n100 2e-23\n",
        "models/study.toml": STUDY,
    }
    for name, text in files.items():
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        (folder / name).write_text(text)
    shutil.copytree(small.path, folder / STORE)
    monkeypatch.chdir(folder)
    monkeypatch.setenv("HOME", str(tables))
    return folder


@pytest.fixture
def hand_over(project, monkeypatch):
    """Move a result to a reviewer, who has another folder and home, and spoil every original."""

    def move(name="out"):
        desk = project.parent / "desk"
        desk.mkdir(exist_ok=True)
        for number, path in enumerate([*project.glob("*.t*"), *project.glob("[mt]*s/**/*.t*")]):
            path.write_text("spoilt") if number % 2 else path.unlink()
        monkeypatch.chdir(desk)
        monkeypatch.setenv("HOME", str(desk))
        return (project / name).rename(desk / "handed over")

    return move


def numbers_in(result):
    """Return a result's numbers as other programs read them, by file."""
    found = {}
    for path in sorted(result.rglob("*")):
        name = str(path.relative_to(result))
        if path.suffix == ".csv" and not path.name.startswith("data"):
            found[name] = pd.read_csv(path).select_dtypes("number").to_numpy().tobytes()
        elif path.suffix == ".fits":
            found[name] = healpy.read_map(path).tobytes()
        elif "/c/" in name and path.is_file() and not name.startswith("stores/"):
            found[name] = path.read_bytes()
    assert found
    return found


def summary_of(result):
    return json.loads((result / "summary.json").read_text())


def edit_json(path, change):
    content = json.loads(path.read_text())
    change(content)
    path.write_text(json.dumps(content))


def run_in_a_shell(code, folder):
    path = f"{Path(sys.executable).parent}:{os.environ['PATH']}"
    environment = os.environ | {"PATH": path}
    return subprocess.run(
        ["sh", "-c", code], cwd=folder, env=environment, capture_output=True, text=True, timeout=240
    )


def arguments_printed(code, folder):
    """Run a report's block in a shell, and return where and how it would start stochpe."""
    done = run_in_a_shell(f'stochpe() {{ printf "%s\\n" "$PWD" "$@"; }}\n{code}', folder)
    assert done.returncode == 0, done.stderr
    return done.stdout.splitlines()


@pytest.mark.parametrize(
    "name",
    [
        pytest.param(name, marks=[pytest.mark.slow] * (name in SLOW))
        for name, command in COMMANDS.items()
        if "out" in command.options
    ],
)
def test_every_result_is_made_again_from_its_folder_alone(
    name, project, hand_over, client, monkeypatch
):
    command = COMMANDS[name]
    cluster = {"scheduler": client} if command.cluster == "always" else {}
    if name == "rerun":
        stochpe.estimate(out="first", **FIT)
    if name == "demo":  # it takes the files that are there, and the program's own client
        Path("out").mkdir()
        Path("out/simulation.toml").write_text(SIMULATION.replace("curve.", "../models/curve."))
        shutil.copy("m.toml", "out/model.toml")
        with client.as_current():
            command.function("out")
        Path("out/model.toml").write_text("spoilt")
    else:
        command.function(out="out", **CASES[name], **cluster)
    result = hand_over()
    before = contents(result)

    # A shell runs the report's command as far as the start of stochpe, which runs in this process.
    page = result / ("fit" if name == "demo" else "") / "report.html"
    new = Path(f"{result}-rerun")
    if page.exists():
        folder, *words = arguments_printed(Page(page).code, page.parent)
        assert (folder, words) == (str(page.parent), ["rerun", ".", "--out", f"{folder}-rerun"])
    monkeypatch.chdir(result)
    words = ["rerun", ".", "--out", str(new), "--json"]
    words += ["--scheduler", client.scheduler.address] * bool(cluster)
    done = CliRunner().invoke(app, words, catch_exceptions=False)

    said = json.loads(done.stdout)["rerun"]
    assert (said["verdict"], said["not_compared"], said["versions"]) == ("identical", [], {}), said
    assert numbers_in(new) == numbers_in(result)
    assert contents(result) == before
    if page.exists():
        assert "Identical: all" in Page(new / page.relative_to(result)).text
    if name == "compare":
        assert {row["name"] for row in summary_of(new)["models"]} == {"models/m.toml", "m.toml"}


@pytest.mark.slow
def test_a_reports_command_runs_as_printed_from_anywhere(project):
    first = stochpe.estimate(out="out", **FIT)
    stochpe.estimate(STORE, "m.toml", "other")
    before = contents("out")
    Path("models/m.toml").write_text(Path("m.toml").read_text())
    done = run_in_a_shell(Page(Path("out/report.html")).code, project / "other")
    assert done.returncode == 0, done.stderr
    assert "Identical" in done.stdout
    assert summary_of(project / "out-rerun")["parameters"] == first["parameters"]
    assert contents("out") == before


def test_the_copies_are_of_the_bytes_that_were_read(project):
    model = Path("models/m.toml").read_bytes()
    Path("out/inputs").mkdir(parents=True)
    Path("out/inputs/m.toml").write_text("mine")
    with output.watched(lambda *_: Path("models/m.toml").write_text("edited meanwhile")):
        stochpe.estimate(out="out", **FIT)
    assert contents("out/inputs") == {"m.toml": b"mine"}
    copies = contents("out/stochpe-inputs")
    assert copies.keys() == {"m.toml", "values.txt", "2-values.txt", "notches.txt"}
    assert copies["m.toml"] == model
    assert "stochpe-inputs/2-values.txt" in Page(Path("out/report.html")).text
    assert stochpe.rerun("out", "new")["rerun"]["verdict"] == "identical"

    Path("out/stochpe-inputs/m.toml").write_text("an edit makes it the user's")
    with pytest.raises(StochpeError, match=r"m\.toml.* Its copy has been changed"):
        stochpe.rerun("out", "newer")
    stochpe.estimate(STORE, "m.toml", "out")
    assert "the user's" in Path("out/stochpe-inputs/m.toml").read_text()


def test_other_data_is_refused_before_any_work_and_moved_data_is_found(project):
    first = stochpe.estimate(out="out", **FIT)
    Path(STORE).rename("renamed")
    with pytest.raises(StochpeError, match=r"o3\.zarr.* It is gone"):
        stochpe.rerun("out", "new")
    stochpe.inject("renamed", STORE, noise_seed=1)
    with pytest.raises(StochpeError, match=r"o3\.zarr has the digest.*--moved"):
        stochpe.rerun("out", "new")
    assert not Path("new").exists()
    for moved in ("renamed", f"{STORE}=renamed", "."):
        again = stochpe.rerun("out", "new", moved=moved)
        assert again["data_digest"] == first["data_digest"]
        assert again["parameters"] == first["parameters"]


def test_a_store_that_moved_along_with_the_result_is_found(project):
    stochpe.merge([STORE], "data/merged")
    stochpe.estimate("data/merged", "m.toml", "results/out")
    moved = project.rename(project.with_name("elsewhere"))
    assert stochpe.rerun(moved / "results/out", moved / "new")["rerun"]["verdict"] == "identical"


def test_stores_keep_their_calibration_errors_when_they_swap_names(project, reduce):
    settings = {"detectors": ["H1", "L1"], "seed": 4, "days": 9, "start": 1.3e9, "folded": True}
    shutil.copytree(reduce(settings | {"band": [20, 28]}).path, "data/o4.zarr")
    model = power_law(epsilon=LOG_UNIFORM, calibration={"o3:H1L1": 0.3, "o4:H1L1": 0.01})
    stochpe.check([STORE, "data/o4.zarr"], model, "out")
    for old, new in [("o3", "spare"), ("o4", "o3"), ("spare", "o4")]:
        Path(f"data/{old}.zarr").rename(f"data/{new}.zarr")
    again = stochpe.rerun("out", "new", moved=[STORE, "data/o4.zarr"])
    assert "o4.zarr (first called o3.zarr)" in Page(Path("new/report.html")).text
    assert again["fit"]["parameters"] == summary_of(Path("out"))["fit"]["parameters"]
    assert again["rerun"]["verdict"] == "identical"


def test_a_large_file_is_known_by_its_checksum(project, monkeypatch):
    for module in (kept, call_record):
        monkeypatch.setattr(module, "LARGEST_COPY", 1000)
    healpy.write_map("sky.fits", np.linspace(1, 2, 48), coord="C")
    stochpe.estimate(STORE, power_law({"kind": "healpix", "file": "sky.fits"}), "out")
    assert not Path("out/inputs").exists()
    shutil.copy("sky.fits", "put away")
    healpy.write_map("sky.fits", np.linspace(2, 1, 48), coord="C", overwrite=True)
    with pytest.raises(StochpeError, match="too large to keep, and the file itself has changed"):
        stochpe.rerun("out", "new")
    assert stochpe.rerun("out", "new", moved="put away")["rerun"]["verdict"] == "identical"


@pytest.mark.parametrize("read", ["whole", "sample"])
def test_data_files_are_known_by_their_bytes_wherever_they_are(project, client, monkeypatch, read):
    monkeypatch.setattr(call_record, "_BYTES_READ_WHOLE", 10**9 if read == "whole" else 0)
    write_pygwb(Path("jobs"), overlapping_run())
    Path("jobs/private.txt").write_text("1 2 3\n")
    options = {"baseline": "H1L1", "stationarity_cut": None, "scheduler": client}
    stochpe.precompute("jobs", "out", lmax=1, **options)
    record = zarr.open_group("out").attrs["call"]
    assert (record["data"]["read"], record.get("files")) == (read, None)

    Path("jobs").rename("archive")
    write_pygwb(Path("jobs"), overlapping_run(seed=1))
    with pytest.raises(StochpeError, match="The inputs have changed"):
        stochpe.rerun("out", "new", scheduler=client)
    assert not list(project.glob("new*"))
    again = stochpe.rerun("out", "new", moved="jobs=archive", scheduler=client)
    assert again["rerun"]["verdict"] == "identical"
    shutil.rmtree("jobs")
    with pytest.raises(StochpeError, match="new exists"):
        stochpe.rerun("out", "new", moved="archive", scheduler=client)
    stochpe.rerun("out", "new", moved="archive", scheduler=client, force=True)
    assert list(xr.open_datatree("new", engine="zarr", consolidated=False)) == ["H1L1"]


def test_what_python_gives_as_plain_data_is_kept(project, hand_over, client):
    sky = {"kind": "harmonics", "file": Path("tables/sky/values.txt")}
    prior = {"prior": "gaussian", "mu": 0, "sigma": 1e-6}
    first = stochpe.estimate(stochpe.open_store(STORE), power_law(sky, np.float64(2), prior), "out")
    settings = {"detectors": ["H1", "L1"], "seed": 1, "days": 0.1, "band": (20, 22)}
    settings["noise_curves"] = {"L1": {"asd": "models/curve.txt"}}
    settings["injection"] = power_law(sky, epsilon=1e-6, lmax=1)
    stochpe.precompute(settings, "store", lmax=1, scheduler=client)
    assert stochpe.rerun(hand_over(), "new")["parameters"] == first["parameters"]
    stochpe.rerun(project / "store", "new store", scheduler=client)
    assert numbers_in(Path("new store")) == numbers_in(project / "store")


def test_what_no_file_can_keep_is_refused_by_rerun_alone(project):
    from bilby.core.prior import Uniform

    def flat(frequency):
        return frequency**0

    stale = stochpe.Model.read("models/m.toml")
    Path("tables/values.txt").write_text("10 1\n1000 1\n")
    for model, words in [
        (stochpe.Model(stochpe.Component(sky="isotropic", spectrum=flat)), r"function \(flat\)"),
        (power_law(epsilon=Uniform(0, 1)), r"prior of Bilby's \(Uniform\)"),
        (stale, r"values\.txt changed"),
    ]:
        stochpe.estimate(STORE, model, "out")
        with pytest.raises(StochpeError, match=f"cannot be rerun.*{words}"):
            stochpe.rerun("out", "new")
        code = Page(Path("out/report.html")).code
        assert "model=YOUR_MODEL" in code
        assert "out-rerun" in code


def test_differences_are_measured_beside_their_errors(project):
    first = stochpe.estimate(out="out", **FIT)["parameters"]["epsilon"]

    def as_if_from_another_version(summary):
        summary["parameters"]["epsilon"]["estimate"] += first["sigma"] / 2
        summary["versions"]["numpy"] = "1.0"

    edit_json(Path("out/summary.json"), as_if_from_another_version)
    table = pd.read_csv("out/parameters.csv", dtype=str)
    table.assign(sigma=first["sigma"] / 2).to_csv("out/parameters.csv", index=False)
    printed = CliRunner().invoke(app, ["rerun", "out", "--out", "new"]).stdout
    again = stochpe.rerun("out", "new")

    found = {(item["file"], item["name"]): item for item in again["rerun"]["differences"]}
    assert len(found) == 2
    assert found["summary.json", "parameters.epsilon.estimate"]["in_errors"] == pytest.approx(0.5)
    assert found["parameters.csv", "sigma"]["relative"] == pytest.approx(0.5)
    assert again["rerun"]["versions"] == {"numpy": {"old": "1.0", "new": np.__version__}}
    assert again["warning_codes"].count("rerun-differs") == 1
    page = Page(Path("new/report.html")).text
    assert "0.5 times its error" in page
    for text in (printed, page):
        assert "DIFFERENT" in text
        assert f"numpy 1.0, now {np.__version__}" in text


@pytest.mark.parametrize(("factor", "verdict"), [(1 + 1e-13, "rounding"), (2, "different")])
def test_differences_in_a_zarr_array_are_found(project, factor, verdict):
    stochpe.merge([STORE], "out")
    zarr.open_array("out/H1L1/data_moment", mode="r+")[3] *= factor
    said = stochpe.rerun("out", "new")["rerun"]
    [difference] = said["differences"]
    assert (said["verdict"], difference["name"]) == (verdict, "H1L1/data_moment")
    assert difference["relative"] == pytest.approx(1 - 1 / factor, rel=0.01)


def test_a_rerun_replaces_no_other_result(project):
    stochpe.estimate(out="results/out", **FIT)
    stochpe.estimate(STORE, "m.toml", "other")
    Path("link").symlink_to("results/out")
    before = contents(project)
    for out in ("results/out", "link", "results/out/inside", "results"):
        with pytest.raises(StochpeError, match="which a rerun leaves as it is"):
            stochpe.rerun("results/out", out, force=True)
    with pytest.raises(StochpeError, match="holds another result"):
        stochpe.rerun("results/out", "other")
    assert contents(project) == before
    assert stochpe.rerun("results/out", "other", force=True)["rerun"]["verdict"] == "identical"


def test_a_record_can_ask_for_nothing_but_a_result(project):
    stochpe.estimate(out="out", **FIT)
    path = Path("out/call.json")
    record = json.loads(path.read_text())
    given = record["arguments"]
    for change, words in [
        ({"command": "submit"}, "no command that this stochpe can rerun"),
        ({"command": "rerun"}, "no command that this stochpe can rerun"),
        ({"arguments": given | {"out": "elsewhere"}}, "'out', which is no option"),
        ({"command": "narrowband", "arguments": {"scheduler": "cluster.json"}}, "'scheduler'"),
        ({"arguments": given | {"band": "wide"}}, "'band' is 'wide'"),
        ({"arguments": given | {"model": str(project / "m.toml")}}, "record does not list"),
        ({"arguments": {}}, "'stores' is missing"),
        ({"within": "../elsewhere"}, "damaged at 'within'"),
        ({"steps": [".."]}, "damaged at 'steps.0'"),
        ({"version": 2}, "later stochpe"),
    ]:
        path.write_text(json.dumps(record | change))
        with pytest.raises(StochpeError, match=words):
            stochpe.rerun("out", "new")
    path.unlink()
    for result, words in [("out", "earlier release"), ("data", "no finished"), ("x", "no folder")]:
        with pytest.raises(StochpeError, match=words):
            stochpe.rerun(result, "new")
    assert not list(project.glob("new*"))

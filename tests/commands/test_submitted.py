"""Every command that does work runs as a job, and every result gives its warnings' codes."""

import json
import tomllib
from pathlib import Path

import pytest

import stochpe
from stochpe import StochpeError
from stochpe.commands.printing import PRINTERS
from stochpe.diagnostics.register import Caveat
from stochpe.diagnostics.selection import chief_caveats
from stochpe.io.writing import digest
from stochpe.models.model import describe_model
from stochpe.service.jobs import KINDS, read_job
from stochpe.store.read import identity_of

from helpers import contents

COMPONENT = '[[component]]\nsky = "{}"\nspectrum = {{ kind = "power-law", alpha = 0 }}\n'
PRIOR = 'epsilon = { prior = "log-uniform", minimum = 1e-13, maximum = 1e-5 }\n'
FILES = {
    "run.toml": 'detectors = ["H1", "L1"]\nseed = 1\ndays = 0.5\nband = [20, 40]\n'
    "frequency_resolution = 2\n",
    "flat.toml": COMPONENT.format("isotropic") + PRIOR,
    "plane.toml": COMPONENT.format("galactic-plane") + PRIOR,
    "sky.toml": '[[component]]\nsky = "galactic-plane"\n',
    "signal.toml": COMPONENT.format("isotropic") + "epsilon = 1e-7\n",
    # An empty list is doubtful, so all that is made with it has a warning.
    "notch.txt": "",
    "study.toml": "[simulation]\ndays = 2\nband = [20, 40]\n[pp]\ninjections = 4\nlmax = [1]\n",
}
#: Each may read what those before it wrote.
ZARR_JOBS = {
    "simulate": 'settings = "run.toml"',
    "fold": 'inputs = "simulate"\nbins = 12',
    "precompute": 'inputs = "fold"\nlmax = 1\nfull-resolution = true\nnotch = "notch.txt"',
    "precompute-epochs": 'inputs = "simulate"\nlmax = 1\nepochs = 2\nnotch = "notch.txt"',
    "merge": 'stores = "precompute-epochs"',
    "inject": 'store = "merge"\nmodel = "signal.toml"\nnoise_seed = 1',
    "export": 'store = "inject"\nlmax = 0',
}
STORE = 'stores = "precompute"\n'
ANALYSES = {
    "estimate": 'stores = "precompute-epochs"\nmodel = "signal.toml"',
    "spectrum": STORE + 'model = "sky.toml"\nedges = [20, 30, 40]',
    "check": STORE,
    "fit": STORE + 'model = "flat.toml"\nengine = "quadrature"',
    "compare": STORE + 'models = ["flat.toml", "plane.toml"]\nengine = "quadrature"',
    "scan-lmax": STORE + 'model = "plane.toml"\nengine = "quadrature"',
    "map": STORE + "alpha = 0\nnside = 1\ndraws = 0",
    "radiometer": STORE + "alpha = 0\nnside = 1\ndraws = 0",
    "narrowband": STORE + "all_sky = true\nnside = 1\ndraws = 0",
    "study": 'name = "pp"\nsettings = "study.toml"\nquick = true\nseed = 1',
}


def table(kind, keys):
    return f'[[{kind}]]\nout = "{kind}"\n{keys}\n'


def run(text, folder, client):
    (folder / "job.toml").write_text(text)
    job = stochpe.submit(folder / "job.toml", scheduler=client)
    [ended] = stochpe.status(job["id"], scheduler=client, timeout=250)["jobs"]
    assert (ended["state"], ended["error"]) == ("finished", None)


def with_warnings(value):
    """Yield every table in some JSON that has warnings."""
    if isinstance(value, dict):
        if "warnings" in value:
            yield value
        value = list(value.values())
    if isinstance(value, list):
        for item in value:
            yield from with_warnings(item)


def assert_codes_match(summary, has_warnings=True):
    assert bool(summary["warnings"]) or not has_warnings
    for part in with_warnings(summary):
        assert len(part["warning_codes"]) == len(part["warnings"])
        assert all(code and " " not in code for code in part["warning_codes"])


@pytest.fixture(scope="module")
def folder(tmp_path_factory, client):
    """A folder in which each command that writes a Zarr directory has run as a job."""
    folder = tmp_path_factory.mktemp("jobs")
    for name, text in FILES.items():
        (folder / name).write_text(text)
    for kind, keys in ZARR_JOBS.items():
        run(table(kind, keys), folder, client)
    return folder


def test_every_kind_of_job_is_tested():
    assert KINDS.keys() == ZARR_JOBS.keys() | ANALYSES.keys()


def test_jobs_write_what_the_commands_do(folder, tmp_path):
    merged = stochpe.merge(folder / "precompute-epochs", tmp_path / "merge")
    assert contents(merged.path) == contents(folder / "merge")
    injected = stochpe.inject(
        merged, tmp_path / "inject", model=folder / "signal.toml", noise_seed=1
    )
    assert injected["H1L1"].equals(stochpe.open_store(folder / "inject")["H1L1"])
    assert (folder / "export" / "H1L1" / "fisher").is_dir()
    for kind in ZARR_JOBS:
        assert stochpe.status(folder / kind)["jobs"][0]["state"] == "finished"


def test_stores_give_their_warnings_codes(folder):
    assert_codes_match(stochpe.info(folder / "precompute"))
    assert_codes_match(stochpe.info(folder / "run.toml", notch=folder / "notch.txt"))
    epochs = [stochpe.open_store(path) for path in (folder / "precompute-epochs").glob("*.zarr")]
    assert_codes_match(PRINTERS[stochpe.precompute_epochs](epochs, None).summary)
    assert_codes_match(stochpe.estimate(epochs, folder / "signal.toml"))


@pytest.mark.slow
def test_every_analysis_runs_in_one_batch_once_and_gives_its_warnings_codes(folder, client):
    tables = {kind: table(kind, keys) for kind, keys in ANALYSES.items()}
    run("".join(tables.values()), folder, client)
    paths = {kind: folder / kind / "summary.json" for kind in ANALYSES}
    summaries = {kind: json.loads(path.read_text()) for kind, path in paths.items()}
    for kind, summary in summaries.items():
        assert_codes_match(summary, has_warnings=kind != "study")
        report = (folder / kind / "report.html").read_text()
        assert f"The options of stochpe {kind}," in report
        assert "stochpe rerun . --out" in report
    all_sky = json.loads((folder / "narrowband" / "all-sky.zarr" / "zarr.json").read_text())
    [attributes] = with_warnings(all_sky)
    assert_codes_match(attributes)
    alone = stochpe.estimate(folder / "precompute-epochs", folder / "signal.toml")
    assert summaries["estimate"]["parameters"]["epsilon"] == pytest.approx(
        alone["parameters"]["epsilon"], rel=1e-9, abs=0
    )

    del tables["study"], paths["study"]  # which keeps its fits, but writes its report again
    written = {kind: path.stat().st_mtime_ns for kind, path in paths.items()}
    (folder / "plane.toml").write_text(FILES["plane.toml"].replace("1e-13", "1e-12"))
    run("".join(tables.values()), folder, client)
    again = {kind for kind, path in paths.items() if path.stat().st_mtime_ns != written[kind]}
    assert again == {"compare", "scan-lmax"}


def test_checking_a_job_writes_nothing(folder):
    before = set(folder.rglob("*"))
    for kind, keys in (ZARR_JOBS | ANALYSES).items():
        (folder / "job.toml").write_text(f'[{kind}]\nout = "unused"\n{keys}')
        assert read_job(folder / "job.toml").out == folder / "unused"
    assert set(folder.rglob("*")) == before


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (table("merge", ZARR_JOBS["merge"]), "merge exists. Choose another output"),
        (table("merge", ""), "merge: The setting 'stores' is missing"),
        ('[export]\nstore = "merge"\nout = "new"\nlmax = 5', "has lmax 1"),
        ('[inject]\nstore = ["merge"]\nout = "new"', "'store' is"),
        ('[fold]\ninputs = "fold"\nout = "new"', "folded already"),
        ('[fold]\ninputs = "simulate"\nout = "new"\nworkers = 2', "no setting 'workers'"),
        (table("compare", STORE + 'model = "flat.toml"'), "Did you mean 'models'"),
        (table("map", STORE + "alpha = 0\nnside = 3"), "map 1: nside is 3"),
        (table("study", 'name = "qq"'), "study 1: There is no study"),
        (table("fit", ANALYSES["fit"]) + table("fold", ZARR_JOBS["fold"]), "Split it"),
        (2 * table("merge", ZARR_JOBS["merge"]), "Split it"),
        ("fit = 3", "must be a table"),
    ],
)
def test_a_bad_job_is_refused_at_once(folder, text, message):
    (folder / "job.toml").write_text(text)
    with pytest.raises(StochpeError, match=message):
        read_job(folder / "job.toml")


def test_a_fit_that_an_earlier_release_finished_is_known(folder):
    """Release 0.2 left this digest beside a fit, and named its job so."""
    (folder / "job.toml").write_text(table("fit", ANALYSES["fit"]))
    job = read_job(folder / "job.toml")
    keys = dict.fromkeys(["seed", "baselines", "band"]) | {"sampler_options": {}, "notch": []}
    keys |= {"stores": [f"{folder}/precompute"], "model": f"{folder}/flat.toml"}
    keys |= {"out": f"{folder}/fit", "engine": "quadrature"}
    model = describe_model(stochpe.Model.read(keys["model"]))
    store = identity_of(stochpe.open_store(folder / "precompute"))
    assert job.analyses[0].identity() == digest([keys, model, [store], []])
    assert job.id == "fit-" + digest([keys["out"], [keys["out"]]])[:6]


def test_the_docs_list_every_kind_and_their_job_files_have_its_keys():
    page = (Path(__file__).parents[2] / "docs" / "cluster.md").read_text()
    assert all(f"[{kind}]" in page for kind in KINDS)
    examples = [tomllib.loads(text.partition("```")[0]) for text in page.split("```toml")[1:]]
    assert examples
    for example in examples:
        for kind, tables in example.items():
            for keys in tables if isinstance(tables, list) else [tables]:
                assert keys.keys() <= KINDS[kind].options.keys()


def test_a_comparison_keeps_a_losers_warning_about_another_parameter():
    def edge(name):
        return Caveat("at-upper-edge", f"{name} is at the edge.", name)

    caveats = {
        "loser": [edge("alpha"), edge("epsilon"), Caveat("poor-fit", "It fits poorly.")],
        "best": [edge("epsilon")],
        "last": [edge("alpha")],
    }
    assert [caveat.text for caveat in chief_caveats(caveats, "best")] == [
        "best: epsilon is at the edge.",
        "loser: alpha is at the edge.",
    ]

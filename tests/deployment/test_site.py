"""The site builds with no warning, and works from its files alone.

This is the one run of the notebooks. It is made on a copy, in which each ends with a check.
"""

import json
import re
import shutil
import subprocess
import sys
from pathlib import Path

import pytest
from typer.main import get_command

import stochpe
from stochpe.cli import app
from stochpe.segments.formats.simulation_settings import SimulationSettings
from stochpe.service.cluster_settings import ClusterSettings, Worker
from stochpe.studies.settings import StudySettings

pytestmark = [pytest.mark.deployment, pytest.mark.timeout(700)]

ROOT = Path(__file__).parents[2]
NOTEBOOKS = sorted(path.stem for path in (ROOT / "notebooks").glob("*.ipynb"))
#: Run after each notebook, on what it computed.
CHECKS = {
    "angular-power": "e = result.posterior.epsilon\n"
    "assert abs(e.mean() - 3e-9) < 4 * e.std() < 2e-9\n"
    "assert (limits['from the fit'] < limits['c_ell_upper_limit_95']).all()",
    "dashboard": "assert stochpe.dashboard().children[1].titles == ('Jobs', 'Stores', 'Fit')",
    "first-analysis": "a = result.posterior.alpha; assert abs(a.mean() - 2) < 4 * a.std() < 1\n"
    "assert '30 days' in store._repr_html_() and 'ε at 25 Hz' in result._repr_html_()",
    "own-model": "p = result.posterior.peak; assert abs(p.mean() - 60) < 5 * p.std() < 30",
    "model-selection": "assert (ranking['best'], scan['best_lmax']) == ('galactic-plane', 5)",
}
#: What a reader sees of each notebook's own outputs.
SHOWN = {
    "angular-power": ".cell_output img",
    "dashboard": "img[alt='The Jobs tab']",
    "first-analysis": ".cell_output img",
    "own-model": ".cell_output table",
    "model-selection": ".cell_output img",
}
#: What a reader types, where it should lead, and among how many of the first results.
SEARCHES = {
    "--lmax": ("commands.html#stochpe-map-lmax", 5),
    "lmax": ("commands.html#stochpe-map-lmax", 8),
    "map --lmax": ("commands.html#stochpe-map-lmax", 2),
    "--stationarity-cut": ("commands.html#stochpe-info-stationarity-cut", 3),
    "stationarity-cut": ("commands.html#stochpe-info-stationarity-cut", 3),
    "stationarity_cut": ("commands.html#stochpe-info-stationarity-cut", 3),
    "stationarity cut": ("commands.html#stochpe-info-stationarity-cut", 3),
    "upper_limit_95": ("keys.html#name-upper-limit-95", 3),
    "log_bayes_factor": ("fitting.html#name-log-bayes-factor", 2),
    "data_digest": ("results.html#name-data-digest", 3),
    "warning_codes": ("keys.html#name-warning-codes", 2),
    "maximum_workers": ("starters.html#cluster-toml", 3),
    "outlying-bins": ("warnings.html#code-outlying-bins", 1),
    "eigenvalue cut": ("maps.html#the-eigenvalue-cut", 5),
    "scan_lmax": ("api.html#stochpe.scan_lmax", 2),
    "polar_cap": ("generated/notebooks/own-model.html", 2),
}


def flags_of(command):
    """Return each flag's help."""
    helps = {flag: option.help for option in command.params for flag in option.opts}
    return {flag: text for flag, text in helps.items() if flag.startswith("--")}


def copy_sources(folder):
    for name in ("docs", "deploy", "notebooks"):
        shutil.copytree(ROOT / name, folder / name, ignore=shutil.ignore_patterns("generated"))
    shutil.copy(ROOT / "CITATION.cff", folder)


def build(folder, *flags):
    command = [sys.executable, "-m", "sphinx", "-q", "-W", *flags, "docs", "site"]
    return subprocess.run(command, cwd=folder, capture_output=True, text=True, timeout=600)


@pytest.fixture(scope="module")
def site(tmp_path_factory):
    import nbformat

    folder = tmp_path_factory.mktemp("site")
    copy_sources(folder)
    for name in NOTEBOOKS:
        path = folder / "notebooks" / f"{name}.ipynb"
        notebook = nbformat.read(path, as_version=4)
        notebook.cells.append(nbformat.v4.new_code_cell(f"{CHECKS[name]}\nprint('Checked')"))
        nbformat.write(notebook, path)
    done = build(folder)
    assert done.returncode == 0, done.stderr
    return folder / "site"


@pytest.fixture
def page(site, browser):
    return browser.new_page(base_url=f"{site.as_uri()}/", offline=True)


@pytest.mark.parametrize("name", NOTEBOOKS)
def test_notebooks_run_and_find_what_they_inject(page, name):
    page.goto(f"generated/notebooks/{name}.html")
    assert page.locator(".cell_output").last.inner_text().strip() == "Checked"
    assert page.locator(SHOWN[name]).first.is_visible()


def test_every_page_loads_whole_and_asks_no_host_for_anything(site, page):
    asked, faults = set(), []
    page.on("request", lambda request: asked.add(request.url))
    page.on("requestfailed", lambda request: faults.append(request.url))
    page.on("pageerror", lambda error: faults.append(error.message))
    for path in site.rglob("*.html"):
        page.goto(path.as_uri())
    assert {f"{site.as_uri()}/{name}" for name in ("index.html", "searchindex.js")} <= asked
    assert not {url for url in asked if not url.startswith(f"{site.as_uri()}/")}
    assert not faults


def search(page, words):
    """Type in the search box, and return where the results lead, best first."""
    page.goto("search.html")
    page.get_by_placeholder("Search").fill(words)
    page.keyboard.press("Enter")
    page.get_by_text("Search finished").wait_for()
    links = page.locator("#search-results li > a")
    return links.evaluate_all("links => links.map(link => link.getAttribute('href'))")


def test_search_puts_the_right_place_near_the_top(page):
    for words, (target, among_first) in SEARCHES.items():
        assert target in search(page, words)[:among_first], words
        page.goto(target)
        assert "#" not in target or page.locator(":target").is_visible(), words


def test_search_knows_every_flag_key_and_code(page):
    page.goto("search.html")
    titles = page.evaluate("Search._index.objects[''].map(entry => entry[4])")
    known = {title.split()[0].replace("_", "-") for title in titles}

    commands = get_command(app).commands.values()
    names = {flag for command in commands for flag in flags_of(command)}
    names |= set(re.findall(r"^\| `(.+?)`", (ROOT / "docs" / "warnings.md").read_text(), re.M))
    for settings in (SimulationSettings, ClusterSettings, Worker, StudySettings):
        names |= settings.model_fields.keys()
    for release in (ROOT / "tests" / "released").glob("*.json"):
        for path in json.loads(release.read_text())["names"]:
            names.update(re.findall(r"^[a-z][\w -]*\.(?:\w+\.)*([a-z]+_\w+)$", path))
    assert {"--lmax", "outlying-bins", "duty_cycle", "upper_limit_95"} <= names
    assert sorted(name for name in names if name.replace("_", "-") not in known) == []


def test_equations_are_drawn(site, page):
    page.goto("method.html")
    fraction = page.locator("math[display=block] mfrac").first
    above, below = (part.bounding_box() for part in fraction.locator("> *").all())
    assert above["y"] < above["y"] + above["height"] <= below["y"]
    fonts = "async font => (await document.fonts.load(font, '𝛾')).length"
    assert page.evaluate(fonts, "1em 'Maths letters'") == 1  # for a reader with no maths font
    for source in (ROOT / "docs").glob("*.md"):
        page.goto(f"{source.stem}.html")
        displayed = page.locator("math[display=block]").count()
        assert 2 * displayed == source.read_text().splitlines().count("$$"), source.name
        prose = page.locator("article :is(p, div.math):not(:has(code))").all_text_contents()
        assert not re.findall(r"\$|\\[a-zA-Z]+", " ".join(prose)), source.name


def test_every_public_name_is_described(page):
    page.goto("api.html")
    for name in stochpe.__all__:
        assert page.locator(f"dt[id='stochpe.{name}']").is_visible(), name
        if callable(getattr(stochpe, name)):
            assert page.locator(f"dt[id='stochpe.{name}'] + dd").inner_text().strip(), name


def test_every_command_is_listed_with_its_flags_and_their_help(page):
    page.goto("commands.html")
    for name, command in get_command(app).commands.items():
        rows = page.locator(f"#stochpe-{name} tbody tr").all_inner_texts()
        assert rows, name
        meanings = {}
        for row in rows:
            spellings, meaning = row.split("\t", 1)
            meanings |= dict.fromkeys(re.findall(r"--[\w-]+", spellings), meaning.split())
        for flag, text in flags_of(command).items():
            assert " ".join(text.split()) in " ".join(meanings[flag]), (name, flag)


def test_the_opening_page_fits_a_phone(page):
    page.set_viewport_size({"width": 390, "height": 800})
    page.goto("index.html")
    command = page.locator("article td").nth(1).bounding_box()
    assert 300 < command["width"] <= 390 - command["x"]


def test_a_bad_link_a_bad_equation_and_a_stray_page_fail_the_build(tmp_path):
    copy_sources(tmp_path)
    (tmp_path / "docs" / "stray.md").write_text("# Stray\n\n[A link](absent.md), and $\\gama$.\n")
    done = build(tmp_path, "-D", "nb_execution_mode=off")
    assert done.returncode == 1
    for complaint in ("absent", r"Unknown LaTeX: \gama", "isn't included in any toctree"):
        assert complaint in done.stderr

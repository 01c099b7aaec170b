"""The site builds with no warning, and works from its files alone.

This is the one run of the notebooks. It is made on a copy, in which each ends with a check.
"""

import re
import shutil
import subprocess
import sys
from pathlib import Path

import pytest
from typer.main import get_command

import stochpe
from stochpe.cli import app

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


@pytest.mark.parametrize(
    ("words", "target"),
    [
        ("eigenvalue cut", "maps.html#the-eigenvalue-cut"),
        ("scan_lmax", "api.html#stochpe.scan_lmax"),
        ("polar_cap", "generated/notebooks/own-model.html"),
    ],
)
def test_search_finds_a_section_a_function_and_a_tutorial(page, words, target):
    from playwright.sync_api import expect

    page.goto("index.html")
    page.get_by_placeholder("Search").fill(words)
    page.keyboard.press("Enter")
    expect(page.locator(f"#search-results a[href$='{target}']")).to_be_visible()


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


def test_every_command_is_listed_with_its_flags(page):
    page.goto("commands.html")
    for name, command in get_command(app).commands.items():
        listed = " ".join(page.locator(f"#stochpe-{name} td:first-child").all_inner_texts())
        flags = {flag for one in command.params for flag in one.opts if flag.startswith("--")}
        assert listed, name
        assert flags <= set(re.findall(r"--[\w-]+", listed)), name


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

"""Every command's folder, as a paper takes it: with pdflatex, Poppler and Chromium."""

import json
import re
import shutil
import subprocess
import unicodedata
from pathlib import Path

import pytest

import stochpe
from stochpe.report.latex import table_latex
from stochpe.report.tables import Table

from helpers import GAUSSIAN, LOG_UNIFORM, UNIFORM, component, power_law, uniform
from reports import AWKWARD

pytestmark = pytest.mark.deployment
CLASSES = ["{article}", "[twocolumn,aps,prd,10pt]{revtex4-2}"]


def run(*arguments, **options):
    done = subprocess.run(arguments, capture_output=True, text=True, timeout=120, **options)
    assert done.returncode == 0, done.stdout[-2000:] + done.stderr
    return done.stdout


def compiled(files, folder, document_class):
    """Return pdflatex's log, and the text that it set."""
    inputs = "".join(rf"\input{{{path}}}\clearpage " for path in files)
    (folder / "paper.tex").write_text(
        rf"\documentclass{document_class}\begin{{document}}Text. {inputs}\end{{document}}"
    )
    log = run("pdflatex", "-halt-on-error", "-interaction=nonstopmode", "paper.tex", cwd=folder)
    return log, run("pdftotext", "-raw", folder / "paper.pdf", "-")


@pytest.fixture(scope="module")
def folders(full_network, injected, client, tmp_path_factory):
    root, quick = tmp_path_factory.mktemp("paper"), {"engine": "quadrature"}
    store = injected(full_network, power_law("galactic-plane", 1, 3e-7))
    anywhere = {"kind": "point", "ra_deg": uniform(0, 360), "dec_deg": {"prior": "cosine"}}
    parts = [component(anywhere, 0, LOG_UNIFORM, "a_" * 20 + "z")]
    stochpe.fit(
        full_network, stochpe.Model(parts), root / "point", seed=1, sampler_options={"nlive": 60}
    )
    stochpe.fit(store, power_law("gaussian-field", 1, UNIFORM), root / "field", **quick)
    models = {name: power_law(alpha=GAUSSIAN, epsilon=LOG_UNIFORM) for name in AWKWARD}
    stochpe.compare(store, models, root / "compare", **quick)
    stochpe.scan_lmax(store, models[AWKWARD[0]], root / "scan", lmax=1, **quick)
    stochpe.check(store, out=root / "check")
    stochpe.sky_map(store, out=root / "map", alpha=1, keep_fraction=2 / 3, nside=8)
    stochpe.radiometer(store, out=root / "radiometer", alpha=[0, 3], nside=8, draws=20)
    stochpe.narrowband(store, root / "target", target="Sco X-1", draws=20)
    stochpe.narrowband(store, root / "all-sky", all_sky=True, nside=2, draws=0)
    settings = {"lmax": 1, "lmax_scan": {"highest_lmax": 1}, "simulation": {"band": [20, 60]}}
    settings["networks"] = {"network": {name: {} for name in AWKWARD[:2]}}
    stochpe.study("networks", root / "study", settings=settings, quick=True, scheduler=client)
    return sorted(root.iterdir())


def every(folders, suffix):
    return [path for folder in folders for path in sorted(folder.glob(f"*{suffix}"))]


def test_each_folder_has_the_same_kinds_of_file(folders):
    for folder in folders:
        stems = {
            kind: {path.stem for path in folder.glob(f"*.{kind}")}
            for kind in ("png", "pdf", "tex", "csv", "fits")
        }
        assert stems["png"] == stems["pdf"] != set(), folder
        assert stems["png"] <= stems["csv"] | stems["fits"], folder
        assert set() < stems["tex"] <= stems["csv"], folder


@pytest.mark.parametrize("document_class", CLASSES)
def test_the_tables_compile(folders, tmp_path, document_class):
    files = every(folders, ".tex")
    log, text = compiled(files, tmp_path, document_class)
    assert len(re.findall(r"Table \d+:|TABLE [IVXL]+\.", text)) >= len(files)
    assert "<script>alert(1)</script>" in text
    if "revtex" in document_class:
        assert not re.search("Overfull|too large", log)


def test_any_character_compiles_and_ascii_prints_as_itself(tmp_path):
    ascii_ = [chr(code) for code in range(33, 127) if chr(code) not in "_^~'`"]
    rows = [[f"{one}a{one}{one}b"] for one in ascii_] + [["Größe é"], ["a_b^c~d'e`f"]]
    codes = [*range(33), *range(127, 0x400), *range(0x2000, 0x2300), 0xD800, 0x1F600]
    rows += [["".join(map(chr, codes[n : n + 4]))] for n in range(0, len(codes), 4)]
    table = Table([AWKWARD[1]], rows, tuple(AWKWARD))
    (tmp_path / "t.tex").write_text(table_latex(table, "t", AWKWARD), encoding="ascii")
    # LaTeX can hold only so many floats at once.
    whole = (tmp_path / "t.tex").read_text()
    (tmp_path / "t.tex").write_text(re.sub(r"(\\end\{table\*?\})", r"\1\\clearpage", whole))
    _, text = compiled([tmp_path / "t.tex"], tmp_path, CLASSES[0])
    lines = unicodedata.normalize("NFC", text.replace(" ", "")).replace("∗", "*").split("\n")
    assert [one for one in ascii_ if f"{one}a{one}{one}b" not in lines] == []


def test_figures_fit_a_column_or_a_page_in_embedded_fonts(folders):
    for path in every(folders, ".pdf"):
        width, height = re.search(r"Page size: +(\S+) x (\S+)", run("pdfinfo", path)).groups()
        assert (float(width) / 72, float(height) / 72 < 9) in [(3.375, True), (7, True)], path
        fonts = run("pdffonts", path).splitlines()[2:]
        assert fonts
        assert all(re.search(r"TrueType +\S+ +yes", line) for line in fonts), path
        boxes = re.findall(
            r'xMin="(\S+)" yMin="(\S+)" xMax="(\S+)" yMax="(\S+)"',
            run("pdftotext", "-bbox", path, "-"),
        )
        assert all(
            float(left) >= 0 and float(right) <= float(width) for left, _, right, _ in boxes
        ), path


def test_a_report_stands_alone_with_its_warnings_first(folders, browser, tmp_path):
    page, asked, warned = browser.new_page(), [], 0
    page.on("request", lambda request: asked.append(request.url))
    page.on("dialog", lambda dialog: asked.append(dialog.message))
    for folder in folders:
        asked.clear()
        page.goto(alone := Path(shutil.copy(folder / "report.html", tmp_path)).as_uri())
        assert asked == [alone]
        widths = page.eval_on_selector_all("img", "all => all.map(one => one.naturalWidth)")
        assert (len(widths), min(widths) > 1000) == (len(list(folder.glob("*.png"))), True)
        warnings = json.loads((folder / "summary.json").read_text())["warnings"]
        first = page.locator("body > *").all_text_contents()[1 : 1 + len(warnings)]
        assert first == [f"Warning. {text}" for text in warnings]
        warned += bool(warnings)
        links = page.locator("figcaption a").all_text_contents()
        assert links
        assert all((folder / name).exists() for name in links)
        assert page.locator("h2").all_inner_texts()[-2:] == ["To repeat this run", "What to cite"]
    assert warned > 2

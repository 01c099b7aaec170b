"""The examples in the docs run as they are written."""

import html
import re
import subprocess
import sys
from collections import Counter
from pathlib import Path

import numpy as np
import pytest

import stochpe

ROOT = Path(__file__).parents[1]
PAGES = [
    *(ROOT / folder / "README.md" for folder in (".", "deploy", "notebooks")),
    *sorted((ROOT / "docs").glob("*.md")),
]


def blocks(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```", page.read_text(), re.DOTALL | re.MULTILINE)


@pytest.mark.slow
@pytest.mark.parametrize(
    "page", [page for page in PAGES if blocks(page, "python")], ids=lambda page: page.stem
)
def test_python_examples(page, network, full_network, tmp_path):
    stochpe.merge([full_network if page.stem == "radiometer" else network], tmp_path / "o3.zarr")
    (tmp_path / "example.py").write_text("\n".join(blocks(page, "python")))
    done = subprocess.run(
        [sys.executable, "example.py"], cwd=tmp_path, capture_output=True, text=True
    )
    assert done.returncode == 0, done.stderr


def test_the_models_of_random_skies(tmp_path):
    (tmp_path / "file").write_text("".join(blocks(ROOT / "docs" / "angular-power.md", "toml")))
    assert len(stochpe.Model.read(tmp_path / "file").priors()) == 5


def test_every_example_of_a_model_is_one(tmp_path):
    import healpy
    from scipy.io import savemat

    healpy.write_map(tmp_path / "delta.fits", np.linspace(-0.5, 0.5, 48), coord="C")
    healpy.write_map(tmp_path / "seen.fits", np.ones(48), coord="C")
    spectrum = {"frequencies": [20, 21], "ptEst_mag": [1, 1]}
    savemat(tmp_path / "magnetometers.mat", {"hl": spectrum, "hv": spectrum})
    counts = []
    for text in blocks(ROOT / "docs" / "models.md", "toml"):
        (tmp_path / "file").write_text(text)
        counts.append(len(stochpe.Model.read(tmp_path / "file").priors()))
    assert counts == [3, 4, 2, 3, 6]


def test_model_and_simulation_examples(tmp_path):
    (tmp_path / "file").write_text(blocks(ROOT / "docs" / "models.md", "toml")[0])
    assert list(stochpe.Model.read(tmp_path / "file").priors()) == [
        "cbc_epsilon",
        "galaxy_epsilon",
        "galaxy_alpha",
    ]
    (tmp_path / "file").write_text(blocks(ROOT / "docs" / "simulation.md", "toml")[0])
    assert list(stochpe.info(tmp_path / "file", band=(20, 21))["baselines"]) == [
        "H1AUS",
        "H1L1",
        "L1AUS",
    ]


@pytest.mark.parametrize("page", PAGES, ids=lambda page: str(page.relative_to(ROOT)))
def test_links_lead_somewhere_and_commands_have_their_flags(page):
    from typer.main import get_command

    from stochpe.cli import app

    text = page.read_text().replace("\\\n", "")
    for path, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", text):
        target = page.parent / path if path else page
        assert target.exists()
        if anchor:
            headings = re.findall(r"^#+ (.*)", target.read_text(), re.MULTILINE)
            assert anchor in [
                re.sub(r"[^\w -]", "", one).lower().replace(" ", "-") for one in headings
            ]
    commands = get_command(app).commands
    for name, rest in re.findall(r"(?:^|`|/)stochpe ([a-z][a-z-]+)([^`#\n]*)", text, re.MULTILINE):
        if name in commands or "--" in rest:
            flags = {flag for option in commands[name].params for flag in option.opts}
            assert set(re.findall(r"--[a-z-]+", rest)) <= flags


def test_plain_markdown_leaves_every_equation_whole():
    """GitHub reads the Markdown first, so an escape, a pair of _ or a table's | spoils maths."""
    from markdown_it import MarkdownIt

    equations = []
    for page in PAGES:
        text = page.read_text()
        shown = html.unescape(MarkdownIt().enable("table").render(text))
        prose = re.sub(r"```.*?```|`[^`]*`", "", text, flags=re.DOTALL)
        found = Counter(re.findall(r"\$\$[^$]+\$\$|\$[^$]+\$", prose))
        equations += [(one, shown.count(one) >= count) for one, count in found.items()]
    assert len(equations) > 100
    assert not [one for one, is_whole in equations if not is_whole]


def test_the_citation_is_of_this_version():
    assert f"\nversion: {stochpe.__version__}\n" in (ROOT / "CITATION.cff").read_text()

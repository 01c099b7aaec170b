"""Make a site of pages that are written to be read in the repository.

Sphinx reads only `docs/`, so the pages from outside it are copied into `docs/generated/`, and
links are pointed at the copies. The tables of contents are added here, so that no page holds any
of Sphinx's own syntax.
"""

import os
import re
from pathlib import Path

import nbformat
from sphinx.application import Sphinx

DOCS = Path(__file__).resolve().parents[1]
ROOT = DOCS.parent
GENERATED = DOCS / "generated"
#: Each page outside `docs/`, and its copy.
COPIES = {
    path: GENERATED / path.relative_to(ROOT)
    for pattern in ("deploy/README.md", "notebooks/README.md", "notebooks/*.ipynb")
    for path in ROOT.glob(pattern)
}
_LINK = re.compile(r"(?<=\]\()(?!\w+:)[^)#\s]+")


def _relinked(text: str, page: Path) -> str:
    """Return the text of `page`, with each link leading where the site has its target."""

    def moved(link: re.Match[str]) -> str:
        target = (page.parent / link[0]).resolve()
        if target.is_dir():
            target /= "README.md"
        return os.path.relpath(COPIES.get(target, target), COPIES.get(page, page).parent)

    return _LINK.sub(moved, text)


def _tutorial(path: Path) -> str:
    notebook = nbformat.read(path, as_version=4)
    if path.stem == "dashboard":
        # A widget needs a running kernel, so a picture takes its place.
        notebook.cells[1].metadata.tags = ["remove-output"]
        picture = nbformat.v4.new_markdown_cell("![The Jobs tab](../docs/images/dashboard.png)")
        notebook.cells.insert(2, picture | {"id": "picture"})
    for cell in notebook.cells:
        if cell["cell_type"] == "markdown":
            cell["source"] = _relinked(cell["source"], path)
    return nbformat.writes(nbformat.from_dict(notebook))


def _copy_pages(app: Sphinx) -> None:
    for stale in {path for path in GENERATED.rglob("*") if path.is_file()} - {*COPIES.values()}:
        stale.unlink()
    for path, copy in COPIES.items():
        is_notebook = path.suffix == ".ipynb"
        text = _tutorial(path) if is_notebook else _relinked(path.read_text("utf-8"), path)
        # A copy that is left untouched is not run again by the next build.
        if not copy.exists() or copy.read_text("utf-8") != text:
            copy.parent.mkdir(parents=True, exist_ok=True)
            copy.write_text(text, "utf-8")


def _toctree(pages: list[str], caption: str = "") -> str:
    options = [":hidden:", f":caption: {caption}"] if caption else [":hidden:"]
    return "\n".join(["", "```{toctree}", *options, "", *pages, "```", ""])


def _adapt(app: Sphinx, name: str, source: list[str]) -> None:
    page = DOCS / f"{name}.md"
    if page.parent == DOCS and page.exists():
        source[0] = _relinked(source[0], page)
    if name == app.config.root_doc:
        for caption, pages in app.config.site_contents.items():
            source[0] += _toctree(pages, caption)
    elif page == COPIES[ROOT / "notebooks" / "README.md"]:
        source[0] += _toctree(re.findall(r"\]\(([\w-]+)\.ipynb\)", source[0]))


def setup(app: Sphinx) -> dict[str, bool]:
    app.add_config_value("site_contents", {}, "env")
    app.connect("builder-inited", _copy_pages)
    app.connect("source-read", _adapt)
    return {"parallel_read_safe": True}

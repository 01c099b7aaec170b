"""A report's self-contained HTML page, and the papers that it asks its reader to cite.

Whatever text the page is given stays text.
"""

import base64
import json
from collections.abc import Iterable, Sequence
from html import escape
from pathlib import Path
from typing import NamedTuple
from urllib.parse import quote

from stochpe.display import Text, html, plain
from stochpe.report.tables import Table

_STYLE = """
body { font: 16px/1.5 system-ui, sans-serif; color: #1b1b1b; background: white;
       max-width: 62rem; margin: 2rem auto; padding: 0 1rem; }
h2 { border-bottom: 1px solid #ccc; margin-top: 2.5rem; }
table { border-collapse: collapse; font-variant-numeric: tabular-nums; }
th, td { text-align: left; padding: .3rem 1.1rem .3rem 0; border-bottom: 1px solid #e2e2e2;
         vertical-align: baseline; white-space: pre-line; }
.account td + td { overflow-wrap: anywhere; min-width: 7rem; }
.account td:first-child { white-space: nowrap; }
h1 { font-size: 1.7rem; line-height: 1.25; overflow-wrap: anywhere; }
figure { margin: 1.2rem 0; overflow-x: auto; }
figure.plot { display: inline-block; vertical-align: top; margin-right: 1rem; max-width: 100%; }
figure.plot figcaption { width: 0; min-width: 100%; }
img { max-width: 100%; }
figcaption { color: #555; font-size: .9rem; margin-top: .4rem; }
pre { background: #f5f5f5; padding: .8rem; white-space: pre-wrap; overflow-wrap: anywhere;
      font-size: .8rem; }
.warning { border-left: 4px solid #D55E00; background: #fdf3ec; padding: .5rem .8rem; }
.notice { border-left: 4px solid #0072B2; background: #eaf3fa; padding: .5rem .8rem;
          font-weight: bold; }
"""
#: A figure of one column is this wide on the page, in parts of its pixels.
_SCALE = 0.46


class Citation(NamedTuple):
    what: str
    authors: str
    #: Empty if the paper is not known here.
    arxiv: str = ""


METHOD = Citation("The method", "Tsukada, Jaraba, Agarwal and Floden", "2208.14421")
BILBY = Citation("Bilby", "Ashton et al.", "1811.02042")
DYNESTY = Citation("dynesty", "Speagle", "1904.02180")
ULTRANEST = Citation("UltraNest", "Buchner", "2101.09604")
HEALPIX = Citation("HEALPix", "Górski et al.", "astro-ph/0409513")
SENSITIVITY = Citation("The sensitivity curve", "Thrane and Romano", "1310.5300")
HARMONIC_MAPS = Citation("Maps in spherical harmonics", "Thrane et al.", "0910.0858")
RADIOMETER = Citation("The radiometer", "Mitra et al.", "0708.2728")
EPOCHS = Citation("Angular power across epochs", "Kouvatsos et al.", "2312.09110")
MAGNETIC = Citation("Magnetic noise", "Meyers et al.", "2008.00789")
_OF_SAMPLERS = {"dynesty": DYNESTY, "dynamic_dynesty": DYNESTY, "ultranest": ULTRANEST}


def of_engine(name: str) -> list[Citation]:
    """Return the papers of an engine. Quadrature too takes its priors from Bilby."""
    if name == "quadrature":
        return [BILBY]
    unlisted = Citation(f"The sampler {name}", "the papers that its own documentation names")
    return [BILBY, _OF_SAMPLERS.get(name, unlisted)]


class Page:
    """A page to which parts are added in order, and which is then written once."""

    def __init__(self, title: Text) -> None:
        self.title = title
        self._parts: list[str] = []

    def heading(self, text: str) -> None:
        self._parts.append(f"<h2>{escape(text)}</h2>")

    def paragraph(self, text: Text) -> None:
        self._parts.append(f"<p>{html(text)}</p>")

    def code(self, text: str) -> None:
        self._parts.append(f"<pre><code>{escape(text)}</code></pre>")

    def table(self, table: Table, files: Sequence[Path] = ()) -> None:
        caption = _caption(table.caption, files, table.notice)
        self._parts.append(f"<figure>{table.html()}{caption}</figure>")

    def section(self, heading: str, parts: Iterable[Text | Table]) -> None:
        """Add an account in paragraphs, and in tables whose cells may be long."""
        self.heading(heading)
        for part in parts:
            if isinstance(part, Table):
                caption = _caption(part.caption, ())
                self._parts.append(f'<figure class="account">{part.html()}{caption}</figure>')
            else:
                self.paragraph(part)

    def figure(self, png: Path, caption: Text, files: Sequence[Path]) -> None:
        image = png.read_bytes()
        width = int.from_bytes(image[16:20]) * _SCALE  # from the PNG's header
        self._parts.append(
            f'<figure class="plot"><img alt="{escape(plain(caption))}" width="{width:.0f}" '
            f'src="data:image/png;base64,{base64.b64encode(image).decode()}">'
            f"{_caption(caption, files)}</figure>"
        )

    def details(self, title: str, value: object) -> None:
        text = escape(json.dumps(value, indent=2, ensure_ascii=False))
        self._parts.append(
            f"<details><summary>{escape(title)}</summary><pre>{text}</pre></details>"
        )

    def citations(self, papers: Iterable[Citation]) -> None:
        items = []
        for what, authors, arxiv in papers:
            link = f', <a href="https://arxiv.org/abs/{arxiv}">arXiv:{arxiv}</a>' if arxiv else ""
            items.append(f"<li>{escape(what)}: {escape(authors)}{link}</li>")
        self._parts.append(f"<ul>{''.join(items)}</ul>")

    def write(self, path: Path, notice: str, warnings: Iterable[str]) -> None:
        """What is to be said of the data stands under the title, and the warnings come next."""
        head = (
            '<meta charset="utf-8"><meta name="viewport" content="width=device-width">'
            f'<link rel="icon" href="data:,"><title>{escape(plain(self.title))}</title>'
            f"<style>{_STYLE}</style>"
        )
        said = [f'<p class="warning"><b>Warning.</b> {escape(text)}</p>' for text in warnings]
        banner = f'<p class="notice">{escape(notice)}</p>' if notice else ""
        header = f"<header><h1>{html(self.title)}</h1>{banner}</header>"
        body = "\n".join([header, *said, *self._parts])
        path.write_text(
            f'<!doctype html><html lang="en"><head>{head}</head><body>{body}</body></html>\n',
            encoding="utf-8",
            errors="backslashreplace",
        )


def _caption(text: Text, files: Sequence[Path], notice: str = "") -> str:
    links = ", ".join(f'<a href="{quote(file.name)}">{escape(file.name)}</a>' for file in files)
    lead = f"<b>{escape(notice)}</b> " if notice else ""
    return f"<figcaption>{lead}{html(text)} {links}</figcaption>"

"""A self-contained HTML page. Whatever text it is given stays text."""

import base64
import json
from collections.abc import Iterable, Sequence
from html import escape
from pathlib import Path
from typing import Any

from stochpe.display import table_html
from stochpe.files.writing import whole_file

CREDIT = "Made with stochpe. Method: Tsukada, Jaraba, Agarwal and Floden, arXiv:2208.14421."
_STYLE = """
body { font: 16px/1.5 system-ui, sans-serif; color: #1b1b1b; background: white;
       max-width: 62rem; margin: 2rem auto; padding: 0 1rem; }
h2 { border-bottom: 1px solid #ccc; margin-top: 2.5rem; }
table { border-collapse: collapse; margin: 1rem 0; font-variant-numeric: tabular-nums; }
th, td { text-align: left; vertical-align: top; padding: .3rem .9rem .3rem 0;
         border-bottom: 1px solid #e2e2e2; overflow-wrap: break-word; }
figure { display: inline-block; vertical-align: top; margin: 1rem 1rem 1rem 0; max-width: 100%; }
img { max-width: 100%; max-height: 27rem; }
figcaption { width: 0; min-width: 100%; }
figcaption, footer { color: #555; font-size: .9rem; }
pre { background: #f5f5f5; padding: .8rem; overflow-x: auto; font-size: .8rem; }
.warning { border-left: 4px solid #D55E00; background: #fdf3ec; padding: .5rem .8rem; }
footer { margin-top: 3rem; }
"""


class Page:
    def __init__(self, title: str) -> None:
        self._title = escape(title)
        self._parts = [f"<h1>{self._title}</h1>"]

    def heading(self, text: str) -> None:
        self._parts.append(f"<h2>{escape(text)}</h2>")

    def paragraph(self, text: str) -> None:
        self._parts.append(f"<p>{escape(text)}</p>")

    def warnings(self, texts: Iterable[str]) -> None:
        self._parts += [f'<p class="warning"><b>Warning.</b> {escape(text)}</p>' for text in texts]

    def table(self, header: Sequence[str], rows: Iterable[Sequence[Any]]) -> None:
        self._parts.append(table_html(header, rows))

    def figure(self, png: Path, caption: str) -> None:
        data, text = base64.b64encode(png.read_bytes()).decode(), escape(caption)
        self._parts.append(
            f'<figure><img alt="{text}" src="data:image/png;base64,{data}">'
            f"<figcaption>{text}</figcaption></figure>"
        )

    def details(self, title: str, value: Any) -> None:
        text = escape(json.dumps(value, indent=2, ensure_ascii=False))
        self._parts.append(
            f"<details><summary>{escape(title)}</summary><pre>{text}</pre></details>"
        )

    def write(self, path: Path) -> None:
        head = (
            '<meta charset="utf-8"><meta name="viewport" content="width=device-width">'
            f"<title>{self._title}</title><style>{_STYLE}</style>"
        )
        body = "\n".join([*self._parts, f"<footer>{CREDIT}</footer>"])
        with whole_file(path) as temporary:
            temporary.write_text(
                f'<!doctype html><html lang="en"><head>{head}</head><body>{body}</body></html>\n',
                encoding="utf-8",
            )

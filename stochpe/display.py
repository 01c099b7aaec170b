"""Small pieces of text and HTML that stores, reports and notebooks share."""

import re
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from html import escape
from pathlib import Path


@dataclass(frozen=True)
class Symbol:
    """Mathematics, as a terminal, a page and LaTeX's maths mode write it."""

    plain: str
    html: str
    latex: str


#: A string is never markup, so a name that a user gave can stand anywhere.
Text = str | Symbol | tuple["Text", ...]


def render(text: Text, words: Callable[[str], str], maths: Callable[[Symbol], str]) -> str:
    """Write a text, with one function for its strings and another for its symbols."""
    if isinstance(text, tuple):
        return "".join(render(part, words, maths) for part in text)
    return words(text) if isinstance(text, str) else maths(text)


def plain(text: Text) -> str:
    return render(text, str, lambda symbol: symbol.plain)


def html(text: Text) -> str:
    return render(text, escape, lambda symbol: symbol.html)


def joined(texts: Iterable[Text], separator: str = " ") -> Text:
    """Put a separator between those of some texts that are not empty."""
    parts = [part for text in texts if text for part in (separator, text)]
    return tuple(parts[1:])


def table_html(header: Sequence[Text], rows: Iterable[Sequence[Text]]) -> str:
    """The last cell of a row that is short spans the columns that remain."""

    def row(cells: Sequence[Text], tag: str) -> str:
        *others, last = map(html, cells)
        span = f' colspan="{len(header) - len(others)}"' if len(cells) < len(header) else ""
        start = "".join(f"<{tag}>{cell}</{tag}>" for cell in others)
        return f"<tr>{start}<{tag}{span}>{last}</{tag}></tr>"

    body = "".join(row(cells, "td") for cells in rows)
    return f"<table>{row(header, 'th')}{body}</table>"


def warnings_html(texts: Iterable[str]) -> str:
    return "".join(f"<p>Warning: {escape(text)}</p>" for text in texts)


def as_ascii(text: str) -> str:
    """Write all but printable ASCII as Python's escapes."""
    return re.sub(r"[^ -~]", lambda match: ascii(match[0])[1:-1], text)


def short_path(path: object) -> str:
    """Write the home folder as ~."""
    text = str(path)
    home = str(Path.home())
    if f"{text}/".startswith(f"{home}/"):
        return "~" + text.removeprefix(home)
    return text


def duration_text(seconds: float | None) -> str:
    if seconds is None:
        return "not stated"
    if seconds >= 2 * 86400:
        return f"{seconds / 86400:.4g} days"
    return f"{seconds / 3600:.4g} hours"

"""Tables as LaTeX that needs no package, in ASCII, for a paper to take with \\input."""

import re
import textwrap
import unicodedata
from collections.abc import Sequence

from stochpe.display import Text, as_ascii, plain, render
from stochpe.report.tables import Table

Row = Sequence[Text]
#: About how many characters fill a column, and a page, of a journal. And how many lines.
_COLUMN, _PAGE, _LINES = 50, 112, 42
_GREEK = (
    "alpha beta gamma delta epsilon zeta eta theta iota kappa lambda mu nu xi pi rho sigma tau "
    "upsilon phi chi psi omega Gamma Delta Theta Lambda Xi Pi Sigma Phi Psi Omega"
)
_MATHS = {
    **dict(zip("αβγδεζηθικλμνξπρστυφχψωΓΔΘΛΞΠΣΦΨΩ", _GREEK.split(), strict=True)),
    "ℓ": "ell",
    "±": "pm",
    "×": "times",
    "≈": "approx",
    "≤": "leq",
    "≥": "geq",
    "≠": "neq",
}
_CHARACTERS = {
    **{one: "\\" + one for one in "#$%&_{}"},
    # After the \\ that ends a row, the first two would be read as its options. The rest can join
    # their neighbours in a ligature.
    **{one: f"{{{one}}}" for one in "[*"},
    **{one: one + "{}" for one in "-'"},
    **{one: rf"\ensuremath{{\{name}}}" for one, name in _MATHS.items()},
    "\\": r"\textbackslash{}",
    "^": r"\textasciicircum{}",
    "~": r"\textasciitilde{}",
    "`": r"\textasciigrave{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    '"': r"\texttt{\char34}",
    "−": r"\ensuremath{-}",
    "°": r"\ensuremath{^\circ}",
    "–": "--{}",
    "—": "---{}",
    "‘": "`{}",
    "’": "'{}",
    "“": "``{}",
    "”": "''{}",
    **{one: rf"{{\{name}}}" for one, name in zip("øØłŁ", "oOlL", strict=True)},
    "ß": r"{\ss}",
    "æ": r"{\ae}",
    "œ": r"{\oe}",
}
#: The combining accents, and their commands.
_ACCENTS = dict(
    zip(
        "\u0300\u0301\u0302\u0303\u0304\u0307\u0308\u030a\u030b\u030c\u0327",
        "`'^~=.\"rHvc",
        strict=True,
    )
)


def latex(text: Text) -> str:
    return render(text, _escaped, lambda symbol: f"${symbol.latex}$")


def table_latex(table: Table, name: str, warnings: Sequence[str]) -> str:
    """Return a float, or several for a long table. The result's warnings head it, as comments."""
    lengths = [
        max(len(plain(cell)) for cell in column) + 2
        for column in zip(table.header, *table.rows, strict=True)
    ]
    kind, widths = "table" + "*" * (sum(lengths) > _COLUMN), _wrapped_widths(lengths)

    def row(cells: Row) -> str:
        return " & ".join(map(_cell, cells, widths)) + r" \\"

    lines = [line for text in warnings for line in _comment(f"WARNING: {text}")]
    for number, rows in enumerate(_pages(table.rows, widths)):
        caption = rf"\caption{{{latex(table.caption)}}}\label{{tab:stochpe-{name}}}"
        lines += [
            rf"\begin{{{kind}}}",
            r"\centering\renewcommand{\arraystretch}{1.3}\setlength{\tabcolsep}{4pt}",
            r"\caption{Continued.}" if number else caption,
            rf"\begin{{tabular}}{{{'l' * len(lengths)}}}",
            *(r"\hline\hline", row(table.header), r"\hline"),
            *map(row, rows),
            *(r"\hline\hline", r"\end{tabular}", rf"\end{{{kind}}}"),
        ]
    return "\n".join(lines) + "\n"


def _wrapped_widths(lengths: Sequence[int]) -> list[float | None]:
    """Return the part of the page for each column that must wrap, so that the table fits."""
    most = max(lengths)
    while sum(min(length, most) for length in lengths) > _PAGE:
        most -= 1
    return [(most - 2) / _PAGE if length > most else None for length in lengths]


def _pages(rows: Sequence[Row], widths: Sequence[float | None]) -> list[list[Row]]:
    pages: list[list[Row]] = [[]]
    room = _LINES
    for cells in rows:
        pairs = zip(cells, widths, strict=True)
        height = max(
            1 + int(len(plain(cell)) / (width * _PAGE)) if width else 1 for cell, width in pairs
        )
        if height > room < _LINES:
            pages.append([])
            room = _LINES
        pages[-1].append(cells)
        room -= height
    return pages


def _cell(text: Text, width: float | None) -> str:
    if width is None:
        return latex(text)
    return rf"\parbox[t]{{{width:.2f}\textwidth}}{{\raggedright {latex(text)}\strut}}"


def _comment(text: str) -> list[str]:
    return textwrap.wrap(as_ascii(text), 100, initial_indent="% ", subsequent_indent="%   ")


def _escaped(text: str) -> str:
    escaped = "".join(map(_character, unicodedata.normalize("NFC", text)))
    return re.sub(r"(?<![-'])([-']){}(?=[\w ])", r"\1", escaped)


def _character(one: str) -> str:
    """Return what prints it, or else its code point."""
    if one in _CHARACTERS or " " <= one <= "~":
        return _CHARACTERS.get(one, one)
    if one.isspace():
        return " "
    letter, *marks = list(unicodedata.normalize("NFD", one))
    if letter.isascii() and letter.isalpha() and len(marks) == 1 and marks[0] in _ACCENTS:
        return rf"\{_ACCENTS[marks[0]]}{{{letter}}}"
    script = {"<sub>": "_", "<super>": "^"}.get(unicodedata.decomposition(one).partition(" ")[0])
    if script:
        inner = _escaped(unicodedata.normalize("NFKC", one))
        return rf"\ensuremath{{{{}}{script}{{\mbox{{\scriptsize {inner}}}}}}}"
    return f"{{[}}U+{ord(one):04X}]"

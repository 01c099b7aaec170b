"""Tables as LaTeX that needs no package, in ASCII, for a paper to take with \\input."""

import re
import textwrap
import unicodedata
from collections.abc import Sequence

from stochpe.display import Text, as_ascii, plain, render
from stochpe.report.tables import Table

Row = Sequence[Text]
#: About how many characters fill a journal's column and its page, and how many lines a page has.
_COLUMN_WIDTH = 50
_PAGE_WIDTH = 112
_PAGE_LINES = 42
#: A table with a longer caption goes across the page.
_LONGEST_NARROW_CAPTION = 16 * _COLUMN_WIDTH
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
#: What prints each character that LaTeX would not take as it is.
_CHARACTERS = {
    **{special: "\\" + special for special in "#$%&_{}"},
    **{symbol: rf"\ensuremath{{\{name}}}" for symbol, name in _MATHS.items()},
    # After the \\ that ends a row, these two would be read as its options.
    "[": "{[}",
    "*": "{*}",
    # These two can join their neighbours in a ligature.
    "-": "-{}",
    "'": "'{}",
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
    "ø": r"{\o}",
    "Ø": r"{\O}",
    "ł": r"{\l}",
    "Ł": r"{\L}",
    "ß": r"{\ss}",
    "æ": r"{\ae}",
    "œ": r"{\oe}",
}
#: The combining accents, and their commands.
_ACCENTS = {
    "\N{COMBINING GRAVE ACCENT}": "`",
    "\N{COMBINING ACUTE ACCENT}": "'",
    "\N{COMBINING CIRCUMFLEX ACCENT}": "^",
    "\N{COMBINING TILDE}": "~",
    "\N{COMBINING MACRON}": "=",
    "\N{COMBINING DOT ABOVE}": ".",
    "\N{COMBINING DIAERESIS}": '"',
    "\N{COMBINING RING ABOVE}": "r",
    "\N{COMBINING DOUBLE ACUTE ACCENT}": "H",
    "\N{COMBINING CARON}": "v",
    "\N{COMBINING CEDILLA}": "c",
}
#: Unicode's tags for subscripts and superscripts.
_SCRIPTS = {"<sub>": "_", "<super>": "^"}


def table_latex(table: Table, name: str, warnings: Sequence[str]) -> str:
    """Return a float, or several for a long table. The result's warnings head it, as comments."""
    lengths = [
        max(len(plain(cell)) for cell in column) + 2
        for column in zip(table.header, *table.rows, strict=True)
    ]
    caption_length = len(plain((table.notice, table.caption)))
    is_wide = sum(lengths) > _COLUMN_WIDTH or caption_length > _LONGEST_NARROW_CAPTION
    environment = "table*" if is_wide else "table"
    widths = _wrapped_widths(lengths)
    notice = rf"\textbf{{{latex(table.notice)}}} " if table.notice else ""
    caption = rf"\caption{{{notice}{latex(table.caption)}}}\label{{tab:stochpe-{name}}}"
    caption_lines = caption_length / (_PAGE_WIDTH if is_wide else _COLUMN_WIDTH)

    def row(cells: Row) -> str:
        return " & ".join(map(_cell, cells, widths)) + r" \\"

    lines = [line for text in warnings for line in _comment(f"WARNING: {text}")]
    for page, rows in enumerate(_pages(table.rows, widths, caption_lines)):
        lines += [
            rf"\begin{{{environment}}}",
            r"\centering\renewcommand{\arraystretch}{1.3}\setlength{\tabcolsep}{4pt}",
            caption if page == 0 else rf"\caption{{{notice}Continued.}}",
            rf"\begin{{tabular}}{{{'l' * len(lengths)}}}",
            r"\hline\hline",
            row(table.header),
            r"\hline",
            *map(row, rows),
            r"\hline\hline",
            r"\end{tabular}",
            rf"\end{{{environment}}}",
        ]
    return "\n".join(lines) + "\n"


def latex(text: Text) -> str:
    """Return text as LaTeX, in which no string can act as a command."""
    return render(text, _escaped, lambda symbol: f"${symbol.latex}$")


def _wrapped_widths(lengths: Sequence[int]) -> list[float | None]:
    """Return the part of the page for each column that must wrap, so that the table fits."""
    longest = max(lengths)
    while sum(min(length, longest) for length in lengths) > _PAGE_WIDTH:
        longest -= 1
    return [(longest - 2) / _PAGE_WIDTH if length > longest else None for length in lengths]


def _pages(
    rows: Sequence[Row], widths: Sequence[float | None], caption_lines: float
) -> list[list[Row]]:
    """Share the rows out between pages. A row that is taller than a page gets one to itself."""
    pages: list[list[Row]] = [[]]
    lines_left = _PAGE_LINES - caption_lines
    for cells in rows:
        height = max(_line_count(cell, width) for cell, width in zip(cells, widths, strict=True))
        if pages[-1] and height > lines_left:
            pages.append([])
            lines_left = _PAGE_LINES
        pages[-1].append(cells)
        lines_left -= height
    return pages


def _line_count(cell: Text, width: float | None) -> int:
    return 1 + int(len(plain(cell)) / (width * _PAGE_WIDTH)) if width else 1


def _cell(text: Text, width: float | None) -> str:
    if width is None:
        return latex(text)
    return rf"\parbox[t]{{{width:.2f}\textwidth}}{{\raggedright {latex(text)}\strut}}"


def _comment(text: str) -> list[str]:
    return textwrap.wrap(as_ascii(text), 100, initial_indent="% ", subsequent_indent="%   ")


def _escaped(text: str) -> str:
    escaped = "".join(map(_character, unicodedata.normalize("NFC", text)))
    # A lone hyphen or apostrophe before a word makes no ligature, and so needs no braces.
    return re.sub(r"(?<![-'])([-']){}(?=[\w ])", r"\1", escaped)


def _character(character: str) -> str:
    """Return what prints it, or else its code point."""
    if character in _CHARACTERS:
        return _CHARACTERS[character]
    if " " <= character <= "~":
        return character
    if character.isspace():
        return " "

    letter, *marks = list(unicodedata.normalize("NFD", character))
    if letter.isascii() and letter.isalpha() and len(marks) == 1 and marks[0] in _ACCENTS:
        return rf"\{_ACCENTS[marks[0]]}{{{letter}}}"

    tag, _, _ = unicodedata.decomposition(character).partition(" ")
    if tag in _SCRIPTS:
        inner = _escaped(unicodedata.normalize("NFKC", character))
        return rf"\ensuremath{{{{}}{_SCRIPTS[tag]}{{\mbox{{\scriptsize {inner}}}}}}}"
    return f"{{[}}U+{ord(character):04X}]"

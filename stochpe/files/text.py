"""The one place where bytes become text."""

import codecs
import os
from pathlib import Path

from stochpe.errors import StochpeError

PathLike = str | os.PathLike[str]

# UTF-32's little-endian mark begins with UTF-16's, so it is tried first.
_MARKS = [
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
]
_PLAIN_FORMS = {
    "\r\n": "\n",
    "\r": "\n",
    "\ufeff": "",  # byte-order marks, also where files were joined
    "\u200b": "",
    "\x1a": "",  # DOS's end of file
    "\u00a0": " ",
    "\u202f": " ",
    "\u2212": "-",
}


def decode(data: bytes) -> str:
    """Return the text of bytes in any Unicode encoding or Latin-1, with Unix line ends.

    Numbers and keys are ASCII in all of them, so a wrong guess can only misspell a comment.
    """
    encoding = next((name for mark, name in _MARKS if data.startswith(mark)), None)
    if encoding is None and data[:200].count(0) > len(data[:200]) // 3:
        encoding = "utf-16-le" if data[1:200:2].count(0) > data[:200:2].count(0) else "utf-16-be"
    try:
        text = data.decode(encoding or "utf-8", errors="replace" if encoding else "strict")
    except UnicodeDecodeError:
        text = data.removeprefix(codecs.BOM_UTF8).decode("latin-1")
    for fancy, plain in _PLAIN_FORMS.items():
        text = text.replace(fancy, plain)
    return text


def read_text(path: PathLike, what: str, max_bytes: int) -> str:
    """Return the text of a file. `what` names its role, such as "notch list", for messages."""
    try:
        with Path(path).expanduser().open("rb") as file:
            data = file.read(max_bytes + 1)
    except (OSError, ValueError) as error:
        cause = getattr(error, "strerror", None) or error
        raise StochpeError(
            f"The {what} {path} cannot be opened: {cause}. Check the path."
        ) from None
    if len(data) > max_bytes:
        raise StochpeError(
            f"The {what} {path} is larger than the limit of {max_bytes / 1e6:g} MB. "
            "Check that it is the right file."
        )
    text = decode(data)
    if "\0" in text:
        raise StochpeError(f"The {what} {path} is not a text file. Save it as plain text.")
    return text

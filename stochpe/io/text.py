"""The one place where a file, compressed or not, becomes bytes, and bytes become text.

Throughout, `what` names a file's role for messages, such as "notch list".
"""

import bz2
import codecs
import gzip
import lzma
import os
import re
import zipfile
import zlib
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from io import BufferedReader
from typing import IO, Any

from stochpe.errors import StochpeError
from stochpe.io.kept import open_input

PathLike = str | os.PathLike[str]

ZIP_MARK = b"PK\x03\x04"
#: The pattern with which each kind of compressed file begins, and what opens it.
_COMPRESSIONS: list[tuple[bytes, Callable[..., Any]]] = [
    (b"\x1f\x8b", gzip.open),
    (b"BZh[1-9]1AY&SY", bz2.open),
    (b"\xfd7zXZ", lzma.open),
]
UNPACKING_ERRORS = (zlib.error, lzma.LZMAError, zipfile.BadZipFile)
#: Folders, and what macOS adds to a zip.
_ZIP_CLUTTER = re.compile(r"/$|^__MACOSX/")
#: UTF-32's little-endian mark begins with UTF-16's, so it is tried first.
_BYTE_ORDER_MARKS = [
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
]
#: What editors and spreadsheets put in a text, and what stands for each here.
_PLAIN_FORMS = {
    "\r\n": "\n",
    "\r": "\n",
    "\ufeff": "",  # byte-order marks, also where files were joined
    "\u200b": "",  # a space of no width
    "\x1a": "",  # DOS's end of file
    "\u00a0": " ",
    "\u202f": " ",
    "\u2212": "-",
}


def read_text(path: PathLike, what: str, max_bytes: int) -> str:
    """Return a text file's content, unpacked and decoded."""
    return as_text(read_bytes(path, what, max_bytes), path, what)


def read_bytes(path: PathLike, what: str, max_bytes: int) -> bytes:
    """Return a file's content, unpacked, if that is no larger than `max_bytes`."""
    with _refusing(path, what), open_unpacked(path, max_bytes + 1) as content:
        data = content.read(max_bytes + 1)
        if len(data) > max_bytes:
            raise StochpeError(
                f"The {what} {path} is larger than the limit of {max_bytes / 1e6:g} MB. "
                "Check that it is the right file."
            )
    return data


def read_head(path: PathLike, what: str, count: int) -> bytes:
    """Return the first `count` bytes of a file's content, unpacked."""
    with _refusing(path, what), open_unpacked(path, None) as content:
        return content.read(count)


@contextmanager
def open_unpacked(path: PathLike, most: int | None) -> Iterator[IO[bytes]]:
    """Open a file's content. `most` is as for `open_input`."""
    with open_input(path, most) as file, _unpacked(file) as content:
        yield content


@contextmanager
def _refusing(path: PathLike, what: str) -> Iterator[None]:
    try:
        yield
    except (OSError, ValueError, EOFError, RuntimeError, *UNPACKING_ERRORS) as error:
        if cause := getattr(error, "strerror", None):
            problem = f"cannot be opened: {cause}. Check the path"
        else:
            problem = f"cannot be read: {error}. It may be damaged or cut short"
        raise StochpeError(f"The {what} {path} {problem}.") from None


@contextmanager
def _unpacked(file: BufferedReader) -> Iterator[IO[bytes]]:
    """Undo gzip, bzip2 or xz, or a zip of one file. Any other zip may be NumPy's, and stays."""
    start = file.peek(10)
    for mark, opener in _COMPRESSIONS:
        if re.match(mark, start):
            yield opener(file)
            return
    if start.startswith(ZIP_MARK):
        archive = zipfile.ZipFile(file)
        names = [name for name in archive.namelist() if not _ZIP_CLUTTER.search(name)]
        if len(names) == 1 and not names[0].endswith(".npy"):
            yield archive.open(names[0])
            return
        file.seek(0)
    yield file


def as_text(data: bytes, path: PathLike, what: str) -> str:
    """Decode a file's content, and refuse it if it is binary."""
    text = decode(data)
    if "\0" in text:
        raise StochpeError(f"The {what} {path} is not a text file. Save it as plain text.")
    return text


def decode(data: bytes) -> str:
    """Return the text of bytes in any Unicode encoding or Latin-1, with Unix line ends.

    Numbers and keys are ASCII in all of them, so a wrong guess can only misspell a comment.
    """
    if encoding := _wide_encoding(data):
        text = data.decode(encoding, errors="replace")
    else:
        try:
            text = data.decode("utf-8")
        except UnicodeDecodeError:
            text = data.removeprefix(codecs.BOM_UTF8).decode("latin-1")
    for fancy, plain in _PLAIN_FORMS.items():
        text = text.replace(fancy, plain)
    return text


def _wide_encoding(data: bytes) -> str | None:
    """Recognise UTF-16 or UTF-32 by its mark, or UTF-16 by the zero that goes with each letter."""
    for mark, encoding in _BYTE_ORDER_MARKS:
        if data.startswith(mark):
            return encoding
    start = data[:200]
    if start.count(0) <= len(start) // 3:
        return None
    zeros_come_second = start[1::2].count(0) > start[::2].count(0)
    return "utf-16-le" if zeros_come_second else "utf-16-be"

"""Reading arrays from a frame file, safely.

LALFrame returns whatever is in memory for a channel that fails to decompress, and reports nothing.
So no file reaches it until the file's own checksum has been verified.
"""

import os
import zlib
from collections.abc import Callable
from functools import lru_cache
from typing import Any

import lal
import lalframe
import numpy as np
from numpy.typing import NDArray

from stochpe.errors import UnreadableError

#: The bytes with which every frame file begins.
FRAME_MARK = b"IGWD"
_HEADER_BYTES = 40
_REVERSED_BITS = bytes(int(f"{byte:08b}"[::-1], 2) for byte in range(256))
_TYPES = {
    lal.S_TYPE_CODE: "REAL4",
    lal.D_TYPE_CODE: "REAL8",
    lal.C_TYPE_CODE: "COMPLEX8",
    lal.Z_TYPE_CODE: "COMPLEX16",
}


class FrameFile:
    """An open frame file whose checksum holds. Its length is the number of its frames."""

    def __init__(self, path: str) -> None:
        self.path = path
        try:
            status = os.stat(path)
            problem = _damage(path, status.st_size, status.st_mtime_ns)
        except OSError as error:
            problem = str(error.strerror).lower()
        if problem:
            raise UnreadableError(path, problem)
        self._file = self._call(lalframe.FrFileOpenURL, path)

    def __len__(self) -> int:
        return int(lalframe.FrFileQueryNFrame(self._file))

    def channels(self) -> list[str]:
        file = lalframe.FrameUFrFileOpen(self.path, "r")
        contents = lalframe.FrameUFrTOCRead(file)
        names = []
        for kind in ("Proc", "Adc", "Sim"):
            count = getattr(lalframe, f"FrameUFrTOCQuery{kind}N")(contents)
            name_of = getattr(lalframe, f"FrameUFrTOCQuery{kind}Name")
            names += [name_of(contents, number) for number in range(count)]
        return names

    def type_of(self, channel: str) -> str:
        """Return the type that `read` needs. Finding it costs as much as reading the channel."""
        code = self._call(lalframe.FrFileQueryChanType, self._file, channel, 0)
        if code not in _TYPES:
            raise UnreadableError(self.path, f"{channel} does not hold floating-point numbers")
        return _TYPES[code]

    def read(self, channel: str, type_name: str, frame: int) -> NDArray:
        """Return a channel's values in one of the frames, in double precision."""
        reader = getattr(lalframe, f"FrFileRead{type_name}TimeSeries")
        values = self._call(reader, self._file, channel, frame, what=channel).data.data
        return values.astype(np.result_type(values, np.float64))

    def _call(self, function: Callable[..., Any], *arguments: object, what: str = "it") -> Any:
        try:
            with lal.no_swig_redirect_standard_output_error():
                return function(*arguments)
        except RuntimeError as error:
            raise UnreadableError(self.path, f"LALFrame cannot read {what} ({error})") from None


@lru_cache(maxsize=4)
def _damage(path: str, size: int, modified: int) -> str | None:
    """Say what is wrong with a file. Its size and time serve to key the cache."""
    with open(path, "rb") as file:
        data = file.read()
    if len(data) <= _HEADER_BYTES or not data.startswith(FRAME_MARK):
        return "it is empty or is not a frame file"
    version = data[5]
    has_checksum = data[39] == 1
    if version >= 8 and has_checksum:
        is_little_endian = data[12] == 0x34
        stated = int.from_bytes(data[-4:], "little" if is_little_endian else "big")
        sound = _cksum(data[:-4]) == stated
    else:
        try:
            sound = bool(lalframe.FrFileCksumValid(lalframe.FrFileOpenURL(path)))
        except RuntimeError:
            sound = False
    return None if sound else "its checksum fails, so it was cut short or altered"


def _cksum(data: bytes) -> int:
    """Return POSIX's cksum. It is zlib's CRC with the bits mirrored, and far faster that way."""
    length = len(data).to_bytes((len(data).bit_length() + 7) // 8, "little")
    crc = zlib.crc32(data.translate(_REVERSED_BITS), 0xFFFFFFFF)
    crc = zlib.crc32(length.translate(_REVERSED_BITS), crc)
    return int(f"{crc:032b}"[::-1], 2)

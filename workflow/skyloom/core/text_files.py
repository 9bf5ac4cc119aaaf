"""Large text files, packed or not, read a block of lines at a time."""

import bz2
import codecs
import gzip
import io
import lzma
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from skyloom.core.errors import Refusal

_MOST_TEXT_BYTES = 4 * 10**9
_BLOCK_BYTES = 2**20  # also the longest line
_PACKED = {b"\x1f\x8b": gzip.open, b"BZh": bz2.open, b"\xfd7zXZ": lzma.open}
_MARKS = {codecs.BOM_UTF32_LE: "utf-32", codecs.BOM_UTF32_BE: "utf-32"}
_MARKS |= {codecs.BOM_UTF16_LE: "utf-16", codecs.BOM_UTF16_BE: "utf-16"}
_LOOK_ALIKES = {"\0": " ", "\xa0": " ", "\u202f": " ", "\u2212": "-", "\ufeff": "", "\u200b": "", "\x1a": ""}


def marked_encoding(start: bytes) -> str | None:
    """UTF-16 or UTF-32, if a file's first bytes show it: by a byte-order mark, or by the zero beside a plain letter."""
    if marked := next((name for mark, name in _MARKS.items() if start.startswith(mark)), None):
        return marked
    if b"\0" in start[:2]:
        return "utf-16-be" if start[0] == 0 else "utf-16-le"
    return None


class TextFile:
    """Decoded by its byte-order mark, else as UTF-8, else as Windows-1252."""

    def __init__(self, path: Path) -> None:
        self.path = path
        self._check_size(path.stat().st_size)
        with path.open("rb") as file:
            start = file.read(5)
        self._open: Any = next((opener for mark, opener in _PACKED.items() if start.startswith(mark)), open)
        self.encoding = self._encoding()

    def _encoding(self) -> str:
        with self._open(self.path, "rb") as file:
            block, decoder = file.read(_BLOCK_BYTES), codecs.getincrementaldecoder("utf-8")()
            if marked := marked_encoding(block):
                return marked
            while block:
                self._check_size(file.tell())
                if 100 * block.count(0) > len(block):
                    raise Refusal(f"{self.path}: is neither text nor a known format; save it as CSV, FITS or HDF5")
                try:
                    decoder.decode(block)
                except UnicodeDecodeError:
                    return "cp1252"
                block = file.read(_BLOCK_BYTES) if len(block.translate(None, b"\r\n")) < len(block) else b""
        return "utf-8"

    def _check_size(self, size: int) -> None:
        if size > _MOST_TEXT_BYTES:
            raise Refusal(
                f"{self.path}: holds over {_MOST_TEXT_BYTES // 10**9} GB of text; split it, or save it as FITS"
            )

    def blocks(self) -> Iterator[tuple[int, list[str]]]:
        """The number of a block's first line, and its lines."""
        number, size = 1, 0
        with io.TextIOWrapper(self._open(self.path, "rb"), self.encoding, errors="replace") as file:
            while text := file.read(_BLOCK_BYTES):
                rest = file.readline(_BLOCK_BYTES)
                if len(rest) == _BLOCK_BYTES:
                    raise Refusal(f"{self.path}: has a line of over a million characters; write one sample a line")
                text += rest
                self._check_size(size := size + len(text))
                for odd, plain in _LOOK_ALIKES.items():
                    text = text.replace(odd, plain)
                lines = text.removesuffix("\n").split("\n")
                yield number, lines
                number += len(lines)

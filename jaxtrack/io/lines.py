"""Text files as blocks of whole UTF-8 lines, whatever their compression and encoding."""

import bz2
import codecs
import gzip
import lzma
import os
import re
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from jaxtrack.errors import InputError

LONGEST_LINE = 1 << 24
BLOCK_BYTES = 1 << 23

_CONTROL = re.compile(rb"[\x01-\x08\x0e-\x19]")
_EMPTY_SECTOR = bytes(512)

_COMPRESSIONS: dict[bytes, Any] = {b"\x1f\x8b": gzip, b"BZh": bz2, b"\xfd7zXZ": lzma}
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}


def blocks(path: str, at: int = 0, size: int | None = None) -> Iterator[tuple[int, bytes]]:
    """Whole lines from byte `at` of the unpacked text on, and the byte where each block starts."""
    rest = b""
    for piece in _pieces(path, at, size or BLOCK_BYTES):
        data = rest + piece
        if b"\0" in data:
            _check_text(data)
        end = data.rfind(b"\n") + 1 or data.rfind(b"\r") + 1
        if len(rest) + (_first_end(piece) if end else len(piece)) > LONGEST_LINE:
            raise InputError("A line is longer than 16 MiB: write one hit on each line.")
        if end:
            yield at, data[:end]
        at, rest = at + end, data[end:]
    if rest:
        yield at, rest


def whole_text(path: str) -> str:
    return decoded(b"".join(_pieces(path, 0, BLOCK_BYTES)))


def decoded(line: bytes) -> str:
    """A line as text. What is not UTF-8 is taken for the Western code page of Windows."""
    try:
        return line.decode().lstrip("\ufeff")
    except UnicodeDecodeError:
        return line.decode("cp1252", "replace")


def is_utf8(block: bytes) -> bool:
    return block.isascii() or block.decode(errors="ignore").encode() == block


def unpacked_size(path: str) -> int:
    """Roughly how many bytes `blocks` will give."""
    with open(path, "rb") as raw, _unpacked(raw) as stream:
        if stream is raw:
            return os.path.getsize(path)
        sample = len(stream.read(1 << 22))
        return sample * os.path.getsize(path) // raw.tell()


def line_number(path: str, line: bytes, at: int) -> int:
    """The number of the first line from byte `at` on that reads so, or 0."""
    number = 0
    for start, block in blocks(path):
        if start + len(block) <= at:
            number += block.count(b"\n") or block.count(b"\r")
            continue
        for other in block.splitlines(keepends=True):
            number += 1
            if start >= at and other.split() == line.split():
                return number
            start += len(other)
        if start > at + LONGEST_LINE:
            break
    return 0


def _check_text(data: bytes) -> None:
    """A NUL alone is no fault: programs in C pad the text of a cell with them."""
    if _CONTROL.search(data):
        raise InputError(
            "It is not text, nor Parquet, ROOT, HDF5 or NumPy: save the hits as one of those."
        )
    if _EMPTY_SECTOR in data:
        raise InputError(
            "It has a stretch of zero bytes, as after a crash: copy or write it again."
        )


def _first_end(piece: bytes) -> int:
    return max(piece.find(b"\n") if b"\n" in piece else piece.find(b"\r"), 0)


@contextmanager
def _unpacked(raw: Any) -> Iterator[Any]:
    start = raw.peek(8)
    for signature, module in _COMPRESSIONS.items():
        if start.startswith(signature):
            with module.open(raw) as stream:
                yield stream
            return
    yield raw


def _pieces(path: str, at: int, size: int) -> Iterator[bytes]:
    with open(path, "rb") as raw, _unpacked(raw) as stream:
        encoding = _wide_encoding(stream.read(64))
        stream.seek(0 if encoding else at)
        pieces = iter(lambda: stream.read(size), b"")
        if encoding is None:
            yield from pieces
            return
        for text in codecs.iterdecode(pieces, encoding):
            piece = text.encode()
            if len(piece) > at:
                yield piece[at:]
            at = max(at - len(piece), 0)


def _wide_encoding(start: bytes) -> str | None:
    for mark, encoding in _MARKS.items():
        if start.startswith(mark):
            return encoding
    even, odd = start[::2].count(0), start[1::2].count(0)
    if min(even, odd) == 0 and max(even, odd) > len(start) / 4:
        return "utf-16-le" if odd else "utf-16-be"
    return None

"""The lines of a text file, whatever its compression, encoding and line ends."""

from __future__ import annotations

import bz2
import codecs
import contextlib
import gzip
import io
import lzma
import os
import re
import zlib
from collections.abc import Generator, Iterator
from typing import IO, Any

import zstandard

from distla._errors import InputError, InputWarning, warn
from distla._formats.dense.stored import kind_of
from distla._matrix.kept import Bookmark
from distla._tuning import TUNING

#: The most characters in a line: enough for ``MAX_COLUMNS`` numbers at full precision.
MAX_LINE = 8_000_000

# UTF-32 comes first, since its little-endian byte-order mark (BOM) starts with that of UTF-16.
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8",
}
_NOT_TEXT = {
    b"PK\x03\x04": "a spreadsheet (.xlsx, .ods) or a zip archive. Save it as CSV, or unzip it",
    b"\xd0\xcf\x11\xe0": "an Excel workbook (.xls). Save the sheet as CSV",
    b"%PDF-": "a PDF document. Save the table as CSV",
    b"{\\rtf": "rich text (RTF). Save the table as plain text",
    b"version https://git-lfs": "a Git LFS pointer, not the data. Run git lfs pull",
}
_UNDECODED = re.compile("[\udc80-\udcff]+")


def batches_of_lines(
    source: str, encoding: str | None, bookmark: Bookmark | None = None
) -> Generator[tuple[int, list[str]], None, None]:
    """Batches of lines without line ends, each with the number of its first line, from 1."""
    number, rest, warned, characters = 1, "", False, 0
    bookmark = bookmark or Bookmark()

    def place() -> dict[str, Any]:
        offset = text.tell() if text.seekable() else None
        return {"line": number, "offset": offset, "read": [characters, rest, warned]}

    with open_bytes(source) as stream:
        codec = _codec(source, stream, encoding)
        lenient = codec == "utf-8" and encoding is None
        text = io.TextIOWrapper(stream, codec, "surrogateescape" if lenient else "strict")
        bookmark.place = place
        try:
            if start := bookmark.start:
                number, (characters, rest, warned) = start["line"], start["read"]
                _skip(text, start["offset"], characters)
            while piece := text.read(TUNING.text_batch):
                characters, bookmark.share = characters + len(piece), _share_read(stream.fileno())
                if not piece.isascii():
                    piece = piece.replace("\ufeff", "")  # concatenated files each have a BOM
                    if lenient and (found := _UNDECODED.search(piece)):
                        if not warned:
                            _warn_of_code_page(source, number + piece.count("\n", 0, found.start()))
                        piece, warned = _UNDECODED.sub(_from_code_page, piece), True
                if "\0" in piece:
                    line = number + piece.count("\n", 0, piece.index("\0"))
                    raise InputError(
                        f"{source}, line {line:,} has a zero byte: the file is damaged, or is not "
                        "text in a format that distla reads. Save the matrix as CSV, .npy or Zarr."
                    )
                *lines, rest = (rest + piece.replace("\x1a", "")).split("\n")  # DOS's end of file
                if len(lines[0] if lines else rest) > MAX_LINE:
                    raise InputError(
                        f"{source}, line {number:,} is longer than the limit of {MAX_LINE:,} "
                        "characters. Write one row a line, or store the matrix as .npy or Zarr."
                    )
                if lines:
                    number += len(lines)
                    yield number - len(lines), lines
        except UnicodeError as error:
            raise InputError(
                f"{source} is not {codec} text, at or after line {number:,} "
                f"({getattr(error, 'reason', error)}). Set encoding (--encoding) to the file's."
            ) from error
    bookmark.place = lambda: None
    if rest:
        yield number, [rest]


def _share_read(descriptor: int) -> float:
    return os.lseek(descriptor, 0, os.SEEK_CUR) / max(1, os.fstat(descriptor).st_size)


def _skip(text: IO[str], offset: int | None, characters: int) -> None:
    if offset is not None:
        text.seek(offset)
        return
    for done in range(0, characters, TUNING.text_batch):
        text.read(min(TUNING.text_batch, characters - done))


@contextlib.contextmanager
def open_bytes(source: str) -> Iterator[Any]:
    """The decompressed bytes of a file. The codec is detected from content, not from the name."""
    try:
        with open(source, "rb") as file:
            start = file.read(10)
            file.seek(0)
            stream: Any = file
            if start.startswith(b"\x1f\x8b"):
                stream = gzip.GzipFile(fileobj=file)
            elif start.startswith(b"BZh") and start[4:] == b"1AY&SY":
                stream = bz2.BZ2File(file)
            elif start.startswith(b"\xfd7zXZ\0"):
                stream = lzma.LZMAFile(file)  # noqa: SIM115  (it only wraps the file)
            elif start.startswith(b"\x28\xb5\x2f\xfd"):
                stream = _Zstandard(file)
            yield io.BufferedReader(stream)
    except (EOFError, zlib.error, lzma.LZMAError, gzip.BadGzipFile, zstandard.ZstdError) as error:
        raise InputError(
            f"{source} is truncated or corrupt ({error}). Copy or download it again."
        ) from error
    except OSError as error:
        reason = "there is no such file" if isinstance(error, FileNotFoundError) else error
        message = f"Cannot read {source}: {reason}. Check the path and the file."
        raise kind_of(error)(message) from error


class _Zstandard(io.RawIOBase):
    """zstandard's own stream reader ends quietly on a truncated file, which would drop rows."""

    # Compressed bytes decoded at once. A byte expands to 32,768 at most.
    _STEP = 1024

    def __init__(self, file: IO[bytes]) -> None:
        self._file, self._decompressor = file, zstandard.ZstdDecompressor()
        self._frame, self._ready = self._decompressor.decompressobj(), memoryview(b"")

    def readable(self) -> bool:
        return True

    def fileno(self) -> int:
        return self._file.fileno()

    def readinto(self, buffer: Any) -> int:
        while not self._ready:
            data = self._frame.unused_data if self._frame.eof else b""
            if not (data := data or self._file.read(self._STEP)):
                if self._frame.eof:
                    return 0
                raise EOFError("it ends inside a compressed frame")
            if self._frame.eof:
                self._frame = self._decompressor.decompressobj()
            self._ready = memoryview(self._frame.decompress(data))
        count = min(len(buffer), len(self._ready))
        buffer[:count], self._ready = self._ready[:count], self._ready[count:]
        return count


def _codec(source: str, stream: io.BufferedReader, encoding: str | None) -> str:
    start = stream.peek(256)[:256]
    for magic, what in _NOT_TEXT.items():
        if start.startswith(magic):
            raise InputError(f"{source} is {what}.")
    if encoding is not None:
        try:
            "".encode(encoding)
        except (LookupError, ValueError):
            raise InputError(
                f"There is no encoding {encoding!r:.40}. Usual ones are utf-8, cp1252 and utf-16."
            ) from None
        return encoding
    for mark, codec in _MARKS.items():
        if start.startswith(mark):
            return codec
    # Detect UTF-16 without a BOM: in digits and delimiters, every other byte is zero.
    for codec, high, low in (("utf-16-le", 1, 0), ("utf-16-be", 0, 1)):
        if start[high::2].count(0) > len(start) / 4 > 8 * start[low::2].count(0):
            return codec
    return "utf-8"


def _from_code_page(undecoded: re.Match[str]) -> str:
    return undecoded[0].encode("utf-8", "surrogateescape").decode("cp1252", "replace")


def _warn_of_code_page(source: str, line: int) -> None:
    warn(
        f"{source}, line {line:,} is not UTF-8, and is read as Windows-1252. Numbers are not "
        "affected; if names look wrong, set encoding (--encoding).",
        InputWarning,
    )

"""A text file as blocks of whole lines, whatever its compression, encoding and line ends."""

from __future__ import annotations

import bz2
import codecs
import gzip
import io
import lzma
import re
from collections.abc import Callable, Iterator
from contextlib import ExitStack, closing, contextmanager
from dataclasses import dataclass
from typing import IO, Any

from dsplines.errors import InputError
from dsplines.readers.files.file_access import Member, open_file
from dsplines.storage.location import Location

BLOCK_BYTES = 4 << 20
HEAD_BYTES = 256 << 10
_LONGEST_LINE = 4 << 20
_COMPRESSIONS = {b"\x1f\x8b": gzip.open, b"BZh": bz2.open, b"\xfd7zXZ\0": lzma.open}
_NOT_TEXT = {
    b"PK\3\4": "a compressed archive or spreadsheet: unpack it",
    b"ncols": "a compressed ASCII grid: unpack it",
    b"NCOLS": "a compressed ASCII grid: unpack it",
    b"\xd0\xcf\x11\xe0": "an old spreadsheet: save it as .xlsx or CSV",
    b"LASF": "a compressed LAS file: unpack it",
    b"PAR1": "a compressed Parquet file: unpack it",
}
# The mark of UTF-32 begins like that of UTF-16, so it is tried first.
_BYTE_ORDER_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: None,
}
_LINE_END = re.compile(rb"\r\n?|\n")


@dataclass(frozen=True)
class Stream:
    """A file's text as bytes in which ASCII stands for itself. Offsets count these bytes."""

    location: Location
    decompress: Callable[[Any], Any] | None = None
    #: The encoding to convert to UTF-8; None if the bytes can be parsed as they are.
    encoding: str | None = None
    #: Turns the file into the lines of a plain table.
    rewrite: Callable[[IO[bytes]], Iterator[bytes]] | None = None

    @property
    def seekable(self) -> bool:
        """Whether a task can start in the middle."""
        plain = not (self.decompress or self.encoding or self.rewrite)
        return plain and not isinstance(self.location, Member)

    def head(self) -> bytes:
        """Return the first bytes."""
        with self.opened() as read:
            return read(HEAD_BYTES)

    @contextmanager
    def opened(self, start: int = 0) -> Iterator[Callable[[int], bytes]]:
        """Give a function that reads on from an offset."""
        with ExitStack() as stack:
            file = stack.enter_context(open_file(self.location))
            if self.decompress is not None:
                file = stack.enter_context(self.decompress(file))
            if self.rewrite is not None:
                lines: Any = stack.enter_context(closing(self.rewrite(file)))  # type: ignore[type-var]
                yield _reader(lines, start)
                return
            if self.encoding is None:
                file.seek(start)
                yield file.read
                return
            text = stack.enter_context(io.TextIOWrapper(file, self.encoding, newline=""))
            try:
                while start > 0:  # A character takes up to four bytes, so this cannot overshoot.
                    start -= len(text.read(max(start // 4, 1)).encode()) or start
                yield lambda size: text.read(size).encode()
            except UnicodeError as error:
                raise InputError(
                    f"{self.location} is cut off, or is not {self.encoding} text ({error}). "
                    "Give its encoding with encoding=."
                ) from None

    def blocks(self, start: int, stop: int | None = None) -> Iterator[tuple[int, bytes]]:
        """Yield the offset and the text of blocks of lines, with line feeds for all line ends.

        `start` and `stop` must be the starts of lines; see `line_start`.
        """
        with self.opened(start) as read:
            rest = b""
            while True:
                left = BLOCK_BYTES if stop is None else stop - start - len(rest)
                more = read(min(left, BLOCK_BYTES)) if left > 0 else b""
                text = rest + more
                end = _last_break(text) if more else len(text)
                if len(text) - end > _LONGEST_LINE:
                    raise InputError(
                        f"{self.location}, line {self.line_at(start + end)}: it is over "
                        f"{_LONGEST_LINE >> 20} MB long. Each point must have a line of its own."
                    )
                if end:
                    yield start, _with_line_feeds(text[:end])
                if not more:
                    return
                start, rest = start + end, text[end:]

    def line_start(self, offset: int) -> int:
        """Return the first start of a line at or after an offset above 0, or the file's end."""
        with self.opened(offset - 1) as read:
            text = b""
            while len(text) <= 2 * _LONGEST_LINE and (more := read(max(len(text), 4096))):
                text += more
                found = _LINE_END.search(text)
                if found and (found.end() < len(text) or found.group() != b"\r"):
                    return offset - 1 + found.end()
            return offset - 1 + len(text)

    def line_at(self, offset: int) -> int:
        """Return the number, from 1, of the line that starts at an offset. It reads up to it."""
        return 1 + sum(block.count(b"\n") for _, block in self.blocks(0, offset))


def _reader(lines: Iterator[bytes], start: int) -> Callable[[int], bytes]:
    """Return a function that reads generated lines as if they were a file, from an offset."""
    waiting = bytearray()

    def read(size: int) -> bytes:
        while len(waiting) < size and (line := next(lines, None)) is not None:
            waiting.extend(line)
        text = bytes(waiting[:size])
        del waiting[:size]
        return text

    while start > 0:
        start -= len(read(min(start, BLOCK_BYTES))) or start
    return read


def open_stream(location: Location, encoding: str | None) -> tuple[Stream, bytes]:
    """Find a file's compression and encoding, and return its first bytes too."""
    with open_file(location) as file:
        head = file.read(HEAD_BYTES)
    stream = Stream(location, _by_prefix(head, _COMPRESSIONS, None))
    if stream.decompress is not None:
        head = stream.head()
    if kind := _by_prefix(head, _NOT_TEXT, None):
        raise InputError(f"{location} is {kind}.")
    encoding = _by_prefix(head, _BYTE_ORDER_MARKS, encoding or _unmarked_utf16(head))
    if encoding not in (None, "utf-8", "ascii"):
        stream = Stream(location, stream.decompress, encoding)
        head = stream.head()
    if head.count(0, 0, 4096) > 3 or head.startswith(b"\0"):
        raise InputError(
            f"{location} is not a kind of file that holds points: delimited text, LAS, LAZ, "
            "Parquet, NetCDF, Zarr, a raster or a vector file. If it is text, give encoding=."
        )
    return stream, head


def decode(line: bytes) -> str:
    """Decode a line as UTF-8 or else Windows-1252, which changes no digit either way."""
    try:
        return line.decode().removeprefix("\ufeff")
    except UnicodeDecodeError:
        return line.decode("cp1252", errors="replace")


def _by_prefix(head: bytes, table: dict[bytes, Any], default: str | None) -> Any:
    return next((value for prefix, value in table.items() if head.startswith(prefix)), default)


def _unmarked_utf16(head: bytes) -> str | None:
    even, odd = head[0:1024:2], head[1:1024:2]
    for name, high, low in (("utf-16-le", odd, even), ("utf-16-be", even, odd)):
        if 2 * high.count(0) > len(high) and 10 * low.count(0) < len(low):
            return name
    return None


def _with_line_feeds(text: bytes) -> bytes:
    return text.replace(b"\r\n", b"\n").replace(b"\r", b"\n") if b"\r" in text else text


def _last_break(text: bytes) -> int:
    """Return where to end a block: after a line, and outside quotes if that can be seen."""
    # A final carriage return may be the first half of a line end.
    end = last = max(text.rfind(b"\n"), text.rfind(b"\r", 0, -1)) + 1
    if b'"' in text and text.count(b'"', 0, end) % 2:
        for _ in range(64):
            quote = text.rfind(b'"', 0, end)
            end = max(text.rfind(b"\n", 0, quote), text.rfind(b"\r", 0, quote)) + 1
            if quote < 0 or last - end > HEAD_BYTES:
                break
            if text.count(b'"', 0, end) % 2 == 0:
                return end
        return last
    return end

"""From a file to lines of text and back: compression, encodings, limits, safe writes."""

import bz2
import codecs
import collections
import gzip
import os
import shutil
import uuid
import zlib
from collections.abc import Generator, Iterable, Iterator
from io import BufferedIOBase, BufferedReader, IncrementalNewlineDecoder
from pathlib import Path
from typing import NamedTuple, TypeAlias

FilePath: TypeAlias = str | os.PathLike[str]

MOST_BYTES = 512 << 20
MOST_LINES = 10_000_000
MOST_LINE_LENGTH = 65_536
_MOST_VERBATIM_LENGTH = 16 << 20  # room for 300,000 of COLMAP's points
_BLOCK = 1 << 20
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


class Block(NamedTuple):
    """Consecutive lines of a file, and the number of the first."""

    first: int
    lines: list[str]

    @classmethod
    def joined(cls, blocks: Iterable["Block"]) -> "Block":
        start, *others = blocks
        return cls(start.first, start.lines + [x for block in others for x in block.lines])


class FormatError(ValueError):
    """A file that is broken or ambiguous. The message is `file:line: cause`."""


class BinaryDataError(FormatError):
    """For a reader that can say what else reads such a file."""


def format_error(path: FilePath, line: int, cause: str) -> FormatError:
    return FormatError(f"{os.fspath(path)}:{line}: {cause}")


def _encoding(start: bytes) -> str:
    for mark, encoding in _MARKS:
        if start.startswith(mark):
            return encoding
    for offset, encoding in ((1, "utf-16-le"), (0, "utf-16-be")):
        if len(start) >= 16 and not any(start[offset:16:2]):
            return encoding
    # Numbers are ASCII in every code page, so only comments can suffer from this guess.
    return "utf-8"


def _pieces(
    path: FilePath, stream: BufferedIOBase, verbatim: bool
) -> Iterator[tuple[int, str]]:
    """Runs of whole lines with plain newlines, refused as soon as they pass a limit."""
    data = stream.read(_BLOCK)
    encoding, longest = _encoding(data), _longest_line(verbatim)
    errors = "surrogateescape" if verbatim and encoding == "utf-8" else "replace"
    bytes_decoder = codecs.getincrementaldecoder(encoding)(errors)
    decoder = IncrementalNewlineDecoder(bytes_decoder, translate=True)
    size, line, rest = 0, 1, ""
    while data:
        size += len(data)
        text = rest + decoder.decode(data)
        if "\0" in text:
            line += text.count("\n", 0, text.index("\0"))
            raise BinaryDataError(
                *format_error(path, line, "binary data in a text file").args
            )
        whole, newline, rest = text.rpartition("\n")
        first, line = line, line + text.count("\n")
        if len(rest) > longest:
            raise too_long(path, line, longest)
        if size > MOST_BYTES or line > MOST_LINES:
            raise _too_large(path, line)
        if newline:
            yield first, whole
        data = stream.read(_BLOCK)
    # DOS ended files with Ctrl-Z.
    yield line, (rest + decoder.decode(b"", final=True)).removesuffix("\x1a")


def _longest_line(verbatim: bool) -> int:
    return _MOST_VERBATIM_LENGTH if verbatim else MOST_LINE_LENGTH


def too_long(path: FilePath, line: int, limit: int) -> FormatError:
    return format_error(path, line, f"a line is past the limit of {limit:,} characters")


def _too_large(path: FilePath, line: int) -> FormatError:
    limits = f"{MOST_BYTES >> 20} MiB and {MOST_LINES:,} lines"
    return format_error(path, line, f"the text is past the limit of {limits}")


def _decompressed(file: BufferedReader) -> tuple[str, BufferedIOBase]:
    start = file.peek(4)
    if start.startswith(b"\x1f\x8b"):
        return "gzip", gzip.GzipFile(fileobj=file)
    if start.startswith(b"BZh") and start[3:4].isdigit():
        return "bzip2", bz2.BZ2File(file)
    return "text", file


def read_blocks(path: FilePath, *, verbatim: bool = False) -> Generator[Block, None, None]:
    """The file about a megabyte at a time, so that its text is never all in memory.

    For a file with names and very long lines, `verbatim` keeps every character.
    """
    with Path(path).open("rb") as file:
        if (size := os.fstat(file.fileno()).st_size) > MOST_BYTES:
            raise _too_large(path, 1)
        kind, stream = _decompressed(file)
        try:
            # Measuring is many times quicker than parsing up to a limit.
            if file.seekable() and (kind != "text" or size > MOST_LINES):
                collections.deque(_pieces(path, stream, verbatim), 0)
                stream.seek(0)
            for first, text in _pieces(path, stream, verbatim):
                yield _block(path, first, text, verbatim)
        except (OSError, EOFError, zlib.error) as error:
            if getattr(error, "errno", None):  # the system's error, and not the data's
                raise
            raise format_error(path, 1, f"broken {kind} data ({error})") from None


def _block(path: FilePath, first: int, text: str, verbatim: bool) -> Block:
    if not text.isascii():
        # Joined files have byte-order marks inside, and typeset ones true minus signs.
        text = text.replace("\n\ufeff", "\n").removeprefix("\ufeff")
        text = text if verbatim else text.replace("−", "-")
    lines, limit = text.split("\n"), _longest_line(verbatim)
    if len(longest := max(lines, key=len)) > limit:
        raise too_long(path, first + lines.index(longest), limit)
    return Block(first, lines)


def write_lines(path: FilePath, lines: Iterable[str]) -> None:
    """Replace the file in one step, so that a failure leaves the old one whole."""
    data = "".join(f"{line}\n" for line in lines).encode()
    if os.fspath(path).endswith(".gz"):
        data = gzip.compress(data, 6, mtime=0)
    elif os.fspath(path).endswith(".bz2"):
        data = bz2.compress(data)
    if Path(path).exists() and not Path(path).is_file():  # a pipe or device stays one
        Path(path).write_bytes(data)
        return
    target = Path(path).resolve()
    draft = target.with_name(f".{uuid.uuid4().hex}.tmp")
    try:
        with draft.open("xb") as file:
            file.write(data)
            file.flush()
            os.fsync(file.fileno())
        if target.exists():
            shutil.copymode(target, draft)
        draft.replace(target)
    except OSError as error:
        error.filename = os.fspath(path)
        raise
    finally:
        draft.unlink(missing_ok=True)

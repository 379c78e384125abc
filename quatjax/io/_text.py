"""From a file to lines of text and back: compression, encodings, limits, safe writes."""

import codecs
import gzip
import os
import shutil
import uuid
import zlib
from collections.abc import Iterable
from io import BufferedIOBase, IncrementalNewlineDecoder
from pathlib import Path
from typing import TypeAlias

FilePath: TypeAlias = str | os.PathLike[str]

MOST_BYTES = 512 << 20
MOST_LINES = 10_000_000
MOST_LINE_LENGTH = 65_536
_BLOCK = 1 << 20
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


class FormatError(ValueError):
    """A file that is broken or ambiguous. The message is `file:line: cause`."""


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


def _text(path: FilePath, stream: BufferedIOBase) -> str:
    """The decoded stream with plain newlines, refused as soon as it passes a limit."""
    block = stream.read(_BLOCK)
    bytes_decoder = codecs.getincrementaldecoder(_encoding(block))("replace")
    decoder = IncrementalNewlineDecoder(bytes_decoder, translate=True)
    pieces, size, line, open_length = [], 0, 1, 0
    while block:
        size += len(block)
        piece = decoder.decode(block)
        if "\0" in piece:
            line += piece.count("\n", 0, piece.index("\0"))
            raise format_error(path, line, "binary data in a text file")
        pieces.append(piece)
        line += piece.count("\n")
        last = piece.rfind("\n")
        open_length = len(piece) - last - 1 if last >= 0 else open_length + len(piece)
        if open_length > MOST_LINE_LENGTH:
            raise _too_long(path, line)
        if size > MOST_BYTES or line > MOST_LINES:
            raise _too_large(path, line)
        block = stream.read(_BLOCK)
    return "".join(pieces) + decoder.decode(b"", final=True)


def _too_long(path: FilePath, line: int) -> FormatError:
    return format_error(
        path, line, f"a line is past the limit of {MOST_LINE_LENGTH:,} characters"
    )


def _too_large(path: FilePath, line: int) -> FormatError:
    limits = f"{MOST_BYTES >> 20} MiB and {MOST_LINES:,} lines"
    return format_error(path, line, f"the text is past the limit of {limits}")


def read_lines(path: FilePath) -> list[str]:
    with Path(path).open("rb") as file:
        if os.fstat(file.fileno()).st_size > MOST_BYTES:
            raise _too_large(path, 1)
        try:
            zipped = file.peek(2).startswith(b"\x1f\x8b")
            text = _text(path, gzip.GzipFile(fileobj=file) if zipped else file)
        except (gzip.BadGzipFile, EOFError, zlib.error) as error:
            raise format_error(path, 1, f"broken gzip data ({error})") from None
    # Joined files have byte-order marks inside, and DOS ended files with Ctrl-Z.
    lines = (
        text.replace("\n\ufeff", "\n")
        .removeprefix("\ufeff")
        .removesuffix("\x1a")
        .split("\n")
    )
    if len(longest := max(lines, key=len)) > MOST_LINE_LENGTH:
        raise _too_long(path, lines.index(longest) + 1)
    return lines


def write_lines(path: FilePath, lines: Iterable[str]) -> None:
    """Replace the file in one step, so that a failure leaves the old one whole."""
    data = "".join(f"{line}\n" for line in lines).encode()
    if os.fspath(path).endswith(".gz"):
        data = gzip.compress(data, 6, mtime=0)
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

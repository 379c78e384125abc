"""From a file to lines of text and back: compression, encodings, limits, safe writes."""

import bz2
import codecs
import collections
import gzip
import os
import shutil
import uuid
import zlib
from collections.abc import Iterable, Iterator
from io import IncrementalNewlineDecoder
from pathlib import Path
from typing import IO, Any, NamedTuple, TypeAlias

from webencodings import IncrementalDecoder

FilePath: TypeAlias = str | os.PathLike[str]

MOST_BYTES = 512 << 20
MOST_LINES = 10_000_000
MOST_LINE_LENGTH = 65_536
_MOST_VERBATIM_LENGTH = 16 << 20  # room for 300,000 of COLMAP's points
_BLOCK = 1 << 20
_BINARY = (
    "binary data in a text file. If it is compressed, end its name in .gz or .bz2. If it "
    "is UTF-16, save it with a byte-order mark, or as UTF-8"
)
_OPENERS: dict[str, Any] = {".gz": gzip.open, ".bz2": bz2.open}
_AS_CP1252 = "quatjax.cp1252"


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


def _as_cp1252(error: Any) -> tuple[str, int]:
    return error.object[error.start : error.end].decode("cp1252", "replace"), error.end


codecs.register_error(_AS_CP1252, _as_cp1252)


def _pieces(path: FilePath, stream: IO[bytes], verbatim: bool) -> Iterator[tuple[int, str]]:
    """Runs of whole lines with plain newlines, refused as soon as they pass a limit."""
    # Numbers are ASCII in every code page, so bytes that are no UTF-8 matter only in names.
    bytes_decoder = IncrementalDecoder("utf-8", _AS_CP1252 if verbatim else "replace")
    decoder = IncrementalNewlineDecoder(bytes_decoder, translate=True)
    size, line, rest, longest = 0, 1, "", _longest_line(verbatim)
    while data := stream.read(_BLOCK):
        size += len(data)
        text = rest + decoder.decode(data)
        if "\0" in text:
            line += text.count("\n", 0, text.index("\0"))
            raise BinaryDataError(*format_error(path, line, _BINARY).args)
        whole, newline, rest = text.rpartition("\n")
        first, line = line, line + text.count("\n")
        if len(rest) > longest:
            raise too_long(path, line, longest)
        if size > MOST_BYTES or line > MOST_LINES:
            raise _too_large(path, line)
        if newline:
            yield first, whole
    # DOS ended files with Ctrl-Z.
    yield line, (rest + decoder.decode(b"", final=True)).removesuffix("\x1a")


def _longest_line(verbatim: bool) -> int:
    return _MOST_VERBATIM_LENGTH if verbatim else MOST_LINE_LENGTH


def too_long(path: FilePath, line: int, limit: int) -> FormatError:
    return format_error(path, line, f"a line is past the limit of {limit:,} characters")


def _too_large(path: FilePath, line: int) -> FormatError:
    limits = f"{MOST_BYTES >> 20} MiB and {MOST_LINES:,} lines"
    return format_error(path, line, f"the text is past the limit of {limits}")


def read_blocks(path: FilePath, *, verbatim: bool = False) -> Iterator[Block]:
    """The file's lines, about a megabyte at a time.

    For a file with names and very long lines, `verbatim` keeps every character.
    """
    if Path(path).stat().st_size > MOST_BYTES:
        raise _too_large(path, 1)
    try:
        # All is read first: that finds a limit many times sooner than parsing up to it.
        with _OPENERS.get(Path(path).suffix, open)(path, "rb") as stream:
            pieces = collections.deque(_pieces(path, stream, verbatim))
    except (OSError, EOFError, zlib.error) as error:
        if getattr(error, "errno", None):  # the system's error, and not the data's
            raise
        cause = f"the name ends in {Path(path).suffix}, but it cannot be decompressed"
        raise format_error(path, 1, f"{cause} ({error})") from None
    while pieces:  # each is freed once it is parsed
        yield _block(path, *pieces.popleft(), verbatim)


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
    if Path(path).suffix == ".gz":
        data = gzip.compress(data, 6, mtime=0)
    elif Path(path).suffix == ".bz2":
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

"""Which reader a file needs, when it was given to another."""

import contextlib
from collections.abc import Iterator
from pathlib import Path

from quatjax.io._colmap import is_image_line
from quatjax.io._fields import RECORD_TYPE, fields_of, trimmed
from quatjax.io._table import from_first_row
from quatjax.io._text import FilePath, FormatError, format_error, read_blocks

_G2O_STARTS = ("VERTEX_SE", "EDGE_SE", "VERTEX2", "EDGE2")


def _are_counts(fields: list[str]) -> bool:
    return all(x.isascii() and x.isdigit() and len(x) < 19 for x in fields)


def _reader_for(lines: list[str]) -> tuple[str, str] | None:
    """The format and its reader, by the first two rows."""
    first, *others = [x for line in lines if (x := list(trimmed(fields_of(line[:1000]))))]
    if RECORD_TYPE.fullmatch(first[0]) and first[0].upper().startswith(_G2O_STARTS):
        return "a pose graph", "read_g2o"
    if is_image_line(lines[0]):
        return "COLMAP's images.txt", "read_colmap"
    # Redwood's headings are three integers too, but a row of a matrix follows them.
    if len(first) == 3 and others and len(others[0]) == 4 and _are_counts(first):
        cameras, points, seen = map(int, first)
        if cameras > 0 and 0 < points <= seen and _are_counts(others[0][:2]):
            return None if int(others[0][0]) >= cameras else ("a bundle", "read_bal")
    return None


@contextlib.contextmanager
def naming_the_right_reader(path: FilePath) -> Iterator[None]:
    """Replace an error, whose advice could not help, if the file has another format."""
    try:
        yield
    except FormatError:
        found = None
        if Path(path).is_file():  # a pipe cannot be read again
            with contextlib.suppress(ValueError):
                start = next(from_first_row(path, read_blocks(path, verbatim=True))[1])
                found = _reader_for(start.lines[:20])
        if found is None:
            raise
        cause = "this is {}, and no trajectory: read it with io.{}".format(*found)
        raise format_error(path, start.first, cause) from None

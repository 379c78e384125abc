"""COLMAP's `images.txt`: for each image a line with its pose, and one with its points."""

import csv
import math
import re
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from quatjax import se3
from quatjax._api.host import Floats
from quatjax._backends.jax.host import in_float64
from quatjax.io._fields import fields_of, is_number, trimmed, with_decimal_points
from quatjax.io._table import Table, from_first_row
from quatjax.io._text import (
    MOST_LINE_LENGTH,
    BinaryDataError,
    Block,
    FilePath,
    format_error,
    read_blocks,
    too_long,
)

_NUMBERS = 9  # before the name
_BINARY = (
    "a binary model, which pycolmap reads. `colmap model_converter --output_type TXT` "
    "writes it as text"
)
_NOT_NUMERIC = re.compile(r'[^-−+0-9.eE,;"\s]')
_START = 1000  # characters of a line, which hold its first fields


class ColmapImages(NamedTuple):
    """The images of a COLMAP model, in the file's order.

    Attributes:
        ids: `(N,)`.
        names: The N file names.
        cameras: `(N,)`, the id of each image's camera.
        poses: `(N, 7)`, from the camera to the world: the inverse of what the file holds.
            A camera looks down +z, with x to the right and y down.
    """

    ids: NDArray[np.int64]
    names: list[str]
    cameras: NDArray[np.int64]
    poses: Floats


def _image_fields(line: str) -> list[str]:
    """Nine fields, and the rest as a name, which may hold spaces and punctuation."""
    line = re.sub(r"\s+#(\s.*)?$", "", line).strip()
    if whole := re.fullmatch(r'"([^"]*)"[,;]*', line):  # a spreadsheet's one cell
        line = whole[1]
    found = re.search(r"[,;]|\s(?!\s*[,;])", line)
    if found is None or found[0].isspace():
        cells = [x.strip('"') for x in line.split(None, _NUMBERS)]
    else:
        row = next(csv.reader([line], delimiter=found[0], skipinitialspace=True))
        cells = [x.strip() for x in row[:_NUMBERS]]
        cells.append(found[0].join(trimmed(row[_NUMBERS:])).strip())
    numbers = with_decimal_points([x.replace("−", "-") for x in cells[:_NUMBERS]])
    return list(trimmed([*numbers, *cells[_NUMBERS:]]))


def _has_a_quaternion(fields: Sequence[str]) -> bool:
    parts = [float(x) for x in fields[1:5] if is_number(x)]
    return len(parts) == 4 and abs(math.hypot(*parts) - 1) < 0.01


def is_image_line(line: str) -> bool:
    fields = _image_fields(line[:_START])
    return (
        len(fields) > _NUMBERS
        and fields[0].isdigit()
        and fields[8].isdigit()
        and _has_a_quaternion(fields)
        and not all(map(is_number, fields[9].replace(",", " ").split()))
    )


def _holds_points(line: str, follows_at_once: bool) -> bool:
    """Of a line after an image's. People delete empty lines, and add them."""
    start = line[:_START].partition("#")[0].replace("−", "-")
    fields = fields_of(start)
    if _has_a_quaternion(fields) or (not follows_at_once and "".join(fields[:1]).isdigit()):
        return False
    return not _NOT_NUMERIC.search(start) or len(line) > MOST_LINE_LENGTH


def _require_triples(path: FilePath, number: int, line: str) -> None:
    line = line.partition("#")[0]
    is_plain = not any(x in line for x in ',;"')
    count = len(line.split() if is_plain else trimmed(fields_of(line.replace("−", "-"))))
    if count % 3 or _NOT_NUMERIC.search(line):
        cause = f"an image's points need triples of numbers (x y id), got {count} fields"
        raise format_error(path, number, cause)


def _image_rows(path: FilePath, blocks: Iterable[Block]) -> Table:
    table, awaits_points = Table(path), False
    for first, lines in blocks:
        for number, line in enumerate(lines, first):
            if not fields_of(line.lstrip()[:_START]):
                continue
            if awaits_points and _holds_points(line, number == table.lines[-1] + 1):
                _require_triples(path, number, line)
                awaits_points = False
            elif len(line) > MOST_LINE_LENGTH:
                raise too_long(path, number, MOST_LINE_LENGTH)
            else:
                table.append(number, _image_fields(line))
                awaits_points = True
    return table


def read_colmap(path: FilePath) -> ColmapImages:
    """Read the poses and names in COLMAP's `images.txt`. The 2D points are not returned.

    `path` is the file, or the folder of the model.

    Raises:
        FormatError: If the file is broken, or is a binary model.

    Examples:
        >>> _ = Path("images.txt").write_text("7 1 0 0 0  1 2 3  1 a.jpg\\n10.5 20.5 -1")
        >>> images = qj.io.read_colmap("images.txt")
        >>> print(images.names, images.poses[:, 4:])
        ['a.jpg'] [[-1. -2. -3.]]
    """
    if Path(path).is_dir():
        text, binary = Path(path, "images.txt"), Path(path, "images.bin")
        path = binary if binary.exists() and not text.exists() else text
    try:
        table = _image_rows(path, from_first_row(path, read_blocks(path, verbatim=True))[1])
    except BinaryDataError as error:
        raise BinaryDataError(f"{error}. It may also be {_BINARY}") from None
    table.require_width(
        _NUMBERS + 1, "an image (id, qw qx qy qz, tx ty tz, camera, name) of images.txt"
    )
    ids, cameras = table.integers(0), table.integers(8, "a camera's id")
    table.require_distinct(ids, "image")
    numbers = table.floats(range(1, 8))
    poses = in_float64(se3.inverse, table.poses(numbers[:, :4], numbers[:, 4:]))
    table.require(np.isfinite(poses).all(1), lambda _: "the translation is too large")
    return ColmapImages(ids, [row[_NUMBERS] for row in table.rows], cameras, poses)

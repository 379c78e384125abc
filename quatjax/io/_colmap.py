"""COLMAP's `images.txt`: for each image a line with its pose, and one with its points."""

import itertools
from collections.abc import Iterable
from pathlib import Path
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.spatial.transform import Rotation

from quatjax._api.host import Floats
from quatjax.io._colmap_lines import (
    NUMBERS,
    START,
    has_a_worded_name,
    has_an_ending,
    holds_points,
    image_fields,
    name_in,
)
from quatjax.io._fields import fields_of
from quatjax.io._other_formats import models_in, naming_the_right_reader, refuse_colmap
from quatjax.io._sample import is_unit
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

_BINARY = (
    "a binary model, which pycolmap reads. `colmap model_converter --output_type TXT` "
    "writes it as text"
)
_NEITHER = (
    "this is neither an image, whose fields 2 to 5 are a unit quaternion, nor the points "
    "of the image above, which are triples of numbers"
)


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


def _file_in(folder: FilePath) -> Path:
    first, *others = models_in(folder) or [Path(folder, "images.txt")]
    if others:
        names = " and ".join(x.name for x in (first, *others))
        has_binary = any(".bin" in x.suffixes for x in others)
        raise format_error(
            first,
            1,
            f"the folder holds {names}, which may differ"
            f"{', and COLMAP reads the binary one' * has_binary}. To read {first.name}, "
            "pass its path in place of the folder's",
        )
    return first


def _image_rows(path: FilePath, blocks: Iterable[Block]) -> tuple[Table, list[str]]:
    """The images' fields, and their names."""
    table, awaits_points, is_due, have_endings = Table(path), False, True, False
    for first, lines in blocks:
        for number, line in enumerate(lines, first):
            if not fields_of(line.lstrip()[:START]):
                continue
            at_once = awaits_points and number == table.lines[-1] + 1
            is_points = awaits_points and holds_points(line, at_once, is_due)
            if is_points is None:
                raise format_error(path, number, _NEITHER)
            if is_points:
                have_endings |= has_an_ending(line)
            elif len(line) > MOST_LINE_LENGTH:
                raise too_long(path, number, MOST_LINE_LENGTH)
            else:
                table.append(number, image_fields(line))
                is_due = not at_once
            awaits_points = not is_points
    table.require_width(
        NUMBERS + 1, "an image (id, qw qx qy qz, tx ty tz, camera, name) of images.txt"
    )
    return table, [name_in(row[NUMBERS], have_endings) for row in table.rows]


def _images(path: FilePath) -> ColmapImages:
    preamble, blocks = from_first_row(path, read_blocks(path, verbatim=True))
    start = next(blocks)
    refuse_colmap(path, preamble, start, "read_colmap")
    table, names = _image_rows(path, itertools.chain([start], blocks))
    ids, cameras = table.integers(0), table.integers(8, "a camera's id")
    table.require_distinct(ids, "image")
    numbers = table.floats(range(1, 8))
    to_camera = table.poses(numbers[:, :4], numbers[:, 4:])
    for row in np.flatnonzero(~is_unit(numbers[:, :4])).tolist():
        if not has_a_worded_name(table.rows[row]):
            raise table.error(
                row, "this row of numbers is no image: fields 2 to 5 are no unit quaternion"
            )
    turns = to_camera[:, :4] * [1, -1, -1, -1]
    with np.errstate(over="ignore", invalid="ignore"):
        places = Rotation.from_quat(turns, scalar_first=True).apply(-to_camera[:, 4:])
    poses = np.c_[turns, places]
    table.require(np.isfinite(poses).all(1), lambda _: "the translation is too large")
    return ColmapImages(ids, names, cameras, poses)


def read_colmap(path: FilePath) -> ColmapImages:
    """Read the poses and names in COLMAP's `images.txt`. The 2D points are not returned.

    `path` is the file, or the folder of the model.

    Raises:
        FormatError: If the file is broken or is a binary model, or if the folder holds more
            than one, such as `images.txt` and `images.bin`.

    Examples:
        >>> _ = Path("images.txt").write_text("7 1 0 0 0  1 2 3  1 a.jpg\\n10.5 20.5 -1")
        >>> images = qj.io.read_colmap("images.txt")
        >>> print(images.names, images.poses[:, 4:])
        ['a.jpg'] [[-1. -2. -3.]]
    """
    path = _file_in(path) if Path(path).is_dir() else path
    try:
        with naming_the_right_reader(path, "read_colmap"):
            return _images(path)
    except BinaryDataError as error:
        if ".bin" in Path(path).suffixes:
            raise format_error(path, 1, f"this is {_BINARY}") from None
        raise BinaryDataError(f"{error}. It may also be {_BINARY}") from None

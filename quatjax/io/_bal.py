"""The text format of Bundle Adjustment in the Large (Agarwal et al. 2010)."""

import itertools
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
from scipy.spatial.transform import Rotation

from quatjax._api.arguments import Argument, checked_batch
from quatjax._api.host import Floats, require_poses, require_rows
from quatjax._api.result_types import AnyArray
from quatjax._backends.containers import known_to_jax
from quatjax.io._arrays import host_array
from quatjax.io._fields import as_one_number, trimmed
from quatjax.io._other_formats import naming_the_right_reader
from quatjax.io._table import Table, from_first_row, spelt
from quatjax.io._text import Block, FilePath, format_error, read_blocks, write_lines

_FIELDS = {
    "cameras": ("C", 7),
    "lenses": ("C", 3),
    "points": ("P", 3),
    "observations": ("M", 2),
    "pixels": ("M", 2),
}


@known_to_jax
class Bundle(NamedTuple):
    """Cameras, points, and where each camera saw some of them, in the file's own axes.

    A camera looks down −z. A point at `(x, y, z)` in its frame is seen at the pixel
    `f (1 + k1 ‖p‖² + k2 ‖p‖⁴) p`, where `p = −(x, y) / z`.

    Attributes:
        cameras: `(C, 7)` poses, from the world to the camera.
        lenses: `(C, 3)`, each `f k1 k2`.
        points: `(P, 3)`.
        observations: `(M, 2)`, each a camera's row and a point's row.
        pixels: `(M, 2)`, from the centre of the image.
    """

    cameras: AnyArray
    lenses: AnyArray
    points: AnyArray
    observations: AnyArray
    pixels: AnyArray


def _tables(path: FilePath, blocks: Iterator[Block]) -> Iterator[Table]:
    for block in blocks:
        table = Table.of(path, block)
        table.rows = list(map(trimmed, table.rows))
        if pairs := [k for k, row in enumerate(table.rows) if len(row) == 2]:
            has_points = any("." in x for row in table.rows for x in row)
            for k in pairs:
                line = block.lines[table.lines[k] - block.first]
                table.rows[k] = as_one_number(line, table.rows[k], has_points)
        yield table


def _counts(header: Table) -> list[int]:
    header.require_width(3, "the first row (cameras, points, observations)")
    counts = [int(header.integers(k, "a count")[0]) for k in range(3)]
    if min(counts) < 0:
        raise header.error(0, f"a count must be from 0 up, got {min(counts)}")
    return counts


def _observations(table: Table, counts: list[int]) -> tuple[Any, Floats]:
    table.require_width(4, "an observation (camera, point, x, y)")
    rows = np.stack([table.integers(k, "a row number") for k in (0, 1)], 1)
    outside = (rows < 0) | (rows >= counts[:2])

    def cause(k: int) -> str:
        column = int(np.argmax(outside[k]))
        kind = ("camera", "point")[column]
        return (
            f"there is no {kind} {rows[k, column]}: the first row counts {counts[column]}"
        )

    table.require(~outside.any(1), cause)
    return rows, table.floats((2, 3))


def _numbers(table: Table, room: int, before: int) -> Floats:
    """One number to a line, or whole triples of them, of which `before` have been read."""
    widths = np.fromiter(map(len, table.rows), int, len(table.rows))
    ends = np.cumsum(widths)
    is_whole = (widths == 1) | (widths % 3 == 0) & ((before + ends) % 3 == 0)
    table.require(
        is_whole,
        lambda k: (
            f"a line of cameras or points needs one number, or triples, got {widths[k]}"
        ),
    )
    table.require(
        ends <= room, lambda _: "there are more numbers than the first row counts"
    )
    cells = [(x,) for row in table.rows for x in row]
    return Table(table.path, np.repeat(table.lines, widths).tolist(), list(cells)).floats(
        (0,)
    )[:, 0]


def _bundle_in(path: FilePath) -> Bundle:
    seen, numbers, count, last = [], [], 0, 1
    tables = _tables(path, from_first_row(path, read_blocks(path))[1])
    header, first = next(tables).cut(1)
    counts = _counts(header)
    left, total, last = counts[2], 9 * counts[0] + 3 * counts[1], header.lines[0]
    for table in itertools.chain([first], tables):
        observations, rest = table.cut(left)
        seen.append(_observations(observations, counts))
        numbers.append(_numbers(rest, total - count, count))
        left, count = left - len(observations.rows), count + len(numbers[-1])
        last = max(table.lines, default=last)
    if left or count < total:
        missing = (
            f"{left} observations"
            if left
            else f"{total - count} numbers of cameras and points"
        )
        raise format_error(
            path, last, f"the file ends early: the first row counts {missing} more"
        )
    cameras, points = np.split(np.concatenate(numbers), [9 * counts[0]])
    turns, shifts, lenses = np.split(cameras.reshape(-1, 9), 3, 1)
    with np.errstate(over="ignore", invalid="ignore"):
        poses = np.c_[Rotation.from_rotvec(turns).as_quat(scalar_first=True), shifts]
    if not np.isfinite(poses).all():
        raise format_error(
            path,
            last,
            f"the rotation of camera {np.argmin(np.isfinite(poses).all(1))} is too large",
        )
    rows, pixels = map(np.concatenate, zip(*seen, strict=True))
    return Bundle(poses, lenses.copy(), points.reshape(-1, 3), rows, pixels)


def read_bal(path: FilePath) -> Bundle:
    """Read a problem of Bundle Adjustment in the Large: plain, or compressed as published.

    Raises:
        FormatError: If the file is broken.

    Examples:
        >>> _ = Path("one.txt").write_text("1 1 1\\n0 0 5 6\\n0 0 0 0 0 0 500 0 0\\n1 2 -9")
        >>> print(qj.io.read_bal("one.txt").points)
        [[ 1.  2. -9.]]
    """
    with naming_the_right_reader(path, "read_bal"):
        return _bundle_in(path)


def write_bal(path: FilePath, bundle: Bundle) -> None:
    """Write a bundle; compressed if `path` ends in `.bz2` or `.gz`.

    It reads back equal, but for the rounding and the sign of the cameras' quaternions.
    One that could not be read back raises a `ValueError`, and an old file stays whole.

    Examples:
        >>> camera, lens = qj.se3.identity(1), [[500, 0, 0]]
        >>> bundle = qj.io.Bundle(camera, lens, [[1, 2, -9]], [[0, 0]], [[5, 6]])
        >>> qj.io.write_bal("one.bz2", bundle)
        >>> print(qj.io.read_bal("one.bz2").pixels)
        [[5. 6.]]
    """
    name = "io.write_bal"
    if not isinstance(bundle, Bundle):
        raise TypeError(f"{name}: `bundle` must be a Bundle, got {type(bundle).__name__}")
    sizes: dict[str, Any] = {}
    arrays = []
    for (field, core), value in zip(_FIELDS.items(), bundle, strict=True):
        array = host_array(name, field, getattr(value, "wxyz_xyz", value))  # a `Pose` too
        checked_batch(name, field, array, Argument(core, "single"), sizes)
        if field == "observations" and array.size and array.dtype.kind not in "iub":
            raise TypeError(f"{name}: `observations` must hold integers, got {array.dtype}")
        arrays.append(np.asarray(array, np.float64))
        require_rows(name, field, np.isfinite(arrays[-1]).all(1))
    cameras, lenses, points, rows, pixels = arrays
    require_poses(name, "cameras", cameras)
    inside = ((rows >= 0) & (rows < [sizes["C"], sizes["P"]])).all(1)
    require_rows(name, "observations", inside, "rows of the cameras and the points")
    q = cameras[:, :4] / np.abs(cameras[:, :4]).max(1, keepdims=True)
    turns = Rotation.from_quat(q, scalar_first=True).as_rotvec()
    numbers = np.r_[np.c_[turns, cameras[:, 4:], lenses].ravel(), points.ravel()]
    seen = (
        f"{i} {j} {text}"
        for (i, j), text in zip(rows.astype(int).tolist(), spelt(pixels), strict=True)
    )
    write_lines(
        path, [f"{sizes['C']} {sizes['P']} {sizes['M']}", *seen, *spelt(numbers[:, None])]
    )

"""The TUM, KITTI and EuRoC trajectory formats."""

import decimal
import re
from typing import Any, Literal, NamedTuple, TypeAlias

import numpy as np
from jax import Array

from quatjax import se3
from quatjax._backends.jax_host import in_float64
from quatjax._ground.host import Floats, require_poses, require_rows
from quatjax._ground.inputs import (
    Argument,
    as_array,
    checked_batch,
    require_length,
    require_option,
)
from quatjax._maps.eigen import nearest_rotation
from quatjax._maps.predicates import is_rotation_matrix
from quatjax.io._table import Table, read_table, shown, spelt
from quatjax.io._text import FilePath, write_lines

Format: TypeAlias = Literal["tum", "kitti", "euroc"]
_FORMATS = ("tum", "kitti", "euroc")
_ASK = 'pass format="tum" (seconds, x y z w) or format="euroc" (nanoseconds, w x y z)'
_QUATERNION_COLUMN = re.compile(r"(?:q|quat|quaternion|orientation)(?:_rs)?[_.]?([wxyz])\b")
_TUM_HEADER = "# timestamp tx ty tz qx qy qz qw"
_EUROC_HEADER = (
    "#timestamp [ns],p_RS_R_x [m],p_RS_R_y [m],p_RS_R_z [m],"
    "q_RS_w [],q_RS_x [],q_RS_y [],q_RS_z []"
)


class Trajectory(NamedTuple):
    """Poses over time.

    Attributes:
        times: `(N,)` seconds, or None if the format has none. They may repeat.
        poses: `(N, 7)`.
    """

    times: Any
    poses: Any


def _format_by_header(table: Table, preamble: list[str]) -> Format | None:
    for line in reversed(preamble):
        names = re.sub(r"\[[^\[\]]*\]|\([^()]*\)|[#%,;\"]", " ", line.lower()).split()
        found = {
            k: m[1]
            for k, name in enumerate(names)
            if (m := _QUATERNION_COLUMN.search(name))
        }
        order = "".join(found.values())
        if sorted(order) != sorted("wxyz"):
            continue
        misplaced = len(names) == len(table.rows[0]) and list(found) != [4, 5, 6, 7]
        if misplaced or order not in ("xyzw", "wxyz"):
            raise table.error(
                0, f"the header has the columns in an unknown order; to overrule it {_ASK}"
            )
        return "tum" if order == "xyzw" else "euroc"
    return None


def _format_by_stamps(table: Table, by_header: Format | None) -> Format | None:
    """What the time stamps suggest; None if they could be milli- or microseconds too."""
    stamps = table.floats(0, 1)[:, 0]
    largest = np.abs(stamps).max()
    if largest >= 1e17:
        return "euroc"
    gaps = np.diff(np.unique(stamps))
    gap = np.median(gaps) if len(gaps) else np.inf
    whole = not any("." in row[0] for row in table.rows)
    if whole and by_header == "euroc" and gap >= 1e3:
        return "euroc"
    if largest < 1e11 and (not whole or gap < 1e5 or gap == np.inf):
        return "tum"
    return "euroc" if 2e6 <= gap < np.inf else None


def _recognised(table: Table, preamble: list[str]) -> Format:
    width = len(table.rows[0])
    if width < 8:
        raise table.error(
            0, f"a pose needs 8 fields (TUM), 12 (KITTI) or 8 and more (EuRoC), got {width}"
        )
    by_header = _format_by_header(table, preamble)
    if width == 12 and by_header is None and abs(table.floats(0, 1)).max() < 1e11:
        return "kitti"
    by_stamps = _format_by_stamps(table, by_header)
    stamp = shown(table.rows[0][0])
    if by_header and by_stamps != by_header:
        raise table.error(
            0, f"the header is that of {by_header}, but the stamp {stamp} is not; {_ASK}"
        )
    if by_stamps is None:
        raise table.error(0, f"the unit of the stamp {stamp} is unclear; {_ASK}")
    return by_stamps


def _poses_of_matrices(m: Array) -> tuple[Array, Array]:
    turn, shift = m[..., :3], m[..., 3]
    return se3.from_parts(nearest_rotation(turn), shift), is_rotation_matrix(turn, 0.02)


def read_trajectory(path: FilePath, format: Format | None = None) -> Trajectory:
    """Read a `"tum"`, `"kitti"` or `"euroc"` trajectory; by default, whichever it is.

    Times are in seconds, quaternions are brought to unit length, and EuRoC's columns
    after the pose are checked but not returned.

    Raises:
        FormatError: If the file is broken, or its format is unclear.

    Examples:
        >>> _ = Path("run.txt").write_text("0.5  1 2 3  0 0 0 1")
        >>> print(*qj.io.read_trajectory("run.txt"))
        [0.5] [[1. 0. 0. 0. 1. 2. 3.]]
    """
    require_option("io.read_trajectory", "format", format, (None, *_FORMATS))
    table, preamble = read_table(path, lambda _: False)
    format = format or _recognised(table, preamble)
    width = {"tum": 8, "kitti": 12, "euroc": max(8, len(table.rows[0]))}[format]
    table.require_width(width, f"a line of this {format} file")
    values = table.floats(0, width)
    if format == "kitti":
        poses, proper = in_float64(_poses_of_matrices, values.reshape(-1, 3, 4))
        table.require(proper, lambda _: "the 3×3 part of the matrix is not a rotation")
        return Trajectory(None, poses)
    if format == "tum":
        return Trajectory(
            values[:, 0].copy(), table.poses(values[:, [7, 4, 5, 6]], values[:, 1:4])
        )
    if width not in (8, 17):
        # No count of fields protects these lines from a separator inside a number.
        table.require(
            np.abs(np.hypot.reduce(values[:, 4:8], axis=1) - 1) < 0.01,
            lambda _: "fields 5 to 8 are no unit quaternion: is a separator in a number?",
        )
    # Whole nanoseconds are divided as integers, so that they are rounded only once.
    times = [
        (int(row[0]) if row[0].isdigit() and len(row[0]) < 30 else value) / 10**9
        for row, value in zip(table.rows, values[:, 0].tolist(), strict=True)
    ]
    return Trajectory(np.array(times), table.poses(values[:, 4:8], values[:, 1:4]))


def write_trajectory(
    path: FilePath, trajectory: Trajectory, format: Format = "tum"
) -> None:
    """Write a trajectory with all its digits; compressed if `path` ends in `.gz`.

    KITTI files have no times, and the other two need them. EuRoC rounds them to
    nanoseconds. Whatever fails, an old file at `path` stays whole.

    Examples:
        >>> run = qj.io.Trajectory([1403715524.92214], [[1, 0, 0, 0, 1, 2, 3]])
        >>> qj.io.write_trajectory("run.csv", run, "euroc")
        >>> print(qj.io.read_trajectory("run.csv").times[0])
        1403715524.92214
    """
    name = "io.write_trajectory"
    require_option(name, "format", format, _FORMATS)
    if not isinstance(trajectory, Trajectory):
        raise TypeError(
            f"{name}: `trajectory` must be a Trajectory, got {type(trajectory).__name__}"
        )
    sizes: dict[str, Any] = {}

    def checked(field: str, *core: int) -> Floats:
        array = np.asarray(as_array(name, field, getattr(trajectory, field)), np.float64)
        checked_batch(name, field, array, Argument(("N", *core), "single"), sizes)
        return array

    poses = checked("poses", 7)
    require_length(name, "poses", len(poses), 1)
    require_poses(name, "poses", poses)
    if format == "kitti":
        write_lines(path, spelt(in_float64(se3.to_matrix, poses)[:, :3].reshape(-1, 12)))
        return
    if trajectory.times is None:
        raise ValueError(
            f'{name}: {format} files need `times`, got None; only "kitti" has none'
        )
    times = checked("times")
    require_rows(name, "times", np.isfinite(times))
    if format == "tum":
        write_lines(
            path, [_TUM_HEADER, *spelt(np.c_[times, poses[:, [4, 5, 6, 1, 2, 3, 0]]])]
        )
        return
    stamps = (round(decimal.Decimal(repr(t)).scaleb(9)) for t in times.tolist())
    rows = zip(stamps, spelt(np.roll(poses, 3, 1)), strict=True)
    write_lines(path, [_EUROC_HEADER, *(f"{t},{row.replace(' ', ',')}" for t, row in rows)])

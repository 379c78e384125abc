"""Trajectories: the TUM, KITTI and EuRoC formats, and their kin."""

import decimal
import itertools
from typing import Any, Literal, NamedTuple, TypeAlias

import numpy as np

from quatjax._api.arguments import Argument, checked_batch, require_length, require_option
from quatjax._api.host import Floats, require_poses, require_rows
from quatjax._api.result_types import AnyArray
from quatjax._backends.containers import known_to_jax
from quatjax.io._arrays import host_array
from quatjax.io._header import UNITS
from quatjax.io._layout import TUM_HEADER, of_columns, recognised
from quatjax.io._matrices import matrices_of_poses, read_tall_matrices, starts_a_tall_matrix
from quatjax.io._other_formats import naming_the_right_reader, refuse_colmap
from quatjax.io._rows import RowReader
from quatjax.io._sample import Sample
from quatjax.io._table import from_first_row, spelt
from quatjax.io._text import Block, FilePath, read_blocks, write_lines

Format: TypeAlias = Literal["tum", "kitti", "euroc"]
_FORMATS = ("tum", "kitti", "euroc")
_EUROC_HEADER = (
    "#timestamp [ns],p_RS_R_x [m],p_RS_R_y [m],p_RS_R_z [m],"
    "q_RS_w [],q_RS_x [],q_RS_y [],q_RS_z []"
)


@known_to_jax
class Trajectory(NamedTuple):
    """Poses over time.

    Attributes:
        times: `(N,)` seconds, or None if the format has none. They may repeat.
        poses: `(N, 7)`.
    """

    times: AnyArray | None
    poses: AnyArray


def read_trajectory(
    path: FilePath,
    format: Format | None = None,
    *,
    columns: str | None = None,
    time_unit: Literal["s", "ms", "us", "ns"] | None = None,
) -> Trajectory:
    """Read a trajectory, with its times in seconds and its quaternions at unit length.

    By default a header that names the columns decides, and without one the form of the
    rows. Other columns, text among them, are passed over. 4×4 matrices may also stand on
    four lines each, with or without Redwood's three integers above.

    Args:
        path: The file.
        format: `"tum"`, `"kitti"` or `"euroc"`. It fixes the order and the unit.
        columns: In place of `format`, a string such as `"t x y z qx qy qz qw"`, in any
            order, with `_` for a column to skip. Without `t`, `times` is None.
        time_unit: That of the file's stamps. With `columns` the default is seconds.

    Raises:
        FormatError: If the file is broken, or its order or unit is unclear. Without
            `columns`, also if it is COLMAP's, which `read_colmap` reads.

    Examples:
        >>> _ = Path("run.txt").write_text("0.5  1 2 3  0 0 0 1")
        >>> print(*qj.io.read_trajectory("run.txt"))
        [0.5] [[1. 0. 0. 0. 1. 2. 3.]]
        >>> print(*qj.io.read_trajectory("run.txt", columns="_ x y z qw qx qy qz"))
        None [[0. 0. 0. 1. 1. 2. 3.]]
    """
    name = "io.read_trajectory"
    require_option(name, "format", format, (None, *_FORMATS))
    require_option(name, "time_unit", time_unit, (None, *UNITS))
    if format is not None and columns is not None:
        raise ValueError(f"{name}: pass `format` or `columns`, not both")
    unit = None if time_unit is None else UNITS[time_unit]
    given = None if columns is None else of_columns(columns).in_unit(unit)
    with naming_the_right_reader(path, "read_trajectory"):
        preamble, blocks = from_first_row(path, read_blocks(path))
        start = Block.joined(itertools.islice(blocks, 2))  # the first may be cut short
        if not given:
            refuse_colmap(path, preamble, start, "read_trajectory")
        sample = Sample(path, start)
        if starts_a_tall_matrix(path, start):
            if given or format not in (None, "kitti"):
                raise sample.error(
                    "these lines are too short for a pose; if they are 4×4 matrices, "
                    "leave out format= and columns="
                )
            return Trajectory(
                None, read_tall_matrices(path, itertools.chain([start], blocks))
            )
        layout = given or recognised(sample, preamble, format, unit)
        read = RowReader(path, layout, sample).read
        times, poses = zip(*map(read, itertools.chain([start], blocks)), strict=True)
    return Trajectory(
        np.concatenate(times) if layout.clock else None, np.concatenate(poses)
    )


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
        array = host_array(name, field, getattr(trajectory, field)).astype(np.float64)
        checked_batch(name, field, array, Argument(("N", *core), "single"), sizes)
        return array

    poses = checked("poses", 7)
    require_length(name, "poses", len(poses), 1)
    require_poses(name, "poses", poses)
    if format == "kitti":
        write_lines(path, spelt(matrices_of_poses(poses)))
        return
    if trajectory.times is None:
        raise ValueError(
            f'{name}: {format} files need `times`, got None; only "kitti" has none'
        )
    times = checked("times")
    require_rows(name, "times", np.isfinite(times))
    if format == "tum":
        write_lines(
            path, [TUM_HEADER, *spelt(np.c_[times, poses[:, [4, 5, 6, 1, 2, 3, 0]]])]
        )
        return
    stamps = (round(decimal.Decimal(repr(t)).scaleb(9)) for t in times.tolist())
    rows = zip(stamps, spelt(np.roll(poses, 3, 1)), strict=True)
    write_lines(path, [_EUROC_HEADER, *(f"{t},{row.replace(' ', ',')}" for t, row in rows)])

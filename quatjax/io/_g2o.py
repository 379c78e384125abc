"""The g2o text format, and the planar records of its forerunner, TORO."""

import collections
import dataclasses
import re
from collections.abc import Iterator, Sequence
from typing import TYPE_CHECKING, Any, Literal, TypeAlias

import numpy as np
from numpy.typing import NDArray

from quatjax._api.arguments import FLAG, require_option
from quatjax._api.host import Floats, warn
from quatjax.io._fields import shown, trimmed
from quatjax.io._other_formats import naming_the_right_reader
from quatjax.io._table import Table, at_unit_length, from_first_row, spelt
from quatjax.io._text import (
    Block,
    FilePath,
    FormatError,
    format_error,
    read_blocks,
    write_lines,
)

if TYPE_CHECKING:  # a graph needs JAX, which the other formats must not load
    from quatjax.posegraph._graph import PoseGraph

RotationError: TypeAlias = Literal["rotvec", "quaternion"]

_VERTEX, _EDGE = "VERTEX_SE3:QUAT", "EDGE_SE3:QUAT"
_TORO = {"VERTEX2": 5, "EDGE2": 12}
_WIDTHS = {_VERTEX: 9, "VERTEX_SE2": 5, _EDGE: 31, "EDGE_SE2": 12, **_TORO}
_ANY_TYPE = re.compile(r"[A-Z][\w:.-]*", re.A)
_TO_FILE = [4, 5, 6, 1, 2, 3, 0]  # x y z qx qy qz qw
_IN_PLANE = np.array([0, 1, 5])
_FROM_TORO = [0, 1, 4, 2, 5, 3]  # it lists xx xy yy θθ xθ yθ
_ROUNDING = 1e-4  # of a correlation, in a file with five digits
_FLAT = 1e-6  # how far from the plane float32's rounding may leave a pose


def _poses(table: Table, tag: str, start: int) -> Floats:
    if tag.endswith("QUAT"):
        values = table.floats(range(start, start + 7))
        return table.poses(values[:, [6, 3, 4, 5]], values[:, :3])
    x, y, heading = table.floats(range(start, start + 3)).T
    zero = np.zeros_like(x)
    return np.stack([np.cos(heading / 2), zero, zero, np.sin(heading / 2), x, y, zero], 1)


def _error_gains(function: str, rotation_error: RotationError) -> Floats:
    """Our information over the file's. A quaternion's vector part is half a small turn."""
    require_option(function, "rotation_error", rotation_error, ("rotvec", "quaternion"))
    slopes = np.repeat([1.0, 0.5 if rotation_error == "quaternion" else 1.0], 3)
    return np.outer(slopes, slopes)


def _could_be_information(upper: Floats) -> NDArray[np.bool_]:
    """Whether 3×3 matrices, by their upper entries, are semidefinite but for rounding."""
    matrices = upper[:, [[0, 1, 2], [1, 3, 4], [2, 4, 5]]]
    # As correlations, which do not depend on the units of the axes.
    roots = np.sqrt(np.abs(upper[:, [0, 3, 5]]))
    bounds = roots[:, None] * roots[..., None]
    is_bounded = np.abs(matrices) / 2 <= bounds
    scaled = matrices / np.where(is_bounded & (bounds > 0), bounds, np.inf)
    least = np.linalg.eigvalsh(scaled)[:, 0]
    return np.asarray(is_bounded.all((1, 2)) & (least > -_ROUNDING))


def _in_g2o_order(table: Table, entries: Floats) -> Floats:
    """Of `EDGE2`. Some files have g2o's order under this tag: few matrices suit both."""
    reordered = entries[:, _FROM_TORO]
    is_toro, is_g2o = _could_be_information(reordered), _could_be_information(entries)
    if not (only_g2o := is_g2o & ~is_toro).any():
        return reordered
    row = int(only_g2o.argmax())
    cause = "the information of EDGE2 is valid only in g2o's order, not in TORO's"
    if not is_g2o.all():
        raise table.error(
            row,
            f"{cause}, but that of line {table.lines[is_g2o.argmin()]} is not valid in "
            "g2o's; write EDGE_SE2 for EDGE2 on each line that has g2o's order",
        )
    warn(f"io.read_g2o: {table.path}:{table.lines[row]}: {cause}, and the file is read so")
    return entries


def _information(table: Table, tag: str, gains: Floats) -> Floats:
    axes = np.arange(6) if tag == _EDGE else _IN_PLANE
    rows, columns = (axes[k] for k in np.triu_indices(len(axes)))
    matrices = np.zeros((len(table.rows), 6, 6))
    upper = table.floats(range(_WIDTHS[tag] - len(rows), _WIDTHS[tag]))
    upper = _in_g2o_order(table, upper) if tag == "EDGE2" else upper
    matrices[:, rows, columns] = matrices[:, columns, rows] = upper
    if tag == _EDGE:
        return matrices * gains
    # As stiff out of the plane as in it. Poses in the plane never feel these.
    matrices[:, 2, 2] = np.maximum(matrices[:, 0, 0], matrices[:, 1, 1])
    matrices[:, 3, 3] = matrices[:, 4, 4] = matrices[:, 5, 5]
    return matrices


@dataclasses.dataclass
class _Skipped:
    """The records of unknown types."""

    counts: collections.Counter[str] = dataclasses.field(
        default_factory=collections.Counter
    )
    ids: set[str] = dataclasses.field(default_factory=set)
    first: tuple[int, str] | None = None
    """Its line, and its type as written."""

    def add(self, line: int, row: Sequence[str]) -> None:
        tag = row[0].upper()
        self.first = self.first or (line, row[0])
        self.counts[tag] += 1
        self.ids.update(row[1:2] if tag.startswith("VERTEX") else ())

    def __str__(self) -> str:
        return (
            ", ".join(f"{count} {tag}" for tag, count in self.counts.items()) + " records"
        )


def _unsupported(path: FilePath, line: int, tag: str, way_on: str = "") -> FormatError:
    known = ", ".join([*_WIDTHS, "FIX"])
    cause = f"the record type {shown(tag)} is not supported; known are {known}{way_on}"
    return format_error(path, line, cause)


def _by_tag(
    path: FilePath, blocks: Iterator[Block], skipped: _Skipped, skip_unknown: bool
) -> dict[str, Table]:
    """The records of each known type.

    A FIX line becomes one row for each of its ids, less those of skipped vertices.
    """
    records = {tag: Table(path) for tag in (*_WIDTHS, "FIX")}
    for block in blocks:
        table = Table.of(path, block)
        for line, row in zip(table.lines, map(trimmed, table.rows), strict=True):
            tag = row[0].upper()
            if tag == "FIX" and len(row) == 1:
                raise format_error(path, line, "FIX needs at least one id")
            if tag in records:
                for entry in [(tag, name) for name in row[1:]] if tag == "FIX" else [row]:
                    records[tag].append(line, entry)
            elif _ANY_TYPE.fullmatch(tag):
                skipped.add(line, row)
            else:
                raise _unsupported(path, line, row[0])
    # Among g2o's own records, TORO's are of another format, and skipped with the others.
    if skip_unknown and any(records[tag].rows for tag in _WIDTHS.keys() - _TORO.keys()):
        for tag in _TORO:
            for line, row in zip(records[tag].lines, records[tag].rows, strict=True):
                skipped.add(line, row)
            records[tag] = Table(path)
    for tag, width in _WIDTHS.items():
        records[tag].require_width(width, tag)
    vertices = {row[1] for tag in _WIDTHS if tag[0] == "V" for row in records[tag].rows}
    fixes, records["FIX"] = records["FIX"], Table(path)
    for line, row in zip(fixes.lines, fixes.rows, strict=True):
        if row[1] in vertices or row[1] not in skipped.ids:
            records["FIX"].append(line, row)
    return records


def _in_file_order(parts: list[tuple[Table, list[Any]]]) -> tuple[Table, list[Any]]:
    """Merge the line numbers and the arrays of several record types."""
    lines = np.array([line for table, _ in parts for line in table.lines], int)
    order = np.argsort(lines)
    columns = zip(*(arrays for _, arrays in parts), strict=True)
    return Table(parts[0][0].path, lines[order].tolist()), [
        np.concatenate(c)[order] for c in columns
    ]


def _rows_of(
    ids: NDArray[np.int64], wanted: NDArray[np.int64], table: Table
) -> NDArray[np.int64]:
    known = np.isin(wanted, ids)
    table.require(
        known.all(1), lambda k: f"the file has no vertex {wanted[k][~known[k]][0]}"
    )
    order = np.argsort(ids)
    return order[np.searchsorted(ids, wanted, sorter=order)].astype(np.int64)


def _graph_of(records: dict[str, Table], gains: Floats) -> "PoseGraph":
    from quatjax.posegraph._graph import PoseGraph

    vertex_lines, (ids, poses) = _in_file_order(
        [
            (t, [t.integers(1), _poses(t, tag, 2)])
            for tag, t in records.items()
            if tag[0] == "V"
        ]
    )
    edge_lines, (first, second, measurements, information) = _in_file_order(
        [
            (t, [*map(t.integers, (1, 2)), _poses(t, tag, 3), _information(t, tag, gains)])
            for tag, t in records.items()
            if tag[0] == "E"
        ]
    )
    ends = np.stack([first, second], 1)
    vertex_lines.require_distinct(ids, "vertex")
    if not len(ids):
        ids = np.unique(ends)
        poses = np.tile(np.eye(7)[0], (len(ids), 1))
    edges = _rows_of(ids, ends, edge_lines)
    fixed = np.zeros(len(ids), bool)
    fixed[_rows_of(ids, records["FIX"].integers(1)[:, None], records["FIX"])] = True
    return PoseGraph(ids, poses, edges, measurements, information, fixed)


def _graph_in(path: FilePath, gains: Floats, skip_unknown: bool) -> "PoseGraph":
    skipped = _Skipped()
    try:
        records = _by_tag(
            path, from_first_row(path, read_blocks(path))[1], skipped, skip_unknown
        )
        graph = _graph_of(records, gains)
        if not len(graph.ids):
            raise format_error(path, 1, f"the file has no poses, only {skipped}")
    except FormatError:
        if skip_unknown or not skipped.first:
            raise
        raise _unsupported(path, *skipped.first) from None  # and skipping would not help
    if skipped.first and not skip_unknown:
        raise _unsupported(path, *skipped.first, "; skip_unknown=True passes over it")
    if skipped.first:
        warn(f"io.read_g2o: {path}: skipped {skipped}")
    return graph


def read_g2o(
    path: FilePath, *, skip_unknown: bool = False, rotation_error: RotationError = "rotvec"
) -> "PoseGraph":
    """Read `VERTEX_SE3:QUAT`, `EDGE_SE3:QUAT`, `VERTEX_SE2`, `EDGE_SE2` and `FIX` records.

    TORO's `VERTEX2` and `EDGE2` are read too. Quaternions are brought to unit length, and
    planar records become poses in the plane z = 0. A file with no vertices gets the ids of
    its edges, rising, at the identity.

    Args:
        path: The file.
        skip_unknown: Pass over records of other types, such as landmarks, with one
            warning that counts them.
        rotation_error: What the information of 3D edges weighs: the `"rotvec"`, as GTSAM
            reads it, or the vector part of the `"quaternion"`, as the g2o program does.

    Raises:
        FormatError: If the file is broken, or has a record of another type.

    Examples:
        >>> _ = Path("pair.g2o").write_text("EDGE_SE2 7 9  1 0 0  1 0 0 1 0 1")
        >>> graph = qj.io.read_g2o("pair.g2o")
        >>> print(graph.ids, graph.edges)
        [7 9] [[0 1]]
    """
    require_option("io.read_g2o", "skip_unknown", skip_unknown, FLAG)
    gains = _error_gains("io.read_g2o", rotation_error)
    with naming_the_right_reader(path, "read_g2o"):
        return _graph_in(path, gains, skip_unknown)


def _in_the_plane(field: str, poses: Floats) -> Floats:
    """x, y and the heading, from −π to π."""
    reach = max(1, np.abs(poses[:, 4:6]).max(initial=0))
    is_flat = (np.abs(poses[:, [1, 2, 6]]) <= _FLAT * np.array([1, 1, reach])).all(1)
    if not is_flat.all():
        raise ValueError(
            f"io.write_g2o: with planar=True `{field}` must lie in the plane z = 0, got "
            f"{poses[is_flat.argmin()].tolist()} in row {is_flat.argmin()}"
        )
    w, z = poses[:, 0], poses[:, 3]
    return np.stack([*poses[:, 4:6].T, 2 * np.arctan2(np.where(w < 0, -z, z), abs(w))], 1)


def write_g2o(
    path: FilePath,
    graph: "PoseGraph",
    *,
    rotation_error: RotationError = "rotvec",
    planar: bool = False,
) -> None:
    """Write a graph so that it reads back equal; compressed if `path` ends in `.gz`.

    Quaternions are written at unit length, which the g2o program expects. Ids that it
    cannot hold give a warning. A graph that could not be read back raises a `ValueError`.
    Whatever fails, an old file at `path` stays whole.

    Args:
        path: The file.
        graph: The graph.
        rotation_error: As for `read_g2o`.
        planar: Write `VERTEX_SE2` and `EDGE_SE2`, for a graph in the plane z = 0.

    Examples:
        >>> _ = Path("pair.g2o").write_text("VERTEX_SE2 7  1 2 0")
        >>> qj.io.write_g2o("pair.g2o", qj.io.read_g2o("pair.g2o"))
        >>> print(Path("pair.g2o").read_text())
        VERTEX_SE3:QUAT 7 1.0 2.0 0.0 0.0 0.0 0.0 1.0
    """
    from quatjax.posegraph._graph import checked_graph, require_finite

    graph = checked_graph("io.write_g2o", graph)
    require_option("io.write_g2o", "planar", planar, FLAG)
    gains = _error_gains("io.write_g2o", rotation_error)
    with np.errstate(over="ignore"):
        information = np.asarray(graph.information, np.float64) / (1 if planar else gains)
    require_finite("io.write_g2o", dataclasses.replace(graph, information=information))
    ids = np.asarray(graph.ids)
    if not 0 < len(np.unique(ids)) == len(ids) or int(ids.max()) >= 2**63:
        raise ValueError(
            "io.write_g2o: `ids` must be one or more distinct 64-bit signed integers"
        )

    def as_written(field: str) -> Floats:
        unit = at_unit_length(np.asarray(getattr(graph, field), np.float64))
        return _in_the_plane(field, unit) if planar else unit[:, _TO_FILE]

    poses, measurements = as_written("poses"), as_written("measurements")
    if not 0 <= ids.min() <= int(ids.max()) < 2**31:
        warn(
            "io.write_g2o: the g2o program needs ids from 0 to 2,147,483,647, got "
            f"{ids.min()} to {ids.max()}. quatjax reads the file; for g2o, renumber them."
        )
    axes = _IN_PLANE if planar else np.arange(6)
    rows, columns = (axes[k] for k in np.triu_indices(len(axes)))
    upper, lower = information[:, rows, columns], information[:, columns, rows]
    symmetric = np.where(upper == lower, upper, upper / 2 + lower / 2)
    vertices = zip(ids.tolist(), spelt(poses), strict=True)
    numbers = np.concatenate([measurements, symmetric], 1)
    edges = zip(ids[graph.edges].tolist(), spelt(numbers), strict=True)
    vertex, edge = ("VERTEX_SE2", "EDGE_SE2") if planar else (_VERTEX, _EDGE)
    write_lines(
        path,
        [
            *(f"{vertex} {name} {text}" for name, text in vertices),
            *(f"FIX {name}" for name in ids[np.asarray(graph.fixed, bool)].tolist()),
            *(f"{edge} {i} {j} {text}" for (i, j), text in edges),
        ],
    )

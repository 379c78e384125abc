"""The g2o text format."""

import collections
import contextlib
import dataclasses
import re
from collections.abc import Iterator
from typing import Any, Literal, TypeAlias

import numpy as np
from numpy.typing import NDArray

from quatjax._ground.host import Floats, warn
from quatjax._ground.inputs import FLAG, require_option
from quatjax.io._fields import shown, trimmed
from quatjax.io._table import Table, from_first_row, spelt
from quatjax.io._text import Block, FilePath, format_error, read_blocks, write_lines
from quatjax.posegraph._graph import PoseGraph, checked_graph, require_finite

RotationError: TypeAlias = Literal["rotvec", "quaternion"]

_VERTEX, _EDGE = "VERTEX_SE3:QUAT", "EDGE_SE3:QUAT"
_WIDTHS = {_VERTEX: 9, "VERTEX_SE2": 5, _EDGE: 31, "EDGE_SE2": 12}
_ANY_TYPE = re.compile(r"[A-Z][\w:.-]*", re.A)
_TO_FILE = [4, 5, 6, 1, 2, 3, 0]  # x y z qx qy qz qw
_IN_PLANE = np.array([0, 1, 5])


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


def _information(table: Table, tag: str, gains: Floats) -> Floats:
    axes = np.arange(6) if tag == _EDGE else _IN_PLANE
    rows, columns = (axes[k] for k in np.triu_indices(len(axes)))
    matrices = np.zeros((len(table.rows), 6, 6))
    upper = table.floats(range(_WIDTHS[tag] - len(rows), _WIDTHS[tag]))
    matrices[:, rows, columns] = matrices[:, columns, rows] = upper
    if tag == _EDGE:
        return matrices * gains
    # As stiff out of the plane as in it. Poses in the plane never feel these.
    matrices[:, 2, 2] = np.maximum(matrices[:, 0, 0], matrices[:, 1, 1])
    matrices[:, 3, 3] = matrices[:, 4, 4] = matrices[:, 5, 5]
    return matrices


def _by_tag(
    path: FilePath, blocks: Iterator[Block], skip_unknown: bool
) -> tuple[dict[str, Table], collections.Counter[str]]:
    """The records of each known type, and the count of each other type.

    A FIX line becomes one row for each of its ids, less those of skipped vertices.
    """
    records = {tag: Table(path) for tag in (*_WIDTHS, "FIX")}
    skipped: collections.Counter[str] = collections.Counter()
    skipped_ids: set[str] = set()
    for block in blocks:
        table = Table.of(path, block)
        for line, row in zip(table.lines, map(trimmed, table.rows), strict=True):
            tag = row[0].upper()
            if tag == "FIX" and len(row) == 1:
                raise format_error(path, line, "FIX needs at least one id")
            if tag in records:
                for entry in [(tag, name) for name in row[1:]] if tag == "FIX" else [row]:
                    records[tag].append(line, entry)
            elif skip_unknown and _ANY_TYPE.fullmatch(tag):
                skipped[tag] += 1
                skipped_ids.update(row[1:2] if tag.startswith("VERTEX") else ())
            else:
                way_on = "; skip_unknown=True passes over it" * bool(
                    _ANY_TYPE.fullmatch(tag)
                )
                cause = f"the record type {shown(row[0])} is not supported"
                raise format_error(
                    path, line, f"{cause}; known are {', '.join(records)}{way_on}"
                )
    for tag, width in _WIDTHS.items():
        records[tag].require_width(width, tag)
    skipped_ids -= {row[1] for tag in (_VERTEX, "VERTEX_SE2") for row in records[tag].rows}
    fixes, records["FIX"] = records["FIX"], Table(path)
    for line, row in zip(fixes.lines, fixes.rows, strict=True):
        if row[1] not in skipped_ids:
            records["FIX"].append(line, row)
    return records, skipped


def _counted(skipped: collections.Counter[str]) -> str:
    return ", ".join(f"{count} {tag}" for tag, count in skipped.items()) + " records"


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


def read_g2o(
    path: FilePath, *, skip_unknown: bool = False, rotation_error: RotationError = "rotvec"
) -> PoseGraph:
    """Read `VERTEX_SE3:QUAT`, `EDGE_SE3:QUAT`, `VERTEX_SE2`, `EDGE_SE2` and `FIX` records.

    Quaternions are brought to unit length, and planar records become poses in the plane
    z = 0. A file with no vertices gets the ids of its edges, rising, at the identity.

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
    with contextlib.closing(read_blocks(path)) as blocks:
        records, skipped = _by_tag(path, from_first_row(path, blocks)[1], skip_unknown)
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
    is_new = np.zeros(len(ids), bool)
    is_new[np.unique(ids, return_index=True)[1]] = True
    vertex_lines.require(is_new, lambda k: f"vertex {ids[k]} is defined twice")
    if not len(ids):
        ids = np.unique(ends)
        poses = np.tile(np.eye(7)[0], (len(ids), 1))
    edges = _rows_of(ids, ends, edge_lines)
    fixed = np.zeros(len(ids), bool)
    fixed[_rows_of(ids, records["FIX"].integers(1)[:, None], records["FIX"])] = True
    if not len(ids):
        raise format_error(path, 1, f"the file has no poses, only {_counted(skipped)}")
    if skipped:
        warn(f"io.read_g2o: {path}: skipped {_counted(skipped)}")
    return PoseGraph(ids, poses, edges, measurements, information, fixed)


def write_g2o(
    path: FilePath, graph: PoseGraph, *, rotation_error: RotationError = "rotvec"
) -> None:
    """Write a graph so that it reads back equal; compressed if `path` ends in `.gz`.

    `rotation_error` is as for `read_g2o`. A graph that could not be read back raises a
    `ValueError`. Whatever fails, an old file at `path` stays whole.

    Examples:
        >>> _ = Path("pair.g2o").write_text("VERTEX_SE2 7  1 2 0")
        >>> qj.io.write_g2o("pair.g2o", qj.io.read_g2o("pair.g2o"))
        >>> print(Path("pair.g2o").read_text())
        VERTEX_SE3:QUAT 7 1.0 2.0 0.0 0.0 0.0 0.0 1.0
    """
    graph = checked_graph("io.write_g2o", graph)
    with np.errstate(over="ignore"):
        information = np.asarray(graph.information, np.float64) / _error_gains(
            "io.write_g2o", rotation_error
        )
    require_finite("io.write_g2o", dataclasses.replace(graph, information=information))
    ids = np.asarray(graph.ids)
    if not 0 < len(np.unique(ids)) == len(ids) or int(ids.max()) >= 2**63:
        raise ValueError(
            "io.write_g2o: `ids` must be one or more distinct 64-bit signed integers"
        )
    poses, measurements = (
        np.asarray(x, np.float64) for x in (graph.poses, graph.measurements)
    )
    rows, columns = np.triu_indices(6)
    upper, lower = information[:, rows, columns], information[:, columns, rows]
    symmetric = np.where(upper == lower, upper, upper / 2 + lower / 2)
    vertices = zip(ids.tolist(), spelt(poses[:, _TO_FILE]), strict=True)
    numbers = np.concatenate([measurements[:, _TO_FILE], symmetric], 1)
    edges = zip(ids[graph.edges].tolist(), spelt(numbers), strict=True)
    write_lines(
        path,
        [
            *(f"{_VERTEX} {name} {text}" for name, text in vertices),
            *(f"FIX {name}" for name in ids[np.asarray(graph.fixed, bool)].tolist()),
            *(f"{_EDGE} {i} {j} {text}" for (i, j), text in edges),
        ],
    )

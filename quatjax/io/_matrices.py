"""Poses that a file holds as matrices: on one line each, or on four."""

from collections.abc import Iterable

import numpy as np
from jax import Array

from quatjax import se3
from quatjax._api.host import Floats
from quatjax._backends.jax.host import in_float64
from quatjax._geometry.so3.eigen import nearest_rotation
from quatjax._geometry.so3.predicates import is_rotation_matrix
from quatjax.io._fields import is_number, trimmed
from quatjax.io._table import Table
from quatjax.io._text import Block, FilePath, format_error

_HEADING = "a matrix's heading, as in the first row,"


def _nearest_poses(m: Array) -> tuple[Array, Array]:
    turn, shift = m[..., :3], m[..., 3]
    return se3.from_parts(nearest_rotation(turn), shift), is_rotation_matrix(turn, 0.02)


def poses_of_matrices(numbers: Floats, starts: Table, ends: Table) -> Floats:
    """From rows of 12 or 16 numbers, and the lines on which each starts and ends."""
    ends.require(
        (np.abs(numbers[:, 12:] - [0, 0, 0, 1][: numbers.shape[1] - 12]) < 0.01).all(1),
        lambda _: "the matrix does not end in 0 0 0 1: is it transposed?",
    )
    poses, proper = in_float64(_nearest_poses, numbers[:, :12].reshape(-1, 3, 4))
    starts.require(proper, lambda _: "the 3×3 part of the matrix is not a rotation")
    result: Floats = poses
    return result


def starts_a_tall_matrix(path: FilePath, block: Block) -> bool:
    """Whether it begins with four numbers, or with three whole ones and then four."""
    first, *others = map(trimmed, Table.of(path, Block(1, block.lines[:100])).rows)
    is_heading = len(first) == 3 and all(is_number(x) and float(x) % 1 == 0 for x in first)
    return len(others[0] if is_heading and others else first) == 4


def read_tall_matrices(path: FilePath, blocks: Iterable[Block]) -> Floats:
    """4×4 matrices on four lines each. Redwood's files have three integers above each."""
    found, pending, period = [], Table(path), 0
    for block in blocks:
        table = Table.of(path, block)
        pending.lines += table.lines
        pending.rows += map(trimmed, table.rows)
        period = period or (5 if len(pending.rows[0]) == 3 else 4)
        _require_widths(pending, period)
        whole, pending = pending.cut(len(pending.rows) // period * period)
        if whole.rows:
            found.append(_poses(whole, period))
    if pending.rows:
        count = len(pending.rows) - (period - 4)
        cause = f"the file ends early: a matrix needs 4 lines, got {count}"
        raise format_error(path, pending.lines[-1], cause)
    return np.concatenate(found)


def _require_widths(table: Table, period: int) -> None:
    widths = np.fromiter(map(len, table.rows), int, len(table.rows))
    is_heading = np.arange(len(widths)) % period < period - 4
    table.require(
        widths == 4 - is_heading,
        lambda k: (
            f"{_HEADING if is_heading[k] else 'a line of a 4×4 matrix'} needs "
            f"{4 - is_heading[k]} fields, got {widths[k]}"
        ),
    )


def _poses(table: Table, period: int) -> Floats:
    *headings, first, second, third, last = (
        Table(table.path, table.lines[k::period], table.rows[k::period])
        for k in range(period)
    )
    for heading in headings:
        for column in range(3):
            heading.integers(column, "a field of a matrix's heading")
    rows = [x.floats(range(4)) for x in (first, second, third, last)]
    return poses_of_matrices(np.concatenate(rows, 1), first, last)

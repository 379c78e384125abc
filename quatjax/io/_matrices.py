"""Poses that a file holds as matrices: on one line each, or on four."""

from collections.abc import Iterable

import numpy as np
from scipy.spatial.transform import Rotation

from quatjax._api.host import Floats
from quatjax.io._fields import is_number, trimmed
from quatjax.io._table import Table, at_unit_length
from quatjax.io._text import Block, FilePath, format_error

_HEADING = "a matrix's heading, as in the first row,"


def _nearest_rotations(m: Floats) -> Floats:
    """Of matrices near one. Each step of Newton and Schulz squares the distance."""
    for _ in range(4):
        m = m + (np.eye(3) - m @ m.mT) @ m / 2
    return Rotation.from_matrix(m).as_quat(canonical=True, scalar_first=True)


def matrices_of_poses(poses: Floats) -> Floats:
    """Rows of 12 numbers."""
    turns = Rotation.from_quat(at_unit_length(poses)[:, :4], scalar_first=True)
    return np.concatenate([turns.as_matrix(), poses[:, 4:, None]], 2).reshape(-1, 12)


def poses_of_matrices(numbers: Floats, starts: Table, ends: Table) -> Floats:
    """From rows of 12 or 16 numbers, and the lines on which each starts and ends."""
    ends.require(
        (np.abs(numbers[:, 12:] - [0, 0, 0, 1][: numbers.shape[1] - 12]) < 0.01).all(1),
        lambda _: "the matrix does not end in 0 0 0 1: is it transposed?",
    )
    matrices = numbers[:, :12].reshape(-1, 3, 4)
    m = matrices[..., :3]
    with np.errstate(over="ignore", invalid="ignore"):
        proper = (np.abs(m @ m.mT - np.eye(3)) <= 0.02).all((1, 2)) & (np.linalg.det(m) > 0)
    starts.require(proper, lambda _: "the 3×3 part of the matrix is not a rotation")
    return np.concatenate([_nearest_rotations(m), matrices[..., 3]], 1)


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

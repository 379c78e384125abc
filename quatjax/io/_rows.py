"""From the blocks of a trajectory to its times and poses."""

import itertools
from typing import Any, TypeAlias

import numpy as np
from jax import Array

from quatjax import se3
from quatjax._backends.jax_host import in_float64
from quatjax._ground.host import Floats
from quatjax._maps.eigen import nearest_rotation
from quatjax._maps.predicates import is_rotation_matrix
from quatjax.io._fields import is_number, trimmed
from quatjax.io._layout import Layout, misplaced_quaternion
from quatjax.io._sample import Sample, is_unit
from quatjax.io._table import Table
from quatjax.io._text import Block, FilePath

Parsed: TypeAlias = tuple[Table, dict[int, Floats], dict[int, list[str]]]
"""The rows' line numbers; the numbers by column; the text of stamps not in seconds."""


def _poses_of_matrices(m: Array) -> tuple[Array, Array]:
    turn, shift = m[..., :3], m[..., 3]
    return se3.from_parts(nearest_rotation(turn), shift), is_rotation_matrix(turn, 0.02)


def _seconds(stamps: list[str], unit: int) -> Floats:
    """The point is moved in the text, so that a time is rounded only once."""
    if "e" not in "".join(stamps).lower():
        values = (float(f"{stamp}e-{unit}") for stamp in stamps)
    else:
        parts = (stamp.lower().partition("e") for stamp in stamps)
        values = (float(f"{x}e{float(k or 0) - unit:.0f}") for x, _, k in parts)
    return np.fromiter(values, np.float64, len(stamps))


class RowReader:
    """It holds each row to the width of the first, up to any text after the pose."""

    def __init__(self, path: FilePath, layout: Layout, sample: Sample) -> None:
        self.path, self.layout = path, layout
        self.needed = layout.columns[-1] + 1
        rest = sample.first[self.needed :] if len(layout.pose) == 7 else ()
        self.width = self.needed + len(list(itertools.takewhile(is_number, rest)))
        self.ends_in_text = self.width < self.needed + len(rest)
        self.checks_length = sample.width != layout.known_width
        self._sample = sample

    def _fits(self, row: Any) -> bool:
        count = len(trimmed(row))
        if count <= self.width:
            return self.needed <= count and self.width <= len(row)
        # Cells that are empty or text in the first row may hold anything in others.
        is_label = self.ends_in_text and not is_number(row[self.width])
        return is_label or len(row) == len(self._sample.cells)

    def _carefully(self, block: Block) -> Parsed:
        """Any form of line, and an error that names the first bad one."""
        table, columns = Table.of(self.path, block), self.layout.columns
        table.require(
            np.fromiter(map(self._fits, table.rows), bool, len(table.rows)),
            lambda k: (
                f"a line of this {self.layout.name} needs {self.width} fields, "
                f"got {len(trimmed(table.rows[k]))}"
            ),
        )
        values = dict(zip(columns, table.floats(columns).T, strict=True))
        stamps = {
            k: [row[k] for row in table.rows] for k, unit in self.layout.clock if unit
        }
        return table, values, stamps

    def _quickly(self, block: Block) -> Parsed | None:
        """The same by NumPy's parser, if every line is a plain and sound row."""
        text, separator = "\n".join(block.lines), "," if self._sample.is_csv else None
        if not text.isascii() or any(mark in text for mark in ('"', "#", "%", "//", ";")):
            return None
        if self._sample.width < self.width or not text.strip():
            return None
        if not separator and "," in text:
            return None
        kinds: list[Any] = ["S1"] * len(self._sample.cells)
        for column in self.layout.columns:
            kinds[column] = np.float64
        try:
            rows = np.loadtxt(
                block.lines,
                [(str(k), kind) for k, kind in enumerate(kinds)],
                None,
                separator,
                ndmin=1,
            )
        except ValueError:
            return None
        values = {k: rows[str(k)] for k in self.layout.columns}
        if not all(np.isfinite(x).all() for x in values.values()):
            return None
        kept = [k for k, line in enumerate(block.lines) if line and not line.isspace()]
        stamps = {
            column: [
                block.lines[k].split(separator, column + 1)[column].strip() for k in kept
            ]
            for column, unit in self.layout.clock
            if unit
        }
        return Table(self.path, [block.first + k for k in kept]), values, stamps

    def read(self, block: Block) -> tuple[Floats, Floats]:
        table, values, stamps = self._quickly(block) or self._carefully(block)
        parts = [
            _seconds(stamps[column], unit) if unit else values[column]
            for column, unit in self.layout.clock
        ]
        times = sum(parts[1:], parts[0].copy()) if parts else np.empty(0)
        numbers = np.stack([values[column] for column in self.layout.pose], 1)
        return times, self._poses(table, numbers)

    def _poses(self, table: Table, numbers: Floats) -> Floats:
        if numbers.shape[1] == 7:
            if self.checks_length:
                # No count of fields protects these lines from a separator in a number.
                cause = misplaced_quaternion(self.layout.pose[:4])
                table.require(
                    is_unit(numbers[:, :4]) | ~numbers[:, :4].any(1), lambda _: cause
                )
            return table.poses(numbers[:, :4], numbers[:, 4:])
        table.require(
            (np.abs(numbers[:, 12:] - [0, 0, 0, 1][: numbers.shape[1] - 12]) < 0.01).all(1),
            lambda _: "the matrix does not end in 0 0 0 1: is it transposed?",
        )
        poses, proper = in_float64(_poses_of_matrices, numbers[:, :12].reshape(-1, 3, 4))
        table.require(proper, lambda _: "the 3×3 part of the matrix is not a rotation")
        result: Floats = poses
        return result

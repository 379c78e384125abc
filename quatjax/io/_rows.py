"""From the blocks of a trajectory to its times and poses."""

import itertools
from typing import Any, TypeAlias

import numpy as np

from quatjax._api.host import Floats
from quatjax.io._fields import is_number, trimmed
from quatjax.io._layout import Layout, misplaced_quaternion
from quatjax.io._matrices import poses_of_matrices
from quatjax.io._sample import Sample, is_unit
from quatjax.io._table import Table
from quatjax.io._text import Block, FilePath

Parsed: TypeAlias = tuple[Table, dict[int, Floats]]
"""The rows' line numbers, and the numbers by column, with the stamps in seconds."""

_STAMP_LENGTH = 32  # characters; Unix nanoseconds with six decimals have 26
_MARKS = '"#%;'


def _seconds(stamps: list[bytes], unit: int) -> Floats:
    """The point is moved in the text, so that a time is rounded only once."""
    if b"e" not in b"".join(stamps).lower():
        exponent = b"e-%d" % unit
        texts = [stamp + exponent for stamp in stamps]
    else:
        parts = (stamp.lower().partition(b"e") for stamp in stamps)
        # An exponent of hundreds of digits is infinite as a float, and has no digits then.
        shifted = ((x, min(max(float(k or 0) - unit, -1e9), 1e9)) for x, _, k in parts)
        texts = [b"%be%.0f" % pair for pair in shifted]
    return np.fromiter(map(float, texts), np.float64, len(stamps))


def _is_plain(text: str) -> bool:
    # One character is searched for many times faster than two.
    has_comment = "/" in text and "//" in text
    return text.isascii() and not has_comment and not any(x in text for x in _MARKS)


class RowReader:
    """It holds each row to the width of the first, up to any text after the pose."""

    def __init__(self, path: FilePath, layout: Layout, sample: Sample) -> None:
        self.path, self.layout = path, layout
        self.needed = layout.columns[-1] + 1
        rest = sample.first[self.needed :] if len(layout.pose) == 7 else ()
        self.width = self.needed + len(list(itertools.takewhile(is_number, rest)))
        self.checks_length = sample.width != layout.known_width
        self._sample = sample
        self._units = {column: unit for column, unit in layout.clock if unit}

    def _fits(self, row: Any) -> bool:
        count = len(trimmed(row))
        if count < self.needed:
            return False
        # Cells that are empty or text in the first row may hold anything in others.
        if count <= self.width <= len(row) or len(row) == len(self._sample.cells):
            return True
        # Text shows where the numbers end. Another count of them may be a shifted pose.
        ends = (self.needed, self.width) if len(self.layout.pose) == 7 else ()
        return any(end < count and not is_number(row[end]) for end in ends)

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
        for column, unit in self._units.items():
            values[column] = _seconds([row[column].encode() for row in table.rows], unit)
        return table, values

    def _quickly(self, block: Block) -> Parsed | None:
        """The same by NumPy's parser, if every line is a plain and sound row."""
        text, separator = "\n".join(block.lines), "," if self._sample.is_csv else None
        if not _is_plain(text) or (not separator and "," in text):
            return None
        if self._sample.width < self.width or not text or text.isspace():
            return None
        kinds: list[Any] = ["S1"] * len(self._sample.cells)
        for column in self.layout.columns:
            kinds[column] = f"S{_STAMP_LENGTH}" if column in self._units else np.float64
        dtype = [(str(k), kind) for k, kind in enumerate(kinds)]
        try:
            rows = np.loadtxt(block.lines, dtype, None, separator, ndmin=1)
            values = {k: rows[str(k)] for k in self.layout.columns}
            for column, unit in self._units.items():
                stamps = values[column].tolist()
                is_cut = np.strings.str_len(values[column]).max() == _STAMP_LENGTH
                # Python's float takes more than a file may hold, and exponents are rare.
                if is_cut or b"".join(stamps).translate(None, b"0123456789.+- "):
                    return None
                values[column] = _seconds(stamps, unit)
        except ValueError:
            return None
        if not all(np.isfinite(x).all() for x in values.values()):
            return None
        numbers = range(block.first, block.first + len(block.lines))
        if len(rows) < len(block.lines):
            kept = [k for k, x in zip(numbers, block.lines, strict=True) if x.strip()]
            return Table(self.path, kept), values
        return Table(self.path, list(numbers)), values

    def read(self, block: Block) -> tuple[Floats, Floats]:
        table, values = self._quickly(block) or self._carefully(block)
        parts = [values[column] for column, _ in self.layout.clock]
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
        return poses_of_matrices(numbers, table, table)

"""From fields to numbers, with errors that name the line."""

import contextlib
import dataclasses
import decimal
import itertools
import math
from collections.abc import Callable, Iterator, Sequence

import numpy as np
from numpy.typing import NDArray

from quatjax._api.host import Floats
from quatjax.io._fields import RECORD_TYPE, fields_of, is_number, shown
from quatjax.io._text import Block, FilePath, FormatError, format_error

SEPARATOR_HINT = "is a separator in a number?"
_MOST_HEADINGS = 2  # a title, and the names of the columns
_MOST_PREAMBLE = 200  # lines kept, for the names are near the data


@dataclasses.dataclass
class Table:
    """Rows of fields, with their line numbers."""

    path: FilePath
    lines: list[int] = dataclasses.field(default_factory=list)
    rows: list[Sequence[str]] = dataclasses.field(default_factory=list)

    @classmethod
    def of(cls, path: FilePath, block: Block) -> "Table":
        table = cls(path)
        for number, line in enumerate(block.lines, block.first):
            if line and (fields := fields_of(line)):
                table.append(number, tuple(fields))  # which the collector need not walk
        return table

    def append(self, line: int, row: Sequence[str]) -> None:
        self.lines.append(line)
        self.rows.append(row)

    def cut(self, count: int) -> tuple["Table", "Table"]:
        parts = slice(count), slice(count, None)
        first, rest = (Table(self.path, self.lines[x], self.rows[x]) for x in parts)
        return first, rest

    def error(self, row: int, cause: str) -> FormatError:
        return format_error(self.path, self.lines[row], cause)

    def require(
        self, good: NDArray[np.bool_] | np.bool_, cause: Callable[[int], str]
    ) -> None:
        if not good.all():
            row = int(np.argmin(good))
            raise self.error(row, cause(row))

    def require_width(self, width: int, what: str) -> None:
        widths = np.fromiter(map(len, self.rows), int, len(self.rows))
        self.require(
            widths == width, lambda k: f"{what} needs {width} fields, got {widths[k]}"
        )

    def require_distinct(self, ids: NDArray[np.int64], what: str) -> None:
        is_new = np.zeros(len(ids), bool)
        is_new[np.unique(ids, return_index=True)[1]] = True
        self.require(is_new, lambda k: f"{what} {ids[k]} is defined twice")

    def floats(self, columns: Sequence[int]) -> Floats:
        """The finite numbers in these columns."""
        fields = [row[column] for row in self.rows for column in columns]
        joined = "".join(fields)
        # Python's float also takes underscores and other scripts' digits.
        if joined.isascii() and "_" not in joined:
            with contextlib.suppress(ValueError):
                values = np.fromiter(map(float, fields), np.float64, len(fields))
                if np.isfinite(values).all():
                    return values.reshape(len(self.rows), len(columns))
        k = next(
            k
            for k, x in enumerate(fields)
            if not (is_number(x) and math.isfinite(float(x)))
        )
        row, place = divmod(k, len(columns))
        cause = (
            f"field {columns[place] + 1} must be a finite number, got {shown(fields[k])}"
        )
        raise self.error(row, cause + (f": {SEPARATOR_HINT}" if "," in fields[k] else ""))

    def integers(self, column: int, what: str = "an id") -> NDArray[np.int64]:
        """Exact 64-bit integers, also when they are written as `1.0` or `1e3`."""

        def exact(row: int, field: str) -> int:
            if is_number(field) and abs(float(field)) < 1e19:
                with contextlib.suppress(decimal.InvalidOperation):
                    value = decimal.Decimal(field)
                    if value == value.to_integral_value() and -(2**63) <= value < 2**63:
                        return int(value)
            raise self.error(
                row, f"{what} must be a 64-bit signed integer, got {shown(field)}"
            )

        fields = [row[column] for row in self.rows]
        joined = "".join(fields)
        if joined.isascii() and joined.isdigit() and all(0 < len(x) <= 18 for x in fields):
            return np.fromiter(map(int, fields), np.int64, len(fields))
        return np.array([exact(k, field) for k, field in enumerate(fields)], np.int64)

    def poses(self, q: Floats, translations: Floats) -> Floats:
        self.require(np.asarray(q.any(1)), lambda _: "the quaternion is zero")
        return at_unit_length(np.concatenate([q, translations], 1))


def at_unit_length(poses: Floats) -> Floats:
    """Quaternions that are unit already keep every bit."""
    q = poses[:, :4]
    size = np.abs(q).max(1, keepdims=True)
    scaled = q / size
    length = np.linalg.norm(scaled, axis=1, keepdims=True)
    is_unit = np.abs(np.minimum(size, 2) * length - 1) < 2e-15
    return np.concatenate([np.where(is_unit, q, scaled / length), poses[:, 4:]], 1)


def _is_heading(fields: list[str]) -> bool:
    """A damaged row still has its numbers, and so has one with many words beside a pose."""
    if RECORD_TYPE.fullmatch(fields[0]):
        return False
    words = [word for field in fields for word in field.split()]
    numbers = sum(map(is_number, words))
    return numbers < min(7, len(words)) and (numbers <= 2 or 3 * numbers <= len(words))


def from_first_row(
    path: FilePath, blocks: Iterator[Block]
) -> tuple[list[str], Iterator[Block]]:
    """The comments and headings above the data, and the blocks from its first row on."""
    preamble: list[str] = []
    headings = 0
    for first, lines in blocks:
        for k, line in enumerate(lines):
            if fields := line and fields_of(line):
                if headings == _MOST_HEADINGS or not _is_heading(fields):
                    return preamble, itertools.chain([Block(first + k, lines[k:])], blocks)
                headings += 1
            if line:
                preamble = [*preamble[-_MOST_PREAMBLE:], line]
    raise format_error(path, 1, "the file is empty: it has no rows of data")


def spelt(rows: Floats) -> Iterator[str]:
    """Each row with the shortest digits that read back exactly."""
    return (" ".join(map(repr, row)) for row in rows.tolist())

"""From lines to fields and numbers, with errors that name the line."""

import contextlib
import dataclasses
import decimal
import itertools
import math
import re
from collections.abc import Callable, Iterator

import numpy as np
from numpy.typing import NDArray

from quatjax._ground.host import Floats
from quatjax.io._text import FilePath, FormatError, format_error, read_lines

_NUMBER = re.compile(r"[+-]?((\d+(\.\d*)?|\.\d+)(e[+-]?\d+)?|nan|inf(inity)?)", re.I | re.A)
_PUNCTUATION = re.compile(r"""[,;"#%/]""")
_MOST_HEADINGS = 2  # a title, and the names of the columns


def is_number(field: str) -> bool:
    return _NUMBER.fullmatch(field) is not None


def shown(field: str) -> str:
    return ascii(field if len(field) <= 40 else field[:40] + "...")


def _fields(line: str) -> list[str]:
    if not _PUNCTUATION.search(line):
        return line.split()
    line = line.replace('"', " ").partition("#")[0].strip()
    if line.startswith(("%", "//")):
        return []
    if ";" in line:  # as spreadsheets write it where the comma is the decimal sign
        line = line.replace(",", ".")
    line = line.replace(";", ",")
    cells = (
        [cell.split() or [""] for cell in line.split(",")]
        if len(line.split()) > 1
        else [line.split(",")]
    )
    fields = list(itertools.chain.from_iterable(cells))
    while fields and not fields[-1]:
        fields.pop()
    return fields


def _is_prose(fields: list[str]) -> bool:
    """Whether a line is a heading. A damaged row still has its numbers, and is not."""
    numbers = sum(map(is_number, fields))
    return numbers < len(fields) and (numbers <= 2 or 3 * numbers <= len(fields))


@dataclasses.dataclass
class Table:
    """Rows of fields, with their line numbers."""

    path: FilePath
    lines: list[int] = dataclasses.field(default_factory=list)
    rows: list[tuple[str, ...]] = dataclasses.field(default_factory=list)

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

    def floats(self, start: int, stop: int) -> Floats:
        """The finite numbers in these columns."""
        fields = list(itertools.chain.from_iterable(row[start:stop] for row in self.rows))
        joined = "".join(fields)
        # Python's float also takes underscores and other scripts' digits.
        if joined.isascii() and "_" not in joined:
            with contextlib.suppress(ValueError):
                values = np.fromiter(map(float, fields), np.float64, len(fields))
                if np.isfinite(values).all():
                    return values.reshape(len(self.rows), stop - start)
        k = next(
            k
            for k, x in enumerate(fields)
            if not (is_number(x) and math.isfinite(float(x)))
        )
        row, column = divmod(k, stop - start)
        cause = (
            f"field {start + column + 1} must be a finite number, got {shown(fields[k])}"
        )
        raise self.error(row, cause)

    def integers(self, column: int) -> NDArray[np.int64]:
        """Exact 64-bit integers, also when they are written as `1.0` or `1e3`."""

        def exact(row: int, field: str) -> int:
            if is_number(field) and abs(float(field)) < 1e19:
                with contextlib.suppress(decimal.InvalidOperation):
                    value = decimal.Decimal(field)
                    if value == value.to_integral_value() and -(2**63) <= value < 2**63:
                        return int(value)
            raise self.error(
                row, f"an id must be a 64-bit signed integer, got {shown(field)}"
            )

        fields = [row[column] for row in self.rows]
        joined = "".join(fields)
        if joined.isascii() and joined.isdigit() and all(0 < len(x) <= 18 for x in fields):
            return np.fromiter(map(int, fields), np.int64, len(fields))
        return np.array([exact(k, field) for k, field in enumerate(fields)], np.int64)

    def poses(self, q: Floats, translations: Floats) -> Floats:
        """Poses with unit quaternions. Those that are unit already keep every bit."""
        size = np.abs(q).max(1, keepdims=True)
        self.require(size[:, 0] > 0, lambda _: "the quaternion is zero")
        scaled = q / size
        length = np.linalg.norm(scaled, axis=1, keepdims=True)
        is_unit = np.abs(np.minimum(size, 2) * length - 1) < 2e-15
        return np.concatenate([np.where(is_unit, q, scaled / length), translations], 1)


def read_table(
    path: FilePath, is_record: Callable[[list[str]], bool]
) -> tuple[Table, list[str]]:
    """The rows of a file, and the comments and headings above them."""
    table, lines, headings = Table(path), read_lines(path), 0
    for number, line in enumerate(lines, 1):
        if not (fields := _fields(line)):
            continue
        if (
            not table.rows
            and headings < _MOST_HEADINGS
            and not is_record(fields)
            and _is_prose(fields)
        ):
            headings += 1
            continue
        table.lines.append(number)
        table.rows.append(tuple(fields))  # which the garbage collector need not walk
    if not table.rows:
        raise format_error(path, 1, "the file is empty: it has no rows of data")
    return table, lines[: table.lines[0] - 1]


def spelt(rows: Floats) -> Iterator[str]:
    """Each row with the shortest digits that read back exactly."""
    return (" ".join(map(repr, row)) for row in rows.tolist())

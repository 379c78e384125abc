"""The first rows of a trajectory, and what their numbers show."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from quatjax._api.host import Floats
from quatjax.io._fields import is_csv, is_number, trimmed
from quatjax.io._table import Table
from quatjax.io._text import Block, FilePath, FormatError

_LINES = 1000  # enough for a median step, and quick to parse in Python


class Stamps(NamedTuple):
    written: list[str]
    largest: float
    gap: float
    """The usual step; infinite if there is one time only."""

    @property
    def are_whole(self) -> bool:
        return not any("." in stamp for stamp in self.written)


def is_unit(q: Floats) -> NDArray[np.bool_]:
    unit: NDArray[np.bool_] = np.abs(np.linalg.norm(np.clip(q, -2, 2), axis=1) - 1) < 0.01
    return unit


class Sample:
    """A field that is no number is NaN here. Refusing it is left to the reader."""

    def __init__(self, path: FilePath, block: Block) -> None:
        self._table = Table.of(path, Block(block.first, block.lines[:_LINES]))
        self.cells = self._table.rows[0]
        self.first = trimmed(self.cells)
        self.width = len(self.first)
        self.is_csv = is_csv(block.lines[0])
        self._rows = [x for x in self._table.rows if len(x) >= min(self.width, 8)]
        self.values = np.full((len(self._rows), self.width), np.nan)
        for k, row in enumerate(self._rows):
            numbers = [float(x) if is_number(x) else np.nan for x in row[: self.width]]
            self.values[k, : len(numbers)] = numbers
        self.values[np.abs(self.values) > 1e100] = np.nan

    def error(self, cause: str) -> FormatError:
        return self._table.error(0, cause)

    def holds_quaternion(self, columns: Sequence[int]) -> bool:
        if max(columns) >= self.width:
            return False
        return bool(is_unit(self.values[:, columns]).mean() >= 0.5)

    def holds_matrix(self, start: int, columns: int = 4) -> bool:
        """Whether a matrix of three rows from `start` has a scaled orthogonal block."""
        if start + 3 * columns > self.width:
            return False
        m = self.values[:, start : start + 3 * columns].reshape(-1, 3, columns)[..., :3]
        gram = m @ m.swapaxes(1, 2)
        size = gram[:, :1, :1]
        fits = (np.abs(gram - size * np.eye(3)) < 0.05 * size).all((1, 2))
        return bool(fits.mean() >= 0.5)

    def matrix_start(self) -> int | None:
        """The column of a 3×4 matrix that stands where a pose with a quaternion would."""
        return next(filter(self.holds_matrix, range(4)), None)

    def holds_covariance(self, start: int) -> bool:
        """Whether nine columns from `start` are a positive definite 3×3 matrix."""
        m = self.values[-1, start : start + 9].reshape(3, 3)
        return bool((m == m.T).all() and np.linalg.eigvalsh(m)[0] > 1e-9 * m.trace() > 0)

    def stamps(self, column: int) -> Stamps:
        values = self.values[:, column]
        values = np.unique(values[np.isfinite(values)])
        return Stamps(
            [stamp for row in self._rows for stamp in row[column : column + 1]],
            float(np.abs(values).max(initial=0)),
            float(np.median(np.diff(values))) if len(values) > 1 else math.inf,
        )

"""Which columns hold what. An option decides, then a header, then a dialect."""

import itertools
import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from quatjax.io._dialects import (
    MOST_SECONDS,
    NANOSECONDS,
    SECONDS,
    STATE_WIDTH,
    clock_of,
    dialect_of,
)
from quatjax.io._fields import is_number, shown, trimmed
from quatjax.io._header import (
    Header,
    header_of,
    names_a_count,
    names_in,
    numbered_order,
    unit_in,
)
from quatjax.io._sample import Sample, Stamps
from quatjax.io._table import SEPARATOR_HINT

TUM_HEADER = "# timestamp tx ty tz qx qy qz qw"
ASK_COLUMNS = 'name the columns with columns=, such as "_ x y z qx qy qz qw"'
_ASK_FORMAT = (
    'pass format="tum" (seconds, x y z w) or format="euroc" (nanoseconds, w x y z), '
    'or columns="t x y z qx qy qz qw" in your order; time_unit= changes the unit'
)
_POSE_NAMES = ("qw", "qx", "qy", "qz", "x", "y", "z")
_STANDARD = {"xyzw": (7, 4, 5, 6, 1, 2, 3), "wxyz": (4, 5, 6, 7, 1, 2, 3)}
_MOST_ENTRY = 1.02  # of a rotation matrix, with the rounding that a file may have
_MOST_COUNT = 1e9  # larger ids are Unix time
_LONGEST_STEP = (
    1e3  # seconds between rows, beyond which a header's nanoseconds are believed
)


class Layout(NamedTuple):
    name: str
    pose: tuple[int, ...]
    """The columns of `w x y z tx ty tz`, or of a 3×4 or 4×4 matrix."""
    clock: Sequence[tuple[int, int | None]]
    """The columns whose sum is the time, each with its unit from `_header.UNITS`."""
    known_width: int
    """In rows of another width, the quaternion must prove its place by its length."""

    @property
    def columns(self) -> list[int]:
        return sorted({*self.pose, *(column for column, _ in self.clock)})

    def in_unit(self, unit: int | None) -> "Layout":
        if unit is None or len(self.clock) != 1:
            return self
        return self._replace(clock=[(self.clock[0][0], unit)])


def of_columns(columns: str) -> Layout:
    message = (
        "io.read_trajectory: `columns` must be a string that names x y z qx qy qz qw once "
        f"each, with t and any _ among them, got {columns!r}"
    )
    if not isinstance(columns, str):
        raise TypeError(message)
    aliases = {"tx": "x", "ty": "y", "tz": "z", "time": "t", "timestamp": "t"}
    names = [aliases.get(x, x) for x in columns.lower().replace(",", " ").split()]
    used = sorted(name for name in names if name != "_")
    if used not in (sorted(_POSE_NAMES), sorted(("t", *_POSE_NAMES))):
        raise ValueError(message)
    clock = [(names.index("t"), SECONDS)] if "t" in names else []
    return Layout("file", tuple(map(names.index, _POSE_NAMES)), clock, len(names))


def _standard(sample: Sample, order: str, unit: int) -> Layout:
    width = STATE_WIDTH if order == "wxyz" and sample.width == STATE_WIDTH else 8
    name = "tum file" if order == "xyzw" else "euroc file"
    return Layout(name, _STANDARD[order], [(0, unit)], width)


def _as_matrices(sample: Sample) -> Layout | None:
    """KITTI's layout, and its kin with a stamp before it or a last row behind it."""
    start = sample.width % 4
    if sample.width in (12, 13, 16, 17) and sample.holds_matrix(start):
        pose = tuple(range(start, sample.width))
        return Layout("kitti file", pose, [(0, None)] * start, sample.width)
    return None


def _stray_matrix(sample: Sample) -> str | None:
    """Where the rows hold a matrix, a part of which could pass for a unit quaternion."""
    if (start := sample.matrix_start()) is not None:
        return f"fields {start + 1} to {start + 12} are a 3×4 matrix"
    if sample.width in (9, 10) and sample.holds_matrix(sample.width - 9, 3):
        return "the last nine are a 3×3 matrix, with no translation"
    return None


def _of_matrices(sample: Sample) -> Layout | None:
    layout = _as_matrices(sample)
    if layout is None and (matrix := _stray_matrix(sample)):
        raise sample.error(
            f"a line of a KITTI file needs 12 fields, got {sample.width}: {matrix}. Only a "
            "stamp may stand before a 3×4 matrix, and only 0 0 0 1 after it"
        )
    return layout


def _of_format(format: str, sample: Sample) -> Layout:
    if format == "kitti":
        return _of_matrices(sample) or Layout("kitti file", tuple(range(12)), (), 12)
    if matrix := _stray_matrix(sample):
        raise sample.error(
            f"a line of this {format} file needs 8 fields, got {sample.width}: {matrix}"
        )
    if format == "euroc":
        return _standard(sample, "wxyz", NANOSECONDS)
    return _standard(sample, "xyzw", SECONDS)


def _if_columns_can_help(sample: Sample, lead: str) -> str:
    """A pose takes seven numbers. If there are no more, four must be a quaternion."""
    numeric = np.flatnonzero(np.isfinite(sample.values[0])).tolist()
    has_quaternion = len(numeric) > 7 or any(
        map(sample.holds_quaternion, itertools.combinations(numeric, 4))
    )
    return lead + ASK_COLUMNS if len(numeric) >= 7 and has_quaternion else ""


def _stamps(sample: Sample, column: int) -> Stamps:
    stamps = sample.stamps(column)
    if not any(map(is_number, stamps.written)):
        stamp = stamps.written[0]
        hint, lead = (f"; {SEPARATOR_HINT}", " If not, ") if "," in stamp else ("", "; ")
        raise sample.error(
            f"field {column + 1} must be a finite number, got {shown(stamp)}{hint}"
            + _if_columns_can_help(sample, lead)
        )
    return stamps


def _unit_by_size(sample: Sample, column: int, named_order: str | None) -> int:
    """Seconds or nanoseconds. Stamps that could be in a unit between are refused."""
    stamps = _stamps(sample, column)
    if clock := clock_of(stamps, named_order):
        return clock.unit
    raise sample.error(
        f"the unit of the stamp {shown(stamps.written[0])} is unclear; pass time_unit= as "
        f'"s", "ms", "us" or "ns", with format= or columns= if no header names the columns'
    )


def _by_rows(sample: Sample, hint: str | None, time_unit: int | None) -> Layout:
    width = sample.width
    if width < 8:
        raise sample.error(
            f"a pose needs 8 fields (TUM), 12 (KITTI) or 8 and more (EuRoC), got {width}"
            + _if_columns_can_help(sample, "; for another layout, ")
        )
    if matrices := _of_matrices(sample):
        return matrices
    stamps, is_standard = _stamps(sample, 0), sample.holds_quaternion(range(4, 8))
    counts_up = stamps.gap < math.inf and (np.diff(sample.values[:, 0]) > 0).all()
    is_timed = is_standard and (stamps.largest > _MOST_ENTRY or counts_up)
    if width == 12 and stamps.largest < MOST_SECONDS and not is_timed:
        return _of_format("kitti", sample)  # a damaged one
    if not is_standard:
        starts = [k for k in range(width) if sample.holds_quaternion(range(k, k + 4))]
        if starts or (
            width not in (8, STATE_WIDTH) and np.isfinite(sample.values[0, :8]).all()
        ):
            raise sample.error(misplaced_quaternion(range(4, 8)))
    unit = _unit_by_size(sample, 0, None) if time_unit is None else time_unit
    dialect = dialect_of(sample, unit)
    order = dialect.order if dialect else None
    if order is None or hint not in (None, order):
        raise sample.error(
            "the quaternion's order is unclear, for programs write such rows both as "
            f"x y z w and as w x y z; {_ASK_FORMAT}"
        )
    return _standard(sample, order, unit)


def misplaced_quaternion(columns: Sequence[int]) -> str:
    fields = sorted(column + 1 for column in columns)
    which = f"{fields[0]} to {fields[3]}" if fields[3] - fields[0] == 3 else str(fields)
    return f"fields {which} are no unit quaternion: {SEPARATOR_HINT} If not, {ASK_COLUMNS}"


def _only(
    candidates: list[tuple[int, ...]], *tests: Callable[[tuple[int, ...]], bool]
) -> tuple[int, ...]:
    """The one candidate that is left by as many of the tests as it takes, or nothing."""
    for test in tests:
        candidates = list(filter(test, candidates)) or candidates
    return candidates[0] if len(candidates) == 1 else ()


def _by_header(header: Header, sample: Sample) -> Layout | None:
    q = _only(header.quaternions, sample.holds_quaternion, lambda q: min(q) == 4)
    if not q:
        return None
    position = _only(
        [x for x in header.positions if not set(x) & set(q)],
        lambda x: min(q) - max(x) == 1 or min(x) - max(q) == 1,
        lambda x: max(x) < min(q),
    )
    if not position and sorted(q) == [4, 5, 6, 7]:
        position = 1, 2, 3
    pose = *q, *position
    clock = [(k, unit) for k, unit in header.clock if k not in pose]
    if not position or max(*pose, *dict(clock)) >= sample.width:
        return None
    if not clock and sorted(pose) == list(range(1, 8)) and is_number(sample.first[0]):
        stamps = sample.stamps(0)
        are_counts = stamps.are_whole and stamps.largest < _MOST_COUNT
        if not (are_counts and names_a_count(header.names[0])):
            clock = [(0, unit_in(header.names[0]))]
    if "q_RS_w" in header.names[q[0]] and clock and sample.stamps(clock[0][0]).are_whole:
        clock = [
            (k, NANOSECONDS if unit is None else unit) for k, unit in clock
        ]  # EuRoC's own
    count = len(trimmed(header.names))
    if sample.width <= count <= len(sample.cells) or sample.width == 8:
        return Layout("file", pose, clock, sample.width)
    return Layout("file", pose, clock, 0) if sample.holds_quaternion(q) else None


def _named(header: Header, sample: Sample) -> Layout:
    """By the names as they stand or, if a sentence leads up to them, by the last ones."""
    start = header.clock[0][0] if header.clock else max(min(header.quaternions[0]) - 4, 0)
    for candidate in (header, header_of(header.names[start:])):
        if layout := _by_header(candidate, sample):
            return layout
    raise sample.error(
        f"the header's names do not single out one pose in these {sample.width} fields: "
        f"{SEPARATOR_HINT}{_if_columns_can_help(sample, ' If not, ')}"
    )


def _unit_of(layout: Layout, sample: Sample, preamble: list[str]) -> int:
    """That of a lone column of stamps, which must bear out a unit that the header names."""
    column, unit = layout.clock[0]
    stamps = _stamps(sample, column)
    if preamble == [TUM_HEADER] and all(
        is_number(stamp) and stamp == repr(float(stamp)) for stamp in stamps.written
    ):
        return SECONDS  # `write_trajectory` made this file
    if unit is None:
        order = "wxyz" if layout.pose[0] < layout.pose[1] else "xyzw"
        return _unit_by_size(sample, column, order if len(layout.pose) == 7 else None)
    has_fractions = (sample.values[:, column] % 1 > 0).any()
    are_seconds = (
        has_fractions
        and stamps.largest < MOST_SECONDS
        and not _LONGEST_STEP <= stamps.gap < math.inf
    )
    if (unit == NANOSECONDS and are_seconds) or (
        unit < NANOSECONDS and stamps.largest >= MOST_SECONDS * 10**unit
    ):
        raise sample.error(
            f"the stamp {shown(stamps.written[0])} is not in the unit that the header "
            f"names; {_ASK_FORMAT}"
        )
    return unit


def recognised(
    sample: Sample, preamble: list[str], format: str | None, time_unit: int | None
) -> Layout:
    lines = [] if format else [names_in(line) for line in reversed(preamble)]
    header = next((x for x in map(header_of, lines) if x.quaternions), None)
    if format:
        layout = _of_format(format, sample)
    elif header:
        layout = _named(header, sample)
    else:
        layout = _by_rows(
            sample, next(filter(None, map(numbered_order, lines)), None), time_unit
        )
    if (
        time_unit is None
        and len(layout.clock) == 1
        and (header or layout.clock[0][1] is None)
    ):
        time_unit = _unit_of(layout, sample, preamble)
    return layout.in_unit(time_unit)

"""How programs write the rows of a trajectory, for files that do not say.

`docs/files.md` has both tables in words. In each, the first row that fits decides.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from quatjax.io._header import UNITS
from quatjax.io._sample import Sample, Stamps

SECONDS, NANOSECONDS = UNITS["s"], UNITS["ns"]

MOST_SECONDS = 1e11  # Unix time in the year 5138; in milliseconds, it passed this in 1973
_LEAST_UNIX_NANOSECONDS = 1e17  # 1973
_UNIX_MILLISECONDS, _UNIX_MICROSECONDS = (9e11, 3e12), (9e14, 3e15)  # 1998 to 2065
# Steps between rows. As microseconds they would be 2 s and 0.5 s, which is slow for poses.
_STEP_OF_500_HZ, _STEP_OF_2_KHZ = 2e6, 5e5
_STEP_OF_A_DAY = 1e5  # in seconds; whole stamps so far apart are in a finer unit
# EuRoC follows the pose with a velocity and two biases, and VINS with a velocity.
STATE_WIDTH, _VELOCITY_WIDTH = 17, 11


class Clock(NamedTuple):
    name: str
    unit: int
    fits: Callable[[Stamps, str | None], bool]
    """Of the stamps, and of the quaternion's order if a header names that."""


def _is_like_euroc(stamps: Stamps, order: str | None) -> bool:
    is_unix = (a < stamps.largest < b for a, b in (_UNIX_MILLISECONDS, _UNIX_MICROSECONDS))
    is_slow = min(stamps.gap, stamps.largest) >= _STEP_OF_2_KHZ
    return stamps.are_whole and order == "wxyz" and is_slow and not any(is_unix)


def _has_steps_of_nanoseconds(stamps: Stamps, order: str | None) -> bool:
    could_be_seconds = (
        bool(order) and not stamps.are_whole and stamps.largest < MOST_SECONDS
    )
    return _STEP_OF_500_HZ <= stamps.gap < math.inf and not could_be_seconds


def _are_seconds(stamps: Stamps, _order: str | None) -> bool:
    are_far_apart = stamps.are_whole and _STEP_OF_A_DAY <= stamps.gap < math.inf
    return stamps.largest < MOST_SECONDS and not are_far_apart


CLOCKS = (
    Clock(
        "Unix nanoseconds", NANOSECONDS, lambda x, _: x.largest >= _LEAST_UNIX_NANOSECONDS
    ),
    Clock("EuRoC's nanoseconds, from any start", NANOSECONDS, _is_like_euroc),
    Clock("other nanoseconds, from any start", NANOSECONDS, _has_steps_of_nanoseconds),
    Clock("seconds", SECONDS, _are_seconds),
)


class Rows(NamedTuple):
    """What tells one program's rows from another's."""

    has_state: bool
    has_covariance: bool
    has_velocity: bool
    has_commas: bool
    has_whole_stamps: bool
    has_decimal_stamps: bool
    """With a point, and no exponent: stamps with exponents could be anyone's."""

    @classmethod
    def of(cls, sample: Sample) -> "Rows":
        numbers = sample.width if np.isfinite(sample.values[0]).all() else None
        stamps = sample.stamps(0)
        return cls(
            numbers == STATE_WIDTH,
            numbers == STATE_WIDTH and sample.holds_covariance(8),
            numbers == _VELOCITY_WIDTH,
            sample.is_csv,
            stamps.are_whole,
            not stamps.are_whole and "e" not in "".join(stamps.written).lower(),
        )


class Dialect(NamedTuple):
    name: str
    unit: int
    order: str | None
    """None if programs write such rows in both orders."""
    fits: Callable[[Rows], bool]


DIALECTS = (
    Dialect("TUM with a covariance", SECONDS, "xyzw", lambda x: x.has_covariance),
    Dialect("a whole state, in seconds", SECONDS, None, lambda x: x.has_state),
    Dialect("VINS, in seconds", SECONDS, None, lambda x: x.has_velocity and x.has_commas),
    Dialect("TUM, OpenVINS", SECONDS, "xyzw", lambda _: True),
    Dialect("EuRoC's ground truth", NANOSECONDS, "wxyz", lambda x: x.has_state),
    Dialect(
        "EuRoC, VINS",
        NANOSECONDS,
        "wxyz",
        lambda x: x.has_whole_stamps + x.has_commas + x.has_velocity >= 2,
    ),
    Dialect(
        "ORB-SLAM3",
        NANOSECONDS,
        "xyzw",
        lambda x: x.has_decimal_stamps and not (x.has_commas or x.has_velocity),
    ),
)


def clock_of(stamps: Stamps, named_order: str | None) -> Clock | None:
    """None for stamps that could be milliseconds or microseconds."""
    return next((x for x in CLOCKS if x.fits(stamps, named_order)), None)


def dialect_of(sample: Sample, unit: int) -> Dialect | None:
    rows = Rows.of(sample)
    return next((x for x in DIALECTS if x.unit == unit and x.fits(rows)), None)

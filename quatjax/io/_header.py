"""What a trajectory's header says about its columns."""

import collections
import re
from typing import NamedTuple

UNITS = {"s": 0, "ms": 3, "us": 6, "ns": 9}
"""A stamp is in seconds over ten to this power."""

_UNIT_WORDS = {
    word: digits
    for digits, words in {
        0: "s sec secs second seconds",
        3: "ms msec msecs millis millisec milliseconds",
        6: "us µs μs usec usecs micros microsec microseconds",
        9: "ns nsec nsecs nanos nanosec nanoseconds",
    }.items()
    for word in words.split()
}
_TIME = re.compile(r"t|ts|.*time|.*stamps?|times")
_COUNT = re.compile(r"(frame|image|pose|node)?(id|idx|index)|seq|frame|image")
_POSITION = re.compile(r"[ptr]?|pos|position|pose|trans|translation|loc|location|origin")
_RATE = re.compile(r"v|vel|velocity|linear|angular|acc|accel|std|sigma|var|cov|err|error")
_BRACKETED = re.compile(r"\[[^\[\]]*\]|\([^()]*\)")
_SPACED_NAME = re.compile(r"(?:[^\s\[(]|\s*\[[^\]]*\]|\s*\([^)]*\))+")
_NUMBERED = re.compile(r"(?:q|quat|quaternion)[_.\[(]?([0-4])[\])]?", re.I)
_ALIASES = {"qr": "qw", "qs": "qw", "qi": "qx", "qj": "qy", "qk": "qz"}
_COMPASS = {"east": "x", "easting": "x", "north": "y", "northing": "y", "up": "z"}


class Header(NamedTuple):
    """Column numbers. A header may name a quaternion, and no position or time."""

    names: list[str]
    quaternions: list[tuple[int, ...]]
    """The sets of columns that could be `w x y z`."""
    positions: list[tuple[int, ...]]
    clock: list[tuple[int, int | None]]
    """The columns whose sum is the time, each with its unit if that is named."""


def names_in(line: str) -> list[str]:
    line = re.sub(r"^\s*(#+|%+|//+)", "", line.replace('"', ""))
    line = re.sub(r"^[^,;\[(]*[:=]\s", "", line)  # "Format: ..."
    line = _BRACKETED.sub(lambda found: re.sub("[,;]", " ", found[0]), line)
    for separator in ";,":
        if line.count(separator) >= 6:
            return [name.strip() for name in line.split(separator)]
    if line.strip().count("\t") >= 6:
        return [name.strip() for name in line.split("\t") if name.strip()]
    return [name.strip() for name in _SPACED_NAME.findall(re.sub("[,;]", " ", line))]


def _words(name: str) -> list[str]:
    return re.findall(r"[^\W_]+", re.sub("(?<=[a-z])(?=[A-Z][a-z])", " ", name).lower())


def _stem_and_axis(name: str) -> tuple[tuple[str, ...], str]:
    """`p_RS_x [m]` is the x of the vector `p rs`."""
    name = re.sub(r"[\[(]([wxyz])[\])]", r"_\1", name)
    words = [_ALIASES.get(x, x) for x in _words(_BRACKETED.sub("", name))]
    if len(words) > 1 and words[-1] in ("m", "cm", "mm"):
        words.pop()
    if len(words) == 1 and words[0] in _COMPASS:
        return ("pos",), _COMPASS[words[0]]
    if words and words[-1][-1] in "wxyz":
        return tuple(filter(None, (*words[:-1], words[-1][:-1]))), words[-1][-1]
    for k, word in enumerate(words):
        if word[-1] in "wxyz" and (len(word) <= 2 or word[:-1] in ("pos", "quat")):
            return tuple(filter(None, (*words[:k], word[:-1], *words[k + 1 :]))), word[-1]
    return (), ""


def _vectors(names: list[str], axes: str) -> list[tuple[tuple[str, ...], tuple[int, ...]]]:
    """The stem and the columns of each vector with these axes."""
    parts = [_stem_and_axis(name) for name in names]
    if (("q",), "x") in parts and (("q",), "w") not in parts:
        parts = [(("q",), "w") if part == ((), "w") else part for part in parts]
    by_stem = collections.defaultdict(list)
    for column, (stem, axis) in enumerate(parts):
        if axis:
            by_stem[stem].append((axis, column))
    found = []
    for stem, entries in by_stem.items():
        # Under one stem, as in `x y z x y z w`, a vector's columns come together.
        for start in range(len(entries) - len(axes) + 1):
            columns = dict(entries[start : start + len(axes)])
            in_order = len(entries) == len(axes) or "".join(columns) in (axes, "xyzw")
            if sorted(columns) == list(axes) and in_order:
                found.append((stem, tuple(columns[axis] for axis in axes)))
    return found


def _is_position(stem: tuple[str, ...]) -> bool:
    words = stem or ("",)
    return any(map(_POSITION.fullmatch, words)) and not any(map(_RATE.fullmatch, words))


def unit_in(name: str) -> int | None:
    return next((_UNIT_WORDS[x] for x in reversed(_words(name)) if x in _UNIT_WORDS), None)


def names_a_count(name: str) -> bool:
    """Such as `frame_id`, or the empty name of pandas's index."""
    return not name or (any(map(_COUNT.fullmatch, _words(name))) and unit_in(name) is None)


def _is_time(name: str) -> bool:
    words = _words(_BRACKETED.sub("", name))
    if any(_TIME.fullmatch(word) for word in words):
        return not _stem_and_axis(name)[1]
    return len(words) == 1 and words[0] in _UNIT_WORDS and words[0] != "s"


def _clock(names: list[str]) -> list[tuple[int, int | None]]:
    found = [(k, unit_in(name)) for k, name in enumerate(names) if _is_time(name)]
    # ROS lists the time of a message's arrival before that of its pose.
    found = [x for x in found if "header" in _words(names[x[0]])] or found
    if len(found) > 1 and found[0][1] == 0 and found[1][1]:
        first, second = (_words(names[k]) for k, _ in found[:2])
        if first[:-1] == second[:-1] and first[-1] != "s":  # `sec`, `nsec`
            return found[:2]
    return found[:1]


def header_of(names: list[str]) -> Header:
    quaternions = [columns for _, columns in _vectors(names, "wxyz")]
    positions = [columns for stem, columns in _vectors(names, "xyz") if _is_position(stem)]
    return Header(names, quaternions, positions, _clock(names))


def numbered_order(names: list[str]) -> str | None:
    """The order that `q0 … q3` or `q1 … q4` suggests. Programs differ, so it is a hint."""
    digits = "".join(found[1] for name in names if (found := _NUMBERED.fullmatch(name)))
    return {"0123": "wxyz", "4123": "wxyz", "1234": "xyzw", "1230": "xyzw"}.get(digits)

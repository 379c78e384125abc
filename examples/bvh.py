"""A reader of motion captures in the Biovision Hierarchy format."""

import math
import re
import warnings
from typing import NamedTuple

import numpy as np

import quatjax as qj

from common import read_lines

CHANNELS = [axis + kind for kind in ("position", "rotation") for axis in "xyz"]


class Capture(NamedTuple):
    """An end site counts as a joint that never turns."""

    parents: list  # J of them, with -1 for a root
    offsets: np.ndarray  # (J, 3): each joint's place on its parent, in the rest pose
    translations: np.ndarray  # (frames, J, 3): the same in each frame
    rotations: np.ndarray  # (frames, J, 4)


def finite(word):
    if not math.isfinite(number := float(word)):
        raise ValueError(word)
    return number


def natural(word):
    if (number := int(word)) < 0:
        raise ValueError(word)
    return number


class Words:
    """The words of a file, one at a time, with errors that name the line."""

    def __init__(self, path):
        self.path, self.line, self.words = path, 1, []
        self.lines = enumerate(read_lines(path), 1)

    def fail(self, message):
        raise ValueError(f"{self.path}:{self.line}: {message}")

    def on_this_line(self):
        """How many words are left on the first line that has any; 0 at the file's end."""
        while not self.words and (entry := next(self.lines, None)):
            self.line, text = entry
            self.words = re.findall(r"[{}]|[^\s{}:]+", text.lower())
        return len(self.words)

    def take(self, wanted, convert=str):
        if not self.on_this_line():
            self.fail(f"expected {wanted}, but the file ends")
        word = self.words.pop(0)
        try:
            return convert(word)
        except ValueError:
            self.fail(f"expected {wanted}, got {word[:30]!r}")

    def skip_name(self):
        """A name runs to the end of its line, or to a brace, whatever words it has."""
        while self.words and self.words[0] not in ("{", "}"):
            self.words.pop(0)

    def one_of(self, *choices):
        wanted = " or ".join(map(str.upper, choices))
        return self.take(wanted, lambda word: choices[choices.index(word)])

    def number(self):
        return self.take("a finite number", finite)

    def count(self, what):
        return self.take(f"the number of {what}", natural)


def read_hierarchy(words):
    """The parents, the offsets, and a (joint, channel) for each column of the motion."""
    parents, offsets, columns, open_joints = [], [], [], []
    words.one_of("hierarchy")
    word = words.one_of("root")
    while word != "motion":
        if word == "}":
            open_joints.pop()
        elif word == "channels":
            for _ in range(words.count("channels")):
                columns.append((open_joints[-1], CHANNELS.index(words.one_of(*CHANNELS))))
        else:
            words.skip_name()
            while (name := words.take("{")) != "{":
                if name in ("offset", "}"):
                    words.fail(f"expected {{, got {name!r}")
            words.one_of("offset")
            parents.append(open_joints[-1] if open_joints else -1)
            offsets.append([words.number() for _ in range(3)])
            open_joints.append(len(parents) - 1)
        inside = "channels", "joint", "end", "}"
        word = words.one_of(*inside) if open_joints else words.one_of("root", "motion")
    return parents, np.array(offsets), columns


def read_frames(words, width):
    words.one_of("frames")
    frames = words.count("frames")
    words.one_of("frame")
    words.one_of("time")
    words.number()
    rows = []
    while found := words.on_this_line():
        if found != width:
            words.fail(f"expected {width} numbers, one for each channel, got {found}")
        rows.append([words.number() for _ in range(width)])
    mismatch = f"the header gives {frames} frames, but the file holds {len(rows)}"
    if len(rows) < frames:
        words.fail(mismatch)
    if len(rows) > frames:
        warnings.warn(f"{words.path}: {mismatch}; all are read", stacklevel=3)
    if not rows:
        words.fail("the file holds no frame")
    return np.array(rows)


def read(path):
    """Rotations are intrinsic, in degrees. A position channel replaces the offset."""
    words = Words(path)
    parents, offsets, columns = read_hierarchy(words)
    values = read_frames(words, len(columns))
    translations = np.tile(offsets, (len(values), 1, 1))
    rotations = np.array(qj.identity(translations.shape[:2]))
    for (joint, channel), column in zip(columns, values.T, strict=True):
        if channel < 3:
            translations[:, joint, channel] = column
        else:
            turn = qj.from_axis_angle(np.eye(3)[channel - 3], np.radians(column % 720))
            rotations[:, joint] = qj.multiply(rotations[:, joint], turn)
    return Capture(parents, offsets, translations, rotations)

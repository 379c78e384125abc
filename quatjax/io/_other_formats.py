"""Which reader a file needs, when it was given to another."""

import contextlib
import re
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import NamedTuple

from quatjax.io._colmap_lines import (
    NUMBERS,
    START,
    has_a_worded_name,
    image_fields,
    is_unit_quaternion,
)
from quatjax.io._fields import RECORD_TYPE, fields_of, is_number, trimmed
from quatjax.io._header import header_of, names_in
from quatjax.io._sample import Sample
from quatjax.io._table import from_first_row
from quatjax.io._text import Block, FilePath, FormatError, format_error, read_blocks

_G2O_STARTS = ("VERTEX_SE", "EDGE_SE", "VERTEX2", "EDGE2")
_LINES = 1000  # a trajectory that starts at rest may look like images for a while
_SENSORS = ("CAMERA", "IMU")
_CAMERA_MODEL = re.compile(r"\w*(PINHOLE|RADIAL|OPENCV|FISHEYE|FOV)\w*")
_ROBOT = re.compile(r"<robot\b")
_RETURNS = {
    "read_trajectory": "trajectory",
    "read_colmap": "list of images",
    "read_g2o": "pose graph",
    "read_bal": "bundle",
    "read_urdf": "robot",
}


class _Kind(NamedTuple):
    name: str
    reader: str | None
    """None for the files that stand beside COLMAP's images."""

    def error(self, path: FilePath, line: int, reader: str) -> FormatError:
        way_on = (
            f"read it with io.{self.reader}"
            if self.reader
            else "read the model's images.txt with io.read_colmap"
        )
        cause = f"this is {self.name}, and no {_RETURNS[reader]}: {way_on}"
        return format_error(path, line, cause)


_IMAGES = _Kind("COLMAP's images.txt", "read_colmap")
_FRAMES, _POINTS, _CAMERAS, _RIGS = (
    _Kind(f"COLMAP's {name}.txt", None)
    for name in ("frames", "points3D", "cameras", "rigs")
)
_COLMAP_HEADERS = {
    "image_id qw qx qy qz tx ty tz camera_id": _IMAGES,
    "frame_id rig_id rig_from_world": _FRAMES,
    "point3d_id x y z r g b error": _POINTS,
}


def models_in(folder: FilePath) -> list[Path]:
    """The files of COLMAP's images in a folder, with the text ones first."""
    paths = (
        Path(folder, f"images{form}{compression}")
        for form in (".txt", ".bin")
        for compression in ("", ".gz", ".bz2")
    )
    return [path for path in paths if path.exists()]


def _are_counts(fields: Sequence[str]) -> bool:
    return all(x.isascii() and x.isdigit() and len(x) < 19 for x in fields)


def _is_image(line: str) -> bool:
    fields = image_fields(line[:START])
    return (
        len(fields) > NUMBERS
        and _are_counts([fields[0], fields[8]])
        and int(fields[0]) < 2**32  # COLMAP's limit, which stamps in nanoseconds pass
        and is_unit_quaternion(fields[1:5])
        and (has_a_worded_name(fields) or len(fields[NUMBERS].split()) == 1)
    )


def _are_images(lines: Sequence[str]) -> bool:
    """Whether images start them, and at least every second one of those with text."""
    follows_an_image = False
    for line in lines[:_LINES]:
        if fields_of(line.lstrip()[:START]):
            is_image = _is_image(line)
            if not (is_image or follows_an_image):
                return False
            follows_an_image = is_image
    return True


def _beside_the_images(row: Sequence[str]) -> _Kind | None:
    if len(row) < 4 or not _are_counts(row[:1]):
        return None
    if _CAMERA_MODEL.fullmatch(row[1]) and _are_counts(row[2:4]):
        return _CAMERAS
    if row[2] in _SENSORS and _are_counts([row[1], row[3]]):
        return _RIGS
    if len(row) >= 13 and row[10] in _SENSORS and _are_counts([row[1], row[9]]):
        return _FRAMES
    return None


def _of_colmap(preamble: list[str], lines: list[str]) -> _Kind | None:
    """By the rows, or by COLMAP's header. Another program's header overrules the rows."""
    if kind := _beside_the_images(fields_of(lines[0][:START])):
        return kind
    for line in reversed(preamble):
        words = " ".join(re.findall(r"\w+", line.lower()))
        for names, kind in _COLMAP_HEADERS.items():
            if names in words:
                return kind
        header = header_of(names_in(line))
        if header.quaternions and (header.clock or (1, 2, 3, 4) not in header.quaternions):
            return None
    return _IMAGES if _are_images(lines) else None


def refuse_colmap(path: FilePath, preamble: list[str], start: Block, reader: str) -> None:
    """Before a file is read, for COLMAP's files can pass for poses of another meaning."""
    kind = _of_colmap(preamble, start.lines)
    if kind and kind.reader != reader:
        raise kind.error(path, start.first, reader)


def _kind_of(path: FilePath, preamble: list[str], start: Block) -> _Kind | None:
    if any(map(_ROBOT.search, (*preamble, *start.lines[:_LINES]))):
        return _Kind("a robot's URDF", "read_urdf")
    lines = [line[:START] for line in start.lines[:20]]
    first, *others = [x for line in lines if (x := list(trimmed(fields_of(line))))]
    if RECORD_TYPE.fullmatch(first[0]) and first[0].upper().startswith(_G2O_STARTS):
        return _Kind("a pose graph", "read_g2o")
    if kind := _of_colmap(preamble, start.lines):
        return kind
    # Redwood's headings are three integers too, but a row of a matrix follows them.
    if len(first) == 3 and others and len(others[0]) == 4 and _are_counts(first):
        cameras, points, seen = map(int, first)
        is_seen = _are_counts(others[0][:2]) and int(others[0][0]) < cameras
        return _Kind("a bundle", "read_bal") if is_seen and 0 < points <= seen else None
    sample = Sample(path, Block(start.first, lines))
    is_damaged_image = first[0].isdigit() and len(first) in (9, 10)
    has_poses = sample.holds_quaternion(range(4, 8)) or sample.matrix_start() in (0, 1)
    if has_poses and is_number(first[0]) and not is_damaged_image:
        return _Kind("a trajectory", "read_trajectory")
    return None


@contextlib.contextmanager
def naming_the_right_reader(path: FilePath, reader: str) -> Iterator[None]:
    """Replace an error, whose advice could not help, if the file has another format."""
    if Path(path).is_dir() and models_in(path):
        raise _Kind("COLMAP's model", "read_colmap").error(path, 1, reader)
    try:
        yield
    except FormatError:
        kind = None
        if Path(path).is_file():  # a pipe cannot be read again
            with contextlib.suppress(ValueError):
                preamble, blocks = from_first_row(path, read_blocks(path, verbatim=True))
                start = next(blocks)
                kind = _kind_of(path, preamble, start)
        if kind is None or kind.reader == reader:
            raise
        raise kind.error(path, start.first, reader) from None

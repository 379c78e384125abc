"""One line of COLMAP's `images.txt`: an image's fields, its name, or its points."""

import math
import re
from collections.abc import Sequence

from quatjax.io._fields import fields_of, is_number, trimmed, with_decimal_points

NUMBERS = 9  # before the name
START = 1000  # characters of a line, which hold its first fields

_EXTENSION = r"\.(?:jpe?g|png|tiff?|bmp|exr|p[gp]m|webp|heic|dng)"
_QUOTED = r'"((?:[^"]|"")*+)"'
_ENDING = r"[\s,;]*+(?:(?<=[\s,;])#.*)?"  # empty cells, and a comment
_IMAGE_FILE = re.compile(rf"(.*{_EXTENSION}){_ENDING}", re.I)
_ONE_CELL = re.compile(_QUOTED + _ENDING)
_CELLS = {
    x: re.compile(rf'\s*+("[^"]*"\s*|[^{x}]*)(?:{x}|$)' * NUMBERS + "(.*)") for x in ",;"
}


def _unquoted(text: str) -> str | None:
    found = _ONE_CELL.fullmatch(text)
    return found[1].replace('""', '"') if found else None


def image_fields(line: str) -> list[str]:
    """Nine fields, and the rest of the line as it is written."""
    line = line.strip()
    line = _unquoted(line) or line  # a spreadsheet may hold it all in one cell
    separator = re.search(r"[,;]|\s(?!\s*[,;])", line)
    if separator is None or separator[0].isspace():
        cells = line.split(None, NUMBERS)
    else:
        found = _CELLS[separator[0]].fullmatch(line.rstrip(separator[0] + " \t"))
        cells = [x.strip() for x in found.groups()] if found else [line]
    numbers = [x.strip('"').replace("−", "-") for x in cells[:NUMBERS]]
    return list(trimmed([*with_decimal_points(numbers), *cells[NUMBERS:]]))


def has_an_ending(points: str) -> bool:
    """Whether a comment or a separator follows the points, which COLMAP never writes."""
    return "#" in points or points.rstrip().endswith((",", ";"))


def name_in(rest: str, lines_have_endings: bool) -> str:
    """All of it, unless quotes, an extension or the other lines show that it ends early."""
    if (quoted := _unquoted(rest)) is not None:
        return quoted
    if found := _IMAGE_FILE.fullmatch(rest):
        return found[1]
    if lines_have_endings:
        return re.split(r"\s#\s", rest)[0].rstrip(" \t,;") or rest
    return rest


def is_unit_quaternion(fields: Sequence[str]) -> bool:
    parts = [float(x) for x in fields if is_number(x)]
    return len(parts) == 4 and abs(math.hypot(*parts) - 1) < 0.01


def has_a_worded_name(fields: Sequence[str]) -> bool:
    """Rows of other files have only numbers in the place of the name."""
    words = fields_of(fields[NUMBERS].replace("−", "-")) if len(fields) > NUMBERS else ["0"]
    return not words or not all(is_number(x) or not x for x in words)


def _are_triples(line: str) -> bool:
    fields = trimmed(fields_of(line.replace("−", "-")))
    return len(fields) % 3 == 0 and all(map(is_number, fields))


def holds_points(line: str, follows_at_once: bool, is_due: bool) -> bool | None:
    """Of the first line with text after an image's. None if it may be a damaged image.

    Points are not returned, so they may be any text. But people delete empty lines and add
    them, so this may be the next image. `is_due` is whether the image before had points.
    """
    fields = image_fields(line[:START])
    has_id = "".join(fields[:1]).isdigit()
    if len(fields) > NUMBERS and re.search(_EXTENSION, line[:START], re.I):
        return False
    if is_unit_quaternion(fields[1:5]):
        is_like_zeros = follows_at_once and fields[2] in ("-1", "1")  # 0 0 -1 0 0 -1
        return (is_like_zeros or not has_id) and _are_triples(line)
    if not has_id:
        return True
    if not follows_at_once:
        has_pixels = any(is_number(x) and abs(float(x)) > 1 for x in fields[1:5])
        return has_pixels and _are_triples(line)
    if is_due and not has_a_worded_name(fields):
        return True
    return _are_triples(line) or None

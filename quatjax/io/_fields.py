"""From a line to its fields, whichever separator, quotes and decimal sign it has."""

import re
from collections.abc import Sequence

_NUMBER = re.compile(r"[+-]?((\d+(\.\d*)?|\.\d+)(e[+-]?\d+)?|nan|inf(inity)?)", re.I | re.A)
_COMMA_NUMBER = re.compile(r"[+-]?\d+,\d+(e[+-]?\d+)?", re.I | re.A)
_THOUSANDS = re.compile(r"[+-]?[1-9]\d{0,2},\d{3}", re.A)
_PUNCTUATION = re.compile(r'[,;"#%/]')
_QUOTED = re.compile(r'"((?:[^"]|"")*+)"')
# A spreadsheet's error, such as #N/A, is a damaged cell and no comment.
_COMMENT = re.compile(r"#(?!(N/A|NAME\?|(DIV/0|VALUE|REF|NUM|NULL)!)(?![^\s,;])).*")
_SEPARATORS = re.compile(r"[\s,;]+")
_PLACEHOLDER = "\0"  # which no line holds
RECORD_TYPE = re.compile(r"(VERTEX|EDGE|PARAMS)[_0-9]\S*|FIX", re.I)


def is_number(field: str) -> bool:
    return _NUMBER.fullmatch(field) is not None


def shown(field: str) -> str:
    return ascii(field if len(field) <= 40 else field[:40] + "...")


def with_decimal_points(fields: list[str]) -> list[str]:
    """`1,5` as `1.5`. Beside numbers that have points, `1,500` is left to be refused."""
    has_points = any("." in x and is_number(x) for x in fields)
    return [
        x.replace(",", ".")
        if _COMMA_NUMBER.fullmatch(x) and not (has_points and _THOUSANDS.fullmatch(x))
        else x
        for x in fields
    ]


def as_one_number(line: str, fields: Sequence[str], has_points: bool) -> Sequence[str]:
    """`0,1`, alone on its line, as `0.1`. `has_points` is of the numbers around it."""
    number = ",".join(fields)
    if number in line and _COMMA_NUMBER.fullmatch(number):
        return with_decimal_points([number, "0.0" if has_points else "0"])[:1]
    return fields


def _cell_fields(cell: str) -> list[str]:
    """Spaces part the numbers in a cell, but not the words of a label."""
    words = cell.split()
    is_row = len(words) > 1 and (RECORD_TYPE.fullmatch(words[0]) or is_number(words[0]))
    return words if is_row and all(map(is_number, words[1:])) else [cell.strip()]


def _has_row_between_commas(line: str) -> bool:
    """If so, a few semicolons belong to a label."""
    return line.count(";") < 6 and sum(is_number(x.strip()) for x in line.split(",")) >= 7


def _unquoted_fields(line: str) -> list[str]:
    words = line.split()
    numbers = sum(map(is_number, words))
    if numbers >= 7 and all(is_number(x) or x[0].isalpha() for x in words):
        return words  # punctuation in a label beside the numbers parts nothing
    if ";" in line and not _has_row_between_commas(line):
        # As spreadsheets write it where the comma is the decimal sign.
        cells = line.replace(",", ".").split(";")
    elif "," not in line:
        return words
    else:
        decimal = with_decimal_points(words)
        if len(words) > 2 and not any("," in x and not x[0].isalpha() for x in decimal):
            return decimal
        cells = line.split(",")
    return [x for cell in cells for x in _cell_fields(cell)] if words[1:] else cells


def _could_hold_a_pose(fields: list[str]) -> bool:
    return len(fields) >= 7 and sum(is_number(x) or x == _PLACEHOLDER for x in fields) >= 7


def _without_comment(line: str) -> str:
    """A `#` in a label before the pose, as in `Cam # 1.jpg,0.5,…`, starts none."""
    if not (found := _COMMENT.search(line)):
        return line
    kept = line[: found.start()]
    if kept and _could_hold_a_pose(_SEPARATORS.split(found[0])):
        before = _SEPARATORS.split(kept.strip())
        if any(before) and not is_number(before[-1]) and not _could_hold_a_pose(before):
            return re.sub(r"(?<=\d)\s+#.*", "", line)
    return kept


def fields_of(line: str) -> list[str]:
    """The fields of a line, with the empty ones; none for a comment or a blank row."""
    if not _PUNCTUATION.search(line):
        return line.split()
    quoted = [text.strip() for text in _QUOTED.findall(line)]
    line = _without_comment(_QUOTED.sub(_PLACEHOLDER, line).replace('"', " ")).strip()
    if line.startswith(("%", "//")):
        return []
    fields = _unquoted_fields(line)
    if quoted:
        texts = iter(quoted)
        fields = [re.sub(_PLACEHOLDER, lambda _: next(texts), x) for x in fields]
        if not any(fields[1:]):  # a spreadsheet held the whole line in one cell
            return fields_of("".join(fields).replace('"', " "))
        if _COMMENT.match(fields[0]) or fields[0].startswith(("%", "//")):
            return []
        fields = with_decimal_points(fields)
    return fields if any(fields) else []


def trimmed(fields: Sequence[str]) -> Sequence[str]:
    """Without the empty fields at the end."""
    end = len(fields)
    while end and not fields[end - 1]:
        end -= 1
    return fields[:end]


def is_csv(line: str) -> bool:
    """Whether commas or semicolons part the fields of a row."""
    words = _without_comment(line).split()
    text = "".join(x for x in words if not _COMMA_NUMBER.fullmatch(x))
    return max(text.count(","), text.count(";")) >= 6

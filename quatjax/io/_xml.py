"""From a file to the elements of its XML, each with its line."""

import itertools
import re
from typing import NamedTuple
from xml.parsers import expat

from quatjax.io._text import FilePath, format_error, read_blocks

MOST_ELEMENTS = 1_000_000
# ROS takes comments with `--` in them, and a declaration after a comment. Expat does not.
_PASSED_OVER = re.compile(
    r"<!--.*?(?:-->|\Z)|<\?.*?(?:\?>|\Z)|<!\[CDATA\[.*?(?:\]\]>|\Z)", re.DOTALL
)


class Element(NamedTuple):
    tag: str
    attributes: dict[str, str]
    line: int
    children: list["Element"]


def read_xml(path: FilePath) -> Element:
    """The outermost element. Entities are refused, so nothing is expanded or fetched."""
    text = "\n".join(x for block in read_blocks(path, verbatim=True) for x in block.lines)
    # Without namespaces, for simulators' tags use prefixes that they never declare.
    parser = expat.ParserCreate()
    open_elements, counter = [Element("", {}, 0, [])], itertools.count()

    def start(tag: str, attributes: dict[str, str]) -> None:
        if next(counter) == MOST_ELEMENTS:
            cause = f"the XML is past the limit of {MOST_ELEMENTS:,} elements"
            raise format_error(path, parser.CurrentLineNumber, cause)
        element = Element(tag, attributes, parser.CurrentLineNumber, [])
        open_elements[-1].children.append(element)
        open_elements.append(element)

    def refuse_entity(name: str, *_: object) -> None:
        cause = f"XML entities are not expanded: write out the entity {name!r}"
        raise format_error(path, parser.CurrentLineNumber, cause)

    parser.specified_attributes = True
    parser.StartElementHandler = start
    parser.EndElementHandler = lambda _: open_elements.pop()
    parser.EntityDeclHandler = parser.SkippedEntityHandler = refuse_entity
    try:
        parser.Parse(_PASSED_OVER.sub(lambda x: "\n" * x[0].count("\n"), text), True)
    except expat.ExpatError as error:
        cause = f"the XML is broken: {expat.ErrorString(error.code)}"
        if error.code == expat.errors.codes[expat.errors.XML_ERROR_NO_ELEMENTS]:
            last = open_elements[-1].tag
            cause = f"the file ends early, inside <{last}>" if last else "the file is empty"
        raise format_error(path, error.lineno, cause) from None
    return open_elements[0].children[0]

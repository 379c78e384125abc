"""From a file to the outer levels of its XML, with the line of each element."""

import re
from typing import NamedTuple
from xml.parsers import expat

from quatjax.io._text import FilePath, format_error, read_blocks

_DECLARATION = re.compile(r"<\?xml\s[^<>]*\?>")


class Element(NamedTuple):
    tag: str
    attributes: dict[str, str]
    line: int
    children: list["Element"]


def read_xml(path: FilePath) -> Element:
    text = "\n".join("\n".join(x.lines) for x in read_blocks(path, verbatim=True))
    # The text is decoded already, and a declaration often stands after a comment.
    text = _DECLARATION.sub(lambda x: "\n" * x[0].count("\n"), text, 1)
    # It knows no namespaces, for simulators' tags use prefixes that they never declare.
    parser = expat.ParserCreate()
    open_elements = [Element("", {}, 0, [])]

    def start(tag: str, attributes: dict[str, str]) -> None:
        element = Element(tag, attributes, parser.CurrentLineNumber, [])
        open_elements[-1].children.append(element)
        open_elements.append(element)

    def refuse_entity(name: str, *_: object) -> None:
        cause = f"the entity {name!r} is refused: entities are never expanded"
        raise format_error(path, parser.CurrentLineNumber, cause)

    parser.StartElementHandler = start
    parser.EndElementHandler = lambda _: open_elements.pop()
    parser.EntityDeclHandler = parser.SkippedEntityHandler = refuse_entity
    try:
        parser.Parse(text, True)
    except expat.ExpatError as error:
        cause = f"the XML is broken: {expat.ErrorString(error.code)}"
        raise format_error(path, error.lineno, cause) from None
    return open_elements[0].children[0]

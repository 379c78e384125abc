"""Booleans in memory, where they are the numbers 0 and 1."""

from quatjax._compiler.ir import Node
from quatjax._compiler.operations import GIVES, Kind, Op

_ONE_AND_ZERO = [(1.0).hex(), (0.0).hex()]


def truth(x: Node) -> Node:
    """A boolean, from the number that holds it."""
    if x.operation is Op.SELECT and [y.detail for y in x.arguments[1:]] == _ONE_AND_ZERO:
        return x.arguments[0]
    return x.to(Op.NE, 0)


def as_number(x: Node) -> Node:
    return x.select(1, 0) if GIVES[x.operation] is Kind.BOOLEAN else x

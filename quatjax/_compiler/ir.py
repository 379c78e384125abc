"""A straight list of operations on single numbers, each of which is made only once.

| Operations | Arguments, and `detail` |
| --- | --- |
| `input`, `constant` | none; the operand and the component, or the number |
| `add`, `sub`, `mul`, `div`, `neg`, `abs`, `sqrt`, `floor`, `rint` | numbers |
| `sin`, `cos`, `multiply_add` | numbers |
| `power_of_two`, `exponent` | k, for 2ᵏ; x > 0, for ⌊log₂ x⌋. In normal floats only |
| `lt`, `le`, `eq`, `ne`; `and`, `or`, `not` | numbers; booleans. The result is a boolean |
| `select` | a boolean, then two numbers |
| `repeat` | the carries' first values, then their next ones; the count of rounds |
| `carry`, `entry` | none; a carry's place, or a number for each round |
| `final` | a `repeat`; the place of the carry whose last value this is |
| `tangent`, `zero` | none. A change of an input, and no change: see `derivatives.py` |
"""

import itertools
import math
from collections.abc import Iterable
from typing import Any, NamedTuple, TypeAlias

Operand: TypeAlias = "Node | float"

BOOLEAN_OPERATIONS = frozenset({"lt", "le", "eq", "ne", "and", "or", "not"})
# Recording and compiling so many operations takes under a second.
_MOST_NODES = 16_000


class UnfusableError(Exception):
    """No loop can be made of this function, so it runs on operators."""


class Node:
    """An operation, and the number or boolean that it gives."""

    __slots__ = ("arguments", "detail", "index", "is_linear", "operation", "tape", "varies")

    def __init__(
        self, tape: "Tape", operation: str, arguments: tuple["Node", ...], detail: Any
    ) -> None:
        self.tape, self.index = tape, next(tape.indices)
        self.operation, self.arguments, self.detail = operation, arguments, detail
        self.is_linear: bool = operation == "tangent"
        """Whether it depends on a tangent."""
        self.varies: bool = operation in ("carry", "entry")
        """Whether it changes from round to round of a `repeat`."""
        for x in arguments:
            self.is_linear |= x.is_linear
            self.varies |= x.varies and operation != "repeat"

    def __add__(self, other: Operand) -> "Node":
        return self.tape.apply("add", self, other)

    def __sub__(self, other: Operand) -> "Node":
        return self.tape.apply("sub", self, other)

    def __mul__(self, other: Operand) -> "Node":
        return self.tape.apply("mul", self, other)

    def __truediv__(self, other: Operand) -> "Node":
        return self.tape.apply("div", self, other)

    def __rsub__(self, other: float) -> "Node":
        return self.tape.apply("sub", other, self)

    def __rtruediv__(self, other: float) -> "Node":
        return self.tape.apply("div", other, self)

    def __neg__(self) -> "Node":
        return self.tape.apply("neg", self)

    def __lt__(self, other: Operand) -> "Node":
        return self.tape.apply("lt", self, other)

    def __gt__(self, other: Operand) -> "Node":
        return self.tape.apply("lt", other, self)

    def to(self, operation: str, *others: Operand) -> "Node":
        """Any operation, with this as its first argument."""
        return self.tape.apply(operation, self, *others)


class Tape:
    """The operations so far, in a float type of `itemsize` bytes."""

    def __init__(self, itemsize: int) -> None:
        self.itemsize = itemsize
        self.nodes: dict[Any, Node] = {}
        self.indices = itertools.count()
        self.is_repeating = False
        self.zero = self.node("zero")

    def node(
        self, operation: str, arguments: tuple[Node, ...] = (), detail: Any = None
    ) -> Node:
        key = operation, arguments, detail
        if (found := self.nodes.get(key)) is None:
            if len(self.nodes) >= _MOST_NODES:
                raise UnfusableError("it is too long to compile quickly")
            found = self.nodes[key] = Node(self, operation, arguments, detail)
        return found

    def constant(self, number: float) -> Node:
        # As text, which tells −0 from 0 and finds NaN again.
        return self.node("constant", (), float(number).hex())

    def apply(self, operation: str, *operands: Operand) -> Node:
        arguments = tuple(x if isinstance(x, Node) else self.constant(x) for x in operands)
        if self.zero in arguments and (simple := self._without_zero(operation, *arguments)):
            return simple
        return self.node(operation, arguments)

    def _without_zero(self, operation: str, first: Node, *others: Node) -> Node | None:
        """No change stays none, even times NaN. The constant 0 is never dropped so."""
        zero = self.zero
        if operation in ("mul", "neg") or (operation == "div" and first is zero):
            return zero
        if operation in ("add", "sub") and others[0] is zero:
            return first
        if operation in ("add", "sub"):
            return others[0] if operation == "add" else -others[0]
        return zero if operation == "select" and others == (zero, zero) else None


def is_rare_sine(node: Node) -> bool:
    """A sine or cosine of `select(flag, x, 0)`. A loop skips it where no flag is set."""
    if node.operation not in ("sin", "cos"):
        return False
    (angle,) = node.arguments
    if angle.operation != "select":
        return False
    otherwise = angle.arguments[2]
    return otherwise.operation == "constant" and not float.fromhex(otherwise.detail)


def needed(results: Iterable[Node], *, varying: bool = False) -> list[Node]:
    """What the results need, in order: outside any `repeat`, or what varies inside one."""
    found, pending = set(), list(results)
    while pending:
        if (node := pending.pop()) not in found and (node.varies or not varying):
            found.add(node)
            pending += node.arguments
    return sorted((x for x in found if x.varies == varying), key=lambda x: x.index)


class Listing(NamedTuple):
    """What a loop does to one element."""

    itemsize: int
    inputs: tuple[tuple[int, ...], ...]
    """The shape of each. Components are counted along it, row by row."""
    outputs: tuple[tuple[Node, ...], ...]

    @property
    def sizes(self) -> list[int]:
        """How many numbers each input holds, and then each output."""
        return [*map(math.prod, self.inputs), *map(len, self.outputs)]

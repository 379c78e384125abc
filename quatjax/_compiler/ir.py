"""Straight lists of operations. A `Tape` collects them, and a `Listing` is the result."""

import dataclasses
import hashlib
import itertools
import operator
from collections.abc import Callable, Iterable, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple, TypeAlias

from quatjax._compiler.operations import GIVES, Kind, Op
from quatjax._compiler.verifier import verify

if TYPE_CHECKING:
    from quatjax._compiler.masking import Masking

Operand: TypeAlias = "Node | float"
Flags: TypeAlias = tuple[bool, ...]

MOST_NODES = 400_000
"""Some ten seconds of compiling."""
_ONE = (1.0).hex()


class UnfusableError(Exception):
    """No loop can be made of this function. The message says why."""


class Node:
    """An operation, and what it gives."""

    __slots__ = ("arguments", "detail", "index", "is_linear", "operation", "tape")

    def __init__(
        self, tape: "Tape", operation: Op, arguments: tuple["Node", ...], detail: Any
    ) -> None:
        self.tape, self.index = tape, next(tape.indices)
        self.operation, self.arguments, self.detail = operation, arguments, detail
        self.is_linear: bool = operation is Op.TANGENT
        """Whether it depends on a tangent."""
        for x in arguments:
            self.is_linear |= x.is_linear

    def __add__(self, other: Operand) -> "Node":
        return self.tape.apply(Op.ADD, self, other)

    def __sub__(self, other: Operand) -> "Node":
        return self.tape.apply(Op.SUB, self, other)

    def __mul__(self, other: Operand) -> "Node":
        return self.tape.apply(Op.MUL, self, other)

    def __truediv__(self, other: Operand) -> "Node":
        return self.tape.apply(Op.DIV, self, other)

    def __rsub__(self, other: float) -> "Node":
        return self.tape.apply(Op.SUB, other, self)

    def __rtruediv__(self, other: float) -> "Node":
        return self.tape.apply(Op.DIV, other, self)

    def __neg__(self) -> "Node":
        return self.tape.apply(Op.NEG, self)

    def __abs__(self) -> "Node":
        return self.tape.apply(Op.ABS, self)

    def __lt__(self, other: Operand) -> "Node":
        return self.tape.apply(Op.LT, self, other)

    def __gt__(self, other: Operand) -> "Node":
        return self.tape.apply(Op.LT, other, self)

    def __and__(self, other: "Node") -> "Node":
        return self.tape.apply(Op.AND, self, other)

    def __or__(self, other: "Node") -> "Node":
        return self.tape.apply(Op.OR, self, other)

    def select(self, chosen: Operand, otherwise: Operand) -> "Node":
        return self.tape.apply(Op.SELECT, self, chosen, otherwise)

    def to(self, operation: Op, *others: Operand) -> "Node":
        """Any operation, with this as its first argument."""
        return self.tape.apply(operation, self, *others)


@dataclasses.dataclass(frozen=True, eq=False)
class Rule:
    """A closed-form JVP, which takes the place of the derivative of a listing's nodes."""

    record: Callable[[], "Listing"]
    """From the inputs and then a tangent for each, to the outputs' tangents."""
    is_optional: bool
    """Whether the nodes' own derivative may serve, where that lets work be shared."""
    serial: int = dataclasses.field(default_factory=itertools.count().__next__)

    def __repr__(self) -> str:
        return f"Rule({self.serial})"


class Repeat(NamedTuple):
    """The `body` takes the carries, a row of the `table`, and the loop's other arguments.

    It gives the next carries. The loop's own arguments start with the first carries.
    """

    body: "Listing"
    table: tuple[tuple[str, ...], ...]
    """A row of constants for each round."""

    @property
    def outputs(self) -> tuple[Node, ...]:
        return self.body.outputs

    @property
    def argument_count(self) -> int:
        return len(self.body.inputs) - len(self.table[0])


class Listing:
    """A verified function of numbers. Two are equal if they have the same operations."""

    def __init__(
        self,
        tape: "Tape",
        outputs: Iterable[Node],
        masking: "Masking | None" = None,
        rule: Rule | None = None,
    ) -> None:
        self.itemsize, self.masking, self.rule = tape.itemsize, masking, rule
        self.inputs, self.outputs = tuple(tape.inputs), tuple(outputs)
        self.argument_count = len(self.inputs)
        self.nodes = needed(self.outputs, self.inputs)
        """In order, and without the inputs."""
        tape.nodes.clear()  # which frees those that no output needs
        verify(self)
        self.digest = hashlib.sha256(self._text().encode()).hexdigest()

    def _text(self) -> str:
        nodes = *self.inputs, *self.nodes
        place = dict(zip(nodes, itertools.count())).__getitem__
        lines = [f"{x.operation}{[*map(place, x.arguments)]}{x.detail}" for x in nodes]
        ends = self.itemsize, [*map(place, self.outputs)], self.masking, self.rule
        return "\n".join([*lines, repr(ends)])

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Listing) and self.digest == other.digest

    def __hash__(self) -> int:
        return hash(self.digest)

    def __repr__(self) -> str:
        return f"Listing({self.digest})"


class Tape:
    """The operations so far, each made only once, in a float type of `itemsize` bytes."""

    def __init__(self, itemsize: int, most_nodes: int = MOST_NODES) -> None:
        self.itemsize, self.most_nodes = itemsize, most_nodes
        self.nodes: dict[Any, Node] = {}
        self.inputs: list[Node] = []
        self.indices = itertools.count()
        self.zero = Node(self, Op.ZERO, (), None)

    def input(self, operation: Op = Op.INPUT) -> Node:
        self.inputs.append(Node(self, operation, (), len(self.inputs)))
        return self.inputs[-1]

    def node(self, operation: Op, arguments: tuple[Node, ...], detail: Any = None) -> Node:
        key = operation, arguments, detail
        if (found := self.nodes.get(key)) is None:
            if len(self.nodes) >= self.most_nodes:
                raise UnfusableError(f"it has over {self.most_nodes:,} operations")
            found = self.nodes[key] = Node(self, operation, arguments, detail)
        return found

    def constant(self, number: float) -> Node:
        # As text, which tells −0 from 0 and finds NaN again.
        return self.node(Op.CONSTANT, (), float(number).hex())

    def apply(self, operation: Op, *operands: Operand) -> Node:
        arguments = [x if isinstance(x, Node) else self.constant(x) for x in operands]
        return self._simplified(operation, *arguments)

    def call(self, callee: Listing | Repeat, arguments: Iterable[Node]) -> list[Node]:
        operation = Op.REPEAT if isinstance(callee, Repeat) else Op.CALL
        results = (self.node(operation, tuple(arguments), callee),)
        return [
            self.zero if x.operation is Op.ZERO else self.node(Op.RESULT, results, k)
            for k, x in enumerate(callee.outputs)
        ]

    def copy(self, node: Node, arguments: Sequence[Node]) -> Any:
        """Another tape's operation on nodes of this one. A call gives a list."""
        if GIVES[node.operation] is Kind.RESULTS:
            return self.call(node.detail, arguments)
        if arguments:
            return self._simplified(node.operation, *arguments)
        return (
            self.zero
            if node.operation is Op.ZERO
            else self.node(Op.CONSTANT, (), node.detail)
        )

    def inline(self, listing: Listing, arguments: Iterable[Node]) -> list[Node]:
        """The listing's own nodes, without its rule or its masking."""
        return interpreted(listing, arguments, self.copy)

    def _simplified(self, operation: Op, *arguments: Node) -> Node:
        if self.zero in arguments and (simple := self._without_zero(operation, *arguments)):
            return simple
        if operation is Op.MUL:
            a, b = arguments
            if a.detail == _ONE or b.detail == _ONE:
                return b if a.detail == _ONE else a
        return self.node(operation, arguments)

    def _without_zero(self, operation: Op, first: Node, *others: Node) -> Node | None:
        zero = self.zero
        if operation in (Op.MUL, Op.NEG) or (operation is Op.DIV and first is zero):
            return zero
        if operation in (Op.ADD, Op.SUB) and others[0] is zero:
            return first
        if operation in (Op.ADD, Op.SUB):
            return others[0] if operation is Op.ADD else -others[0]
        return zero if operation is Op.SELECT and others == (zero, zero) else None


def needed(results: Iterable[Node], known: Iterable[Node] = ()) -> list[Node]:
    """What the results need besides the `known` nodes, in order."""
    seen, pending, found = set(known), list(results), []
    while pending:
        if (node := pending.pop()) not in seen:
            seen.add(node)
            found.append(node)
            pending += node.arguments
    return sorted(found, key=operator.attrgetter("index"))


def evaluated(
    nodes: Iterable[Node],
    values: dict[Node, Any],
    evaluate: Callable[[Node, list[Any]], Any],
) -> dict[Node, Any]:
    """`values`, with those of the nodes added. For a call, `evaluate` gives a sequence."""
    for node in nodes:
        arguments = [values[x] for x in node.arguments]
        is_result = node.operation is Op.RESULT
        values[node] = arguments[0][node.detail] if is_result else evaluate(node, arguments)
    return values


def interpreted(
    listing: Listing, arguments: Iterable[Any], evaluate: Callable[[Node, list[Any]], Any]
) -> list[Any]:
    """The listing's outputs, for any kind of value that `evaluate` can work on."""
    inputs = dict(zip(listing.inputs, arguments, strict=True))
    values = evaluated(listing.nodes, inputs, evaluate)
    return [values[x] for x in listing.outputs]

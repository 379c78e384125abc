"""Tangents pushed through a tape, and the transpose that turns them into a gradient.

Each input gets a symbolic `tangent`. A kernel with a rule pushes it on by that rule, and
any other operation by `_TANGENTS`. What depends on the tangents is then a linear list.
"""

from collections.abc import Callable, Iterable, Iterator
from typing import NamedTuple

from quatjax._compiler.elementary import ELEMENTARY
from quatjax._compiler.ir import Node, UnfusableError, needed


class Dual(NamedTuple):
    value: Node
    tangent: Node
    """The tape's `zero` if the value is a constant."""


def detached(value: Node) -> Dual:
    return Dual(value, value.tape.zero)


def _of_the_first(is_first: Node, is_second: Node, da: Node, db: Node) -> Node:
    """A tie takes half of each, as in JAX."""
    return is_first.to("select", da, is_second.to("select", db, (da + db) * 0.5))


# From the result, the arguments and their tangents. An operation that is not here has none.
_TANGENTS: dict[str, Callable[..., Node]] = {
    "add": lambda _, a, b, da, db: da + db,
    "sub": lambda _, a, b, da, db: da - db,
    "mul": lambda _, a, b, da, db: da * b + a * db,
    "div": lambda z, a, b, da, db: (da - z * db) / b,
    "neg": lambda _, a, da: -da,
    "abs": lambda _, a, da: (a < 0).to("select", -da, da),
    "sqrt": lambda z, a, da: da * (0.5 / z),
    "exp": lambda z, a, da: da * z,
    "expm1": lambda z, a, da: da * ELEMENTARY["exp"](a),
    "log": lambda _, a, da: da / a,
    "log1p": lambda _, a, da: da / (a + 1),
    "sin": lambda _, a, da: da * a.to("cos"),
    "cos": lambda _, a, da: -da * a.to("sin"),
    "tanh": lambda z, a, da: da * ((1 - z) * (z + 1)),
    "arctan2": lambda _, y, x, dy, dx: (dy * x - dx * y) / (x * x + y * y),
    "multiply_add": lambda _, a, b, c, da, db, dc: da * b + a * db + dc,
    "select": lambda _, chosen, a, b, _none, da, db: chosen.to("select", da, db),
    "maximum": lambda _, a, b, da, db: _of_the_first(a > b, a < b, da, db),
    "minimum": lambda _, a, b, da, db: _of_the_first(a < b, a > b, da, db),
}


def pushed_forward(operation: str, *operands: Dual) -> Dual:
    values, tangents = zip(*operands, strict=True)
    tape = values[0].tape
    if operation in ELEMENTARY:
        value = ELEMENTARY[operation](*values)
    else:
        value = tape.apply(operation, *values)
    if operation not in _TANGENTS or tangents.count(tape.zero) == len(tangents):
        return Dual(value, tape.zero)
    return Dual(value, _TANGENTS[operation](value, *values, *tangents))


def _pulled_back(node: Node, cotangent: Node) -> Iterator[tuple[Node, Node]]:
    """The arguments of a linear operation, each with its part of the cotangent."""
    match node.operation, node.arguments:
        case "add", (a, b):
            yield from ((a, cotangent), (b, cotangent))
        case "sub", (a, b):
            yield from ((a, cotangent), (b, -cotangent))
        case "neg", (a,):
            yield a, -cotangent
        case "mul", (a, b) if a.is_linear != b.is_linear:
            yield (a, cotangent * b) if a.is_linear else (b, a * cotangent)
        case "div", (a, b) if not b.is_linear:
            yield a, cotangent / b
        case "select", (chosen, a, b) if not chosen.is_linear:
            yield a, chosen.to("select", cotangent, 0)
            yield b, chosen.to("select", 0, cotangent)
        case _:
            raise UnfusableError(f"a rule applies `{node.operation}` to a tangent")


def transposed(results: Iterable[tuple[Node, Node]]) -> dict[Node, Node]:
    """From pairs of a result's tangent and its cotangent, the cotangent of each tangent."""
    sums: dict[Node, Node] = {}

    def add(pairs: Iterable[tuple[Node, Node]]) -> None:
        for node, part in pairs:
            if node.is_linear:
                sums[node] = sums[node] + part if node in sums else part

    add(results)
    for node in reversed(needed(sums)):
        if node.is_linear and node.operation != "tangent":
            add(_pulled_back(node, sums[node]))
    return sums

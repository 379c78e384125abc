"""Derivatives, as functions from listing to listing.

The derivative of a call is a call of the callee's derivative, and a listing with a rule has
that for its own. So rules and `STOP_GRADIENT`s hold at every order.
"""

import functools
import itertools
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any, NamedTuple

from quatjax._compiler.ir import Flags, Listing, Node, Repeat, Tape, evaluated, interpreted
from quatjax._compiler.operations import Op

_KEPT = 256


class _Dual(NamedTuple):
    value: Node
    tangent: Node
    """The tape's `zero` if the value is a constant."""


def _of_the_first(is_first: Node, is_second: Node, da: Node, db: Node) -> Node:
    """A tie takes half of each, as in JAX and PyTorch."""
    return is_first.select(da, is_second.select(db, (da + db) * 0.5))


# From the result, the arguments and their tangents. An operation that is not here has none.
_TANGENTS: dict[Op, Callable[..., Node]] = {
    Op.ADD: lambda _, a, b, da, db: da + db,
    Op.SUB: lambda _, a, b, da, db: da - db,
    Op.MUL: lambda _, a, b, da, db: da * b + a * db,
    Op.DIV: lambda z, a, b, da, db: (da - z * db) / b,
    Op.NEG: lambda _, a, da: -da,
    Op.ABS: lambda _, a, da: (a < 0).select(-da, da),
    Op.SQRT: lambda z, a, da: da * (0.5 / z),
    Op.EXP: lambda z, a, da: da * z,
    Op.EXPM1: lambda z, a, da: da * a.to(Op.EXP),
    Op.LOG: lambda _, a, da: da / a,
    Op.LOG1P: lambda _, a, da: da / (a + 1),
    Op.SIN: lambda _, a, da: da * a.to(Op.COS),
    Op.COS: lambda _, a, da: -da * a.to(Op.SIN),
    Op.TANH: lambda z, a, da: da * ((1 - z) * (z + 1)),
    Op.ARCTAN2: lambda _, y, x, dy, dx: (dy * x - dx * y) / (x * x + y * y),
    Op.MULTIPLY_ADD: lambda _, a, b, c, da, db, dc: da * b + a * db + dc,
    Op.SELECT: lambda _, chosen, a, b, _none, da, db: chosen.select(da, db),
    Op.MAXIMUM: lambda _, a, b, da, db: _of_the_first(a > b, a < b, da, db),
    Op.MINIMUM: lambda _, a, b, da, db: _of_the_first(a < b, a > b, da, db),
}


def _through_call(tape: Tape, callee: Listing, arguments: Sequence[_Dual]) -> list[_Dual]:
    values = [x.value for x in arguments]
    derivative = jvp(callee, tuple(x.tangent.is_linear for x in arguments))
    tangents = [x.tangent for x in arguments if x.tangent.is_linear]
    return list(
        map(_Dual, tape.call(callee, values), tape.call(derivative, values + tangents))
    )


def _through_repeat(tape: Tape, loop: Repeat, arguments: list[_Dual]) -> list[_Dual]:
    """It is unrolled, for a backward pass needs the values of every round."""
    carries, others = arguments[: len(loop.outputs)], arguments[len(loop.outputs) :]
    for row in loop.table:
        entries = [_Dual(tape.node(Op.CONSTANT, (), x), tape.zero) for x in row]
        carries = _through_call(tape, loop.body, carries + entries + others)
    return carries


def _pushed_forward(tape: Tape, node: Node, arguments: list[_Dual]) -> Any:
    values, tangents = [x.value for x in arguments], [x.tangent for x in arguments]
    moves = any(x.is_linear for x in tangents)
    if moves and node.operation is Op.CALL:
        return _through_call(tape, node.detail, arguments)
    if moves and node.operation is Op.REPEAT:
        return _through_repeat(tape, node.detail, arguments)
    value = tape.copy(node, values)
    if isinstance(value, list):
        return [_Dual(x, tape.zero) for x in value]
    if moves and node.operation in _TANGENTS:
        return _Dual(value, _TANGENTS[node.operation](value, *values, *tangents))
    return _Dual(value, tape.zero)


@functools.lru_cache(_KEPT)
def jvp(listing: Listing, moving: Flags) -> Listing:
    """From the inputs, and a tangent for each `moving` one, to the outputs' tangents."""
    tape = Tape(listing.itemsize)
    values = [tape.input() for _ in listing.inputs]
    tangents = [tape.input(Op.TANGENT) if moves else tape.zero for moves in moving]
    if listing.rule:
        changes = tape.inline(listing.rule.record(), values + tangents)
    else:
        push = functools.partial(_pushed_forward, tape)
        changes = [
            x.tangent for x in interpreted(listing, map(_Dual, values, tangents), push)
        ]
    masking = listing.masking and listing.masking.with_tangents(moving)
    return Listing(tape, (x if x.is_linear else tape.zero for x in changes), masking)


def _pulled_back(
    node: Node, cotangent: Any, values: dict[Node, Node], tape: Tape
) -> Iterator[tuple[Node, Node]]:
    """The arguments of a linear operation, each with its part of the cotangent."""
    match node.operation, node.arguments:
        case Op.ADD, (a, b):
            yield from ((a, cotangent), (b, cotangent))
        case Op.SUB, (a, b):
            yield from ((a, cotangent), (b, -cotangent))
        case Op.NEG, (a,):
            yield a, -cotangent
        case Op.MUL, (a, b):
            yield (a, cotangent * values[b]) if a.is_linear else (b, values[a] * cotangent)
        case Op.DIV, (a, b):
            yield a, cotangent / values[b]
        case Op.SELECT, (chosen, a, b):
            yield a, values[chosen].select(cotangent, 0)
            yield b, values[chosen].select(0, cotangent)
        case Op.CALL, arguments:  # its cotangent is a dict over the results that have one
            given = tuple(k in cotangent for k in range(len(node.detail.outputs)))
            known = [values[x] for x in arguments if not x.is_linear]
            known += [cotangent[k] for k in sorted(cotangent)]
            parts = tape.call(transposed(node.detail, given), known)
            yield from zip((x for x in arguments if x.is_linear), parts, strict=True)


@functools.lru_cache(_KEPT)
def transposed(listing: Listing, given: Flags) -> Listing:
    """Of a listing that is linear in its tangents.

    It takes the other inputs, and a cotangent for each `given` output. It gives a cotangent
    for each tangent.
    """
    tape = Tape(listing.itemsize)
    primals = {x: tape.input() for x in listing.inputs if not x.is_linear}
    values = evaluated((x for x in listing.nodes if not x.is_linear), primals, tape.copy)
    sums: dict[Node, Any] = {}

    def add(pairs: Iterable[tuple[Node, Node]]) -> None:
        for node, part in pairs:
            if node.is_linear and part is not tape.zero:
                sums[node] = sums.get(node, tape.zero) + part

    add([(x, tape.input()) for x in itertools.compress(listing.outputs, given)])
    for node in reversed(listing.nodes):
        if node in sums and node.operation is Op.RESULT:
            sums.setdefault(node.arguments[0], {})[node.detail] = sums[node]
        elif node in sums:
            add(_pulled_back(node, sums[node], values, tape))
    linear = tuple(x.is_linear for x in listing.inputs)
    outputs = (sums.get(x, tape.zero) for x in listing.inputs if x.is_linear)
    return Listing(
        tape, outputs, listing.masking and listing.masking.transposed(linear, given)
    )


class Gradient(NamedTuple):
    """The backward pass of a listing, from its `given` outputs to its `wanted` inputs."""

    of: Listing
    wanted: Flags
    given: Flags


def listing_of(job: Listing | Gradient) -> Listing:
    """A gradient's goes from the inputs and then the cotangents, to the gradients."""
    return (
        job if isinstance(job, Listing) else transposed(jvp(job.of, job.wanted), job.given)
    )


def depends(listing: Listing, moving: Flags) -> Flags:
    """For each output, whether it has a derivative in the `moving` inputs."""
    return tuple(x.is_linear for x in jvp(listing, moving).outputs)

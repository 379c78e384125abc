"""Cuts a listing in two, so that what many elements or rounds share is computed once."""

import functools
import itertools
import operator
from collections.abc import Iterable, Sequence
from typing import Any

from quatjax._compiler.booleans import as_number, truth
from quatjax._compiler.ir import Flags, Listing, Node, Tape, evaluated, interpreted, needed
from quatjax._compiler.masking import Masking
from quatjax._compiler.operations import GIVES, Kind, Op


def _is_constant(node: Node) -> bool:
    return node.operation in (Op.CONSTANT, Op.ZERO)


def _spread(varying: Iterable[Node], nodes: Iterable[Node]) -> set[Node]:
    """The `varying` nodes, and those of `nodes` that depend on them."""
    found = set(varying)
    for node in nodes:
        if not found.isdisjoint(node.arguments):
            found.add(node)
    return found


def cut(
    outputs: Sequence[Node], varying: Sequence[Node]
) -> tuple[Tape, list[Node], list[Node]]:
    """A new tape of what depends on the `varying` nodes, its outputs, and the *carried*.

    The new tape's inputs stand for the varying nodes, and then for the carried ones. Those
    are the numbers of the old tape that it needs.
    """
    nodes = needed(outputs, varying)
    moved, tape = _spread(varying, nodes), Tape(outputs[0].tape.itemsize)
    inner = [x for x in nodes if x in moved]
    values, carried = {x: tape.input() for x in varying}, []
    for x in itertools.chain(*(node.arguments for node in inner), outputs):
        if x in moved or x in values:
            continue
        if _is_constant(x):
            values[x] = tape.copy(x, ())
        elif GIVES[x.operation] is Kind.BOOLEAN:
            carried.append(as_number(x))
            values[x] = truth(tape.input())
        else:
            carried.append(x)
            values[x] = tape.input()
    evaluated(inner, values, tape.copy)
    return tape, [values[x] for x in outputs], carried


def shareable(listing: Listing) -> Flags:
    """The inputs that are no cotangents. The masking must see those whole."""
    groups = listing.masking.groups if listing.masking else [None] * len(listing.inputs)
    return tuple(x is None for x in groups)


def _in_halves(tape: Tape, callee: Listing, arguments: list[Node], shared: Flags) -> Any:
    """A call as one on the shared arguments and one on the others, where that is right."""
    shared = tuple(map(operator.and_, shared, shareable(callee)))
    if all(shared) or not any(shared) or (callee.rule and not callee.rule.is_optional):
        return tape.call(callee, arguments)
    first, rest = hoisted(callee, shared)
    if not first.nodes:
        return tape.call(callee, arguments)
    carried = tape.call(first, itertools.compress(arguments, shared))
    others = itertools.compress(arguments, map(operator.not_, shared))
    return tape.call(rest, [*others, *carried])


@functools.lru_cache(128)
def hoisted(listing: Listing, shared: Flags) -> tuple[Listing, Listing]:
    """The part that needs only the `shared` inputs, and the rest.

    The rest takes the other inputs, and then the first part's outputs. Both keep their
    rules and their masking, so they have the derivatives of the whole.
    """
    tape = Tape(listing.itemsize)
    inputs = [tape.input() if x else Node(tape, Op.INPUT, (), None) for x in shared]
    others = tuple(map(operator.not_, shared))
    varying = list(itertools.compress(inputs, others))
    moved = _spread(itertools.compress(listing.inputs, others), listing.nodes)

    def halved(node: Node, arguments: list[Node]) -> Any:
        if node.operation is not Op.CALL:
            return tape.copy(node, arguments)
        flags = tuple(x not in moved for x in node.arguments)
        return _in_halves(tape, node.detail, arguments, flags)

    rest, outputs, carried = cut(interpreted(listing, inputs, halved), varying)
    if not listing.masking:
        return Listing(tape, carried), Listing(rest, outputs)
    groups = *itertools.compress(listing.masking.groups, others), *[None] * len(carried)
    return (
        Listing(tape, carried, Masking.of_values(len(tape.inputs), len(carried))),
        Listing(rest, outputs, listing.masking._replace(groups=groups)),
    )

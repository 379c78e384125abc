"""A long listing in *stages*, for compiling takes more than linear time in a function."""

import itertools

from quatjax._compiler.ir import Listing, Node
from quatjax._compiler.operations import Op


def size_of(node: Node) -> int:
    """With the nodes inside a `REPEAT`."""
    is_loop = node.operation is Op.REPEAT
    return sum(map(size_of, node.detail.body.nodes)) + 1 if is_loop else 1


def length_of(listing: Listing) -> int:
    """With its loads and stores."""
    return sum(map(size_of, listing.nodes)) + len(listing.inputs) + len(listing.outputs)


def staged(listing: Listing, most_in_one_piece: int, size: int) -> list[list[Node]]:
    """Its nodes in one run, or in runs of about this size."""
    # An input that is an output too is stored like any other node.
    copied = [x for x in dict.fromkeys(listing.outputs) if x.operation is Op.INPUT]
    nodes = listing.nodes + copied
    if length_of(listing) <= most_in_one_piece:
        return [nodes]
    numbers: dict[Node, int] = {}
    stages: dict[int, list[Node]] = {}
    for node, k in zip(nodes, itertools.accumulate(map(size_of, nodes)), strict=True):
        is_result = node.operation is Op.RESULT  # which stays with its `REPEAT`
        numbers[node] = numbers[node.arguments[0]] if is_result else k // size
        stages.setdefault(numbers[node], []).append(node)
    return list(stages.values())


def parked(stages: list[list[Node]]) -> list[Node]:
    """The values that a later stage reads."""
    found: set[Node] = set()
    for stage in stages[1:]:
        found |= {x for node in stage for x in node.arguments}.difference(stage)
    return [x for x in itertools.chain(*stages) if x in found and x.arguments]

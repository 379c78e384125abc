"""The last step before a printer: no calls, and only operations that a processor has."""

import functools
from typing import Any

from quatjax._compiler.elementary import ELEMENTARY
from quatjax._compiler.ir import MOST_NODES, Listing, Node, Repeat, Tape, interpreted
from quatjax._compiler.operations import Op

_WORK = {Op.CONSTANT: 0, Op.DIV: 8, Op.SQRT: 8, Op.SIN: 200, Op.COS: 200}  # in additions


@functools.lru_cache(128)
def lowered(listing: Listing, most_nodes: int = MOST_NODES) -> Listing:
    """The same values, with the masking written out. It has lost its derivatives."""
    tape = Tape(listing.itemsize, most_nodes)

    def lower(node: Node, arguments: list[Node]) -> Any:
        match node.operation:
            case Op.CALL:
                return tape.inline(lowered(node.detail, most_nodes), arguments)
            case Op.REPEAT:
                body = lowered(node.detail.body, most_nodes)
                return tape.call(Repeat(body, node.detail.table), arguments)
            case Op.STOP_GRADIENT:
                return arguments[0]
            case Op.ZERO:
                return tape.constant(0)
            case operation if operation in ELEMENTARY:
                return ELEMENTARY[operation](*arguments)
        return tape.copy(node, arguments)

    outputs = interpreted(listing, [tape.input() for _ in listing.inputs], lower)
    if listing.masking:
        outputs = listing.masking.applied(tape.inputs, outputs)
    return Listing(tape, outputs)


def is_rare_sine(node: Node) -> bool:
    """A sine or cosine of `select(flag, x, 0)`. A loop skips it where no flag is set."""
    if node.operation not in (Op.SIN, Op.COS):
        return False
    (angle,) = node.arguments
    if angle.operation is not Op.SELECT:
        return False
    otherwise = angle.arguments[2]
    return otherwise.operation is Op.CONSTANT and not float.fromhex(otherwise.detail)


def work(listing: Listing) -> int:
    """About how many additions take as long as a lowered listing."""
    total = 0
    for node in listing.nodes:
        if node.operation is Op.REPEAT:
            total += len(node.detail.table) * work(node.detail.body)
        else:
            total += 1 if is_rare_sine(node) else _WORK.get(node.operation, 1)
    return total

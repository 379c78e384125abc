"""The check that every listing passes when it is made."""

from typing import TYPE_CHECKING

from quatjax._compiler.operations import GIVES, TAKES, Kind, Op

if TYPE_CHECKING:
    from quatjax._compiler.ir import Listing, Node


class CompilerError(RuntimeError):
    """A bug in quatjax's compiler, or in a rule. No fallback hides it."""


def _is_linear_in_its_tangents(node: "Node") -> bool:
    are_linear = [x.is_linear for x in node.arguments]
    match node.operation:
        case Op.MUL:
            return not all(are_linear)
        case Op.DIV:
            return not are_linear[1]
        case Op.CALL:
            return are_linear == [x.is_linear for x in node.detail.inputs]
    return node.operation in (Op.ADD, Op.SUB, Op.NEG, Op.SELECT, Op.RESULT)


def _fault(node: "Node") -> str | None:
    operation, wanted = node.operation, TAKES[node.operation]
    if GIVES[operation] is Kind.RESULTS:
        wanted *= node.detail.argument_count
    kinds = tuple([GIVES[x.operation] for x in node.arguments])
    if kinds != wanted:
        return f"takes ({', '.join(wanted)}), and got ({', '.join(kinds)})"
    if node.is_linear and not _is_linear_in_its_tangents(node):
        return "is not linear in a tangent"
    if operation is Op.RESULT and node.detail >= len(node.arguments[0].detail.outputs):
        return "asks for a result that does not exist"
    if operation in (Op.INPUT, Op.TANGENT):
        return "is not among the listing's inputs"
    return None


def verify(listing: "Listing") -> None:
    for node in listing.nodes:
        if fault := _fault(node):
            raise CompilerError(f"quatjax has a bug: `{node.operation}` {fault}")
    if any(GIVES[x.operation] is not Kind.NUMBER for x in listing.outputs):
        raise CompilerError("quatjax has a bug: an output of a listing is no number")

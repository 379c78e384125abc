"""A lowered listing as the source of a Triton kernel, with a thread for each element."""

from collections.abc import Iterator, Sequence

import numpy as np

from quatjax._compiler.ir import Listing, Node, Repeat, interpreted
from quatjax._compiler.layouts import Signature, components
from quatjax._compiler.operations import Op

BLOCK = 128  # four warps
RANK = 4
"""Of a batch, once the axes that all operands walk alike are merged."""

_EXPRESSIONS = {
    **{Op.ADD: "{} + {}", Op.SUB: "{} - {}", Op.MUL: "{} * {}", Op.DIV: "{} / {}"},
    **{Op.LT: "{} < {}", Op.LE: "{} <= {}", Op.EQ: "{} == {}", Op.NE: "{} != {}"},
    **{
        Op.AND: "{} & {}",
        Op.OR: "{} | {}",
        Op.NOT: "~{}",
        Op.SELECT: "tl.where({}, {}, {})",
    },
    **{name: f"tl.{name}({{}})" for name in (Op.ABS, Op.SQRT, Op.FLOOR, Op.SIN, Op.COS)},
    Op.MULTIPLY_ADD: "tl.fma({}, {}, {})",
    Op.NEG: "{} * -1",  # Triton's minus is 0 − x, which loses the sign of a zero
    # From `whole` on every float is whole, so adding that rounds.
    Op.RINT: "tl.where(tl.abs({0}) < whole, "
    "tl.where({0} < 0, {0} - whole + whole, {0} + whole - whole), {0})",
}
_BY_ITEMSIZE = {
    4: {
        Op.DIV: "tl.div_rn({}, {})",  # Triton's usual forms of these two are approximate
        Op.SQRT: "tl.sqrt_rn({})",
        Op.POWER_OF_TWO: "({}.to(tl.int32) + 127 << 23).to(tl.float32, bitcast=True)",
        Op.EXPONENT: "(({}.to(tl.int32, bitcast=True) >> 23) - 127).to(tl.float32)",
    },
    8: {
        Op.POWER_OF_TWO: "({}.to(tl.int64) + 1023 << 52).to(tl.float64, bitcast=True)",
        Op.EXPONENT: "(({}.to(tl.int64, bitcast=True) >> 52) - 1023).to(tl.float64)",
    },
}


def _number(x: float, itemsize: int) -> str:
    """By its bits, for Triton would round a literal to float32, and has none for −0."""
    with np.errstate(over="ignore"):
        bits, width = np.array(x, f"f{itemsize}").view(f"i{itemsize}").item(), 8 * itemsize
    return f"tl.full(({BLOCK},), {bits}, tl.int{width}).to(tl.float{width}, bitcast=True)"


def _statements(
    listing: Listing, inputs: Sequence[str], prefix: str
) -> tuple[list[str], list[str]]:
    """The lines of a listing, and the names of its outputs."""
    expressions, lines = _EXPRESSIONS | _BY_ITEMSIZE[listing.itemsize], list[str]()

    def print_node(node: Node, arguments: list[str]) -> str | list[str]:
        name = f"{prefix}{node.index}"
        if node.operation is Op.REPEAT:
            carries = [f"{name}_carry{k}" for k in range(len(node.detail.outputs))]
            lines.extend(_repeated(node.detail, name, carries, arguments))
            return carries
        if node.operation is Op.CONSTANT:
            lines.append(
                f"{name} = {_number(float.fromhex(node.detail), listing.itemsize)}"
            )
        else:
            lines.append(f"{name} = {expressions[node.operation].format(*arguments)}")
        return name

    return lines, interpreted(listing, inputs, print_node)


def _repeated(
    loop: Repeat, name: str, carries: list[str], arguments: list[str]
) -> Iterator[str]:
    yield f"{', '.join(carries)}, = {', '.join(arguments[: len(carries)])},"
    yield f"for {name}_turn in range({len(loop.table)}):"
    entries = [f"{name}_entry{k}" for k in range(len(loop.table[0]))]
    for turn, row in enumerate(loop.table):
        for entry, text in zip(entries, row, strict=True):
            number = _number(float.fromhex(text), loop.body.itemsize)
            chosen = f"tl.where({name}_turn == {turn}, {number}, {entry})"
            yield f"    {entry} = {chosen if turn else number}"
    inputs = carries + entries + arguments[len(carries) :]
    lines, following = _statements(loop.body, inputs, f"{name}_")
    yield from (f"    {line}" for line in lines)
    yield f"    {', '.join(carries)}, = {', '.join(following)},"


def parameters(signature: Signature) -> tuple[list[str], list[str]]:
    """The kernel's pointers, and then its integers. Its outputs are contiguous."""
    numbers = ["count", *(f"extent{axis}" for axis in range(RANK - 1))]
    for k, shape in enumerate(signature.inputs):
        numbers += [f"stride{k}_{axis}" for axis in range(RANK)]  # from the innermost out
        numbers += [f"step{k}_{axis}" for axis in range(len(shape))]
    return [f"data{k}" for k in range(len(signature.sizes))], numbers


def printed(listing: Listing, signature: Signature) -> str:
    """The function `kernel`, which needs `triton.language` as `tl`."""
    lines = [
        f"whole = {_number(1 / np.finfo(f'f{listing.itemsize}').eps, listing.itemsize)}",
        f"index = tl.program_id(0).to(tl.int64) * {BLOCK} + tl.arange(0, {BLOCK})",
        "inside, rest = index < count, index",
        *(f"i{k}, rest = rest % extent{k}, rest // extent{k}" for k in range(RANK - 1)),
        f"i{RANK - 1} = rest",
    ]
    for k in range(len(signature.inputs)):
        offset = " + ".join(f"i{axis} * stride{k}_{axis}" for axis in range(RANK))
        lines.append(f"element{k} = data{k} + ({offset})")
    inputs = [f"input{k}" for k in range(len(listing.inputs))]
    for name, (k, component) in zip(inputs, components(signature.inputs), strict=True):
        place = np.unravel_index(component, signature.inputs[k])
        within = "".join(f" + {i} * step{k}_{axis}" for axis, i in enumerate(place))
        lines.append(f"{name} = tl.load(element{k}{within}, inside, 1)")
    arithmetic, outputs = _statements(listing, inputs, "v")
    lines += arithmetic
    for name, (k, component) in zip(outputs, components(signature.outputs), strict=True):
        operand = len(signature.inputs) + k
        address = f"data{operand} + index * {signature.sizes[operand]} + {component}"
        lines.append(f"tl.store({address}, {name}, inside)")
    pointers, numbers = parameters(signature)
    head = f"def kernel({', '.join([*pointers, *(f'{x}: tl.int64' for x in numbers)])}):"
    return "\n    ".join([head, *lines]) + "\n"

"""A listing as the source of a Triton kernel, with a thread for each element."""

import itertools
from collections.abc import Iterator

import numpy as np

from quatjax._compiler.ir import Listing, Node, needed

BLOCK = 128  # four warps
RANK = 4
"""Of a batch, once the axes that all operands walk alike are merged."""

_EXPRESSIONS = {
    **{"add": "{} + {}", "sub": "{} - {}", "mul": "{} * {}", "div": "{} / {}"},
    **{"lt": "{} < {}", "le": "{} <= {}", "eq": "{} == {}", "ne": "{} != {}"},
    **{"and": "{} & {}", "or": "{} | {}", "not": "~{}", "select": "tl.where({}, {}, {})"},
    **{name: f"tl.{name}({{}})" for name in ("abs", "sqrt", "floor", "sin", "cos")},
    "multiply_add": "tl.fma({}, {}, {})",
    "neg": "{} * -1",  # Triton's minus is 0 − x, which loses the sign of a zero
    # From `whole` on every float is whole, so adding that rounds.
    "rint": "tl.where(tl.abs({0}) < whole, "
    "tl.where({0} < 0, {0} - whole + whole, {0} + whole - whole), {0})",
}
_BY_ITEMSIZE = {
    4: {
        "div": "tl.div_rn({}, {})",  # Triton's usual forms of these two are approximate
        "sqrt": "tl.sqrt_rn({})",
        "power_of_two": "({}.to(tl.int32) + 127 << 23).to(tl.float32, bitcast=True)",
        "exponent": "(({}.to(tl.int32, bitcast=True) >> 23) - 127).to(tl.float32)",
    },
    8: {
        "power_of_two": "({}.to(tl.int64) + 1023 << 52).to(tl.float64, bitcast=True)",
        "exponent": "(({}.to(tl.int64, bitcast=True) >> 52) - 1023).to(tl.float64)",
    },
}


def _name(node: Node) -> str:
    return f"carry{node.detail}" if node.operation == "carry" else f"v{node.index}"


def _number(x: float, itemsize: int) -> str:
    """By its bits, for Triton would round a literal to float32, and has none for −0."""
    with np.errstate(over="ignore"):
        bits, width = np.array(x, f"f{itemsize}").view(f"i{itemsize}").item(), 8 * itemsize
    return f"tl.full(({BLOCK},), {bits}, tl.int{width}).to(tl.float{width}, bitcast=True)"


def _statements(nodes: list[Node], listing: Listing) -> Iterator[str]:
    itemsize = listing.itemsize
    expressions = _EXPRESSIONS | _BY_ITEMSIZE[itemsize]
    for node in nodes:
        name, arguments = _name(node), list(map(_name, node.arguments))
        match node.operation:
            case "input":
                operand, component = node.detail
                place = np.unravel_index(component, listing.inputs[operand])
                within = "".join(f" + {i} * step{operand}_{k}" for k, i in enumerate(place))
                yield f"{name} = tl.load(element{operand}{within}, inside, 1)"
            case "constant" | "zero":
                yield f"{name} = {_number(float.fromhex(node.detail or '0'), itemsize)}"
            case "entry":
                first, *others = (_number(float.fromhex(x), itemsize) for x in node.detail)
                yield f"{name} = {first}"
                for k, number in enumerate(others, 1):
                    yield f"{name} = tl.where(turn == {k}, {number}, {name})"
            case "repeat":
                half = len(arguments) // 2
                carries = "".join(f"carry{k}, " for k in range(half))
                yield f"{carries} = {', '.join(arguments[:half])},"
                yield f"for turn in range({node.detail}):"
                body = needed(node.arguments[half:], varying=True)
                yield from (f"    {line}" for line in _statements(body, listing))
                yield f"    {carries} = {', '.join(arguments[half:])},"
                yield from (f"{name}_{k} = carry{k}" for k in range(half))
            case "final":
                yield f"{name} = {arguments[0]}_{node.detail}"
            case operation if operation != "carry":
                yield f"{name} = {expressions[operation].format(*arguments)}"


def parameters(listing: Listing) -> tuple[list[str], list[str]]:
    """The kernel's pointers, and then its integers. Its outputs are contiguous."""
    numbers = ["count", *(f"extent{axis}" for axis in range(RANK - 1))]
    for k, shape in enumerate(listing.inputs):
        numbers += [f"stride{k}_{axis}" for axis in range(RANK)]  # from the innermost out
        numbers += [f"step{k}_{axis}" for axis in range(len(shape))]
    return [f"data{k}" for k in range(len(listing.inputs) + len(listing.outputs))], numbers


def printed(listing: Listing) -> str:
    """The function `kernel`, which needs `triton.language` as `tl`."""
    lines = [
        f"whole = {_number(1 / np.finfo(f'f{listing.itemsize}').eps, listing.itemsize)}",
        f"index = tl.program_id(0).to(tl.int64) * {BLOCK} + tl.arange(0, {BLOCK})",
        "inside, rest = index < count, index",
        *(f"i{k}, rest = rest % extent{k}, rest // extent{k}" for k in range(RANK - 1)),
        f"i{RANK - 1} = rest",
    ]
    for k in range(len(listing.inputs)):
        offset = " + ".join(f"i{axis} * stride{k}_{axis}" for axis in range(RANK))
        lines.append(f"element{k} = data{k} + ({offset})")
    lines += _statements(needed(itertools.chain(*listing.outputs)), listing)
    for k, output in enumerate(listing.outputs, len(listing.inputs)):
        for component, node in enumerate(output):
            place = f"data{k} + index * {len(output)} + {component}"
            lines.append(f"tl.store({place}, {_name(node)}, inside)")
    pointers, numbers = parameters(listing)
    head = f"def kernel({', '.join([*pointers, *(f'{x}: tl.int64' for x in numbers)])}):"
    return "\n    ".join([head, *lines]) + "\n"

"""A listing as an LLVM loop over blocks of elements, a vector of them at a time.

A block lies on the stack, with a row for each component of each operand. The loop knows
nothing of layouts: `transfers.py` fills the inputs' rows, and empties the outputs'.
"""

import itertools
from collections.abc import Callable

import numpy as np

from quatjax._compiler.ir import Listing, Node, needed
from quatjax._compiler.llvm.builder import Builder, address

_BLOCK_BYTES = 16_384  # half of a small first-level cache
_MOST_IN_A_BLOCK = 256
_ON_NUMBERS = {
    **{name: f"f{name}" for name in ("add", "sub", "mul", "div", "neg")},
    **{"lt": "fcmp olt", "le": "fcmp ole", "eq": "fcmp oeq", "ne": "fcmp une"},
}
_INTRINSICS = {"abs": "fabs", "multiply_add": "fmuladd"}  # the others keep their names


class _Arithmetic:
    """Prints nodes, with no fast-math flag: the kernels rely on NaN and on their order."""

    def __init__(self, code: Builder, read: Callable[[int, int], str]) -> None:
        self._code, self._read = code, read
        self._names: dict[Node, str] = {}
        self._finals: dict[Node, list[str]] = {}

    def name(self, node: Node) -> str:
        if node.operation == "input":  # where it is used, so that it holds no register
            return self._read(*node.detail)
        return self._names[node]

    def print(self, nodes: list[Node], carried: list[str], count: str) -> None:
        """`carried` and `count` belong to the round of the `repeat` that they are in."""
        for node in nodes:
            if node.operation == "repeat":
                self._finals[node] = self._repeat(node)
            elif node.operation == "final":
                self._names[node] = self._finals[node.arguments[0]][node.detail]
            elif node.operation == "carry":
                self._names[node] = carried[node.detail]
            elif node.operation == "entry":
                self._names[node] = self._entry(node, count)
            elif node.operation != "input":
                self._names[node] = self._operation(node, *map(self.name, node.arguments))

    def _operation(self, node: Node, *names: str) -> str:
        code = self._code
        match node.operation:
            case "zero":
                return "zeroinitializer"
            case "constant":
                return f"splat ({code.number(float.fromhex(node.detail))})"
            case "select":
                branches = (f"{code.vector} {x}" for x in names[1:])
                return code.let(f"select {code.booleans} {names[0]}, {', '.join(branches)}")
            case "and" | "or":
                return code.let(f"{node.operation} {code.booleans} {', '.join(names)}")
            case "not":
                return code.let(f"xor {code.booleans} {names[0]}, splat (i1 true)")
            case "power_of_two" | "exponent":
                return self._by_bits(node.operation, *names)
            case name if name in _ON_NUMBERS:
                return code.let(f"{_ON_NUMBERS[name]} {code.vector} {', '.join(names)}")
        return code.intrinsic(_INTRINSICS.get(node.operation, node.operation), *names)

    def _by_bits(self, operation: str, x: str) -> str:
        code, info = self._code, np.finfo(f"f{self._code.itemsize}")
        kind = f"<{code.lanes} x i{info.bits}>"
        shift = f"splat (i{info.bits} {info.nmant})"
        # From 2^nmant on, a float's last bits are those of a whole number.
        biased_zero = f"splat ({code.number(2.0**info.nmant + info.maxexp - 1)})"
        if operation == "power_of_two":
            biased = code.let(f"fadd {code.vector} {x}, {biased_zero}")
            bits = code.let(f"bitcast {code.vector} {biased} to {kind}")
            return code.let(
                f"bitcast {kind} {code.let(f'shl {kind} {bits}, {shift}')} to {code.vector}"
            )
        bits = code.let(f"bitcast {code.vector} {x} to {kind}")
        whole = f"splat (i{info.bits} {(info.maxexp - 1 + info.nmant) << info.nmant})"
        field = code.let(f"or {kind} {code.let(f'lshr {kind} {bits}, {shift}')}, {whole}")
        biased = code.let(f"bitcast {kind} {field} to {code.vector}")
        return code.let(f"fsub {code.vector} {biased}, {biased_zero}")

    def _entry(self, node: Node, count: str) -> str:
        code, table = self._code, f"@table{node.index}"
        numbers = ", ".join(code.number(float.fromhex(x)) for x in node.detail)
        kind = f"[{len(node.detail)} x {code.float}]"
        code.globals[table] = f"{table} = private constant {kind} [{numbers}]"
        return code.splat(code.float, code.load(code.float, code.at(table, count)))

    def _repeat(self, node: Node) -> list[str]:
        half, code = len(node.arguments) // 2, self._code
        firsts, nexts = node.arguments[:half], node.arguments[half:]
        with code.loop(0, node.detail, 1, code.vector, *map(self.name, firsts)) as rounds:
            self.print(needed(nexts, varying=True), rounds.carried, rounds.index)
            rounds.following = list(map(self.name, nexts))
        return rounds.carried


def printed(listing: Listing, name: str, lanes: int, transfer: int) -> str:
    """`void name(layouts, start, stop, data...)`, with the inputs' data first.

    `transfer` is the address of the function of that name.
    """
    code, count = Builder(listing.itemsize, lanes), len(listing.inputs)
    sizes = listing.sizes
    *first_rows, rows = itertools.accumulate(sizes, initial=0)
    fitting = min(_BLOCK_BYTES // (rows * listing.itemsize), _MOST_IN_A_BLOCK)
    length = max(fitting // lanes, 1) * lanes
    pitch = length + lanes  # a transfer may run on to the end of a vector
    block = code.let(f"alloca [{rows * pitch} x {code.float}], align 64")

    def transferred(layout: str, operands: range) -> str:
        for k in operands:
            own = code.at(block, first_rows[k] * pitch)
            layout = code.let(
                f"call ptr {address(transfer)}(ptr {layout}, ptr %data{k}, ptr {own}, "
                f"i64 {blocks.index}, i64 {filled}, i64 {sizes[k]}, i64 {pitch})"
            )
        return layout

    def place(operand: int, component: int) -> str:
        return code.at(column, (first_rows[operand] + component) * pitch)

    with code.loop("%start", "%stop", length) as blocks:
        filled = code.least(code.integer("sub", "%stop", blocks.index), length)
        output_layouts = transferred("%layouts", range(count))
        # The lanes past the end are computed and dropped. Leftovers there could be slow.
        with code.loop(0, first_rows[count] * pitch, pitch) as row:
            end = code.at(code.at(block, row.index), filled)
            code.store(code.vector, "zeroinitializer", end)
        with code.loop(0, filled, lanes) as vectors:
            column = code.at(block, vectors.index)
            arithmetic = _Arithmetic(code, lambda *at: code.load(code.vector, place(*at)))
            arithmetic.print(needed(itertools.chain(*listing.outputs)), [], "")
            for k, output in enumerate(listing.outputs, count):
                for component, node in enumerate(output):
                    code.store(code.vector, arithmetic.name(node), place(k, component))
        transferred(output_layouts, range(count, len(sizes)))
    code.do("ret void")
    data = "".join(f", ptr %data{k}" for k in range(len(sizes)))
    return code.function(name, "void", f"ptr %layouts, i64 %start, i64 %stop{data}")

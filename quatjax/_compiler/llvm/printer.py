"""A listing as an LLVM loop over blocks of elements, a vector of them at a time.

A block has a row for each component of each operand. The loop knows nothing of layouts:
`transfers.py` fills the inputs' rows, and empties the outputs'.

A thread's stack may be as small as 128 KiB, and each value that finds no register takes a
place there. So a long listing is printed in stages, which are functions with small frames.
What one leaves for another is parked behind the block, and a large block is the caller's.
"""

import itertools
from collections.abc import Callable

import numpy as np

from quatjax._compiler.ir import BOOLEAN_OPERATIONS, Listing, Node, is_rare_sine, needed
from quatjax._compiler.llvm.builder import Builder, address

_BLOCK_BYTES = 16_384  # half of a small first-level cache
_MOST_IN_A_BLOCK = 256
_MOST_ON_THE_STACK = 32_768  # bytes
_MOST_IN_ONE_PIECE, _MOST_IN_A_STAGE = 2_400, 384  # lines; nodes
_ON_NUMBERS = {
    **{name: f"f{name}" for name in ("add", "sub", "mul", "div", "neg")},
    **{"lt": "fcmp olt", "le": "fcmp ole", "eq": "fcmp oeq", "ne": "fcmp une"},
}
_INTRINSICS = {"abs": "fabs", "multiply_add": "fmuladd"}  # the others keep their names


class _Arithmetic:
    """Prints nodes, with no fast-math flag: the kernels rely on NaN and on their order."""

    def __init__(self, code: Builder, read: Callable[[Node], str]) -> None:
        """`read` loads an input, or a value of an earlier stage."""
        self._code, self._read = code, read
        self._names: dict[Node, str] = {}
        self._finals: dict[Node, list[str]] = {}

    def name(self, node: Node) -> str:
        if node.operation in ("zero", "constant"):
            return self._operation(node)
        # It is loaded where it is used, so that it holds no register.
        return self._names.get(node) or self._read(node)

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
            case "sin" | "cos" if is_rare_sine(node):
                return code.rarely(
                    code.let(f"fcmp une {code.vector} {names[0]}, zeroinitializer"),
                    lambda: code.intrinsic(node.operation, *names),
                    names[0] if node.operation == "sin" else f"splat ({code.number(1)})",
                )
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


def _stages(listing: Listing) -> list[list[Node]]:
    nodes = needed(itertools.chain(*listing.outputs))
    loads = sum(x.operation == "input" for node in nodes for x in node.arguments)
    stores = sum(map(len, listing.outputs))
    if len(nodes) + 2 * (loads + stores) <= _MOST_IN_ONE_PIECE:
        return [nodes]
    numbers: dict[Node, int] = {}
    stages: dict[int, list[Node]] = {}
    for k, node in enumerate(nodes):
        is_final = node.operation == "final"  # which stays with its `repeat`
        numbers[node] = numbers[node.arguments[0]] if is_final else k // _MOST_IN_A_STAGE
        stages.setdefault(numbers[node], []).append(node)
    return list(stages.values())


def _parked(stages: list[list[Node]]) -> list[Node]:
    """The values that a later stage reads."""
    found: set[Node] = set()
    for stage in stages[1:]:
        bodies = (needed(x.arguments, varying=True) for x in stage)
        read = {x for node in itertools.chain(stage, *bodies) for x in node.arguments}
        found |= read.difference(stage)
    given = "input", "zero", "constant"
    return [x for x in itertools.chain(*stages) if x in found and x.operation not in given]


class Printer:
    def __init__(self, listing: Listing, lanes: int) -> None:
        self._listing, self._lanes, self._stages = listing, lanes, _stages(listing)
        *self._first_rows, rows = itertools.accumulate(listing.sizes, initial=0)
        fitting = min(_BLOCK_BYTES // (rows * listing.itemsize), _MOST_IN_A_BLOCK)
        self._length = max(fitting // lanes, 1) * lanes
        self._pitch = self._length + lanes  # a transfer may run on to the end of a vector
        parked, end = _parked(self._stages), rows * self._pitch
        self._parked = {node: end + k * lanes for k, node in enumerate(parked)}
        self._size = end + len(parked) * lanes
        is_small = self._size * listing.itemsize <= _MOST_ON_THE_STACK
        self.borrowed = 0 if is_small else self._size
        """How many floats the caller must lend the loop."""

    def _stage(self, code: Builder, nodes: list[Node], block: str, column: str) -> None:
        def place(operand: int, component: int) -> str:
            return code.at(column, (self._first_rows[operand] + component) * self._pitch)

        def parking(node: Node) -> tuple[str, str]:
            kind = code.booleans if node.operation in BOOLEAN_OPERATIONS else code.vector
            return kind, code.at(block, self._parked[node])

        def read(node: Node) -> str:
            if node.operation == "input":
                return code.load(code.vector, place(*node.detail))
            return code.load(*parking(node))

        arithmetic, own = _Arithmetic(code, read), set(nodes)
        for node in nodes:
            arithmetic.print([node], [], "")
            if node in self._parked:
                kind, pointer = parking(node)
                code.store(kind, arithmetic.name(node), pointer)
        for k, output in enumerate(self._listing.outputs, len(self._listing.inputs)):
            for component, node in enumerate(output):
                if node in own:
                    code.store(code.vector, arithmetic.name(node), place(k, component))

    def printed(self, name: str, transfer: int) -> str:
        """`void name(layouts, start, stop, data...)`.

        The data are the inputs', the outputs', and then any memory that it has `borrowed`.
        `transfer` is the address of the function of that name.
        """
        code, pitch = Builder(self._listing.itemsize, self._lanes), self._pitch
        count, sizes = len(self._listing.inputs), self._listing.sizes
        pointers = [f"%data{k}" for k in range(len(sizes))]
        if self.borrowed:
            pointers.append(block := "%block")
        else:
            block = code.let(f"alloca [{self._size} x {code.float}], align 64")

        def transferred(layout: str, operands: range) -> str:
            for k in operands:
                own = code.at(block, self._first_rows[k] * pitch)
                layout = code.let(
                    f"call ptr {address(transfer)}(ptr {layout}, ptr %data{k}, ptr {own}, "
                    f"i64 {blocks.index}, i64 {filled}, i64 {sizes[k]}, i64 {pitch})"
                )
            return layout

        with code.loop("%start", "%stop", self._length) as blocks:
            filled = code.least(code.integer("sub", "%stop", blocks.index), self._length)
            output_layouts = transferred("%layouts", range(count))
            # The lanes past the end are computed and dropped. Leftovers could be slow.
            with code.loop(0, self._first_rows[count] * pitch, pitch) as row:
                end = code.at(code.at(block, row.index), filled)
                code.store(code.vector, "zeroinitializer", end)
            with code.loop(0, filled, self._lanes) as vectors:
                column = code.at(block, vectors.index)
                if len(self._stages) == 1:
                    self._stage(code, self._stages[0], block, column)
                else:
                    for k, nodes in enumerate(self._stages):
                        with code.subroutine(
                            f"stage{k}", block=block, column=column
                        ) as own:
                            self._stage(own, nodes, "%block", "%column")
            transferred(output_layouts, range(count, len(sizes)))
        code.do("ret void")
        data = "".join(f", ptr {x}" for x in pointers)
        return code.function(name, "void", f"ptr %layouts, i64 %start, i64 %stop{data}")

"""A lowered listing as an LLVM loop over blocks of elements, a vector of them at a time.

A block has a row for each component of each operand. The loop knows nothing of layouts:
`transfers.py` fills the inputs' rows, and empties the outputs'.

A thread's stack may be as small as 128 KiB, and each value that finds no register takes a
place there. So a long listing is printed in stages, which are functions with small frames.
What one leaves for another is parked behind the block, and a large block is the caller's.
"""

import itertools
from collections.abc import Callable

import numpy as np

from quatjax._compiler.ir import Listing, Node
from quatjax._compiler.layouts import Signature
from quatjax._compiler.llvm.builder import Builder, address
from quatjax._compiler.lowering import is_rare_sine
from quatjax._compiler.operations import GIVES, Kind, Op

_BLOCK_BYTES = 16_384  # half of a small first-level cache
_MOST_IN_A_BLOCK = 256
_MOST_ON_THE_STACK = 32_768  # bytes
_MOST_IN_ONE_PIECE, _MOST_IN_A_STAGE = 2_400, 384  # lines; nodes
_ON_NUMBERS = {
    **{x: f"f{x}" for x in (Op.ADD, Op.SUB, Op.MUL, Op.DIV, Op.NEG)},
    **{Op.LT: "fcmp olt", Op.LE: "fcmp ole", Op.EQ: "fcmp oeq", Op.NE: "fcmp une"},
}
_INTRINSICS = {
    **{x: str(x) for x in (Op.SQRT, Op.FLOOR, Op.RINT, Op.SIN, Op.COS)},
    **{Op.ABS: "fabs", Op.MULTIPLY_ADD: "fmuladd"},
}


class _Arithmetic:
    """Prints nodes, with no fast-math flag: the kernels rely on NaN and on their order."""

    def __init__(self, code: Builder, read: Callable[[Node], str]) -> None:
        """`read` loads an input, or a value of an earlier stage."""
        self._code, self._read = code, read
        self._names: dict[Node, str] = {}
        self._results: dict[Node, list[str]] = {}

    def name(self, node: Node) -> str:
        if node.operation is Op.CONSTANT:
            return f"splat ({self._code.number(float.fromhex(node.detail))})"
        # It is loaded where it is used, so that it holds no register.
        return self._names.get(node) or self._read(node)

    def print(self, node: Node) -> None:
        if node.operation is Op.REPEAT:
            self._results[node] = self._repeat(node)
        elif node.operation is Op.RESULT:
            self._names[node] = self._results[node.arguments[0]][node.detail]
        elif node.operation is not Op.CONSTANT:
            self._names[node] = self._operation(node, *map(self.name, node.arguments))

    def _operation(self, node: Node, *names: str) -> str:
        code = self._code
        match node.operation:
            case operation if operation in _ON_NUMBERS:
                return code.let(
                    f"{_ON_NUMBERS[operation]} {code.vector} {', '.join(names)}"
                )
            case Op.SELECT:
                branches = (f"{code.vector} {x}" for x in names[1:])
                return code.let(f"select {code.booleans} {names[0]}, {', '.join(branches)}")
            case Op.AND | Op.OR:
                return code.let(f"{node.operation} {code.booleans} {', '.join(names)}")
            case Op.NOT:
                return code.let(f"xor {code.booleans} {names[0]}, splat (i1 true)")
            case Op.POWER_OF_TWO | Op.EXPONENT:
                return self._by_bits(node.operation, *names)
            case Op.SIN | Op.COS if is_rare_sine(node):
                return code.rarely(
                    code.let(f"fcmp une {code.vector} {names[0]}, zeroinitializer"),
                    lambda: code.intrinsic(node.operation, *names),
                    names[0] if node.operation is Op.SIN else f"splat ({code.number(1)})",
                )
        return code.intrinsic(_INTRINSICS[node.operation], *names)

    def _by_bits(self, operation: Op, x: str) -> str:
        code, info = self._code, np.finfo(f"f{self._code.itemsize}")
        kind = f"<{code.lanes} x i{info.bits}>"
        shift = f"splat (i{info.bits} {info.nmant})"
        # From 2^nmant on, a float's last bits are those of a whole number.
        biased_zero = f"splat ({code.number(2.0**info.nmant + info.maxexp - 1)})"
        if operation is Op.POWER_OF_TWO:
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

    def _entry(self, column: tuple[str, ...], index: str) -> str:
        code = self._code
        table = f"@table{len(code.globals)}"
        numbers = ", ".join(code.number(float.fromhex(x)) for x in column)
        kind = f"[{len(column)} x {code.float}]"
        code.globals[table] = f"{table} = private constant {kind} [{numbers}]"
        return code.splat(code.float, code.load(code.float, code.at(table, index)))

    def _repeat(self, node: Node) -> list[str]:
        (body, table), code = node.detail, self._code
        count = len(body.outputs)
        firsts, others = node.arguments[:count], node.arguments[count:]
        with code.loop(0, len(table), 1, code.vector, *map(self.name, firsts)) as rounds:
            entries = [self._entry(x, rounds.index) for x in zip(*table, strict=True)]
            inputs = [*rounds.carried, *entries, *map(self.name, others)]
            inner = _Arithmetic(code, lambda x: inputs[x.detail])
            for x in body.nodes:
                inner.print(x)
            rounds.following = list(map(inner.name, body.outputs))
        return rounds.carried


def _stages(listing: Listing) -> list[list[Node]]:
    nodes = listing.nodes
    loads = sum(x.operation is Op.INPUT for node in nodes for x in node.arguments)
    if len(nodes) + 2 * (loads + len(listing.outputs)) <= _MOST_IN_ONE_PIECE:
        return [nodes]
    numbers: dict[Node, int] = {}
    stages: dict[int, list[Node]] = {}
    for k, node in enumerate(nodes):
        is_result = node.operation is Op.RESULT  # which stays with its `REPEAT`
        numbers[node] = numbers[node.arguments[0]] if is_result else k // _MOST_IN_A_STAGE
        stages.setdefault(numbers[node], []).append(node)
    return list(stages.values())


def _parked(stages: list[list[Node]]) -> list[Node]:
    """The values that a later stage reads."""
    found: set[Node] = set()
    for stage in stages[1:]:
        found |= {x for node in stage for x in node.arguments}.difference(stage)
    return [x for x in itertools.chain(*stages) if x in found and x.arguments]


class Printer:
    def __init__(self, listing: Listing, signature: Signature, lanes: int) -> None:
        self._listing, self._lanes, self._stages = listing, lanes, _stages(listing)
        self._signature = signature
        *self._first_rows, rows = itertools.accumulate(signature.sizes, initial=0)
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
        def row(index: int) -> str:
            return code.at(column, index * self._pitch)

        def parking(node: Node) -> tuple[str, str]:
            kind = code.booleans if GIVES[node.operation] is Kind.BOOLEAN else code.vector
            return kind, code.at(block, self._parked[node])

        def read(node: Node) -> str:
            if node.operation is Op.INPUT:
                return code.load(code.vector, row(node.detail))
            return code.load(*parking(node))

        arithmetic, own = _Arithmetic(code, read), set(nodes)
        for node in nodes:
            arithmetic.print(node)
            if node in self._parked:
                kind, pointer = parking(node)
                code.store(kind, arithmetic.name(node), pointer)
        if nodes is self._stages[0]:
            own.update(self._listing.inputs)
        for k, node in enumerate(self._listing.outputs, len(self._listing.inputs)):
            if node in own:
                code.store(code.vector, arithmetic.name(node), row(k))

    def printed(self, name: str, transfer: int) -> str:
        """`void name(layouts, start, stop, data...)`.

        The data are the inputs', the outputs', and then any memory that it has `borrowed`.
        `transfer` is the address of the function of that name.
        """
        code, pitch = Builder(self._listing.itemsize, self._lanes), self._pitch
        count, sizes = len(self._signature.inputs), self._signature.sizes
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

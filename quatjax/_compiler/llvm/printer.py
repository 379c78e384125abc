"""A lowered listing as the *kernel*: the routine that computes a block's outputs.

It knows nothing of layouts. Its arguments are a start and a pitch for each operand, as
`movers.py` describes them.

A thread's stack may be as small as 128 KiB, and each value that finds no register takes a
place there. So a long listing is printed in stages, which are functions with small frames.
What one leaves for another is parked at the start of the block.
"""

import functools
import itertools
from collections.abc import Callable

import numpy as np

from quatjax._compiler.ir import Listing, Node
from quatjax._compiler.layouts import Signature, components
from quatjax._compiler.llvm.builder import Builder
from quatjax._compiler.llvm.driver import ROUTINE
from quatjax._compiler.lowering import is_rare_sine
from quatjax._compiler.operations import GIVES, Kind, Op
from quatjax._compiler.staging import length_of, parked, staged

# Sizes count the nodes, with those inside a `REPEAT`.
MOST_IN_ONE_PIECE, _MOST_IN_A_STAGE = 2_400, 256
_LONG_CHAIN = 16  # operations, each of which must wait for the one before
_ON_NUMBERS = {
    **{x: f"f{x}" for x in (Op.ADD, Op.SUB, Op.MUL, Op.DIV, Op.NEG)},
    **{Op.LT: "fcmp olt", Op.LE: "fcmp ole", Op.EQ: "fcmp oeq", Op.NE: "fcmp une"},
}
_INTRINSICS = {
    **{x: str(x) for x in (Op.SQRT, Op.FLOOR, Op.RINT, Op.SIN, Op.COS)},
    **{Op.ABS: "fabs", Op.MULTIPLY_ADD: "fmuladd"},
}


class Arithmetic:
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
        elif node.arguments:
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
        arguments = list(map(self.name, node.arguments))
        with code.loop(0, len(table), 1, code.vector, *arguments[:count]) as rounds:
            entries = [self._entry(x, rounds.index) for x in zip(*table, strict=True)]
            inputs = [*rounds.carried, *entries, *arguments[count:]]
            inner = Arithmetic(code, lambda x: inputs[x.detail])
            for x in body.nodes:
                inner.print(x)
            rounds.following = list(map(inner.name, body.outputs))
        return rounds.carried


def _longest_chain(listing: Listing) -> int:
    lengths = dict.fromkeys(listing.inputs, 0)
    for node in listing.nodes:
        own = 1
        if node.operation is Op.REPEAT:
            own = len(node.detail.table) * _longest_chain(node.detail.body)
        lengths[node] = own + max(map(lengths.__getitem__, node.arguments), default=0)
    return max(lengths.values(), default=0)


class Printer:
    def __init__(self, listing: Listing, signature: Signature, lanes: int) -> None:
        self._itemsize, self._lanes = listing.itemsize, lanes
        self._stages = staged(listing, MOST_IN_ONE_PIECE, _MOST_IN_A_STAGE)
        self.is_hurried = len(self._stages) > 1
        """Care would take up to three times as long here, and gain a fifth."""
        # While one vector waits in a long chain, the processor can work on a second.
        is_short = 2 * length_of(listing) <= MOST_IN_ONE_PIECE
        self._together = 2 if is_short and _longest_chain(listing) >= _LONG_CHAIN else 1
        self._parked = {node: k for k, node in enumerate(parked(self._stages))}
        self.parking = len(self._parked) * lanes
        """How many floats at the start of the block are the kernel's own."""
        self._components = components(signature.inputs + signature.outputs)
        self._stored: dict[Node, list[tuple[int, int]]] = {}
        for k, node in enumerate(listing.outputs, len(listing.inputs)):
            self._stored.setdefault(node, []).append(self._components[k])

    def operands_read(self) -> set[int]:
        nodes = itertools.chain(*self._stages)
        used = (x for node in nodes for x in (node, *node.arguments))
        return {self._components[x.detail][0] for x in used if x.operation is Op.INPUT}

    def _stage(self, code: Builder, nodes: list[Node], indices: list[str]) -> None:
        """On the block's vectors of these indices, which `code` takes as one."""
        lanes, part = self._lanes, f"<{self._lanes} x {code.float}>"

        @functools.cache
        def starts(operand: int) -> list[str]:
            start, pitch = (code.word("%arguments", 2 * operand + k) for k in (0, 1))
            return [code.at("%block", code.plus_product(start, k, pitch)) for k in indices]

        def places(operand: int, component: int) -> list[str]:
            return [code.at(x, component * lanes) for x in starts(operand)]

        def parking(node: Node) -> tuple[str, str]:
            kind = code.booleans if GIVES[node.operation] is Kind.BOOLEAN else code.vector
            return kind, code.at("%block", self._parked[node] * code.lanes)

        def read(node: Node) -> str:
            if node.operation is Op.INPUT:
                found = [code.load(part, x) for x in places(*self._components[node.detail])]
                return code.joined(found, lanes)[1]
            return code.load(*parking(node))

        def store(kind: str, value: str, pointer: str) -> None:
            # Or LLVM looks for stores to merge, in a time that grows as their square.
            code.store(f"volatile {kind}", value, pointer)

        arithmetic = Arithmetic(code, read)
        for node in nodes:
            arithmetic.print(node)
            if node in self._parked:
                kind, pointer = parking(node)
                store(kind, arithmetic.name(node), pointer)
            for output in self._stored.get(node, ()):
                parts = code.parted(arithmetic.name(node), lanes)
                for value, pointer in zip(parts, places(*output), strict=True):
                    store(part, value, pointer)

    def printed(self) -> str:
        """A module with the routine `kernel`."""
        module = Builder(self._itemsize, self._together * self._lanes)
        with module.function("kernel", ROUTINE) as code:
            end = code.parts_of("%count", self._lanes)
            with code.loop(0, end, self._together) as vectors:
                if len(self._stages) > 1:
                    self._in_stages(code, vectors.index)
                elif self._together == 1:
                    self._stage(code, self._stages[0], [vectors.index])
                else:  # an odd last vector is its own partner
                    following = code.integer("add", vectors.index, 1)
                    partner = code.least(following, code.integer("sub", end, 1))
                    self._stage(code, self._stages[0], [vectors.index, partner])
        return module.text()

    def _in_stages(self, code: Builder, index: str) -> None:
        shared = "ptr %arguments, ptr %block"
        for k, nodes in enumerate(self._stages):
            with code.function(f"stage{k}", f"{shared}, i64 %index") as own:
                self._stage(own, nodes, ["%index"])
            code.do(f"call void @stage{k}({shared}, i64 {index})")

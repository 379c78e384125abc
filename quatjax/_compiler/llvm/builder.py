"""The text of LLVM functions on vectors of floats, written line by line."""

import contextlib
import dataclasses
import itertools
import struct
from collections.abc import Callable, Iterator, Sequence

import numpy as np

Value = str | int
# On a stack that is not aligned, spilled vectors straddle cache lines, which is slow.
_ATTRIBUTES = 'nounwind "stackrealign" alignstack(64)'


@dataclasses.dataclass
class Loop:
    index: str
    carried: list[str]
    """In the body, this round's values; after it, the last."""
    step: Value
    following: Sequence[str] = ()
    """The next round's values, which the body must set. It may set `step` too."""


class Builder:
    """Integers are i64, and `float` and `vector` name the other two types."""

    def __init__(self, itemsize: int, lanes: int) -> None:
        self.itemsize, self.lanes = itemsize, lanes
        self.float = "float" if itemsize == 4 else "double"
        self.vector, self.booleans = f"<{lanes} x {self.float}>", f"<{lanes} x i1>"
        self.globals: dict[str, str] = {}
        self._lines: list[str] = []
        self._names, self._label = itertools.count(), "entry"

    def text(self) -> str:
        """The module: every function and table that has been written."""
        return "\n".join(self.globals.values())

    @contextlib.contextmanager
    def function(
        self, name: str, parameters: str, result: str = "void"
    ) -> Iterator["Builder"]:
        """A builder for a further function of the module. It must return any result."""
        inner = Builder(self.itemsize, self.lanes)
        inner.globals = self.globals
        yield inner
        head = f"define {result} @{name}({parameters}) {_ATTRIBUTES} {{\nentry:"
        end = ["ret void"] * (result == "void")
        self.globals[name] = "\n".join([head, *inner._lines, *end, "}"])

    def do(self, instruction: str) -> None:
        self._lines.append(instruction)

    def let(self, instruction: str) -> str:
        name = f"%v{next(self._names)}"
        self._lines.append(f"{name} = {instruction}")
        return name

    def integer(self, operation: str, a: Value, b: Value) -> str:
        return self.let(f"{operation} i64 {a}, {b}")

    def least(self, a: Value, b: Value) -> str:
        return self.let(f"select i1 {self.integer('icmp slt', a, b)}, i64 {a}, i64 {b}")

    def plus_product(self, start: Value, a: Value, b: Value) -> str:
        return self.integer("add", start, self.integer("mul", a, b))

    def word_at(self, pointer: str, index: Value) -> str:
        """The address so many integers on."""
        return self.let(f"getelementptr i64, ptr {pointer}, i64 {index}")

    def word(self, pointer: str, index: Value) -> str:
        return self.load("i64", self.word_at(pointer, index))

    def words(self, pointer: str, count: int) -> list[str]:
        return [self.word(pointer, k) for k in range(count)]

    def pointer(self, address: Value) -> str:
        return self.let(f"inttoptr i64 {address} to ptr")

    def parts_of(self, count: Value, size: int) -> str:
        """Their quotient, rounded up."""
        return self.integer("udiv", self.integer("add", count, size - 1), size)

    def at(self, pointer: str, offset: Value) -> str:
        """The address so many floats on."""
        return self.let(f"getelementptr {self.float}, ptr {pointer}, i64 {offset}")

    def load(self, kind: str, pointer: str) -> str:
        return self.let(f"load {kind}, ptr {pointer}, align 1")

    def store(self, kind: str, value: str, pointer: str) -> None:
        self.do(f"store {kind} {value}, ptr {pointer}, align 1")

    def number(self, x: float) -> str:
        """LLVM takes the bits of a double, which must fit the type exactly."""
        with np.errstate(over="ignore"):
            rounded = np.array(x, f"f{self.itemsize}").item()
        return f"{self.float} 0x{struct.pack('>d', rounded).hex()}"

    def shuffle(self, kind: str, a: str, b: str, places: Sequence[int]) -> str:
        mask = ", ".join(f"i32 {k}" for k in places)
        return self.let(
            f"shufflevector {kind} {a}, {kind} {b}, <{len(places)} x i32> <{mask}>"
        )

    def joined(self, parts: Sequence[str], width: int) -> tuple[str, str]:
        """The type and the name of one vector that starts with the parts, end to end."""
        while len(parts) > 1:
            pairs = zip(parts[::2], [*parts[1::2], "poison"], strict=False)
            kind, width = f"<{width} x {self.float}>", 2 * width
            parts = [self.shuffle(kind, a, b, range(width)) for a, b in pairs]
        return f"<{width} x {self.float}>", parts[0]

    def parted(self, vector: str, width: int) -> list[str]:
        if width == self.lanes:
            return [vector]
        places = (range(k, k + width) for k in range(0, self.lanes, width))
        return [self.shuffle(self.vector, vector, "poison", x) for x in places]

    def splat(self, scalar: str, x: str) -> str:
        kind = f"<{self.lanes} x {scalar}>"
        first = self.let(f"insertelement {kind} poison, {scalar} {x}, i32 0")
        return self.shuffle(kind, first, "poison", [0] * self.lanes)

    def intrinsic(self, name: str, *vectors: str) -> str:
        symbol = f"{self.vector} @llvm.{name}.v{self.lanes}f{8 * self.itemsize}"
        self.globals[symbol] = (
            f"declare {symbol}({', '.join([self.vector] * len(vectors))})"
        )
        return self.let(
            f"call {symbol}({', '.join(f'{self.vector} {x}' for x in vectors)})"
        )

    def _begin(self, label: str) -> None:
        self._label = label
        self.do(f"{label}:")

    @contextlib.contextmanager
    def when(self, condition: str) -> Iterator[None]:
        name = f"when{next(self._names)}"
        self.do(f"br i1 {condition}, label %{name}, label %{name}.end")
        self._begin(name)
        yield
        if not self._lines[-1].startswith("ret "):
            self.do(f"br label %{name}.end")
        self._begin(f"{name}.end")

    def rarely(self, flags: str, rare: Callable[[], str], usual: str) -> str:
        """The vector that `rare` prints if any of the flags is set, and else `usual`."""
        name, before, bits = f"rare{next(self._names)}", self._label, f"i{self.lanes}"
        packed = self.let(f"bitcast {self.booleans} {flags} to {bits}")
        self.globals["!0"] = '!0 = !{!"branch_weights", i32 1, i32 2000}'
        is_any = self.let(f"icmp ne {bits} {packed}, 0")
        self.do(f"br i1 {is_any}, label %{name}, label %{name}.end, !prof !0")
        self._begin(name)
        found = rare()
        self.do(f"br label %{name}.end")
        self._begin(f"{name}.end")
        return self.let(f"phi {self.vector} [{usual}, %{before}], [{found}, %{name}]")

    @contextlib.contextmanager
    def loop(
        self, start: Value, stop: Value, step: Value = 1, kind: str = "", *firsts: Value
    ) -> Iterator[Loop]:
        """Over `range(start, stop, step)`, carrying values of one `kind`."""
        name, before = f"loop{next(self._names)}", self._label
        loop = Loop(f"%{name}.i", [f"%{name}.{k}" for k in range(len(firsts))], step)
        self.do(f"br label %{name}")
        self._begin(name)
        kinds = ["i64", *[kind] * len(firsts)]
        for x, its, first in zip(
            [loop.index, *loop.carried], kinds, [start, *firsts], strict=True
        ):
            self.do(f"{x} = phi {its} [{first}, %{before}], [{x}.next, %{name}.again]")
        is_left = self.integer("icmp slt", loop.index, stop)
        self.do(f"br i1 {is_left}, label %{name}.body, label %{name}.end")
        self._begin(f"{name}.body")
        yield loop
        self.do(f"br label %{name}.again")
        self._begin(f"{name}.again")
        self.do(f"{loop.index}.next = add i64 {loop.index}, {loop.step}")
        for x, following in zip(loop.carried, loop.following, strict=True):
            self.do(f"{x}.next = bitcast {kind} {following} to {kind}")  # only a new name
        self.do(f"br label %{name}")
        self._begin(f"{name}.end")

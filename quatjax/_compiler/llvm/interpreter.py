"""Runs a script's instructions on *tiles*: as many problems as a vector has lanes.

An instruction is some 64-bit words: the address of its routine, and then its arguments. A
routine works in its thread's *workspace*, which holds a vector for each number, and returns
the index of the next instruction among the words. Offsets and strides are in bytes.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

from quatjax._compiler.ir import Listing
from quatjax._compiler.llvm.builder import Builder, Value
from quatjax._compiler.llvm.printer import Arithmetic
from quatjax._compiler.operations import Op

_PARAMETERS = "ptr %words, i64 %index, ptr %workspace, ptr %problems, ptr %homes"
_FEW_OPERANDS = 8
_RUN = 16  # terms that are summed in float32, before their sum goes on in float64


class Launch(NamedTuple):
    """The argument of `work`, which the threads of a team share."""

    words: Value
    start: Value
    end: Value
    homes: Value
    """For each array outside, its address and the stride from one problem to the next."""
    problems: Value
    """The numbers of those to run, which fill whole tiles."""
    tiles: Value
    workspaces: Value
    workspace_bytes: Value
    tiles_taken: Value = 0
    workspaces_taken: Value = 0


class Iteration(NamedTuple):
    """How a nest walks over its operands: those that it loads, and then those it stores.

    Its arguments are each loop's extent, each walk's strides, and each operand's offset.
    """

    kept: int
    reduced: int
    """How many loops come inside the kept ones, and reduce."""
    walks: tuple[int, ...]
    """For each operand. Those with the same strides share a walk."""
    is_long: bool
    """Whether a plain sum along the first reduced loop would lose digits."""
    unrolled: int
    """The extent of the innermost loop if that is written out, and else 0."""


def _bytes_on(code: Builder, pointer: str, offset: Value) -> str:
    return code.let(f"getelementptr i8, ptr {pointer}, i64 {offset}")


def _argument(code: Builder, index: int) -> str:
    return code.word("%words", 1 + index)


class _Nest:
    def __init__(
        self,
        code: Builder,
        listing: Listing,
        reducers: Sequence[Op | None],
        loops: Iteration,
    ) -> None:
        self._code, self._listing, self._loops = code, listing, loops
        self._rank, self._walks = loops.kept + loops.reduced, max(loops.walks) + 1
        self._first_offset = self._rank * (1 + self._walks)
        self._loads = len(loops.walks) - len(reducers)
        self._reducers = {k: x for k, x in enumerate(reducers) if x}
        # More would not fit the registers, and are read where they are used.
        inner = [
            k for k in range(len(loops.walks)) if k - self._loads not in self._reducers
        ]
        self._offsets = {k: self._offset(k) for k in inner if len(inner) <= _FEW_OPERANDS}
        self._outer(0, ["%workspace"] * self._walks)
        _go_on(code, self._first_offset + len(loops.walks))

    def _moved(self, places: list[str], level: int, index: str) -> list[str]:
        code, rank = self._code, self._rank
        strides = (_argument(code, rank * (1 + k) + level) for k in range(len(places)))
        return [
            _bytes_on(code, place, code.integer("mul", index, stride))
            for place, stride in zip(places, strides, strict=True)
        ]

    def _offset(self, operand: int) -> str:
        return _argument(self._code, self._first_offset + operand)

    def _written_out(self, level: int, places: list[str]) -> list[list[str]]:
        """The places in each round of an unrolled loop. For another it is empty."""
        count = self._loops.unrolled * (level == self._rank - 1)
        return [self._moved(places, level, str(k)) for k in range(count)]

    def _address(self, places: list[str], operand: int) -> str:
        offset = self._offsets.get(operand) or self._offset(operand)
        return _bytes_on(self._code, places[self._loops.walks[operand]], offset)

    def _store(self, places: list[str], output: int, value: str) -> None:
        pointer = self._address(places, self._loads + output)
        self._code.store(f"volatile {self._code.vector}", value, pointer)

    def _outer(self, level: int, places: list[str]) -> None:
        code = self._code
        if level < self._loops.kept and (rounds := self._written_out(level, places)):
            for moved in rounds:
                self._body(moved, ())
            return
        if level < self._loops.kept:
            with code.loop(0, _argument(code, level)) as loop:
                self._outer(level + 1, self._moved(places, level, loop.index))
            return
        firsts = [
            f"splat ({code.number(0 if x is Op.ADD else -float('inf'))})"
            for x in self._reducers.values()
        ]
        reduce = self._in_runs if self._loops.is_long else self._inner
        for k, total in zip(self._reducers, reduce(level, places, firsts), strict=True):
            self._store(places, k, total)

    def _inner(
        self,
        level: int,
        places: list[str],
        totals: Sequence[str],
        span: tuple[Value, Value] | None = None,
    ) -> Sequence[str]:
        code = self._code
        if level == self._rank:
            return self._body(places, totals)
        if rounds := self._written_out(level, places):
            for moved in rounds:
                totals = self._body(moved, totals)
            return totals
        start, stop = span or (0, _argument(code, level))
        with code.loop(start, stop, 1, code.vector, *totals) as loop:
            moved = self._moved(places, level, loop.index)
            loop.following = self._inner(level + 1, moved, loop.carried)
        return loop.carried

    def _in_runs(self, level: int, places: list[str], firsts: list[str]) -> list[str]:
        code, extent = self._code, _argument(self._code, level)
        wide, are_sums = f"<{code.lanes} x double>", self._reducers.values()

        def widened(x: str) -> str:
            return code.let(f"fpext {code.vector} {x} to {wide}")

        def narrowed(x: str) -> str:
            return code.let(f"fptrunc {wide} {x} to {code.vector}")

        with code.loop(0, extent, _RUN, wide, *map(widened, firsts)) as runs:
            rows = list(zip(are_sums, firsts, runs.carried, strict=True))
            starts = [first if x is Op.ADD else narrowed(total) for x, first, total in rows]
            end = code.least(code.integer("add", runs.index, _RUN), extent)
            parts = map(widened, self._inner(level, places, starts, (runs.index, end)))
            runs.following = [
                code.let(f"fadd {wide} {total}, {part}") if x is Op.ADD else part
                for (x, _, total), part in zip(rows, parts, strict=True)
            ]
        return list(map(narrowed, runs.carried))

    def _body(self, places: list[str], totals: Sequence[str]) -> list[str]:
        code, listing = self._code, self._listing

        def read(index: int) -> str:
            if index >= self._loads:
                return totals[index - self._loads]
            return code.load(code.vector, self._address(places, index))

        arithmetic = Arithmetic(code, lambda x: read(x.detail))
        waiting = {x: list[int]() for x in listing.outputs}
        for k, x in enumerate(listing.outputs):
            waiting[x] += [k] * (k not in self._reducers)
        for node in (*listing.inputs, *listing.nodes):
            arithmetic.print(node)
            for k in waiting.get(node, ()):
                self._store(places, k, arithmetic.name(node))
        return [arithmetic.name(listing.outputs[k]) for k in self._reducers]


def write_nest(
    module: Builder,
    name: str,
    listing: Listing,
    reducers: Sequence[Op | None],
    loops: Iteration,
) -> None:
    """The listing's last inputs are the totals so far, of the outputs that are reduced."""
    with module.function(name, _PARAMETERS, "i64") as code:
        _Nest(code, listing, reducers, loops)


def _go_on(code: Builder, arguments: int) -> None:
    code.do(f"ret i64 {code.integer('add', '%index', 1 + arguments)}")


def _jump(code: Builder) -> None:
    """To the instruction whose index is the first argument."""
    code.do(f"ret i64 {_argument(code, 0)}")


def _jump_if(least: int, share: float) -> Callable[[Builder], None]:
    """The flag at an offset is set in at `least` so many lanes, and in at most a share."""

    def write(code: Builder) -> None:
        flag = code.load(code.vector, _bytes_on(code, "%workspace", _argument(code, 1)))
        flags = code.let(f"fcmp une {code.vector} {flag}, zeroinitializer")
        bits = code.let(f"bitcast {code.booleans} {flags} to i{code.lanes}")
        code.globals["count"] = "declare i64 @llvm.ctpop.i64(i64)"
        bits = code.let(f"zext i{code.lanes} {bits} to i64")
        more = code.integer("sub", code.let(f"call i64 @llvm.ctpop.i64(i64 {bits})"), least)
        with code.when(code.integer("icmp ule", more, int(share * code.lanes) - least)):
            _jump(code)
        _go_on(code, 2)

    return write


def _mover(move: Callable[[Builder, str, list[str]], None]) -> Callable[[Builder], None]:
    """Its arguments are a home, a count of numbers, and their offset in the workspace."""

    def write(code: Builder) -> None:
        home, count, offset = (_argument(code, k) for k in range(3))
        address, stride = code.words(
            code.word_at("%homes", code.integer("mul", home, 2)), 2
        )
        starts = [
            code.pointer(code.plus_product(address, problem, stride))
            for problem in code.words("%problems", code.lanes)
        ]
        buffer = _bytes_on(code, "%workspace", offset)
        with code.loop(0, count) as each:
            inside = code.at(buffer, code.integer("mul", each.index, code.lanes))
            move(code, inside, [code.at(x, each.index) for x in starts])
        _go_on(code, 3)

    return write


def _fetch(code: Builder, inside: str, outside: list[str]) -> None:
    for lane, pointer in enumerate(outside):
        code.store(code.float, code.load(code.float, pointer), code.at(inside, lane))


def _put(code: Builder, inside: str, outside: list[str]) -> None:
    for lane, pointer in enumerate(outside):
        code.store(code.float, code.load(code.float, code.at(inside, lane)), pointer)


def _work(code: Builder) -> None:
    """A thread takes tiles until none is left, for some take far longer than others."""

    def take(field: str) -> str:
        counter = code.word_at("%call", Launch._fields.index(field))
        return code.let(f"atomicrmw add ptr {counter}, i64 1 monotonic")

    call, own = (
        Launch(*code.words("%call", len(Launch._fields) - 2)),
        take("workspaces_taken"),
    )
    with code.when(code.integer("icmp sge", own, call.tiles)):
        code.do("ret void")
    workspace = code.pointer(code.plus_product(call.workspaces, own, call.workspace_bytes))
    with code.loop(take("tiles_taken"), call.tiles) as tiles:
        problems = code.plus_product(call.problems, tiles.index, 8 * code.lanes)
        others = f"ptr {code.pointer(problems)}, ptr {code.pointer(call.homes)}"
        with code.loop(call.start, call.end) as steps:
            words = code.word_at(code.pointer(call.words), steps.index)
            routine = code.pointer(code.word(words, 0))
            own = f"ptr {words}, i64 {steps.index}, ptr {workspace}"
            following = code.let(f"call i64 {routine}({own}, {others})")
            steps.step = code.integer("sub", following, steps.index)
        tiles.step = code.integer("sub", take("tiles_taken"), tiles.index)


_ROUTINES = {
    "jump": _jump,
    "if_none": _jump_if(0, 0),
    "if_few": _jump_if(1, 0.75),
    "fetch": _mover(_fetch),
    "put": _mover(_put),
}


def write(module: Builder) -> list[str]:
    """`work(call)`, and the routines that every script needs. It gives their names."""
    with module.function("work", "ptr %call") as code:
        _work(code)
    for name, routine in _ROUTINES.items():
        with module.function(name, _PARAMETERS, "i64") as code:
            routine(code)
    return ["work", *_ROUTINES]

"""The one function that Python calls. It runs a schedule, on one thread or on a team.

A schedule is a list of 64-bit words, which `schedules.py` writes: a `Header`, the outer
loops, and the steps. A *task* is one turn of the outer loops. It runs its opening steps,
then its repeated steps for each of a few *rounds*, and then its closing steps.

A task has a *position* in each operand, which is an address. Before those come two more:
its first element along the vectors' axis, and its first round. An outer loop is an extent,
and then a stride for each position. A step is a `Step`, and then its routine's arguments.
"""

import functools
import struct
from collections.abc import Callable
from typing import NamedTuple

from quatjax._compiler.llvm.builder import Builder, Value

ROUTINE = "ptr %arguments, ptr %data, ptr %block, i64 %count"
"""What a step calls, for `count` elements from `data` on. Each thread has its own block."""
COUNTERS = 2
"""How many positions come before the operands'."""
ALIGNMENT = 64  # bytes: a cache line, and the widest vector


class Header(NamedTuple):
    tasks: Value
    positions: Value
    """How many a task has."""
    block_bytes: Value
    elements: Value
    """Along the vectors' axis."""
    elements_of_a_round: Value
    advance: Value
    """How many elements each round is further on. It is 0 if rounds take another axis."""
    rounds: Value
    """Along the whole of their axis."""
    rounds_of_a_task: Value
    opening: Value
    """This and the next two are the words at which such steps start."""
    repeated: Value
    closing: Value
    end: Value


class Step(NamedTuple):
    length: Value
    """In words, with the arguments."""
    routine: Value
    position: Value
    stride: Value
    """In bytes, from one round to the next."""


class Team(NamedTuple):
    """The addresses of an OpenMP runtime's functions."""

    GOMP_parallel: Value
    omp_get_thread_num: Value
    omp_get_num_threads: Value


def packer(schedule: bytes, team: Team | None, operands: int) -> Callable[..., bytes]:
    """From a number of threads and each operand's address, to the argument of `drive`.

    That is the schedule, the team, the number of threads, and the first task's positions.
    """
    fixed = schedule + struct.pack("3q", *(team or Team(0, 0, 0)))
    words = struct.Struct(f"{len(fixed)}sq{8 * COUNTERS}x{operands}P")
    return functools.partial(words.pack, fixed)


def _unpacked(code: Builder) -> tuple[Header, Team, str, str]:
    """With the number of threads, and the address of the first task's positions."""
    header = Header(*code.words("%call", len(Header._fields)))
    rest = code.word_at("%call", header.end)
    *team, threads = code.words(rest, len(Team._fields) + 1)
    return header, Team(*team), threads, code.word_at(rest, len(team) + 1)


def _find_positions(code: Builder, task: str, positions: str) -> None:
    header, _, _, firsts = _unpacked(code)
    with code.loop(0, header.positions) as each:
        first = code.word(firsts, each.index)
        code.store("i64", first, code.word_at(positions, each.index))
    length = code.integer("add", header.positions, 1)
    with code.loop(len(header), header.opening, length, "i64", task) as loops:
        (rest,), extent = loops.carried, code.word("%call", loops.index)
        index = code.integer("urem", rest, extent)
        loops.following = [code.integer("udiv", rest, extent)]
        strides = code.word_at("%call", code.integer("add", loops.index, 1))
        with code.loop(0, header.positions) as each:
            before, stride = (code.word(x, each.index) for x in (positions, strides))
            moved = code.plus_product(before, index, stride)
            code.store("i64", moved, code.word_at(positions, each.index))


def _tasks(code: Builder) -> None:
    """A thread's even share of the tasks: as PyTorch shares, so that caches stay warm."""
    header = _unpacked(code)[0]
    size = _bytes_of_a_thread(code, header)
    start = code.plus_product("%memory", "%thread", size)
    block = code.pointer(start)
    positions = code.pointer(code.integer("add", start, header.block_bytes))

    def run(first: Value, end: Value, round_: Value) -> None:
        element = code.plus_product(code.word(positions, 0), round_, header.advance)
        left = code.integer("sub", header.elements, element)
        count = code.least(left, header.elements_of_a_round)
        with code.loop(first, end) as steps:
            words = code.word_at("%call", steps.index)
            step = Step(*code.words(words, len(Step._fields)))
            data = code.plus_product(
                code.word(positions, step.position), round_, step.stride
            )
            code.do(
                f"call void {code.pointer(step.routine)}"
                f"(ptr {code.word_at(words, len(step))}, ptr {code.pointer(data)}, "
                f"ptr {block}, i64 {count})"
            )
            steps.step = step.length

    first, end = (
        code.integer("udiv", code.integer("mul", header.tasks, x), "%threads")
        for x in ("%thread", code.integer("add", "%thread", 1))
    )
    with code.loop(first, end) as tasks:
        _find_positions(code, tasks.index, positions)
        run(header.opening, header.repeated, 0)
        left = code.integer("sub", header.rounds, code.word(positions, 1))
        with code.loop(0, code.least(left, header.rounds_of_a_task)) as rounds:
            run(header.repeated, header.closing, rounds.index)
        run(header.closing, header.end, 0)


def _aligned(code: Builder, size: Value) -> str:
    return code.integer("and", code.integer("add", size, ALIGNMENT - 1), -ALIGNMENT)


def _bytes_of_a_thread(code: Builder, header: Header) -> str:
    """Its block, and then its positions."""
    return _aligned(code, code.plus_product(header.block_bytes, header.positions, 8))


def _member(code: Builder) -> None:
    """What each thread of a team runs. The team may be smaller than was asked for."""
    code.do("%call = load ptr, ptr %shared")
    team, memory = _unpacked(code)[1], code.word("%shared", 1)
    thread, threads = (
        code.let(f"zext i32 {code.let(f'call i32 {code.pointer(x)}()')} to i64")
        for x in (team.omp_get_thread_num, team.omp_get_num_threads)
    )
    code.do(f"call void @tasks(ptr %call, i64 {memory}, i64 {thread}, i64 {threads})")


def _drive(code: Builder) -> None:
    code.globals["heap"] = "declare ptr @malloc(i64)\ndeclare void @free(ptr)"
    header, team, threads, _ = _unpacked(code)
    shared, size = code.let("alloca [2 x i64]"), _bytes_of_a_thread(code, header)
    heap = code.let(f"call ptr @malloc(i64 {code.plus_product(ALIGNMENT, size, threads)})")
    with code.when(code.let(f"icmp eq ptr {heap}, null")):
        code.do("ret i32 0")
    memory = _aligned(code, code.let(f"ptrtoint ptr {heap} to i64"))
    with code.when(code.integer("icmp eq", threads, 1)):
        code.do(f"call void @tasks(ptr %call, i64 {memory}, i64 0, i64 1)")
    with code.when(code.integer("icmp ne", threads, 1)):
        code.store("ptr", "%call", shared)
        code.store("i64", memory, code.word_at(shared, 1))
        parallel = code.pointer(team.GOMP_parallel)
        count = code.let(f"trunc i64 {threads} to i32")
        code.do(f"call void {parallel}(ptr @member, ptr {shared}, i32 {count}, i32 0)")
    code.do(f"call void @free(ptr {heap})")
    code.do("ret i32 1")


def write(module: Builder) -> None:
    """`drive(call)`, which gives 0 if it found no memory for the blocks."""
    share = "ptr %call, i64 %memory, i64 %thread, i64 %threads"
    with module.function("tasks", share) as code:
        _tasks(code)
    with module.function("member", "ptr %shared") as code:
        _member(code)
    with module.function("drive", "ptr %call", "i32") as code:
        _drive(code)

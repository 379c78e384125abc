"""The routines that move elements between tensors and a block, and that sum them there.

In a block an operand has a vector for each component, from its `start` on. The vectors of
the next elements come a `pitch` later, which is 0 if all elements are the same one.

No routine touches more of a tensor than its own elements. The lanes past the last element
repeat it, so they are never slow to compute, and can be written where it goes.
"""

import contextlib
from collections.abc import Callable, Iterator
from functools import partial
from typing import NamedTuple

from quatjax._compiler.llvm.builder import Builder, Value

_PIECE_BYTES = 16  # every processor shuffles quickly within such a piece of a vector


class Move(NamedTuple):
    """The arguments of a read or a write, in floats. The components' offsets follow."""

    start: Value
    size: Value
    """How many components an element has."""
    stride: Value
    """Of the tensor's elements."""


class Sum(NamedTuple):
    """The arguments of `clear` and the additions: three starts in the block, and a size."""

    terms: Value
    totals: Value
    errors: Value
    """They follow the totals, and take as much room."""
    size: Value


def _arguments(code: Builder) -> tuple[str, Value, Value]:
    move = Move(*code.words("%arguments", len(Move._fields)))
    return code.at("%block", move.start), move.size, move.stride


def _sum(code: Builder) -> tuple[list[str], str]:
    *starts, size = code.words("%arguments", len(Sum._fields))
    return [code.at("%block", x) for x in starts], size


def _offset(code: Builder, component: str) -> str:
    return code.word(code.word_at("%arguments", len(Move._fields)), component)


def _vector(code: Builder, start: str, index: Value) -> str:
    return code.at(start, code.integer("mul", index, code.lanes))


@contextlib.contextmanager
def _vectors(
    code: Builder, width: int, first: Value = 0
) -> Iterator[tuple[str, list[str]]]:
    """Over the components, `width` at a time, and over the elements from `first` on.

    It gives their address in the block, and each lane's in the tensor. The last components
    may overlap those before. All whole vectors are one run, and any that is left another.
    """
    start, size, stride = _arguments(code)
    with code.loop(first, "%count") as runs:
        left = code.integer("sub", "%count", runs.index)
        whole = code.integer("and", left, -code.lanes)
        is_last = code.integer("icmp eq", whole, 0)
        runs.step = code.let(f"select i1 {is_last}, i64 {left}, i64 {whole}")
        last, end = code.integer("sub", left, 1), code.integer("add", runs.index, runs.step)
        lanes = [
            code.integer("mul", code.least(k, last), stride) for k in range(code.lanes)
        ]
        with code.loop(0, size, width) as components:
            k = code.least(components.index, code.integer("sub", size, width))
            own, data = _vector(code, start, k), code.at("%data", _offset(code, k))
            with code.loop(runs.index, end, code.lanes) as vectors:
                element = code.at(data, code.integer("mul", vectors.index, stride))
                in_block = code.at(own, code.integer("mul", vectors.index, size))
                yield in_block, [code.at(element, x) for x in lanes]


def by_numbers(code: Builder, *, reads: bool, first: Value = 0) -> None:
    """Any layout."""
    with _vectors(code, 1, first) as (in_block, in_tensor):
        vector = "poison" if reads else code.load(code.vector, in_block)
        for k, place in enumerate(in_tensor):
            if reads:
                number = f"{code.float} {code.load(code.float, place)}"
                vector = code.let(
                    f"insertelement {code.vector} {vector}, {number}, i32 {k}"
                )
            else:
                number = code.let(f"extractelement {code.vector} {vector}, i32 {k}")
                code.store(code.float, number, place)
        if reads:
            code.store(code.vector, vector, in_block)


def _transposed(code: Builder, vectors: list[str]) -> list[str]:
    """The k-th pieces of the vectors are the rows of a square, which is transposed."""
    width = len(vectors)
    half = width // 2
    zips = [
        [
            piece + k + side
            for piece in range(0, code.lanes, width)
            for k in range(low, low + half)
            for side in (0, code.lanes)
        ]
        for low in (0, half)
    ]
    for _ in range(half.bit_length()):
        pairs = zip(vectors[:half], vectors[half:], strict=True)
        vectors = [code.shuffle(code.vector, a, b, x) for a, b in pairs for x in zips]
    return vectors


def by_pieces(code: Builder, *, reads: bool, width: int) -> None:
    """Elements without gaps inside, `width` numbers at a time."""
    square, piece = _PIECE_BYTES // code.itemsize, f"<{width} x {code.float}>"
    with _vectors(code, width) as (own, in_tensor):
        in_block = [code.at(own, k * code.lanes) for k in range(width)]
        if reads:
            found = [code.load(piece, x) for x in in_tensor]
            found = [code.shuffle(piece, x, "poison", range(square)) for x in found]
            rows = [code.joined(found[k::square], square)[1] for k in range(square)]
            for vector, place in zip(_transposed(code, rows), in_block, strict=False):
                code.store(code.vector, vector, place)
        else:
            columns = [code.load(code.vector, x) for x in in_block]
            rows = _transposed(code, columns + ["poison"] * (square - width))
            for k, place in enumerate(in_tensor):
                row, start = rows[k % square], k - k % square
                its = code.shuffle(code.vector, row, "poison", range(start, start + width))
                code.store(piece, its, place)


def by_vectors(code: Builder, *, reads: bool, size: int) -> None:
    """Elements smaller than a piece, without gaps inside or between them."""
    start, total = _arguments(code)[0], size * code.lanes
    kind, whole = f"<{total} x {code.float}>", code.integer("and", "%count", -code.lanes)
    with code.loop(0, code.integer("mul", whole, size), total) as vectors:
        in_tensor, own = (code.at(x, vectors.index) for x in ("%data", start))
        in_block = [code.at(own, k * code.lanes) for k in range(size)]
        if reads:
            elements = code.load(kind, in_tensor)
            for k, place in enumerate(in_block):
                part = code.shuffle(kind, elements, "poison", range(k, total, size))
                code.store(code.vector, part, place)
        else:
            parts = code.joined([code.load(code.vector, x) for x in in_block], code.lanes)
            order = [k * code.lanes + i for i in range(code.lanes) for k in range(size)]
            code.store(kind, code.shuffle(*parts, "poison", order), in_tensor)
    by_numbers(code, reads=reads, first=whole)


def by_planes(code: Builder, *, reads: bool) -> None:
    """Elements that are one number apart, so that each component has a run of its own."""
    (start, size, _), whole = _arguments(code), code.integer("and", "%count", -code.lanes)
    with code.loop(0, size) as each:
        first, run = (
            _vector(code, start, each.index),
            code.at("%data", _offset(code, each.index)),
        )
        with code.loop(0, whole, code.lanes) as vectors:
            in_block = code.at(first, code.integer("mul", vectors.index, size))
            in_tensor = code.at(run, vectors.index)
            source, target = (in_tensor, in_block) if reads else (in_block, in_tensor)
            code.store(code.vector, code.load(code.vector, source), target)
    by_numbers(code, reads=reads, first=whole)


def repeat(code: Builder) -> None:
    """Reads one element into every lane."""
    start, size, _ = _arguments(code)
    with code.loop(0, size) as each:
        number = code.load(code.float, code.at("%data", _offset(code, each.index)))
        code.store(
            code.vector, code.splat(code.float, number), _vector(code, start, each.index)
        )


def clear(code: Builder) -> None:
    own = Sum(*code.words("%arguments", len(Sum._fields)))
    with code.loop(0, code.integer("sub", own.errors, own.totals), code.lanes) as vectors:
        for start in (own.totals, own.errors):
            place = code.at(code.at("%block", start), vectors.index)
            code.store(code.vector, "zeroinitializer", place)


def _add(code: Builder, term: str, total_at: str, error_at: str) -> None:
    """Kahan's sum, whose error does not grow with the number of terms."""
    kind = code.vector
    before = code.load(kind, total_at)
    term = code.let(f"fsub {kind} {term}, {code.load(kind, error_at)}")
    after = code.let(f"fadd {kind} {before}, {term}")
    error = code.let(f"fsub {kind} {code.let(f'fsub {kind} {after}, {before}')}, {term}")
    # An infinite sum has no error to carry, and must not turn into NaN by it.
    nothing = code.let(f"fsub {kind} {after}, {after}")
    is_finite = code.let(f"fcmp oeq {kind} {nothing}, zeroinitializer")
    code.store(kind, after, total_at)
    code.store(kind, _where(code, is_finite, error), error_at)


def _where(code: Builder, flags: str, vector: str) -> str:
    kind = code.vector
    return code.let(
        f"select {code.booleans} {flags}, {kind} {vector}, {kind} zeroinitializer"
    )


def add_each(code: Builder) -> None:
    """Adds each element to its own sum."""
    starts, size = _sum(code)
    vectors = code.parts_of("%count", code.lanes)
    with code.loop(0, code.integer("mul", vectors, size)) as each:
        term, *places = (_vector(code, x, each.index) for x in starts)
        _add(code, code.load(code.vector, term), *places)


def add_all(code: Builder) -> None:
    """Adds all elements to one vector of sums."""
    starts, size = _sum(code)
    last = code.integer("and", code.integer("sub", "%count", 1), -code.lanes)
    left = code.splat("i64", code.integer("sub", "%count", last))
    lanes = ", ".join(f"i64 {k}" for k in range(code.lanes))
    inside = code.let(f"icmp sgt <{code.lanes} x i64> {left}, <{lanes}>")
    end, pitch = (code.integer("mul", x, size) for x in (last, code.lanes))
    with code.loop(0, size) as each:
        own, *places = (_vector(code, x, each.index) for x in starts)
        first = _where(code, inside, code.load(code.vector, code.at(own, end)))
        with code.loop(0, end, pitch, code.vector, first) as vectors:
            term = code.load(code.vector, code.at(own, vectors.index))
            vectors.following = [
                code.let(f"fadd {code.vector} {vectors.carried[0]}, {term}")
            ]
        _add(code, vectors.carried[0], *places)


def write_total(code: Builder) -> None:
    """Writes the sum of the lanes as one element."""
    start, size, _ = _arguments(code)
    with code.loop(0, size) as each:
        sums, half = code.load(code.vector, _vector(code, start, each.index)), code.lanes
        while half := half // 2:
            others = code.shuffle(code.vector, sums, sums, range(half, half + code.lanes))
            sums = code.let(f"fadd {code.vector} {sums}, {others}")
        total = code.let(f"extractelement {code.vector} {sums}, i32 0")
        code.store(code.float, total, code.at("%data", each.index))


def routines(itemsize: int) -> dict[str, Callable[[Builder], None]]:
    """What prints each one, by its name."""
    found: dict[str, Callable[[Builder], None]]
    found = {x.__name__: x for x in (repeat, clear, add_each, add_all, write_total)}
    for verb, reads in (("read", True), ("write", False)):
        found[f"{verb}_numbers"] = partial(by_numbers, reads=reads)
        found[f"{verb}_planes"] = partial(by_planes, reads=reads)
        for size in range(2, _PIECE_BYTES // itemsize):
            found[f"{verb}_vectors_{size}"] = partial(by_vectors, reads=reads, size=size)
        for width in range(2, _PIECE_BYTES // itemsize + 1):
            found[f"{verb}_pieces_{width}"] = partial(by_pieces, reads=reads, width=width)
    return found


def name_for(verb: str, offsets: list[int], stride: int, itemsize: int) -> str:
    """Of the quickest routine that can `read` or `write` such elements."""
    size, square = len(offsets), _PIECE_BYTES // itemsize
    if not stride:
        return "repeat" if verb == "read" else "write_total"
    if stride == 1:
        return f"{verb}_planes"
    if size == 1 or offsets != list(range(size)):
        return f"{verb}_numbers"
    if stride == size < square:
        return f"{verb}_vectors_{size}"
    return f"{verb}_pieces_{min(size, square)}"

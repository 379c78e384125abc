"""Moves elements between a tensor of any layout and the rows of a block.

`transfer` cuts the block's elements into runs along the tensor's innermost batch axis, and
gives each run to the mover that the layout names. A layout is these 64-bit words:

    its length, the mover's address, the rank,
    an extent and a stride for each batch axis, from the innermost out,
    an offset for each component; for a sum, then one for each component's rounding error

A mover touches only the run's own numbers in a tensor. In a block, and in the memory of
sums, it may run on to the end of a vector.
"""

import contextlib
from collections.abc import Iterator

from quatjax._compiler.llvm.builder import Builder, Value

TRANSFER = (
    "ptr %layout, ptr %data, ptr %rows, i64 %first, i64 %count, i64 %size, i64 %pitch"
)
MOVER = "ptr %data, ptr %rows, ptr %offsets, i64 %count, i64 %stride, i64 %size, i64 %pitch"


def transfer(code: Builder) -> None:
    """It returns the next layout."""

    def words_on(count: Value) -> str:
        return code.let(f"getelementptr i64, ptr %layout, i64 {count}")

    mover = code.let(f"inttoptr i64 {code.word('%layout', 1)} to ptr")
    rank, extent, stride = (code.word("%layout", k) for k in (2, 3, 4))
    axes_end = code.integer("add", 3, code.integer("mul", 2, rank))
    with code.loop(0, "%count") as runs:
        index = code.integer("add", "%first", runs.index)
        along = code.integer("urem", index, extent)
        start = code.integer("udiv", index, extent), code.integer("mul", along, stride)
        with code.loop(5, axes_end, 2, "i64", *start) as axes:
            (rest, offset), axis = axes.carried, words_on(axes.index)
            place = code.integer("urem", rest, code.word(axis, 0))
            axes.following = [
                code.integer("udiv", rest, code.word(axis, 0)),
                code.integer("add", offset, code.integer("mul", place, code.word(axis, 1))),
            ]
        left = code.integer("sub", "%count", runs.index)
        runs.step = code.least(code.integer("sub", extent, along), left)
        code.do(
            f"call void {mover}(ptr {code.at('%data', axes.carried[1])}, "
            f"ptr {code.at('%rows', runs.index)}, ptr {words_on(axes_end)}, "
            f"i64 {runs.step}, i64 {stride}, i64 %size, i64 %pitch)"
        )
    code.do(f"ret ptr {words_on(code.word('%layout', 0))}")


@contextlib.contextmanager
def _components(code: Builder) -> Iterator[tuple[str, str, str]]:
    """Each one's index, its first address in the tensor, and its row."""
    with code.loop(0, "%size") as components:
        k = components.index
        row = code.at("%rows", code.integer("mul", k, "%pitch"))
        yield k, code.at("%data", code.word("%offsets", k)), row


def strided(code: Builder, *, reads: bool, start: Value = 0) -> None:
    """Any layout, a number at a time."""
    with _components(code) as (_, first, row), code.loop(start, "%count") as elements:
        in_tensor = code.at(first, code.integer("mul", elements.index, "%stride"))
        in_row = code.at(row, elements.index)
        source, target = (in_tensor, in_row) if reads else (in_row, in_tensor)
        code.store(code.float, code.load(code.float, source), target)


def _interleaved(code: Builder, parts: list[str]) -> str:
    """Vectors of components, as one of whole elements."""
    size, width = len(parts), code.lanes
    while len(parts) > 1:
        pairs = zip(parts[::2], [*parts[1::2], "poison"], strict=False)
        kind, width = f"<{width} x {code.float}>", 2 * width
        parts = [code.shuffle(kind, a, b, range(width)) for a, b in pairs]
    places = [k * code.lanes + lane for lane in range(code.lanes) for k in range(size)]
    return code.shuffle(f"<{width} x {code.float}>", parts[0], "poison", places)


def contiguous(code: Builder, *, reads: bool, size: int) -> None:
    """Elements that follow one another, a vector of them at a time."""
    total, whole = size * code.lanes, code.integer("and", "%count", -code.lanes)
    kind = f"<{total} x {code.float}>"
    rows = [code.at("%rows", code.integer("mul", k, "%pitch")) for k in range(size)]
    with code.loop(0, whole, code.lanes) as vectors:
        in_tensor = code.at("%data", code.integer("mul", vectors.index, size))
        in_rows = [code.at(row, vectors.index) for row in rows]
        if reads:
            elements = code.load(kind, in_tensor)
            for k, in_row in enumerate(in_rows):
                part = code.shuffle(kind, elements, "poison", range(k, total, size))
                code.store(code.vector, part, in_row)
        else:
            parts = [code.load(code.vector, in_row) for in_row in in_rows]
            code.store(kind, _interleaved(code, parts), in_tensor)
    with code.loop(whole, "%count", "%count"):  # once, if any are left
        strided(code, reads=reads, start=whole)


def repeated(code: Builder) -> None:
    """Reads one element for the whole run."""
    with _components(code) as (_, first, row):
        copies = code.splat(code.float, code.load(code.float, first))
        with code.loop(0, "%count", code.lanes) as vectors:
            code.store(code.vector, copies, code.at(row, vectors.index))


def _terms(code: Builder, row: str, index: str) -> str:
    """The vector at `index`, with zeros past the end of the run."""
    left = code.splat("i64", code.integer("sub", "%count", index))
    lanes = ", ".join(f"i64 {k}" for k in range(code.lanes))
    inside = code.let(f"icmp sgt <{code.lanes} x i64> {left}, <{lanes}>")
    terms = f"{code.vector} {code.load(code.vector, code.at(row, index))}"
    return code.let(
        f"select {code.booleans} {inside}, {terms}, {code.vector} zeroinitializer"
    )


def _error_of(code: Builder, component: str) -> str:
    return code.at("%data", code.word("%offsets", code.integer("add", component, "%size")))


def _add(code: Builder, kind: str, term: str, total_at: str, error_at: str) -> None:
    """Kahan's sum, whose error does not grow with the number of terms."""
    before = code.load(kind, total_at)
    term = code.let(f"fsub {kind} {term}, {code.load(kind, error_at)}")
    after = code.let(f"fadd {kind} {before}, {term}")
    error = code.let(f"fsub {kind} {code.let(f'fsub {kind} {after}, {before}')}, {term}")
    # An infinite sum has no error to carry, and must not turn into NaN by it.
    nothing = code.let(f"fsub {kind} {after}, {after}")
    is_finite = code.let(f"fcmp oeq {kind} {nothing}, zeroinitializer")
    boolean = "i1" if kind == code.float else code.booleans
    code.store(kind, after, total_at)
    kept = code.let(f"select {boolean} {is_finite}, {kind} {error}, {kind} zeroinitializer")
    code.store(kind, kept, error_at)


def summed_into_one(code: Builder) -> None:
    """Adds the whole run to one element."""
    with _components(code) as (k, total, row):
        with code.loop(0, "%count", code.lanes, code.vector, "zeroinitializer") as vectors:
            terms = _terms(code, row, vectors.index)
            vectors.following = [
                code.let(f"fadd {code.vector} {vectors.carried[0]}, {terms}")
            ]
        (sums,), half = vectors.carried, code.lanes
        while half := half // 2:
            others = code.shuffle(code.vector, sums, sums, range(half, half + code.lanes))
            sums = code.let(f"fadd {code.vector} {sums}, {others}")
        term = code.let(f"extractelement {code.vector} {sums}, i32 0")
        _add(code, code.float, term, total, _error_of(code, k))


def summed_into_each(code: Builder) -> None:
    """Adds each element to its own sum. A component's sums follow one another."""
    with _components(code) as (k, totals, row):
        errors = _error_of(code, k)
        with code.loop(0, "%count", code.lanes) as vectors:
            places = (code.at(x, vectors.index) for x in (totals, errors))
            _add(code, code.vector, _terms(code, row, vectors.index), *places)

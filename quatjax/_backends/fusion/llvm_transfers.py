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

from quatjax._backends.fusion.llvm_text import Text, Value

TRANSFER = (
    "ptr %layout, ptr %data, ptr %rows, i64 %first, i64 %count, i64 %size, i64 %pitch"
)
MOVER = "ptr %data, ptr %rows, ptr %offsets, i64 %count, i64 %stride, i64 %size, i64 %pitch"


def transfer(text: Text) -> None:
    """It returns the next layout."""

    def words_on(count: Value) -> str:
        return text.let(f"getelementptr i64, ptr %layout, i64 {count}")

    mover = text.let(f"inttoptr i64 {text.word('%layout', 1)} to ptr")
    rank, extent, stride = (text.word("%layout", k) for k in (2, 3, 4))
    axes_end = text.whole("add", 3, text.whole("mul", 2, rank))
    with text.loop(0, "%count") as runs:
        index = text.whole("add", "%first", runs.index)
        along = text.whole("urem", index, extent)
        start = text.whole("udiv", index, extent), text.whole("mul", along, stride)
        with text.loop(5, axes_end, 2, "i64", *start) as axes:
            (rest, offset), axis = axes.carried, words_on(axes.index)
            place = text.whole("urem", rest, text.word(axis, 0))
            axes.following = [
                text.whole("udiv", rest, text.word(axis, 0)),
                text.whole("add", offset, text.whole("mul", place, text.word(axis, 1))),
            ]
        left = text.whole("sub", "%count", runs.index)
        runs.step = text.least(text.whole("sub", extent, along), left)
        text.do(
            f"call void {mover}(ptr {text.at('%data', axes.carried[1])}, "
            f"ptr {text.at('%rows', runs.index)}, ptr {words_on(axes_end)}, "
            f"i64 {runs.step}, i64 {stride}, i64 %size, i64 %pitch)"
        )
    text.do(f"ret ptr {words_on(text.word('%layout', 0))}")


@contextlib.contextmanager
def _components(text: Text) -> Iterator[tuple[str, str, str]]:
    """Each one's index, its first address in the tensor, and its row."""
    with text.loop(0, "%size") as components:
        k = components.index
        row = text.at("%rows", text.whole("mul", k, "%pitch"))
        yield k, text.at("%data", text.word("%offsets", k)), row


def strided(text: Text, *, reads: bool, start: Value = 0) -> None:
    """Any layout, a number at a time."""
    with _components(text) as (_, first, row), text.loop(start, "%count") as elements:
        in_tensor = text.at(first, text.whole("mul", elements.index, "%stride"))
        in_row = text.at(row, elements.index)
        source, target = (in_tensor, in_row) if reads else (in_row, in_tensor)
        text.store(text.float, text.load(text.float, source), target)


def _interleaved(text: Text, parts: list[str]) -> str:
    """Vectors of components, as one of whole elements."""
    size, width = len(parts), text.lanes
    while len(parts) > 1:
        pairs = zip(parts[::2], [*parts[1::2], "poison"], strict=False)
        kind, width = f"<{width} x {text.float}>", 2 * width
        parts = [text.shuffle(kind, a, b, range(width)) for a, b in pairs]
    places = [k * text.lanes + lane for lane in range(text.lanes) for k in range(size)]
    return text.shuffle(f"<{width} x {text.float}>", parts[0], "poison", places)


def contiguous(text: Text, *, reads: bool, size: int) -> None:
    """Elements that follow one another, a vector of them at a time."""
    total, whole = size * text.lanes, text.whole("and", "%count", -text.lanes)
    kind = f"<{total} x {text.float}>"
    rows = [text.at("%rows", text.whole("mul", k, "%pitch")) for k in range(size)]
    with text.loop(0, whole, text.lanes) as vectors:
        in_tensor = text.at("%data", text.whole("mul", vectors.index, size))
        in_rows = [text.at(row, vectors.index) for row in rows]
        if reads:
            elements = text.load(kind, in_tensor)
            for k, in_row in enumerate(in_rows):
                part = text.shuffle(kind, elements, "poison", range(k, total, size))
                text.store(text.vector, part, in_row)
        else:
            parts = [text.load(text.vector, in_row) for in_row in in_rows]
            text.store(kind, _interleaved(text, parts), in_tensor)
    with text.loop(whole, "%count", "%count"):  # once, if any are left
        strided(text, reads=reads, start=whole)


def repeated(text: Text) -> None:
    """Reads one element for the whole run."""
    with _components(text) as (_, first, row):
        copies = text.splat(text.float, text.load(text.float, first))
        with text.loop(0, "%count", text.lanes) as vectors:
            text.store(text.vector, copies, text.at(row, vectors.index))


def _terms(text: Text, row: str, index: str) -> str:
    """The vector at `index`, with zeros past the end of the run."""
    left = text.splat("i64", text.whole("sub", "%count", index))
    lanes = ", ".join(f"i64 {k}" for k in range(text.lanes))
    inside = text.let(f"icmp sgt <{text.lanes} x i64> {left}, <{lanes}>")
    terms = f"{text.vector} {text.load(text.vector, text.at(row, index))}"
    return text.let(
        f"select {text.truths} {inside}, {terms}, {text.vector} zeroinitializer"
    )


def _error_of(text: Text, component: str) -> str:
    return text.at("%data", text.word("%offsets", text.whole("add", component, "%size")))


def _add(text: Text, kind: str, term: str, total_at: str, error_at: str) -> None:
    """Kahan's sum, whose error does not grow with the number of terms."""
    before = text.load(kind, total_at)
    term = text.let(f"fsub {kind} {term}, {text.load(kind, error_at)}")
    after = text.let(f"fadd {kind} {before}, {term}")
    error = text.let(f"fsub {kind} {text.let(f'fsub {kind} {after}, {before}')}, {term}")
    # An infinite sum has no error to carry, and must not turn into NaN by it.
    nothing = text.let(f"fsub {kind} {after}, {after}")
    is_finite = text.let(f"fcmp oeq {kind} {nothing}, zeroinitializer")
    truth = "i1" if kind == text.float else text.truths
    text.store(kind, after, total_at)
    kept = text.let(f"select {truth} {is_finite}, {kind} {error}, {kind} zeroinitializer")
    text.store(kind, kept, error_at)


def summed_into_one(text: Text) -> None:
    """Adds the whole run to one element."""
    with _components(text) as (k, total, row):
        with text.loop(0, "%count", text.lanes, text.vector, "zeroinitializer") as vectors:
            terms = _terms(text, row, vectors.index)
            vectors.following = [
                text.let(f"fadd {text.vector} {vectors.carried[0]}, {terms}")
            ]
        (sums,), half = vectors.carried, text.lanes
        while half := half // 2:
            others = text.shuffle(text.vector, sums, sums, range(half, half + text.lanes))
            sums = text.let(f"fadd {text.vector} {sums}, {others}")
        term = text.let(f"extractelement {text.vector} {sums}, i32 0")
        _add(text, text.float, term, total, _error_of(text, k))


def summed_into_each(text: Text) -> None:
    """Adds each element to its own sum. A component's sums follow one another."""
    with _components(text) as (k, totals, row):
        errors = _error_of(text, k)
        with text.loop(0, "%count", text.lanes) as vectors:
            places = (text.at(x, vectors.index) for x in (totals, errors))
            _add(text, text.vector, _terms(text, row, vectors.index), *places)

"""The recorder's rules and loops."""

import itertools
from collections.abc import Callable
from typing import Any

from quatjax._backends import Ruled
from quatjax._backends.fusion.derivative import Dual, held
from quatjax._backends.fusion.symbolic import Symbolic
from quatjax._backends.fusion.tape import Tape, UnfusableError
from quatjax._backends.fusion.trees import arrays_in, cells_in, map_arrays, map_cells

Step = Callable[[Any, Any], tuple[Any, Any]]


def _are_constant(tree: Any) -> bool:
    return all(cell.tangent.operation == "zero" for cell in cells_in(tree))


def by_rule(ruled: Ruled[..., Any], *args: Any) -> Any:
    count = len(args) - len(ruled.static)
    moving, static = args[:count], args[count:]
    if _are_constant(moving):
        return ruled.kernel(*args)
    primals = map_cells(lambda x: held(x.value), moving)
    tangents = map_cells(lambda x: held(x.tangent), moving)
    values, changes = ruled.rule(*static, primals, tangents)
    return map_cells(lambda x, dx: Dual(x.value, dx.value), values, changes)


def _entries(rows: Symbolic) -> Symbolic:
    """The row of a table of constants that belongs to the round."""
    columns = rows.cells.reshape(rows.shape[0], -1).T
    tables = [tuple(cell.value.detail for cell in column) for column in columns]
    cells = [held(rows.tape.node("entry", (), table)) for table in tables]
    return Symbolic.of(rows.tape, cells, rows.shape[1:])


def _repeated(tape: Tape, step: Step, start: Any, xs: Any, length: int) -> Any:
    """The last carry, from one copy of the step; None if that needs a derivative."""
    places = itertools.count()
    carry = map_cells(lambda _: held(tape.node("carry", (), next(places))), start)
    tape.is_repeating = True
    after, outputs = step(carry, map_arrays(_entries, xs))
    tape.is_repeating = False
    both = cells_in((start, after))
    if outputs is not None or any(x.value.is_linear for x in both):
        return None
    forms = [[(x.shape, x.dtype.kind) for x in arrays_in(tree)] for tree in (start, after)]
    if forms[0] != forms[1] or any(kind != "f" for _, kind in forms[0]):
        return None
    if not _are_constant((start, after)):
        return None
    loop = tape.node("repeat", tuple(x.value for x in both), length)
    return map_cells(lambda x: held(tape.node("final", (loop,), x.value.detail)), carry)


def scan(
    step: Step, carry: Any, xs: Any = None, *, length: int = 0, reverse: bool = False
) -> tuple[Any, None]:
    """One `repeat` where that can serve, for it compiles quickly; if not, unrolled."""
    tape = arrays_in(carry)[0].tape
    if xs is not None:
        length = arrays_in(xs)[0].shape[0]
        xs = map_arrays(lambda x: x[::-1] if reverse else x, xs)
    is_table = all(cell.value.operation == "constant" for cell in cells_in(xs))
    if length and is_table and not tape.is_repeating:
        last = _repeated(tape, step, carry, xs, length)
        if last is not None:
            return last, None
    for k in range(length):
        carry, outputs = step(carry, map_arrays(lambda x, k=k: x[k], xs))
        if outputs is not None:
            raise UnfusableError("it makes a sequence")
    return carry, None

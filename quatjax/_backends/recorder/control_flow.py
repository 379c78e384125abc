"""The recorder's rules and loops."""

import itertools
from collections.abc import Callable
from typing import Any

from quatjax._backends import CustomJvp
from quatjax._backends.trees import tree_map
from quatjax._backends.vector import Vector
from quatjax._compiler.derivatives import Dual, detached
from quatjax._compiler.ir import Tape, UnfusableError
from quatjax._compiler.tracing import Symbolic, broadcast_arrays

Step = Callable[[Any, Any], tuple[Any, Any]]


def _map_arrays(function: Callable[..., Any], *trees: Any) -> Any:
    """`tree_map`, which here goes into the components of vectors too."""

    def on_leaves(*xs: Any) -> Any:
        return Vector(map(function, *xs)) if isinstance(xs[0], Vector) else function(*xs)

    return tree_map(on_leaves, *trees)


def _map_cells(function: Callable[..., Any], *trees: Any) -> Any:
    def on_arrays(*arrays: Symbolic) -> Symbolic:
        together = broadcast_arrays(*arrays)
        cells = list(map(function, *(x.cells.flat for x in together)))
        return Symbolic.of(arrays[0].tape, cells, together[0].shape, arrays[0].dtype)

    return _map_arrays(on_arrays, *trees)


def _arrays_in(tree: Any) -> list[Symbolic]:
    found: list[Symbolic] = []
    _map_arrays(found.append, tree)
    return found


def _cells_in(tree: Any) -> list[Any]:
    return [cell for x in _arrays_in(tree) for cell in x.cells.flat]


def _are_constant(tree: Any) -> bool:
    return all(cell.tangent.operation == "zero" for cell in _cells_in(tree))


def apply_custom_jvp(custom: CustomJvp[..., Any], *args: Any) -> Any:
    count = len(args) - len(custom.static)
    dynamic, static = args[:count], args[count:]
    if _are_constant(dynamic):
        return custom.kernel(*args)
    primals = _map_cells(lambda x: detached(x.value), dynamic)
    tangents = _map_cells(lambda x: detached(x.tangent), dynamic)
    values, changes = custom.rule(*static, primals, tangents)
    return _map_cells(lambda x, dx: Dual(x.value, dx.value), values, changes)


def _entries(rows: Symbolic) -> Symbolic:
    """The row of a table of constants that belongs to the round."""
    columns = rows.cells.reshape(rows.shape[0], -1).T
    tables = [tuple(cell.value.detail for cell in column) for column in columns]
    cells = [detached(rows.tape.node("entry", (), table)) for table in tables]
    return Symbolic.of(rows.tape, cells, rows.shape[1:])


def _repeated(tape: Tape, step: Step, start: Any, xs: Any, length: int) -> Any:
    """The last carry, from one copy of the step; None if that needs a derivative."""
    places = itertools.count()
    carry = _map_cells(lambda _: detached(tape.node("carry", (), next(places))), start)
    tape.is_repeating = True
    after, outputs = step(carry, _map_arrays(_entries, xs))
    tape.is_repeating = False
    both = _cells_in((start, after))
    if outputs is not None or any(x.value.is_linear for x in both):
        return None
    forms = [[(x.shape, x.dtype.kind) for x in _arrays_in(tree)] for tree in (start, after)]
    if forms[0] != forms[1] or any(kind != "f" for _, kind in forms[0]):
        return None
    if not _are_constant((start, after)):
        return None
    loop = tape.node("repeat", tuple(x.value for x in both), length)
    return _map_cells(
        lambda x: detached(tape.node("final", (loop,), x.value.detail)), carry
    )


def scan(
    step: Step, carry: Any, xs: Any = None, *, length: int = 0, reverse: bool = False
) -> tuple[Any, None]:
    """One `repeat` where that can serve, for it compiles quickly; if not, unrolled."""
    tape = _arrays_in(carry)[0].tape
    if xs is not None:
        length = _arrays_in(xs)[0].shape[0]
        xs = _map_arrays(lambda x: x[::-1] if reverse else x, xs)
    is_table = all(cell.value.operation == "constant" for cell in _cells_in(xs))
    if length and is_table and not tape.is_repeating:
        last = _repeated(tape, step, carry, xs, length)
        if last is not None:
            return last, None
    for k in range(length):
        carry, outputs = step(carry, _map_arrays(lambda x, k=k: x[k], xs))
        if outputs is not None:
            raise UnfusableError("it makes a sequence")
    return carry, None

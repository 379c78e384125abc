"""The arrays inside what kernels pass to one another."""

from collections.abc import Callable
from typing import Any

from quatjax._backends.fusion.symbolic import Symbolic, broadcast_arrays
from quatjax._backends.vector import Vector


def map_arrays(function: Callable[..., Any], tree: Any, *others: Any) -> Any:
    """`function` of the arrays at each place in vectors, tuples, lists and dicts."""
    if isinstance(tree, dict):
        return {k: map_arrays(function, tree[k], *(x[k] for x in others)) for k in tree}
    if isinstance(tree, Vector | tuple | list):
        items = [map_arrays(function, *row) for row in zip(tree, *others, strict=True)]
        return getattr(tree, "_make", type(tree))(items)
    return None if tree is None else function(tree, *others)


def map_cells(function: Callable[..., Any], tree: Any, *others: Any) -> Any:
    def on_array(*arrays: Symbolic) -> Symbolic:
        first, *rest = (x.cells.flat for x in broadcast_arrays(*arrays))
        cells = list(map(function, first, *rest))
        return Symbolic.of(arrays[0].tape, cells, first.base.shape, arrays[0].dtype)

    return map_arrays(on_array, tree, *others)


def arrays_in(tree: Any) -> list[Symbolic]:
    found: list[Symbolic] = []
    map_arrays(found.append, tree)
    return found


def cells_in(tree: Any) -> list[Any]:
    return [cell for x in arrays_in(tree) for cell in x.cells.flat]

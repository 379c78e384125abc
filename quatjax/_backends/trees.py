"""A map over nests of tuples, lists and dicts, for the code that has no framework's."""

from collections.abc import Callable
from typing import Any


def tree_map(function: Callable[..., Any], tree: Any, *others: Any) -> Any:
    """`function` of the leaves at each place. A `Vector` is a leaf, and None stays None."""
    if isinstance(tree, dict):
        return {k: tree_map(function, tree[k], *(x[k] for x in others)) for k in tree}
    if isinstance(tree, tuple | list):
        items = [tree_map(function, *row) for row in zip(tree, *others, strict=True)]
        return getattr(tree, "_make", type(tree))(items)
    return None if tree is None else function(tree, *others)


def leaves_of(tree: Any) -> list[Any]:
    found: list[Any] = []
    tree_map(found.append, tree)
    return found

"""The `ControlFlow` in which each problem of a batch takes its own way, as under `vmap`."""

from collections.abc import Callable
from typing import Any, TypeVar

from quatjax._backends import Array, xp
from quatjax._backends.trees import tree_map

Tree = TypeVar("Tree")


def chosen_by_problem(condition: Array, chosen: Any, otherwise: Any) -> Any:
    """Between two trees. A leaf with no axes holds for all problems."""

    def choose(a: Any, b: Any) -> Array:
        rank = max(getattr(a, "ndim", 1), getattr(b, "ndim", 1), 1)
        return xp.where(condition.reshape(len(condition), *[1] * (rank - 1)), a, b)

    return tree_map(choose, chosen, otherwise)


class BatchFlow:
    """A loop goes on while any problem needs it, and leaves the others as they are."""

    def __init__(self, like: Array) -> None:
        self._solving = xp.solving()
        self.xp = self._solving.numpy
        self._is_needed = self.xp.ones_like(like, dtype=self.xp.bool)

    def _for_some(self, is_needed: Array, function: Callable[..., Any], *xs: Any) -> Any:
        """The problems whose results will be dropped keep no inner loop going."""
        outer, self._is_needed = self._is_needed, is_needed
        try:
            return function(*xs)
        finally:
            self._is_needed = outer

    def where_needed(self, x: Array) -> Array:
        """With zeros for the problems whose results will be dropped."""
        found: Array = chosen_by_problem(self._is_needed, x, 0)
        return found

    def while_loop(self, goes_on: Any, step: Any, state: Tree) -> Tree:
        is_needed = self._is_needed

        def advance(carry: tuple[Array, Any]) -> tuple[Array, Any]:
            is_running, old = carry
            new = self.select(is_running, self._for_some(is_running, step, old), old)
            return is_running & goes_on(new), new

        state = self.select(is_needed, state, state)  # each leaf gets the batch axis
        first = is_needed & goes_on(state), state
        last: Tree = xp.while_loop(lambda carry: carry[0].any(), advance, first)[1]
        return last

    def cond(
        self, condition: Any, chosen: Callable[[], Tree], otherwise: Callable[[], Tree]
    ) -> Tree:
        """`otherwise` is always computed, and `chosen` if any problem needs it."""
        if isinstance(condition, bool):
            return chosen() if condition else otherwise()
        is_chosen = self._is_needed & condition
        usual = self._for_some(self._is_needed & ~condition, otherwise)
        found: Tree = self._solving.cond(
            is_chosen.any(),
            lambda: self.select(is_chosen, self._for_some(is_chosen, chosen), usual),
            lambda: usual,
        )
        return found

    def map(self, function: Callable[[Any], Any], xs: Any) -> Array:
        found: Array = self._solving.map(function, xs)
        return found

    def select(self, condition: Any, chosen: Tree, otherwise: Tree) -> Tree:
        found: Tree = chosen_by_problem(condition, chosen, otherwise)
        return found

    def row(self, matrix: Any, index: Any) -> Array:
        return xp.take_in_sets(matrix, index[:, None])[:, 0]

    def call(self, function: Callable[..., None], *arguments: Any) -> None:
        raise NotImplementedError("a batch has no side effects")

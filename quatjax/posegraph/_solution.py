"""The result of solving a pose graph."""

from collections.abc import Iterable
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np

from quatjax._api.result_types import AnyArray, Count, Flag, Number


class _Four(NamedTuple):
    poses: AnyArray
    cost: Number
    iterations: Count
    converged: Flag


class _Extras(NamedTuple):
    """With no loss the weights are all 1: only their number is kept, which is no leaf."""

    weights: AnyArray | None = None
    loss_scale: Number | None = None
    edges: int | None = None


@jax.tree_util.register_pytree_with_keys_class
class Solution(_Four):
    """The result of `solve`: NumPy float64 and Python scalars, or arrays in a trace.

    It is a named tuple of its first four attributes, and a pytree.

    Attributes:
        poses: `(N, 7)`.
        cost: The cost that was minimised, with its loss and its clipped information.
        iterations: The steps tried, rejected ones included.
        converged: Whether the poses are a local minimum to the tolerance.
    """

    _extras = _Extras()

    @property
    def weights(self) -> AnyArray | None:
        """`(E,)`, from 0 for a rejected edge to 1. None if version 0.1 stored it."""
        if self._extras.edges is None:
            return self._extras.weights
        shape = (*np.shape(self.cost), self._extras.edges)
        return (
            jnp.ones(shape, self.cost.dtype)
            if isinstance(self.cost, jax.Array)
            else np.ones(shape)
        )

    @property
    def loss_scale(self) -> Number | None:
        """The scale that was given or found, and 1 with no loss."""
        return self._extras.loss_scale if self._extras.edges is None else 1.0

    def _with(self, *extras: Any, **named: Any) -> Self:
        self._extras = _Extras(*extras, **named)
        return self

    def __getstate__(self) -> tuple[Any, ...]:
        return tuple(self._extras)  # so that a pickle names no private class

    def __setstate__(self, state: Any) -> None:
        self._with(*(state["_extras"] if isinstance(state, dict) else state))  # 0.2: a dict

    def _replace(self, **changes: Any) -> Self:
        return super()._replace(**changes)._with(*self._extras)

    def tree_flatten_with_keys(self) -> tuple[list[tuple[Any, Any]], int | None]:
        names = self._fields + _Extras._fields[:2] * (self._extras.weights is not None)
        return [
            (jax.tree_util.GetAttrKey(k), getattr(self, k)) for k in names
        ], self._extras.edges

    @classmethod
    def tree_unflatten(cls, edges: int | None, children: Iterable[Any]) -> Self:
        leaves = tuple(children)
        return cls(*leaves[:4])._with(*leaves[4:], edges=edges)


jax.export.register_pytree_node_serialization(
    Solution,
    serialized_name="quatjax.Solution",
    serialize_auxdata=lambda edges: b"" if edges is None else str(edges).encode(),
    deserialize_auxdata=lambda text: int(text) if text else None,
)

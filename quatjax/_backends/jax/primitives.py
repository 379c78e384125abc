"""How our own primitives get their rule for `vmap`."""

from collections.abc import Callable, Sequence
from typing import Any

from jax.extend.core import Primitive
from jax.interpreters import batching


def register_batching(primitive: Primitive, rule: Callable[..., Any]) -> None:
    """`rule(operands, axes, **parameters)` runs only if an operand is batched."""

    def with_axis_data(
        _: Any, operands: Sequence[Any], axes: Sequence[int | None], **parameters: Any
    ) -> Any:
        if any(axis is not None for axis in axes):
            return rule(operands, axes, **parameters)
        result = primitive.bind(*operands, **parameters)
        return result, [None] * len(result) if primitive.multiple_results else None

    batching.fancy_primitive_batchers[primitive] = with_axis_data

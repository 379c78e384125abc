"""What the samplers share."""

from typing import Any

from quatjax._api.arguments import (
    Argument,
    ArrayLike,
    Shape,
    as_array,
    batch_shape,
    broadcast_batches,
    checked_batch,
)
from quatjax._backends import xp


def shape_and_dtype(
    function: str, shape: Shape, **parameters: tuple[ArrayLike, Argument]
) -> tuple[tuple[int, ...], Any]:
    """`shape` followed by the parameters' batch shape, and their float type."""
    batches = {
        name: checked_batch(function, name, as_array(function, name, x), rule, {})
        for name, (x, rule) in parameters.items()
    }
    full = (*batch_shape(function, shape), *broadcast_batches(function, batches))
    return full, xp.common_dtype([x for x, _ in parameters.values()])

"""An element whose cotangent is zero adds zero to every gradient, even if it is NaN.

A backward pass multiplies cotangents by derivatives, and zero times NaN is NaN. So one
padded element would spoil the gradient of all that it shares with the others. `xp.masked`
prevents that. The arguments are broadcast and pass an *entry*, and the results an *exit*,
and beside the function a *flag* for each element runs from the one to the other. Backwards,
the exit flags the elements with a cotangent, and the entry clears the NaNs of the others.
So no finite number ever changes, and an element that is used keeps its NaN.

Entry and exit are each other's transpose. On its way the flag passes through `exp`, none of
whose derivatives is zero. So a derivative of any order, in any mode, has a flag of its own,
which is zero exactly where that derivative would be zero for any finite element.
"""

from collections.abc import Callable, Sequence
from typing import Any, TypeVar

from quatjax._backends import Array, xp
from quatjax._backends.vector import Vector
from quatjax._numerics.components import mapped

Body = TypeVar("Body", bound=Callable[..., Any])
Result = TypeVar("Result")


def masks_itself(body: Body) -> Body:
    """Tell `array_function` that the body knows its elements better than the batch does."""
    vars(body)["masks_itself"] = True
    return body


def masked(kernel: Callable[..., Result], first: Vector, *others: Vector | Array) -> Result:
    """A kernel of vectors, and of scalars beside them, all of one batch rank."""
    result: Result = xp.masked(kernel, (first, *others), first[0].ndim)
    return result


def masked_tangent(linear: Callable[[Vector], Vector], tangent: Vector) -> Vector:
    """`masked`, for a linear function inside a rule of `Need.SPEED`."""
    result: Vector = xp.masked_tangent(linear, [tangent], tangent[0].ndim)
    return result


def masked_tracks(
    function: Callable[..., Result],
    sequences: Sequence[Array],
    rank: int,
    beside: Sequence[Array] = (),
    *,
    keeps_time: bool,
) -> Result:
    """A function of `(N, ..., size)` sequences, each whole one of which is an element.

    If it `keeps_time`, its result is a vector for each track, behind any axes of its own.
    """

    def on_tracks(*arrays: Array) -> Any:
        tracks = [xp.moveaxis(x, rank, 0) for x in arrays[: len(sequences)]]
        result = function(*tracks, *arrays[len(sequences) :])
        return mapped(batch_first, result) if keeps_time else result

    def batch_first(x: Array) -> Array:
        return xp.moveaxis(x, tuple(range(-1 - rank, -1)), tuple(range(rank)))

    def batch_last(x: Array) -> Array:
        return xp.moveaxis(x, tuple(range(rank)), tuple(range(-1 - rank, -1)))

    result = xp.masked(
        on_tracks, [xp.moveaxis(x, 0, rank) for x in sequences], rank, beside
    )
    found: Result = mapped(batch_last, result) if keeps_time else result
    return found

"""Weights over a set of samples."""

import math
from collections.abc import Callable
from typing import TypeVar

from quatjax._api.arguments import (
    ArrayLike,
    broadcast_batches,
    require_length,
    sequence_axis,
)
from quatjax._api.masking import masked_tracks
from quatjax._api.per_element import per_element, split_set
from quatjax._backends import Array, xp
from quatjax._backends.vector import Vector, each
from quatjax._numerics.components import Matrix, basis, select, stop_gradient
from quatjax._numerics.lengths import largest, unit

Result = TypeVar("Result")


def normalized_weights(weights: Array, axis: int, *, held: bool = False) -> Array:
    """Weights that sum to 1 along `axis`; NaN if one is negative or all are zero.

    If the divisor is `held` as a constant, the caller must divide by their sum again.
    """
    scaled = weights / stop_gradient(xp.amax(weights, axis, keepdims=True))
    valid = (weights >= 0).all(axis, keepdims=True)
    total = (stop_gradient(scaled) if held else scaled).sum(axis, keepdims=True)
    return scaled * (xp.nan_unless(valid, scaled) / total)


def heaviest(x: Vector, weights: Array) -> Vector:
    """The first member with the largest weight, as a constant set of one, on axis −1."""
    if x.whole is None:  # XLA would bring the shards of a set together for an index
        chosen = xp.is_first_largest(weights)
        return each(lambda y: xp.where(chosen, y, 0), stop_gradient(x)).summed(-1, True)
    sets = xp.stop_gradient(x.whole)
    if isinstance(weights.shape[-1], int) and weights.shape[-1] == 1:
        return x.kept_whole(sets[..., :1, :])
    index, _ = xp.broadcast_arrays(weights.argmax(-1, keepdims=True), sets[..., :1, 0])
    return x.kept_whole(xp.take_in_sets(sets, index))


def is_rotation(q: Vector) -> Array:
    """Whether `unit` can take `q`: its length squared is a normal float."""
    size, limits = largest(q), xp.finfo(q.w.dtype)
    return (size >= math.sqrt(limits.tiny)) & (size <= math.sqrt(limits.max) / 2)


def unmasked(weights: Array, usable: Array, *values: Vector) -> tuple[Array, list[Vector]]:
    """The weights and values, with stand-ins for what has no weight and is not `usable`.

    Zero times NaN is NaN, in a gradient too. A usable value stays, for the derivative in
    its weight.
    """
    absent = (weights == 0) & ~usable
    return xp.where(absent, 0, weights), [select(absent, basis(x)[0], x) for x in values]


def weighted_products(a: Vector, b: Vector, weights: Array) -> Matrix:
    """w a bᵀ."""
    return tuple(b * (weights * part) for part in a)


def second_moment(a: Vector, b: Vector, weights: Array, axis: int) -> Matrix:
    """Σ w a bᵀ."""
    return tuple(row.summed(axis) for row in weighted_products(a, b, weights))


@per_element
def unit_samples(q: Vector, weights: Array) -> tuple[Vector, Array]:
    weights, (q,) = unmasked(weights, is_rotation(q), q)
    return unit(q), weights


def of_samples(
    function: str,
    kernel: Callable[[Vector, Array], Result],
    q: ArrayLike,
    weights: ArrayLike | None,
    axis: int = 0,
    usable: Callable[[Vector, Array], tuple[Vector, Array]] = unit_samples,
) -> Result:
    """`kernel` of `usable` samples, and weights of their shape that sum to 1 on axis 0."""
    q = xp.asarray(q)
    axis = sequence_axis(function, axis, q)
    count = q.shape[axis]
    require_length(function, "q", count, 1)
    samples = xp.moveaxis(q, axis, 0)
    w = xp.ones_like(samples[..., 0]) if weights is None else xp.asarray(weights)
    if weights is not None and w.ndim == q.ndim - 1:
        w = xp.moveaxis(w, axis, 0)
    if w.shape[:1] != (count,):
        raise ValueError(
            f"{function}: `weights` must have shape ({count},) or {tuple(q.shape[:-1])}, "
            f"got {tuple(xp.asarray(weights).shape)}"
        )
    batch = broadcast_batches(function, {"q": samples.shape[1:-1], "weights": w.shape[1:]})

    def spread(x: Array, *core: int) -> Array:
        missing = tuple(range(1, len(batch) + len(core) + 2 - x.ndim))
        return xp.broadcast_to(xp.expand_dims(x, missing), (count, *batch, *core))

    def prepared(samples: Array, w: Array) -> Result:
        parts, w = usable(split_set(samples), w)
        return kernel(parts, normalized_weights(w, 0))

    sets = spread(samples, q.shape[-1]), spread(w)
    return masked_tracks(prepared, sets, len(batch), keeps_time=False)

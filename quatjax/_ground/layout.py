"""From plain arrays to components and back, in the forms that XLA compiles well.

On a CPU a concatenation along the last axis is not vectorised, and work that its
operands share is repeated, in deep expressions exponentially often. The same array
written as a chain of selects is one vectorised loop. But selects transpose to
reductions, which are slower still. So the arrays are stacked and unstacked as usual,
and pass through an identity that is *evaluated* as selects in whichever direction
builds the array. `custom_linear_solve` is the public way to give a linear map its own
forward and transposed evaluations under any nesting of transformations.
"""

from collections.abc import Iterable, Sequence

import jax
import jax.numpy as jnp
from jax import Array, lax

from quatjax._ground.components import Matrix, Vector, transposed
from quatjax._ground.inputs import ArrayLike


def _stacked(parts: Iterable[Array], axis: int = -1) -> Array:
    # Under vmap `jnp.stack` can put the batch last, which costs a transposition.
    return jnp.concatenate([jnp.expand_dims(part, axis) for part in parts], axis)


def _unstacked(x: Array) -> tuple[Array, ...]:
    # Not `jnp.unstack`, which transposes to `jnp.stack`.
    return tuple(part.squeeze(-1) for part in lax.split(x, [1] * x.shape[-1], x.ndim - 1))


def _unchanged(_: object, x: Array) -> Array:
    return x


def _by_selects(_: object, x: Array) -> Array:
    # XLA cancels this split against the concatenation that made x.
    *first, last = lax.split(x, [1] * x.shape[-1], x.ndim - 1)
    index = lax.broadcasted_iota(jnp.int32, x.shape, x.ndim - 1)
    result = jnp.broadcast_to(last, x.shape)
    for k, part in enumerate(first):
        result = jnp.where(index == k, part, result)
    return result


@jax.jit
def _unstack(x: Array) -> tuple[Array, ...]:
    same = lax.custom_linear_solve(lambda y: y, x, _unchanged, _by_selects)
    return _unstacked(same)


@jax.jit
def _stack(parts: Sequence[Array]) -> Array:
    x = _stacked(jnp.broadcast_arrays(*parts))
    same: Array = lax.custom_linear_solve(lambda y: y, x, _by_selects, _unchanged)
    return same


def split(x: ArrayLike) -> Vector:
    return Vector(_unstack(x))


def join(parts: Iterable[Array]) -> Array:
    joined: Array = _stack(tuple(parts))
    return joined


def split_matrix(m: ArrayLike) -> Matrix:
    return transposed([split(column) for column in split(m)])


def join_matrix(rows: Iterable[Vector]) -> Array:
    return join(join(column) for column in transposed(list(rows)))


def stack_matrix(rows: Matrix) -> Array:
    """`join_matrix` by plain concatenation, which is faster for shallow expressions."""
    return _stacked(map(_stacked, rows), axis=-2)

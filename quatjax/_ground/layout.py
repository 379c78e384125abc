"""From plain arrays to components and back."""

from collections.abc import Iterable, Sequence

import jax
import jax.numpy as jnp
from jax import Array, lax

from quatjax._ground.components import Matrix, Vector, transposed
from quatjax._ground.fusion import in_one_loop
from quatjax._ground.inputs import ArrayLike


def _stacked(parts: Iterable[Array], axis: int = -1) -> Array:
    # Under vmap `jnp.stack` can put the batch last, which costs a transposition.
    return jnp.concatenate([jnp.expand_dims(part, axis) for part in parts], axis)


def _unstacked(x: Array) -> tuple[Array, ...]:
    # Not `jnp.unstack`, which transposes to `jnp.stack`.
    return tuple(part.squeeze(-1) for part in lax.split(x, [1] * x.shape[-1], x.ndim - 1))


@jax.jit
def _unstack(x: Array) -> tuple[Array, ...]:
    return _unstacked(in_one_loop(x, joined=False))


@jax.jit
def _stack(parts: Sequence[Array]) -> Array:
    return in_one_loop(_stacked(jnp.broadcast_arrays(*parts)), joined=True)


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

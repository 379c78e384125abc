"""Rotations made from nothing: the identity and uniform samples."""

from quatjax._backends import Array, xp
from quatjax._ground.inputs import DTypeLike, Shape, batch_shape
from quatjax._maps.algebra import normalize


def identities(
    function: str, shape: Shape, element: tuple[int, ...], dtype: DTypeLike | None
) -> Array:
    one = xp.asarray(element, xp.float_dtype(function, dtype))
    return xp.copied(xp.broadcast_to(one, (*batch_shape(function, shape), len(element))))


def identity(shape: Shape = (), dtype: DTypeLike | None = None) -> Array:
    """The quaternion `(1, 0, 0, 0)`, repeated to `shape + (4,)`.

    Examples:
        >>> print(qj.identity())
        [1. 0. 0. 0.]
    """
    return identities("identity", shape, (1, 0, 0, 0), dtype)


def random(key: Array, shape: Shape = (), dtype: DTypeLike | None = None) -> Array:
    """Unit quaternions, `shape + (4,)`, uniform over the rotations.

    Examples:
        >>> qj.random(jax.random.key(0), (5,)).shape
        (5, 4)
    """
    chosen = xp.float_dtype("random", dtype)
    full = (*batch_shape("random", shape), 4)
    return xp.astype(normalize(xp.normal(key, full, xp.working_dtype(chosen))), chosen)

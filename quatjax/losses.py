"""Losses between rotations, one per element. Signs and lengths do not matter."""

from quatjax._backends import Array
from quatjax._ground.components import dot
from quatjax._ground.inputs import QUATERNION, ArrayLike
from quatjax._ground.layout import split
from quatjax._ground.lengths import unit
from quatjax._ground.public import array_function
from quatjax._maps.geodesics import arc_length, relative, squared_arc_length
from quatjax._methods.symmetry import GROUP, group_elements, nearest_copy

__all__ = ["chordal", "geodesic", "squared_geodesic", "symmetric"]


@array_function("losses.geodesic", a=QUATERNION, b=QUATERNION)
def geodesic(a: ArrayLike, b: ArrayLike) -> Array:
    """The angle between two rotations in full radians, `(..., 4)` to `(...)`.

    Its gradient is 0 where they are equal, and does not vanish at a half turn.

    Examples:
        >>> print(qj.losses.geodesic([1, 0, 0, 0], [1, 1, 0, 0]))
        1.5708
    """
    return 2 * arc_length(relative(split(a), split(b)))


@array_function("losses.squared_geodesic", a=QUATERNION, b=QUATERNION)
def squared_geodesic(a: ArrayLike, b: ArrayLike) -> Array:
    """The square of `geodesic`, `(..., 4)` to `(...)`. It is smooth where `a = ±b`.

    Examples:
        >>> print(qj.losses.squared_geodesic([1, 0, 0, 0], [1, 1, 0, 0]))
        2.4674
    """
    return 4 * squared_arc_length(relative(split(a), split(b)))


@array_function("losses.chordal", a=QUATERNION, b=QUATERNION)
def chordal(a: ArrayLike, b: ArrayLike) -> Array:
    """The squared Frobenius distance of the matrices, `(..., 4)` to `(...)`.

    It is `8 sin²(angle / 2)`: smooth everywhere, and so flat at a half turn.

    Examples:
        >>> print(qj.losses.chordal([1, 0, 0, 0], [1, 1, 0, 0]))
        4.0
    """
    v = unit(relative(split(a), split(b))).v
    return 8 * dot(v, v)


@array_function("losses.symmetric", a=QUATERNION, b=QUATERNION, group=GROUP)
def _symmetric(a: ArrayLike, b: ArrayLike, group: ArrayLike) -> Array:
    first = split(a)
    copy = nearest_copy("losses.symmetric", first, split(b), group)
    return 2 * arc_length(relative(first, copy))


def symmetric(a: ArrayLike, b: ArrayLike, group: str | ArrayLike) -> Array:
    """The least `geodesic(a, b · g)` over the `g` in a group, `(..., 4)` to `(...)`.

    `group` is a name for `symmetry_group`, or a `(K, 4)` array. It acts in the object's
    own frame. The result is in full radians.

    Examples:
        >>> q = qj.from_euler([100], "z", degrees=True)
        >>> print(np.degrees(qj.losses.symmetric(q, qj.identity(), "C4")))
        10.0
    """
    return _symmetric(a, b, group_elements("losses.symmetric", group))

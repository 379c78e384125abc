"""Losses between rotations or poses, one per element. Signs and lengths do not matter."""

from quatjax._api.arguments import (
    FLAG,
    POINT,
    POSE,
    QUATERNION,
    VECTOR,
    Argument,
    ArrayLike,
    require_length,
)
from quatjax._api.array_function import array_function
from quatjax._api.layout import join, split
from quatjax._backends import Array, xp
from quatjax._geometry.nearest_points import nearest_among
from quatjax._geometry.revolution import swing
from quatjax._geometry.se3 import relative_motion, split_pose
from quatjax._geometry.so3.action import displacement
from quatjax._geometry.so3.geodesics import arc_length, relative, squared_arc_length
from quatjax._geometry.symmetry import GROUP, elements_or_name, nearest_copy
from quatjax._numerics.components import dot
from quatjax._numerics.lengths import length, unit

__all__ = ["chordal", "geodesic", "point_distance", "squared_geodesic", "symmetric"]

_MODEL = Argument(("N", 3), place=POINT.place)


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
def _symmetric(
    a: ArrayLike, b: ArrayLike, group: ArrayLike | None = None, name: str | None = None
) -> Array:
    first = split(a)
    if name:
        return 2 * arc_length(swing(relative(split(b), first), name))
    copy = nearest_copy(first, split(b), group)
    return 2 * arc_length(relative(first, copy))


def symmetric(a: ArrayLike, b: ArrayLike, group: str | ArrayLike) -> Array:
    """The least `geodesic(a, b · g)` over the `g` in a group, `(..., 4)` to `(...)`.

    `group` is a name for `symmetry_group`, or a `(K, 4)` array, or `"Cinf"` for every turn
    about z, as of a bottle, or `"Dinf"` for those and the half turns across z, as of a
    rod. It acts in the object's own frame. The identity always counts, listed or not. The
    result is in full radians.

    Examples:
        >>> q = qj.from_euler([100], "z", degrees=True)
        >>> print(np.degrees(qj.losses.symmetric(q, qj.identity(), "C4")))
        10.0
    """
    if group is None:
        raise TypeError("losses.symmetric: `group` must be a name or an array, got None")
    return _symmetric(a, b, *elements_or_name("losses.symmetric", group))


@array_function("losses.point_distance", a=POSE, b=POSE, point=VECTOR)
def _shifts(a: ArrayLike, b: ArrayLike, point: ArrayLike) -> Array:
    """From a point under `a` to itself under `b`, in the frame of `a`."""
    q, t = relative_motion(split_pose(a), split_pose(b))
    return join(displacement(unit(q), split(point)) + t)


@array_function("losses.point_distance", x=VECTOR)
def _lengths(x: ArrayLike) -> Array:
    return length(split(x))


@array_function("losses.point_distance", a=POSE, b=POSE, points=_MODEL, nearest=FLAG)
def point_distance(
    a: ArrayLike, b: ArrayLike, points: ArrayLike, *, nearest: bool = False
) -> Array:
    """The mean distance between a model's points under two poses, `(..., 7)` to `(...)`.

    This is the ADD score. `points` is `(N, 3)`, or `(..., N, 3)` for several models. With
    `nearest` it is ADD-S, for symmetric objects: from each point under `b` to the nearest
    under `a`. That takes time for all pairs, and memory for N. Where a distance is 0, so
    is its derivative.

    Examples:
        >>> rod, flipped = [[1, 0, 0], [-1, 0, 0]], [0, 0, 0, 1, 0, 0, 0]
        >>> print(qj.losses.point_distance(qj.se3.identity(), flipped, rod))
        2.0
        >>> print(qj.losses.point_distance(qj.se3.identity(), flipped, rod, nearest=True))
        0.0
    """
    model = xp.asarray(points)
    require_length("losses.point_distance", "points", model.shape[-2], 1)
    a, b = (xp.asarray(pose)[..., None, :] for pose in (a, b))
    shifts = _shifts(a, b, model)
    if nearest:
        shifts = shifts + (model - nearest_among(model, model + shifts))
    return _lengths(shifts).sum(-1) / model.shape[-2]

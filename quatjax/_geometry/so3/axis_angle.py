"""The polar form of a quaternion, and axis and angle."""

import math

from quatjax._api.arguments import FLAG, QUATERNION, SCALAR, VECTOR, ArrayLike
from quatjax._api.array_function import array_function
from quatjax._api.layout import join, split
from quatjax._backends import Array, xp
from quatjax._backends.vector import Vector
from quatjax._geometry.so3.exponential import half_radians
from quatjax._geometry.so3.geodesics import arc_length
from quatjax._geometry.so3.projections import about
from quatjax._numerics.lengths import axis_of, direction, unit


def half_angle(angle: Array, degrees: bool) -> Vector:
    """(cos, sin) of half of `angle`."""
    half = angle * half_radians(degrees)
    return Vector((xp.cos(half), xp.sin(half)))


def in_units(angle: Array, degrees: bool) -> Array:
    return angle * (180 / math.pi) if degrees else angle


@array_function("polar", q=QUATERNION)
def polar(q: ArrayLike) -> tuple[Array, Array]:
    """`(θ, n)` on S³ with `q / ‖q‖ = cos θ + n sin θ`, shaped `(...)` and `(..., 3)`.

    It sees the sign of `q`, and θ is in [0, π]. At ±1 the axis is +x, and both
    derivatives are 0.

    Examples:
        >>> print(*qj.polar([-1, 0, 1, 0]))
        2.3562 [0. 1. 0.]
    """
    parts = split(q)
    return arc_length(parts, shortest=False), join(axis_of(unit(parts).v))


@array_function("from_axis_angle", axis=VECTOR, angle=SCALAR, degrees=FLAG)
def from_axis_angle(axis: ArrayLike, angle: ArrayLike, degrees: bool = False) -> Array:
    """The turn by `angle` `(...)`, in full radians, about `axis` `(..., 3)`.

    The length of the axis does not matter, but zero gives NaN. The sign never flips.

    Examples:
        >>> print(qj.from_axis_angle([0, 0, 2], 90, degrees=True))
        [0.7071 0.     0.     0.7071]
    """
    n = direction(split(axis))
    return join(about(n, half_angle(xp.asarray(angle) + 0 * n[0], degrees)))


@array_function("to_axis_angle", q=QUATERNION, degrees=FLAG)
def to_axis_angle(q: ArrayLike, degrees: bool = False) -> tuple[Array, Array]:
    """The unit axis `(..., 3)` and the angle `(...)` in full radians, in [0, π].

    At the identity the axis is +x, and both derivatives are 0. Near it the axis has a
    huge derivative, so optimise through `to_rotvec` instead.

    Examples:
        >>> print(*qj.to_axis_angle([1, 0, -1, 0], degrees=True))
        [ 0. -1.  0.] 90.0
    """
    parts = split(q)
    axis = axis_of(unit(parts, canonical=True).v)
    return join(axis), in_units(2 * arc_length(parts), degrees)

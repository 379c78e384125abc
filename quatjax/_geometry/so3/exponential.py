"""The exponential and the logarithm, and the rotation vectors built on them."""

import math
from collections.abc import Callable
from typing import TypeVar

import numpy as np

from quatjax._api.arguments import (
    FLAG,
    FREE_QUATERNION,
    QUATERNION,
    SCALAR,
    VECTOR,
    ArrayLike,
)
from quatjax._api.array_function import array_function
from quatjax._api.layout import join, split
from quatjax._backends import Array, Need, xp
from quatjax._backends.vector import Vector, each
from quatjax._geometry.so3.algebra import inverse, multiply, product, reciprocal
from quatjax._numerics.arc import arc_ratio
from quatjax._numerics.components import dot, quaternion, select, signs, stop_gradient
from quatjax._numerics.lengths import (
    across,
    axis_of,
    branch_sign,
    largest,
    length,
    rescaled,
    unit,
    unit_and_gain,
)
from quatjax._numerics.sinc import with_family

Factor = TypeVar("Factor")


@Need.SPEED
def exponential(x: Vector) -> Vector:
    x, (cos, sinc) = with_family(x, 1)
    return quaternion(cos, x * sinc)


def exponential_tangent(x: Vector, dx: Vector) -> Vector:
    """dq = q (n nᵀ dx) + (sin θ / θ) P dx, where (cos θ − sin θ / θ) / θ² = −s₂."""
    x, (_, sinc, s2) = with_family(x, 2)
    along = dot(x, dx)
    return quaternion(-sinc * along, dx * sinc - x * (s2 * along))


@exponential.defjvp
def _exponential_jvp(
    primals: tuple[Vector], tangents: tuple[Vector]
) -> tuple[Vector, Vector]:
    return exponential(*primals), exponential_tangent(*primals, *tangents)


@Need.SPEED
def logarithm(q: Vector) -> Vector:
    """The shortest logarithm, of a quaternion of any length."""
    u = unit(q, canonical=True)
    return u.v * arc_ratio(u.w, 0)


def logarithm_tangent(u: Vector, du: Vector) -> Vector:
    """n nᵀ b + (θ / tan θ) P b + log(u) × b, for a unit `u` with w ≥ 0.

    With f = θ / sin θ that is f (w b + v × b) − f′ v (v·b), and the two brackets are
    the parts of du = u b.
    """
    return du.v * arc_ratio(u.w, 0) + u.v * (arc_ratio(u.w, 1) * du.w)


@logarithm.defjvp
def _logarithm_jvp(
    primals: tuple[Vector], tangents: tuple[Vector]
) -> tuple[Vector, Vector]:
    u, gain = unit_and_gain(primals[0], True)
    return logarithm(*primals), logarithm_tangent(u, across(u, tangents[0]) * gain)


def _far_side(q: Vector) -> tuple[Vector, Vector, Array, Array]:
    """The shortest logarithm; π n; and whether the sphere's adds that, and `q` is −1."""
    near, far = unit(q, canonical=True), branch_sign(q) < 0
    # Where it is not needed, the axis of a tiny v must not reach the derivative.
    axis = axis_of(each(xp.where, far, -near.v, 0))
    return near.v * arc_ratio(near.w, 0), axis * math.pi, far, far & (largest(near.v) == 0)


def sphere_logarithm(q: Vector) -> Vector:
    """The logarithm that sees the sign: for w < 0 it is that of −q, plus π n."""
    short, half_circle, far, is_open = _far_side(q)
    return select(far, select(is_open, stop_gradient(short), short) + half_circle, short)


def sphere_power(q: Vector, t: Array) -> Vector:
    """exp(t log q) with that logarithm.

    Whole half circles are only a sign, so a whole power is smooth at −1, where n is open.
    """
    short, half_circle, far, is_open = _far_side(q)
    whole = xp.rint(xp.stop_gradient(t))
    step = select(is_open & (t != whole), stop_gradient(short), short) * t
    is_odd = whole != 2 * xp.floor(0.5 * whole)
    step = select(far, step + half_circle * (t - whole), step)
    return exponential(step) * signs(far & is_odd, t)


def logarithm_on_branch(q: Vector, shortest: bool) -> Vector:
    return logarithm(q) if shortest else sphere_logarithm(q)


def half_radians(degrees: bool) -> float:
    """The angle on S³ of a turn by one degree, or by one radian."""
    return math.pi / 360 if degrees else 0.5


def _log_length(q: Vector) -> Array:
    return xp.log(length(rescaled(q))) + xp.log(largest(q))


@array_function("exp", x=VECTOR)
def exp(x: ArrayLike) -> Array:
    """The exponential on S³, `(..., 3)` to `(..., 4)`. It turns by `2‖x‖` radians.

    It is smooth everywhere and never flips the sign.

    Examples:
        >>> print(qj.exp([0, 0, np.pi / 4]))
        [0.7071 0.     0.     0.7071]
    """
    return join(exponential(split(x)))


@array_function("log", q=QUATERNION, shortest=FLAG)
def log(q: ArrayLike, *, shortest: bool = True) -> Array:
    """The logarithm on S³, `(..., 4)` to `(..., 3)`: half the rotation vector.

    By default `q` and `−q` agree and the length is at most π/2; a half turn takes the
    branch of `canonical(q)`. With `shortest=False` the length runs to π, and −1 gives
    `(π, 0, 0)` with derivative 0.

    Examples:
        >>> print(qj.log([1, 0, 0, 1]))
        [0.     0.     0.7854]
    """
    return join(logarithm_on_branch(split(q), shortest))


@array_function("from_rotvec", v=VECTOR, degrees=FLAG)
def from_rotvec(v: ArrayLike, *, degrees: bool = False) -> Array:
    """The turn by `‖v‖` full radians about `v`, `(..., 3)` to `(..., 4)`.

    It is smooth everywhere, zero included, and never flips the sign.

    Examples:
        >>> print(qj.from_rotvec([1, 0, 0]))
        [0.8776 0.4794 0.     0.    ]
    """
    return join(exponential(split(v) * half_radians(degrees)))


@array_function("to_rotvec", q=QUATERNION, degrees=FLAG)
def to_rotvec(q: ArrayLike, *, degrees: bool = False) -> Array:
    """The rotation vector in full radians, `(..., 4)` to `(..., 3)`, at most π long.

    A half turn takes the branch of `canonical(q)`, and that branch's derivative.

    Examples:
        >>> print(qj.to_rotvec([0, 1, 0, 0]))
        [3.1416 0.     0.    ]
    """
    return join(logarithm(split(q)) * (360 / math.pi if degrees else 2))


@array_function("general_exp", q=QUATERNION)
def general_exp(q: ArrayLike) -> Array:
    """The exponential of any quaternion, `eʷ exp(v)`, `(..., 4)` to `(..., 4)`.

    Examples:
        >>> print(qj.general_exp([1, 0, 0, np.pi / 2]))
        [0.     0.     0.     2.7183]
    """
    parts = split(q)
    return join(exponential(parts.v) * xp.exp(parts.w))


@array_function("general_log", q=QUATERNION)
def general_log(q: ArrayLike) -> Array:
    """The principal logarithm `(ln ‖q‖, θ n)`, θ in [0, π], `(..., 4)` to `(..., 4)`.

    On the negative reals the axis is +x. Zero is a pole, and not valid input.

    Examples:
        >>> print(qj.general_log([-1, 0, 0, 0]))
        [0.     3.1416 0.     0.    ]
    """
    parts = split(q)
    return join(quaternion(_log_length(parts), sphere_logarithm(rescaled(parts))))


@array_function("power", q=QUATERNION, t=SCALAR)
def _real_power(q: ArrayLike, t: ArrayLike) -> Array:
    base, t = split(q), xp.asarray(t)
    return join(sphere_power(rescaled(base), t) * xp.exp(_log_length(base) * t))


def _by_squaring(
    base: Factor, count: int, times: Callable[[Factor, Factor], Factor]
) -> Factor:
    result = base
    for bit in f"{count:b}"[1:]:
        result = times(result, result)
        if bit == "1":
            result = times(result, base)
    return result


@array_function("power", q=FREE_QUATERNION)  # not fused whole, or each `t` would compile
def _integer_power(q: ArrayLike, t: int) -> Array:
    whole = xp.asarray(q)
    if t not in (0, 1) and xp.fuses(whole):
        return _by_squaring(inverse(q) if t < 0 else whole, abs(t), multiply)
    result: Array = xp.masked(lambda q: _by_products(q, t), [whole], whole.ndim - 1)
    return result


def _by_products(q: Array, t: int) -> Array:
    base = reciprocal(split(q)) if t < 0 else split(q)
    if t == 0:
        zero = base * 0  # not a constant, so that NaN stays NaN
        return join(quaternion(1 + dot(zero, zero), zero.v))
    return join(_by_squaring(base, abs(t), product))


def power(q: ArrayLike, t: ArrayLike) -> Array:
    """`q` to the power `t`: `(..., 4)` and `(...)` to `(..., 4)`, length included.

    A Python integer `t` multiplies, so it is smooth at zero and on the negative reals.
    Any other `t` gives `general_exp(t * general_log(q))`, for which zero is not valid
    input. The sign of `q` counts: use `power(canonical(q), t)` for the short way.

    Examples:
        >>> print(qj.power([0, 2, 0, 0], 2))
        [-4.  0.  0.  0.]
    """
    if isinstance(t, int | np.integer):
        return _integer_power(q, int(t))
    return _real_power(q, t)

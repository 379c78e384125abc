"""The square root, and the rotation between two vectors that it gives."""

from quatjax._api.arguments import QUATERNION, VECTOR, ArrayLike
from quatjax._api.array_function import array_function
from quatjax._api.layout import join, split
from quatjax._backends import Array, Need, xp
from quatjax._backends.vector import Vector
from quatjax._geometry.so3.algebra import product
from quatjax._geometry.so3.ties import is_rounding
from quatjax._numerics.complex_numbers import unit_root
from quatjax._numerics.components import (
    cross,
    dot,
    imaginary,
    quaternion,
    select,
    signs,
    stop_gradient,
)
from quatjax._numerics.lengths import (
    axis_of,
    careful_cross,
    direction,
    largest,
    length,
    perpendicular,
    rescaled,
)


@Need.ACCURACY
def square_root(q: Vector) -> Vector:
    # √‖q‖ · normalize(q + ‖q‖). Its larger part is found first, so nothing cancels.
    larger = xp.sqrt(0.5 * length(q) + 0.5 * abs(q.w))
    over = q.v / xp.where(larger == 0, 1, 2 * larger)
    return select(
        q.w < 0, quaternion(length(over), axis_of(q.v) * larger), quaternion(larger, over)
    )


@square_root.defjvp
def _square_root_jvp(
    primals: tuple[Vector], tangents: tuple[Vector]
) -> tuple[Vector, Vector]:
    # From r dr + dr r = dq: dr_w = ⟨r, dq⟩ / 2‖r‖², dr_v = (dq_v / 2 − dr_w r_v) / r_w.
    (q,), (dq,) = primals, tangents
    r = square_root(q)
    size = length(q)
    scaled = r / xp.where(size == 0, 1, 2 * size)
    dw = dot(scaled, dq)
    open_axis = r.w == 0
    dv = (dq.v * 0.5 - r.v * dw) / xp.where(open_axis, 1, r.w)
    # On the negative reals only the length moves.
    return r, select(open_axis, scaled * -dq.w, quaternion(dw, dv))


def halved(turn: Vector) -> Vector:
    """(cos, sin) of half of an angle in (−π, π], from a multiple of its own pair."""
    return unit_root(direction(turn))


def shortest_turn(u: Vector, v: Vector) -> Vector:
    u, v = rescaled(u), rescaled(v)
    cos, normal = dot(u, v), careful_cross(u, v)
    opposite = (cos < 0) & is_rounding(normal)
    root = square_root(quaternion(cos, normal) * signs(opposite, cos))
    # Then `root` takes −u to v, after a half turn whose axis tilts with u and never spins.
    axis = select(largest(normal) == 0, perpendicular(u), rescaled(normal))
    half_turn = imaginary(cross(u, stop_gradient(cross(axis, u))))
    return direction(select(opposite, product(root, half_turn), root))


@array_function("sqrt", q=QUATERNION)
def sqrt(q: ArrayLike) -> Array:
    """The principal square root of any quaternion, `(..., 4)`, without trigonometry.

    For a unit `q` it is half the turn. On the negative reals the axis is +x, and has
    derivative 0. At zero the root and its derivative are 0.

    Examples:
        >>> print(qj.sqrt([-4, 0, 0, 0]))
        [0. 2. 0. 0.]
    """
    return join(square_root(split(q)))


@array_function("between", u=VECTOR, v=VECTOR)
def between(u: ArrayLike, v: ArrayLike) -> Array:
    """The shortest rotation from direction `u` to `v`, `(..., 3)` to `(..., 4)`.

    Lengths do not matter. Opposite vectors give a half turn about some axis across
    them. Its derivative is the least turn that keeps `u` on `v`. A zero vector gives NaN.

    Examples:
        >>> print(qj.between([2, 0, 0], [0, 3, 0]))
        [0.7071 0.     0.     0.7071]
    """
    return join(shortest_turn(split(u), split(v)))

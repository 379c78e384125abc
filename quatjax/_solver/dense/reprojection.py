"""The residuals of `pnp`, with their derivatives in closed form.

The unknowns are the place t of the model's origin in the camera's frame, and the turn Q
from the camera to the model. A point p is at `t + a`, with the arm `a = Q⁻¹ p`. A step
`(v, s)` moves it by `v + a × s`, and then by `(a × s) × s / 2`.
"""

import dataclasses
import math
from collections.abc import Sequence

from quatjax._api.layout import join, split
from quatjax._backends import Array, xp
from quatjax._backends.solving import Expansion, identity_matrix
from quatjax._backends.vector import Vector
from quatjax._geometry.so3 import SO3
from quatjax._geometry.so3.action import rotate
from quatjax._geometry.so3.algebra import conjugate
from quatjax._numerics.components import cross, dot
from quatjax._solver.dense.residuals import Inputs, Residuals, RowFunction
from quatjax._solver.dense.unknowns import Unknown, Unknowns

UNKNOWNS = Unknowns((Unknown(None, (3,)), Unknown(SO3, (4,))))


def arms_of(values: Array, points: Array) -> Array:
    return rotate(conjugate(values[:, None, 3:]), points)


def _per_step(force: Vector, arms: Vector) -> Array:
    """`(B, 6, N)`: the work that a force on each point does along each axis of the step."""
    return xp.stack([*force, *cross(force, arms)], 1)


class _View:
    """The points as the camera sees them. It is an `Expansion` of their errors."""

    def __init__(self, data: tuple[Array, ...], values: Array) -> None:
        points, pixels, must_be_in_front, *factors = data
        self._factor = factors[0] if factors else 1.0
        self._arms = split(arms_of(values, points))
        x, y, z = self._arms + split(values[:, None, :3])
        # A point of weight 0 may lie anywhere, and must stay finite there.
        is_far_enough = abs(z) > xp.finfo(z.dtype).eps * (abs(x) + abs(y))
        is_lost = must_be_in_front & ~(is_far_enough & (z > 0))  # then a step is refused
        gain = 1 / xp.where(is_lost, math.nan, xp.where(is_far_enough, z, 1))
        self._x, self._y, self._gain = x * gain, y * gain, gain
        self.rows = join((Vector((self._x, self._y)) - split(pixels)) * self._factor)

    def linearized(self) -> tuple[Array, Array]:
        gain, zero = self._gain * self._factor, xp.zeros_like(self._gain)
        slopes = (gain, zero, -self._x * gain), (zero, gain, -self._y * gain)
        return self.rows, xp.stack([_per_step(Vector(x), self._arms) for x in slopes], -1)

    def second_derivative(self, step: Array) -> Array:
        shift, turn = split(step[:, None]).cut(3)
        swing = cross(self._arms, turn)
        first, second = (shift + swing) * self._gain, cross(swing, turn) * self._gain
        bends = Vector(
            second[k] - at * second[2] - 2 * (first[k] - at * first[2]) * first[2]
            for k, at in enumerate((self._x, self._y))
        )
        return join(bends * self._factor)

    def remainder(self, forces: Array) -> Array:
        (u, v), arms, products = split(forces), self._arms, xp.solving().products
        force = Vector((u, v, -u * self._x - v * self._y)) * (self._gain * self._factor)
        zero = xp.zeros_like(u)
        # The division by z couples each step with the change of the depth.
        deeper = _per_step(Vector((zero, zero, self._gain)), arms)
        half: Array = -products(_per_step(force, arms), deeper)
        # The arms swing on circles, which only the turn's block feels.
        moments = products(*(xp.stack([zero] * 3 + list(x), 1) for x in (force, arms)))
        turns = identity_matrix(6, u) * xp.constant((0, 0, 0, 1, 1, 1), u, 1)
        along = dot(force, arms).sum(-1)[:, None, None]
        half = half + 0.5 * (moments - along * turns[None])
        whole: Array = half + half.mT
        return whole


def with_weights_in_rows(given: Inputs) -> Inputs:
    """The same cost with fewer passes over the rows, but no derivative at a weight of 0."""
    assert given.weights is not None
    return given._replace(data=(*given.data, xp.sqrt(given.weights)), weights=None)


def _error_of_a_point(values: Array, point: Array, pixel: Array, flag: Array) -> Array:
    data = point[None, None], pixel[None, None], flag[None] > 0
    return _View(data, values[None]).rows[0]


@dataclasses.dataclass(frozen=True)
class Reprojection(Residuals):
    """The data are the points, their pixels, which must stay in front, and any factors."""

    may_have_plateaus = False
    must_be_unique = True
    is_standalone = True

    def row_functions(self, given: Inputs) -> Sequence[RowFunction]:
        points, pixels, must_be_in_front = given.data
        flags = xp.astype(must_be_in_front, points.dtype)[..., None]
        return [RowFunction(_error_of_a_point, (points, pixels, flags))]

    def rows(self, given: Inputs, values: Array) -> Array:
        return _View(given.data, values).rows

    def expanded(self, given: Inputs, values: Array) -> Expansion:
        return _View(given.data, values)

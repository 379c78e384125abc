"""The differentials of exp and log, as linear maps on components.

JVP rules and the public Jacobians are both made of these. They are written in the
spatial frame; the body frame is the same map at −x, or at the conjugate.
"""

from quatjax._backends import Array
from quatjax._ground.arc import arc_ratio
from quatjax._ground.components import cross, dot
from quatjax._ground.sinc import with_family
from quatjax._ground.vector import Vector


def _combined(x: Vector, y: Vector, same: Array, across: Array, along: Array) -> Vector:
    """(same · I + across · x̂ + along · x xᵀ) y, the form that all of them have."""
    return y * same + cross(x, y) * across + x * (along * dot(x, y))


def _turned_with(x: Vector, dx: Vector, y: Vector, across: Array, along: Array) -> Vector:
    """The change of `_combined` with `x`, at fixed coefficients."""
    return cross(dx, y) * across + (dx * dot(x, y) + x * dot(dx, y)) * along


def exp_step(x: Vector, dx: Vector) -> Vector:
    """J(x) dx = n nᵀ dx + (sin θ / θ)(cos θ I + sin θ n̂) P dx."""
    x, (cos, sinc, s2) = with_family(x, 2)
    return _combined(x, dx, sinc * cos, sinc * sinc, sinc * sinc - cos * s2)


def exp_step_change(x: Vector, dx: Vector, y: Vector) -> Vector:
    """The derivative of J(x) y along `dx`."""
    x, (cos, sinc, s2, s3) = with_family(x, 3)
    slopes = -(s2 * cos + sinc * sinc), -2 * sinc * s2, cos * s3 - sinc * s2
    turning = _turned_with(x, dx, y, sinc * sinc, sinc * sinc - cos * s2)
    return _combined(x, y, *slopes) * dot(x, dx) + turning


def exp_step_inverse(x: Vector, s: Vector) -> Vector:
    """J(x)⁻¹ s, for ‖x‖ not a positive multiple of π."""
    x, (cos, sinc, s2) = with_family(x, 2)
    return _combined(x, s, cos, -sinc, s2) / sinc


def log_step(u: Vector, s: Vector) -> Vector:
    """n nᵀ s + (θ / tan θ) P s − log(u) × s, for a unit `u` with w ≥ 0."""
    ratio = arc_ratio(u.w, 0)
    return _combined(u.v, s, u.w * ratio, -ratio, -arc_ratio(u.w, 1))


def log_step_change(u: Vector, du: Vector, s: Vector) -> Vector:
    """The derivative of `log_step(u, s)` along a tangent `du` of the sphere."""
    ratio, slope, curvature = (arc_ratio(u.w, order) for order in range(3))
    growing = _combined(u.v, s, ratio + u.w * slope, -slope, -curvature)
    return growing * du.w + _turned_with(u.v, du.v, s, -ratio, -slope)

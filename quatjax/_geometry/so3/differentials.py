"""The differentials of exp and log, as linear maps on components.

JVP rules and the public Jacobians are both made of these. They are written in the
spatial frame; the body frame is the same map at −x, or at the conjugate.
"""

from quatjax._api.arguments import Frame
from quatjax._backends import Array, xp
from quatjax._backends.vector import Vector
from quatjax._numerics.arc import arc_ratio
from quatjax._numerics.components import cross, dot
from quatjax._numerics.lengths import largest
from quatjax._numerics.sinc import with_family
from quatjax._numerics.spiral import family_changes, spiral_family, without_sigma


def in_frame(x: Vector, frame: Frame) -> Vector:
    return -x if frame == "body" else x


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


def exp_step_integral(x: Vector, y: Vector) -> Vector:
    """N(x) y, for N = ∫₀¹ (1 − τ) exp(2τ x̂) dτ. J is that integral without the 1 − τ."""
    x, (cos, sinc, s2) = with_family(x, 2)
    square = sinc * sinc
    return _combined(x, y, square, square - cos * s2, square - s2 * (sinc + cos)) * 0.5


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


class Sweep:
    """W = ∫₀¹ exp(τ (σ + ω̂)) dτ = C + A ω̂ + B ω̂², for the rotation vector ω = 2x.

    It takes a twist's translation part to its similarity's translation. At σ = 0 it is
    `exp_step`. `change` needs an `order` of 1.
    """

    def __init__(self, x: Vector, sigma: Array, order: int) -> None:
        self._gain = 2 * xp.shrinkage(largest(x))  # as in `with_family`
        self._omega, self._sigma = x * self._gain, sigma
        self._u = dot(self._omega, self._omega)
        self._family = family = spiral_family(sigma, self._u, order)
        self._c, self._b = family[1, 0], family[1, 1]
        self._a = without_sigma(family, sigma, 1, 1)

    def applied(self, y: Vector) -> Vector:
        return _combined(self._omega, y, self._c - self._u * self._b, self._a, self._b)

    def undone(self, y: Vector) -> Vector:
        """W⁻¹ y. Across ω, W is the complex number C (p + i θ a)."""
        gain = 1 / self._c
        a, b = self._a * gain, self._b * gain  # so that no square overflows
        p = 1 - self._u * b
        square = p * p + self._u * a * a
        return _combined(self._omega, y, p, -a, a * a - b * p) * (gain / square)

    def change(self, dx: Vector, dsigma: Array, y: Vector) -> Vector:
        """The derivative of W y along `dx` and `dsigma`."""
        domega = dx * self._gain
        du = 2 * dot(self._omega, domega)
        changes = family_changes(self._family, dsigma, du)
        dc, db = changes[1, 0], changes[1, 1]
        da = without_sigma(changes, self._sigma, 1, 1) - self._b * dsigma
        growing = _combined(self._omega, y, dc - self._u * db - du * self._b, da, db)
        return growing + _turned_with(self._omega, domega, y, self._a, self._b)

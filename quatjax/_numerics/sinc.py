"""The smooth scalars behind the exponentials, as functions of u = θ².

    s₀ = cos θ,   s₁ = sin θ / θ,   sₖ₊₁ = ((2k − 1) sₖ − sₖ₋₁) / u

These are the spherical Bessel functions jₖ₋₁(θ) / θᵏ⁻¹. The family is closed under
differentiation, sₖ′ = −sₖ₊₁ / 2, so no derivative of any order divides by a small θ.
"""

import functools
import math
from fractions import Fraction

from quatjax._backends import Array, Need, xp
from quatjax._backends.vector import Vector
from quatjax._numerics.components import dot, epsilon, signs, stop_gradient
from quatjax._numerics.lengths import largest
from quatjax._numerics.polynomials import economized, horner

# π/2 in pieces whose products with a count of quadrants are exact (Cody and Waite).
_HALF_PI = {
    4: (1.5703125, 4.837512969970703e-4, 7.549789954891882e-8),
    8: (1.5707963267341256, 6.077100506303966e-11, 2.0222662487959506e-21),
}
_EXACT_UP_TO = {4: 2.0**12, 8: 2.0**20}
"""By the bytes of a float, the angle beyond which those products are rounded."""


def series_limit(k: int) -> float:
    """sₖ is a polynomial up to this u; beyond it the recurrence does not cancel."""
    return 0.8 if k < 2 else float(k * k)  # 0.8 covers a reduced angle, (π/4)²


@functools.cache
def coefficients(k: int, eps: float) -> tuple[float, ...]:
    return economized(
        Fraction(1, math.prod(range(2 * k - 1, 0, -2))),
        lambda j: Fraction(-1, 2 * (j + 1) * (2 * k + 2 * j + 1)),
        series_limit(k),
        eps / 4,
    )


def _is_far(angle: Array) -> Array:
    return abs(angle) > _EXACT_UP_TO[angle.dtype.itemsize]


def _unless_far(angle: Array, cos: Array, sin: Array) -> tuple[Array, Array]:
    """The pair as given, or for a far angle the back end's own, which is slow but exact."""
    is_far = _is_far(angle)
    far = xp.where(is_far, angle, 0)
    return xp.where(is_far, xp.barrier(xp.cos(far)), cos), xp.where(
        is_far, xp.barrier(xp.sin(far)), sin
    )


def _cos_and_sinc(u: Array) -> tuple[Array, Array]:
    """s₀ and s₁, by range reduction in a compiled loop, where a sine does not vectorise."""
    angle = xp.sqrt(u)
    if not xp.COMPILES_LOOPS:
        return xp.cos(angle), xp.where(u == 0, 1, xp.sin(angle) / angle)
    quadrants = xp.rint(angle * (2 / math.pi))
    rest = angle
    for piece in _HALF_PI[u.dtype.itemsize]:
        rest = rest - quadrants * piece
    # This bound acts only where the spacing of floats has left θ without meaning.
    rest = xp.clip(rest, -0.89, 0.89)
    near = quadrants == 0
    square = xp.where(near, u, rest * rest)
    cos, sinc = (horner(coefficients(k, epsilon(u)), square) for k in (0, 1))
    quadrant = quadrants - 4 * xp.floor(quadrants * 0.25)
    odd = (quadrant == 1) | (quadrant == 3)
    sin = rest * sinc
    cos, sin = xp.where(odd, -sin, cos), xp.where(odd, cos, sin)
    sign = signs(quadrant >= 2, u)
    cos, sin = sign * cos, sign * sin
    # XLA would pay for this at every element. Without it a far θ is off by its last digit.
    if xp.SKIPS_RARE_SINES:
        cos, sin = _unless_far(angle, cos, sin)
    return cos, xp.where(near, sinc, sin) / xp.where(near, 1, angle)


def with_family(x: Vector, last: int) -> tuple[Vector, tuple[Array, ...]]:
    """`x`, and s₀ to s_last at its length.

    Where θ² could overflow, floats are so far apart that θ has no meaning left. There `x`
    comes back shorter, along the same axis.
    """
    factor = xp.shrinkage(largest(x))
    if xp.COMPILES_LOOPS:
        x = x * factor
    else:  # the kernel is differentiated, and as in the rules a step must keep its length
        held = stop_gradient(x)
        x = held * factor - (held - x)
    return x, sinc_family(dot(x, x), last)


def of_angle(angle: Array, last: int) -> tuple[Array, ...]:
    """cos θ, sin θ, s₁, and θ s₂ if `last` is 2, for a signed θ of any size.

    Unlike a length, such an angle has not been rounded, so it never loses its meaning.
    """
    is_far = _is_far(angle)
    near, divisor = xp.where(is_far, 0, angle), xp.where(is_far, angle, 1)
    cos, sinc, *s2 = sinc_family(near * near, last)
    cos, sin = _unless_far(angle, cos, near * sinc)
    sinc = xp.where(is_far, sin, sinc) / divisor
    return cos, sin, sinc, *(xp.where(is_far, sinc - cos, near * x) / divisor for x in s2)


@Need.SCALAR.with_static_last
def sinc_family(u: Array, last: int) -> tuple[Array, ...]:
    """s₀ to s_last at u ≥ 0, for last ≥ 1."""
    family = list(_cos_and_sinc(u))
    for k in range(2, last + 1):
        near = u < series_limit(k)
        series = horner(coefficients(k, epsilon(u)), xp.where(near, u, 0))
        recurrence = (2 * k - 3) * family[-1] - family[-2]
        family.append(xp.where(near, series, recurrence) / xp.where(near, 1, u))
    return tuple(family)


@sinc_family.defjvp
def _sinc_family_jvp(
    last: int, primals: tuple[Array], tangents: tuple[Array]
) -> tuple[tuple[Array, ...], tuple[Array, ...]]:
    family = sinc_family(primals[0], last + 1)
    step = -0.5 * tangents[0]
    return family[:-1], tuple(s * step for s in family[1:])

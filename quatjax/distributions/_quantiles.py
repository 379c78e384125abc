"""The angle of an IGSO(3) sample at a given quantile, in units of σ."""

import math

from quatjax._backends import Array, Need, xp
from quatjax._backends.vector import Vector
from quatjax._numerics.components import epsilon, quaternion
from quatjax._numerics.sinc import sinc_family
from quatjax.distributions._heat import slope_beside_the_normal

_TERMS = 28  # term n is about exp(−(nπ / 9)² / 2): the next is below 1e-20
_REACH = 9.0  # no float can hold the chance of an angle beyond so many σ


def _sine_series(coefficients: Array, angle: Array) -> Array:
    """Σ cₙ sin(n · angle), from n = 1 along axis 0."""
    if not xp.COMPILES_LOOPS:
        orders = xp.constant(tuple(range(1, _TERMS + 1)), angle, angle.ndim)
        return (coefficients * xp.sin(orders * angle[None])).sum(0)
    cos, sinc = sinc_family(angle * angle, 1)
    later = now = xp.zeros_like(angle)
    for coefficient in xp.unstack(coefficients)[::-1]:  # Clenshaw's recurrence
        later, now = now, coefficient + 2 * cos * now - later
    return now * (angle * sinc)


@Need.ACCURACY
def scaled_angle(quantile: Array, sigma: Array) -> Array:
    """θ / σ, by bisection on the distribution function, a Fourier series over its range.

    The two arrays have one shape. The quantile is a constant.
    """
    sigma = xp.maximum(sigma, 1e-9)  # the result changes with σ², so this changes no bit
    reach = math.pi / xp.maximum(sigma, math.pi / _REACH)
    phases = xp.constant(
        tuple(n * math.pi for n in range(1, _TERMS + 1)), sigma, sigma.ndim
    )
    k, s = phases / reach[None], sigma[None]
    bend = 2 + (2 * k / s + 1) * xp.expm1(-k * s)
    coefficients = xp.exp(-0.5 * k * (k - s)) * bend / phases

    def halve(state: tuple[Array, Array], _: None) -> tuple[tuple[Array, Array], None]:
        fraction, step = state
        below = fraction + _sine_series(coefficients, math.pi * fraction) < quantile
        return (fraction + xp.where(below, step, -step), 0.5 * step), None

    start = 0.5 + 0 * (quantile * sigma), xp.constant(0.25, sigma)
    (fraction, _), _ = xp.scan(halve, start, length=round(-math.log2(epsilon(sigma))) + 1)
    return fraction * reach


@scaled_angle.defjvp
def _scaled_angle_jvp(
    primals: tuple[Array, Array], tangents: tuple[Array, Array]
) -> tuple[Array, Array]:
    # By the heat equation, dθ/dσ = −σ ∂ ln f / ∂θ at a fixed quantile.
    r, sigma = scaled_angle(*primals), primals[1]
    half = 0.5 * r * sigma
    cos, sinc = sinc_family(half * half, 1)
    turn = quaternion(cos, Vector((half * sinc,)))
    # Within nine σ of the mean, σ plays no part in this slope once it is small.
    slope = slope_beside_the_normal(
        turn, 4 * half * half, xp.where(sigma < 0.1, 0.1, sigma)
    )
    return r, (-2 * sigma * r * slope) * tangents[1]

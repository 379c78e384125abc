"""The heat kernel f of SO(3), as a function of the squared angle u = θ² and of σ.

    f = Σ (2l + 1) exp(−l (l + 1) σ² / 2) sin((l + ½) θ) / sin(θ / 2)

For small σ that series cancels in the tails, however long it is. There f is a normal
density in θ, and its images after whole turns.
"""

import math
from typing import NamedTuple

from quatjax._backends import Array, xp
from quatjax._backends.vector import Vector
from quatjax._numerics.arc import arc_ratio
from quatjax._numerics.components import dot, select
from quatjax._numerics.polynomials import horner

_WIDE = 1.2  # from this σ on, the series to l = 8 is exact to rounding; below it, 3 images
_FAINT = 80  # exp(−80) is nothing, even to a third derivative
_SHARP = 0.1  # below this σ the near images are exp(−2π² / σ²), which is 0 in float64
_TURN = 2 * math.pi
_COSH = [1 / math.factorial(2 * n) for n in range(10)]  # in x², up to x = 1
_SINHC = [1 / math.factorial(2 * n + 1) for n in range(10)]
_SINHC_SLOPE = [n * c for n, c in enumerate(_SINHC)][1:]


class Heat(NamedTuple):
    """ln f, or a part of it, and its derivative in u."""

    log: Array
    slope: Array


def _by_series(turn: Vector, sigma: Array) -> Heat:
    """The characters are polynomials in cos θ, with a recurrence."""
    twice_cos, variance = 2 * (turn.w * turn.w - dot(turn.v, turn.v)), sigma * sigma
    before, now = xp.ones_like(twice_cos), 1 + twice_cos
    slope_before, slope = xp.zeros_like(now), before
    excess = change = slope_before
    for degree in range(1, 9):
        weight = (2 * degree + 1) * xp.exp(variance * (-0.5 * degree * (degree + 1)))
        excess, change = excess + weight * now, change + weight * slope
        slope_before, slope = slope, now + twice_cos * slope - slope_before
        before, now = now, twice_cos * now - before
    sinc = turn.w / arc_ratio(turn.w, 0)  # −d(2 cos θ) / du
    return Heat(xp.log1p(excess), -sinc * change / (1 + excess))


def _near_images(u: Array, precision: Array) -> tuple[Array, Array]:
    """The sum of the images at 2π ± θ, and its slope, with no division by θ."""
    rate = _TURN * precision
    square = u * rate * rate
    square = xp.where(square < 1.1, square, 0)  # otherwise they are too faint to count
    size, sinhc = 2 * xp.exp(-math.pi * rate), horner(_SINHC, square)
    slope = _TURN * rate * horner(_SINHC_SLOPE, square) - 0.5 * sinhc
    return size * (_TURN * rate * sinhc - horner(_COSH, square)), (size * rate) * (
        rate * slope
    )


def _far_images(cos: Array, sin: Array, precision: Array) -> tuple[Array, Array]:
    """The images at 2π − θ, 2π + θ and 4π − θ, from the cosine and sine of θ / 2."""
    angle = 2 * sin * arc_ratio(cos, 0)
    to_half_turn = 2 * cos * arc_ratio(sin, 0)  # which π − θ would round
    excess = slope = xp.zeros_like(angle)
    for a, gap, sign in (
        (_TURN, to_half_turn, 1),
        (-_TURN, -math.pi - angle, 1),
        (2 * _TURN, math.pi + to_half_turn, -1),
    ):
        size, ratio = sign * xp.exp(-a * gap * precision), a / angle
        excess = excess + size * (ratio - 1)
        slope = slope + size * ((ratio - 1) * a * precision - ratio / angle)
    return excess, slope / (2 * angle)


def _beside_the_normal(turn: Vector, u: Array, sigma: Array) -> Heat:
    """What the group's curvature and the images add to a normal density in θ."""
    rate, angle = _TURN * xp.settled(1 / (sigma * sigma)), xp.sqrt(xp.settled(u))
    near = (angle * rate < 1) | ((math.pi - angle) * rate > _FAINT) & (angle < 3)
    cos, square = xp.where(near, 0, turn.w), xp.where(near, 1, dot(turn.v, turn.v))
    # Each side gets a σ at which it cannot overflow, where that changes no bit.
    blunt, kept = xp.where(sigma < _SHARP, _SHARP, sigma), xp.where(near, 1, sigma)
    far = _far_images(cos, xp.sqrt(square), 1 / (kept * kept))
    close = _near_images(xp.where(near, u, 0), 1 / (blunt * blunt))
    excess, slope = select(near, close, far)
    ratio = arc_ratio(turn.w, 0)
    curving = arc_ratio(turn.w, 1) / (-8 * ratio * ratio)
    return Heat(xp.log(ratio) + xp.log1p(excess), curving + slope / (1 + excess))


def _both(turn: Vector, u: Array, sigma: Array) -> tuple[Array, Heat, Heat]:
    wide = sigma >= _WIDE
    narrow = _beside_the_normal(turn, u, xp.where(wide, 1, sigma))
    return wide, _by_series(turn, xp.where(wide, sigma, _WIDE)), narrow


def log_density(turn: Vector, u: Array, sigma: Array) -> Array:
    """ln f at a unit `turn` with w ≥ 0, whose squared angle is `u`."""
    wide, series, rest = _both(turn, u, sigma)
    sigma = xp.where(wide, 1, sigma)
    inverse = 1 / sigma  # applied twice, for its square overflows first
    peak = 0.5 * math.log(8 * math.pi) - 3 * xp.log(sigma) + 0.125 * sigma * sigma
    return xp.where(wide, series.log, peak - (u * inverse) * (0.5 * inverse) + rest.log)


def times_slope(x: Vector, turn: Vector, u: Array, sigma: Array) -> Vector:
    """x ∂ ln f / ∂u."""
    wide, series, rest = _both(turn, u, sigma)
    inverse = xp.where(wide, 0, 1 / sigma)
    return x * xp.where(wide, series.slope, rest.slope) - (x * inverse) * (0.5 * inverse)


def slope_beside_the_normal(turn: Vector, u: Array, sigma: Array) -> Array:
    """∂ ln f / ∂u + 1 / 2σ², without cancelling."""
    wide, series, rest = _both(turn, u, sigma)
    return xp.where(wide, series.slope + 0.5 / (sigma * sigma), rest.slope)

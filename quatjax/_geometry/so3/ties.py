"""Derivatives where the input leaves a turn open.

That turn is held still, and all else follows the input. Within rounding of such an input
the turn's own derivative is about 1 / ε, and would drown the rest, so there it is held too.
"""

from quatjax._backends import Array, xp
from quatjax._backends.vector import Vector
from quatjax._numerics.components import (
    Matrix,
    basis,
    dot,
    epsilon,
    select,
    stop_gradient,
    times,
    total,
)
from quatjax._numerics.lengths import largest

ROUNDING = 4
"""In epsilons, beside numbers of about 1."""


def is_rounding(x: Vector) -> Array:
    """Whether `x`, which comes from numbers of about 1, is no more than their rounding."""
    size = xp.settled(largest(x))
    return size <= ROUNDING * epsilon(size)


def held_if_rounding(x: Vector) -> Vector:
    return select(is_rounding(x), stop_gradient(x), x)


def _conjugate_directions(m: Matrix, floor: float) -> list[tuple[Vector, Array, Array]]:
    """By Cholesky's method with pivoting: each p, whether it is flat, and 1 / pᵀ m p."""
    remaining = list(zip(basis(m[0]), m, strict=True))  # (p, m p)
    found = []
    while remaining:
        for k in range(1, len(remaining)):
            first, other = remaining[0], remaining[k]
            swap = xp.settled(dot(*other) - dot(*first)) > 0
            remaining[0], remaining[k] = select(swap, (other, first), (first, other))
        pivot, image = remaining.pop(0)
        curvature = dot(pivot, image)
        is_flat = xp.settled(curvature) <= floor
        gain = xp.where(is_flat, 0, 1 / xp.where(is_flat, 1, curvature))
        found.append((pivot, is_flat, gain))
        conjugate = [p - pivot * (dot(p, image) * gain) for p, _ in remaining]
        remaining = [(p, times(m, p)) for p in conjugate]
    return found


def least_step(m: Matrix, rhs: Vector, floor: float) -> Vector:
    """m⁺ rhs for a semidefinite m, to which a curvature below `floor` is none."""
    curved: list[tuple[Vector, Array]] = []
    flat: list[tuple[Vector, Array]] = []

    def across_the_flat(p: Vector) -> Vector:
        for axis, gain in flat:
            p = p - axis * (dot(axis, p) * gain)
        return p

    # The flat directions come last. If the first is flat, nothing is left to protect.
    first, *others = _conjugate_directions(m, floor)
    for p, is_flat, gain in reversed(others):
        p = across_the_flat(p)
        curved.append((p, gain))
        flat.append((p, xp.where(is_flat, 1 / dot(p, p), 0)))
    curved.append((across_the_flat(first[0]), first[2]))
    return total(p * (dot(p, rhs) * gain) for p, gain in curved)

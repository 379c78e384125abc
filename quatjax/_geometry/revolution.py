"""The continuous symmetry groups, of bodies of revolution about z.

A quaternion is two pairs, `(w, z)` and `(x, y)`. A turn about z, on either side, turns each
pair in its plane and keeps its length. A half turn across z swaps the two lengths.
"""

from typing import Any

from quatjax._backends import xp
from quatjax._backends.vector import Vector
from quatjax._geometry.so3.ties import held_if_rounding
from quatjax._numerics.components import dot, select
from quatjax._numerics.lengths import axis_of, largest, length, unit


def is_continuous(group: Any) -> bool:
    return isinstance(group, str) and group in ("Cinf", "Dinf")


def _pairs(q: Vector) -> tuple[Vector, Vector]:
    w, x, y, z = q
    return Vector((w, z)), Vector((x, y))


def _of_pairs(about: Vector, across: Vector) -> Vector:
    return Vector((about[0], *across, about[1]))


def _is_flipped(q: Vector) -> Any:
    """Whether `q` turns +z downwards."""
    about, across = _pairs(q)
    return xp.settled(dot(across, across) - dot(about, about)) > 0


def nearest_element(q: Vector, group: str) -> Vector:
    """The unit element nearest to `q`; the identity if all are equally far."""
    about, across = map(held_if_rounding, _pairs(q))
    twist = _of_pairs(axis_of(about), across * 0)
    if group == "Cinf":
        return twist
    return select(_is_flipped(q), _of_pairs(about * 0, axis_of(across)), twist)


def swing(q: Vector, group: str) -> Vector:
    """A turn by the angle that is left between `q` and its `nearest_element`."""
    kept, left = _pairs(q)
    if group == "Dinf":
        kept, left = select(_is_flipped(q), (left, kept), (kept, left))
    # Upside down, the derivative is that of the branch on which the twist is the identity.
    real = xp.where(largest(kept) == 0, kept[0], length(kept))
    return Vector((real, *left, xp.zeros_like(real)))


def nearest_on_torus(q: Vector, goal: Vector, *, flips: bool) -> Vector:
    """The copy of `q` nearest to `goal`, with a continuous group on each side."""
    q, goal = unit(q), unit(goal)
    pairs = _pairs(q)
    if flips:
        own, wanted = _is_flipped(q), _is_flipped(goal)
        agree = (own & wanted) | ~(own | wanted)
        pairs = select(agree, pairs, pairs[::-1])
    return _of_pairs(
        *(
            axis_of(held_if_rounding(wanted)) * length(own)
            for own, wanted in zip(pairs, _pairs(goal), strict=True)
        )
    )

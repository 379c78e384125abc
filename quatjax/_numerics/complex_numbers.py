"""Complex numbers as `Vector`s of two, which vectorise where a complex type does not."""

from quatjax._backends import xp
from quatjax._backends.vector import Vector
from quatjax._numerics.components import select
from quatjax._numerics.forms import bilinear
from quatjax._numerics.lengths import unit


@bilinear
def complex_product(a: Vector, b: Vector) -> Vector:
    return Vector((a[0] * b[0] - a[1] * b[1], a[0] * b[1] + a[1] * b[0]))


@bilinear
def conjugate_product(a: Vector, b: Vector) -> Vector:
    """ā b."""
    return Vector((a[0] * b[0] + a[1] * b[1], a[0] * b[1] - a[1] * b[0]))


def unit_root(u: Vector) -> Vector:
    """(cos, sin) of half the angle of a unit `u`. A half turn gives i, never −i."""
    cos, sin = u
    far = Vector((sin, 1 - cos))  # towards a half turn, 1 + cos cancels
    far = select(xp.settled(sin) < 0, -far, far)
    return unit(select(cos < 0, far, Vector((1 + cos, sin))))

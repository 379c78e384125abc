"""Quaternions and rotations. Here is their `Group`, whose products are unit."""

from quatjax._api.arguments import QUATERNION
from quatjax._api.layout import join, split
from quatjax._backends import Array
from quatjax._backends.vector import Vector
from quatjax._geometry.group import Group
from quatjax._geometry.so3.action import rotate
from quatjax._geometry.so3.algebra import conjugate, multiply, normalize, nudged
from quatjax._geometry.so3.exponential import logarithm
from quatjax._geometry.so3.geodesics import difference, relative, retract, stepped


def _nudge(q: Array, step: Array) -> Array:
    return join(nudged(split(q), split(step) * 0.5))


class _Rotations(Group):
    """Its steps on components are those of the sphere, and cost no call."""

    def step_between(self, a: Vector, b: Vector) -> Vector:
        return logarithm(relative(a, b))

    def stepped(self, x: Vector, step: Vector) -> Vector:
        return stepped(x, step)


SO3 = _Rotations(
    element=QUATERNION,
    rotation_size=4,
    tangent_size=3,
    compose=lambda a, b: multiply(normalize(a), normalize(b)),
    inverse=lambda q: conjugate(normalize(q)),
    apply=rotate,
    retract=retract,
    difference=difference,
    nudge=_nudge,
)

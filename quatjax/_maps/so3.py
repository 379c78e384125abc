"""The rotations as a group, whose products are unit."""

from quatjax._backends import Array
from quatjax._backends.vector import Vector
from quatjax._ground.inputs import QUATERNION
from quatjax._ground.layout import join, split
from quatjax._maps.action import rotate
from quatjax._maps.algebra import conjugate, multiply, normalize, nudged
from quatjax._maps.exponential import logarithm
from quatjax._maps.geodesics import difference, relative, retract, stepped
from quatjax._maps.group import Group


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
    turn=4,
    steps=3,
    compose=lambda a, b: multiply(normalize(a), normalize(b)),
    inverse=lambda q: conjugate(normalize(q)),
    apply=rotate,
    retract=retract,
    difference=difference,
    nudge=_nudge,
)

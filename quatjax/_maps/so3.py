"""The rotations as a group, whose products are unit."""

from quatjax._backends import Array
from quatjax._ground.inputs import QUATERNION
from quatjax._ground.layout import join, split
from quatjax._maps.action import rotate
from quatjax._maps.algebra import conjugate, multiply, normalize, nudged
from quatjax._maps.geodesics import difference, retract
from quatjax._maps.group import Group


def _nudge(q: Array, step: Array) -> Array:
    return join(nudged(split(q), split(step) * 0.5))


SO3 = Group(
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

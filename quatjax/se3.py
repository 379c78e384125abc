"""Rigid motions.

A pose is `(..., 7)`: `w x y z tx ty tz`. A twist is `(..., 6)`: the translation part,
then the rotation vector in full radians.
"""

from quatjax._api.pickle_paths import publish as _publish
from quatjax._geometry.dual import blend, from_dual, to_dual
from quatjax._geometry.frames import from_points, look_at
from quatjax._geometry.se3 import (
    adjoint,
    apply,
    compose,
    difference,
    exp,
    from_matrix,
    from_parts,
    identity,
    interpolate,
    inverse,
    jacobian,
    log,
    retract,
    to_matrix,
    to_parts,
)

__all__ = [
    "adjoint",
    "apply",
    "blend",
    "compose",
    "difference",
    "exp",
    "from_dual",
    "from_matrix",
    "from_parts",
    "from_points",
    "identity",
    "interpolate",
    "inverse",
    "jacobian",
    "log",
    "look_at",
    "retract",
    "to_dual",
    "to_matrix",
    "to_parts",
]
_publish(__name__)

"""Rigid motions of the plane.

A pose is `(..., 4)`: `cos sin x y`, where any positive multiple of `(cos, sin)` means the
same. A twist is `(..., 3)`: `vx vy θ`, in full radians. Points are `(..., 2)`.
"""

from quatjax._api.pickle_paths import publish as _publish
from quatjax._geometry.se2 import (
    adjoint,
    apply,
    compose,
    difference,
    exp,
    from_matrix,
    from_parts,
    from_se3,
    identity,
    interpolate,
    inverse,
    jacobian,
    log,
    retract,
    to_matrix,
    to_parts,
    to_se3,
)

__all__ = [
    "adjoint",
    "apply",
    "compose",
    "difference",
    "exp",
    "from_matrix",
    "from_parts",
    "from_se3",
    "identity",
    "interpolate",
    "inverse",
    "jacobian",
    "log",
    "retract",
    "to_matrix",
    "to_parts",
    "to_se3",
]
_publish(__name__)

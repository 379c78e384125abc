"""Similarities: rigid motions with a change of scale.

A similarity is `(..., 8)`: `w x y z tx ty tz s`, and takes `p` to `s R p + t`. A scale of 0
or less gives NaN. A twist is `(..., 7)`: the translation part, the rotation vector in full
radians, and σ = ln s.
"""

from quatjax._api.pickle_paths import publish as _publish
from quatjax._geometry.sim3 import (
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
    "compose",
    "difference",
    "exp",
    "from_matrix",
    "from_parts",
    "identity",
    "interpolate",
    "inverse",
    "jacobian",
    "log",
    "retract",
    "to_matrix",
    "to_parts",
]
_publish(__name__)

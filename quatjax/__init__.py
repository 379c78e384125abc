"""Quaternion and rigid-motion geometry whose derivatives are right everywhere.

A quaternion is a plain `(..., 4)` array, `w x y z`. See `docs/conventions.md`.
"""

import importlib
import sys
from typing import TYPE_CHECKING, Any

from quatjax import (
    distributions,
    harmonics,
    kinematics,
    losses,
    matrices,
    se2,
    se3,
    sim3,
    spline,
    stats,
)
from quatjax._api.pickle_paths import publish as _publish
from quatjax._geometry.alignment import (
    Alignment,
    align_points,
    align_vectors,
    alignment_sensitivity,
)
from quatjax._geometry.frames import from_6d, to_6d
from quatjax._geometry.so3.action import adjoint, rotate, to_matrix
from quatjax._geometry.so3.algebra import (
    canonical,
    conjugate,
    from_su2,
    from_xyzw,
    inverse,
    left_matrix,
    multiply,
    norm,
    normalize,
    pure,
    right_matrix,
    to_su2,
    to_xyzw,
)
from quatjax._geometry.so3.axis_angle import from_axis_angle, polar, to_axis_angle
from quatjax._geometry.so3.charts import (
    cayley,
    cayley_inverse,
    from_mrp,
    gnomonic,
    gnomonic_inverse,
    to_mrp,
)
from quatjax._geometry.so3.creation import grid, identity, random
from quatjax._geometry.so3.eigen import from_symmetric, nearest_rotation
from quatjax._geometry.so3.euler import (
    factorize,
    from_davenport,
    from_euler,
    to_davenport,
    to_euler,
)
from quatjax._geometry.so3.exponential import (
    exp,
    from_rotvec,
    general_exp,
    general_log,
    log,
    power,
    to_rotvec,
)
from quatjax._geometry.so3.geodesics import (
    angle,
    angle_between,
    difference,
    distance,
    nlerp,
    retract,
    slerp,
    unwrap,
)
from quatjax._geometry.so3.jacobians import (
    exp_hessian,
    exp_jacobian,
    geometric_stiffness,
    gnomonic_jacobian,
    log_jacobian,
    polar_jacobian,
    rotvec_jacobian,
)
from quatjax._geometry.so3.lie import ad, bracket, hat, killing, vee
from quatjax._geometry.so3.matrices import from_matrix
from quatjax._geometry.so3.predicates import is_close, is_rotation_matrix, is_unit
from quatjax._geometry.so3.projections import (
    project,
    project_to_geodesic,
    reflect,
    reject,
    swing_twist,
)
from quatjax._geometry.so3.roots import between, sqrt
from quatjax._geometry.symmetry import nearest_symmetric, symmetry_group
from quatjax._solver.dense.fit import fit
from quatjax._solver.dense.pnp import pnp
from quatjax._solver.dense.solution import Fit

if TYPE_CHECKING:
    from quatjax import check as check
    from quatjax import io as io
    from quatjax import least_squares as least_squares
    from quatjax import nn as nn
    from quatjax import optim as optim
    from quatjax import plot as plot
    from quatjax import posegraph as posegraph
    from quatjax import torch as torch
    from quatjax._markers import PlanarPose, Pose, Rotation, Similarity

__version__ = "0.3.0"

__all__ = [
    "Alignment",
    "Fit",
    "PlanarPose",
    "Pose",
    "Rotation",
    "Similarity",
    "ad",
    "adjoint",
    "align_points",
    "align_vectors",
    "alignment_sensitivity",
    "angle",
    "angle_between",
    "between",
    "bracket",
    "canonical",
    "cayley",
    "cayley_inverse",
    "conjugate",
    "difference",
    "distance",
    "distributions",
    "exp",
    "exp_hessian",
    "exp_jacobian",
    "factorize",
    "fit",
    "from_6d",
    "from_axis_angle",
    "from_davenport",
    "from_euler",
    "from_matrix",
    "from_mrp",
    "from_rotvec",
    "from_su2",
    "from_symmetric",
    "from_xyzw",
    "general_exp",
    "general_log",
    "geometric_stiffness",
    "gnomonic",
    "gnomonic_inverse",
    "gnomonic_jacobian",
    "grid",
    "harmonics",
    "hat",
    "identity",
    "inverse",
    "is_close",
    "is_rotation_matrix",
    "is_unit",
    "killing",
    "kinematics",
    "left_matrix",
    "log",
    "log_jacobian",
    "losses",
    "matrices",
    "multiply",
    "nearest_rotation",
    "nearest_symmetric",
    "nlerp",
    "norm",
    "normalize",
    "pnp",
    "polar",
    "polar_jacobian",
    "power",
    "project",
    "project_to_geodesic",
    "pure",
    "random",
    "reflect",
    "reject",
    "retract",
    "right_matrix",
    "rotate",
    "rotvec_jacobian",
    "se2",
    "se3",
    "sim3",
    "slerp",
    "spline",
    "sqrt",
    "stats",
    "swing_twist",
    "symmetry_group",
    "to_6d",
    "to_axis_angle",
    "to_davenport",
    "to_euler",
    "to_matrix",
    "to_mrp",
    "to_rotvec",
    "to_su2",
    "to_xyzw",
    "unwrap",
    "vee",
]

# These bring in other packages, so they load on first use.
_LAZY = ("check", "io", "least_squares", "nn", "optim", "plot", "posegraph", "torch")
_MARKERS = ("PlanarPose", "Pose", "Rotation", "Similarity")


if sys.modules.get("jax"):  # so that `jax.export.deserialize` knows our types at once
    importlib.import_module("quatjax._markers")


def _lazily(name: str) -> Any:
    if name in _MARKERS:
        return getattr(importlib.import_module("quatjax._markers"), name)
    if name in _LAZY:
        return importlib.import_module(f"quatjax.{name}")
    raise AttributeError(f"module 'quatjax' has no attribute {name!r}")


def __dir__() -> list[str]:
    return sorted({*globals(), *_MARKERS})


if not TYPE_CHECKING:  # or a type checker would accept any name
    __getattr__ = _lazily
_publish(__name__)

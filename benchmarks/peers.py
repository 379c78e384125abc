"""The same maps in quatjax and in RoMa, each in its own component order."""

import operator

import numpy as np
import torch
from scipy.spatial.transform import Rotation

import quatjax as qj

from devices import put

try:
    import roma
except ModuleNotFoundError:
    raise SystemExit("This benchmark compares with RoMa: pip install roma") from None

MODES = ("value", "reverse")
ARGUMENTS = {
    "from_rotvec": ("vector",),
    "to_rotvec": ("quaternion",),
    "multiply": ("quaternion", "quaternion"),
    "rotate": ("quaternion", "vector"),
    "to_matrix": ("quaternion",),
    "from_matrix": ("rotation matrix",),
    "slerp": ("quaternion", "quaternion"),
    "se3.exp": ("twist",),
    "se3.log": ("pose",),
    "se2.exp": ("vector",),
    "se2.log": ("planar pose",),
    "nearest_rotation": ("matrix",),
}
T = 0.3  # RoMa's slerp takes one time for the whole batch, so all do


def planar(x):
    return np.c_[np.cos(2 * x[:, 0]), np.sin(2 * x[:, 0]), x[:, 1:]]


def inputs(row, count, dtype):
    rng = np.random.default_rng(0)
    make = {
        "vector": lambda: rng.normal(size=(count, 3)),
        "twist": lambda: rng.normal(size=(count, 6)),
        "matrix": lambda: rng.normal(size=(count, 3, 3)),
        "quaternion": lambda: Rotation.random(count, rng).as_quat(),
        "rotation matrix": lambda: Rotation.random(count, rng).as_matrix(),
        "pose": lambda: np.c_[make["quaternion"](), make["vector"]()],
        "planar pose": lambda: planar(make["vector"]()),
    }
    return [make[kind]().astype(dtype) for kind in ARGUMENTS[row]]


def ours(library=qj):
    plain = {row: operator.attrgetter(row)(library) for row in ARGUMENTS}
    return plain | {"slerp": lambda a, b: library.slerp(a, b, T)}


def torch_call(function, row, mode, count, dtype="float32"):
    arguments = [
        put(torch.tensor(x)).requires_grad_(mode != "value")
        for x in inputs(row, count, dtype)
    ]
    if mode == "value":
        return lambda: function(*arguments)
    cotangent = torch.full_like(function(*arguments), 0.5)
    return lambda: torch.autograd.grad(function(*arguments), arguments, cotangent)


ROMA = {
    "from_rotvec": roma.rotvec_to_unitquat,
    "to_rotvec": roma.unitquat_to_rotvec,
    "multiply": roma.quat_product,
    "rotate": lambda q, v: roma.quat_action(q, v, is_normalized=True),
    "to_matrix": roma.unitquat_to_rotmat,
    "from_matrix": roma.rotmat_to_unitquat,
    "slerp": lambda a, b: roma.unitquat_slerp_fast(a, b, a.new_full([1], T))[0],
    "nearest_rotation": roma.special_procrustes_unitquat,
}

"""The same maps in quatjax and in each peer, every one in its own component order."""

import operator

import numpy as np
import roma
from jax.scipy.spatial.transform import Rotation as JaxRotation
from jaxlie import SE2, SE3, SO3
from scipy.spatial.transform import Rotation

import quatjax as qj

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


def jaxlie_slerp(a, b, t=T):
    return (SO3(a) @ SO3.exp(t * (SO3(a).inverse() @ SO3(b)).log())).wxyz


def scipy_slerp(a, b, t=T):
    step = (JaxRotation(a).inv() * JaxRotation(b)).as_rotvec()
    return (JaxRotation(a) * JaxRotation.from_rotvec(t * step)).quat


JAXLIE = {
    "from_rotvec": lambda v: SO3.exp(v).wxyz,
    "to_rotvec": lambda q: SO3(q).log(),
    "multiply": lambda a, b: (SO3(a) @ SO3(b)).wxyz,
    "rotate": lambda q, v: SO3(q) @ v,
    "to_matrix": lambda q: SO3(q).as_matrix(),
    "from_matrix": lambda m: SO3.from_matrix(m).wxyz,
    "slerp": jaxlie_slerp,
    "se3.exp": lambda twist: SE3.exp(twist).wxyz_xyz,
    "se3.log": lambda pose: SE3(pose).log(),
    "se2.exp": lambda twist: SE2.exp(twist).unit_complex_xy,
    "se2.log": lambda pose: SE2(pose).log(),
}
JAX_SCIPY = {
    "from_rotvec": lambda v: JaxRotation.from_rotvec(v).quat,
    "to_rotvec": lambda q: JaxRotation(q).as_rotvec(),
    "multiply": lambda a, b: (JaxRotation(a) * JaxRotation(b)).quat,
    "rotate": lambda q, v: JaxRotation(q).apply(v),
    "to_matrix": lambda q: JaxRotation(q).as_matrix(),
    "from_matrix": lambda m: JaxRotation.from_matrix(m).quat,
    "slerp": scipy_slerp,
}
ROMA = {
    "from_rotvec": roma.rotvec_to_unitquat,
    "to_rotvec": roma.unitquat_to_rotvec,
    "multiply": roma.quat_product,
    "rotate": lambda q, v: roma.quat_action(q, v, is_normalized=True),
    "to_matrix": roma.unitquat_to_rotmat,
    "from_matrix": roma.rotmat_to_unitquat,
    "slerp": lambda a, b: roma.unitquat_slerp_fast(a, b, a.new_tensor([T]))[0],
    "nearest_rotation": roma.special_procrustes_unitquat,
}

"""The maps of `peers.py` in jaxlie and in jax.scipy, each in its own component order."""

from jax.scipy.spatial.transform import Rotation as JaxRotation
from jaxlie import SE2, SE3, SO3

from peers import T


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

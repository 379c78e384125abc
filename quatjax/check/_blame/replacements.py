"""The function of quatjax that does the job of a faulty one."""

import functools
from collections.abc import Iterable

import numpy as np
from scipy.linalg import expm
from scipy.spatial.transform import Rotation

from quatjax._api.host import Floats
from quatjax.check._subject import Subject

_MOST_VALUES = 64  # among many more, any number would be found
_BY_OPERATOR = {
    name: functions
    for names, functions in {
        "acos arccos": ("angle_between", "to_rotvec", "matrices.angle"),
        "asin arcsin": ("to_euler", "angle"),
        "atan2 arctan2": ("to_rotvec", "angle_between", "to_euler"),
        "sin sinc": ("from_rotvec", "matrices.from_rotvec", "se3.exp"),
        "eigh linalg_eigh": ("from_symmetric", "stats.chordal_mean", "from_matrix"),
        "svd linalg_svd": ("nearest_rotation", "align_points"),
    }.items()
    for name in names.split()
}


@functools.cache
def _jobs() -> list[tuple[Floats, dict[str, Floats]]]:
    """Ordinary inputs, each with what some of quatjax's functions make of it, by SciPy."""
    v, shift = np.array([0.3, -0.5, 0.7]), np.array([0.4, 1.1, -0.6])
    turn, hat = Rotation.from_rotvec(v), np.cross(np.eye(3), v)
    q, matrix, angle = turn.as_quat(scalar_first=True), turn.as_matrix(), turn.magnitude()
    jacobian = expm(np.block([[hat, np.eye(3)], [np.zeros((3, 6))]]))[:3, 3:]
    of_a_rotvec = {
        "from_rotvec": q,
        "matrices.from_rotvec": matrix,
        "exp": Rotation.from_rotvec(2 * v).as_quat(scalar_first=True),
        "rotvec_jacobian": np.stack([jacobian, jacobian.T]),
    }
    of_a_quaternion = {
        "to_rotvec": v,
        "log": v / 2,
        "angle": np.array([angle]),
        "losses.squared_geodesic": np.array([angle**2]),
        "to_axis_angle": v / angle,
        "to_euler": turn.as_euler("xyz"),
    }
    of_a_matrix = {
        "from_matrix": q,
        "matrices.to_rotvec": v,
        "matrices.angle": np.array([angle]),
        "matrices.to_euler": turn.as_euler("xyz"),
    }
    return [
        (v, of_a_rotvec),
        (q, of_a_quaternion),
        (np.roll(q, -1), of_a_quaternion),
        (matrix, of_a_matrix),
        (
            matrix @ np.diag([3.0, 2.0, 1.0]),
            {"matrices.nearest_rotation": matrix, "nearest_rotation": q},
        ),
        (np.r_[shift, v], {"se3.exp": jacobian @ shift}),
        (np.r_[v, shift], {"se3.exp": jacobian @ shift}),
        (np.r_[q, jacobian @ shift], {"se3.log": shift}),
    ]


def _holds(result: Floats, part: Floats) -> bool:
    """Whether each number of `part` is there, in any order and with either sign."""
    return bool(
        (np.abs(np.abs(result)[:, None] - np.abs(part).ravel()).min(0) < 1e-4).all()
    )


def same_job(subject: Subject) -> str:
    """The function, if any, whose values the subject has on an ordinary input."""
    for given, results in _jobs():
        if len(subject.inputs) == 1 and _takes(subject.inputs[0].shape, given):
            moved = subject.at(np.resize(given, len(subject.point)))
            try:
                (values,) = moved.values(np.zeros((1, len(subject.sizes))))
            except Exception:  # the user's function may refuse this input
                continue
            for name, wanted in results.items():
                if _holds(values[:_MOST_VALUES], wanted):
                    return name
    return ""


def _takes(shape: tuple[int, ...], given: Floats) -> bool:
    return shape[-given.ndim :] == given.shape


def advice(job: str | None, operators: Iterable[str]) -> str:
    """`operators` are the one at fault, and then those that use its result."""
    if job:
        return f"quatjax's `{job}` does this job"
    for *others, last in filter(None, map(_BY_OPERATOR.get, operators)):
        return f"quatjax's `{'`, `'.join(others)}` or `{last}` may do this job"
    return ""

"""Every public array function, with the kinds of its arguments.

The tests of the conventions, on JAX and on PyTorch, run over this list.
"""

import dataclasses
import functools
import importlib.util
import operator
from collections.abc import Callable

import numpy as np
from scipy.spatial.transform import Rotation

import quatjax as qj

from arm import robot_of
from assertions import scipy_of, units
from urdfs import CRANE

N = 5  # the length of sequences and sets


@dataclasses.dataclass(frozen=True, eq=False)
class Kind:
    make: Callable  # from a generator to one ordinary element
    hard: object = None  # an element at which the function is smooth, but others fail
    scaled: slice | None = None  # the components whose scale is ignored
    signless: bool = False
    axis: int | None = 0  # where the batch goes; None if it has none


def normal(*shape):
    return lambda rng: rng.normal(size=shape)


def pose(rng):
    return np.r_[units(rng, 4), rng.normal(size=3)]


def cluster(rng):
    return units(rng, 1, 4) + 0.15 * rng.normal(size=(N, 4))


ONE, ALL = np.eye(4)[0], slice(None)
ROTATION = Kind(lambda rng: units(rng, 4), ONE, ALL, signless=True)
SIGNED = Kind(ROTATION.make, ONE, ALL)
OFF_ONE = np.array([0, 0.6, 0.8, 0]) + 0.01  # for maps with a kink at the identity
TURN = dataclasses.replace(ROTATION, hard=OFF_ONE)
SIGNED_TURN = dataclasses.replace(SIGNED, hard=np.eye(4)[2])
ALGEBRA = Kind(normal(4), ONE)
VECTOR = Kind(normal(3), np.zeros(3))
DIRECTION = Kind(normal(3), np.eye(3)[2], ALL)
SCALAR = Kind(lambda rng: rng.uniform(0.1, 0.9, ()), np.zeros(()))
MATRIX = Kind(normal(3, 3), np.eye(3))
ROTATION_MATRIX = Kind(lambda rng: scipy_of(units(rng, 4)).as_matrix(), np.eye(3), ALL)
TURN_MATRIX = dataclasses.replace(ROTATION_MATRIX, hard=scipy_of(OFF_ONE).as_matrix())
SIX = Kind(normal(6), np.eye(3)[:2].ravel())
POINT = Kind(normal(3))
AXES = Kind(ROTATION_MATRIX.make, np.eye(3), ALL)
POSE = Kind(pose, np.array([1.0, 0, 0, 0, 30, -2, 1]), slice(4), signless=True)
POSE_ASIDE = dataclasses.replace(POSE, hard=np.array([1.0, 0, 0, 0, 30.1, -2.2, 1.3]))
TWIST = Kind(normal(6), np.array([30.0, -2, 1, 0, 0, 0]))
KEYS = Kind(cluster, np.tile(ONE, (N, 1)), ALL, signless=True, axis=1)
SPREAD_KEYS = dataclasses.replace(KEYS, hard=None)
WEIGHTS = Kind(lambda rng: rng.uniform(0.5, 2, N), np.ones(N))
SAMPLE_WEIGHTS = dataclasses.replace(WEIGHTS, axis=1)
POINTS = Kind(
    normal(N, 3), np.array([[1.0, 0, 0], [0, 1, 0], [-1, 0, 0], [0, -1, 0], [0, 0, 0]])
)
QUERIES = Kind(lambda rng: np.array([0.13, 0.58, 0.91]), axis=None)
TIMES = Kind(lambda rng: np.array([0, 0.2, 0.5, 0.65, 1]), axis=None)
STEP = Kind(SCALAR.make, axis=None)
GROUP = Kind(lambda rng: Rotation.create_group("D2").as_quat(), axis=None)
HOMOGENEOUS = Kind(
    lambda rng: np.concatenate([ROTATION_MATRIX.make(rng), rng.normal(size=(3, 1))], 1),
    np.eye(4)[:3],
)


PLANAR_POSE = Kind(
    lambda rng: np.r_[units(rng, 2), rng.normal(size=2)],
    np.array([1.0, 0, 30, -2]),
    slice(2),
)
PLANAR_TWIST = Kind(normal(3), np.array([30.0, -2, 0]))
PLANAR_POINT = Kind(normal(2), np.zeros(2))
PLANAR_MATRIX = Kind(
    lambda rng: np.eye(3)[:2] * 3 + rng.uniform(-1, 1, (2, 3)), np.eye(3)[:2]
)
SCALE = Kind(lambda rng: rng.uniform(0.3, 3, ()), np.ones(()))
SIMILARITY = Kind(
    lambda rng: np.r_[pose(rng), SCALE.make(rng)], np.r_[POSE.hard, 1], slice(4), True
)
SIMILARITY_TWIST = Kind(normal(7), np.r_[TWIST.hard, 0])
SCALED_MATRIX = Kind(lambda rng: HOMOGENEOUS.make(rng) * SCALE.make(rng), HOMOGENEOUS.hard)
JOINTS = Kind(
    lambda rng: np.stack([pose(rng) for _ in range(N)]),
    np.tile(POSE.hard, (N, 1)),
    slice(4),
    True,
)
READINGS = Kind(normal(N, 3), np.zeros((N, 3)), axis=1)
STEPS = Kind(lambda rng: rng.uniform(0.1, 0.5, N), axis=1)
NOISE = Kind(lambda rng: rng.uniform(0.1, 0.9, 3))
PARENTS = (2, -1, 4, -1, 1)
# `pytest -m gpu` must run where the package that the readers of files need is missing.
ROBOT = robot_of(CRANE) if importlib.util.find_spec("webencodings") else None
ANGLES = Kind(normal(5), np.zeros(5))
SIGMA = Kind(lambda rng: rng.uniform(0.5, 2, ()), np.full((), 0.3))
WIDE_SAMPLES = dataclasses.replace(
    SPREAD_KEYS, make=lambda rng: np.eye(N, 4) + 0.2 * rng.normal(size=(N, 4))
)


# A function of sets is loops between sums, as `api/test_per_element.py` tests.
NOT_FUSED = {
    *("align_vectors", "align_points", "alignment_sensitivity", "se3.blend"),
    *("losses.point_distance", "kinematics.preintegrate"),
    *("distributions.fisher.entropy", "distributions.fisher.mean_matrix"),
}


@dataclasses.dataclass(frozen=True, eq=False)
class Case:
    name: str
    kinds: tuple
    options: dict
    unit: bool  # the (first) result holds rotations at unit length
    axis: int  # of the batch in the results
    per_element: bool
    adapted: Callable  # from the function to one that takes an array of each kind

    def __str__(self):
        return "-".join([self.name, *map(str, self.options.values())])

    @property
    def turn(self):
        """How many components of the result hold its rotation."""
        is_planar = "se2" in str(self) and self.name != "se2.to_se3"
        return 2 if is_planar else 4

    @property
    def is_fused(self):
        """Whether PyTorch's value and gradient are compiled loops, as the manual lists."""
        return self.per_element and self.axis == 0 and self.name not in NOT_FUSED

    @property
    def is_predicate(self):
        return self.name.startswith("is_")

    def bound(self, library=qj):
        function = self.adapted(operator.attrgetter(self.name)(library))
        return functools.partial(function, **self.options)

    def batch(self, size, seed=0):
        """Arguments for a batch whose last element, if there is one, is hard."""
        rng = np.random.default_rng(seed)
        arguments = []
        for kind in self.kinds:
            elements = [kind.make(rng) for _ in range(size)]
            if kind.hard is not None and size > 1:
                elements[-1] = kind.hard
            arguments.append(
                elements[0] if kind.axis is None else np.stack(elements, kind.axis)
            )
        return arguments


def cases(
    names, *kinds, unit=False, axis=0, per_element=True, adapted=lambda f: f, **options
):
    traits = unit, axis, per_element, adapted
    return [Case(name, kinds, options, *traits) for name in names.split()]


def with_positional_noises(preintegrate):
    return lambda gyro, accel, dt, gyro_noise, accel_noise: preintegrate(
        gyro, accel, dt, gyro_noise=gyro_noise, accel_noise=accel_noise
    )


def with_the_motion_apart(propagate):
    return lambda pose, velocity, rotation, gained, position, duration, gravity: propagate(
        pose,
        velocity,
        qj.kinematics.Preintegration(rotation, gained, position, duration, None),
        gravity,
    )


def with_a_robot(function):
    return lambda angles, **options: function(ROBOT, angles, **options)


def sequence_of(kind):
    """Elements that are close enough to have one mean."""

    def make(rng):
        centre = kind.make(rng)
        return centre * rng.uniform(0.7, 1.3, (N, len(centre)))

    return dataclasses.replace(kind, make=make, hard=np.tile(kind.hard, (N, 1)), axis=1)


CASES = [
    *cases("multiply", ALGEBRA, ALGEBRA),
    *cases("conjugate inverse norm canonical from_xyzw to_xyzw sqrt", ALGEBRA),
    *cases("left_matrix right_matrix to_su2 general_exp general_log is_unit", ALGEBRA),
    *cases("from_su2", Kind(normal(2, 2), np.eye(2))),
    *cases("power", ALGEBRA, SCALAR),
    *cases("power", ALGEBRA, t=-3),
    *cases("normalize", SIGNED, unit=True),
    *cases("pure hat ad exp_jacobian exp_hessian", VECTOR),
    *cases("rotvec_jacobian", VECTOR, inverse=True),
    *cases("exp from_rotvec gnomonic_inverse cayley from_mrp", VECTOR, unit=True),
    *cases("log to_rotvec adjoint to_matrix to_6d gnomonic to_mrp", ROTATION),
    *cases("log_jacobian gnomonic_jacobian", ROTATION),
    *cases("log", SIGNED, shortest=False),
    *cases("cayley_inverse", SIGNED),
    *cases("angle to_axis_angle", TURN),
    *cases("polar polar_jacobian", SIGNED_TURN),
    *cases("rotate", ROTATION, VECTOR),
    *cases("retract", ROTATION, VECTOR, unit=True),
    *cases("slerp nlerp", ROTATION, ROTATION, SCALAR, unit=True),
    *cases("slerp", SIGNED, SIGNED, SCALAR, unit=True, shortest=False),
    *cases("difference losses.squared_geodesic losses.chordal", ROTATION, ROTATION),
    *cases("angle_between distance losses.geodesic is_close", ROTATION, TURN),
    *cases("from_matrix", ROTATION_MATRIX, unit=True),
    *cases("nearest_rotation", MATRIX, unit=True),
    *cases("vee is_rotation_matrix", MATRIX),
    *cases("from_6d", SIX, unit=True),
    *cases("from_symmetric", Kind(normal(10), -np.eye(10)[0]), unit=True),
    *cases("bracket killing geometric_stiffness", VECTOR, VECTOR),
    *cases("between", DIRECTION, DIRECTION, unit=True),
    *cases("reflect project reject", VECTOR, DIRECTION),
    *cases("project_to_geodesic", ROTATION, DIRECTION, ROTATION, unit=True),
    *cases("swing_twist", ROTATION, DIRECTION, unit=True),
    *cases("from_axis_angle", DIRECTION, SCALAR, unit=True),
    *cases("from_euler", VECTOR, unit=True, seq="zyx"),
    *cases("to_euler", ROTATION, seq="ZYX"),
    *cases("from_davenport", VECTOR, AXES, unit=True, intrinsic=True),
    *cases("to_davenport", ROTATION, AXES, intrinsic=False),
    *cases("factorize", ROTATION, AXES, unit=True),
    *cases("losses.symmetric", Kind(ROTATION.make, None, ALL, True), ROTATION, GROUP),
    *cases("nearest_symmetric", ROTATION, ROTATION, GROUP, unit=True),
    *cases("nearest_symmetric", ROTATION, ROTATION, GROUP, unit=True, left="C3"),
    *cases("losses.symmetric", ROTATION, TURN, group="Dinf"),
    *cases("nearest_symmetric", ROTATION, ROTATION, unit=True, group="Cinf"),
    *cases("losses.point_distance", POSE, POSE_ASIDE, POINTS),
    *cases("losses.point_distance", POSE, POSE_ASIDE, POINTS, nearest=True),
    *cases("matrices.from_rotvec", VECTOR),
    *cases("matrices.to_rotvec", ROTATION_MATRIX),
    *cases("matrices.from_euler", VECTOR, seq="XYZ"),
    *cases("matrices.to_euler", ROTATION_MATRIX, seq="xyz"),
    *cases("matrices.from_6d", SIX, layout="rows"),
    *cases("matrices.to_6d", ROTATION_MATRIX, layout="interleaved"),
    *cases("matrices.nearest_rotation", MATRIX),
    *cases("matrices.angle", TURN_MATRIX),
    *cases("matrices.angle_between", ROTATION_MATRIX, TURN_MATRIX),
    *cases("matrices.slerp", ROTATION_MATRIX, ROTATION_MATRIX, SCALAR),
    *cases("harmonics.evaluate", DIRECTION, degree=3),
    *cases("harmonics.wigner", ROTATION, degree=2),
    *cases("harmonics.rotate", ROTATION, Kind(normal(9)), convention="splat"),
    *cases("se3.from_points", POINT, POINT, POINT, unit=True),
    *cases("se3.look_at", POINT, POINT, DIRECTION, unit=True),
    *cases("align_vectors", POINTS, POINTS, WEIGHTS, unit=True),
    *cases("alignment_sensitivity", POINTS, POINTS, WEIGHTS),
    *cases("align_points", POINTS, POINTS, WEIGHTS, unit=True, scale=True),
    *cases("se3.from_parts", ALGEBRA, VECTOR),
    *cases("se3.to_parts", Kind(normal(7))),
    *cases("se3.compose", POSE, POSE, unit=True),
    *cases("se3.difference", POSE, POSE),
    *cases("se3.inverse se3.to_dual", POSE, unit=True),
    *cases("se3.log se3.adjoint se3.to_matrix", POSE),
    *cases("se3.apply", POSE, VECTOR),
    *cases("se3.exp", TWIST, unit=True),
    *cases("se3.jacobian", TWIST),
    *cases("se3.retract", POSE, TWIST, unit=True),
    *cases("se3.interpolate", POSE, POSE, SCALAR, unit=True),
    *cases("se3.from_matrix", HOMOGENEOUS, unit=True),
    *cases("se3.from_dual", Kind(normal(8), np.eye(8)[0], ALL, True), unit=True),
    *cases(
        "se3.blend",
        Kind(
            lambda rng: np.c_[cluster(rng), rng.normal(size=(N, 3))], None, slice(4), True
        ),
        WEIGHTS,
        unit=True,
    ),
    *cases("se2.from_parts", SCALAR, PLANAR_POINT, unit=True),
    *cases("se2.compose", PLANAR_POSE, PLANAR_POSE, unit=True),
    *cases("se2.difference", PLANAR_POSE, PLANAR_POSE),
    *cases("se2.inverse se2.to_se3", PLANAR_POSE, unit=True),
    *cases("se2.to_parts se2.log se2.adjoint se2.to_matrix", PLANAR_POSE),
    *cases("se2.apply", PLANAR_POSE, PLANAR_POINT),
    *cases("se2.exp", PLANAR_TWIST, unit=True),
    *cases("se2.jacobian", PLANAR_TWIST, inverse=True),
    *cases("se2.retract", PLANAR_POSE, PLANAR_TWIST, unit=True),
    *cases("se2.interpolate", PLANAR_POSE, PLANAR_POSE, SCALAR, unit=True),
    *cases("se2.from_matrix", PLANAR_MATRIX, unit=True),
    *cases("se2.from_se3", POSE, unit=True),
    *cases("sim3.from_parts", ALGEBRA, VECTOR, SCALE),
    *cases("sim3.to_parts", Kind(SIMILARITY.make)),
    *cases("sim3.compose", SIMILARITY, SIMILARITY, unit=True),
    *cases("sim3.difference", SIMILARITY, SIMILARITY),
    *cases("sim3.inverse", SIMILARITY, unit=True),
    *cases("sim3.log sim3.adjoint sim3.to_matrix", SIMILARITY),
    *cases("sim3.apply", SIMILARITY, VECTOR),
    *cases("sim3.exp", SIMILARITY_TWIST, unit=True),
    *cases("sim3.jacobian", SIMILARITY_TWIST),
    *cases("sim3.retract", SIMILARITY, SIMILARITY_TWIST, unit=True),
    *cases("sim3.interpolate", SIMILARITY, SIMILARITY, SCALAR, unit=True),
    *cases("sim3.from_matrix", SCALED_MATRIX, unit=True),
    *cases("kinematics.forward kinematics.relative", JOINTS, unit=True, parents=PARENTS),
    *cases("kinematics.link_poses", ANGLES, unit=True, adapted=with_a_robot),
    *cases("kinematics.link_poses", ANGLES, unit=True, adapted=with_a_robot, link="tip"),
    *cases("kinematics.link_jacobian", ANGLES, adapted=with_a_robot, link="tip"),
    *cases("kinematics.derivative", ALGEBRA, VECTOR),
    *cases(
        "kinematics.integrate",
        ROTATION,
        READINGS,
        STEP,
        unit=True,
        axis=1,
    ),
    *cases(
        "kinematics.preintegrate",
        *(READINGS, dataclasses.replace(READINGS, hard=None), STEPS, NOISE, NOISE),
        unit=True,
        adapted=with_positional_noises,
    ),
    *cases(
        "kinematics.propagate",
        *(POSE, VECTOR, ROTATION, VECTOR, VECTOR, SCALAR, VECTOR),
        unit=True,
        adapted=with_the_motion_apart,
    ),
    *cases("kinematics.velocities", KEYS, STEP, axis=1, frame="spatial"),
    *cases("unwrap", Kind(normal(N, 4), axis=1), axis=1),
    *cases(
        "stats.mean stats.chordal_mean", KEYS, SAMPLE_WEIGHTS, unit=True, per_element=False
    ),
    *cases("stats.covariance", KEYS, SAMPLE_WEIGHTS, per_element=False),
    *cases(
        "stats.principal_geodesics",
        SPREAD_KEYS,
        SAMPLE_WEIGHTS,
        unit=True,
        per_element=False,
    ),
    *cases("distributions.fisher.log_prob", ROTATION, MATRIX),
    *cases("distributions.fisher.log_normalizer distributions.fisher.entropy", MATRIX),
    *cases("distributions.fisher.mean_matrix distributions.fisher.to_bingham", MATRIX),
    *cases("distributions.fisher.from_bingham", Kind(normal(4, 4), np.eye(4))),
    *cases("distributions.fisher.fit", WIDE_SAMPLES, SAMPLE_WEIGHTS, per_element=False),
    *cases("distributions.igso3.log_prob", ROTATION, ROTATION, SIGMA),
    *cases("distributions.igso3.score", ROTATION, ROTATION, SIGMA),
    *cases("spline.bspline spline.bezier", KEYS, QUERIES, unit=True, axis=1),
    *cases(
        "spline.bspline",
        sequence_of(POSE),
        QUERIES,
        unit=True,
        axis=1,
        group="se3",
        degree=2,
    ),
    *cases(
        "spline.bezier", sequence_of(PLANAR_POSE), QUERIES, unit=True, axis=1, group="se2"
    ),
    *cases(
        "stats.mean",
        sequence_of(SIMILARITY),
        SAMPLE_WEIGHTS,
        unit=True,
        per_element=False,
        group="sim3",
    ),
    *cases("spline.interpolate", TIMES, KEYS, QUERIES, unit=True, axis=1, method="squad"),
    *cases(
        "spline.interpolate",
        TIMES,
        KEYS,
        QUERIES,
        unit=True,
        axis=1,
        per_element=False,
        method="cubic",
    ),
]

DIFFERENTIABLE = [case for case in CASES if not case.is_predicate]
PREDICATES = [case for case in CASES if case.is_predicate]

# What all functions share is tested on one of each kind of signature: one argument,
# several, a matrix, an option, a complex result, one with no batch, a sequence and a set.
SIGNATURES = (
    *("from_rotvec", "slerp", "from_matrix", "to_euler-ZYX", "to_su2", "losses.symmetric"),
    *("kinematics.integrate", "se3.blend"),
)

# These take a key, a shape, a name or a function, and have tests of their own.
NOT_ON_ARRAYS = {
    "fit",
    "pnp",
    "grid",
    "identity",
    "random",
    "symmetry_group",
    "se2.identity",
    "se3.identity",
    "sim3.identity",
    "stats.sample_normal",
    "distributions.fisher.sample",
    "distributions.igso3.sample",
    "kinematics.angular_velocity",
    "kinematics.angular_acceleration",
}


def public_functions(module=qj, prefix=""):
    for name in module.__all__:
        member = getattr(module, name)
        if hasattr(member, "__all__"):
            yield from public_functions(member, f"{prefix}{name}.")
        elif not isinstance(member, type):
            yield prefix + name

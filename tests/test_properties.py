"""Group laws and round trips, on generated inputs."""

import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays
from scipy import stats

import quatjax as qj
from quatjax import se3

from assertions import close, same_rotation


def vectors(size, bound):
    return arrays(float, size, elements=st.floats(-bound, bound, allow_subnormal=False))


rotations = (
    vectors(4, 1).filter(lambda q: q @ q > 1e-3).map(lambda q: q / np.linalg.norm(q))
)
points, steps = vectors(3, 10), vectors(3, 1.8)
poses = st.tuples(rotations, points).map(np.concatenate)


@given(vectors(4, 3), vectors(4, 3), vectors(4, 3))
def test_algebra(a, b, c):
    close(qj.multiply(qj.multiply(a, b), c), qj.multiply(a, qj.multiply(b, c)))
    close(qj.norm(qj.multiply(a, b)), qj.norm(a) * qj.norm(b))
    close(qj.multiply(qj.sqrt(a), qj.sqrt(a)), a)
    close(qj.left_matrix(a) @ b, qj.multiply(a, b))
    close(qj.right_matrix(b) @ a, qj.multiply(a, b))
    close(qj.from_su2(qj.to_su2(a) @ qj.to_su2(b)), qj.multiply(a, b))
    close(qj.power(a, 3), qj.multiply(a, qj.multiply(a, a)))
    close(qj.from_xyzw(qj.to_xyzw(a)), a, 0)


@given(rotations, rotations, points)
def test_rotations_act_as_a_group(a, b, p):
    close(qj.rotate(qj.multiply(a, b), p), qj.rotate(a, qj.rotate(b, p)))
    close(qj.to_matrix(a) @ p, qj.rotate(a, p))
    close(qj.multiply(a, qj.inverse(a)), qj.identity())
    first, second = qj.Rotation(a), qj.Rotation(2 * b)
    close(second.inverse().apply((second @ first).apply(p)), first.apply(p))


@given(rotations)
def test_round_trips_through_other_forms(q):
    same_rotation(qj.from_rotvec(qj.to_rotvec(q)), q)
    same_rotation(qj.from_matrix(qj.to_matrix(q)), q)
    same_rotation(qj.nearest_rotation(qj.to_matrix(q)), q)
    same_rotation(qj.from_6d(qj.to_6d(q)), q)
    same_rotation(qj.from_mrp(qj.to_mrp(q)), q)
    same_rotation(qj.from_axis_angle(*qj.to_axis_angle(q)), q)
    same_rotation(qj.from_euler(qj.to_euler(q, "zyx"), "zyx"), q)
    close(qj.exp(qj.log(q, shortest=False)), q)
    close(qj.general_exp(qj.general_log(3 * q)), 3 * q)
    close(qj.power(4 * q, 0.5), qj.sqrt(4 * q))


@given(rotations, steps)
def test_round_trips_through_steps(q, v):
    close(qj.difference(q, qj.retract(q, v)), v)
    close(qj.gnomonic(qj.gnomonic_inverse(v)), v)
    close(qj.cayley_inverse(qj.cayley(v)), v)
    close(qj.angle_between(q, qj.slerp(q, qj.retract(q, v), 0.25)), np.linalg.norm(v) / 4)


@given(poses)
def test_round_trip_through_dual_quaternions(pose):
    close(se3.from_dual(se3.to_dual(pose)), pose)


def test_random_is_uniform():
    q = qj.random(jax.random.key(0), 20_000)
    assert stats.kstest(qj.angle(q), lambda x: (x - np.sin(x)) / np.pi).pvalue > 0.01
    assert stats.kstest(qj.rotate(q, [1, 0, 0])[:, 2], "uniform", (-1, 2)).pvalue > 0.01


def test_creation_options():
    assert qj.identity((2, 0), "float32").shape == (2, 0, 4)
    assert se3.identity(3, "float16").dtype == "float16"
    with pytest.raises(TypeError, match=r"identity: `dtype`.*int32"):
        qj.identity(dtype="int32")
    with pytest.raises(ValueError, match=r"random: `shape`.*-1"):
        qj.random(jax.random.key(0), (-1,))
    with pytest.raises(ValueError, match=r"Pose: `wxyz_xyz`.*\(4,\)"):
        qj.Pose(qj.identity())
    with pytest.raises(TypeError, match="use `apply`"):
        qj.Rotation(qj.identity()) @ np.ones(3)


def test_mixed_types_are_promoted_even_under_strict_promotion():
    q = qj.identity(dtype="float32")
    assert qj.rotate(q, [1.0, 2, 3]).dtype == qj.slerp(q, q, 0.5).dtype == "float32"
    assert qj.rotate(q, np.ones(3, int)).dtype == "float32"
    assert qj.rotate(q, np.ones(3)).dtype == "float64"
    assert qj.multiply(q.astype("float16"), q.astype("bfloat16")).dtype == "float32"


def test_predicates():
    close(qj.is_unit([[1 + 1e-7, 0, 0, 0], [1.01, 0, 0, 0]]), [True, False])
    assert qj.is_unit([1.01, 0, 0, 0], atol=0.02)
    matrices = [np.eye(3), 1.01 * np.eye(3), np.diag([1, 1, -1])]
    close(qj.is_rotation_matrix(matrices), [True, False, False])
    close(
        qj.is_close(qj.identity(), -qj.from_rotvec([0.1, 0, 0]), atol=[0.09, 0.11]),
        [False, True],
    )

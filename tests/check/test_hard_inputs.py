import jax.numpy as jnp
import pytest

import quatjax as qj
from quatjax import check

from marks import long

pytestmark = pytest.mark.usefixtures("jax_defaults")


def exponential(threshold, cos, sinc):
    """A rotation vector's quaternion, with these functions of θ² below the threshold."""

    def function(v):
        small = v @ v < threshold**2
        angle = jnp.sqrt(jnp.where(small, 1, v @ v))
        w = jnp.where(small, cos(v @ v), jnp.cos(angle / 2))
        return jnp.r_[w, jnp.where(small, sinc(v @ v), jnp.sin(angle / 2) / angle) * v]

    return function


def test_a_single_where():
    def function(v):
        angle = jnp.linalg.norm(v)
        return jnp.where(angle < 1e-6, v / 2, jnp.sin(angle / 2) * v / angle)

    report = check.sweep(function, "rotvec", order=1)
    first = report.failures[0]
    assert (first.where, first.mode, first.order) == ("zero rotation", "reverse mode", 1)
    assert "discarded branch" in first.cause
    assert "a turn of 1e-30 rad" in {x.where for x in report.failures}  # in float32 alone


@pytest.mark.slow
def test_small_angle_branches():
    assert check.sweep(
        exponential(1e-3, lambda u: 1 - u / 8, lambda u: 0.5 - u / 48), "rotvec"
    ).ok
    for cos, sinc, order in (
        (lambda u: 1.0, lambda u: 0.5, 2),
        (lambda u: 1 - u / 8, lambda u: 1.0, 1),
    ):
        report = check.sweep(exponential(1e-4, cos, sinc), "rotvec", order=order)
        failed = {x.where for x in report.failures}
        assert "zero rotation" in failed
        assert all(x.angle < 2e-4 for x in report.measurements if x.where in failed)


@pytest.mark.long
def test_a_twist_whose_small_angle_branch_turns_the_shift_twice_as_far():
    def function(twist):
        rough = qj.rotate(qj.from_rotvec(twist[3:]), twist[:3])
        return jnp.where(twist[3:] @ twist[3:] < 1e-10, rough, qj.se3.exp(twist)[4:])

    first = check.sweep(function, "twist", order=1).failures[0]
    assert first.where == "zero rotation"
    assert "factor of 2" in first.cause


@pytest.mark.long
def test_faults_of_planar_and_scaled_motions_are_found():
    def chord(twist):
        small = abs(twist[2]) < 1e-6
        angle = jnp.where(small, 1, twist[2])
        return jnp.where(small, 0, (1 - jnp.cos(angle)) / angle) * twist[0]

    def heading(pose):
        return jnp.arccos(pose[0] / jnp.hypot(pose[0], pose[1]))

    def stretch(shift, sigma):
        small = abs(sigma) < 1e-5
        safe = jnp.where(small, 1, sigma)
        return jnp.where(small, 1, jnp.expm1(safe) / safe) * shift

    for function, kind, where in (
        (chord, "planar_twist", "a turn of 1.1e-07 rad, clockwise"),
        (heading, "planar_pose", "zero rotation"),
        (lambda x: stretch(x[0], x[6]), "similarity_twist", "zero rotation"),
        (lambda x: stretch(x[4], jnp.log(x[7])), "similarity", "zero rotation"),
    ):
        assert where in {x.where for x in check.sweep(function, kind, order=1).failures}


@pytest.mark.parametrize(
    ("function", "kind", "order", "noted"),
    [
        long(qj.from_rotvec, "rotvec", 2, None),
        long(qj.to_rotvec, "quaternion", 2, "a half turn about x"),
        (qj.angle, "quaternion", 1, "zero rotation"),
        long(qj.gnomonic, "quaternion", 1, "a half turn about x"),
        long(qj.sqrt, "quaternion", 1, "zero rotation, negated"),
        long(lambda q: qj.to_euler(q, "xyz"), "quaternion", 1, "gimbal lock of xyz at 90°"),
        long(
            lambda q: qj.swing_twist(q, [0, 0, 1]), "quaternion", 1, "a half turn about x"
        ),
        long(
            lambda v: qj.rotvec_jacobian(v, inverse=True), "rotvec", 1, "a turn of 6.28 rad"
        ),
        (qj.from_matrix, "matrix", 1, "the zero matrix"),
        long(qj.nearest_rotation, "matrix", 1, "diag(2, 1, -1)"),
        long(qj.se3.exp, "twist", 1, None),
        long(qj.se3.log, "pose", 1, "a half turn about z"),
        long(qj.se2.exp, "planar_twist", 2, None),
        long(qj.se2.log, "planar_pose", 2, "a half turn, clockwise"),
        long(qj.sim3.exp, "similarity_twist", 1, None),
        long(qj.sim3.log, "similarity", 1, "a half turn about z, log scale 0.3"),
    ],
)
@pytest.mark.slow
def test_our_own_maps_pass_with_notes_at_their_kinks(function, kind, order, noted):
    report = check.sweep(function, kind, order=order)
    assert report.ok, report
    assert noted in {x.where for x in report.notes} if noted else not report.notes

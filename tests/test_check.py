"""The checker finds planted faults, and passes what is right."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import quatjax as qj
from quatjax import check

pytestmark = pytest.mark.usefixtures("jax_defaults")
V = np.array([0.3, -0.8, 0.5], "float32")


def sine_with_rule(slope):
    function = jax.custom_jvp(jnp.sin)
    function.defjvps(lambda dx, _, x: slope(x) * dx)
    return function


def sine_with_pull_back(slope):
    function = jax.custom_vjp(jnp.sin)
    function.defvjp(lambda x: (jnp.sin(x), x), lambda x, y: (slope(x) * y,))
    return function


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


def test_a_value_that_is_nan_but_has_a_limit():
    report = check.sweep(
        lambda v: jnp.sin(jnp.linalg.norm(v)) * v / jnp.linalg.norm(v), "rotvec", order=1
    )
    assert "has a limit" in report.failures[0].cause
    assert not check.gradients(jnp.log, -1.0).ok


def test_arccos_at_the_identity():
    assert not check.gradients(lambda q: 2 * jnp.arccos(q[0]), qj.identity()).ok


@pytest.mark.parametrize("build", [sine_with_rule, sine_with_pull_back])
def test_a_rule_that_is_wrong_by_a_thousandth(build):
    assert check.gradients(build(jnp.cos), V).ok
    with pytest.raises(AssertionError, match=r"result\[0\] along args\[0\]\[0\]") as error:
        check.assert_gradients(build(lambda x: 1.001 * jnp.cos(x)), V)
    assert "expected 0.95533" in str(error.value)
    assert "factor of 1.001" in str(error.value)


def test_a_rule_that_is_wrong_only_at_second_order():
    function = sine_with_rule(lambda x: jax.lax.stop_gradient(jnp.cos(x)))
    assert check.gradients(function, V, order=1).ok
    assert {x.order for x in check.gradients(function, V).failures} == {2}


def test_a_second_derivative_with_only_a_skew_error():
    @jax.custom_jvp
    def function(x):
        return x @ x

    function.defjvps(
        lambda dx, _, x: 2 * x @ dx + jnp.cross(x - jax.lax.stop_gradient(x), dx)[0]
    )
    assert {x.order for x in check.gradients(function, V).failures} == {2}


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


def test_a_twist_whose_small_angle_branch_turns_the_shift_twice_as_far():
    def function(twist):
        rough = qj.rotate(qj.from_rotvec(twist[3:]), twist[:3])
        return jnp.where(twist[3:] @ twist[3:] < 1e-10, rough, qj.se3.exp(twist)[4:])

    first = check.sweep(function, "twist", order=1).failures[0]
    assert first.where == "zero rotation"
    assert "factor of 2" in first.cause


@pytest.mark.slow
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


@pytest.mark.slow
def test_hand_written_jacobians():
    def cause(f, jacobian, x):
        return "".join(failure.cause for failure in check.jacobian(f, jacobian, x).failures)

    def turn(v):
        return qj.Rotation(qj.from_rotvec(v))

    def move(twist):
        return qj.Pose(qj.se3.exp(twist))

    def apply(r):
        return r.apply(V)

    twist, r = np.r_[V, V[::-1]], turn(V[::-1])
    assert cause(turn, qj.rotvec_jacobian, V) == cause(move, qj.se3.jacobian, twist) == ""
    assert cause(apply, lambda r: -qj.to_matrix(r.wxyz) @ qj.hat(V), r) == ""
    assert "frames swapped" in cause(
        turn, functools.partial(qj.rotvec_jacobian, frame="spatial"), V
    )
    assert "frames swapped" in cause(
        move, functools.partial(qj.se3.jacobian, frame="spatial"), twist
    )
    assert "frames swapped" in cause(apply, lambda r: -qj.hat(r.apply(V)), r)
    assert "factor of 2" in cause(turn, lambda v: 2 * qj.rotvec_jacobian(v), V)
    assert "sign" in cause(turn, lambda v: -qj.rotvec_jacobian(v), V)
    assert "transposed" in cause(jnp.cumsum, lambda _: np.triu(np.ones((4, 4))), np.ones(4))
    assert "transposed" in cause(qj.exp, lambda v: jax.jacfwd(qj.exp)(v).T, V)


@pytest.mark.slow
def test_pytrees_with_groups_and_static_parts():
    def function(params, count):
        moved = params["pose"].apply(params["turn"].apply(V))
        return {
            "y": sine_with_rule(params["slope"])(moved) * params["gain"] ** count,
            "n": count,
        }

    params = {
        "turn": qj.Rotation(qj.identity()),
        "pose": qj.Pose(qj.se3.identity()),
        "gain": 1.5,
    }
    assert check.gradients(function, params | {"slope": jnp.cos}, 2, order=1).ok
    assert "result['y']" in str(
        check.gradients(function, params | {"slope": jnp.sin}, 2, order=1)
    )
    assert not jax.config.jax_enable_x64
    with pytest.raises(TypeError, match="must hold real floats"):
        check.gradients(jnp.sin, 1)
    with pytest.raises(ValueError, match=r"check\.sweep: `kind`"):
        check.sweep(jnp.sin, "euler")


def test_one_wrong_entry_among_many(rng):
    x = rng.normal(size=500)
    assert check.gradients(jnp.sin, x, order=1).ok
    assert not check.gradients(
        sine_with_rule(lambda x: jnp.cos(x).at[77].multiply(1.01)), x, order=1
    ).ok


def by_python_branch(x):
    return jnp.sin(x) if x[0] > 0 else jnp.cos(x)


def by_float32_scan(x):
    return jax.lax.scan(lambda total, y: (total + jnp.sin(y), None), jnp.float32(0), x)[0]


@pytest.mark.parametrize(
    ("function", "x"),
    [
        (lambda x: jnp.sin(1e6 * x), V),
        (lambda x: jnp.tanh(1e9 * x), 0 * V),
        (lambda x: jnp.exp(50 * x), V),
        (lambda x: x * jnp.exp(-((1e6 * x) ** 2)), 0 * V),
        (lambda x: x + 1e-9 * jnp.sin(1e6 * x), V),
        (lambda x: jnp.sqrt(x * x + 1e-14), 1e-7 * V),
        (lambda x: 1e-30 * jnp.sin(x), V),
        (lambda x: 1e30 * jnp.sin(x), V),
        (lambda x: 1e12 + jnp.sin(x), V),
        (lambda x: (x + 1e6) - 1e6, V),
        (lambda x: jnp.linalg.norm(x / jnp.linalg.norm(x)) - 1, V),
        (lambda x: 1 / x, 1e-9 * V),
        (lambda x: jnp.log(x * x), 1e12 * V),
        (jnp.sin, 1e6 * V),
        (lambda x: jnp.sin(x.astype("float32")).astype(x.dtype), V),
        (jax.nn.relu, 1e-3 * V),
        (lambda x: x - jnp.clip(x, -1e-5, 1e-5), 0 * V),
        (by_python_branch, V),
        (by_float32_scan, V),
    ],
)
@pytest.mark.slow
def test_no_false_alarm_on_steep_tiny_or_huge_functions(function, x):
    check.assert_gradients(function, x)


@pytest.mark.parametrize(("scale", "size"), [(1e6, 1), (1, 1e-30), (1, 1e30)])
def test_faults_in_steep_tiny_or_huge_functions_are_still_found(scale, size):
    wrong = sine_with_rule(lambda x: 1.001 * jnp.cos(x))
    assert not check.gradients(lambda x: size * wrong(scale * x), V, order=1).ok


@pytest.mark.parametrize("function", [jnp.abs, jnp.sign, lambda x: 5 + jax.nn.relu(x)])
def test_kinks_and_jumps_are_notes(function):
    report = check.gradients(function, 0.0)
    assert report.ok
    assert "kink" in report.notes[0].cause


@pytest.mark.parametrize(
    ("function", "kind", "order", "noted"),
    [
        (qj.from_rotvec, "rotvec", 2, None),
        (qj.to_rotvec, "quaternion", 2, "a half turn about x"),
        (qj.angle, "quaternion", 1, "zero rotation"),
        (qj.gnomonic, "quaternion", 1, "a half turn about x"),
        (qj.sqrt, "quaternion", 1, "zero rotation, negated"),
        (lambda q: qj.to_euler(q, "xyz"), "quaternion", 1, "gimbal lock of xyz at 90°"),
        (lambda q: qj.swing_twist(q, [0, 0, 1]), "quaternion", 1, "a half turn about x"),
        (lambda v: qj.rotvec_jacobian(v, inverse=True), "rotvec", 1, "a turn of 6.28 rad"),
        (qj.from_matrix, "matrix", 1, "the zero matrix"),
        (qj.nearest_rotation, "matrix", 1, "diag(2, 1, -1)"),
        (qj.se3.exp, "twist", 1, None),
        (qj.se3.log, "pose", 1, "a half turn about z"),
        (qj.se2.exp, "planar_twist", 2, None),
        (qj.se2.log, "planar_pose", 2, "a half turn, clockwise"),
        (qj.sim3.exp, "similarity_twist", 1, None),
        (qj.sim3.log, "similarity", 1, "a half turn about z, log scale 0.3"),
    ],
)
@pytest.mark.slow
def test_our_own_maps_pass_with_notes_at_their_kinks(function, kind, order, noted):
    report = check.sweep(function, kind, order=order)
    assert report.ok, report
    assert noted in {x.where for x in report.notes} if noted else not report.notes

import itertools
import warnings

import jax
import numpy as np
import pytest
from scipy.spatial.transform import Rotation

import quatjax as qj

from assertions import all_finite, close, same_rotation, scipy_of, wxyz
from definitions import product, unit
from marks import hard_case, on_each_path
from samples import ROTATIONS, Q, X

SEQUENCES = [
    case("".join(axes))
    for axes in itertools.product("xyz", repeat=3)
    for case in (str.lower, str.upper)
    if axes[0] != axes[1] != axes[2]
]


@pytest.fixture(autouse=True)
def _quiet_gimbal_lock():
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Gimbal lock")
        yield


def same_angles(a, b):
    close(np.sin((np.asarray(a) - b) / 2), 0, 5e-13)


def test_euler_factors_lie_where_the_line_meets_the_saddle():
    first, middle, _ = qj.factorize(Q, np.eye(3))
    x, y, g = first[1] / first[0], middle[2] / middle[0], Q[1:] / Q[0]
    heading = np.eye(3)[2] + np.cross(g, np.eye(3)[2]) + g * g[2]
    close(np.cross(np.array([x, y, x * y]) - g, heading), 0)


def test_not_euler_factors_through_the_gnomonic_chart():
    for q in (*np.eye(4), np.r_[0, unit(X)]):
        first, middle, last = qj.factorize(q, np.eye(3))
        close(product(product(first, middle), last), q)


@pytest.mark.slow
@hard_case
def test_gimbal_lock():
    q = qj.from_euler([0.3, np.pi / 2, 0.1], "xyz")
    same_rotation(qj.from_euler(qj.to_euler(q, "xyz"), "xyz"), q, 1e-6)
    all_finite(jax.jacrev(lambda q: qj.to_euler(q, "xyz"))(q))


@pytest.mark.parametrize("seq", SEQUENCES)
def test_euler_angles(seq, rng):
    angles = rng.uniform(-7, 7, (20, 3))
    locks = [0, np.pi] if seq[0] == seq[2] else [np.pi / 2, -np.pi / 2]
    angles[:10, 1] = locks * 5
    turned = wxyz(Rotation.from_euler(seq, angles))
    q = np.r_[ROTATIONS, turned]
    with jax.disable_jit():  # quicker than compiling 48 programs
        close(qj.from_euler(angles, seq), turned)
        same_angles(qj.to_euler(q, seq), scipy_of(q).as_euler(seq))


@pytest.mark.parametrize("seq", ["xyz", "ZYX", "ZXZ", "yxy"])
@pytest.mark.parametrize("dtype", ["float32", "float64"])
def test_angles_at_and_near_gimbal_lock_give_the_rotation_back(seq, dtype, rng):
    angles = rng.uniform(-3, 3, (400, 3))
    gaps = np.tile(np.r_[0, np.logspace(-16, -2, 99)], 4) * np.repeat([1, -1], 200)
    angles[:, 1] = (
        np.tile(np.repeat([0, np.pi], 100), 2) - np.pi / 2 * (seq[0] != seq[2]) + gaps
    )
    q = wxyz(Rotation.from_euler(seq, angles)).astype(dtype)
    back = Rotation.from_euler(seq, np.array(qj.to_euler(q, seq), float))
    same_rotation(wxyz(back), q, 12 * np.finfo(dtype).eps)


def test_small_euler_angles_keep_their_digits():
    angles = np.array([1e-9, -2e-9, 3e-9])
    np.testing.assert_allclose(
        qj.to_euler(qj.from_euler(angles, "xyz"), "xyz"), angles, rtol=1e-7
    )


def test_one_and_two_axes_and_bad_sequences():
    close(
        qj.from_euler([30], "y", degrees=True),
        wxyz(Rotation.from_euler("y", 30, degrees=True)),
    )
    close(qj.from_euler([1, 2], "zx"), wxyz(Rotation.from_euler("zx", [1, 2])))
    for seq in ("xxy", "xYz", "", "xyzx", 3):
        with pytest.raises(ValueError, match="from_euler: `seq`"):
            qj.from_euler([1, 2, 3], seq)
    with pytest.raises(ValueError, match=r"`angles` must have shape \(\.\.\., 2\)"):
        qj.from_euler([1, 2, 3], "xy")


@pytest.mark.parametrize("intrinsic", [True, False])
@pytest.mark.parametrize("offset", [0, 0.7, np.pi / 2, -1.1, 2.5, -2.9])
def test_davenport_angles(intrinsic, offset, rng):
    order = "intrinsic" if intrinsic else "extrinsic"
    axes = np.array([[1, 0, 0], [0, 1, 0], [np.cos(offset), 0, np.sin(offset)]])
    if offset:  # with equal outer axes, SciPy's choice of solution would hang on rounding
        axes = Rotation.random(rng=rng).apply(axes)
    angles = rng.uniform(-3, 3, (10, 3))
    angles[:2, 1] = np.array([0, np.pi]) + (offset if intrinsic else -offset)
    turned = wxyz(Rotation.from_davenport(axes, order, angles))
    close(qj.from_davenport(angles, 2 * axes, intrinsic=intrinsic), turned)
    q = np.r_[ROTATIONS, turned]
    found = np.array(qj.to_davenport(q, axes, intrinsic=intrinsic))
    same_rotation(wxyz(Rotation.from_davenport(axes, order, found)), q)
    same_angles(found, scipy_of(q).as_davenport(axes, order))
    assert np.isnan(qj.to_davenport(q, axes + 0.1 * axes[1], intrinsic=intrinsic)).all()


@pytest.mark.parametrize("handedness", [1, -1])
def test_factors_are_the_euler_turns(handedness, rng):
    axes = handedness * Rotation.random(rng=rng).as_matrix()
    factors = np.asarray(qj.factorize(ROTATIONS, axes))
    close(qj.multiply(qj.multiply(factors[:, 0], factors[:, 1]), factors[:, 2]), ROTATIONS)
    close(np.cross(factors[..., 1:], axes), 0)
    assert (factors[:, 1, 0] >= np.sqrt(0.5) - 1e-12).all()
    program = str(jax.make_jaxpr(qj.factorize)(ROTATIONS, axes))
    assert not any(f" {name} " in program for name in ("sin", "cos", "atan2"))


@pytest.mark.parametrize("seq", ["ZYX", "xyz", "ZXZ"])
@on_each_path("float32")
def test_a_half_turn_is_plus_pi_whatever_the_sign_and_the_batch(on, seq):
    turns = np.r_[np.eye(4)[1:], [[0, 0.6, 0.8, 0], [0, 0, -0.6, 0.8]]]
    wanted = on("to_euler", turns, seq=seq)
    assert wanted.max() == np.float32(np.pi)
    assert wanted.min() > -3
    for q in (-turns, 0 - turns, np.tile(-turns, (20, 1))):  # with zeros of both signs
        close(on("to_euler", q, seq=seq)[-5:], wanted, 1e-6)

"""Agreement with SciPy, on random rotations and on the hard ones."""

import itertools
import warnings

import jax
import numpy as np
import pytest
from scipy.spatial.transform import Rotation, RotationSpline, Slerp

import quatjax as qj

from assertions import close, same_rotation, scipy_of, units, wxyz

SEQUENCES = [
    case("".join(axes))
    for axes in itertools.product("xyz", repeat=3)
    for case in (str.lower, str.upper)
    if axes[0] != axes[1] != axes[2]
]
_rng = np.random.default_rng(1)
Q = np.r_[
    units(_rng, 60, 4),
    np.c_[np.zeros(6), units(_rng, 6, 3)],
    wxyz(Rotation.create_group("O")),
]


@pytest.fixture(autouse=True)
def _quiet_gimbal_lock():
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Gimbal lock")
        yield


def same_angles(a, b):
    close(np.sin((np.asarray(a) - b) / 2), 0, 5e-13)


def test_conversions(rng):
    r, v = scipy_of(Q), 3 * rng.normal(size=(len(Q), 3))
    close(qj.to_matrix(Q), r.as_matrix())
    close(qj.rotate(Q, v), r.apply(v))
    close(qj.angle(Q), r.magnitude())
    same_rotation(qj.from_matrix(r.as_matrix()), Q)
    close(qj.multiply(Q, Q[::-1]), wxyz(r * r[::-1]))
    close(qj.from_rotvec(v), wxyz(Rotation.from_rotvec(v)))
    close(qj.from_mrp(v), wxyz(Rotation.from_mrp(v)))
    close(qj.to_rotvec(Q), r.as_rotvec())
    same_rotation(wxyz(Rotation.from_mrp(np.array(qj.to_mrp(Q)))), Q)
    close(qj.to_mrp(Q)[:60], r.as_mrp()[:60])
    close(qj.canonical(Q), r.as_quat(canonical=True, scalar_first=True))
    same_rotation(qj.power(qj.canonical(Q), 0.375), wxyz(r**0.375))


@pytest.mark.parametrize("seq", SEQUENCES)
def test_euler_angles(seq, rng):
    angles = rng.uniform(-7, 7, (20, 3))
    locks = [0, np.pi] if seq[0] == seq[2] else [np.pi / 2, -np.pi / 2]
    angles[:10, 1] = locks * 5
    turned = wxyz(Rotation.from_euler(seq, angles))
    q = np.r_[Q, turned]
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
    q = np.r_[Q, turned]
    found = np.array(qj.to_davenport(q, axes, intrinsic=intrinsic))
    same_rotation(wxyz(Rotation.from_davenport(axes, order, found)), q)
    same_angles(found, scipy_of(q).as_davenport(axes, order))
    assert np.isnan(qj.to_davenport(q, axes + 0.1 * axes[1], intrinsic=intrinsic)).all()


@pytest.mark.parametrize("handedness", [1, -1])
def test_factors_are_the_euler_turns(handedness, rng):
    axes = handedness * Rotation.random(rng=rng).as_matrix()
    factors = np.asarray(qj.factorize(Q, axes))
    close(qj.multiply(qj.multiply(factors[:, 0], factors[:, 1]), factors[:, 2]), Q)
    close(np.cross(factors[..., 1:], axes), 0)
    assert (factors[:, 1, 0] >= np.sqrt(0.5) - 1e-12).all()
    program = str(jax.make_jaxpr(qj.factorize)(Q, axes))
    assert not any(f" {name} " in program for name in ("sin", "cos", "atan2"))


@pytest.mark.parametrize("name", ["T", "O", "I", "C1", "C4", "C7", "D1", "D3", "D6"])
@pytest.mark.parametrize("axis", "XYZ")
def test_symmetry_groups(name, axis):
    ours, theirs = (
        np.asarray(qj.symmetry_group(name, axis)),
        wxyz(Rotation.create_group(name, axis)),
    )
    assert ours.shape == theirs.shape
    same_rotation(ours[np.abs(theirs @ ours.T).argmax(1)], theirs)
    close(ours[0], [1, 0, 0, 0], 0)


def test_least_loss_over_a_group():
    q, group = Q[:30], Rotation.create_group("I")
    same_rotation(
        qj.nearest_symmetric(q, qj.identity(), "I"), wxyz(scipy_of(q).reduce(right=group))
    )
    wanted = (scipy_of(q).inv() * scipy_of(Q[30:60])).reduce(right=group).magnitude()
    close(qj.losses.symmetric(q, Q[30:60], "I"), wanted)
    with pytest.raises(ValueError, match=r"losses\.symmetric: `group`.*'C0'"):
        qj.losses.symmetric(q, q, "C0")


def test_chordal_mean(rng):
    weights = rng.random(len(Q))
    same_rotation(qj.stats.chordal_mean(Q, weights), wxyz(scipy_of(Q).mean(weights)))


def test_slerp_and_cubic_through_keys(rng):
    times = np.cumsum(rng.uniform(0.2, 2, 12))
    keys = [Rotation.random(rng=rng)]
    for step in units(rng, 11, 3) * rng.uniform(0, np.pi / 3, (11, 1)):
        keys.append(keys[-1] * Rotation.from_rotvec(step))
    keys = Rotation.concatenate(keys)
    q, t = wxyz(keys) * rng.choice([-1, 1], (12, 1)), np.linspace(times[0], times[-1], 200)
    same_rotation(qj.spline.interpolate(times, q, t), wxyz(Slerp(times, keys)(t)))
    cubic = qj.spline.interpolate(times, q, t, method="cubic")
    same_rotation(cubic, wxyz(RotationSpline(times, keys)(t)), 5e-7)


@pytest.mark.parametrize("weights", [None, [1, 2, 0.5, 0], [1, np.inf, 2, 3], [0, 0, 1, 0]])
def test_align_vectors(weights, rng):
    source, target = rng.normal(size=(2, 4, 3))
    used = slice(2, 3) if weights == [0, 0, 1, 0] else slice(None)
    wanted, _ = Rotation.align_vectors(
        target[used], source[used], weights and weights[used]
    )
    same_rotation(qj.align_vectors(source, target, weights), wxyz(wanted))

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.integrate import solve_ivp
from scipy.linalg import expm

import quatjax as qj
from quatjax.kinematics import preintegrate, propagate

import exact
import exact_inertial
import inertial
import inertial_fusion
from assertions import close, difference_quotient, same_rotation, scipy_of
from marks import in_both_precisions, long

NOISES = {"gyro_noise": 0.02, "accel_noise": 0.1}


@pytest.fixture
def window(rng):
    """Steps so long that each turns by about a radian."""
    return (
        3 * rng.normal(size=(6, 3)),
        5 * rng.normal(size=(6, 3)),
        rng.uniform(0.1, 0.3, 6),
    )


def by_exponentials(gyro, accel, dt):
    state = np.eye(5)
    for omega, force, step in zip(gyro, accel, dt, strict=True):
        generator = np.zeros((5, 5))
        generator[:3, :3], generator[:3, 3], generator[3, 4] = (
            np.cross(np.eye(3), omega),
            force,
            1,
        )
        state = state @ expm(generator * step)
    return state[:3, :3], state[:3, 3], state[:3, 4], state[3, 4]


def test_a_window_is_the_product_of_its_steps_exponentials(on, window):
    motion = on("kinematics.preintegrate", *window)
    close(
        (scipy_of(motion.rotation).as_matrix(), *motion[1:4]),
        by_exponentials(*window),
        100 * on.eps,
    )
    close(motion.covariance, np.zeros((9, 9)), 0)


@pytest.mark.long
@in_both_precisions
def test_one_step_and_two_derivatives_against_mpmath(dtype):
    assert (exact_inertial.worst_errors(dtype) <= exact_inertial.LIMITS).all()


@pytest.mark.slow
@pytest.mark.parametrize("dtype", ["float32", "float64"])
def test_one_step_against_mpmath_in_pytorch(dtype):
    torch = pytest.importorskip("torch")
    *arrays, wanted = exact_inertial.samples()
    x, direction = (torch.tensor(x.astype(dtype)) for x in arrays)

    def step(x):
        motion = qj.torch.kinematics.preintegrate(
            x[None, :, :3], x[None, :, 3:6], x[None, :, 6]
        )
        return torch.cat(exact_inertial.entries(motion, qj.torch), -1).flatten(1)

    plain = exact_inertial.derivatives(step, torch.func.jvp, x, direction)
    y = step(x.requires_grad_())
    rows = [torch.autograd.grad(part.sum(), x, retain_graph=True)[0] for part in y.T]
    for found in (plain, (y, (torch.stack(rows, 1) * direction[:, None]).sum(-1))):
        worst = exact.errors([x.detach().numpy() for x in found], wanted).max(1)
        assert (worst <= exact_inertial.LIMITS[: len(found)]).all()


def errors_of(readings, dt, wanted):
    """The result's, in the covariance's coordinates, by SciPy."""
    matrix, velocity, position, _ = by_exponentials(readings[:, :3], readings[:, 3:], dt)
    turn = scipy_of(wanted.rotation).inv() * type(scipy_of(wanted.rotation)).from_matrix(
        matrix
    )
    return np.r_[position - wanted.position, turn.as_rotvec(), velocity - wanted.velocity]


def test_the_covariance_carries_each_readings_own_variance(window, rng):
    (gyro, accel, dt), noises = window, rng.uniform(0.1, 1, (6, 6))
    motion = preintegrate(
        gyro, accel, dt, gyro_noise=noises[:, :3], accel_noise=noises[:, 3:]
    )
    motion = jax.tree.map(np.asarray, motion)
    errors = np.eye(36).reshape(36, 6, 6) * noises / np.sqrt(dt[:, None])
    slopes = np.array(
        [
            difference_quotient(
                lambda h, x=x: errors_of(np.c_[gyro, accel] + h * x, dt, motion)
            )
            for x in errors
        ]
    )
    close(motion.covariance, slopes.T @ slopes, 1e-8)
    close(motion.covariance, motion.covariance.T, 0)


@pytest.mark.slow
def test_the_covariance_against_a_simulation(window, rng):
    gyro, accel, dt = window
    motion = preintegrate(*window, **NOISES)
    noisy = (
        x[:, None] + density * rng.normal(size=(6, 20_000, 3)) / np.sqrt(dt[:, None, None])
        for x, density in zip((gyro, accel), NOISES.values(), strict=True)
    )
    runs = preintegrate(*noisy, dt)
    turns = qj.difference(motion.rotation, runs.rotation)
    spread = np.cov(np.c_[runs.position, turns, runs.velocity].T)
    roots = np.sqrt(spread.diagonal())
    close((spread - motion.covariance) / np.outer(roots, roots), 0, 0.04)  # four sigmas


@pytest.mark.long
def test_the_covariance_against_gtsam_on_a_real_flight(data):
    pytest.importorskip("gtsam")
    flight = inertial_fusion.recorded(data / "imu" / "imu0.csv", data / "imu" / "gt0.csv")
    assert inertial.covariance_gap(flight) < 0.01


@pytest.mark.parametrize("path", [long("jax"), "fused", "plain"])
def test_a_step_of_length_zero_is_absent_from_values_and_gradients(path, window):
    def total(library, gyro, accel, dt, noise):
        motion = library.kinematics.preintegrate(
            gyro, accel, dt, gyro_noise=noise, accel_noise=0.3
        )
        return sum(((x + 1) ** 2).sum() for x in motion)

    def value_and_gradients(*xs):
        if path == "jax":
            return jax.jit(jax.value_and_grad(lambda xs: total(qj, *xs)))(xs)
        torch = pytest.importorskip("torch")
        xs = [torch.tensor(x, requires_grad=True) for x in xs]
        with qj.torch.fusion(path == "fused"):
            value = total(qj.torch, *xs)
        return value.item(), [x.numpy() for x in torch.autograd.grad(value, xs)]

    gaps, window = [0, 3, 6, 6], (*window, np.full((6, 1), 0.2))
    fills = np.array([np.nan, np.inf, 0, np.nan])[:, None]
    padding = fills, fills, 0, fills
    padded = [np.insert(x, gaps, fill, 0) for x, fill in zip(window, padding, strict=True)]
    (wanted, slopes), (got, found) = (value_and_gradients(*x) for x in (window, padded))
    close(got, wanted, 1e-9)
    for k in (0, 1, 3):
        close(found[k], np.insert(slopes[k], gaps, 0, 0), 1e-8)
    close(np.delete(found[2], [0, 4, 8, 9]), slopes[2], 1e-8)


def test_an_empty_window_is_no_motion(on):
    motion = on(
        "kinematics.preintegrate", np.zeros((0, 2, 3)), np.zeros((0, 3)), 0.1, **NOISES
    )
    close(motion, (np.eye(4)[[0, 0]], 0, 0, 0, np.zeros((2, 9, 9))), 0)


@pytest.mark.long
def test_the_program_does_not_grow_with_the_readings():
    def size(count):
        gradient = jax.grad(
            lambda x: sum(y.sum() for y in preintegrate(x, x, 0.01, **NOISES))
        )
        return str(jax.make_jaxpr(gradient)(jnp.zeros((count, 3)))).count(" = ")

    assert size(20) == size(20_000)


def test_propagation_against_the_differential_equation(on, rng):
    pose, velocity, gravity = (
        qj.se3.exp(rng.normal(size=6)),
        rng.normal(size=3),
        [0, 0, -9.81],
    )
    omega, force = rng.normal(size=(2, 3))

    def rates(_, state):
        matrix = state[:9].reshape(3, 3)
        return np.r_[
            (matrix @ np.cross(np.eye(3), omega)).ravel(),
            state[12:],
            matrix @ force + gravity,
        ]

    start = np.r_[scipy_of(pose[:4]).as_matrix().ravel(), pose[4:], velocity]
    wanted = solve_ivp(rates, (0, 1.5), start, "DOP853", rtol=1e-13, atol=1e-13).y[:, -1]
    library = qj.torch if on.torch else qj
    motion = on("kinematics.preintegrate", [omega] * 3, [force] * 3, 0.5)
    pose, velocity = (np.array(x, on.dtype) for x in (pose, velocity))
    end, speed = map(
        np.asarray, library.kinematics.propagate(pose, velocity, motion, gravity)
    )
    found = np.r_[scipy_of(end[:4]).as_matrix().ravel(), end[4:], speed]
    close(found, wanted, max(200 * on.eps, 1e-11))


def test_negative_steps_go_back(window):
    gyro, accel, dt = window
    there, back = (
        preintegrate(*window),
        preintegrate(gyro[::-1], accel[::-1], -dt[::-1], **NOISES),
    )
    down = [0, 0, -9.81]
    pose, velocity = propagate(
        *propagate(qj.se3.identity(), [1, 2, 3], there, down), back, down
    )
    same_rotation(pose[:4], qj.identity())
    close((pose[4:], velocity), (0, np.array([1, 2, 3])))
    assert np.linalg.eigvalsh(back.covariance).min() > 0


def test_bad_arguments_are_named(window):
    gyro, accel, dt = window
    with pytest.raises(ValueError, match=r"`accel` must have shape .* N = 6, got \(5, 3\)"):
        preintegrate(gyro, accel[1:], dt)
    with pytest.raises(ValueError, match=r"`gyro_noise` .* against \(6, 3\), got \(5, 3\)"):
        preintegrate(*window, gyro_noise=gyro[1:])
    with pytest.raises(TypeError, match="`motion` must be a result of `preintegrate`"):
        propagate(qj.se3.identity(), [0, 0, 0], window, [0, 0, -9.81])
